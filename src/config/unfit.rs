//! Objects that do not fit this node, as when another node with another file or environment has
//! stored them.
//!
//! Refusing the whole store for one of them would keep out every later revocation. Leaving it out
//! would lift a guard. So it is closed: the requests that it might have decided are refused, and
//! everything else follows the store.

use super::footprints::{Basis, Footprint};
use super::objects::{Objects, Written};
use super::routes::readable_hosts;
use crate::diagnostic::{Diagnostic, Diagnostics, Place, Severity};
use crate::plugins::consumers::Member;
use crate::refusal::Refusal;
use crate::request::Consumer;
use crate::routing::{Closed, UriPattern};
use crate::store::{Change, Collection, Key};
use crate::variables::HostPattern;
use imbl::OrdMap;
use std::sync::Arc;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Subject {
    /// All that this node has read, once another has found that it lacks writes.
    Store,
    /// The modules and data, which are compiled together.
    Policies,
    VariablesApi,
    /// A key that names no kind of object. It closes nothing: a release that adds a kind of guard
    /// also raises the store's format.
    Unknown(Arc<str>),
    Object(Key),
}

impl Subject {
    fn of(key: &Key) -> Self {
        if key.collection > Collection::Data { Self::Object(key.clone()) } else { Self::Policies }
    }

    pub fn refusal(&self) -> Refusal {
        Refusal::unfit(match self {
            Self::Store => return Refusal::lost_store(),
            Self::Policies => "a stored module or document".to_owned(),
            Self::VariablesApi => "`variables_api`".to_owned(),
            Self::Unknown(path) => path.to_string(),
            Self::Object(key) => key.to_string(),
        })
    }
}

#[derive(Clone, Default)]
pub struct Misfit {
    /// Empty if it is closed only because it is made from something that is.
    pub errors: Vec<Diagnostic>,
    /// The paths that are refused before any route is chosen. `None` is every Check.
    pub paths: Vec<Option<UriPattern>>,
    /// A service's, if they can be read.
    pub hosts: Option<Vec<HostPattern>>,
}

impl Misfit {
    pub fn new(errors: Vec<Diagnostic>) -> Self {
        Self { errors, ..Self::default() }
    }
}

/// All that is closed. A clone is cheap.
#[derive(Clone, Default)]
pub struct Unfit(OrdMap<Subject, Arc<Misfit>>);

impl Unfit {
    pub(super) fn get(&self, subject: &Subject) -> Option<&Misfit> {
        self.0.get(subject).map(|misfit| &**misfit)
    }

    pub(super) fn has(&self, subject: &Subject) -> bool {
        self.0.contains_key(subject)
    }

    pub fn has_policies(&self) -> bool {
        self.has(&Subject::Policies)
    }

    /// The file's object and a stored one with its id can both be unfit.
    pub(super) fn insert(&mut self, subject: Subject, mut misfit: Misfit) {
        if let Some(earlier) = self.0.get(&subject) {
            misfit.errors.extend(earlier.errors.iter().cloned());
            misfit.paths.extend(earlier.paths.iter().cloned());
        }
        self.0.insert(subject, Arc::new(misfit));
    }

    pub(super) fn remove(&mut self, subject: &Subject) {
        self.0.remove(subject);
    }

    pub(super) fn subjects(&self) -> impl Iterator<Item = &Subject> {
        self.0.keys()
    }

    /// Of those with errors of their own.
    pub fn count(&self) -> usize {
        self.0.values().filter(|misfit| !misfit.errors.is_empty()).count()
    }

    pub(super) fn errors(&self) -> impl Iterator<Item = (&Subject, &Diagnostic)> {
        self.0.iter().flat_map(|(subject, it)| it.errors.iter().map(move |error| (subject, error)))
    }

    /// Adds the errors of the subjects that `counts` picks.
    pub(super) fn report(&self, found: &mut Diagnostics, counts: impl Fn(&Subject) -> bool) {
        let errors = self.errors().filter(|(subject, _)| counts(subject));
        errors.for_each(|(_, error)| found.push(error.clone()));
    }

    /// A write may leave unfit only what was so before, and what it does not put.
    pub(super) fn check_write(&self, before: &Self, changes: &[Change], found: &mut Diagnostics) {
        let puts = changes.iter().filter(|(_, json)| json.is_some());
        let puts: Vec<(&Key, Subject)> = puts.map(|(key, _)| (key, Subject::of(key))).collect();
        self.report(found, |subject| {
            !before.has(subject) || puts.iter().any(|put| put.1 == *subject)
        });
        for (key, subject) in &puts {
            if self.get(subject).is_some_and(|misfit| misfit.errors.is_empty()) {
                found.push(Place::new(key.to_string(), 0).error(
                    "it is made from a stored object that does not fit this node",
                    "correct or delete that one first; this node's log names it",
                ));
            }
        }
    }

    pub(super) fn closes_every_check(&self) -> bool {
        let mut paths = self.0.values().flat_map(|misfit| &misfit.paths);
        paths.any(|path| path.as_ref().is_none_or(|path| path.text() == "/*"))
    }

