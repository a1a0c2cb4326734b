//! Records a traced program's evaluation, and derives from it why each rule did not hold.

mod nearness;

use crate::base::redact::Mask;
use crate::rego::builtins::to_json;
use crate::rego::syntax::ast::GroupId;
use crate::rego::syntax::source::{Loc, Sources};
use crate::rego::{Value, value};
use nearness::Ranking;
use std::collections::{BTreeSet, HashMap};

const MAX_ATTEMPTS: usize = 100_000;
/// Bounds both the causes listed for one failure and how deeply causes nest.
const MAX_CAUSES: usize = 12;
const MAX_VALUE_CHARS: usize = 240;

/// An instrumentation point in a traced program. `branch` is the enclosing rule or `else` clause.
#[derive(Clone, Debug)]
pub enum Probe {
    /// The parameters match, and the body starts.
    Start {
        branch: Loc,
        group: GroupId,
        name: String,
    },
    /// A statement of the body, or a term of the head, is next.
    Step {
        branch: Loc,
        step: Step,
    },
    /// A statement in a comprehension or `every` is next.
    Inner {
        branch: Loc,
        statement: Loc,
    },
    /// A watched term has been evaluated.
    Saw {
        branch: Loc,
        term: Loc,
    },
    Done {
        branch: Loc,
    },
}

#[derive(Clone, Debug)]
pub struct Step {
    /// Later steps have higher numbers.
    pub order: usize,
    pub loc: Loc,
    /// The terms whose values are worth showing, innermost first.
    pub terms: Vec<Loc>,
    /// The `terms` that are interpolated in a template. Each is recorded as the set of its values.
    pub interpolated: Vec<Loc>,
    pub uses: Vec<GroupId>,
    pub negated: bool,
    /// For `every`, the statements of its body.
    pub parts: Vec<Step>,
}

/// One evaluation of one branch.
#[derive(Debug)]
struct Attempt {
    branch: Loc,
    group: GroupId,
    name: String,
    args: Value,
    held: bool,
    /// The furthest step that any iteration reached, and so the one that failed.
    step: Option<Step>,
    /// The steps before `step` that tested more than the function's arguments.
    passed: Vec<Loc>,
    /// If `step` is an `every`, the index of the statement in its body that started last.
    part: Option<usize>,
    /// The attempts that began during the first try of `step`, or the last try of `part`.
    inner: std::ops::Range<usize>,
    seen: HashMap<Loc, Value>,
    tries: usize,
    recording: bool,
}

impl Attempt {
    /// The step, or the part of it, at which the branch stopped.
    fn failure(&self) -> Option<&Step> {
        let step = self.step.as_ref().filter(|_| !self.held)?;
        self.part.and_then(|part| step.parts.get(part)).or(Some(step))
    }

    /// The values recorded at the furthest step, except function arguments such as a grant's name.
    fn seen_of_caller(&self) -> impl Iterator<Item = &Value> {
        self.seen.values().filter(|seen| value::items(&self.args).all(|argument| argument != *seen))
    }

    /// The strings recorded at the furthest step, except subterms of another recorded string.
    fn operands(&self) -> impl Iterator<Item = &str> {
        let texts =
            || self.seen.iter().filter_map(|(term, seen)| Some((term, value::as_str(seen)?)));
        let is_inner = move |term: &Loc| {
            texts().any(|(outer, _)| {
                outer != term && outer.start <= term.start && term.end <= outer.end
            })
        };
        texts().filter(move |(term, _)| !is_inner(term)).map(|(_, text)| text)
    }

    /// Starts a statement of an `every` body. Drops the values that it recorded in an earlier
    /// iteration, which would hide an undefined term.
    fn begin_part(&mut self, statement: Loc, attempts: usize) {
        let parts = self.step.iter().flat_map(|step| &step.parts);
        if let Some((position, part)) = parts.enumerate().find(|(_, part)| part.loc == statement) {
            let is_inside = |term: &Loc| (part.loc.start..part.loc.end).contains(&term.start);
            self.seen.retain(|term, _| !is_inside(term));
            (self.part, self.inner.start) = (Some(position), attempts);
        }
    }
}

