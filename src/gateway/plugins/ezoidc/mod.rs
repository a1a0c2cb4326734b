//! The `ezoidc` plugin: verifies the token, evaluates the policy, and releases variables.

mod destination;
mod headers;
mod hiding;
mod identity;
mod scrubbing;
mod settings;
mod values;

#[cfg(test)]
mod tests;

use crate::base::telemetry::logs::clip;
use crate::gateway::chain::{
    Configured, CredentialLocation, Exchange, Load, LoadContext, Plugin, PluginType, Stage, Stop,
};
use crate::model::decision::Grant;
use crate::model::refusal::{Reason, Refusal};
use crate::model::request::{
    Arguments, Body, Http, Kind, MAX_PARAMS_DEPTH, Params, ProxyKind, Request, Selection,
};
use crate::policy::variables::{
    Granted, Names, PolicyInput, REFUSED, Unlisted, Variable, VariablePolicy,
};
use crate::rego::{Value, value};
use crate::token::{Identity, Verifier};

use settings::{Mode, RawSettings, Settings, TokenSource};
use std::collections::BTreeSet;
use std::sync::Arc;
use values::{PlatformStores, report_failure};

const LOGGED_PARAMS: usize = 32;

pub struct Ezoidc {
    verifier: Arc<Verifier>,
    policy: Arc<VariablePolicy>,
    settings: Settings,
    /// The client's headers that never go upstream from this route.
    hidden: BTreeSet<String>,
}

/// The caller that this plugin has identified, on its way to the policy.
struct Identified(Arc<Identity>);

/// Proof that the policy allowed the request. No variable is loaded without one.
struct Permit {
    grant_context: GrantContext,
    granted: Granted,
}

/// The inputs that are fixed before the policy first runs, and reused to resolve the variables.
struct GrantContext {
    request: Arc<Request>,
    identity: Arc<Identity>,
    mode: Mode,
    params: Value,
    /// What the caller asks for, and what the proxy's route lets it have.
    names: Selection,
    narrowed: Names,
}

impl GrantContext {
    fn policy_input<'a>(&'a self, exchange: &'a Exchange<'_>) -> PolicyInput<'a> {
        let Self { request, identity, params, .. } = self;
        PolicyInput {
            request,
            identity,
            params,
            route: exchange.matched.id(),
            consumer: exchange.consumer(),
            policy_context: exchange.policy_context,
        }
    }
}

impl Load for Ezoidc {
    const NAME: &str = "ezoidc";
    const STAGES: &[Stage] = &[Stage::Identify, Stage::Authorize, Stage::Attach];
    /// Runs after the other plugins, so that the policy sees their changes.
    const PRIORITY: i64 = 1500;
    const READS_POLICIES: bool = true;

    type Settings = RawSettings;

    fn load(raw: Self::Settings, loading: &mut LoadContext<'_>) -> Option<Self> {
        let deps = loading.deps;
        if !deps.has_policy {
            return loading.fail("", "the `ezoidc` plugin has no policy", "add `policy`");
        }
        Some(Self::new(deps.verifier.clone(), deps.policy.clone()?, raw.into()))
    }
}

#[async_trait::async_trait]
impl Plugin for Ezoidc {
    async fn run(&self, stage: Stage, exchange: &mut Exchange<'_>) -> Result<(), Stop> {
        match stage {
            Stage::Identify => Ok(self.authenticate(exchange).await?),
            Stage::Attach => self.attach(exchange).await,
            _ => Ok(self.authorize(exchange).await?),
        }
    }

    fn credential_locations(&self) -> Vec<CredentialLocation> {
        self.settings.token_from.iter().map(TokenSource::location).collect()
    }

    fn returns_variables(&self, http: &Http) -> bool {
        matches!(self.settings.under(&http.sent.extensions), Ok((Mode::Body, _)))
    }

    fn answers_requests(&self) -> bool {
        self.settings.mode == Mode::Body
    }

    fn reads_body(&self) -> bool {
        self.settings.mode == Mode::Body || self.policy.reads_body()
    }

    fn refuses_unknown_callers(&self) -> bool {
        self.policy.decides_requests() || self.settings.mode == Mode::Headers
    }
}

