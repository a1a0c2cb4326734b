//! Synchronizes this node's list of logouts with the store's.
//!
//! Logouts are stored apart from the objects, and do not change the revision. So a logout builds no
//! snapshot, waits for no Admin API write, and reaches even a node that has broken objects.

use super::backend::ObjectStore;
use super::error::StoreError;
use crate::model::logouts::Logouts;
use std::sync::Arc;
use std::time::Duration;
use tokio::task::JoinSet;

/// Logouts per write. Below etcd's limit of 128 operations in a transaction.
const BATCH: usize = 100;
const RETRY: Duration = Duration::from_millis(500);

/// Owns the tasks that save and watch logouts. Dropping it stops them.
pub struct LogoutSync {
    _tasks: JoinSet<()>,
}

impl LogoutSync {
    pub fn start(store: Arc<dyn ObjectStore>, logouts: &Arc<Logouts>) -> Self {
        let mut tasks = JoinSet::new();
        tasks.spawn(save(store.clone(), logouts.clone()));
        tasks.spawn(follow(store, logouts.clone()));
        Self { _tasks: tasks }
    }
}

/// Logs a fault unless it is the same as the last, and waits before the next try.
async fn back_off(fault: &StoreError, last: &mut String, message: &str) {
    if *last != fault.to_string() {
        *last = fault.to_string();
        tracing::warn!(error = %fault, "{message}");
    }
    tokio::time::sleep(RETRY).await;
}

async fn save(store: Arc<dyn ObjectStore>, logouts: Arc<Logouts>) {
    let mut last = String::new();
    loop {
        let batch = logouts.next_batch(BATCH).await;
        match store.add_logouts(&batch).await {
            Ok(()) => {
                logouts.note_saved(&batch);
                last.clear();
            }
            Err(fault) => back_off(&fault, &mut last, "cannot save logouts").await,
        }
    }
}

async fn follow(store: Arc<dyn ObjectStore>, logouts: Arc<Logouts>) {
    let mut last = String::new();
    loop {
        let fault = store.watch_logouts(&logouts).await;
        back_off(&fault, &mut last, "cannot follow other nodes' logouts").await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::logouts::{Batch, Logout};
    use crate::store::contents::Contents;
    use crate::store::etcd::{EtcdSettings, EtcdTls};
    use crate::store::{StoreConfig, at};
    use std::process::Stdio;
    use tokio::io::{AsyncBufReadExt, BufReader};

    async fn keeps_those_from_the_floor_on(config: &StoreConfig) {
        let (store, logout) = (at(config).unwrap(), |time| Logout::of("id", time));
        for (times, floor) in [([8, 9], None), ([9, 10], Some(logout(9)))] {
            store.add_logouts(&Batch { added: times.map(logout).into(), floor }).await.unwrap();
        }
        assert_eq!(store.read().await.unwrap().revision, 0);
        store.replace(&Contents::default()).await.unwrap();
        let read = Logouts::new(10);
        store.read_logouts(&read).await.unwrap();
        assert_eq!([8, 9, 10].map(|time| read.has_ended(logout(time))), [false, true, true]);
    }

    #[tokio::test]
    async fn redb_drops_what_is_below_the_floor_and_an_import_drops_none() {
        let folder = tempfile::tempdir().unwrap();
        keeps_those_from_the_floor_on(&StoreConfig::File(folder.path().join("store.redb"))).await;
    }

    #[tokio::test]
    #[ignore = "needs etcd: run scripts/test"]
    async fn etcd_drops_what_is_below_the_floor_and_an_import_drops_none() {
        let folder = tempfile::tempdir().unwrap();
        let url = format!("http://127.0.0.1:{}", crate::limits::tests::process::free_port());
        let mut etcd = tokio::process::Command::new("etcd")
            .args(["--listen-client-urls", &url, "--advertise-client-urls", &url])
            .args(["--listen-peer-urls", "http://127.0.0.1:0"])
            .current_dir(&folder)
            .stderr(Stdio::piped())
            .kill_on_drop(true)
            .spawn()
            .unwrap();
        let mut log = BufReader::new(etcd.stderr.take().unwrap()).lines();
        while !log.next_line().await.unwrap().unwrap().contains("ready to serve client") {}
        let (endpoints, prefix) = (vec![url.parse().unwrap()], "/fleet".to_owned());
        let tls = EtcdTls::default();
        let settings = EtcdSettings { endpoints, prefix, login: None, tls, compacts: true };
        keeps_those_from_the_floor_on(&StoreConfig::Etcd(Box::new(settings))).await;
    }
}
