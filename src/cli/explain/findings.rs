//! Why rules held or not, as text.

use crate::rego::{Failure, Finding};
use crate::text::printable;

/// Indents each line. Control characters, which a terminal would obey, are written out.
pub fn indent(text: &str, by: usize) -> String {
    let line = |line: &str| format!("{:by$}{}", "", printable(line)).trim_end().to_owned();
    text.lines().map(line).collect::<Vec<_>>().join("\n")
}

pub fn findings_text(findings: &[Finding]) -> String {
    let text = |Finding { rule, location, holds, failed, .. }: &Finding| {
        let head = match (holds, rule.starts_with("default ")) {
            // A tick on `default allow` would read as an allow.
            (true, true) => format!("→ {rule} applies  ({location})"),
            (true, false) => format!("✓ {rule}  ({location})"),
            (false, _) => format!("✗ {rule}  ({location})"),
        };
        [head]
            .into_iter()
            .chain(failed.iter().map(|failure| indent(&failure_text(failure), 2)))
            .collect::<Vec<_>>()
            .join("\n")
    };
    findings.iter().map(text).collect::<Vec<_>>().join("\n")
}

fn failure_text(Failure { expression, location, tries, values, because }: &Failure) -> String {
    let mut lines = vec![format!("fails at {location}: {expression}")];
    lines.extend((*tries > 1).then(|| format!("  in all {tries} tries; in the first,")));
    // The rules below say more than that the whole expression is undefined.
    let values = values
        .iter()
        .filter(|seen| because.is_empty() || seen.term != *expression || seen.value.is_some());
    lines.extend(values.map(|seen| {
        format!("  {} is {}", seen.term, seen.value.as_deref().unwrap_or("undefined"))
    }));
    lines.extend((!because.is_empty()).then(|| indent(&findings_text(because), 2)));
    lines.join("\n")
}
