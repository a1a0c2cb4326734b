//! The OAuth client: ezauthz's credentials at the provider, and the calls that it makes.

use super::assertion::Assertion;
use super::claims::make_flags_boolean;
use super::context::seconds;
use super::failure::Failure;
use super::settings::{AuthMethod, Settings};
use super::vendor::{ClaimedIssuer, has_any_tenant};
use crate::base::format::json;
use crate::base::jose;
use crate::base::redact::Mask;
use crate::base::secret::Secret;
use crate::base::telemetry::logs::clip;
use crate::clients::http::{HttpCall, HttpReply, Retry, is_throttled, retry_after};
use crate::gateway::chain::LoadContext;
use crate::gateway::platform::{Claims, Platform, Userinfo};
use crate::token::{Discovered, Provider, TrustedKeys, VerifierSettings};
use http::{Method, StatusCode};
use serde::Deserialize;
use serde_json::Value;
use std::sync::Arc;
use std::time::Duration;
use url::Url;

const ASSERTION_TYPE: &str = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";
const LONGEST_TIMEOUT: Duration = Duration::from_secs(60);
const MAX_REPLY_BYTES: usize = 256 << 10;

pub type Form = Vec<(&'static str, String)>;

pub struct Client {
    pub provider: Provider,
    pub id: String,
    /// `None` for a public client.
    pub secret: Option<Secret>,
    /// The `valid_issuers` setting. If `None`, the issuer comes from discovery.
    pub issuers: Option<Vec<String>>,
    pub uses_userinfo: bool,
    /// A digest of all the plugin's settings, used in cache keys.
    pub fingerprint: String,
}

/// How the client authenticates to one endpoint.
pub enum Authentication {
    Basic,
    Post,
    Assertion(Box<Assertion>),
}

impl Authentication {
    pub fn load(
        method: AuthMethod,
        settings: &Settings,
        client: &Client,
        loading: &mut LoadContext<'_>,
    ) -> Option<Self> {
        let assertion = match method {
            AuthMethod::ClientSecretBasic => return Some(Self::Basic),
            AuthMethod::ClientSecretPost => return Some(Self::Post),
            AuthMethod::ClientSecretJwt => {
                Assertion::with_secret(settings, client.secret.as_ref(), loading)
            }
            AuthMethod::PrivateKeyJwt => Assertion::with_key(settings, loading),
        };
        assertion.map(Box::new).map(Self::Assertion)
    }
}

/// A form for one of the provider's endpoints, to be sent with the client's credentials.
#[derive(Clone, Copy)]
pub struct Post<'a> {
    /// The endpoint's name, for error messages.
    pub name: &'static str,
    pub url: &'a Url,
    pub authentication: &'a Authentication,
    /// The client assertion's `aud`, unless the settings give one.
    pub audience: &'a str,
    pub form: &'a [(&'static str, String)],
    /// Extra headers. They never replace those that the client sets.
    pub headers: &'a [(&'a str, &'a str)],
    pub retry: Retry,
}

impl<'a> Post<'a> {
    pub fn new(
        name: &'static str,
        url: &'a Url,
        authentication: &'a Authentication,
        form: &'a [(&'static str, String)],
    ) -> Self {
        let (audience, retry) = (url.as_str(), Retry::IfTransient);
        Self { name, url, authentication, audience, form, headers: &[], retry }
    }
}

/// A failed call to an endpoint.
pub struct EndpointError {
    pub failure: Failure,
    /// The provider's `error`, such as `invalid_scope`. Empty if it gave none.
    pub code: String,
}

impl From<Failure> for EndpointError {
    fn from(failure: Failure) -> Self {
        Self { failure, code: String::new() }
    }
}

impl From<EndpointError> for Failure {
    fn from(error: EndpointError) -> Self {
        error.failure
    }
}

/// An error response (RFC 6749, 5.2).
#[derive(Deserialize)]
struct OAuthError {
    error: String,
    error_description: Option<String>,
}

