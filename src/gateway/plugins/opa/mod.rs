//! The `opa` plugin: evaluates a policy written for one of OPA's integrations.

mod apisix;
mod dapr;
mod envoy;
mod envoy_body;
mod gatekeeper;
mod input;
mod library;
mod settings;
mod verdict;

#[cfg(test)]
pub mod tests;

use crate::base::telemetry::logs::clip;
use crate::clients::http::HttpCall;
use crate::gateway::chain::{Exchange, Plugin, Stage, Stop};
use crate::gateway::expression::{Facts, Template};
use crate::model::refusal::{Reason, Refusal};
use crate::model::request::memory;
use crate::rego::{self, EvalError, Program, Reads, Value, value};
use apisix::Apisix;
use dapr::Dapr;
use envoy::Envoy;
use gatekeeper::Gatekeeper;
use std::collections::BTreeMap;
use verdict::{NoResult, Verdict, only_true};

pub use library::Library;

pub struct Opa {
    decider: Decider,
    dialect: Dialect,
}

enum Decider {
    Local(Program, Reads),
    /// The call that asks a remote OPA server for a rule, without its body.
    Remote(Box<HttpCall>),
}

/// The integration's format for the policy's input and result.
enum Dialect {
    Apisix(Apisix),
    Envoy(Envoy),
    Dapr(Dapr),
    Gatekeeper(Gatekeeper),
    Templates(InputTemplate),
}

enum InputTemplate {
    Text(Template),
    Map(BTreeMap<String, InputTemplate>),
}

#[async_trait::async_trait]
impl Plugin for Opa {
    async fn run(&self, _: Stage, exchange: &mut Exchange<'_>) -> Result<(), Stop> {
        let request = exchange.current();
        let http = request.as_http().unwrap_or(exchange.http()?);
        if let Some(identity) = exchange.identity.as_ref().filter(|it| it.awaits_userinfo)
            && self.decider.may_read_userinfo()
        {
            identity.require_userinfo("the `opa` plugin")?;
        }
        let input = match &self.dialect {
            Dialect::Apisix(options) => options.input(http, exchange),
            Dialect::Envoy(options) => envoy::input(http, options)?,
            Dialect::Dapr(options) => options.input(http)?,
            Dialect::Gatekeeper(options) => options.input(http)?,
            Dialect::Templates(template) => template.expand(&exchange.facts()?)?,
        };
        let result = self.decide(input, exchange).await?;
        let verdict = match &self.dialect {
            Dialect::Apisix(options) => options.verdict(result),
            Dialect::Envoy(_) => envoy::verdict(result, exchange),
            Dialect::Dapr(options) => options.verdict(result),
            Dialect::Gatekeeper(_) | Dialect::Templates(_) => only_true(result),
        };
        match verdict {
            Verdict::Allow(changes) => {
                // Refuse a query with `;`: an edit could miss a parameter that the upstream sees.
                if !changes.query_set.is_empty() || !changes.query_remove.is_empty() {
                    envoy::parsed_query(http.raw_query())?;
                }
                for (name, text) in &changes.set {
                    check_header(name, text.expose())?;
                }
                for (name, text) in &changes.response_headers {
                    check_header(name, text)?;
                }
                exchange.upstream.extend(changes);
                Ok(())
            }
            Verdict::Deny(response) => {
                response.headers.iter().try_for_each(|(name, text)| check_header(name, text))?;
                Err(Stop::Refuse(response))
            }
        }
    }

    fn trusted_headers(&self) -> Vec<std::sync::Arc<str>> {
        let Dialect::Apisix(options) = &self.dialect else { return Vec::new() };
        options.send_headers_upstream.iter().map(|name| name.to_ascii_lowercase().into()).collect()
    }

    fn reads_body(&self) -> bool {
        match &self.dialect {
            Dialect::Envoy(options) => options.body_use.is_needed(),
            Dialect::Dapr(options) => options.reads_body,
            Dialect::Gatekeeper(options) => options.reads_body,
            Dialect::Apisix(_) | Dialect::Templates(_) => false,
        }
    }

