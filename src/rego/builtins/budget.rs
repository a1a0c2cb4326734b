//! The memory budget for the results of builtins during one evaluation.
//!
//! Values share their parts, so two sizes matter: the memory that a result adds, and the size of a
//! value when serialized, where a shared part counts each time it occurs.

use super::outcome::Stop;
use crate::rego::{Value, value};
use std::sync::Arc;

const MAX_BYTES: usize = 256 << 20;
/// The bytes charged for each member of a collection.
pub const VALUE_BYTES: usize = 32;
/// Smaller results are not tracked. The time limit bounds their total.
const SMALLEST_KEPT: usize = 512;
const FIRST_SWEEP: usize = 1 << 20;

const SPENT: Stop =
    Stop::Unsupported("the values of one evaluation may take 256 MiB; check their sizes first");

#[derive(Default)]
pub struct Budget {
    /// The tracked values and their sizes, children before parents. Holding a clone lets the
    /// reference count show when nothing else uses a value.
    kept: Vec<(Value, usize)>,
    bytes: usize,
    /// The bytes still in use after the last sweep.
    swept: usize,
}

/// Whether `value` is heap-allocated and has a reference count of one.
fn is_unshared(value: &Value) -> bool {
    let holders = match value {
        Value::String(text) => Arc::strong_count(text),
        Value::Array(items) => Arc::strong_count(items),
        Value::Set(members) => Arc::strong_count(members),
        Value::Object(fields) => Arc::strong_count(fields),
        _ => 0,
    };
    holders == 1
}

impl Budget {
    /// Charges the newly allocated parts of a builtin's result. Fails if the budget is exceeded.
    pub fn charge(&mut self, result: &Value) -> Result<(), Stop> {
        self.keep(result, 0);
        if self.bytes > (2 * self.swept).clamp(FIRST_SWEEP, MAX_BYTES) {
            self.sweep();
        }
        self.fits(0)
    }

    /// Tracks the unshared parts of `value`. Returns leftover bytes for the parent to count.
    fn keep(&mut self, value: &Value, depth: u8) -> usize {
        let (true, Some(depth)) = (is_unshared(value), depth.checked_add(1)) else { return 0 };
        let text = value::as_str(value).map_or(0, str::len);
        let bytes =
            value::parts(value).fold(text, |sum, part| sum + VALUE_BYTES + self.keep(part, depth));
        if bytes < SMALLEST_KEPT {
            return bytes;
        }
        self.kept.push((value.clone(), bytes));
        self.bytes += bytes;
        0
    }

    fn sweep(&mut self) {
        let newest_first = std::mem::take(&mut self.kept).into_iter().rev();
        self.kept.extend(newest_first.filter(|(value, _)| !is_unshared(value)));
        self.kept.reverse();
        self.bytes = self.kept.iter().map(|(_, bytes)| bytes).sum();
        self.swept = self.bytes;
    }

    /// Checks that `bytes` more fit. For builtins whose result can far exceed their arguments.
    pub fn fits(&self, bytes: usize) -> Result<(), Stop> {
        if self.bytes.saturating_add(bytes) <= MAX_BYTES { Ok(()) } else { Err(SPENT) }
    }

    /// Checks that `values` would fit when serialized, with `indent` bytes per nesting level.
    pub fn fits_written(&self, values: &[Value], indent: usize) -> Result<(), Stop> {
        let mut open: Vec<Box<dyn Iterator<Item = &Value>>> = vec![Box::new(values.iter())];
        let mut bytes = 0_usize;
        while let Some(siblings) = open.last_mut() {
            let Some(next) = siblings.next() else {
                open.pop();
                continue;
            };
            bytes += VALUE_BYTES + value::as_str(next).map_or(0, str::len) + open.len() * indent;
            self.fits(bytes)?;
            if matches!(next, Value::Array(_) | Value::Set(_) | Value::Object(_)) {
                open.push(Box::new(value::parts(next)));
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mebibytes(count: usize) -> Value {
        value::array([Value::from("a".repeat(count << 20))])
    }

    #[test]
    fn only_what_is_still_held_counts() {
        let (mut budget, shared) = (Budget::default(), mebibytes(100));
        let mut held = Vec::new();
        for _ in 0..5 {
            assert!(budget.charge(&mebibytes(100)).is_ok());
            assert!(budget.charge(&shared.clone()).is_ok());
        }
        let outcomes = [(); 3].map(|()| {
            let made = mebibytes(100);
            let outcome = budget.charge(&made);
            held.push(made[0].clone());
            outcome.is_ok()
        });
        assert_eq!(outcomes, [true, true, false]);
    }

    #[test]
    fn a_shared_part_is_written_each_time() {
        let (budget, part) = (Budget::default(), mebibytes(1));
        assert!(budget.fits_written(&vec![part.clone(); 255], 0).is_ok());
        assert!(budget.fits_written(&vec![part; 256], 0).is_err());
    }
}
