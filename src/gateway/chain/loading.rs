//! How a plugin is registered and built: the [`Load`] trait, the registry, and what a plugin is
//! given while it loads.

use super::credential::Scheme;
use super::meta::Meta;
use super::needs::Needs;
use super::plugin::{CallbackPath, Plugin, Stage};
use crate::base::diagnostic::Diagnostics;
use crate::base::format::yaml::Fragment;
use crate::clients::redis::{Redis, RedisSettings};
use crate::gateway::expression::RequestVariable;
use crate::gateway::platform::Resources;
use crate::gateway::upstream::PluginChoices;
use crate::policy::variables::VariablePolicy;
use crate::secrets::references::Resolver;
use crate::secrets::references::is_reference;
use crate::token::Verifier;
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};
use std::sync::Arc;

/// How a plugin is built from its settings. Only the first three constants, `Settings` and `load`
/// are required. To add a plugin, write a file in `plugins/`, and list it in
/// `plugins/mod.rs`. The schema, `_meta`, references and the Admin API then work with it.
/// `plugins/example.rs` is a whole example.
pub trait Load: Plugin + Sized + 'static {
    /// The plugin's key in an object's `plugins`.
    const NAME: &'static str;
    /// The stages in which [`Plugin::run`] is called, in order. Most plugins have one.
    const STAGES: &'static [Stage];
    /// Within a stage, a higher priority runs first. Take APISIX's if it has the plugin, and else
    /// any number between those of the neighbours that you want.
    const PRIORITY: i64;
    /// Credential fields that APISIX's tutorials also put on routes, where they get a warning.
    const MISPLACED: &'static [&'static str] = &[];
    /// Whether the plugin may return any [`Plugin::trusted_headers`].
    const SETS_TRUSTED_HEADERS: bool = false;
    /// Whether the plugin must be reloaded when a Rego module or data changes.
    const READS_POLICIES: bool = false;
    /// Whether the plugin is a limit, and so can be an action of `workflow`.
    const IS_LIMIT: bool = false;
    /// Whether `variables_api` may list the plugin, to guard Variables calls.
    const ALLOWED_IN_VARIABLES_API: bool = Self::IS_LIMIT;
    /// Whether the plugin serves an endpoint at its route's path. Consumers, groups and global
    /// rules cannot have such a plugin.
    const IS_ENDPOINT: bool = false;
    /// Whether the plugin must be reloaded when `plugin_metadata` changes.
    const READS_METADATA: bool = false;
    const WITHOUT_ENVOY: WithoutEnvoy = WithoutEnvoy::Works;
    /// APISIX's settings that ezauthz does not implement. `check` names them.
    const IGNORED_SETTINGS: &'static [&'static str] = &[];
    /// Set if consumers can have credentials under this plugin's name.
    const SCHEME: Option<Scheme> = None;

    /// The settings without `_meta`, and with their references resolved. Deny unknown fields.
    /// The Admin API masks a setting by its name, so give a secret one such as `secret` or
    /// `password`.
    type Settings: DeserializeOwned + JsonSchema;

    /// Reports mistakes visible before references are resolved, so that they are found at load even
    /// if the plugin waits for a secret.
    fn check(_: &Fragment, _: &mut Diagnostics) {}

    /// Builds the plugin, without I/O. `None` only after reporting an error, as
    /// [`LoadContext::fail`] does. It is called again whenever a reference's value changes.
    fn load(settings: Self::Settings, loading: &mut LoadContext<'_>) -> Option<Self>;

    /// Generates the secrets that an Admin API write may omit, as APISIX does.
    fn generate_secrets(_settings: &mut Map<String, Value>, _is_credential: bool) {}

    /// The headers that the plugin sets. If any consumer or group has the plugin, no client may
    /// send them. The settings may still hold references.
    fn reserved_headers(_: &Fragment) -> Vec<String> {
        Vec::new()
    }

    /// Name prefixes of the expression variables that the plugin sets by authenticating the caller.
    fn variable_prefixes(_: &Fragment) -> &'static [&'static str] {
        match Self::STAGES.first() {
            Some(Stage::Authenticate) => &[RequestVariable::OF_CONSUMER],
            Some(Stage::Identify) => &[RequestVariable::OF_CLAIMS],
            _ => &[],
        }
    }

    /// The plugin's callback paths. The settings may still hold references.
    fn callback_paths(_: &Fragment) -> Vec<CallbackPath> {
        Vec::new()
    }

    /// What the plugin needs of Envoy. The settings may still hold references.
    fn needs(_: &Fragment) -> Needs {
        Needs::default()
    }

    /// What the plugin can put in [`Exchange::rewrites`](super::Exchange::rewrites) that Envoy must
    /// know beforehand. The settings may still hold references.
    fn upstream_choices(
        _: &Fragment,
        _: &Resolver<'_>,
        _: &mut Diagnostics,
    ) -> Option<PluginChoices> {
        None
    }
}

