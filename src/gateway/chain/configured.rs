//! A plugin instance with its `_meta`. It is built at load, or whenever its references change.

use super::headers::{dashed, is_ordinary};
use super::loading::{LoadContext, Owner, PluginDeps, PluginType};
use super::meta::Meta;
use super::needs::Needs;
use super::plugin::{CallbackPath, Plugin, SharedCounter, Stage};
use crate::base::diagnostic::Diagnostics;
use crate::base::erased::Erased;
use crate::base::format::yaml::Fragment;
use crate::gateway::expression::RequestVariable;
use crate::gateway::upstream::PluginChoices;
use crate::model::refusal::{Reason, Refusal};
use crate::secrets::references::{Derived, Pending, Resolved, Resolver};
use std::sync::Arc;

/// One entry in an object's `plugins`.
pub struct Configured {
    pub kind: &'static PluginType,
    pub meta: Meta,
    /// Whether all its settings are left to the proxy. An ignored plugin overrides no other.
    pub is_ignored: bool,
    /// Its callback paths. Empty if the plugin is disabled.
    pub callback_paths: Vec<CallbackPath>,
    /// Name prefixes of the expression variables that it can set. Empty if the plugin is disabled.
    pub variable_prefixes: &'static [&'static str],
    /// For a consumer's or group's plugin: the headers that it sets, normalized by `dashed`.
    pub reserved_headers: Vec<String>,
    pub upstream_choices: Option<Box<PluginChoices>>,
    /// `None` if it needs nothing.
    needs: Option<Box<Needs>>,
    /// Whether its settings have a `post_arg` variable.
    has_body_variable: bool,
    instance: Instance,
}

enum Instance {
    Ready(Arc<dyn Plugin>),
    /// Built on demand from the current values of its references.
    Late(Erased<Late>),
}

struct Late {
    settings: Pending,
    written: Fragment,
    owner: Owner,
    deps: Arc<PluginDeps>,
    plugin: Derived<Result<Arc<dyn Plugin>, String>>,
}

/// Each route has its clusters before any request, so a plugin that adds some must belong to routes.
fn upstream_choices(
    kind: &PluginType,
    settings: &Fragment,
    resolver: Option<&Resolver<'_>>,
    loading: &mut LoadContext<'_>,
) -> Option<PluginChoices> {
    let choices = (kind.upstream_choices)(settings, resolver?, loading.diagnostics)?;
    let owner = loading.owner;
    if (owner.is_caller() || owner.kind == Owner::GLOBAL)
        && (choices.scheme.is_some() || !choices.upstreams.is_empty())
    {
        let message =
            format!("a {}'s `{}` cannot change the upstream or its scheme", owner.kind, kind.name);
        let remedy = "put it on a route, a service or a plugin config; its conditions can test `consumer_name`";
        return loading.fail("scheme", message, remedy);
    }
    Some(choices)
}

impl Configured {
    /// Loads a plugin from the settings in `loading.fragment`. `None` only after reporting an error.
    pub fn load(
        kind: &'static PluginType,
        mut loading: LoadContext<'_>,
        resolver: Option<&Resolver<'_>>,
    ) -> Option<Self> {
        (kind.check)(&loading.fragment, loading.diagnostics);
        let has_envoy = loading.deps.envoy.is_some();
        let is_ignored = kind.is_ignored(&loading.fragment, has_envoy);
        let ignored = kind.ignored_keys(&loading.fragment, has_envoy);
        loading.fragment =
            loading.fragment.without(&ignored.iter().map(String::as_str).collect::<Vec<_>>());
        let meta = Meta::load(&loading.fragment, loading.diagnostics);
        let refusing = [Stage::Screen, Stage::Authorize, Stage::Limit];
        let only_refuses = kind.stages.iter().all(|stage| refusing.contains(stage));
        if meta.as_ref().is_some_and(|meta| meta.is_dry_run) && !only_refuses {
            let message = format!(
                "`{}` cannot have `dry_run`, which is for access and limit plugins",
                kind.name
            );
            return loading.fail("_meta", message, "try the change with `shadow`");
        }
        let settings = loading.fragment.without(&Meta::KEYS);
        let resolved = resolver
            .map(|resolver| (resolver.resolve(&settings, loading.diagnostics), resolver.store));
        let known = match &resolved {
            None => &settings,
            Some((Resolved::Now(fragment), _)) => fragment,
            Some((Resolved::Later(pending), _)) => pending.unresolved(),
        };
        let variable_prefixes = (kind.variable_prefixes)(known);
        let callback_paths = (kind.callback_paths)(known);
        let reserved = loading.owner.is_caller().then(|| (kind.reserved_headers)(known));
        let reserved_headers = (reserved.into_iter().flatten())
            .map(|name| dashed(name.trim()).to_ascii_lowercase())
            .filter(|name| !is_ordinary(name))
            .collect();
        let needs = Some((kind.needs)(known)).filter(|needs| *needs != Needs::default());
        let has_body_variable =
            has_envoy && [known, &loading.fragment].into_iter().any(RequestVariable::reads_body);
        let upstream_choices = upstream_choices(kind, known, resolver, &mut loading).map(Box::new);
        let instance = match resolved {
            None => {
                Instance::Ready((kind.load)(&mut LoadContext { fragment: settings, ..loading })?)
            }
            Some((Resolved::Now(fragment), _)) => {
                Instance::Ready((kind.load)(&mut LoadContext { fragment, ..loading })?)
            }
            Some((Resolved::Later(settings), store)) => {
                (kind.validate)(settings.unresolved(), loading.diagnostics);
                Instance::Late(Erased::new(Late {
                    settings,
                    written: loading.written.clone(),
                    owner: loading.owner.clone(),
                    deps: loading.deps.clone(),
                    plugin: Derived::new(store.clone()),
                }))
            }
        };
        let meta = meta?;
        Some(Self {
            kind,
            is_ignored,
            callback_paths: if meta.disabled { Vec::new() } else { callback_paths },
            variable_prefixes: if meta.disabled { &[] } else { variable_prefixes },
            reserved_headers,
            upstream_choices,
            needs: needs.filter(|_| !meta.disabled && !meta.is_dry_run).map(Box::new),
            has_body_variable,
            meta,
            instance,
        })
    }

