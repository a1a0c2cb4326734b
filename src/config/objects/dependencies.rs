//! A reverse dependency index. It records each object's index entries and dependencies, so that a
//! write can remove one object and recompile only its dependents.

use crate::base::digest::Digest;
use crate::gateway::chain::CredentialKey;
use crate::store::Key;
use imbl::{HashMap, OrdMap, OrdSet};
use std::sync::Arc;

/// Something that a compiled object can depend on.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Dependency {
    /// Rego modules and data.
    Policies,
    PluginMetadata,
    Secrets,
    /// Another object that it refers to by id, whether or not that one exists.
    Object(Key),
}

#[derive(Clone, Default)]
pub struct IndexEntries {
    pub credentials: Vec<CredentialKey>,
    pub names: Vec<Digest>,
    pub dependencies: Vec<Dependency>,
}

#[derive(Clone, Default)]
pub struct Dependencies {
    by_object: OrdMap<Key, Arc<IndexEntries>>,
    dependents: HashMap<Dependency, OrdSet<Key>>,
    /// For each digest that objects can share, such as a counter's name: the fingerprint of its
    /// first user's settings, and a reference count.
    names: HashMap<Digest, (Digest, usize)>,
}

impl Dependencies {
    pub fn insert(&mut self, key: Key, mut index_entries: IndexEntries) {
        for dependency in &index_entries.dependencies {
            self.dependents.entry(dependency.clone()).or_default().insert(key.clone());
        }
        index_entries.credentials.shrink_to_fit();
        index_entries.dependencies.shrink_to_fit();
        self.by_object.insert(key, Arc::new(index_entries));
    }

    pub fn remove(&mut self, key: &Key) -> Arc<IndexEntries> {
        let index_entries = self.by_object.remove(key).unwrap_or_default();
        for dependency in &index_entries.dependencies {
            let left =
                self.dependents.get_mut(dependency).map(|keys| (keys.remove(key), keys.len()).1);
            if left == Some(0) {
                self.dependents.remove(dependency);
            }
        }
        self.release(&index_entries.names);
        index_entries
    }

    pub fn dependents(&self, dependency: &Dependency) -> impl Iterator<Item = &Key> + use<'_> {
        self.dependents.get(dependency).into_iter().flatten()
    }

    /// Counts one more user of `name`, and returns the first user's `fingerprint` for comparison.
    pub fn share(
        &mut self,
        name: Digest,
        fingerprint: Digest,
        index_entries: &mut IndexEntries,
    ) -> Digest {
        index_entries.names.push(name);
        let (first, count) = self.names.entry(name).or_insert((fingerprint, 0));
        *count += 1;
        *first
    }

    pub fn is_shared(&self, name: Digest) -> bool {
        self.names.contains_key(&name)
    }

    pub fn release(&mut self, names: &[Digest]) {
        for name in names {
            match self.names.get_mut(name) {
                Some((_, count)) if *count > 1 => *count -= 1,
                _ => drop(self.names.remove(name)),
            }
        }
    }
}
