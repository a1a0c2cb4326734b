//! Detects common mistakes in typed or pasted YAML, and suggests remedies.

use super::error::Cause;
use saphyr_parser::ScalarStyle;

const NO_BREAK_SPACE: char = '\u{a0}';
const REPLACE_SPACES: &str =
    "the file has no-break spaces, as text copied from a page may; replace them with spaces";

pub struct Pitfall {
    /// The mistake's line, as an offset from the scalar's first line.
    pub offset: usize,
    /// Whether the mistake would drop a rule or condition that can refuse a request from a policy.
    pub drops_a_test: bool,
    pub message: &'static str,
    pub remedy: &'static str,
}

/// Guesses the remedy for a syntax error, by looking at the whole of `text`.
pub fn remedy(text: &str, cause: Cause) -> &'static str {
    if text.lines().any(|line| line.starts_with("```")) {
        "remove the Markdown fence, the lines that start with ```"
    } else if text.contains('\0') {
        "save the file as UTF-8"
    } else if text.contains(NO_BREAK_SPACE) {
        REPLACE_SPACES
    } else if cause == Cause::TooLarge {
        "flatten it"
    } else if cause == Cause::Indentation {
        "indent with spaces; inside brackets or quotes, indent each further line beyond its key"
    } else {
        "indent with spaces, and quote a value that holds `: `, ` #` or starts with a symbol"
    }
}

/// Checks one scalar for a mistake. `written` is the source lines that it was read from.
pub fn of_scalar(value: &str, style: ScalarStyle, written: &[&str]) -> Option<Pitfall> {
    match style {
        ScalarStyle::Literal => None,
        ScalarStyle::Plain => {
            let was_meant_as_a_space = value.contains(":\u{a0}")
                || value.starts_with(NO_BREAK_SPACE)
                || value.ends_with(NO_BREAK_SPACE);
            was_meant_as_a_space.then_some(Pitfall {
                offset: 0,
                drops_a_test: false,
                message: "a no-break space is read as part of the text here",
                remedy: REPLACE_SPACES,
            })
        }
        _ => swallowing_comments(value, written).map(|(offset, taken)| Pitfall {
            offset,
            drops_a_test: written.iter().skip(offset + 1).map(|line| line.trim()).filter(|line| !line.is_empty())
                .take_while(|line| taken.contains(line.trim_end_matches(['"', '\''])))
                .any(is_test),
            message: "YAML joins these lines, so in a policy this comment takes in the next one",
            remedy: "start the text with `|`, which keeps each line",
        }).min_by_key(|pitfall| !pitfall.drops_a_test),
    }
}

/// Whether a line looks like Rego other than a grant. Prose may be a comment wrapped on purpose.
fn is_test(line: &str) -> bool {
    let marks = ["==", "!=", ":=", "claims.", "data.", "deny.", "input."];
    !line.starts_with('#')
        && !line.starts_with("allow")
        && marks.iter().any(|mark| line.contains(mark))
}

/// Finds the Rego comments that YAML's line folding has joined to a following non-comment line.
/// Yields each one's line offset and the text that it swallows.
fn swallowing_comments<'a>(
    value: &'a str,
    written: &[&str],
) -> impl Iterator<Item = (usize, &'a str)> {
    let mut unread = value;
    written.windows(2).enumerate().filter_map(move |(offset, pair)| {
        let [line, next] = pair else { return None };
        let (line, next) = (line.trim(), next.trim());
        let comment = if line.starts_with('#') {
            Some(line)
        } else {
            line.split_once(" # ").map(|(_, comment)| comment)
        };
        let (before, rest) = unread.split_once(comment?)?;
        unread = rest;
        let is_in_string = before.rsplit('\n').next()?.matches(['"', '`']).count() % 2 == 1;
        let taken = rest.split('\n').next()?.trim_start_matches(' ');
        let is_joined = !taken.is_empty() && !next.is_empty() && !next.starts_with('#');
        (is_joined && !is_in_string).then_some((offset, taken))
    })
}
