//! The builtins that only package `ezoidc` has, besides `read`: `fetch`, `totp_verify` and minting.

use super::effects::{CallResult, EvalEnv};
use super::host_calls::{self, HostCalls, ask};
use super::json::to_json;
use super::{Class, Entry, secrets};
use crate::clients;
use crate::clients::http::{AllowedHosts, Caching};
use crate::clients::service::ServiceError;
use crate::rego::{Value, value};
use crate::secrets::mint::totp::{self, Verdict};
use crate::secrets::mint::{self, FUNCTIONS, Function, options};
use serde_json::Value as Json;

pub const FETCH: &str = "fetch";
pub const TOTP: &str = "totp_verify";
const MAX_REPLY_DEPTH: usize = 64;

pub fn all() -> impl Iterator<Item = Entry> {
    let names = FUNCTIONS.iter().map(|function| function.name).chain([FETCH, TOTP]);
    names.map(|name| Entry { name, arity: 1, class: Class::HostCall, run: ask })
}

/// The option names that `name` accepts. `None` if it is not one of this file's builtins.
pub fn options_of(name: &str) -> Option<Vec<&'static str>> {
    let own = match name {
        TOTP => return Some(options::names::<totp::Options>().to_vec()),
        FETCH => &clients::http::OPTIONS,
        _ => (Function::named(name)?.options)(),
    };
    Some([own, &[options::CACHE_TTL]].concat())
}

/// Verifies a one-time code. Never reports a failed call: that would turn the Check into a 503, and
/// a caller can send any code.
pub fn totp_verify(given: &Value, host: &EvalEnv, host_calls: &dyn HostCalls) -> CallResult {
    let given = to_json(given);
    let verdict = totp::verify(&given, &host.caller.text(), host.now, host_calls.guesses());
    if let Some(verdict) =
        verdict.as_ref().ok().filter(|_| !crate::base::telemetry::logs::is_muted())
    {
        crate::base::telemetry::metrics::all().totp_code(verdict.name());
    }
    let warning = match &verdict {
        Ok(Verdict::Right | Verdict::Wrong) => None,
        Ok(Verdict::LockedOut) => {
            Some("this caller gave ten wrong codes, and is locked out for five minutes")
        }
        Ok(Verdict::Full) => Some("too many callers have given wrong codes to count this one's"),
        Err(error) => Some(error.0.as_str()),
    };
    let is_right = verdict.as_ref().ok().map(|verdict| *verdict == Verdict::Right);
    CallResult {
        is_denial: is_right != Some(true),
        warning: warning.map(|warning| format!("{TOTP}: {warning}")),
        secrets: crate::base::redact::detect::secrets_in(&given),
        ..Ok(is_right.map_or(Value::Undefined, Value::from)).into()
    }
}

pub async fn mint(
    function: &'static Function,
    given: &Value,
    host_calls: &dyn HostCalls,
    hosts: &AllowedHosts,
) -> CallResult {
    let given = to_json(given);
    let mut secrets = crate::base::redact::detect::secrets_in(&given);
    let minting = async {
        let Json::Object(given) = given else {
            return Err("the argument must be an object".into());
        };
        let result = host_calls.mint(function.order(given, hosts)?).await?;
        secrets.extend(mint::secrets_in(&result));
        value::from_json(&result, MAX_REPLY_DEPTH)
            .ok_or(ServiceError::from("the reply nests too deeply"))
    };
    let answer = minting.await.map_err(|error| format!("{}: {error}", function.name));
    CallResult { secrets, ..answer.into() }
}

pub async fn fetch(given: &Value, host_calls: &dyn HostCalls, hosts: &AllowedHosts) -> CallResult {
    let ttl = value::get(given, options::CACHE_TTL).map(to_json);
    let fields =
        value::fields(given).filter(|(key, _)| value::as_str(key) != Some(options::CACHE_TTL));
    let fields = fields.map(|(key, field)| (key.clone(), field.clone()));
    let given =
        value::object::<Value, Value>([("method".into(), "GET".into())].into_iter().chain(fields));
    let text = |key| value::get(&given, key).map(value::plain_text).unwrap_or_default();
    // Log the URL as the policy wrote it: normalizing could alter a secret and defeat redaction.
    let what = format!("{FETCH}: {} {}", text("method"), text("url"));
    let mut answer = match options::cache_ttl(ttl.as_ref()) {
        Ok(ttl) => host_calls::send(&given, ttl.map(Caching::Successes), host_calls, hosts).await,
        Err(error) => CallResult { secrets: secrets::of_request(&given), ..Err(error.0).into() },
    };
    let status = value::get(&answer.value, "status_code").and_then(|status| status.as_u64().ok());
    match (answer.failure.take(), status) {
        (Some(error), _) => answer.failure = Some(format!("{what}: {error}")),
        // The policy still gets the reply. If it then yields no value, the service is blamed.
        (None, Some(status @ (429 | 500..))) => answer.failure = Some(format!("{what}: {status}")),
        (None, status) => answer.note = Some(format!("{what}: {}", status.unwrap_or_default())),
    }
    answer
}
