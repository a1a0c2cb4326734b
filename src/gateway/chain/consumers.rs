//! The index of consumers, consumer groups and credentials.

use super::plugin::Stop;
use super::{PluginSet, dangling};
use crate::base::diagnostic::Diagnostics;
use crate::base::digest::Digest;
use crate::base::format::yaml::Fragment;
use crate::gateway::plugins::auth::{Credential, Lookup, Scheme};
use crate::model::refusal::Refusal;
use crate::model::request::Consumer;
use crate::secrets::references::{Derived, Pending, SecretCache};
use imbl::hashmap::Entry;
use std::collections::HashMap;
use std::sync::{Arc, OnceLock};
use std::time::{SystemTime, UNIX_EPOCH};

pub struct ConsumerEntry {
    pub consumer: Consumer,
    /// The consumer's own plugins, without its group's.
    pub plugins: Option<Arc<PluginSet>>,
}

/// The owner of a credential, with the credential's id and expiry.
#[derive(Clone)]
pub struct CredentialOwner {
    pub member: Arc<ConsumerEntry>,
    /// The credential's id. `None` if it is written in the consumer's own `plugins`.
    pub id: Option<Arc<str>>,
    pub expires: Option<SystemTime>,
    /// A fingerprint of the fields above and of the credential's non-secret settings.
    pub fingerprint: Digest,
}

impl CredentialOwner {
    /// `plugin` is the credential's settings, with references unresolved.
    pub fn new(
        member: Arc<ConsumerEntry>,
        id: Option<Arc<str>>,
        expires: Option<SystemTime>,
        plugin: &Fragment,
    ) -> Self {
        let fields: Vec<Fragment> = plugin.children().collect();
        let mut plain: Vec<[&str; 2]> =
            fields.iter().filter_map(|field| Some([field.key(), field.text()?])).collect();
        plain.retain(|[key, text]| {
            !crate::secrets::redact_settings::is_secret_setting(&[plugin.key(), key], text)
        });
        plain.sort_unstable();
        let end = expires
            .and_then(|end| end.duration_since(UNIX_EPOCH).ok())
            .map(|end| end.as_secs().to_string());
        let whose = [
            &*member.consumer.username,
            id.as_deref().unwrap_or_default(),
            plugin.key(),
            end.as_deref().unwrap_or_default(),
        ];
        let fingerprint =
            Digest::of(whose.into_iter().chain(plain.into_iter().flatten()).map(str::as_bytes));
        Self { member, id, expires, fingerprint }
    }
}

/// Credentials whose references have been resolved. `None` marks a key that two credentials share,
/// which authenticates neither.
type LateIndex = HashMap<Lookup, Option<Arc<Credential>>>;

type Waiting = (CredentialOwner, Pending);

/// Identifies a credential without its secret: consumer name, credential id and scheme.
type Held = (Arc<str>, Option<Arc<str>>, Scheme);

/// All consumers and their credentials. The maps are persistent, so a clone is cheap.
#[derive(Clone)]
pub struct Consumers {
    pub groups: imbl::HashMap<Arc<str>, Arc<PluginSet>>,
    members: imbl::HashMap<Arc<str>, Arc<ConsumerEntry>>,
    /// Consumers and groups whose settings this node cannot load. Their requests are refused.
    closed_members: imbl::HashSet<Arc<str>>,
    closed_groups: imbl::HashSet<Arc<str>>,
    /// The plugin sets of the consumers that reserve headers.
    reserving: imbl::HashMap<Arc<str>, Arc<PluginSet>>,
    credentials: imbl::HashMap<Lookup, Arc<Credential>>,
    /// Credentials with unresolved references, by the id of the object that lists them.
    pending: imbl::HashMap<(Arc<str>, Scheme), Arc<Waiting>>,
    /// A fingerprint of all credentials: the wrapping sum of their `fingerprint`.
    pub fingerprint: Digest,
    store: Arc<SecretCache>,
    /// `late` and `held` are indexes, built from the fields above on first use.
    late: Arc<Derived<Arc<LateIndex>>>,
    held: Arc<OnceLock<HashMap<Held, CredentialOwner>>>,
}

impl Consumers {
    pub fn new(store: Arc<SecretCache>) -> Self {
        let (groups, members, reserving, credentials, pending, held) = Default::default();
        let late = Arc::new(Derived::new(store.clone()));
        let (closed_members, closed_groups) = Default::default();
        Self {
            groups,
            members,
            closed_members,
            closed_groups,
            reserving,
            credentials,
            pending,
            fingerprint: Digest(0),
            store,
            late,
            held,
        }
    }

    /// A copy to serve from, with the lazily built indexes reset.
    pub fn fresh(&self) -> Self {
        Self {
            late: Arc::new(Derived::new(self.store.clone())),
            held: Arc::default(),
            ..self.clone()
        }
    }

    pub fn add(&mut self, member: Arc<ConsumerEntry>) {
        let own = member.plugins.clone().filter(|own| own.reserved_headers().next().is_some());
        self.reserving.extend(own.map(|own| (member.consumer.username.clone(), own)));
        self.members.insert(member.consumer.username.clone(), member);
    }

    pub fn close(&mut self, member: Arc<ConsumerEntry>) {
        self.closed_members.insert(member.consumer.username.clone());
        self.add(member);
    }

    pub fn close_group(&mut self, id: &Arc<str>, plugins: Arc<PluginSet>) {
        self.closed_groups.insert(id.clone());
        self.groups.insert(id.clone(), plugins);
    }

