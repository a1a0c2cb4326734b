//! Flushes of cached values. A flush is a write to the store, so that it reaches every node, even
//! one that is cut off for a while.

use crate::store::{Change, Collection, Contents, Key};
use serde::{Deserialize, Serialize};

/// How many flushes the store remembers. A node that has missed more flushes everything.
const KEPT: usize = 32;

/// This is a stored format.
#[derive(Clone, PartialEq, Eq, Deserialize, Serialize)]
struct Flush {
    /// A random number, which tells two flushes of one name apart.
    id: u32,
    /// `None` for every cached value.
    name: Option<String>,
}

/// The latest flushes, oldest first. This is a stored format.
#[derive(Default, Deserialize, Serialize)]
pub struct Flushes {
    flushes: Vec<Flush>,
}

fn key() -> Key {
    Collection::Flushes.key("latest")
}

impl Flushes {
    pub fn of(stored: &Contents) -> Self {
        let entry = stored.entries.get(&key());
        entry.and_then(|entry| serde_json::from_str(&entry.json).ok()).unwrap_or_default()
    }

    /// The write that flushes the variable `name`, or everything.
    pub fn add(mut self, name: Option<String>) -> Change {
        self.flushes.push(Flush { id: fastrand::u32(..), name });
        self.flushes.drain(..self.flushes.len().saturating_sub(KEPT));
        (key(), Some(serde_json::json!(self).to_string().into()))
    }

    /// The names to flush on a node that has seen `earlier`. `None` is everything.
    pub(super) fn since(&self, earlier: &Self) -> Vec<Option<&str>> {
        let new = self.flushes.iter().filter(|flush| !earlier.flushes.contains(flush));
        let names: Vec<_> = new.map(|flush| flush.name.as_deref()).collect();
        if names.len() >= KEPT { vec![None] } else { names }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_that_has_missed_too_many_flushes_everything() {
        let flushed = |stored: Contents, name: &str| {
            stored.after(1, &[Flushes::of(&stored).add(Some(name.to_owned()))])
        };
        let first = flushed(Contents::default(), "a");
        let second = flushed(flushed(first.clone(), "a"), "b");
        assert_eq!(Flushes::of(&second).since(&Flushes::of(&first)), [Some("a"), Some("b")]);
        assert!(Flushes::of(&second).since(&Flushes::of(&second)).is_empty());
        let late = (0..KEPT).fold(second, |stored, _| flushed(stored, "c"));
        assert_eq!(Flushes::of(&late).since(&Flushes::of(&first)), [None]);
    }
}
