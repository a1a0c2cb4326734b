//! Compiles `routes`, and the objects that give them plugins: `services`, `plugin_configs` and
//! `global_rules`.

use super::broken::BrokenItem;
use super::compiled::{Service, collision_id, in_order};
use super::compiler::PROXY_FIELDS;
use super::compiler::{Id, ObjectCompiler, RawObject};
use super::dependencies::Dependency;
use crate::base::diagnostic::Diagnostics;
use crate::base::digest::Digest;
use crate::base::format::setting_types::{FromText, OneOrMany, Text, Unread};
use crate::base::format::yaml::Fragment;
use crate::config::file::envoy::EnvoySettings;
use crate::gateway::chain::{Configured, Owner, PluginSet, PrematureFilter, dangling, no_route};
use crate::gateway::expression::{Expression, RequestVariable};
use crate::gateway::router::Traffic;
use crate::gateway::router::{Conditions, Route, UriPattern};
use crate::gateway::upstream::Destinations;
use crate::model::refusal::Refusal;
use crate::model::request::{MatchedRoute, Object};
use crate::policy::variables::HostPattern;
use crate::secrets::redact_settings::masked;
use crate::store::Collection;
use ipnet::IpNet;
use schemars::JsonSchema;
use serde::Deserialize;
use std::sync::Arc;

/// A route's fields. Those of type `Unread` are either descriptive or parsed separately.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct RouteSettings {
    id: Option<Text<Id>>,
    name: Option<String>,
    #[serde(alias = "uris")]
    #[schemars(extend("alias" = "uris"))]
    uri: OneOrMany<Text<UriPattern>>,
    #[serde(alias = "hosts")]
    #[schemars(extend("alias" = "hosts"))]
    host: OneOrMany<Text<HostPattern>>,
    methods: OneOrMany<Text<http::Method>>,
    #[serde(alias = "remote_addrs")]
    #[schemars(extend("alias" = "remote_addrs"))]
    remote_addr: OneOrMany<Text<IpNet>>,
    priority: i64,
    #[schemars(with = "Option<u8>", range(max = 1))]
    status: Option<Status>,
    service_id: Option<Text<Id>>,
    plugin_config_id: Option<Text<Id>>,
    #[serde(rename = "vars")]
    _vars: Unread,
    #[serde(rename = "plugins")]
    _plugins: Unread,
    #[serde(rename = "desc")]
    _desc: Unread,
    #[serde(rename = "labels")]
    _labels: Unread,
}

#[derive(Deserialize, PartialEq, Eq)]
enum Status {
    #[serde(rename = "0")]
    Off,
    #[serde(rename = "1")]
    On,
}

/// The fields common to services, plugin configs, global rules and consumer groups. A service's
/// `hosts` is parsed separately.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct CommonSettings {
    pub id: Text<Id>,
    name: Option<String>,
    #[serde(default, rename = "plugins")]
    _plugins: Unread,
    #[serde(default, rename = "desc")]
    _desc: Unread,
    #[serde(default, rename = "labels")]
    _labels: Unread,
}

impl FromText for UriPattern {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        Self::new(text)
    }
}

