//! `openid-connect`: verifies an OpenID provider's bearer tokens, and logs in browsers.

mod assertion;
mod bearer;
mod browser;
mod claims;
mod client;
mod context;
mod cookies;
mod failure;
mod grants;
mod headers;
mod id_token;
mod login;
mod logout;
mod page;
mod pending;
mod renewal;
mod rules;
mod seal;
mod session;
mod session_redis;
mod settings;
mod site;
mod store;
mod user;
mod vendor;

#[cfg(test)]
mod tests;

pub use cookies::MARK as COOKIE_MARK;
pub use headers::IDENTITY_HEADERS;
pub use vendor::has_any_tenant;

use crate::base::format::yaml::Fragment;
use crate::base::jose::Algorithm;
use crate::base::redact::detect::may_name_a_secret;
use crate::base::secret::Secret;
use crate::base::telemetry::logs::clip;
use crate::gateway::chain::Needs;
use crate::gateway::chain::{
    CallbackPath, Caller, Exchange, Load, LoadContext, MatchStrength, Plugin, Stage, Stop, User,
    add_secret,
};
use crate::gateway::expression::RequestVariable;
use crate::gateway::platform::{Claims, LoginCheck, LoginOutcome, VerifiedUser};
use crate::model::refusal::{Reason, Refusal};
use crate::model::request::Http;
use crate::rego::value;
use crate::token::{self, Identity};
use bearer::Bearer;
use browser::{Browser, BrowserOutcome};
use claims::{identity_of, make_flags_boolean, parsed, with_claims};
use client::Client;
use context::{LoginContext, seconds};
use failure::Failure;
use headers::Headers;
use rules::Rules;
use serde_json::{Value, json};
use session::Session;
use settings::{Settings, UnauthAction};
use std::sync::Arc;
use vendor::ClaimedIssuer;

pub struct OpenIdConnect {
    client: Arc<Client>,
    bearer: Option<Bearer>,
    /// `None` with `bearer_only`.
    browser: Option<Browser>,
    rules: Rules,
    headers: Headers,
    consumer_claim: Option<String>,
    anonymous_consumer: Option<String>,
}

fn identity_in(session: &Session, client: &Client) -> Result<Arc<Identity>, Failure> {
    let claims = session.claims();
    let issuer = claims.get("iss").and_then(Value::as_str).unwrap_or_default().to_owned();
    let awaits_userinfo = session.awaits_userinfo && client.uses_userinfo;
    Ok(Arc::new(Identity { awaits_userinfo, ..Identity::of_provider(&issuer, parsed(claims)?) }))
}

/// Reports settings that are unsupported and unsafe to ignore, or risky or ineffective as written.
fn lint(settings: &Settings, loading: &mut LoadContext<'_>) {
    for key in ["par", "dpop"] {
        let enabled = loading.fragment.get(key).and_then(|part| part.get("enabled"));
        if enabled.and_then(|flag| flag.decode(loading.diagnostics)) == Some(true) {
            loading.fail::<()>(key, format!("ezauthz does not support `{key}`"), "remove it");
        }
    }
    if loading.fragment.get("proxy_opts").is_some_and(|part| part.children().next().is_some()) {
        let remedy = "set `HTTPS_PROXY` and `NO_PROXY` in the server's environment instead";
        loading.fail::<()>("proxy_opts", "ezauthz does not support `proxy_opts`", remedy);
    }
    let expected = settings.token_signing_alg_values_expected.0.iter();
    for name in expected.filter(|name| Algorithm::named(name).is_none() && *name != "none") {
        let message = format!("there is no algorithm `{name}`");
        loading.fail::<()>(
            "token_signing_alg_values_expected",
            message,
            "write one such as `RS256`",
        );
    }
    let is_open = settings.discovery.as_ref().is_some_and(|url| vendor::is_multi_tenant(&url.0));
    if is_open && settings.claim_validator.issuer.valid_issuers.is_none() {
        loading.warn(
            "discovery",
            "this endpoint of Entra lets in every tenant, whose owners choose their users' claims",
            "use your tenant's, or list the tenants in `claim_validator.issuer.valid_issuers`, where `{tenantid}` is any",
        );
    }
    if settings.anonymous_consumer.is_some() && settings.consumer_claim.is_none() {
        loading.fail::<()>(
            "anonymous_consumer",
            "`anonymous_consumer` needs `consumer_claim`",
            "add it",
        );
    }
}

impl Load for OpenIdConnect {
    const NAME: &str = "openid-connect";
    const STAGES: &[Stage] = &[Stage::Authenticate];
    const PRIORITY: i64 = 2599;
    const SETS_TRUSTED_HEADERS: bool = true;

