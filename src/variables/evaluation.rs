//! One request's way through the policy: grants, then what to load, then values.

use super::VariablePolicy;
use super::catalog::Variable;
use super::definitions::{self, Needs};
use super::input::WANTED;
use super::providers::{LoadError, Source};
use super::recent::Basis;
use crate::decision::{Grant, Released};
use crate::evaluator::Evaluator;
use crate::refusal::Refusal;
use crate::rego::{Effects, Evaluated, Program, Value, value};
use crate::request::{Consumer, Request};
use crate::secret::Secret;
use crate::token::Identity;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

/// Who asks for what. Both phases of the policy see the same.
pub struct Asking<'a> {
    pub request: &'a Request,
    pub identity: &'a Identity,
    pub params: &'a Value,
    pub route: Option<&'a Arc<str>>,
    pub consumer: Option<&'a Consumer>,
    pub evaluator: &'a Evaluator<'a>,
}

/// Each variable's grant. Only [`VariablePolicy::grant`] makes one, and nothing loads without it.
pub struct Granted {
    grants: Vec<Option<Grant>>,
    /// The positions of the variables that leave ezauthz.
    delivered: Vec<usize>,
}

/// The values that providers gave, in the order of [`VariablePolicy::sources`].
pub type Loaded = Vec<Result<Secret, LoadError>>;

impl Granted {
    pub fn delivers_nothing(&self) -> bool {
        self.delivered.is_empty()
    }
}

/// What the providers gave, by the variable's position.
struct Values<'a>(BTreeMap<usize, (&'a Variable, Result<Secret, LoadError>)>);

impl<'a> Values<'a> {
    fn present(&self) -> impl Iterator<Item = (&'a Variable, &Secret)> {
        self.0.values().filter_map(|(variable, result)| Some((*variable, result.as_ref().ok()?)))
    }
}