    pub fn remove_group(&mut self, id: &str) {
        self.closed_groups.remove(id);
        self.groups.remove(id);
    }

    /// Removes the consumer or credential object with this id, and the credentials that it lists.
    pub fn remove(&mut self, id: &Arc<str>, listed: &[Lookup]) {
        self.members.remove(id);
        self.closed_members.remove(id);
        self.reserving.remove(id);
        let ready = listed
            .iter()
            .filter_map(|lookup| Some(self.credentials.remove(lookup)?.holder.fingerprint));
        let late = Scheme::all()
            .filter_map(|scheme| Some(self.pending.remove(&(id.clone(), scheme))?.0.fingerprint));
        self.fingerprint = ready
            .chain(late)
            .fold(self.fingerprint, |sum, fingerprint| Digest(sum.0.wrapping_sub(fingerprint.0)));
    }

    pub fn has_pending(&self) -> bool {
        !self.pending.is_empty()
    }

    /// The consumer's plugins merged over its group's, if there are any. Fails if the group does
    /// not exist, or if this node could not load either object.
    pub fn plugins_of(&self, member: &ConsumerEntry) -> Result<Option<Arc<PluginSet>>, Box<Stop>> {
        let Consumer { username, group, .. } = &member.consumer;
        let unfit = |what: String| Err(Box::new(Refusal::unfit(what).into()));
        if self.closed_members.contains(username) {
            return unfit(format!("consumers/{username}"));
        } else if let Some(id) = group.as_ref().filter(|id| self.closed_groups.contains(*id)) {
            return unfit(format!("consumer_groups/{id}"));
        }
        let missing = || Box::new(dangling("the consumer's `group_id`").into());
        let group = group.as_ref().map(|id| self.groups.get(id).ok_or_else(missing));
        Ok(match (&member.plugins, group.transpose()?.filter(|group| !group.is_empty())) {
            (Some(own), Some(group)) => Some(Arc::new(own.over(group))),
            (own, group) => own.as_ref().or(group).cloned(),
        })
    }

    pub fn label_names(&self) -> impl Iterator<Item = Arc<str>> {
        let labels = self.members.values().flat_map(|member| &member.consumer.labels);
        labels.map(|(name, _)| name.clone())
    }

    pub fn plugin_sets(&self) -> impl Iterator<Item = &PluginSet> {
        let own = self.members.values().filter_map(|member| member.plugins.as_ref());
        own.chain(self.groups.values()).map(|set| &**set)
    }

    /// Headers that plugins set for some consumers, and that other callers must not be able to
    /// forge.
    pub fn reserved_headers(&self) -> impl Iterator<Item = &str> {
        self.reserving.values().chain(self.groups.values()).flat_map(|set| set.reserved_headers())
    }

    /// Finds a credential by its owner, id and scheme rather than by its key. Used in replay.
    pub fn held(&self, credential: &Held) -> Option<&CredentialOwner> {
        let all = || {
            let ready = self.credentials.iter().map(|(lookup, one)| (&one.holder, lookup.0));
            let late = self.pending.iter().map(|((_, scheme), one)| (&one.0, *scheme));
            let held = ready.chain(late).map(|(holder, scheme)| {
                (
                    (holder.member.consumer.username.clone(), holder.id.clone(), scheme),
                    holder.clone(),
                )
            });
            held.collect()
        };
        self.held.get_or_init(all).get(credential)
    }

    /// Fails with the name of the consumer that already has a credential with this key.
    pub fn add_credential(
        &mut self,
        lookup: Lookup,
        credential: Credential,
    ) -> Result<(), Arc<str>> {
        match self.credentials.entry(lookup) {
            Entry::Occupied(earlier) => Err(earlier.get().holder.member.consumer.username.clone()),
            Entry::Vacant(slot) => {
                self.fingerprint.0 =
                    self.fingerprint.0.wrapping_add(credential.holder.fingerprint.0);
                slot.insert(Arc::new(credential));
                Ok(())
            }
        }
    }

    pub fn add_pending(
        &mut self,
        owner: Arc<str>,
        scheme: Scheme,
        holder: CredentialOwner,
        settings: Pending,
    ) {
        self.fingerprint.0 = self.fingerprint.0.wrapping_add(holder.fingerprint.0);
        self.pending.insert((owner, scheme), Arc::new((holder, settings)));
    }

    pub fn named(&self, username: &str) -> Option<&Arc<ConsumerEntry>> {
        self.members.get(username)
    }

    /// Finds an unexpired credential. The error text is for the log, not for the caller.
    pub fn find(&self, lookup: &Lookup, now: SystemTime) -> Result<Arc<Credential>, String> {
        let late = self.has_pending().then(|| self.late.get(|| Arc::new(self.resolve())));
        let credential = match late.as_ref().and_then(|late| late.get(lookup)) {
            Some(late) => late.clone().ok_or("two credentials have this key")?,
            None => {
                self.credentials.get(lookup).cloned().ok_or("no consumer has this credential")?
            }
        };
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
        for (holder, settings) in self.pending.values().map(|one| &**one) {
            let Ok(part) = settings.current() else { continue };
            let (consumer, diagnostics) =
                (&*holder.member.consumer.username, &mut Diagnostics::default());
            let Some((lookup, credential)) = Credential::load(&part, holder.clone(), diagnostics)
            else {
                tracing::warn!(
                    consumer,
                    error = diagnostics.in_one_line(),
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
