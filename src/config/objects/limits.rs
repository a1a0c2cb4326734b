//! Compiles `plugin_metadata` and `variables_api`, and checks limits for conflicting counters and
//! for excessive delays.

use super::ObjectCompiler;
use crate::base::diagnostic::Location;
use crate::base::format::shapes::Unread;
use crate::base::format::yaml::Fragment;
use crate::gateway::chain::{Configured, Owner, PluginSet, SharedCounter};
use crate::gateway::plugins::limit::{QuotaHeaders, SHIPPED_TIMEOUT};
use crate::gateway::plugins::{PLUGINS, is_proxy_only};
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
    pub(super) fn plugin_metadata(&mut self, object: &Fragment, id: &str) -> Option<()> {
        if id == QuotaHeaders::ID {
            let headers: Arc<QuotaHeaders> = Arc::new(object.decode(self.diagnostics)?);
            Arc::make_mut(&mut self.made.deps).extensions.insert(headers);
        } else if !is_proxy_only(id) {
            self.diagnostics.push(object.error(
                "id",
                "this `id` names no plugin that has metadata",
                "only `limit-count` has",
            ));
        }
        Some(())
    }

    /// Registers a plugin's shared counters, and reports limits that share one but differ in
    /// settings.
    pub(super) fn share_counters(&mut self, plugin: &Configured, part: &Fragment) {
        for SharedCounter { name, fingerprint, is_group } in plugin.shared_counters() {
            if self.made.dependencies.share(name, fingerprint, &mut self.index_entries)
                == fingerprint
            {
                continue;
            }
            self.diagnostics.push(if is_group {
                part.error(
                    "group",
                    "group conf mismatched",
                    "give every member the same settings, or use `counter_id`, which lets them differ",
                )
            } else {
                part.warning(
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
        self.made.dependencies.release(&self.made.variables_api.1.names);
        object.decode::<VariablesApi>(self.diagnostics);
        let names: Vec<&str> =
            PLUGINS.0.iter().filter(|kind| kind.is_for_variables).map(|kind| kind.name).collect();
        let (fitting, others): (Vec<_>, Vec<_>) = self
            .listed_plugins(&object)
            .into_iter()
            .partition(|plugin| names.contains(&plugin.key()));
        for plugin in others {
            let remedy = crate::base::diagnostic::suggest(
                plugin.key(),
                names.iter().copied(),
                format!("use one of: {}", names.join(", ")),
            );
            self.diagnostics.push(
                plugin
                    .place()
                    .error(format!("`variables_api` cannot have `{}`", plugin.key()), remedy),
            );
        }
        let plugins = self.plugins(fitting, &Owner { kind: "variables_api", id: "".into() });
        self.made.variables_api = (plugins, std::mem::take(&mut self.index_entries));
    }

    /// Warns if limits can delay a request past the timeout in the shipped Envoy configuration. The
    /// delays of a chain's limits add up, and those of the global rules come on top.
    pub(super) fn check_waits(
        &mut self,
        plugins: &PluginSet,
        owner: &Owner,
        place: impl FnOnce() -> Location,
    ) {
        let own: Duration = plugins.iter().map(Configured::longest_wait).sum();
        let global = self.made.global.iter().filter(|_| owner.kind != Owner::GLOBAL);
        let total = own + global.map(Configured::longest_wait).sum::<Duration>();
        if total >= SHIPPED_TIMEOUT && !own.is_zero() {
            let message = format!(
                "limits can hold a request for {:.1} s here, and the shipped Envoy gives a Check 5 s",
                total.as_secs_f64()
            );
            self.diagnostics.push(
                place().warning(
                    message,
                    "raise ext_authz's `timeout`, lower `burst`, or set `nodelay`",
                ),
            );
        }
    }
}
