//! Records a traced program's evaluation: how far each attempt at a rule got, and what it saw.

use super::ids::GroupId;
use super::origins::Origins;
use crate::rego::source::Loc;
use crate::rego::{Value, value};
use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

const MAX_ATTEMPTS: usize = 100_000;

/// An instrumentation point in a traced program. `branch` is the enclosing rule or `else` clause.
#[derive(Clone, Debug)]
pub enum Probe {
    /// The parameters match, and the body starts.
    Start {
        branch: Loc,
        group: GroupId,
        name: String,
        /// The origins of the arguments.
        origins: Arc<Origins>,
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
    pub origins: Arc<HashMap<Loc, Origins>>,
    pub uses: Vec<GroupId>,
    pub negated: bool,
    /// For `every`, the statements of its body.
    pub parts: Vec<Step>,
}

/// One evaluation of one branch.
#[derive(Debug)]
pub struct Attempt {
    pub branch: Loc,
    pub group: GroupId,
    pub name: String,
    pub args: Value,
    pub origins: Arc<Origins>,
    pub held: bool,
    /// The furthest step that any iteration reached, and so the one that failed.
    pub step: Option<Step>,
    /// The steps before `step` that tested more than the function's arguments.
    pub passed: Vec<Loc>,
    /// If `step` is an `every`, the index of the statement in its body that started last.
    pub part: Option<usize>,
    /// The attempts that began during the first try of `step`, or the last try of `part`.
    pub inner: std::ops::Range<usize>,
    pub seen: HashMap<Loc, Value>,
    pub tries: usize,
    pub recording: bool,
    /// For a rule that refuses by holding: the steps that led to that, and what each of them saw.
    pub trail: Option<Vec<(Step, HashMap<Loc, Value>)>>,
}

impl Attempt {
    /// The step, or the part of it, at which the branch stopped.
    pub fn failure(&self) -> Option<&Step> {
        let step = self.step.as_ref().filter(|_| !self.held)?;
        self.part.and_then(|part| step.parts.get(part)).or(Some(step))
    }

    /// The values recorded at the furthest step, except the function's arguments.
    pub fn seen_besides_args(&self) -> impl Iterator<Item = &Value> {
        self.seen.values().filter(|seen| value::items(&self.args).all(|argument| argument != *seen))
    }

    /// The strings recorded at the furthest step, except subterms of another recorded string.
    pub fn operands(&self) -> impl Iterator<Item = &str> {
        let texts =
            || self.seen.iter().filter_map(|(term, seen)| Some((term, value::as_str(seen)?)));
        let is_inner = move |term: &Loc| {
            texts().any(|(outer, _)| {
                outer != term && outer.start <= term.start && term.end <= outer.end
            })
        };
        texts().filter(move |(term, _)| !is_inner(term)).map(|(_, text)| text)
    }

    /// Follows the iteration that is running, and stops at the first one that holds.
    fn extend_trail(&mut self, probe: &Probe, value: &Value) {
        let Some(trail) = self.trail.as_mut().filter(|_| !self.held) else { return };
        match probe {
            Probe::Step { step, .. } => {
                trail.retain(|(earlier, _)| earlier.order < step.order);
                trail.push((step.clone(), HashMap::new()));
            }
            Probe::Saw { term, .. } => {
                let owner = trail.iter_mut().find(|(step, _)| step.terms.contains(term));
                owner.into_iter().for_each(|(_, seen)| drop(seen.insert(*term, value.clone())));
            }
            _ => {}
        }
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
    pub(super) attempts: Vec<Attempt>,
    /// The index of each branch's running attempt. Rego has no recursion, so there is at most one.
    current: HashMap<Loc, usize>,
    /// The statements that were reached, and the branches that held.
    pub reached: BTreeSet<Loc>,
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
            Probe::Start { branch, group, name, origins } => {
                let (branch, group, name, args) = (*branch, *group, name.clone(), value.clone());
                let (inner, seen) = (0..0, HashMap::new());
                self.attempts.push(Attempt {
                    trail: name.starts_with("deny").then(Vec::new),
                    origins: origins.clone(),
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
        attempt.extend_trail(probe, value);
        match probe {
            Probe::Step { step, .. }
                if attempt.step.as_ref().is_none_or(|furthest| furthest.order < step.order) =>
            {
                let tests_more = attempt.seen_besides_args().next().is_some();
                let earlier = attempt.step.as_ref().filter(|it| tests_more || !it.uses.is_empty());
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

    /// The indexes of the attempts of the rules that the failed step uses. A rule runs only once,
    /// so its attempts count whenever they ran; a function's count only if this step called it.
    pub fn causes<'a>(&'a self, attempt: &'a Attempt) -> impl Iterator<Item = usize> + 'a {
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
}
