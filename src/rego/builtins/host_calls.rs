//! Host calls: the builtins that need I/O or the process environment, such as `http.send`.
//!
//! An evaluation never blocks. When it needs a call's result it stops, the runner makes the call,
//! and the evaluation restarts with the results so far cached.

use super::effects::CallResult;
use super::go::bytes;
use super::{Call, Class, Entry, OrUndefined, Outcome, Stop, json, secrets};
use crate::base::format::http_url;
use crate::clients;
use crate::clients::http::{
    AllowedHosts, Caching, FetchError, HttpCall, HttpReply, Transport, allowed,
};
use crate::clients::service::ServiceError;
use crate::rego::{Value, value};
use crate::secrets::mint::MintRequest;
use crate::secrets::mint::totp::Guesses;
use serde::Deserialize;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);
const LONGEST_TIMEOUT: Duration = Duration::from_secs(60);

pub const ALL: &[Entry] = &[
    Entry { name: "http.send", arity: 1, class: Class::HostCall, run: ask },
    Entry { name: "net.lookup_ip_addr", arity: 1, class: Class::HostCall, run: ask },
    Entry { name: "opa.runtime", arity: 0, class: Class::HostCall, run: ask },
];

/// The I/O that the host provides to these builtins.
#[async_trait::async_trait]
pub trait HostCalls: Sync {
    async fn send(&self, call: &HttpCall) -> Result<HttpReply, FetchError>;

    async fn look_up(&self, host: &str) -> Result<Vec<IpAddr>, FetchError>;

    async fn mint(&self, order: MintRequest) -> Result<Arc<serde_json::Value>, ServiceError>;

    fn environment(&self) -> Vec<(String, String)>;

    /// The counters of wrong one-time codes.
    fn guesses(&self) -> &Guesses {
        Guesses::of_process()
    }
}

/// Stops the evaluation to request a host call. Reached only if the result is not cached yet.
pub fn ask(call: &mut Call<'_>) -> Outcome {
    call.context.effects.pending_call = Some(((call.name, call.args.to_vec()), call.loc));
    Err(Stop::PendingCall)
}

/// Performs `http.send`. `caching`, if set, overrides the cache options in `given`.
pub async fn send(
    given: &Value,
    caching: Option<Caching>,
    host_calls: &dyn HostCalls,
    hosts: &AllowedHosts,
) -> CallResult {
    let sending = async {
        let (call, options) = read_options(given, hosts)?;
        let call = HttpCall { caching: caching.unwrap_or(call.caching), ..call };
        Ok((host_calls.send(&call).await?, options))
    };
    let handles_errors = value::get(given, "raise_error") == Some(&false.into());
    let mut answer = match sending.await {
        Ok((reply, options)) => {
            CallResult { secrets: secrets::of_reply(&reply), ..describe(&reply, &options) }
        }
        // Fail the evaluation. OPA would return the reply, and a denylist must not seem missing.
        Err(error @ FetchError::TooLarge(_)) => CallResult {
            refusal: Some("the reply is larger than 8 MiB; ask for less in each call"),
            ..Err(error.to_string()).into()
        },
        Err(error) if handles_errors => {
            let code = if let FetchError::Transport(_) = error {
                "eval_http_send_network_error"
            } else {
                "eval_http_send_internal_error"
            };
            let described =
                value::object([("code", code.to_owned()), ("message", error.to_string())]);
            let value = value::object([("status_code", 0_u64.into()), ("error", described)]);
            CallResult { value, ..Err(error.to_string()).into() }
        }
        Err(error) => Err(error.to_string()).into(),
    };
    answer.is_unusable &= !handles_errors;
    answer.secrets.extend(secrets::of_request(given));
    answer
}

#[derive(Default, Deserialize)]
#[serde(default)]
#[expect(clippy::struct_excessive_bools, reason = "OPA's options")]
struct Options {
    method: Option<String>,
    url: String,
    /// Declared only so that deserializing checks its type.
    raise_error: bool,
    headers: BTreeMap<String, String>,
    max_retry_attempts: u32,
    force_json_decode: bool,
    force_yaml_decode: bool,
    cache: bool,
    force_cache: bool,
    force_cache_duration_seconds: Option<u64>,
    cache_ignored_headers: Vec<String>,
    #[serde(flatten)]
    transport: Transport,
}

