//! A plugin instance with its `_meta`. It is built at load, or whenever its references change.

use super::headers::{dashed, is_ordinary};
use super::plugin::{Entrance, Plugin, Stage};
use super::{Loading, Meta, Owner, Toolkit};
use crate::base::diagnostic::Diagnostics;
use crate::base::erased::Erased;
use crate::base::format::yaml::Part;
use crate::gateway::plugins::registry::Kind;
use crate::gateway::plugins::{ezoidc, limit};
use crate::model::refusal::{Reason, Refusal};
use crate::policy::variables::VariablePolicy;
use crate::secrets::references::{Derived, Pending, Resolved, Resolver};
use crate::token::Verifier;
use std::sync::Arc;

/// One entry in an object's `plugins`.
pub struct Configured {
    pub kind: &'static Kind,
    pub meta: Meta,
    /// Whether all its settings are left to the proxy. An ignored plugin overrides no other.
    pub is_ignored: bool,
    /// Its callback paths. Empty if the plugin is disabled.
    pub entrances: Vec<Entrance>,
    /// Name prefixes of the expression variables that it can set. Empty if the plugin is disabled.
    pub establishes: &'static [&'static str],
    /// For a consumer's or group's plugin: the headers that it sets, normalized by `dashed`.
    pub reserved_headers: Vec<String>,
    made: Made,
}

enum Made {
    Ready(Arc<dyn Plugin>),
    /// Built on demand from the current values of its references.
    Late(Erased<Late>),
}

struct Late {
    settings: Pending,
    written: Part,
    owner: Owner,
    toolkit: Arc<Toolkit>,
    plugin: Derived<Result<Arc<dyn Plugin>, String>>,
}

impl Configured {
    /// Loads the plugin named by the key of `loading.part`. `None` only after reporting an error.
    pub fn load(mut loading: Loading<'_>, resolver: Option<&Resolver<'_>>) -> Option<Self> {
        let kind = Kind::find(&mut loading)?;
        (kind.check)(&loading.part, loading.found);
        let is_ignored = kind.is_ignored(&loading.part);
        let unheeded = kind.unheeded(&loading.part);
        loading.part =
            loading.part.without(&unheeded.iter().map(String::as_str).collect::<Vec<_>>());
        let meta = Meta::load(&loading.part, loading.found);
        let only_refuses = kind
            .stages
            .iter()
            .all(|stage| [Stage::Screen, Stage::Authorize, Stage::Limit].contains(stage));
        if meta.as_ref().is_some_and(|meta| meta.is_dry_run) && !only_refuses {
            let message = format!(
                "`{}` cannot have `dry_run`, which is for access and limit plugins",
                kind.name
            );
            return loading.fail("_meta", message, "try the change with `shadow`");
        }
        let settings = loading.part.without(&Meta::KEYS);
        let resolved =
            resolver.map(|resolver| (resolver.resolve(&settings, loading.found), resolver.store));
        let known = match &resolved {
            None => &settings,
            Some((Resolved::Now(part), _)) => part,
            Some((Resolved::Later(pending), _)) => pending.unresolved(),
        };
        let establishes = (kind.establishes)(known);
        let entrances = (kind.entrances)(known);
        let reserved = loading.owner.is_caller().then(|| (kind.reserved_headers)(known));
        let reserved_headers = (reserved.into_iter().flatten())
            .map(|name| dashed(name.trim()).to_ascii_lowercase())
            .filter(|name| !is_ordinary(name))
            .collect();
        let made = match resolved {
            None => Made::Ready((kind.load)(&mut Loading { part: settings, ..loading })?),
            Some((Resolved::Now(part), _)) => {
                Made::Ready((kind.load)(&mut Loading { part, ..loading })?)
            }
            Some((Resolved::Later(settings), store)) => {
                (kind.validate)(settings.unresolved(), loading.found);
                let (owner, toolkit) = (loading.owner.clone(), loading.toolkit.clone());
                Made::Late(Erased::new(Late {
                    settings,
                    written: loading.written.clone(),
                    owner,
                    toolkit,
                    plugin: Derived::new(store.clone()),
                }))
            }
        };
        let meta = meta?;
        Some(Self {
            kind,
            is_ignored,
            entrances: if meta.disabled { Vec::new() } else { entrances },
            establishes: if meta.disabled { &[] } else { establishes },
            reserved_headers,
            meta,
            made,
        })
    }

    /// The `ezoidc` plugin with its defaults.
    pub fn ezoidc(verifier: Arc<Verifier>, policy: Arc<VariablePolicy>) -> Self {
        static KIND: Kind = Kind::of::<ezoidc::Ezoidc>();
        let plugin = ezoidc::Ezoidc::new(verifier, policy, ezoidc::Settings::default());
        Self {
            kind: &KIND,
            is_ignored: false,
            establishes: &[],
            meta: Meta::default(),
            entrances: Vec::new(),
            reserved_headers: Vec::new(),
            made: Made::Ready(Arc::new(plugin)),
        }
    }

    /// The stages in which the plugin runs. A `Screen` plugin whose filter tests the caller moves
    /// to `Authorize`, since the filter could never match before authentication.
    pub fn stages(&self) -> &'static [Stage] {
        match self.kind.stages {
            [Stage::Screen] if !self.meta.filters_by.is_empty() => &[Stage::Authorize],
            stages => stages,
        }
    }

    pub fn priority(&self) -> i64 {
        self.meta.priority.unwrap_or(self.kind.priority)
    }

    pub fn plugin(&self) -> Result<Arc<dyn Plugin>, Refusal> {
        let late = match &self.made {
            Made::Ready(plugin) => return Ok(plugin.clone()),
            Made::Late(late) => late,
        };
        let make = || {
            let part = late
                .settings
                .current()
                .map_err(|reference| format!("`{reference}` has no value"))?;
            let found = &mut Diagnostics::default();
            let plugin = (self.kind.load)(&mut Loading {
                part,
                written: &late.written,
                owner: &late.owner,
                toolkit: &late.toolkit,
                source: "",
                found,
            });
            plugin.filter(|_| !found.has_errors()).ok_or_else(|| found.in_one_line())
        };
        late.plugin.get(make).map_err(|why| {
            Reason::SecretUnavailable
                .because("a secret is not available")
                .detail(format!("`{}`: {why}", self.kind.name))
        })
    }

    /// Whether the plugin is built on demand, because its references resolve after load.
    pub fn is_late(&self) -> bool {
        matches!(self.made, Made::Late(_))
    }

    pub fn sharings(&self) -> Vec<limit::Sharing> {
        if let Made::Ready(plugin) = &self.made { plugin.sharings() } else { Vec::new() }
    }

    pub fn longest_wait(&self) -> std::time::Duration {
        match &self.made {
            Made::Ready(plugin) if !self.meta.disabled && !self.meta.is_dry_run => {
                plugin.longest_wait()
            }
            _ => std::time::Duration::ZERO,
        }
    }

    /// Whether the plugin always refuses unknown callers. One that waits for a secret is assumed
    /// to, unless it is a rewriting plugin.
    pub fn is_guard(&self) -> bool {
        let guards = match &self.made {
            Made::Ready(plugin) => plugin.is_guard(),
            Made::Late(_) => !self.kind.stages.contains(&Stage::Rewrite),
        };
        guards && !self.meta.disabled && !self.meta.is_dry_run && self.meta.filter.is_none()
    }
}
