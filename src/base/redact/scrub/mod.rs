//! Overwrites known secrets in a stream of bytes with `*`, keeping its length.

mod needle;
mod wrapped;

#[cfg(test)]
mod tests;

use needle::Needle;
use std::ops::Range;
use wrapped::Unwrapped;

/// A shorter value is too likely to stand in a response by chance.
pub const MIN_SCRUBBED_BYTES: usize = 8;

pub struct Scrubber {
    /// Each with the number of its secret's owner.
    needles: Vec<(Needle, usize)>,
    /// The length of the shortest secret.
    shortest: usize,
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
        let (mut needles, mut shortest, mut spans_lines) = (Vec::new(), usize::MAX, false);
        for (secret, owner) in secrets.into_iter().filter(|it| it.0.len() >= MIN_SCRUBBED_BYTES) {
            needles.extend(Needle::all(secret).map(|needle| (needle, owner)));
            shortest = shortest.min(secret.len());
            spans_lines |= secret.contains(['\r', '\n']);
        }
        // With room for line breaks in base64. Rounded, so that it says little about a secret.
        let longest = needles.iter().map(|(needle, _)| needle.longest()).max().unwrap_or(0);
        let longest = (longest + longest / 8).next_multiple_of(64);
        Self {
            needles,
            shortest,
            longest,
            spans_lines,
            held: Vec::new(),
            matched: 0,
            hits: Vec::new(),
        }
    }

    /// Scrubs a text that stands alone, such as a header's value. Says whether it had a secret.
    pub fn scrub(&mut self, text: &mut [u8]) -> bool {
        self.may_match(text.len()) && self.overwrite(text, 0, text.len()) > 0
    }

    /// Whether a text of this length is long enough to hold a secret.
    pub fn may_match(&self, length: usize) -> bool {
        length >= self.shortest
    }

    /// Takes the stream's next bytes, and returns those that can be passed on. `is_complete` says
    /// that no secret can go on beyond them, as at the end of the stream or of a message.
    ///
    /// What is held back is the unfinished last line, up to the length of the longest match. It
    /// never depends on whether that text resembles a secret, which would reveal it byte by byte.
    pub fn push(&mut self, chunk: Vec<u8>, is_complete: bool) -> Vec<u8> {
        let mut bytes = if self.held.is_empty() { chunk } else { [&*self.held, &chunk].concat() };
        let earliest = bytes.len().saturating_sub(if is_complete { 0 } else { self.longest });
        // No line that was held back has ended there.
        let new = earliest.max(self.held.len());
        let tail = bytes.get(new..).filter(|_| !self.spans_lines).unwrap_or_default();
        let mut ends = memchr::memrchr2_iter(b'\n', b'\r', tail).map(|at| new + at + 1);
        let cut =
            ends.find(|end| !bytes.get(..*end).is_some_and(wrapped::may_go_on)).unwrap_or(earliest);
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
        if let Some(unwrapped) = Unwrapped::of(bytes) {
            for (needle, owner) in self.needles.iter().filter(|(needle, _)| needle.is_base64()) {
                needle.find(&unwrapped.bytes, |range| {
                    matches.push((unwrapped.original(&range), *owner))
                });
            }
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