impl Client {
    pub fn load(settings: &Settings, loading: &mut LoadContext<'_>) -> Option<Self> {
        let id = settings.client_id.as_deref().map(str::trim).filter(|id| !id.is_empty());
        let id = id.or_else(|| {
            loading.fail(
                "client_id",
                "`openid-connect` has no `client_id`",
                "give the provider's name for this client",
            )
        });
        let discovery = settings.discovery.as_ref().or_else(|| {
            let remedy = "give the URL of the provider's `/.well-known/openid-configuration`";
            loading.fail("discovery", "`openid-connect` has no `discovery`", remedy)
        });
        let timeout = match settings.timeout.unwrap_or(3) {
            // Older APISIX took this setting in milliseconds.
            millis @ 1000.. if millis % 1000 == 0 => Duration::from_millis(millis),
            seconds => Duration::from_secs(seconds),
        };
        if timeout.is_zero() || timeout > LONGEST_TIMEOUT {
            return loading.fail("timeout", "`timeout` is out of range", "give 1 to 60 seconds");
        }
        let issuers =
            settings.claim_validator.issuer.valid_issuers.as_ref().map(|all| all.0.clone());
        if issuers.as_ref().is_some_and(Vec::is_empty) {
            let remedy = "list one or more, or remove the key to take discovery's";
            return loading.fail("claim_validator", "`valid_issuers` is empty", remedy);
        }
        let (secret, verifies_tls) =
            (settings.client_secret.as_deref(), settings.ssl_verify != Some(false));
        Some(Self {
            provider: Provider { discovery: discovery?.0.clone(), verifies_tls, timeout },
            id: id?.to_owned(),
            secret: secret.and_then(Secret::of_line),
            issuers,
            uses_userinfo: settings.use_userinfo != Some(false),
            fingerprint: super::seal::digest(&loading.fragment.to_json().to_string()),
        })
    }

    pub async fn discover(&self, platform: &dyn Platform) -> Result<Arc<Discovered>, Failure> {
        platform.discover(&self.provider).await.map_err(Failure::Unavailable)
    }

    /// Whether a login's issuer is accepted: it must be the discovered one, or in `valid_issuers`.
    /// For a multi-tenant provider, `valid_issuers` limits logins to the tenants that it lists.
    pub fn is_issuer(&self, named: ClaimedIssuer<'_>, discovered: &str) -> bool {
        let is_narrowed = self.issuers.is_some() && has_any_tenant(discovered);
        (!is_narrowed && named.is(discovered))
            || self.issuers.iter().flatten().any(|issuer| named.is(issuer))
    }

    /// Posts the form with the client's credentials. A status other than 2xx is an error.
    pub async fn post(
        &self,
        platform: &dyn Platform,
        post: Post<'_>,
    ) -> Result<HttpReply, EndpointError> {
        // An assertion is single-use, so each retry builds a new call.
        let call = || self.authenticated(post, seconds(platform.now()));
        self.ask(platform, post.name, post.url, post.retry, &call).await
    }

    fn authenticated(&self, post: Post<'_>, now: u64) -> Result<HttpCall, Failure> {
        let mut call = self.provider.call(Method::POST, post.url.clone());
        let mut form = post.form.to_vec();
        let secret = self.secret.as_ref().map(|secret| &**secret.expose());
        match (post.authentication, secret) {
            (Authentication::Basic, Some(secret)) => call = call.client_basic(&self.id, secret),
            (Authentication::Assertion(assertion), _) => {
                let signed = assertion.make(&self.id, post.audience, now);
                form.extend([
                    ("client_id", self.id.clone()),
                    ("client_assertion_type", ASSERTION_TYPE.to_owned()),
                    ("client_assertion", signed.ok_or_else(|| Failure::refused("cannot sign"))?),
                ]);
            }
            (_, secret) => {
                form.push(("client_id", self.id.clone()));
                form.extend(secret.map(|secret| ("client_secret", secret.to_owned())));
            }
        }
        let mut call = call.form(&form);
        for (name, text) in post.headers {
            call.headers.entry((*name).to_owned()).or_insert_with(|| (*text).to_owned());
        }
        Ok(call)
    }

    async fn ask(
        &self,
        platform: &dyn Platform,
        name: &str,
        url: &Url,
        retry: Retry,
        make_call: &(dyn Fn() -> Result<HttpCall, Failure> + Sync),
    ) -> Result<HttpReply, EndpointError> {
        let mut tries = platform.tries(retry, url, self.provider.timeout);
        let (call, outcome) = loop {
            let call = HttpCall { timeout: tries.time_left(), ..make_call()? };
            let outcome = platform.send(&call).await;
            if !tries.wait_to_retry(&outcome).await {
                break (call, outcome);
            }
        };
        let named = |why: &str| format!("the {name} endpoint: {why}");
        let reply = outcome.map_err(|error| Failure::Unavailable(named(&error.to_string())))?;
        if reply.body.len() > MAX_REPLY_BYTES {
            return Err(Failure::Unavailable(named("the reply is larger than 256 KiB")).into());
        } else if reply.status.is_success() {
            return Ok(reply);
        }
        let error = serde_json::from_slice::<OAuthError>(&reply.body).ok();
        let echo =
            error.as_ref().map(|error| self.redacted_error(&call, error)).unwrap_or_default();
        let why = named(&format!("status {}{echo}", reply.status.as_u16()));
        let failure = match reply.status {
            _ if is_throttled(&reply) => Failure::Throttled(why, retry_after(&reply.headers)),
            StatusCode::BAD_REQUEST | StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => {
                Failure::Refused(why)
            }
            _ => Failure::Unavailable(why),
        };
        Err(EndpointError { failure, code: error.map(|error| error.error).unwrap_or_default() })
    }

