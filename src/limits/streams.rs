//! Detects a route whose `limit-conn` cannot count because Envoy opens no `ext_proc` streams for
//! it.
//!
//! A Check does not say which filters Envoy runs, so only a stream proves that the filter is there.
//! Until one arrives, the requests already allowed count as in flight.

use super::redis::key;
use crate::base::cache::lock;
use crate::base::digest::Digest;
use crate::clients::redis::{Redis, RedisClients};
use crate::model::refusal::Refusal;
use crate::model::slot::{SlotRequest, Slots};
use quick_cache::sync::Cache;
use std::convert::Infallible;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock, Mutex};
use std::time::Duration;
use tokio::time::Instant;

/// How long a stream may take to follow its Check.
const PATIENCE: Duration = Duration::from_secs(2);
const POLL: Duration = Duration::from_millis(50);
/// How long one stream counts as proof for its route. Also how long a route is refused before one
/// trial request is allowed, since a refused request opens no stream.
const INTERVAL: Duration = Duration::from_secs(10);
/// The most requests in a row that may lack a stream. A few do normally: their stream goes to
/// another node, or their client has left.
const MAX_UNANSWERED: u64 = 16;
const NOTE_LIFETIME: Duration = Duration::from_secs(120);
const MAX_ROUTES: usize = 16_384;

const REMEDY: &str = "add the filter envoy.filters.http.ext_proc after ext_authz, as envoy/envoy.yaml \
    has it. If Envoy sends all its streams to another node, let it balance them, or count in Redis";

/// What this node knows of Envoy's streams.
pub struct Streams {
    routes: LazyLock<Cache<String, Arc<Mutex<Watch>>>>,
    /// Whether this node has seen a stream for any route.
    has_any: AtomicBool,
    redis: Arc<RedisClients>,
}

/// What is known of one route's streams.
#[derive(Default)]
struct Watch {
    last_stream: Option<Instant>,
    /// The number of requests allowed since `last_stream`.
    unanswered: u64,
    last_passed: Option<Instant>,
    refusing_since: Option<Instant>,
    /// When a stream was last announced to other nodes through Redis.
    last_note: Option<Instant>,
}

#[derive(Debug, PartialEq, Eq)]
enum Turn {
    Pass,
    /// Wait for an earlier request's stream to arrive.
    Wait,
    Refuse {
        is_first: bool,
    },
}

fn is_within(time: Option<Instant>, span: Duration) -> bool {
    time.is_some_and(|time| time.elapsed() < span)
}

impl Watch {
    fn saw_stream(&mut self) {
        *self = Self {
            last_stream: Some(Instant::now()),
            last_note: self.last_note,
            ..Self::default()
        };
    }

    /// Decides on one request. `allowance` is how many requests may pass without a stream.
    fn turn(&mut self, allowance: u64) -> Turn {
        if is_within(self.last_stream, INTERVAL) {
            return Turn::Pass;
        }
        let is_retry = self.refusing_since.is_some_and(|since| since.elapsed() >= INTERVAL);
        if self.unanswered < allowance || is_retry {
            self.unanswered += 1;
            (self.last_passed, self.refusing_since) = (Some(Instant::now()), None);
            Turn::Pass
        } else if is_within(self.last_passed, PATIENCE) {
            Turn::Wait
        } else {
            let is_first = self.refusing_since.is_none();
            self.refusing_since.get_or_insert_with(Instant::now);
            Turn::Refuse { is_first }
        }
    }
}

impl Streams {
    pub(super) fn new(redis: Arc<RedisClients>) -> Self {
        let has_any = AtomicBool::new(false);
        Self { routes: LazyLock::new(|| Cache::new(MAX_ROUTES)), has_any, redis }
    }

    fn watching<T>(&self, route: &str, edit: impl FnOnce(&mut Watch) -> T) -> T {
        let Ok(watch) =
            self.routes.get_or_insert_with(route, || Ok::<_, Infallible>(Arc::default()));
        edit(&mut lock(&watch))
    }

