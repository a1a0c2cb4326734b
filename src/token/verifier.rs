//! Verifies JSON Web Tokens, and caches those that pass.

use super::cache::{Proof, TokenCache};

use super::times::{LEEWAY_SECONDS, Times};
use super::{Algorithm, Audience, Identity, Issuer, KeySet, Keys, Provider, parse_algorithm};
use crate::base::cache::Key;
use crate::base::format::time::since_1970;
use crate::base::jose::Compact;
use crate::base::jose::public_key::PublicKey;

use crate::base::telemetry::logs;
use crate::model::recording;
use crate::model::refusal::{Reason, Refusal};
use crate::rego::{Value, value};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::Deserialize;
use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

pub const MAX_TOKEN_BYTES: usize = 32 << 10;
pub const MAX_CLAIMS_DEPTH: usize = 24;

/// Why a token was refused, and the configured issuer that it named.
#[derive(Debug)]
pub struct Rejection {
    pub refusal: Refusal,
    pub issuer: Option<Arc<str>>,
}

impl From<Refusal> for Rejection {
    fn from(refusal: Refusal) -> Self {
        Self { refusal, issuer: None }
    }
}

/// Verifies tokens. Each snapshot has its own, so that no cached token outlives the settings that
/// verified it.
pub struct Verifier {
    issuers: Vec<Issuer>,
    algorithms: Vec<Algorithm>,
    /// The allowed clock skew, in seconds.
    leeway: f64,
    /// Whether this verifies one OpenID provider's tokens. If so, the plugin checks `iss`.
    is_of_provider: bool,
    cache: TokenCache,
}

/// The settings for verifying a provider's tokens, apart from issuer and audience.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct VerifierSettings {
    pub keys: TrustedKeys,
    pub algorithms: Vec<Algorithm>,
    pub leeway: Duration,
    pub require_exp: bool,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum TrustedKeys {
    Published { provider: Provider, refresh_interval: Duration },
    Given(PublicKey),
}

#[derive(Deserialize)]
pub(super) struct Header {
    pub alg: String,
    kid: Option<String>,
    pub crit: Option<serde::de::IgnoredAny>,
}

impl Verifier {
    pub fn new(issuers: Vec<Issuer>, algorithms: Vec<Algorithm>) -> Self {
        Self {
            issuers,
            algorithms,
            leeway: LEEWAY_SECONDS,
            is_of_provider: false,
            cache: TokenCache::default(),
        }
    }

    /// A verifier for one OpenID provider. It starts fetching keys on first use.
    pub(super) fn of_provider(keys: Arc<KeySet>, settings: &VerifierSettings) -> Self {
        let (name, url, require_exp) = ("oidc:".into(), String::new(), settings.require_exp);
        let issuer = Issuer {
            name,
            url,
            automatic: false,
            require_exp,
            audience: Audience::Any,
            keys,
            reviewer: None,
        };
        Self {
            leeway: settings.leeway.as_secs_f64(),
            is_of_provider: true,
            ..Self::new(vec![issuer], settings.algorithms.clone())
        }
    }

    /// A copy that can only inspect tokens. Holding it keeps no key set fresh.
    pub fn without_keys(&self) -> Self {
        let issuers = self.issuers.iter().map(|issuer| Issuer {
            name: issuer.name.clone(),
            url: issuer.url.clone(),
            audience: issuer.audience.clone(),
            keys: Arc::new(KeySet::empty()),
            reviewer: issuer.reviewer.clone(),
            ..*issuer
        });
        Self::new(issuers.collect(), self.algorithms.clone())
    }

    pub fn issuers(&self) -> &[Issuer] {
        &self.issuers
    }

    /// Starts fetching the issuers' keys.
    pub fn start(&self) {
        self.issuers.iter().for_each(|issuer| issuer.keys.start());
    }

