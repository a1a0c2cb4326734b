//! Rewrites a resolved policy as one regorus module.
//!
//! The output keeps to a subset on which regorus and OPA agree:
//!
//! - Rules have flat, generated names. Packages, imports and reference heads are gone.
//! - Each variable is set once, by `:=` or `some ... in` over a collection, before any use.
//! - Rule heads and the operands of `not` are variables, literals or plain references.
//! - Builtins are the extensions `x0`, `x1`, ..., whose first argument picks a [`Site`].
//! - All state that `with` can change is in `input`: `i` is the user's input, `d` the data
//!   files, `p` marks the replaced paths and `f` the replaced functions.

mod body;
mod probes;
mod terms;
mod units;

use crate::base::diagnostic::{Diagnostic, Diagnostics, suggest};
use crate::rego::Value;
use crate::rego::analysis::secret_calls::{Arguments, Leads};
use crate::rego::analysis::view::ViewBuilder;
use crate::rego::builtins::Builtin;
use crate::rego::policy::{Policy, Query};
use crate::rego::syntax::ast::{Callee, GroupId, VarId, ViewId};
use crate::rego::syntax::source::Loc;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fmt::Write;

/// regorus's recursion limit.
const NATIVE_DEPTH: usize = 64;
/// The recursion depth used up by a call that hands a rule to a new interpreter.
const DETACHED_DEPTH: usize = 8;

pub const ENTRY: &str = "data.p.q";

/// What one call of an extension function does. Generated code selects a site by its index.
#[derive(Clone, Debug)]
pub enum Site {
    Builtin(Builtin, Loc),
    Constant(Value),
    IsArray {
        length: usize,
    },
    IsObject {
        length: usize,
    },
    /// Looks up a key in the data files. Takes the parent value, the key, and one array for each
    /// `with` that could replace the value (non-empty if it has).
    Stored,
    Assemble(ViewBuilder, Loc),
    /// Evaluates this rule in a new interpreter, whose depth starts again at zero.
    Detached(String),
    /// A bare test of a claim. Returns its argument, or `false` for the string `"false"`.
    ClaimTest(Loc),
    /// Takes an argument of the secret call at this location, as an array of its values. Records a
    /// denial if the array is empty.
    Argument(Loc),
    /// Records its argument in the trace, and returns it.
    Probe(super::trace::Probe),
}

pub struct Code {
    pub text: String,
    pub sites: Vec<Site>,
    /// The argument counts that sites are called with. Each needs its own extension function.
    pub arities: BTreeSet<usize>,
    /// The source location of each `#n` marker line in `text`.
    pub marks: Vec<Loc>,
}

/// One generated rule or function.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Unit {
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
struct EmittedUnit {
    arity: usize,
    /// The text of each definition, starting just after the rule's name.
    definitions: Vec<(Loc, String)>,
    uses: BTreeSet<Unit>,
    /// An upper bound on regorus's recursion depth within this unit.
    depth: usize,
}

/// The error for a variable that is used before anything binds it.
#[derive(Clone, Copy, Debug)]
struct Unbound(VarId, Loc);

type Planned<T> = Result<T, Unbound>;