impl Ezoidc {
    /// The plugin with its defaults, for Variables calls and the implicit route.
    pub fn built_in(verifier: Arc<Verifier>, policy: Arc<VariablePolicy>) -> Configured {
        static TYPE: PluginType = PluginType::of::<Ezoidc>();
        let plugin = Self::new(verifier, policy, RawSettings::default().into());
        Configured::built_in(&TYPE, Arc::new(plugin))
    }

    fn new(verifier: Arc<Verifier>, policy: Arc<VariablePolicy>, settings: Settings) -> Self {
        let could_set = |header: &&str| {
            policy.variables().iter().any(|variable| {
                settings.variables.include(&variable.name)
                    && variable.header.as_deref() == Some(header)
            })
        };
        // Hide the caller's token, or the upstream could use it to call us.
        let sources = settings.token_from.iter().filter(|_| settings.hide_credentials);
        let settable = ["authorization", "cookie"].into_iter().filter(could_set);
        let hidden =
            settable.chain(sources.filter_map(TokenSource::header)).map(str::to_owned).collect();
        Self { verifier, policy, settings, hidden }
    }

    async fn authenticate(&self, exchange: &mut Exchange<'_>) -> Result<(), Refusal> {
        let identity = identity::identify(&self.settings, &self.verifier, exchange).await?;
        exchange.state.push(Identified(identity.clone()));
        // A consumer's identity is empty, so it must not replace a user's for limits and the log.
        if identity.issuer.is_some() || exchange.identity.is_none() {
            exchange.identify(&identity).map_err(|refusal| self.settings.challenged(refusal))?;
            exchange.identity = Some(identity);
        }
        self.hide_early(exchange);
        Ok(())
    }

    async fn authorize(&self, exchange: &mut Exchange<'_>) -> Result<(), Refusal> {
        let request = exchange.request;
        let skipped = || Refusal::internal("the chain skipped authentication");
        let Identified(identity) = *exchange.state.take().ok_or_else(skipped)?;
        let (mode, narrowed) = match request.http() {
            Some(http) => self.settings.under(&http.sent.extensions)?,
            None => (Mode::Body, Names::All),
        };
        let Arguments { params, names } = arguments(request, mode)?;
        exchange.record.params =
            params.keys().take(LOGGED_PARAMS).map(|name| clip(name, 64).to_owned()).collect();
        let params = value::from_owned_json(params.into(), MAX_PARAMS_DEPTH)
            .ok_or(Reason::BadParams.because("params hold a number that is out of range"))?;

        let grant_context =
            GrantContext { request: exchange.current(), identity, mode, params, names, narrowed };
        // Envoy's network filter uses only allow or deny, so it cannot carry variables.
        let can_carry =
            request.http().is_none_or(|http| http.sent.proxy_kind != ProxyKind::NetworkFilter);
        let delivers = |variable: &Variable, grant| {
            let leaves = match mode {
                Mode::Headers => grant >= Grant::Read && variable.is_attached(),
                Mode::Body => grant == Grant::Read,
            };
            let lists = [&self.settings.variables, &grant_context.narrowed];
            let is_wanted = can_carry
                && leaves
                && grant_context.names.includes(&variable.name)
                && lists.iter().all(|names| names.include(&variable.name));
            let is_unbound = is_wanted
                && mode == Mode::Headers
                && !self.policy.attaches_unlisted(variable)
                && !lists.iter().any(|names| names.list(&variable.name));
            if is_unbound && exchange.is_traced {
                exchange.policy_context.warn(format!(
                    "`{}` is not attached: it has no `hosts`, and other variables do",
                    variable.name
                ));
            }
            let objection = (is_wanted && mode == Mode::Headers)
                .then(|| destination::objection(variable, exchange))
                .flatten();
            if let Some(why) = objection.filter(|_| exchange.is_traced) {
                exchange.policy_context.warn(format!("`{}` is not attached: {why}", variable.name));
            }
            is_wanted && !is_unbound && objection.is_none()
        };
        let granted = self.policy.grant(&grant_context.policy_input(exchange), delivers).await?;
        exchange.record.granted = self.policy.names(&granted);
        exchange.platform.on_grant(&self.policy, &granted, exchange.record);
        if self.needs_a_variable(mode) && granted.delivers_nothing() {
            return Err(nothing_attached("no variable that may go on this request is granted"));
        }
        exchange.state.push(Permit { grant_context, granted });
        Ok(())
    }

    /// Whether the request passes only if a variable is attached. Anyone can get a valid token from
    /// a public issuer, so without `allow.request` a token alone must not be enough.
    fn needs_a_variable(&self, mode: Mode) -> bool {
        mode == Mode::Headers && !self.policy.decides_requests()
    }

