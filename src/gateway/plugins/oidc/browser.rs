//! Handles a browser's request: resumes its session, starts or finishes a login, or logs out.

use super::client::Client;
use super::context::LoginContext;
use super::failure::Failure;
use super::grants::Grants;
use super::login::{self, DEFAULT_CALLBACK, Login};
use super::logout::Logout;
use super::renewal::Renewal;
use super::session::Session;
use super::settings::{Address, DEFAULT_LOGOUT, Settings, UnauthAction};
use super::site;
use super::store::Sessions;
use super::user::with_late_userinfo;
use crate::base::diagnostic::Diagnostics;
use crate::base::format::setting_types::FromText;
use crate::base::format::yaml::Fragment;
use crate::gateway::chain::{CallbackPath, LoadContext, MatchStrength};
use crate::model::refusal::Refusal;
use crate::model::request::Http;
use std::sync::Arc;

/// Seconds that a login lasts under `force_reauthorize`: enough to load the page that started it.
const FORCED_LOGIN_LIFETIME: u64 = 10;

pub struct Browser {
    renewal: Arc<Renewal>,
    login: Login,
    pub unauth_action: UnauthAction,
    renews: bool,
    /// Periodic re-login: the seconds that a login lasts, and whether the next uses `prompt=none`.
    relogin: Option<(u64, bool)>,
    /// Whether the settings explicitly ask to send the access token upstream.
    needs_access_token: bool,
    logout: Logout,
}

pub enum BrowserOutcome {
    /// A valid session, and the cookies to set.
    LoggedIn(Arc<Session>, Vec<String>),
    /// No session, for this reason. Returned only if `unauth_action` is not `auth`.
    Unauthenticated(String),
    /// The plugin's own response, and the session that this request began or ended.
    Answered(Refusal, Option<Arc<Session>>),
}

/// The callback and logout paths. The settings may still hold references.
pub fn callback_paths(settings: &Fragment) -> Vec<CallbackPath> {
    let bearer_only =
        settings.get("bearer_only").and_then(|flag| flag.decode(&mut Diagnostics::default()));
    if bearer_only == Some(true) {
        return Vec::new();
    }
    let path = |key, default| match settings.get(key).as_ref().and_then(Fragment::text) {
        Some(text) => Address::from_text(text).ok().map(|address| CallbackPath::Path(address.path)),
        None => Some(default),
    };
    let callback = path("redirect_uri", CallbackPath::Suffix(DEFAULT_CALLBACK));
    let logout = path("logout_path", CallbackPath::Path(DEFAULT_LOGOUT.to_owned()));
    callback.into_iter().chain(logout).collect()
}

impl Browser {
    pub fn load(
        settings: &Settings,
        client: &Arc<Client>,
        loading: &mut LoadContext<'_>,
    ) -> Option<Self> {
        let (grants, sessions) =
            (Grants::load(settings, client, loading), Sessions::load(settings, client, loading));
        let leeway = settings.access_token_expires_leeway.into();
        let renewal = Arc::new(Renewal { grants: grants?, sessions: sessions?, leeway });
        let interval = settings.refresh_session_interval.filter(|seconds| *seconds > 0);
        let forced = settings.force_reauthorize.then_some((FORCED_LOGIN_LIFETIME, false));
        Some(Self {
            login: Login::load(settings, renewal.clone(), loading)?,
            logout: Logout::load(settings, renewal.clone(), loading)?,
            renewal,
            needs_access_token: settings
                .set_access_token_header
                .unwrap_or(settings.access_token_in_authorization_header),
            unauth_action: settings.unauth_action,
            renews: settings.renew_access_token_on_expiry != Some(false),
            relogin: forced.or(interval.map(|seconds| (seconds.into(), true))),
        })
    }

    pub fn match_strength(&self, http: &Http) -> MatchStrength {
        if self.login.is_callback(http) {
            self.login.match_strength(http)
        } else if http.path == self.logout.path && self.renewal.sessions.handle(http).is_some() {
            MatchStrength::OwnSession
        } else {
            MatchStrength::None
        }
    }

