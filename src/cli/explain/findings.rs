//! Formats, as text, why each rule held or failed.

use crate::base::format::text::printable;
use crate::cli::output::counted;
use crate::model::decision::Step;
use crate::rego::{Failure, Finding, Line};
use std::collections::HashSet;

/// How many failures are always shown in full. Later ones get one line unless they add a detail.
const IN_FULL: usize = 3;

/// Indents each line, and escapes control characters so that a terminal does not obey them.
pub fn indent(text: &str, by: usize) -> String {
    let line = |line: &str| format!("{:by$}{}", "", printable(line)).trim_end().to_owned();
    text.lines().map(line).collect::<Vec<_>>().join("\n")
}

pub fn steps_text(steps: &[Step]) -> String {
    let step = |Step { plugin, stage, passed, findings, warnings }: &Step| {
        let head = format!("{plugin} {stage}: {}", if *passed { "passed" } else { "refused" });
        let mut details = vec![findings_text(findings)];
        details.extend(warnings.iter().map(|warning| format!("! {warning}")));
        let details = details.iter().filter(|text| !text.is_empty()).map(|it| indent(it, 2));
        [head].into_iter().chain(details).collect::<Vec<_>>().join("\n")
    };
    steps.iter().map(step).collect::<Vec<_>>().join("\n")
}

pub fn findings_text(findings: &[Finding]) -> String {
    let (mut texts, mut shown, mut failures) = (Vec::new(), HashSet::new(), 0);
    for (Finding { rule, location, holds, failed, passed, .. }, others) in merged(findings) {
        let others = match others {
            0 => String::new(),
            count => format!(", and for {}", counted(count, "other name")),
        };
        let head = match (holds, rule.starts_with("default ")) {
            // A tick on `default allow` would read as an allow.
            (true, true) => format!("→ {rule} applies  ({location})"),
            (true, false) => format!("✓ {rule}  ({location})"),
            (false, _) => format!("✗ {rule}{others}  ({location})"),
        };
        let Some(failure) = failed else {
            texts.push(head);
            for Line { expression, location, values, .. } in passed {
                texts.push(indent(&format!("holds at {location}: {expression}"), 2));
                texts.extend(values.iter().map(|seen| indent(&seen.to_string(), 4)));
            }
            continue;
        };
        let place = format!("fails at {}: {}", failure.line.location, failure.line.expression);
        let details = details(failure);
        let news = details.iter().filter(|text| shown.insert((*text).clone())).count();
        failures += 1;
        texts.push(if failures > IN_FULL && news == 0 {
            format!("{head}  {place}")
        } else {
            let details = details.iter().map(|text| indent(text, 4));
            [head, indent(&place, 2)].into_iter().chain(details).collect::<Vec<_>>().join("\n")
        });
    }
    texts.join("\n")
}

/// Merges a grant's identical failures, since a grant is tried once for each variable name. Keeps
/// the first, which is the nearest miss, with a count of the others.
fn merged(findings: &[Finding]) -> Vec<(&Finding, usize)> {
    let mut kept: Vec<(&Finding, usize)> = Vec::new();
    for finding in findings {
        let repeats = |(earlier, _): &&mut (&Finding, usize)| {
            finding.rule.starts_with("allow.")
                && earlier.location == finding.location
                && earlier.failed.as_ref().zip(finding.failed.as_ref()).is_some_and(
                    |(one, other)| {
                        one.line.location == other.line.location
                            && one.line.expression == other.line.expression
                    },
                )
        };
        match kept.iter_mut().find(repeats) {
            Some((_, others)) => *others += 1,
            None => kept.push((finding, 0)),
        }
    }
    kept
}

/// The detail lines of a failure: the values in the expression, and the rules that it uses.
fn details(
    Failure { line: Line { expression, values, .. }, tries, because }: &Failure,
) -> Vec<String> {
    let mut texts =
        Vec::from_iter((*tries > 1).then(|| format!("in all {tries} tries; in the first,")));
    // Omit "EXPRESSION is undefined" when the nested rules explain why.
    let values = values
        .iter()
        .filter(|seen| because.is_empty() || seen.term != *expression || seen.value.is_some());
    texts.extend(values.map(ToString::to_string));
    texts.extend((!because.is_empty()).then(|| findings_text(because)));
    texts
}
