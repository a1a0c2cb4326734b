//! `/status`: the state of this node, and of the services that it depends on.

use super::node::Node;
use crate::audit::history::Reach;
use crate::base::format::time::Timestamp;
use crate::base::telemetry::health::Calls;
use crate::base::telemetry::metrics;
use crate::config::Snapshot;
use crate::control::writer::{Reloads, View};
use crate::policy::variables::Source;
use crate::server::admin::request::{AdminRequest, AdminResponse, AdminResult};
use crate::server::envoy::ads::ConnectedEnvoy;
use crate::store::StoreConfig;
use crate::token::{KeyStatus, provider_name};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::time::SystemTime;

/// The most errors of unfit objects that are shown.
const MAX_UNFIT: usize = 20;

#[derive(Deserialize, Serialize)]
pub struct Status {
    pub version: String,
    pub started: Timestamp,
    pub revision: String,
    /// What needs attention, in words. Each also shows in a field below.
    pub problems: Vec<String>,
    pub reload: Reloads,
    pub issuers: Vec<IssuerStatus>,
    /// Those that a variable names, and any other that has been called.
    pub providers: BTreeMap<String, Calls>,
    pub store: StoreStatus,
    /// The stores of limits and sessions, by their addresses.
    pub redis: Vec<RedisStatus>,
    /// `None` without the `envoy` key, since only a managed Envoy stays connected.
    pub envoys: Option<Vec<ConnectedEnvoy>>,
    pub history: Reach,
}

#[derive(Deserialize, Serialize)]
pub struct IssuerStatus {
    pub name: String,
    pub url: String,
    #[serde(flatten)]
    pub keys: KeyStatus,
}

#[derive(Deserialize, Serialize)]
pub struct RedisStatus {
    pub address: String,
    #[serde(flatten)]
    pub calls: Calls,
}

#[derive(Deserialize, Serialize)]
pub struct StoreStatus {
    /// `embedded` or `etcd`.
    pub kind: String,
    pub revision: u64,
    pub objects: usize,
    /// How many of the objects are revocations in force.
    pub revocations: usize,
    /// Why the node cannot follow the store.
    pub error: Option<String>,
    pub full: bool,
    /// The errors of the objects that do not fit this node.
    pub unfit: Vec<String>,
}

pub fn report(AdminRequest { view, .. }: &AdminRequest, node: &Node) -> AdminResult {
    let snapshot = node.snapshot();
    let named = snapshot.router.variable_policy().all_sources().filter_map(Source::provider);
    // The calls for keys and to Redis show under the name of each issuer and server.
    let called = metrics::all()
        .providers
        .all()
        .into_iter()
        .filter(|(name, _)| !["jwks", "redis"].contains(name));
    let providers = named.map(|name| (name, Calls::default())).chain(called);
    let redis = snapshot.platform.resources.clients.redis.health().into_iter();
    let mut status = Status {
        version: env!("CARGO_PKG_VERSION").to_owned(),
        started: node.started,
        revision: snapshot.revision.to_string(),
        problems: Vec::new(),
        reload: view.reloads.clone(),
        issuers: issuers(&snapshot),
        providers: providers.map(|(name, calls)| (name.to_owned(), calls)).collect(),
        store: store(view, &snapshot),
        redis: redis.map(|(address, calls)| RedisStatus { address, calls }).collect(),
        envoys: snapshot.envoy.as_ref().map(|_| node.envoys.borrow().envoys()),
        history: node.audit().history.reach(),
    };
    status.problems = status.find_problems();
    AdminResponse::ok(&status)
}

fn issuers(snapshot: &Snapshot) -> Vec<IssuerStatus> {
    let configured = snapshot.verifier.issuers().iter().map(|issuer| IssuerStatus {
        name: issuer.name.to_string(),
        url: issuer.current_url(),
        keys: issuer.keys.status(),
    });
    let of_logins = snapshot.platform.resources.verifiers.provider_keys().into_iter();
    let of_logins =
        of_logins.map(|(url, keys)| IssuerStatus { name: provider_name(&url), url, keys });
    configured.chain(of_logins).collect()
}

fn store(view: &View, snapshot: &Snapshot) -> StoreStatus {
    let is_etcd = matches!(snapshot.server_settings.store, Some(StoreConfig::Etcd(_)));
    let (now, unfit) = (SystemTime::now(), view.compiled.broken().errors().take(MAX_UNFIT));
    StoreStatus {
        kind: if is_etcd { "etcd" } else { "embedded" }.to_owned(),
        revision: view.stored.revision,
        objects: view.stored.without_flushes().entries.len(),
        revocations: view.compiled.revocations.iter().filter(|one| one.holds_at(now)).count(),
        error: view.store_fault.borrow().as_ref().map(ToString::to_string),
        full: metrics::all().store_full.get() > 0,
        unfit: unfit.map(|(_, error)| format!("{}: {}", error.location, error.message)).collect(),
    }
}

impl Status {
    fn find_problems(&self) -> Vec<String> {
        let Self { reload, store, .. } = self;
        let mut all = Vec::new();
        all.extend(reload.error.iter().map(|it| format!("the latest files are refused: {it}")));
        all.extend(
            reload.files_behind.then(|| "the files keep changing, or do not answer".to_owned()),
        );
        for IssuerStatus { name, keys, .. } in &self.issuers {
            all.extend(
                keys.error.iter().map(|it| format!("cannot fetch the keys of {name}: {it}")),
            );
        }
        let redis = self.redis.iter().map(|it| (format!("Redis at {}", it.address), &it.calls));
        for (name, calls) in
            self.providers.iter().map(|(name, calls)| (name.clone(), calls)).chain(redis)
        {
            all.extend(calls.is_failing().then(|| format!("the latest call to {name} failed")));
        }
        all.extend(store.error.iter().map(|it| {
            format!("cannot follow the store, so revocations and flushes do not arrive: {it}")
        }));
        all.extend(store.full.then(|| "etcd is full, so nothing can be revoked".to_owned()));
        all.extend(store.unfit.iter().map(|it| format!("a stored object does not fit: {it}")));
        let envoys = self.envoys.iter().flatten();
        all.extend(envoys.flat_map(|envoy| envoy.rejections.clone()));
        all.extend(
            self.envoys
                .as_ref()
                .is_some_and(Vec::is_empty)
                .then(|| "no Envoy is connected".to_owned()),
        );
        all
    }
}
