//! Builtins that see or touch something outside their arguments.

use super::{Call, Class, Entry, OrUndefined, Outcome, Stop, pure};
use crate::rego::source::Loc;
use crate::rego::{Value, value};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Instant, SystemTime, UNIX_EPOCH};

/// How many lines one evaluation may print; later ones are dropped.
const MAX_PRINTS: usize = 1000;

pub const ALL: &[Entry] = &[
    Entry { name: "internal.print", arity: 1, class: Class::Print, run: print },
    Entry { name: "read", arity: 1, class: Class::Read, run: read },
    Entry { name: "rand.intn", arity: 2, class: Class::Varying, run: once },
    Entry { name: "time.now_ns", arity: 0, class: Class::Varying, run: now },
    Entry { name: "uuid.rfc4122", arity: 1, class: Class::Varying, run: once },
    pure("trace", 1, |call| call.str(0).map(|_| true.into())),
];

/// What an evaluation is given besides its input.
#[derive(Clone)]
pub struct Host {
    pub now: SystemTime,
    /// What `read` returns, by name.
    pub readable: Option<Arc<BTreeMap<Value, Value>>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Print {
    pub loc: Loc,
    pub text: String,
}

/// What an evaluation did besides giving its result.
#[derive(Debug, Default)]
pub struct Effects {
    /// Not masked yet.
    pub prints: Vec<Print>,
    /// The names for which `read` had no value.
    pub unreadable: BTreeSet<(String, Loc)>,
}

pub struct Context {
    host: Host,
    pub deadline: Instant,
    pub effects: Effects,
    results: BTreeMap<(&'static str, Vec<Value>), Value>,
}

impl Context {
    pub fn new(host: Host, deadline: Instant) -> Self {
        Self { host, deadline, effects: Effects::default(), results: BTreeMap::new() }
    }

    /// For a builtin whose work is not bounded by the size of its arguments.
    pub(super) fn check_time(&self) -> Result<(), Stop> {
        if Instant::now() < self.deadline { Ok(()) } else { Err(Stop::TimeLimit) }
    }
}

fn now(call: &mut Call<'_>) -> Outcome {
    Ok(call.context.host.now.duration_since(UNIX_EPOCH).or_undefined()?.as_nanos().into())
}

/// Within one evaluation the same arguments give the same result.
fn once(call: &mut Call<'_>) -> Outcome {
    let key = (call.name, call.args.to_vec());
    if let Some(known) = call.context.results.get(&key) {
        return Ok(known.clone());
    }
    let result = Call::borrow(call)?;
    call.context.results.insert(key, result.clone());
    Ok(result)
}

fn read(call: &mut Call<'_>) -> Outcome {
    let name = call.arg(0)?;
    let found = call.context.host.readable.as_ref().and_then(|values| values.get(name)).cloned();
    if found.is_none() {
        call.context.effects.unreadable.insert((value::plain_text(name), call.loc));
    }
    found.or_undefined()
}

/// Each argument is the set of its values. One line is printed for each combination.
fn print(call: &mut Call<'_>) -> Outcome {
    let room = MAX_PRINTS.saturating_sub(call.context.effects.prints.len());
    let mut lines = vec![Vec::new()];
    for values in call.array(0)? {
        let mut texts: Vec<String> =
            value::items(values).take(room).map(value::plain_text).collect();
        if texts.is_empty() {
            texts.push(value::text(&Value::Undefined));
        }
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
