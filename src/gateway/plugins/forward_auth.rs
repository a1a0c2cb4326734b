//! `forward-auth`: delegates the decision to an external HTTP service.

use crate::base::format::setting_types::{OneOrMany, Text, Unread};
use crate::base::format::yaml::Fragment;
use crate::base::secret::Secret;
use crate::clients::http::{FetchError, HttpCall, HttpReply};
use crate::gateway::chain::Needs;
use crate::gateway::chain::{CredentialLocation, Exchange, Load, LoadContext, Plugin, Stage, Stop};
use crate::gateway::expression::{Facts, Template};
use crate::model::refusal::{Reason, Refusal};
use crate::policy::variables::Header;
use http::{HeaderName, Method, StatusCode};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use schemars::JsonSchema;
use serde::Deserialize;
use std::collections::BTreeMap;
use std::sync::Arc;

/// Re-encoded in the decoded path, or the service would see a different request than the upstream.
const PATH_SYNTAX: &AsciiSet = &CONTROLS.add(b' ').add(b'?').add(b'#').add(b'%');

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    uri: Text<url::Url>,
    request_method: Option<Text<Method>>,
    #[serde(default)]
    request_headers: OneOrMany<Text<HeaderName>>,
    #[serde(default)]
    extra_headers: BTreeMap<String, String>,
    #[serde(default)]
    upstream_headers: OneOrMany<Text<HeaderName>>,
    #[serde(default)]
    client_headers: OneOrMany<Text<HeaderName>>,
    timeout: Option<u64>,
    ssl_verify: Option<bool>,
    #[serde(default)]
    allow_degradation: bool,
    status_on_error: Option<Text<StatusCode>>,
    max_req_body_size: Option<usize>,
    // Accepted and ignored: connections are always pooled.
    #[serde(default, rename = "keepalive")]
    _keepalive: Unread,
    #[serde(default, rename = "keepalive_timeout")]
    _keepalive_timeout: Unread,
    #[serde(default, rename = "keepalive_pool")]
    _keepalive_pool: Unread,
}

pub struct ForwardAuth {
    /// The template of each call, without the parts that come from the request.
    call: HttpCall,
    request_headers: Vec<Arc<str>>,
    extra_headers: Vec<(String, Template)>,
    upstream_headers: Vec<Arc<str>>,
    client_headers: Vec<Arc<str>>,
    allows_degradation: bool,
    status_on_error: StatusCode,
    max_body_bytes: usize,
}

/// The listed header names, without framing and routing headers, which apply to one hop only.
fn copyable(
    listed: OneOrMany<Text<HeaderName>>,
    key: &str,
    loading: &mut LoadContext<'_>,
) -> Vec<Arc<str>> {
    let mut names = Vec::new();
    for Text(name) in listed.0 {
        if let Ok(header) = Header::named(name.as_str()) {
            names.extend(header.0);
        } else {
            let message = format!("`{name}` belongs to one connection, and is not copied");
            loading.warn(key, message, "remove it");
        }
    }
    names
}

impl Load for ForwardAuth {
    const NAME: &str = "forward-auth";
    const STAGES: &[Stage] = &[Stage::Authorize];
    const PRIORITY: i64 = 2002;
    const SETS_TRUSTED_HEADERS: bool = true;

    type Settings = Settings;

    fn load(settings: Settings, loading: &mut LoadContext<'_>) -> Option<Self> {
        let method = settings.request_method.map_or(Method::GET, |method| method.0);
        if method != Method::GET && method != Method::POST {
            return loading.fail(
                "request_method",
                "`request_method` is not valid",
                "use GET or POST",
            );
        }
        let timeout = loading.milliseconds("timeout", settings.timeout.unwrap_or(3000))?;
        let mut extra_headers = Vec::new();
        for (name, text) in &settings.extra_headers {
            let header = name
                .parse::<HeaderName>()
                .map_err(|_| "use letters, digits and `-` in its name".to_owned());
            match header.and_then(|header| Ok((header.to_string(), Template::parse(text)?))) {
                Ok(extra) => extra_headers.push(extra),
                Err(remedy) => {
                    return loading.fail(
                        "extra_headers",
                        format!("the header `{name}` is not valid"),
                        remedy,
                    );
                }
            }
        }
        let mut call = HttpCall { timeout, ..HttpCall::new(method, settings.uri.0) };
        call.headers.clear();
        call.transport.tls_insecure_skip_verify = settings.ssl_verify == Some(false);
        Some(Self {
            call,
            request_headers: copyable(settings.request_headers, "request_headers", loading),
            extra_headers,
            upstream_headers: copyable(settings.upstream_headers, "upstream_headers", loading),
            client_headers: copyable(settings.client_headers, "client_headers", loading),
            allows_degradation: settings.allow_degradation,
            status_on_error: settings
                .status_on_error
                .map_or(StatusCode::FORBIDDEN, |status| status.0),
            max_body_bytes: settings.max_req_body_size.unwrap_or(64 << 20),
        })
    }

    fn needs(settings: &Fragment) -> Needs {
        Needs {
            wait: Needs::time(settings, "timeout", 3000.0, 0.001),
            ..Needs::body_limit(settings)
        }
    }

