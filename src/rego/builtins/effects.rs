//! Impure builtins (`print`, `read`, the clock, randomness), and the state that builtins share: the
//! evaluation's context, its recorded effects, and the request's cache of call results.

use super::budget::Budget;
use super::{Call, Class, Entry, OrUndefined, Outcome, Stop, pure, varying};
use crate::base::secret::Secret;
use crate::rego::syntax::source::Loc;
use crate::rego::{Value, value};
use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Instant, SystemTime, UNIX_EPOCH};

/// How many lines one evaluation may print; later ones are dropped.
const MAX_PRINTS: usize = 1000;

pub const ALL: &[Entry] = &[
    Entry { name: "internal.print", arity: 1, class: Class::Print, run: print },
    Entry { name: "read", arity: 1, class: Class::Read, run: read },
    varying("rand.intn", 2, Call::borrow),
    varying("time.now_ns", 0, |call| call.context.now()),
    varying("uuid.rfc4122", 1, Call::borrow),
    pure("trace", 1, |call| call.str(0).map(|_| true.into())),
];

/// The builtins whose result is random.
pub const RANDOM: [&str; 2] = ["rand.intn", "uuid.rfc4122"];

/// A call's builtin name and arguments. Also the key of its cached result.
pub type PendingCall = (&'static str, Vec<Value>);

pub struct CallResult {
    /// The call's result. May be undefined.
    pub value: Value,
    pub failure: Option<String>,
    /// If set, the whole evaluation fails with this reason, as with [`Stop::Refused`].
    pub refusal: Option<&'static str>,
    /// Whether the call was denied: a one-time code was rejected, or the HTTP status was not 2xx.
    pub is_denial: bool,
    /// Whether the call gave no real answer (it failed, or got an error status other than 404 or
    /// 410), and the policy did not opt to handle errors with `raise_error: false`.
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
            refusal: None,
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
    answers: Mutex<BTreeMap<PendingCall, Arc<CallResult>>>,
    secrets: Mutex<HashSet<Secret>>,
}

impl RequestCache {
    pub(super) fn get(&self, pending_call: &PendingCall) -> Option<Arc<CallResult>> {
        self.answers.lock().unwrap_or_else(PoisonError::into_inner).get(pending_call).cloned()
    }

    pub fn insert(&self, pending_call: PendingCall, mut answer: CallResult) {
        self.hide(std::mem::take(&mut answer.secrets));
        self.answers
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .insert(pending_call, Arc::new(answer));
    }

    /// Adds to the secrets that are redacted from this request's logs.
    pub fn hide(&self, secrets: impl IntoIterator<Item = Secret>) {
        self.secrets.lock().unwrap_or_else(PoisonError::into_inner).extend(secrets);
    }

    pub fn secrets(&self) -> HashSet<Secret> {
        self.secrets.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

/// What an evaluation is given besides its input.
#[derive(Clone)]
pub struct EvalEnv {
    pub now: SystemTime,
    pub memo: Arc<RequestCache>,
    /// The values that the `read` builtin returns, by variable name.
    pub readable: Option<Arc<BTreeMap<Value, Value>>>,
    pub caller: Caller,
}

/// The caller's identity, by which wrong one-time codes are counted.
#[derive(Clone, Default)]
pub struct Caller {
    pub issuer: Option<Arc<str>>,
    pub subject: Option<Value>,
    pub consumer: Option<Arc<str>>,
}

impl Caller {
    /// A key that is unique to this caller.
    pub(super) fn text(&self) -> String {
        format!("{:?}", (&self.issuer, self.subject.as_ref().map(value::text), &self.consumer))
    }
}

impl EvalEnv {
    pub fn at(now: SystemTime) -> Self {
        Self { now, memo: Arc::default(), readable: None, caller: Caller::default() }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Print {
    pub loc: Loc,
    pub text: String,
}

/// What an evaluation did besides giving its result.
#[derive(Debug, Default)]
pub struct Effects {
    /// The output of `print`, not yet redacted.
    pub prints: Vec<Print>,
    /// The names for which `read` had no value.
    pub unreadable: BTreeSet<(String, Loc)>,
    /// The host calls that failed, each with its error.
    pub failed_calls: BTreeSet<(Loc, String)>,
    /// Debug log messages about host calls that did not fail.
    pub notes: BTreeSet<(Loc, String)>,
    /// Warnings for the operator, such as that a call had invalid options.
    pub warnings: BTreeSet<(Loc, String)>,
    /// The secret calls to the host that were made, whether or not they succeeded.
    pub answered: BTreeSet<Loc>,
    /// The secret calls that were denied, or skipped because an argument was undefined.
    pub denied: BTreeSet<Loc>,
    /// The calls whose result had `is_unusable` set.
    pub unusable: BTreeSet<Loc>,
    /// The templates that showed a part as `<undefined>`.
    pub incomplete: BTreeSet<Loc>,
    /// Whether a builtin gave a random result, which no other evaluation can reproduce.
    pub is_random: bool,
    /// Empty unless the program is traced.
    pub trace: crate::rego::eval::trace::Trace,
    /// Whether the evaluation used the clock, randomness or a host call, printed, or made a secret.
    pub(in crate::rego) is_impure: bool,
    /// The pending host call that the evaluation stopped for.
    pub(in crate::rego) pending_call: Option<(PendingCall, Loc)>,
}

impl Effects {
    /// Whether the result may be cached for the same input and the same `read` values.
    pub fn is_repeatable(&self) -> bool {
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
    pub(super) fn note(&mut self, loc: Loc, answer: &CallResult) {
        self.failed_calls.extend(answer.failure.clone().map(|failure| (loc, failure)));
        self.notes.extend(answer.note.clone().map(|note| (loc, note)));
        self.warnings.extend(answer.warning.clone().map(|warning| (loc, warning)));
        self.unusable.extend(answer.is_unusable.then_some(loc));
        self.denied.extend(answer.is_denial.then_some(loc));
    }
}

pub struct Context {
    host: EvalEnv,
    pub deadline: Instant,
    pub effects: Effects,
    pub(super) budget: Budget,
}

impl Context {
    pub fn new(host: EvalEnv, deadline: Instant) -> Self {
        Self { host, deadline, effects: Effects::default(), budget: Budget::default() }
    }

    pub(super) fn memo(&self) -> &RequestCache {
        &self.host.memo
    }

    /// The request's time, in nanoseconds since the Unix epoch.
    pub(super) fn now(&self) -> Outcome {
        Ok(self.host.now.duration_since(UNIX_EPOCH).or_undefined()?.as_nanos().into())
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

fn read(call: &mut Call<'_>) -> Outcome {
    let name = call.arg(0)?;
    let found = call.context.host.readable.as_ref().and_then(|values| values.get(name)).cloned();
    if found.is_none() {
        call.context.effects.unreadable.insert((value::plain_text(name), call.loc));
    }
    found.or_undefined()
}

/// Implements `print`. Each argument arrives as the set of its values, and each combination prints
/// one line.
fn print(call: &mut Call<'_>) -> Outcome {
    let room = MAX_PRINTS.saturating_sub(call.context.effects.prints.len());
    let mut lines = vec![Vec::<String>::new()];
    let earlier: usize = call.context.effects.prints.iter().map(|print| print.text.len()).sum();
    for values in call.array(0)? {
        let mut texts: Vec<String> =
            value::items(values).take(room).map(value::plain_text).collect();
        if texts.is_empty() {
            texts.push(value::text(&Value::Undefined));
        }
        let size = |texts: &[String]| texts.iter().map(String::len).sum::<usize>();
        let so_far: usize = lines.iter().map(|line| size(line)).sum();
        call.context.budget.fits(earlier + so_far * texts.len() + size(&texts) * lines.len())?;
        let longer = lines.iter().flat_map(|line| {
            texts.iter().map(|text| [line.as_slice(), std::slice::from_ref(text)].concat())
        });
        lines = longer.take(room).collect();
    }
    let loc = call.loc;
    call.context
        .effects
        .prints
        .extend(lines.iter().take(room).map(|line| Print { loc, text: line.join(" ") }));
    Ok(true.into())
}