    /// Formats the provider's error, redacting any secrets of the call that it echoes.
    fn redacted_error(
        &self,
        call: &HttpCall,
        OAuthError { error, error_description }: &OAuthError,
    ) -> String {
        let mut mask = Mask::default();
        let public = ["grant_type", "client_id", "redirect_uri", "scope", "token_type_hint"];
        let fields = url::form_urlencoded::parse(&call.body);
        fields.filter(|(name, _)| !public.contains(&&**name)).for_each(|(_, text)| mask.add(&text));
        let presented = call.headers.get("authorization").and_then(|text| text.split_once(' '));
        let headers = call.headers.iter().filter(|(name, _)| *name != "content-type");
        headers.for_each(|(_, text)| mask.add(text));
        presented.iter().for_each(|(_, credentials)| mask.add(credentials));
        self.secret.iter().for_each(|secret| mask.add(secret.expose()));
        let text =
            mask.apply(&format!("{error} {}", error_description.as_deref().unwrap_or_default()));
        format!(", {:?}", clip(text.trim(), 300))
    }

    /// Fetches userinfo. The reply's `sub` must be one of `subjects`, the token's ids for its user.
    pub async fn userinfo(
        &self,
        platform: &dyn Platform,
        token: &str,
        subjects: &[&str],
        retry: Retry,
    ) -> Result<Userinfo, Failure> {
        let Some(endpoint) = self.discover(platform).await?.userinfo.clone() else {
            return Ok(Userinfo::NotOffered);
        };
        let call = || Ok(self.provider.call(Method::GET, endpoint.clone()).bearer(token));
        let asked = self.ask(platform, "userinfo", &endpoint, retry, &call).await;
        let body = match asked.map_err(Failure::from) {
            Ok(reply) => reply.body,
            // The provider refuses, for example, a token issued for another API.
            Err(Failure::Refused(why)) => {
                tracing::debug!(why, "there is no userinfo");
                return Ok(Userinfo::Refused(format!("the provider refused it at {why}")));
            }
            Err(failure) => return Err(failure),
        };
        // A JWT reply comes straight from the provider, so its signature needs no check.
        let signed = || jose::unverified_claims(std::str::from_utf8(&body).ok()?.trim());
        let claims = json::parse_object(&body).ok().or_else(signed);
        let has_subject = |claims: &Claims| claims.get("sub").is_some_and(|it| !it.is_null());
        let Some(mut claims) = claims.filter(has_subject) else {
            return Err(Failure::unavailable(
                "the userinfo endpoint: the reply is not JSON, or has no `sub`",
            ));
        };
        let subject = claims.get("sub").and_then(Value::as_str);
        if !subject.is_some_and(|subject| subjects.contains(&subject)) {
            return Ok(Userinfo::OfAnotherUser);
        }
        // Some providers send null for a claim that is only in the token.
        claims.retain(|_, claim| !claim.is_null());
        make_flags_boolean(&mut claims);
        Ok(Userinfo::Given(Arc::new(claims)))
    }
}

/// Requires an endpoint from the discovery document, and fails if it is missing.
pub fn endpoint<'a>(url: Option<&'a Url>, name: &str) -> Result<&'a Url, Failure> {
    url.ok_or_else(|| {
        Failure::Unavailable(format!("the discovery document has no `{name}_endpoint`"))
    })
}

/// The settings for verifying tokens against the provider's published keys.
pub fn trust(settings: &Settings, client: &Client) -> VerifierSettings {
    let expected = &settings.token_signing_alg_values_expected.0;
    let names = crate::token::algorithm_names()
        .filter(|name| expected.is_empty() || expected.iter().any(|one| one == name));
    let refresh_interval =
        Duration::from_secs(settings.jwk_expires_in.unwrap_or(300).max(1).into());
    VerifierSettings {
        keys: TrustedKeys::Published { provider: client.provider.clone(), refresh_interval },
        algorithms: names.filter_map(crate::token::parse_algorithm).collect(),
        leeway: Duration::from_secs(settings.iat_slack.unwrap_or(120).into()),
        require_exp: true,
    }
}
