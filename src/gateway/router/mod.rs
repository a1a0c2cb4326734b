//! The router: picks a request's route, runs its plugin chain, and returns the decision.

mod callback_paths;
mod closed;
mod credential_locations;
mod egress;
mod metadata_chains;
mod pattern;
mod reserved;
mod route;
mod table;

#[cfg(test)]
mod tests;

pub use closed::Closed;
pub use egress::opened_hosts;
pub use metadata_chains::MetadataChains;
pub use pattern::UriPattern;
pub use route::{Conditions, Route, Traffic};
pub use table::Table;

use super::chain::headers::AppendedHeader;
use super::chain::no_route;
use super::chain::{
    Chain, ConsumerPlugins, Consumers, CredentialLocation, Exchange, Onward, PluginSet, PluginState,
};
use super::platform::Platform;
use super::plugins::ezoidc::Ezoidc;
use super::upstream::egress::Egress;
use super::upstream::{Destinations, Rewrites, Ssls, set_forwarded_headers};
use crate::base::erased::Erased;
use crate::model::decision::{Decision, Outcome, Record, RequestEdits};
use crate::model::refusal::Refusal;
use crate::model::request::{
    Http, Incoming, Kind, MatchedRoute, Object, Request, RequestId, ValidationSettings,
    VariablesCall,
};
use crate::model::revocations::Revocations;
use crate::policy::context::PolicyContext;
use crate::policy::host::Limits;
use crate::policy::variables::VariablePolicy;
use crate::rego::SecretInputs;
use crate::token::{Identity, Provider, Verifier};
use credential_locations::CredentialLocations;

use reserved::Reserved;
use std::collections::BTreeSet;
use std::sync::{Arc, OnceLock};

/// The id of the route that a file with `policy` and no `routes` has.
const IMPLICIT_ROUTE: &str = "default";

/// The arguments of [`Router::new`].
pub struct Parts {
    pub verifier: Arc<Verifier>,
    pub policy: Arc<VariablePolicy>,
    pub validation: ValidationSettings,
    pub limits: Limits,
    /// `None` gives the implicit route, which runs `policy` on every path.
    pub table: Option<Arc<Table>>,
    pub metadata_chains: Arc<MetadataChains>,
    pub global: PluginSet,
    pub consumers: Consumers,
    pub consumer_plugins: ConsumerPlugins,
    /// The limit and restriction plugins for Variables calls, and for Checks in body mode.
    pub variables_api: PluginSet,
    pub closed: Closed,
    pub revocations: Arc<Revocations>,
    /// `None` without the `envoy` key.
    pub ssls: Option<Ssls>,
    /// `None` while the egress proxy is off.
    pub egress: Option<Arc<Egress>>,
}

pub struct Router {
    validation: ValidationSettings,
    limits: Limits,
    table: Arc<Table>,
    has_implicit_route: bool,
    metadata_chains: Arc<MetadataChains>,
    global: PluginSet,
    consumers: Erased<Consumers>,
    consumer_plugins: ConsumerPlugins,
    /// The chain for Variables calls, which have no route.
    variables: PluginSet,
    variables_api: PluginSet,
    closed: Closed,
    revocations: Arc<Revocations>,
    ssls: Option<Ssls>,
    egress: Option<Arc<Egress>>,
    verifier: Arc<Verifier>,
    reserved: Reserved,
    credential_locations: OnceLock<CredentialLocations>,
    label_names: OnceLock<BTreeSet<Arc<str>>>,
    policy: Arc<VariablePolicy>,
}

impl Router {
    pub fn new(parts: Parts) -> Self {
        let built_in = Ezoidc::built_in(parts.verifier.clone(), parts.policy.clone());
        let variables = PluginSet::from_iter([Arc::new(built_in)]);
        let implicit = || Route {
            matched: MatchedRoute {
                route: Some(Object::new(IMPLICIT_ROUTE.into(), None, serde_json::json!({}))),
                ..MatchedRoute::default()
            },
            conditions: Conditions { uris: vec![UriPattern::any()], ..Conditions::default() },
            plugins: Ok(variables.clone()),
            destinations: Destinations::default(),
        };
        Self {
            validation: parts.validation,
            limits: parts.limits,
            has_implicit_route: parts.table.is_none(),
            table: parts.table.unwrap_or_else(|| Arc::new(Table::new(vec![Arc::new(implicit())]))),
            metadata_chains: parts.metadata_chains,
            global: parts.global,
            consumers: Erased::new(parts.consumers),
            consumer_plugins: parts.consumer_plugins,
            variables,
            variables_api: parts.variables_api,
            closed: parts.closed,
            revocations: parts.revocations,
            ssls: parts.ssls,
            egress: parts.egress,
            verifier: parts.verifier,
            reserved: Reserved::new(parts.policy.variables()),
            credential_locations: OnceLock::new(),
            label_names: OnceLock::new(),
            policy: parts.policy,
        }
    }

