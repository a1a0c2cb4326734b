//! A budgeted output buffer, for builtins whose result can be far larger than their arguments.
//!
//! The output is kept in chunks. A single string would grow by doubling, and together with its
//! earlier copies could take four times the budget before the check fails.

use super::budget::Budget;
use super::outcome::{OrUndefined, Outcome, Stop};
use crate::rego::Value;

const CHUNK_BYTES: usize = 64 << 10;

pub struct Output<'a> {
    budget: &'a Budget,
    chunks: Vec<Vec<u8>>,
    /// The bytes after the last chunk. Never more than [`CHUNK_BYTES`].
    tail: Vec<u8>,
    length: usize,
}

impl<'a> Output<'a> {
    pub fn new(budget: &'a Budget) -> Self {
        Self { budget, chunks: Vec::new(), tail: Vec::new(), length: 0 }
    }

    pub fn push(&mut self, part: impl AsRef<[u8]>) -> Result<(), Stop> {
        let part = part.as_ref();
        self.length += part.len();
        self.budget.fits(self.length)?;
        if self.tail.len() + part.len() <= CHUNK_BYTES {
            self.tail.extend_from_slice(part);
        } else {
            self.chunks.push([&self.tail, part].concat());
            self.tail.clear();
        }
        Ok(())
    }

    pub fn into_bytes(mut self) -> Vec<u8> {
        if self.chunks.is_empty() {
            return self.tail;
        }
        self.chunks.push(self.tail);
        self.chunks.concat()
    }

    /// Returns the output as a string. Undefined if it is not valid UTF-8.
    pub fn into_text(self) -> Outcome {
        String::from_utf8(self.into_bytes()).map(Value::from).or_undefined()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_of_any_size_are_joined_in_order() {
        let budget = Budget::default();
        let mut output = Output::new(&budget);
        let sizes = [0, 1, CHUNK_BYTES / 2, 1, 3 * CHUNK_BYTES, 7];
        let parts = sizes.map(|size| "é".repeat(size) + &size.to_string());
        assert!(parts.iter().all(|part| output.push(part).is_ok()));
        assert_eq!(output.into_text().ok(), Some(Value::from(parts.concat())));
    }

    #[test]
    fn it_takes_no_more_than_the_budget() {
        let (budget, part) = (Budget::default(), "a".repeat(100_000));
        let mut output = Output::new(&budget);
        while output.push(&part).is_ok() {}
        let taken = output.chunks.iter().chain([&output.tail]).map(Vec::capacity).sum::<usize>();
        assert!(budget.fits(taken).is_ok() && budget.fits(taken + part.len()).is_err(), "{taken}");
    }
}
