//! The traits that a plugin implements, and the stages in which it runs.

use super::exchange::Exchange;
use super::loading::LoadContext;
use crate::gateway::expression::RequestVariable;
use crate::model::decision::Released;
use crate::model::refusal::Refusal;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};
use std::sync::Arc;

/// The stages of a chain, in running order. Each ends before the next begins, so no variable is
/// loaded for a request that gets refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    Screen,
    Authenticate,
    /// The last step of authentication. The consumer is already known here.
    Identify,
    /// Sets the header values that policies and the upstream see.
    Rewrite,
    Authorize,
    Limit,
    Attach,
}

impl Stage {
    pub fn name(self) -> &'static str {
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
    /// The caller gets these variables, and the upstream is not called.
    Variables(Vec<Released>),
}

impl From<Refusal> for Stop {
    fn from(refusal: Refusal) -> Self {
        Self::Refuse(refusal)
    }
}

/// A login callback or logout path. It must reach its plugin even if the route does not match.
pub enum CallbackPath {
    Path(String),
    /// A suffix that may follow any path of the route.
    Suffix(&'static str),
}

/// Ranks routes that share a callback path. Variants go from the weakest match to the strongest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum MatchStrength {
    None,
    Callback,
    OwnSession,
    OwnState,
    OwnLogin,
}

#[async_trait::async_trait]
pub trait Plugin: Send + Sync {
    /// Called once in each of the plugin's stages.
    async fn run(&self, stage: Stage, exchange: &mut Exchange<'_>) -> Result<(), Stop>;

    /// Trusted headers: those that the upstream assumes this plugin has set. A client's copies are
    /// stripped even when the plugin is skipped, disabled or overridden.
    fn trusted_headers(&self) -> Vec<Arc<str>> {
        Vec::new()
    }

    /// Client headers that the plugin always removes, even when it is overridden.
    fn removed_headers(&self) -> &[Arc<str>] {
        &[]
    }

    /// Ordinary headers that the plugin sets and that identify the caller, such as `authorization`.
    /// A client's copies are stripped when the plugin is overridden.
    fn identifying_headers(&self) -> Vec<Arc<str>> {
        Vec::new()
    }

    /// Hides credentials from the upstream when `_meta.filter` skips an authentication plugin.
    fn hide_when_skipped(&self, _: &crate::model::request::Http, _: &mut Exchange<'_>) {}

    fn match_strength(&self, _: &crate::model::request::Http) -> MatchStrength {
        MatchStrength::None
    }

    /// Whether the plugin answers this Check with variables. If so, `variables_api`'s plugins run
    /// too.
    fn returns_variables(&self, _: &crate::model::request::Http) -> bool {
        false
    }

    /// The longest that this limit can delay a Check.
    fn longest_wait(&self) -> std::time::Duration {
        std::time::Duration::ZERO
    }

    /// The names under which this limit shares counters with other limits.
    fn shared_counters(&self) -> Vec<crate::gateway::plugins::limit::SharedCounter> {
        Vec::new()
    }

    /// The plugin's credential locations, so that the decision log can redact them.
    fn credential_locations(&self) -> Vec<super::credential_location::CredentialLocation> {
        Vec::new()
    }

    /// The OpenID provider that the plugin uses.
    fn provider(&self) -> Option<&crate::token::Provider> {
        None
    }

    /// Whether the plugin refuses unknown callers.
    fn is_guard(&self) -> bool {
        false
    }
}

/// How a plugin is registered and built from its settings.
pub trait Load: Plugin + Sized + 'static {
    const NAME: &'static str;
    const STAGES: &'static [Stage];
    /// The plugin's priority in APISIX. Within a stage, a higher priority runs first.
    const PRIORITY: i64;
    /// Credential fields that tutorials also put on routes. There they are ignored with a warning.
    const MISPLACED: &'static [&'static str] = &[];
    /// Whether the plugin may return any [`Plugin::trusted_headers`].
    const SETS_TRUSTED_HEADERS: bool = false;
    /// Whether the plugin must be reloaded when a Rego module or data changes.
    const READS_POLICIES: bool = false;
    /// Whether the plugin is a limit, and so can be an action of `workflow`.
    const IS_LIMIT: bool = false;
    /// Whether the plugin is allowed in `variables_api`.
    const IS_FOR_VARIABLES: bool = Self::IS_LIMIT;
    /// Whether the plugin serves an endpoint at its route's path. Consumers, groups and global
    /// rules cannot have such a plugin.
    const IS_ENDPOINT: bool = false;
    /// Set if ezauthz implements only this one of APISIX's settings, and leaves the rest to the
    /// proxy.
    const ONLY_SETTING: Option<&'static str> = None;
    /// Set if consumers can have credentials under this plugin's name.
    const SCHEME: Option<crate::gateway::plugins::auth::Scheme> = None;

    type Settings: DeserializeOwned + schemars::JsonSchema;

    /// Reports mistakes visible before references are resolved, so that they are found at load even
    /// if the plugin waits for a secret.
    fn check(
        _: &crate::base::format::yaml::Fragment,
        _: &mut crate::base::diagnostic::Diagnostics,
    ) {
    }

    /// Builds the plugin. `None` only after reporting an error.
    fn load(settings: Self::Settings, loading: &mut LoadContext<'_>) -> Option<Self>;

    /// Generates the secrets that an Admin API write may omit, as APISIX does.
    fn complete(_settings: &mut Map<String, Value>, _is_credential: bool) {}

    /// The headers that the plugin sets. If any consumer or group has the plugin, no client may
    /// send them. The settings may still hold references.
    fn reserved_headers(_: &crate::base::format::yaml::Fragment) -> Vec<String> {
        Vec::new()
    }

    /// Name prefixes of the expression variables that the plugin sets by authenticating the caller.
    fn establishes(_: &crate::base::format::yaml::Fragment) -> &'static [&'static str] {
        match Self::STAGES.first() {
            Some(Stage::Authenticate) => &[RequestVariable::OF_CONSUMER],
            Some(Stage::Identify) => &[RequestVariable::OF_CLAIMS],
            _ => &[],
        }
    }

    /// The plugin's callback paths. The settings may still hold references.
    fn callback_paths(_: &crate::base::format::yaml::Fragment) -> Vec<CallbackPath> {
        Vec::new()
    }
}

/// Generates a random `secret` if the settings have none. A helper for [`Load::complete`].
pub fn add_secret(settings: &mut Map<String, Value>) {
    let mut bytes = [0; 32];
    if settings.get("secret").is_none_or(Value::is_null)
        && aws_lc_rs::rand::fill(&mut bytes).is_ok()
    {
        settings.insert("secret".to_owned(), hex::encode(bytes).into());
    }
}
