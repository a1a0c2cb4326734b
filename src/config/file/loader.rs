//! The state of one load of the file, and the helpers that all its sections use.

use super::watched_files::WatchedFiles;
use crate::base::diagnostic::Diagnostics;
use crate::base::format::text::decode;
use crate::base::format::yaml::Document;
use crate::base::jose::pem::SAVE_AS_PEM;
use crate::base::redact;
use crate::config::environment::Environment;
use crate::secrets::references;
use std::path::Path;
use std::sync::Arc;

pub struct Loader<'a> {
    pub path: &'a Path,
    /// The base of the file's relative paths.
    pub folder: &'a Path,
    pub document: &'a Document,
    pub environment: &'a Arc<Environment>,
    pub files: &'a mut WatchedFiles,
    pub diagnostics: &'a mut Diagnostics,
}

impl Loader<'_> {
    pub fn error(&mut self, path: &[&str], message: impl Into<String>, remedy: &str) {
        self.diagnostics.push(self.document.location(path).error(message, remedy));
    }

    pub fn warn(&mut self, path: &[&str], message: impl Into<String>, remedy: &str) {
        self.diagnostics.push(self.document.location(path).warning(message, remedy));
    }

    /// Resolves a setting that is a literal or `$env://NAME`. If it has no value, reports that and
    /// returns `None`.
    pub fn secret(&mut self, path: &[&str], text: &str) -> Option<String> {
        const REMEDY: &str = "write the value, or `$env://NAME`";
        let key = path.join(".");
        let value = references::env(&self.environment.variables, text);
        if value.is_none() && references::is_env(text) {
            let message = format!("`{text}` is not set, so `{key}` has no value");
            self.warn(path, message, "set it in the server's environment");
        } else if value.is_none() && references::resembles_reference(text) {
            self.error(path, format!("`{key}` cannot be this kind of reference"), REMEDY);
        } else if value.as_deref().unwrap_or(text).trim().is_empty() {
            self.error(path, format!("`{key}` is empty"), REMEDY);
        } else {
            return Some(value.as_deref().unwrap_or(text).trim().to_owned());
        }
        None
    }

    /// Reads the PEM file that the setting at `at` names. Errors are reported at that setting.
    pub fn pem(&mut self, at: &[&str], file: &Path) -> Option<String> {
        let file = self.folder.join(file);
        let (cause, remedy) = match self.files.bytes(&file).map(|bytes| decode(&bytes)) {
            Ok(Ok(text)) => return Some(text),
            Ok(Err(error)) => (error.to_string(), SAVE_AS_PEM),
            Err(error) => (error.to_string(), "paths are relative to the configuration file"),
        };
        let message = format!("cannot read {}: {cause}", redact::shown_path(&file));
        self.error(at, message, remedy);
        None
    }
}
