//! A route's `uri`: a path in which `*` stands for anything, slashes included, and a segment `:name`
//! for any one segment.

use crate::model::request::parameter_group;
use regex::{Regex, RegexBuilder};
use std::sync::Arc;

const ANY: &str = "/*";
const MAX_REGEX_BYTES: usize = 256 << 10;

#[derive(Clone, Debug)]
pub struct UriPattern {
    text: Arc<str>,
    /// The offset of the first `*` or parameter.
    first_gap: Option<usize>,
    /// Set only if the pattern has parameters. Each is a named group.
    regex: Option<Arc<Regex>>,
}

impl PartialEq for UriPattern {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

impl Eq for UriPattern {}

fn regex_of(text: &str) -> Result<Regex, &'static str> {
    const REMEDY: &str =
        "give each `:name` a whole segment and a name of its own, of letters, digits, `-` and `_`";
    let is_name =
        |name: &str| name.bytes().all(|it| it.is_ascii_alphanumeric() || b"-_".contains(&it));
    let segment = |segment: &str| match segment.strip_prefix(':') {
        Some(name) if name.is_empty() || !is_name(name) => Err(REMEDY),
        Some(name) => Ok(format!("(?<{}>[^/]+)", parameter_group(name))),
        None => Ok(segment.split('*').map(regex::escape).collect::<Vec<_>>().join(".*")),
    };
    let segments: Vec<_> = text.split('/').map(segment).collect::<Result<_, _>>()?;
    let mut builder = RegexBuilder::new(&format!("^{}$", segments.join("/")));
    builder.dot_matches_new_line(true).size_limit(MAX_REGEX_BYTES).dfa_size_limit(MAX_REGEX_BYTES);
    builder.build().map_err(|error| match error {
        regex::Error::CompiledTooBig(_) => "write fewer parameters and `*`",
        _ => REMEDY,
    })
}

impl UriPattern {
    pub fn new(text: &str) -> Result<Self, &'static str> {
        if text == "*" {
            return Ok(Self::any());
        } else if !text.starts_with('/') || text.contains(['?', '#']) || text.contains("//") {
            return Err(
                "write a path that starts with `/`, without a query or `//`; `*` stands for anything",
            );
        } else if text.contains(['%', '{']) {
            return Err("write the path decoded, with `:name` in place of `{name}`");
        } else if text.contains('\\') || text.split('/').any(|part| matches!(part, "." | "..")) {
            return Err("remove the backslash or dot segment: no request can have one");
        }
        let first_parameter = text.find("/:").map(|slash| slash + 1);
        Ok(Self {
            text: text.into(),
            first_gap: first_parameter.into_iter().chain(text.find('*')).min(),
            regex: first_parameter.map(|_| regex_of(text).map(Arc::new)).transpose()?,
        })
    }

    pub fn matches(&self, path: &str) -> bool {
        if let Some(regex) = &self.regex {
            return regex.is_match(path);
        }
        let around_star = |at| self.text.get(..at).zip(self.text.get(at + 1..));
        let Some((first, after)) = self.first_gap.and_then(around_star) else {
            return *self.text == *path;
        };
        if after.is_empty() {
            // CONNECT, `OPTIONS *` and a bare connection have no path that starts with a slash.
            return first == "/" || path.starts_with(first);
        }
        let (middle, last) = after.rsplit_once('*').unwrap_or(("", after));
        let between = path.strip_prefix(first).and_then(|rest| rest.strip_suffix(last));
        between
            .and_then(|text| {
                middle.split('*').try_fold(text, |rest, part| Some(rest.split_once(part)?.1))
            })
            .is_some()
    }

    pub fn any() -> Self {
        Self { text: ANY.into(), first_gap: ANY.find('*'), regex: None }
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    /// The text before the first `*` or parameter, if there is one.
    pub fn prefix(&self) -> Option<&str> {
        self.text.get(..self.first_gap?)
    }

    pub fn regex(&self) -> Option<&Arc<Regex>> {
        self.regex.as_ref()
    }
}
