//! Phase two of evaluating a request: turns loaded values and definitions into released values.

use super::VariablePolicy;
use super::catalog::Variable;
use super::definitions::{self, CacheKey, Fields};
use super::evaluation::Granted;
use super::fallback::{DefinitionFacts, Verdict};
use super::input::{PolicyInput, WANTED};
use super::members::Stores;
use super::source::LoadError;
use crate::base::secret::Secret;
use crate::base::telemetry::metrics::{self, CacheCounts};
use crate::model::decision::{CaseId, ReadBy, Released};
use crate::model::refusal::Refusal;
use crate::model::replay_gaps;
use crate::rego::{Effects, Evaluated, ReadCalls, Readable, Value, value};
use std::collections::BTreeSet;
use std::sync::{Arc, LazyLock};

/// The most members of families that one request's definitions may call `read` on.
const MAX_MEMBERS_READ: usize = 32;

static COUNTS: LazyLock<CacheCounts> = LazyLock::new(|| metrics::all().cache("definitions"));

/// The values that providers gave, in the order of [`VariablePolicy::sources`].
pub type Loaded = Vec<Result<Secret, LoadError>>;

/// One request's grants, and the providers' results for the variables in [`Granted::to_load`].
struct Resolution<'a> {
    policy: &'a VariablePolicy,
    policy_input: &'a PolicyInput<'a>,
    granted: &'a Granted,
    loaded: &'a Loaded,
}

/// The loaded values, and what the definitions have made of them.
pub struct Defined {
    loaded: Loaded,
    evaluated: Evaluated,
}

/// The outcome for a request's granted variables.
#[derive(Default)]
pub struct Resolved<'a> {
    pub released: Vec<(&'a Variable, Released)>,
    /// Variables that the request needed but that could not be loaded or computed.
    pub failed: Vec<(&'a Variable, LoadError)>,
    /// The names of the variables that would have been released but for a failure.
    pub unavailable: Vec<Arc<str>>,
    /// The secrets that definitions could have built the released values from: loaded variables,
    /// and those that calls took or returned. Empty if no released variable has a
    /// definition.
    pub ingredients: Vec<Secret>,
    /// The other variables that the definitions of the released ones have read.
    pub read: Vec<ReadBy>,
    /// The cases that granted the variables in `released` and `read`.
    pub cases: Vec<CaseId>,
}

impl VariablePolicy {
    /// Evaluates the definitions of the delivered variables, given the loaded values. When one
    /// reads a member of a family, that is granted and loaded, and the evaluation starts over.
    pub async fn define(
        &self,
        policy_input: &PolicyInput<'_>,
        granted: &mut Granted,
        mut loaded: Loaded,
        stores: &dyn Stores,
    ) -> Result<Defined, Refusal> {
        let mut tried = BTreeSet::new();
        loop {
            let resolution = Resolution { policy: self, policy_input, granted, loaded: &loaded };
            let mut evaluated = resolution.define(&tried).await;
            let Some(name) = evaluated.1.awaited.take() else {
                return Ok(Defined { loaded, evaluated });
            };
            if tried.len() >= MAX_MEMBERS_READ {
                return Err(Refusal::policy_error(format!(
                    "the definitions read more than {MAX_MEMBERS_READ} members of families; keep several values in one"
                )));
            }
            Box::pin(self.load_member(policy_input, granted, &mut loaded, &name, stores)).await?;
            tried.insert(name);
        }
    }

    /// Gives each delivered variable its value.
    pub async fn resolve<'a>(
        &'a self,
        policy_input: &PolicyInput<'_>,
        granted: &'a Granted,
        Defined { loaded, evaluated: (result, effects) }: Defined,
    ) -> Result<Resolved<'a>, Refusal> {
        let resolution = Resolution { policy: self, policy_input, granted, loaded: &loaded };
        let mut resolved = Resolved::default();
        let (parts, mut failure) = match result {
            Ok(parts) => (parts.unwrap_or(Value::Undefined), None),
            Err(error) => (Value::Undefined, Some(Refusal::from(error))),
        };
        for (name, _) in &effects.unreadable {
            if let Some(position) = self.position(granted, name)
                && let Some((variable, Err(error))) =
                    self.variable(granted, position).zip(resolution.get(position))
            {
                resolved.failed.push((variable, error.clone()));
            }
        }
        let (mut withheld, mut positions) = (Vec::new(), Vec::new());
        for (position, variable) in self.delivered(granted) {
            let own = resolution.get(position);
            let value = own.and_then(|own| own.as_ref().ok());
            let fields = self.definitions.fields(position, variable, value, &parts);
            let Fields { computed, export, redact } = match fields {
                Ok(fields) => fields,
                Err(detail) => {
                    failure = failure.or(Some(Refusal::policy_error(detail)));
                    continue;
                }
            };
            let facts = self.definitions.facts(position).filter(|facts| {
                let is_configured = value.is_some();
                failure.is_none()
                    && facts.needs_judging(
                        computed.as_ref(),
                        is_configured,
                        &effects,
                        &self.fail_closed,
                    )
            });
            let verdict = match facts {
                Some(facts) => Box::pin(resolution.judge(position, facts, computed.as_ref())).await,
                None => Verdict::Stands,
            };
            let outcome = match verdict {
                Verdict::Stands => computed.map(Ok).or_else(|| own.cloned()),
                Verdict::Withheld(call) => {
                    let (name, location) =
                        (&variable.name, self.definitions.program.location(call));
                    policy_input.policy_context.note(format!(
                        "`{name}` is withheld: at {location} a call said no, or something that it needs is undefined"
                    ));
                    withheld.extend(computed);
                    None
                }
                Verdict::Unavailable(error) => {
                    withheld.extend(computed);
                    Some(Err(error))
                }
            };
            let name = || variable.name.clone();
            match outcome {
                Some(Ok(value)) => {
                    resolved
                        .released
                        .push((variable, Released { name: name(), value, export, redact }));
                    positions.push(position);
                }
                Some(Err(error)) if error.is_absence && granted.listed.contains(&position) => {}
                Some(Err(error)) => {
                    resolved.unavailable.push(name());
                    resolved.failed.push((variable, error));
                }
                None => {}
            }
        }
        if resolved.released.iter().any(|(variable, _)| variable.definition.is_some()) {
            resolved.ingredients = resolution.ingredients();
        }
        resolution.note_use(&mut resolved, positions, &effects.read);
        let loaded = resolution
            .present()
            .filter(|(variable, _)| variable.is_secret())
            .map(|(_, secret)| secret);
        let defined =
            resolved.released.iter().filter(|(_, released)| released.redact != Some(false));
        let secrets = loaded
            .chain(self.literals())
            .chain(&withheld)
            .chain(defined.map(|(_, released)| &released.value));
        policy_input.policy_context.report(&self.definitions.program, &effects, secrets);
        failure.map_or(Ok(resolved), Err)
    }
}

