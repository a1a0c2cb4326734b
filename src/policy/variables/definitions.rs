//! Compiles the `define` rules, and applies them and the policy's `variables` rules to a variable.

use super::catalog::{Catalog, Variable};
use super::fallback::DefinitionFacts;
use super::input::{InputPlan, WANTED};
use super::naming::Template;
use super::placement::Placement;
use super::prelude;
use crate::base::cache::bounded;
use crate::base::diagnostic::Diagnostics;
use crate::base::secret::Secret;
use crate::model::decision::Grant;
use crate::rego::syntax::ast::{Statement, Term, TermKind};
use crate::rego::{Policy, Program, Query, ReadCalls, Reads, SecretInputs, Value, value};
use quick_cache::UnitWeighter;
use quick_cache::sync::Cache;
use std::collections::BTreeMap;
use std::sync::Arc;

const MAX_CACHED: usize = 256;

/// All inputs of a result that is the same for every caller. They include the loaded values, so a
/// cached result is never staler than those.
#[derive(PartialEq, Eq, Hash)]
pub struct CacheKey {
    pub grants: Vec<Option<Grant>>,
    pub delivered: Vec<usize>,
    /// The loaded values; `None` where a provider failed. The other two fields determine which
    /// variables these are.
    pub loaded: Vec<Option<Secret>>,
}

pub struct Definitions {
    /// Evaluates to an array with one part per definition, then one for `variables` if the policy
    /// adds rules to it.
    pub program: Program,
    /// The same query, compiled to also record secret calls that have an undefined argument.
    pub argument_checking: Program,
    pub input: InputPlan,
    pub reads: Reads,
    pub secret_inputs: SecretInputs,
    /// The result cache. `None` if a definition depends on the caller, or the policy is traced.
    pub cache: Option<Cache<CacheKey, (Value, ReadCalls)>>,
    /// Keyed by the variable's catalog position.
    defined: BTreeMap<usize, Definition>,
    extension: Option<Needs>,
}

struct Definition {
    /// The definition's index in the program's result.
    part: usize,
    needs: Needs,
    facts: DefinitionFacts,
}

/// A variable's fields after the policy's overrides.
pub struct Fields {
    /// The value that the policy computed, if any. Never the configured value.
    pub computed: Option<Secret>,
    pub export: Option<Arc<str>>,
    pub redact: Option<bool>,
}

/// The ordinary variables that a set of rules may read.
pub enum Needs {
    Any,
    Only(Vec<usize>),
}

impl Needs {
    /// `reads` are those of the rules under `path`.
    fn new(policy: &Policy, path: &[Value], reads: &Reads, catalog: &Catalog) -> Self {
        if reads.input(&["variables"]) {
            return Self::Any;
        }
        let names = reads.names.iter().map(|(name, _)| name.as_deref());
        if let Some(names) = names.collect::<Option<Vec<_>>>() {
            return Self::Only(
                names.into_iter().filter_map(|name| catalog.position(name)).collect(),
            );
        }
        let templates = Template::read_by(policy, path);
        let is_read = |variable: &Variable| templates.iter().any(|(it, _)| it.fits(&variable.name));
        let all = catalog.all().iter().enumerate();
        Self::Only(all.filter(|(_, variable)| is_read(variable)).map(|(at, _)| at).collect())
    }
}

impl Definitions {
    pub fn compile(
        policy: &mut Policy,
        catalog: &Catalog,
        diagnostics: &mut Diagnostics,
    ) -> Option<Self> {
        let mut parts = Vec::new();
        let mut defined = BTreeMap::new();
        for (position, variable) in
            catalog.all().iter().enumerate().filter(|(_, variable)| variable.definition.is_some())
        {
            let path = prelude::path(&["define", &variable.name]);
            let loc = policy.groups_under(&path).next()?.loc;
            let wanted = Policy::input(loc, &[WANTED.into(), variable.key.clone()]);
            let definition = policy.reference(loc, &path);
            let reads = policy.reads(&[], &[&definition]);
            let needs = Needs::new(policy, &path, &reads, catalog);
            let facts = DefinitionFacts::new(policy, &variable.name, loc, &reads);
            defined.insert(position, Definition { part: parts.len(), needs, facts });
            parts.push(Term::array_of(definition, vec![Statement::test(wanted)]));
        }

        let path = prelude::path(&["variables"]);
        let own = policy.rules_under(&path).find(|rule| prelude::is_users(rule));
        let extension = own.map(|rule| rule.loc).map(|loc| {
            parts.push(Term::array_of(policy.reference(loc, &path), Vec::new()));
            Needs::Any
        });
        let loc = parts.first().map(|part| part.loc).unwrap_or_default();
        let query = Query::of(Term::new(loc, TermKind::Array(parts)));
        let reads = policy.query_reads(&query);
        let input = InputPlan::new(&reads);
        let program = policy.compile(&query, diagnostics)?;
        policy.watches_arguments = true;
        let argument_checking = if reads.has_secret_calls {
            policy.compile(&query, diagnostics)
        } else {
            Some(program.clone())
        };
        policy.watches_arguments = false;
        Some(Self {
            program,
            argument_checking: argument_checking?,
            cache: (input.is_empty() && !policy.traced)
                .then(|| bounded(MAX_CACHED, 8, MAX_CACHED as u64, UnitWeighter)),
            input,
            secret_inputs: policy.secret_inputs(&reads),
            reads,
            defined,
            extension,
        })
    }

