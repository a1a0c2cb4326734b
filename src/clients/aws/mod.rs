//! The AWS client, with the SDK's default provider chains for the region and the credentials.

mod client;
pub mod ssm;

use super::service::ServiceError;
use crate::base::cache::{Entry, Expiring, Key, detached};
use crate::base::expiry;
use crate::base::redact::Mask;
use crate::base::secret::Secret;
use aws_config::{BehaviorVersion, Region, SdkConfig};
use aws_credential_types::Credentials;
use aws_credential_types::provider::ProvideCredentials;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, SystemTime};
use tokio::time::Instant;

const LOOKUP_LIMIT: Duration = Duration::from_secs(20);
/// How long the region, and credentials without an expiry, are cached.
const LONGEST_KEPT: Duration = Duration::from_mins(15);
/// A missing region is cached only briefly: the metadata service may just have been slow.
const MISSING_REGION_KEPT: Duration = Duration::from_secs(30);
/// The fallback region, for calls that any region can answer.
const ANY_REGION: &str = "us-east-1";

pub struct Aws {
    config: SdkConfig,
    pub sts: aws_sdk_sts::Client,
    credentials: Cached<Credentials>,
}

/// A cache of one value.
type Cached<V> = Arc<LazyLock<Expiring<V, ServiceError>>>;

/// The results of the SDK's provider chains. Clones share them.
#[derive(Clone)]
pub struct AwsCache {
    client: Cached<Arc<Aws>>,
    credentials: Cached<Credentials>,
}

impl Default for AwsCache {
    fn default() -> Self {
        Self {
            client: Arc::new(LazyLock::new(|| Expiring::new(4096))),
            credentials: Arc::new(LazyLock::new(|| Expiring::new(4096))),
        }
    }
}

async fn cached<V: Clone + Send + Sync + 'static>(
    cache: &Cached<V>,
    lookup: impl Future<Output = Result<Entry<V>, ServiceError>> + Send + 'static,
) -> Result<V, ServiceError> {
    const SLOW: &str = "the search for AWS settings took too long; set AWS_REGION and credentials";
    let key = Key::of("");
    if let Some(value) = cache.get(key) {
        return Ok(value);
    }
    let bounded = async { tokio::time::timeout(LOOKUP_LIMIT, lookup).await.map_err(|_| SLOW)? };
    let cache = cache.clone();
    detached(async move { cache.get_or_load(key, bounded).await }).await
}

/// Formats an SDK error with its causes.
pub fn describe(error: impl std::error::Error + Send + Sync + 'static) -> String {
    format!("{:#}", anyhow::Error::from(error))
}

impl AwsCache {
    pub async fn client(&self) -> Result<Arc<Aws>, ServiceError> {
        let credentials = self.credentials.clone();
        let lookup = async move {
            let defaults = aws_config::defaults(BehaviorVersion::latest());
            let config = defaults.http_client(client::shared()).load().await;
            let kept = if config.region().is_some() { LONGEST_KEPT } else { MISSING_REGION_KEPT };
            // Any region's STS serves every account.
            let region = config.region().cloned().unwrap_or(Region::from_static(ANY_REGION));
            let sts = aws_sdk_sts::config::Builder::from(&config).region(region).build();
            let value =
                Arc::new(Aws { config, sts: aws_sdk_sts::Client::from_conf(sts), credentials });
            Ok(Entry { value, expires: Some(Instant::now() + kept), bytes: 0 })
        };
        cached(&self.client, Box::pin(lookup)).await
    }
}

impl Aws {
    /// A mask that redacts the process's own AWS session token.
    pub async fn mask(&self) -> Mask {
        let credentials = self.credentials().await.ok();
        Mask::of(credentials.as_ref().and_then(Credentials::session_token).map(Secret::new))
    }

    async fn credentials(&self) -> Result<Credentials, ServiceError> {
        let chain = self.config.credentials_provider().ok_or("there are no AWS credentials")?;
        let lookup = async move {
            let asked = Instant::now();
            let value = chain.provide_credentials().await.map_err(|error| {
                ServiceError(format!("there are no AWS credentials: {}", describe(error)))
            })?;
            let left =
                value.expiry().map(|end| end.duration_since(SystemTime::now()).unwrap_or_default());
            let expires = Some(expiry::renewal(asked, LONGEST_KEPT, left));
            Ok(Entry { value, expires, bytes: 0 })
        };
        cached(&self.credentials, lookup).await
    }
}