    pub async fn verify(&self, token: &str, now: SystemTime) -> Result<Arc<Identity>, Rejection> {
        let identity = self.verify_signed(token, now).await?;
        let rejected = |refusal| Rejection { refusal, issuer: identity.issuer.clone() };
        if let Some(reviewer) = self.reviewer_of(identity.issuer.as_deref()) {
            Box::pin(reviewer.review(token, &identity.claims)).await.map_err(rejected)?;
        } else if let Some(cluster) =
            self.issuers.iter().find(|issuer| issuer.automatic && issuer.reviewer.is_some())
        {
            Box::pin(refuse_if_from(cluster, &identity.claims)).await.map_err(rejected)?;
        }
        Ok(identity)
    }

    /// The reviewer of the issuer `name`, if that has `token_review`.
    pub fn reviewer_of(&self, name: Option<&str>) -> Option<&super::Reviewer> {
        let is_it = |issuer: &&Issuer| issuer.reviewer.is_some() && Some(&*issuer.name) == name;
        self.issuers.iter().find(is_it)?.reviewer.as_deref()
    }

    async fn verify_signed(
        &self,
        token: &str,
        now: SystemTime,
    ) -> Result<Arc<Identity>, Rejection> {
        if token.len() > MAX_TOKEN_BYTES {
            return Err(Reason::Jwt.because("the token is larger than 32 KiB").into());
        }
        let now = since_1970(now).as_secs_f64();
        let key = Key::of(token);
        let holds = |proof: &Proof| {
            let current = self.issuers.get(proof.issuer).and_then(|issuer| issuer.keys.keys());
            current.is_some_and(|keys| Arc::as_ptr(&keys) == proof.keys.as_ptr())
                && proof.times.cacheable(now, self.leeway)
        };
        let parse = |proof: &Proof| {
            let claims = claims_in(Compact::split(token)?).ok()?;
            Some(self.identity(self.issuers.get(proof.issuer)?, claims))
        };
        if let Some(identity) = self.cache.get(key, token.len(), holds, parse) {
            return Ok(identity);
        }
        if self.is_of_provider {
            self.start();
        }
        let (proof, identity) = Box::pin(self.verify_afresh(token, now, true)).await?;
        if proof.times.cacheable(now, self.leeway) {
            self.cache.insert(key, token.len(), proof, identity.clone());
        }
        Ok(identity)
    }

    /// Runs every check except the signature, and so fetches no keys.
    pub async fn inspect(&self, token: &str, now: SystemTime) -> Result<Arc<Identity>, Rejection> {
        let now = since_1970(now).as_secs_f64();
        Ok(self.verify_afresh(token, now, false).await?.1)
    }

    /// Like `inspect`, for a token in a recording that is being replayed.
    pub async fn inspect_recorded(
        &self,
        seen: &recording::Token,
        now: SystemTime,
    ) -> Result<Arc<Identity>, Rejection> {
        let mut claims = seen.claims.clone();
        // The cluster issuer's URL is fetched with its keys, which a replay does not do.
        let cluster =
            self.issuers.iter().find(|it| it.automatic && seen.issuer.as_ref() == Some(&it.name));
        claims.extend(cluster.map(|issuer| ("iss".to_owned(), issuer.url.as_str().into())));
        let identity = self.inspect(&unsigned(&seen.algorithm, claims), now).await?;
        let claims = value::from_json(&seen.claims.clone().into(), MAX_CLAIMS_DEPTH);
        let original = identity.issuer.clone().zip(claims).filter(|_| cluster.is_some());
        Ok(original
            .map_or(identity, |(issuer, claims)| Arc::new(Identity::of_token(issuer, claims))))
    }

    /// Reads the token's identity without any check. An unknown issuer gets an empty name.
    pub fn read_unverified(&self, token: &str) -> Result<Arc<Identity>, Rejection> {
        let claims = Compact::split(token).and_then(|token| claims_in(token).ok());
        let claims = claims.ok_or(Reason::Jwt.because("the token is not a JWT"))?;
        let issuer = self.issuer(&claims).map(|(_, issuer)| issuer.name.clone());
        Ok(Arc::new(Identity::of_token(issuer.unwrap_or_default(), claims)))
    }

