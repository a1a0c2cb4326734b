//! `policy_files`: Rego modules and data, placed as OPA places them.

use super::files::Files;
use crate::diagnostic::{Diagnostic, Diagnostics, Place};
use crate::rego::{Data, Source, value};
use crate::yaml::Document;
use std::path::{Path, PathBuf};

/// Also ends a loop of symlinks.
const MAX_FOLDER_DEPTH: usize = 24;
const MAX_DATA_DEPTH: usize = 64;

pub struct PolicyFiles<'a> {
    pub modules: Vec<Source>,
    pub data: Data,
    files: &'a mut Files,
    found: &'a mut Diagnostics,
    /// Files that are not read again. The configuration is one: its secrets must not become data.
    seen: Vec<PathBuf>,
}

impl<'a> PolicyFiles<'a> {
    pub fn new(configuration: &Path, files: &'a mut Files, found: &'a mut Diagnostics) -> Self {
        let seen = configuration.canonicalize().into_iter().collect();
        Self { modules: Vec::new(), data: Data::default(), files, found, seen }
    }

    /// Adds a file or folder that `listed_at` names.
    pub fn add(&mut self, path: &Path, listed_at: &Place) {
        if path.is_file() && extension(path).is_none() {
            let message = format!("{} is neither Rego nor data", path.display());
            self.found
                .push(listed_at.error(message, "name it `.rego`, `.json`, `.yaml` or `.yml`"));
        }
        self.visit(path, &[], listed_at);
    }

    /// `under` is where in `data` a data file at `path` goes, or what is in a folder at `path`.
    fn visit(&mut self, path: &Path, under: &[String], listed_at: &Place) {
        let read = if path.is_dir() {
            self.folder(path, under, listed_at)
        } else {
            self.file(path, under)
        };
        if let Err(error) = read {
            let remedy = "paths are relative to the configuration file";
            self.found
                .push(listed_at.error(format!("cannot read {}: {error}", path.display()), remedy));
        }
    }

    fn folder(
        &mut self,
        folder: &Path,
        under: &[String],
        listed_at: &Place,
    ) -> std::io::Result<()> {
        if under.len() > MAX_FOLDER_DEPTH {
            return Err(std::io::Error::other("the folders nest too deeply"));
        }
        for path in self.files.list(folder)? {
            if path.is_dir() {
                let name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
                self.visit(&path, &[under, &[name]].concat(), listed_at);
            } else if extension(&path).is_some() {
                self.visit(&path, under, listed_at);
            }
        }
        Ok(())
    }

    fn file(&mut self, path: &Path, under: &[String]) -> std::io::Result<()> {
        let text = self.files.text(path)?;
        let real = path.canonicalize()?;
        if self.seen.contains(&real) {
            return Ok(());
        }
        self.seen.push(real);
        let name = path.display().to_string();
        match extension(path) {
            Some("rego") => self.modules.push(Source::file(&name, &text)),
            Some(format) => self
                .add_data(&name, format, &text, under)
                .unwrap_or_else(|error| self.found.push(error)),
            None => {}
        }
        Ok(())
    }

    fn add_data(
        &mut self,
        name: &str,
        format: &str,
        text: &str,
        under: &[String],
    ) -> Result<(), Diagnostic> {
        let place = |line: usize| Place::new(name, u32::try_from(line).unwrap_or(0));
        // The parsers' messages may quote a value.
        let json: serde_json::Value = if format == "json" {
            serde_json::from_str(text).map_err(|error| {
                place(error.line())
                    .error("not valid JSON", format!("correct it at column {}", error.column()))
            })?
        } else {
            let document = Document::parse(name, text)?;
            document.duplicates.first().cloned().map_or(Ok(()), Err)?;
            document.to_json().ok_or_else(|| {
                place(0).error(
                    "a value or key has no form in JSON",
                    "quote `.inf`, `.nan` and null keys",
                )
            })?
        };
        let document = value::from_json(&json, MAX_DATA_DEPTH)
            .ok_or_else(|| place(0).error("the data nests too deeply", "flatten it"))?;
        if json.is_null() {
            return Ok(());
        } else if under.is_empty() && !json.is_object() {
            return Err(place(1)
                .error("data at the top must be an object", "put it under a key, or in a folder"));
        }
        self.data.add(under, document).map_err(|path| {
            place(0)
                .error(format!("another data file also sets `{path}`"), "keep it in one of them")
        })
    }
}

fn extension(path: &Path) -> Option<&'static str> {
    let extension = path.extension()?;
    ["rego", "json", "yaml", "yml"].into_iter().find(|known| extension.eq_ignore_ascii_case(known))
}
