//! Matches a pattern with lookaround in time that is linear in the text, which no crate does.
//!
//! Each lookaround gets one pass over the text, which marks the positions where it holds: backwards for
//! a lookahead, forwards for a lookbehind. To the pattern around it, it is then a condition on a
//! position, as `\b` is. A pass follows all paths through regex-automata's NFA at once, and remembers
//! the sets of states that it has met, as a lazy DFA does.

use crate::model::request::RegexBudget;
use fancy_regex::internal::FLAG_UNICODE;
use fancy_regex::{Expr, LookAround};
use regex_automata::nfa::thompson::{self, NFA, State, Transition};
use regex_automata::util::look::{Look, LookMatcher};
use regex_automata::util::primitives::StateID;
use regex_automata::util::syntax;
use std::collections::HashMap;
use std::ops::RangeInclusive;

const MAX_NFA_BYTES: usize = 4 << 20;
/// Above this size, a pass clears its cache of state sets.
const MAX_CACHE_BYTES: usize = 4 << 20;
/// Costs in steps of [`RegexBudget`]: for building a new state set, and for each state in it.
const SET_STEPS: usize = 100;
const STATE_STEPS: usize = 4;

pub struct Scanner {
    whole: Automaton,
    is_unicode: bool,
    /// How many copies the counted repeats expand to. A plain search may have to follow each.
    pub copies: usize,
}

/// An NFA, with its edges in the direction of its pass.
struct Automaton {
    states: Vec<Edges>,
    start: usize,
    end: usize,
    is_backward: bool,
    /// The assertions and lookarounds. At most 64, so that those which hold at a position fit a
    /// `u64`.
    conditions: Vec<Condition>,
}

#[derive(Clone, Default)]
struct Edges {
    on_byte: Vec<(RangeInclusive<u8>, usize)>,
    /// Epsilon edges: the bit of the condition that each needs (or 0), and its target.
    empty: Vec<(u64, usize)>,
}

enum Condition {
    Look(Look),
    Around { inner: Automaton, is_negated: bool },
}

impl Scanner {
    /// Returns `None` if the pattern needs backtracking, as a backreference or an atomic group
    /// does.
    pub fn new(pattern: &str, is_unicode: bool) -> Option<Self> {
        let flags = if is_unicode { FLAG_UNICODE } else { 0 };
        let tree = Expr::parse_tree_with_flags(pattern, flags).ok()?.expr;
        Some(Self {
            whole: Automaton::new(&tree, is_unicode, false)?,
            is_unicode,
            copies: copies(&tree),
        })
    }

    /// Whether the pattern matches, or `None` once the request has used up its budget.
    pub fn is_found_in(&self, text: &str, regex_budget: &RegexBudget) -> Option<bool> {
        Some(self.whole.pass(text, self.is_unicode, regex_budget)?.contains(&true))
    }
}

fn copies(expr: &Expr) -> usize {
    let inner = expr.children_iter().map(copies).fold(0, usize::saturating_add);
    match *expr {
        Expr::Repeat { lo, hi, .. } => match if hi == usize::MAX { lo } else { hi } {
            0 | 1 => inner,
            times => times.saturating_mul(inner.max(1)),
        },
        _ => inner,
    }
}

