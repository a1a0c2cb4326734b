//! OPA's coverage report. A line is covered if any head or statement that starts on it is.

use crate::rego::{Loc, Policy};
use serde::Serialize;
use std::collections::{BTreeMap, BTreeSet};

#[derive(Serialize)]
pub struct Report {
    files: BTreeMap<String, File>,
    #[serde(flatten)]
    pub total: Totals,
}

#[derive(Serialize)]
struct File {
    #[serde(skip_serializing_if = "Vec::is_empty")]
    covered: Vec<Range>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    not_covered: Vec<Range>,
    #[serde(flatten)]
    total: Totals,
}

#[derive(Serialize)]
pub struct Totals {
    covered_lines: u32,
    not_covered_lines: u32,
    pub coverage: f64,
}

#[derive(Serialize)]
struct Range {
    start: Row,
    end: Row,
}

#[derive(Serialize)]
struct Row {
    row: u32,
}

impl Totals {
    fn of<'a>(lines: impl Iterator<Item = &'a bool>) -> Self {
        let (hit, missed) = lines.fold((0, 0), |(hit, missed), line| {
            (hit + u32::from(*line), missed + u32::from(!line))
        });
        Self {
            covered_lines: hit,
            not_covered_lines: missed,
            coverage: 100.0 * f64::from(hit) / f64::from((hit + missed).max(1)),
        }
    }
}

fn ranges(lines: &BTreeMap<u32, bool>, covered: bool) -> Vec<Range> {
    let mut ranges: Vec<Range> = Vec::new();
    for (&row, _) in lines.iter().filter(|(_, hit)| **hit == covered) {
        match ranges.last_mut().filter(|last| last.end.row + 1 == row) {
            Some(last) => last.end.row = row,
            None => ranges.push(Range { start: Row { row }, end: Row { row } }),
        }
    }
    ranges
}

impl Report {
    pub fn new(policy: &Policy, reached: &BTreeSet<Loc>) -> Self {
        let mut lines: BTreeMap<String, BTreeMap<u32, bool>> = BTreeMap::new();
        for loc in policy.coverable() {
            let location = policy.location(loc);
            *lines
                .entry(location.file.to_string())
                .or_default()
                .entry(location.line)
                .or_default() |= reached.contains(&loc);
        }
        let total = Totals::of(lines.values().flat_map(BTreeMap::values));
        let file = |lines| File {
            covered: ranges(&lines, true),
            not_covered: ranges(&lines, false),
            total: Totals::of(lines.values()),
        };
        Self { files: lines.into_iter().map(|(name, lines)| (name, file(lines))).collect(), total }
    }
}
