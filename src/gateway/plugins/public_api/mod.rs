//! `public-api`: serves jwt-auth's signing endpoint on a route.

#[cfg(test)]
mod tests;

use super::auth::{JwtAuth, JwtKeys, Method};
use crate::base::format::json;
use crate::base::format::time::since_1970;
use crate::gateway::chain::{
    CredentialKey, Exchange, Load, LoadContext, Plugin, Stage, Stop, no_route,
};
use crate::model::refusal::{Reason, Refusal};
use http::StatusCode;
use schemars::JsonSchema;
use serde::Deserialize;

const SIGN: &str = "/apisix/plugin/jwt/sign";
const NO_CALLER: &str = "no plugin has authenticated a consumer; add one to this route, or set `allow_anonymous_signing: true` to sign for anyone";
const NOT_OWN: &str = "a caller gets only its own token, unless it is on this route's `consumer-restriction` whitelist or `allow_anonymous_signing` is true";

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    uri: Option<String>,
}

pub struct PublicApi {
    /// With `uri`, every path of the route leads to the endpoint.
    takes_any_path: bool,
    signs_for_anyone: bool,
}

impl Load for PublicApi {
    const NAME: &str = "public-api";
    /// The last stage, so that it runs after every plugin that can refuse, whatever its priority.
    const STAGES: &[Stage] = &[Stage::Attach];
    const IS_ENDPOINT: bool = true;
    const PRIORITY: i64 = 3000;

    type Settings = Settings;

    fn load(settings: Settings, loading: &mut LoadContext<'_>) -> Option<Self> {
        if settings.uri.as_ref().is_some_and(|uri| uri != SIGN) {
            return loading.fail(
                "uri",
                "`public-api` has no such endpoint",
                format!("the only one is {SIGN}"),
            );
        }
        Some(Self {
            takes_any_path: settings.uri.is_some(),
            signs_for_anyone: loading.deps.allow_anonymous_signing,
        })
    }
}

#[async_trait::async_trait]
impl Plugin for PublicApi {
    async fn run(&self, _: Stage, exchange: &mut Exchange<'_>) -> Result<(), Stop> {
        let (http, now) = (exchange.http()?, exchange.policy_context.now());
        if http.sent.method != "GET" || !(self.takes_any_path || http.path == SIGN) {
            return Err(no_route(&format!("public-api serves only GET {SIGN}")).into());
        }
        let refuse = |status, reason, why: &str| {
            Refusal::custom(status, reason, format!("public-api: {why}"))
        };
        let told = |status, reason, why| refuse(status, reason, why).json("message", why);
        let caller = exchange.caller.as_ref().filter(|caller| !caller.is_anonymous);
        if caller.is_none() && !self.signs_for_anyone {
            return Err(told(StatusCode::UNAUTHORIZED, Reason::Credential, NO_CALLER).into());
        }
        let bad = |why| told(StatusCode::BAD_REQUEST, Reason::BadRequest, why);
        let key = http.parameter("key").ok_or_else(|| bad("the parameter `key` is missing"))?;
        exchange.platform.depends_on(&key);
        let payload = http.parameter("payload").map(|text| json::parse_object(&*text));
        let mut claims = payload
            .transpose()
            .map_err(|_| bad("`payload` is not a JSON object"))?
            .unwrap_or_default();
        let credential = exchange.consumers.find(&CredentialKey::new(JwtAuth::NAME, &key), now);
        let credential =
            credential.map_err(|why| refuse(StatusCode::NOT_FOUND, Reason::Credential, &why))?;
        let name = &credential.owner.consumer.username;
        let is_own = caller.is_some_and(|caller| caller.consumer.username == *name);
        if !(is_own || exchange.is_whitelisted || self.signs_for_anyone) {
            return Err(told(StatusCode::FORBIDDEN, Reason::ConsumerDenied, NOT_OWN).into());
        }
        let token = credential.proof::<JwtKeys>().and_then(|keys| {
            let now = since_1970(now).as_secs();
            claims.insert("key".to_owned(), (*key).into());
            claims.insert("exp".to_owned(), now.saturating_add(keys.lifetime_seconds).into());
            keys.sign(&claims.into())
        });
        let token = token.ok_or_else(|| {
            let why = format!(
                "the credential of `{name}` has no `private_key`, or Vault has not given it"
            );
            refuse(StatusCode::SERVICE_UNAVAILABLE, Reason::SecretUnavailable, &why)
                .json("message", "failed to sign jwt")
        })?;
        tracing::info!(
            request_id = exchange.request.id.as_str(),
            consumer = &**name,
            "signed a token"
        );
        Err(Refusal::custom(StatusCode::OK, Reason::Answered, "")
            .text(token)
            .header("cache-control", "no-store")
            .into())
    }
}
