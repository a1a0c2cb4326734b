//! Lets a connection send many answers in one write.
//!
//! Tokio runs a task as soon as another wakes it, so each answer would wake the connection and get a
//! system call and a packet of its own. That costs more than making the decision.

use std::pin::Pin;
use std::sync::Arc;
use std::task::Poll;

/// Each of a connection's requests holds a clone until it has its answer.
#[derive(Clone, Default)]
pub struct Unanswered(Arc<()>);

/// While requests are unanswered, polls `connection` only after the tasks that are ready have run.
/// It never waits for one that is not.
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