impl<'a> Resolution<'a> {
    fn get(&self, position: usize) -> Option<&Result<Secret, LoadError>> {
        self.loaded.get(self.granted.to_load.binary_search(&position).ok()?)
    }

    fn all(&self) -> impl Iterator<Item = (&'a Variable, &Result<Secret, LoadError>)> {
        let all = self.granted.to_load.iter().zip(self.loaded);
        all.filter_map(|(position, result)| {
            Some((self.policy.variable(self.granted, *position)?, result))
        })
    }

    fn present(&self) -> impl Iterator<Item = (&'a Variable, &Secret)> {
        self.all().filter_map(|(variable, result)| Some((variable, result.as_ref().ok()?)))
    }

    /// Fills in what the released variables were made from, and which cases granted it all. `used`
    /// has their positions.
    fn note_use(&self, resolved: &mut Resolved<'_>, mut used: Vec<usize>, calls: &ReadCalls) {
        let Self { policy, granted, .. } = *self;
        for (index, (definition, _)) in resolved.released.iter().enumerate() {
            let Some(own) = used.get(index).copied() else { break };
            let Some(facts) = policy.definitions.facts(own) else { continue };
            let first = used.len();
            if facts.sees_variables {
                let is_present = |position: &usize| self.get(*position).is_some_and(Result::is_ok);
                used.extend(granted.to_load.iter().copied().filter(is_present));
            } else {
                used.extend(facts.names_read(calls).filter_map(|it| policy.position(granted, it)));
            }
            let read = used.get_mut(first..).unwrap_or_default();
            read.sort_unstable();
            let read = read.chunk_by(PartialEq::eq).filter_map(<[usize]>::first);
            let read = read.filter(|it| **it != own).filter_map(|it| policy.variable(granted, *it));
            resolved.read.extend(read.map(|variable| ReadBy {
                variable: variable.name.clone(),
                definition: definition.name.clone(),
            }));
        }
        used.sort_unstable();
        let held = granted.held.iter().filter(|(name, _)| used.binary_search(name).is_ok());
        resolved.cases.extend(held.map(|(_, case)| case));
        resolved.cases.sort_unstable();
        resolved.cases.dedup();
    }

