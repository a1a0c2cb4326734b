//! A test case's `expect` block, and its comparison with a decision.

use crate::base::format::setting_types::{OneOrMany, Text};
use crate::model::decision::{Decision, Outcome};
use crate::rego::SecretInputs;
use serde::Deserialize;
use serde_json::json;
use std::collections::{BTreeMap, BTreeSet};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Expected {
    status: Text<http::StatusCode>,
    reason: Option<String>,
    route: Option<String>,
    consumer: Option<String>,
    /// The body of a plugin's response, ignoring trailing whitespace.
    body: Option<String>,
    /// A header with no value must not be set.
    #[serde(default)]
    headers: BTreeMap<String, OneOrMany<String>>,
    variables: Option<OneOrMany<String>>,
    unavailable: Option<OneOrMany<String>>,
}

impl Expected {
    pub fn differences(
        &self,
        Decision { outcome, record }: &Decision,
        secret: &SecretInputs,
    ) -> Vec<String> {
        let mut found = Vec::new();
        let mut compare = |what: &str, expected: String, got: String| {
            found.extend(
                (expected != got).then(|| format!("{what}: expected {expected}, got {got}")),
            );
        };
        let listed = |items: &mut dyn Iterator<Item = &str>| {
            Some(items.map(|item| json!(item).to_string()).collect::<Vec<_>>().join(", "))
                .filter(|all| !all.is_empty())
                .unwrap_or("none".to_owned())
        };
        compare("status", self.status.0.as_str().to_owned(), outcome.status().as_str().to_owned());
        if let Some(reason) = &self.reason {
            let got = outcome.cause().map_or("none", |(reason, _)| reason.code());
            compare("reason", reason.clone(), got.to_owned());
        }
        let body = match outcome {
            Outcome::Refuse(refusal) if refusal.is_custom() => Some(refusal.body.trim_end()),
            _ => None,
        };
        for (what, expected, got) in [
            ("route", &self.route, record.route.as_deref()),
            ("consumer", &self.consumer, record.consumer.as_deref()),
            ("body", &self.body, body),
        ] {
            if let Some(expected) = expected {
                compare(what, expected.trim_end().to_owned(), got.unwrap_or("none").to_owned());
            }
        }
        let mut headers: Vec<(&str, &str)> = match outcome {
            Outcome::Allow(upstream) => {
                upstream.set.iter().map(|(name, value)| (&**name, &**value.expose())).collect()
            }
            Outcome::Refuse(response) => {
                response.headers.iter().map(|(name, value)| (&**name, &**value)).collect()
            }
            Outcome::Variables(_) => Vec::new(),
        };
        headers.extend(record.reply_headers.iter().map(|(name, value)| (&**name, &**value)));
        for (name, values) in &self.headers {
            // Redact values from definitions, unless the case itself spells them out.
            let shown = |value| {
                let is_known = values.0.iter().any(|expected| expected == value);
                if !is_known && secret.shows_in(value) { "*** (from a definition)" } else { value }
            };
            let mut got = headers
                .iter()
                .filter(|(other, _)| other.eq_ignore_ascii_case(name))
                .map(|(_, value)| shown(*value));
            compare(
                &format!("header {name}"),
                listed(&mut values.0.iter().map(String::as_str)),
                listed(&mut got),
            );
        }
        for (what, expected, got) in [
            ("variables", &self.variables, &record.released),
            ("unavailable", &self.unavailable, &record.unavailable),
        ] {
            let Some(expected) = expected else { continue };
            let expected: BTreeSet<&str> = expected.0.iter().map(String::as_str).collect();
            let got: BTreeSet<&str> = got.iter().map(|name| &**name).collect();
            compare(what, listed(&mut expected.into_iter()), listed(&mut got.into_iter()));
        }
        found
    }
}
