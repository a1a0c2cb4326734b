//! `Policy`: a set of Rego modules and data, loaded and checked together.

use super::string_booleans::{Advice, StringBooleans};
use super::table::{Group, GroupKind, Table};
use crate::base::diagnostic::Location;
use crate::rego::builtins::Builtins;
use crate::rego::ids::{GroupId, VarId};
use crate::rego::origins::OriginTable;
use crate::rego::source::{Loc, Sources};
use crate::rego::syntax::ast::{Body, Callee, Doc, Rule, Statement, StatementKind, Term, TermKind};
use crate::rego::{Value, value};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::OnceLock;

/// What a program computes: the result is `value` if `body` holds, and otherwise undefined.
#[derive(Clone, Debug)]
pub struct Query {
    pub body: Body,
    pub value: Term,
}

impl Query {
    /// A query for the value of one term.
    pub fn of(value: Term) -> Self {
        Self { body: Body::default(), value }
    }
}

#[derive(Debug)]
pub struct Policy {
    pub(in crate::rego) sources: Sources,
    pub(in crate::rego) table: Table,
    pub(in crate::rego) data: Value,
    pub(in crate::rego) builtins: Builtins,
    pub(in crate::rego) variables: Vec<Variable>,
    /// Every path under `data` that some `with` replaces.
    pub(in crate::rego) replaced_paths: BTreeSet<Vec<Value>>,
    /// Every function that some `with` replaces, mapped to its replacement functions.
    pub(in crate::rego) replaced_functions: BTreeMap<Callee, BTreeSet<Callee>>,
    pub(in crate::rego) string_booleans: Option<StringBooleans>,
    /// Computed when the first traced program is compiled.
    pub(in crate::rego) origins: OnceLock<OriginTable>,
    pub(in crate::rego) is_fully_loaded: bool,
    /// Whether programs compiled from now on record a trace.
    pub traced: bool,
    /// Whether programs compiled from now on record each secret call that is skipped because an
    /// argument is undefined. This evaluates each such argument twice.
    pub watches_arguments: bool,
}

impl Policy {
    /// Sets `data.<name>`, unless a data file already sets it.
    pub fn set_default_data(&mut self, name: &str, value: Value) {
        if let Ok(fields) = self.data.as_object_mut() {
            fields.get_or_insert_with(name.into(), || value);
        }
    }

    /// Whether every rule parsed and resolved. If not, a rule that seems missing may be broken.
    pub fn is_fully_loaded(&self) -> bool {
        self.is_fully_loaded
    }

    pub fn location(&self, loc: Loc) -> Location {
        self.sources.location(loc)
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

    /// Whether the statement was written with `:=`. One with `=` may be a comparison.
    pub(super) fn is_assignment(&self, statement: &Statement) -> bool {
        let StatementKind::Unify(left, _) = &statement.kind else { return false };
        self.text(Loc { start: left.loc.end, ..statement.loc }).trim().starts_with(":=")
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

    pub(in crate::rego) fn arity(&self, callee: &Callee) -> usize {
        match callee {
            Callee::Builtin(builtin) => builtin.arity,
            Callee::Function(id) => match self.table.group(*id).kind {
                GroupKind::Function { arity } => arity,
                _ => 0,
            },
            Callee::Name(_) => 0,
        }
    }

    /// Declares that `input.<field>` may hold booleans as strings. When a bare test fails on
    /// `"false"`, `advice` makes the warning from the test's source text.
    pub fn follow_string_booleans(&mut self, field: &str, advice: Advice) {
        self.string_booleans = Some(StringBooleans::new(&self.table, field, advice));
    }

    /// Whether a statement that is only this term fails on the string `"false"`.
    pub fn tests_string_boolean(&self, term: &Term) -> bool {
        self.sources.is_private(term.loc)
            && self.string_booleans.as_ref().is_some_and(|taint| taint.is_tainted(term))
    }
}

#[derive(Debug)]
pub struct Variable {
    pub name: String,
    pub(super) uses: usize,
    /// Whether `:=`, `some` or a parameter list introduces it.
    pub(super) declared: bool,
}

impl Variable {
    pub fn add(variables: &mut Vec<Variable>, name: &str) -> VarId {
        variables.push(Variable { name: name.to_owned(), uses: 0, declared: true });
        VarId(variables.len() - 1)
    }
}
