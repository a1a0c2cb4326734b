//! The authorization-code flow: the redirect to the provider, and its callback.

use super::client::endpoint;
use super::context::LoginContext;
use super::cookies::LOGIN_LIFETIME;
use super::failure::Failure;
use super::page::{self, Page};
use super::pending::{self, LongReturnUrl, PendingLogin};
use super::renewal::Renewal;
use super::seal::{Sealed, digest, random};
use super::session::Session;
use super::settings::{Address, SameSite, Settings};
use super::site;
use super::vendor::{ClaimedIssuer, Vendor, has_scope};
use crate::base::telemetry::logs::clip;
use crate::gateway::chain::{LoadContext, MatchStrength};
use crate::model::refusal::{Reason, Refusal};
use crate::model::request::Http;
use http::StatusCode;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::sync::Arc;

/// Without `redirect_uri`, the callback is the request's path plus this suffix.
pub const DEFAULT_CALLBACK: &str = "/.apisix/redirect";
const WAY_BACK_BYTES: usize = 2000;
/// The maximum length of a return URL that is too long for the login's own cookie.
const LINK_BYTES: usize = 16 << 10;
const OFFLINE_ACCESS: &str = "offline_access";
const EXPIRED_THERE: &str = "the login has expired at the provider, and is repeated";
const RETRY_BYTES: usize = 200;
const OWN_PARAMETERS: [&str; 8] = [
    "client_id",
    "code_challenge",
    "code_challenge_method",
    "nonce",
    "redirect_uri",
    "response_type",
    "scope",
    "state",
];

pub struct Login {
    renewal: Arc<Renewal>,
    callback: Option<Address>,
    uses_pkce: bool,
    uses_nonce: bool,
    parameters: BTreeMap<String, String>,
}

/// The `state` parameter. It holds the URL to retry at, for a callback that has lost its cookie.
#[derive(Serialize, Deserialize)]
struct State(String);

impl Sealed for State {
    const PURPOSE: &str = "state";
}

/// Whether this is Keycloak's error for a login form left open too long. The login must restart.
fn has_expired_there(callback: &Http) -> bool {
    callback.parameter("error_description").is_some_and(|text| text == "authentication_expired")
}

/// The error page for a failed login. It links to `retry`, a URL on this site.
pub fn failed(failure: &Failure, retry: &str, cookies: Vec<String>) -> Refusal {
    let (status, reason, text) = match failure {
        Failure::Refused(_) => (
            StatusCode::BAD_GATEWAY,
            Reason::LoginFailed,
            "This site could not accept the answer of the login service.",
        ),
        Failure::Unavailable(_) | Failure::Throttled(..) => (
            StatusCode::SERVICE_UNAVAILABLE,
            Reason::ServiceUnavailable,
            "The login service is not available just now.",
        ),
    };
    failure_page(text, retry).on(page::respond(status, reason, failure.why(), cookies))
}

fn failure_page<'a>(text: &'a str, retry: &'a str) -> Page<'a> {
    Page { title: "Login failed", text, link: Some(("Try again", retry)), moves_on: false }
}

impl Login {
    pub fn load(
        settings: &Settings,
        renewal: Arc<Renewal>,
        loading: &mut LoadContext<'_>,
    ) -> Option<Self> {
        const KEY: &str = "authorization_params";
        let parameters = settings.authorization_params.clone();
        if let Some(name) = OWN_PARAMETERS.iter().find(|name| parameters.contains_key(**name)) {
            return loading.fail(
                KEY,
                format!("ezauthz sets `{name}` itself"),
                format!("remove it from `{KEY}`"),
            );
        } else if parameters.get("response_mode").is_some_and(|mode| mode != "query") {
            return loading.fail(
                KEY,
                "the callback reads only its query",
                "remove `response_mode`",
            );
        } else if parameters.get("max_age").is_some_and(|age| age.parse::<u32>().is_err()) {
            return loading.fail(KEY, "`max_age` is not a number", "give it in whole seconds");
        }
        Some(Self {
            renewal,
            callback: settings.redirect_uri.as_ref().map(|address| address.0.clone()),
            uses_pkce: settings.use_pkce != Some(false),
            uses_nonce: settings.use_nonce != Some(false),
            parameters,
        })
    }

