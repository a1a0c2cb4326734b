//! An OpenID provider, and the cache of discovery documents.

use super::Keys;
use crate::base::cache::{Entry, Expiring, Key, detached};
use crate::base::format::text;
use crate::base::telemetry::logs;
use crate::clients;
use crate::clients::http::{FetchError, HttpCall};
use futures_util::TryFutureExt;
use quick_cache::sync::Cache;
use serde::Deserialize;
use std::sync::{Arc, LazyLock};
use std::time::Duration;
use tokio::time::Instant;
use url::Url;

pub(super) const MAX_DOCUMENT_BYTES: usize = 1 << 20;
const DOCUMENT_LIFETIME: Duration = Duration::from_secs(86_400);
const RETRY: Duration = Duration::from_secs(30);
const MAX_PROVIDERS: usize = 4096;

/// A document's cache key: its URL, and whether TLS was verified when fetching it.
type Origin = (Url, bool);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Provider {
    pub discovery: Url,
    pub verifies_tls: bool,
    /// The timeout of each call to the provider.
    pub timeout: Duration,
}

#[derive(Debug, Default)]
pub struct Discovered {
    pub issuer: String,
    pub keys: Option<Url>,
    pub authorization: Option<Url>,
    pub token: Option<Url>,
    pub userinfo: Option<Url>,
    pub introspection: Option<Url>,
    pub revocation: Option<Url>,
    pub end_session: Option<Url>,
    /// Whether the provider adds `iss` to each authorization response (RFC 9207).
    pub names_itself: bool,
}

impl Provider {
    pub fn call(&self, method: http::Method, url: Url) -> HttpCall {
        let mut call = HttpCall { timeout: self.timeout, ..HttpCall::new(method, url) };
        call.transport.tls_insecure_skip_verify = !self.verifies_tls;
        call
    }

    fn origin(&self) -> Origin {
        (self.discovery.clone(), self.verifies_tls)
    }

    async fn get(&self, url: &Url) -> Result<Vec<u8>, String> {
        let fetch = async {
            if self.verifies_tls {
                return clients::http::get(url, MAX_DOCUMENT_BYTES).await;
            }
            let reply =
                clients::http::send(&self.call(http::Method::GET, url.clone()).idempotent())
                    .await?;
            let refused = FetchError::Status(reply.status.as_u16());
            reply.status.is_success().then(|| reply.body.into()).ok_or(refused)
        };
        let fetched = tokio::time::timeout(self.timeout, Box::pin(fetch)).await;
        fetched.map_err(|_| "no answer within `timeout`")?.map_err(|error| error.to_string())
    }

    pub fn read(&self, json: &[u8]) -> Result<Discovered, String> {
        #[derive(Deserialize)]
        struct Document {
            issuer: String,
            jwks_uri: Option<String>,
            authorization_endpoint: Option<String>,
            token_endpoint: Option<String>,
            userinfo_endpoint: Option<String>,
            introspection_endpoint: Option<String>,
            revocation_endpoint: Option<String>,
            end_session_endpoint: Option<String>,
            authorization_response_iss_parameter_supported: Option<bool>,
        }
        let document = text::decode(json).ok();
        let document: Document = document.and_then(|json| serde_json::from_str(&json).ok()).ok_or(
            "the reply is not JSON with an `issuer`; `discovery` usually ends in `/.well-known/openid-configuration`",
        )?;
        let url = |text: Option<String>| {
            let parse = |text: String| {
                let is_safe =
                    |url: &Url| ["https", self.discovery.scheme()].contains(&url.scheme());
                self.discovery.join(&text).ok().filter(is_safe).ok_or_else(|| {
                    let text = logs::clip(&text, 200);
                    format!("the endpoint {text:?} is not https; correct the provider's own URL")
                })
            };
            text.filter(|text| !text.is_empty()).map(parse).transpose()
        };
        Ok(Discovered {
            issuer: document.issuer,
            keys: url(document.jwks_uri)?,
            authorization: url(document.authorization_endpoint)?,
            token: url(document.token_endpoint)?,
            userinfo: url(document.userinfo_endpoint)?,
            introspection: url(document.introspection_endpoint)?,
            revocation: url(document.revocation_endpoint)?,
            end_session: url(document.end_session_endpoint)?,
            names_itself: document.authorization_response_iss_parameter_supported == Some(true),
        })
    }

