//! The forwarder's lines on standard error, which it shares with the program.

use crate::base::format::text::printable;
use std::io::Write;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout};

const PERIOD: Duration = Duration::from_secs(60);
const MAX_LINES_IN_PERIOD: usize = 10;
const WRITE_LIMIT: Duration = Duration::from_secs(1);

/// A program that retries in a loop must not fill the terminal, so a subject gets one line a minute.
#[derive(Clone, Default)]
pub struct Notices(Arc<Mutex<Vec<(Instant, String)>>>);

impl Notices {
    /// Waits for the write, so that the line comes before the program's own error. Gives up if
    /// nobody reads standard error.
    pub async fn say(&self, subject: &str, text: &str) {
        let writing = async {
            let mut recent = self.0.clone().lock_owned().await;
            recent.retain(|(said, _)| said.elapsed() < PERIOD);
            if recent.len() >= MAX_LINES_IN_PERIOD || recent.iter().any(|(_, it)| it == subject) {
                return;
            }
            recent.push((Instant::now(), subject.to_owned()));
            let line = format!("ezauthz run: {}\n", printable(text));
            // The thread keeps the lock, so a stalled write holds only one thread.
            let _ = tokio::task::spawn_blocking(move || {
                let _ = std::io::stderr().write_all(line.as_bytes());
                drop(recent);
            })
            .await;
        };
        let _ = timeout(WRITE_LIMIT, writing).await;
    }
}
