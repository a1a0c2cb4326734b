//! Text with variables in it: `$name`, `${name}` and `${name ?? fallback}`.

use super::{Facts, RequestVariable};
use crate::model::refusal::Refusal;
use std::borrow::Cow;

#[derive(Clone, Debug)]
pub struct Template(Vec<Piece>);

#[derive(Clone, Debug)]
enum Piece {
    Text(String),
    Variable { variable: RequestVariable, fallback: Option<String> },
}

impl Template {
    /// Parses a template. The error tells the user how to fix it.
    pub fn parse(text: &str) -> Result<Self, String> {
        Self::parse_with(text, RequestVariable::parse)
    }

    /// Like [`Self::parse`], but `variable` resolves the names.
    pub fn parse_with(
        mut text: &str,
        variable: fn(&str) -> Result<RequestVariable, String>,
    ) -> Result<Self, String> {
        let mut pieces = Vec::new();
        while let Some((before, after)) = text.split_once('$') {
            if let Some(before) = before.strip_suffix('\\') {
                pieces.push(Piece::Text(format!("{before}$")));
                text = after;
                continue;
            }
            let (inner, rest) = match after.strip_prefix('{') {
                Some(braced) => braced.split_once('}').ok_or("close the `${` with `}`")?,
                None => after.split_at(bare_name(after).len()),
            };
            let (name, fallback) = inner
                .split_once("??")
                .map_or((inner, None), |(name, fallback)| (name, Some(fallback)));
            pieces.push(Piece::Text(before.to_owned()));
            pieces.push(match name.trim() {
                "" => Piece::Text("$".to_owned()),
                name => Piece::Variable {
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
            Piece::Text(_) => None,
            Piece::Variable { variable, fallback } => {
                Some(variable.text(facts).map(|text| text.or(fallback.as_ref().map(Cow::from))))
            }
        });
        values.collect()
    }

    /// Substitutes the variables. An unset one gives its fallback, or the empty string.
    pub fn expand(&self, facts: &Facts<'_>) -> Result<String, Refusal> {
        let mut expanded = String::new();
        for piece in &self.0 {
            match piece {
                Piece::Text(text) => expanded += text,
                Piece::Variable { variable, fallback } => {
                    let text = variable.text(facts)?;
                    expanded += text.as_deref().or(fallback.as_deref()).unwrap_or_default();
                }
            }
        }
        Ok(expanded)
    }
}

/// The variable name at the start of `text`. Only a `post_arg.` path may contain dots.
fn bare_name(text: &str) -> &str {
    let dotted = text.starts_with("post_arg.");
    let is_end = |c: char| !(c.is_ascii_alphanumeric() || c == '_' || (dotted && c == '.'));
    text.split(is_end).next().unwrap_or_default().trim_end_matches('.')
}
