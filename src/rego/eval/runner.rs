//! Runs an evaluation without blocking other requests.
//!
//! Most evaluations take microseconds, less than a handoff to another thread. So each starts on the
//! request's own thread with a short time limit, and only if it exceeds that is it restarted on a
//! bounded pool of blocking threads. An evaluation that needs a host call is also restarted, once
//! the call's result has arrived. Only the effects of the last attempt count.

use super::program::{EvalError, Evaluated, Program};
use crate::rego::Value;
use crate::rego::builtins::{CallResult, Effects, EvalEnv};
use std::sync::LazyLock;
use std::time::Duration;
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout_at};

/// The thread stack size needed to evaluate the longest chain of rules that a policy may have.
pub const STACK_SIZE: usize = 32 << 20;

const INLINE_LIMIT: Duration = Duration::from_millis(5);
const MAX_WAITING: usize = 256;
const MAX_HOST_CALLS: usize = 100;

static WAITING: Semaphore = Semaphore::const_new(MAX_WAITING);
static RUNNING: LazyLock<Semaphore> = LazyLock::new(|| {
    Semaphore::new(std::thread::available_parallelism().map_or(2, |cores| cores.get().max(2)))
});

/// Performs the calls of the host functions that a policy was loaded with.
#[async_trait::async_trait]
pub trait Host: Sync {
    async fn call(&self, name: &str, args: &[Value], env: &EvalEnv) -> CallResult;
}

/// Evaluates `program`, making the host calls that it needs. Waiting for them does not count
/// towards `limit`. `large` means that one builtin call on this input may be slow, so the attempt
/// on the request's own thread is skipped.
pub async fn run(
    program: &Program,
    input: Option<Value>,
    env: &EvalEnv,
    host: &dyn Host,
    limit: Duration,
    large: bool,
) -> Evaluated {
    let (mut left, mut calls) = (limit, 0);
    loop {
        let started = Instant::now();
        let (result, mut effects) = compute(program, input.clone(), env.clone(), left, large).await;
        let Some((pending_call, loc)) = effects.pending_call.take() else {
            return (result, effects);
        };
        calls += 1;
        if calls > MAX_HOST_CALLS {
            let reason =
                "one evaluation may make 100 different calls to the outside; fetch more in each";
            return (Err(EvalError::Unsupported(program.location(loc), reason)), effects);
        }
        left = left.saturating_sub(started.elapsed());
        let result = host.call(pending_call.0, &pending_call.1, env).await;
        env.cache.insert(pending_call, result);
    }
}

async fn compute(
    program: &Program,
    input: Option<Value>,
    env: EvalEnv,
    limit: Duration,
    large: bool,
) -> Evaluated {
    let deadline = Instant::now() + limit;
    if !large {
        let outcome = program.evaluate(input.clone(), env.clone(), limit.min(INLINE_LIMIT));
        if !matches!(outcome.0, Err(EvalError::TimeLimit))
            || outcome.1.pending_call.is_some()
            || outcome.1.awaited.is_some()
            || limit <= INLINE_LIMIT
        {
            return outcome;
        }
    }
    let failed = |error| (Err(error), Effects::default());
    let Ok(_waiting) = WAITING.try_acquire() else { return failed(EvalError::Busy) };
    let Ok(Ok(running)) = timeout_at(deadline, RUNNING.acquire()).await else {
        return failed(EvalError::Busy);
    };
    let program = program.clone();
    let task = tokio::task::spawn_blocking(move || {
        let _running = running;
        program.evaluate(input, env, deadline.saturating_duration_since(Instant::now()))
    });
    // A builtin cannot be interrupted, so stop waiting at the deadline even if the task runs on.
    match timeout_at(deadline, task).await {
        Ok(Ok(outcome)) => outcome,
        Ok(Err(panic)) if panic.is_panic() => std::panic::resume_unwind(panic.into_panic()),
        _ => failed(EvalError::TimeLimit),
    }
}
