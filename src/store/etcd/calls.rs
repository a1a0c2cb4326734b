//! Wrappers for the etcd calls that the store uses: range, transaction, compaction and watch.

use super::client::Client;
use super::failure::Failure;
use super::proto::kv_client::KvClient;
use super::proto::operation::Request as Action;
use super::proto::watch_client::WatchClient;
use super::proto::watch_response::Event;
use super::proto::{
    CompactionRequest, Compare, Delete, KeyValue, Operation, Put, RangeRequest, RangeResponse,
    TxnRequest, TxnResponse, WatchRequest, WatchResponse, compare, watch_request,
};
use crate::store::StoreError;
use futures_util::{StreamExt, stream};
use tonic::{Response, Streaming};

const PAGE: i64 = 5000;
const MAX_REPLY_BYTES: usize = 1 << 30;
/// Operations per nested transaction. etcd allows 128, counting those of the outer transaction, so
/// two levels of this size fit.
const FAN_OUT: usize = 60;
/// The most operations that [`nested`] fits in one transaction.
pub const MAX_OPERATIONS: usize = FAN_OUT * FAN_OUT;

/// A half-open range of keys. An empty end means just the first key.
pub type Keys = (Vec<u8>, Vec<u8>);

pub fn only(key: Vec<u8>) -> Keys {
    (key, Vec::new())
}

pub fn put(key: Vec<u8>, value: Vec<u8>) -> Operation {
    Operation { request: Some(Action::Put(Put { key, value })) }
}

pub fn delete((key, range_end): Keys) -> Operation {
    Operation { request: Some(Action::Delete(Delete { key, range_end })) }
}

pub fn nested(operations: impl Iterator<Item = Operation>) -> Vec<Operation> {
    let mut operations = operations.peekable();
    let group = || {
        operations.peek()?;
        let success = operations.by_ref().take(FAN_OUT).collect();
        Some(Operation { request: Some(Action::Txn(TxnRequest { compare: Vec::new(), success })) })
    };
    std::iter::from_fn(group).collect()
}

/// A condition that holds if the key was last written at `revision`. Zero means that it is absent.
pub fn written_at(key: Vec<u8>, revision: u64) -> Compare {
    Compare { target: compare::Target::Mod.into(), key, mod_revision: Some(revision.cast_signed()) }
}

fn revision_of(reply: TxnResponse) -> Result<u64, StoreError> {
    let revision = reply.header.unwrap_or_default().revision.cast_unsigned();
    Some(revision).filter(|_| reply.succeeded).ok_or(StoreError::Conflict)
}

impl Client {
    async fn range(&self, request: RangeRequest) -> Result<RangeResponse, StoreError> {
        let call = async |channel, request| {
            KvClient::new(channel).max_decoding_message_size(MAX_REPLY_BYTES).range(request).await
        };
        self.call_with_failover(|| request.clone(), call).await
    }

    /// Returns the key as of `revision` (zero for the latest), and etcd's current revision.
    pub async fn get(
        &self,
        key: Vec<u8>,
        revision: i64,
    ) -> Result<(Option<KeyValue>, i64), StoreError> {
        let mut reply =
            self.range(RangeRequest { key, revision, ..RangeRequest::default() }).await?;
        Ok((reply.kvs.pop(), reply.header.unwrap_or_default().revision))
    }

    pub async fn has_any(&self, (key, range_end): Keys) -> Result<bool, StoreError> {
        let request = RangeRequest { key, range_end, limit: 1, revision: 0, keys_only: true };
        Ok(!self.range(request).await?.kvs.is_empty())
    }

    /// Reads a range page by page, all at `revision` (zero for the latest). Returns the revision
    /// used.
    pub async fn read_pages(
        &self,
        (mut key, end): Keys,
        mut revision: i64,
        mut take: impl FnMut(&[KeyValue]),
    ) -> Result<i64, StoreError> {
        loop {
            let range_end = end.clone();
            let request = RangeRequest { key, range_end, limit: PAGE, revision, keys_only: false };
            let page = self.range(request).await?;
            if revision == 0 {
                revision = page.header.unwrap_or_default().revision;
            }
            take(&page.kvs);
            match page.kvs.last().filter(|_| page.more) {
                Some(last) => key = [last.key.as_slice(), &[0]].concat(),
                None => return Ok(revision),
            }
        }
    }

    /// Runs an idempotent transaction, retrying on other endpoints. Returns its revision.
    pub async fn transact(
        &self,
        compare: Vec<Compare>,
        success: Vec<Operation>,
    ) -> Result<u64, StoreError> {
        let request = TxnRequest { compare, success };
        let call = async |channel, request| KvClient::new(channel).txn(request).await;
        revision_of(self.call_with_failover(|| request.clone(), call).await?)
    }

    /// Runs a transaction without retries: after a lost response, a retry would mistake the first
    /// attempt for another node's write.
    pub async fn transact_once(
        &self,
        compare: Vec<Compare>,
        success: Vec<Operation>,
    ) -> Result<u64, StoreError> {
        let request = TxnRequest { compare, success };
        let call = async |channel, request| KvClient::new(channel).txn(request).await;
        revision_of(self.call_once(|| request.clone(), call).await?)
    }

    /// Deletes keys outside a transaction, which is the only kind of delete that a full etcd
    /// accepts.
    pub async fn remove(&self, (key, range_end): Keys) -> Result<(), StoreError> {
        let request = Delete { key, range_end };
        let call = async |channel, request| KvClient::new(channel).delete_range(request).await;
        self.call_with_failover(|| request.clone(), call).await.map(drop)
    }

    /// Drops the history of every key in etcd before `revision`, and waits until the space is free.
    pub async fn compact(&self, revision: i64) -> Result<(), StoreError> {
        let call = async |channel, request| match KvClient::new(channel).compact(request).await {
            Err(status) if Failure::of(&status) == Failure::Compacted => Ok(Response::new(())),
            outcome => outcome.map(|reply| reply.map(drop)),
        };
        self.call_once(|| CompactionRequest { revision, physical: true }, call).await
    }

    pub async fn watch_after(
        &self,
        (key, range_end): Keys,
        revision: i64,
    ) -> Result<Streaming<WatchResponse>, StoreError> {
        let create = Some(watch_request::Create { key, range_end, start_revision: revision + 1 });
        // Keep the request stream open, since the watch ends with it.
        let requests =
            || stream::iter([WatchRequest { create: create.clone() }]).chain(stream::pending());
        let call = async |channel, request| {
            WatchClient::new(channel)
                .max_decoding_message_size(MAX_REPLY_BYTES)
                .watch(request)
                .await
        };
        self.call_with_failover(requests, call).await
    }

    /// Waits for the watch's next events. `None` if etcd has closed the watch.
    pub async fn next_events(
        &self,
        watch: &mut Streaming<WatchResponse>,
    ) -> Result<Option<Vec<Event>>, StoreError> {
        let lost = |status| self.describe("the watched endpoint", &status);
        let Some(reply) = watch.message().await.map_err(lost)? else { return Ok(None) };
        if reply.canceled {
            let reason = Some(reply.cancel_reason).filter(|reason| !reason.is_empty());
            let reason = reason.unwrap_or_else(|| "its history was compacted".to_owned());
            return Err(StoreError::Unavailable(format!("etcd ended the watch: {reason}")));
        }
        Ok(Some(reply.events))
    }
}
