//! The `opa` plugin: asks a policy that was written for one of OPA's integrations.

mod apisix;
mod dapr;
mod envoy;
mod envoy_body;
mod gatekeeper;

use super::{Exchange, Stop};
use crate::decision::{Reason, Refusal, Response, Upstream};
use crate::outbound::{Caching, HttpCall, Transport};
use crate::rego::{self, EvalError, Program, Value, value};
use crate::request::{Body, Http};
use crate::template::Template;
use http::StatusCode;
use std::collections::BTreeMap;
use std::time::Duration;

pub use apisix::Apisix;
pub use dapr::Dapr;
pub use gatekeeper::Gatekeeper;

pub struct Opa {
    pub decider: Decider,
    pub dialect: Dialect,
}

pub enum Decider {
    Local(Program),
    /// The URL of a rule in a running OPA.
    Remote {
        url: url::Url,
        timeout: Duration,
        verifies_tls: bool,
    },
}

/// What the input looks like, and how the result is read.
pub enum Dialect {
    Apisix(Apisix),
    Envoy { parses_body: bool },
    Dapr(Dapr),
    Gatekeeper(Gatekeeper),
    Templates(InputTemplate),
}

pub enum InputTemplate {
    Text(Template),
    Map(BTreeMap<String, InputTemplate>),
}

/// Why a policy gave no result.
enum NoResult {
    Undefined,
    Failed(String),
    Unreachable(String),
}

/// What a policy said.
enum Verdict {
    Allow(Upstream),
    Deny(Response),
}

impl Opa {
    pub(super) async fn run(&self, exchange: &mut Exchange<'_>) -> Result<(), Stop> {
        let http = exchange
            .request
            .http()
            .ok_or_else(|| Refusal::internal("the opa plugin got no HTTP request"))?;
        let route = exchange.route.map_or("", |route| route);
        let input = match &self.dialect {
            Dialect::Apisix(options) => options.input(http, route, exchange.evaluator.now()),
            Dialect::Envoy { parses_body } => {
                envoy::input(http, *parses_body).map_err(Stop::Respond)?
            }
            Dialect::Dapr(options) => options.input(http)?,
            Dialect::Gatekeeper(options) => options.input(http)?,
            Dialect::Templates(template) => template.expand(http, route),
        };
        let result = self.decide(input, exchange).await?;
        let verdict = match &self.dialect {
            Dialect::Apisix(options) => options.verdict(result),
            Dialect::Envoy { .. } => envoy::verdict(result, exchange),
            Dialect::Dapr(options) => options.verdict(result),
            Dialect::Gatekeeper(_) | Dialect::Templates(_) => only_true(result),
        };
        match verdict {
            Verdict::Allow(mut changes) => {
                check_headers(changes.set.iter().map(|(name, text)| (&**name, &**text.expose())))?;
                check_headers(
                    changes
                        .response_headers
                        .iter()
                        .map(|(name, text)| (name.as_str(), text.as_str())),
                )?;
                remove_lookalikes(http, &mut changes);
                exchange.upstream.extend(changes);
                Ok(())
            }
            Verdict::Deny(response) => {
                check_headers(
                    response.headers.iter().map(|(name, text)| (name.as_str(), text.as_str())),
                )?;
                Err(Stop::Respond(response))
            }
        }
    }

    async fn decide(
        &self,
        input: Value,
        exchange: &Exchange<'_>,
    ) -> Result<Result<Value, NoResult>, Refusal> {
        let (url, timeout, verifies_tls) = match &self.decider {
            Decider::Remote { url, timeout, verifies_tls } => {
                (url.clone(), *timeout, *verifies_tls)
            }
            Decider::Local(program) => {
                let (result, effects) = exchange.evaluator.run(program, input, None).await;
                exchange.evaluator.report(program, &effects, std::iter::empty());
                return match result {
                    Err(error @ (EvalError::TimeLimit | EvalError::Busy)) => Err(error.into()),
                    Err(error) => Ok(Err(NoResult::Failed(error.to_string()))),
                    Ok(result) => Ok(result.ok_or(NoResult::Undefined)),
                };
            }
        };
        let mut transport = Transport::default();
        transport.tls_insecure_skip_verify = !verifies_tls;
        let headers = [("content-type".to_owned(), "application/json".to_owned())].into();
        let body = rego::marshal(&value::object([("input", input)])).into();
        let (method, caching, cache_ignored_headers) =
            (http::Method::POST, Caching::Off, Vec::new());
        let call = HttpCall {
            method,
            url,
            headers,
            body,
            timeout,
            retries: 0,
            caching,
            cache_ignored_headers,
            transport,
        };
        Ok(match exchange.world.send(&call).await {
            Err(error) => Err(NoResult::Unreachable(format!("cannot reach OPA: {error}"))),
            Ok(reply) => match rego::unmarshal(&String::from_utf8_lossy(&reply.body))
                .ok()
                .filter(|_| reply.status == StatusCode::OK)
            {
                Some(body) => value::get(&body, "result").cloned().ok_or(NoResult::Undefined),
                None => Err(NoResult::Failed(format!(
                    "OPA's reply has status {} and no result",
                    reply.status.as_u16()
                ))),
            },
        })
    }
}

