//! The state that builtins share: the evaluation's context, its recorded effects, and the request's
//! cache of call results.

use super::budget::Budget;
use super::outcome::{OrUndefined, Outcome, Stop};
use crate::base::cache::lock;
use crate::base::secret::Secret;
use crate::rego::source::Loc;
use crate::rego::trace::Trace;
use crate::rego::{Value, value};
use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::{Arc, Mutex};
use std::time::{Instant, SystemTime, UNIX_EPOCH};

/// A call's builtin name and arguments, by which its result is cached.
pub type CallKey = (&'static str, Vec<Value>);

pub struct CallResult {
    /// The call's result. May be undefined.
    pub value: Value,
    pub failure: Option<String>,
    /// If set, the whole evaluation fails with this reason, as with [`Stop::Unsupported`].
    pub unsupported: Option<&'static str>,
    /// Whether the call was answered with a no, such as an HTTP status other than 2xx.
    pub is_denial: bool,
    /// Whether the call gave no real answer, and the policy did not ask to handle that itself.
    pub is_unusable: bool,
    /// A message to log as a warning.
    pub warning: Option<String>,
    /// A message for the debug log.
    pub note: Option<String>,
    /// The secrets in the call's arguments and result, to redact from logs.
    pub secrets: Vec<Secret>,
}

impl From<Result<Value, String>> for CallResult {
    fn from(outcome: Result<Value, String>) -> Self {
        let failure = outcome.as_ref().err().cloned();
        Self {
            is_unusable: failure.is_some(),
            value: outcome.unwrap_or(Value::Undefined),
            failure,
            unsupported: None,
            is_denial: false,
            warning: None,
            note: None,
            secrets: Vec::new(),
        }
    }
}

/// Per-request state: the cached results of impure calls, and the secrets seen so far.
#[derive(Default)]
pub struct RequestCache {
    results: Mutex<BTreeMap<CallKey, Arc<CallResult>>>,
    secrets: Mutex<HashSet<Secret>>,
}

impl RequestCache {
    pub(super) fn get(&self, call: &CallKey) -> Option<Arc<CallResult>> {
        lock(&self.results).get(call).cloned()
    }

    pub fn insert(&self, call: CallKey, mut result: CallResult) {
        self.redact(std::mem::take(&mut result.secrets));
        lock(&self.results).insert(call, Arc::new(result));
    }

    /// Adds to the secrets that are redacted from this request's logs.
    pub fn redact(&self, secrets: impl IntoIterator<Item = Secret>) {
        lock(&self.secrets).extend(secrets);
    }

    pub fn secrets(&self) -> HashSet<Secret> {
        lock(&self.secrets).clone()
    }
}

/// What a `Builtin::reader` can return.
pub struct Readable {
    /// The values at hand, by name.
    pub values: BTreeMap<Value, Value>,
    /// Whether a name without a value could still be given one. Reading it stops the evaluation,
    /// so that no `else` acts on a value that only seems to be missing.
    pub is_loadable: Box<dyn Fn(&str) -> bool + Send + Sync>,
}

/// What an evaluation is given besides its input.
#[derive(Clone)]
pub struct EvalEnv {
    pub now: SystemTime,
    pub cache: Arc<RequestCache>,
    pub readable: Option<Arc<Readable>>,
}

impl EvalEnv {
    pub fn at(now: SystemTime) -> Self {
        Self { now, cache: Arc::default(), readable: None }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Print {
    pub loc: Loc,
    pub text: String,
}

/// The calls of a `Builtin::reader` that have returned a value: the names by location. Cheap to clone.
#[derive(Clone, Debug, Default)]
pub struct ReadCalls(Option<Arc<BTreeMap<Loc, BTreeSet<Value>>>>);

impl ReadCalls {
    pub(super) fn add(&mut self, loc: Loc, name: Value) {
        Arc::make_mut(self.0.get_or_insert_default()).entry(loc).or_default().insert(name);
    }

    pub fn at(&self, loc: Loc) -> impl Iterator<Item = &str> {
        let names = self.0.as_ref().and_then(|all| all.get(&loc));
        names.into_iter().flatten().filter_map(value::as_str)
    }
}

/// What an evaluation did besides giving its result.
#[derive(Debug, Default)]
pub struct Effects {
    /// The output of `print`, not yet redacted.
    pub prints: Vec<Print>,
    pub read: ReadCalls,
    /// The names for which a `Builtin::reader` had no value.
    pub unreadable: BTreeSet<(String, Loc)>,
    /// The loadable name that the evaluation stopped for. Its result is then an error.
    pub awaited: Option<String>,
    /// The host calls that failed, each with its error.
    pub failed_calls: BTreeSet<(Loc, String)>,
    /// Debug log messages about host calls that did not fail.
    pub notes: BTreeSet<(Loc, String)>,
    /// Warnings for the operator, such as that a call had invalid options.
    pub warnings: BTreeSet<(Loc, String)>,
    /// The secret calls to the host that were made, whether or not they succeeded.
    pub secret_calls_made: BTreeSet<Loc>,
    /// The secret calls that were denied, or skipped because an argument was undefined.
    pub denied: BTreeSet<Loc>,
    /// The calls whose result had `is_unusable` set.
    pub unusable: BTreeSet<Loc>,
    /// The templates that showed a part as `<undefined>`.
    pub incomplete: BTreeSet<Loc>,
    /// Whether a builtin gave a random result, which no other evaluation can reproduce.
    pub is_random: bool,
    /// Empty unless the program is traced.
    pub trace: Trace,
    /// Whether the evaluation used the clock, randomness or a host call, printed, or made a secret.
    pub(in crate::rego) is_impure: bool,
    /// The pending host call that the evaluation stopped for.
    pub(in crate::rego) pending_call: Option<(CallKey, Loc)>,
}

impl Effects {
    /// The effects that go with a cached result.
    pub fn having_read(read: ReadCalls) -> Self {
        Self { read, ..Self::default() }
    }

    /// Whether the result may be cached for the same input and the same readable values.
    pub fn is_cacheable(&self) -> bool {
        !self.is_impure && self.unreadable.is_empty()
    }

    /// Whether there is nothing to log or explain.
    pub fn is_silent(&self) -> bool {
        self.prints.is_empty()
            && self.unreadable.is_empty()
            && [&self.failed_calls, &self.notes, &self.warnings].iter().all(|set| set.is_empty())
            && self.trace.is_empty()
    }

    /// Records a call's outcome. Runs for every evaluation that uses the result, cached or not.
    pub(super) fn note(&mut self, loc: Loc, result: &CallResult) {
        self.failed_calls.extend(result.failure.clone().map(|failure| (loc, failure)));
        self.notes.extend(result.note.clone().map(|note| (loc, note)));
        self.warnings.extend(result.warning.clone().map(|warning| (loc, warning)));
        self.unusable.extend(result.is_unusable.then_some(loc));
        self.denied.extend(result.is_denial.then_some(loc));
    }
}

pub struct Context {
    pub(super) env: EvalEnv,
    pub deadline: Instant,
    pub effects: Effects,
    pub(super) budget: Budget,
}

impl Context {
    pub fn new(env: EvalEnv, deadline: Instant) -> Self {
        Self { env, deadline, effects: Effects::default(), budget: Budget::default() }
    }

    /// The request's time, in nanoseconds since the Unix epoch.
    pub(super) fn now(&self) -> Outcome {
        Ok(self.env.now.duration_since(UNIX_EPOCH).or_undefined()?.as_nanos().into())
    }

    /// Checks the deadline. For builtins whose work is not bounded by the size of their arguments.
    pub(super) fn check_time(&self) -> Result<(), Stop> {
        if Instant::now() < self.deadline { Ok(()) } else { Err(Stop::TimeLimit) }
    }

    /// Checks the deadline, and that the `bytes` produced so far fit the memory budget.
    pub(super) fn check_progress(&self, bytes: usize) -> Result<(), Stop> {
        self.budget.fits(bytes).and_then(|()| self.check_time())
    }
}
