//! Verifies bearer tokens, locally by signature or through introspection (RFC 7662).

use super::claims::identity_of;
use super::client::{Authentication, Client, Post, endpoint, trust};
use super::context::LoginContext;
use super::failure::Failure;
use super::rules::{Rules, given, is_marked};
use super::settings::Settings;
use super::vendor::ClaimedIssuer;
use crate::base::cache::{Entry, Expiring, Key};
use crate::base::jose::public_key::PublicKey;
use crate::base::telemetry::logs::clip;
use crate::gateway::chain::LoadContext;
use crate::gateway::platform::Claims;
use crate::model::refusal::{Reason, Refusal};
use crate::model::request::Http;
use crate::rego::value;
use crate::token::{Identity, Keys, MAX_TOKEN_BYTES, TrustedKeys, Verifier, VerifierSettings};
use http::StatusCode;
use serde_json::Value;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::Instant;
use url::Url;

/// The default `introspection_interval`, in seconds: how long a revoked token may still pass.
const DEFAULT_INTERVAL: u32 = 60;
const CACHE_BYTES: u64 = 16 << 20;

/// The cache of tokens that introspection has accepted.
struct ActiveTokens(Expiring<Arc<Identity>, Failure>);

impl Default for ActiveTokens {
    fn default() -> Self {
        Self(Expiring::new(CACHE_BYTES).counted_as("introspection"))
    }
}

pub enum Bearer {
    Signed(Arc<Verifier>),
    Introspected(Box<Introspection>),
}

pub struct Introspection {
    /// If `None`, the endpoint comes from discovery.
    endpoint: Option<Url>,
    authentication: Authentication,
    interval: Duration,
    /// A claim, other than `exp`, that gives the token's remaining lifetime in seconds.
    lifetime_claim: Option<String>,
    copied_headers: Vec<String>,
    requires_type: bool,
    slack: Duration,
}

impl Bearer {
    /// The request headers that are forwarded to the introspection endpoint.
    pub fn copied_headers(&self) -> &[String] {
        match self {
            Self::Introspected(introspection) => &introspection.copied_headers,
            Self::Signed(_) => &[],
        }
    }

    pub fn is_configured(settings: &Settings) -> bool {
        settings.bearer_only
            || settings.use_jwks
            || settings.public_key.is_some()
            || settings.introspection_endpoint.is_some()
    }

    pub fn load(
        settings: &Settings,
        client: &Client,
        loading: &mut LoadContext<'_>,
    ) -> Option<Self> {
        if settings.public_key.is_none() && !settings.use_jwks {
            let introspection = Introspection::load(settings, client, loading)?;
            return Some(Self::Introspected(Box::new(introspection)));
        }
        let mut trust = VerifierSettings {
            require_exp: settings.require_exp != Some(false),
            ..trust(settings, client)
        };
        if trust.algorithms.is_empty() {
            return loading.fail(
                "token_signing_alg_values_expected",
                "no bearer token can be verified with these algorithms",
                "use RS256 to RS512, PS256 to PS512, ES256, ES384 or EdDSA",
            );
        }
        if let Some(text) = &settings.public_key {
            let key = PublicKey::from_pem(text).filter(|key| Keys::of(key.clone()).len() == 1);
            let remedy = "give a public key or certificate in PEM: RSA of 2048 bits or more, P-256, P-384 or Ed25519";
            let key =
                key.or_else(|| loading.fail("public_key", "`public_key` is not usable", remedy));
            trust.keys = TrustedKeys::Given(key?);
        }
        Some(Self::Signed(loading.deps.resources.verifiers.of_provider(trust)))
    }