#[derive(Debug, Default)]
pub struct Trace {
    attempts: Vec<Attempt>,
    /// The index of each branch's running attempt. Rego has no recursion, so there is at most one.
    current: HashMap<Loc, usize>,
    /// The statements that were reached, and the branches that held.
    pub reached: BTreeSet<Loc>,
}

/// The outcome of one definition of a rule, as shown in an explanation.
#[derive(Clone, Debug, PartialEq, serde::Serialize)]
pub struct Finding {
    pub rule: String,
    pub location: String,
    pub holds: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub failed: Option<Failure>,
    #[serde(skip)]
    pub branch: Loc,
    #[serde(skip)]
    pub args: Value,
}

/// The first expression that failed.
#[derive(Clone, Debug, PartialEq, serde::Serialize)]
pub struct Failure {
    pub expression: String,
    pub location: String,
    /// For a body that iterates, how many times it failed here. The values are those of the first.
    pub tries: usize,
    pub values: Vec<Seen>,
    /// The findings for the rules that the expression uses.
    pub because: Vec<Finding>,
}

#[derive(Clone, Debug, PartialEq, serde::Serialize)]
pub struct Seen {
    pub term: String,
    /// The value in Rego syntax, or `None` if it is undefined.
    pub value: Option<String>,
}

impl Trace {
    pub fn is_empty(&self) -> bool {
        self.attempts.is_empty()
    }

    pub(super) fn record(&mut self, probe: &Probe, value: &Value) {
        let count = self.attempts.len();
        let branch = match probe {
            Probe::Inner { branch, statement } => (self.reached.insert(*statement), branch).1,
            Probe::Start { branch, .. } if count >= MAX_ATTEMPTS => {
                self.current.remove(branch);
                return;
            }
            Probe::Start { branch, group, name } => {
                let (branch, group, name, args) = (*branch, *group, name.clone(), value.clone());
                let (inner, seen) = (0..0, HashMap::new());
                self.attempts.push(Attempt {
                    branch,
                    group,
                    name,
                    args,
                    held: false,
                    step: None,
                    passed: Vec::new(),
                    part: None,
                    inner,
                    seen,
                    tries: 0,
                    recording: false,
                });
                self.current.insert(branch, count);
                return;
            }
            Probe::Step { branch, step } => (self.reached.insert(step.loc), branch).1,
            Probe::Done { branch } => (self.reached.insert(*branch), branch).1,
            Probe::Saw { branch, .. } => branch,
        };
        let Some(attempt) =
            self.current.get(branch).and_then(|index| self.attempts.get_mut(*index))
        else {
            return;
        };
        match probe {
            Probe::Step { step, .. }
                if attempt.step.as_ref().is_none_or(|furthest| furthest.order < step.order) =>
            {
                let is_of_caller = attempt.seen_of_caller().next().is_some();
                let earlier =
                    attempt.step.as_ref().filter(|it| is_of_caller || !it.uses.is_empty());
                attempt.passed.extend(earlier.map(|step| step.loc));
                (attempt.step, attempt.inner, attempt.tries, attempt.recording) =
                    (Some(step.clone()), count..usize::MAX, 1, true);
                attempt.part = None;
                attempt.seen.clear();
            }
            Probe::Step { step, .. } => {
                attempt.tries += usize::from(
                    attempt.step.as_ref().is_some_and(|furthest| furthest.order == step.order),
                );
                (attempt.inner.end, attempt.recording) = (attempt.inner.end.min(count), false);
            }
            Probe::Saw { term, .. } if attempt.recording => {
                drop(attempt.seen.insert(*term, value.clone()))
            }
            Probe::Inner { statement, .. } if attempt.recording => {
                attempt.begin_part(*statement, count)
            }
            Probe::Done { .. } => attempt.held = true,
            _ => {}
        }
    }