impl ObjectCompiler<'_> {
    /// Compiles the id and plugins of a plugin config, a global rule or a consumer group.
    pub(super) fn shared(
        &mut self,
        object: &Fragment,
        kind: &'static str,
    ) -> Option<(Arc<str>, PluginSet)> {
        let id = object.decode::<CommonSettings>(self.diagnostics).map(|shared| shared.id.0.0);
        let plugins = self.plugins_of(object, kind, id.as_ref());
        Some((id?, plugins))
    }

    pub(super) fn plugin_config(&mut self, object: &Fragment) -> Option<()> {
        let (id, plugins) = self.shared(object, "plugin_config")?;
        self.compiled.plugin_configs.insert(id, plugins);
        Some(())
    }

    pub(super) fn service(&mut self, object: &Fragment) -> Option<()> {
        let (proxy, object) = (self.proxy_settings(object), &object.without(&PROXY_FIELDS));
        self.refuse_empty_conditions(object);
        let hosts = object
            .get("hosts")
            .map(|hosts| hosts.decode::<OneOrMany<Text<HostPattern>>>(self.diagnostics));
        let shared = object.without(&["hosts"]).decode::<CommonSettings>(self.diagnostics);
        let plugins =
            self.plugins_of(object, "service", shared.as_ref().map(|shared| &shared.id.0.0));
        let CommonSettings { id: Text(Id(id)), name, .. } = shared?;
        let hosts = hosts.unwrap_or(Some(OneOrMany::default()))?.or(Vec::new(), |host| host.0);
        let object = Arc::new(Object::new(id.clone(), name, masked(object.to_json())));
        self.compiled.services.insert(id, Arc::new(Service { object, hosts, plugins, proxy }));
        Some(())
    }

    /// Rejects empty conditions and ids, so that an unfilled template cannot open a route to
    /// everyone.
    fn refuse_empty_conditions(&mut self, object: &Fragment) {
        for key in ["host", "hosts", "methods", "remote_addr", "remote_addrs"] {
            let is_empty = |list: Fragment| {
                list.is_null() || (list.is_list() && list.children().next().is_none())
            };
            if object.get(key).is_some_and(is_empty) {
                let remedy = "list one or more, or remove the key to take any";
                self.diagnostics.push(object.error(key, format!("`{key}` is empty"), remedy));
            }
        }
        for key in ["service_id", "plugin_config_id"] {
            if object.get(key).is_some_and(|id| id.is_null()) {
                let remedy = "give the id, or remove the key to do without its plugins";
                self.diagnostics.push(object.error(key, format!("`{key}` is empty"), remedy));
            }
        }
    }

    pub(super) fn global_rule(&mut self, object: &Fragment, position: usize) -> Option<()> {
        let (id, plugins) = self.shared(object, Owner::GLOBAL)?;
        self.compiled.global_rules.insert(id, (position, plugins));
        self.compiled.global = PluginSet::all_of(in_order(&self.compiled.global_rules));
        if let Some(fault) = PrematureFilter::find(&PluginSet::default(), &self.compiled.global) {
            self.diagnostics
                .push(object.location().error(fault.message(), PrematureFilter::REMEDY));
        }
        Some(())
    }

    pub(super) fn route(&mut self, object: &Fragment, id: Arc<str>, raw: &RawObject) -> Option<()> {
        let (proxy, object) = (self.proxy_settings(object), &object.without(&PROXY_FIELDS));
        let settings = object.decode::<RouteSettings>(self.diagnostics);
        self.refuse_empty_conditions(object);
        let given = settings.as_ref().and_then(|settings| Some(settings.id.as_ref()?.0.0.clone()));
        let owner = given.unwrap_or_else(|| match_conditions_key(object));
        let own = self.plugins_of(object, "route", Some(&owner));
        let vars = object.get("vars").and_then(|vars| Expression::load(&vars, self.diagnostics));
        if object.get("vars").as_ref().is_some_and(RequestVariable::tests_caller) {
            self.diagnostics.push(object.error(
                "vars",
                "`vars` tests the caller, who is not known until a route has been chosen",
                "test it in `consumer-restriction`, a policy, or a plugin's `_meta.filter`",
            ));
        }
        let settings = settings?;
        for (collection, id) in [
            (Collection::Services, &settings.service_id),
            (Collection::PluginConfigs, &settings.plugin_config_id),
        ] {
            id.iter()
                .for_each(|id| self.depend_on(Dependency::Object(collection.key(id.0.0.clone()))));
        }
        if settings.status != Some(Status::Off) {
            let service =
                settings.service_id.as_ref().and_then(|id| self.compiled.services.get(&id.0.0));
            let proxy = service.iter().fold(proxy, |own, service| own.over(&service.proxy));
            let mut route = self.link(object, id.clone(), settings, own);
            if let Some(plugins) =
                route.plugins.as_ref().ok().filter(|_| self.file.envoy().is_some())
            {
                route.destinations =
                    self.destinations(&raw.fragment, proxy, &route.conditions.hosts, plugins);
            }
            route.conditions.vars = vars;
            self.lint(&route, &raw.fragment);
            self.compiled.routes.insert(id, (raw.position, Arc::new(route)));
        }
        Some(())
    }

    /// Joins a route with the service and the plugin config that it names.
    fn link(
        &mut self,
        object: &Fragment,
        id: Arc<str>,
        settings: RouteSettings,
        own: PluginSet,
    ) -> Route {
        let (services, configs) = (&self.compiled.services, &self.compiled.plugin_configs);
        if settings.uri.0.is_empty() {
            self.diagnostics.push(object.error(
                "uris",
                "this route has no `uri`",
                "give it `uri` or `uris`; `/*` is every path",
            ));
        }
        let config =
            settings.plugin_config_id.map(|id| configs.get(&id.0.0).ok_or("plugin_config_id"));
        let service =
            settings.service_id.map(|id| services.get(&id.0.0).ok_or("service_id")).transpose();
        let plugins = service.and_then(|service| {
            let inherited =
                config.transpose()?.into_iter().chain(service.map(|service| &service.plugins));
            Ok(inherited.fold(own, |plugins, lower| plugins.over(lower)))
        });
        let plugins = plugins.map_err(|key| {
            let refusal = dangling(&format!("the route's `{key}`"));
            self.diagnostics.push(object.warning(
                key,
                format!("`{key}` names no object, so this route refuses every request"),
                "add the object, or correct the id",
            ));
            if key == "service_id" { no_route(refusal.cause()) } else { refusal }
        });
        let service = service.ok().flatten();
        let service_hosts = service.map(|service| service.hosts.clone()).unwrap_or_default();
        let conditions = Conditions {
            uris: settings.uri.or(Vec::new(), |uri| uri.0),
            hosts: settings.host.or(service_hosts, |host| host.0),
            methods: settings.methods.or(Vec::new(), |method| method.0),
            addresses: Some(settings.remote_addr)
                .filter(|listed| !listed.0.is_empty())
                .map(Into::into),
            vars: None,
            priority: settings.priority,
        };
        let route = Some(Object::new(id, settings.name, masked(object.to_json())));
        // Sort the patterns in the order in which the route table tries them.
        let mut uris: Vec<_> = conditions.uris.iter().collect();
        uris.sort_by_key(|uri| std::cmp::Reverse(uri.prefix().map(str::len)));
        let patterns = uris.into_iter().filter_map(UriPattern::regex).cloned().collect();
        let service = service.map(|service| service.object.clone());
        let hosts = conditions.hosts.iter().map(|host| host.text().to_owned()).collect();
        let matched = MatchedRoute { route, service, patterns, hosts };
        Route { matched, conditions, plugins, destinations: Destinations::default() }
    }

    fn lint(&mut self, route: &Route, raw: &Fragment) {
        let (global, dependencies) = (&self.compiled.global, &mut self.compiled.dependencies);
        let Conditions { uris, hosts, methods, addresses, vars, priority } = &route.conditions;
        let described =
            Digest::of_texts(&["route", &format!("{uris:?} {hosts:?} {methods:?} {priority}")]);
        if dependencies.is_shared(described) {
            let message = match raw.location().line {
                0 => {
                    "another route takes the same requests: the file's wins, and then the lowest id"
                }
                _ => {
                    "an earlier route takes the same requests, so only the context extension `route` reaches this one"
                }
            };
            self.diagnostics.push(
                raw.location().warning(message, "change one, or give this one a higher `priority`"),
            );
        }
        if addresses.is_none() && vars.is_none() {
            dependencies.share(described, described, &mut self.index_entries);
        }
        for name in
            raw.get("vars").iter().flat_map(|vars| RequestVariable::tested(vars, "uri_param_"))
        {
            let segment = format!(":{name}");
            if !uris.iter().any(|uri| uri.text().split('/').any(|it| it == segment)) {
                let message =
                    format!("`vars` tests `uri_param_{name}`, and no `uri` has `{segment}`");
                self.diagnostics.push(raw.error("vars", message, "correct the name"));
            }
        }
        let Ok(plugins) = &route.plugins else { return };
        if let Some(fault) = PrematureFilter::find(global, plugins) {
            self.diagnostics.push(raw.location().error(fault.message(), PrematureFilter::REMEDY));
        }
        let is_meant = ["plugins", "upstream", "upstream_id", "service_id", "plugin_config_id"]
            .iter()
            .any(|key| raw.get(key).is_some_and(|field| !field.is_null()));
        if !is_meant && global.is_empty() {
            self.diagnostics.push(raw.location().warning(
                "this route has no plugins, so it allows everyone",
                "write `plugins: {}` if that is meant",
            ));
        }
        let is_unserved = |envoy: &Arc<EnvoySettings>| {
            envoy.egress.is_none() || route.traffic() == Some(Traffic::Gateway)
        };
        if self.file.envoy().is_some_and(is_unserved)
            && route.destinations.is_empty()
            && !plugins.iter().chain(global.iter()).any(Configured::answers_requests)
        {
            self.diagnostics.push(raw.location().warning(
                "this route has no upstream, so Envoy's listeners refuse its requests",
                "give it `upstream`, `upstream_id` or a service that has one",
            ));
        }
        let is_guarded = addresses.is_some()
            || plugins.iter().chain(global.iter()).any(Configured::refuses_unknown_callers);
        if plugins.iter().any(|plugin| plugin.kind.is_endpoint && !plugin.meta.disabled)
            && !is_guarded
        {
            let (effect, remedy) = if self.compiled.deps.allow_anonymous_signing {
                (
                    "anyone who knows a consumer's `key` gets its tokens",
                    "add a plugin that refuses strangers, such as `key-auth` or `ip-restriction`",
                )
            } else {
                (
                    "it signs no token for a stranger",
                    "add a plugin that finds the consumer, such as `key-auth`; `allow_anonymous_signing: true` signs for anyone",
                )
            };
            let message = format!("this route has `public-api` and no guard, so {effect}");
            self.diagnostics.push(raw.warning("plugins", message, remedy));
        }
    }
}

