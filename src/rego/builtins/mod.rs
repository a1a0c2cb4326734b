//! The table of builtins: every function that a policy can call.
//!
//! regorus's implementation is used where it agrees with OPA's; the others are implemented here.

mod answers;
mod budget;
mod collections;
mod crypto;
mod effects;
mod encoding;
mod ezoidc;
mod glob;
mod go;
mod host_calls;
mod json;
mod legacy;
mod net;
mod numbers;
mod output;
mod regex;
mod schema;
mod secrets;
mod strings;
mod time;
mod uri;
mod versions;

pub use answers::answer;
pub use collections::is_member;
pub use effects::{Caller, Context, Effects, EvalEnv};
pub use encoding::decode_query;
pub use glob::Pattern;
pub use host_calls::HostCalls;
pub use json::{marshal, to_json, unmarshal, write as write_json};

use super::syntax::source::Loc;
use super::{Value, value};
use regorus::unstable::{BUILTINS, Expr, Ref, Source, Span};
use std::collections::BTreeMap;
use std::sync::LazyLock;

/// The builtins whose regorus implementation is used unchanged.
const BORROWED: &[&str] = &[
    "abs",
    "array.reverse",
    "array.slice",
    "bits.and",
    "bits.negate",
    "bits.or",
    "bits.xor",
    "graph.reachable",
    "intersection",
    "is_array",
    "is_boolean",
    "is_null",
    "is_number",
    "is_object",
    "is_set",
    "is_string",
    "object.filter",
    "object.get",
    "object.keys",
    "object.remove",
    "object.union",
    "object.union_n",
    "round",
    "split",
    "strings.any_prefix_match",
    "strings.any_suffix_match",
    "strings.count",
    "strings.reverse",
    "trim",
    "trim_left",
    "trim_prefix",
    "trim_right",
    "trim_space",
    "trim_suffix",
    "type_name",
    "union",
    "uuid.parse",
];

/// Builtins that serialize their arguments, expanding shared parts. As with host calls, the
/// serialized size is checked against the budget first.
const WRITERS: &[&str] = &[
    "internal.print",
    "internal.template_string",
    "io.jwt.encode_sign",
    "json.marshal",
    "json.marshal_with_options",
    "json.match_schema",
    "json.verify_schema",
    "providers.aws.sign_req",
    "sprintf",
    "strings.render_template",
    "urlquery.encode_object",
    "yaml.marshal",
];

/// The name prefixes of OPA's builtins that are not implemented here.
const MISSING: &[&str] = &["graphql.", "rego."];

static TABLE: LazyLock<BTreeMap<&'static str, Entry>> = LazyLock::new(|| {
    let own = [
        collections::ALL,
        crypto::ALL,
        crypto::aws::ALL,
        crypto::jwt::ALL,
        crypto::keys::ALL,
        crypto::x509::ALL,
        effects::ALL,
        legacy::ALL,
        host_calls::ALL,
        go::globs_match::ALL,
        go::template::ALL,
        schema::ALL,
        uri::ALL,
        encoding::ALL,
        glob::ALL,
        json::ALL,
        net::ALL,
        numbers::ALL,
        regex::ALL,
        strings::ALL,
        time::ALL,
        versions::ALL,
    ];
    let borrowed = BORROWED.iter().filter_map(|name| {
        let (_, arity) = BUILTINS.get(name)?;
        Some(pure(name, usize::from(*arity), Call::borrow))
    });
    borrowed
        .chain(own.into_iter().flatten().copied())
        .chain(ezoidc::all())
        .map(|entry| (entry.name, entry))
        .collect()
});

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Pure,
    /// Pure, and returns an array of which each member is one result.
    Relation,
    /// Depends on the clock or on randomness.
    Nondeterministic,
    /// A host call: needs I/O or the process environment.
    HostCall,
    Print,
    /// The `read` builtin, which reads a secret. Only private packages may call it.
    Read,
}

impl Class {
    pub fn is_pure(self) -> bool {
        matches!(self, Self::Pure | Self::Relation)
    }
}

/// Why a builtin gives no value.
#[derive(Clone, Copy, Debug)]
pub enum Stop {
    /// The arguments are wrong. As in OPA, only this expression fails.
    Undefined,
    TimeLimit,
    /// The evaluation must stop until a host call has been made.
    PendingCall,
    /// OPA's result cannot be reproduced, so the evaluation fails. Holds the cause and the remedy.
    Refused(&'static str),
}

type Outcome = Result<Value, Stop>;

#[derive(Clone, Copy, Debug)]
struct Entry {
    name: &'static str,
    arity: usize,
    class: Class,
    run: fn(&mut Call<'_>) -> Outcome,
}

const fn pure(name: &'static str, arity: usize, run: fn(&mut Call<'_>) -> Outcome) -> Entry {
    Entry { name, arity, class: Class::Pure, run }
}

const fn varying(name: &'static str, arity: usize, run: fn(&mut Call<'_>) -> Outcome) -> Entry {
    Entry { name, arity, class: Class::Nondeterministic, run }
}

