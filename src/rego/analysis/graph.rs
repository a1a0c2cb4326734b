//! The rule dependency graph: rejects recursion, and finds what a query can read.

use super::policy::{Policy, Query};
use crate::base::diagnostic::Diagnostics;
use crate::rego::Value;
use crate::rego::builtins::Class;
use crate::rego::ids::GroupId;
use crate::rego::source::Loc;
use crate::rego::syntax::ast::{Callee, Doc, Rule, Statement, Term, TermKind};
use std::collections::{BTreeMap, BTreeSet};

/// The longest chain of rules that use one another. It bounds the stack of an evaluation.
pub const MAX_CHAIN: usize = 200;

/// Everything that a set of statements can read, directly or through the rules that they use.
#[derive(Clone, Debug, Default)]
pub struct Reads {
    /// Paths into `input`, each up to its first computed key.
    pub(super) inputs: BTreeSet<Vec<String>>,
    /// The names passed to a reader, with each call's location. `None` is a computed name.
    pub names: BTreeSet<(Option<String>, Loc)>,
    /// Paths into the data files, each up to its first computed key.
    pub(super) data: BTreeSet<Vec<Value>>,
    /// The rules and functions that are used.
    pub(super) groups: BTreeSet<GroupId>,
    /// Whether the statements read `input` or call an impure builtin.
    pub impure: bool,
    /// Whether a secret call is reachable.
    pub has_secret_calls: bool,
}

impl Reads {
    /// Whether any part of `input.<path>` is read.
    pub fn input(&self, path: &[&str]) -> bool {
        self.inputs.iter().any(|read| read.iter().zip(path).all(|(one, other)| one == other))
    }

    pub fn input_paths(&self) -> impl Iterator<Item = &[String]> {
        self.inputs.iter().map(Vec::as_slice)
    }

    /// The paths read below `input.<key>`, relative to it. An empty path means the whole value.
    pub fn paths_below(&self, key: &str) -> Vec<Vec<String>> {
        let below = |path: &[String]| match path.split_first() {
            Some((first, rest)) => (first == key).then(|| rest.to_vec()),
            None => Some(Vec::new()),
        };
        self.input_paths().filter_map(below).collect()
    }
}

impl Policy {
    /// The rule groups that `term` refers to directly, ignoring its subterms.
    pub fn used_by(&self, term: &Term) -> Vec<GroupId> {
        match &term.kind {
            TermKind::Doc(Doc::Rule(id), _) | TermKind::Call(Callee::Function(id), _) => vec![*id],
            TermKind::Doc(Doc::View(id), _) => self.table.view(*id).members.clone(),
            _ => Vec::new(),
        }
    }

    /// Whether a `with` anywhere in the policy gives the rule another value.
    pub fn is_replaced(&self, id: GroupId) -> bool {
        self.replaced_paths.iter().any(|path| self.group(id).path.starts_with(path))
    }

    /// If the rule is a plain alias such as `user := input.user`, its path into `input`.
    pub fn alias(&self, id: GroupId) -> Option<&[Term]> {
        let group = self.group(id);
        let ([rule], None) = (group.rules.as_slice(), &group.default) else { return None };
        let plain = rule.is_plain_value() && !self.is_replaced(id);
        let TermKind::Doc(Doc::Input, keys) = &rule.first.value.kind else { return None };
        (plain && keys.iter().all(|key| key.as_str().is_some())).then_some(keys)
    }

    /// The keys from `input` to what `term` refers to, if it refers into `input`.
    pub fn input_keys<'a>(&'a self, term: &'a Term) -> Option<impl Iterator<Item = &'a Term>> {
        match &term.kind {
            TermKind::Doc(Doc::Input, keys) => Some([].iter().chain(keys)),
            TermKind::Doc(Doc::Rule(id), keys) => Some(self.alias(*id)?.iter().chain(keys)),
            _ => None,
        }
    }

    /// The same keys as values, if all of them are constant.
    pub fn input_path(&self, term: &Term) -> Option<Vec<Value>> {
        self.input_keys(term)?.map(|key| key.as_const().cloned()).collect()
    }

    /// The path into the data files that `term` refers to, up to its first computed key.
    pub(super) fn stored_path(&self, term: &Term) -> Option<Vec<Value>> {
        let TermKind::Doc(doc @ (Doc::Base | Doc::View(_)), keys) = &term.kind else { return None };
        let root = if let Doc::View(id) = doc { &self.table.view(*id).root[..] } else { &[] };
        let keys = keys.iter().map_while(Term::as_str).map(Value::from);
        Some(root.iter().cloned().chain(keys).collect())
    }

