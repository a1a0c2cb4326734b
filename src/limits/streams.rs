//! Notices a route whose `limit-conn` does nothing, because Envoy opens no ext_proc streams for it.

use super::redis::key;
use super::{Claim, Name, Redis};
use quick_cache::sync::Cache;
use std::sync::{Arc, LazyLock};
use std::time::Duration;
use tokio::time::Instant;

const PATIENCE: Duration = Duration::from_secs(2);
/// How often a route is looked at, at most.
const INTERVAL: Duration = Duration::from_secs(60);
const MAX_ROUTES: usize = 16_384;

/// By route: when a stream was last noted, and when one was last looked for.
static SEEN: LazyLock<Cache<String, Instant>> = LazyLock::new(|| Cache::new(MAX_ROUTES));
static AWAITED: LazyLock<Cache<String, Instant>> = LazyLock::new(|| Cache::new(MAX_ROUTES));

fn is_recent(times: &Cache<String, Instant>, route: &str) -> bool {
    times.get(route).is_some_and(|time| time.elapsed() < INTERVAL)
}

/// Nodes that share a Redis tell each other there, since the stream may go to any of them.
fn shared_note(route: &str, claims: &[Claim]) -> Option<(Arc<Redis>, String)> {
    let redis = claims.iter().find_map(|claim| Redis::by_id(claim.redis?))?;
    Some((redis, key("streams", None, Name::of_texts(&[route]))))
}

pub fn saw_stream(route: &str, claims: &[Claim]) {
    if is_recent(&SEEN, route) {
        return;
    }
    SEEN.insert(route.to_owned(), Instant::now());
    if let Some((redis, key)) = shared_note(route, claims) {
        tokio::spawn(async move {
            redis
                .command::<()>(
                    redis::cmd("SET").arg(key).arg(1).arg("EX").arg(2 * INTERVAL.as_secs()),
                )
                .await
        });
    }
}

/// Call it when a Check with these claims is allowed.
pub fn expect_stream(route: &str, claims: &[Claim]) {
    if is_recent(&SEEN, route) || is_recent(&AWAITED, route) {
        return;
    }
    AWAITED.insert(route.to_owned(), Instant::now());
    let (note, route) = (shared_note(route, claims), route.to_owned());
    tokio::spawn(async move {
        tokio::time::sleep(PATIENCE).await;
        let elsewhere = match note {
            Some((redis, key)) => {
                redis.command(redis::cmd("EXISTS").arg(key)).await.unwrap_or(true)
            }
            None => false,
        };
        if !elsewhere && !is_recent(&SEEN, &route) {
            let remedy = "add the filter envoy.filters.http.ext_proc after ext_authz, as envoy/envoy.yaml has it";
            tracing::error!(
                route,
                remedy,
                "limit-conn limits nothing: Envoy opens no envoy.filters.http.ext_proc stream for the route"
            );
        }
    });
}
