//! `limit-count`: limits the number of requests in a time window.

use super::key::{Amount, Format, Key, POSITIVE, positive};
use super::quota::{Names, QuotaHeaders};
use super::settings::{RuleSettings, Settings, WindowType, refuse_unused_redis};
use super::store_wait;
use super::{Common, are_distinct, rules_of};
use crate::base::diagnostic::Diagnostics;
use crate::base::digest::Digest;
use crate::base::format::yaml::Fragment;
use crate::gateway::chain::Needs;
use crate::gateway::chain::{Exchange, Load, LoadContext, Plugin, SharedCounter, Stage, Stop};
use crate::gateway::expression::Facts;
use crate::limits::{Algorithm, CountRequest, Counter, Window};
use crate::model::refusal::Refusal;
use std::sync::Arc;
use std::time::Duration;

const FAILED: &str = "failed to limit count";
const LONGEST_WINDOW_SECONDS: u64 = 10 * 366 * 86_400;
const ANY_WINDOW: Format<Window> = (any_window, "whole seconds, `day` or `month`");
const LASTING: Format<Window> =
    (lasting, "whole seconds (only a fixed window has `day` and `month`)");

pub struct LimitCount {
    common: Common,
    rules: Vec<Rule>,
    has_listed_rules: bool,
    window_type: WindowType,
    shows_quota: bool,
}

struct Rule {
    name: Digest,
    key: Key,
    count: Amount<u64>,
    window: Amount<Window>,
    headers: Names,
}

/// A rule that applies to a request, with its `count` and counter.
type Applying<'a> = (&'a Rule, u64, Counter);

fn lasting(text: &str) -> Option<Window> {
    positive(text)
        .filter(|seconds| *seconds <= LONGEST_WINDOW_SECONDS)
        .map(Duration::from_secs)
        .map(Window::Lasting)
}

fn any_window(text: &str) -> Option<Window> {
    match &*text.to_ascii_lowercase() {
        "day" => Some(Window::Day),
        "month" => Some(Window::Month),
        _ => lasting(text),
    }
}

impl Load for LimitCount {
    const NAME: &str = "limit-count";
    const STAGES: &[Stage] = &[Stage::Limit];
    const IS_LIMIT: bool = true;
    const PRIORITY: i64 = 1002;

    type Settings = Settings;

    fn needs(settings: &Fragment) -> Needs {
        Needs::waiting(store_wait(settings))
    }

    fn check(settings: &Fragment, diagnostics: &mut Diagnostics) {
        refuse_unused_redis(settings, diagnostics);
    }

    fn load(settings: Settings, loading: &mut LoadContext<'_>) -> Option<Self> {
        let common = Common::load(Self::NAME, &settings, loading)?;
        let kind = settings.window_type.name();
        let quota_headers: Arc<QuotaHeaders> =
            loading.deps.extensions.get().cloned().unwrap_or_default();
        let rule = |key: Key,
                    given: &RuleSettings,
                    number: Option<usize>,
                    loading: &mut LoadContext<'_>| {
            let count = Amount::load("count", given.count.as_ref(), POSITIVE, loading);
            let format =
                if settings.window_type == WindowType::Fixed { ANY_WINDOW } else { LASTING };
            let window = Amount::load("time_window", given.time_window.as_ref(), format, loading);
            let (count, window) = count.zip(window)?;
            let prefix = given.header_prefix.clone().or(number.map(|number| number.to_string()));
            let Some(headers) = quota_headers.names(prefix.as_deref()) else {
                return loading.fail(
                    "rules",
                    "a rule's `header_prefix` is not valid",
                    "use letters, digits and `-`",
                );
            };
            let length = window.text.to_ascii_lowercase();
            let which = if number.is_some() { vec![kind, &key.text, &length] } else { vec![kind] };
            let name = common.rule(&which, &[&key.text, &count.text, &length]);
            Some(Rule { name, key, count, window, headers })
        };
        let own_keys = ["count", "time_window", "group"];
        let rules = rules_of(&settings, &own_keys, Some("remote_addr"), loading, rule)?;
        are_distinct(rules.iter().map(|rule| rule.name), loading)?;
        if settings.sync_interval.is_some_and(|seconds| seconds > 0.0) {
            loading.warn(
                "sync_interval",
                "`sync_interval` is ignored: every request is counted at once",
                "remove it",
            );
        }
        let mut limit = Self {
            common,
            rules,
            has_listed_rules: !settings.rules.0.is_empty(),
            window_type: settings.window_type,
            shows_quota: settings.show_limit_quota_header.unwrap_or(true),
        };
        if settings.group.is_some() {
            limit.common.shared_counter = Some(limit.as_member(kind));
        }
        Some(limit)
    }
}

