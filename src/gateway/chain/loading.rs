//! The context and shared dependencies that a plugin gets while it loads.

use super::plugin::Load;
use crate::base::diagnostic::Diagnostics;
use crate::base::format::yaml::Fragment;
use crate::clients::redis::{Redis, RedisSettings};
use crate::gateway::platform::Resources;
use crate::gateway::plugins::{limit, opa};
use crate::policy::variables::VariablePolicy;
use crate::token::Verifier;
use std::sync::{Arc, Mutex};

/// The dependencies that plugins are built with. A snapshot keeps them to build plugins later:
/// those from Envoy's route metadata, and those that wait for a secret.
#[derive(Clone)]
pub struct PluginDeps {
    pub verifier: Arc<Verifier>,
    /// `None` if the policy has errors. A file without `policy` gets an empty one.
    pub policy: Option<Arc<VariablePolicy>>,
    pub has_policy: bool,
    /// Whether `public-api` signs any consumer's token for any caller.
    pub allow_anonymous_signing: bool,
    pub library: Arc<Mutex<opa::Library>>,
    pub quota_headers: Arc<limit::QuotaHeaders>,
    /// Whether policies record why their rules fail.
    pub traced: bool,
    pub resources: Arc<Resources>,
}

/// The object that lists a plugin.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Owner {
    /// Such as `route` or `consumer`.
    pub kind: &'static str,
    pub id: Arc<str>,
}

impl Owner {
    pub const CONSUMER: &str = "consumer";
    pub const GROUP: &str = "consumer_group";
    pub const GLOBAL: &str = "global_rule";

    pub fn is_caller(&self) -> bool {
        [Self::CONSUMER, Self::GROUP].contains(&self.kind)
    }
}

/// The context for loading one plugin: its settings, its owner and the diagnostics.
pub struct LoadContext<'a> {
    pub part: Fragment,
    /// The whole plugin, before its references were resolved.
    pub written: &'a Fragment,
    pub owner: &'a Owner,
    pub deps: &'a Arc<PluginDeps>,
    /// The text of the configuration file. Empty if it is not available.
    pub source: &'a str,
    pub diagnostics: &'a mut Diagnostics,
}

impl LoadContext<'_> {
    /// Reports an error at one of the plugin's keys.
    pub fn fail<T>(
        &mut self,
        key: &str,
        message: impl Into<String>,
        remedy: impl Into<String>,
    ) -> Option<T> {
        self.diagnostics.push(self.part.error(key, message, remedy));
        None
    }

    pub fn warn(&mut self, key: &str, message: impl Into<String>, remedy: impl Into<String>) {
        self.diagnostics.push(self.part.warning(key, message, remedy));
    }

    pub fn redis(&self, settings: RedisSettings) -> Arc<Redis> {
        self.deps.resources.clients.redis.with(settings)
    }

    /// Validates the timeout in the setting `key`. `None` only after reporting an error.
    pub fn milliseconds(&mut self, key: &str, given: u64) -> Option<std::time::Duration> {
        if !(1..=60_000).contains(&given) {
            return self.fail(
                key,
                format!("`{key}` is out of range"),
                "give 1 to 60000 milliseconds",
            );
        }
        Some(std::time::Duration::from_millis(given))
    }

    /// The context for a nested plugin, as in `multi-auth` or `workflow`.
    pub fn inner(&mut self, part: Fragment) -> LoadContext<'_> {
        LoadContext { part, diagnostics: self.diagnostics, ..*self }
    }

    pub fn plugin<P: Load>(&mut self) -> Option<P> {
        for key in P::MISPLACED.iter().filter(|key| self.part.has(key)) {
            let message =
                format!("`{key}` belongs in a consumer's credential, and is ignored here");
            self.diagnostics.push(self.part.warning(key, message, "remove it"));
        }
        P::load(self.part.without(P::MISPLACED).decode(self.diagnostics)?, self)
    }
}
