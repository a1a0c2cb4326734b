//! A builtin's line in the table, and the call that its function is given.

use super::bytes;
use super::effects::Context;
pub use super::outcome::{OrUndefined, Outcome, Stop, require};
use crate::rego::source::Loc;
use crate::rego::{Value, value};
use regorus::unstable::{BUILTINS, Expr, Ref, Source, Span};
use regorus::value::Set;
use std::sync::LazyLock;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Pure,
    /// Pure, and returns an array of which each member is one result.
    Relation,
    /// Depends on the clock or on randomness.
    Nondeterministic,
    /// A host function: one that the engine's user supplies, because it needs I/O.
    HostCall,
    Print,
    /// A host function that needs no I/O: it looks a name up in `EvalEnv::readable`.
    Read,
}

impl Class {
    pub fn is_pure(self) -> bool {
        matches!(self, Self::Pure | Self::Relation)
    }
}

/// Whether a builtin handles secrets, and so who may call it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Public,
    /// Any package may call it, but it can be passed a secret or return one.
    Secret,
    /// It handles secrets, and only a private package may call it.
    Private,
}

/// A function that a policy can call without defining it. Builtins are compared by name.
#[derive(Clone, Copy, Debug)]
pub struct Builtin {
    pub name: &'static str,
    pub arity: usize,
    pub class: Class,
    pub(super) access: Access,
    pub(super) run: fn(&mut Call<'_>) -> Outcome,
}

impl Builtin {
    pub fn is_private(&self) -> bool {
        self.access == Access::Private
    }

    /// Whether the builtin returns a secret, or can be passed one to send or verify.
    pub fn is_secret_call(&self) -> bool {
        self.access != Access::Public
    }

    /// A host function. An evaluation never blocks: if the result of a call is not cached, it
    /// stops, and the runner restarts it once the host has made the call.
    pub fn host(name: &'static str, arity: usize, access: Access) -> Self {
        let stop = |call: &mut Call<'_>| {
            call.context.effects.pending_call = Some(((call.name, call.args.to_vec()), call.loc));
            Err(Stop::PendingCall)
        };
        Self { name, arity, class: Class::HostCall, access, run: stop }
    }

    /// A private host function that returns the value of a name in `EvalEnv::readable`.
    pub const fn reader(name: &'static str) -> Self {
        let read = |call: &mut Call<'_>| {
            let name = call.arg(0)?;
            let readable = call.context.env.readable.as_deref();
            let found = readable.and_then(|all| all.values.get(name)).cloned();
            if let Some((readable, name)) = readable.zip(value::as_str(name))
                && found.is_none()
                && (readable.is_loadable)(name)
            {
                call.context.effects.awaited = Some(name.to_owned());
                return Err(Stop::PendingCall);
            }
            if found.is_none() {
                call.context.effects.unreadable.insert((value::plain_text(name), call.loc));
            } else {
                call.context.effects.read.add(call.loc, name.clone());
            }
            found.or_undefined()
        };
        Self { name, arity: 1, class: Class::Read, access: Access::Private, run: read }
    }
}

impl PartialEq for Builtin {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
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
        self.name.cmp(other.name)
    }
}

pub const fn pure(name: &'static str, arity: usize, run: fn(&mut Call<'_>) -> Outcome) -> Builtin {
    Builtin { name, arity, class: Class::Pure, access: Access::Public, run }
}

pub const fn varying(
    name: &'static str,
    arity: usize,
    run: fn(&mut Call<'_>) -> Outcome,
) -> Builtin {
    Builtin { class: Class::Nondeterministic, ..pure(name, arity, run) }
}

/// One call of a builtin. An accessor that finds the wrong type makes the call undefined.
pub struct Call<'a> {
    pub(super) name: &'static str,
    pub(super) args: &'a [Value],
    pub(super) context: &'a mut Context,
    pub(super) loc: Loc,
}

impl<'a> Call<'a> {
    pub fn arg(&self, index: usize) -> Result<&'a Value, Stop> {
        self.args.get(index).or_undefined()
    }

    pub fn str(&self, index: usize) -> Result<&'a str, Stop> {
        value::as_str(self.arg(index)?).or_undefined()
    }

    pub fn bytes(&self, index: usize) -> Result<std::borrow::Cow<'a, [u8]>, Stop> {
        self.str(index).map(bytes::of)
    }

    pub fn object(&self, index: usize) -> Result<&'a Value, Stop> {
        self.args.get(index).filter(|value| matches!(value, Value::Object(_))).or_undefined()
    }

    pub fn int(&self, index: usize) -> Result<i64, Stop> {
        self.arg(index)?.as_i64().or_undefined()
    }

    pub fn array(&self, index: usize) -> Result<&'a [Value], Stop> {
        let Value::Array(items) = self.arg(index)? else { return Err(Stop::Undefined) };
        Ok(items.as_slice())
    }

    pub fn set(&self, index: usize) -> Result<&'a Set, Stop> {
        let Value::Set(members) = self.arg(index)? else { return Err(Stop::Undefined) };
        Ok(members)
    }

    /// An array's members, or a set's in order.
    pub fn members(&self, index: usize) -> Result<Vec<&'a Value>, Stop> {
        value::members(self.arg(index)?).or_undefined()
    }

    /// Runs regorus's builtin of the same name.
    pub fn delegate(call: &mut Call<'_>) -> Outcome {
        regorus(call.name, call.args)
    }
}

/// Runs one of regorus's builtins. They need syntax nodes for error messages, so it passes dummies.
pub fn regorus(name: &str, args: &[Value]) -> Outcome {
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
            Stop::Unsupported("a value is too deeply nested for this builtin; flatten it")
        } else {
            Stop::Undefined
        }
    })
}
