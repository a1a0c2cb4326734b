//! Name resolution: binds every name in a rule to a variable, a rule, data or a builtin.

mod calls;

use super::policy::{Policy, Variable};
use super::table::GroupKind;
use crate::base::diagnostic::{Diagnostics, nearest, suggest};
use crate::rego::ids::VarId;
use crate::rego::source::Loc;
use crate::rego::syntax::ast::{
    Body, Branch, Comprehension, Doc, Iteration, Module, Rule, Shape, Statement, StatementKind,
    Term, TermKind, With, subterms,
};
use crate::rego::{Value, value};
use std::collections::{BTreeMap, BTreeSet};

#[derive(Default)]
struct Scope {
    visible: BTreeMap<String, VarId>,
    /// Names that this body declares further down. They shadow rules throughout the body.
    coming: BTreeSet<String>,
}

pub struct Resolver<'a> {
    policy: &'a mut Policy,
    module: &'a Module,
    /// The first path segment of each rule in the package.
    rule_names: &'a BTreeSet<String>,
    /// False if some rule failed to parse, in which case an unknown function may be that rule.
    complete: bool,
    diagnostics: &'a mut Diagnostics,
    scopes: Vec<Scope>,
    /// Variables that stand alone on one side of `=`, and whether the other side is a constant.
    compared: Vec<(VarId, Loc, bool)>,
    failed: bool,
}

impl<'a> Resolver<'a> {
    pub fn new(
        policy: &'a mut Policy,
        module: &'a Module,
        rule_names: &'a BTreeSet<String>,
        complete: bool,
        diagnostics: &'a mut Diagnostics,
    ) -> Self {
        let (scopes, compared) = (Vec::new(), Vec::new());
        Self { policy, module, rule_names, complete, diagnostics, scopes, compared, failed: false }
    }

    pub fn rule(mut self, rule: &Rule) -> Option<Rule> {
        let mut rule = rule.clone();
        self.scopes.push(Scope::default());
        let names: BTreeMap<&str, Loc> = rule.params.iter().flat_map(pattern_names).collect();
        names.into_iter().for_each(|(name, loc)| self.declare(name, loc));
        rule.params.iter_mut().for_each(|param| self.term(param));

        let mut keys = rule.keys.as_mut_slice();
        for Branch { value, body, .. } in
            std::iter::once(&mut rule.first).chain(&mut rule.otherwise)
        {
            self.body(body, &mut [], std::mem::take(&mut keys).iter_mut().chain([value]).collect());
            // Each branch binds the parameters itself, so they count as its locals.
            body.first_local = 0;
        }
        self.report_misspellings();
        (!self.failed).then_some(rule)
    }

    /// Resolves an ad hoc query's body, and returns its named variables.
    pub fn query(mut self, body: &mut Body) -> Option<BTreeMap<String, VarId>> {
        let named = self.body(body, &mut [], Vec::new());
        (!self.failed).then_some(named)
    }

    /// Reports typos such as `isuer = "github"`, which binds a new variable and so always holds.
    /// The signs are a constant on the other side, and a name close to a rule's. One sign is an
    /// error in a private package. Other modules need both, so that OPA's still load.
    fn report_misspellings(&mut self) {
        for (id, loc, is_constant) in &self.compared {
            let Some(Variable { name, uses: 1, declared: false }) = self.policy.variables.get(id.0)
            else {
                continue;
            };
            let known = || self.rule_names.iter().map(String::as_str);
            let is_near_a_rule = name.len() > 3 && nearest(name, known()).is_some();
            let is_certain = if self.module.private {
                *is_constant || is_near_a_rule
            } else {
                *is_constant && is_near_a_rule
            };
            let effect = if *is_constant { "always holds" } else { "compares nothing" };
            self.diagnostics.push(self.policy.location(*loc).error_if(
                is_certain,
                format!("`{name}` is not defined, so this `=` sets a new variable and {effect}"),
                suggest(name, known(), "correct the name, and compare with `==`"),
            ));
        }
    }

    fn error(&mut self, loc: Loc, message: impl Into<String>, remedy: impl Into<String>) {
        self.failed = true;
        self.diagnostics.push(self.policy.location(loc).error(message, remedy));
    }

    fn declare(&mut self, name: &str, loc: Loc) {
        if name == "input" || name == "data" {
            return self.error(loc, format!("a variable cannot be named `{name}`"), "rename it");
        }
        let id = Variable::add(&mut self.policy.variables, name);
        let is_param = self.scopes.len() == 2
            && self.scopes.first().is_some_and(|s| s.visible.contains_key(name));
        let Some(scope) = self.scopes.last_mut() else { return };
        scope.coming.remove(name);
        if scope.visible.insert(name.to_owned(), id).is_some() || is_param {
            self.error(
                loc,
                format!("`{name}` is already set above"),
                "use another name, or `==` to compare",
            );
        }
    }

