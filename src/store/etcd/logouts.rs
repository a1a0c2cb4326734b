//! Stores logouts in etcd, each as a key with no value, outside the objects' key range.

use super::calls::{Keys, delete, put};
use super::keyspace::Etcd;
use super::proto::KeyValue;
use crate::model::logouts::{Batch, Logout, Logouts};
use crate::store::StoreError;
use std::collections::BTreeSet;

impl Etcd {
    fn logout_key(&self, name: impl std::fmt::Display) -> Vec<u8> {
        format!("{}/logouts/{name}", self.layout.prefix).into()
    }

    fn logout_keys(&self) -> Keys {
        (self.logout_key(""), format!("{}/logouts0", self.layout.prefix).into())
    }

    /// Reads the stored logouts into `logouts`. Returns the etcd revision at which they were read.
    pub(super) async fn learn_logouts(&self, logouts: &Logouts) -> Result<i64, StoreError> {
        let mut stored = BTreeSet::new();
        let take = |page: &[KeyValue]| stored.extend(page.iter().filter_map(logout_in));
        let revision = self.client.read_pages(self.logout_keys(), 0, take).await?;
        logouts.reconcile(&stored);
        Ok(revision)
    }

    pub(super) async fn follow_logouts(&self, logouts: &Logouts) -> Result<(), StoreError> {
        let revision = self.learn_logouts(logouts).await?;
        let mut watch = self.client.watch_after(self.logout_keys(), revision).await?;
        while let Some(events) = self.client.next_events(&mut watch).await? {
            let those = |are_deleted| {
                let events = events.iter().filter(move |event| event.is_delete == are_deleted);
                events.filter_map(|event| logout_in(event.kv.as_ref()?))
            };
            logouts.learn(those(false));
            logouts.requeue(those(true));
        }
        Ok(())
    }

    pub(super) async fn put_logouts(&self, batch: &Batch) -> Result<(), StoreError> {
        let added = batch.added.iter().map(|logout| put(self.logout_key(logout), Vec::new()));
        let dropped =
            batch.floor.map(|floor| delete((self.logout_key(""), self.logout_key(floor))));
        self.client.transact(Vec::new(), added.chain(dropped).collect()).await?;
        self.note_written(batch.added.len(), 0, None).await;
        Ok(())
    }
}

fn logout_in(pair: &KeyValue) -> Option<Logout> {
    Logout::parse(std::str::from_utf8(&pair.key).ok()?.rsplit_once('/')?.1)
}
