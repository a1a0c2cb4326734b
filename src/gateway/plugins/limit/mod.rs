//! The rate and concurrency limit plugins, and the logic that they share.

mod conn;
mod count;
mod key;
mod quota;
mod req;
mod settings;
mod workflow;

#[cfg(test)]
mod tests;

pub use conn::LimitConn;
pub use count::LimitCount;
pub use quota::QuotaHeaders;
pub use req::LimitReq;
pub use settings::Sentinel;
pub use workflow::Workflow;

use crate::base::digest::Digest;
use crate::base::format::yaml::Fragment;
use crate::gateway::chain::Needs;
use crate::gateway::chain::{Exchange, LoadContext, SharedCounter, Stop};
use crate::limits::{CounterStore, retry_after};
use crate::model::refusal::{Reason, Refusal};
use http::StatusCode;
use key::Key;
use settings::{RuleSettings, Settings};
use std::time::Duration;

/// The timeouts of ext_authz and ext_proc in `envoy/envoy.yaml`.
pub const SHIPPED_TIMEOUT: Duration = Duration::from_secs(5);

/// The settings common to `limit-count`, `limit-req` and `limit-conn`.
struct Common {
    plugin: &'static str,
    /// The namespace of this limit's counters.
    scope: Digest,
    /// Whether it has a `counter_id` or `group`. A named limit's counters survive edits.
    is_named: bool,
    shared_counter: Option<SharedCounter>,
    store: CounterStore,
    status: StatusCode,
    message: Option<String>,
    allows_degradation: bool,
}

impl Common {
    fn load(
        plugin: &'static str,
        settings: &Settings,
        loading: &mut LoadContext<'_>,
    ) -> Option<Self> {
        let store = settings.store(loading).filter(|_| Settings::fits(plugin, loading))?;
        let scope = match (&settings.counter_id, &settings.group) {
            (Some(_), Some(_)) => {
                return loading.fail(
                    "group",
                    "`group` and `counter_id` both name the counter",
                    "keep one of them",
                );
            }
            (Some(name), None) | (None, Some(name)) if name.is_empty() => {
                let key = if settings.group.is_some() { "group" } else { "counter_id" };
                return loading.fail(key, format!("`{key}` is empty"), "give a name, or remove it");
            }
            (Some(id), None) => [plugin, "counter_id", id],
            (None, Some(group)) => [plugin, "group", group],
            (None, None) => [plugin, loading.owner.kind, &loading.owner.id],
        };
        let rejected_code = settings.rejected_code.as_ref();
        let mut common = Self {
            shared_counter: None,
            plugin,
            scope: Digest::of_texts(&scope),
            is_named: settings.counter_id.is_some() || settings.group.is_some(),
            store,
            status: rejected_code.map_or(StatusCode::SERVICE_UNAVAILABLE, |status| status.0),
            message: settings.rejected_msg.clone(),
            allows_degradation: settings.allow_degradation,
        };
        if settings.counter_id.is_some() {
            let form = if settings.rules.0.is_empty() { "" } else { "rules" };
            let fingerprint =
                Digest::of_texts(&[&common.store_name(), settings.window_type.name(), form]);
            common.shared_counter =
                Some(SharedCounter { name: common.scope, fingerprint, is_group: false });
        }
        Some(common)
    }

    fn redis_id(&self) -> Option<Digest> {
        if let CounterStore::Redis(redis) = &self.store { Some(redis.id) } else { None }
    }

    fn store_name(&self) -> String {
        self.redis_id().map(|id| id.to_string()).unwrap_or_default()
    }

    /// The digest that identifies one rule. `which` distinguishes it from the limit's other rules.
    /// Changing `fingerprint` resets its counters, unless the limit is named; no other setting does.
    fn rule(&self, which: &[&str], fingerprint: &[&str]) -> Digest {
        which
            .iter()
            .chain(fingerprint.iter().filter(|_| !self.is_named))
            .fold(self.scope, |name, part| name.and(part))
    }

    fn refusal(&self, why: &str) -> Refusal {
        Refusal::custom(self.status, Reason::Limited, format!("{}: {why}", self.plugin))
            .error_msg(self.message.as_deref())
    }

