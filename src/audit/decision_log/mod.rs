//! The decision log's writer, which appends a line of JSON for each decision.

pub mod entry;
pub mod input;
pub mod lines;
pub mod redact;
pub mod summary;

use super::queue::{Batches, LogOnce, Queue};
use crate::base::telemetry::output::{LineWriter, Lost};
use crate::config::Destination;
use entry::Entry;
use redact::UnredactedInput;
use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

const LINGER: Duration = Duration::from_millis(10);
/// Flush the buffer at this size, since it does not count against the queue's limit.
const WRITE_BYTES: usize = 256 << 10;

#[derive(serde::Serialize)]
struct Line<'a> {
    #[serde(flatten)]
    entry: &'a Entry,
    #[serde(skip_serializing_if = "Option::is_none")]
    input: Option<input::Logged>,
}

struct Queued {
    destination: Destination,
    entry: Arc<Entry>,
    input: Option<UnredactedInput>,
}

pub struct DecisionLog(Queue<Queued>);

impl DecisionLog {
    pub fn start() -> Self {
        Self(Queue::start("decision_log", write))
    }

    pub fn push(
        &self,
        destination: Destination,
        entry: Arc<Entry>,
        input: Option<UnredactedInput>,
    ) {
        let bytes = entry.bytes() + input.as_ref().map_or(0, UnredactedInput::bytes);
        self.0.push(Queued { destination, entry, input }, bytes);
    }

    pub async fn flush(&self) {
        self.0.emptied().await;
    }
}

impl Queued {
    fn add_line(&self, text: &mut Vec<u8>) {
        let (entry, input) =
            (&*self.entry, self.input.as_ref().map(UnredactedInput::without_credentials));
        let path = input.as_ref().and_then(|input| Some(input.altered_path()?.to_owned()));
        let altered = path.map(|path| Entry { path: Some(path), ..entry.clone() });
        let line = Line { entry: altered.as_ref().unwrap_or(entry), input };
        let _ = serde_json::to_writer(&mut *text, &line);
        text.push(b'\n');
    }
}

async fn write(mut batches: Batches<Queued>) {
    let (mut open, mut stdout, mut log_once) = (None, LineWriter::default(), LogOnce::default());
    while let Some(batch) = batches.next(LINGER).await {
        let mut queued = batch.iter().map(|item| &item.value).peekable();
        while let Some(first) = queued.peek().copied() {
            let (destination, mut text) = (&first.destination, Vec::new());
            while let Some(next) =
                queued.next_if(|next| next.destination == *destination && text.len() < WRITE_BYTES)
            {
                next.add_line(&mut text);
            }
            let written = match destination {
                Destination::File(path) => append(&mut open, path, &text),
                Destination::StandardOutput => stdout.write(&mut io::stdout(), &text),
            };
            let written = written.map_err(|Lost { lines, cause }| {
                batches.dropped.inc_by(lines);
                cause.to_string()
            });
            log_once.note(written, "cannot write the decision log");
        }
    }
}

/// Appends to the log file. If it was moved or removed, it is recreated, so rotation needs no
/// signal.
fn append(open: &mut Option<File>, path: &Path, text: &[u8]) -> Result<(), Lost> {
    let identity = |found: io::Result<std::fs::Metadata>| found.ok().map(|it| (it.dev(), it.ino()));
    let kept = open.take().filter(|file| identity(file.metadata()) == identity(path.metadata()));
    let mut writer = LineWriter { is_in_line: kept.is_none() && ends_in_half_a_line(path) };
    let file = kept.map_or_else(|| Destination::open(path), Ok);
    let mut file = file.map_err(|cause| Lost::of(text, cause))?;
    writer.write(&mut file, text).inspect(|()| *open = Some(file))
}

/// Whether the file lacks its final newline, as after a crash or a full disk.
fn ends_in_half_a_line(path: &Path) -> bool {
    let file = path.metadata().ok().filter(std::fs::Metadata::is_file);
    let last = file.and_then(|file| file.len().checked_sub(1));
    let mut byte = [b'\n'];
    last.is_some_and(|at| {
        File::open(path).and_then(|file| file.read_exact_at(&mut byte, at)).is_ok()
    }) && byte != [b'\n']
}
