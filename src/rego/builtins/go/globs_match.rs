//! `regex.globs_match`: whether some string matches both of two simple patterns.
//!
//! As in OPA, a `*` matches the empty string only if the other pattern continues with something
//! that matches what follows the `*`. So `a` and `ab*` do not match.

use crate::rego::builtins::call::{Builtin, Call, OrUndefined, Outcome, pure};
use std::collections::HashSet;

pub const ALL: &[Builtin] = &[pure("regex.globs_match", 2, overlap)];

struct Step {
    /// The character ranges that this step matches. `None` matches any character.
    ranges: Option<Vec<(char, char)>>,
    /// `*` or `+`.
    repeat: Option<char>,
}

impl Step {
    fn meets(&self, other: &Self) -> bool {
        let Some((own, others)) = self.ranges.as_ref().zip(other.ranges.as_ref()) else {
            return true;
        };
        own.iter().any(|(low, high)| others.iter().any(|(from, to)| low <= to && from <= high))
    }
}

/// Parses a pattern of characters, `.` and `[...]`, each with an optional `*` or `+`.
fn parse(pattern: &str) -> Option<Vec<Step>> {
    let (mut steps, mut chars) = (Vec::<Step>::new(), pattern.chars().peekable());
    while let Some(c) = chars.next() {
        let ranges = match c {
            '*' | '+' | ']' => return None,
            '.' => None,
            '\\' => Some(chars.next().map(|c| vec![(c, c)])?),
            '[' => {
                let mut ranges = Vec::new();
                while chars.next_if_eq(&']').is_none() {
                    let member = |chars: &mut std::iter::Peekable<std::str::Chars<'_>>| match chars
                        .next()?
                    {
                        '\\' => chars.next(),
                        '-' | ']' => None,
                        c => Some(c),
                    };
                    let low = member(&mut chars)?;
                    let high = match chars.next_if_eq(&'-') {
                        Some(_) => member(&mut chars).filter(|high| *high >= low)?,
                        None => low,
                    };
                    ranges.push((low, high));
                }
                Some(ranges)
            }
            c => Some(vec![(c, c)]),
        };
        let step = Step { ranges, repeat: chars.next_if(|c| matches!(c, '*' | '+')) };
        match steps.last_mut() {
            // Merge adjacent repeats of the same ranges.
            Some(last) if last.ranges == step.ranges && last.repeat.and(step.repeat).is_some() => {
                last.repeat = last.repeat.max(step.repeat);
            }
            _ => steps.push(step),
        }
    }
    Some(steps)
}

/// A depth-first search over pairs of pattern suffixes. In an `absorbing` state, the left pattern's
/// repeat is consuming steps of the right pattern.
fn overlap(call: &mut Call<'_>) -> Outcome {
    let (one, other) = (parse(call.str(0)?).or_undefined()?, parse(call.str(1)?).or_undefined()?);
    let (mut pending, mut seen) = (vec![(one.as_slice(), other.as_slice(), false)], HashSet::new());
    while let Some((left, right, absorbing)) = pending.pop() {
        call.context.check_time()?;
        if !seen.insert((left.as_ptr_range(), right.as_ptr_range(), absorbing)) {
            continue;
        }
        match (left, right, absorbing) {
            ([], [], false) | ([_], [], true) => return Ok(true.into()),
            ([here, after @ ..], [there, beyond @ ..], _) => {
                let meets = here.meets(there);
                let moves = match (absorbing, here.repeat, there.repeat) {
                    (true, ..) => {
                        let ends = after.first().is_some_and(|next| next.meets(there));
                        [
                            meets.then_some((left, beyond, true)),
                            ends.then_some((after, right, false)),
                        ]
                    }
                    (_, Some('*'), _) => [Some((left, right, true)), None],
                    (_, Some(_), repeat) => [
                        meets.then_some((left, beyond, true)),
                        (meets && repeat.is_some()).then_some((after, right, false)),
                    ],
                    (_, None, Some(_)) => [Some((right, left, false)), None],
                    (_, None, None) => [meets.then_some((after, beyond, false)), None],
                };
                pending.extend(moves.into_iter().flatten());
            }
            _ => {}
        }
    }
    Ok(false.into())
}
