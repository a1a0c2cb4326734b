//! What a route, and Envoy's `context_extensions`, can say about the plugin.

use super::identity::{IdentityKind, TokenSource};
use crate::decision::Refusal;
use std::collections::HashMap;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// Variables go upstream in headers.
    Headers,
    /// Variables go to the caller as ezoidc's JSON.
    Body,
}

impl Mode {
    pub fn named(name: &str) -> Option<Self> {
        match name.trim().to_ascii_lowercase().as_str() {
            "headers" => Some(Self::Headers),
            "body" => Some(Self::Body),
            _ => None,
        }
    }
}

/// Names of variables, and prefixes that end in `*`.
#[derive(Clone, Debug)]
pub enum Names {
    All,
    Only(Vec<String>),
}

impl Names {
    pub fn include(&self, name: &str) -> bool {
        match self {
            Self::All => true,
            Self::Only(patterns) => patterns.iter().any(|pattern| {
                pattern.strip_suffix('*').map_or(pattern == name, |prefix| name.starts_with(prefix))
            }),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Settings {
    pub mode: Mode,
    /// Which variables may be attached or returned.
    pub variables: Names,
    pub hide_credentials: bool,
    /// Tried in order.
    pub identity: Vec<IdentityKind>,
    pub token_from: Vec<TokenSource>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            mode: Mode::Headers,
            variables: Names::All,
            hide_credentials: true,
            identity: vec![IdentityKind::Token],
            token_from: vec![TokenSource::Bearer],
        }
    }
}

impl Settings {
    /// The mode of one request, and the names to which it narrows `variables`.
    pub fn under(&self, extensions: &HashMap<String, String>) -> Result<(Mode, Names), Refusal> {
        let mode = match extensions.get("mode") {
            None => self.mode,
            Some(name) => Mode::named(name).ok_or_else(|| {
                Refusal::misconfigured(format!(
                    "the context extension `mode` is `{name}`; use `headers` or `body`"
                ))
            })?,
        };
        let names = extensions
            .get("variables")
            .map(|list| list.split(',').map(|name| name.trim().to_owned()).collect());
        Ok((mode, names.map_or(Names::All, Names::Only)))
    }
}
