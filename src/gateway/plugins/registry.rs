//! The registry of plugins: finds a plugin's loader and properties by its name.

use super::auth::{self, Scheme};
use super::{
    acl, consumer_label, consumer_restriction, ezoidc, forward_auth, ip_restriction, limit, oidc,
    opa, proxy_rewrite, public_api, uri_blocker,
};
use crate::base::diagnostic::{Diagnostics, suggest};
use crate::base::format::yaml::Fragment;
use crate::gateway::chain::{CallbackPath, Load, LoadContext, Meta, Owner, Plugin, Stage};
use crate::secrets::references;
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde_json::{Map, Value};
use std::sync::Arc;

static PLUGINS: &[PluginType] = &[
    PluginType::of::<acl::Acl>(),
    PluginType::of::<consumer_label::AttachLabels>(),
    PluginType::of::<auth::Auth<auth::BasicAuth>>(),
    PluginType::of::<consumer_restriction::ConsumerRestriction>(),
    PluginType::of::<ezoidc::Ezoidc>(),
    PluginType::of::<forward_auth::ForwardAuth>(),
    PluginType::of::<auth::Auth<auth::HmacAuth>>(),
    PluginType::of::<ip_restriction::IpRestriction>(),
    PluginType::of::<auth::Auth<auth::JwtAuth>>(),
    PluginType::of::<auth::Auth<auth::KeyAuth>>(),
    PluginType::of::<limit::LimitConn>(),
    PluginType::of::<limit::LimitCount>(),
    PluginType::of::<limit::LimitReq>(),
    PluginType::of::<auth::MultiAuth>(),
    PluginType::of::<opa::Opa>(),
    PluginType::of::<oidc::OpenIdConnect>(),
    PluginType::of::<proxy_rewrite::ProxyRewrite>(),
    PluginType::of::<public_api::PublicApi>(),
    PluginType::of::<uri_blocker::UriBlocker>(),
    PluginType::of::<limit::Workflow>(),
];

/// APISIX plugins that never refuse a request, and only change, copy or record proxied traffic.
/// They are left to the proxy, as are APISIX's loggers (see `is_proxy_only`).
const PROXY_ONLY: [&str; 17] = [
    "api-breaker",
    "brotli",
    "cors",
    "grpc-transcode",
    "grpc-web",
    "gzip",
    "opentelemetry",
    "prometheus",
    "proxy-buffering",
    "proxy-cache",
    "proxy-control",
    "proxy-mirror",
    "request-id",
    "response-rewrite",
    "skywalking",
    "traffic-split",
    "zipkin",
];

pub fn kinds() -> impl Iterator<Item = &'static PluginType> + Clone {
    PLUGINS.iter()
}

pub fn names() -> impl Iterator<Item = &'static str> {
    PLUGINS.iter().map(|kind| kind.name)
}

/// The JSON Schema of each plugin's settings, by plugin name. Proxy-only plugins accept anything.
pub fn schemas(generator: &mut SchemaGenerator) -> Vec<(&'static str, Schema)> {
    let own = PLUGINS.iter().map(|kind| (kind.name, (kind.schema)(generator)));
    own.chain(PROXY_ONLY.into_iter().chain(["syslog"]).map(|name| (name, true.into()))).collect()
}

pub fn is_proxy_only(name: &str) -> bool {
    PROXY_ONLY.contains(&name) || name.ends_with("-logger") || name == "syslog"
}

/// A registry entry: one plugin's [`Load`] constants and functions, with the type erased.
#[expect(clippy::struct_excessive_bools, reason = "each is a constant of `Load`")]
pub struct PluginType {
    pub name: &'static str,
    pub stages: &'static [Stage],
    pub sets_trusted_headers: bool,
    pub reads_policies: bool,
    pub is_limit: bool,
    pub is_for_variables: bool,
    pub is_endpoint: bool,
    pub complete: fn(&mut Map<String, Value>, bool),
    pub only_setting: Option<&'static str>,
    pub scheme: Option<Scheme>,
    pub priority: i64,
    pub load: fn(&mut LoadContext<'_>) -> Option<Arc<dyn Plugin>>,
    /// Checks the shape of settings that still hold unresolved references.
    pub validate: fn(&Fragment, &mut Diagnostics),
    pub check: fn(&Fragment, &mut Diagnostics),
    pub reserved_headers: fn(&Fragment) -> Vec<String>,
    pub establishes: fn(&Fragment) -> &'static [&'static str],
    pub callback_paths: fn(&Fragment) -> Vec<CallbackPath>,
    schema: fn(&mut SchemaGenerator) -> Schema,
}

impl PluginType {
    pub const fn of<P: Load>() -> Self {
        Self {
            name: P::NAME,
            stages: P::STAGES,
            sets_trusted_headers: P::SETS_TRUSTED_HEADERS,
            reads_policies: P::READS_POLICIES,
            is_limit: P::IS_LIMIT,
            is_for_variables: P::IS_FOR_VARIABLES,
            is_endpoint: P::IS_ENDPOINT,
            complete: P::complete,
            only_setting: P::ONLY_SETTING,
            check: P::check,
            reserved_headers: P::reserved_headers,
            scheme: P::SCHEME,
            priority: P::PRIORITY,
            establishes: P::establishes,
            callback_paths: P::callback_paths,
            schema: <P::Settings as JsonSchema>::json_schema,
            load: |loading| Some(Arc::new(loading.plugin::<P>()?)),
            validate: |part, found| {
                part.without(P::MISPLACED).validate::<P::Settings>(found, references::is_reference)
            },
        }
    }

    /// Whether the plugin lacks its `only_setting`, and so does nothing. An entry that disables an
    /// inherited plugin is not ignored.
    pub fn is_ignored(&self, settings: &Fragment) -> bool {
        self.only_setting.is_some_and(|key| !settings.has(key)) && !Meta::disables(settings)
    }

    /// The setting keys that ezauthz leaves to the proxy: all of them, if the plugin is ignored.
    pub fn unheeded(&self, settings: &Fragment) -> Vec<String> {
        let Some(heeded) = self.only_setting else { return Vec::new() };
        let is_heeded =
            |key: &str| !self.is_ignored(settings) && (key == heeded || Meta::KEYS.contains(&key));
        let keys = settings.children().map(|field| field.key().to_owned());
        keys.filter(|key| !is_heeded(key)).collect()
    }

    pub fn find(loading: &mut LoadContext<'_>) -> Option<&'static Self> {
        let (name, owner) = (loading.part.key().to_owned(), loading.owner.kind);
        let Some(kind) = PLUGINS.iter().find(|kind| kind.name == name) else {
            let remedy = match &*name {
                "real-ip" => "set `authz.trusted_hops` instead".to_owned(),
                lua if lua.starts_with("serverless") => {
                    "ezauthz runs no Lua; write the rule in Rego, for the `opa` plugin".to_owned()
                }
                _ => suggest(
                    &name,
                    names().chain(PROXY_ONLY),
                    format!("use one of: {}", names().collect::<Vec<_>>().join(", ")),
                ),
            };
            return loading.fail("", format!("there is no plugin `{name}`"), remedy);
        };
        let is_callers = loading.owner.is_caller();
        if (is_callers
            && matches!(kind.stages.first(), Some(Stage::Authenticate | Stage::Identify)))
            || (kind.is_endpoint && (is_callers || owner == Owner::GLOBAL))
        {
            return loading.fail(
                "",
                format!("a {owner} cannot have `{name}`"),
                "put it on a route or a service",
            );
        }
        Some(kind)
    }
}
