//! Where an issuer publishes its keys.

use super::Keys;
use crate::outbound;
use crate::services::kubernetes::Cluster;
use url::Url;

pub(super) const MAX_DOCUMENT_BYTES: usize = 1 << 20;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum KeyLocation {
    Url(Url),
    /// OpenID Connect discovery, below the issuer's URL.
    Discovery,
    /// The API server, which also says what the issuer's URL is. That URL may be out of our reach.
    Cluster(Cluster),
    /// The `jwks_uri` of a discovery document that a plugin names.
    Provider(super::Provider),
}

pub struct Published {
    pub keys: Keys,
    /// The issuer's URL, if it is learnt and not configured.
    pub issuer: Option<String>,
}

impl From<Keys> for Published {
    fn from(keys: Keys) -> Self {
        Self { keys, issuer: None }
    }
}

impl KeyLocation {
    pub(super) async fn fetch(self, issuer: String) -> Result<Published, String> {
        let url = match self {
            Self::Url(url) => url,
            Self::Discovery => {
                discover(&issuer).await.map_err(|error| format!("discovery: {error}"))?
            }
            Self::Provider(provider) => return provider.keys().await,
            Self::Cluster(cluster) => return ask_cluster(&cluster).await,
        };
        let document = outbound::get(&url, MAX_DOCUMENT_BYTES)
            .await
            .map_err(|error| format!("jwks_uri: {error}"))?;
        Keys::parse(&document).map(Published::from).map_err(|error| format!("jwks_uri: {error}"))
    }
}

async fn ask_cluster(cluster: &Cluster) -> Result<Published, String> {
    #[derive(serde::Deserialize)]
    struct Discovery {
        issuer: String,
    }
    let (Discovery { issuer }, keys) = tokio::try_join!(
        cluster.get(&[".well-known", "openid-configuration"]),
        cluster.get::<serde_json::Value>(&["openid", "v1", "jwks"]),
    )
    .map_err(|error| error.to_string())?;
    let keys = Keys::parse(keys.to_string().as_bytes())
        .map_err(|error| format!("the cluster's keys are {error}"))?;
    Ok(Published { keys, issuer: Some(issuer) })
}

async fn discover(issuer: &str) -> Result<Url, String> {
    #[derive(serde::Deserialize)]
    struct Discovery {
        jwks_uri: String,
    }
    let url =
        Url::parse(&format!("{}/.well-known/openid-configuration", issuer.trim_end_matches('/')));
    let url = url.map_err(|error| error.to_string())?;
    let document =
        outbound::get(&url, MAX_DOCUMENT_BYTES).await.map_err(|error| error.to_string())?;
    let found = serde_json::from_slice::<Discovery>(&document)
        .ok()
        .and_then(|found| url.join(&found.jwks_uri).ok());
    let found = found.ok_or("the document has no `jwks_uri`; check `issuer`, or set `jwks_uri`")?;
    if url.scheme() == "https" && found.scheme() != "https" {
        return Err(
            "the document's `jwks_uri` is not https; set `jwks_uri` if that is meant".to_owned()
        );
    }
    Ok(found)
}
