//! One Envoy's ADS stream: sends what that Envoy lacks, and records its answers.

use super::catalog::{Access, Catalog, Kind, Resource, Resources};
use super::certificates::Certificates;
use super::protocols::{Protocol, Request, Update};
use super::status::{Peer, Rejection, Status, safe_reason};
use crate::base::digest::Digest;
use crate::base::format::time::Timestamp;
use imbl::ordmap::DiffItem;
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, SystemTime};
use tokio::sync::{mpsc, watch};
use tokio::time::{sleep, timeout};
use tonic::Streaming;

/// An Envoy that is this many responses behind, or reads nothing for this long, is disconnected.
const MAX_UNANSWERED: usize = 4096;
const SEND_LIMIT: Duration = Duration::from_secs(60);

/// How often certificates are checked for their age.
const RENEWAL_TICK: Duration = Duration::from_secs(10);

/// The names and versions of the resources in one response.
type Batch = Vec<(Arc<str>, Digest)>;

/// What one Envoy has of one kind of resources.
#[derive(Default)]
struct Subscription {
    /// What it has been sent, whether or not it has accepted that.
    sent: Resources,
    /// Whether it waits for a response, even an empty one.
    is_owed: bool,
    is_by_name: bool,
    /// The nonces of the unanswered responses, each with its changed resources.
    unanswered: VecDeque<(u64, Batch)>,
    rejected: BTreeMap<Arc<str>, Rejection>,
}

pub struct Stream {
    number: u64,
    catalogs: watch::Receiver<Arc<Catalog>>,
    status: watch::Sender<Status>,
    access: Access,
    subscriptions: BTreeMap<Kind, Subscription>,
    certificates: Certificates,
    last_nonce: u64,
}

impl Stream {
    pub fn new(
        catalogs: watch::Receiver<Arc<Catalog>>,
        status: watch::Sender<Status>,
        access: Access,
    ) -> Self {
        let mut number = 0;
        status.send_modify(|status| {
            status.streams_opened += 1;
            number = status.streams_opened;
            status
                .peers
                .insert(number, Peer { connected: Some(Timestamp::now()), ..Peer::default() });
        });
        tracing::info!(stream = number, "an Envoy has connected");
        Self {
            number,
            catalogs,
            status,
            access,
            subscriptions: BTreeMap::new(),
            certificates: Certificates::default(),
            last_nonce: 0,
        }
    }

    /// Runs until either side ends the stream.
    pub async fn serve<P: Protocol>(
        mut self,
        mut requests: Streaming<P>,
        responses: mpsc::Sender<P::Response>,
    ) -> Option<()> {
        loop {
            let catalog = self.catalogs.borrow_and_update().clone();
            catalog.access.as_ref().filter(|access| **access == self.access)?;
            let certificates = self.current_certificates(&catalog).await?;
            for (kind, subscription) in &mut self.subscriptions {
                let all = if *kind == Kind::Secret { &certificates } else { catalog.of(*kind) };
                let Some(response) = subscription.update::<P>(*kind, all, self.last_nonce + 1)
                else {
                    continue;
                };
                self.last_nonce += 1;
                Some(()).filter(|()| subscription.unanswered.len() <= MAX_UNANSWERED)?;
                timeout(SEND_LIMIT, responses.send(response)).await.ok()?.ok()?;
            }
            self.report(catalog.generation);
            tokio::select! {
                changed = self.catalogs.changed() => changed.ok()?,
                () = sleep(RENEWAL_TICK) => {}
                request = requests.message() => self.receive::<P>(request.ok()??.read()),
            }
        }
    }

    /// Runs off the request threads, since a new authority signs each certificate again.
    async fn current_certificates(&mut self, catalog: &Catalog) -> Option<Resources> {
        if !self.subscriptions.contains_key(&Kind::Secret) {
            return Some(Resources::new());
        }
        let (mut certificates, egress) =
            (std::mem::take(&mut self.certificates), catalog.egress.clone());
        let issue =
            move || (certificates.current(egress.as_deref(), SystemTime::now()), certificates);
        let current;
        (current, self.certificates) = tokio::task::spawn_blocking(issue).await.ok()?;
        Some(current)
    }

