//! `Policy`: a set of Rego modules and data, loaded and checked together.

use super::analysis::claims::ClaimHolders;
use super::analysis::graph;
use super::analysis::resolve::{Resolver, Variable};
use super::analysis::table::{Group, GroupKind, Table};
use super::eval::emit;
use super::syntax::ast::{Body, Callee, Doc, GroupId, Module, Rule, Term, TermKind};
use super::syntax::source::{Loc, Source, Sources};
use super::{Program, Value, syntax, value};
use crate::base::diagnostic::{Diagnostics, Location};
use std::collections::{BTreeMap, BTreeSet};

/// What a [`Program`] computes: the result is `value` if `body` holds, and otherwise undefined.
#[derive(Clone, Debug)]
pub struct Query {
    pub body: Body,
    pub value: Term,
}

#[derive(Debug)]
pub struct Policy {
    pub(super) sources: Sources,
    pub(super) table: Table,
    pub(super) data: Value,
    pub(super) variables: Vec<Variable>,
    /// Every path under `data` that some `with` replaces.
    pub(super) replaced_paths: BTreeSet<Vec<Value>>,
    /// Every function that some `with` replaces, mapped to its replacement functions.
    pub(super) replaced_functions: BTreeMap<Callee, BTreeSet<Callee>>,
    pub(super) claim_holders: ClaimHolders,
    whole: bool,
    /// Whether programs compiled from now on record a trace.
    pub traced: bool,
    /// Whether programs compiled from now on record each secret call that is skipped because an
    /// argument is undefined. This evaluates each such argument twice.
    pub watches_arguments: bool,
}

impl Policy {
    /// Loads as much as possible. Compile queries only if no error was added to `found`.
    pub fn load(sources: Vec<Source>, data: Value, diagnostics: &mut Diagnostics) -> Self {
        Self::load_edited(sources, data, diagnostics, |_| {})
    }

    /// Like [`Self::load`], but renames `test_` rules that share a name, so that each runs alone.
    pub fn load_tests(sources: Vec<Source>, data: Value, diagnostics: &mut Diagnostics) -> Self {
        Self::load_edited(sources, data, diagnostics, super::suite::separate)
    }