/// What came of the granted variables.
pub struct Resolved<'a> {
    pub released: Vec<(&'a Variable, Released)>,
    /// Variables that the request needed and a provider could not give.
    pub failed: Vec<(&'a Variable, LoadError)>,
}

impl VariablePolicy {
    /// `Ok(None)` if `allow.request` refuses. `delivers` picks what may leave on this request.
    pub async fn grant(
        &self,
        asking: &Asking<'_>,
        delivers: impl Fn(&Variable, Grant) -> bool,
    ) -> Result<Option<Granted>, Refusal> {
        let http = asking.request.http();
        let input = self.grants.input.build(asking);
        let Some(mut candidates) = self.grants.candidates(&input, http.is_some()) else {
            return Ok(None);
        };
        let mut parts = Value::Null;
        if let Some((program, wanted)) = candidates.remaining.take() {
            let (result, effects) =
                Self::run(program, asking, input, vec![(WANTED, wanted.into())], None).await;
            asking.evaluator.report(program, &effects, self.literals());
            asking.evaluator.edit_findings(|findings| {
                findings.retain(|finding| self.grants.is_relevant(finding, &self.catalog))
            });
            let Some(result) = result? else { return Ok(None) };
            parts = result;
        }

        let mut granted =
            Granted { grants: candidates.grants(&parts, &self.catalog), delivered: Vec::new() };
        for (position, (variable, grant)) in
            self.variables().iter().zip(&mut granted.grants).enumerate()
        {
            let withdrawn =
                grant.take_if(|_| http.is_some_and(|http| !variable.may_go_to(&http.host)));
            if withdrawn.is_some() && self.traced {
                asking.evaluator.warn(format!(
                    "`{}` is withheld: this host is not among its `hosts`",
                    variable.name
                ));
            }
            if grant.is_some_and(|grant| delivers(variable, grant)) {
                granted.delivered.push(position);
            }
        }
        Ok(Some(granted))
    }

    pub fn names(&self, granted: &Granted) -> Vec<(Arc<str>, Grant)> {
        let grants = self.variables().iter().zip(&granted.grants);
        grants
            .filter_map(|(variable, grant)| grant.map(|grant| (variable.name.clone(), grant)))
            .collect()
    }

    /// The names that leave ezauthz, if they have values.
    pub fn offered(&self, granted: &Granted) -> Vec<Arc<str>> {
        self.delivered(granted).map(|(_, variable)| variable.name.clone()).collect()
    }

    /// The granted variables that are delivered, or that a delivered definition can read.
    fn to_load<'a>(
        &'a self,
        granted: &'a Granted,
    ) -> impl Iterator<Item = (usize, &'a Variable, &'a Source)> {
        let mut wanted = vec![false; granted.grants.len()];
        let mut want = |position: &usize| {
            wanted.get_mut(*position).into_iter().for_each(|wanted| *wanted = true)
        };
        granted.delivered.iter().for_each(&mut want);
        let mut any = false;
        for needs in self.definitions.needs(&granted.delivered) {
            match needs {
                Needs::Any => any = true,
                Needs::Only(positions) => positions.iter().for_each(&mut want),
            }
        }
        let all = self.variables().iter().zip(&granted.grants).zip(wanted).enumerate();
        all.filter(move |(_, ((_, grant), wanted))| grant.is_some() && (any || *wanted)).filter_map(
            |(position, ((variable, _), _))| Some((position, variable, variable.source.as_ref()?)),
        )
    }

    pub fn sources<'a>(&'a self, granted: &'a Granted) -> Vec<(&'a Variable, &'a Source)> {
        self.to_load(granted).map(|(_, variable, source)| (variable, source)).collect()
    }

    /// Evaluates the delivered definitions over what was loaded.
    pub async fn resolve<'a>(
        &'a self,
        asking: &Asking<'_>,
        granted: &'a Granted,
        loaded: Loaded,
    ) -> Result<Resolved<'a>, Refusal> {
        let loaded = self.to_load(granted).zip(loaded);
        let loaded = Values(
            loaded
                .map(|((position, variable, _), result)| (position, (variable, result)))
                .collect(),
        );
        let (result, effects) = self.define(asking, granted, &loaded).await;
        let parts: Vec<Value> = result.iter().flatten().flat_map(value::items).cloned().collect();
        let mut resolved = Resolved { released: Vec::new(), failed: Vec::new() };
        let mut failure = result.err().map(Refusal::from);
        for (position, variable) in self.delivered(granted) {
            let own = loaded.0.get(&position).map(|(_, result)| result);
            let value = own.and_then(|own| own.as_ref().ok());
            match (self.definitions.release(position, variable, value, &parts), own) {
                (Ok(Some(released)), _) => resolved.released.push((variable, released)),
                (Ok(None), Some(Err(error))) => resolved.failed.push((variable, error.clone())),
                (Ok(None), _) if variable.definition.is_some() => {
                    resolved.failed.extend(self.suspects(variable, &loaded, &effects))
                }
                (Ok(None), _) => {}
                (Err(detail), _) => failure = failure.or(Some(Refusal::policy_error(detail))),
            }
        }
        for (name, _) in &effects.unreadable {
            if let Some((variable, Err(error))) =
                self.catalog.position(name).and_then(|position| loaded.0.get(&position))
            {
                resolved.failed.push((variable, error.clone()));
            }
        }
        let loaded =
            loaded.present().filter(|(variable, _)| variable.is_secret()).map(|(_, secret)| secret);
        let defined =
            resolved.released.iter().filter(|(_, released)| released.redact != Some(false));
        let secrets =
            loaded.chain(self.literals()).chain(defined.map(|(_, released)| &released.value));
        asking.evaluator.report(&self.definitions.program, &effects, secrets);
        failure.map_or(Ok(resolved), Err)
    }

    fn delivered<'a>(
        &'a self,
        granted: &'a Granted,
    ) -> impl Iterator<Item = (usize, &'a Variable)> {
        granted
            .delivered
            .iter()
            .filter_map(|position| Some((*position, self.variables().get(*position)?)))
    }

    async fn define(
        &self,
        asking: &Asking<'_>,
        granted: &Granted,
        loaded: &Values<'_>,
    ) -> Evaluated {
        if self.definitions.needs(&granted.delivered).next().is_none() {
            return (Ok(None), Effects::default());
        }
        let Some(recent) = &self.definitions.recent else {
            return Box::pin(self.define_afresh(asking, granted, loaded)).await;
        };
        let values = loaded.0.iter().map(|(position, (_, value))| (*position, value.clone().ok()));
        let basis = Basis {
            grants: granted.grants.clone(),
            delivered: granted.delivered.clone(),
            loaded: values.collect(),
        };
        let known = recent.get(&basis);
        super::recent::count(known.is_some());
        if let Some(known) = known {
            return (Ok(Some(known)), Effects::default());
        }
        let evaluated = Box::pin(self.define_afresh(asking, granted, loaded)).await;
        if let (Ok(Some(result)), effects) = &evaluated
            && effects.is_repeatable()
        {
            recent.insert(basis, result.clone());
        }
        evaluated
    }

    async fn define_afresh(
        &self,
        asking: &Asking<'_>,
        granted: &Granted,
        loaded: &Values<'_>,
    ) -> Evaluated {
        let definitions = &self.definitions;
        let defined = self.delivered(granted).filter(|(_, variable)| variable.definition.is_some());
        let wanted: BTreeSet<Value> = defined.map(|(_, variable)| variable.key.clone()).collect();
        let mut more = vec![(WANTED, wanted.into())];
        if definitions.reads.input(&["variables"]) {
            let described =
                loaded.present().map(|(variable, secret)| definitions::describe(variable, secret));
            more.push(("variables", value::array(described)));
        }
        if definitions.reads.input(&["allow"]) {
            let names = self.names(granted).into_iter();
            more.push((
                "allow",
                value::object(names.map(|(name, grant)| (Value::String(name), grant.name()))),
            ));
        }
        let readable = loaded.present().map(|(variable, secret)| {
            (variable.key.clone(), Value::String(secret.expose().clone()))
        });
        let (input, readable) = (definitions.input.build(asking), Some(readable.collect()));
        Self::run(&definitions.program, asking, input, more, readable).await
    }

    /// The failures that may be why a definition has no value: any that it could reach.
    fn suspects<'a>(
        &self,
        defined: &'a Variable,
        loaded: &Values<'a>,
        effects: &Effects,
    ) -> Vec<(&'a Variable, LoadError)> {
        let visible = loaded.0.values().filter(|_| self.definitions.reads.input(&["variables"]));
        let unloaded =
            visible.filter_map(|(variable, result)| Some((*variable, result.clone().err()?)));
        let call =
            effects.failed_calls.first().map(|(loc, _)| self.definitions.program.place(*loc));
        unloaded
            .chain(call.map(|place| (defined, LoadError(format!("the call at {place} failed")))))
            .collect()
    }

    async fn run(
        program: &Program,
        asking: &Asking<'_>,
        mut input: Value,
        more: Vec<(&str, Value)>,
        readable: Option<BTreeMap<Value, Value>>,
    ) -> Evaluated {
        if let Ok(fields) = input.as_object_mut() {
            more.into_iter().for_each(|(key, value)| drop(fields.insert(key.into(), value)));
        }
        asking.evaluator.run(program, input, readable).await
    }

    /// The values that definitions hold as literals.
    fn literals(&self) -> impl Iterator<Item = &Secret> {
        self.variables()
            .iter()
            .filter(|variable| variable.is_secret())
            .flat_map(|variable| &variable.literals)
    }
}
