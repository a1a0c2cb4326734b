//! What the values of a policy may be computed from. `analysis` finds that, and a trace carries it.

use super::ids::{GroupId, VarId};
use std::collections::{BTreeMap, BTreeSet};

/// What a value may be computed from.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Origins {
    /// The paths under `data` of stored data and of constant rules, each up to its first computed key.
    pub data: BTreeSet<Vec<String>>,
    /// Whether it may come from a field that is named like a credential.
    pub has_credential: bool,
}

impl Origins {
    /// Returns whether anything was new.
    pub fn add(&mut self, other: &Self) -> bool {
        let before = (self.data.len(), self.has_credential);
        self.data.extend(other.data.iter().cloned());
        self.has_credential |= other.has_credential;
        before != (self.data.len(), self.has_credential)
    }
}

/// The origins of each variable and rule of a policy.
#[derive(Debug, Default)]
pub struct OriginTable {
    pub(super) variables: BTreeMap<VarId, Origins>,
    /// For a function, without those of its arguments.
    pub(super) groups: BTreeMap<GroupId, Origins>,
    /// Those of every `with` value, which may turn up anywhere.
    pub(super) replacements: Origins,
    pub(super) has_grown: bool,
}
