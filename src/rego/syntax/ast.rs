//! The syntax tree. The parser fills it with names; resolution gives each its meaning.

use crate::rego::builtins::Builtin;
use crate::rego::ids::{GroupId, VarId, ViewId};
use crate::rego::source::Loc;
use crate::rego::{Value, value};

#[derive(Clone, Debug)]
pub struct Term {
    pub loc: Loc,
    pub kind: TermKind,
}

#[derive(Clone, Debug)]
pub enum TermKind {
    Const(Value),
    /// An unresolved name. Exists only before name resolution.
    Name(String),
    Var(VarId),
    /// A reference: a root document and zero or more keys into it.
    Doc(Doc, Vec<Term>),
    /// Any other term, indexed by at least one key.
    Index(Box<Term>, Vec<Term>),
    Array(Vec<Term>),
    Set(Vec<Term>),
    Object(Vec<(Term, Term)>),
    /// A function call. Operators are calls too, under OPA's builtin names (`plus`, `equal`).
    Call(Callee, Vec<Term>),
    Comprehension(Box<Comprehension>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Doc {
    Input,
    /// The part of `data` that comes from data files.
    Base,
    Rule(GroupId),
    View(ViewId),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Callee {
    /// An unresolved dotted name. Exists only before name resolution.
    Name(Vec<String>),
    Builtin(&'static Builtin),
    Function(GroupId),
}

#[derive(Clone, Debug)]
pub struct Comprehension {
    pub shape: Shape,
    pub value: Term,
    pub body: Body,
}

#[derive(Clone, Debug)]
pub enum Shape {
    Array,
    Set,
    Object { key: Term },
}

#[derive(Clone, Debug, Default)]
pub struct Body {
    pub statements: Vec<Statement>,
    /// Variables below this id belong to an enclosing body.
    pub first_local: usize,
}

impl Body {
    /// A body that may bind any variable.
    pub fn of(statements: Vec<Statement>) -> Self {
        Self { statements, first_local: 0 }
    }

    /// A body that only uses the variables of the one around it.
    pub fn inner(statements: Vec<Statement>) -> Self {
        Self { statements, first_local: usize::MAX }
    }

    pub fn walk<'a>(&'a self, visit: &mut dyn FnMut(&'a Term)) {
        self.statements.iter().for_each(|statement| statement.walk(visit));
    }
}

#[derive(Clone, Debug)]
pub struct Statement {
    pub loc: Loc,
    pub negated: bool,
    pub kind: StatementKind,
    pub with: Vec<With>,
}

#[derive(Clone, Debug)]
pub enum StatementKind {
    Test(Term),
    Unify(Term, Term),
    /// `:=`. Resolution turns it into `Unify`.
    Assign(Term, Term),
    /// `some x, y`. Resolution drops it.
    Declare(Vec<Term>),
    SomeIn(Iteration),
    Every(Iteration, Body),
}

#[derive(Clone, Debug)]
pub struct Iteration {
    pub key: Option<Term>,
    pub value: Term,
    pub collection: Term,
}

#[derive(Clone, Debug)]
pub struct With {
    pub target: Target,
    pub value: Replacement,
}

#[derive(Clone, Debug)]
pub enum Target {
    /// The target as parsed. Exists only before name resolution.
    Written(Term),
    Input(Vec<Value>),
    Data(Vec<Value>),
    Function(Callee),
}

#[derive(Clone, Debug)]
pub enum Replacement {
    Value(Term),
    Function(Callee),
}

impl With {
    pub fn term(&self) -> Option<&Term> {
        if let Replacement::Value(term) = &self.value { Some(term) } else { None }
    }
}

#[derive(Clone, Debug)]
pub struct Rule {
    pub loc: Loc,
    pub default: bool,
    /// The constant keys of the head, up to its first computed key. Excludes the package.
    pub path: Vec<Value>,
    /// The remaining keys of the head, from the first computed one.
    pub keys: Vec<Term>,
    /// Empty unless the rule is a function.
    pub params: Vec<Term>,
    /// Whether this is a `contains` rule, which adds its value to a set.
    pub contains: bool,
    pub first: Branch,
    pub otherwise: Vec<Branch>,
}

#[derive(Clone, Debug)]
pub struct Branch {
    pub loc: Loc,
    pub value: Term,
    pub body: Body,
}

#[derive(Clone, Debug)]
pub struct Import {
    pub alias: String,
    pub path: Vec<String>,
}

#[derive(Clone, Debug, Default)]
pub struct Module {
    pub loc: Loc,
    pub package: Vec<Value>,
    pub private: bool,
    pub imports: Vec<Import>,
    pub rules: Vec<Rule>,
    /// The first path segment of each rule that failed to parse. Kept so that uses of such a rule
    /// cause no follow-on errors.
    pub broken: Vec<String>,
}

impl Term {
    pub fn new(loc: Loc, kind: TermKind) -> Self {
        Self { loc, kind }
    }

    pub fn constant(loc: Loc, value: impl Into<Value>) -> Self {
        Self::new(loc, TermKind::Const(value.into()))
    }

    pub fn comprehension(shape: Shape, value: Term, body: Body) -> Self {
        let loc = value.loc;
        Self::new(loc, TermKind::Comprehension(Box::new(Comprehension { shape, value, body })))
    }

    /// The comprehension `[value | statements]`, whose body may bind any variable.
    pub fn array_of(value: Term, statements: Vec<Statement>) -> Self {
        Self::comprehension(Shape::Array, value, Body::of(statements))
    }

    pub fn as_const(&self) -> Option<&Value> {
        if let TermKind::Const(value) = &self.kind { Some(value) } else { None }
    }

    pub fn is_bool(&self, wanted: bool) -> bool {
        self.as_const() == Some(&wanted.into())
    }

    pub fn as_str(&self) -> Option<&str> {
        self.as_const().and_then(value::as_str)
    }

    pub fn as_var(&self) -> Option<VarId> {
        if let TermKind::Var(id) = self.kind { Some(id) } else { None }
    }

    /// The builtin's name and arguments, if this is a call of one.
    pub fn as_builtin_call(&self) -> Option<(&'static str, &[Term])> {
        let TermKind::Call(Callee::Builtin(builtin), args) = &self.kind else { return None };
        Some((builtin.name, args))
    }

    /// Tells this term from an equal one elsewhere in the tree.
    pub fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    /// Whether this is a call of the builtin with that name.
    pub fn is_call_of(&self, name: &str) -> bool {
        matches!(self.kind, TermKind::Call(Callee::Builtin(builtin), _) if builtin.name == name)
    }

    pub fn is_reference(&self) -> bool {
        matches!(self.kind, TermKind::Doc(..) | TermKind::Index(..))
    }

    pub fn is_secret_call(&self) -> bool {
        matches!(self.kind, TermKind::Call(Callee::Builtin(builtin), _) if builtin.is_secret_call())
    }

    /// The terms directly inside this one, leaving out those of a comprehension.
    pub fn children(&self) -> Vec<&Term> {
        match &self.kind {
            TermKind::Doc(_, terms)
            | TermKind::Array(terms)
            | TermKind::Set(terms)
            | TermKind::Call(_, terms) => terms.iter().collect(),
            TermKind::Index(head, keys) => std::iter::once(&**head).chain(keys).collect(),
            TermKind::Object(fields) => fields.iter().flat_map(|(k, v)| [k, v]).collect(),
            TermKind::Const(_)
            | TermKind::Name(_)
            | TermKind::Var(_)
            | TermKind::Comprehension(_) => Vec::new(),
        }
    }

    /// The variables that matching this term as a pattern can set.
    pub fn pattern_variables(&self) -> Vec<VarId> {
        match &self.kind {
            TermKind::Var(id) => vec![*id],
            TermKind::Array(_) | TermKind::Object(_) => {
                self.children().into_iter().flat_map(Self::pattern_variables).collect()
            }
            _ => Vec::new(),
        }
    }

    /// Visits this term and every term in it, at any depth.
    pub fn walk<'a>(&'a self, visit: &mut dyn FnMut(&'a Term)) {
        visit(self);
        self.children().into_iter().for_each(|child| child.walk(visit));
        if let TermKind::Comprehension(comprehension) = &self.kind {
            if let Shape::Object { key } = &comprehension.shape {
                key.walk(visit);
            }
            comprehension.value.walk(visit);
            comprehension.body.walk(visit);
        }
    }

    /// Whether `is_it` holds for this term or for one in it. Every term is tested.
    pub fn contains(&self, mut is_it: impl FnMut(&Term) -> bool) -> bool {
        let mut found = false;
        self.walk(&mut |inner| found |= is_it(inner));
        found
    }
}

/// These terms and all in them, last first, leaving out those of a comprehension.
pub fn subterms(mut pending: Vec<&Term>) -> impl Iterator<Item = &Term> {
    std::iter::from_fn(move || pending.pop().inspect(|term| pending.extend(term.children())))
}

impl Statement {
    /// Every use of a variable, at any depth.
    pub fn variables(&self) -> Vec<VarId> {
        let mut found = Vec::new();
        self.walk(&mut |term| found.extend(term.as_var()));
        found
    }

    pub fn new(loc: Loc, kind: StatementKind) -> Self {
        Self { loc, negated: false, kind, with: Vec::new() }
    }

    pub fn test(term: Term) -> Self {
        Self::new(term.loc, StatementKind::Test(term))
    }

    /// Splits a statement with two operands into the builtin's name and those. `=` is `equal`.
    pub fn relation(&self) -> Option<(&'static str, &Term, &Term)> {
        match &self.kind {
            StatementKind::Unify(left, right) => Some(("equal", left, right)),
            StatementKind::Test(term) => match term.as_builtin_call()? {
                (name, [left, right]) => Some((name, left, right)),
                _ => None,
            },
            _ => None,
        }
    }

    /// The statement's own terms: not those of an `every` body or a `with`.
    pub fn terms(&self) -> Vec<&Term> {
        match &self.kind {
            StatementKind::Test(term) => vec![term],
            StatementKind::Unify(left, right) | StatementKind::Assign(left, right) => {
                vec![left, right]
            }
            StatementKind::Declare(names) => names.iter().collect(),
            StatementKind::SomeIn(each) => {
                each.key.iter().chain([&each.value, &each.collection]).collect()
            }
            StatementKind::Every(each, _) => vec![&each.collection],
        }
    }

    pub fn walk<'a>(&'a self, visit: &mut dyn FnMut(&'a Term)) {
        self.terms().into_iter().for_each(|term| term.walk(visit));
        self.with.iter().filter_map(With::term).for_each(|term| term.walk(visit));
        if let StatementKind::Every(_, body) = &self.kind {
            body.walk(visit);
        }
    }
}

impl Rule {
    pub fn branches(&self) -> impl Iterator<Item = &Branch> {
        std::iter::once(&self.first).chain(&self.otherwise)
    }

    /// The statements directly in the bodies of its branches.
    pub fn statements(&self) -> impl Iterator<Item = &Statement> {
        self.branches().flat_map(|branch| &branch.body.statements)
    }

    /// Whether the rule is just `head := value`, with no parameter, body or `else`.
    pub fn is_plain_value(&self) -> bool {
        self.params.is_empty()
            && !self.contains
            && self.otherwise.is_empty()
            && self.first.body.statements.is_empty()
    }

    /// The terms from which this rule binds the variable `id`.
    pub fn sources_of(&self, id: VarId) -> impl Iterator<Item = &Term> {
        let sets = move |pattern: &Term| pattern.pattern_variables().contains(&id);
        self.all_statements().into_iter().filter_map(move |statement| match &statement.kind {
            StatementKind::Unify(left, right) if sets(left) => Some(right),
            StatementKind::Unify(left, right) if sets(right) => Some(left),
            StatementKind::SomeIn(each) if sets(&each.value) => Some(&each.collection),
            _ => None,
        })
    }

    /// Every statement in the rule, including those in comprehensions and `every` bodies.
    pub fn all_statements(&self) -> Vec<&Statement> {
        let mut bodies: Vec<&Body> = self.branches().map(|branch| &branch.body).collect();
        self.walk(&mut |term| {
            if let TermKind::Comprehension(comprehension) = &term.kind {
                bodies.push(&comprehension.body);
            }
        });
        let mut statements = Vec::new();
        while let Some(body) = bodies.pop() {
            for statement in &body.statements {
                if let StatementKind::Every(_, inner) = &statement.kind {
                    bodies.push(inner);
                }
                statements.push(statement);
            }
        }
        statements
    }

    pub fn walk<'a>(&'a self, visit: &mut dyn FnMut(&'a Term)) {
        self.keys.iter().chain(&self.params).for_each(|term| term.walk(visit));
        for branch in self.branches() {
            branch.value.walk(visit);
            branch.body.walk(visit);
        }
    }
}