#[derive(Clone, Debug)]
struct Expr {
    text: String,
    depth: usize,
    form: Form,
    /// Whether this is a variable, or an array or object that contains one.
    is_pattern: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Form {
    Variable,
    Literal,
    /// Any other expression. It may be undefined.
    Computed,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Known {
    Variable(VarId),
    /// The address of a term that was evaluated ahead of its statement.
    Term(usize),
}

/// The statements of the body being written.
#[derive(Default)]
struct Block {
    statements: Vec<String>,
    last_set: Option<String>,
    depth: usize,
    first_local: usize,
    /// The `with` clauses of the statement being written.
    with: String,
    loc: Loc,
}

struct Emitter<'a> {
    policy: &'a Policy,
    code: Code,
    names: BTreeMap<Unit, String>,
    pending: Vec<Unit>,
    unit: EmittedUnit,
    block: Block,
    known: HashMap<Known, Expr>,
    /// The keys of `known` in insertion order, for rolling back a failed attempt.
    learnt: Vec<Known>,
    temporaries: usize,
    tracing: probes::Tracing,
    /// The secret call arguments to watch in the rule being emitted.
    arguments: Arguments,
    leads_to_secret_call: Leads,
}

/// Reports unbound variables in every rule.
pub fn check(policy: &Policy, diagnostics: &mut Diagnostics) {
    let mut emitter = Emitter::new(policy);
    for rule in policy.rules_under(&[]) {
        if let Err(unbound) = emitter.rule(rule) {
            diagnostics.push(unbound.diagnostic(policy));
        }
    }
}

pub fn query(policy: &Policy, query: &Query) -> Result<Code, Diagnostic> {
    let mut emitter = Emitter::new(policy);
    let mut written = BTreeMap::new();
    emitter.names.insert(Unit::Query, "q".to_owned());
    emitter.pending.push(Unit::Query);
    while let Some(unit) = emitter.pending.pop() {
        emitter.temporaries = 0;
        emitter.write(&unit, query).map_err(|unbound| unbound.diagnostic(policy))?;
        written.insert(unit, std::mem::take(&mut emitter.unit));
    }
    let mut detached = BTreeSet::new();
    height(&Unit::Query, &written, &mut BTreeMap::new(), &mut detached);

    let mut text = "package p\n".to_owned();
    for (unit, written) in &written {
        let mut name = emitter.name(unit.clone());
        if detached.contains(unit) {
            text += &emitter.detach(&name, written.arity);
            name += "_own";
        }
        for (loc, definition) in &written.definitions {
            let _ = writeln!(text, "{}{name}{definition}", emitter.mark(*loc));
        }
    }
    Ok(Code { text, ..emitter.code })
}

/// Returns the recursion depth that `unit` needs. Dependencies that would exceed regorus's limit
/// are added to `detached`, to be run in a new interpreter.
fn height(
    unit: &Unit,
    written: &BTreeMap<Unit, EmittedUnit>,
    heights: &mut BTreeMap<Unit, usize>,
    detached: &mut BTreeSet<Unit>,
) -> usize {
    let Some(own) = written.get(unit) else { return 0 };
    if let Some(height) = heights.get(unit) {
        return *height;
    }
    // A provisional entry breaks cycles: a mock may call the function that it replaces.
    heights.insert(unit.clone(), NATIVE_DEPTH);
    let mut deepest = 0;
    for used in &own.uses {
        let mut below = height(used, written, heights, detached);
        if own.depth + below + DETACHED_DEPTH > NATIVE_DEPTH {
            detached.insert(used.clone());
            below = DETACHED_DEPTH;
        }
        deepest = deepest.max(below);
    }
    heights.insert(unit.clone(), own.depth + deepest);
    own.depth + deepest
}

impl Unbound {
    fn diagnostic(self, policy: &Policy) -> Diagnostic {
        let Self(id, loc) = self;
        let name = policy.variables.get(id.0).map_or("_", |variable| &variable.name);
        let rules = policy
            .groups_under(&[])
            .filter_map(|group| group.path.last().and_then(crate::rego::value::as_str));
        let remedy = "set it with `:=` or `some ... in`, outside any `not`";
        let remedy = if name == "_" {
            remedy.to_owned()
        } else {
            suggest(name, rules.filter(|rule| *rule != name).chain(["input", "data"]), remedy)
        };
        policy.place(loc).error(format!("nothing gives `{name}` a value"), remedy)
    }
}

impl<'a> Emitter<'a> {
    fn new(policy: &'a Policy) -> Self {
        Self {
            policy,
            code: Code {
                text: String::new(),
                sites: Vec::new(),
                arities: BTreeSet::new(),
                marks: Vec::new(),
            },
            names: BTreeMap::new(),
            pending: Vec::new(),
            unit: EmittedUnit::default(),
            block: Block::default(),
            known: HashMap::new(),
            learnt: Vec::new(),
            temporaries: 0,
            tracing: probes::Tracing::default(),
            arguments: Arguments::new(),
            leads_to_secret_call: Leads::new(),
        }
    }

    /// Returns the generated name of `unit`, and queues the unit for emission if it is new.
    fn name(&mut self, unit: Unit) -> String {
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
    fn mark(&mut self, loc: Loc) -> String {
        self.code.marks.push(loc);
        format!("\n#{}\n", self.code.marks.len() - 1)
    }

    fn site(&mut self, site: Site, args: &[Expr]) -> Expr {
        let index = Expr::literal(self.code.sites.len().to_string());
        self.code.sites.push(site);
        self.code.arities.insert(args.len());
        Expr::call(&format!("x{}", args.len()), &[&[index], args].concat())
    }
}

impl Expr {
    fn literal(text: impl Into<String>) -> Self {
        Self { text: text.into(), depth: 1, form: Form::Literal, is_pattern: false }
    }

    fn variable(text: impl Into<String>) -> Self {
        Self { text: text.into(), depth: 1, form: Form::Variable, is_pattern: true }
    }

    fn computed(text: impl Into<String>, depth: usize) -> Self {
        Self { text: text.into(), depth, form: Form::Computed, is_pattern: false }
    }

    fn joined(open: &str, parts: &[Expr], separator: &str, close: &str) -> Self {
        let texts: Vec<&str> = parts.iter().map(|part| part.text.as_str()).collect();
        let depth = parts.iter().map(|part| part.depth).max().unwrap_or(0);
        Self::computed(format!("{open}{}{close}", texts.join(separator)), depth + 1)
    }

    fn array(items: &[Expr]) -> Self {
        Self::joined("[", items, ", ", "]").holding(items)
    }

    fn holding(self, members: &[Expr]) -> Self {
        Self { is_pattern: members.iter().any(|member| member.is_pattern), ..self }
    }

    fn call(function: &str, args: &[Expr]) -> Self {
        let call = Self::joined(&format!("{function}("), args, ", ", ")");
        Self { depth: call.depth + 1, ..call }
    }

    fn equals(self, other: Expr) -> Self {
        Self::joined("(", &[self, other], " == ", ")")
    }

    fn at(self, key: &Expr) -> Self {
        // regorus's scheduler assumes that `a[k]` may bind `k`, and runs it too early. Write
        // `a[[k][0]]` instead.
        if key.form == Form::Variable {
            return self.at(&Self::array(std::slice::from_ref(key)).at(&Self::literal("0")));
        }
        let by_name = key.form == Form::Literal && key.text.starts_with('"');
        Self::computed(format!("{}[{}]", self.text, key.text), self.depth + usize::from(!by_name))
    }
}