/// What becomes of a plugin in a configuration without the `envoy` key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum WithoutEnvoy {
    Works,
    /// Only this setting works, and the rest is left to the proxy.
    Only(&'static str),
    /// It is left to the proxy, with a warning. Nor does it run for another proxy's Check.
    Ignored,
    /// It is an error, since requests that it would answer would go upstream.
    Refused,
}

/// What plugins know of the managed Envoy.
#[derive(Clone, Copy)]
pub struct EnvoyFacts {
    /// The port at which clients reach it over HTTPS.
    pub https_port: u16,
}

/// Generates a random `secret` if the settings have none. A helper for [`Load::generate_secrets`].
pub fn add_secret(settings: &mut Map<String, Value>) {
    let mut bytes = [0; 32];
    if settings.get("secret").is_none_or(Value::is_null)
        && aws_lc_rs::rand::fill(&mut bytes).is_ok()
    {
        settings.insert("secret".to_owned(), hex::encode(bytes).into());
    }
}

/// A registry entry: one plugin's [`Load`] constants and functions, with the type erased.
#[expect(clippy::struct_excessive_bools, reason = "each is a constant of `Load`")]
pub struct PluginType {
    pub name: &'static str,
    pub stages: &'static [Stage],
    pub sets_trusted_headers: bool,
    pub reads_policies: bool,
    pub is_limit: bool,
    pub is_allowed_in_variables_api: bool,
    pub is_endpoint: bool,
    pub generate_secrets: fn(&mut Map<String, Value>, bool),
    pub reads_metadata: bool,
    pub without_envoy: WithoutEnvoy,
    pub ignored_settings: &'static [&'static str],
    pub scheme: Option<Scheme>,
    pub priority: i64,
    pub load: fn(&mut LoadContext<'_>) -> Option<Arc<dyn Plugin>>,
    /// Checks the shape of settings that still hold unresolved references.
    pub validate: fn(&Fragment, &mut Diagnostics),
    pub check: fn(&Fragment, &mut Diagnostics),
    pub reserved_headers: fn(&Fragment) -> Vec<String>,
    pub variable_prefixes: fn(&Fragment) -> &'static [&'static str],
    pub callback_paths: fn(&Fragment) -> Vec<CallbackPath>,
    pub needs: fn(&Fragment) -> Needs,
    pub upstream_choices: fn(&Fragment, &Resolver<'_>, &mut Diagnostics) -> Option<PluginChoices>,
    pub schema: fn(&mut SchemaGenerator) -> Schema,
}

impl PluginType {
    pub const fn of<P: Load>() -> Self {
        Self {
            name: P::NAME,
            stages: P::STAGES,
            sets_trusted_headers: P::SETS_TRUSTED_HEADERS,
            reads_policies: P::READS_POLICIES,
            is_limit: P::IS_LIMIT,
            is_allowed_in_variables_api: P::ALLOWED_IN_VARIABLES_API,
            is_endpoint: P::IS_ENDPOINT,
            generate_secrets: P::generate_secrets,
            reads_metadata: P::READS_METADATA,
            without_envoy: P::WITHOUT_ENVOY,
            ignored_settings: P::IGNORED_SETTINGS,
            needs: P::needs,
            upstream_choices: P::upstream_choices,
            check: P::check,
            reserved_headers: P::reserved_headers,
            scheme: P::SCHEME,
            priority: P::PRIORITY,
            variable_prefixes: P::variable_prefixes,
            callback_paths: P::callback_paths,
            schema: <P::Settings as JsonSchema>::json_schema,
            load: |loading| Some(Arc::new(loading.plugin::<P>()?)),
            validate: |part, diagnostics| {
                part.without(P::MISPLACED).validate::<P::Settings>(diagnostics, is_reference)
            },
        }
    }

