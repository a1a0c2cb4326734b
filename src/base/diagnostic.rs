//! Errors and warnings about a user's files.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Severity {
    Error,
    Warning,
}

/// A line of a file. Line 0 stands for the whole file.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Location {
    pub file: Arc<str>,
    pub line: u32,
}

impl Location {
    pub fn new(file: impl Into<Arc<str>>, line: u32) -> Self {
        Self { file: file.into(), line }
    }

    /// The whole of the file at `path`.
    pub fn file(path: &Path) -> Self {
        Self::new(path.display().to_string(), 0)
    }

    pub fn error(&self, message: impl Into<String>, remedy: impl Into<String>) -> Diagnostic {
        Diagnostic {
            location: self.clone(),
            severity: Severity::Error,
            message: message.into(),
            remedy: remedy.into(),
        }
    }

    pub fn warning(&self, message: impl Into<String>, remedy: impl Into<String>) -> Diagnostic {
        Diagnostic { severity: Severity::Warning, ..self.error(message, remedy) }
    }

    /// An error if `is_error`, or else a warning. Use an error for a definite mistake that loosens
    /// access.
    pub fn error_if(
        &self,
        is_error: bool,
        message: impl Into<String>,
        remedy: impl Into<String>,
    ) -> Diagnostic {
        if is_error { self.error(message, remedy) } else { self.warning(message, remedy) }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            0 => write!(f, "{}", self.file),
            line => write!(f, "{}:{line}", self.file),
        }
    }
}

/// One error or warning, with its remedy. Diagnostics are logged, so they never quote a line or a
/// value: either may hold a secret.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Diagnostic {
    pub location: Location,
    pub severity: Severity,
    pub message: String,
    pub remedy: String,
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let severity = match self.severity {
            Severity::Error => "error",
            Severity::Warning => "warning",
        };
        write!(f, "{}: {severity}: {}\n  remedy: {}", self.location, self.message, self.remedy)
    }
}

/// The diagnostics of one load, in file order and without duplicates.
#[derive(Clone, Debug, Default)]
pub struct Diagnostics(std::collections::BTreeSet<Diagnostic>);

impl Diagnostics {
    pub fn push(&mut self, diagnostic: Diagnostic) {
        self.0.insert(diagnostic);
    }

    pub fn iter(&self) -> impl Iterator<Item = &Diagnostic> {
        self.0.iter()
    }

    pub fn count(&self, severity: Severity) -> usize {
        self.iter().filter(|found| found.severity == severity).count()
    }

    pub fn errors(&self) -> impl Iterator<Item = &Diagnostic> {
        self.iter().filter(|found| found.severity == Severity::Error)
    }

    pub fn has_errors(&self) -> bool {
        self.errors().next().is_some()
    }

    /// The errors joined into one line, for a log field.
    pub fn in_one_line(&self) -> String {
        self.errors()
            .map(|error| format!("{}: {}; {}", error.location, error.message, error.remedy))
            .collect::<Vec<_>>()
            .join(". ")
    }
}

impl From<Diagnostic> for Diagnostics {
    fn from(diagnostic: Diagnostic) -> Self {
        Self([diagnostic].into())
    }
}

impl fmt::Display for Diagnostics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.iter().try_for_each(|diagnostic| writeln!(f, "{diagnostic}"))
    }
}

/// The known name that `name` is most likely a misspelling of.
pub fn nearest<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let name = name.to_lowercase();
    let tolerance = name.chars().count().div_ceil(4).clamp(1, 3);
    known
        .into_iter()
        .map(|known| (strsim::osa_distance(&name, &known.to_lowercase()), known))
        .filter(|(distance, _)| *distance <= tolerance)
        .min()
        .map(|(_, known)| known)
}

/// A remedy that names the nearest known name, or else `otherwise`.
pub fn suggest<'a>(
    name: &str,
    known: impl IntoIterator<Item = &'a str>,
    otherwise: impl Into<String>,
) -> String {
    nearest(name, known).map_or_else(|| otherwise.into(), |near| format!("did you mean `{near}`?"))
}

/// Like [`suggest`], but lists all the known names if none is near.
pub fn suggest_one_of(name: &str, known: &[&str]) -> String {
    suggest(name, known.iter().copied(), format!("use one of: {}", known.join(", ")))
}