    type Settings = Settings;

    fn needs(settings: &Fragment) -> Needs {
        // A login's callback asks the provider for its settings, tokens, keys and userinfo. As in
        // APISIX, a large `timeout` is in milliseconds.
        let timeout = Needs::number(settings, "timeout", 3.0);
        Needs::waiting(
            4 * Needs::seconds(timeout.map(|it| if it > 60.0 { it / 1000.0 } else { it })),
        )
    }

    fn load(settings: Settings, loading: &mut LoadContext<'_>) -> Option<Self> {
        lint(&settings, loading);
        let client = Arc::new(Client::load(&settings, loading)?);
        let rules = Rules::load(&settings, &client, loading);
        let bearer =
            Bearer::is_configured(&settings).then(|| Bearer::load(&settings, &client, loading));
        let browser = (!settings.bearer_only).then(|| Browser::load(&settings, &client, loading));
        if bearer.is_some() && rules.as_ref().is_some_and(Rules::takes_any_audience) {
            loading.warn(
                "claim_validator",
                "a bearer token passes whichever client or API the provider made it for",
                "remove `match_with_client_id: false`, or add `valid_audiences`",
            );
        }
        Some(Self {
            client,
            bearer: bearer.map_or(Some(None), |bearer| bearer.map(Some))?,
            browser: browser.map_or(Some(None), |browser| browser.map(Some))?,
            rules: rules?,
            headers: Headers::new(&settings),
            consumer_claim: settings.consumer_claim,
            anonymous_consumer: settings.anonymous_consumer,
        })
    }

    fn generate_secrets(settings: &mut serde_json::Map<String, Value>, _: bool) {
        if settings.get("bearer_only") != Some(&true.into()) {
            let session = settings.entry("session").or_insert(json!({}));
            session.as_object_mut().into_iter().for_each(add_secret);
        }
    }

    fn variable_prefixes(settings: &Fragment) -> &'static [&'static str] {
        if settings.has("consumer_claim") {
            &[RequestVariable::OF_CLAIMS, RequestVariable::OF_CONSUMER]
        } else {
            &[RequestVariable::OF_CLAIMS]
        }
    }

    fn callback_paths(settings: &Fragment) -> Vec<CallbackPath> {
        browser::callback_paths(settings)
    }
}

#[async_trait::async_trait]
impl Plugin for OpenIdConnect {
    async fn run(&self, _: Stage, exchange: &mut Exchange<'_>) -> Result<(), Stop> {
        let context = LoginContext {
            http: exchange.http()?,
            platform: exchange.platform,
            now: seconds(exchange.policy_context.now()),
        };
        let copied = self.bearer.iter().flat_map(Bearer::copied_headers);
        let secret = copied.filter(|name| may_name_a_secret(name));
        for text in secret.filter_map(|name| context.http.header(name)) {
            exchange.policy_context.redact(Secret::new(text));
        }
        // Strip the client's identity headers now, so that later plugins do not see them.
        let forged =
            IDENTITY_HEADERS.into_iter().filter(|name| context.http.header(name).is_some());
        exchange.upstream.remove.extend(forged.map(str::to_owned));

        let mut user = self.authenticate(context, exchange).await?;
        let consumer = self.choose_consumer(user.as_ref().map(|user| &*user.identity), exchange)?;
        if let Some(user) = &mut user {
            user.consumer = consumer;
            exchange.identity = Some(user.identity.clone());
        }
        exchange.user = user.or(exchange.user.take());
        Ok(())
    }

    fn match_strength(&self, http: &Http) -> MatchStrength {
        self.browser.as_ref().map_or(MatchStrength::None, |browser| browser.match_strength(http))
    }

    fn provider(&self) -> Option<&token::Provider> {
        Some(&self.client.provider)
    }

    fn trusted_headers(&self) -> Vec<Arc<str>> {
        IDENTITY_HEADERS.map(Arc::from).into()
    }

    fn refuses_unknown_callers(&self) -> bool {
        !self.lets_anyone_pass()
    }
}

impl OpenIdConnect {
    fn lets_anyone_pass(&self) -> bool {
        self.browser.as_ref().is_some_and(|browser| browser.unauth_action == UnauthAction::Pass)
    }