    fn receive<P: Protocol>(&mut self, request: Request) {
        if let Some(node) = &request.node {
            self.status.send_if_modified(|status| {
                status.peers.get_mut(&self.number).into_iter().for_each(|peer| peer.name(node));
                false
            });
        }
        let Some(kind) = Kind::ALL.into_iter().find(|kind| kind.type_url() == request.type_url)
        else {
            return;
        };
        let subscription = self.subscriptions.entry(kind).or_insert_with(|| {
            let held = request
                .held
                .into_iter()
                .map(|(name, version)| (name, Resource { version, message: Arc::default() }));
            Subscription { sent: held.collect(), is_owed: true, ..Subscription::default() }
        });
        // A state-of-the-world request repeats its names, and an incremental one gives only new ones.
        let is_by_name = !request.names.is_empty();
        if kind == Kind::Secret {
            self.certificates.want(&request.names);
            // A handshake waits until its name is sent or removed, so count each as outdated.
            let outdated = Resource { version: Digest(0), message: Arc::default() };
            let names = request.names.iter().filter(|_| P::IS_INCREMENTAL);
            subscription.sent.extend(names.map(|name| (Arc::from(&**name), outdated.clone())));
        } else if is_by_name && (P::IS_INCREMENTAL || !subscription.is_by_name) {
            subscription.sent.clear();
        }
        subscription.is_by_name = is_by_name;
        if let Some(nonce) = request.nonce {
            subscription.answered(kind, nonce, request.error.as_deref(), P::IS_INCREMENTAL);
        }
    }

    fn report(&self, generation: u64) {
        let is_settled = self.subscriptions.values().all(|one| one.unanswered.is_empty());
        self.status.send_modify(|status| {
            let Some(peer) = status.peers.get_mut(&self.number) else { return };
            let rejected = self.subscriptions.values().flat_map(|one| one.rejected.values());
            peer.rejections = rejected.cloned().collect();
            if is_settled {
                (peer.settled, peer.is_lagging) = (generation, false);
                peer.wants_listeners = self.subscriptions.contains_key(&Kind::Listener);
            }
        });
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.status.send_modify(|status| drop(status.peers.remove(&self.number)));
        tracing::info!(stream = self.number, "an Envoy has disconnected");
    }
}

impl Subscription {
    /// The response that brings Envoy up to date. `None` if it needs none.
    fn update<P: Protocol>(
        &mut self,
        kind: Kind,
        all: &Resources,
        nonce: u64,
    ) -> Option<P::Response> {
        let (mut changed, mut removed) = (Vec::new(), Vec::new());
        for difference in self.sent.diff(all) {
            match difference {
                DiffItem::Add(name, new) | DiffItem::Update { new: (name, new), .. } => {
                    changed.push((name.clone(), new.version));
                }
                DiffItem::Remove(name, _) => removed.push(name.to_string()),
            }
        }
        self.sent = all.clone();
        if !std::mem::take(&mut self.is_owed) && changed.is_empty() && removed.is_empty() {
            return None;
        }
        self.rejected.retain(|name, one| all.get(name).is_some_and(|it| it.version == one.version));
        let names: Vec<_> = changed.iter().map(|(name, _)| name.clone()).collect();
        self.unanswered.push_back((nonce, changed));
        Some(P::respond(Update { kind, nonce, all, changed: &names, removed }))
    }

    /// Takes Envoy's answer to the response `nonce`, which also stands for any earlier ones.
    fn answered(&mut self, kind: Kind, nonce: u64, error: Option<&str>, is_incremental: bool) {
        let count = self.unanswered.iter().take_while(|(sent, _)| *sent <= nonce).count();
        let mut batch: Vec<_> =
            self.unanswered.drain(..count).flat_map(|(_, batch)| batch).collect();
        let Some(error) = error else { return };
        batch
            .retain(|(name, version)| self.sent.get(name).is_some_and(|it| it.version == *version));
        let (mut named, others): (Vec<_>, Vec<_>) =
            batch.into_iter().partition(|(name, _)| error.contains(&**name));
        if named.is_empty() && !self.rejected.keys().any(|name| error.contains(&**name)) {
            named = others;
        } else if is_incremental {
            // For some faults Envoy drops a whole response, so the others go again.
            others.iter().for_each(|(name, _)| drop(self.sent.remove(name)));
        }
        let reason: Arc<str> = safe_reason(error).into();
        for (name, version) in named {
            tracing::error!(
                kind = kind.name(),
                name = &*name,
                reason = &*reason,
                "Envoy has rejected a resource"
            );
            self.rejected
                .insert(name.clone(), Rejection { kind, name, version, reason: reason.clone() });
        }
    }
}