    /// A plugin that no object lists, and that therefore has no `_meta`.
    pub fn built_in(kind: &'static PluginType, plugin: Arc<dyn Plugin>) -> Self {
        Self {
            kind,
            is_ignored: false,
            variable_prefixes: &[],
            meta: Meta::default(),
            callback_paths: Vec::new(),
            reserved_headers: Vec::new(),
            upstream_choices: None,
            needs: None,
            has_body_variable: false,
            instance: Instance::Ready(plugin),
        }
    }

    /// The stages in which the plugin runs. A `Screen` plugin whose filter tests the caller moves
    /// to `Authorize` or to its next stage, since the filter could never match before authentication.
    pub fn stages(&self) -> &'static [Stage] {
        match self.kind.stages {
            [Stage::Screen] if !self.meta.filters_by.is_empty() => &[Stage::Authorize],
            [Stage::Screen, later @ ..] if !self.meta.filters_by.is_empty() => later,
            stages => stages,
        }
    }

    pub fn priority(&self) -> i64 {
        self.meta.priority.unwrap_or(self.kind.priority)
    }

    pub fn plugin(&self) -> Result<Arc<dyn Plugin>, Refusal> {
        let late = match &self.instance {
            Instance::Ready(plugin) => return Ok(plugin.clone()),
            Instance::Late(late) => late,
        };
        let make = || {
            let fragment =
                late.settings.current().map_err(|name| format!("`{name}` has no value"))?;
            let diagnostics = &mut Diagnostics::default();
            let plugin = (self.kind.load)(&mut LoadContext {
                fragment,
                written: &late.written,
                owner: &late.owner,
                deps: &late.deps,
                source: "",
                diagnostics,
            });
            plugin.filter(|_| !diagnostics.has_errors()).ok_or_else(|| diagnostics.in_one_line())
        };
        late.plugin.get(make).map_err(|why| {
            Reason::SecretUnavailable
                .because("a secret is not available")
                .detail(format!("`{}`: {why}", self.kind.name))
        })
    }

    /// Whether the plugin is built on demand, because its references resolve after load.
    pub fn is_late(&self) -> bool {
        matches!(self.instance, Instance::Late(_))
    }

    pub fn shared_counters(&self) -> Vec<SharedCounter> {
        match &self.instance {
            Instance::Ready(plugin) => plugin.shared_counters(),
            Instance::Late(_) => Vec::new(),
        }
    }

    pub fn answers_requests(&self) -> bool {
        let answers = || self.plugin().is_ok_and(|plugin| plugin.answers_requests());
        !self.meta.disabled && (self.kind.is_endpoint || answers())
    }

    pub fn needs(&self) -> Needs {
        self.needs.as_deref().copied().unwrap_or_default()
    }

    /// Whether the plugin may read the request's body. One that waits for a secret reads nothing.
    pub fn reads_body(&self) -> bool {
        !self.meta.disabled
            && (self.has_body_variable || self.plugin().is_ok_and(|it| it.reads_body()))
    }

    /// Whether the plugin always refuses unknown callers. One that waits for a secret is assumed
    /// to, unless it is a rewriting plugin.
    pub fn refuses_unknown_callers(&self) -> bool {
        let can_refuse = match &self.instance {
            Instance::Ready(plugin) => plugin.refuses_unknown_callers(),
            Instance::Late(_) => !self.kind.stages.contains(&Stage::Rewrite),
        };
        can_refuse && !self.meta.disabled && !self.meta.is_dry_run && self.meta.filter.is_none()
    }
}
