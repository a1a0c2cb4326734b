//! Ranks a trace's findings, so that the one a reader most likely wants comes first.

use crate::rego::ids::GroupId;
use crate::rego::source::{Loc, Sources};
use crate::rego::trace::{Attempt, Trace};
use crate::rego::{Value, value};
use std::cmp::Ordering;
use std::collections::{BTreeSet, HashMap};

/// Longer strings are not compared, because edit distance takes quadratic time.
const MAX_COMPARED_BYTES: usize = 512;
const MAX_LITERALS: usize = 16;

/// How close a rule definition came to holding. Compared field by field, in order.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
struct Nearness {
    /// The sum, over the tests that passed, of 1 / the number of definitions that passed the same
    /// test. Rare tests weigh more: all may test for the same company, but only one for this team.
    evidence: f64,
    /// The similarity, from 0 to 1, of the strings that the failed test compared.
    similarity: f64,
}

/// The primary sort key of a finding. Earlier variants are shown first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Interest {
    /// A `deny` that holds.
    Refuses,
    Miss,
    Holds,
    /// A `deny` that does not hold, or a failed definition of a rule that holds through another.
    Harmless,
}

pub struct Ranking<'a> {
    pub trace: &'a Trace,
    pub sources: &'a Sources,
    /// Maps a test's source text to the branches in which it passed.
    cases_by_test: HashMap<&'a str, BTreeSet<Loc>>,
    /// The rules that hold, with their arguments.
    holding: BTreeSet<(GroupId, &'a Value)>,
    known: Vec<Option<Nearness>>,
}

impl<'a> Ranking<'a> {
    pub fn of(trace: &'a Trace, sources: &'a Sources) -> Self {
        let mut cases_by_test = HashMap::<_, BTreeSet<_>>::new();
        for attempt in &trace.attempts {
            for test in &attempt.passed {
                cases_by_test.entry(sources.text(*test)).or_default().insert(attempt.branch);
            }
        }
        let holding =
            trace.attempts.iter().filter(|it| it.held && !it.name.starts_with("default "));
        let holding = holding.map(|attempt| (attempt.group, &attempt.args)).collect();
        Self { trace, sources, cases_by_test, holding, known: vec![None; trace.attempts.len()] }
    }

    /// Sorts the attempts with these indexes, most relevant first. The sort is stable.
    pub fn sorted(&mut self, positions: impl Iterator<Item = usize>) -> Vec<&'a Attempt> {
        let mut ranked: Vec<_> = positions
            .filter_map(|position| {
                let attempt = self.trace.attempts.get(position)?;
                Some((self.interest(attempt), self.nearness(position), attempt))
            })
            .collect();
        ranked.sort_by(|one, other| {
            one.0.cmp(&other.0).then(other.1.partial_cmp(&one.1).unwrap_or(Ordering::Equal))
        });
        ranked.into_iter().map(|(.., attempt)| attempt).collect()
    }

    fn interest(&self, attempt: &Attempt) -> Interest {
        match (attempt.name.starts_with("deny"), attempt.held) {
            (true, true) => Interest::Refuses,
            (false, true) => Interest::Holds,
            (false, false) if !self.holding.contains(&(attempt.group, &attempt.args)) => {
                Interest::Miss
            }
            (_, false) => Interest::Harmless,
        }
    }

    /// Scores an attempt: its own passed tests, plus the best score among its causes.
    fn nearness(&mut self, position: usize) -> Nearness {
        let trace = self.trace;
        let Some(attempt) = trace.attempts.get(position).filter(|attempt| !attempt.held) else {
            return Nearness::default();
        };
        if let Some(known) = self.known.get(position).copied().flatten() {
            return known;
        }
        let mut nearest = Nearness { evidence: 0.0, similarity: self.similarity(attempt) };
        for cause in trace.causes(attempt) {
            let other = self.nearness(cause);
            nearest = if other > nearest { other } else { nearest };
        }
        let sharing = attempt
            .passed
            .iter()
            .filter_map(|test| self.cases_by_test.get(self.sources.text(*test)));
        let sharing = sharing.filter_map(|cases| u32::try_from(cases.len()).ok());
        nearest.evidence += sharing.map(|count| 1.0 / f64::from(count)).sum::<f64>();
        self.known.get_mut(position).into_iter().for_each(|known| *known = Some(nearest));
        nearest
    }

    fn similarity(&self, attempt: &Attempt) -> f64 {
        let is_short = |text: &&str| text.len() <= MAX_COMPARED_BYTES;
        let test = attempt.failure().map_or("", |step| self.sources.text(step.loc));
        let literals = || test.split('"').skip(1).step_by(2).filter(is_short).take(MAX_LITERALS);
        let seen = attempt.seen_besides_args().filter_map(value::as_str).filter(is_short);
        let with_literals = seen.flat_map(|text| literals().map(move |literal| (text, literal)));
        // Compare the operands too: `startswith(name, $"{input.team}/")` has no useful literal.
        let operands: Vec<&str> = attempt.operands().filter(is_short).collect();
        let with_each_other = match operands[..] {
            [one, other] if one != other => Some((one, other)),
            _ => None,
        };
        let pairs = with_literals.chain(with_each_other);
        pairs.map(|(one, other)| strsim::normalized_levenshtein(one, other)).fold(0.0, f64::max)
    }
}
