//! Logout: ends the local session, then sends the browser to end the provider's.

use super::context::LoginContext;
use super::failure::Failure;
use super::page::{self, Page};
use super::renewal::Renewal;
use super::session::Session;
use super::settings::{Address, Settings};
use super::site;
use super::vendor::{self, Vendor};
use crate::gateway::chain::LoadContext;
use crate::model::refusal::{Reason, Refusal};
use crate::token::Discovered;
use http::StatusCode;
use std::sync::Arc;
use url::Url;

/// The longest `id_token_hint` to put in a URL, since servers refuse long URLs. A longer one is
/// posted to Okta. Other providers may not accept a POST, so they get only `client_id`.
const MAX_HINT_BYTES: usize = 4096;
const DONE: &str = "logged out";

pub struct Logout {
    renewal: Arc<Renewal>,
    pub path: String,
    after: Option<Address>,
    /// Overrides the `end_session_endpoint` from discovery.
    endpoint: Option<Url>,
    revokes: bool,
}

impl Logout {
    pub fn load(
        settings: &Settings,
        renewal: Arc<Renewal>,
        loading: &mut LoadContext<'_>,
    ) -> Option<Self> {
        let given = settings.logout_path.as_ref().map(|address| &address.0);
        if given.is_some_and(|address| !address.is_path() || address.text.contains(['?', '#'])) {
            let remedy = "write one such as `/logout`";
            return loading.fail("logout_path", "`logout_path` is not a path", remedy);
        }
        let path = settings.logout_path().to_owned();
        if settings.redirect_uri.as_ref().is_some_and(|address| address.0.path == path) {
            let message = "the callback and `logout_path` are one path";
            return loading.fail("redirect_uri", message, "change one of them");
        }
        Some(Self {
            renewal,
            path,
            after: settings.post_logout_redirect_uri.as_ref().map(|address| address.0.clone()),
            endpoint: settings.end_session_endpoint.as_ref().map(|url| url.0.clone()),
            revokes: settings.revoke_tokens_on_logout,
        })
    }

    /// The response, and the session that it has ended.
    pub async fn run(&self, context: LoginContext<'_>) -> (Refusal, Option<Arc<Session>>) {
        let (Renewal { grants, sessions, .. }, http) = (&*self.renewal, context.http);
        let session = match self.end_session(context).await {
            Ok(session) => session,
            Err(failure) => return (failed(&failure, context), None),
        };
        if let Some(session) = session.as_deref().filter(|_| self.revokes) {
            grants.revoke(context.platform, session).await;
        }
        let discovered = grants.client.discover(context.platform).await.inspect_err(|failure| {
            tracing::warn!(error = failure.why(), "a logout does not reach the provider");
        });
        let (discovered, cookies) = (discovered.unwrap_or_default(), sessions.clear(http));
        let after = self.after.as_ref().map(|address| address.at(&site::origin(http)));
        let onward = self.at_provider(&discovered, session.as_deref(), after.clone(), context);
        let response = match (onward, after) {
            (Some((url, fields)), _) if fields.iter().any(|(_, it)| it.len() > MAX_HINT_BYTES) => {
                let response = page::respond(StatusCode::OK, Reason::Answered, DONE, cookies);
                page::posting("Logging out", &url, &fields, response)
            }
            (Some((mut url, fields)), _) => {
                url.query_pairs_mut().extend_pairs(fields);
                page::redirect(url.as_str(), Reason::Answered, DONE, cookies)
            }
            (None, Some(address)) => page::redirect(&address, Reason::Answered, DONE, cookies),
            (None, None) => {
                let text = "You can close this window.";
                let page = Page { title: "Logged out", text, link: None, moves_on: false };
                page.on(page::respond(StatusCode::OK, Reason::Answered, DONE, cookies))
            }
        };
        (response, session)
    }

    /// Ends the request's session, and returns it if it was still active.
    async fn end_session(
        &self,
        context: LoginContext<'_>,
    ) -> Result<Option<Arc<Session>>, Failure> {
        let sessions = &self.renewal.sessions;
        let session = match sessions.find(context).await {
            Ok(session) => Some(Renewal::newest(Arc::new(session), context.platform)),
            Err(Failure::Refused(_)) => None,
            Err(failure) => return Err(failure),
        };
        if let Some(handle) = sessions.handle(context.http) {
            sessions.end(&handle, context).await?;
        }
        Ok(session)
    }

    /// The provider's logout URL and the parameters to add. `None` skips the provider's logout.
    fn at_provider(
        &self,
        discovered: &Discovered,
        session: Option<&Session>,
        after: Option<String>,
        context: LoginContext<'_>,
    ) -> Option<(Url, Vec<(&'static str, String)>)> {
        let url = self.endpoint.as_ref().or(discovered.end_session.as_ref())?.clone();
        let is_given = |name: &str| url.query_pairs().any(|(given, _)| given == name);
        let mut fields = vec![("client_id", self.renewal.grants.client.id.clone())];
        let vendor = match session {
            Some(session) if vendor::is_from_okta(&session.id_token.claims()) => Vendor::Okta,
            _ => Vendor::of(&discovered.issuer),
        };
        if vendor == Vendor::Cognito || is_given("logout_uri") {
            let root = || format!("{}/", site::origin(context.http));
            fields.push(("logout_uri", after.unwrap_or_else(root)));
        } else if session.is_none()
            && (vendor == Vendor::Okta || self.renewal.sessions.handle(context.http).is_none())
        {
            // The provider may answer 400 without `id_token_hint`, and a browser with none of our
            // cookies has already logged out.
            return None;
        } else {
            let hint = session.map(|session| session.id_token.text());
            let hint = hint.filter(|hint| hint.len() <= MAX_HINT_BYTES || vendor == Vendor::Okta);
            fields.extend(hint.map(|hint| ("id_token_hint", hint)));
            fields.extend(after.map(|address| ("post_logout_redirect_uri", address)));
        }
        fields.retain(|(name, _)| !is_given(name));
        Some((url, fields))
    }
}

fn failed(failure: &Failure, context: LoginContext<'_>) -> Refusal {
    let retry = site::local(&context.http.sent.target);
    let link = Some(("Try again", retry.as_str()));
    let page =
        Page { title: "Logout failed", text: "You are still logged in.", link, moves_on: false };
    let (status, reason) = (StatusCode::SERVICE_UNAVAILABLE, Reason::ServiceUnavailable);
    page.on(page::respond(status, reason, failure.why(), Vec::new()))
}