/// Rewrites `expr` for the NFA compiler: drops capture groups, and moves each lookaround to
/// `arounds`, leaving an empty group as its marker. `None` for unsupported syntax.
fn plain<'a>(expr: &'a Expr, arounds: &mut Vec<(&'a Expr, LookAround)>) -> Option<Expr> {
    let mut each = |parts: &'a [Expr]| -> Option<Vec<Expr>> {
        parts.iter().map(|part| plain(part, arounds)).collect()
    };
    Some(match expr {
        Expr::Concat(parts) => Expr::Concat(each(parts)?),
        Expr::Alt(parts) => Expr::Alt(each(parts)?),
        Expr::Group(inner) => Expr::Concat(vec![plain(inner, arounds)?]),
        Expr::Repeat { child, lo, hi, .. } => {
            Expr::Repeat { child: Box::new(plain(child, arounds)?), lo: *lo, hi: *hi, greedy: true }
        }
        Expr::LookAround(inner, kind) => {
            arounds.push((inner, *kind));
            Expr::Group(Expr::Empty.into())
        }
        Expr::LiteralBytes { bytes } => Expr::Delegate {
            inner: format!(
                "(?:{})",
                bytes.iter().map(|byte| format!("\\x{byte:02x}")).collect::<String>()
            ),
            casei: false,
        },
        Expr::Assertion(fancy_regex::Assertion::EndTextIgnoreTrailingNewlines { .. }) => {
            return None;
        }
        Expr::Empty
        | Expr::Any { .. }
        | Expr::Assertion(_)
        | Expr::Literal { .. }
        | Expr::Delegate { .. } => expr.clone(),
        _ => return None,
    })
}

impl Automaton {
    fn new(expr: &Expr, is_unicode: bool, is_backward: bool) -> Option<Self> {
        let (mut arounds, mut text) = (Vec::new(), String::new());
        plain(expr, &mut arounds)?.to_str(&mut text, 0);
        let nfa = NFA::compiler()
            .syntax(syntax::Config::new().unicode(is_unicode).utf8(is_unicode))
            .configure(thompson::Config::new().utf8(is_unicode).nfa_size_limit(Some(MAX_NFA_BYTES)))
            .build(&text)
            .ok()?;
        let looks: Vec<Look> = nfa.look_set_any().iter().collect();
        let arounds = arounds.into_iter().map(|(inner, kind)| {
            let is_ahead = matches!(kind, LookAround::LookAhead | LookAround::LookAheadNeg);
            let is_negated = matches!(kind, LookAround::LookAheadNeg | LookAround::LookBehindNeg);
            Some(Condition::Around { inner: Self::new(inner, is_unicode, is_ahead)?, is_negated })
        });
        let conditions = looks.iter().map(|look| Some(Condition::Look(*look))).chain(arounds);
        let mut automaton = Self {
            states: vec![Edges::default(); nfa.states().len() + 1],
            start: nfa.start_anchored().as_usize(),
            end: nfa.states().len(),
            is_backward,
            conditions: conditions.collect::<Option<_>>()?,
        };
        for (from, state) in nfa.states().iter().enumerate() {
            automaton.add_edges(from, state, &looks)?;
        }
        if is_backward {
            std::mem::swap(&mut automaton.start, &mut automaton.end);
        }
        Some(automaton)
    }

    fn add_edges(&mut self, from: usize, state: &State, looks: &[Look]) -> Option<()> {
        let bit = |position: usize| 1_u64.checked_shl(position.try_into().ok()?);
        let (on_byte, needs, empty): (&[Transition], u64, &[StateID]) = match state {
            State::ByteRange { trans } => (std::slice::from_ref(trans), 0, &[]),
            State::Sparse(sparse) => (&sparse.transitions, 0, &[]),
            State::Union { alternates } => (&[], 0, alternates),
            State::BinaryUnion { alt1, alt2 } => (&[], 0, &[*alt1, *alt2]),
            State::Look { look, next } => {
                (&[], bit(looks.iter().position(|known| known == look)?)?, &[*next])
            }
            // Group 0 is the whole pattern, and the others are its lookarounds.
            State::Capture { group_index, next, .. } => match group_index.as_usize() {
                0 => (&[], 0, &[*next]),
                group => (&[], bit(looks.len() + group - 1)?, &[*next]),
            },
            State::Match { .. } => (&[], 0, &[StateID::new(self.end).ok()?]),
            State::Fail => (&[], 0, &[]),
            State::Dense(_) => return None,
        };
        let ends = |to: StateID| {
            if self.is_backward { (to.as_usize(), from) } else { (from, to.as_usize()) }
        };
        for Transition { start, end, next } in on_byte {
            let (tail, head) = ends(*next);
            self.states.get_mut(tail)?.on_byte.push((*start..=*end, head));
        }
        for (tail, head) in empty.iter().copied().map(ends) {
            self.states.get_mut(tail)?.empty.push((needs, head));
        }
        Some(())
    }

