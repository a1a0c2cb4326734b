//! The plugins of one object, and how the sets of several objects are merged.

use super::Configured;
use super::needs::Needs;
use super::plugin::Stage;
use std::cmp::Reverse;
use std::sync::Arc;

#[derive(Clone, Default)]
pub struct PluginSet {
    /// In the order in which they run.
    plugins: Vec<Arc<Configured>>,
    /// Disabled or overridden plugins that have trusted headers, which must still be stripped.
    inactive: Vec<Arc<Configured>>,
    /// The part of `inactive` that was overridden rather than explicitly disabled.
    overridden: Vec<Arc<Configured>>,
    /// The workflows in `plugins` whose limits are overridden by a consumer's or group's workflow.
    limits_overridden: Vec<Arc<Configured>>,
}

/// How much of an inherited plugin is overridden by one of the same name, from least to most.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Replaces {
    Nothing,
    Limits,
    All,
    /// Explicitly disabled with `_meta.disable`.
    AllOnPurpose,
}

impl FromIterator<Arc<Configured>> for PluginSet {
    fn from_iter<I: IntoIterator<Item = Arc<Configured>>>(plugins: I) -> Self {
        let mut plugins: Vec<_> = plugins.into_iter().collect();
        // A dry run sorts first, so that it also sees requests that the enforcing plugin refuses.
        plugins.sort_by_key(|plugin| {
            (Reverse(plugin.priority()), plugin.kind.name, !plugin.meta.is_dry_run)
        });
        let inactive = plugins
            .iter()
            .filter(|plugin| plugin.kind.sets_trusted_headers && plugin.meta.disabled);
        Self { inactive: inactive.cloned().collect(), plugins, ..Self::default() }
    }
}

impl PluginSet {
    /// Concatenates the sets without overriding: two plugins of the same name both stay.
    pub fn all_of(sets: Vec<Self>) -> Self {
        sets.into_iter().flat_map(|set| set.plugins).collect()
    }

    /// Merges this set over `lower`. Each plugin, even a disabled one, overrides those of its name.
    #[must_use]
    pub fn over(&self, lower: &Self) -> Self {
        self.merge(lower, |_| Replaces::All)
    }

    /// Merges a consumer's plugins over the route's. A consumer's general permissions must not open
    /// a route, so its `Screen` plugins override nothing, its `Authorize` and `Rewrite` plugins can
    /// only disable the route's, and its workflow keeps the route's `return` actions.
    #[must_use]
    pub fn with_route(&self, route: &Self) -> Self {
        self.merge(route, |own| match own.kind.stages {
            [Stage::Screen] => Replaces::Nothing,
            _ if own.meta.disabled => Replaces::All,
            [Stage::Authorize | Stage::Rewrite] => Replaces::Nothing,
            [Stage::Limit] if !own.kind.is_limit => Replaces::Limits,
            _ => Replaces::All,
        })
    }

    fn merge(&self, lower: &Self, replaces: impl Fn(&Configured) -> Replaces) -> Self {
        let effect = |own: &Configured| match replaces(own) {
            _ if own.meta.is_dry_run || own.is_ignored => Replaces::Nothing,
            Replaces::All if own.meta.disabled => Replaces::AllOnPurpose,
            other => other,
        };
        let fate = |plugin: &Configured| {
            let namesakes = self.iter().filter(|own| own.kind.name == plugin.kind.name);
            namesakes.map(effect).max().unwrap_or(Replaces::Nothing)
        };
        let (replaced, inherited): (Vec<_>, Vec<_>) =
            lower.plugins.iter().partition(|plugin| fate(plugin) >= Replaces::All);
        let mut set: Self = inherited.iter().copied().chain(&self.plugins).cloned().collect();
        let replaced = replaced.into_iter().filter(|plugin| plugin.kind.sets_trusted_headers);
        let overridden = replaced.clone().filter(|plugin| fate(plugin) == Replaces::All);
        let limits_overridden =
            inherited.into_iter().filter(|plugin| fate(plugin) == Replaces::Limits);
        set.overridden =
            self.overridden.iter().chain(&lower.overridden).chain(overridden).cloned().collect();
        set.limits_overridden = limits_overridden.cloned().collect();
        set.inactive =
            self.inactive.iter().chain(&lower.inactive).chain(replaced).cloned().collect();
        set
    }

    pub(super) fn overridden(&self) -> impl Iterator<Item = &Configured> {
        self.overridden.iter().map(|plugin| &**plugin)
    }

    pub(super) fn overrides_limits_of(&self, plugin: &Configured) -> bool {
        self.limits_overridden.iter().any(|one| std::ptr::eq(&raw const **one, plugin))
    }

    pub fn named(&self, name: &str) -> Option<&Configured> {
        self.iter().find(|plugin| plugin.kind.name == name)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Configured> {
        self.plugins.iter().map(|plugin| &**plugin)
    }

    pub(super) fn inactive(&self) -> impl Iterator<Item = &Configured> {
        self.inactive.iter().map(|plugin| &**plugin)
    }

    pub fn with_inactive(&self) -> impl Iterator<Item = &Arc<Configured>> {
        self.plugins.iter().chain(&self.inactive)
    }

    pub fn reserved_headers(&self) -> impl Iterator<Item = &str> {
        self.iter().flat_map(|plugin| &plugin.reserved_headers).map(String::as_str)
    }

    pub fn needs(&self) -> Needs {
        self.iter().map(Configured::needs).fold(Needs::default(), Needs::and)
    }

    pub fn is_empty(&self) -> bool {
        self.plugins.is_empty()
    }
}
