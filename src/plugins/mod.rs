//! The plugins, and what they share while they decide a request.

mod acl;
pub mod auth;
mod catalog;
mod chain;
mod configured;
mod consumer_label;
mod consumer_restriction;
pub mod consumers;
mod exchange;
pub mod ezoidc;
mod forward_auth;
pub mod headers;
mod ip_restriction;
pub mod limit;
mod loading;
mod meta;
pub mod oidc;
pub mod opa;
mod premature;
mod proxy_rewrite;
mod public_api;
mod set;
mod uri_blocker;

pub use catalog::{is_proxy_only, kinds, names, schemas};
pub use chain::{Chain, dangling, no_route};
pub use configured::Configured;
pub use exchange::Exchange;
pub use loading::{Loading, Owner, Toolkit};
pub use meta::{Meta, Settings as MetaSettings};
pub use premature::Premature;
pub use set::PluginSet;

use crate::decision::Released;
use crate::expression::Variable;
use crate::refusal::{Refusal, Response};
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};
use std::sync::Arc;

/// The stages, in the order in which they run. All of one stage ends before the next begins, so a
/// refused request has loaded nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    Screen,
    Authenticate,
    /// The end of authentication, when the consumer is known.
    Identify,
    /// Headers get the values that policies and the upstream see.
    Rewrite,
    Authorize,
    Limit,
    Attach,
}

impl Stage {
    fn name(self) -> &'static str {
        match self {
            Self::Screen => "screen",
            Self::Authenticate | Self::Identify => "authenticate",
            Self::Rewrite => "rewrite",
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

    /// Headers that it always takes from the client. They go even where the plugin is overridden.
    fn removed_headers(&self) -> &[Arc<str>] {
        &[]
    }

    /// The ordinary headers that it sets, and that say who calls. A client's copies go where the
    /// plugin is overridden.
    fn identifying_headers(&self) -> Vec<Arc<str>> {
        Vec::new()
    }

    /// Keeps credentials from the upstream where `_meta.filter` skips an authenticating plugin.
    fn hide_when_skipped(&self, _: &crate::request::Http, _: &mut Exchange<'_>) {}

    fn affinity(&self, _: &crate::request::Http) -> Affinity {
        Affinity::None
    }

    /// Whether it answers this Check with variables, which makes the guards of `variables_api` apply.
    fn returns_variables(&self, _: &crate::request::Http) -> bool {
        false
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

    /// The OpenID provider that it asks.
    fn provider(&self) -> Option<&crate::token::Provider> {
        None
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
    /// Whether it can be an action of `workflow`.
    const IS_LIMIT: bool = false;
    /// Whether `variables_api` can have it.
    const IS_FOR_VARIABLES: bool = Self::IS_LIMIT;
    /// Whether it answers at its route's path, and so belongs to no caller or global rule.
    const IS_ENDPOINT: bool = false;
    /// If it heeds only one of APISIX's settings, and leaves the others to the proxy.
    const ONLY_SETTING: Option<&'static str> = None;
    /// If consumers have credentials under its name.
    const SCHEME: Option<auth::Scheme> = None;

    type Settings: DeserializeOwned + schemars::JsonSchema;

    /// Reports the mistakes that show in the settings as they are written, so that one which waits
    /// for a secret has them found at load too.
    fn check(_: &crate::yaml::Part, _: &mut crate::diagnostic::Diagnostics) {}

    /// `None` only after an error has been reported.
    fn load(settings: Self::Settings, loading: &mut Loading<'_>) -> Option<Self>;

    /// Makes the secrets that APISIX lets a write to the Admin API leave out.
    fn complete(_settings: &mut Map<String, Value>, _is_credential: bool) {}

    /// The headers that it sets. If some consumer or group has the plugin, no client may send them.
    /// The settings may still hold references.
    fn reserved_headers(_: &crate::yaml::Part) -> Vec<String> {
        Vec::new()
    }

    /// How the names start of the variables that it can set, by finding out who calls.
    fn establishes(_: &crate::yaml::Part) -> &'static [&'static str] {
        match Self::STAGES.first() {
            Some(Stage::Authenticate) => &[Variable::OF_CONSUMER],
            Some(Stage::Identify) => &[Variable::OF_CLAIMS],
            _ => &[],
        }
    }

    /// The settings may still hold references.
    fn entrances(_: &crate::yaml::Part) -> Vec<Entrance> {
        Vec::new()
    }
}

/// For [`Load::complete`].
fn add_secret(settings: &mut Map<String, Value>) {
    let mut bytes = [0; 32];
    if settings.get("secret").is_none_or(Value::is_null)
        && aws_lc_rs::rand::fill(&mut bytes).is_ok()
    {
        settings.insert("secret".to_owned(), hex::encode(bytes).into());
    }
}
