//! All of a configuration that Envoy's resources are made from.

use super::file::ServerSettings;
use super::file::envoy::{EnvoySettings, MAX_BODY_BYTES};
use crate::gateway::chain::{ConsumerPlugins, Needs, PluginSet};
use crate::gateway::router::Table;
use crate::gateway::upstream::egress::Egress;
use crate::gateway::upstream::{Destination, Ssls};
use crate::model::request::ValidationSettings;
use crate::secrets::references::SecretCache;
use std::sync::Arc;
use std::time::Duration;

pub struct ManagedEnvoy {
    pub settings: Arc<EnvoySettings>,
    pub server_settings: Arc<ServerSettings>,
    pub validation: ValidationSettings,
    pub ssls: Ssls,
    pub egress: Option<Arc<Egress>>,
    /// Holds the certificates that are references, which change without a reload.
    pub secrets: Arc<SecretCache>,
    pub(super) table: Arc<Table>,
    /// The plugins that can run on every route.
    pub(super) shared: [PluginSet; 2],
    pub(super) consumer_plugins: ConsumerPlugins,
    /// How much longer than by default a policy may run.
    pub(super) policy_wait: Duration,
}

impl ManagedEnvoy {
    /// Every route's destinations. Equal ones have the same names.
    pub fn destinations(&self) -> impl Iterator<Item = &Arc<Destination>> {
        self.table.routes().flat_map(|route| route.destinations.all())
    }

    /// The most that any request's plugins need.
    pub fn needs(&self) -> Needs {
        fn most<'a>(sets: impl Iterator<Item = &'a PluginSet>) -> Needs {
            sets.map(PluginSet::needs).fold(Needs::default(), Needs::or)
        }
        // A request has the plugins of a consumer and of its group, and evaluates a policy twice.
        let (caller, policy) =
            (most(self.consumer_plugins.sets()), Needs::waiting(self.policy_wait));
        let parts = [most(self.table.plugin_sets()), caller, caller, policy, policy];
        let all = self.shared.iter().map(PluginSet::needs).chain(parts);
        let all = all.fold(Needs::default(), Needs::and);
        let body_bytes = all.body_bytes.max(self.settings.max_body_bytes).min(MAX_BODY_BYTES);
        Needs { body_bytes, ..all }
    }
}
