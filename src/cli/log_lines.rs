//! Streams the lines of a decision log, which may be gzipped, concatenated or saved as UTF-16.

use crate::base::cache::lock;
use crate::base::format::text::without_bom;
use encoding_rs_io::DecodeReaderBytesBuilder;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek};
use std::path::{Path, PathBuf};
use std::sync::{LazyLock, Mutex};
use std::time::{Duration, Instant};

/// A longer line is truncated, and so is reported as invalid JSON.
const MAX_LINE_BYTES: u64 = 32 << 20;

const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);

pub struct Lines {
    reader: Box<dyn BufRead + Send + Sync>,
    /// A second handle that shares the reader's offset, for reporting progress.
    file: Option<File>,
    path: PathBuf,
    number: u64,
}

impl Lines {
    pub fn open(path: &Path) -> io::Result<Self> {
        let file = (path != Path::new("-")).then(|| File::open(path)).transpose()?;
        let mut reader: Box<dyn BufRead + Send + Sync> = match &file {
            Some(file) => Box::new(BufReader::new(file.try_clone()?)),
            None => Box::new(BufReader::new(io::stdin())),
        };
        if reader.fill_buf()?.starts_with(&[0x1f, 0x8b]) {
            reader = Box::new(BufReader::new(flate2::bufread::MultiGzDecoder::new(reader)));
        }
        // Do not repair invalid UTF-8, so that a damaged line is reported.
        let decoded = DecodeReaderBytesBuilder::new().utf8_passthru(true).build(reader);
        Ok(Self {
            reader: Box::new(BufReader::new(decoded)),
            file,
            path: path.to_owned(),
            number: 0,
        })
    }

    pub fn next(&mut self) -> io::Result<Option<Vec<u8>>> {
        let mut line = Vec::new();
        (&mut self.reader).take(MAX_LINE_BYTES).read_until(b'\n', &mut line)?;
        if !line.ends_with(b"\n") {
            self.reader.skip_until(b'\n')?;
        }
        if line.is_empty() {
            return Ok(None);
        }
        self.number += 1;
        // In concatenated logs, each part may start with a byte-order mark.
        let mark = line.len() - without_bom(&*line).len();
        line.drain(..mark);
        Ok(Some(line))
    }

    /// Like [`Self::next`], but a gzip file that is cut short ends with a warning. It may still be
    /// being written.
    pub fn next_or_cut(&mut self) -> io::Result<Option<Vec<u8>>> {
        match self.next() {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof && self.number > 0 => {
                eprintln!("warning: the file is cut short after {}", self.location());
                Ok(None)
            }
            read => read,
        }
    }

    /// `FILE:LINE` of the line that was read last.
    pub fn location(&self) -> String {
        format!("{}:{}", self.path.display(), self.number)
    }

    /// Once a second, says on standard error how far the reading has got, and what it has found.
    pub fn report_progress(&self, so_far: impl FnOnce() -> String) {
        // One clock for all logs, since each of many may take less than the interval.
        static LAST: LazyLock<Mutex<Instant>> = LazyLock::new(|| Mutex::new(Instant::now()));
        let mut last = lock(&LAST);
        if last.elapsed() >= PROGRESS_INTERVAL {
            let share = self.percent().map(|percent| format!(" ({percent}%)")).unwrap_or_default();
            eprintln!("{}{share}: {}", self.location(), so_far());
            *last = Instant::now();
        }
    }

    fn percent(&self) -> Option<u64> {
        let mut file = self.file.as_ref()?;
        (file.stream_position().ok()? * 100).checked_div(file.metadata().ok()?.len())
    }
}
