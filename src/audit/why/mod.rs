//! `why`: finds the lines of policy behind a past decision, by replaying it against a traced copy of
//! the configuration that made it. A replay that may differ from what happened is never shown.

mod secrets;

use super::decision_log::entry::Entry;
use super::decision_log::input::Input;
use super::history::{Kind, Past, Unkept};
use super::replay::{Replayed, Replayer};
use crate::config::{CompiledConfig, ConfigSources, Snapshot};
use crate::gateway::chain::Stage;
use crate::model::decision::{Decision, Step};
use secrets::SecretFilter;
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// The most rules that one step shows. The nearest misses come first.
const MAX_FINDINGS: usize = 200;

#[derive(Deserialize, Serialize)]
pub struct Explanation {
    #[serde(flatten)]
    pub entry: Entry,
    /// The plugins that ran, as in `explain`. Empty if `detail` is the whole cause.
    pub steps: Vec<Step>,
    /// Why the cause, or a part of it, cannot be known.
    pub unknown: Option<String>,
}

impl Explanation {
    /// For a decision that cannot be replayed, for the reason `why`.
    pub fn without_replay(entry: Entry, why: impl Into<String>) -> Self {
        let unknown = (Kind::of(&entry.outcome, &entry.reason) != Kind::Denied).then(|| why.into());
        Self { entry, steps: Vec::new(), unknown }
    }
}

/// Explains decisions of the history. It compiles their configurations, so it blocks.
pub async fn explain_all(all: Vec<Past>) -> Vec<Explanation> {
    let (mut explained, mut last) = (Vec::new(), None::<Explainer>);
    for Past { entry, input, sources } in all {
        explained.push(match (input, sources) {
            (Err(Unkept::NotNeeded), _) => Explanation { entry, steps: Vec::new(), unknown: None },
            (Err(Unkept::TooLarge), _) => {
                Explanation::without_replay(entry, "the request was too large to keep")
            }
            (Err(Unkept::Busy), _) => Explanation::without_replay(
                entry,
                "the node was so busy that it kept only some allowed requests, and not this one",
            ),
            (Ok(_), None) => Explanation::without_replay(
                entry,
                "the configuration has changed too much since, and that revision is no longer kept",
            ),
            (Ok(input), Some(sources)) => {
                last.take_if(|last| !Arc::ptr_eq(&last.sources, &sources));
                last.get_or_insert_with(|| Explainer::new(sources)).explain(entry, &input).await
            }
        });
    }
    explained
}

/// Explains the decisions that one configuration has made.
pub struct Explainer {
    sources: Arc<ConfigSources>,
    compiled: CompiledConfig,
    snapshot: Option<Snapshot>,
}

impl Explainer {
    pub fn new(sources: Arc<ConfigSources>) -> Self {
        let compiled = CompiledConfig::traced(&sources);
        Self { snapshot: compiled.snapshot(None), sources, compiled }
    }

    pub async fn explain(&self, entry: Entry, input: &Input) -> Explanation {
        if Kind::of(&entry.outcome, &entry.reason) == Kind::Denied {
            return Explanation { entry, steps: Vec::new(), unknown: None };
        }
        let mut steps = match self.replay(&entry, input).await {
            Ok(steps) => steps,
            Err(why) => return Explanation::without_replay(entry, why),
        };
        let filter = SecretFilter::new(&self.compiled, self.sources.referenced_values());
        for step in &mut steps {
            if step.stage == Stage::Attach.name() {
                // Definitions handle secrets, and here they have run on placeholders.
                step.findings.retain(|finding| finding.rule.starts_with("allow."));
                step.warnings.clear();
                step.passed = entry.outcome != "deny";
            }
            // A case of `deny.request` that fails is no cause of anything, but would read like one.
            step.findings.retain(|finding| finding.holds || finding.rule != "deny.request");
            if step.findings.len() > MAX_FINDINGS {
                let more = step.findings.drain(MAX_FINDINGS..).len();
                step.warnings.push(format!("{more} more results of rules are left out"));
            }
            filter.apply(step);
        }
        let unknown = (input.recording.is_attaching && entry.outcome == "deny").then(|| {
            "a definition refused it, and the values that a definition sees are secrets".to_owned()
        });
        Explanation { entry, steps, unknown }
    }

    /// The error completes the sentence "the cause is not known, because".
    async fn replay(&self, live: &Entry, input: &Input) -> Result<Vec<Step>, String> {
        let snapshot = self.snapshot.as_ref().ok_or("its configuration does not compile")?;
        let replayed = Replayer::default().replay(snapshot, live, input).await;
        // Those reasons are worded for `replay`, which compares a log with a candidate.
        let Replayed { decision: Decision { outcome, record }, gaps } =
            replayed.map_err(|why| {
                why.replace("the candidate", "the configuration")
                    .replace("the log leaves out", "is never recorded")
            })?;
        let has_same_grants = record.granted.len() == live.granted.len()
            && (record.granted.iter())
                .all(|(name, grant)| live.granted.get(name).is_some_and(|it| it == grant.name()));
        // Past the grants, placeholders take the place of values, and may change the outcome.
        let has_same_end = if input.recording.is_attaching {
            gaps.is_attaching
        } else {
            outcome.name() == live.outcome && outcome.reason_code() == live.reason
        };
        if has_same_grants && has_same_end {
            return Ok(record.steps);
        }
        Err(format!(
            "a replay ends otherwise ({}), so the decision rested on something that is not recorded",
            outcome.reason_code()
        ))
    }
}
