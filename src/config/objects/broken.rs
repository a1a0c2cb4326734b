//! The list of broken objects: those that do not compile on this node, as when a node with a different
//! file or environment stored them.
//!
//! Rejecting the whole store for one such object would block every later revocation. Skipping the
//! object would lift its access rules. So it fails closed ("is closed"): the requests that it might
//! have decided are refused, and all other objects keep following the store.

use crate::base::diagnostic::{Diagnostic, Diagnostics, Location, Severity};
use crate::gateway::router::{Closed, UriPattern};
use crate::model::refusal::Refusal;
use crate::policy::variables::HostPattern;
use crate::store::{Change, Collection, Key};
use imbl::OrdMap;
use std::sync::Arc;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum BrokenItem {
    /// This node's whole copy of the store, once another node has found that the store lost writes.
    Store,
    /// The Rego modules and data, which are compiled together.
    Policies,
    /// The revocations. One that cannot be read might be anyone's.
    Revocations,
    VariablesApi,
    /// A store key of an unknown kind. It causes no refusals, because a release that adds a kind of
    /// access rule also raises the store's format version.
    Unknown(Arc<str>),
    Object(Key),
}

impl BrokenItem {
    fn of(key: &Key) -> Self {
        match key.collection {
            Collection::Policies | Collection::Data => Self::Policies,
            _ => Self::Object(key.clone()),
        }
    }

    pub fn refusal(&self) -> Refusal {
        Refusal::unfit(match self {
            Self::Store => return Refusal::lost_store(),
            Self::Policies => "a stored module or document".to_owned(),
            Self::Revocations => "a stored revocation".to_owned(),
            Self::VariablesApi => "`variables_api`".to_owned(),
            Self::Unknown(path) => path.to_string(),
            Self::Object(key) => key.to_string(),
        })
    }
}

/// Why an item is broken, and what is refused because of it.
#[derive(Clone, Default)]
pub struct Breakage {
    /// Empty if the object is broken only because a dependency is.
    pub errors: Vec<Diagnostic>,
    /// The paths that are refused before routing. `None` means every Check.
    pub paths: Vec<Option<UriPattern>>,
    /// For a service: its hosts, if they can be parsed.
    pub hosts: Option<Vec<HostPattern>>,
}

impl Breakage {
    pub fn new(errors: Vec<Diagnostic>) -> Self {
        Self { errors, ..Self::default() }
    }
}

/// Everything that is broken, with the reasons. Cheap to clone. The metric and the reason code call
/// these objects "unfit".
#[derive(Clone, Default)]
pub struct BrokenObjects(OrdMap<BrokenItem, Arc<Breakage>>);

impl BrokenObjects {
    pub fn get(&self, item: &BrokenItem) -> Option<&Breakage> {
        self.0.get(item).map(|breakage| &**breakage)
    }

    pub fn has(&self, item: &BrokenItem) -> bool {
        self.0.contains_key(item)
    }

    pub fn has_policies(&self) -> bool {
        self.has(&BrokenItem::Policies)
    }

    /// Merges with any earlier entry: a file object and a stored one with its id can both be broken.
    pub fn insert(&mut self, item: BrokenItem, mut breakage: Breakage) {
        if let Some(earlier) = self.0.get(&item) {
            breakage.errors.extend(earlier.errors.iter().cloned());
            breakage.paths.extend(earlier.paths.iter().cloned());
        }
        self.0.insert(item, Arc::new(breakage));
    }

    pub fn remove(&mut self, item: &BrokenItem) {
        self.0.remove(item);
    }

    pub fn items(&self) -> impl Iterator<Item = &BrokenItem> {
        self.0.keys()
    }

    /// Counts the items that have errors of their own, and not just a broken dependency.
    pub fn count(&self) -> usize {
        self.0.values().filter(|breakage| !breakage.errors.is_empty()).count()
    }

    pub fn errors(&self) -> impl Iterator<Item = (&BrokenItem, &Diagnostic)> {
        self.0.iter().flat_map(|(item, it)| it.errors.iter().map(move |error| (item, error)))
    }

    /// Adds to `diagnostics` the errors of the items that `counts` selects.
    pub fn report(&self, diagnostics: &mut Diagnostics, counts: impl Fn(&BrokenItem) -> bool) {
        let errors = self.errors().filter(|(item, _)| counts(item));
        errors.for_each(|(_, error)| diagnostics.push(error.clone()));
    }

    /// Reports an error if a write puts a broken object, or makes broken anything that was fit
    /// `before`.
    pub fn check_write(&self, before: &Self, changes: &[Change], diagnostics: &mut Diagnostics) {
        let puts = changes.iter().filter(|(_, json)| json.is_some());
        let puts: Vec<(&Key, BrokenItem)> =
            puts.map(|(key, _)| (key, BrokenItem::of(key))).collect();
        self.report(diagnostics, |item| !before.has(item) || puts.iter().any(|put| put.1 == *item));
        for (key, item) in &puts {
            if self.get(item).is_some_and(|breakage| breakage.errors.is_empty()) {
                diagnostics.push(Location::new(key.to_string(), 0).error(
                    "it is made from a stored object that does not fit this node",
                    "correct or delete that one first; this node's log names it",
                ));
            }
        }
    }

    pub fn closes_every_check(&self) -> bool {
        let mut paths = self.0.values().flat_map(|breakage| &breakage.paths);
        paths.any(|path| path.as_ref().is_none_or(|path| path.text() == "/*"))
    }

    pub fn closed(&self) -> Closed {
        let paths = self.0.iter().flat_map(|(item, breakage)| {
            breakage.paths.iter().map(|path| (path.clone(), item.refusal()))
        });
        let policies = [
            BrokenItem::Store,
            BrokenItem::Policies,
            BrokenItem::Revocations,
            BrokenItem::VariablesApi,
        ]
        .into_iter()
        .find(|it| self.has(it));
        Closed { paths: paths.collect(), policies: policies.as_ref().map(BrokenItem::refusal) }
    }
}

/// Runs `work`, and returns its errors separately. Only its warnings go to `diagnostics`.
pub fn capture_errors<T>(
    diagnostics: &mut Diagnostics,
    work: impl FnOnce(&mut Diagnostics) -> T,
) -> (T, Vec<Diagnostic>) {
    let mut own = Diagnostics::default();
    let result = work(&mut own);
    (result, pass_on_warnings(&own, diagnostics))
}

pub fn pass_on_warnings(own: &Diagnostics, diagnostics: &mut Diagnostics) -> Vec<Diagnostic> {
    let is_error = |one: &Diagnostic| one.severity == Severity::Error;
    let (errors, warnings): (Vec<_>, Vec<_>) = own.iter().cloned().partition(is_error);
    warnings.into_iter().for_each(|warning| diagnostics.push(warning));
    errors
}