    /// Grants the members of families that the caller has named. That may call a provider, so it
    /// waits for the last stage, when every limit has passed.
    async fn grant_named(
        &self,
        grant_context: &GrantContext,
        granted: &mut Granted,
        exchange: &mut Exchange<'_>,
    ) -> Result<(), Refusal> {
        let GrantContext { names, narrowed, .. } = grant_context;
        let delivers = |member: &Variable, grant| {
            let lists = [&self.settings.variables, narrowed];
            grant == Grant::Read && lists.iter().all(|list| list.include(&member.name))
        };
        let (input, stores) =
            (grant_context.policy_input(exchange), PlatformStores(exchange.platform));
        let unlisted = self.policy.grant_named(&input, granted, names, delivers, &stores).await?;
        for Unlisted { name, error, family } in unlisted {
            exchange.platform.on_unavailable(&family);
            report_failure(exchange, &name, &error)?;
            exchange.record.unavailable.push(name);
        }
        exchange.record.unavailable.dedup();
        Ok(())
    }

    async fn attach(&self, exchange: &mut Exchange<'_>) -> Result<(), Stop> {
        let skipped = || Refusal::internal("the chain skipped authorization");
        let Permit { grant_context, mut granted } = *exchange.state.take().ok_or_else(skipped)?;
        let platform = exchange.platform;
        platform.on_attach(&self.policy);
        if !grant_context.names.is_empty() {
            Box::pin(self.grant_named(&grant_context, &mut granted, exchange)).await?;
        }
        let (input, recorded) = (grant_context.policy_input(exchange), platform.recorded_grants());
        if !recorded.is_empty() {
            Box::pin(self.policy.grant_members(&input, &mut granted, recorded)).await?;
        }
        let loaded = platform.load(&self.policy.sources(&granted)).await;
        let defined =
            self.policy.define(&input, &mut granted, loaded, &PlatformStores(platform)).await;
        if granted.has_members() {
            exchange.record.granted = self.policy.names(&granted);
            platform.on_grant(&self.policy, &granted, exchange.record);
        }
        let resolved =
            self.policy.resolve(&grant_context.policy_input(exchange), &granted, defined?).await?;
        for name in &resolved.unavailable {
            platform.on_unavailable(self.policy.families().of(name).map_or(name, |it| &it.label));
        }
        for (variable, error) in &resolved.failed {
            report_failure(exchange, &variable.name, error)?;
        }
        exchange.record.unavailable.extend(resolved.unavailable.iter().cloned());
        if grant_context.mode == Mode::Headers {
            if self.needs_a_variable(grant_context.mode) && resolved.released.is_empty() {
                return Err(nothing_attached("no granted variable has a value").into());
            }
            self.hide(exchange);
            headers::attach(&resolved, exchange)?;
            scrubbing::plan(&resolved, exchange);
        }
        let names = resolved.released.iter().map(|(variable, _)| variable.name.clone());
        exchange.record.released.extend(names);
        exchange.record.add_use(resolved.read, resolved.cases);
        match grant_context.mode {
            Mode::Headers => Ok(()),
            Mode::Body => Err(Stop::Variables(
                resolved.released.into_iter().map(|(_, released)| released).collect(),
            )),
        }
    }
}

fn nothing_attached(why: &str) -> Refusal {
    Reason::NothingAttached
        .because(REFUSED)
        .detail(format!("the policy has no `allow.request`, and {why}"))
}

fn arguments(request: &Request, mode: Mode) -> Result<Arguments, Refusal> {
    let body = match &request.kind {
        Kind::Variables { params, .. } => return params.parse(),
        Kind::Check(http) if mode == Mode::Body => {
            http.require_own_reply().map(|()| &http.sent.body)?
        }
        Kind::Check(http) => &http.sent.body,
    };
    match (mode, body) {
        (Mode::Headers, _) | (Mode::Body, Body::Empty) => Ok(Arguments::default()),
        (Mode::Body, Body::Whole(bytes)) => Params::Body(bytes.clone()).parse(),
        (Mode::Body, Body::Partial(_)) => Err(Refusal::partial_body()),
        (Mode::Body, Body::Withheld) => Err(Refusal::misconfigured(
            "body mode needs the request body; set `with_request_body` on this Envoy route",
        )),
    }
}