    /// The top-level findings: attempts that are not the cause of another failure, nearest miss
    /// first. `hide` redacts secrets in a value's text.
    pub(super) fn findings(
        &self,
        sources: &Sources,
        hide: &dyn Fn(&str) -> String,
    ) -> Vec<Finding> {
        let explained: BTreeSet<usize> =
            self.attempts.iter().flat_map(|attempt| self.causes(attempt)).collect();
        let mut ranking = Ranking::of(self, sources);
        let roots = ranking.sorted((0..self.attempts.len()).filter(|it| !explained.contains(it)));
        let finding = |attempt| self.finding(attempt, sources, hide, &mut ranking, MAX_CAUSES);
        roots.into_iter().map(finding).collect()
    }

    /// The indexes of the attempts of the rules that the failed step uses. A rule runs only once,
    /// so its attempts count whenever they ran; a function's count only if this step called it.
    fn causes<'a>(&'a self, attempt: &'a Attempt) -> impl Iterator<Item = usize> + 'a {
        let uses = attempt.failure().into_iter().flat_map(|step| &step.uses);
        let mut shown = BTreeSet::new();
        let of_group = move |group: &'a GroupId| {
            self.attempts.iter().enumerate().filter(move |(_, other)| other.group == *group)
        };
        let relevant = uses.flat_map(of_group).filter(move |(index, other)| {
            (value::items(&other.args).next().is_none() || attempt.inner.contains(index))
                && shown.insert(other.branch)
        });
        relevant.map(|(index, _)| index)
    }

    fn finding(
        &self,
        attempt: &Attempt,
        sources: &Sources,
        hide: &dyn Fn(&str) -> String,
        ranking: &mut Ranking<'_>,
        depth: usize,
    ) -> Finding {
        let one_line = |loc| hide(&one_line(sources.text(loc)));
        let show = |value: &Value| {
            // Redact secret-looking fields too: `hide` does not know the options of a skipped call.
            let fields = Mask::of(crate::base::redact::detect::secrets_in(&to_json(value)));
            let text = fields.apply(&hide(&value::text(value)));
            let cut = crate::base::telemetry::logs::clip(&text, MAX_VALUE_CHARS);
            if cut.len() < text.len() { format!("{cut}...") } else { text }
        };
        let failed = attempt.failure().map(|step| {
            let mut values: Vec<Seen> = Vec::new();
            for term in &step.terms {
                let found = attempt.seen.get(term);
                let is_undefined = found.is_none();
                let found = if step.interpolated.contains(term) {
                    found.and_then(|values| value::items(values).next())
                } else {
                    found
                };
                let seen = Seen { term: one_line(*term), value: found.map(show) };
                if values.iter().all(|earlier| earlier.term != seen.term) {
                    values.push(seen);
                }
                // Nothing after an undefined term was evaluated.
                if is_undefined {
                    break;
                }
            }
            let mut causes = ranking.sorted(self.causes(attempt));
            // A `not` fails because of the cases that hold.
            if step.negated && causes.iter().any(|cause| cause.held) {
                causes.retain(|cause| cause.held);
            }
            let because = causes
                .into_iter()
                .take(if depth == 0 { 0 } else { MAX_CAUSES })
                .map(|cause| self.finding(cause, sources, hide, ranking, depth.saturating_sub(1)))
                .collect();
            Failure {
                expression: one_line(step.loc),
                location: sources.place(step.loc).to_string(),
                tries: attempt.tries,
                values,
                because,
            }
        });
        let args: Vec<String> = value::items(&attempt.args).map(show).collect();
        let rule = if args.is_empty() {
            attempt.name.clone()
        } else {
            format!("{}({})", attempt.name, args.join(", "))
        };
        let location = sources.place(attempt.branch).to_string();
        Finding {
            rule,
            location,
            holds: attempt.held,
            failed,
            branch: attempt.branch,
            args: attempt.args.clone(),
        }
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
