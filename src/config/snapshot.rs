//! The result of a load: all that a request needs from the configuration.

use super::file::ServerSettings;
use super::managed_envoy::ManagedEnvoy;
use super::objects::broken::BrokenObjects;
use super::sources::ConfigSources;
use crate::base::erased::Erased;
use crate::clients::vault::Renewal;
use crate::gateway::platform::Live;
use crate::gateway::router::Router;
use crate::secrets::references::SecretCache;
use crate::token::Verifier;
use std::sync::Arc;

/// A complete, valid configuration. A request uses one snapshot from start to end.
pub struct Snapshot {
    pub router: Erased<Router>,
    /// The platform that serves requests. All snapshots of one environment share its resources.
    pub platform: Live,
    pub server_settings: Arc<ServerSettings>,
    pub verifier: Arc<Verifier>,
    pub secrets: Arc<SecretCache>,
    /// Identifies the configuration. Equal on all nodes with the same files and stored objects.
    pub revision: Arc<str>,
    /// The candidate configuration that `shadow` names, if it is valid.
    pub candidate: Option<Arc<Snapshot>>,
    pub broken: BrokenObjects,
    /// `None` without the `envoy` key.
    pub envoy: Option<Erased<ManagedEnvoy>>,
    /// Keeps the token of the `vault` provider alive while the snapshot serves.
    pub vault_renewal: Option<Arc<Renewal>>,
    /// What `why` compiles this configuration from again. `None` while the Admin API is off.
    pub sources: Option<Arc<ConfigSources>>,
}
