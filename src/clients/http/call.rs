//! Describes an outbound HTTP request, with the options of OPA's `http.send`.

use super::error::FetchError;
use crate::base::cache::Key;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use http::{HeaderMap, Method, StatusCode};
use serde::Deserialize;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;
use url::Url;

pub const TIMEOUT: Duration = Duration::from_secs(10);

/// The hosts that policies may reach. `None` allows any.
pub type AllowedHosts = Option<Arc<[String]>>;

#[derive(Clone, Debug)]
pub struct HttpCall {
    pub method: Method,
    pub url: Url,
    pub headers: BTreeMap<String, String>,
    pub body: Bytes,
    pub timeout: Duration,
    pub retry: Retry,
    pub caching: Caching,
    /// The headers to leave out of the cache key, in lower case.
    pub cache_ignored_headers: Vec<String>,
    pub transport: Transport,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Caching {
    Off,
    /// Cache for as long as the reply's headers allow.
    ByReply,
    For(Duration),
    /// Cache only a 2xx reply: for this long, or until the credential in it is due for renewal.
    Successes(Duration),
}

/// Which failures of a call are safe to retry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Retry {
    Never,
    /// Only rate limiting, which shows that the call was not executed. For a call that consumes
    /// something, such as a refresh token.
    IfThrottled,
    /// Any transient failure. For an idempotent call.
    IfTransient,
    /// `http.send`'s `max_retry_attempts`: retries up to this many times if no reply came. Each
    /// attempt gets the whole timeout.
    IfUnanswered(u32),
}

/// The redirect and TLS options, which decide which pooled client can make a call.
#[derive(Clone, Debug, Default, Deserialize, PartialEq, Eq, Hash)]
#[serde(default)]
pub struct Transport {
    pub enable_redirect: bool,
    pub tls_insecure_skip_verify: bool,
    pub(super) tls_use_system_certs: Option<bool>,
    pub(super) tls_server_name: Option<String>,
    pub(super) tls_ca_cert: Option<String>,
    pub(super) tls_ca_cert_file: Option<String>,
    pub(super) tls_ca_cert_env_variable: Option<String>,
    pub(super) tls_client_cert: Option<String>,
    pub(super) tls_client_cert_file: Option<String>,
    pub(super) tls_client_cert_env_variable: Option<String>,
    pub(super) tls_client_key: Option<String>,
    pub(super) tls_client_key_file: Option<String>,
    pub(super) tls_client_key_env_variable: Option<String>,
    #[serde(skip)]
    pub allowed_hosts: AllowedHosts,
}

#[derive(Clone, Debug)]
pub struct HttpReply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Bytes,
}

pub fn allowed<'a>(hosts: &AllowedHosts, host: &'a str) -> Result<&'a str, FetchError> {
    let is_it = |listed: &String| {
        listed.trim_matches(['[', ']']).eq_ignore_ascii_case(host.trim_matches(['[', ']']))
    };
    if hosts.as_ref().is_none_or(|hosts| hosts.iter().any(is_it)) {
        Ok(host)
    } else {
        Err(FetchError::Invalid("unallowed host: it is not in `allow_net`".to_owned()))
    }
}

impl HttpCall {
    /// A call to a JSON API. It follows no redirects, which would forward its credentials.
    pub fn new(method: Method, url: Url) -> Self {
        Self {
            method,
            url,
            headers: [("accept".to_owned(), "application/json".to_owned())].into(),
            body: Bytes::new(),
            timeout: TIMEOUT,
            retry: Retry::Never,
            caching: Caching::Off,
            cache_ignored_headers: Vec::new(),
            transport: Transport::default(),
        }
    }

    /// A cache key that is equal for identical calls.
    pub fn key(&self) -> Key {
        Key::of(&format!("{self:?}"))
    }

    /// Sets a header. `name` must be in lower case.
    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.headers.insert(name.to_owned(), value.to_owned());
        self
    }

    /// Marks the call as idempotent, so that transient failures are retried.
    pub fn idempotent(self) -> Self {
        Self { retry: Retry::IfTransient, ..self }
    }

    pub fn bearer(self, token: &str) -> Self {
        self.header("authorization", &format!("Bearer {token}"))
    }

    /// Adds OAuth client credentials as Basic auth. Each part is form-encoded first (RFC 6749,
    /// 2.3.1).
    pub fn client_basic(self, id: &str, secret: &str) -> Self {
        let parts = [id, secret]
            .map(|part| url::form_urlencoded::byte_serialize(part.as_bytes()).collect::<String>());
        self.header("authorization", &format!("Basic {}", STANDARD.encode(parts.join(":"))))
    }

    pub fn json(self, body: &serde_json::Value) -> Self {
        Self { body: body.to_string().into(), ..self }.header("content-type", "application/json")
    }

    pub fn form(self, fields: &[(&str, String)]) -> Self {
        let body =
            url::form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish();
        Self { body: body.into(), ..self }
            .header("content-type", "application/x-www-form-urlencoded")
    }

    /// If `file` is given, trusts only the certificate authorities in it.
    pub fn trusting(mut self, file: Option<&str>) -> Self {
        self.transport.tls_ca_cert_file = file.map(str::to_owned);
        self
    }
}
