//! The plugins, and their registry. To add one, implement [`Load`](super::chain::Load) and
//! [`Plugin`](super::chain::Plugin) in a file of its own, and give it a `mod` line and an entry in
//! [`PLUGINS`] here. No other source file names it.

mod acl;
pub mod auth;
mod consumer_label;
mod consumer_restriction;
pub mod cors;
pub mod ezoidc;
mod forward_auth;
mod ip_restriction;
pub mod limit;
pub mod oidc;
pub mod opa;
mod proxy_rewrite;
mod public_api;
mod redirect;
mod request_id;
mod response_rewrite;
mod traffic_split;
mod uri_blocker;

#[cfg(test)]
#[allow(dead_code, reason = "it is compiled only to keep the manual right")]
mod example;

use super::chain::WithoutEnvoy;
use super::chain::{Configured, LoadContext, Owner, PluginType, Registry, Stage};
use crate::base::diagnostic::suggest;
use crate::secrets::references::Resolver;
use schemars::{Schema, SchemaGenerator};

/// Every plugin, in the order of their names.
pub static PLUGINS: Registry = Registry(&[
    PluginType::of::<acl::Acl>(),
    PluginType::of::<consumer_label::AttachLabels>(),
    PluginType::of::<auth::Auth<auth::BasicAuth>>(),
    PluginType::of::<consumer_restriction::ConsumerRestriction>(),
    PluginType::of::<cors::Cors>(),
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
    PluginType::of::<redirect::Redirect>(),
    PluginType::of::<request_id::RequestIds>(),
    PluginType::of::<response_rewrite::ResponseRewrite>(),
    PluginType::of::<traffic_split::TrafficSplit>(),
    PluginType::of::<uri_blocker::UriBlocker>(),
    PluginType::of::<limit::Workflow>(),
]);

/// APISIX plugins that never refuse a request, and only change, copy or record proxied traffic.
/// They are left to the proxy, as are APISIX's loggers (see `is_proxy_only`).
const PROXY_ONLY: [&str; 13] = [
    "api-breaker",
    "brotli",
    "grpc-transcode",
    "grpc-web",
    "gzip",
    "opentelemetry",
    "prometheus",
    "proxy-buffering",
    "proxy-cache",
    "proxy-control",
    "proxy-mirror",
    "skywalking",
    "zipkin",
];

/// The JSON Schema of each plugin's settings, by plugin name. Proxy-only plugins accept anything.
pub fn schemas(generator: &mut SchemaGenerator) -> Vec<(&'static str, Schema)> {
    let own = PLUGINS.0.iter().map(|kind| (kind.name, (kind.schema)(generator)));
    own.chain(PROXY_ONLY.into_iter().chain(["syslog"]).map(|name| (name, true.into()))).collect()
}

/// Whether ezauthz ignores the plugin of this name, in a configuration with or without `envoy`.
pub fn is_proxy_only(name: &str, has_envoy: bool) -> bool {
    let needs_envoy = |kind: &PluginType| kind.without_envoy == WithoutEnvoy::Ignored;
    PROXY_ONLY.contains(&name)
        || name.ends_with("-logger")
        || name == "syslog"
        || (!has_envoy && PLUGINS.named(name).is_some_and(needs_envoy))
}

/// Loads the plugin named by the key of `loading.fragment`. `None` only after reporting an error.
pub fn load(mut loading: LoadContext<'_>, resolver: Option<&Resolver<'_>>) -> Option<Configured> {
    let (name, owner) = (loading.fragment.key().to_owned(), loading.owner.kind);
    let Some(kind) = PLUGINS.named(&name) else {
        let remedy = match &*name {
            "real-ip" => "set `authz.trusted_hops` instead".to_owned(),
            lua if lua.starts_with("serverless") => {
                "ezauthz runs no Lua; write the rule in Rego, for the `opa` plugin".to_owned()
            }
            _ => suggest(
                &name,
                PLUGINS.names().chain(PROXY_ONLY),
                format!("use one of: {}", PLUGINS.names().collect::<Vec<_>>().join(", ")),
            ),
        };
        return loading.fail("", format!("there is no plugin `{name}`"), remedy);
    };
    if kind.without_envoy == WithoutEnvoy::Refused && loading.deps.envoy.is_none() {
        let remedy = "add `envoy: {listen: HOST:PORT}`, or do this in your own proxy";
        return loading.fail("", format!("`{name}` works only with the `envoy` key"), remedy);
    }
    let is_callers = loading.owner.is_caller();
    if (is_callers && matches!(kind.stages.first(), Some(Stage::Authenticate | Stage::Identify)))
        || (kind.is_endpoint && (is_callers || owner == Owner::GLOBAL))
    {
        return loading.fail(
            "",
            format!("a {owner} cannot have `{name}`"),
            "put it on a route or a service",
        );
    }
    Configured::load(kind, loading, resolver)
}
