//! Batches a connection's responses into fewer writes.
//!
//! Tokio runs a task as soon as another wakes it, so each answer would wake the connection and get a
//! system call and a packet of its own. That costs more than making the decision.

use std::pin::Pin;
use std::sync::Arc;
use std::task::Poll;

/// Counts a connection's pending requests: each holds a clone until it has its response.
#[derive(Clone, Default)]
pub struct Unanswered(Arc<()>);

/// Drives `connection`. While requests are pending, yields before each poll so that ready tasks can
/// finish first. It never waits for a task that is not ready.
pub async fn drive<F: Future>(mut connection: Pin<&mut F>, unanswered: &Unanswered) -> F::Output {
    let mut has_yielded = false;
    let poll = std::future::poll_fn(|context| {
        has_yielded = !has_yielded && Arc::strong_count(&unanswered.0) > 1;
        if has_yielded {
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        connection.as_mut().poll(context)
    });
    poll.await
}