fn read_options(given: &Value, hosts: &AllowedHosts) -> Result<(HttpCall, Options), FetchError> {
    let invalid = |what: &str| FetchError::Invalid(what.to_owned());
    if let Some((key, _)) = value::fields(given).find(|(key, _)| {
        !value::as_str(key).is_some_and(|key| clients::http::OPTIONS.contains(&key))
    }) {
        return Err(invalid(&format!("invalid request parameter: {}", value::text(key))));
    }
    let options: Options = serde_json::from_str(&json::marshal(given))
        .map_err(|_| invalid("an option has the wrong type"))?;
    let url = http_url::parse(&options.url)
        .ok_or_else(|| FetchError::Transport("`url` must be an http or https URL".to_owned()))?;
    let method = options.method.as_deref().ok_or_else(|| invalid("`method` is missing"))?;
    let method = if method.is_empty() { "GET" } else { method };
    allowed(hosts, url.host_str().unwrap_or_default())?;
    let nanoseconds = |timeout: &Value| match value::as_str(timeout) {
        Some(text) => text
            .parse()
            .ok()
            .or_else(|| u64::try_from(crate::base::format::text::go_duration(text)?).ok()),
        None => timeout.as_u64().ok(),
    };
    let timeout = match value::get(given, "timeout").map(nanoseconds) {
        None => DEFAULT_TIMEOUT,
        Some(Some(0)) => LONGEST_TIMEOUT,
        Some(given) => {
            Duration::from_nanos(given.ok_or_else(|| invalid("`timeout` must be a duration"))?)
                .min(LONGEST_TIMEOUT)
        }
    };
    let body = match (value::get(given, "raw_body"), value::get(given, "body")) {
        (Some(raw), _) => {
            bytes::of(value::as_str(raw).ok_or_else(|| invalid("`raw_body` must be a string"))?)
                .into_owned()
        }
        (None, body) => body.map(json::marshal).unwrap_or_default().into_bytes(),
    };
    let caching = match (options.force_cache, options.force_cache_duration_seconds) {
        (true, None) => return Err(invalid("`force_cache` needs `force_cache_duration_seconds`")),
        (true, Some(seconds)) => Caching::For(Duration::from_secs(seconds)),
        (false, _) if options.cache => Caching::ByReply,
        (false, _) => Caching::Off,
    };
    let mut transport = options.transport.clone();
    transport.allowed_hosts.clone_from(hosts);
    let call = HttpCall {
        method: method
            .to_ascii_uppercase()
            .parse()
            .map_err(|_| invalid("`method` is not valid"))?,
        url,
        headers: options.headers.clone(),
        body: body.into(),
        timeout,
        retry: clients::http::Retry::IfUnanswered(options.max_retry_attempts),
        caching,
        cache_ignored_headers: options
            .cache_ignored_headers
            .iter()
            .map(|name| name.to_ascii_lowercase())
            .collect(),
        transport,
    };
    Ok((call, options))
}

fn describe(HttpReply { status, headers, body }: &HttpReply, options: &Options) -> CallResult {
    let kind = headers
        .get("content-type")
        .map(|kind| String::from_utf8_lossy(kind.as_bytes()))
        .unwrap_or_default()
        .to_ascii_lowercase();
    let kind = kind.split(';').next().unwrap_or_default().trim();
    let text = String::from_utf8_lossy(body);
    let decoded =
        if options.force_json_decode || kind == "application/json" || kind.ends_with("+json") {
            json::unmarshal(&text)
        } else if options.force_yaml_decode
            || ["application/yaml", "application/x-yaml"].contains(&kind)
        {
            json::yaml_unmarshal(&text)
        } else {
            None.or_undefined()
        };
    let values = |name| {
        value::array(headers.get_all(name).iter().map(|value| bytes::to_text(value.as_bytes())))
    };
    // A body beyond a limit fails the evaluation: a large denylist must not seem empty.
    let refusal = if let Err(Stop::Refused(why)) = decoded { Some(why) } else { None };
    let described = value::object([
        ("status", status.to_string().into()),
        ("status_code", u32::from(status.as_u16()).into()),
        ("headers", value::object(headers.keys().map(|name| (name.as_str(), values(name))))),
        ("raw_body", bytes::to_text(body)),
        ("body", decoded.unwrap_or(Value::Null)),
    ]);
    // 404 and 410 are real answers: the entry that was looked up does not exist.
    let is_unusable = status.as_u16() >= 400 && ![404, 410].contains(&status.as_u16());
    CallResult { refusal, is_unusable, is_denial: !status.is_success(), ..Ok(described).into() }
}
