//! A map from names to shared values, held weakly: an entry lasts while someone holds its `Arc`.

use crate::base::cache::lock;
use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};

pub struct WeakMap<T>(Mutex<HashMap<String, Weak<T>>>);

impl<T> Default for WeakMap<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T: Default> WeakMap<T> {
    pub fn get(&self, name: &str) -> Arc<T> {
        let mut entries = lock(&self.0);
        entries.get(name).and_then(Weak::upgrade).unwrap_or_else(|| {
            if entries.len() == entries.capacity() {
                entries.retain(|_, value| value.strong_count() > 0);
                // Amortizes the sweep: the next comes only after as many new names again.
                let live = entries.len();
                entries.reserve(live);
            }
            let value = Arc::default();
            entries.insert(name.to_owned(), Arc::downgrade(&value));
            value
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_that_nobody_holds_are_forgotten() {
        let map = WeakMap::<u8>::default();
        let held = map.get("held");
        (0..10_000).for_each(|name| drop(map.get(&name.to_string())));
        assert!(lock(&map.0).len() < 100 && Arc::ptr_eq(&held, &map.get("held")));
    }
}