    fn load_edited(
        sources: Vec<Source>,
        data: Value,
        diagnostics: &mut Diagnostics,
        edit: fn(&mut [Module]),
    ) -> Self {
        let mut policy = Self {
            sources: Sources(sources.into_iter().map(Into::into).collect()),
            table: Table::default(),
            data,
            variables: Vec::new(),
            replaced_paths: BTreeSet::new(),
            replaced_functions: BTreeMap::new(),
            claim_holders: ClaimHolders::default(),
            whole: true,
            traced: false,
            watches_arguments: false,
        };
        let mut modules = policy.parse(diagnostics);
        edit(&mut modules);
        let mut names: BTreeMap<&[Value], BTreeSet<String>> = BTreeMap::new();
        let mut placed = Vec::new();
        for module in &modules {
            policy.table.add_package(&module.package, module.private);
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
                    None => policy.whole = false,
                }
            }
        }
        policy.whole &= complete;
        graph::check(&policy, diagnostics);
        emit::check(&policy, diagnostics);
        policy
    }

    fn parse(&self, diagnostics: &mut Diagnostics) -> Vec<Module> {
        let mut modules = Vec::new();
        for (index, source) in self.sources.0.iter().enumerate() {
            let (module, errors) = syntax::parse(index, source);
            for error in errors {
                diagnostics.push(self.place(error.loc).error(error.message, error.remedy));
            }
            let reserved = self.sources.0.iter().filter_map(|source| source.private_package);
            match reserved.into_iter().find(|name| module.package.first() == Some(&(*name).into()))
            {
                Some(name) if !module.private => diagnostics.push(self.place(module.loc).error(
                    format!("package `{name}` comes only from `policy`"),
                    "rename this package, and import it in `policy`",
                )),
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
            diagnostics.push(self.place(rule.loc).error(
                format!(
                    "`{}` is a different kind of rule at {}",
                    group.name(),
                    self.place(group.loc)
                ),
                "give both the same form and number of arguments, or rename one",
            ));
        }
        (group.kind == kind).then_some(id)
    }

    fn add_rule(&mut self, id: GroupId, rule: Rule, diagnostics: &mut Diagnostics) {
        let place = self.place(rule.loc);
        let group = self.table.group_mut(id);
        if !rule.default {
            group.rules.push(rule);
        } else if group.default.replace(rule).is_some() {
            diagnostics
                .push(place.error(format!("`{}` has two defaults", group.name()), "remove one"));
        }
    }

    /// Reports paths that are defined by more than one of: a rule, rules below it, a data file.
    fn check_overlaps(&self, diagnostics: &mut Diagnostics) {
        for group in self.groups_under(&[]) {
            let inner = self.groups_under(&group.path).find(|inner| inner.path != group.path);
            if let Some(inner) = inner.filter(|_| group.kind != GroupKind::Keyed) {
                diagnostics.push(self.place(group.loc).error(
                    format!(
                        "`{}` is a rule, but {} sets a part of it",
                        group.name(),
                        self.place(inner.loc)
                    ),
                    "set either the whole or its parts",
                ));
            }
            let mut held = Some(&self.data);
            for key in &group.path {
                held =
                    held.and_then(|held| held.as_object().map_or(Some(held), |map| map.get(key)));
            }
            if held.is_some() {
                diagnostics.push(self.place(group.loc).error(
                    format!("a data file also sets `data.{}`", group.name()),
                    "rename the rule, or move the data",
                ));
            }
        }
    }

    /// Sets `data.<name>`, unless a data file already sets it.
    pub fn offer_data(&mut self, name: &str, value: Value) {
        if let Ok(fields) = self.data.as_object_mut() {
            fields.get_or_insert_with(name.into(), || value);
        }
    }

    /// Whether every rule parsed and resolved. If not, a rule that seems missing may be broken.
    pub fn is_whole(&self) -> bool {
        self.whole
    }

    pub fn place(&self, loc: Loc) -> Location {
        self.sources.place(loc)
    }

    pub fn is_private(&self, loc: Loc) -> bool {
        self.sources.is_private(loc)
    }

    pub fn column(&self, loc: Loc) -> usize {
        let before = self.text(Loc { start: 0, end: loc.start, ..loc });
        before.rsplit('\n').next().unwrap_or_default().chars().count() + 1
    }

    /// The data at a path, if the data files have any.
    pub fn stored(&self, path: &[Value]) -> Option<&Value> {
        path.iter().try_fold(&self.data, |held, key| value::get(held, key.clone()))
    }

    pub fn text(&self, loc: Loc) -> &str {
        self.sources.text(loc)
    }

    pub fn group(&self, id: GroupId) -> &Group {
        self.table.group(id)
    }

    pub fn find(&self, path: &[Value]) -> Option<(GroupId, &Group)> {
        self.table.find(path).map(|id| (id, self.table.group(id)))
    }

    pub fn groups_under<'a>(&'a self, prefix: &[Value]) -> impl Iterator<Item = &'a Group> {
        self.table.under(prefix).map(|id| self.table.group(id))
    }

    /// A rule's path, split into its package and the rest.
    pub fn split_path<'a>(&self, path: &'a [Value]) -> (&'a [Value], &'a [Value]) {
        path.split_at(self.table.package_length(path))
    }

    pub fn rules_under<'a>(&'a self, prefix: &[Value]) -> impl Iterator<Item = &'a Rule> {
        self.groups_under(prefix).flat_map(Group::all_rules)
    }

    /// A term for `data.<path>`, for use in a [`Query`].
    pub fn reference(&mut self, loc: Loc, path: &[Value]) -> Term {
        let (doc, used) = self.table.lookup(&path.iter().map(Some).collect::<Vec<_>>(), true);
        Self::term_at(loc, doc, path.get(used..).unwrap_or_default())
    }

    /// A term for `input.<path>`, for use in a [`Query`].
    pub fn input(loc: Loc, path: &[Value]) -> Term {
        Self::term_at(loc, Doc::Input, path)
    }

    fn term_at(loc: Loc, doc: Doc, path: &[Value]) -> Term {
        let keys = path.iter().map(|key| Term::constant(loc, key.clone()));
        Term::new(loc, TermKind::Doc(doc, keys.collect()))
    }

    /// A new variable, for use in a [`Query`].
    pub fn variable(&mut self, loc: Loc) -> Term {
        Term::new(loc, TermKind::Var(Variable::add(&mut self.variables, "_")))
    }

    pub fn compile(&self, query: &Query, diagnostics: &mut Diagnostics) -> Option<Program> {
        emit::query(self, query)
            .and_then(|code| Program::new(self, code))
            .map_err(|error| diagnostics.push(error))
            .ok()
    }
}