    /// Finds the user, and checks the route's requirements. `None` if `unauth_action: pass` lets an
    /// unauthenticated caller through.
    async fn authenticate(
        &self,
        context: LoginContext<'_>,
        exchange: &mut Exchange<'_>,
    ) -> Result<Option<User>, Refusal> {
        let check = LoginCheck {
            http: context.http,
            provider: &self.client.provider,
            client_id: &self.client.id,
            takes_sessions: self.browser.is_some(),
            takes_bearer_tokens: self.bearer.is_some(),
            uses_userinfo: self.client.uses_userinfo,
        };
        let mut session = None;
        let verify = Box::pin(self.verify(context, exchange, &mut session));
        match context.platform.check_login(&check, verify).await? {
            LoginOutcome::User(user) => {
                self.accept(user, session.as_deref(), context.now, exchange).map(Some)
            }
            LoginOutcome::Claims(claims) => {
                self.accept_claims(claims, context, exchange).await.map(Some)
            }
            LoginOutcome::Nobody(_) if self.lets_anyone_pass() => {
                self.headers.without_access_token(&mut exchange.upstream);
                Ok(None)
            }
            LoginOutcome::Nobody(why) | LoginOutcome::Refused(why) => {
                Err(self.rules.unauthorized(&why))
            }
        }
    }

    /// Verifies the request's bearer token or session. A valid session is put in `resumed`.
    async fn verify(
        &self,
        context: LoginContext<'_>,
        exchange: &mut Exchange<'_>,
        resumed: &mut Option<Arc<Session>>,
    ) -> Result<LoginOutcome, Refusal> {
        if let Some(bearer) = &self.bearer
            && let Some(token) = Bearer::token(context.http, &self.rules)?
        {
            let identity = bearer.verify(token, &self.client, &self.rules, context).await?;
            let (identity, claims) = with_claims(identity)?;
            return Ok(LoginOutcome::User(VerifiedUser {
                identity,
                claims,
                access_token: Some(Secret::new(token)),
                scope: None,
                lacks_userinfo: false,
                lost_claims: Vec::new(),
                overridden_claims: Claims::new(),
            }));
        }
        let Some(browser) = &self.browser else {
            return Err(self.rules.unauthorized("the request has no bearer token"));
        };
        match browser.receive(context).await {
            BrowserOutcome::LoggedIn(session, cookies) => {
                if !cookies.is_empty() {
                    // A shared cache must not give the cookie to the next visitor.
                    let private = ("cache-control".to_owned(), "private".to_owned());
                    exchange.upstream.response_headers.push(private);
                }
                // Set the cookies even if a later plugin refuses: the old refresh token may be
                // spent.
                let lines = cookies.into_iter().map(|cookie| ("set-cookie".to_owned(), cookie));
                exchange.record.reply_headers.extend(lines);
                let identity = identity_in(&session, &self.client)?;
                let lacks_userinfo = session.userinfo.is_none();
                let access_token = session.access_token.as_ref().filter(|_| lacks_userinfo);
                let user = VerifiedUser {
                    identity,
                    claims: Claims::new(),
                    access_token: access_token.map(|token| Secret::new(token.text())),
                    scope: Some(session.scope.clone()),
                    lacks_userinfo,
                    lost_claims: session.lost_claims(),
                    overridden_claims: session.overridden_claims(),
                };
                *resumed = Some(session);
                Ok(LoginOutcome::User(user))
            }
            BrowserOutcome::Unauthenticated(why) => {
                if browser.unauth_action == UnauthAction::Pass {
                    exchange.policy_context.warn(format!("passed without a login: {why}"));
                }
                Ok(LoginOutcome::Nobody(why))
            }
            BrowserOutcome::Answered(response, session) => {
                let identity = session.and_then(|session| identity_in(&session, &self.client).ok());
                identity.iter().for_each(|identity| exchange.record.identify(identity));
                Err(response)
            }
        }
    }

    /// Checks a verified user against the route's requirements, and sets the upstream's headers.
    /// `session` is the user's, if this plugin has resumed it.
    fn accept(
        &self,
        user: VerifiedUser,
        session: Option<&Session>,
        now: u64,
        exchange: &mut Exchange<'_>,
    ) -> Result<User, Refusal> {
        let VerifiedUser { identity, claims, access_token, scope, .. } = user;
        let token = access_token.as_ref().map_or("", |token| token.expose());
        exchange.identify(&identity)?;
        self.require_userinfo(&identity)?;
        match &scope {
            None => self.rules.check_bearer(claims)?,
            Some(scope) => {
                let of_claims =
                    || json!({"user": claims, "id_token": claims, "access_token": token});
                self.rules.check_schema(|| session.map_or_else(of_claims, Session::document))?;
                self.rules.check_scopes(scope)?;
            }
        }
        match session {
            Some(session) => self.headers.of_session(session, now, exchange),
            None => self.headers.of_bearer(token, &identity, &mut exchange.upstream),
        }
        let needs_userinfo = self.client.uses_userinfo && (scope.is_none() || user.lacks_userinfo);
        Ok(User {
            identity,
            consumer: None,
            access_token: access_token
                .filter(|_| needs_userinfo)
                .map(|token| (token, self.client.clone() as _)),
            lost_claims: user.lost_claims,
            overridden_claims: user.overridden_claims,
            has_any_audience: scope.is_none() && !self.rules.names_audience(),
        })
    }

