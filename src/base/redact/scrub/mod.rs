//! Overwrites known secrets in a stream of bytes with `*`, keeping its length.

mod needle;

#[cfg(test)]
mod tests;

use needle::Needle;
use std::ops::Range;

/// A shorter value is too likely to stand in a response by chance.
pub const MIN_SCRUBBED_BYTES: usize = 8;

pub struct Scrubber {
    /// Each with the number of its secret's owner.
    needles: Vec<(Needle, usize)>,
    /// The most bytes that are held back.
    longest: usize,
    /// Whether a secret has a line break, so that the end of a line settles nothing.
    spans_lines: bool,
    /// The end of the stream so far, as it came. It may be the start of a secret.
    held: Vec<u8>,
    /// How many bytes at the start of `held` belong to a match that has been passed on in part.
    matched: usize,
    /// The owner of each match since [`Self::take_hits`].
    hits: Vec<usize>,
}

impl Scrubber {
    /// Takes each secret with a number for its owner.
    pub fn new<'a>(secrets: impl IntoIterator<Item = (&'a str, usize)>) -> Self {
        let (mut needles, mut spans_lines) = (Vec::new(), false);
        for (secret, owner) in secrets.into_iter().filter(|it| it.0.len() >= MIN_SCRUBBED_BYTES) {
            needles.extend(Needle::all(secret).map(|needle| (needle, owner)));
            spans_lines |= secret.contains(['\r', '\n']);
        }
        // Rounded, so that what is held back says little about a secret's length and punctuation.
        let longest = needles.iter().map(|(needle, _)| needle.longest()).max().unwrap_or(0);
        let longest = longest.next_multiple_of(64);
        Self { needles, longest, spans_lines, held: Vec::new(), matched: 0, hits: Vec::new() }
    }

    /// Scrubs a text that stands alone, such as a header's value. Says whether it had a secret.
    pub fn scrub(&mut self, text: &mut [u8]) -> bool {
        self.overwrite(text, 0, text.len()) > 0
    }

    /// Takes the stream's next bytes, and returns those that can be passed on. `is_complete` says
    /// that no secret can go on beyond them, as at the end of the stream or of a message.
    ///
    /// What is held back is the unfinished last line, up to the length of the longest match. It
    /// never depends on whether that text resembles a secret, which would reveal it byte by byte.
    pub fn push(&mut self, chunk: Vec<u8>, is_complete: bool) -> Vec<u8> {
        let mut bytes = if self.held.is_empty() { chunk } else { [&*self.held, &chunk].concat() };
        let earliest = bytes.len().saturating_sub(if is_complete { 0 } else { self.longest });
        let tail = bytes.get(earliest..).filter(|_| !self.spans_lines).unwrap_or_default();
        let cut = earliest + memchr::memrchr2(b'\n', b'\r', tail).map_or(0, |at| at + 1);
        self.held = bytes.get(cut..).unwrap_or_default().to_vec();
        self.matched = self.overwrite(&mut bytes, self.matched, cut).saturating_sub(cut);
        bytes.truncate(cut);
        bytes
    }

    /// Overwrites the first `matched` bytes, and each match that starts before `cut`. Returns where
    /// the last of them ends.
    fn overwrite(&mut self, bytes: &mut [u8], mut matched: usize, cut: usize) -> usize {
        let mut matches: Vec<(Range<usize>, usize)> = Vec::new();
        for (needle, owner) in &self.needles {
            needle.find(bytes, |range| matches.push((range, *owner)));
        }
        matches.sort_unstable_by_key(|(range, _)| range.start);
        bytes.get_mut(..matched).unwrap_or_default().fill(b'*');
        for (range, owner) in matches.into_iter().filter(|(range, _)| range.start < cut) {
            // A secret inside another is one hit.
            self.hits.extend((range.start >= matched).then_some(owner));
            matched = matched.max(range.end);
            bytes.get_mut(range).unwrap_or_default().fill(b'*');
        }
        matched
    }

    /// The owner of each secret that has been overwritten since the last call.
    pub fn take_hits(&mut self) -> Vec<usize> {
        std::mem::take(&mut self.hits)
    }
}
