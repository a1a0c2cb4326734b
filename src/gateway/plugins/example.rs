//! `require-header`: the example plugin of `docs/internals/contributing.md`. It is not registered.

use crate::gateway::chain::{Exchange, Load, LoadContext, Plugin, Stage, Stop};
use crate::model::refusal::Reason;
use schemars::JsonSchema;
use serde::Deserialize;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    header: String,
}

pub struct RequireHeader {
    header: String,
}

impl Load for RequireHeader {
    const NAME: &str = "require-header";
    const STAGES: &[Stage] = &[Stage::Screen];
    const PRIORITY: i64 = 2800;

    type Settings = Settings;

    fn load(settings: Settings, loading: &mut LoadContext<'_>) -> Option<Self> {
        if settings.header.is_empty() {
            return loading.fail("header", "`header` is empty", "name a header");
        }
        Some(Self { header: settings.header.to_ascii_lowercase() })
    }
}

#[async_trait::async_trait]
impl Plugin for RequireHeader {
    async fn run(&self, _: Stage, exchange: &mut Exchange<'_>) -> Result<(), Stop> {
        if exchange.http()?.header(&self.header).is_some() {
            return Ok(());
        }
        let detail = format!("require-header: the request has no `{}`", self.header);
        Err(Reason::PluginDenied.custom(detail).json("message", "A header is missing.").into())
    }
}