    fn declare_pattern(&mut self, pattern: &mut Term) {
        pattern_names(pattern).into_iter().for_each(|(name, loc)| self.declare(name, loc));
        self.term(pattern);
    }

    fn local(&self, name: &str) -> Option<VarId> {
        self.scopes.iter().rev().find_map(|scope| scope.visible.get(name).copied())
    }

    /// Resolves a name that is not a local variable to its path, starting with `input` or `data`.
    fn global(&self, name: &str) -> Option<Vec<Value>> {
        if let Some(import) = self.module.imports.iter().find(|import| import.alias == name) {
            Some(import.path.iter().map(|key| key.as_str().into()).collect())
        } else if name == "input" || name == "data" {
            Some(vec![name.into()])
        } else if self.rule_names.contains(name) {
            let package = self.module.package.iter().cloned();
            Some(std::iter::once("data".into()).chain(package).chain([name.into()]).collect())
        } else {
            None
        }
    }

    /// Resolves a body in a new scope, and returns the scope's variables. The patterns in `bound`
    /// are bound before the body runs, and `outputs` are read after it.
    fn body(
        &mut self,
        body: &mut Body,
        bound: &mut [&mut Term],
        outputs: Vec<&mut Term>,
    ) -> BTreeMap<String, VarId> {
        body.first_local = self.policy.variables.len();
        let declared = body.statements.iter().flat_map(|statement| match &statement.kind {
            StatementKind::Assign(pattern, _) => vec![pattern],
            StatementKind::Declare(names) => names.iter().collect(),
            StatementKind::SomeIn(each) => each.key.iter().chain([&each.value]).collect(),
            _ => Vec::new(),
        });
        let coming = declared.flat_map(pattern_names).map(|(name, _)| name.to_owned()).collect();
        self.scopes.push(Scope { visible: BTreeMap::new(), coming });
        bound.iter_mut().for_each(|pattern| self.declare_pattern(pattern));

        // A name that nothing declares belongs to the outermost body that mentions it.
        let mut terms: Vec<&Term> = outputs.iter().map(|term| &**term).collect();
        for statement in &body.statements {
            terms.extend(statement.terms());
            terms.extend(statement.with.iter().filter_map(With::term));
        }
        for term in subterms(terms) {
            if let TermKind::Name(name) = &term.kind {
                self.introduce(name);
            }
        }

        body.statements.iter_mut().for_each(|statement| self.statement(statement));
        body.statements.retain(|statement| !matches!(statement.kind, StatementKind::Declare(_)));
        outputs.into_iter().for_each(|term| self.term(term));
        self.scopes.pop().unwrap_or_default().visible
    }

    fn introduce(&mut self, name: &str) {
        let hidden = self.scopes.iter().any(|scope| scope.coming.contains(name));
        if name == "_" || self.local(name).is_some() || (self.global(name).is_some() && !hidden) {
            return;
        }
        if let Some(scope) = self.scopes.last_mut().filter(|scope| !scope.coming.contains(name)) {
            scope.visible.insert(name.to_owned(), VarId(self.policy.variables.len()));
            self.policy.variables.push(Variable {
                name: name.to_owned(),
                uses: 0,
                declared: false,
            });
        }
    }

    fn statement(&mut self, statement: &mut Statement) {
        statement.with.iter_mut().for_each(|with| self.with(with));
        match &mut statement.kind {
            StatementKind::Test(term) => self.test(term, statement.negated),
            StatementKind::Unify(left, right) => {
                self.term(left);
                self.term(right);
                for (side, other) in [(&*left, &*right), (&*right, &*left)] {
                    let is_constant = other.as_const().is_some();
                    self.compared.extend(side.as_var().map(|id| (id, side.loc, is_constant)));
                }
            }
            StatementKind::Assign(pattern, value) => {
                if statement.negated {
                    self.error(statement.loc, "`:=` cannot follow `not`", "compare with `!=`");
                } else if !matches!(
                    pattern.kind,
                    TermKind::Name(_) | TermKind::Array(_) | TermKind::Object(_)
                ) {
                    self.error(pattern.loc, "`:=` can only set a variable", "compare with `==`");
                }
                self.term(value);
                self.declare_pattern(pattern);
                statement.kind = StatementKind::Unify(pattern.clone(), value.clone());
            }
            StatementKind::Declare(names) => {
                names.iter_mut().for_each(|name| self.declare_pattern(name))
            }
            StatementKind::SomeIn(Iteration { key, value, collection }) => {
                self.term(collection);
                key.iter_mut().chain([value]).for_each(|pattern| self.declare_pattern(pattern));
            }
            StatementKind::Every(Iteration { key, value, collection }, body) => {
                self.term(collection);
                let mut bound: Vec<_> = key.iter_mut().chain([value]).collect();
                if let Some(other) =
                    bound.iter().find(|term| !matches!(term.kind, TermKind::Name(_)))
                {
                    self.error(
                        other.loc,
                        "`every` takes plain names",
                        "take the value apart in the body",
                    );
                }
                self.body(body, &mut bound, Vec::new());
            }
        }
    }