    /// For each position, whether a match ends there, or in a backward pass starts there.
    fn pass(&self, text: &str, is_unicode: bool, regex_budget: &RegexBudget) -> Option<Vec<bool>> {
        let (bytes, matcher) = (text.as_bytes(), LookMatcher::new());
        regex_budget.spend((bytes.len() + 1) * (self.conditions.len() + 1))?;
        let mut tables = Vec::new();
        for condition in &self.conditions {
            tables.push(match condition {
                Condition::Look(look) => {
                    (0..=bytes.len()).map(|at| matcher.matches(*look, bytes, at)).collect()
                }
                Condition::Around { inner, is_negated } => {
                    let mut table = inner.pass(text, is_unicode, regex_budget)?;
                    table.iter_mut().for_each(|holds| *holds ^= is_negated);
                    table
                }
            });
        }
        let (mut sets, mut found) = (Sets::new(self, regex_budget), vec![false; bytes.len() + 1]);
        let (mut set, mut byte) = (None, 0);
        for step in 0..=bytes.len() {
            let at = if self.is_backward { bytes.len() - step } else { step };
            let holding = tables.iter().rev().fold(0, |bits, table: &Vec<bool>| {
                bits << 1 | u64::from(table.get(at) == Some(&true))
            });
            let (next, has_end) = sets.next(set, byte, holding)?;
            // In Unicode, a match that starts between characters also ends there.
            *found.get_mut(at)? = has_end && (!is_unicode || text.is_char_boundary(at));
            let ahead = if self.is_backward { at.wrapping_sub(1) } else { at };
            (set, byte) = (Some(next), bytes.get(ahead).copied().unwrap_or(0));
        }
        Some(found)
    }
}

/// A set's index in [`Sets::all`], and whether it contains the accepting state.
type Reached = (usize, bool);

/// The lazy DFA of one pass: a cache of NFA state sets and their transitions.
struct Sets<'a> {
    automaton: &'a Automaton,
    regex_budget: &'a RegexBudget,
    all: Vec<Set>,
    known: HashMap<Vec<usize>, usize>,
    bytes: usize,
    /// Scratch marks for `close`. All false between calls.
    is_taken: Vec<bool>,
}

struct Set {
    states: Vec<usize>,
    /// Cached transitions, sorted by key: a byte, and the conditions that hold after it.
    moves: Vec<((u8, u64), Reached)>,
}

impl<'a> Sets<'a> {
    fn new(automaton: &'a Automaton, regex_budget: &'a RegexBudget) -> Self {
        let is_taken = vec![false; automaton.states.len()];
        Self { automaton, regex_budget, all: Vec::new(), known: HashMap::new(), bytes: 0, is_taken }
    }

    /// The set that `byte` leads to from the set `from`, which is `None` at the first position.
    fn next(&mut self, from: Option<usize>, byte: u8, holding: u64) -> Option<Reached> {
        let Some(from) = from else {
            let states = self.close(Vec::new(), holding)?;
            return Some(self.intern(states));
        };
        let Set { states, moves } = self.all.get(from)?;
        let index = match moves.binary_search_by_key(&(byte, holding), |(key, _)| *key) {
            Ok(index) => return moves.get(index).map(|(_, reached)| *reached),
            Err(index) => index,
        };
        self.regex_budget.spend(SET_STEPS + STATE_STEPS * states.len() + moves.len())?;
        let edges = states.iter().filter_map(|state| self.automaton.states.get(*state));
        let edges =
            edges.flat_map(|edges| &edges.on_byte).filter(|(range, _)| range.contains(&byte));
        let states = self.close(edges.map(|(_, head)| *head).collect(), holding)?;
        if self.bytes > MAX_CACHE_BYTES {
            *self = Self::new(self.automaton, self.regex_budget);
            return Some(self.intern(states));
        }
        let reached = self.intern(states);
        self.all.get_mut(from)?.moves.insert(index, ((byte, holding), reached));
        self.bytes += 2 * size_of::<((u8, u64), Reached)>();
        Some(reached)
    }

