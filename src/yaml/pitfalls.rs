//! Ways in which typed or pasted YAML goes wrong.

use saphyr_parser::ScalarStyle;

const NO_BREAK_SPACE: char = '\u{a0}';
const REPLACE_SPACES: &str =
    "the file has no-break spaces, as text copied from a page may; replace them with spaces";

pub struct Pitfall {
    /// How many lines below the scalar's first it is.
    pub offset: usize,
    pub message: &'static str,
    pub remedy: &'static str,
}

/// For a syntax error anywhere in `text`.
pub fn remedy(text: &str, error: &str) -> &'static str {
    if text.lines().any(|line| line.starts_with("```")) {
        "remove the Markdown fence, the lines that start with ```"
    } else if text.contains('\0') {
        "save the file as UTF-8"
    } else if text.contains(NO_BREAK_SPACE) {
        REPLACE_SPACES
    } else if error.starts_with("recursion limit") {
        "flatten it"
    } else if error.starts_with("invalid indentation") {
        "indent with spaces; inside brackets or quotes, indent each further line beyond its key"
    } else {
        "indent with spaces, and quote a value that holds `: `, ` #` or starts with a symbol"
    }
}

/// `written` is the lines that the scalar was read from.
pub fn of_scalar(value: &str, style: ScalarStyle, written: &[&str]) -> Option<Pitfall> {
    match style {
        ScalarStyle::Literal => None,
        ScalarStyle::Plain => {
            let was_meant_as_a_space = value.contains(":\u{a0}")
                || value.starts_with(NO_BREAK_SPACE)
                || value.ends_with(NO_BREAK_SPACE);
            was_meant_as_a_space.then_some(Pitfall {
                offset: 0,
                message: "a no-break space is read as part of the text here",
                remedy: REPLACE_SPACES,
            })
        }
        _ => swallowing_comment(value, written).map(|offset| Pitfall {
            offset,
            message: "YAML joins these lines, so in a policy this comment takes in the next one",
            remedy: "start the text with `|`, which keeps each line",
        }),
    }
}

/// The first line with a comment that folding has joined to a line that is none.
fn swallowing_comment(value: &str, written: &[&str]) -> Option<usize> {
    let mut unread = value;
    written.windows(2).position(|pair| {
        let [line, next] = pair else { return false };
        let (line, next) = (line.trim(), next.trim());
        let comment = if line.starts_with('#') {
            Some(line)
        } else {
            line.split_once(" # ").map(|(_, comment)| comment)
        };
        let Some((_, rest)) = comment.and_then(|comment| unread.split_once(comment)) else {
            return false;
        };
        unread = rest;
        rest.trim_start_matches(' ').starts_with(|c| c != '\n')
            && !next.is_empty()
            && !next.starts_with('#')
    })
}
