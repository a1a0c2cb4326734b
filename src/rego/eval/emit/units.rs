//! Code generation for rules and functions, and the wrappers that implement `default` and `with`.

use super::body::Step;
use super::code::ExtensionOp;
use super::emitter::{EmitResult, Emitter, Unit, function_key};
use super::expr::Expr;
use crate::rego::analysis::table::GroupKind;
use crate::rego::analysis::view::ViewBuilder;
use crate::rego::ids::{GroupId, ViewId};
use crate::rego::source::Loc;
use crate::rego::syntax::ast::{Branch, Callee, Rule, Term};
use crate::rego::trace::Probe;
use crate::rego::{Query, Value, value};

/// An upper bound on the recursion depth of the fixed wrapper bodies in this file.
const WRAPPER_DEPTH: usize = 7;

fn params(arity: usize) -> Vec<Expr> {
    (0..arity).map(|index| Expr::variable(format!("a{index}"))).collect()
}

/// `name`, or `name(args...)`.
fn applied(name: &str, args: &[Expr]) -> String {
    if args.is_empty() { name.to_owned() } else { Expr::call(name, args).text }
}

impl Emitter<'_> {
    /// The generated name by which other rules refer to a group.
    pub(super) fn group(&mut self, id: GroupId) -> String {
        let group = self.policy.group(id);
        let is_value = matches!(group.kind, GroupKind::Complete | GroupKind::Set);
        if is_value && !self.flags_over(&group.path).is_empty() {
            return self.name(Unit::Replaceable(id));
        }
        self.unreplaced(id)
    }

    fn unreplaced(&mut self, id: GroupId) -> String {
        let has_default = self.policy.group(id).default.is_some();
        self.name(if has_default { Unit::Defaulted(id) } else { Unit::Cases(id) })
    }

    pub(super) fn path_flag(&self, path: &[Value]) -> String {
        let index = self.policy.replaced_paths.iter().position(|known| known == path);
        format!("input.p[\"{}\"]", index.unwrap_or_default())
    }

    /// The `input.p` flag of each path that a `with` replaces and that is a prefix of `path`.
    pub(super) fn flags_over(&self, path: &[Value]) -> Vec<String> {
        let over = self.policy.replaced_paths.iter().filter(|replaced| path.starts_with(replaced));
        over.map(|replaced| self.path_flag(replaced)).collect()
    }

    pub(super) fn write(&mut self, unit: &Unit, query: &Query) -> EmitResult<()> {
        self.unit.depth = WRAPPER_DEPTH;
        match unit {
            Unit::Query => {
                let branch = Branch {
                    loc: query.value.loc,
                    value: query.value.clone(),
                    body: query.body.clone(),
                };
                let text =
                    self.branch(&branch, &[], &[], |value, _| format!(" := {}", value.text))?;
                self.define(branch.loc, 0, &[text]);
            }
            Unit::Cases(id) => {
                self.tracing.group = Some(*id).filter(|_| self.policy.traced);
                self.cases(*id)?;
                self.tracing.group = None;
            }
            Unit::Defaulted(id) => {
                let group = self.policy.group(*id);
                let arity = self.policy.arity(&Callee::Function(*id));
                let cases = applied(&self.name(Unit::Cases(*id)), &params(arity));
                let mut branches = vec![format!(" := w if {{ w := {cases} }}")];
                if let Some(default) = &group.default {
                    self.tracing.group = Some(*id).filter(|_| self.policy.traced);
                    branches.extend(self.rule(default)?);
                    self.tracing.group = None;
                }
                self.define(group.loc, arity, &branches);
            }
            Unit::Replaceable(id) => self.replaceable(*id),
            Unit::Mockable(function) => self.mockable(function),
            Unit::View(id) => self.view(*id)?,
        }
        Ok(())
    }

    /// Adds a definition whose value is that of the first branch that holds.
    fn define(&mut self, loc: Loc, arity: usize, branches: &[String]) {
        self.unit.arity = arity;
        self.unit.definitions.push((loc, applied("", &params(arity)) + &branches.join(" else")));
    }

    fn cases(&mut self, id: GroupId) -> EmitResult<()> {
        let group = self.policy.group(id);
        let arity = self.policy.arity(&Callee::Function(id));
        let single_valued = matches!(group.kind, GroupKind::Complete | GroupKind::Function { .. });
        let mut values =
            group.rules.iter().flat_map(Rule::branches).map(|branch| branch.value.as_const());
        let first = values.next().flatten();
        if group.rules.is_empty() {
            self.define(group.loc, arity, &[" := true if { false }".to_owned()]);
        } else if single_valued && first.is_some() && values.all(|value| value == first) {
            // All definitions give the same constant, so stop at the first that holds, as OPA does.
            let branches: EmitResult<Vec<_>> =
                group.rules.iter().map(|rule| self.rule(rule)).collect();
            self.define(group.loc, arity, &branches?.concat());
        } else {
            for rule in &group.rules {
                let branches = self.rule(rule)?;
                self.define(rule.loc, arity, &branches);
            }
        }
        Ok(())
    }

    /// The text of each branch of a rule, from just after its name and parameters.
    pub(super) fn rule(&mut self, rule: &Rule) -> EmitResult<Vec<String>> {
        let head = |value: Expr, keys: &[Expr]| match (keys, rule.contains) {
            ([], false) => format!(" := {}", value.text),
            ([], true) => format!(" contains {}", value.text),
            (keys, contains) => {
                format!(" contains [{}, {contains}, {}]", Expr::array(keys).text, value.text)
            }
        };
        self.arguments.clear();
        if self.policy.watches_arguments && self.policy.is_private(rule.loc) {
            self.arguments = self.policy.secret_arguments(rule, &mut self.reaches_secret_call);
        }
        rule.branches().map(|branch| self.branch(branch, &rule.params, &rule.keys, head)).collect()
    }

    fn branch(
        &mut self,
        branch: &Branch,
        patterns: &[Term],
        keys: &[Term],
        head: impl Fn(Expr, &[Expr]) -> String,
    ) -> EmitResult<String> {
        self.block.loc = branch.loc;
        self.tracing.branch = self.tracing.group.map(|_| branch.loc);
        let args = params(patterns.len());
        let start = self.tracing.group.map(|group| {
            let (_, name) = self.policy.table.split_path(&self.policy.group(group).path);
            let is_default = self.policy.text(branch.loc).starts_with("default ");
            let name =
                format!("{}{}", if is_default { "default " } else { "" }, value::path_text(name));
            let origins = self.policy.origins_of(patterns).into();
            Step::Report(
                Probe::Start { branch: branch.loc, group, name, origins },
                Expr::array(&args),
            )
        });
        let matches = patterns.iter().zip(args).map(|(pattern, arg)| Step::Match(pattern, arg));
        let steps = matches
            .chain(start)
            .chain(branch.body.statements.iter().map(Step::Statement))
            .chain(keys.iter().chain([&branch.value]).map(Step::Output));
        let (head, block) = self.block(0, steps.collect(), |emitter| {
            if let Some(branch) = emitter.tracing.branch.take() {
                emitter.probe(Probe::Done { branch }, Expr::literal("0"));
            }
            Ok(head(emitter.value(&branch.value)?, &emitter.operands(keys.iter())?))
        })?;
        self.unit.depth = self.unit.depth.max(block.depth + 3);
        Ok(format!("{head} if {{ {} }}", block.text))
    }

    /// Emits the wrapper for a rule that `with` can replace. The replacement is in `input.d`.
    fn replaceable(&mut self, id: GroupId) {
        let group = self.policy.group(id);
        let flags = self.flags_over(&group.path);
        let keys: Vec<Expr> = group.path.iter().map(|key| self.constant(key)).collect();
        let stored = keys.iter().fold(Expr::computed("input.d", 1), Expr::at).text;
        let none: Vec<String> = flags.iter().map(|flag| format!("not {flag}")).collect();
        let mut branches: Vec<String> =
            flags.iter().map(|flag| format!(" := w if {{ {flag}; w := {stored} }}")).collect();
        branches.push(format!(" := w if {{ {}; w := {} }}", none.join("; "), self.unreplaced(id)));
        self.define(group.loc, 0, &branches);
    }

    /// Emits the wrapper for a function that `with` can mock. As in OPA, a mock runs with all mocks
    /// disabled.
    fn mockable(&mut self, function: &Callee) {
        let policy = self.policy;
        let args = params(policy.arity(function));
        let mock = format!("input.f[{}]", function_key(function));
        let loc = Loc::default();
        let mut branches = vec![format!(" := w if {{ w := {mock}.value }}")];
        for stand_in in policy.replaced_functions.get(function).into_iter().flatten() {
            let (key, call) = (function_key(stand_in), self.direct_call(stand_in, &args, loc).text);
            branches.push(format!(
                " := w if {{ {mock}.call == {key}; w := {call} with input.f as {{}} }}"
            ));
        }
        let call = self.direct_call(function, &args, loc).text;
        branches.push(format!(" := w if {{ not {mock}; w := {call} }}"));
        self.define(loc, args.len() + 1, &branches);
    }

    fn view(&mut self, id: ViewId) -> EmitResult<()> {
        let policy = self.policy;
        let view = policy.table.view(id);
        let loc = view.members.first().map(|id| policy.group(*id).loc).unwrap_or_default();
        let (value, block) = self.block(0, Vec::new(), |emitter| {
            let mut parts = Vec::new();
            for id in &view.members {
                let unless = emitter.flags_over(&policy.group(*id).path);
                let unless: String = unless.iter().map(|flag| format!("not {flag}; ")).collect();
                let (name, member) = (emitter.temporary(), emitter.unreplaced(*id));
                parts.push(Expr::computed(format!("[{name} | {unless}{name} := {member}]"), 4));
            }
            let args = [Expr::computed("input", 1), Expr::array(&parts)];
            let assembled = emitter
                .extension(ExtensionOp::Assemble(ViewBuilder::new(policy, view), loc), &args);
            Ok(emitter.atom(assembled))
        })?;
        self.unit.depth = block.depth + 3;
        self.define(loc, 0, &[format!(" := {} if {{ {} }}", value.text, block.text)]);
        Ok(())
    }

    /// Defines `name` so that a new interpreter evaluates `name_own`.
    pub(super) fn detach(&mut self, name: &str, arity: usize) -> String {
        let args = [Expr::computed("input", 1), Expr::array(&params(arity))];
        let call =
            self.extension(ExtensionOp::Detached(format!("data.p.{name}_entry")), &args).text;
        let passed: Vec<Expr> =
            (0..arity).map(|index| Expr::computed(format!("input.a[{index}]"), 2)).collect();
        let (head, own) = (applied(name, &params(arity)), applied(&format!("{name}_own"), &passed));
        format!("{head} := w if {{ w := {call} }}\n{name}_entry := w if {{ w := {own} }}\n")
    }
}
