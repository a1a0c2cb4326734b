//! Writes a line of JSON for each decision.

use super::Observed;
use super::queue::{Batches, Complaint};
use crate::config::Destination;
use crate::rerun::{Entry, without_credentials};
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

const LINGER: Duration = Duration::from_millis(10);

#[derive(serde::Serialize)]
struct Line<'a, I> {
    #[serde(flatten)]
    entry: &'a Entry,
    #[serde(skip_serializing_if = "Option::is_none")]
    input: Option<I>,
}

pub async fn write(mut batches: Batches<Arc<Observed>>) {
    let (mut open, mut complaint) = (None, Complaint::default());
    while let Some(batch) = batches.next(LINGER).await {
        let logged = batch.iter().filter_map(|item| {
            Some((&*item.value, item.value.snapshot.setup.decision_log.as_ref()?))
        });
        let logged: Vec<_> = logged.collect();
        for run in logged.chunk_by(|(_, one), (_, next)| one.destination == next.destination) {
            let mut text = Vec::new();
            for (Observed { entry, input, snapshot, has_params, .. }, log) in run {
                let input = input.as_ref().filter(|_| log.includes_input);
                let input =
                    input.map(|input| without_credentials(input, &snapshot.router, *has_params));
                let path = input.as_ref().and_then(|input| Some(input.altered_path()?.to_owned()));
                let altered = path.map(|path| Entry { path: Some(path), ..entry.clone() });
                let _ = serde_json::to_writer(
                    &mut text,
                    &Line { entry: altered.as_ref().unwrap_or(entry), input },
                );
                text.push(b'\n');
            }
            let written = match run.first().map(|(_, log)| &log.destination) {
                Some(Destination::File(path)) => append(&mut open, path, &text),
                _ => io::stdout().lock().write_all(&text),
            };
            if written.is_err() {
                batches.dropped.inc_by(run.len() as u64);
            }
            complaint
                .note(written.map_err(|error| error.to_string()), "cannot write the decision log");
        }
    }
}

/// A file that has been moved away or removed is made again, so rotation needs no signal.
fn append(open: &mut Option<File>, path: &Path, text: &[u8]) -> io::Result<()> {
    let identity = |found: io::Result<std::fs::Metadata>| found.ok().map(|it| (it.dev(), it.ino()));
    let kept = open.take().filter(|file| identity(file.metadata()) == identity(path.metadata()));
    let mut file = match kept {
        Some(file) => file,
        None => {
            let mut file = Destination::open(path)?;
            if ends_in_half_a_line(path) {
                file.write_all(b"\n")?;
            }
            file
        }
    };
    file.write_all(text).inspect(|()| *open = Some(file))
}

/// As after a crash or a full disk.
fn ends_in_half_a_line(path: &Path) -> bool {
    let last = path
        .metadata()
        .ok()
        .filter(std::fs::Metadata::is_file)
        .and_then(|it| it.len().checked_sub(1));
    let mut byte = [b'\n'];
    last.is_some_and(|at| {
        File::open(path).and_then(|file| file.read_exact_at(&mut byte, at)).is_ok()
    }) && byte != [b'\n']
}
