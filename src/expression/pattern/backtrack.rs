//! Runs fancy-regex under a bound on all of its work.
//!
//! Its own limit counts only the steps back, and between two of those it can scan the whole text any
//! number of times. But it asks for the text before each scan, and can be stopped there.

use fancy_regex::Input;
use std::cell::RefCell;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

/// A text that stops the search once `may_read` says no.
pub struct Guarded<'a> {
    bytes: &'a [u8],
    may_read: RefCell<&'a mut dyn FnMut() -> bool>,
}

struct Stopped;

/// `None` if the search is stopped, or gives up by itself.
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
            // The trait has no way to fail. Unlike a panic, this runs no hook and logs nothing.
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
