//! The `apisix` dialect: the input and result formats of APISIX's `opa` plugin.

use super::verdict::{NoResult, Verdict, denied, malformed, status};
use crate::base::format::time::since_1970;
use crate::base::secret::Secret;
use crate::gateway::chain::{Caller, Exchange};
use crate::model::decision::RequestEdits;
use crate::model::refusal::Refusal;
use crate::model::request::Http;
use crate::rego::{self, Value, value};
use crate::token::Identity;
use http::StatusCode;
use std::collections::BTreeMap;

pub struct Apisix {
    pub send_headers_upstream: Vec<String>,
    pub with_route: bool,
    pub with_service: bool,
    pub with_consumer: bool,
}

/// Builds `input.consumer`. Omits APISIX's `plugins` and `auth_conf`, which hold secrets.
fn describe(caller: &Caller) -> Value {
    let consumer = &caller.consumer;
    let name = Some(&consumer.username);
    let texts = [
        ("username", name),
        ("consumer_name", name),
        ("id", name),
        ("group_id", consumer.group.as_ref()),
        ("credential_id", caller.credential_id.as_ref()),
        ("custom_id", consumer.label("custom_id")),
    ];
    let texts =
        texts.into_iter().filter_map(|(key, text)| Some((key, Value::String(text?.clone()))));
    value::object(
        texts.chain((!consumer.labels.is_empty()).then(|| ("labels", consumer.labels_value()))),
    )
}

/// Builds `input.identity`. `None` for a consumer's identity, which is empty.
fn verified(identity: &Identity) -> Option<Value> {
    let fields =
        [("issuer", Value::String(identity.issuer.clone()?)), ("claims", identity.claims.clone())];
    Some(value::object(
        fields.into_iter().chain(identity.subject.clone().map(|subject| ("subject", subject))),
    ))
}

/// A single value stays a scalar; several become an array.
fn one_or_many(mut values: Vec<Value>) -> Value {
    if values.len() == 1 { values.remove(0) } else { values.into() }
}

/// The header lines for one value in the result's `headers`.
fn lines(given: &Value) -> Vec<String> {
    match given {
        Value::Array(_) | Value::Set(_) => value::items(given).map(value::plain_text).collect(),
        Value::Null => Vec::new(),
        _ => vec![value::plain_text(given)],
    }
}

impl Apisix {
    pub(super) fn input(&self, http: &Http, exchange: &Exchange<'_>) -> Value {
        let mut query: BTreeMap<String, Vec<Value>> = BTreeMap::new();
        let pairs = http.raw_query().unwrap_or_default().split('&').filter(|pair| !pair.is_empty());
        for (pair, (name, text)) in pairs.zip(http.query()) {
            let given = if pair.contains('=') { (*text).into() } else { true.into() };
            query.entry(name.into_owned()).or_default().push(given);
        }
        let headers = http.headers().map(|(name, _)| {
            (name, one_or_many(http.header_values(name).into_iter().map(Value::from).collect()))
        });
        let headers = headers.chain([("host", http.sent.authority.as_str().into())]);
        let query = query.into_iter().map(|(name, values)| (name, one_or_many(values)));
        let request = [
            ("scheme", http.sent.scheme.as_str().into()),
            ("method", http.sent.method.as_str().into()),
            ("host", http.host.as_str().into()),
            ("path", http.path.as_str().into()),
            ("headers", value::object(headers)),
            ("query", value::object(query)),
        ];
        let (client, server) = (http.sent.source.address, http.sent.destination.address);
        let port = server.map(|server| ("port", u32::from(server.port()).into()));
        let addresses = [
            ("server_addr", server.map(|server| server.ip().to_string())),
            ("server_port", server.map(|server| server.port().to_string())),
            ("remote_addr", http.remote_addr.map(|address| address.to_string())),
            ("remote_port", client.map(|client| client.port().to_string())),
        ];
        let addresses =
            addresses.into_iter().filter_map(|(name, text)| Some((name, Value::from(text?))));
        let timestamp = since_1970(exchange.policy_context.now()).as_secs();
        let fields = [
            ("type", "http".into()),
            ("request", value::object::<_, Value>(request.into_iter().chain(port))),
            ("var", value::object(addresses.chain([("timestamp", timestamp.into())]))),
        ];
        let route = exchange.matched.route.as_ref().filter(|_| self.with_route);
        let service = exchange.matched.service.as_deref().filter(|_| self.with_service);
        let caller = exchange.caller.as_ref().filter(|_| self.with_consumer);
        let objects = [
            route.map(|route| ("route", route.written().clone())),
            service.map(|service| ("service", service.written().clone())),
            caller.map(|caller| ("consumer", describe(caller))),
            exchange.identity.as_deref().and_then(verified).map(|identity| ("identity", identity)),
        ];
        value::object(fields.into_iter().chain(objects.into_iter().flatten()))
    }

    pub(super) fn verdict(&self, result: Result<Value, NoResult>) -> Verdict {
        let result = match result {
            Ok(result @ Value::Object(_)) => result,
            Ok(other) => {
                let code = if other == false.into() {
                    StatusCode::SERVICE_UNAVAILABLE
                } else {
                    StatusCode::INTERNAL_SERVER_ERROR
                };
                return Verdict::Deny(
                    malformed("`policy` must name a package with the rule `allow`, and not a rule")
                        .refuse(code),
                );
            }
            Err(none @ NoResult::Unreachable(_)) => {
                return Verdict::Deny(none.refuse(StatusCode::FORBIDDEN));
            }
            Err(none) => return Verdict::Deny(none.refuse(StatusCode::SERVICE_UNAVAILABLE)),
        };
        let headers = value::get(&result, "headers").unwrap_or(&Value::Null);
        if value::get(&result, "allow") == Some(&true.into()) {
            let mut upstream = RequestEdits::default();
            for name in &self.send_headers_upstream {
                match value::get(headers, name.as_str()).map(lines).filter(|all| !all.is_empty()) {
                    Some(given) => upstream
                        .set
                        .push((name.to_ascii_lowercase().into(), Secret::new(given.join(", ")))),
                    None => upstream.remove.push(name.to_ascii_lowercase()),
                }
            }
            return Verdict::Allow(upstream);
        }
        let Some(code) =
            value::get(&result, "status_code").map_or(Some(StatusCode::FORBIDDEN), status)
        else {
            return Verdict::Deny(
                malformed("`status_code` must be from 200 to 599")
                    .refuse(StatusCode::INTERNAL_SERVER_ERROR),
            );
        };
        let headers = value::fields(headers).flat_map(|(name, given)| {
            lines(given)
                .into_iter()
                .map(|line| (value::plain_text(name).to_ascii_lowercase(), line))
        });
        let body = value::get(&result, "reason").map(|reason| {
            value::as_str(reason).map_or_else(|| rego::marshal(reason), str::to_owned)
        });
        Verdict::Deny(Refusal {
            headers: headers.collect(),
            body: body.unwrap_or_default(),
            ..denied(code)
        })
    }
}
