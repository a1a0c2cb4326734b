//! Base64 that is wrapped into lines, as in MIME, PEM and GitHub's API. A secret may span two.

use std::ops::Range;

/// The shortest lines that encoders write.
const LINE_BYTES: usize = 60;
const BREAKS: [&[u8]; 4] = [b"\r\n", b"\n", br"\r\n", br"\n"];

/// How many base64 digits `bytes` ends with, up to a line.
fn last_digits(bytes: &[u8]) -> usize {
    let is_digit = |byte: &&u8| byte.is_ascii_alphanumeric() || b"+/".contains(byte);
    bytes.iter().rev().take(LINE_BYTES).take_while(is_digit).count()
}

/// Whether `bytes` ends with a full line of base64 and its break, so that more of it may follow.
pub fn may_go_on(bytes: &[u8]) -> bool {
    let line = bytes.strip_suffix(b"\n").unwrap_or(bytes);
    last_digits(line.strip_suffix(b"\r").unwrap_or(line)) == LINE_BYTES
}

/// Bytes without the breaks in their base64.
pub struct Unwrapped {
    pub bytes: Vec<u8>,
    /// For each break: where it was in `bytes`, and how many bytes have been taken out up to there.
    breaks: Vec<(usize, usize)>,
}

impl Unwrapped {
    /// `None` if there is no such break. `wrapped` may start within a line.
    pub fn of(wrapped: &[u8]) -> Option<Self> {
        let (mut all, mut copied) = (Self { bytes: Vec::new(), breaks: Vec::new() }, 0);
        for at in memchr::memchr3_iter(b'\r', b'\n', b'\\', wrapped) {
            let (before, rest) = wrapped.split_at_checked(at)?;
            if at >= copied
                && let Some(found) = BREAKS.iter().find(|it| rest.starts_with(it))
                && last_digits(before) == at.min(LINE_BYTES)
            {
                all.bytes.extend_from_slice(before.get(copied..)?);
                copied = at + found.len();
                all.breaks.push((all.bytes.len(), copied - all.bytes.len()));
            }
        }
        all.breaks.first()?;
        all.bytes.extend_from_slice(wrapped.get(copied..)?);
        Some(all)
    }

    /// Where `range` of [`Self::bytes`] is in the wrapped bytes.
    pub fn original(&self, range: &Range<usize>) -> Range<usize> {
        let position = |at: usize| {
            let passed = self.breaks.partition_point(|(place, _)| *place <= at);
            at + passed.checked_sub(1).and_then(|last| self.breaks.get(last)).map_or(0, |it| it.1)
        };
        position(range.start)..position(range.end.saturating_sub(1)) + 1
    }
}
