//! Derives from a trace why each rule held or did not.

mod ranking;

use crate::base::redact::Mask;
use crate::base::redact::detect::secrets_in;
use crate::base::telemetry::logs::clip;
use crate::rego::builtins::to_json;
use crate::rego::source::{Loc, Sources};
use crate::rego::trace::{Attempt, Step, Trace};
use crate::rego::{Origins, Value, value};
use ranking::Ranking;
use std::collections::{BTreeSet, HashMap};

/// Bounds both the causes listed for one failure and how deeply causes nest.
const MAX_CAUSES: usize = 12;
const MAX_VALUE_CHARS: usize = 240;

/// The outcome of one definition of a rule, as shown in an explanation.
#[derive(Clone, Debug, PartialEq, serde::Deserialize, serde::Serialize)]
pub struct Finding {
    pub rule: String,
    pub location: String,
    pub holds: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub failed: Option<Failure>,
    /// For a `deny` rule that holds, its expressions.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub passed: Vec<Line>,
    #[serde(skip)]
    pub branch: Loc,
    #[serde(skip, default = "Value::new_array")]
    pub args: Value,
    #[serde(skip)]
    pub origins_of_args: Origins,
}

/// An expression, and the values in it.
#[derive(Clone, Debug, PartialEq, serde::Deserialize, serde::Serialize)]
pub struct Line {
    pub expression: String,
    pub location: String,
    pub values: Vec<Seen>,
    /// Whether it uses a field that is named like a credential, even one that is absent.
    #[serde(skip)]
    pub has_credential: bool,
}

/// The first expression that failed.
#[derive(Clone, Debug, PartialEq, serde::Deserialize, serde::Serialize)]
pub struct Failure {
    #[serde(flatten)]
    pub line: Line,
    /// For a body that iterates, how many times it failed here. The values are those of the first.
    pub tries: usize,
    /// The findings for the rules that the expression uses.
    pub because: Vec<Finding>,
}

#[derive(Clone, Debug, PartialEq, serde::Deserialize, serde::Serialize)]
pub struct Seen {
    pub term: String,
    /// The value in Rego syntax, or `None` if it is undefined.
    pub value: Option<String>,
    /// The value itself, neither masked nor cut short.
    #[serde(skip)]
    pub whole: Option<Value>,
    #[serde(skip)]
    pub origins: Origins,
}

impl std::fmt::Display for Seen {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} is {}", self.term, self.value.as_deref().unwrap_or("undefined"))
    }
}

/// Joins the lines of an expression, without those that are comments.
fn one_line(text: &str) -> String {
    let lines =
        text.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#'));
    lines.fold(String::new(), |mut joined, line| {
        if line.starts_with([')', ']', '}']) {
            joined.truncate(joined.trim_end_matches(',').len());
        } else if !joined.is_empty() && !joined.ends_with(['(', '[', '{']) {
            joined.push(' ');
        }
        joined + line
    })
}

/// The top-level findings: attempts that are not the cause of another failure, nearest miss first.
/// `redact` redacts secrets in a value's text.
pub fn of(trace: &Trace, sources: &Sources, redact: &dyn Fn(&str) -> String) -> Vec<Finding> {
    let explained: BTreeSet<usize> =
        trace.attempts.iter().flat_map(|attempt| trace.causes(attempt)).collect();
    let mut ranking = Ranking::of(trace, sources);
    let roots = ranking.sorted((0..trace.attempts.len()).filter(|it| !explained.contains(it)));
    roots.into_iter().map(|attempt| finding(attempt, redact, &mut ranking, MAX_CAUSES)).collect()
}

fn finding(
    attempt: &Attempt,
    redact: &dyn Fn(&str) -> String,
    ranking: &mut Ranking<'_>,
    depth: usize,
) -> Finding {
    let Ranking { trace, sources, .. } = *ranking;
    let one_line = |loc| redact(&one_line(sources.text(loc)));
    let show = |value: &Value| {
        // Redact secret-looking fields too: `redact` does not know the options of a skipped call.
        let fields = Mask::of(secrets_in(&to_json(value)));
        let text = fields.apply(&redact(&value::text(value)));
        let cut = clip(&text, MAX_VALUE_CHARS);
        if cut.len() < text.len() { format!("{cut}...") } else { text }
    };
    let line = |step: &Step, seen: &HashMap<Loc, Value>| {
        let mut values: Vec<Seen> = Vec::new();
        for term in &step.terms {
            let found = seen.get(term);
            let is_undefined = found.is_none();
            let found = if step.interpolated.contains(term) {
                found.and_then(|values| value::items(values).next())
            } else {
                found
            };
            let origins = step.origins.get(term).cloned().unwrap_or_default();
            let seen = Seen {
                term: one_line(*term),
                value: found.map(show),
                whole: found.cloned(),
                origins,
            };
            if values.iter().all(|earlier| earlier.term != seen.term) {
                values.push(seen);
            }
            // Nothing after an undefined term was evaluated.
            if is_undefined {
                break;
            }
        }
        Line {
            expression: one_line(step.loc),
            location: sources.location(step.loc).to_string(),
            values,
            has_credential: step.origins.values().any(|origins| origins.has_credential),
        }
    };
    let trail = attempt.trail.iter().flatten().filter(|_| attempt.held);
    let passed = trail.map(|(step, seen)| line(step, seen)).collect();
    let failed = attempt.failure().map(|step| {
        let mut causes = ranking.sorted(trace.causes(attempt));
        // A `not` fails because of the cases that hold.
        if step.negated && causes.iter().any(|cause| cause.held) {
            causes.retain(|cause| cause.held);
        }
        let because = causes
            .into_iter()
            .take(if depth == 0 { 0 } else { MAX_CAUSES })
            .map(|cause| finding(cause, redact, ranking, depth.saturating_sub(1)))
            .collect();
        Failure { line: line(step, &attempt.seen), tries: attempt.tries, because }
    });
    let args: Vec<String> = value::items(&attempt.args).map(show).collect();
    let rule = if args.is_empty() {
        attempt.name.clone()
    } else {
        format!("{}({})", attempt.name, args.join(", "))
    };
    let location = sources.location(attempt.branch).to_string();
    Finding {
        rule,
        location,
        holds: attempt.held,
        failed,
        branch: attempt.branch,
        passed,
        args: attempt.args.clone(),
        origins_of_args: Origins::clone(&attempt.origins),
    }
}
