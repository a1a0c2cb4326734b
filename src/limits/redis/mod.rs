//! Rate-limit counters in Redis. Each decision is one Lua script, since a transaction cannot branch
//! on what it reads.

use super::counter::{CountRequest, StoreError, Verdict, micros};
use crate::base::digest::Digest;
use crate::clients::redis::{Idempotence, LuaScript, Redis};
use crate::clients::service::ServiceError;
use std::time::Duration;

/// The key prefix. `1` is the stored format's version: data under it must stay readable.
const PREFIX: &str = "ezauthz:1";

static COUNT: LuaScript = LuaScript::new(include_str!("count.lua"));
static SLOTS: LuaScript = LuaScript::new(include_str!("slots.lua"));

/// Builds a Redis key. `hash_tag` puts related keys in one cluster slot.
pub(super) fn key(kind: &str, hash_tag: Option<Digest>, name: Digest) -> String {
    hash_tag.map_or_else(
        || format!("{PREFIX}:{kind}:{name}"),
        |limit| format!("{PREFIX}:{kind}:{{{limit}}}:{name}"),
    )
}

/// A request ID that is unique across all nodes.
pub(super) fn request_name() -> String {
    uuid::Uuid::new_v4().simple().to_string()
}

/// Builds the keys and arguments for `count.lua`.
pub(super) fn describe(request: &CountRequest) -> (Vec<String>, Vec<String>) {
    let keys: Vec<_> = request
        .counters
        .iter()
        .map(|counter| key(counter.algorithm.name(), request.hash_tag, counter.name))
        .collect();
    let mut arguments = vec![request_name()];
    for algorithm in request.counters.iter().map(|counter| counter.algorithm) {
        arguments.push(algorithm.name().to_owned());
        arguments.extend(algorithm.parameters(micros));
    }
    (keys, arguments)
}

pub async fn count(redis: &Redis, request: &CountRequest) -> Result<Vec<Verdict>, StoreError> {
    let (keys, arguments) = describe(request);
    let replies: Vec<(bool, u64, u64)> = redis
        .evaluate(&COUNT, Idempotence::NotIdempotent, &keys, &arguments)
        .await
        .map_err(failed)?;
    let verdict = |(admits, remaining, time)| Verdict {
        admits,
        remaining,
        time: Duration::from_micros(time),
    };
    Ok(replies.into_iter().map(verdict).collect())
}

/// Runs `slots.lua`, which documents the arguments.
pub async fn slots(
    redis: &Redis,
    keys: &[String],
    arguments: &[String],
) -> Result<Vec<u64>, StoreError> {
    redis.evaluate(&SLOTS, Idempotence::Idempotent, keys, arguments).await.map_err(failed)
}

fn failed(ServiceError(error): ServiceError) -> StoreError {
    StoreError(format!("Redis: {error}"))
}
