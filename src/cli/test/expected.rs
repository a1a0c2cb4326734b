//! A test case's `expect` block, and its comparison with a decision.

use crate::base::format::credentials::{basic_credentials, without_scheme};
use crate::base::format::setting_types::{OneOrMany, Text};
use crate::base::secret::MASK;
use crate::cli::explain::shown_target;
use crate::model::decision::{Decision, Outcome, RequestEdits};
use crate::model::forwarding::ForwardedRequest;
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
    /// Parameters of the query that ezauthz has changed. One with no value must not be in it.
    #[serde(default)]
    query: BTreeMap<String, OneOrMany<String>>,
    variables: Option<OneOrMany<String>>,
    /// The variables that the definitions of `variables` read.
    reads: Option<OneOrMany<String>>,
    unavailable: Option<OneOrMany<String>>,
    /// The upstream's id, or any one of its nodes as `HOST:PORT` or `SCHEME://HOST:PORT`.
    upstream: Option<String>,
    #[serde(default)]
    upstream_request: ExpectedRequest,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct ExpectedRequest {
    method: Option<String>,
    host: Option<String>,
    /// The path and query.
    target: Option<String>,
}

/// The decoded values of a parameter of the upstream's query, if ezauthz has changed that.
fn parameter_values(outcome: &Outcome, name: &str) -> Vec<String> {
    let Outcome::Allow(RequestEdits { target: Some(target), .. }) = outcome else {
        return Vec::new();
    };
    let query = target.split_once('?').map_or("", |(_, query)| query);
    let pairs = url::form_urlencoded::parse(query.as_bytes());
    pairs.filter(|(key, _)| key == name).map(|(_, text)| text.into_owned()).collect()
}

impl Expected {
    /// Each expectation about the upstream: what it is of, what is expected, and what there is.
    fn upstream_pairs(
        &self,
        sent: Option<&ForwardedRequest>,
    ) -> Vec<(&'static str, String, String)> {
        let upstream = self.upstream.as_ref().zip(sent).map(|(expected, sent)| {
            let urls = sent.nodes.iter().map(|node| format!("{}://{node}", sent.scheme));
            let names: Vec<_> =
                sent.upstream_id.iter().map(ToString::to_string).chain(urls).collect();
            let is_right = names.contains(expected) || sent.nodes.contains(expected);
            if is_right { expected.clone() } else { names.join(", ") }
        });
        let ExpectedRequest { method, host, target } = &self.upstream_request;
        let sent_target = sent.map(|sent| {
            if target.as_ref() == Some(&sent.target) {
                sent.target.clone()
            } else {
                shown_target(sent)
            }
        });
        let sent_host = sent.map(|sent| sent.host.clone().unwrap_or("the node's name".to_owned()));
        let all = [
            ("upstream", &self.upstream, upstream),
            ("the upstream's method", method, sent.map(|sent| sent.method.clone())),
            ("the upstream's host", host, sent_host),
            ("the upstream's target", target, sent_target),
        ];
        let given = all.into_iter().filter_map(|(what, expected, got)| {
            Some((what, expected.clone()?, got.unwrap_or("none".to_owned())))
        });
        given.collect()
    }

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
        for (what, expected, got) in self.upstream_pairs(outcome.forwarded()) {
            compare(what, expected, got);
        }
        let (set, mut returned) = match outcome {
            Outcome::Allow(upstream) => (&*upstream.set, Vec::new()),
            Outcome::Refuse(response) => (&[][..], response.headers.clone()),
            Outcome::Variables(_) => (&[][..], Vec::new()),
        };
        // A header that both the upstream and the client get counts once.
        let is_set = |(name, text): &&(String, String)| {
            set.iter().any(|(own, value)| **own == **name && **value.expose() == **text)
        };
        returned.extend(record.reply_headers.iter().filter(|line| !is_set(line)).cloned());
        record.response_edits.iter().for_each(|edits| edits.apply(outcome.status(), &mut returned));
        let set = set.iter().map(|(name, value)| (&**name, &**value.expose()));
        let headers: Vec<_> =
            set.chain(returned.iter().map(|(name, value)| (&**name, &**value))).collect();
        for (name, values) in &self.headers {
            // Redact values from definitions, unless the case itself spells them out.
            let shown = |value| {
                let is_known = values.0.iter().any(|expected| expected == value);
                let password = basic_credentials(value).map(|(_, password)| password);
                let mut texts =
                    [value, without_scheme(value)].into_iter().chain(password.as_deref());
                if !is_known && texts.any(|text| secret.shows_in(text)) {
                    "*** (from a definition)"
                } else {
                    value
                }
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
        for (name, values) in &self.query {
            let got = parameter_values(outcome, name);
            // A rewritten query may hold a reference's value too, so no unexpected value is shown.
            let mut shown = got.iter().map(|it| if values.0.contains(it) { it } else { MASK });
            let expected = listed(&mut values.0.iter().map(String::as_str));
            compare(&format!("parameter {name}"), expected, listed(&mut shown));
        }
        let reads = record.reads().iter().map(|read| read.variable.clone()).collect();
        for (what, expected, got) in [
            ("variables", &self.variables, &record.released),
            ("reads", &self.reads, &reads),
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
