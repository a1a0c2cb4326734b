//! The compiled objects of all collections, with their indexes.

use super::broken::BrokenObjects;
use super::dependencies::Dependencies;
use crate::base::digest::Digest;
use crate::config::environment::Purpose;
use crate::config::file::File;
use crate::config::policies::Policies;
use crate::gateway::chain::EnvoyFacts;
use crate::gateway::chain::{ConsumerPlugins, Consumers, PluginDeps, PluginSet};
use crate::gateway::plugins::PLUGINS;
use crate::gateway::router::{Route, Table};
use crate::gateway::upstream::{Ssls, Upstream};
use crate::gateway::upstream::{Timeouts, UpstreamRef};
use crate::model::request::Object;
use crate::policy::variables::HostPattern;
use crate::secrets::references::Vaults;
use imbl::OrdMap;
use std::sync::Arc;

/// Objects by id, each with its position.
pub type Ranked<T> = OrdMap<Arc<str>, (usize, T)>;

pub fn in_order<T: Clone>(objects: &Ranked<T>) -> Vec<T> {
    let mut objects: Vec<_> = objects.values().collect();
    objects.sort_by_key(|(position, _)| *position);
    objects.into_iter().map(|(_, object)| object.clone()).collect()
}

/// The proxy settings of a route or a service.
#[derive(Clone, Default)]
pub struct ProxySettings {
    pub upstream: Option<UpstreamRef>,
    pub timeouts: Option<Timeouts>,
    pub allows_websocket: Option<bool>,
}

impl ProxySettings {
    /// A route's settings, with those that it lacks taken from its service.
    #[must_use]
    pub fn over(self, lower: &Self) -> Self {
        Self {
            upstream: self.upstream.or_else(|| lower.upstream.clone()),
            timeouts: self.timeouts.or_else(|| lower.timeouts.clone()),
            allows_websocket: self.allows_websocket.or(lower.allows_websocket),
        }
    }
}

pub struct Service {
    pub object: Arc<Object>,
    pub hosts: Vec<HostPattern>,
    pub plugins: PluginSet,
    pub proxy: ProxySettings,
}

/// The table id for a stored route whose id collides with one in the file. It is unique because
/// real ids have no control characters.
pub fn collision_id(id: &str) -> Arc<str> {
    format!("{id}\0").into()
}

/// The compiled objects. Cheap to clone.
#[derive(Clone)]
pub struct CompiledObjects {
    pub deps: Arc<PluginDeps>,
    pub vaults: Arc<Vaults>,
    pub global_rules: Ranked<PluginSet>,
    /// The plugins of all global rules. If two rules have the same plugin, both instances run.
    pub global: PluginSet,
    pub upstreams: OrdMap<Arc<str>, Arc<Upstream>>,
    pub ssls: Ssls,
    pub services: OrdMap<Arc<str>, Arc<Service>>,
    pub plugin_configs: OrdMap<Arc<str>, PluginSet>,
    pub routes: Ranked<Arc<Route>>,
    pub consumers: Consumers,
    pub consumer_plugins: ConsumerPlugins,
    pub variables_api: PluginSet,
    /// The counters that the limits of `variables_api` share with others.
    pub variables_api_counters: Vec<Digest>,
    pub dependencies: Dependencies,
    pub broken: BrokenObjects,
}

impl CompiledObjects {
    pub fn new(file: &File, policies: &Policies) -> Self {
        let mut extensions = http::Extensions::new();
        extensions.insert(policies.library.clone());
        let deps = PluginDeps {
            registry: PLUGINS,
            verifier: file.verifier.clone(),
            policy: policies.variables.clone(),
            has_policy: file.root.has("policy"),
            envoy: file.envoy().map(|envoy| EnvoyFacts { https_port: envoy.https_port }),
            allow_anonymous_signing: file.allow_anonymous_signing,
            extensions,
            traced: file.environment.purpose == Purpose::Explaining,
            resources: file.environment.resources.clone(),
        };
        Self {
            deps: Arc::new(deps),
            vaults: Arc::default(),
            global_rules: Ranked::new(),
            global: PluginSet::default(),
            upstreams: OrdMap::new(),
            ssls: Ssls::default(),
            services: OrdMap::new(),
            plugin_configs: OrdMap::new(),
            routes: Ranked::new(),
            consumers: Consumers::new(file.environment.secrets.clone()),
            consumer_plugins: ConsumerPlugins::default(),
            variables_api: PluginSet::default(),
            variables_api_counters: Vec::new(),
            dependencies: Dependencies::default(),
            broken: BrokenObjects::default(),
        }
    }

    pub fn use_policies(&mut self, policies: &Policies) {
        let deps = Arc::make_mut(&mut self.deps);
        deps.policy.clone_from(&policies.variables);
        deps.extensions.insert(policies.library.clone());
    }

    pub fn table(&self) -> Arc<Table> {
        Arc::new(Table::new(in_order(&self.routes)))
    }
}
