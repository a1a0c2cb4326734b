//! The minting functions, with which a policy obtains short-lived credentials.

mod aws;
mod cloudflare;
mod function;
mod github;
mod kubernetes;
mod oauth2;
pub mod options;
mod restrictions;
mod ssh;
pub mod totp;

use crate::base::cache::{Entry, Expiring, Key, detached};
use crate::base::expiry;
use crate::base::redact::detect;
use crate::base::secret::Secret;
use crate::base::telemetry::metrics;
use crate::clients::Clients;
use crate::clients::http::AllowedHosts;
use crate::clients::service::ServiceError;
use function::{Mint, Minted};
use futures_util::future::BoxFuture;
use serde_json::{Map, Value};
use std::sync::{Arc, LazyLock};
use std::time::Duration;
use tokio::time::Instant;

/// Shorter than the timeout in the shipped Envoy configuration, so that ezauthz refuses first and
/// can say why.
const DEADLINE: Duration = Duration::from_secs(4);

pub static FUNCTIONS: [Function; 8] = [
    Function::of::<aws::AssumeRole>(),
    Function::of::<cloudflare::R2Credentials>(),
    Function::of::<github::AppJwt>(),
    Function::of::<github::InstallationToken>(),
    Function::of::<kubernetes::ServiceAccountToken>(),
    Function::of::<oauth2::ClientCredentials>(),
    Function::of::<oauth2::TokenExchange>(),
    Function::of::<ssh::CertificateRequest>(),
];

type Minting = Box<dyn FnOnce(&Clients) -> BoxFuture<'_, Result<Minted, ServiceError>> + Send>;

pub struct Function {
    pub name: &'static str,
    /// The option names, except `cache_ttl`, which every function takes.
    pub options: fn() -> &'static [&'static str],
    pub stand_in: fn() -> Value,
    prepare: fn(&Value, &AllowedHosts) -> Result<Minting, ServiceError>,
}

impl Function {
    const fn of<T: Mint>() -> Self {
        Self {
            name: T::NAME,
            options: options::names::<T>,
            stand_in: T::stand_in,
            prepare: |given, hosts| {
                let options: T = options::read(given)?;
                restrictions::check(given, T::RESTRICTIONS)?;
                options.check()?;
                if let Some(url) = options.url() {
                    crate::clients::http::allowed(hosts, url.host_str().unwrap_or_default())?;
                }
                Ok(Box::new(|clients| Box::pin(options.mint(clients))))
            },
        }
    }

    pub fn named(name: &str) -> Option<&'static Self> {
        FUNCTIONS.iter().find(|function| function.name == name)
    }

    /// Validates the options, and returns a request to execute. Nothing is minted yet.
    pub fn request(
        &'static self,
        mut given: Map<String, Value>,
        hosts: &AllowedHosts,
    ) -> Result<MintRequest, ServiceError> {
        let ttl = options::cache_ttl(given.remove(options::CACHE_TTL).as_ref())?;
        // Otherwise all callers for whom the template part is undefined would share one scope or
        // prefix.
        if let Some((name, _)) =
            given.iter().find(|(_, one)| one.to_string().contains("<undefined>"))
        {
            return Err(ServiceError(format!(
                "a part of a template in `{name}` is undefined; test for it in the definition's condition"
            )));
        }
        let given = Value::Object(given);
        let cached = ttl.map(|ttl| (Key::of(&format!("{} {ttl:?} {given}", self.name)), ttl));
        Ok(MintRequest { function: self, cached, minting: (self.prepare)(&given, hosts)? })
    }
}

/// A validated call of a minting function, ready to execute.
pub struct MintRequest {
    pub function: &'static Function,
    cached: Option<(Key, Duration)>,
    minting: Minting,
}

/// Mints credentials, and caches those that have a `cache_ttl`.
pub struct Minter {
    cache: LazyLock<Expiring<Arc<Value>, ServiceError>>,
    clients: Clients,
}

impl Minter {
    pub fn new(clients: Clients) -> Self {
        Self { cache: LazyLock::new(|| Expiring::new(32 << 20).counted_as("minted")), clients }
    }

    pub fn clear_cache(&self) {
        self.cache.clear();
    }

    pub async fn mint(self: &Arc<Self>, request: MintRequest) -> Result<Arc<Value>, ServiceError> {
        let MintRequest { function, cached, minting } = request;
        if let Some(value) = cached.and_then(|(key, _)| self.cache.get(key)) {
            return Ok(value);
        }
        let late = || ServiceError(format!("there was no answer in {DEADLINE:?}"));
        let deadline = Instant::now() + DEADLINE;
        let this = self.clone();
        let fresh = async move {
            let minting = metrics::all().call(function.name, minting(&this.clients));
            let asked = Instant::now();
            let Minted { value, lifetime } =
                tokio::time::timeout_at(deadline, minting).await.map_err(|_| late())??;
            if value.as_str().is_some_and(|token| token.trim().is_empty()) {
                return Err("the service gave an empty token".into());
            }
            let expires = cached.map(|(_, ttl)| expiry::renewal(asked, ttl, lifetime));
            Ok(Entry { bytes: value.to_string().len(), value: Arc::new(value), expires })
        };
        let Some((key, ttl)) = cached else { return fresh.await.map(|entry| entry.value) };
        let this = self.clone();
        let shared = async move { this.cache.get_or_load_within(key, ttl, fresh).await };
        detached(Box::pin(tokio::time::timeout_at(deadline, shared))).await.map_err(|_| late())?
    }
}

/// The secrets in a function's result, which must be masked.
pub fn secrets_in(result: &Value) -> Vec<Secret> {
    result.as_str().map_or_else(|| detect::secrets_in(result), |text| vec![Secret::new(text)])
}
