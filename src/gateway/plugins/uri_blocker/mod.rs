//! `uri-blocker`: refuses requests whose path and query match a regular expression.

#[cfg(test)]
mod tests;

use crate::base::format::setting_types::{OneOrMany, Text};
use crate::gateway::chain::{Exchange, Load, LoadContext, Plugin, Stage, Stop};
use crate::gateway::expression::Pattern;
use crate::model::refusal::{Reason, Refusal};
use http::StatusCode;
use percent_encoding::percent_decode_str;
use schemars::JsonSchema;
use serde::Deserialize;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    block_rules: OneOrMany<String>,
    #[serde(default)]
    case_insensitive: bool,
    decode_query: Option<bool>,
    rejected_code: Option<Text<StatusCode>>,
    rejected_msg: Option<String>,
}

pub struct UriBlocker {
    rules: Vec<Pattern>,
    decodes_query: bool,
    status: StatusCode,
    message: Option<String>,
}

impl Load for UriBlocker {
    const NAME: &str = "uri-blocker";
    const STAGES: &[Stage] = &[Stage::Screen];
    const PRIORITY: i64 = 2900;

    type Settings = Settings;

    fn load(settings: Settings, loading: &mut LoadContext<'_>) -> Option<Self> {
        let rule = |(text, number): (&String, usize)| {
            let message = || format!("rule {number} of `block_rules` is not valid");
            Pattern::new(text, settings.case_insensitive)
                .map_or_else(|remedy| loading.fail("block_rules", message(), remedy), Some)
        };
        let rules: Vec<_> = settings.block_rules.0.iter().zip(1..).map(rule).collect();
        Some(Self {
            rules: rules.into_iter().collect::<Option<_>>()?,
            decodes_query: settings.decode_query.unwrap_or(true),
            status: settings.rejected_code.map_or(StatusCode::FORBIDDEN, |status| status.0),
            message: settings.rejected_msg,
        })
    }
}

#[async_trait::async_trait]
impl Plugin for UriBlocker {
    async fn run(&self, _: Stage, exchange: &mut Exchange<'_>) -> Result<(), Stop> {
        let http = exchange.http()?;
        exchange.platform.depends_on(&http.sent.target);
        let mut spellings = vec![http.path_with(http.raw_query())];
        // The upstream decodes the query, so `%61dmin` must not get past a rule for `admin`.
        if let Some(query) =
            http.raw_query().filter(|query| self.decodes_query && query.contains(['%', '+']))
        {
            for query in [query, &query.replace('+', " ")] {
                let query = percent_decode_str(query).decode_utf8_lossy();
                spellings.push(format!("{}?{query}", http.path).into());
            }
        }
        spellings.dedup();
        for (rule, number) in self.rules.iter().zip(1..) {
            for spelling in &spellings {
                if rule.is_found_in(spelling, &http.regex_budget)? {
                    let detail = format!("uri-blocker: rule {number} of `block_rules` matches");
                    let refusal = Refusal::custom(self.status, Reason::UriDenied, detail);
                    return Err(refusal.error_msg(self.message.as_deref()).into());
                }
            }
        }
        Ok(())
    }
}