    /// Builds an unsigned token with these claims, for offline runs. `iss` may be an issuer's name.
    /// A missing `aud` or `exp` gets a value that passes, and so does `iss` if there is only one
    /// issuer.
    pub fn unsigned_token(
        &self,
        mut claims: serde_json::Map<String, serde_json::Value>,
        now: SystemTime,
    ) -> String {
        let configured = self.issuers.iter().filter(|issuer| !issuer.automatic).count();
        let named = |issuer: &&Issuer| {
            claims.get("iss").map_or(configured <= 1, |iss| *iss == *issuer.name)
        };
        match self.issuers.iter().find(named) {
            Some(issuer) if issuer.is_trust_domain() => drop(claims.remove("iss")),
            Some(issuer) => drop(claims.insert("iss".to_owned(), issuer.url.as_str().into())),
            None => {}
        }
        let parsed = value::from_json(&claims.clone().into(), MAX_CLAIMS_DEPTH);
        if let Some((_, issuer)) = parsed.and_then(|claims| self.issuer(&claims).ok())
            && let Audience::OneOf(names) = &issuer.audience
            && let Some(name) = names.first()
        {
            claims.entry("aud").or_insert_with(|| name.as_str().into());
        }
        claims.entry("exp").or_insert_with(|| (since_1970(now).as_secs() + 3600).into());
        unsigned(&self.algorithms.first(), claims)
    }

    async fn verify_afresh(
        &self,
        token: &str,
        now: f64,
        check_signature: bool,
    ) -> Result<(Proof, Arc<Identity>), Rejection> {
        let token = Compact::split(token).ok_or_else(malformed)?;
        let header: Header = token.decode_header().ok_or_else(malformed)?;
        let algorithm =
            parse_algorithm(&header.alg).filter(|algorithm| self.algorithms.contains(algorithm));
        let algorithm = algorithm.filter(|_| header.crit.is_none()).ok_or_else(|| {
            let setting = if self.is_of_provider {
                "token_signing_alg_values_expected"
            } else {
                "algorithms"
            };
            Reason::Jwt
                .because("the token's algorithm is not allowed")
                .detail(format!("see `{setting}`; a `crit` header is never allowed"))
        })?;
        let claims = claims_in(token)?;

        let (index, issuer) = match self.issuer(&claims) {
            Err(refusal) if check_signature => self.late_issuer(&claims, refusal).await?,
            found => found?,
        };
        let checked = async {
            let kid = header.kid.as_deref().filter(|kid| !kid.is_empty());
            let keys = if check_signature {
                Arc::downgrade(&signed_by(&issuer.keys, kid, algorithm, token).await?)
            } else {
                Weak::new()
            };
            issuer.audience.check(&claims)?;
            let times = Times::read(&claims, issuer.require_exp)?;
            times.check(now, self.leeway).map(|()| (keys, times))
        };
        let (keys, times) = checked
            .await
            .map_err(|refusal| Rejection { refusal, issuer: Some(issuer.name.clone()) })?;
        Ok((Proof { issuer: index, keys, times }, self.identity(issuer, claims)))
    }

    fn identity(&self, issuer: &Issuer, claims: Value) -> Arc<Identity> {
        if !self.is_of_provider {
            return Arc::new(Identity::of_token(issuer.name.clone(), claims));
        }
        let named = value::get(&claims, "iss").and_then(value::as_str).unwrap_or_default();
        Arc::new(Identity::of_provider(named, claims.clone()))
    }

    /// Retries the issuer lookup once the cluster's URL is known. Otherwise fails with `unknown`.
    async fn late_issuer(
        &self,
        claims: &Value,
        unknown: Refusal,
    ) -> Result<(usize, &Issuer), Refusal> {
        match self.issuers.iter().find(|issuer| issuer.automatic) {
            Some(cluster) if wait_for_url(cluster, claims).await? => self.issuer(claims),
            _ => Err(unknown),
        }
    }

