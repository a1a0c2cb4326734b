//! The task that keeps the catalog current. It gives Envoy a change's resources before any Check can
//! name them, and takes the old ones away only when none can, so that no request fails.

use super::catalog::{Catalog, Kind};
use super::status::{Rejection, Status};
use crate::base::erased::Erased;
use crate::config::{ManagedEnvoy, Snapshot};
use crate::control::proposal::{Proposal, Proposals};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::watch;
use tokio::time::{Instant, timeout};

/// How long a change waits for Envoy. After that it takes effect, and requests that need its new
/// resources get 503 until Envoy has them.
const ANSWER_LIMIT: Duration = Duration::from_secs(3);
/// How often retired resources, and certificates that are references, are looked at.
const TICK: Duration = Duration::from_millis(500);

struct Distributor {
    snapshots: watch::Receiver<Arc<Snapshot>>,
    catalogs: watch::Sender<Arc<Catalog>>,
    status: watch::Sender<Status>,
    /// The version of the secrets that the catalog was made with.
    secrets_version: u64,
}

pub fn start(
    mut snapshots: watch::Receiver<Arc<Snapshot>>,
    proposals: Proposals,
    status: watch::Sender<Status>,
) -> watch::Receiver<Arc<Catalog>> {
    let snapshot = snapshots.borrow_and_update().clone();
    let secrets_version = snapshot.secrets.version();
    let first = snapshot
        .envoy
        .as_ref()
        .map(|envoy| Catalog::default().updated(envoy, Some(Instant::now())));
    let (catalogs, receiver) = watch::channel(Arc::new(first.unwrap_or_default()));
    tokio::spawn(Distributor { snapshots, catalogs, status, secrets_version }.run(proposals));
    receiver
}

impl Distributor {
    async fn run(mut self, mut proposals: Proposals) {
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                Some(proposal) = proposals.recv() => self.consider(proposal).await,
                changed = self.snapshots.changed() => if changed.is_err() { return },
                _ = ticks.tick() => if !self.is_due() { continue },
            }
            self.follow_snapshot().await;
        }
    }

    fn catalog(&self) -> Arc<Catalog> {
        self.catalogs.borrow().clone()
    }

    fn is_due(&self) -> bool {
        self.catalog().has_expired(Instant::now())
            || self.snapshots.borrow().secrets.version() != self.secrets_version
    }

    fn publish(&self, mut catalog: Catalog) -> u64 {
        let generation = self.catalog().generation + 1;
        catalog.generation = generation;
        self.catalogs.send_replace(Arc::new(catalog));
        generation
    }

    /// Runs off the request threads, since ten thousand clusters take a while to encode.
    async fn updated(&self, envoy: Erased<ManagedEnvoy>, now: Option<Instant>) -> Catalog {
        let catalog = self.catalog();
        let updated = tokio::task::spawn_blocking(move || catalog.updated(&envoy, now)).await;
        updated.unwrap_or_else(|_| Catalog::clone(&self.catalog()))
    }

    async fn follow_snapshot(&mut self) {
        let snapshot = self.snapshots.borrow_and_update().clone();
        self.secrets_version = snapshot.secrets.version();
        self.publish(match snapshot.envoy.clone() {
            Some(envoy) => self.updated(envoy, Some(Instant::now())).await,
            None => Catalog::default(),
        });
    }

    /// Offers a change to every Envoy, answers the reloader, and waits for what that does.
    async fn consider(&self, proposal: Proposal) {
        let (earlier, proposed) =
            (self.catalog(), self.updated(proposal.envoy.clone(), None).await);
        // A refused file is tried again and again. Offering its rejected resources alone first keeps
        // the others from coming and going each time.
        let mut retried = Catalog::clone(&earlier);
        for Rejection { kind, name, version, .. } in &self.status.borrow().refused {
            let again = proposed.of(*kind).get(name).filter(|it| it.version == *version);
            retried.of_mut(*kind).extend(again.map(|resource| (name.clone(), resource.clone())));
        }
        let mut rejections = self.offer(retried, &earlier).await;
        if rejections.is_empty() {
            rejections = self.offer(proposed, &earlier).await;
        }
        let reasons: Vec<String> = rejections.iter().map(ToString::to_string).collect();
        if !rejections.is_empty() && proposal.can_be_refused {
            self.publish(Catalog::clone(&earlier));
            self.status.send_modify(|status| status.refused = rejections);
        } else {
            self.status.send_modify(|status| status.refused.clear());
        }
        proposal.answer(reasons).await;
    }

    /// Publishes `catalog`, and returns what any Envoy rejects of it that is not in `earlier`.
    async fn offer(&self, catalog: Catalog, earlier: &Catalog) -> Vec<Rejection> {
        let current = self.catalog();
        if Kind::ALL.into_iter().all(|kind| catalog.of(kind) == current.of(kind)) {
            return Vec::new();
        }
        let generation = self.publish(catalog);
        let has_answers = |status: &Status| {
            status.peers.values().all(|peer| peer.is_lagging || peer.settled >= generation)
        };
        if timeout(ANSWER_LIMIT, self.status.subscribe().wait_for(has_answers)).await.is_err() {
            tracing::warn!(
                "an Envoy is slow to take a change; until it has, it answers 503 for a new or changed upstream"
            );
            self.status.send_modify(|status| {
                status
                    .peers
                    .values_mut()
                    .for_each(|peer| peer.is_lagging = peer.settled < generation);
            });
        }
        let is_new = |one: &&Rejection| {
            earlier.of(one.kind).get(&one.name).is_none_or(|it| it.version != one.version)
        };
        self.status.borrow().current_rejections().filter(is_new).cloned().collect()
    }
}
