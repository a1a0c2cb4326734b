//! Runs a fancy-regex search that the caller can abort, to bound its total work.
//!
//! The crate's own limit counts only backtracks, and between two of those it can scan the whole
//! text any number of times. But it calls `Input::as_bytes` before each scan, so we abort there.

use fancy_regex::Input;
use std::cell::RefCell;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

/// A search input that aborts the search once `may_read` returns false.
pub struct Guarded<'a> {
    bytes: &'a [u8],
    may_read: RefCell<&'a mut dyn FnMut() -> bool>,
}

struct Stopped;

/// Runs `search` on `text`. Returns `None` if it is aborted, or hits its own backtrack limit.
pub fn run<T>(
    text: &str,
    mut may_read: impl FnMut() -> bool,
    search: impl FnOnce(&Guarded<'_>) -> fancy_regex::Result<T>,
) -> Option<T> {
    let text = Guarded { bytes: text.as_bytes(), may_read: RefCell::new(&mut may_read) };
    match catch_unwind(AssertUnwindSafe(|| search(&text))) {
        Ok(outcome) => outcome.ok(),
        Err(cause) if cause.is::<Stopped>() => None,
        Err(panic) => resume_unwind(panic),
    }
}

impl Input for Guarded<'_> {
    type Match<'t>
        = Range<usize>
    where
        Self: 't;

    fn as_bytes(&self) -> &[u8] {
        if !(self.may_read.borrow_mut())() {
            // The trait cannot return an error, so unwind. Unlike a panic, this runs no hook and
            // logs nothing.
            resume_unwind(Box::new(Stopped));
        }
        self.bytes
    }

    fn len(&self) -> usize {
        self.as_bytes().len()
    }

    fn is_char_boundary(&self, at: usize) -> bool {
        Input::is_char_boundary(self.bytes, at)
    }

    fn is_ascii(&self) -> bool {
        self.as_bytes().is_ascii()
    }

    fn prev_codepoint_ix(&self, at: usize) -> usize {
        Input::prev_codepoint_ix(self.bytes, at)
    }

    fn make_match(&self, start: usize, end: usize) -> Range<usize> {
        start..end
    }

    fn advance_position(&self, at: usize) -> usize {
        Input::advance_position(self.bytes, at)
    }
}
