//! Why a text is not a document.

use crate::base::diagnostic::Diagnostic;
use saphyr_parser::ScanError;

pub struct ParseError {
    pub cause: Cause,
    pub diagnostic: Diagnostic,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cause {
    /// It nests too deeply, or its aliases expand to too much.
    TooLarge,
    Tag,
    Indentation,
    Other,
}

impl Cause {
    /// The parser's errors have no kind, so only their wording identifies them.
    pub fn of(error: &ScanError) -> Self {
        match error.info() {
            "recursion limit exceeded" => Self::TooLarge,
            text if text.starts_with("invalid indentation") => Self::Indentation,
            _ => Self::Other,
        }
    }
}

impl From<Diagnostic> for ParseError {
    fn from(diagnostic: Diagnostic) -> Self {
        Self { cause: Cause::Other, diagnostic }
    }
}