    /// Whether the request is a callback. Without `code` or `error`, that path is an ordinary page.
    pub fn is_callback(&self, http: &Http) -> bool {
        let by_default = || http.path.ends_with(DEFAULT_CALLBACK);
        self.callback.as_ref().map_or_else(by_default, |address| address.path == http.path)
            && ["code", "error"].iter().any(|name| http.parameter(name).is_some())
    }

    pub fn match_strength(&self, http: &Http) -> MatchStrength {
        match self.state(http) {
            Some(_) if PendingLogin::find(&self.renewal.sessions, http).is_some() => {
                MatchStrength::OwnLogin
            }
            Some(_) => MatchStrength::OwnState,
            None => MatchStrength::Callback,
        }
    }

    fn state(&self, http: &Http) -> Option<State> {
        self.renewal.sessions.seal.decrypt(&http.parameter("state")?)
    }

    /// Redirects the browser to the provider. A silent login (`prompt=none`) shows the user
    /// nothing.
    pub async fn start(
        &self,
        context: LoginContext<'_>,
        scope: String,
        why: &str,
        is_silent: bool,
    ) -> Refusal {
        let (http, domain) = (context.http, self.renewal.sessions.jar.domain.as_deref());
        let origin = site::origin(http);
        let by_default = || {
            let path = site::local(http.sent.raw_path());
            let path = path.trim_end_matches(DEFAULT_CALLBACK).trim_end_matches('/');
            format!("{origin}{path}{DEFAULT_CALLBACK}")
        };
        let redirect_uri =
            self.callback.as_ref().map_or_else(by_default, |address| address.at(&origin));
        let room = WAY_BACK_BYTES.saturating_sub(redirect_uri.len());
        let link = site::way_back(http, domain, LINK_BYTES);
        let login = PendingLogin {
            scope,
            way_back: site::way_back(http, domain, room),
            link: (link.len() > room).then_some(LongReturnUrl(link)),
            redirect_uri,
            is_silent,
            replaces: self.renewal.sessions.handle(http),
            ..PendingLogin::default()
        };
        self.redirect(context, login, site::way_back(http, domain, RETRY_BYTES), why).await
    }

    /// Fills in the login's `state`, start time and secrets, and redirects to the provider. `retry`
    /// is the URL at which the login can be restarted.
    async fn redirect(
        &self,
        context: LoginContext<'_>,
        login: PendingLogin,
        retry: String,
        why: &str,
    ) -> Refusal {
        let (Renewal { grants, sessions, .. }, destination) =
            (&*self.renewal, login.destination().to_owned());
        let redirecting = async {
            let discovered = grants.client.discover(context.platform).await?;
            let state = sessions.seal.encrypt(&State(retry))?;
            let login = PendingLogin {
                state: digest(&state),
                started: context.now,
                verifier: self.uses_pkce.then(random).transpose()?,
                nonce: self.uses_nonce.then(random).transpose()?,
                ..login
            };
            let mut url = endpoint(discovered.authorization.as_ref(), "authorization")?.clone();
            let parameters = self.parameters(&login, state, Vendor::of(&discovered.issuer));
            url.query_pairs_mut().extend_pairs(parameters);
            let cookies = login.cookies(sessions, context.http)?;
            Ok(page::redirect(url.as_str(), Reason::LoginRequired, why, cookies))
        };
        redirecting.await.unwrap_or_else(|failure| failed(&failure, &destination, Vec::new()))
    }

