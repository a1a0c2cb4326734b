//! Text with variables in it: `$name`, `${name}` and `${name ?? fallback}`.

use super::{Facts, RequestVariable};
use crate::model::refusal::Refusal;
use std::borrow::Cow;

#[derive(Clone, Debug)]
pub struct Template(Vec<Piece>);

#[derive(Clone, Debug)]
enum Piece {
    Text(String),
    Variable {
        name: String,
        variable: RequestVariable,
        fallback: Option<String>,
    },
    /// `$1`: a group of a pattern that has matched.
    Capture(usize),
}

/// A piece of an expanded template.
pub enum Part<'a> {
    Written(&'a str),
    /// A variable's value, or with an empty `name` a capture.
    Value {
        name: &'a str,
        text: Cow<'a, str>,
    },
}

impl Template {
    /// Parses a template. The error tells the user how to fix it.
    pub fn parse(text: &str) -> Result<Self, String> {
        Self::parse_with(text, RequestVariable::parse)
    }

    /// Like [`Self::parse`], but `variable` resolves the names.
    pub fn parse_with(text: &str, variable: super::Names) -> Result<Self, String> {
        Self::read(text, variable, false)
    }

    /// Like [`Self::parse_with`], and `$1` or `${1}` is a capture.
    pub fn parse_with_captures(text: &str, variable: super::Names) -> Result<Self, String> {
        Self::read(text, variable, true)
    }

    /// A template in which `$` means nothing.
    pub fn literal(text: &str) -> Self {
        Self(vec![Piece::Text(text.to_owned())])
    }

    fn read(mut text: &str, variable: super::Names, has_captures: bool) -> Result<Self, String> {
        let mut pieces = Vec::new();
        while let Some((before, after)) = text.split_once('$') {
            if let Some(before) = before.strip_suffix('\\') {
                pieces.push(Piece::Text(format!("{before}$")));
                text = after;
                continue;
            }
            let (inner, rest) = match after.strip_prefix('{') {
                Some(braced) => braced.split_once('}').ok_or("close the `${` with `}`")?,
                None => {
                    let digits = after.bytes().take_while(u8::is_ascii_digit).count();
                    after.split_at(if has_captures && digits > 0 {
                        digits
                    } else {
                        bare_name(after).len()
                    })
                }
            };
            let (name, fallback) = inner
                .split_once("??")
                .map_or((inner, None), |(name, fallback)| (name, Some(fallback)));
            pieces.push(Piece::Text(before.to_owned()));
            pieces.push(match name.trim() {
                "" => Piece::Text("$".to_owned()),
                name if has_captures && let Ok(group) = name.parse() => Piece::Capture(group),
                name => Piece::Variable {
                    name: name.to_owned(),
                    variable: variable(name)?,
                    fallback: fallback.map(|text| text.trim().to_owned()),
                },
            });
            text = rest;
        }
        pieces.push(Piece::Text(text.to_owned()));
        pieces.retain(|piece| !matches!(piece, Piece::Text(text) if text.is_empty()));
        Ok(Self(pieces))
    }

    pub fn is_constant(&self) -> bool {
        self.0.iter().all(|piece| matches!(piece, Piece::Text(_)))
    }

    /// The value of each variable in order, or its fallback if it is unset.
    pub fn values<'a>(&'a self, facts: &Facts<'a>) -> Result<Vec<Option<Cow<'a, str>>>, Refusal> {
        let values = self.0.iter().filter_map(|piece| match piece {
            Piece::Text(_) | Piece::Capture(_) => None,
            Piece::Variable { variable, fallback, .. } => {
                Some(variable.text(facts).map(|text| text.or(fallback.as_ref().map(Cow::from))))
            }
        });
        values.collect()
    }

    /// Substitutes the variables. An unset one gives its fallback, or the empty string.
    pub fn expand(&self, facts: &Facts<'_>) -> Result<String, Refusal> {
        self.expand_with(facts, &[])
    }

    pub fn expand_with(&self, facts: &Facts<'_>, captures: &[String]) -> Result<String, Refusal> {
        let mut expanded = String::new();
        for piece in &self.0 {
            match piece.part(facts, captures)? {
                Part::Written(text) => expanded += text,
                Part::Value { text, .. } => expanded += &text,
            }
        }
        Ok(expanded)
    }

    /// Like [`Self::expand_with`], but keeps the operator's text apart from the caller's.
    pub fn parts<'a>(
        &'a self,
        facts: &Facts<'a>,
        captures: &'a [String],
    ) -> Result<Vec<Part<'a>>, Refusal> {
        self.0.iter().map(|piece| piece.part(facts, captures)).collect()
    }
}

impl Piece {
    fn part<'a>(&'a self, facts: &Facts<'a>, captures: &'a [String]) -> Result<Part<'a>, Refusal> {
        let (name, text) = match self {
            Self::Text(text) => return Ok(Part::Written(text)),
            Self::Capture(group) => ("", captures.get(*group).map(Cow::from)),
            Self::Variable { name, variable, fallback } => {
                (name.as_str(), variable.text(facts)?.or(fallback.as_ref().map(Cow::from)))
            }
        };
        Ok(Part::Value { name, text: text.unwrap_or_default() })
    }
}

/// The variable name at the start of `text`. Only a `post_arg.` path may contain dots.
fn bare_name(text: &str) -> &str {
    let dotted = text.starts_with("post_arg.");
    let is_end = |c: char| !(c.is_ascii_alphanumeric() || c == '_' || (dotted && c == '.'));
    text.split(is_end).next().unwrap_or_default().trim_end_matches('.')
}