    fn term(&mut self, term: &mut Term) {
        let loc = term.loc;
        match &mut term.kind {
            TermKind::Const(_) | TermKind::Var(_) | TermKind::Doc(..) => {}
            TermKind::Name(name) => term.kind = self.name(loc, name, Vec::new()),
            TermKind::Index(head, keys) => {
                keys.iter_mut().for_each(|key| self.term(key));
                match &head.kind {
                    TermKind::Name(name) => term.kind = self.name(loc, name, std::mem::take(keys)),
                    _ => self.term(head),
                }
            }
            TermKind::Array(items) | TermKind::Set(items) => {
                items.iter_mut().for_each(|item| self.term(item))
            }
            TermKind::Object(fields) => {
                fields
                    .iter_mut()
                    .flat_map(|(key, value)| [key, value])
                    .for_each(|part| self.term(part));
            }
            TermKind::Call(..) => self.call(term, false),
            TermKind::Comprehension(comprehension) => {
                let Comprehension { shape, value, body } = &mut **comprehension;
                let outputs = match shape {
                    Shape::Object { key } => vec![key, value],
                    Shape::Array | Shape::Set => vec![value],
                };
                self.body(body, &mut [], outputs);
            }
        }
        if let Some(constant) = fold(&term.kind) {
            term.kind = TermKind::Const(constant);
        }
    }

    fn name(&mut self, loc: Loc, name: &str, keys: Vec<Term>) -> TermKind {
        let fresh = (name == "_").then(|| Variable::add(&mut self.policy.variables, name));
        if let Some(id) = fresh.or_else(|| self.local(name)) {
            if let Some(variable) = self.policy.variables.get_mut(id.0) {
                variable.uses += 1;
            }
            let head = TermKind::Var(id);
            return if keys.is_empty() {
                head
            } else {
                TermKind::Index(Box::new(Term::new(loc, head)), keys)
            };
        }
        let hidden = self.scopes.iter().any(|scope| scope.coming.contains(name));
        let Some(path) = self.global(name).filter(|_| !hidden) else {
            self.error(
                loc,
                format!("`{name}` is used before it is set"),
                "set it first, or rename the variable",
            );
            return TermKind::Const(Value::Null);
        };
        let mut keys: Vec<Term> =
            path.into_iter().map(|key| Term::constant(loc, key)).chain(keys).collect();
        if keys.remove(0).as_str() == Some("input") {
            return TermKind::Doc(Doc::Input, keys);
        }
        let known: Vec<_> = keys.iter().map(Term::as_const).collect();
        self.check_visible(loc, &known.iter().map_while(|key| key.cloned()).collect::<Vec<_>>());
        let (doc, used) = self.policy.table.lookup(&known, self.module.private);
        if let Doc::Rule(id) = doc
            && let GroupKind::Function { .. } = self.policy.table.group(id).kind
        {
            let name = self.policy.table.group(id).name();
            self.error(loc, format!("`{name}` is a function"), "call it with its arguments");
        }
        TermKind::Doc(doc, keys.split_off(used))
    }

    fn check_visible(&mut self, loc: Loc, path: &[Value]) {
        if !self.module.private
            && let Some(package) = self.policy.table.private_package(path)
        {
            let path = value::path_text(path);
            let message = format!("`data.{path}` exists only inside `{}`", package.setting);
            self.error(loc, message, "pass the value in as a function argument");
        }
    }
}

/// The names that matching `pattern` sets.
fn pattern_names(pattern: &Term) -> Vec<(&str, Loc)> {
    match &pattern.kind {
        TermKind::Name(name) if name != "_" => vec![(name, pattern.loc)],
        TermKind::Array(items) => items.iter().flat_map(pattern_names).collect(),
        TermKind::Object(fields) => {
            fields.iter().flat_map(|(_, value)| pattern_names(value)).collect()
        }
        _ => Vec::new(),
    }
}

/// Constant folding: the value of a collection literal that holds only constants.
fn fold(kind: &TermKind) -> Option<Value> {
    let constant = |term: &Term| term.as_const().cloned();
    match kind {
        TermKind::Array(items) => {
            items.iter().map(constant).collect::<Option<Vec<_>>>().map(Value::from)
        }
        TermKind::Set(items) => {
            items.iter().map(constant).collect::<Option<BTreeSet<_>>>().map(Value::from)
        }
        TermKind::Object(fields) => {
            let fields = fields.iter().map(|(key, value)| constant(key).zip(constant(value)));
            fields.collect::<Option<BTreeMap<_, _>>>().map(Value::from)
        }
        _ => None,
    }
}
