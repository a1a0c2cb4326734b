//! Calls to the token endpoint: redeeming a code and refreshing a session. Also token revocation.

use super::client::{Authentication, Client, EndpointError, Form, Post, endpoint};
use super::context::seconds;
use super::failure::Failure;
use super::id_token::IdTokens;
use super::pending::PendingLogin;
use super::rules::{scopes_in, texts};
use super::seal::random;
use super::session::{Session, Token};
use super::settings::Settings;
use super::vendor::has_scope;
use crate::clients::http::Retry;
use crate::gateway::chain::LoadContext;
use crate::gateway::platform::{Claims, Platform, Userinfo};
use crate::token::canonical_issuer;
use futures_util::future::join_all;
use serde::Deserialize;
use serde_json::Value;
use std::sync::Arc;

/// The cap on a token's lifetime, in seconds.
const LONGEST_LIFETIME: u64 = 10 * 365 * 86_400;

pub struct Grants {
    pub client: Arc<Client>,
    /// The scopes that a login requests.
    pub scope: String,
    authentication: Authentication,
    id_tokens: IdTokens,
    default_lifetime: u64,
}

/// A token response (RFC 6749, 5.1).
#[derive(Deserialize)]
struct Reply {
    access_token: Option<String>,
    id_token: Option<String>,
    refresh_token: Option<String>,
    #[serde(default)]
    expires_in: Value,
    #[serde(default)]
    scope: Value,
}

/// A token response whose ID token, if any, has been verified.
struct TokenResponse {
    access_token: Option<Token>,
    refresh_token: Option<Token>,
    id_token: Option<(Token, Claims)>,
    scope: Option<String>,
    time: u64,
    expires: u64,
}

/// The result of fetching userinfo for a session.
#[derive(PartialEq, Eq)]
enum UserinfoResult {
    /// The claims, as JSON.
    Userinfo(String),
    /// The provider has no userinfo for this token.
    Nothing,
    /// Not known yet: the provider failed, or was not called.
    Later,
    /// The reply had another `sub`, so this user's userinfo is still unknown.
    OfAnotherUser,
}

impl UserinfoResult {
    fn is_unsettled(&self) -> bool {
        matches!(self, Self::Later | Self::OfAnotherUser)
    }

    fn into_json(self) -> Option<String> {
        if let Self::Userinfo(json) = self { Some(json) } else { None }
    }
}

fn text<'a>(claims: &'a Claims, name: &str) -> Option<&'a str> {
    claims.get(name)?.as_str()
}

impl Grants {
    pub fn load(
        settings: &Settings,
        client: &Arc<Client>,
        loading: &mut LoadContext<'_>,
    ) -> Option<Self> {
        let authentication =
            Authentication::load(settings.token_endpoint_auth_method, settings, client, loading)?;
        let is_public =
            client.secret.is_none() && !matches!(authentication, Authentication::Assertion(_));
        if is_public && settings.use_pkce == Some(false) {
            return loading.fail(
                "use_pkce",
                "a login needs `client_secret` or PKCE",
                "give the first, or remove `use_pkce`",
            );
        }
        let mut scopes: Vec<_> =
            settings.scope.0.iter().flat_map(|text| text.split_whitespace()).collect();
        // Without the `openid` scope there is no ID token.
        if !scopes.contains(&"openid") {
            scopes.insert(0, "openid");
        }
        Some(Self {
            client: client.clone(),
            scope: scopes.join(" "),
            authentication,
            id_tokens: IdTokens::new(settings, client, &loading.deps.resources.verifiers),
            default_lifetime: settings.access_token_expires_in.unwrap_or(3600).into(),
        })
    }

