//! The policy files without package `ezoidc`, and a cache of queries compiled from them. They are
//! loaded when a route or the Admin API first needs them.

use crate::base::diagnostic::Diagnostics;
use crate::policy::host;
use crate::rego::{GroupKind, Loc, Policy, Program, Query, Reads, Source, Value};
use std::collections::HashMap;

const MAX_QUERIES: usize = 256;

pub struct Library {
    modules: Vec<Source>,
    pub(super) data: Value,
    loaded: Option<Policy>,
    /// Compiled queries by path, so that routes with the same policy share one.
    pub(super) compiled: HashMap<String, (Program, Reads)>,
}

impl Library {
    pub fn new(modules: Vec<Source>, data: Value) -> Self {
        Self { modules, data, loaded: None, compiled: HashMap::new() }
    }

    pub(super) fn policy(&mut self, diagnostics: &mut Diagnostics) -> &mut Policy {
        self.loaded.get_or_insert_with(|| {
            Policy::load(self.modules.clone(), self.data.clone(), host::functions(), diagnostics)
        })
    }

    /// Whether any rule defines the document at `path`, or a part of it.
    pub fn has_rules_at(&mut self, path: &[String]) -> bool {
        let path: Vec<Value> = path.iter().map(|key| key.as_str().into()).collect();
        let policy = self.policy(&mut Diagnostics::default());
        let mut above = (1..path.len()).filter_map(|length| path.get(..length));
        policy.groups_under(&path).next().is_some() || above.any(|path| policy.find(path).is_some())
    }

    /// Compiles a query for a path under `data`. `None` if no rule contributes to that path.
    pub fn program(&mut self, path: &[String], diagnostics: &mut Diagnostics) -> Option<Program> {
        // Callers choose the path, and the loaded policy grows with each query, so reset both.
        if self.compiled.len() >= MAX_QUERIES {
            (self.loaded, self.compiled) = (None, HashMap::new());
        }
        // The leading `/` keeps this cache key apart from those of routes.
        let name = format!("/{path:?}");
        if let Some((program, _)) = self.compiled.get(&name) {
            return Some(program.clone());
        } else if !self.has_rules_at(path) {
            return None;
        }
        // As in OPA, a number in the path is an array index.
        let keys = path
            .iter()
            .map(|key| key.parse::<u64>().map_or_else(|_| key.as_str().into(), Value::from));
        let (keys, policy) = (keys.collect::<Vec<Value>>(), self.policy(diagnostics));
        let mut groups = (1..=keys.len()).filter_map(|length| policy.find(keys.get(..length)?));
        if groups.any(|(_, group)| matches!(group.kind, GroupKind::Function { .. })) {
            return None;
        }
        let query = Query::of(policy.reference(Loc::default(), &keys));
        let program = policy.compile(&query, diagnostics)?;
        self.compiled.insert(name, (program.clone(), Reads::default()));
        Some(program)
    }
}
