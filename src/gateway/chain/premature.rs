//! Detects an authentication plugin whose filter tests the caller before any plugin has identified
//! one. Such a filter sees no caller, so the plugin would be skipped.

use super::plugin::Stage;
use super::{Configured, PluginSet};

pub struct PrematureFilter {
    plugin: &'static str,
    /// The name prefix of the variables that the filter tests too early.
    start: &'static str,
}

impl PrematureFilter {
    pub const REMEDY: &str = "filter on the request instead, or run first a plugin that sets it (see `_meta.priority`); `openid-connect` sets claims, and `jwt-auth` does not";

    /// Finds the first premature filter in `set`. In each stage, `earlier` runs before `set`.
    pub fn find(earlier: &PluginSet, set: &PluginSet) -> Option<Self> {
        set.iter().filter(|plugin| !plugin.meta.disabled).find_map(|plugin| {
            let stage = plugin.kind.stages.first()?;
            if ![Stage::Authenticate, Stage::Identify].contains(stage) {
                return None;
            }
            let is_set = |start: &str| {
                let sets = |other: &&Configured| other.variable_prefixes.contains(&start);
                let own = set.iter().take_while(|other| !std::ptr::eq(*other, plugin));
                let mut before = earlier.iter().chain(own).filter(sets);
                let mut all = set.iter().filter(sets);
                before.any(|other| other.kind.stages.first() <= Some(stage))
                    || all.any(|other| other.kind.stages.first() < Some(stage))
            };
            let start = plugin.meta.filters_by.iter().find(|start| !is_set(start))?;
            Some(Self { plugin: plugin.kind.name, start })
        })
    }

    pub fn message(&self) -> String {
        let Self { plugin, start } = self;
        format!("the filter of `{plugin}` tests a `{start}` variable that no plugin before it sets")
    }
}