    /// The Redis and key where nodes announce a route's streams, which may go to any node.
    fn shared_note(
        &self,
        route: &str,
        slot_requests: &[SlotRequest],
    ) -> Option<(Arc<Redis>, String)> {
        let redis =
            slot_requests.iter().find_map(|slot_request| self.redis.by_id(slot_request.redis?))?;
        Some((redis, key("streams", None, Digest::of_texts(&[route]))))
    }

    async fn is_seen_elsewhere(&self, route: &str, slot_requests: &[SlotRequest]) -> bool {
        let Some((redis, key)) = self.shared_note(route, slot_requests) else { return false };
        redis.command(redis::cmd("EXISTS").arg(key)).await.unwrap_or(false)
    }

    /// Notes that Envoy has opened a stream for `route`.
    pub fn saw(&self, route: &str, slot_requests: &[SlotRequest]) {
        self.has_any.store(true, Ordering::Relaxed);
        let is_due = self.watching(route, |watch| {
            watch.saw_stream();
            let is_due = !is_within(watch.last_note, INTERVAL);
            watch.last_note = if is_due { watch.last_stream } else { watch.last_note };
            is_due
        });
        if let Some((redis, key)) = is_due.then(|| self.shared_note(route, slot_requests)).flatten()
        {
            let note =
                redis::cmd("SET").arg(key).arg(1).arg("EX").arg(NOTE_LIFETIME.as_secs()).take();
            tokio::spawn(async move { redis.command::<()>(&note).await });
        }
    }

    /// Call before allowing a Check with these slot requests. Fails if the route gets no streams,
    /// so that the request would go uncounted.
    pub async fn expect(&self, route: &str, slot_requests: &[SlotRequest]) -> Result<(), Refusal> {
        let strict = slot_requests
            .iter()
            .filter(|slot_request| !slot_request.is_dry_run && !slot_request.allows_degradation);
        let sizes = strict.flat_map(|slot_request| &slot_request.slots);
        // `None` if every limit is a dry run or allows degradation, and so may go uncounted.
        let room = sizes.map(Slots::size).min();
        let allowance = match room {
            _ if self.has_any.load(Ordering::Relaxed) => MAX_UNANSWERED,
            room => room.unwrap_or(1).min(MAX_UNANSWERED),
        };
        let started = Instant::now();
        loop {
            let turn = self.watching(route, |watch| watch.turn(allowance));
            if turn == Turn::Pass || (room.is_none() && turn != (Turn::Refuse { is_first: true })) {
                return Ok(());
            } else if self.is_seen_elsewhere(route, slot_requests).await {
                self.watching(route, Watch::saw_stream);
                return Ok(());
            } else if turn == Turn::Wait && started.elapsed() < PATIENCE {
                tokio::time::sleep(POLL).await;
                continue;
            }
            let cause = "limit-conn cannot count: Envoy opens no ext_proc stream for the route";
            if turn == (Turn::Refuse { is_first: true }) {
                tracing::error!(route, remedy = REMEDY, "{cause}");
            }
            return room
                .map_or(Ok(()), |_| Err(Refusal::misconfigured(format!("{cause}; {REMEDY}"))));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_route_without_streams_is_refused_until_one_comes() {
    let mut watch = Watch::default();
    assert_eq!([2; 3].map(|room| watch.turn(room)), [Turn::Pass, Turn::Pass, Turn::Wait]);
    let refusals = [true, false].map(|is_first| Turn::Refuse { is_first });
    for _ in 0..2 {
        // Even after a long idle time, the next request is refused, and not taken as a trial.
        tokio::time::advance(100 * INTERVAL).await;
        assert_eq!([2; 2].map(|room| watch.turn(room)), refusals);
        tokio::time::advance(INTERVAL).await;
        assert_eq!([2; 2].map(|room| watch.turn(room)), [Turn::Pass, Turn::Wait]);
    }
    watch.saw_stream();
    assert!((0..100).all(|_| watch.turn(2) == Turn::Pass));
    tokio::time::advance(INTERVAL).await;
    assert_eq!([2; 3].map(|room| watch.turn(room)), [Turn::Pass, Turn::Pass, Turn::Wait]);
}
