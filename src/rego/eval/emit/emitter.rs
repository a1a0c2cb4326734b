//! The state of code generation, which the files beside this one add their methods to.

use super::code::{Code, ExtensionOp};
use super::expr::Expr;
use crate::base::diagnostic::{Diagnostic, suggest};
use crate::rego::analysis::policy::Policy;
use crate::rego::analysis::secret_calls::{Arguments, ReachesSecretCall};
use crate::rego::ids::{GroupId, VarId, ViewId};
use crate::rego::source::Loc;
use crate::rego::syntax::ast::{Callee, Term};
use crate::rego::value;
use std::collections::{BTreeMap, BTreeSet, HashMap};

/// One generated rule or function.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Unit {
    Query,
    /// A group's definitions, without its default.
    Cases(GroupId),
    /// A group's definitions, falling back to its default.
    Defaulted(GroupId),
    /// A group's value, or the replacement if a `with` has replaced its path.
    Replaceable(GroupId),
    /// A wrapper that calls a function, or its mock if a `with` has replaced it.
    Mockable(Callee),
    View(ViewId),
}

#[derive(Default)]
pub struct EmittedUnit {
    pub arity: usize,
    /// The text of each definition, starting just after the rule's name.
    pub definitions: Vec<(Loc, String)>,
    pub uses: BTreeSet<Unit>,
    /// An upper bound on regorus's recursion depth within this unit.
    pub depth: usize,
}

/// The error for a variable that is used before anything binds it.
#[derive(Clone, Copy, Debug)]
pub struct Unbound(pub VarId, pub Loc);

pub type EmitResult<T> = Result<T, Unbound>;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum BindingKey {
    Variable(VarId),
    /// The address of a term that was evaluated ahead of its statement.
    Term(usize),
}

/// The statements of the body being written.
#[derive(Default)]
pub struct Block {
    pub statements: Vec<String>,
    pub last_set: Option<String>,
    pub depth: usize,
    pub first_local: usize,
    /// The `with` clauses of the statement being written.
    pub with: String,
    pub loc: Loc,
}

pub struct Emitter<'a> {
    pub policy: &'a Policy,
    pub code: Code,
    pub names: BTreeMap<Unit, String>,
    pub pending: Vec<Unit>,
    pub unit: EmittedUnit,
    pub block: Block,
    pub bindings: HashMap<BindingKey, Expr>,
    /// The keys of `bindings` in insertion order, for rolling back a failed attempt.
    pub binding_log: Vec<BindingKey>,
    pub temporaries: usize,
    pub tracing: Tracing,
    /// The secret call arguments to watch in the rule being emitted.
    pub arguments: Arguments,
    pub reaches_secret_call: ReachesSecretCall,
}

impl Unbound {
    pub fn diagnostic(self, policy: &Policy) -> Diagnostic {
        let Self(id, loc) = self;
        let name = policy.variables.get(id.0).map_or("_", |variable| &variable.name);
        let rules =
            policy.groups_under(&[]).filter_map(|group| group.path.last().and_then(value::as_str));
        let remedy = "set it with `:=` or `some ... in`, outside any `not`";
        let remedy = if name == "_" {
            remedy.to_owned()
        } else {
            suggest(name, rules.filter(|rule| *rule != name).chain(["input", "data"]), remedy)
        };
        policy.location(loc).error(format!("nothing gives `{name}` a value"), remedy)
    }
}

impl<'a> Emitter<'a> {
    pub fn new(policy: &'a Policy) -> Self {
        Self {
            policy,
            code: Code::default(),
            names: BTreeMap::new(),
            pending: Vec::new(),
            unit: EmittedUnit::default(),
            block: Block::default(),
            bindings: HashMap::new(),
            binding_log: Vec::new(),
            temporaries: 0,
            tracing: Tracing::default(),
            arguments: Arguments::new(),
            reaches_secret_call: ReachesSecretCall::new(),
        }
    }

    /// Returns the generated name of `unit`, and queues the unit for emission if it is new.
    pub fn name(&mut self, unit: Unit) -> String {
        self.unit.uses.insert(unit.clone());
        let next = format!("r{}", self.names.len());
        self.names
            .entry(unit)
            .or_insert_with_key(|unit| {
                self.pending.push(unit.clone());
                next
            })
            .clone()
    }

    /// Returns a `#n` comment line that maps errors in the lines after it to `loc`.
    pub fn mark(&mut self, loc: Loc) -> String {
        self.code.marks.push(loc);
        format!("\n#{}\n", self.code.marks.len() - 1)
    }

    pub fn extension(&mut self, op: ExtensionOp, args: &[Expr]) -> Expr {
        let index = Expr::literal(self.code.ops.len().to_string());
        self.code.ops.push(op);
        self.code.arities.insert(args.len());
        Expr::call(&format!("x{}", args.len()), &[&[index], args].concat())
    }
}

/// The emitter's position within a user's rule. Unset while it emits generated wrapper rules.
#[derive(Default)]
pub struct Tracing {
    /// Set while the rules of a group are written, if the policy is traced.
    pub group: Option<GroupId>,
    pub branch: Option<Loc>,
    /// The nesting depth of the body being emitted.
    pub nesting: usize,
    /// The terms of the current step whose values are reported, by address.
    pub watched: BTreeSet<usize>,
}

/// The key of a function in `input.f`, as a literal.
pub fn function_key(function: &Callee) -> String {
    value::quote(&match function {
        Callee::Builtin(builtin) => builtin.name.to_owned(),
        Callee::Function(id) => id.0.to_string(),
        Callee::Name(name) => name.join("."),
    })
}

impl BindingKey {
    pub fn of(term: &Term) -> Self {
        term.as_var().map_or_else(|| Self::Term(term.address()), Self::Variable)
    }
}
