//! Fetches an issuer's keys: from a URL, through OpenID discovery, or from Kubernetes.

use super::Keys;
use super::provider::{DiscoveryCache, MAX_DOCUMENT_BYTES, Provider};
use crate::base::cache::lock;
use crate::clients;
use crate::clients::kubernetes::Cluster;
use futures_util::TryFutureExt;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use url::Url;

/// How long a key fetch waits for discovery when an earlier result is there to fall back on.
const DISCOVERY_WAIT: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum KeyLocation {
    Url(Url),
    /// OpenID Connect discovery, below the issuer's URL.
    Discovery,
    /// The Kubernetes API server, which also reports the issuer's URL. That URL may be unreachable.
    Cluster(Cluster),
    /// The `jwks_uri` of a discovery document that a plugin names.
    Provider(Provider),
}

pub struct Published {
    pub keys: Keys,
    /// The issuer's URL, if it is discovered instead of configured.
    pub issuer: Option<String>,
    /// The `issuer` in a configured issuer's discovery document. Only for diagnostics, never for
    /// tokens.
    pub announced: Option<String>,
}

impl From<Keys> for Published {
    fn from(keys: Keys) -> Self {
        Self { keys, issuer: None, announced: None }
    }
}

/// The fields that we use of a discovery document.
#[derive(Clone)]
struct Document {
    jwks_uri: Url,
    issuer: Option<String>,
}

/// The last discovery result, as a fallback. Without it, keys could not be refreshed while
/// discovery is down, and a withdrawn key would stay valid for that long.
#[derive(Clone, Default)]
pub(super) struct LastDiscovery {
    document: Arc<Mutex<Option<Document>>>,
    cluster_issuer: Arc<Mutex<Option<String>>>,
}

/// Runs `discover`, and falls back to `last` if it fails or is slow. A late result is stored for
/// next time.
async fn newest<T: Clone + Send + 'static>(
    last: Arc<Mutex<Option<T>>>,
    issuer: String,
    discover: impl Future<Output = Result<T, String>> + Send + 'static,
) -> Result<T, String> {
    let earlier = lock(&last).clone();
    let renew = async move {
        let found = discover.await?;
        Ok(lock(&last).insert(found).clone())
    };
    let Some(earlier) = earlier else { return renew.await };
    let renewal = tokio::spawn(renew.inspect_err(move |error: &String| {
        tracing::warn!(issuer, error, "the last discovery document is kept");
    }));
    let renewed = tokio::time::timeout(DISCOVERY_WAIT, renewal).await;
    Ok(if let Ok(Ok(Ok(found))) = renewed { found } else { earlier })
}

impl KeyLocation {
    pub(super) async fn fetch(
        self,
        issuer: String,
        last: LastDiscovery,
        providers: Arc<DiscoveryCache>,
    ) -> Result<Published, String> {
        let (url, announced) = match self {
            Self::Url(url) => (url, None),
            Self::Discovery => newest(last.document, issuer.clone(), discover(issuer))
                .await
                .map(|found| (found.jwks_uri, found.issuer))
                .map_err(|error| format!("discovery: {error}"))?,
            Self::Provider(provider) => return providers.keys(&provider).await.map(Into::into),
            Self::Cluster(cluster) => return ask_cluster(cluster, issuer, last).await,
        };
        let document = clients::http::get(&url, MAX_DOCUMENT_BYTES)
            .await
            .map_err(|error| format!("jwks_uri: {error}"))?;
        let keys = Keys::parse(&document).map_err(|error| format!("jwks_uri: {error}"))?;
        Ok(Published { announced, ..keys.into() })
    }
}

async fn ask_cluster(
    cluster: Cluster,
    name: String,
    last: LastDiscovery,
) -> Result<Published, String> {
    #[derive(serde::Deserialize)]
    struct Discovery {
        issuer: String,
    }
    let asked = cluster.clone();
    let discover = async move {
        let found = asked.get(&[".well-known", "openid-configuration"]).await;
        found.map(|Discovery { issuer }| issuer).map_err(|error| error.to_string())
    };
    let keys = cluster.get::<serde_json::Value>(&["openid", "v1", "jwks"]);
    let (issuer, keys) = tokio::try_join!(
        newest(last.cluster_issuer, name, discover),
        keys.map_err(|error| error.to_string()),
    )?;
    let keys = Keys::parse(keys.to_string().as_bytes())
        .map_err(|error| format!("the cluster's keys are {error}"))?;
    Ok(Published { issuer: Some(issuer), ..keys.into() })
}

async fn discover(issuer: String) -> Result<Document, String> {
    #[derive(serde::Deserialize)]
    struct Discovery {
        jwks_uri: String,
        #[serde(default)]
        issuer: serde_json::Value,
    }
    let url =
        Url::parse(&format!("{}/.well-known/openid-configuration", issuer.trim_end_matches('/')));
    let url = url.map_err(|error| error.to_string())?;
    let document =
        clients::http::get(&url, MAX_DOCUMENT_BYTES).await.map_err(|error| error.to_string())?;
    let found = serde_json::from_slice::<Discovery>(&document)
        .ok()
        .and_then(|found| Some((url.join(&found.jwks_uri).ok()?, found.issuer)));
    let (found, name) =
        found.ok_or("the document has no `jwks_uri`; check `issuer`, or set `jwks_uri`")?;
    if url.scheme() == "https" && found.scheme() != "https" {
        return Err(
            "the document's `jwks_uri` is not https; set `jwks_uri` if that is meant".to_owned()
        );
    }
    Ok(Document { jwks_uri: found, issuer: name.as_str().map(str::to_owned) })
}