    pub fn revocations(&self) -> &Revocations {
        &self.revocations
    }

    pub fn variable_policy(&self) -> &VariablePolicy {
        &self.policy
    }

    /// Whether a route with an upstream, or one that answers by itself, takes this request.
    pub fn has_gateway_route(&self, incoming: &Incoming) -> bool {
        let http = Box::new(incoming.clone()).validate(ValidationSettings::default());
        http.is_ok_and(|http| !matches!(self.table.choose(&http, Some(Traffic::Gateway)), Ok(None)))
    }

    /// The rules and data that feed variable definitions, and so may hold secrets.
    pub fn secret_inputs(&self) -> &SecretInputs {
        self.policy.secret_inputs()
    }

    /// The OpenID providers that plugins use, some of them more than once.
    pub fn providers(&self) -> impl Iterator<Item = Provider> {
        let plugins = self.table.plugin_sets().chain([&self.global]).flat_map(PluginSet::iter);
        plugins.filter_map(|configured| configured.plugin().ok()?.provider().cloned())
    }

    pub fn has_implicit_route(&self) -> bool {
        self.has_implicit_route
    }

    /// Every location in this request where some plugin would look for a credential.
    pub fn credential_locations(&self, incoming: &Incoming) -> Vec<CredentialLocation> {
        let from_metadata = self.metadata_chains.chain(&incoming.route_metadata).ok().flatten();
        let own = self.credential_locations.get_or_init(|| {
            let sets = self.table.plugin_sets().chain(self.consumer_plugins.sets());
            CredentialLocations::of(sets.chain([&self.global]))
        });
        let from_metadata = CredentialLocations::of(from_metadata.as_deref().into_iter());
        [own.in_request(incoming), from_metadata.in_request(incoming)].concat()
    }

    /// Decides a client's request for a proxy.
    pub async fn check(
        &self,
        id: RequestId,
        incoming: Box<Incoming>,
        platform: &dyn Platform,
    ) -> Decision {
        // The query is left out of the record: it often holds credentials.
        let mut record = Record {
            method: Some(incoming.method.clone()),
            host: Some(incoming.authority.clone()),
            path: Some(incoming.raw_path().to_owned()),
            remote_addr: incoming.source.address.map(|address| address.ip()),
            ..Record::default()
        };
        let outcome =
            self.route(id, incoming, platform, &mut record).await.unwrap_or_else(Outcome::Refuse);
        Decision { outcome, record }
    }

    async fn route(
        &self,
        id: RequestId,
        mut incoming: Box<Incoming>,
        platform: &dyn Platform,
        record: &mut Record,
    ) -> Result<Outcome, Refusal> {
        let forged = reserved::take_consumer_headers(&mut incoming);
        let hop = incoming.egress_hop();
        // On the egress proxy, `X-Forwarded-For` is the program's own.
        let trusted_hops = if hop.is_some() { 0 } else { self.validation.trusted_hops };
        let mut http = incoming.validate(ValidationSettings { trusted_hops, ..self.validation })?;
        record.remote_addr = http.remote_addr;
        self.closed.screen(&http.path)?;
        if let Some(hop) = hop {
            return Box::pin(self.route_egress(id, http, hop, forged, platform, record)).await;
        }
        let ssls = self.ssls.as_ref().filter(|_| http.sent.is_managed());
        ssls.map_or(Ok(()), |ssls| ssls.screen(&mut http))?;
        let (from_metadata, unrouted) =
            (self.metadata_chains.chain(&http.sent.route_metadata)?, MatchedRoute::default());
        if from_metadata.is_some() || self.has_implicit_route {
            self.closed.screen_policies()?;
        }
        let (route, is_at_callback_path) =
            if from_metadata.is_some() { (None, false) } else { self.choose(&http)? };
        let matched = route.map_or(&unrouted, |route| &route.matched);
        record.route = matched
            .id()
            .cloned()
            .or_else(|| from_metadata.as_ref().map(|_| "(Envoy's metadata)".into()));
        let managed_route = route.filter(|_| ssls.is_some());
        if managed_route.is_some_and(|route| route.traffic() == Some(Traffic::Egress)) {
            return Err(no_route(
                "the route has `ezoidc` and no upstream, so it does not serve `envoy.listen`; give it `upstream`",
            ));
        }
        let plugins = match route {
            Some(route) => Some(route.plugins.as_ref().map_err(Refusal::clone)?),
            None => from_metadata.as_deref(),
        };
        let request = Arc::new(Request { id, kind: Kind::Check(http) });
        let chain = Chain {
            variables_api: &self.variables_api,
            consumer_plugins: &self.consumer_plugins,
            global: &self.global,
            route: plugins,
            is_at_callback_path,
            onward: managed_route
                .map_or(Onward::Unmanaged, |route| Onward::Upstream(&route.destinations)),
        };
        let (mut outcome, appended_headers) =
            self.run(chain, &request, matched, None, platform, record).await;
        self.finish_edits(&mut outcome, &request, forged, appended_headers);
        Ok(outcome)
    }