    fn refuses_unknown_callers(&self) -> bool {
        true
    }
}

impl Decider {
    /// Whether the policy may read userinfo, as claims or in `openid-connect`'s `X-Userinfo`
    /// header.
    fn may_read_userinfo(&self) -> bool {
        let Self::Local(_, reads) = self else { return true };
        let holds_headers =
            |key: &String| ["attributes", "request", "http", "headers"].contains(&&**key);
        let ends_above = |path: &[String]| path.last().is_none_or(holds_headers);
        reads.input(&["identity", "claims"])
            || reads.input_paths().any(|path| {
                ends_above(path) || path.iter().any(|key| key.eq_ignore_ascii_case("x-userinfo"))
            })
    }
}

impl Opa {
    async fn decide(
        &self,
        input: Value,
        exchange: &Exchange<'_>,
    ) -> Result<Result<Value, NoResult>, Refusal> {
        let call = match &self.decider {
            Decider::Remote(call) => call,
            Decider::Local(program, reads) => {
                exchange.platform.depends_on_input(&input, reads);
                let (result, effects) = exchange.policy_context.run(program, input, None).await;
                exchange.policy_context.report(program, &effects, std::iter::empty());
                return match result {
                    Err(error @ (EvalError::TimeLimit | EvalError::Busy)) => Err(error.into()),
                    Err(error) => Ok(Err(NoResult::Failed(error.to_string()))),
                    Ok(result) => Ok(result.ok_or(NoResult::Undefined)),
                };
            }
        };
        // Reserve twice the size, since serializing makes a copy.
        memory::hold(2 * quoted_bytes(&input))?;
        let body = rego::marshal(&value::object([("input", input)])).into();
        let call = HttpCall { body, ..HttpCall::clone(call) };
        let reply = match exchange.platform.send(&call).await {
            Ok(reply) => reply,
            Err(error) => {
                return Ok(Err(NoResult::Unreachable(format!("cannot reach OPA: {error}"))));
            }
        };
        Ok(match (rego::unmarshal(&String::from_utf8_lossy(&reply.body)), reply.status.as_u16()) {
            (Ok(body), 200) => value::get(&body, "result").cloned().ok_or(NoResult::Undefined),
            (_, status) => {
                Err(NoResult::Failed(format!("OPA's reply has status {status} and no result")))
            }
        })
    }
}

impl InputTemplate {
    fn expand(&self, facts: &Facts<'_>) -> Result<Value, Refusal> {
        match self {
            Self::Text(template) => template.expand(facts).map(Value::from),
            Self::Map(fields) => {
                let fields =
                    fields.iter().map(|(key, field)| Ok((key.as_str(), field.expand(facts)?)));
                fields.collect::<Result<Vec<_>, _>>().map(value::object)
            }
        }
    }
}

/// Rejects an invalid header. A policy may copy a caller's text into one, where a line break would
/// inject another header.
fn check_header(name: &str, text: &str) -> Result<(), Refusal> {
    if http::HeaderName::try_from(name.strip_prefix(':').unwrap_or(name)).is_err()
        || text.bytes().any(|byte| byte.is_ascii_control() && byte != b'\t')
    {
        let name = value::quote(clip(name, 64));
        let detail = format!(
            "the policy gave the header {name} a bad name or a control character; encode it"
        );
        return Err(Reason::HeaderError.because("a header cannot be set").detail(detail));
    }
    Ok(())
}

/// Estimates the JSON size of the strings in `value`. An escape takes up to six bytes.
fn quoted_bytes(value: &Value) -> usize {
    let is_escaped = |byte: &u8| *byte < b' ' || b"\"\\<>&".contains(byte);
    match value {
        Value::String(text) => text.len() + 5 * text.bytes().filter(is_escaped).count(),
        Value::Object(_) => {
            value::fields(value).map(|(key, field)| quoted_bytes(key) + quoted_bytes(field)).sum()
        }
        Value::Array(_) => value::items(value).map(quoted_bytes).sum(),
        _ => 0,
    }
}
