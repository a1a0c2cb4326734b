//! What a load of the configuration takes from the process that runs it.

use crate::clients::kubernetes::Cluster;
use crate::gateway::platform::Resources;
use crate::policy::variables::CacheKeys;
use crate::secrets::references::SecretCache;
use std::collections::HashMap;
use std::sync::Arc;

/// The inputs and caches that a load needs besides the files. They persist across reloads.
pub struct Environment {
    /// The process's environment variables.
    pub(super) variables: HashMap<String, String>,
    pub resources: Arc<Resources>,
    pub(super) secrets: Arc<SecretCache>,
    /// The Kubernetes cluster that we run in.
    pub(super) cluster: Option<Cluster>,
    pub(super) cache_keys: CacheKeys,
    pub(super) purpose: Purpose,
    /// Whether a load makes the egress proxy's default authority if that is missing.
    pub(super) makes_files: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Purpose {
    #[default]
    Serving,
    /// Policies trace why their rules fail, which is slower.
    Explaining,
    /// For a candidate configuration, which must share no state with the live one.
    Candidate,
}

impl Default for Environment {
    fn default() -> Self {
        let (variables, cluster, cache_keys, purpose) = Default::default();
        let resources = Arc::<Resources>::default();
        // References and variables share their Vault logins.
        let secrets = Arc::new(SecretCache::new(resources.clients.vault.clone()));
        Self { variables, resources, secrets, cluster, cache_keys, purpose, makes_files: false }
    }
}

impl Environment {
    pub fn of_process() -> Self {
        let variables = std::env::vars_os()
            .filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()));
        Self {
            variables: variables.collect(),
            cluster: Cluster::of_process().ok(),
            ..Self::default()
        }
    }

    pub fn of_server() -> Self {
        Self { makes_files: true, ..Self::of_process() }
    }

    pub fn explaining() -> Self {
        Self { purpose: Purpose::Explaining, cluster: None, ..Self::of_process() }
    }

    /// For explaining a past decision of this environment's server. It shares no state with that.
    pub(super) fn for_past_decisions(&self) -> Self {
        let (variables, secrets) = (self.variables.clone(), Arc::new(SecretCache::of_stand_ins()));
        Self { variables, secrets, purpose: Purpose::Explaining, ..Self::default() }
    }

    pub fn for_candidate() -> Self {
        let secrets = Arc::new(SecretCache::of_stand_ins());
        Self { purpose: Purpose::Candidate, cluster: None, secrets, ..Self::of_process() }
    }
}