    /// Strips the client's `forged` and reserved headers from an allowed request.
    fn finish_edits(
        &self,
        outcome: &mut Outcome,
        request: &Request,
        forged: Vec<String>,
        appended_headers: Vec<AppendedHeader>,
    ) {
        if let (Outcome::Allow(upstream), Some(http)) = (outcome, request.http()) {
            upstream.remove.extend(forged);
            self.reserved.strip(http, appended_headers, upstream);
        }
    }

    /// Picks the route, and says whether it matched only by a callback path.
    fn choose(&self, http: &Http) -> Result<(Option<&Route>, bool), Refusal> {
        let Some(id) = http.sent.extensions.get("route") else {
            // Without the egress proxy, a route like its routes has merely lost its upstream. It must
            // still match, or a less guarded route would take its requests.
            let is_shared = self.egress.is_some() && http.sent.is_managed();
            let matched = self.table.choose(http, is_shared.then_some(Traffic::Gateway))?;
            let by_callback = self.table.callback_paths.choose(http, matched);
            return Ok((by_callback.or(matched), by_callback.is_some()));
        };
        let missing = || {
            Refusal::misconfigured(format!(
                "the context extension `route` is `{id}`, and no enabled route has that id"
            ))
        };
        self.table.by_id(id).ok_or_else(missing).map(|route| (Some(route), false))
    }

    async fn run(
        &self,
        chain: Chain<'_>,
        request: &Arc<Request>,
        matched: &MatchedRoute,
        proxy_caller: Option<Arc<Identity>>,
        platform: &dyn Platform,
        record: &mut Record,
    ) -> (Outcome, Vec<AppendedHeader>) {
        platform.on_chain(request);
        let policy_context = &PolicyContext::new(request, platform, &self.limits, platform.now());
        let mut exchange = Exchange {
            request,
            matched,
            consumers: &self.consumers,
            label_names: &self.label_names,
            revocations: &self.revocations,
            platform,
            policy_context,
            record,
            identity: None,
            proxy_caller,
            caller: None,
            user: None,
            is_whitelisted: false,
            upstream: RequestEdits::default(),
            is_managed: self.ssls.is_some()
                && request.http().is_some_and(|http| http.sent.is_managed()),
            rewrites: Rewrites::default(),
            appended_headers: Vec::new(),
            state: PluginState::default(),
            returns_variables: false,
            counted: Vec::new(),
            replaced: Vec::new(),
            leases: Vec::new(),
            is_dry_run: false,
            are_limits_overridden: false,
            is_traced: self.policy.is_traced(),
        };
        if let Some(http) = request.http() {
            self.reserved.hide(http, &self.consumer_plugins, &mut exchange.upstream);
            if exchange.is_managed && exchange.proxy_caller.is_none() {
                let is_behind_proxy = self.validation.is_behind_proxy();
                set_forwarded_headers(http, is_behind_proxy, &mut exchange.upstream);
            }
        }
        if let Onward::Egress(_, target) = chain.onward
            && let Err(refusal) = Box::pin(self.begin_egress(target, &mut exchange)).await
        {
            return (Outcome::Refuse(refusal), Vec::new());
        }
        (chain.run(&mut exchange).await, exchange.appended_headers)
    }

    /// Gives a workload the variables that it may read.
    pub async fn variables(
        &self,
        id: RequestId,
        call: VariablesCall,
        platform: &dyn Platform,
    ) -> Decision {
        let mut record = Record {
            remote_addr: call.peer.map(|peer| peer.ip().to_canonical()),
            ..Record::default()
        };
        if let Err(refusal) = self.closed.screen_policies() {
            return Decision { outcome: Outcome::Refuse(refusal), record };
        }
        let request = Arc::new(call.into_request(id, !self.variables_api.is_empty()));
        let chain = Chain {
            variables_api: &self.variables_api,
            consumer_plugins: &self.consumer_plugins,
            global: &PluginSet::default(),
            route: Some(&self.variables),
            is_at_callback_path: false,
            onward: Onward::Unmanaged,
        };
        let (outcome, _) =
            self.run(chain, &request, &MatchedRoute::default(), None, platform, &mut record).await;
        Decision { outcome, record }
    }
}
