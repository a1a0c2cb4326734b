//! `limit-conn`: limits the number of concurrent requests.

use super::key::{Amount, Key, POSITIVE, WHOLE};
use super::settings::{RuleSettings, Settings, refuse_unused_redis};
use super::store_wait;
use super::{Common, SHIPPED_TIMEOUT, are_distinct, rules_of};
use crate::base::diagnostic::Diagnostics;
use crate::base::digest::Digest;
use crate::base::format::yaml::Fragment;
use crate::gateway::chain::Needs;
use crate::gateway::chain::{Exchange, Load, LoadContext, Plugin, SharedCounter, Stage, Stop};
use crate::limits::RETRY_AFTER;
use crate::model::slot::{SlotRequest, Slots};

const DELAYS: std::ops::RangeInclusive<f64> = 0.0..=3600.0;

pub struct LimitConn {
    common: Common,
    rules: Vec<Rule>,
    has_listed_rules: bool,
    delay_seconds: f64,
}

struct Rule {
    name: Digest,
    key: Key,
    conn: Amount<u64>,
    burst: Amount<u64>,
}

impl Load for LimitConn {
    const NAME: &str = "limit-conn";
    const STAGES: &[Stage] = &[Stage::Limit];
    const IS_LIMIT: bool = true;
    const PRIORITY: i64 = 1003;

    type Settings = Settings;

    fn needs(settings: &Fragment) -> Needs {
        let rounds = |rule: &Fragment| {
            Some((Needs::number(rule, "burst", 0.0)? / Needs::number(rule, "conn", 1.0)?).ceil())
        };
        let rules = settings.children_of("rules").into_iter().chain([settings.clone()]);
        let delay = Needs::number(settings, "default_conn_delay", 0.0);
        let holds = rules.map(|rule| {
            Needs::seconds(delay.zip(rounds(&rule)).map(|(delay, rounds)| delay * rounds))
        });
        Needs { hold: holds.max().unwrap_or_default() + store_wait(settings), ..Needs::default() }
    }

    fn check(settings: &Fragment, diagnostics: &mut Diagnostics) {
        refuse_unused_redis(settings, diagnostics);
    }

    fn load(settings: Settings, loading: &mut LoadContext<'_>) -> Option<Self> {
        let common = Common::load(Self::NAME, &settings, loading)?;
        let rule = |key: Key,
                    given: &RuleSettings,
                    number: Option<usize>,
                    loading: &mut LoadContext<'_>| {
            let conn = Amount::load("conn", given.conn.as_ref(), POSITIVE, loading);
            let burst = Amount::load("burst", given.burst.as_ref(), WHOLE, loading);
            // Requests stay in flight across an edit, so changing the numbers keeps the counter.
            let which = Vec::from_iter(number.map(|_| key.text.as_str()));
            Some(Rule { name: common.rule(&which, &[&key.text]), key, conn: conn?, burst: burst? })
        };
        let rules = rules_of(&settings, &["conn", "burst"], None, loading, rule);
        let Some(delay_seconds) =
            settings.default_conn_delay.filter(|delay| DELAYS.contains(delay))
        else {
            return loading.fail(
                "default_conn_delay",
                "`default_conn_delay` is missing or out of range",
                "give seconds, such as 0.1",
            );
        };
        let rules = rules?;
        are_distinct(rules.iter().map(|rule| rule.name), loading)?;

        let longest = Self::needs(&loading.fragment).hold;
        let is_fixed = rules.iter().all(|rule| rule.burst.fixed().and(rule.conn.fixed()).is_some());
        if longest >= SHIPPED_TIMEOUT && is_fixed && loading.deps.envoy.is_none() {
            let message = format!(
                "a request can wait {:.1} s here, and passes uncounted if ext_proc times out first",
                longest.as_secs_f64()
            );
            loading.warn(
                "default_conn_delay",
                message,
                "lower `burst` or the delay, or see that ext_proc has `max_message_timeout`, as envoy/envoy.yaml does",
            );
        }
        Some(Self { common, rules, has_listed_rules: !settings.rules.0.is_empty(), delay_seconds })
    }
}

#[async_trait::async_trait]
impl Plugin for LimitConn {
    fn shared_counters(&self) -> Vec<SharedCounter> {
        Vec::from_iter(self.common.shared_counter)
    }

    async fn run(&self, _: Stage, exchange: &mut Exchange<'_>) -> Result<(), Stop> {
        let (facts, mut slots) = (exchange.facts()?, Vec::new());
        for rule in &self.rules {
            let Some(name) = rule.key.counter(rule.name, &facts)? else { continue };
            match (rule.conn.on(&facts)?, rule.burst.on(&facts)?) {
                (Ok(conn), Ok(burst)) => slots.push(Slots { name, conn, burst }),
                (Err(error), _) | (_, Err(error)) => {
                    return self.common.failure(&error, None, exchange);
                }
            }
        }
        if slots.is_empty() {
            return self.common.failure(
                "the request has no value for any rule's `key`",
                None,
                exchange,
            );
        }
        let refusal = self.common.refusal("");
        let slot_request = SlotRequest {
            redis: self.common.redis_id(),
            hash_tag: self.has_listed_rules.then_some(self.common.scope),
            slots,
            delay_seconds: if exchange.is_dry_run { 0.0 } else { self.delay_seconds },
            is_dry_run: exchange.is_dry_run,
            allows_degradation: self.common.allows_degradation,
            status: refusal.status.as_u16(),
            body: refusal.body,
        };
        if !exchange.returns_variables {
            exchange
                .policy_context
                .warn("its slot is taken later, when Envoy opens an ext_proc stream".to_owned());
            exchange.upstream.slot_requests.push(slot_request);
            return Ok(());
        }
        let names = slot_request.slots.iter().map(|slots| slots.name);
        if !self.common.has_counted(|| slot_request.fingerprint(), names, exchange) {
            // A request for variables ends with our answer, so take its slots here, not in
            // ext_proc.
            let lease =
                exchange.platform.take_slots(&slot_request).await.map_err(|mut refusal| {
                    let wait = refusal.headers.extract_if(.., |(name, _)| name == RETRY_AFTER);
                    exchange.record.reply_headers.extend(wait);
                    refusal
                })?;
            exchange.platform.wait(lease.delay).await;
            exchange.leases.push(lease);
        }
        Ok(())
    }
}