impl LimitCount {
    /// This limit's membership of its `group`. Members share one counter, so they must agree on the
    /// settings hashed here.
    fn as_member(&self, kind: &str) -> SharedCounter {
        let (Common { status, message, .. }, store) = (&self.common, self.common.store_name());
        let rules = self.rules.iter().flat_map(|rule| {
            [rule.key.kind(), &rule.key.text, &rule.count.text, &rule.window.text]
        });
        let fingerprint = Digest::of(
            rules
                .chain([kind, &store, status.as_str(), message.as_deref().unwrap_or_default()])
                .map(str::as_bytes),
        );
        SharedCounter { name: self.common.scope, fingerprint, is_group: true }
    }

    /// The rules that apply to the request. The inner error, for the log, says why it cannot count.
    fn applying(&self, facts: &Facts<'_>) -> Result<Result<Vec<Applying<'_>>, String>, Refusal> {
        let mut applying = Vec::with_capacity(self.rules.len());
        for rule in &self.rules {
            let Some(name) = rule.key.counter(rule.name, facts)? else { continue };
            let (count, window) = match (rule.count.on(facts)?, rule.window.on(facts)?) {
                (Ok(count), Ok(window)) => (count, window),
                (Err(error), _) | (_, Err(error)) => return Ok(Err(error)),
            };
            let algorithm = match (self.window_type, window) {
                (WindowType::Sliding, Window::Lasting(window)) => Algorithm::Log { count, window },
                (WindowType::ApproximateSliding, Window::Lasting(window)) => {
                    Algorithm::Estimate { count, window }
                }
                _ => Algorithm::Fixed { count, window },
            };
            applying.push((rule, count, Counter { rule: rule.name, name, algorithm }));
        }
        Ok(Some(applying)
            .filter(|rules| !rules.is_empty())
            .ok_or_else(|| "the request has no value for any rule's `key`".to_owned()))
    }
}

#[async_trait::async_trait]
impl Plugin for LimitCount {
    async fn run(&self, _: Stage, exchange: &mut Exchange<'_>) -> Result<(), Stop> {
        let applying = match self.applying(&exchange.facts()?)? {
            Ok(applying) => applying,
            Err(error) => return self.common.failure(&error, Some(FAILED), exchange),
        };
        let hash_tag = self.has_listed_rules.then_some(self.common.scope);
        let counted = CountRequest {
            hash_tag,
            counters: applying.iter().map(|(.., counter)| *counter).collect(),
        };
        let names = counted.counters.iter().map(|counter| counter.name);
        if self.common.has_counted(|| counted.fingerprint(), names, exchange) {
            return Ok(());
        }
        let verdicts = match exchange.platform.count(&self.common.store, &counted).await {
            Ok(verdicts) => verdicts,
            Err(error) => return self.common.failure(&error.0, Some(FAILED), exchange),
        };
        let spent = applying
            .iter()
            .zip(&verdicts)
            .filter(|(_, verdict)| !verdict.admits)
            .map(|((_, count, _), verdict)| (verdict.time, *count))
            .max();
        for ((rule, count, _), mut verdict) in
            applying.iter().zip(verdicts).filter(|_| self.shows_quota)
        {
            // A request that another rule refuses is not counted by this rule either.
            verdict.remaining += u64::from(spent.is_some() && verdict.admits);
            rule.headers.set(*count, &verdict, &mut exchange.record.reply_headers);
        }
        spent.map_or(Ok(()), |(wait, count)| {
            Err(self.common.refuse(&format!("the quota of {count} is spent"), wait, exchange))
        })
    }

    fn shared_counters(&self) -> Vec<SharedCounter> {
        Vec::from_iter(self.common.shared_counter)
    }
}