    pub(super) fn closed(&self) -> Closed {
        let paths = self.0.iter().flat_map(|(subject, misfit)| {
            misfit.paths.iter().map(|path| (path.clone(), subject.refusal()))
        });
        let policies = [Subject::Store, Subject::Policies, Subject::VariablesApi]
            .into_iter()
            .find(|it| self.has(it));
        Closed { paths: paths.collect(), policies: policies.as_ref().map(Subject::refusal) }
    }
}

/// Runs `work` with diagnostics of its own. Gives the errors, and passes on the warnings.
pub fn errors_apart<T>(
    found: &mut Diagnostics,
    work: impl FnOnce(&mut Diagnostics) -> T,
) -> (T, Vec<Diagnostic>) {
    let mut own = Diagnostics::default();
    let result = work(&mut own);
    (result, pass_on_warnings(&own, found))
}

fn pass_on_warnings(own: &Diagnostics, found: &mut Diagnostics) -> Vec<Diagnostic> {
    let is_error = |one: &Diagnostic| one.severity == Severity::Error;
    let (errors, warnings): (Vec<_>, Vec<_>) = own.iter().cloned().partition(is_error);
    warnings.into_iter().for_each(|warning| found.push(warning));
    errors
}

impl Objects<'_> {
    /// Gives what `work` has found, in place of adding it to `self.found`.
    pub(super) fn apart<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> (T, Diagnostics) {
        let earlier = std::mem::take(self.found);
        let result = work(self);
        (result, std::mem::replace(self.found, earlier))
    }

    /// Runs `add`, and closes the object if that fails. `add` gives its key.
    pub(super) fn add_or_close(
        &mut self,
        written: &Written,
        add: impl FnOnce(&mut Self) -> Option<Key>,
    ) -> Option<Key> {
        if !self.closes {
            return add(self);
        }
        self.blocker = None;
        let (key, own) = self.apart(add);
        let errors = pass_on_warnings(&own, self.found);
        match &key {
            None => errors.into_iter().for_each(|error| self.found.push(error)),
            Some(_) if errors.is_empty() && self.blocker.is_none() => {}
            Some(key) => {
                let cause = self.blocker.take().filter(|_| errors.is_empty());
                let cause = cause.unwrap_or_else(|| Subject::Object(key.clone()));
                let (misfit, _) = self.apart(|this| this.close(key, written, cause.refusal()));
                self.made.unfit.insert(Subject::Object(key.clone()), Misfit { errors, ..misfit });
            }
        }
        key
    }

    /// Notes if the object that is being added is made from something that is closed.
    pub(super) fn heed_unfit(&mut self, basis: &Basis) {
        let subject = match basis {
            Basis::Policies => Subject::Policies,
            Basis::Object(key)
                if [Collection::Services, Collection::PluginConfigs].contains(&key.collection) =>
            {
                Subject::Object(key.clone())
            }
            // Without a Vault its references have no value, and a group is looked up on each request.
            _ => return,
        };
        if self.made.unfit.has(&subject) {
            self.blocker = Some(subject);
        }
    }

    pub(super) fn variables_api_or_close(&mut self) {
        if !self.closes {
            return self.variables_api();
        }
        self.made.unfit.remove(&Subject::VariablesApi);
        let ((), own) = self.apart(Self::variables_api);
        let errors = pass_on_warnings(&own, self.found);
        // Any Check may be answered with variables.
        if !errors.is_empty() {
            let misfit = Misfit { errors, paths: vec![None], hosts: None };
            self.made.unfit.insert(Subject::VariablesApi, misfit);
        }
    }

    /// Takes out what was made of the object, and leaves what refuses in its place.
    fn close(&mut self, key: &Key, written: &Written, refusal: Refusal) -> Misfit {
        let (object, mut misfit) = (self.prepare(&written.part), Misfit::default());
        // The file has an object with this id, and this is the stored one.
        let is_rival = written.is_stored() && self.rivals.contains(key);
        if key.collection == Collection::Routes {
            let position = written.position;
            misfit.paths = self.close_route(&object, &key.id, position, is_rival, refusal);
            return misfit;
        }
        // What did load of a consumer or group still names the headers that no client may send.
        let consumers = &self.made.consumers;
        let (member, group) =
            (consumers.named(&key.id).cloned(), consumers.groups.get(&key.id).cloned());
        let bases = self.take_out(key).bases.clone();
        self.made.footprints.insert(key.clone(), Footprint { bases, ..Footprint::default() });
        let consumers = &mut self.made.consumers;
        match key.collection {
            Collection::GlobalRules => misfit.paths.push(None),
            Collection::Services if !is_rival => misfit.hosts = readable_hosts(&object),
            Collection::ConsumerGroups => consumers.close_group(&key.id, group.unwrap_or_default()),
            // It must stay, or a login under its name would pass without its restrictions.
            Collection::Consumers => consumers.close(member.unwrap_or_else(|| {
                let (username, labels) = (key.id.clone(), std::iter::empty().collect());
                Arc::new(Member {
                    consumer: Consumer { username, group: None, labels },
                    plugins: None,
                })
            })),
            _ => {}
        }
        misfit
    }
}
