//! Identifies the caller by a token, a client certificate, a consumer or an OpenID user.

use super::settings::{IdentityKind, Settings, TokenSource};
use crate::base::secret::Secret;
use crate::gateway::chain::{Exchange, User};
use crate::model::refusal::{Challenge, Reason, Refusal};
use crate::model::request::Request;
use crate::token::{Identity, Verifier};
use std::borrow::Cow;
use std::sync::Arc;

impl Settings {
    /// The token from the first source in `token_from` that has one.
    pub(super) fn token<'a>(&self, request: &'a Request) -> Option<Cow<'a, str>> {
        let sources =
            self.token_from.iter().filter(|_| self.identity.contains(&IdentityKind::Token));
        sources.into_iter().find_map(|source| source.read(request))
    }

    pub(super) fn challenged(&self, refusal: Refusal) -> Refusal {
        let basic = self.token_from.contains(&TokenSource::Basic);
        Refusal { challenge: if basic { Challenge::Basic } else { refusal.challenge }, ..refusal }
    }

    fn nobody(&self, request: &Request) -> Refusal {
        if self.identity != [IdentityKind::Token] || self.token_from != [TokenSource::Bearer] {
            let tried = self.identity.iter().map(|kind| match kind {
                IdentityKind::Token => "no token is where `token_from` says",
                IdentityKind::Consumer => {
                    "no plugin has authenticated a consumer, or it is anonymous"
                }
                IdentityKind::OpenIdConnect => {
                    "no `openid-connect` plugin has authenticated a user"
                }
                IdentityKind::Mtls => "Envoy names no client certificate",
            });
            let refusal = Reason::Jwt.because("the request has no identity");
            refusal.detail(tried.collect::<Vec<_>>().join(", and "))
        } else if request.authorization().is_none_or(str::is_empty) {
            Reason::Jwt.because("Authorization header is empty")
        } else {
            Reason::Jwt.because("Authorization header scheme must be Bearer")
        }
    }
}

/// Identifies the caller by the first kind in `identity` that the request has. An invalid token
/// fails the request, with no fallback to the next kind.
pub async fn identify(
    settings: &Settings,
    verifier: &Verifier,
    exchange: &mut Exchange<'_>,
) -> Result<Arc<Identity>, Refusal> {
    let (request, platform) = (exchange.request, exchange.platform);
    let token = settings.token(request);
    // Redact the other sources here. A bearer token is already redacted on every route.
    let sources = settings.token_from.iter().filter(|source| **source != TokenSource::Bearer);
    for presented in sources.filter_map(|source| source.read(request)) {
        exchange.policy_context.redact(Secret::new(presented));
    }
    for kind in &settings.identity {
        match kind {
            IdentityKind::Token => {
                if let Some(identity) = &exchange.proxy_caller {
                    return Ok(identity.clone());
                }
                let Some(identifying) = platform.identify_caller(verifier, token.as_deref()) else {
                    continue;
                };
                return identifying.await.map_err(|rejection| {
                    exchange.record.issuer = rejection.issuer;
                    settings.challenged(rejection.refusal)
                });
            }
            IdentityKind::Consumer => {
                if exchange.caller.as_ref().is_some_and(|caller| !caller.is_anonymous) {
                    exchange.user_as_consumer().map_or(Ok(()), User::check_audience)?;
                    return Ok(Arc::new(Identity::of_consumer()));
                }
            }
            IdentityKind::OpenIdConnect => {
                if let Some(user) = &exchange.user {
                    return user.check_audience().map(|()| user.identity.clone());
                }
            }
            IdentityKind::Mtls => {
                let principal = request.http().map(|http| http.sent.source.principal.as_str());
                if let Some(principal) = principal.filter(|name| !name.is_empty()) {
                    return Ok(Arc::new(Identity::of_certificate(principal)));
                }
            }
        }
    }
    Err(settings.challenged(settings.nobody(request)))
}
