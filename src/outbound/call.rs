//! One HTTP request to make, with the options of OPA's `http.send`.

use super::{FetchError, Retry};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use http::{HeaderMap, Method, StatusCode};
use serde::Deserialize;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;
use url::Url;

pub const OPTIONS: [&str; 28] = [
    "method",
    "url",
    "body",
    "raw_body",
    "headers",
    "timeout",
    "enable_redirect",
    "raise_error",
    "max_retry_attempts",
    "force_json_decode",
    "force_yaml_decode",
    "cache",
    "caching_mode",
    "cache_ignored_headers",
    "force_cache",
    "force_cache_duration_seconds",
    "tls_use_system_certs",
    "tls_insecure_skip_verify",
    "tls_server_name",
    "tls_ca_cert",
    "tls_ca_cert_file",
    "tls_ca_cert_env_variable",
    "tls_client_cert",
    "tls_client_cert_file",
    "tls_client_cert_env_variable",
    "tls_client_key",
    "tls_client_key_file",
    "tls_client_key_env_variable",
];

/// The hosts that policies may reach. `None` is any.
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
    /// In lower case.
    pub cache_ignored_headers: Vec<String>,
    pub transport: Transport,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Caching {
    Off,
    /// For as long as the reply says.
    ByReply,
    For(Duration),
    /// A 2xx reply, for this long or until the credential in it is due for renewal.
    Successes(Duration),
}

/// What decides which client can make a call.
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
    /// A call to a JSON API. It follows no redirect, which would take its credentials along.
    pub fn new(method: Method, url: Url) -> Self {
        Self {
            method,
            url,
            headers: [("accept".to_owned(), "application/json".to_owned())].into(),
            body: Bytes::new(),
            timeout: super::TIMEOUT,
            retry: Retry::Never,
            caching: Caching::Off,
            cache_ignored_headers: Vec::new(),
            transport: Transport::default(),
        }
    }

    /// The same for two calls that ask the same.
    pub fn key(&self) -> crate::cache::Key {
        crate::cache::Key::of(&format!("{self:?}"))
    }

    /// `name` is in lower case.
    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.headers.insert(name.to_owned(), value.to_owned());
        self
    }

    /// For a call that does no harm if it is carried out twice.
    pub fn repeatable(self) -> Self {
        Self { retry: Retry::IfTransient, ..self }
    }

    pub fn bearer(self, token: &str) -> Self {
        self.header("authorization", &format!("Bearer {token}"))
    }

    /// An OAuth client's login. RFC 6749, 2.3.1: each part is form-encoded first.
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

    /// Trusts only the authorities in this file, if one is named.
    pub fn trusting(mut self, file: Option<&str>) -> Self {
        self.transport.tls_ca_cert_file = file.map(str::to_owned);
        self
    }
}
