//! `limit-req`: limits the request rate with a leaky bucket, and delays requests within a burst.

use super::Common;
use super::key::Key;
use super::settings::{Settings, refuse_unused_redis};
use super::store_wait;
use crate::base::diagnostic::Diagnostics;
use crate::base::digest::Digest;
use crate::base::format::yaml::Fragment;
use crate::base::format::yaml::parse_bool;
use crate::gateway::chain::Needs;
use crate::gateway::chain::{Exchange, Load, LoadContext, Plugin, SharedCounter, Stage, Stop};
use crate::limits::{Algorithm, CountRequest, Counter};
use std::time::Duration;

/// Within these ranges, a bucket's times fit in Redis's integers.
const RATES: std::ops::RangeInclusive<f64> = 1e-6..=1e9;
const BURSTS: std::ops::RangeInclusive<f64> = 0.0..=1e6;
const SHORTEST_DELAY: Duration = Duration::from_millis(1);

pub struct LimitReq {
    common: Common,
    rule: Digest,
    key: Key,
    rate: f64,
    burst: f64,
    delays: bool,
}

impl Load for LimitReq {
    const NAME: &str = "limit-req";
    const STAGES: &[Stage] = &[Stage::Limit];
    const IS_LIMIT: bool = true;
    const PRIORITY: i64 = 1001;

    type Settings = Settings;

    fn needs(settings: &Fragment) -> Needs {
        let (rate, burst) =
            (Needs::number(settings, "rate", 1.0), Needs::number(settings, "burst", 0.0));
        let delays =
            settings.get("nodelay").and_then(|flag| parse_bool(flag.text()?)) != Some(true);
        let delay = burst.zip(rate).map(|(burst, rate)| burst / rate);
        Needs::waiting(
            store_wait(settings) + Needs::seconds(if delays { delay } else { Some(0.0) }),
        )
    }

    fn check(settings: &Fragment, diagnostics: &mut Diagnostics) {
        refuse_unused_redis(settings, diagnostics);
    }

    fn load(settings: Settings, loading: &mut LoadContext<'_>) -> Option<Self> {
        let common = Common::load(Self::NAME, &settings, loading);
        let key = Key::of_plugin(&settings, None, loading);
        let rate = settings.rate.filter(|rate| RATES.contains(rate));
        let rate = rate.or_else(|| {
            loading.fail(
                "rate",
                "`rate` is missing or out of range",
                "give the requests a second, such as 10 or 0.5",
            )
        });
        let burst = settings.burst.and_then(|text| text.parse().ok());
        let burst: f64 = burst.filter(|burst| BURSTS.contains(burst)).or_else(|| {
            loading.fail(
                "burst",
                "`burst` is missing or out of range",
                "give a number from 0 to 1000000",
            )
        })?;
        let (common, key, rate) = (common?, key?, rate?);
        let rule = common.rule(&[], &[&key.text, &rate.to_string(), &burst.to_string()]);
        Some(Self { common, rule, key, rate, burst, delays: !settings.nodelay })
    }
}

#[async_trait::async_trait]
impl Plugin for LimitReq {
    async fn run(&self, _: Stage, exchange: &mut Exchange<'_>) -> Result<(), Stop> {
        let name = self.key.counter(self.rule, &exchange.facts()?)?;
        let algorithm = Algorithm::Bucket { rate: self.rate, burst: self.burst };
        let counted = CountRequest {
            hash_tag: None,
            counters: Vec::from_iter(name.map(|name| Counter { rule: self.rule, name, algorithm })),
        };
        if self.common.has_counted(|| counted.fingerprint(), name.into_iter(), exchange) {
            return Ok(());
        }
        let delay = match exchange.platform.count(&self.common.store, &counted).await.as_deref() {
            Ok([verdict]) if verdict.admits => verdict.time,
            Ok(verdicts) => {
                // The caller can retry once the backlog has drained to what `burst` allows.
                let allowed =
                    Duration::try_from_secs_f64(self.burst / self.rate).unwrap_or_default();
                let wait = verdicts.first().map(|verdict| verdict.time.saturating_sub(allowed));
                let why = "requests come faster than `rate`, and `burst` is used up";
                return Err(self.common.refuse(why, wait.unwrap_or_default(), exchange));
            }
            Err(error) => return self.common.failure(&error.0, None, exchange),
        };
        if self.delays && !exchange.is_dry_run && delay >= SHORTEST_DELAY {
            exchange.policy_context.warn(format!("delayed by {:.3} s", delay.as_secs_f64()));
            exchange.platform.wait(delay).await;
        }
        Ok(())
    }

    fn shared_counters(&self) -> Vec<SharedCounter> {
        Vec::from_iter(self.common.shared_counter)
    }
}
