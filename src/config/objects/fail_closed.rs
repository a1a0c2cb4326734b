//! Puts a placeholder in a broken object's place, which refuses the requests that it might decide.

use super::broken::{Breakage, BrokenItem, pass_on_warnings};
use super::compiler::{ObjectCompiler, RawObject};
use super::dependencies::IndexEntries;
use super::routes::readable_hosts;
use crate::base::diagnostic::Diagnostics;
use crate::model::refusal::Refusal;
use crate::model::request::Consumer;
use crate::store::{Collection, Key};
use std::sync::Arc;

impl ObjectCompiler<'_> {
    /// Runs `work`, and returns its diagnostics instead of adding them to `self.diagnostics`.
    pub(super) fn capture<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> (T, Diagnostics) {
        let earlier = std::mem::take(self.diagnostics);
        let result = work(self);
        (result, std::mem::replace(self.diagnostics, earlier))
    }

    /// Runs `add`, which returns the object's key. If it has errors, the object fails closed.
    pub(super) fn add_or_close(
        &mut self,
        raw: &RawObject,
        add: impl FnOnce(&mut Self) -> Option<Key>,
    ) -> Option<Key> {
        if !self.fails_closed {
            return add(self);
        }
        self.blocker = None;
        let (key, own) = self.capture(add);
        let errors = pass_on_warnings(&own, self.diagnostics);
        match &key {
            None => errors.into_iter().for_each(|error| self.diagnostics.push(error)),
            Some(_) if errors.is_empty() && self.blocker.is_none() => {}
            Some(key) => {
                let cause = self.blocker.take().filter(|_| errors.is_empty());
                let cause = cause.unwrap_or_else(|| BrokenItem::Object(key.clone()));
                let (breakage, _) = self.capture(|this| this.close(key, raw, cause.refusal()));
                self.compiled
                    .broken
                    .insert(BrokenItem::Object(key.clone()), Breakage { errors, ..breakage });
            }
        }
        key
    }

    pub fn variables_api_or_close(&mut self) {
        if !self.fails_closed {
            return self.variables_api();
        }
        self.compiled.broken.remove(&BrokenItem::VariablesApi);
        let ((), own) = self.capture(Self::variables_api);
        let errors = pass_on_warnings(&own, self.diagnostics);
        // Refuse every Check, since any of them may be answered with variables.
        if !errors.is_empty() {
            let breakage = Breakage { errors, paths: vec![None], hosts: None };
            self.compiled.broken.insert(BrokenItem::VariablesApi, breakage);
        }
    }

    /// Removes the compiled object, and puts a placeholder that refuses requests in its place.
    fn close(&mut self, key: &Key, raw: &RawObject, refusal: Refusal) -> Breakage {
        let (object, mut breakage) = (self.prepare(&raw.fragment), Breakage::default());
        // Whether this is a stored object whose id collides with one in the file.
        let collides = raw.is_stored() && self.id_collisions.contains(key);
        if key.collection == Collection::Routes {
            let position = raw.position;
            breakage.paths = self.close_route(&object, &key.id, position, collides, refusal);
            return breakage;
        }
        if key.collection == Collection::Ssls {
            // The file's own object stays, with any client CA that it has.
            if !collides {
                self.compiled.ssls.remove(&key.id);
            }
            self.compiled.ssls.close(key.id.clone(), &object);
            return breakage;
        }
        // Keep whatever did compile of a consumer or group: it names headers that clients may not
        // send.
        let (consumer, plugins) =
            (self.compiled.consumers.named(&key.id).cloned(), &self.compiled.consumer_plugins);
        let (own, group) = (plugins.own(&key.id).cloned(), plugins.groups.get(&key.id).cloned());
        let dependencies = self.take_out(key).dependencies.clone();
        self.compiled
            .dependencies
            .insert(key.clone(), IndexEntries { dependencies, ..IndexEntries::default() });
        let (consumers, plugins) =
            (&mut self.compiled.consumers, &mut self.compiled.consumer_plugins);
        match key.collection {
            Collection::GlobalRules => breakage.paths.push(None),
            Collection::Services if !collides => breakage.hosts = readable_hosts(&object),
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
        breakage
    }
}