    pub async fn receive(&self, context: LoginContext<'_>) -> BrowserOutcome {
        if self.login.is_callback(context.http) {
            let (response, session) = Box::pin(self.login.finish(context)).await;
            return BrowserOutcome::Answered(response, session.map(Arc::new));
        } else if context.http.path == self.logout.path {
            let (response, session) = Box::pin(self.logout.run(context)).await;
            return BrowserOutcome::Answered(response, session);
        }
        let resumed = self.renewal.sessions.resume(context).await;
        let overdue = resumed.as_ref().ok().zip(self.relogin);
        let overdue = overdue
            .filter(|((session, _), (lifetime, _))| session.logged_in + lifetime < context.now);
        let is_silent = overdue.map(|(_, (_, is_silent))| is_silent);
        let own = &self.renewal.grants.scope;
        let wider = resumed.as_ref().ok().and_then(|(session, _)| session.widened(own));
        let outcome = match resumed {
            // The session's claims may lack some that this route's plugins need.
            Ok(_) if wider.is_some() => {
                Err(Failure::refused("the session's login did not ask for this route's `scope`"))
            }
            Ok(_) if is_silent.is_some() => {
                Err(Failure::refused("the login is due to be repeated"))
            }
            Ok((session, cookies)) => self.brought_up_to_date(session, cookies, context).await,
            Err(failure) => Err(failure),
        };
        // Do not clear the cookie: another node may just have given the browser a newer one.
        let response = match outcome {
            Ok(outcome) => return outcome,
            Err(Failure::Refused(why)) if self.unauth_action != UnauthAction::Auth => {
                return BrowserOutcome::Unauthenticated(why);
            }
            Err(Failure::Refused(why)) => {
                let scope = wider.unwrap_or_else(|| own.clone());
                Box::pin(self.login.start(context, scope, &why, is_silent == Some(true))).await
            }
            Err(failure) => {
                login::failed(&failure, &site::local(&context.http.sent.target), Vec::new())
            }
        };
        BrowserOutcome::Answered(response, None)
    }

    /// Refreshes the session's tokens if they are due, and fetches any missing userinfo.
    async fn brought_up_to_date(
        &self,
        session: Session,
        cookies: Vec<String>,
        context: LoginContext<'_>,
    ) -> Result<BrowserOutcome, Failure> {
        let (mut session, renewed) = self.renewed(Arc::new(session), context).await?;
        let client = &self.renewal.grants.client;
        // If the refresh was postponed, the provider would reject the expired token.
        let awaits_token = self.renews && session.expires <= context.now;
        if session.awaits_userinfo && client.uses_userinfo && !awaits_token {
            session = Box::pin(with_late_userinfo(session, client, context.platform)).await?;
        }
        Ok(BrowserOutcome::LoggedIn(session, [renewed, cookies].concat()))
    }

    /// Refreshes the session if it is due, and returns it with the cookies to set.
    async fn renewed(
        &self,
        session: Arc<Session>,
        context: LoginContext<'_>,
    ) -> Result<(Arc<Session>, Vec<String>), Failure> {
        if !self.renews || !self.renewal.is_due(&session, context.now) {
            return Ok((session, Vec::new()));
        }
        let has_token = context.now < session.expires;
        let has_id_token = || session.id_token.expires().is_some_and(|end| context.now < end);
        let can_wait = |failure: &Failure| match failure {
            Failure::Refused(_) => false,
            Failure::Unavailable(_) => has_token,
            Failure::Throttled(..) => has_token || (!self.needs_access_token && has_id_token()),
        };
        let outcome = match Renewal::recent_failure(&session, context.platform).filter(can_wait) {
            Some(failure) => Err(failure),
            None => self.renewal.renew(session.clone(), context).await,
        };
        match outcome {
            Ok(next) => self.renewal.sessions.cookies(context.http, &next).map(|set| (next, set)),
            Err(failure) if can_wait(&failure) => Ok((session, Vec::new())),
            Err(failure) => Err(failure),
        }
    }
}
