//! Finds the text that serde_yaml would misread in silence, or would not finish reading.

use crate::yaml::build::MAX_DEPTH;
use regex::Regex;
use saphyr_parser::{Event, Parser};
use std::collections::HashSet;
use std::sync::LazyLock;

/// An anchor or a tag, where a value can start. Look-alikes in comments and quotes match too.
#[expect(clippy::expect_used, reason = "the pattern is a constant")]
static MARKERS: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"(?:^|[\s\[{,:])(&[0-9A-Za-z_-]+|!!binary|!<|%TAG)").expect("a valid pattern")
});

/// serde_yaml leaves `!!binary` undecoded, however that tag is spelt, where OPA decodes it. And once a
/// name has two anchors, it can give an alias of that name the value of another anchor.
pub fn may_be_misread(text: &str) -> bool {
    let mut anchors = HashSet::new();
    let mut markers = MARKERS.captures_iter(text).map(|found| found.extract::<1>().1);
    markers.any(|[marker]| !marker.starts_with('&') || !anchors.insert(marker))
}

/// The line on which the text nests past our bound. serde_yaml parses a whole document before it
/// looks at the depth, in time that is the depth times the length; this parser stops at the bound.
pub fn line_too_deep(text: &str) -> Option<usize> {
    let mut depth = 0_u8;
    for event in Parser::new_from_str(text) {
        let (event, span) = match event {
            Ok(event) => event,
            // Within brackets, the parser's own bound can come before its first event.
            Err(error) if error.info().starts_with("recursion limit") => {
                return Some(error.marker().line());
            }
            // Syntax is serde_yaml's to judge.
            Err(_) => break,
        };
        match event {
            Event::MappingStart(..) | Event::SequenceStart(..) if depth == MAX_DEPTH => {
                return Some(span.start.line());
            }
            Event::MappingStart(..) | Event::SequenceStart(..) => depth += 1,
            Event::MappingEnd | Event::SequenceEnd => depth = depth.saturating_sub(1),
            _ => {}
        }
    }
    None
}