    /// Refuses a session that still awaits userinfo, if `claim_schema` or `consumer_claim` needs
    /// it.
    fn require_userinfo(&self, identity: &Identity) -> Result<(), Refusal> {
        let lacks = |name: &str| value::get(&identity.claims, name).is_none();
        let is_unsettled = |claim: &String| {
            let has_flag = ["email", "phone_number"].contains(&claim.as_str());
            lacks(claim) || (has_flag && lacks(&format!("{claim}_verified")))
        };
        if self.rules.describes_userinfo {
            identity.require_userinfo("`claim_schema`")
        } else if identity.awaits_userinfo && self.consumer_claim.as_ref().is_some_and(is_unsettled)
        {
            identity.require_userinfo("`consumer_claim`")
        } else {
            Ok(())
        }
    }

    /// Like `accept`, for a user known only by claims. The user counts as logged in, or as having a
    /// bearer token under `bearer_only`.
    async fn accept_claims(
        &self,
        mut claims: Claims,
        context: LoginContext<'_>,
        exchange: &mut Exchange<'_>,
    ) -> Result<User, Refusal> {
        let discovered = self.client.discover(context.platform).await?;
        let usual = self.client.issuers.iter().flatten().next().unwrap_or(&discovered.issuer);
        let tenant = claims.get("tid").and_then(Value::as_str).unwrap_or("tenant").to_owned();
        let issuer =
            claims.entry("iss").or_insert_with(|| vendor::for_tenant(usual, &tenant).into());
        let issuer = issuer.as_str().unwrap_or_default().to_owned();
        if !self.client.is_issuer(ClaimedIssuer::Token(&issuer, Some(&tenant)), &discovered.issuer)
        {
            return Err(self.rules.wrong_issuer(None));
        }
        make_flags_boolean(&mut claims);
        let is_bearer = self.browser.is_none();
        if is_bearer {
            self.rules.complete(&mut claims);
            self.rules.check_bearer(claims.clone())?;
        } else {
            self.rules.check_schema(
                || json!({"user": claims, "id_token": claims, "access_token": "<access_token>"}),
            )?;
            self.rules.check_scopes(&rules::scopes_in(&claims).unwrap_or_default())?;
        }
        let identity = identity_of(&issuer, claims)?;
        exchange.identify(&identity)?;
        self.headers.of_bearer("<access_token>", &identity, &mut exchange.upstream);
        Ok(User {
            identity,
            consumer: None,
            access_token: None,
            lost_claims: Vec::new(),
            overridden_claims: Claims::new(),
            has_any_audience: is_bearer && !self.rules.names_audience(),
        })
    }

    /// Maps the user to a consumer by `consumer_claim`, falling back to `anonymous_consumer`. A
    /// user with no consumer is refused, since they would bypass all per-consumer limits.
    fn choose_consumer(
        &self,
        identity: Option<&Identity>,
        exchange: &mut Exchange<'_>,
    ) -> Result<Option<Arc<str>>, Refusal> {
        let Some(claim) = &self.consumer_claim else { return Ok(None) };
        let read = |name: &str| value::get(&identity?.claims, name);
        // Ignore an unverified claim: users can often put any email or number in their profile.
        let verified = read(&format!("{claim}_verified")).map(value::plain_text);
        let name =
            read(claim).and_then(value::as_str).filter(|_| verified.as_deref() != Some("false"));
        let own = name.and_then(|name| exchange.consumers.named(name));
        let anonymous = || exchange.consumers.named(self.anonymous_consumer.as_deref()?);
        let Some(consumer) = own.or_else(anonymous).cloned() else {
            if identity.is_none() && self.anonymous_consumer.is_none() {
                return Ok(None);
            }
            let detail = match name {
                Some(name) => format!("openid-connect: there is no consumer {:?}", clip(name, 256)),
                None => format!(
                    "openid-connect: the claim `{claim}` is missing, not text or not verified"
                ),
            };
            return Err(Reason::ConsumerDenied
                .custom(detail)
                .json("message", "The consumer is forbidden."));
        };
        let name = consumer.username.clone();
        exchange.admit(Caller::without_credential(consumer, own.is_none()));
        Ok(Some(name))
    }
}
