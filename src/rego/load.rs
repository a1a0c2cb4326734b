//! Loads a `Policy`: parses its modules, places and resolves their rules, and checks them.

use super::analysis::graph;
use super::analysis::policy::Policy;
use super::analysis::resolve::Resolver;
use super::analysis::table::{Group, GroupKind, Table};
use super::builtins::Builtins;
use super::eval::emit;
use super::ids::GroupId;
use super::source::{PrivatePackage, Source, Sources};
use super::syntax::ast::{Module, Rule};
use super::{Value, syntax, value};
use crate::base::diagnostic::Diagnostics;
use std::collections::{BTreeMap, BTreeSet};

impl Policy {
    /// Loads as much as possible. Compile queries only if no error was reported.
    pub fn load(
        sources: Vec<Source>,
        data: Value,
        builtins: Builtins,
        diagnostics: &mut Diagnostics,
    ) -> Self {
        Self::load_edited(sources, data, builtins, diagnostics, |_| {})
    }

    /// Like [`Self::load`], but `edit` may change the parsed modules first.
    pub fn load_edited(
        sources: Vec<Source>,
        data: Value,
        builtins: Builtins,
        diagnostics: &mut Diagnostics,
        edit: fn(&mut [Module]),
    ) -> Self {
        let mut policy = Self {
            sources: Sources(sources.into_iter().map(Into::into).collect()),
            table: Table::default(),
            data,
            builtins,
            variables: Vec::new(),
            replaced_paths: BTreeSet::new(),
            replaced_functions: BTreeMap::new(),
            string_booleans: None,
            origins: std::sync::OnceLock::new(),
            is_fully_loaded: true,
            traced: false,
            watches_arguments: false,
        };
        let private = policy.sources.0.iter().find_map(|source| source.private_package);
        let mut modules = policy.parse(private, diagnostics);
        edit(&mut modules);
        let mut names: BTreeMap<&[Value], BTreeSet<String>> = BTreeMap::new();
        let mut placed = Vec::new();
        for module in &modules {
            policy.table.add_package(&module.package, private.filter(|_| module.private));
            let heads =
                module.rules.iter().filter_map(|rule| rule.path.first().and_then(value::as_str));
            let heads = heads.map(str::to_owned).chain(module.broken.iter().cloned());
            names.entry(&module.package).or_default().extend(heads);
            let rules = module.rules.iter();
            placed.push(
                rules.map(|rule| policy.place_rule(module, rule, diagnostics)).collect::<Vec<_>>(),
            );
        }
        policy.check_overlaps(diagnostics);

        let complete = modules.iter().all(|module| module.broken.is_empty());
        for (module, groups) in modules.iter().zip(placed) {
            let Some(names) = names.get(module.package.as_slice()) else { continue };
            for (rule, group) in module.rules.iter().zip(groups) {
                let resolved =
                    Resolver::new(&mut policy, module, names, complete, diagnostics).rule(rule);
                match group.zip(resolved) {
                    Some((group, rule)) => policy.add_rule(group, rule, diagnostics),
                    None => policy.is_fully_loaded = false,
                }
            }
        }
        policy.is_fully_loaded &= complete;
        graph::check(&policy, diagnostics);
        emit::check(&policy, diagnostics);
        policy
    }

    fn parse(&self, private: Option<PrivatePackage>, diagnostics: &mut Diagnostics) -> Vec<Module> {
        let mut modules = Vec::new();
        for (index, source) in self.sources.0.iter().enumerate() {
            let (module, errors) = syntax::parse(index, source);
            for error in errors {
                diagnostics.push(self.location(error.loc).error(error.message, error.remedy));
            }
            match private {
                Some(PrivatePackage { name, setting })
                    if !module.private && module.package.first() == Some(&name.into()) =>
                {
                    diagnostics.push(self.location(module.loc).error(
                        format!("package `{name}` comes only from `{setting}`"),
                        format!("rename this package, and import it in `{setting}`"),
                    ))
                }
                _ if module.package.is_empty() => {}
                _ => modules.push(module),
            }
        }
        modules
    }

    fn place_rule(
        &mut self,
        module: &Module,
        rule: &Rule,
        diagnostics: &mut Diagnostics,
    ) -> Option<GroupId> {
        let kind = GroupKind::of(rule);
        let id = self.table.intern(Group {
            path: module.package.iter().chain(&rule.path).cloned().collect(),
            kind,
            private: module.private,
            loc: rule.loc,
            rules: Vec::new(),
            default: None,
        });
        let group = self.table.group(id);
        if group.kind != kind {
            diagnostics.push(self.location(rule.loc).error(
                format!(
                    "`{}` is a different kind of rule at {}",
                    group.name(),
                    self.location(group.loc)
                ),
                "give both the same form and number of arguments, or rename one",
            ));
        }
        (group.kind == kind).then_some(id)
    }

    fn add_rule(&mut self, id: GroupId, rule: Rule, diagnostics: &mut Diagnostics) {
        let location = self.location(rule.loc);
        let group = self.table.group_mut(id);
        if !rule.default {
            group.rules.push(rule);
        } else if group.default.replace(rule).is_some() {
            diagnostics
                .push(location.error(format!("`{}` has two defaults", group.name()), "remove one"));
        }
    }

    /// Reports paths that are defined by more than one of: a rule, rules below it, a data file.
    fn check_overlaps(&self, diagnostics: &mut Diagnostics) {
        for group in self.groups_under(&[]) {
            let inner = self.groups_under(&group.path).find(|inner| inner.path != group.path);
            if let Some(inner) = inner.filter(|_| group.kind != GroupKind::Keyed) {
                diagnostics.push(self.location(group.loc).error(
                    format!(
                        "`{}` is a rule, but {} sets a part of it",
                        group.name(),
                        self.location(inner.loc)
                    ),
                    "set either the whole or its parts",
                ));
            }
            let held = group.path.iter().try_fold(&self.data, |held, key| {
                held.as_object().map_or(Some(held), |map| map.get(key))
            });
            if held.is_some() {
                diagnostics.push(self.location(group.loc).error(
                    format!("a data file also sets `data.{}`", group.name()),
                    "rename the rule, or move the data",
                ));
            }
        }
    }
}
