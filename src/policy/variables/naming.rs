//! Static analysis of a grant case's comparisons, to find which variable names it can match.

use crate::rego::syntax::ast::{Doc, Rule, Statement, Term, TermKind};
use crate::rego::{Loc, Policy, Value, value};
use std::collections::BTreeMap;

/// The terms that the statements compare the name with, each with its operator. Skips negated
/// statements and those that use `with`.
fn required(
    statements: &[Statement],
    is_name: impl Fn(&Term) -> bool,
) -> impl Iterator<Item = (&'static str, &Term)> {
    let plain =
        statements.iter().filter(|statement| !statement.negated && statement.with.is_empty());
    plain.filter_map(Statement::relation).filter_map(
        move |(relation, left, right)| match relation {
            _ if is_name(left) => Some((relation, right)),
            "equal" if is_name(right) => Some((relation, left)),
            _ => None,
        },
    )
}

/// The string literals in `term`, which may be a string or a collection.
pub fn literals(term: &Term) -> Vec<&str> {
    match &term.kind {
        TermKind::Const(constant) => {
            value::items(constant).chain([constant]).filter_map(value::as_str).collect()
        }
        TermKind::Array(terms) | TermKind::Set(terms) => {
            terms.iter().filter_map(Term::as_str).collect()
        }
        _ => Vec::new(),
    }
}

/// The names in `name == "a"` and `name in {"a", "b"}`.
pub fn written_names(statements: &[Statement], is_name: impl Fn(&Term) -> bool) -> Vec<&str> {
    let compared = required(statements, is_name)
        .filter(|(relation, _)| ["equal", "internal.member_2"].contains(relation));
    compared.flat_map(|(_, other)| literals(other)).collect()
}

/// The terms without variables that the name must equal, start with, or be in.
pub fn anchors(statements: &[Statement], is_name: impl Fn(&Term) -> bool) -> Vec<&Term> {
    let compared = required(statements, is_name)
        .filter(|(relation, _)| ["equal", "startswith", "internal.member_2"].contains(relation));
    let terms = compared.map(|(_, other)| value_of(other, statements));
    terms.filter(|term| !term.contains(|inner| inner.as_var().is_some())).collect()
}

/// The only names that the statements let pass, if they list them all.
pub fn only_names(statements: &[Statement], is_name: impl Fn(&Term) -> bool) -> Option<Vec<&str>> {
    required(statements, is_name).find_map(|(relation, other)| {
        match (relation, other.as_const()?) {
            ("equal", _) | ("internal.member_2", Value::Array(_) | Value::Set(_)) => {
                Some(literals(other))
            }
            _ => None,
        }
    })
}

/// Every string literal in `rule` that could be compared with a name. Skips the keys of references,
/// and statements that have no variable.
pub fn mentioned(rule: &Rule) -> Vec<&str> {
    let has_variable = |statement: &&Statement| !statement.variables().is_empty();
    let statements = rule.all_statements().into_iter().filter(has_variable);
    let mut terms: Vec<&Term> = statements.flat_map(Statement::terms).collect();
    terms.extend(rule.params.iter().chain(rule.branches().map(|branch| &branch.value)));
    let mut constants = Vec::new();
    while let Some(term) = terms.pop() {
        constants.extend(term.as_const());
        if !term.is_reference() {
            terms.extend(term.children());
        }
    }
    let mut strings = Vec::new();
    while let Some(constant) = constants.pop() {
        strings.extend(value::as_str(constant));
        constants.extend(value::parts(constant));
    }
    strings
}

/// The literal pieces of a computed string, in order, with an implied wildcard between each pair.
pub struct Template(Vec<String>);

impl Template {
    /// The templates that a name must match, as in `name == $"{claims.team}/db"`.
    pub fn all(statements: &[Statement], is_name: impl Fn(&Term) -> bool) -> Vec<Self> {
        let templates = required(statements, is_name).filter_map(|(relation, other)| {
            let text = Self::of(value_of(other, statements));
            match relation {
                "equal" => Some(text),
                "startswith" => Some(text.followed_by(Self::any())),
                "endswith" => Some(Self::any().followed_by(text)),
                _ => None,
            }
        });
        templates.filter(|template| template.0.iter().any(|piece| !piece.is_empty())).collect()
    }

