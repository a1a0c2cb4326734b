//! Glob builtins, with OPA's semantics: `*` stops at a delimiter, and `**` never does.

use super::call::{Builtin, OrUndefined, Stop, pure};
use super::go::re2::literal;
use super::regex;
use crate::rego::{Value, value};

pub const ALL: &[Builtin] = &[
    pure("glob.match", 3, |call| {
        Ok(Pattern::glob(call.str(0)?, call.arg(1)?)?.matches(call.str(2)?).into())
    }),
    pure("glob.quote_meta", 1, |call| {
        let escaped = call
            .str(0)?
            .chars()
            .flat_map(|c| "*?\\[]{}".contains(c).then_some('\\').into_iter().chain([c]));
        Ok(escaped.collect::<String>().into())
    }),
];

/// A compiled glob or regular expression.
pub enum Pattern {
    Ends { prefix: String, suffix: String },
    Regex(std::sync::Arc<::regex::Regex>),
}

impl Pattern {
    pub fn glob(pattern: &str, delimiters: &Value) -> Result<Self, Stop> {
        let delimiters: String = match delimiters {
            Value::Null => String::new(),
            Value::Array(list) if list.is_empty() => ".".to_owned(),
            Value::Array(list) => {
                let single = |item| value::as_str(item).filter(|text| text.chars().count() == 1);
                list.iter().map(single).collect::<Option<_>>().or_undefined()?
            }
            _ => return Err(Stop::Undefined),
        };
        if let Some((prefix, suffix)) = overlapping_ends(pattern, &delimiters) {
            return Ok(Self::Ends { prefix: prefix.to_owned(), suffix: suffix.to_owned() });
        }
        let key = format!("{}:{delimiters}{pattern}", delimiters.len());
        regex::cached(("glob", &key), || translate(pattern, &delimiters)).map(Self::Regex)
    }

    pub fn regex(pattern: &str) -> Result<Self, Stop> {
        regex::go(pattern).map(Self::Regex)
    }

    pub fn matches(&self, text: &str) -> bool {
        match self {
            Self::Ends { prefix, suffix } => text.starts_with(prefix) && text.ends_with(suffix),
            Self::Regex(regex) => regex.is_match(text),
        }
    }
}

/// Splits a pattern that is plain text around one match-anything wildcard into its prefix and
/// suffix. OPA lets the two overlap: `/a/**/b` matches `/a/b`.
fn overlapping_ends<'a>(pattern: &'a str, delimiters: &str) -> Option<(&'a str, &'a str)> {
    let (prefix, rest) = pattern.split_once('*')?;
    let suffix = rest.trim_start_matches('*');
    let crosses = delimiters.is_empty() || rest.len() - suffix.len() == 1;
    (crosses && ![prefix, suffix].iter().any(|end| end.contains(['*', '?', '[', '{', '\\'])))
        .then_some((prefix, suffix))
}

fn translate(pattern: &str, delimiters: &str) -> Option<String> {
    let one = match delimiters {
        "" => ".".to_owned(),
        _ => format!("[^{}]", delimiters.chars().map(literal).collect::<String>()),
    };
    let mut out = "(?s)^(?:".to_owned();
    let mut open_braces = 0_usize;
    let mut chars = pattern.chars().peekable();
    while let Some(c) = chars.next() {
        match c {
            '*' if chars.next_if_eq(&'*').is_some() => out += ".*",
            '*' => out += &format!("{one}*"),
            '?' => out += &one,
            '\\' => out.extend(chars.next().map(literal)),
            '{' => {
                open_braces += 1;
                out += "(?:";
            }
            ',' if open_braces > 0 => out.push('|'),
            '}' if open_braces > 0 => {
                open_braces -= 1;
                out.push(')');
            }
            '[' => {
                out += if chars.next_if_eq(&'!').is_some() { "[^" } else { "[" };
                out += &class(&mut chars)?;
                out.push(']');
            }
            other => out += &literal(other),
        }
    }
    Some(out + &")".repeat(open_braces) + ")$")
}

/// Translates a character class, one range or a list of characters, and consumes its `]`.
fn class(chars: &mut std::iter::Peekable<std::str::Chars<'_>>) -> Option<String> {
    let mut ahead = chars.clone();
    if let (Some(low), Some('-')) = (ahead.next().filter(|c| *c != ']'), ahead.next()) {
        let (high, close) = (ahead.next()?, ahead.next()?);
        *chars = ahead;
        return (close == ']' && low <= high)
            .then(|| format!("{}-{}", literal(low), literal(high)));
    }
    let mut members = String::new();
    loop {
        match chars.next()? {
            ']' => return Some(members).filter(|members| !members.is_empty()),
            '\\' => members += &literal(chars.next()?),
            other => members += &literal(other),
        }
    }
}
