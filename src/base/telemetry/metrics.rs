//! Prometheus metrics. A label's value is a constant or comes from the configuration, and never
//! from a caller.

use super::health::ProviderHealth;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{
    DescriptorEncoder, EncodeLabelKey, EncodeLabelValue, EncodeMetric, LabelKeyEncoder,
    LabelValueEncoder, MetricEncoder,
};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::registry::{Metric, Registry};
use std::collections::BTreeMap;
use std::fmt::{self, Write};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock, Mutex, PoisonError, Weak};
use std::time::{Duration, Instant};

/// Bounds the series of one metric, since routes come and go. Further ones are counted as
/// `(other)`.
const MAX_SERIES: usize = 50_000;
const SECONDS: [f64; 15] = [
    0.000_05, 0.000_1, 0.000_25, 0.000_5, 0.001, 0.002_5, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5,
    1.0, 5.0,
];

#[derive(Clone, Debug, PartialEq, Eq)]
enum Label {
    Fixed(&'static str),
    Configured(Arc<str>),
}

impl std::hash::Hash for Label {
    fn hash<H: std::hash::Hasher>(&self, hasher: &mut H) {
        match self {
            // There are so few constant labels that their length is a good enough hash.
            Self::Fixed(text) => hasher.write_usize(text.len()),
            Self::Configured(text) => hasher.write(text.as_bytes()),
        }
    }
}

impl EncodeLabelValue for Label {
    fn encode(&self, encoder: &mut LabelValueEncoder<'_>) -> fmt::Result {
        match self {
            Self::Fixed(text) => encoder.write_str(text),
            Self::Configured(text) => encoder.write_str(text),
        }
    }
}

/// A label's name. It is not hashed, since all series of a metric have the same names.
#[derive(Clone, Debug, PartialEq, Eq)]
struct LabelName(&'static str);

impl std::hash::Hash for LabelName {
    fn hash<H: std::hash::Hasher>(&self, _: &mut H) {}
}

impl EncodeLabelKey for LabelName {
    fn encode(&self, encoder: &mut LabelKeyEncoder<'_>) -> fmt::Result {
        encoder.write_str(self.0)
    }
}

type Labels<const N: usize> = [(LabelName, Label); N];

/// A metric with `N` labels.
#[derive(Clone, Debug)]
struct Labelled<M, const N: usize> {
    names: [&'static str; N],
    family: Family<Labels<N>, M, fn() -> M>,
    series: Arc<AtomicUsize>,
}

impl<M: Metric + prometheus_client::metrics::TypedMetric + Clone, const N: usize> Labelled<M, N> {
    fn new(
        registry: &mut Registry,
        name: &str,
        help: &str,
        names: [&'static str; N],
        make: fn() -> M,
    ) -> Self {
        let labelled =
            Self { names, family: Family::new_with_constructor(make), series: Arc::default() };
        registry.register(name, help, labelled.clone());
        labelled
    }

    fn update<T>(&self, values: [Label; N], update: impl FnOnce(&M) -> T) -> T {
        let mut names = self.names.into_iter();
        let labels = values.map(|value| (LabelName(names.next().unwrap_or_default()), value));
        if let Some(known) = self.family.get(&labels) {
            return update(&known);
        }
        let is_full = self.series.fetch_add(1, Ordering::Relaxed) >= MAX_SERIES;
        update(&self.family.get_or_create(&labels.map(|(name, value)| match value {
            Label::Configured(_) if is_full => (name, Label::Fixed("(other)")),
            value => (name, value),
        })))
    }

    fn clear(&self) {
        self.family.clear();
        self.series.store(0, Ordering::Relaxed);
    }

    fn fixed(&self, values: [&'static str; N]) -> M {
        let mut names = self.names.into_iter();
        let labels =
            values.map(|value| (LabelName(names.next().unwrap_or_default()), Label::Fixed(value)));
        self.family.get_or_create_owned(&labels)
    }
}

/// Unlike a bare `Family`, this is listed in the output even while it has no series.
impl<M: EncodeMetric + prometheus_client::metrics::TypedMetric, const N: usize> EncodeMetric
    for Labelled<M, N>
{
    fn encode(&self, encoder: MetricEncoder<'_>) -> fmt::Result {
        self.family.encode(encoder)
    }

    fn metric_type(&self) -> MetricType {
        M::TYPE
    }
}

pub struct Metrics {
    registry: Registry,
    decisions: Labelled<Counter, 4>,
    durations: Labelled<Histogram, 1>,
    caches: Labelled<Counter, 2>,
    calls: Labelled<Counter, 2>,
    call_durations: Labelled<Histogram, 1>,
    limits: Labelled<Counter, 2>,
    dry_runs: Labelled<Counter, 2>,
    unavailable: Labelled<Counter, 1>,
    scrubbed: Labelled<Counter, 1>,
    codes: Labelled<Counter, 1>,
    reloads: Labelled<Counter, 2>,
    revision: Labelled<Gauge, 1>,
    writes: Labelled<Counter, 1>,
    shadow: Labelled<Counter, 1>,
    dropped: Labelled<Counter, 1>,
    shed: Labelled<Counter, 1>,
    pub retries: Counter,
    request_memory: Labelled<Gauge, 1>,
    key_sets: KeySets,
    pub config_stale: Gauge,
    pub store_down: Gauge,
    pub store_full: Gauge,
    pub store_unfit: Gauge,
    pub revocations: Gauge,
    pub flushes: Counter,
    pub providers: ProviderHealth,
    envoys: Gauge,
    envoy_rejected: Labelled<Gauge, 2>,
    pub envoy_restarts: Counter,
}

pub fn all() -> &'static Metrics {
    static ALL: LazyLock<Metrics> = LazyLock::new(Metrics::new);
    &ALL
}

fn result(is_ok: bool) -> &'static str {
    if is_ok { "ok" } else { "error" }
}

fn route_label(route: Option<&Arc<str>>) -> Label {
    route.map_or(Label::Fixed(""), |route| Label::Configured(route.clone()))
}

fn counters<const N: usize>(
    registry: &mut Registry,
    name: &str,
    help: &str,
    labels: [&'static str; N],
) -> Labelled<Counter, N> {
    Labelled::new(registry, name, help, labels, Counter::default)
}

fn counter(registry: &mut Registry, name: &str, help: &str) -> Counter {
    let counter = Counter::default();
    registry.register(name, help, counter.clone());
    counter
}

fn gauge(registry: &mut Registry, name: &str, help: &str) -> Gauge {
    let gauge = Gauge::default();
    registry.register(name, help, gauge.clone());
    gauge
}

impl Metrics {
    fn new() -> Self {
        let mut registry = Registry::with_prefix("ezauthz");
        let r = &mut registry;
        let config_stale =
            gauge(r, "config_stale", "1 while the latest configuration is not the one in use");
        let store_down = gauge(r, "store_down", "1 while the store cannot be followed");
        let store_full = gauge(r, "store_full", "1 while etcd has no space for a write");
        let store_unfit = gauge(r, "store_unfit_objects", "Objects that do not fit this node");
        let revocations = gauge(r, "revocations", "Revocations in the store");
        let envoys = gauge(r, "envoys_connected", "Envoys that follow this node over ADS");
        let envoy_restarts =
            counter(r, "envoy_restarts", "Starts of the child Envoy after the first");
        let retries = counter(r, "provider_retries", "Calls that were made again");
        let (key_sets, histogram) = (KeySets::default(), || Histogram::new(SECONDS));
        r.register_collector(Box::new(key_sets.clone()));
        let build: Labelled<Gauge, 1> =
            Labelled::new(r, "build_info", "The release", ["version"], Gauge::default);
        build.fixed([env!("CARGO_PKG_VERSION")]).set(1);
        let metrics = Self {
            decisions: counters(r, "decisions", "Decisions", ["api", "route", "outcome", "reason"]),
            durations: Labelled::new(
                r,
                "decision_duration_seconds",
                "The time of a decision",
                ["api"],
                histogram,
            ),
            caches: counters(r, "cache_requests", "Looks into a cache", ["cache", "result"]),
            calls: counters(r, "provider_calls", "Calls to other services", ["provider", "result"]),
            call_durations: Labelled::new(
                r,
                "provider_call_duration_seconds",
                "The time of such a call",
                ["provider"],
                histogram,
            ),
            limits: counters(
                r,
                "limit_requests",
                "Requests that a limit has judged",
                ["store", "result"],
            ),
            dry_runs: counters(
                r,
                "dry_run_refusals",
                "Refusals that `dry_run` let pass",
                ["route", "plugin"],
            ),
            unavailable: counters(
                r,
                "unavailable_variables",
                "Variables that failed",
                ["variable"],
            ),
            scrubbed: counters(r, "scrubbed", "Secrets overwritten in responses", ["variable"]),
            codes: counters(r, "totp_codes", "One-time codes that were tried", ["result"]),
            reloads: counters(r, "reloads", "Loads after the first", ["source", "result"]),
            revision: Labelled::new(
                r,
                "config_info",
                "The configuration in use",
                ["revision"],
                Gauge::default,
            ),
            writes: counters(r, "admin_writes", "Writes through the Admin API", ["result"]),
            shadow: counters(r, "shadow_decisions", "Comparisons with the candidate", ["result"]),
            dropped: counters(r, "dropped", "What an output has not got", ["queue"]),
            retries,
            shed: counters(r, "shed", "Refusals for want of memory", ["listener"]),
            request_memory: Labelled::new(
                r,
                "request_memory_bytes",
                "What requests hold",
                ["listener"],
                Gauge::default,
            ),
            config_stale,
            store_down,
            store_full,
            store_unfit,
            revocations,
            flushes: counter(r, "flushes", "Flushes of cached values on this node"),
            providers: ProviderHealth::default(),
            envoys,
            envoy_rejected: Labelled::new(
                r,
                "envoy_rejected",
                "1 for each resource that Envoy rejects",
                ["kind", "name"],
                Gauge::default,
            ),
            envoy_restarts,
            key_sets,
            registry,
        };
        metrics.start_at_zero();
        metrics
    }

    /// Creates the series at zero. One that first appears at 1 shows no increase, so the first
    /// failure would raise no alert.
    fn start_at_zero(&self) {
        for source in ["file", "store", "shadow"] {
            for is_ok in [true, false] {
                self.reloads.fixed([source, result(is_ok)]);
            }
        }
        for (counters, values) in [
            (&self.writes, ["ok", "refused", "error"]),
            (&self.codes, ["right", "wrong", "locked"]),
            (&self.shadow, ["same", "different", "unrepeatable"]),
            (&self.dropped, ["decision_log", "shadow", "traces"]),
        ] {
            values.into_iter().for_each(|value| drop(counters.fixed([value])));
        }
    }

    /// Renders all metrics in the `OpenMetrics` text format.
    pub fn text(&self) -> String {
        let mut text = String::new();
        let _ = prometheus_client::encoding::text::encode(&mut text, &self.registry);
        text
    }

    /// Counts and times a decision. `names` are the API, the outcome and the reason.
    pub fn decision(&self, names: [&'static str; 3], route: Option<&Arc<str>>, time: Duration) {
        let [api, outcome, reason] = names.map(Label::Fixed);
        self.durations.update([api.clone()], |durations| durations.observe(time.as_secs_f64()));
        self.decisions.update([api, route_label(route), outcome, reason], Counter::inc);
    }

    pub fn dry_run(&self, route: Option<&Arc<str>>, plugin: &'static str) {
        self.dry_runs.update([route_label(route), Label::Fixed(plugin)], Counter::inc);
    }

    pub fn unavailable(&self, variable: &Arc<str>) {
        self.unavailable.update([Label::Configured(variable.clone())], Counter::inc);
    }

    pub fn scrubbed(&self, variable: &Arc<str>) {
        self.scrubbed.update([Label::Configured(variable.clone())], Counter::inc);
    }

    pub fn totp_code(&self, result: &'static str) {
        self.codes.fixed([result]).inc();
    }

    pub fn cache(&self, name: &'static str) -> CacheCounts {
        CacheCounts(["miss", "hit"].map(|result| self.caches.fixed([name, result])))
    }

    /// Counts and times a call to another service.
    pub async fn call<T, E>(
        &self,
        provider: &'static str,
        call: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        /// Records the call on drop, so that one cancelled by a timeout counts as an error.
        struct Timed<'a>(&'a Metrics, &'static str, Instant, bool);
        impl Drop for Timed<'_> {
            fn drop(&mut self) {
                let Self(metrics, provider, started, is_ok) = *self;
                metrics.providers.note(provider, is_ok);
                metrics.calls.fixed([provider, result(is_ok)]).inc();
                metrics.calls.fixed([provider, result(!is_ok)]);
                metrics.call_durations.fixed([provider]).observe(started.elapsed().as_secs_f64());
            }
        }
        let mut timed = Timed(self, provider, Instant::now(), false);
        call.await.inspect(|_| timed.3 = true)
    }

    /// Counts a limit's verdict. `admits` is `None` if the store failed.
    pub fn limit(&self, is_redis: bool, admits: Option<bool>) {
        let store = if is_redis { "redis" } else { "memory" };
        let result = admits.map_or("failed", |admits| if admits { "admitted" } else { "refused" });
        self.limits.update([store, result].map(Label::Fixed), Counter::inc);
    }

    pub fn reload(&self, source: &'static str, is_ok: bool) {
        self.reloads.fixed([source, result(is_ok)]).inc();
    }

    pub fn set_revision(&self, revision: &Arc<str>) {
        self.revision.clear();
        self.revision.update([Label::Configured(revision.clone())], |gauge| gauge.set(1));
    }

    /// `rejected` has the kind and name of each resource that an Envoy rejects.
    pub fn set_envoy_status(
        &self,
        envoys: usize,
        rejected: impl Iterator<Item = (&'static str, Arc<str>)>,
    ) {
        self.envoys.set(envoys.try_into().unwrap_or(i64::MAX));
        self.envoy_rejected.clear();
        for (kind, name) in rejected {
            self.envoy_rejected
                .update([Label::Fixed(kind), Label::Configured(name)], |gauge| gauge.set(1));
        }
    }

    pub fn write(&self, result: &'static str) {
        self.writes.fixed([result]).inc();
    }

    pub fn shadow(&self, result: &'static str) {
        self.shadow.fixed([result]).inc();
    }

    pub fn dropped(&self, queue: &'static str) -> Counter {
        self.dropped.fixed([queue])
    }

    pub fn shed(&self, listener: &'static str) -> Counter {
        self.shed.fixed([listener])
    }

    pub fn request_memory(&self, listener: &'static str) -> Gauge {
        self.request_memory.fixed([listener])
    }

    /// Registers an issuer's key-set gauges. They are exported until the returned handle is
    /// dropped.
    pub fn key_set(&self, issuer: &str) -> Arc<Mutex<Freshness>> {
        let freshness = Arc::new(Mutex::new(Freshness { since: Instant::now(), keys: 0 }));
        let mut all = self.key_sets.0.lock().unwrap_or_else(PoisonError::into_inner);
        all.retain(|(_, one)| one.strong_count() > 0);
        all.push((issuer.to_owned(), Arc::downgrade(&freshness)));
        freshness
    }
}

/// A cache's miss and hit counters, in that order.
pub struct CacheCounts([Counter; 2]);

impl CacheCounts {
    pub fn note(&self, is_hit: bool) {
        let [misses, hits] = &self.0;
        if is_hit { hits } else { misses }.inc();
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Freshness {
    /// The time of the last successful fetch, or else of the first attempt.
    pub since: Instant,
    pub keys: usize,
}

type KeySet = (String, Weak<Mutex<Freshness>>);

#[derive(Clone, Debug, Default)]
struct KeySets(Arc<Mutex<Vec<KeySet>>>);

impl Collector for KeySets {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let all = self.0.lock().unwrap_or_else(PoisonError::into_inner).clone();
        let live = all.into_iter().filter_map(|(issuer, one)| {
            Some((issuer, *one.upgrade()?.lock().unwrap_or_else(PoisonError::into_inner)))
        });
        let live: BTreeMap<String, Freshness> = live.collect();
        let help = "The time since an issuer's keys were last fetched.";
        let mut ages =
            encoder.encode_descriptor("key_set_age_seconds", help, None, MetricType::Gauge)?;
        for (issuer, Freshness { since, .. }) in &live {
            ages.encode_family(&[("issuer", issuer)])?
                .encode_gauge(&since.elapsed().as_secs_f64())?;
        }
        let help = "The keys of an issuer that can verify a token.";
        let mut sizes = encoder.encode_descriptor("key_set_keys", help, None, MetricType::Gauge)?;
        for (issuer, Freshness { keys, .. }) in &live {
            sizes
                .encode_family(&[("issuer", issuer)])?
                .encode_gauge(&i64::try_from(*keys).unwrap_or(i64::MAX))?;
        }
        Ok(())
    }
}