    /// The name in each call of `read` that the rules under `path` can make, and where the call is.
    pub fn read_by(policy: &Policy, path: &[Value]) -> Vec<(Self, Loc)> {
        let (reads, mut found) = (policy.reads_under(path), BTreeMap::new());
        let is_computed = |loc| reads.names.contains(&(None, loc));
        for rule in policy.rules_under(path).chain(policy.rules_of(&reads)) {
            // A parameter may have another value in each branch of an `else`.
            let statements =
                if rule.otherwise.is_empty() { &*rule.first.body.statements } else { &[] };
            rule.walk(&mut |term| {
                if let Some(("read", [name])) =
                    term.as_builtin_call().filter(|_| is_computed(term.loc))
                {
                    let name = value_of(name, statements);
                    found.insert(term.loc, Self::of(value_of_rule(policy, name)));
                }
            });
        }
        let template = |(name, loc): &(Option<String>, Loc)| match name {
            Some(name) => (Self::fixed(name), *loc),
            None => (found.remove(loc).unwrap_or_else(Self::any), *loc),
        };
        reads.names.iter().map(template).collect()
    }

    pub fn fits_everything(&self) -> bool {
        self.0.len() > 1 && self.0.iter().all(String::is_empty)
    }

    /// Whether it may fit a name that starts with `head` and ends with `tail`.
    pub fn may_fit(&self, (head, tail): &(String, String)) -> bool {
        self.0.first().is_some_and(|first| first.starts_with(head) || head.starts_with(first))
            && self.0.last().is_some_and(|last| last.ends_with(tail) || tail.ends_with(last))
    }

    fn any() -> Self {
        Self(vec![String::new(); 2])
    }

    fn fixed(text: &str) -> Self {
        Self(vec![text.to_owned()])
    }

    fn followed_by(mut self, next: Self) -> Self {
        let mut pieces = next.0.into_iter();
        self.0.last_mut().zip(pieces.next()).into_iter().for_each(|(last, first)| *last += &first);
        self.0.extend(pieces);
        self
    }

    fn joined(parts: impl Iterator<Item = Self>, between: impl Fn() -> Self) -> Self {
        parts
            .reduce(|all, part| all.followed_by(between()).followed_by(part))
            .unwrap_or(Self::any())
    }

    fn of(term: &Term) -> Self {
        let Some((name, args)) = term.as_builtin_call() else {
            return term.as_str().map_or_else(Self::any, Self::fixed);
        };
        let (first, last) = (args.first().and_then(Term::as_str), args.last().map(|arg| &arg.kind));
        match (name, first, last) {
            ("internal.template_string", _, Some(TermKind::Array(parts))) => {
                Self::joined(parts.iter().map(Self::of), || Self::fixed(""))
            }
            ("concat", Some(separator), Some(TermKind::Array(parts))) => {
                Self::joined(parts.iter().map(Self::of), || Self::fixed(separator))
            }
            ("sprintf", Some(format), Some(TermKind::Array(values))) => {
                let format = format.replace("%v", "%s").replace("%d", "%s");
                let verbs = [format.matches('%').count(), format.matches("%s").count()];
                if verbs == [values.len(); 2] {
                    Self::joined(format.split("%s").map(Self::fixed), Self::any)
                } else {
                    Self::any()
                }
            }
            _ => Self::any(),
        }
    }

    pub fn fits(&self, name: &str) -> bool {
        let [first, middle @ .., last] = self.0.as_slice() else { return self.0 == [name] };
        let inner = name.strip_prefix(first).and_then(|rest| rest.strip_suffix(last));
        let rest = inner.and_then(|inner| {
            middle.iter().try_fold(inner, |rest, piece| Some(rest.split_once(piece.as_str())?.1))
        });
        rest.is_some()
    }
}

/// Resolves a variable to the call that the statements assign to it. Otherwise returns `term`.
fn value_of<'a>(term: &'a Term, statements: &'a [Statement]) -> &'a Term {
    let Some(id) = term.as_var() else { return term };
    let is_it = |term: &Term| term.as_var() == Some(id);
    let is_call = |(relation, other): &(&str, &Term)| {
        *relation == "equal" && matches!(other.kind, TermKind::Call(..))
    };
    required(statements, is_it).find(is_call).map_or(term, |(_, call)| call)
}

/// Resolves a reference to the value of its rule, if that has only one. Otherwise returns `term`.
fn value_of_rule<'a>(policy: &'a Policy, term: &'a Term) -> &'a Term {
    let TermKind::Doc(Doc::Rule(id), keys) = &term.kind else { return term };
    let mut rules = policy.group(*id).all_rules();
    let only = rules.next().filter(|_| keys.is_empty() && rules.next().is_none());
    let only = only.filter(|rule| rule.otherwise.is_empty() && rule.keys.is_empty());
    only.filter(|rule| !rule.contains && !policy.is_replaced(*id))
        .map_or(term, |rule| &rule.first.value)
}
