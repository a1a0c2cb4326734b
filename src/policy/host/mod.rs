//! Host functions: the builtins that need I/O or the process environment, such as `http.send`. The
//! Rego engine is given their table when it loads a policy, and a [`Runner`] performs their calls.

mod call;
mod functions;
mod http;

#[cfg(test)]
mod tests;

pub use call::{Caller, HostCalls};
pub use functions::{find, functions};

use crate::clients::http::AllowedHosts;
use crate::rego::{self, CallResult, EvalEnv, Evaluated, Program, Value};
use call::Call;
use std::time::Duration;

#[derive(Clone, Debug)]
pub struct Limits {
    /// The time limit for evaluation. Time spent waiting for host calls does not count.
    pub time: Duration,
    pub hosts: AllowedHosts,
}

impl Limits {
    /// No practical limits. For CLI commands, which the user can interrupt.
    pub const NONE: Self = Self { time: Duration::from_hours(24), hosts: None };
}

/// Evaluates programs, and performs their host calls.
pub struct Runner<'a> {
    pub host_calls: &'a dyn HostCalls,
    pub limits: &'a Limits,
    pub caller: Caller,
}

impl<'a> Runner<'a> {
    pub fn new(host_calls: &'a dyn HostCalls, limits: &'a Limits) -> Self {
        Self { host_calls, limits, caller: Caller::default() }
    }

    /// Evaluates `program` on a blocking thread.
    pub async fn run(&self, program: &Program, input: Option<Value>, env: &EvalEnv) -> Evaluated {
        rego::run(program, input, env, self, self.limits.time, true).await
    }
}

#[async_trait::async_trait]
impl rego::Host for Runner<'_> {
    async fn call(&self, name: &str, args: &[Value], env: &EvalEnv) -> CallResult {
        let Some(function) = find(name) else { return Err(format!("`{name}` is unknown")).into() };
        let Self { host_calls, limits: Limits { hosts, .. }, ref caller } = *self;
        let argument = args.first().unwrap_or(&Value::Undefined);
        (function.perform)(Call { name, argument, now: env.now, caller, hosts, host_calls }).await
    }
}