    pub fn reads<'a>(&'a self, statements: &'a [Statement], terms: &[&'a Term]) -> Reads {
        let mut pending: Vec<&Term> = Vec::new();
        statements.iter().for_each(|statement| statement.walk(&mut |term| pending.push(term)));
        terms.iter().for_each(|term| term.walk(&mut |term| pending.push(term)));
        self.reads_from(pending)
    }

    pub fn rules_reads<'a>(&'a self, rules: impl IntoIterator<Item = &'a Rule>) -> Reads {
        let mut pending = Vec::new();
        rules.into_iter().for_each(|rule| rule.walk(&mut |term| pending.push(term)));
        self.reads_from(pending)
    }

    /// What the rules at and below `prefix` read.
    pub fn reads_under(&self, prefix: &[Value]) -> Reads {
        self.rules_reads(self.rules_under(prefix))
    }

    fn reads_from<'a>(&'a self, mut pending: Vec<&'a Term>) -> Reads {
        let mut reads = Reads::default();
        while let Some(term) = pending.pop() {
            if let Some(keys) = self.input_keys(term) {
                reads.inputs.insert(keys.map_while(Term::as_str).map(str::to_owned).collect());
                reads.impure = true;
                continue;
            }
            reads.data.extend(self.stored_path(term));
            let mut used = self.used_by(term);
            if let TermKind::Call(callee, args) = &term.kind {
                for callee in
                    self.replaced_functions.get(callee).into_iter().flatten().chain([callee])
                {
                    reads.has_secret_calls |=
                        matches!(callee, Callee::Builtin(builtin) if builtin.is_secret_call());
                    match callee {
                        Callee::Function(id) => used.push(*id),
                        Callee::Builtin(builtin) if builtin.class == Class::Read => {
                            let name = args.first().and_then(Term::as_str).map(str::to_owned);
                            reads.names.insert((name, term.loc));
                            reads.impure = true;
                        }
                        Callee::Builtin(builtin) => reads.impure |= !builtin.class.is_pure(),
                        Callee::Name(_) => {}
                    }
                }
            }
            for id in used.into_iter().filter(|id| reads.groups.insert(*id)) {
                self.group(id)
                    .all_rules()
                    .for_each(|rule| rule.walk(&mut |term| pending.push(term)));
            }
        }
        reads
    }

    /// Every definition of the rules and functions in `reads`.
    pub fn rules_of<'a>(&'a self, reads: &Reads) -> Vec<&'a Rule> {
        reads.groups.iter().flat_map(|id| self.group(*id).all_rules()).collect()
    }

    pub fn query_reads(&self, query: &Query) -> Reads {
        self.reads(&query.body.statements, &[&query.value])
    }
}

/// Refuses recursion, and chains longer than [`MAX_CHAIN`].
pub fn check(policy: &Policy, diagnostics: &mut Diagnostics) {
    let mut uses: BTreeMap<GroupId, BTreeMap<GroupId, Loc>> = BTreeMap::new();
    for id in policy.table.under(&[]) {
        let used = uses.entry(id).or_default();
        for rule in policy.table.group(id).all_rules() {
            rule.walk(&mut |term| {
                used.extend(policy.used_by(term).into_iter().map(|id| (id, term.loc)))
            });
        }
    }
    let mut search =
        Search { policy, uses: &uses, heights: BTreeMap::new(), trail: Vec::new(), diagnostics };
    for id in uses.keys() {
        search.height(*id);
    }
}

struct Search<'a> {
    policy: &'a Policy,
    uses: &'a BTreeMap<GroupId, BTreeMap<GroupId, Loc>>,
    heights: BTreeMap<GroupId, usize>,
    trail: Vec<GroupId>,
    diagnostics: &'a mut Diagnostics,
}

impl Search<'_> {
    fn height(&mut self, id: GroupId) -> usize {
        if let Some(height) = self.heights.get(&id) {
            return *height;
        }
        self.trail.push(id);
        let mut height = 1;
        for (used, loc) in self.uses.get(&id).into_iter().flatten() {
            let location = self.policy.location(*loc);
            if self.trail.contains(used) {
                let cycle = self.trail.iter().skip_while(|id| *id != used).chain([used]);
                let names: Vec<_> = cycle.map(|id| self.policy.table.group(*id).name()).collect();
                let message = format!("Rego has no recursion: {}", names.join(" -> "));
                self.diagnostics.push(location.error(message, "break the cycle"));
            } else if self.trail.len() >= MAX_CHAIN || self.height(*used) >= MAX_CHAIN {
                let message = format!("more than {MAX_CHAIN} rules use one another in a chain");
                self.diagnostics.push(location.error(message, "merge some of them"));
            } else {
                height = height.max(self.height(*used) + 1);
            }
        }
        self.trail.pop();
        self.heights.insert(id, height);
        height
    }
}
