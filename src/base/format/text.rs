//! Text helpers: decoding, byte-order marks, durations, escaping and interning.

use encoding_rs::{Encoding, UTF_8};
use std::collections::HashSet;
use std::ops::{Index, RangeFrom};
use std::sync::Arc;

#[derive(Debug, thiserror::Error)]
#[error("it is not UTF-8 text")]
pub struct NotText;

/// Decodes UTF-8, or UTF-16 with a byte-order mark. The mark is dropped.
pub fn decode(bytes: &[u8]) -> Result<String, NotText> {
    let (text, _, is_damaged) = UTF_8.decode(bytes);
    if is_damaged { Err(NotText) } else { Ok(text.into_owned()) }
}

/// Drops a UTF-8 byte-order mark without decoding. For text that is already decoded, and for
/// request bodies, which a rule must read as the upstream will.
pub fn without_bom<T>(text: &T) -> &T
where
    T: AsRef<[u8]> + Index<RangeFrom<usize>, Output = T> + ?Sized,
{
    let mark = Encoding::for_bom(text.as_ref()).filter(|(encoding, _)| *encoding == UTF_8);
    mark.map_or(text, |(_, length)| &text[length..])
}

/// Parses a Go-style duration, such as `1h30m` or `-1.5d`, into nanoseconds.
pub fn go_duration(text: &str) -> Option<i64> {
    const SECOND: i128 = 1_000_000_000;
    const DAY: i128 = 86_400 * SECOND;
    let mut rest = text.strip_prefix(['-', '+']).unwrap_or(text);
    if rest == "0" || rest.is_empty() {
        return Some(0).filter(|_| rest == "0");
    }
    let mut total = 0_i128;
    while !rest.is_empty() {
        let is_numeric = |c: char| c.is_ascii_digit() || c == '.';
        let (number, after) = rest.split_at(rest.find(|c| !is_numeric(c))?);
        let (unit, after) = after.split_at(after.find(is_numeric).unwrap_or(after.len()));
        let unit = match unit {
            "ns" => 1,
            "us" | "\u{b5}s" | "\u{3bc}s" => 1000,
            "ms" => 1_000_000,
            "s" => SECOND,
            "m" => 60 * SECOND,
            "h" => 3600 * SECOND,
            "d" => DAY,
            "w" => 7 * DAY,
            "y" => 365 * DAY,
            _ => return None,
        };
        let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
        let fraction = fraction.get(..18).unwrap_or(fraction);
        let scaled = format!("{whole}{fraction}").parse::<i128>().ok()?.checked_mul(unit)?;
        total = total.checked_add(scaled / 10_i128.pow(fraction.len().try_into().ok()?))?;
        rest = after;
    }
    i64::try_from(if text.starts_with('-') { -total } else { total }).ok()
}

pub fn strip_prefix_in_any_case<'a>(text: &'a str, prefix: &str) -> Option<&'a str> {
    text.split_at_checked(prefix.len())
        .filter(|(start, _)| start.eq_ignore_ascii_case(prefix))
        .map(|(_, rest)| rest)
}

/// Escapes control characters, so that untrusted text cannot control the terminal.
pub fn printable(text: &str) -> String {
    text.chars()
        .map(|c| if c.is_control() { c.escape_default().to_string() } else { c.to_string() })
        .collect()
}

/// Trims trailing line breaks, which a value read from a file usually has.
pub fn without_line_end(text: &str) -> &str {
    text.trim_end_matches(['\r', '\n'])
}

/// Returns the shared copy of `text` in `known`, adding it if it is new.
pub fn intern(known: &mut HashSet<Arc<str>>, text: &str) -> Arc<str> {
    known.get(text).cloned().unwrap_or_else(|| {
        let text: Arc<str> = text.into();
        known.insert(text.clone());
        text
    })
}