    async fn ask(
        &self,
        platform: &dyn Platform,
        form: &Form,
    ) -> Result<TokenResponse, EndpointError> {
        let (client, time) = (&self.client, seconds(platform.now()));
        let discovered = client.discover(platform).await?;
        let url = endpoint(discovered.token.as_ref(), "token")?;
        // Retry only if throttled: a provider may treat reuse of a code or refresh token as theft.
        let post = Post {
            retry: Retry::IfThrottled,
            ..Post::new("token", url, &self.authentication, form)
        };
        let reply = serde_json::from_slice::<Reply>(&client.post(platform, post).await?.body).ok();
        let fits_a_header = |reply: &Reply| {
            let tokens = [&reply.access_token, &reply.id_token, &reply.refresh_token];
            tokens
                .into_iter()
                .flatten()
                .flat_map(|token| token.bytes())
                .all(|byte| (b' '..=b'~').contains(&byte))
        };
        let unusable = || Failure::refused("the token endpoint gave no usable token");
        let reply = reply.filter(fits_a_header).ok_or_else(unusable)?;
        let given = |token: Option<String>| token.filter(|token| !token.is_empty());
        let id_token = match given(reply.id_token) {
            Some(token) => Some((
                Token::new(&token),
                self.id_tokens.verify(&token, client, &discovered.issuer, platform).await?,
            )),
            None => None,
        };
        // Some providers send `expires_in` as a string, and some send 0 for "never expires".
        let lifetime =
            reply.expires_in.as_u64().or_else(|| reply.expires_in.as_str()?.parse().ok());
        let access_token = given(reply.access_token).as_deref().map(Token::new);
        let lifetime =
            lifetime.filter(|seconds| *seconds > 0).or(match (&access_token, &id_token) {
                (Some(_), _) => None,
                (None, Some((token, _))) => {
                    token.expires().map(|end| end.saturating_sub(time).max(1))
                }
                (None, None) => return Err(unusable().into()),
            });
        let lifetime = lifetime.unwrap_or(self.default_lifetime);
        let scope =
            (!reply.scope.is_null()).then(|| texts(&reply.scope).collect::<Vec<_>>().join(" "));
        Ok(TokenResponse {
            scope: scope.or_else(|| scopes_in(&access_token.as_ref()?.claims())),
            access_token,
            refresh_token: given(reply.refresh_token).as_deref().map(Token::new),
            id_token,
            time,
            expires: time + lifetime.min(LONGEST_LIFETIME),
        })
    }

    async fn userinfo(
        &self,
        platform: &dyn Platform,
        token: Option<&Token>,
        of: &Claims,
    ) -> UserinfoResult {
        let Some(token) = token.map(Token::text) else { return UserinfoResult::Nothing };
        if !self.client.uses_userinfo {
            return UserinfoResult::Later;
        }
        let subject = text(of, "sub");
        match self.client.userinfo(platform, &token, subject.as_slice(), Retry::IfTransient).await {
            Ok(Userinfo::Given(claims)) => {
                UserinfoResult::Userinfo(Value::from((*claims).clone()).to_string())
            }
            Ok(Userinfo::NotOffered | Userinfo::Refused(_)) => UserinfoResult::Nothing,
            Ok(Userinfo::OfAnotherUser) => {
                tracing::warn!("the provider's userinfo has another `sub` than the ID token");
                UserinfoResult::OfAnotherUser
            }
            Err(failure) => {
                tracing::warn!(error = failure.why(), "a session goes on without userinfo");
                UserinfoResult::Later
            }
        }
    }

    /// Exchanges the authorization code in `form` for a new session.
    pub async fn redeem(
        &self,
        platform: &dyn Platform,
        form: Form,
        PendingLogin { nonce, scope, started, .. }: &PendingLogin,
    ) -> Result<Session, Failure> {
        let granted = self.ask(platform, &form).await?;
        let (id_token, claims) =
            granted.id_token.ok_or_else(|| Failure::refused("the provider gave no ID token"))?;
        if nonce.is_some() && text(&claims, "nonce") != nonce.as_deref() {
            return Err(Failure::refused(
                "the ID token has not this login's `nonce`; see `use_nonce`",
            ));
        }
        self.id_tokens.check_demands(&claims, *started)?;
        let userinfo = self.userinfo(platform, granted.access_token.as_ref(), &claims).await;
        Ok(Session {
            id: random()?,
            generation: 0,
            logged_in: granted.time,
            renewed: granted.time,
            expires: granted.expires,
            // RFC 6749, 5.1: if the reply omits `scope`, the requested scope was granted.
            scope: granted.scope.unwrap_or_else(|| scope.clone()),
            asked: scope.clone(),
            awaits_userinfo: userinfo.is_unsettled(),
            userinfo: userinfo.into_json(),
            access_token: granted.access_token,
            refresh_token: granted.refresh_token,
            id_token,
            dropped_claims: Vec::new(),
        })
    }

