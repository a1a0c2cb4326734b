//! `http.send`, and `fetch`, which is package `ezoidc`'s shorter form of it.

use super::call::Call;
use crate::base::format::http_url;
use crate::base::format::text::go_duration;
use crate::base::redact::detect::{secrets_in, secrets_in_body, secrets_in_pairs, secrets_in_url};
use crate::base::secret::Secret;
use crate::clients::http::{
    AllowedHosts, Caching, FetchError, HttpCall, HttpReply, Retry, Transport, allowed,
};
use crate::rego::{self, CallResult, HTTP_OPTIONS, Stop, Value, bytes, to_json, value};
use crate::secrets::mint::options;
use serde::Deserialize;
use std::collections::BTreeMap;
use std::time::Duration;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);
const LONGEST_TIMEOUT: Duration = Duration::from_secs(60);

pub async fn fetch(call: Call<'_>) -> CallResult {
    let given = call.argument;
    let ttl = value::get(given, options::CACHE_TTL).map(to_json);
    let fields =
        value::fields(given).filter(|(key, _)| value::as_str(key) != Some(options::CACHE_TTL));
    let fields = fields.map(|(key, field)| (key.clone(), field.clone()));
    let given =
        value::object::<Value, Value>([("method".into(), "GET".into())].into_iter().chain(fields));
    let text = |key| value::get(&given, key).map(value::plain_text).unwrap_or_default();
    // Log the URL as the policy wrote it: normalizing could alter a secret and defeat redaction.
    let what = format!("fetch: {} {}", text("method"), text("url"));
    let mut answer = match options::cache_ttl(ttl.as_ref()) {
        Ok(ttl) => send(Call { argument: &given, ..call }, ttl.map(Caching::Successes)).await,
        Err(error) => CallResult { secrets: request_secrets(&given), ..Err(error.0).into() },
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

/// Performs `http.send`. `caching`, if set, overrides the call's own cache options.
pub async fn send(call: Call<'_>, caching: Option<Caching>) -> CallResult {
    let Call { argument: given, host_calls, hosts, .. } = call;
    let sending = async {
        let (call, options) = read_options(given, hosts)?;
        let call = HttpCall { caching: caching.unwrap_or(call.caching), ..call };
        Ok((host_calls.send(&call).await?, options))
    };
    let handles_errors = value::get(given, "raise_error") == Some(&false.into());
    let mut answer = match sending.await {
        Ok((reply, options)) => {
            CallResult { secrets: reply_secrets(&reply), ..describe(&reply, &options) }
        }
        // Fail the evaluation. OPA would return the reply, and a denylist must not seem missing.
        Err(error @ FetchError::TooLarge(_)) => CallResult {
            unsupported: Some("the reply is larger than 8 MiB; ask for less in each call"),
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
    answer.secrets.extend(request_secrets(given));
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
    if let Some((key, _)) = value::fields(given)
        .find(|(key, _)| !value::as_str(key).is_some_and(|key| HTTP_OPTIONS.contains(&key)))
    {
        return Err(invalid(&format!("invalid request parameter: {}", value::text(key))));
    }
    let options: Options = serde_json::from_str(&rego::marshal(given))
        .map_err(|_| invalid("an option has the wrong type"))?;
    let url = http_url::parse(&options.url)
        .ok_or_else(|| FetchError::Transport("`url` must be an http or https URL".to_owned()))?;
    let method = options.method.as_deref().ok_or_else(|| invalid("`method` is missing"))?;
    let method = if method.is_empty() { "GET" } else { method };
    allowed(hosts, url.host_str().unwrap_or_default())?;
    let nanoseconds = |timeout: &Value| match value::as_str(timeout) {
        Some(text) => text.parse().ok().or_else(|| u64::try_from(go_duration(text)?).ok()),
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
        (None, body) => body.map(rego::marshal).unwrap_or_default().into_bytes(),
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
        retry: Retry::IfUnanswered(options.max_retry_attempts),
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
            rego::unmarshal(&text)
        } else if options.force_yaml_decode
            || ["application/yaml", "application/x-yaml"].contains(&kind)
        {
            rego::yaml_unmarshal(&text)
        } else {
            Err(Stop::Undefined)
        };
    let values = |name| {
        value::array(headers.get_all(name).iter().map(|value| bytes::to_text(value.as_bytes())))
    };
    // A body beyond a limit fails the evaluation: a large denylist must not seem empty.
    let unsupported = if let Err(Stop::Unsupported(why)) = decoded { Some(why) } else { None };
    let described = value::object([
        ("status", status.to_string().into()),
        ("status_code", u32::from(status.as_u16()).into()),
        ("headers", value::object(headers.keys().map(|name| (name.as_str(), values(name))))),
        ("raw_body", bytes::to_text(body)),
        ("body", decoded.unwrap_or(Value::Null)),
    ]);
    // 404 and 410 are real answers: the entry that was looked up does not exist.
    let is_unusable = status.as_u16() >= 400 && ![404, 410].contains(&status.as_u16());
    CallResult { unsupported, is_unusable, is_denial: !status.is_success(), ..Ok(described).into() }
}

/// The secrets in the options of an `http.send` call.
fn request_secrets(options: &Value) -> Vec<Secret> {
    let text = |name| value::get(options, name).and_then(value::as_str).unwrap_or_default();
    let mut found = secrets_in(&to_json(options));
    found.extend(secrets_in_url(text("url")));
    found.extend(secrets_in_body(text("raw_body").as_bytes()));
    found
}

fn reply_secrets(reply: &HttpReply) -> Vec<Secret> {
    let headers =
        reply.headers.iter().map(|(name, text)| (name, String::from_utf8_lossy(text.as_bytes())));
    [secrets_in_pairs(headers), secrets_in_body(&reply.body)].concat()
}
