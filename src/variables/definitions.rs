//! `define`, and the fields that a policy sets through `variables`.

use super::catalog::{Catalog, PLACEMENT_FIELDS, Variable};
use super::input::{InputPlan, WANTED};
use super::prelude;
use super::recent::{self, Recent};
use crate::decision::Released;
use crate::diagnostic::Diagnostics;
use crate::rego::ast::{Body, Shape, Statement, StatementKind, Term, TermKind};
use crate::rego::{Ingredients, Policy, Program, Query, Reads, Value, value};
use crate::secret::Secret;
use std::collections::BTreeMap;

pub struct Definitions {
    /// Gives an array with a part for each definition, then one for `variables` if that is extended.
    pub program: Program,
    pub input: InputPlan,
    pub reads: Reads,
    pub ingredients: Ingredients,
    /// `None` if a definition reads anything of the caller, or each evaluation must be shown.
    pub recent: Option<Recent>,
    /// By variable: the position of its part, and what it can `read`.
    defined: BTreeMap<usize, (usize, Needs)>,
    extension: Option<Needs>,
}

/// The variables that some rules can read.
pub enum Needs {
    Any,
    Only(Vec<usize>),
}

impl Needs {
    fn new(reads: &Reads, catalog: &Catalog) -> Self {
        let names: Option<Vec<&str>> =
            reads.variables.iter().map(|(name, _)| name.as_deref()).collect();
        match names.filter(|_| !reads.input(&["variables"])) {
            Some(names) => {
                Self::Only(names.into_iter().filter_map(|name| catalog.position(name)).collect())
            }
            None => Self::Any,
        }
    }
}

impl Definitions {
    pub fn compile(
        policy: &mut Policy,
        catalog: &Catalog,
        found: &mut Diagnostics,
    ) -> Option<Self> {
        let mut parts = Vec::new();
        let mut defined = BTreeMap::new();
        for (position, variable) in
            catalog.all().iter().enumerate().filter(|(_, variable)| variable.definition.is_some())
        {
            let path = prelude::path(&["define", &variable.name]);
            let loc = policy.groups_under(&path).next()?.loc;
            let wanted = Policy::input(loc, &[WANTED.into(), variable.key.clone()]);
            let body = Body::of(vec![Statement::new(loc, StatementKind::Test(wanted))]);
            let definition = policy.reference(loc, &path);
            defined.insert(
                position,
                (parts.len(), Needs::new(&policy.reads(&[], &[&definition]), catalog)),
            );
            parts.push(Term::comprehension(Shape::Array, definition, body));
        }

        let path = prelude::path(&["variables"]);
        let own = policy.rules_under(&path).find(|rule| prelude::is_users(rule));
        let extension = own.map(|rule| rule.loc).map(|loc| {
            parts.push(Term::comprehension(
                Shape::Array,
                policy.reference(loc, &path),
                Body::default(),
            ));
            Needs::Any
        });
        let loc = parts.first().map(|part| part.loc).unwrap_or_default();
        let query = Query { body: Body::default(), value: Term::new(loc, TermKind::Array(parts)) };
        let reads = policy.query_reads(&query);
        let input = InputPlan::new(&reads);
        Some(Self {
            program: policy.compile(&query, found)?,
            recent: (input.is_empty() && !policy.traced).then(recent::new),
            input,
            ingredients: policy.ingredients(&reads),
            reads,
            defined,
            extension,
        })
    }

    /// What must be loaded for delivering these variables, besides themselves.
    pub fn needs<'a>(&'a self, delivered: &'a [usize]) -> impl Iterator<Item = &'a Needs> {
        let defined = delivered.iter().filter_map(|position| self.defined.get(position));
        defined
            .map(|(_, needs)| needs)
            .chain(self.extension.iter().filter(|_| !delivered.is_empty()))
    }

    /// A variable as the configuration has it, overridden field by field by `result`.
    /// `Ok(None)` if nothing gives it a value.
    pub fn release(
        &self,
        position: usize,
        variable: &Variable,
        loaded: Option<&Secret>,
        result: &Value,
    ) -> Result<Option<Released>, String> {
        fn only(part: Option<&Value>) -> Option<&Value> {
            value::items(part?).next()
        }
        let parts = if let Value::Array(parts) = result { Some(parts) } else { None };
        let extended = only(parts.and_then(|parts| parts.last()))
            .filter(|_| self.extension.is_some() && loaded.is_some());
        let extended = extended.and_then(|all| value::get(all, variable.key.clone()));
        let definition = only(self.defined.get(&position).and_then(|(part, _)| parts?.get(*part)));

        let (mut secret, mut export, mut redact) =
            (loaded.cloned(), variable.export.clone(), variable.redact);
        for (field, given) in extended.into_iter().chain(definition).flat_map(value::fields) {
            let field = value::as_str(field).unwrap_or_default();
            let wrong = |must: &str| {
                Err(format!("{}: `{field}` of `{}` must be {must}", variable.place, variable.name))
            };
            // ezoidc also takes a value in the form in which it returns one.
            match (field, value::get(given, "string").filter(|_| field == "value").unwrap_or(given))
            {
                ("value" | "export" | "redact", Value::Null) => {}
                ("value", Value::String(text)) => secret = Some(Secret::new(text.clone())),
                ("export", Value::String(name)) => {
                    export = Some(name.clone()).filter(|name| !name.is_empty())
                }
                ("redact", Value::Bool(flag)) => redact = Some(*flag),
                ("value" | "export", _) => {
                    return wrong("a string; convert it with `sprintf` or `json.marshal`");
                }
                ("redact", _) => return wrong("true or false"),
                _ if PLACEMENT_FIELDS.contains(&field)
                    && variable.definition.as_ref().and_then(|literals| literals.get(field))
                        != Some(given) =>
                {
                    return wrong("a literal in its definition, and not computed");
                }
                _ => {}
            }
        }
        Ok(secret.map(|value| Released { name: variable.name.clone(), value, export, redact }))
    }
}

/// A loaded variable as ezoidc shows it in `input.variables`.
pub fn describe(variable: &Variable, secret: &Secret) -> Value {
    let fields = [
        ("name", Some(variable.key.clone())),
        ("value", Some(value::object([("string", Value::String(secret.expose().clone()))]))),
        ("export", variable.export.clone().map(Value::String)),
        ("redact", variable.redact.map(Value::from)),
    ];
    value::object(fields.into_iter().filter_map(|(key, value)| Some((key, value?))))
}