    /// The sorted epsilon closure of `pending` and the start state, since a match may begin
    /// anywhere.
    fn close(&mut self, mut pending: Vec<usize>, holding: u64) -> Option<Vec<usize>> {
        let mut states = Vec::new();
        pending.push(self.automaton.start);
        while let Some(state) = pending.pop() {
            if !std::mem::replace(self.is_taken.get_mut(state)?, true) {
                states.push(state);
                let open = self.automaton.states.get(state)?.empty.iter();
                pending
                    .extend(open.filter(|(needs, _)| needs & !holding == 0).map(|(_, head)| head));
            }
        }
        for state in &states {
            *self.is_taken.get_mut(*state)? = false;
        }
        self.regex_budget.spend(STATE_STEPS * states.len())?;
        states.sort_unstable();
        Some(states)
    }

    fn intern(&mut self, states: Vec<usize>) -> Reached {
        let has_end = states.binary_search(&self.automaton.end).is_ok();
        let position = self.known.entry(states).or_insert_with_key(|states| {
            self.bytes += 2 * (size_of::<Set>() + size_of_val(&**states));
            self.all.push(Set { states: states.clone(), moves: Vec::new() });
            self.all.len() - 1
        });
        (*position, has_end)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use fancy_regex::{BytesMode, RegexBuilder};

    fn pattern(random: &mut fastrand::Rng, depth: u8) -> String {
        const ATOMS: [&str; 16] = [
            "a",
            "b",
            "é",
            ".",
            r"\w",
            r"\s",
            "[^a]",
            "^",
            "$",
            r"\b",
            "(?i:A)",
            "(?m:^)",
            "(?s:.)",
            r"\x62",
            "(?<=a|b )",
            r"(?<!\w)",
        ];
        if depth == 0 {
            return random.choice(ATOMS).unwrap().to_owned();
        }
        let [one, other] = [random.u8(..depth), depth - 1].map(|depth| pattern(random, depth));
        match random.u8(..8) {
            0 => format!("({one}|{other})"),
            1 => format!("(?:{other}){}", random.choice(["*", "+?", "?", "{2}", "{0,2}"]).unwrap()),
            2 => format!("(?={other}){one}"),
            3 => format!("{one}(?!{other})"),
            4 => format!("(?<{}a.){other}", random.choice(["=", "!"]).unwrap()),
            _ => one + &other,
        }
    }

    #[test]
    fn it_agrees_with_backtracking() {
        let (mut random, mut counts) = (fastrand::Rng::with_seed(1), [0; 2]);
        for round in 0..1200 {
            let (pattern, is_unicode) = (pattern(&mut random, 4), round % 8 == 0);
            let mode = if is_unicode { BytesMode::Unicode } else { BytesMode::Ascii };
            let Ok(other) = RegexBuilder::new(&pattern).bytes_mode(mode).build() else { continue };
            let scanner = Scanner::new(&pattern, is_unicode).expect(&pattern);
            for length in (0..8).chain(0..8) {
                let letters =
                    (0..length).map(|_| random.choice(['a', 'a', 'b', ' ', '\n', 'é']).unwrap());
                let text: String = letters.collect();
                let want = other.is_match(text.as_bytes()).unwrap();
                let found = scanner.is_found_in(&text, &RegexBudget::default());
                assert_eq!(found, Some(want), "{pattern} in {text:?}, {mode:?}");
                counts[usize::from(want)] += 1;
            }
        }
        assert!(counts.iter().all(|count| *count > 2000), "{counts:?}");
    }
}
