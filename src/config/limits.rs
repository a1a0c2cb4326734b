//! `plugin_metadata` and `variables_api`, and how long limits can hold a request.

use super::objects::Objects;
use crate::diagnostic::Place;
use crate::plugins::limit::SHIPPED_TIMEOUT;
use crate::plugins::{Configured, PluginSet, is_proxy_only};
use serde::Deserialize;
use serde::de::IgnoredAny;
use std::time::Duration;

const FOR_VARIABLES: [&str; 5] =
    ["ip-restriction", "limit-conn", "limit-count", "limit-req", "workflow"];

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct VariablesApi {
    #[serde(default, rename = "plugins")]
    _plugins: IgnoredAny,
}

impl Objects<'_> {
    pub(super) fn plugin_metadata(&mut self) {
        self.by_id("plugin_metadata", |objects, object| {
            let id =
                object.get("id").and_then(|id| id.text().map(str::to_owned)).unwrap_or_default();
            if id == "limit-count" {
                let _ = objects.toolkit.limits.quota_headers.set(object.decode(objects.found)?);
            } else if !is_proxy_only(&id) {
                objects.found.push(object.error(
                    "id",
                    "this `id` names no plugin that has metadata",
                    "only `limit-count` has",
                ));
            }
            Some((id.into(), ()))
        });
    }

    pub(super) fn variables_api(&mut self) -> PluginSet {
        let Some(object) = self.root.get("variables_api").map(|object| self.prepare(&object))
        else {
            return PluginSet::default();
        };
        object.decode::<VariablesApi>(self.found);
        let (fitting, others): (Vec<_>, Vec<_>) = self
            .listed_plugins(&object)
            .into_iter()
            .partition(|plugin| FOR_VARIABLES.contains(&plugin.key()));
        for plugin in others {
            let remedy = crate::diagnostic::suggest(
                plugin.key(),
                FOR_VARIABLES,
                format!("use one of: {}", FOR_VARIABLES.join(", ")),
            );
            self.found.push(
                plugin
                    .place()
                    .error(format!("`variables_api` cannot have `{}`", plugin.key()), remedy),
            );
        }
        self.plugins(fitting, &crate::plugins::Owner { kind: "variables_api", id: "".into() })
    }

    /// The waits of a chain's limits add up. Each global rule's come before all the others.
    pub(super) fn check_waits(&mut self, plugins: &PluginSet, place: impl FnOnce() -> Place) {
        let own: Duration = plugins.iter().map(Configured::longest_wait).sum();
        let total = own + self.global_wait;
        if total >= SHIPPED_TIMEOUT && !own.is_zero() {
            let message = format!(
                "limits can hold a request for {:.1} s here, and the shipped Envoy gives a Check 5 s",
                total.as_secs_f64()
            );
            self.found.push(
                place().warning(
                    message,
                    "raise ext_authz's `timeout`, lower `burst`, or set `nodelay`",
                ),
            );
        }
    }
}