    /// Refuses the request, with `wait` as its `Retry-After`.
    fn refuse(&self, why: &str, wait: Duration, exchange: &mut Exchange<'_>) -> Stop {
        exchange.record.reply_headers.push(retry_after(wait));
        self.refusal(why).into()
    }

    /// Whether an identical named limit has already counted this request; notes it if not. Body
    /// mode runs the limits of both `variables_api` and the route, and one that is in both, with
    /// the same counters and `fingerprint`, must count once.
    fn has_counted(
        &self,
        fingerprint: impl FnOnce() -> Digest,
        counters: impl Iterator<Item = Digest>,
        exchange: &mut Exchange<'_>,
    ) -> bool {
        if !exchange.returns_variables || !self.is_named || exchange.is_dry_run {
            return false;
        }
        let whole = fingerprint().and(&self.store_name()).and(&self.allows_degradation.to_string());
        let whole = counters.fold(whole, |whole, counter| whole.and(&counter.to_string()));
        let has_counted = exchange.counted.contains(&whole);
        exchange.counted.push(whole);
        has_counted
    }

    /// Handles a request that cannot be counted: refuses it, unless `allow_degradation` is set.
    fn failure(
        &self,
        error: &str,
        message: Option<&str>,
        exchange: &Exchange<'_>,
    ) -> Result<(), Stop> {
        let detail = format!("{}: {error}", self.plugin);
        if !self.allows_degradation {
            return Err(Reason::LimitFailed.custom(detail).error_msg(message).into());
        }
        tracing::warn!(
            request_id = exchange.request.id.as_str(),
            error = detail,
            "a limit cannot count, and allows"
        );
        exchange.policy_context.warn(format!("allowed by `allow_degradation`: {error}"));
        Ok(())
    }
}

/// The longest that the counter store of a limit with these settings can delay a request.
fn store_wait(settings: &Fragment) -> Duration {
    let is_local =
        |policy: Fragment| policy.text().is_none_or(|it| it.eq_ignore_ascii_case("local"));
    if settings.get("policy").is_none_or(is_local) {
        return Duration::ZERO;
    }
    let key =
        if settings.has("redis_read_timeout") { "redis_read_timeout" } else { "redis_timeout" };
    Needs::time(settings, key, 1000.0, 0.001)
}

/// Loads a limit's rules: the list in `rules`, or else one rule from its top-level settings.
fn rules_of<R>(
    settings: &Settings,
    own_keys: &[&str],
    default_key: Option<&str>,
    loading: &mut LoadContext<'_>,
    mut rule: impl FnMut(Key, &RuleSettings, Option<usize>, &mut LoadContext<'_>) -> Option<R>,
) -> Option<Vec<R>> {
    if settings.rules.0.is_empty() {
        let own = RuleSettings {
            count: settings.count.clone(),
            time_window: settings.time_window.clone(),
            conn: settings.conn.clone(),
            burst: settings.burst.clone(),
            ..RuleSettings::default()
        };
        let key = Key::of_plugin(settings, default_key, loading)?;
        return Some(vec![rule(key, &own, None, loading)?]);
    } else if let Some(key) = own_keys.iter().find(|key| loading.fragment.has(key)) {
        return loading.fail(
            key,
            format!("`{key}` cannot be used beside `rules`"),
            "keep one of them",
        );
    }
    // APISIX stores its default `key` even beside `rules`, so that value gets no warning.
    if settings.key.as_deref().is_some_and(|key| key != "remote_addr") {
        loading.warn("key", "`key` is ignored beside `rules`", "put it in each rule's `key`");
    }
    let listed = settings.rules.0.iter().zip(1..);
    let rules: Vec<_> = listed
        .map(|(given, number)| {
            rule(Key::of_rule(given.key.as_ref(), loading)?, given, Some(number), loading)
        })
        .collect();
    rules.into_iter().collect()
}

/// Rejects two rules with the same digest, which would count each request twice.
fn are_distinct(names: impl Iterator<Item = Digest>, loading: &mut LoadContext<'_>) -> Option<()> {
    let mut seen = std::collections::HashSet::new();
    if names.into_iter().all(|name| seen.insert(name)) {
        return Some(());
    }
    loading.fail(
        "rules",
        "two rules would share their counters",
        "give each its own `key` or `time_window`",
    )
}
