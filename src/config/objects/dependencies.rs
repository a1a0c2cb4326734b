//! A reverse dependency index. It records each object's index entries and dependencies, so that a
//! write can remove one object and recompile only its dependents.

use crate::gateway::plugins::auth::Lookup;
use crate::model::digest::Name;
use crate::store::Key;
use imbl::{HashMap, OrdMap, OrdSet};
use std::sync::Arc;

/// Something that a compiled object can depend on.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Basis {
    /// Rego modules and data.
    Policies,
    PluginMetadata,
    Secrets,
    /// Another object that it refers to by id, whether or not that one exists.
    Object(Key),
}

#[derive(Clone, Default)]
pub struct Footprint {
    pub credentials: Vec<Lookup>,
    pub names: Vec<Name>,
    pub bases: Vec<Basis>,
}

#[derive(Clone, Default)]
pub struct Footprints {
    by_object: OrdMap<Key, Arc<Footprint>>,
    dependents: HashMap<Basis, OrdSet<Key>>,
    /// For each digest that objects can share, such as a counter's name: the fingerprint of its
    /// first user's settings, and a reference count.
    names: HashMap<Name, (Name, usize)>,
}

impl Footprints {
    pub fn insert(&mut self, key: Key, mut footprint: Footprint) {
        for basis in &footprint.bases {
            self.dependents.entry(basis.clone()).or_default().insert(key.clone());
        }
        footprint.credentials.shrink_to_fit();
        footprint.bases.shrink_to_fit();
        self.by_object.insert(key, Arc::new(footprint));
    }

    pub fn remove(&mut self, key: &Key) -> Arc<Footprint> {
        let footprint = self.by_object.remove(key).unwrap_or_default();
        for basis in &footprint.bases {
            let left = self.dependents.get_mut(basis).map(|keys| (keys.remove(key), keys.len()).1);
            if left == Some(0) {
                self.dependents.remove(basis);
            }
        }
        self.release(&footprint.names);
        footprint
    }

    pub fn dependents(&self, basis: &Basis) -> impl Iterator<Item = &Key> + use<'_> {
        self.dependents.get(basis).into_iter().flatten()
    }

    /// Counts one more user of `name`, and returns the first user's `likeness` for comparison.
    pub fn share(&mut self, name: Name, likeness: Name, footprint: &mut Footprint) -> Name {
        footprint.names.push(name);
        let (first, count) = self.names.entry(name).or_insert((likeness, 0));
        *count += 1;
        *first
    }

    pub fn is_shared(&self, name: Name) -> bool {
        self.names.contains_key(&name)
    }

    pub fn release(&mut self, names: &[Name]) {
        for name in names {
            match self.names.get_mut(name) {
                Some((_, count)) if *count > 1 => *count -= 1,
                _ => drop(self.names.remove(name)),
            }
        }
    }
}
