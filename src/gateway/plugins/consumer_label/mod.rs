//! `attach-consumer-label`: sends a consumer's labels to the upstream in headers.

#[cfg(test)]
mod tests;

use crate::base::format::yaml::Fragment;
use crate::base::secret::Secret;
use crate::gateway::chain::{Exchange, Load, LoadContext, Plugin, Stage, Stop};
use crate::policy::variables::Header;
use schemars::JsonSchema;
use serde::Deserialize;
use std::collections::BTreeMap;
use std::sync::Arc;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    headers: BTreeMap<String, String>,
}

/// Pairs of a header name and the label that goes in it.
pub struct AttachLabels(Vec<(Arc<str>, String)>);

impl Load for AttachLabels {
    const NAME: &str = "attach-consumer-label";
    /// Runs twice: early so that policies see the headers, and last so that no plugin overwrites
    /// them.
    const STAGES: &[Stage] = &[Stage::Rewrite, Stage::Attach];
    const PRIORITY: i64 = 2399;
    const SETS_TRUSTED_HEADERS: bool = true;

    type Settings = Settings;

    fn load(settings: Settings, loading: &mut LoadContext<'_>) -> Option<Self> {
        let mut pairs = Vec::new();
        for (name, label) in &settings.headers {
            let header = Header::named(name).and_then(|header| {
                let pair = header.0.zip(label.strip_prefix('$'));
                pair.ok_or("write `$` and a label's name as its value")
            });
            match header {
                Ok((header, label)) => pairs.push((header, label.to_owned())),
                Err(remedy) => {
                    return loading.fail(
                        "headers",
                        format!("the header `{name}` is not valid"),
                        remedy,
                    );
                }
            }
        }
        Some(Self(pairs))
    }

    fn reserved_headers(settings: &Fragment) -> Vec<String> {
        settings.children_of("headers").iter().map(|entry| entry.key().to_owned()).collect()
    }
}

#[async_trait::async_trait]
impl Plugin for AttachLabels {
    async fn run(&self, _: Stage, exchange: &mut Exchange<'_>) -> Result<(), Stop> {
        for (header, label) in &self.0 {
            match exchange.consumer().and_then(|consumer| consumer.label(label)).cloned() {
                Some(text) => exchange.upstream.set_header(header.clone(), Secret::new(text)),
                None => exchange.upstream.remove_header(header),
            }
        }
        Ok(())
    }

    fn trusted_headers(&self) -> Vec<Arc<str>> {
        self.0.iter().map(|(header, _)| header.clone()).collect()
    }
}