impl InputTemplate {
    fn expand(&self, http: &Http, route: &str) -> Value {
        match self {
            Self::Text(template) => template.expand(http, route).into(),
            Self::Map(fields) => value::object(
                fields.iter().map(|(key, field)| (key.as_str(), field.expand(http, route))),
            ),
        }
    }
}

impl NoResult {
    fn refuse(self, status: StatusCode) -> Response {
        let (reason, detail) = match self {
            Self::Undefined => (Reason::OpaDenied, "the result is undefined".to_owned()),
            Self::Failed(detail) | Self::Unreachable(detail) => (Reason::PolicyError, detail),
        };
        Response { status, headers: Vec::new(), body: String::new(), reason, detail }
    }
}

fn denied(status: StatusCode) -> Response {
    Response {
        detail: "the policy does not allow the request".to_owned(),
        ..NoResult::Undefined.refuse(status)
    }
}

fn malformed(what: &str) -> NoResult {
    NoResult::Failed(format!("the policy's result is not usable: {what}"))
}

fn only_true(result: Result<Value, NoResult>) -> Verdict {
    match result {
        Ok(Value::Bool(true)) => Verdict::Allow(Upstream::default()),
        Ok(_) => Verdict::Deny(denied(StatusCode::FORBIDDEN)),
        Err(none) => Verdict::Deny(none.refuse(StatusCode::FORBIDDEN)),
    }
}

/// A status that can end a request.
fn status(code: &Value) -> Option<StatusCode> {
    code.as_u16()
        .ok()
        .filter(|code| (200..600).contains(code))
        .and_then(|code| StatusCode::from_u16(code).ok())
}

/// A policy may copy a caller's text into a header, where a line break would start another.
fn check_headers<'a>(mut headers: impl Iterator<Item = (&'a str, &'a str)>) -> Result<(), Refusal> {
    let is_broken = |(name, text): &(&str, &str)| {
        http::HeaderName::try_from(name.strip_prefix(':').unwrap_or(name)).is_err()
            || text.bytes().any(|byte| byte.is_ascii_control() && byte != b'\t')
    };
    headers.find(is_broken).map_or(Ok(()), |(name, _)| {
        let detail = format!(
            "the policy gave the header {} a bad name or a control character; encode it",
            value::quote(crate::telemetry::clip(name, 64))
        );
        Err(Reason::HeaderError.because("a header cannot be set").detail(detail))
    })
}

/// Many servers read `x_user` as `x-user`, so a client could outdo the policy with that spelling.
fn remove_lookalikes(http: &Http, changes: &mut Upstream) {
    let owned = || {
        let set = changes.set.iter().map(|(name, _)| &**name);
        set.chain(changes.remove.iter().map(String::as_str))
    };
    let is_lookalike = |sent: &&str| {
        sent.contains('_')
            && owned().all(|name| name != *sent)
            && owned().any(|name| name.replace('_', "-") == sent.replace('_', "-"))
    };
    let sent = http.headers().map(|(name, _)| name);
    let lookalikes: Vec<String> = sent.filter(is_lookalike).map(str::to_owned).collect();
    changes.remove.extend(lookalikes);
}

/// `x-api-key` as Go spells it: `X-Api-Key`.
fn canonical(name: &str) -> String {
    let capital = |word: &str| -> String {
        word.chars()
            .enumerate()
            .map(|(at, c)| if at == 0 { c.to_ascii_uppercase() } else { c })
            .collect()
    };
    name.split('-').map(capital).collect::<Vec<_>>().join("-")
}

/// The body for a policy that reads it. A part of one could hide what the policy looks for.
fn whole_body(http: &Http) -> Result<Value, Refusal> {
    // Envoy describes a streamed body that it has withheld just as it does no body.
    let may_be_streamed = ["POST", "PUT", "PATCH"].contains(&http.sent.method.as_str())
        && http.header("content-length").or(http.header("x-envoy-auth-partial-body")).is_none();
    match &http.sent.body {
        Body::Empty if may_be_streamed => Err(Refusal::misconfigured(
            "the policy reads the request body, and Envoy sent none; set `with_request_body` on this Envoy route, or have the client send `Content-Length: 0`",
        )),
        Body::Empty => Ok("".into()),
        Body::Whole(bytes) => Ok((*String::from_utf8_lossy(bytes)).into()),
        Body::Partial(_) => Err(Refusal::partial_body()),
        Body::Withheld => Err(Refusal::misconfigured(
            "the policy reads the request body; set `with_request_body` on this Envoy route",
        )),
    }
}
