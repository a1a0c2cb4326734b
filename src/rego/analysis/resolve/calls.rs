//! Name resolution for function calls and `with` clauses.

use super::Resolver;
use crate::base::diagnostic::suggest;
use crate::rego::Value;
use crate::rego::analysis::table::GroupKind;
use crate::rego::builtins::{self, Builtin, Builtins, Class};
use crate::rego::source::Loc;
use crate::rego::syntax::ast::{Callee, Replacement, Target, Term, TermKind, With};
use crate::rego::syntax::dotted_name;

/// Makes a template string undefined when a part that reads a secret is undefined. Otherwise that
/// part would print as `<undefined>`, and `Bearer <undefined>` would be handed out.
fn require_reads(builtins: &Builtins, parts: &mut Term) {
    let gives_secret = |term: &Term| {
        let TermKind::Call(Callee::Name(name), _) = &term.kind else { return false };
        builtins.find(&name.join(".")).is_some_and(Builtin::is_private)
    };
    let TermKind::Array(parts) = &mut parts.kind else { return };
    for part in parts {
        let TermKind::Comprehension(values) = &part.kind else { continue };
        if values.value.contains(gives_secret) {
            part.kind = TermKind::Set(vec![values.value.clone()]);
        }
    }
}

impl Resolver<'_> {
    /// Resolves a term that is a whole statement. Only there may a call have an output argument.
    pub(super) fn test(&mut self, term: &mut Term, negated: bool) {
        if !matches!(term.kind, TermKind::Call(..)) {
            return self.term(term);
        }
        self.call(term, true);
        if let TermKind::Call(Callee::Builtin(builtin), _) = &term.kind
            && negated
            && matches!(builtin.class, Class::Relation | Class::Print)
        {
            self.error(
                term.loc,
                "this call cannot follow `not`",
                "move it to a rule, and negate that",
            );
        }
    }

    pub(super) fn call(&mut self, term: &mut Term, takes_result: bool) {
        let TermKind::Call(callee, args) = &mut term.kind else { return };
        if self.module.private
            && matches!(callee, Callee::Builtin(builtin) if builtin.name == "internal.template_string")
        {
            args.iter_mut().for_each(|parts| require_reads(&self.policy.builtins, parts));
        }
        args.iter_mut().for_each(|arg| self.term(arg));
        let Callee::Name(name) = callee.clone() else { return };
        let text = name.join(".");
        let Some(found) = self.function(term.loc, &name) else {
            return self.unknown_function(term.loc, &text, self.path(&name).is_some());
        };
        let arity = self.policy.arity(&found);
        if args.len() != arity && !(takes_result && args.len() == arity + 1) {
            let message = format!("`{text}` takes {arity} argument(s), not {}", args.len());
            self.error(term.loc, message, "correct the call");
        }
        *callee = found;
    }

    fn unknown_function(&mut self, loc: Loc, name: &str, could_be_a_rule: bool) {
        self.failed = true;
        if builtins::is_missing(name) {
            let remedy = "use one of the builtins in docs/reference/rego.md";
            self.error(loc, format!("`{name}` is not supported"), remedy);
        } else if self.complete || !could_be_a_rule {
            let builtins = self.policy.builtins.names(self.module.private);
            let known = self.rule_names.iter().map(String::as_str).chain(builtins.iter().copied());
            let remedy = suggest(name, known.filter(|known| *known != name), "define or import it");
            self.error(loc, format!("`{name}` is not a function"), remedy);
        }
    }

    /// Resolves a dotted name to a path. The flag is true if it is under `data`, false for `input`.
    fn path(&self, name: &[String]) -> Option<(bool, Vec<Value>)> {
        let (first, rest) = name.split_first()?;
        let mut path = self.global(first)?;
        path.extend(rest.iter().map(|key| key.as_str().into()));
        let is_data = path.remove(0) == "data".into();
        Some((is_data, path))
    }

    fn function(&mut self, loc: Loc, name: &[String]) -> Option<Callee> {
        let Some((is_data, path)) = self.path(name) else {
            let builtin = self.policy.builtins.find(&name.join("."));
            return builtin
                .filter(|found| self.module.private || !found.is_private())
                .map(Callee::Builtin);
        };
        let id = self.policy.table.find(&path).filter(|_| is_data)?;
        self.check_visible(loc, &path);
        // `f() := 1` is the rule `f`, so a complete rule may be called.
        let kind = self.policy.table.group(id).kind;
        matches!(kind, GroupKind::Function { .. } | GroupKind::Complete)
            .then_some(Callee::Function(id))
    }

    pub(super) fn with(&mut self, with: &mut With) {
        let (Target::Written(written), Replacement::Value(value)) = (&with.target, &mut with.value)
        else {
            return;
        };
        let loc = written.loc;
        let name = dotted_name(written).unwrap_or_default();
        if let Some(function) = self.replaceable(loc, &name) {
            let stand_in = dotted_name(value).filter(|name| !self.is_declared(name));
            let stand_in = stand_in.and_then(|name| self.replaceable(value.loc, &name));
            match &stand_in {
                Some(other) if self.policy.arity(other) != self.policy.arity(&function) => {
                    self.error(
                        loc,
                        "the two functions take different arguments",
                        "make their numbers match",
                    );
                }
                Some(other) => with.value = Replacement::Function(other.clone()),
                None => self.term(value),
            }
            self.policy.replaced_functions.entry(function.clone()).or_default().extend(stand_in);
            with.target = Target::Function(function);
            return;
        }
        self.term(value);
        match self.path(&name) {
            Some((false, path)) => with.target = Target::Input(path),
            Some((true, path)) => {
                self.check_visible(loc, &path);
                let mut prefixes = (0..path.len()).filter_map(|length| path.get(..length));
                if prefixes.any(|prefix| self.policy.table.find(prefix).is_some()) {
                    self.error(
                        loc,
                        "`with` cannot replace a part of a rule",
                        "replace the whole rule",
                    );
                }
                self.policy.replaced_paths.insert(path.clone());
                with.target = Target::Data(path);
            }
            None => self.error(
                loc,
                "`with` cannot replace this",
                "name `input`, `data`, a rule or a function",
            ),
        }
    }

    /// Resolves `name` to a builtin, or to a function that has parameters.
    fn replaceable(&mut self, loc: Loc, name: &[String]) -> Option<Callee> {
        let found = self.function(loc, name);
        found.filter(|found| matches!(found, Callee::Builtin(_)) || self.policy.arity(found) > 0)
    }

    fn is_declared(&self, name: &[String]) -> bool {
        let id = name.first().and_then(|first| self.local(first));
        id.and_then(|id| self.policy.variables.get(id.0)).is_some_and(|variable| variable.declared)
    }
}
