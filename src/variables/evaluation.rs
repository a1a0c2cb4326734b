//! One request's way through the policy: grants, then what to load, then values.

use super::VariablePolicy;
use super::catalog::Variable;
use super::definitions::{self, Needs};
use super::input::WANTED;
use super::providers::{LoadError, Source};
use crate::decision::{Grant, Reason, Refusal, Released};
use crate::rego::{self, Effects, EvalError, Host, Program, Value, value};
use crate::request::Request;
use crate::secret::{Mask, Secret};
use crate::telemetry::{log_at, parse_level};
use crate::token::Identity;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::SystemTime;
use tracing::Level;

/// Who asks for what. Both phases of the policy see the same.
pub struct Asking<'a> {
    pub request: &'a Request,
    pub identity: &'a Identity,
    pub params: &'a Value,
    pub route: Option<&'a Arc<str>>,
    pub now: SystemTime,
    /// Whether the caller sent so much that evaluating it may be slow.
    pub large: bool,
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
                self.run(program, asking, input, vec![(WANTED, wanted.into())], None).await;
            log(program, asking, &effects, std::iter::empty());
            let Some(result) = result? else { return Ok(None) };
            parts = result;
        }

        let mut granted =
            Granted { grants: candidates.grants(&parts, &self.catalog), delivered: Vec::new() };
        for (position, (variable, grant)) in
            self.variables().iter().zip(&mut granted.grants).enumerate()
        {
            grant.take_if(|_| http.is_some_and(|http| !variable.may_go_to(&http.host)));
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

    pub fn sources<'a>(&'a self, granted: &'a Granted) -> Vec<&'a Source> {
        self.to_load(granted).map(|(.., source)| source).collect()
    }

    /// Evaluates the delivered definitions over what was loaded.
    pub async fn resolve<'a>(
        &'a self,
        asking: &Asking<'_>,
        granted: &'a Granted,
        loaded: Loaded,
    ) -> Result<Resolved<'a>, Refusal> {
        let loaded: BTreeMap<usize, (&Variable, Result<Secret, LoadError>)> = self
            .to_load(granted)
            .zip(loaded)
            .map(|((position, variable, _), result)| (position, (variable, result)))
            .collect();
        let values = || {
            loaded
                .values()
                .filter_map(|(variable, result)| Some((*variable, result.as_ref().ok()?)))
        };
        let delivered = || {
            granted
                .delivered
                .iter()
                .filter_map(|position| Some((*position, self.variables().get(*position)?)))
        };

        let program = &self.definitions.program;
        let (mut result, mut effects) = (Ok(None), Effects::default());
        if self.definitions.needs(&granted.delivered).next().is_some() {
            let defined = delivered().filter(|(_, variable)| variable.definition.is_some());
            let wanted: BTreeSet<Value> =
                defined.map(|(_, variable)| variable.key.clone()).collect();
            let mut more = vec![(WANTED, wanted.into())];
            if self.definitions.reads.input(&["variables"]) {
                more.push((
                    "variables",
                    value::array(
                        values().map(|(variable, secret)| definitions::describe(variable, secret)),
                    ),
                ));
            }
            if self.definitions.reads.input(&["allow"]) {
                let names = self.names(granted).into_iter();
                more.push((
                    "allow",
                    value::object(names.map(|(name, grant)| (Value::String(name), grant.name()))),
                ));
            }
            let readable = values().map(|(variable, secret)| {
                (variable.key.clone(), Value::String(secret.expose().clone()))
            });
            (result, effects) = self
                .run(
                    program,
                    asking,
                    self.definitions.input.build(asking),
                    more,
                    Some(readable.collect()),
                )
                .await;
        }

        let parts: Vec<Value> = result.iter().flatten().flat_map(value::items).cloned().collect();
        let mut resolved = Resolved { released: Vec::new(), failed: Vec::new() };
        let mut failure = result.err();
        for (position, variable) in delivered() {
            let own = loaded.get(&position).map(|(_, result)| result);
            match (
                self.definitions.release(
                    position,
                    variable,
                    own.and_then(|own| own.as_ref().ok()),
                    &parts,
                ),
                own,
            ) {
                (Ok(Some(released)), _) => resolved.released.push((variable, released)),
                (Ok(None), Some(Err(error))) => resolved.failed.push((variable, error.clone())),
                (Ok(None), _) => {}
                (Err(detail), _) => failure = failure.or(Some(policy_error(detail))),
            }
        }
        for (name, _) in &effects.unreadable {
            if let Some((variable, Err(error))) =
                self.catalog.position(name).and_then(|position| loaded.get(&position))
            {
                resolved.failed.push((variable, error.clone()));
            }
        }
        let loaded = values()
            .filter(|(variable, _)| variable.redact != Some(false))
            .map(|(_, secret)| secret);
        let defined =
            resolved.released.iter().filter(|(_, released)| released.redact != Some(false));
        log(program, asking, &effects, loaded.chain(defined.map(|(_, released)| &released.value)));
        failure.map_or(Ok(resolved), Err)
    }

    async fn run(
        &self,
        program: &Program,
        asking: &Asking<'_>,
        mut input: Value,
        more: Vec<(&str, Value)>,
        readable: Option<BTreeMap<Value, Value>>,
    ) -> (Result<Option<Value>, Refusal>, Effects) {
        if let Ok(fields) = input.as_object_mut() {
            more.into_iter().for_each(|(key, value)| drop(fields.insert(key.into(), value)));
        }
        let host = Host { now: asking.now, readable: readable.map(Arc::new) };
        let (result, effects) =
            rego::run(program, input, host, self.time_limit, asking.large).await;
        let result = result.map_err(|error| match error {
            EvalError::TimeLimit => {
                Reason::PolicyTimeout.because("the policy took too long").detail(error.to_string())
            }
            EvalError::Busy => Reason::Busy.because("the server is busy").detail(error.to_string()),
            EvalError::Conflict(_) | EvalError::Refused(..) => policy_error(error.to_string()),
        });
        (result, effects)
    }
}

fn policy_error(detail: String) -> Refusal {
    Reason::PolicyError.because("the policy failed").detail(detail)
}

/// Logs what the policy printed and could not read, with every secret of this request masked.
fn log<'a>(
    program: &Program,
    asking: &Asking<'_>,
    effects: &Effects,
    secrets: impl Iterator<Item = &'a Secret>,
) {
    let mask = std::cell::LazyCell::new(|| {
        let mut mask = Mask::default();
        secrets.for_each(|secret| mask.add(secret.expose()));
        asking.request.credentials().for_each(|credential| mask.add(credential));
        mask
    });
    let request_id = asking.request.id.as_str();
    for print in &effects.prints {
        let leveled = print
            .text
            .split_once(": ")
            .and_then(|(level, text)| Some((parse_level(level)?.into_level()?, text)));
        let (level, text) = leveled.unwrap_or((Level::DEBUG, &print.text));
        log_at!(level, request_id, location = %program.place(print.loc), "{}", mask.apply(text));
    }
    for (name, loc) in &effects.unreadable {
        let location = program.place(*loc);
        tracing::warn!(request_id, %location, variable = mask.apply(name), "read: the variable is not granted or has no value here");
    }
}
