//! Every consumer, and the way from a credential to its owner.

use super::PluginSet;
use super::auth::{Credential, Lookup};
use crate::diagnostic::Diagnostics;
use crate::references::{Derived, Pending, Store};
use crate::request::Consumer;
use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::time::SystemTime;

pub struct Member {
    pub consumer: Consumer,
    /// Its own over its group's. `None` if the group does not exist.
    pub plugins: Option<Arc<PluginSet>>,
}

/// Whose a credential is.
#[derive(Clone)]
pub struct Holder {
    pub member: Arc<Member>,
    /// `None` for one among the consumer's own plugins.
    pub id: Option<Arc<str>>,
    pub expires: Option<SystemTime>,
}

/// `None` where two have one key, which then admits neither.
type LateIndex = HashMap<Lookup, Option<Arc<Credential>>>;

pub struct Consumers {
    members: HashMap<Arc<str>, Arc<Member>>,
    credentials: HashMap<Lookup, Arc<Credential>>,
    /// Those with references, and the index of the ones that resolve.
    pending: Vec<(Holder, Pending)>,
    late: Derived<Arc<LateIndex>>,
}

impl Consumers {
    pub fn new(store: Arc<Store>) -> Self {
        let (members, credentials, pending) = Default::default();
        Self { members, credentials, pending, late: Derived::new(store) }
    }

    /// Whether its name is new.
    pub fn add(&mut self, member: Arc<Member>) -> bool {
        self.members.insert(member.consumer.username.clone(), member).is_none()
    }

    /// The error is the consumer who already has a credential with this key.
    pub fn add_credential(
        &mut self,
        lookup: Lookup,
        credential: Credential,
    ) -> Result<(), Arc<str>> {
        match self.credentials.entry(lookup) {
            Entry::Occupied(earlier) => Err(earlier.get().holder.member.consumer.username.clone()),
            Entry::Vacant(slot) => {
                slot.insert(Arc::new(credential));
                Ok(())
            }
        }
    }

    pub fn add_pending(&mut self, holder: Holder, settings: Pending) {
        self.pending.push((holder, settings));
    }

    pub fn named(&self, username: &str) -> Option<&Arc<Member>> {
        self.members.get(username)
    }

    /// The error is for the log.
    pub fn find(&self, lookup: &Lookup, now: SystemTime) -> Result<Arc<Credential>, String> {
        let late = || self.late.get(|| Arc::new(self.resolve())).get(lookup)?.clone();
        let credential = self
            .credentials
            .get(lookup)
            .cloned()
            .or_else(late)
            .ok_or("no consumer has this credential")?;
        if credential.holder.expires.is_some_and(|end| end <= now) {
            return Err(format!(
                "the credential of `{}` has expired",
                credential.holder.member.consumer.username
            ));
        }
        Ok(credential)
    }

    fn resolve(&self) -> LateIndex {
        let mut index = LateIndex::new();
        for (holder, settings) in &self.pending {
            let Ok(part) = settings.current() else { continue };
            let (consumer, found) =
                (&*holder.member.consumer.username, &mut Diagnostics::default());
            let Some((lookup, credential)) = Credential::load(&part, holder.clone(), found) else {
                tracing::warn!(
                    consumer,
                    error = found.in_one_line(),
                    "a credential's secret is not usable"
                );
                continue;
            };
            if index.contains_key(&lookup) || self.credentials.contains_key(&lookup) {
                tracing::warn!(
                    consumer,
                    "a credential's secret is also another's, so it admits nobody"
                );
                index.insert(lookup, None);
            } else {
                index.insert(lookup, Some(Arc::new(credential)));
            }
        }
        index
    }
}