    /// The query parameters of the authorization request.
    fn parameters(
        &self,
        login: &PendingLogin,
        state: String,
        vendor: Vendor,
    ) -> Vec<(&str, String)> {
        let is_offline_at_google =
            vendor == Vendor::Google && has_scope(&login.scope, OFFLINE_ACCESS);
        let is_omitted = is_offline_at_google || login.omits_offline_access;
        let scopes =
            login.scope.split_whitespace().filter(|it| !is_omitted || *it != OFFLINE_ACCESS);
        let challenge = login.verifier.as_deref().map(digest);
        let own = [
            ("response_type", Some("code".to_owned())),
            ("client_id", Some(self.renewal.grants.client.id.clone())),
            ("scope", Some(scopes.collect::<Vec<_>>().join(" "))),
            ("redirect_uri", Some(login.redirect_uri.clone())),
            ("state", Some(state)),
            ("nonce", login.nonce.clone()),
            ("code_challenge_method", challenge.is_some().then(|| "S256".to_owned())),
            ("code_challenge", challenge),
        ];
        let mut further = BTreeMap::new();
        if is_offline_at_google {
            // Google gives a refresh token only when it has asked for consent.
            further.extend([("access_type", "offline"), ("prompt", "consent")]);
        }
        further.extend(self.parameters.iter().map(|(name, text)| (name.as_str(), text.as_str())));
        further.extend(login.is_silent.then_some(("prompt", "none")));
        let own = own.into_iter().filter_map(|(name, text)| Some((name, text?)));
        own.chain(further.into_iter().map(|(name, text)| (name, text.to_owned()))).collect()
    }

    /// Handles the callback. Returns the response, and the new session if the login succeeded.
    pub async fn finish(&self, context: LoginContext<'_>) -> (Refusal, Option<Session>) {
        let (http, sessions) = (context.http, &self.renewal.sessions);
        let found = PendingLogin::find(sessions, http)
            .filter(|(_, login)| context.now < login.started + LOGIN_LIFETIME);
        let Some((tag, pending)) = found else {
            return (self.unmatched_callback(context).await, None);
        };
        let mut cookies = pending::clear(sessions, http, tag);
        if let Some(error) = http.parameter("error") {
            return (self.provider_error(context, pending, &error, cookies).await, None);
        }
        // By default this ends before the shipped Envoy timeout, so the user gets our error page.
        let limit = self.renewal.grants.client.provider.timeout * 3 / 2;
        let late = |_| {
            let why = format!(
                "the provider took over {limit:?} in all; raise `timeout`, and the proxy's"
            );
            Err(Failure::Unavailable(why))
        };
        let made = tokio::time::timeout(limit, self.redeem(context, &pending)).await;
        let (session, set) = match made.unwrap_or_else(late) {
            Ok(made) => made,
            Err(failure) => return (failed(&failure, pending.destination(), cookies), None),
        };
        cookies.extend(set);
        (self.finish_redirect(pending.destination(), cookies), Some(session))
    }

    fn finish_redirect(&self, address: &str, cookies: Vec<String>) -> Refusal {
        if self.renewal.sessions.jar.same_site != SameSite::Strict {
            return page::redirect(address, Reason::Answered, "logged in", cookies);
        }
        // A redirect would still count as cross-site, so a `SameSite=Strict` cookie would not be
        // sent.
        let page = Page {
            title: "Logged in",
            text: "",
            link: Some(("Continue", address)),
            moves_on: true,
        };
        page.on(page::respond(StatusCode::OK, Reason::Answered, "logged in", cookies))
    }

