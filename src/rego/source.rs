//! Policy source text, and the mapping from its byte offsets to the user's file and line.

use crate::base::diagnostic::Location;
use crate::base::format::text::without_bom;
use std::sync::Arc;

/// A byte range within one [`Source`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Loc {
    pub source: usize,
    pub start: usize,
    pub end: usize,
}

impl Loc {
    pub fn to(self, last: Loc) -> Loc {
        Loc { end: last.end, ..self }
    }
}

/// A package that no other package can refer to. Its text has no `package` line.
#[derive(Clone, Copy, Debug)]
pub struct PrivatePackage {
    pub name: &'static str,
    /// The setting in which users write it, for messages.
    pub setting: &'static str,
}

#[derive(Clone, Debug)]
pub struct Source {
    pub file: Arc<str>,
    pub text: String,
    pub private_package: Option<PrivatePackage>,
    line_starts: Vec<usize>,
    /// For embedded text, the line of the enclosing file that holds each of its lines.
    file_lines: Vec<u32>,
}

impl Source {
    /// A whole `.rego` file.
    pub fn file(name: &str, text: &str) -> Self {
        let text = without_bom(text).replace("\r\n", "\n");
        let ends = text.match_indices('\n').map(|(offset, _)| offset + 1);
        Self {
            file: name.trim_start_matches("./").into(),
            line_starts: std::iter::once(0).chain(ends).collect(),
            text,
            private_package: None,
            file_lines: Vec::new(),
        }
    }

    /// Rego embedded in another file. `file_lines` has that file's line number for each line.
    pub fn embedded(name: &str, text: &str, file_lines: Vec<u32>) -> Self {
        Self { file_lines, ..Self::file(name, text) }
    }

    pub fn in_private_package(self, package: PrivatePackage) -> Self {
        Self { private_package: Some(package), ..self }
    }

    fn line_at(&self, offset: usize) -> u32 {
        let line = self.line_starts.partition_point(|start| *start <= offset);
        let mapped = self.file_lines.get(line.saturating_sub(1)).or(self.file_lines.last());
        mapped.copied().unwrap_or_else(|| u32::try_from(line).unwrap_or(u32::MAX))
    }
}

/// All sources of a policy. Cheap to clone, because every compiled program keeps a copy.
#[derive(Clone, Debug, Default)]
pub struct Sources(pub imbl::Vector<Arc<Source>>);

impl Sources {
    pub fn location(&self, loc: Loc) -> Location {
        match self.0.get(loc.source) {
            Some(source) => Location::new(source.file.clone(), source.line_at(loc.start)),
            None => Location::new("policy", 0),
        }
    }

    pub fn is_private(&self, loc: Loc) -> bool {
        self.0.get(loc.source).is_some_and(|source| source.private_package.is_some())
    }

    pub fn text(&self, loc: Loc) -> &str {
        let source = self.0.get(loc.source);
        source.and_then(|source| source.text.get(loc.start..loc.end)).unwrap_or_default()
    }
}
