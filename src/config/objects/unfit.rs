//! Handles unfit objects: those that do not compile on this node, as when a node with a different
//! file or environment stored them.
//!
//! Rejecting the whole store for one such object would block every later revocation. Skipping the
//! object would lift its access rules. So it fails closed ("is closed"): the requests that it might
//! have decided are refused, and all other objects keep following the store.

use super::dependencies::{Dependency, IndexEntries};
use super::routes::readable_hosts;
use super::{ObjectCompiler, RawObject};
use crate::base::diagnostic::{Diagnostic, Diagnostics, Location, Severity};
use crate::gateway::router::{Closed, UriPattern};
use crate::model::refusal::Refusal;
use crate::model::request::Consumer;
use crate::policy::variables::HostPattern;
use crate::store::{Change, Collection, Key};
use imbl::OrdMap;
use std::sync::Arc;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Subject {
    /// This node's whole copy of the store, once another node has found that the store lost writes.
    Store,
    /// The Rego modules and data, which are compiled together.
    Policies,
    VariablesApi,
    /// A store key of an unknown kind. It causes no refusals, because a release that adds a kind of
    /// access rule also raises the store's format version.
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
    /// Empty if the object is unfit only because a dependency is.
    pub errors: Vec<Diagnostic>,
    /// The paths that are refused before routing. `None` means every Check.
    pub paths: Vec<Option<UriPattern>>,
    /// For a service: its hosts, if they can be parsed.
    pub hosts: Option<Vec<HostPattern>>,
}

impl Misfit {
    pub fn new(errors: Vec<Diagnostic>) -> Self {
        Self { errors, ..Self::default() }
    }
}

/// Everything that is unfit, with the reasons. Cheap to clone.
#[derive(Clone, Default)]
pub struct Unfit(OrdMap<Subject, Arc<Misfit>>);

impl Unfit {
    pub fn get(&self, subject: &Subject) -> Option<&Misfit> {
        self.0.get(subject).map(|misfit| &**misfit)
    }

    pub fn has(&self, subject: &Subject) -> bool {
        self.0.contains_key(subject)
    }

    pub fn has_policies(&self) -> bool {
        self.has(&Subject::Policies)
    }

    /// Merges with any earlier entry: a file object and a stored one with its id can both be unfit.
    pub fn insert(&mut self, subject: Subject, mut misfit: Misfit) {
        if let Some(earlier) = self.0.get(&subject) {
            misfit.errors.extend(earlier.errors.iter().cloned());
            misfit.paths.extend(earlier.paths.iter().cloned());
        }
        self.0.insert(subject, Arc::new(misfit));
    }

    pub fn remove(&mut self, subject: &Subject) {
        self.0.remove(subject);
    }

    pub fn subjects(&self) -> impl Iterator<Item = &Subject> {
        self.0.keys()
    }

    /// Counts the subjects that have errors of their own, and not just an unfit dependency.
    pub fn count(&self) -> usize {
        self.0.values().filter(|misfit| !misfit.errors.is_empty()).count()
    }

    pub fn errors(&self) -> impl Iterator<Item = (&Subject, &Diagnostic)> {
        self.0.iter().flat_map(|(subject, it)| it.errors.iter().map(move |error| (subject, error)))
    }

    /// Adds to `found` the errors of the subjects that `counts` selects.
    pub fn report(&self, diagnostics: &mut Diagnostics, counts: impl Fn(&Subject) -> bool) {
        let errors = self.errors().filter(|(subject, _)| counts(subject));
        errors.for_each(|(_, error)| diagnostics.push(error.clone()));
    }

    /// Reports an error if a write puts an unfit object, or makes unfit anything that was fit
    /// `before`.
    pub fn check_write(&self, before: &Self, changes: &[Change], diagnostics: &mut Diagnostics) {
        let puts = changes.iter().filter(|(_, json)| json.is_some());
        let puts: Vec<(&Key, Subject)> = puts.map(|(key, _)| (key, Subject::of(key))).collect();
        self.report(diagnostics, |subject| {
            !before.has(subject) || puts.iter().any(|put| put.1 == *subject)
        });
        for (key, subject) in &puts {
            if self.get(subject).is_some_and(|misfit| misfit.errors.is_empty()) {
                diagnostics.push(Location::new(key.to_string(), 0).error(
                    "it is made from a stored object that does not fit this node",
                    "correct or delete that one first; this node's log names it",
                ));
            }
        }
    }

    pub fn closes_every_check(&self) -> bool {
        let mut paths = self.0.values().flat_map(|misfit| &misfit.paths);
        paths.any(|path| path.as_ref().is_none_or(|path| path.text() == "/*"))
    }

    pub fn closed(&self) -> Closed {
        let paths = self.0.iter().flat_map(|(subject, misfit)| {
            misfit.paths.iter().map(|path| (path.clone(), subject.refusal()))
        });
        let policies = [Subject::Store, Subject::Policies, Subject::VariablesApi]
            .into_iter()
            .find(|it| self.has(it));
        Closed { paths: paths.collect(), policies: policies.as_ref().map(Subject::refusal) }
    }
}