    fn issuer(&self, claims: &Value) -> Result<(usize, &Issuer), Refusal> {
        let url = value::get(claims, "iss").and_then(value::as_str).unwrap_or_default();
        let is_it = |issuer: &Issuer| self.is_of_provider || issuer.is_named_by(claims);
        self.issuers.iter().enumerate().find(|(_, issuer)| is_it(issuer)).ok_or_else(|| {
            let near = self
                .issuers
                .iter()
                .find(|issuer| issuer.url.trim_end_matches('/') == url.trim_end_matches('/'));
            Reason::Issuer.because("the token's issuer is not accepted").detail(match near {
                _ if url.is_empty() || url.starts_with("spiffe://") => {
                    "the token has no `iss`, or a SPIFFE one; it needs an issuer `spiffe://DOMAIN` that its `sub` is in".to_owned()
                }
                Some(near) => format!(
                    "`iss` differs from issuer `{}` by a trailing slash; they must be equal",
                    near.name
                ),
                None => format!(
                    "no entry of `issuers` has the URL {}",
                    value::quote(logs::clip(url, 200))
                ),
            })
        })
    }
}

/// For a service account's token, waits until the cluster issuer's URL has been fetched with its
/// keys. Returns whether it had to wait.
async fn wait_for_url(cluster: &Issuer, claims: &Value) -> Result<bool, Refusal> {
    if value::get(claims, "kubernetes.io").is_none() || cluster.keys.keys().is_some() {
        return Ok(false);
    }
    cluster.keys.refetch(None).await;
    cluster.keys.keys().map(|_| true).ok_or_else(keys_unavailable)
}

/// Refuses a cluster token that matched another issuer, and so would skip its review. This cannot
/// always be caught at load, since the cluster's URL is fetched with its keys.
async fn refuse_if_from(cluster: &Issuer, claims: &Value) -> Result<(), Refusal> {
    wait_for_url(cluster, claims).await?;
    if !cluster.is_named_by(claims) {
        return Ok(());
    }
    Err(Reason::Issuer.because("the token's issuer is not accepted").detail(
        "this issuer is the cluster, so its tokens would skip the review; give it `token_review: true`, or remove it",
    ))
}

fn malformed() -> Refusal {
    Reason::Jwt.because("the token is not a signed JWT")
}

fn claims_in(token: Compact<'_>) -> Result<Value, Refusal> {
    let claims = token.decode_claims().ok_or_else(malformed)?.into();
    value::from_json(&claims, MAX_CLAIMS_DEPTH)
        .ok_or(Reason::Jwt.because("the token's claims nest too deeply"))
}

fn unsigned(algorithm: &impl serde::Serialize, claims: recording::Claims) -> String {
    let parts = [serde_json::json!({"alg": algorithm, "typ": "JWT"}), claims.into()];
    parts.map(|part| URL_SAFE_NO_PAD.encode(part.to_string()) + ".").concat()
}

/// Verifies the signature, refetching once for an unknown key. Returns the key set that verified
/// it.
async fn signed_by(
    set: &KeySet,
    kid: Option<&str>,
    algorithm: Algorithm,
    token: Compact<'_>,
) -> Result<Arc<Keys>, Refusal> {
    let verifies = |keys: &Arc<Keys>| keys.verify(kid, algorithm, token);
    let knows = |keys: &Arc<Keys>| kid.is_some_and(|kid| keys.has(kid));
    let mut keys = set.keys();
    if let Some(keys) = keys.clone().filter(verifies) {
        return Ok(keys);
    }
    if !keys.as_ref().is_some_and(knows) {
        set.refetch(keys.as_ref()).await;
        let seen = std::mem::replace(&mut keys, set.keys());
        let is_new = |keys: &Arc<Keys>| seen.as_ref().is_none_or(|seen| !Arc::ptr_eq(seen, keys));
        if let Some(keys) = keys.clone().filter(is_new).filter(verifies) {
            return Ok(keys);
        }
    }
    Err(match keys {
        None => keys_unavailable(),
        Some(keys) if kid.is_some() && !knows(&keys) => {
            Reason::Kid.because("the token's key is not known")
        }
        Some(_) => Reason::Kid.because("the token's signature is not valid"),
    })
}

fn keys_unavailable() -> Refusal {
    Reason::KeysUnavailable
        .because("the issuer's keys are not available yet")
        .detail("see the warning `cannot fetch signing keys`")
}

#[cfg(test)]
impl Verifier {
    pub(super) fn cached(&self) -> (usize, usize) {
        self.cache.sizes()
    }
}
