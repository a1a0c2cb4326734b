//! `acl`: admits by the labels of a consumer, or by a claim of a verified identity.

use super::{Exchange, Load, Loading, Plugin, Stage, Stop};
use crate::expression::Pattern;
use crate::refusal::{Reason, Response};
use crate::shapes::{OneOrMany, Text};
use crate::token::Identity;
use http::StatusCode;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;
use serde_json_path::JsonPath;
use std::collections::BTreeMap;

type Labels = BTreeMap<String, OneOrMany<String>>;

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    #[serde(deserialize_with = "crate::shapes::present")]
    allow_labels: Option<Labels>,
    deny_labels: Labels,
    rejected_code: Option<Text<StatusCode>>,
    rejected_msg: Option<String>,
    external_user_label_field: Option<String>,
    external_user_label_field_key: Option<String>,
    external_user_label_field_parser: Option<Parser>,
    external_user_label_field_separator: Option<String>,
}

#[derive(Clone, Copy, Deserialize, JsonSchema, PartialEq, Eq)]
#[serde(rename_all = "snake_case")]
enum Parser {
    SegmentedText,
    Json,
    Table,
}

pub struct Acl {
    allow: Option<Labels>,
    deny: Labels,
    status: StatusCode,
    message: String,
    claim: Claim,
}

/// The one label that an identity has.
struct Claim {
    label: String,
    field: String,
    path: Option<JsonPath>,
    parser: Option<Parser>,
    separator: Option<Pattern>,
}

/// A JSON array, or text with commas between its values.
fn values_in(text: &str) -> Vec<String> {
    let listed =
        text.starts_with('[').then(|| crate::json::parse(text).ok()?.as_array().cloned()).flatten();
    // An array that is not quite JSON must not slip past `deny_labels`.
    let noise: &[char] =
        if text.starts_with('[') { &['[', ']', '"', '\'', ' '] } else { &[' ', '\t'] };
    listed.map_or_else(
        || text.split(',').map(|value| value.trim_matches(noise).to_owned()).collect(),
        |items| texts(&items),
    )
}

fn texts(items: &[Value]) -> Vec<String> {
    items.iter().map(crate::json::plain_text).collect()
}

impl Claim {
    /// `None` if the claims lack the field.
    fn values(&self, claims: &Value) -> Option<Vec<String>> {
        let by_path =
            || self.path.as_ref().map(|path| path.query(claims).all()).unwrap_or_default();
        let found = claims.get(&self.field).map_or_else(by_path, |claim| vec![claim]);
        let values = |claim: &Value| match (claim, self.parser, &self.separator) {
            (Value::Array(items), ..) => texts(items),
            (Value::String(text), Some(Parser::SegmentedText), Some(separator)) => {
                separator.split(text).into_iter().map(|value| value.trim().to_owned()).collect()
            }
            (Value::String(text), Some(Parser::Json), _) if text.starts_with('[') => {
                values_in(text)
            }
            (Value::String(text), None, _) => values_in(text),
            (Value::Bool(_) | Value::Number(_), ..) => vec![claim.to_string()],
            _ => Vec::new(),
        };
        (!found.is_empty()).then(|| found.into_iter().flat_map(values).collect())
    }

    /// Of a caller who is no consumer, or is one by a claim.
    async fn of_caller(&self, exchange: &Exchange<'_>) -> Result<Option<Vec<String>>, Response> {
        let own = |identity: &Identity| self.values(&serde_json::to_value(&identity.claims).ok()?);
        let user = match (exchange.consumer(), &exchange.user) {
            (None, None) => return Ok(exchange.identity.as_deref().and_then(own)),
            (None, user) => user.as_ref(),
            (Some(_), _) => exchange.user_as_consumer(),
        };
        let Some(user) = user else { return Ok(None) };
        if let Some(values) = own(&user.identity) {
            return Ok(Some(values));
        }
        let userinfo = user.userinfo(exchange.world).await?;
        Ok(userinfo.and_then(|claims| self.values(&(*claims).clone().into())))
    }
}

