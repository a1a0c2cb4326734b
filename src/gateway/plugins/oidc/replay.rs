//! Records the result of a live OpenID authentication, and reuses it in a replay.

use super::session::Session;
use super::settings::UnauthAction;
use super::{OpenIdConnect, User};
use crate::base::redact::OMITTED;
use crate::base::secret::Secret;
use crate::gateway::chain::{Exchange, Stop};
use crate::gateway::platform::Platform;
use crate::model::recording::{Login, Recording};
use crate::model::refusal::{Reason, Refusal};
use crate::model::replay_gaps::mark_inconclusive;
use crate::model::request::Http;
use crate::token::Identity;
use serde_json::json;
use std::sync::Arc;

impl OpenIdConnect {
    /// The key of this provider and client in a recording. Decision logs store it, so keep it
    /// stable.
    fn recording_key(&self) -> String {
        let url = &self.client.provider.discovery;
        format!("{}{} {}", url.origin().ascii_serialization(), url.path(), self.client.id)
    }

    pub(super) fn note_user(
        &self,
        platform: &dyn Platform,
        identity: &Identity,
        session: Option<&Session>,
    ) {
        platform.note(&mut |recording| {
            let claims = serde_json::to_value(&identity.claims).and_then(serde_json::from_value);
            let (issuer, claims) = (identity.issuer.clone(), claims.unwrap_or_default());
            let user = Login::User {
                issuer,
                claims,
                scope: session.map(|session| session.scope.clone()),
                lacks_userinfo: session.is_some_and(|session| session.userinfo.is_none()),
                awaits_userinfo: identity.awaits_userinfo,
                lost_claims: session.map(Session::lost_claims).unwrap_or_default(),
                overridden_claims: session.map(Session::overridden_claims).unwrap_or_default(),
            };
            recording.logins.insert(self.recording_key(), user);
        });
    }

    /// Records the outcome of authentication, unless `note_user` has already recorded a user.
    pub(super) fn note_outcome(
        &self,
        platform: &dyn Platform,
        outcome: &Result<Option<User>, Stop>,
    ) {
        platform.note(&mut |recording| {
            recording.logins.entry(self.recording_key()).or_insert(match outcome {
                Ok(_) => Login::Stranger,
                Err(Stop::Refuse(response)) => match response.reason {
                    Reason::LoginRequired | Reason::Credential => Login::Stranger,
                    Reason::Answered => Login::Answered,
                    _ => Login::Refused,
                },
                Err(Stop::Variables(_)) => Login::Refused,
            });
        });
    }

    pub(super) fn recall(
        &self,
        recording: &Recording,
        http: &Http,
        exchange: &mut Exchange<'_>,
    ) -> Result<Option<User>, Stop> {
        let login = recording.logins.get(&self.recording_key());
        if login.is_none()
            && ["authorization", "cookie"].iter().any(|name| http.header(name).is_some())
        {
            mark_inconclusive("the live configuration did not ask this OpenID provider");
        }
        match login {
            Some(Login::User {
                issuer,
                claims,
                scope,
                lacks_userinfo,
                awaits_userinfo,
                lost_claims,
                overridden_claims,
            }) if if scope.is_some() { self.browser.is_some() } else { self.bearer.is_some() } => {
                let parsed = super::parsed(claims.clone());
                let mut identity = Identity::of_token(
                    issuer.clone().unwrap_or_default(),
                    parsed.unwrap_or(crate::rego::Value::Null),
                );
                identity.awaits_userinfo = *awaits_userinfo && self.client.uses_userinfo;
                exchange.record.identify(&identity);
                self.require_userinfo(&identity)?;
                match scope {
                    Some(scope) => {
                        self.rules.check_schema(
                            || json!({"user": claims, "id_token": claims, "access_token": OMITTED}),
                        )?;
                        self.rules.check_scopes(scope)?;
                    }
                    None => self.rules.check_bearer(claims.clone())?,
                }
                self.headers.of_bearer(OMITTED, &identity, &mut exchange.upstream);
                Ok(Some(User {
                    identity: Arc::new(identity),
                    consumer: None,
                    lost_claims: lost_claims.clone(),
                    overridden_claims: overridden_claims.clone(),
                    access_token: (scope.is_none() || *lacks_userinfo)
                        .then(|| (Secret::new(OMITTED), self.client.clone())),
                    has_any_audience: scope.is_none() && !self.rules.names_audience(),
                }))
            }
            Some(Login::Answered) => {
                Err(Refusal::custom(http::StatusCode::FOUND, Reason::Answered, "").into())
            }
            Some(Login::Refused) => {
                Err(self.rules.unauthorized("the credential was refused").into())
            }
            _ if self.browser.as_ref().is_some_and(|it| it.unauth_action == UnauthAction::Pass) => {
                Ok(None)
            }
            _ => Err(self.rules.unauthorized("the caller is not logged in").into()),
        }
    }
}