    fn ingredients(&self) -> Vec<Secret> {
        let loaded = self.present().filter(|(variable, _)| variable.is_scrubbed());
        let loaded = loaded.map(|(_, secret)| secret.clone());
        loaded.chain(self.policy_input.policy_context.secrets_of_calls()).collect()
    }

    /// `tried` has the members that need not be loaded for `read`, since that has been tried.
    async fn define(&self, tried: &BTreeSet<String>) -> Evaluated {
        let (definitions, Granted { grants, delivered, .. }) =
            (&self.policy.definitions, self.granted);
        if definitions.needs(delivered).next().is_none() {
            return (Ok(None), Effects::default());
        }
        // The key does not say which members it is about.
        let Some(cache) = definitions.cache.as_ref().filter(|_| !self.granted.has_members()) else {
            return Box::pin(self.define_afresh(None, Some(tried))).await;
        };
        let loaded = self.loaded.iter().map(|value| value.clone().ok()).collect();
        let key = CacheKey { grants: grants.clone(), delivered: delivered.clone(), loaded };
        let known = cache.get(&key);
        if !replay_gaps::is_replay() {
            COUNTS.note(known.is_some());
        }
        if let Some((known, read)) = known {
            return (Ok(Some(known)), Effects::having_read(read));
        }
        let evaluated = Box::pin(self.define_afresh(None, Some(tried))).await;
        if let (Ok(Some(result)), effects) = &evaluated
            && effects.is_cacheable()
        {
            cache.insert(key, (result.clone(), effects.read.clone()));
        }
        evaluated
    }

    /// Evaluates definitions, bypassing the cache. With `only`, evaluates just that one, using
    /// `Definitions::argument_checking`. Without `tried`, it waits for no member.
    async fn define_afresh(
        &self,
        only: Option<usize>,
        tried: Option<&BTreeSet<String>>,
    ) -> Evaluated {
        let Self { policy, policy_input, granted, .. } = *self;
        let definitions = &policy.definitions;
        let defined = policy.delivered(granted).filter(|(position, variable)| {
            variable.definition.is_some() && only.is_none_or(|only| only == *position)
        });
        let wanted: BTreeSet<Value> = defined.map(|(_, variable)| variable.key.clone()).collect();
        let mut more = vec![(WANTED, wanted.into())];
        if definitions.reads.input(&["variables"]) {
            let described =
                self.present().map(|(variable, secret)| definitions::describe(variable, secret));
            more.push(("variables", value::array(described)));
        }
        if definitions.reads.input(&["allow"]) {
            let names = policy.names(granted).into_iter();
            more.push((
                "allow",
                value::object(names.map(|(name, grant)| (Value::String(name), grant.name()))),
            ));
        }
        let readable = self.present().map(|(variable, secret)| {
            (variable.key.clone(), Value::String(secret.expose().clone()))
        });
        let families = &policy.catalog.families;
        let is_loadable: Box<dyn Fn(&str) -> bool + Send + Sync> =
            match tried.filter(|_| !families.all().is_empty()).cloned() {
                Some(tried) => {
                    let families = families.clone();
                    Box::new(move |name| families.of(name).is_some() && !tried.contains(name))
                }
                None => Box::new(|_| false),
            };
        let readable = Some(Readable { values: readable.collect(), is_loadable });
        let input = definitions.input.read(policy_input).to_object();
        let program =
            if only.is_some() { &definitions.argument_checking } else { &definitions.program };
        policy_input.run(program, input, more, readable).await
    }

    /// Decides from its secret calls whether the variable at `position` is delivered, withheld or
    /// unavailable.
    async fn judge(
        &self,
        position: usize,
        facts: &DefinitionFacts,
        computed: Option<&Secret>,
    ) -> Verdict {
        // Evaluate the definition alone, to see which calls are its own. Call results are memoized
        // per request, so no call is made twice.
        let effects = &match self.define_afresh(Some(position), None).await {
            (Ok(_), effects) => effects,
            (Err(error), _) => return Verdict::Unavailable(LoadError::new(error.to_string())),
        };
        let unloaded = self
            .all()
            .filter_map(|(variable, result)| Some((&*variable.name, result.as_ref().err()?)));
        facts.judge(
            computed,
            effects,
            &unloaded.collect::<Vec<_>>(),
            &self.policy.definitions.program,
        )
    }
}
