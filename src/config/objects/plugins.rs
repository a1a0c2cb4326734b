//! Compiles an object's `plugins`, `plugin_metadata` and `variables_api`, and checks limits for
//! conflicting counters and for excessive delays.

use super::compiler::ObjectCompiler;
use super::dependencies::Dependency;
use crate::base::diagnostic::suggest_one_of;
use crate::base::format::setting_types::Unread;
use crate::base::format::yaml::Fragment;
use crate::gateway::chain::Load;
use crate::gateway::chain::{Configured, LoadContext, Owner, PluginSet, SharedCounter, Stage};
use crate::gateway::plugins::cors::{Cors, NamedOrigins};
use crate::gateway::plugins::limit::{QuotaHeaders, SHIPPED_TIMEOUT};
use crate::gateway::plugins::{self, PLUGINS, is_proxy_only};
use schemars::JsonSchema;
use serde::Deserialize;
use std::sync::Arc;
use std::time::Duration;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct VariablesApi {
    #[serde(default, rename = "plugins")]
    _plugins: Unread,
}

impl ObjectCompiler<'_> {
    /// The entries of an object's `plugins`, without the proxy-only plugins.
    pub fn listed_plugins(&mut self, object: &Fragment) -> Vec<Fragment> {
        let Some(plugins) = object.get("plugins") else { return Vec::new() };
        if !plugins.is_map() && (plugins.text().is_some() || plugins.children().next().is_some()) {
            self.diagnostics.push(plugins.location().error(
                "`plugins` is not a map",
                "write `NAME: {SETTINGS}` under it, without `- `",
            ));
            return Vec::new();
        }
        let (proxying, listed): (Vec<_>, Vec<_>) = plugins
            .children()
            .partition(|plugin| is_proxy_only(plugin.key(), self.file.envoy().is_some()));
        proxying.iter().for_each(|plugin| self.ignore(plugin));
        listed
    }

    pub fn plugins(&mut self, listed: &[Fragment], owner: &Owner) -> PluginSet {
        let plugins = listed.iter().filter_map(|fragment| self.plugin(fragment, owner)).collect();
        if let Some(first) =
            listed.first().filter(|_| owner.kind != "variables_api" && self.file.envoy().is_none())
        {
            self.check_waits(&plugins, owner, first);
        }
        plugins
    }

    fn plugin(&mut self, fragment: &Fragment, owner: &Owner) -> Option<Arc<Configured>> {
        // The store's modules or data are broken, so do not compile against a stale fallback.
        if self.compiled.broken.has_policies()
            && PLUGINS.named(fragment.key()).is_some_and(|kind| kind.reads_policies)
        {
            self.depend_on(Dependency::Policies);
            return None;
        }
        let resolver = self.resolver();
        let context = LoadContext {
            fragment: fragment.clone(),
            written: fragment,
            owner,
            deps: &self.compiled.deps,
            // Line 0 means a stored object, which has no source text.
            source: if fragment.location().line == 0 { "" } else { &self.file.text },
            diagnostics: self.diagnostics,
        };
        let plugin = plugins::load(context, Some(&resolver));
        plugin.iter().for_each(|plugin| self.record_plugin(plugin, fragment));
        // Never drop a plugin silently: without it, a route could allow everyone.
        if plugin.is_none() && !self.diagnostics.has_errors() {
            self.diagnostics.push(
                fragment
                    .location()
                    .error(format!("`{}` cannot be loaded", fragment.key()), "check its settings"),
            );
        }
        plugin.map(Arc::new)
    }

    /// Records a plugin's dependencies, shared counters and ignored settings for the current
    /// object.
    fn record_plugin(&mut self, plugin: &Configured, fragment: &Fragment) {
        let dependencies = [
            (plugin.kind.reads_policies, Dependency::Policies),
            (
                plugin.kind.reads_metadata || plugin.kind.stages.contains(&Stage::Limit),
                Dependency::PluginMetadata,
            ),
            (plugin.is_late(), Dependency::Secrets),
        ];
        dependencies
            .into_iter()
            .filter(|(holds, _)| *holds)
            .for_each(|(_, dependency)| self.depend_on(dependency));
        self.share_counters(plugin, fragment);
        if plugin.is_ignored {
            return self.ignore(fragment);
        }
        for key in plugin.kind.ignored_keys(fragment, self.file.envoy().is_some()) {
            self.ignore(&fragment.renamed(&format!("{}.{key}", fragment.key())));
        }
    }

    /// Compiles an object's plugins. Works even if its other fields have errors, hence the optional
    /// `id`.
    pub fn plugins_of(
        &mut self,
        object: &Fragment,
        kind: &'static str,
        id: Option<&Arc<str>>,
    ) -> PluginSet {
        let listed = self.listed_plugins(object);
        self.plugins(&listed, &Owner { kind, id: id.cloned().unwrap_or_default() })
    }

    pub(super) fn plugin_metadata(&mut self, object: &Fragment, id: &str) -> Option<()> {
        if id == QuotaHeaders::ID {
            let headers: Arc<QuotaHeaders> = Arc::new(object.decode(self.diagnostics)?);
            Arc::make_mut(&mut self.compiled.deps).extensions.insert(headers);
        } else if id == Cors::NAME && self.file.envoy().is_some() {
            let origins: Arc<NamedOrigins> = Arc::new(object.decode(self.diagnostics)?);
            Arc::make_mut(&mut self.compiled.deps).extensions.insert(origins);
        } else if !is_proxy_only(id, false) {
            self.diagnostics.push(object.error(
                "id",
                "this `id` names no plugin that has metadata",
                "only `limit-count` and `cors` have",
            ));
        }
        Some(())
    }

    /// Registers a plugin's shared counters, and reports limits that share one but differ in
    /// settings.
    fn share_counters(&mut self, plugin: &Configured, fragment: &Fragment) {
        for SharedCounter { name, fingerprint, is_group } in plugin.shared_counters() {
            if self.compiled.dependencies.share(name, fingerprint, &mut self.index_entries)
                == fingerprint
            {
                continue;
            }
            self.diagnostics.push(if is_group {
                fragment.error(
                    "group",
                    "group conf mismatched",
                    "give every member the same settings, or use `counter_id`, which lets them differ",
                )
            } else {
                fragment.warning(
                    "counter_id",
                    "another limit has this `counter_id`, but the two cannot share counters",
                    "give both the same store and `window_type`, and `rules` to both or neither",
                )
            });
        }
    }

    pub(super) fn variables_api(&mut self) {
        let Some(object) = self.file.root.get("variables_api").map(|object| self.prepare(&object))
        else {
            return;
        };
        self.compiled.dependencies.release(&self.compiled.variables_api_counters);
        object.decode::<VariablesApi>(self.diagnostics);
        let names: Vec<&str> = PLUGINS
            .0
            .iter()
            .filter(|kind| kind.is_allowed_in_variables_api)
            .map(|kind| kind.name)
            .collect();
        let (allowed, others): (Vec<_>, Vec<_>) = self
            .listed_plugins(&object)
            .into_iter()
            .partition(|plugin| names.contains(&plugin.key()));
        for plugin in others {
            let remedy = suggest_one_of(plugin.key(), &names);
            let message = format!("`variables_api` cannot have `{}`", plugin.key());
            self.diagnostics.push(plugin.location().error(message, remedy));
        }
        let plugins = self.plugins(&allowed, &Owner { kind: "variables_api", id: "".into() });
        self.compiled.variables_api = plugins;
        self.compiled.variables_api_counters = std::mem::take(&mut self.index_entries).names;
    }

    /// Warns if limits can delay a request past the timeout in the shipped Envoy configuration. The
    /// delays of a chain's limits add up, and those of the global rules come on top.
    fn check_waits(&mut self, plugins: &PluginSet, owner: &Owner, first: &Fragment) {
        let wait = |plugin: &Configured| {
            let is_known_limit = plugin.kind.stages.contains(&Stage::Limit) && !plugin.is_late();
            if is_known_limit { plugin.needs().wait } else { Duration::ZERO }
        };
        let own: Duration = plugins.iter().map(wait).sum();
        let global = self.compiled.global.iter().filter(|_| owner.kind != Owner::GLOBAL);
        let total = own + global.map(wait).sum::<Duration>();
        if total >= SHIPPED_TIMEOUT && !own.is_zero() {
            let message = format!(
                "limits can hold a request for {:.1} s here, and the shipped Envoy gives a Check 5 s",
                total.as_secs_f64()
            );
            let remedy = "raise ext_authz's `timeout`, lower `burst`, or set `nodelay`";
            self.diagnostics.push(first.location().warning(message, remedy));
        }
    }
}
