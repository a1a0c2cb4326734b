//! The plugins, and what they share while they decide a request.

mod acl;
pub mod auth;
mod catalog;
mod chain;
mod consumer_label;
mod consumer_restriction;
pub mod consumers;
mod exchange;
pub mod ezoidc;
mod forward_auth;
mod ip_restriction;
pub mod limit;
mod meta;
pub mod oidc;
pub mod opa;
mod public_api;
mod uri_blocker;

pub use catalog::{Configured, Loading, Owner, Toolkit, is_proxy_only, names, schemas};
pub use chain::{Chain, PluginSet, dangling, no_route};
pub use exchange::Exchange;
pub use meta::{Meta, Settings as MetaSettings};

use crate::decision::{Refusal, Released, Response};
use serde::de::DeserializeOwned;
use std::sync::Arc;

/// The stages, in the order in which they run. All of one stage ends before the next begins, so a
/// refused request has loaded nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    Screen,
    Authenticate,
    /// The end of authentication, when the consumer is known.
    Identify,
    Authorize,
    Limit,
    Attach,
}

impl Stage {
    fn name(self) -> &'static str {
        match self {
            Self::Screen => "screen",
            Self::Authenticate | Self::Identify => "authenticate",
            Self::Authorize => "authorize",
            Self::Limit => "limit",
            Self::Attach => "attach",
        }
    }
}

/// Why a chain ends early.
pub enum Stop {
    Refuse(Refusal),
    /// The caller gets these, and the upstream is not called.
    Reply(Vec<Released>),
    Respond(Response),
}

impl From<Refusal> for Stop {
    fn from(refusal: Refusal) -> Self {
        Self::Refuse(refusal)
    }
}

impl From<Response> for Stop {
    fn from(response: Response) -> Self {
        Self::Respond(response)
    }
}

/// A path that must reach a plugin even if its route does not match.
pub enum Entrance {
    Path(String),
    /// After any path of the route.
    Suffix(&'static str),
}

/// How sure a plugin is that a request at one of its entrances is for it. A later one is surer.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Affinity {
    None,
    Callback,
    OwnSession,
    OwnState,
    OwnLogin,
}

#[async_trait::async_trait]
pub trait Plugin: Send + Sync {
    /// Called once for each of its stages.
    async fn run(&self, stage: Stage, exchange: &mut Exchange<'_>) -> Result<(), Stop>;

    /// Headers that the upstream takes for this plugin's word. A client's copies go even where
    /// the plugin is skipped, disabled or overridden.
    fn vouched_headers(&self) -> Vec<Arc<str>> {
        Vec::new()
    }

    fn affinity(&self, _: &crate::request::Http) -> Affinity {
        Affinity::None
    }

    /// The longest that a limit holds up a Check.
    fn longest_wait(&self) -> std::time::Duration {
        std::time::Duration::ZERO
    }

    /// The names under which it shares counters with other limits.
    fn sharings(&self) -> Vec<limit::Sharing> {
        Vec::new()
    }

    /// Where it looks for credentials, so that a log can leave them out.
    fn carriers(&self) -> Vec<auth::Carrier> {
        Vec::new()
    }

    /// Whether a stranger is refused.
    fn is_guard(&self) -> bool {
        false
    }
}

/// A plugin that the configuration can name.
trait Load: Plugin + Sized + 'static {
    const NAME: &'static str;
    const STAGES: &'static [Stage];
    /// APISIX's. Within a stage, a higher one runs first.
    const PRIORITY: i64;
    /// The fields of a credential, which tutorials put on routes too.
    const MISPLACED: &'static [&'static str] = &[];
    /// Whether it can have [`Plugin::vouched_headers`].
    const VOUCHES: bool = false;
    /// Whether it must be loaded again when a module or data changes.
    const READS_POLICIES: bool = false;

    type Settings: DeserializeOwned + schemars::JsonSchema;

    /// `None` only after an error has been reported.
    fn load(settings: Self::Settings, loading: &mut Loading<'_>) -> Option<Self>;

    /// The settings may still hold references.
    fn entrances(_: &crate::yaml::Part) -> Vec<Entrance> {
        Vec::new()
    }
}
