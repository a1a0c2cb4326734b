//! Masks known secrets in text, in each of the encodings in which they may appear.

use super::detect::MIN_SECRET_BYTES;
use crate::base::secret::{MASK, Secret};
use base64::Engine;
use base64::engine::general_purpose::{STANDARD_NO_PAD, URL_SAFE_NO_PAD};
use std::borrow::Borrow;
use std::ops::Range;

/// How many strings of a JSON secret are redacted in every encoding. The rest are matched only
/// verbatim, since each encoding costs a search.
const MAX_ENCODED_MEMBERS: usize = 64;

/// Formats a path for a message, or a placeholder if it looks like a key or token pasted by
/// mistake.
pub fn shown_path(path: &std::path::Path) -> String {
    let text = path.to_string_lossy();
    if ["-----BEGIN", "\n", "eyJ"].iter().any(|sign| text.contains(sign)) {
        return "what seems to be a file's content and not its path".to_owned();
    }
    text.into_owned()
}

/// Redacts secrets verbatim, JSON-escaped, and in base64, hex or percent-encoding. If a secret is
/// itself base64 or JSON, also redacts what a policy could decode from it.
#[derive(Default)]
pub struct Mask {
    /// Matched as written, or after percent-decoding.
    plain: Vec<String>,
    /// Matched in any letter case.
    hex: Vec<String>,
    /// Redacted along with the adjacent characters, which encode bits of the secret too.
    base64: Vec<String>,
}

impl Mask {
    pub fn of(secrets: impl IntoIterator<Item = impl Borrow<Secret>>) -> Self {
        let mut mask = Self::default();
        secrets.into_iter().for_each(|secret| mask.add(secret.borrow().expose()));
        mask
    }

    pub fn add(&mut self, secret: &str) {
        let packed = secret.replace(|c: char| c.is_whitespace() || c == '=', "");
        let decoded = STANDARD_NO_PAD.decode(&packed).or_else(|_| URL_SAFE_NO_PAD.decode(&packed));
        let decoded = decoded.ok().and_then(|bytes| String::from_utf8(bytes).ok());
        let decoded = decoded.filter(|text| text.trim().len() >= MIN_SECRET_BYTES);
        for text in decoded.as_deref().into_iter().chain([secret]) {
            self.add_spellings(text);
            let mut members = json_strings(text).into_iter();
            members.by_ref().take(MAX_ENCODED_MEMBERS).for_each(|text| self.add_spellings(&text));
            self.plain.extend(members);
        }
    }

    fn add_spellings(&mut self, secret: &str) {
        let lines = secret.lines().map(str::trim).filter(|line| line.len() >= MIN_SECRET_BYTES);
        self.plain.extend(lines.map(str::to_owned));
        let secret = secret.trim();
        if secret.is_empty() {
            return;
        }
        // A secret may be escaped twice: as JSON, and again when that text is printed in an object.
        let escaped = |text: &str| {
            let json = serde_json::Value::from(text).to_string();
            let json = json.get(1..json.len() - 1).unwrap_or_default().to_owned();
            [json.replace('<', "\\u003c").replace('>', "\\u003e").replace('&', "\\u0026"), json]
        };
        let once = escaped(secret);
        let twice = once.iter().flat_map(|text| escaped(text));
        let spellings: std::collections::BTreeSet<String> =
            twice.chain(once.clone()).chain([secret.to_owned()]).collect();
        spellings.iter().for_each(|spelling| self.add_encodings(spelling));
    }

    fn add_encodings(&mut self, secret: &str) {
        self.plain.extend([secret.to_owned(), secret.replace(' ', "+")]);
        self.hex.push(hex::encode(secret.as_bytes()));
        for engine in [STANDARD_NO_PAD, URL_SAFE_NO_PAD] {
            self.base64.push(engine.encode(secret));
            // Inside longer text the secret starts at any of three offsets in a group of bytes.
            for offset in 0..3_usize {
                let encoded = engine.encode(" ".repeat(offset) + secret);
                let certain =
                    encoded.get((offset * 8).div_ceil(6)..(offset + secret.len()) * 8 / 6);
                self.base64.extend(
                    certain.filter(|part| part.len() >= MIN_SECRET_BYTES).map(str::to_owned),
                );
            }
        }
    }

    pub fn apply(&self, text: &str) -> String {
        let (decoded, offsets) = percent_decoded(text);
        let mut hidden = vec![false; text.len()];
        let mut hide = |range: Range<usize>| {
            hidden.get_mut(range).into_iter().for_each(|part| part.fill(true))
        };
        let identity: Vec<usize> = (0..=text.len()).collect();
        for (bytes, offsets) in [(text.as_bytes(), &identity), (decoded.as_slice(), &offsets)] {
            let lower = bytes.to_ascii_lowercase();
            let plain = self.plain.iter().flat_map(|needle| occurrences(bytes, needle));
            let hex = self.hex.iter().flat_map(|needle| occurrences(&lower, needle));
            let base64 = self.base64.iter().flat_map(|needle| occurrences(bytes, needle));
            for found in plain.chain(hex).chain(base64.map(|found| with_edges(bytes, found))) {
                if let (Some(start), Some(end)) = (offsets.get(found.start), offsets.get(found.end))
                {
                    hide(*start..*end);
                }
            }
        }
        let mut out = String::new();
        let mut hiding = false;
        for (offset, c) in text.char_indices() {
            let was_hiding = std::mem::replace(&mut hiding, hidden.get(offset) == Some(&true));
            match (hiding, was_hiding) {
                (false, _) => out.push(c),
                (true, false) => out += MASK,
                (true, true) => {}
            }
        }
        out
    }
}

