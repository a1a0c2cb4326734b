//! `traffic-split`: picks another upstream than the route's, by conditions and weights.

use crate::base::diagnostic::Diagnostics;
use crate::base::format::setting_types::Unread;
use crate::base::format::yaml::Fragment;
use crate::gateway::chain::{Exchange, Load, LoadContext, Plugin, Stage, Stop, WithoutEnvoy};
use crate::gateway::expression::{Expression, Facts};
use crate::gateway::upstream::{PluginChoices, UpstreamRef, UpstreamSettings};
use crate::model::refusal::Refusal;
use crate::secrets::references::Resolver;
use schemars::JsonSchema;
use serde::Deserialize;
use std::sync::{Mutex, PoisonError};

const MAX_UPSTREAMS: usize = 20;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    #[serde(default)]
    rules: Vec<RuleSettings>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct RuleSettings {
    #[serde(default, rename = "match")]
    _match: Vec<MatchSettings>,
    #[serde(default)]
    weighted_upstreams: Vec<WeightedSettings>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct MatchSettings {
    #[serde(rename = "vars")]
    _vars: Unread,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct WeightedSettings {
    weight: Option<u32>,
    #[serde(default, rename = "upstream")]
    #[schemars(with = "Option<UpstreamSettings>")]
    _upstream: Unread,
    #[serde(default, rename = "upstream_id")]
    _upstream_id: Unread,
}

pub struct TrafficSplit(Vec<Rule>);

struct Rule {
    /// The rule applies if any holds, or if there are none.
    conditions: Vec<Expression>,
    /// The position of its first upstream among those of all rules.
    first: usize,
    weights: Vec<i64>,
    /// Each upstream's running credit, for smooth weighted round robin.
    credits: Mutex<Vec<i64>>,
}

impl Load for TrafficSplit {
    const NAME: &str = "traffic-split";
    const STAGES: &[Stage] = &[Stage::Rewrite];
    const PRIORITY: i64 = 966;
    const WITHOUT_ENVOY: WithoutEnvoy = WithoutEnvoy::Ignored;

    type Settings = Settings;

    fn upstream_choices(
        settings: &Fragment,
        resolver: &Resolver<'_>,
        diagnostics: &mut Diagnostics,
    ) -> Option<PluginChoices> {
        let rules = settings.children_of("rules");
        let entries = rules.iter().flat_map(|rule| rule.children_of("weighted_upstreams"));
        let upstreams = entries.map(|entry| UpstreamRef::load(&entry, resolver, diagnostics));
        Some(PluginChoices { upstreams: upstreams.collect(), ..PluginChoices::default() })
    }

    fn load(settings: Settings, loading: &mut LoadContext<'_>) -> Option<Self> {
        let (mut rules, mut first) = (Vec::new(), 0);
        for (rule, written) in settings.rules.iter().zip(loading.fragment.children_of("rules")) {
            let tests = written.children_of("match").into_iter().filter_map(|one| one.get("vars"));
            let conditions = tests.map(|vars| Expression::load(&vars, loading.diagnostics));
            let conditions = conditions.collect::<Vec<_>>().into_iter().collect::<Option<_>>()?;
            let weights = rule.weighted_upstreams.iter().map(|one| one.weight.unwrap_or(1).into());
            let weights: Vec<i64> = weights.collect();
            if weights.len() > MAX_UPSTREAMS || weights.iter().max() == Some(&0) {
                let remedy = "list 1 to 20 upstreams, and give one of them a weight above 0";
                let error = written.error("weighted_upstreams", "the rule is not usable", remedy);
                loading.diagnostics.push(error);
                return None;
            }
            let (count, credits) = (weights.len(), Mutex::new(vec![0; weights.len()]));
            rules.push(Rule { conditions, first, weights, credits });
            first += count;
        }
        Some(Self(rules))
    }
}

impl Rule {
    fn applies(&self, facts: &Facts<'_>) -> Result<bool, Refusal> {
        for condition in &self.conditions {
            if condition.holds(facts)? {
                return Ok(true);
            }
        }
        Ok(self.conditions.is_empty())
    }

    /// The next upstream's position. `None` if the rule lists none, and so keeps the route's.
    fn next(&self) -> Option<usize> {
        let mut credits = self.credits.lock().unwrap_or_else(PoisonError::into_inner);
        credits.iter_mut().zip(&self.weights).for_each(|(credit, weight)| *credit += weight);
        let all = credits.iter_mut().enumerate();
        let (position, credit) = all.rev().max_by_key(|(_, credit)| **credit)?;
        *credit -= self.weights.iter().sum::<i64>();
        Some(self.first + position)
    }
}

#[async_trait::async_trait]
impl Plugin for TrafficSplit {
    async fn run(&self, _: Stage, exchange: &mut Exchange<'_>) -> Result<(), Stop> {
        for (rule, number) in self.0.iter().zip(1_usize..) {
            if rule.applies(&exchange.facts()?)? {
                if exchange.is_traced {
                    exchange.policy_context.warn(format!("rule {number} holds"));
                }
                exchange.rewrites.upstream = rule.next();
                break;
            }
        }
        Ok(())
    }
}
