//! The index of consumers and their credentials.

use super::credential::{Credential, CredentialKey, Scheme};
use crate::base::diagnostic::Diagnostics;
use crate::base::digest::Digest;
use crate::gateway::platform::{ConsumerIndex, CredentialId, CredentialOwner};
use crate::model::request::Consumer;
use crate::secrets::references::{Derived, Pending, SecretCache};
use imbl::hashmap::Entry;
use std::collections::HashMap;
use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

/// Credentials whose references have been resolved. `None` marks a key that two credentials share,
/// which authenticates neither.
type LateIndex = HashMap<CredentialKey, Option<Arc<Credential>>>;

/// A credential whose references are not resolved.
type PendingCredential = (&'static Scheme, CredentialOwner, Pending);

/// All consumers and their credentials. The maps are persistent, so a clone is cheap.
#[derive(Clone)]
pub struct Consumers {
    by_name: imbl::HashMap<Arc<str>, Arc<Consumer>>,
    credentials: imbl::HashMap<CredentialKey, Arc<Credential>>,
    /// By the id of the object that lists them.
    pending: imbl::HashMap<Arc<str>, Vec<Arc<PendingCredential>>>,
    /// The wrapping sum of all credentials' fingerprints.
    fingerprint: Digest,
    secrets: Arc<SecretCache>,
    /// `late` and `by_id` are indexes, built from the fields above on first use.
    late: Arc<Derived<Arc<LateIndex>>>,
    by_id: Arc<OnceLock<HashMap<CredentialId, CredentialOwner>>>,
}

impl Consumers {
    pub fn new(secrets: Arc<SecretCache>) -> Self {
        let (by_name, credentials, pending, by_id) = Default::default();
        let late = Arc::new(Derived::new(secrets.clone()));
        Self { by_name, credentials, pending, fingerprint: Digest(0), secrets, late, by_id }
    }

    /// A copy to serve from, with the lazily built indexes reset.
    pub fn fresh(&self) -> Self {
        Self {
            late: Arc::new(Derived::new(self.secrets.clone())),
            by_id: Arc::default(),
            ..self.clone()
        }
    }

    pub fn add(&mut self, consumer: Arc<Consumer>) {
        self.by_name.insert(consumer.username.clone(), consumer);
    }

    /// Removes the consumer or credential object with this id, and the credentials that it lists.
    pub fn remove(&mut self, id: &str, listed: &[CredentialKey]) {
        self.by_name.remove(id);
        let late = self.pending.remove(id).into_iter().flatten().map(|one| one.1.fingerprint);
        let ready =
            listed.iter().filter_map(|key| Some(self.credentials.remove(key)?.owner.fingerprint));
        self.fingerprint = ready
            .chain(late)
            .fold(self.fingerprint, |sum, fingerprint| Digest(sum.0.wrapping_sub(fingerprint.0)));
    }

    pub fn label_names(&self) -> impl Iterator<Item = Arc<str>> {
        let labels = self.by_name.values().flat_map(|consumer| &consumer.labels);
        labels.map(|(name, _)| name.clone())
    }

    /// Fails with the name of the consumer that already has a credential with this key.
    pub fn add_credential(
        &mut self,
        key: CredentialKey,
        credential: Credential,
    ) -> Result<(), Arc<str>> {
        match self.credentials.entry(key) {
            Entry::Occupied(earlier) => Err(earlier.get().owner.consumer.username.clone()),
            Entry::Vacant(slot) => {
                self.fingerprint.0 =
                    self.fingerprint.0.wrapping_add(credential.owner.fingerprint.0);
                slot.insert(Arc::new(credential));
                Ok(())
            }
        }
    }

    /// `object` is the id of the consumer or credential object that lists the credential.
    pub fn add_pending(
        &mut self,
        object: Arc<str>,
        scheme: &'static Scheme,
        owner: CredentialOwner,
        settings: Pending,
    ) {
        self.fingerprint.0 = self.fingerprint.0.wrapping_add(owner.fingerprint.0);
        self.pending.entry(object).or_default().push(Arc::new((scheme, owner, settings)));
    }

    pub fn named(&self, username: &str) -> Option<&Arc<Consumer>> {
        self.by_name.get(username)
    }

    /// Finds an unexpired credential. The error text is for the log, not for the caller.
    pub fn find(&self, key: &CredentialKey, now: SystemTime) -> Result<Arc<Credential>, String> {
        let late = self.has_pending().then(|| self.late.get(|| Arc::new(self.resolve())));
        let credential = match late.as_ref().and_then(|late| late.get(key)) {
            Some(late) => late.clone().ok_or("two credentials have this key")?,
            None => self.credentials.get(key).cloned().ok_or("no consumer has this credential")?,
        };
        if credential.owner.expires.is_some_and(|end| end <= now) {
            let name = &credential.owner.consumer.username;
            return Err(format!("the credential of `{name}` has expired"));
        }
        Ok(credential)
    }

    fn resolve(&self) -> LateIndex {
        let mut index = LateIndex::new();
        for (scheme, owner, settings) in self.pending.values().flatten().map(|one| &**one) {
            let Ok(part) = settings.current() else { continue };
            let (consumer, diagnostics) = (&*owner.consumer.username, &mut Diagnostics::default());
            let Some((key, credential)) = scheme.load(&part, owner.clone(), diagnostics) else {
                tracing::warn!(
                    consumer,
                    error = diagnostics.in_one_line(),
                    "a credential's secret is not usable"
                );
                continue;
            };
            if index.contains_key(&key) || self.credentials.contains_key(&key) {
                tracing::warn!(
                    consumer,
                    "a credential's secret is also another's, so it admits nobody"
                );
                index.insert(key, None);
            } else {
                index.insert(key, Some(Arc::new(credential)));
            }
        }
        index
    }
}

impl ConsumerIndex for Consumers {
    fn consumer(&self, username: &str) -> Option<Arc<Consumer>> {
        self.named(username).cloned()
    }

    fn by_id(&self, id: &CredentialId) -> Option<&CredentialOwner> {
        let all = || {
            let ready = self.credentials.iter().map(|(key, one)| (&one.owner, key.0));
            let late = self.pending.values().flatten().map(|one| (&one.1, one.0.plugin));
            let entries = ready.chain(late).map(|(owner, plugin)| {
                ((owner.consumer.username.clone(), owner.id.clone(), plugin), owner.clone())
            });
            entries.collect()
        };
        self.by_id.get_or_init(all).get(id)
    }

    fn fingerprint(&self) -> Digest {
        self.fingerprint
    }

    fn has_pending(&self) -> bool {
        !self.pending.is_empty()
    }
}