    /// Sends the refresh grant. ADFS and Entra need `scope`, although RFC 6749 makes it redundant
    /// here. A few providers reject it, so the call is then retried without it.
    async fn ask_again(
        &self,
        platform: &dyn Platform,
        old: &Session,
    ) -> Result<TokenResponse, Failure> {
        let token = old.refresh_token.as_ref().ok_or_else(|| {
            Failure::refused("the access token has expired, and the provider gave no refresh token; it may want `offline_access` in `scope`")
        })?;
        let openid = if has_scope(&old.scope, "openid") { "" } else { "openid " };
        let mut form = vec![
            ("grant_type", "refresh_token".to_owned()),
            ("refresh_token", token.text()),
            ("scope", format!("{openid}{}", old.scope).trim().to_owned()),
        ];
        match self.ask(platform, &form).await {
            Err(EndpointError { code, .. })
                if ["invalid_scope", "invalid_request"].contains(&&*code) =>
            {
                form.pop();
                Ok(self.ask(platform, &form).await?)
            }
            outcome => Ok(outcome?),
        }
    }

    pub async fn refresh(
        &self,
        platform: &dyn Platform,
        old: &Session,
    ) -> Result<Session, Failure> {
        let (granted, claims) = (self.ask_again(platform, old).await?, old.id_token.claims());
        let is_same = |new: &Claims| {
            let [issuer, earlier] = [new, &claims].map(|of| text(of, "iss").map(canonical_issuer));
            issuer == earlier && text(new, "sub") == text(&claims, "sub")
        };
        if granted.id_token.as_ref().is_some_and(|(_, new)| !is_same(new)) {
            return Err(Failure::refused("the refreshed ID token is of another user"));
        }
        // Fetch userinfo again. The old copy could list a group that the user has left, and
        // dropping it could hide a group that is denied.
        let userinfo = self.userinfo(platform, granted.access_token.as_ref(), &claims).await;
        let may_have_some = old.userinfo.is_some() || old.awaits_userinfo;
        if userinfo == UserinfoResult::Nothing && may_have_some {
            return Err(Failure::refused("the provider no longer gives userinfo"));
        } else if userinfo == UserinfoResult::OfAnotherUser && old.userinfo.is_some() {
            return Err(Failure::refused("the refreshed access token is of another user"));
        }
        let mut next = Session {
            id: old.id.clone(),
            generation: old.generation + 1,
            logged_in: old.logged_in,
            renewed: granted.time,
            expires: granted.expires,
            scope: granted.scope.unwrap_or_else(|| old.scope.clone()),
            asked: old.asked.clone(),
            access_token: granted.access_token,
            refresh_token: granted.refresh_token.or_else(|| old.refresh_token.clone()),
            id_token: granted.id_token.map_or_else(|| old.id_token.clone(), |(token, _)| token),
            awaits_userinfo: userinfo.is_unsettled() && may_have_some,
            userinfo: userinfo.into_json(),
            dropped_claims: Vec::new(),
        };
        next.note_claims_dropped_since(old);
        Ok(next)
    }

    /// Revokes the session's tokens (RFC 7009). A failure is logged, and the logout continues.
    pub async fn revoke(&self, platform: &dyn Platform, session: &Session) {
        let revoke = |kind: &'static str, token: Option<String>| async move {
            let Some(token) = token else { return Ok(()) };
            let discovered = self.client.discover(platform).await?;
            let url = endpoint(discovered.revocation.as_ref(), "revocation")?;
            let form = [("token", token), ("token_type_hint", kind.to_owned())];
            let post = Post::new("revocation", url, &self.authentication, &form);
            // As the assertion's audience, Keycloak wants its issuer here and Okta the endpoint.
            let can_choose = matches!(&self.authentication, Authentication::Assertion(it) if it.audience.is_none());
            match self.client.post(platform, Post { audience: &discovered.issuer, ..post }).await {
                Err(EndpointError { failure: Failure::Refused(_), .. }) if can_choose => {
                    self.client.post(platform, post).await
                }
                outcome => outcome,
            }
            .map(drop)
            .map_err(Failure::from)
        };
        let tokens =
            [("refresh_token", &session.refresh_token), ("access_token", &session.access_token)];
        let calls = tokens.map(|(kind, token)| revoke(kind, token.as_ref().map(Token::text)));
        for failure in join_all(calls).await.into_iter().filter_map(Result::err) {
            tracing::warn!(error = failure.why(), "cannot revoke a token at logout");
        }
    }
}