    /// A placeholder document derived from the discovery URL, for offline evaluation.
    pub fn stand_in(&self) -> Discovered {
        // Leave out any password and query, since the issuer also appears in logs and metrics.
        let address = &(self.discovery.origin().ascii_serialization() + self.discovery.path());
        let issuer = address.split_once("/.well-known/").map_or(&**address, |(issuer, _)| issuer);
        let endpoint = |name| Url::parse(&format!("{issuer}/{name}")).ok();
        Discovered {
            issuer: issuer.to_owned(),
            authorization: endpoint("authorize"),
            token: endpoint("token"),
            introspection: endpoint("introspect"),
            ..Discovered::default()
        }
    }
}

pub struct DiscoveryCache {
    /// Each provider's last good discovery document, and when to refresh it.
    documents: LazyLock<Cache<Origin, (Arc<Discovered>, Instant)>>,
    /// Merges concurrent fetches, and caches nothing.
    fetches: LazyLock<Expiring<Arc<Discovered>, String>>,
}

impl Default for DiscoveryCache {
    fn default() -> Self {
        Self {
            documents: LazyLock::new(|| Cache::new(MAX_PROVIDERS)),
            fetches: LazyLock::new(|| Expiring::new(0)),
        }
    }
}

impl DiscoveryCache {
    /// The discovery document. Only the first fetch is awaited. Refreshes run in the background,
    /// and a failed one keeps the old document.
    pub async fn get(self: &Arc<Self>, provider: &Provider) -> Result<Arc<Discovered>, String> {
        let Some((document, due)) = self.documents.get(&provider.origin()) else {
            return detached(self.clone().fetch(provider.clone())).await;
        };
        if due <= Instant::now() {
            self.documents.insert(provider.origin(), (document.clone(), Instant::now() + RETRY));
            tokio::spawn(self.clone().fetch(provider.clone()).inspect_err(|error| {
                tracing::warn!(error, "the last discovery document is kept");
            }));
        }
        Ok(document)
    }

    async fn fetch(self: Arc<Self>, provider: Provider) -> Result<Arc<Discovered>, String> {
        let fetch = async {
            let json = provider.get(&provider.discovery).await;
            let document = json.and_then(|json| provider.read(&json));
            let host = provider.discovery.host_str().unwrap_or_default();
            let value = Arc::new(document.map_err(|why| format!("discovery at {host}: {why}"))?);
            let due = Instant::now() + DOCUMENT_LIFETIME;
            self.documents.insert(provider.origin(), (value.clone(), due));
            Ok(Entry { value, expires: None, bytes: 0 })
        };
        self.fetches.get_or_load(Key::of(&format!("{provider:?}")), Box::pin(fetch)).await
    }

    /// Fetches the keys that the provider's document names. They are not cached here.
    pub async fn keys(self: &Arc<Self>, provider: &Provider) -> Result<Keys, String> {
        let discovered = self.get(provider).await?;
        let url = discovered.keys.as_ref().ok_or("the discovery document has no `jwks_uri`")?;
        let keys =
            provider.get(url).await.and_then(|json| Keys::parse(&json).map_err(|e| e.to_string()));
        keys.map_err(|why| format!("jwks_uri: {why}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_document_outlasts_a_change_of_timeout_but_not_of_verification() {
        let discovery = Url::parse("http://127.0.0.1:1/kept").unwrap();
        let first = Provider { discovery, verifies_tls: false, timeout: Duration::from_secs(1) };
        let cache = Arc::<DiscoveryCache>::default();
        cache
            .documents
            .insert(first.origin(), (Arc::default(), Instant::now() + DOCUMENT_LIFETIME));
        assert!(cache.get(&Provider { timeout: RETRY, ..first.clone() }).await.is_ok());
        assert!(cache.get(&Provider { verifies_tls: true, ..first }).await.is_err());
    }
}
