//! Writes standard error through a bounded queue, so that a slow reader never blocks a request.

use prometheus_client::metrics::counter::Counter;
use std::io::{self, ErrorKind, Write};
use std::sync::{Condvar, LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

const MAX_BYTES: usize = 8 << 20;
/// Linux makes pipe writes up to this size atomic, so they do not interleave with other writers'.
const PIPE_BUF: usize = 4096;
/// The writer thread's pause after a write. Lines that arrive meanwhile are batched without a
/// wakeup.
const LINGER: Duration = Duration::from_millis(1);
const FLUSH_LIMIT: Duration = Duration::from_secs(2);

struct Queue {
    /// The pending output, in whole lines.
    text: Vec<u8>,
    /// Whether the thread has written everything, and waits for [`FILLED`].
    is_idle: bool,
    /// The number of dropped lines that have not yet been reported in the log.
    untold: u64,
}

static QUEUE: Mutex<Queue> = Mutex::new(Queue { text: Vec::new(), is_idle: false, untold: 0 });
static FILLED: Condvar = Condvar::new();
static EMPTIED: Condvar = Condvar::new();
static DROPPED: LazyLock<Counter> = LazyLock::new(|| super::metrics::all().dropped("log"));

fn queue() -> MutexGuard<'static, Queue> {
    QUEUE.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A writer to the queue. Each write is queued or dropped as a unit, so it must be whole lines.
pub struct StandardError;

impl Write for StandardError {
    fn write(&mut self, lines: &[u8]) -> io::Result<usize> {
        let mut queue = queue();
        if queue.text.len() + lines.len() > MAX_BYTES && !queue.text.is_empty() {
            queue.untold += 1;
            DROPPED.inc();
        } else {
            queue.text.extend_from_slice(lines);
        }
        let was_idle = std::mem::take(&mut queue.is_idle);
        drop(queue);
        if was_idle {
            FILLED.notify_one();
        }
        Ok(lines.len())
    }

    /// Waits up to `FLUSH_LIMIT` for the queue to drain.
    fn flush(&mut self) -> io::Result<()> {
        drop(EMPTIED.wait_timeout_while(queue(), FLUSH_LIMIT, |queue| !queue.is_idle));
        Ok(())
    }
}

pub fn start() -> io::Result<()> {
    LazyLock::force(&DROPPED);
    std::thread::Builder::new().name("log".to_owned()).spawn(write_all_queued).map(drop)
}

fn write_all_queued() {
    let mut writer = LineWriter::default();
    loop {
        let mut queued = queue();
        while queued.text.is_empty() {
            queued.is_idle = true;
            EMPTIED.notify_all();
            queued = FILLED.wait(queued).unwrap_or_else(PoisonError::into_inner);
        }
        let text = std::mem::take(&mut queued.text);
        drop(queued);
        if let Err(Lost { lines, .. }) = writer.write(&mut io::stderr(), &text) {
            DROPPED.inc_by(lines);
            queue().untold += lines;
        } else {
            let lines = std::mem::take(&mut queue().untold);
            if lines > 0 {
                let remedy = "see to whatever reads standard error, or raise `log_level`";
                tracing::warn!(lines, remedy, "dropped lines of this log");
            }
        }
        drop(text);
        std::thread::sleep(LINGER);
    }
}

/// Writes lines so that a failed write, or another writer of the same pipe, corrupts as few as
/// possible.
#[derive(Default)]
pub struct LineWriter {
    /// Whether the output ends in a partial line, as after a full disk.
    pub is_in_line: bool,
}

pub struct Lost {
    pub lines: u64,
    pub cause: io::Error,
}

impl Lost {
    pub fn of(text: &[u8], cause: io::Error) -> Self {
        Self { lines: memchr::memchr_iter(b'\n', text).count() as u64, cause }
    }
}

impl LineWriter {
    pub fn write(&mut self, out: &mut impl Write, mut text: &[u8]) -> Result<(), Lost> {
        if self.is_in_line {
            write_some(out, b"\n").map_err(|cause| Lost::of(text, cause))?;
            self.is_in_line = false;
        }
        while !text.is_empty() {
            let count = write_some(out, next_piece(text)).map_err(|cause| Lost::of(text, cause))?;
            let (written, rest) = text.split_at(count);
            (self.is_in_line, text) = (!written.ends_with(b"\n"), rest);
        }
        Ok(())
    }
}

/// The whole lines that fit in [`PIPE_BUF`], or else one line.
fn next_piece(text: &[u8]) -> &[u8] {
    let fitting = memchr::memrchr(b'\n', text.get(..PIPE_BUF).unwrap_or(text));
    fitting.or_else(|| memchr::memchr(b'\n', text)).and_then(|end| text.get(..=end)).unwrap_or(text)
}

fn write_some(out: &mut impl Write, bytes: &[u8]) -> io::Result<usize> {
    loop {
        match out.write(bytes) {
            Ok(0) => return Err(ErrorKind::WriteZero.into()),
            // The process that started us may have made the pipe non-blocking.
            Err(error)
                if [ErrorKind::WouldBlock, ErrorKind::Interrupted].contains(&error.kind()) =>
            {
                std::thread::sleep(10 * LINGER);
            }
            outcome => return outcome,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_that_is_cut_off_spoils_no_other() {
        let (mut writer, mut small, mut large) = (LineWriter::default(), [0; 6], Vec::new());
        let lost = writer.write(&mut &mut small[..], b"one\ntwo\nthree\n").err().unwrap();
        assert_eq!((&small, lost.lines), (b"one\ntw", 2));
        assert!(writer.write(&mut large, b"four\n").is_ok());
        assert_eq!(large, b"\nfour\n");
    }
}