#[derive(Clone, Copy, Debug)]
pub struct Builtin(&'static Entry);

impl Builtin {
    pub fn name(self) -> &'static str {
        self.0.name
    }

    pub fn arity(self) -> usize {
        self.0.arity
    }

    pub fn class(self) -> Class {
        self.0.class
    }

    pub fn is_private(self) -> bool {
        self.class() == Class::Read || self.options().is_some()
    }

    /// Whether the builtin returns a secret, or can be passed one to send or verify.
    pub fn is_secret_call(self) -> bool {
        self.is_private() || self.name() == "http.send"
    }

    /// The option names that the builtin accepts, if it is one of package `ezoidc`'s functions.
    pub fn options(self) -> Option<Vec<&'static str>> {
        ezoidc::options_of(self.name())
    }

    pub fn call(self, context: &mut Context, loc: Loc, args: &[Value]) -> Outcome {
        let run = |context: &mut Context| {
            if self.class() == Class::HostCall || WRITERS.contains(&self.name()) {
                context.budget.fits_written(args, 0)?;
            }
            let result = (self.0.run)(&mut Call { name: self.name(), args, context, loc })?;
            context.budget.charge(&result)?;
            if let Some(secrets) = secrets::of_call(self.name(), args, &result) {
                context.effects.is_impure = true;
                context.memo().hide(secrets);
            }
            Ok(result)
        };
        context.effects.is_impure |= !self.class().is_pure() && self.class() != Class::Read;
        if !matches!(self.class(), Class::Nondeterministic | Class::HostCall) {
            return run(context);
        }
        context.effects.is_random |= effects::RANDOM.contains(&self.name());
        // Cache the result, so that within one request the same arguments give the same value.
        let pending_call = (self.name(), args.to_vec());
        if let Some(known) = context.memo().get(&pending_call) {
            context.effects.note(loc, &known);
            context.effects.answered.extend(self.is_secret_call().then_some(loc));
            return known.refusal.map(Stop::Refused).map_or_else(|| Ok(known.value.clone()), Err);
        }
        run(context)
            .inspect(|result| context.memo().insert(pending_call, Ok(result.clone()).into()))
    }
}

impl PartialEq for Builtin {
    fn eq(&self, other: &Self) -> bool {
        self.name() == other.name()
    }
}

impl Eq for Builtin {}

impl PartialOrd for Builtin {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Builtin {
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        self.name().cmp(other.name())
    }
}

pub fn find(name: &str) -> Option<Builtin> {
    TABLE.get(name).map(Builtin)
}

/// The names of all builtins, except the package `ezoidc` functions that take options.
pub fn names() -> impl Iterator<Item = &'static str> {
    TABLE.values().map(Builtin).filter(|builtin| builtin.options().is_none()).map(Builtin::name)
}

pub fn is_missing(name: &str) -> bool {
    MISSING.iter().any(|prefix| name.starts_with(prefix))
}

/// One call of a builtin. An accessor that finds the wrong type makes the call undefined.
struct Call<'a> {
    name: &'static str,
    args: &'a [Value],
    context: &'a mut Context,
    loc: Loc,
}

/// Turns a failure caused by a bad argument into `Stop::Undefined`.
trait OrUndefined<T> {
    fn or_undefined(self) -> Result<T, Stop>;
}

impl<T> OrUndefined<T> for Option<T> {
    fn or_undefined(self) -> Result<T, Stop> {
        self.ok_or(Stop::Undefined)
    }
}

impl<T, E> OrUndefined<T> for Result<T, E> {
    fn or_undefined(self) -> Result<T, Stop> {
        self.map_err(|_| Stop::Undefined)
    }
}

impl<'a> Call<'a> {
    fn arg(&self, index: usize) -> Result<&'a Value, Stop> {
        self.args.get(index).or_undefined()
    }

    fn str(&self, index: usize) -> Result<&'a str, Stop> {
        value::as_str(self.arg(index)?).or_undefined()
    }

    fn bytes(&self, index: usize) -> Result<std::borrow::Cow<'a, [u8]>, Stop> {
        self.str(index).map(go::bytes::of)
    }

    fn object(&self, index: usize) -> Result<&'a Value, Stop> {
        self.args.get(index).filter(|value| matches!(value, Value::Object(_))).or_undefined()
    }

    fn int(&self, index: usize) -> Result<i64, Stop> {
        self.arg(index)?.as_i64().or_undefined()
    }

    fn array(&self, index: usize) -> Result<&'a [Value], Stop> {
        match self.arg(index)? {
            Value::Array(items) => Ok(items.as_slice()),
            _ => Err(Stop::Undefined),
        }
    }

    /// An array's members, or a set's in order.
    fn members(&self, index: usize) -> Result<Vec<&'a Value>, Stop> {
        match self.arg(index)? {
            Value::Array(items) => Ok(items.iter().collect()),
            set @ Value::Set(_) => Ok(value::sorted(set)),
            _ => Err(Stop::Undefined),
        }
    }

    /// Runs regorus's builtin of the same name.
    fn borrow(call: &mut Call<'_>) -> Outcome {
        regorus(call.name, call.args)
    }
}

/// Runs one of regorus's builtins. They need syntax nodes for error messages, so it passes dummies.
fn regorus(name: &str, args: &[Value]) -> Outcome {
    static NODES: LazyLock<Option<(Span, Vec<Ref<Expr>>)>> = LazyLock::new(|| {
        let source = Source::from_contents(String::new(), "x".to_owned()).ok()?;
        let span = Span { source, line: 1, col: 1, start: 0, end: 1 };
        let node = Ref::new(Expr::Null { span: span.clone(), value: Value::Null, eidx: 0 });
        Some((span, vec![node; 4]))
    });
    let (span, nodes) = NODES.as_ref().or_undefined()?;
    let (function, _) = BUILTINS.get(name).or_undefined()?;
    function(span, nodes.get(..args.len()).or_undefined()?, args, false).map_err(|error| {
        if error.is::<::regorus::LimitError>() {
            Stop::Refused("a value is too deeply nested for this builtin; flatten it")
        } else {
            Stop::Undefined
        }
    })
}
