//! YAML parsing. Data files are read with `serde_yaml`, in [`data`]. [`Document`] is our own
//! reader, for what `serde_yaml` lacks: a line number for every node, scalars exactly as typed, and
//! size limits enforced while untrusted text is parsed. `docs/internals/architecture.md` has the
//! reasons.

mod build;
pub mod data;
mod decode;
mod error;
mod fragment;
mod json;
mod node;
mod pitfalls;
mod scalar;

pub use decode::parse_bool;
pub use fragment::Fragment;
pub use scalar::plain_scalar;

use crate::base::diagnostic::{Diagnostic, Location};
use build::Builder;
use error::{Cause, ParseError};
use node::{Content, Entry, Node};
use saphyr_parser::{Event, Parser, ScalarStyle};
use serde::de::{Deserialize, IgnoredAny};
use std::sync::Arc;

pub struct Document {
    file: Arc<str>,
    root: Arc<Node>,
    /// An error for each duplicate key in a map. The last value wins.
    pub duplicates: Vec<Diagnostic>,
    /// Valid YAML that is probably a mistake. Decoding reports these.
    pitfalls: Vec<Diagnostic>,
}

/// Why a caller's text could not be parsed.
pub enum Fault {
    Invalid,
    /// The text may be valid for other parsers, but ours does not support it.
    Unsupported,
}

impl Document {
    pub fn parse(file: &str, text: &str) -> Result<Self, Diagnostic> {
        Self::read(file, text, false).map_err(|error| error.diagnostic)
    }

    /// Parses the first document in `text`, and ignores the rest.
    pub fn parse_first(text: &str) -> Result<Self, Fault> {
        // In YAML 1.1 these characters end a line, and so a comment; in YAML 1.2 they do not.
        if text.contains(['\u{85}', '\u{2028}', '\u{2029}']) {
            return Err(Fault::Unsupported);
        }
        Self::read("", text, true).map_err(|error| {
            let is_ours = matches!(error.cause, Cause::TooLarge | Cause::Tag);
            if is_ours || may_be_yaml_1_1(text) { Fault::Unsupported } else { Fault::Invalid }
        })
    }

    fn read(file: &str, text: &str, first_only: bool) -> Result<Self, ParseError> {
        let mut builder = Builder::new(file, text.len());
        let number = |line: usize| u32::try_from(line).unwrap_or(u32::MAX);
        let (mut pitfalls, mut follows_policy_key) = (Vec::new(), false);
        let lines: Vec<&str> = if first_only { Vec::new() } else { text.lines().collect() };
        let is_unended = first_only && !text.trim_end_matches(' ').ends_with(['\n', '\r']);
        let unended_at = is_unended.then(|| text.chars().count());
        for event in Parser::new_from_str(text) {
            let (mut event, span) = event.map_err(|error| {
                let (cause, location) =
                    (Cause::of(&error), Location::new(file, number(error.marker().line())));
                let message = format!("not valid YAML: {}", error.info());
                ParseError {
                    cause,
                    diagnostic: location.error(message, pitfalls::remedy(text, cause)),
                }
            })?;
            if first_only && event == Event::DocumentEnd {
                break;
            }
            // Match Go: add no final line break to a block scalar at the end of unterminated text.
            if let Event::Scalar(value, ScalarStyle::Literal | ScalarStyle::Folded, ..) = &mut event
                && Some(span.end.index()) == unended_at
                && let Some(unended) = value.strip_suffix('\n')
            {
                *value = unended.to_owned().into();
            }
            if !first_only && let Event::Scalar(value, style, ..) = &event {
                let (first, last) = (span.start.line(), span.end.line().min(lines.len()));
                let written = lines.get(first.saturating_sub(1)..last).unwrap_or_default();
                pitfalls.extend(pitfalls::of_scalar(value, *style, written).map(|pitfall| {
                    let location = Location::new(file, number(first + pitfall.offset));
                    if follows_policy_key && pitfall.drops_a_test {
                        location.error(pitfall.message, pitfall.remedy)
                    } else {
                        location.warning(pitfall.message, pitfall.remedy)
                    }
                }));
                follows_policy_key = ["policy", "rego"].contains(&&**value);
            }
            builder.event(event, number(span.start.line()))?;
        }
        let root = builder.root.unwrap_or_else(|| Node::leaf(1, true, Content::Null));
        Ok(Self { file: file.into(), root, duplicates: builder.duplicates, pitfalls })
    }

    pub fn is_empty(&self) -> bool {
        matches!(self.root.content, Content::Null)
    }

    /// The entries along `path`, as far as it exists.
    fn trail<'a>(&'a self, path: &'a [&str]) -> impl Iterator<Item = &'a Entry> {
        path.iter().scan(&self.root, |node, key| {
            let entry = match &node.content {
                Content::Map(entries) => entries.iter().find(|entry| *entry.key == **key)?,
                Content::List(entries) => entries.get(key.parse::<usize>().ok()?)?,
                Content::Null | Content::Scalar(_) => return None,
            };
            *node = &entry.value;
            Some(entry)
        })
    }

    /// Whether the file has this path, even if its value is wrong.
    pub fn has(&self, path: &[&str]) -> bool {
        self.trail(path).count() == path.len()
    }

    /// The location of the key at `path`, or of its nearest existing ancestor.
    pub fn location(&self, path: &[&str]) -> Location {
        let line = self.trail(path).last().map_or(self.root.line, |entry| entry.line);
        Location::new(self.file.clone(), line)
    }

    /// The keys of the map under the top-level key `of`, with their locations.
    pub fn keys(&self, of: &str) -> Vec<(String, Location)> {
        let location =
            |entry: &Entry| (entry.key.to_string(), Location::new(self.file.clone(), entry.line));
        self.trail(&[of]).flat_map(|entry| entry.value.fields()).map(location).collect()
    }

    pub fn root(&self) -> Fragment {
        let entry = Entry::new("", self.root.line, self.root.clone());
        Fragment { file: self.file.clone(), entry }
    }
}

/// Whether Go or Python might accept `text`. They read YAML 1.1 as libyaml does, which is lenient
/// about indentation in brackets.
fn may_be_yaml_1_1(text: &str) -> bool {
    let is_valid = |first| <IgnoredAny as Deserialize>::deserialize(first).is_ok();
    may_be_slow_in_serde_yaml(text)
        // Only Go accepts this escape.
        || text.contains("\\'")
        || serde_yaml::Deserializer::from_str(text).next().is_some_and(is_valid)
}

/// Whether `serde_yaml` could be very slow on `text`. It parses a whole document before checking
/// the depth, in time proportional to bracket depth times length.
fn may_be_slow_in_serde_yaml(text: &str) -> bool {
    const MAX_STEPS: usize = 100_000_000;
    text.matches(['[', '{']).count().saturating_mul(text.len()) > MAX_STEPS
}