impl Load for Acl {
    const NAME: &str = "acl";
    const STAGES: &[Stage] = &[Stage::Authorize];
    const PRIORITY: i64 = 2410;

    type Settings = Settings;

    fn load(settings: Settings, loading: &mut Loading<'_>) -> Option<Self> {
        const SEPARATOR: &str = "external_user_label_field_separator";
        if settings.allow_labels.is_none() && settings.deny_labels.is_empty() {
            return loading.fail(
                "",
                "`acl` has no labels",
                "give it `allow_labels` or `deny_labels`",
            );
        }
        let field = settings.external_user_label_field.unwrap_or_else(|| "groups".to_owned());
        let path = JsonPath::parse(&if field.starts_with('$') {
            field.clone()
        } else {
            format!("$.{field}")
        })
        .ok();
        if field.starts_with('$') && path.is_none() {
            return loading.fail(
                "external_user_label_field",
                "`external_user_label_field` is not a JSONPath",
                "write one such as `$..groups`",
            );
        }
        let parser = settings.external_user_label_field_parser;
        let separator = match settings
            .external_user_label_field_separator
            .map(|text| Pattern::new(&text, false))
        {
            Some(Err(remedy)) => {
                return loading.fail(SEPARATOR, format!("`{SEPARATOR}` is not valid"), remedy);
            }
            None if parser == Some(Parser::SegmentedText) => {
                return loading.fail("", format!("`segmented_text` needs `{SEPARATOR}`"), "add it");
            }
            separator => separator.and_then(Result::ok),
        };
        let label = settings.external_user_label_field_key.unwrap_or_else(|| field.clone());
        Some(Self {
            allow: settings.allow_labels,
            deny: settings.deny_labels,
            status: settings.rejected_code.map_or(StatusCode::FORBIDDEN, |status| status.0),
            message: settings
                .rejected_msg
                .unwrap_or_else(|| "The consumer is forbidden.".to_owned()),
            claim: Claim { label, field, path, parser, separator },
        })
    }
}

#[async_trait::async_trait]
impl Plugin for Acl {
    async fn run(&self, _: Stage, exchange: &mut Exchange<'_>) -> Result<(), Stop> {
        let (consumer, identity) = (exchange.consumer(), exchange.identity.as_deref());
        if consumer.is_none() && identity.is_none() {
            let detail = "acl: no plugin has authenticated the caller";
            return Err(Response::new(StatusCode::UNAUTHORIZED, Reason::Credential, detail)
                .json("message", "Missing authentication.")
                .into());
        }
        let is_asked_for = self
            .allow
            .iter()
            .chain([&self.deny])
            .any(|labels| labels.contains_key(&self.claim.label));
        let claimed = if is_asked_for { self.claim.of_caller(exchange).await? } else { None };
        let matching = |labels: &Labels| {
            let holds = |(label, listed): &(&String, &OneOrMany<String>)| {
                let labelled =
                    consumer.and_then(|consumer| consumer.label(label)).map(|text| values_in(text));
                let claimed = claimed.iter().filter(|_| **label == self.claim.label);
                labelled.iter().chain(claimed).flatten().any(|value| listed.0.contains(value))
            };
            labels.iter().find(holds).map(|(label, _)| label.clone())
        };
        let detail = match (matching(&self.deny), &self.allow) {
            (Some(label), _) => format!("acl: the caller's `{label}` is among `deny_labels`"),
            (None, Some(allowed)) if matching(allowed).is_none() => {
                "acl: none of the caller's labels is among `allow_labels`".to_owned()
            }
            (None, _) => return Ok(()),
        };
        Err(Response::new(self.status, Reason::ConsumerDenied, detail)
            .json("message", &self.message)
            .into())
    }

    fn is_guard(&self) -> bool {
        self.allow.is_some()
    }
}