/// Runs `work`, and returns its errors separately. Only its warnings go to `found`.
pub fn errors_apart<T>(
    diagnostics: &mut Diagnostics,
    work: impl FnOnce(&mut Diagnostics) -> T,
) -> (T, Vec<Diagnostic>) {
    let mut own = Diagnostics::default();
    let result = work(&mut own);
    (result, pass_on_warnings(&own, diagnostics))
}

fn pass_on_warnings(own: &Diagnostics, diagnostics: &mut Diagnostics) -> Vec<Diagnostic> {
    let is_error = |one: &Diagnostic| one.severity == Severity::Error;
    let (errors, warnings): (Vec<_>, Vec<_>) = own.iter().cloned().partition(is_error);
    warnings.into_iter().for_each(|warning| diagnostics.push(warning));
    errors
}

impl ObjectCompiler<'_> {
    /// Runs `work`, and returns its diagnostics instead of adding them to `self.diagnostics`.
    pub(super) fn apart<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> (T, Diagnostics) {
        let earlier = std::mem::take(self.diagnostics);
        let result = work(self);
        (result, std::mem::replace(self.diagnostics, earlier))
    }

    /// Runs `add`, which returns the object's key. If it has errors, the object fails closed.
    pub(super) fn add_or_close(
        &mut self,
        written: &RawObject,
        add: impl FnOnce(&mut Self) -> Option<Key>,
    ) -> Option<Key> {
        if !self.closes {
            return add(self);
        }
        self.blocker = None;
        let (key, own) = self.apart(add);
        let errors = pass_on_warnings(&own, self.diagnostics);
        match &key {
            None => errors.into_iter().for_each(|error| self.diagnostics.push(error)),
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

    /// Sets `blocker` if this dependency of the object being added is unfit.
    pub(super) fn heed_unfit(&mut self, basis: &Dependency) {
        let subject = match basis {
            Dependency::Policies => Subject::Policies,
            Dependency::Object(key)
                if [Collection::Services, Collection::PluginConfigs].contains(&key.collection) =>
            {
                Subject::Object(key.clone())
            }
            // These already fail closed: references to a missing Vault have no value, and groups
            // are looked up on each request.
            _ => return,
        };
        if self.made.unfit.has(&subject) {
            self.blocker = Some(subject);
        }
    }

    pub fn variables_api_or_close(&mut self) {
        if !self.closes {
            return self.variables_api();
        }
        self.made.unfit.remove(&Subject::VariablesApi);
        let ((), own) = self.apart(Self::variables_api);
        let errors = pass_on_warnings(&own, self.diagnostics);
        // Refuse every Check, since any of them may be answered with variables.
        if !errors.is_empty() {
            let misfit = Misfit { errors, paths: vec![None], hosts: None };
            self.made.unfit.insert(Subject::VariablesApi, misfit);
        }
    }

    /// Removes the compiled object, and puts a placeholder that refuses requests in its place.
    fn close(&mut self, key: &Key, written: &RawObject, refusal: Refusal) -> Misfit {
        let (object, mut misfit) = (self.prepare(&written.part), Misfit::default());
        // Whether this is a stored object whose id collides with one in the file.
        let is_rival = written.is_stored() && self.rivals.contains(key);
        if key.collection == Collection::Routes {
            let position = written.position;
            misfit.paths = self.close_route(&object, &key.id, position, is_rival, refusal);
            return misfit;
        }
        // Keep whatever did compile of a consumer or group: it names headers that clients may not
        // send.
        let (consumer, plugins) =
            (self.made.consumers.named(&key.id).cloned(), &self.made.consumer_plugins);
        let (own, group) = (plugins.own(&key.id).cloned(), plugins.groups.get(&key.id).cloned());
        let bases = self.take_out(key).bases.clone();
        self.made
            .dependencies
            .insert(key.clone(), IndexEntries { bases, ..IndexEntries::default() });
        let (consumers, plugins) = (&mut self.made.consumers, &mut self.made.consumer_plugins);
        match key.collection {
            Collection::GlobalRules => misfit.paths.push(None),
            Collection::Services if !is_rival => misfit.hosts = readable_hosts(&object),
            Collection::ConsumerGroups => plugins.close_group(&key.id, group.unwrap_or_default()),
            // Keep the consumer, or a login with its name would pass without its restrictions.
            Collection::Consumers => {
                plugins.close(&key.id, own.unwrap_or_default());
                consumers.add(consumer.unwrap_or_else(|| {
                    let (username, labels) = (key.id.clone(), std::iter::empty().collect());
                    Arc::new(Consumer { username, group: None, labels })
                }));
            }
            _ => {}
        }
        misfit
    }
}
