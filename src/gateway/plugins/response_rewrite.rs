//! `response-rewrite`: adds, sets and removes a response's headers.

use crate::base::format::setting_types::Unread;
use crate::base::format::yaml::Fragment;
use crate::gateway::chain::headers::MAX_VALUE_BYTES;
use crate::gateway::chain::{Exchange, Load, LoadContext, Plugin, Stage, Stop, WithoutEnvoy};
use crate::gateway::expression::{Expression, Facts, RequestVariable, Template};
use crate::model::forwarding::ResponseEdits;
use crate::model::refusal::Refusal;
use crate::policy::variables::Header;
use crate::secrets::references::is_reference;
use schemars::JsonSchema;
use serde::Deserialize;
use std::ops::RangeInclusive;
use std::sync::Arc;

const SHAPE: &str = "write `headers: {set: {NAME: VALUE}, add: [\"NAME: VALUE\"], remove: [NAME]}`";

/// Both settings are read from the document.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    #[serde(default, rename = "headers")]
    _headers: Unread,
    #[serde(default, rename = "vars")]
    _vars: Unread,
}

#[derive(Default)]
pub struct ResponseRewrite {
    /// The part of `vars` that tests the request.
    condition: Option<Expression>,
    /// The statuses for which the rest of `vars` holds.
    statuses: Option<Arc<[RangeInclusive<u16>]>>,
    add: Vec<(String, Template)>,
    set: Vec<(String, Template)>,
    remove: Vec<String>,
}

fn header_name(text: &str, at: &Fragment, loading: &mut LoadContext<'_>) -> Option<String> {
    let header = Header::named(text.trim()).map_err(|remedy| {
        let message = "`response-rewrite` cannot edit a header of this name";
        loading.diagnostics.push(at.location().error(message, remedy))
    });
    Some(header.ok()?.0?.to_string())
}

/// A header's name and value. One with a variable that ezauthz lacks has an empty value.
fn line(
    (name, text): (&str, &str),
    at: &Fragment,
    is_literal: bool,
    loading: &mut LoadContext<'_>,
) -> Option<(String, Template)> {
    let (name, text) = (header_name(name, at, loading)?, text.trim());
    if http::HeaderValue::from_bytes(text.as_bytes()).is_err() {
        let message = format!("the value of `{name}` has a control character");
        loading.diagnostics.push(at.location().error(message, "write it on one line"));
    } else if is_literal {
        return Some((name, Template::literal(text)));
    }
    let template = Template::parse_with(text, RequestVariable::parse_for_header);
    let template = template.unwrap_or_else(|remedy| {
        let message = format!("the value of `{name}` has an unknown variable, so it is left out");
        loading.diagnostics.push(at.location().warning(message, remedy));
        Template::literal("")
    });
    Some((name, template))
}

impl ResponseRewrite {
    fn load_set(
        &mut self,
        map: &Fragment,
        written: Option<&Fragment>,
        loading: &mut LoadContext<'_>,
    ) {
        for entry in map.children() {
            let written = written.and_then(|map| map.get(entry.key()));
            let is_literal = written.is_some_and(|it| it.text().is_some_and(is_reference));
            match entry.text() {
                Some(text) => {
                    self.set.extend(line((entry.key(), text), &entry, is_literal, loading))
                }
                None => loading.diagnostics.push(entry.location().error("this is no value", SHAPE)),
            }
        }
    }

    fn load_headers(&mut self, headers: &Fragment, loading: &mut LoadContext<'_>) {
        let written = loading.written.get("headers");
        if !headers.is_map() {
            return loading.diagnostics.push(headers.location().error("this is not a map", SHAPE));
        } else if !["add", "set", "remove"].iter().any(|key| headers.has(key)) {
            return self.load_set(headers, written.as_ref(), loading);
        }
        for list in headers.children().filter(|list| !list.is_null()) {
            let (texts, mut fits) = (list.texts(), !list.is_map());
            fits &= list.children().all(|item| item.text().is_some());
            match list.key() {
                "set" if list.is_map() => {
                    let written = written.as_ref().and_then(|headers| headers.get("set"));
                    self.load_set(&list, written.as_ref(), loading);
                }
                "add" if fits && texts.iter().all(|text| text.contains(':')) => {
                    let pairs = texts.iter().filter_map(|text| text.split_once(':'));
                    self.add.extend(pairs.filter_map(|pair| line(pair, &list, false, loading)));
                }
                "remove" if fits => {
                    self.remove
                        .extend(texts.iter().filter_map(|it| header_name(it, &list, loading)));
                }
                key => {
                    let message = format!("`{key}` does not fit in `headers`");
                    loading.diagnostics.push(list.location().error(message, SHAPE));
                }
            }
        }
    }
}

impl Load for ResponseRewrite {
    const NAME: &str = "response-rewrite";
    const STAGES: &[Stage] = &[Stage::Respond];
    const PRIORITY: i64 = 899;
    const WITHOUT_ENVOY: WithoutEnvoy = WithoutEnvoy::Ignored;
    const IGNORED_SETTINGS: &[&str] =
        &["body", "body_base64", "filters", "max_resp_body_size", "status_code"];

    type Settings = Settings;

    fn load(_: Settings, loading: &mut LoadContext<'_>) -> Option<Self> {
        let mut plugin = Self::default();
        if let Some(headers) = loading.fragment.get("headers").filter(|it| !it.is_null()) {
            plugin.load_headers(&headers, loading);
        }
        if let Some(vars) = loading.fragment.get("vars") {
            let (condition, statuses) = Expression::load_for_response(&vars, loading.diagnostics)?;
            (plugin.condition, plugin.statuses) = (Some(condition), statuses.map(Into::into));
        }
        Some(plugin)
    }
}

/// The header's value. `None` if it is empty, or if a caller's text makes it unfit for a header.
fn value(template: &Template, facts: &Facts<'_>) -> Result<Option<String>, Refusal> {
    let text = template.expand(facts)?.trim().to_owned();
    let is_valid = http::HeaderValue::from_bytes(text.as_bytes()).is_ok();
    Ok((is_valid && (1..=MAX_VALUE_BYTES).contains(&text.len())).then_some(text))
}

#[async_trait::async_trait]
impl Plugin for ResponseRewrite {
    async fn run(&self, _: Stage, exchange: &mut Exchange<'_>) -> Result<(), Stop> {
        // The client reads these headers, so they must not see a header that holds a secret.
        let facts = &Facts { edits: None, ..exchange.facts()? };
        if !self.condition.as_ref().map_or(Ok(true), |condition| condition.holds(facts))? {
            return Ok(());
        }
        let (statuses, remove) = (self.statuses.clone(), self.remove.clone());
        let mut edits = ResponseEdits { statuses, remove, ..ResponseEdits::default() };
        for (name, template) in &self.add {
            edits.add.extend(value(template, facts)?.map(|text| (name.clone(), text)));
        }
        for (name, template) in &self.set {
            match value(template, facts)? {
                Some(text) => edits.set.push((name.clone(), text)),
                None => edits.remove.push(name.clone()),
            }
        }
        exchange.record.response_edits.push(edits);
        Ok(())
    }
}