/// Known secrets that are matched only as written, without the white space around them.
pub struct Verbatim(pub Vec<Secret>);

impl Verbatim {
    fn long_ones(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|it| it.expose().trim()).filter(|it| it.len() >= MIN_SECRET_BYTES)
    }

    /// Whether `text` contains a secret that is long enough to search for.
    pub fn is_quoted_in(&self, text: &str) -> bool {
        self.long_ones().any(|secret| text.contains(secret))
    }

    /// Whether `text` is a secret, however short, or quotes one.
    pub fn shows_in(&self, text: &str) -> bool {
        let is_text = |secret: &Secret| !text.is_empty() && secret.expose().trim() == text;
        self.0.iter().any(is_text) || self.is_quoted_in(text)
    }

    pub fn apply(&self, text: String) -> String {
        self.long_ones().fold(text, |text, secret| text.replace(secret, MASK))
    }
}

fn json_strings(text: &str) -> Vec<String> {
    use serde_json::Value;
    let (mut found, mut pending) = (Vec::new(), Vec::from_iter(serde_json::from_str(text).ok()));
    while let Some(value) = pending.pop() {
        match value {
            Value::String(text) if text.trim().len() >= MIN_SECRET_BYTES => found.push(text),
            Value::Array(items) => pending.extend(items),
            Value::Object(fields) => pending.extend(fields.into_values()),
            _ => {}
        }
    }
    found
}

fn occurrences<'a>(text: &'a [u8], needle: &'a str) -> impl Iterator<Item = Range<usize>> + 'a {
    memchr::memmem::find_iter(text, needle).map(|start| start..start + needle.len())
}

fn with_edges(text: &[u8], found: Range<usize>) -> Range<usize> {
    let is_base64 = |byte: &&u8| byte.is_ascii_alphanumeric() || b"+/-_".contains(byte);
    let before = text.iter().take(found.start).rev().take(2).take_while(is_base64).count();
    let after = text.iter().skip(found.end).take(2).take_while(is_base64).count();
    found.start - before..found.end + after
}

/// Percent-decodes `text`. Also returns each decoded byte's offset in `text`, and then the end's.
fn percent_decoded(text: &str) -> (Vec<u8>, Vec<usize>) {
    let (mut decoded, mut offsets) = (Vec::new(), Vec::new());
    let mut at = 0;
    while let Some(&byte) = text.as_bytes().get(at) {
        let digits = text.get(at + 1..at + 3).filter(|_| byte == b'%');
        let escaped = digits.and_then(|digits| hex::decode(digits).ok()?.pop());
        decoded.push(escaped.unwrap_or(byte));
        offsets.push(at);
        at += if escaped.is_some() { 3 } else { 1 };
    }
    offsets.push(text.len());
    (decoded, offsets)
}

#[cfg(test)]
mod tests {
    use super::*;
    use base64::engine::general_purpose::{STANDARD, URL_SAFE};

    const SECRET: &str = "p@ss \"wörd\"/+?>~~";

    fn masked(text: &str) -> String {
        let mut mask = Mask::default();
        mask.add(&format!("{SECRET}\n"));
        mask.add("");
        mask.apply(text)
    }

    #[test]
    fn each_spelling_is_hidden() {
        let hex = hex::encode_upper(SECRET);
        for spelling in [
            SECRET,
            &hex,
            &hex.to_lowercase(),
            "p@ss \\\"wörd\\\"/+?>~~",
            "p@ss \\\\\\\"wörd\\\\\\\"/+?\\\\u003e~~",
            "p%40ss%20%22w%C3%B6rd%22%2F%2B%3F%3E~~",
            "p%40ss+%22w%c3%b6rd%22/%2b?%3e%7e%7e",
        ] {
            assert_eq!(
                masked(&format!("é key={spelling}; again {spelling}")),
                "é key=***; again ***"
            );
        }
        assert_eq!(masked("100% plain"), "100% plain");
    }

    #[test]
    fn base64_is_hidden_at_every_offset() {
        for prefix in ["", "u:", "user", "ab:", "admin:"] {
            for engine in [STANDARD, URL_SAFE] {
                let encoded = engine.encode(format!("{prefix}{SECRET}"));
                for text in [encoded.clone(), encoded.replace('+', "%2B").replace('/', "%2F")] {
                    let shown = masked(&text).replace(['*', '='], "");
                    assert!(shown.len() <= prefix.len() * 8 / 6, "{text} became {shown}");
                }
            }
        }
    }

    #[test]
    fn one_line_of_a_key_file_is_hidden() {
        let mut mask = Mask::default();
        mask.add("first-line\r\nsecond-line\r\n");
        assert_eq!(mask.apply("[\"second-line\"]"), "[\"***\"]");
        assert_eq!(format!("{:?}", Secret::new("x")), "***");
    }

    #[test]
    fn what_a_policy_unpacks_is_hidden() {
        let json = r#"{"user": "ops", "logins": [{"word": "hunter\u0032"}]}"#;
        for stored in [json.to_owned(), STANDARD.encode(json) + "\n"] {
            let mut mask = Mask::default();
            mask.add(&stored);
            assert_eq!(
                mask.apply(&format!("ops hunter2 68756e74657232 {json}")),
                "ops *** *** ***"
            );
        }
    }
}