    /// The request's bearer token. `None` if `Authorization` is absent or has another scheme.
    pub fn token<'a>(http: &'a Http, rules: &Rules) -> Result<Option<&'a str>, Refusal> {
        let invalid = |why| rules.invalid(Reason::Jwt, why, None);
        let Some(header) = http.header("authorization") else {
            let misplaced = |_| Err(invalid("the token must be in Authorization"));
            return http.header("x-access-token").map_or(Ok(None), misplaced);
        };
        let (scheme, token) = header.split_once(' ').ok_or_else(|| {
            let detail = "openid-connect: `Authorization` is not a scheme, a space and a token";
            Refusal::custom(StatusCode::BAD_REQUEST, Reason::BadRequest, detail)
        })?;
        let token = Some(token.trim()).filter(|_| scheme.eq_ignore_ascii_case("bearer"));
        let is_usable = |token: &str| {
            (1..=MAX_TOKEN_BYTES).contains(&token.len())
                && token.bytes().all(|byte| byte.is_ascii_graphic())
        };
        if token.is_some_and(|token| !is_usable(token)) {
            return Err(invalid("the token is malformed, or larger than 32 KiB"));
        }
        Ok(token)
    }

    pub async fn verify(
        &self,
        token: &str,
        client: &Client,
        rules: &Rules,
        context: LoginContext<'_>,
    ) -> Result<Arc<Identity>, Refusal> {
        let identity = match self {
            Self::Signed(verifier) => {
                context.platform.identify(verifier, token).await.map_err(|rejection| {
                    let refusal = rejection.refusal;
                    if refusal.reason.status() != StatusCode::UNAUTHORIZED {
                        return refusal;
                    }
                    rules.invalid(refusal.reason, refusal.summary(), refusal.detail.as_deref())
                })?
            }
            Self::Introspected(introspection) => introspection
                .cached(token, client, context)
                .await
                .map_err(|failure| match failure {
                    Failure::Refused(why) => {
                        rules.invalid(Reason::Jwt, "the token is not active", Some(&why))
                    }
                    failure => failure.into(),
                })?,
        };
        let issuer = value::get(&identity.claims, "iss").and_then(value::as_str);
        let tenant = value::get(&identity.claims, "tid").and_then(value::as_str);
        let is_from =
            |one: &str| issuer.is_some_and(|named| ClaimedIssuer::Token(named, tenant).is(one));
        let is_accepted = match (&client.issuers, self) {
            (None, Self::Introspected(_)) => true,
            (Some(_), Self::Introspected(_)) if issuer.is_none() => true,
            (Some(accepted), _) => accepted.iter().any(|one| is_from(one)),
            (None, Self::Signed(_)) => is_from(&client.discover(context.platform).await?.issuer),
        };
        if !is_accepted {
            let issuer = clip(issuer.unwrap_or_default(), 200);
            let detail = format!("it is {issuer:?}; see `claim_validator.issuer.valid_issuers`");
            return Err(rules.wrong_issuer(Some(&detail)));
        }
        Ok(identity)
    }
}

impl Introspection {
    fn load(settings: &Settings, client: &Client, loading: &mut LoadContext<'_>) -> Option<Self> {
        let method = settings.introspection_endpoint_auth_method;
        let authentication = Authentication::load(method, settings, client, loading)?;
        if client.secret.is_none() && !matches!(authentication, Authentication::Assertion(_)) {
            let remedy = "give it, or verify tokens here with `use_jwks: true` or `public_key`";
            return loading.fail("client_secret", "introspection needs `client_secret`", remedy);
        }
        let interval = Some(settings.introspection_interval).filter(|seconds| *seconds > 0);
        let copied = settings.introspection_addon_headers.0.iter().map(|name| name.0.to_string());
        Some(Self {
            endpoint: settings.introspection_endpoint.as_ref().map(|url| url.0.clone()),
            authentication,
            interval: Duration::from_secs(interval.unwrap_or(DEFAULT_INTERVAL).into()),
            lifetime_claim: settings
                .introspection_expiry_claim
                .clone()
                .filter(|name| name != "exp"),
            copied_headers: copied.collect(),
            requires_type: settings.require_token_type != Some(false),
            slack: trust(settings, client).leeway,
        })
    }

