//! Reads a YAML data file as JSON.
//!
//! `serde_yaml` is used wherever possible. Its parser and OPA's are both ports of libyaml, so it
//! accepts the loose indentation in OPA users' files. Our own reader handles the rest, and writes
//! the error messages, since `serde_yaml`'s can quote a value.

mod reader;
#[cfg(test)]
mod tests;

use super::Document;
use super::error::Cause;
use crate::base::diagnostic::{Diagnostic, Location};
use regex::Regex;
use serde_json::Value;
use std::borrow::Cow;
use std::collections::HashSet;
use std::sync::LazyLock;

const TOO_MANY_VALUES: &str = "it holds too many values, or its aliases expand to too much";
/// `serde_yaml` buffers all of a document's events, which take about 100 times the text's size.
const MAX_SERDE_YAML_BYTES: usize = 1 << 20;

/// Syntax that `serde_yaml` may silently misread. Look-alikes in comments and quotes match too.
#[expect(clippy::expect_used, reason = "the pattern is a constant")]
static HAZARDS: LazyLock<Regex> = LazyLock::new(|| {
    let pattern = r"(?x)
        # An anchor. Once a name has two, an alias can get the value of another name's.
        (?-u:\B) & [0-9A-Za-z_-]+
        # A tag, which it may drop: `!!binary` stays undecoded.
        | !! | !< | %TAG
        # A number too long for 64 bits. It gives the value, where OPA keeps the text.
        | 0[xob] [0-9A-Fa-f]{16} | [0-9]{40}
        # What YAML 1.1 takes for a line end, or in brackets for a key.
        | [\x85\u2028\u2029] | [\[{,] \s* \?
    ";
    Regex::new(pattern).expect("a valid pattern")
});

fn suits_serde_yaml(text: &str) -> bool {
    let mut anchors = HashSet::new();
    let is_new_anchor = |found: regex::Match<'_>| {
        found.as_str().starts_with('&') && anchors.insert(found.as_str().to_owned())
    };
    text.len() <= MAX_SERDE_YAML_BYTES
        && !super::may_be_slow_in_serde_yaml(text)
        && HAZARDS.find_iter(text).all(is_new_anchor)
}

/// Returns the file's data, and its number of values with all aliases expanded, as
/// `json::count` counts them.
pub fn read(file: &str, text: &str, max_values: usize) -> Result<(Value, usize), Diagnostic> {
    // The two readers disagree on a block scalar whose last line has no line break.
    let text = &if text.ends_with('\n') { Cow::from(text) } else { format!("{text}\n").into() };
    let refused_at = match suits_serde_yaml(text).then(|| reader::read(text, max_values)) {
        Some(Ok(read)) => return Ok(read),
        Some(Err(line)) => line,
        None => 0,
    };
    // Our reader may fail on loose indentation before the real error. If so, use serde_yaml's line.
    let document = Document::read(file, text, false).map_err(|error| {
        if error.diagnostic.location.line >= refused_at || error.cause != Cause::Indentation {
            return error.diagnostic;
        }
        Location::new(file, refused_at).error(
            "not valid YAML data",
            "look for a repeated key, a tag, an unknown alias, `.inf`, or a value that needs quotes",
        )
    })?;
    let whole = Location::new(file, 0);
    document.duplicates.first().cloned().map_or(Ok(()), Err)?;
    let values = document.count();
    if values > max_values {
        return Err(whole.error(TOO_MANY_VALUES, "split it, or use fewer aliases"));
    }
    let data = document.to_json().ok_or_else(|| {
        whole.error("a value or key has no form in JSON", "quote `.inf`, `.nan` and null keys")
    })?;
    Ok((data, values))
}