    fn reserved_headers(settings: &Fragment) -> Vec<String> {
        settings.get("upstream_headers").map(|listed| listed.texts()).unwrap_or_default()
    }
}

impl ForwardAuth {
    fn question(&self, facts: &Facts<'_>) -> Result<HttpCall, Refusal> {
        let (http, mut call) = (facts.http, self.call.clone());
        let query = http.raw_query().map(|query| format!("?{query}")).unwrap_or_default();
        let client = http.remote_addr.map(|address| address.to_string());
        let forwarded = [
            ("x-forwarded-proto", http.sent.scheme.clone()),
            ("x-forwarded-method", http.sent.method.clone()),
            ("x-forwarded-host", http.host.clone()),
            ("x-forwarded-uri", format!("{}{query}", utf8_percent_encode(&http.path, PATH_SYNTAX))),
            ("x-forwarded-for", client.unwrap_or_default()),
        ];
        // Later entries win, so a client's header never replaces an `x-forwarded-*` of ours.
        let names = self.request_headers.iter();
        let copied = names.filter_map(|name| Some((&**name, http.header(name)?.to_owned())));
        call.headers.extend(copied.chain(forwarded).map(|(name, text)| (name.to_owned(), text)));
        if call.method == Method::POST {
            call.body = http.body_bytes("forward-auth")?;
            if call.body.len() > self.max_body_bytes {
                return Err(Reason::TooLarge
                    .because("the request body is too large")
                    .detail("see forward-auth's `max_req_body_size`"));
            }
            if let Some(encoding) = http.header("content-encoding") {
                call.headers.insert("content-encoding".to_owned(), encoding.to_owned());
            }
        }
        for (name, template) in &self.extra_headers {
            call.headers.insert(name.clone(), template.expand(facts)?);
        }
        // An invalid header would fail the call, letting a caller trigger `allow_degradation`.
        let is_invalid = |text: &str| http::HeaderValue::from_bytes(text.as_bytes()).is_err();
        if let Some((name, _)) = call.headers.iter().find(|(_, text)| is_invalid(text)) {
            return Err(Reason::BadRequest
                .because("the request has a control character")
                .detail(format!("it would go in forward-auth's `{name}`")));
        }
        Ok(call)
    }
}

fn lines<'a>(reply: &'a HttpReply, name: &str) -> impl Iterator<Item = String> + use<'a> {
    let lines = reply.headers.get_all(name).into_iter();
    lines.map(|line| String::from_utf8_lossy(line.as_bytes()).into_owned())
}

#[async_trait::async_trait]
impl Plugin for ForwardAuth {
    async fn run(&self, _: Stage, exchange: &mut Exchange<'_>) -> Result<(), Stop> {
        let (request, facts) = (exchange.current(), exchange.facts()?);
        if self.request_headers.iter().any(|name| &**name == "x-userinfo") {
            facts.identity.iter().try_for_each(|it| it.require_userinfo("`forward-auth`"))?;
        }
        let http = request.as_http().unwrap_or(facts.http);
        let call = self.question(&Facts { http, edits: None, ..facts })?;
        let outcome = exchange.platform.send(&call).await;
        self.upstream_headers.iter().for_each(|name| exchange.upstream.remove_header(name));
        let reply = match outcome {
            Ok(reply) => reply,
            Err(FetchError::Transport(error)) if self.allows_degradation => {
                tracing::warn!(
                    request_id = exchange.request.id.as_str(),
                    error,
                    "forward-auth cannot reach its service, and allows"
                );
                exchange.policy_context.warn(format!("allowed by `allow_degradation`: {error}"));
                return Ok(());
            }
            Err(error) => {
                let detail = format!("forward-auth: cannot reach the service: {error}");
                let reason = Reason::ServiceUnavailable;
                return Err(Refusal::custom(self.status_on_error, reason, detail).into());
            }
        };
        if !reply.status.is_success() {
            let detail = format!("forward-auth: the service answered {}", reply.status.as_u16());
            let mut refusal = Refusal::custom(reply.status, Reason::ForwardAuthDenied, detail);
            for name in &self.client_headers {
                refusal.headers.extend(lines(&reply, name).map(|line| (name.to_string(), line)));
            }
            refusal.body = String::from_utf8_lossy(&reply.body).into_owned();
            return Err(refusal.into());
        }
        for name in self.upstream_headers.iter().filter(|name| reply.headers.contains_key(&***name))
        {
            let separator = if &**name == "cookie" { "; " } else { ", " };
            let text = Secret::new(lines(&reply, name).collect::<Vec<_>>().join(separator));
            exchange.upstream.set_header(name.clone(), text);
        }
        Ok(())
    }

    fn reads_body(&self) -> bool {
        self.call.method == Method::POST
    }

    fn trusted_headers(&self) -> Vec<Arc<str>> {
        self.upstream_headers.clone()
    }

    fn credential_locations(&self) -> Vec<CredentialLocation> {
        self.request_headers.iter().cloned().map(CredentialLocation::Header).collect()
    }

    fn refuses_unknown_callers(&self) -> bool {
        !self.allows_degradation
    }
}
