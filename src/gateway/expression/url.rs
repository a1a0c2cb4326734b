//! Builds a URL from a template or a `regex_uri`. A caller's text is escaped for the place where it
//! lands, so it can never change a written host, start a query, end a parameter or add a header.

use super::pattern::Pattern;
use super::template::{Part, Template};
use super::variable::{Facts, RequestVariable};
use crate::model::refusal::Refusal;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

/// What no URL holds unescaped.
const UNSAFE: &AsciiSet = &CONTROLS
    .add(b' ')
    .add(b'"')
    .add(b'<')
    .add(b'>')
    .add(b'\\')
    .add(b'^')
    .add(b'`')
    .add(b'{')
    .add(b'|')
    .add(b'}');
const IN_PATH: &AsciiSet = &UNSAFE.add(b'%').add(b'?').add(b'#');
const IN_AUTHORITY: &AsciiSet = &IN_PATH.add(b'@');
const IN_HOST: &AsciiSet = &IN_AUTHORITY.add(b'/').add(b':');
const IN_QUERY: &AsciiSet = &IN_PATH.add(b'&').add(b'=').add(b'+').add(b';');

/// A URL, or a path and query, under construction.
#[derive(Default)]
pub struct UrlText {
    text: String,
    /// Whether the request's own target or query is in `text`.
    pub has_clients_query: bool,
}

impl UrlText {
    pub fn of(template: &Template, facts: &Facts<'_>) -> Result<Self, Refusal> {
        let mut url = Self::default();
        let mut parts = template.parts(facts, &[])?.into_iter().peekable();
        while let Some(part) = parts.next() {
            match part {
                Part::Value { name: "request_uri" | "real_request_uri", .. }
                    if !url.has_query() =>
                {
                    url.push_escaped(facts.target());
                    url.has_clients_query = true;
                }
                Part::Value { name: "args" | "query_string", text } if url.has_query() => {
                    url.push_escaped(&text);
                    url.has_clients_query = true;
                }
                Part::Value { text, .. } => url.push_value(&text, parts.peek()),
                Part::Written(text) => url.push_escaped(text),
            }
        }
        Ok(url)
    }

    /// Text that is taken as a URL as it is.
    pub fn literal(text: &str) -> Self {
        let mut url = Self::default();
        url.push_escaped(text);
        url
    }

    fn has_query(&self) -> bool {
        self.text.contains('?')
    }

    /// Appends text that is already URL syntax. A `%` that starts no escape is itself escaped.
    fn push_escaped(&mut self, text: &str) {
        for (position, part) in text.split('%').enumerate() {
            let digits = part.as_bytes().get(..2);
            let is_escape = digits.is_some_and(|digits| digits.iter().all(u8::is_ascii_hexdigit));
            if position > 0 {
                self.text += if is_escape { "%" } else { "%25" };
            }
            self.text.extend(utf8_percent_encode(part, UNSAFE));
        }
    }

    /// The host and port so far, if the text has got no further.
    fn open_authority(&self) -> Option<&str> {
        let (scheme, authority) = self.text.split_once("//")?;
        let is_scheme = !scheme.contains(['/', '?', '#']);
        (is_scheme && !authority.contains(['/', '?', '#'])).then_some(authority)
    }

    /// Appends a caller's text, which `next` follows. It can be a part of the host only where the
    /// template leaves a gap for that, as in `https://$host` and `https://$1.example.com`.
    fn push_value(&mut self, text: &str, next: Option<&Part<'_>>) {
        let Some(authority) = self.open_authority().filter(|_| !text.is_empty()) else {
            return self.push_text(text);
        };
        if matches!(next, Some(Part::Written(rest)) if !rest.starts_with(['/', '?', '#'])) {
            self.text.extend(utf8_percent_encode(text, IN_HOST));
        } else if authority.is_empty() || authority.ends_with(['.', ':', '-']) {
            self.text.extend(utf8_percent_encode(text, IN_AUTHORITY));
        } else {
            self.text += "/";
            self.push_text(text.strip_prefix('/').unwrap_or(text));
        }
    }

    /// Appends decoded text. It never makes the URL start with `//`, which would name a host.
    fn push_text(&mut self, text: &str) {
        let slashes = text.len() - text.trim_start_matches('/').len();
        let extra = match &*self.text {
            "" => slashes.saturating_sub(1),
            "/" => slashes,
            _ => 0,
        };
        let escapes = if self.has_query() { IN_QUERY } else { IN_PATH };
        self.text.extend(utf8_percent_encode(text.get(extra..).unwrap_or_default(), escapes));
    }

    pub fn into_text(self) -> String {
        self.text
    }
}

/// APISIX's `regex_uri`: patterns for the path, each with what replaces its first match.
pub struct RegexUri(Vec<(Pattern, Template)>);

impl RegexUri {
    /// Parses patterns and replacements, which alternate. The error tells the user how to fix them.
    pub fn parse(texts: &[String]) -> Result<Self, String> {
        let (pairs @ [_, ..], []) = texts.as_chunks() else {
            return Err("write pairs of a pattern and its replacement, such as `[\"^/old/(.*)\", \"/new/$1\"]`".to_owned());
        };
        let rule = |[pattern, replacement]: &[String; 2]| {
            let replacement = replacement.replace("$$", "\\$");
            let template = Template::parse_with_captures(&replacement, RequestVariable::parse)?;
            Ok((Pattern::new(pattern, false)?, template))
        };
        pairs.iter().map(rule).collect::<Result<_, _>>().map(Self)
    }

    /// Applies the first pattern that matches, and also returns its captures. It is matched with the
    /// decoded path or, if `is_raw`, with the path and query as they were sent.
    pub fn apply(
        &self,
        facts: &Facts<'_>,
        is_raw: bool,
    ) -> Result<Option<(UrlText, Vec<String>)>, Refusal> {
        let subject = if is_raw { facts.target() } else { &facts.http.path };
        let push = |url: &mut UrlText, text: &str, next: Option<&Part<'_>>| {
            if is_raw { url.push_escaped(text) } else { url.push_value(text, next) }
        };
        let piece = |range: std::ops::Range<usize>| {
            String::from_utf8_lossy(subject.as_bytes().get(range).unwrap_or_default()).into_owned()
        };
        for (pattern, replacement) in &self.0 {
            let groups = pattern.captures(subject, &facts.http.regex_budget)?;
            let Some(whole) = groups.first().cloned() else { continue };
            let captures: Vec<String> = groups.into_iter().map(piece).collect();
            let mut url = UrlText { has_clients_query: is_raw, ..UrlText::default() };
            push(&mut url, &piece(0..whole.start), None);
            let mut parts = replacement.parts(facts, &captures)?.into_iter().peekable();
            while let Some(part) = parts.next() {
                match part {
                    Part::Written(text) => url.push_escaped(text),
                    Part::Value { name: "", text } => push(&mut url, &text, parts.peek()),
                    Part::Value { text, .. } => url.push_value(&text, parts.peek()),
                }
            }
            push(&mut url, &piece(whole.end..subject.len()), None);
            return Ok(Some((url, captures)));
        }
        Ok(None)
    }
}