    async fn redeem(
        &self,
        context: LoginContext<'_>,
        pending: &PendingLogin,
    ) -> Result<(Session, Vec<String>), Failure> {
        let (Renewal { grants, sessions, .. }, http) = (&*self.renewal, context.http);
        // RFC 9207: check `iss`, so that another provider's code is never sent to ours.
        let discovered = grants.client.discover(context.platform).await?;
        let named = http.parameter("iss");
        if !named.map_or(!discovered.names_itself, |named| {
            grants.client.is_issuer(ClaimedIssuer::Callback(&named), &discovered.issuer)
        }) {
            return Err(Failure::refused(
                "the callback's `iss` is missing, or is not the one that discovery names",
            ));
        }
        let mut form = vec![
            ("grant_type", "authorization_code".to_owned()),
            ("code", http.parameter("code").unwrap_or_default().into_owned()),
            ("redirect_uri", pending.redirect_uri.clone()),
        ];
        form.extend(pending.verifier.clone().map(|verifier| ("code_verifier", verifier)));
        let session = grants.redeem(context.platform, form, pending).await?;
        let cookies = sessions.cookies(http, &session)?;
        // End the session that this one replaces: once its cookie is overwritten, no logout could.
        for earlier in pending.replaces.iter().chain(&sessions.handle(http)) {
            sessions.end(earlier, context).await?;
        }
        if sessions.redis.is_some() {
            context.open_sessions()?;
            sessions.save(&session).await?;
        }
        Ok((session, cookies))
    }

    /// Handles a callback that matches no pending login of this browser. An attacker may have
    /// written its error text, so none of that is shown.
    async fn unmatched_callback(&self, context: LoginContext<'_>) -> Refusal {
        let state = self.state(context.http);
        // A logged-in user gets here with the back button.
        if let Some(State(address)) = &state
            && self.renewal.sessions.resume(context).await.is_ok()
        {
            return page::redirect(address, Reason::Answered, "already logged in", Vec::new());
        }
        if let Some(State(address)) = state.as_ref().filter(|_| has_expired_there(context.http)) {
            return page::redirect(address, Reason::Answered, EXPIRED_THERE, Vec::new());
        }
        let detail = match state {
            Some(_) => {
                "the callback has no cookie of its login: that is over an hour old or was used, or the login began on another host or scheme than `redirect_uri` has"
            }
            None => {
                "the callback's `state` is not one of ours; all nodes need the same settings and `session.secret`"
            }
        };
        let before = || {
            site::local(context.http.sent.raw_path().strip_suffix(DEFAULT_CALLBACK).unwrap_or("/"))
        };
        let retry = state.map_or_else(before, |state| state.0);
        failure_page("This login has expired, or the browser did not keep its cookie.", &retry)
            .on(page::respond(StatusCode::BAD_REQUEST, Reason::LoginFailed, detail, Vec::new()))
    }

    async fn provider_error(
        &self,
        context: LoginContext<'_>,
        mut pending: PendingLogin,
        error: &str,
        cookies: Vec<String>,
    ) -> Refusal {
        // Cognito puts `invalid_scope` in `error_description`.
        let description = context.http.parameter("error_description");
        let is_scope_refused =
            [Some(error), description.as_deref()].contains(&Some("invalid_scope"));
        let why = if pending.is_silent {
            pending.is_silent = false;
            Some("the provider wants to see the user")
        } else if has_expired_there(context.http) && !pending.is_repeat {
            pending.is_repeat = true;
            Some(EXPIRED_THERE)
        } else if is_scope_refused
            && has_scope(&pending.scope, OFFLINE_ACCESS)
            && !pending.omits_offline_access
        {
            pending.omits_offline_access = true;
            Some("the provider refuses a scope, so the login is repeated without `offline_access`")
        } else {
            None
        };
        if let Some(why) = why {
            let retry = self.state(context.http).map_or_else(|| "/".to_owned(), |state| state.0);
            let redirect = self.redirect(context, pending, retry, why).await;
            return page::with_cookies(redirect, cookies);
        }
        let description =
            description.map(|text| format!(" ({})", clip(&text, 300))).unwrap_or_default();
        let words = format!("{}{description}", clip(error, 64));
        let is_down = ["server_error", "temporarily_unavailable"].contains(&error);
        let status = if is_down { StatusCode::SERVICE_UNAVAILABLE } else { StatusCode::FORBIDDEN };
        let detail = format!("the provider answered {words:?}");
        failure_page(&format!("The login service answered: {words}"), pending.destination())
            .on(page::respond(status, Reason::LoginFailed, &detail, cookies))
    }
}