    async fn cached(
        &self,
        token: &str,
        client: &Client,
        context: LoginContext<'_>,
    ) -> Result<Arc<Identity>, Failure> {
        let names = self.copied_headers.iter().map(String::as_str);
        let headers: Vec<_> =
            names.filter_map(|name| Some((name, context.http.header(name)?))).collect();
        let ask = Box::pin(self.ask(token, &headers, client, context));
        let key = Key::of(&format!("{} {token} {headers:?}", client.fingerprint));
        let active = context.platform.resources().of_plugin::<ActiveTokens>();
        active.0.get_or_load_within(key, self.interval, ask).await
    }

    async fn ask(
        &self,
        token: &str,
        headers: &[(&str, &str)],
        client: &Client,
        LoginContext { platform, now, .. }: LoginContext<'_>,
    ) -> Result<Entry<Arc<Identity>>, Failure> {
        let asked = Instant::now();
        let url = match &self.endpoint {
            Some(url) => url.clone(),
            None => {
                endpoint(client.discover(platform).await?.introspection.as_ref(), "introspection")?
                    .clone()
            }
        };
        let form = [("token", token.to_owned()), ("token_type_hint", "access_token".to_owned())];
        let post =
            Post { headers, ..Post::new("introspection", &url, &self.authentication, &form) };
        // A refusal here rejects our client credentials, not the token, so it counts as an outage.
        let reply = client.post(platform, post).await;
        let body = reply.map_err(|error| Failure::unavailable(error.failure.why()))?.body;
        let claims: Claims = serde_json::from_slice(&body).map_err(|_| {
            Failure::unavailable("the introspection endpoint: the reply is not JSON")
        })?;
        let lifetime = self.lifetime(&claims, now)?;
        let issuer = match claims.get("iss").and_then(Value::as_str) {
            Some(issuer) => issuer.to_owned(),
            None => client.discover(platform).await?.issuer.clone(),
        };
        let value = identity_of(&issuer, claims)?;
        // Parsed claims take several times the memory of their JSON.
        Ok(Entry { value, expires: Some(asked + lifetime), bytes: 4 * body.len() })
    }

    /// Validates an introspection response, and returns how long it may be cached.
    fn lifetime(&self, claims: &Claims, now: u64) -> Result<Duration, Failure> {
        let seconds = |name: &str| claims.get(name).and_then(Value::as_f64);
        let now = Duration::from_secs(now).as_secs_f64();
        let left =
            [seconds("exp").map(|end| end - now), self.lifetime_claim.as_deref().and_then(seconds)];
        let left = left.into_iter().flatten().reduce(f64::min);
        if claims.get("active") != Some(&Value::Bool(true)) {
            Err(Failure::refused("the provider says so"))
        } else if is_marked(claims, &["refresh", "offline", "id"]) {
            Err(Failure::refused("it is a refresh or ID token"))
        } else if given(claims, "device_id").is_some() && given(claims, "aud").is_none() {
            // Okta gives a refresh token the type `Bearer` too.
            Err(Failure::refused(
                "it has `device_id` and no `aud`, as Okta's refresh tokens do; send the access token",
            ))
        } else if self.requires_type && !is_marked(claims, &["bearer", "access", "at+jwt", "dpop"])
        {
            // Some providers mark a refresh token only by omitting its type.
            Err(Failure::refused(
                "the provider does not call it an access token; if it never sends `token_type`, set `require_token_type: false`",
            ))
        } else if seconds("nbf").is_some_and(|start| start > now + self.slack.as_secs_f64()) {
            Err(Failure::refused("it is not valid yet"))
        } else if left.is_some_and(|left| left <= 0.0) {
            Err(Failure::refused("it has expired"))
        } else {
            // Subtract a second, because `now` is rounded down.
            let left =
                left.and_then(|left| Duration::try_from_secs_f64((left - 1.0).max(0.0)).ok());
            Ok(left.map_or(self.interval, |left| left.min(self.interval)))
        }
    }
}