    /// The other variables that must be loaded to evaluate the definitions of `delivered`.
    pub fn needs<'a>(&'a self, delivered: &'a [usize]) -> impl Iterator<Item = &'a Needs> {
        let defined = delivered.iter().filter_map(|position| self.defined.get(position));
        defined
            .map(|definition| &definition.needs)
            .chain(self.extension.iter().filter(|_| !delivered.is_empty()))
    }

    /// What the variable's own definition may read. `None` if it has none.
    pub fn own_needs(&self, position: usize) -> Option<&Needs> {
        self.defined.get(&position).map(|definition| &definition.needs)
    }

    /// `None` for a variable without a definition.
    pub fn facts(&self, position: usize) -> Option<&DefinitionFacts> {
        self.defined.get(&position).map(|definition| &definition.facts)
    }

    /// A variable's configured fields, overridden one by one by `result`, the program's output.
    pub fn fields(
        &self,
        position: usize,
        variable: &Variable,
        loaded: Option<&Secret>,
        result: &Value,
    ) -> Result<Fields, String> {
        fn only(part: Option<&Value>) -> Option<&Value> {
            value::items(part?).next()
        }
        let parts = if let Value::Array(parts) = result { parts.as_slice() } else { &[] };
        let extended = only(parts.last()).filter(|_| self.extension.is_some() && loaded.is_some());
        let extended = extended.and_then(|all| value::get(all, variable.key.clone()));
        let definition = only(self.defined.get(&position).and_then(|one| parts.get(one.part)));
        let Variable { location, name, .. } = variable;
        // Ignoring a non-object would release the configured value that it was meant to replace.
        if loaded.is_some() && definition.is_some_and(|all| !matches!(all, Value::Object(_))) {
            return Err(format!(
                "{location}: the definition of `{name}` is no object; set its `.value`"
            ));
        }

        let (mut computed, mut export, mut redact) =
            (None, variable.export.clone(), variable.redact);
        // Skip `value` in `variables`: it only repeats the configured value.
        let extended = extended.into_iter().flat_map(value::fields);
        let extended = extended.filter(|(field, _)| value::as_str(field) != Some("value"));
        for (field, given) in extended.chain(definition.into_iter().flat_map(value::fields)) {
            let field = value::as_str(field).unwrap_or_default();
            let wrong =
                |must: &str| Err(format!("{location}: `{field}` of `{name}` must be {must}"));
            // ezoidc also accepts a value in its output form, `{"string": ...}`.
            match (field, value::get(given, "string").filter(|_| field == "value").unwrap_or(given))
            {
                ("value" | "export" | "redact", Value::Null) => {}
                ("value", Value::String(text)) => computed = Some(Secret::new(text.clone())),
                ("export", Value::String(name)) => {
                    export = Some(name.clone()).filter(|name| !name.is_empty())
                }
                ("redact", Value::Bool(flag)) => redact = Some(*flag),
                ("value" | "export", _) => {
                    return wrong("a string; convert it with `sprintf` or `json.marshal`");
                }
                ("redact", _) => return wrong("true or false"),
                _ if Placement::FIELDS.contains(&field)
                    && variable.definition.as_ref().and_then(|literals| literals.get(field))
                        != Some(given) =>
                {
                    return wrong("a literal in its definition, and not computed");
                }
                _ => {}
            }
        }
        Ok(Fields { computed, export, redact })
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