/// Parses only the fields `keys` of a broken route or service. `None` if they have errors too.
fn readable(object: &Fragment, keys: &[&str]) -> Option<RouteSettings> {
    let fields: Vec<Fragment> = object.children().collect();
    let others: Vec<&str> =
        fields.iter().map(Fragment::key).filter(|key| !keys.contains(key)).collect();
    let (chosen, diagnostics) = (object.without(&others), &mut Diagnostics::default());
    let settings = Some(chosen).filter(is_expanded)?.decode(diagnostics);
    settings.filter(|_| object.is_map() && !diagnostics.has_errors())
}

fn is_expanded(fragment: &Fragment) -> bool {
    !fragment.to_json().to_string().contains("${{")
}

pub fn readable_hosts(object: &Fragment) -> Option<Vec<HostPattern>> {
    Some(readable(object, &["host", "hosts"])?.host.or(Vec::new(), |host| host.0))
}

impl ObjectCompiler<'_> {
    /// Replaces a broken route with one that has the same rank and refuses every request. If the
    /// rank cannot be determined, returns the paths to refuse before routing instead.
    pub(super) fn close_route(
        &mut self,
        object: &Fragment,
        id: &Arc<str>,
        position: usize,
        collides: bool,
        refusal: Refusal,
    ) -> Vec<Option<UriPattern>> {
        let slot = if collides { collision_id(id) } else { id.clone() };
        self.compiled.routes.remove(&slot);
        if readable(object, &["status"]).is_some_and(|it| it.status == Some(Status::Off)) {
            return Vec::new();
        }
        let uris = readable(object, &["uri", "uris"]).map(|it| it.uri.or(Vec::new(), |uri| uri.0));
        let Some(uris) = uris.filter(|uris| !uris.is_empty()) else { return vec![None] };
        let rank = self.hosts_of(object).zip(readable(object, &["priority"]));
        let Some((hosts, RouteSettings { priority, .. })) =
            rank.filter(|_| !self.file.has_implicit_route)
        else {
            return uris.into_iter().map(Some).collect();
        };
        // Drop conditions that cannot be parsed, so that the route refuses more and never less.
        let diagnostics = &mut Diagnostics::default();
        let vars = object
            .get("vars")
            .filter(|vars| is_expanded(vars) && !RequestVariable::tests_caller(vars));
        let methods = readable(object, &["methods"]).unwrap_or_default().methods;
        let addresses = readable(object, &["remote_addr", "remote_addrs"]).map(|it| it.remote_addr);
        let conditions = Conditions {
            uris,
            hosts,
            methods: methods.or(Vec::new(), |method| method.0),
            addresses: addresses.filter(|listed| !listed.0.is_empty()).map(Into::into),
            vars: vars
                .and_then(|vars| Expression::load(&vars, diagnostics))
                .filter(|_| !diagnostics.has_errors()),
            priority,
        };
        let described = Object::new(id.clone(), None, serde_json::json!({}));
        let matched = MatchedRoute { route: Some(described), ..MatchedRoute::default() };
        let (plugins, destinations) = (Err(refusal.into_custom()), Destinations::default());
        let route = Route { matched, conditions, plugins, destinations };
        self.compiled.routes.insert(slot, (position, Arc::new(route)));
        Vec::new()
    }

    /// A broken route's hosts, or else its service's. `None` if they cannot be parsed.
    fn hosts_of(&self, route: &Fragment) -> Option<Vec<HostPattern>> {
        let own = readable_hosts(route)?;
        let service = readable(route, &["service_id"])?.service_id.filter(|_| own.is_empty());
        let Some(Text(Id(id))) = service else { return Some(own) };
        match self.compiled.broken.get(&BrokenItem::Object(Collection::Services.key(id.clone()))) {
            Some(breakage) => breakage.hosts.clone(),
            None => {
                Some(self.compiled.services.get(&id).map(|it| it.hosts.clone()).unwrap_or_default())
            }
        }
    }
}

/// Identifies a route without an `id` by its match conditions, to key its limits' counters. Its
/// position in the list would not be stable.
fn match_conditions_key(route: &Fragment) -> Arc<str> {
    let keys = [
        "uri",
        "uris",
        "host",
        "hosts",
        "methods",
        "remote_addr",
        "remote_addrs",
        "vars",
        "priority",
    ];
    let given = keys.into_iter().filter_map(|key| Some((key, route.get(key)?.to_json())));
    given.collect::<serde_json::Value>().to_string().into()
}
