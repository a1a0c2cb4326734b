//! Evaluates without holding up other requests.
//!
//! Most evaluations take microseconds, less than a hop to another thread. So each starts on the
//! request's own thread with a short limit, and only one that exceeds it starts over on a
//! bounded set of blocking threads. The effects of the first try are dropped.

use super::{Effects, EvalError, Host, Program, Value};
use std::sync::LazyLock;
use std::time::Duration;
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout_at};

/// The stack that a thread needs for the longest chain of rules that loads.
pub const STACK_SIZE: usize = 32 << 20;

const INLINE_LIMIT: Duration = Duration::from_millis(5);
const MAX_WAITING: usize = 256;

static WAITING: Semaphore = Semaphore::const_new(MAX_WAITING);
static RUNNING: LazyLock<Semaphore> = LazyLock::new(|| {
    Semaphore::new(std::thread::available_parallelism().map_or(2, |cores| cores.get().max(2)))
});

/// `large` says that the input is so big that one builtin call on it may take long.
pub async fn run(
    program: &Program,
    input: Value,
    host: Host,
    limit: Duration,
    large: bool,
) -> (Result<Option<Value>, EvalError>, Effects) {
    let deadline = Instant::now() + limit;
    if !large {
        let outcome = program.evaluate(Some(input.clone()), host.clone(), limit.min(INLINE_LIMIT));
        if !matches!(outcome.0, Err(EvalError::TimeLimit)) || limit <= INLINE_LIMIT {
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
        program.evaluate(Some(input), host, deadline.saturating_duration_since(Instant::now()))
    });
    // A builtin cannot be interrupted, so the request does not wait for one past the limit.
    match timeout_at(deadline, task).await {
        Ok(Ok(outcome)) => outcome,
        Ok(Err(panic)) if panic.is_panic() => std::panic::resume_unwind(panic.into_panic()),
        _ => failed(EvalError::TimeLimit),
    }
}