    fn only_setting(&self, has_envoy: bool) -> Option<&'static str> {
        if let WithoutEnvoy::Only(key) = self.without_envoy
            && !has_envoy
        {
            Some(key)
        } else {
            None
        }
    }

    /// Whether the plugin lacks the only setting that would work, and so does nothing. An entry that
    /// disables an inherited plugin is not ignored.
    pub fn is_ignored(&self, settings: &Fragment, has_envoy: bool) -> bool {
        self.only_setting(has_envoy).is_some_and(|key| !settings.has(key))
            && !Meta::disables(settings)
    }

    /// The keys of the settings that have no effect: all of them, if the plugin is ignored.
    pub fn ignored_keys(&self, settings: &Fragment, has_envoy: bool) -> Vec<String> {
        let is_used = |key: &str| match self.only_setting(has_envoy) {
            None => !self.ignored_settings.contains(&key),
            Some(_) if self.is_ignored(settings, has_envoy) => false,
            Some(used) => key == used || Meta::KEYS.contains(&key),
        };
        let keys = settings.children().filter(|field| !is_used(field.key()));
        keys.map(|field| field.key().to_owned()).collect()
    }
}

/// Every plugin that a configuration can name.
#[derive(Clone, Copy)]
pub struct Registry(pub &'static [PluginType]);

impl Registry {
    pub fn named(self, name: &str) -> Option<&'static PluginType> {
        self.0.iter().find(|kind| kind.name == name)
    }

    pub fn names(self) -> impl Iterator<Item = &'static str> {
        self.0.iter().map(|kind| kind.name)
    }

    /// The credential scheme of the plugin with this name.
    pub fn scheme(self, name: &str) -> Option<&'static Scheme> {
        self.named(name)?.scheme.as_ref()
    }

    pub fn scheme_names(self) -> impl Iterator<Item = &'static str> {
        self.names().filter(move |name| self.scheme(name).is_some())
    }

    /// The remedy for a diagnostic, listing every plugin that has a scheme.
    pub fn scheme_choices(self) -> String {
        format!("use one of: {}", self.scheme_names().collect::<Vec<_>>().join(", "))
    }
}

/// The dependencies that plugins are built with. A snapshot keeps them to build plugins later:
/// those from Envoy's route metadata, and those that wait for a secret.
#[derive(Clone)]
pub struct PluginDeps {
    pub registry: Registry,
    pub verifier: Arc<Verifier>,
    /// `None` if the policy has errors. A file without `policy` gets an empty one.
    pub policy: Option<Arc<VariablePolicy>>,
    pub has_policy: bool,
    /// `None` without the `envoy` key, and for the plugins in an Envoy route's metadata.
    pub envoy: Option<EnvoyFacts>,
    /// Whether `public-api` signs any consumer's token for any caller.
    pub allow_anonymous_signing: bool,
    /// What the configuration compiles for one plugin alone, by a type that the plugin defines.
    pub extensions: http::Extensions,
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
    /// The settings as YAML, which knows their lines in the file.
    pub fragment: Fragment,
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
        self.diagnostics.push(self.fragment.error(key, message, remedy));
        None
    }

    pub fn warn(&mut self, key: &str, message: impl Into<String>, remedy: impl Into<String>) {
        self.diagnostics.push(self.fragment.warning(key, message, remedy));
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
    pub fn inner(&mut self, fragment: Fragment) -> LoadContext<'_> {
        LoadContext { fragment, diagnostics: self.diagnostics, ..*self }
    }

    /// Decodes the settings and builds the plugin.
    fn plugin<P: Load>(&mut self) -> Option<P> {
        for key in P::MISPLACED.iter().filter(|key| self.fragment.has(key)) {
            let message =
                format!("`{key}` belongs in a consumer's credential, and is ignored here");
            self.diagnostics.push(self.fragment.warning(key, message, "remove it"));
        }
        P::load(self.fragment.without(P::MISPLACED).decode(self.diagnostics)?, self)
    }
}
