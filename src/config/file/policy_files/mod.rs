//! Loads Rego modules and data from files, folders and bundles, laid out in `data` as in OPA.

mod bundle;

use super::watched_files::WatchedFiles;
use crate::base::diagnostic::{Diagnostic, Diagnostics, Location};
use crate::base::format::text::decode;
use crate::base::format::{json, yaml};
use crate::rego::{Data, Source, Value, value};
use aws_lc_rs::digest::{Context, SHA256};
use std::collections::{HashSet, VecDeque};
use std::io::{self, Read};
use std::path::{Component, Path, PathBuf};

/// This limit also stops symlink loops.
const MAX_FOLDER_DEPTH: usize = 24;
const MAX_DATA_DEPTH: usize = 64;
const MAX_UNPACKED_BYTES: u64 = 256 << 20;
/// Decompression-bomb limit: the values allowed per compressed byte, on top of `json::MAX_VALUES`.
/// Real data has fewer than ten.
const VALUES_PER_PACKED_BYTE: usize = 50;
/// Alias-bomb limit: YAML without aliases never has more values per byte.
const VALUES_PER_YAML_BYTE: usize = 4;
/// How many entries of a hidden folder are searched for a module, to warn that it is skipped.
const MAX_HIDDEN_ENTRIES: usize = 2000;

pub struct PolicyFiles<'a> {
    pub modules: Vec<Source>,
    pub data: Data,
    /// A running digest of every text added.
    pub digest: Context,
    files: &'a mut WatchedFiles,
    diagnostics: &'a mut Diagnostics,
    /// The configuration file, which is skipped so that its secrets do not become data.
    configuration: Option<PathBuf>,
    /// Whether the files are loaded for a server, and not for `eval` or `test`, which decide no
    /// request.
    is_for_server: bool,
    /// Each file already read, with its path in `data` (empty for a module), to skip duplicates.
    seen: HashSet<(PathBuf, Vec<String>)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Format {
    Rego,
    Json,
    Yaml,
}

/// A file's format, by its extension. In a bundle, only `data.json` and `data.yaml` are data.
fn format(path: &Path, in_bundle: bool) -> Option<Format> {
    let format = match path.extension()?.to_str()?.to_ascii_lowercase().as_str() {
        "rego" => Format::Rego,
        "json" => Format::Json,
        "yaml" | "yml" => Format::Yaml,
        _ => return None,
    };
    Some(format).filter(|format| {
        !in_bundle || *format == Format::Rego || path.file_stem().is_some_and(|stem| stem == "data")
    })
}

/// Estimates how many values `text` holds, before YAML aliases are expanded.
fn written_values(format: Format, text: &str) -> usize {
    let lines = if format == Format::Json { 0 } else { text.lines().count() };
    json::count(text.as_bytes()) + lines
}

pub fn is_archive(path: &Path) -> bool {
    let name = path.to_string_lossy().to_ascii_lowercase();
    [".tar.gz", ".tgz"].iter().any(|end| name.ends_with(end))
}

/// A module at or below `path`, if a short search finds one.
fn find_module(path: &Path) -> Option<PathBuf> {
    let mut pending = VecDeque::from([path.to_owned()]);
    let mut left = MAX_HIDDEN_ENTRIES;
    while let Some(path) = pending.pop_front() {
        if format(&path, false) == Some(Format::Rego) && path.is_file() && !bundle::is_litter(&path)
        {
            return Some(path);
        }
        for entry in std::fs::read_dir(&path).into_iter().flatten().flatten().take(left) {
            pending.push_back(entry.path());
            left -= 1;
        }
    }
    None
}

impl<'a> PolicyFiles<'a> {
    pub fn new(
        configuration: Option<&Path>,
        files: &'a mut WatchedFiles,
        diagnostics: &'a mut Diagnostics,
    ) -> Self {
        let is_for_server = configuration.is_some();
        let configuration = configuration.and_then(|path| path.canonicalize().ok());
        Self {
            modules: Vec::new(),
            data: Data::default(),
            digest: Context::new(&SHA256),
            files,
            diagnostics,
            configuration,
            is_for_server,
            seen: HashSet::new(),
        }
    }

    /// Loads a file, folder or archive, and puts its data below `under`. An archive is always a
    /// bundle. Read errors are reported at `listed_at`.
    pub fn add(&mut self, path: &Path, under: &[String], is_bundle: bool, listed_at: &Location) {
        let read = if self.files.is_folder(path) {
            self.folder(path, Path::new(""), under, is_bundle)
        } else if is_bundle || is_archive(path) {
            self.archive(path, under)
        } else {
            let unknown = || {
                path.metadata().err().unwrap_or_else(|| {
                    io::Error::other(
                        "it is not a folder, or a `.rego`, `.json`, `.yaml` or `.tar.gz` file",
                    )
                })
            };
            format(path, false)
                .ok_or_else(unknown)
                .and_then(|format| self.file(path, format, under))
                .map_err(|error| (path.to_owned(), error))
        };
        if let Err((path, error)) = read {
            let remedy = if let Some(unusable) = bundle::Unusable::within(&error) {
                unusable.remedy()
            } else if error.kind() != io::ErrorKind::NotFound {
                "correct or replace it"
            } else if self.configuration.is_some() {
                "paths are relative to the configuration file"
            } else {
                "check the path"
            };
            self.diagnostics
                .push(listed_at.error(format!("cannot read {}: {error}", path.display()), remedy));
        }
    }

    /// Adds the folder `inner` of `root`.
    fn folder(
        &mut self,
        root: &Path,
        inner: &Path,
        under: &[String],
        in_bundle: bool,
    ) -> Result<(), (PathBuf, io::Error)> {
        let folder: PathBuf = root.components().chain(inner.components()).collect();
        let data_path = [under, &bundle::data_path(inner)].concat();
        let listed = if under.len() + inner.iter().count() > MAX_FOLDER_DEPTH {
            Err(io::Error::other("the folders nest too deeply"))
        } else {
            self.files.list(&folder)
        };
        for path in listed.map_err(|error| (folder.clone(), error))? {
            let inner = inner.join(path.file_name().unwrap_or_default());
            // Check for signatures outside bundles too: a signed bundle need not have a
            // `.manifest`.
            if in_bundle || bundle::is_signatures(&inner) {
                bundle::check(&inner, self.is_for_server, || {
                    self.files.bytes(&path).map(Vec::from)
                })
                .map_err(|error| (root.to_owned(), error))?;
            }
            if !in_bundle && bundle::name_starts_with(&path, ".") {
                self.warn_of_hidden(&path);
            } else if self.files.is_folder(&path) {
                self.folder(root, &inner, under, in_bundle)?;
            } else if let Some(format) =
                format(&path, in_bundle).filter(|_| !bundle::is_litter(&path))
            {
                self.file(&path, format, &data_path).map_err(|error| (path, error))?;
            }
        }
        Ok(())
    }

    /// Warns of a module in a hidden path. Outside a bundle such paths are skipped, since they
    /// mostly hold tools' files, such as an editor's backups.
    fn warn_of_hidden(&mut self, path: &Path) {
        if let Some(module) = find_module(path) {
            self.diagnostics.push(Location::file(&module).warning(
                "OPA would load this hidden module, and ezauthz does not look for it outside a bundle",
                "give it a path without a leading dot, or make the folder a bundle with a `.manifest`",
            ));
        }
    }

    fn file(&mut self, path: &Path, format: Format, under: &[String]) -> io::Result<()> {
        let text = self.files.text(path)?;
        // This can fail on a reload, which may hold the text of a file that is just being replaced.
        let real = path.canonicalize().unwrap_or_else(|_| path.to_owned());
        let data_path = if format == Format::Rego { Vec::new() } else { under.to_vec() };
        if self.configuration.as_ref() != Some(&real) && self.seen.insert((real, data_path)) {
            self.add_text(&path.display().to_string(), format, &text, under, usize::MAX);
        }
        Ok(())
    }

    /// Loads a `.tar.gz` bundle in memory. Nothing is written to disk, so paths in it are harmless.
    fn archive(&mut self, path: &Path, under: &[String]) -> Result<(), (PathBuf, io::Error)> {
        let mut unpack = || {
            let packed = self.files.bytes(path)?;
            let unpacked = || flate2::read::MultiGzDecoder::new(&*packed);
            // This first pass also detects truncation or a bad checksum, before anything is added.
            let size = io::copy(&mut unpacked().take(MAX_UNPACKED_BYTES + 1), &mut io::sink())?;
            if size > MAX_UNPACKED_BYTES {
                return Err(io::Error::other("it unpacks to more than 256 MiB"));
            }
            let mut values_left = json::MAX_VALUES + VALUES_PER_PACKED_BYTE * packed.len();
            let mut has_faulty_yaml = false;
            for entry in tar::Archive::new(unpacked()).entries()? {
                let mut entry = entry?;
                let inner: PathBuf = entry
                    .path()?
                    .components()
                    .filter(|part| matches!(part, Component::Normal(_)))
                    .collect();
                let is_file = entry.header().entry_type().is_file();
                let mut read = || {
                    let mut bytes = Vec::new();
                    entry.read_to_end(&mut bytes).map(|_| bytes)
                };
                bundle::check(&inner, self.is_for_server, &mut read)?;
                let (Some(format), Some(folder)) = (format(&inner, true), inner.parent()) else {
                    continue;
                };
                if !is_file || folder.iter().count() > MAX_FOLDER_DEPTH {
                    return Err(io::Error::other(format!(
                        "{} in it is a link, or too deep",
                        inner.display()
                    )));
                }
                let bytes = read()?;
                if bundle::is_apple_double(&inner, &bytes) {
                    continue;
                }
                let text = decode(&bytes).map_err(|_| {
                    io::Error::other(format!("{} in it is not UTF-8", inner.display()))
                })?;
                let written = written_values(format, &text);
                if written > values_left {
                    return Err(io::Error::other("it unpacks to too many values for its size"));
                }
                // A failed file's alias expansion cannot be charged to the budget, so parse no more
                // YAML.
                if format == Format::Yaml && has_faulty_yaml {
                    continue;
                }
                let (name, under) = (
                    path.join(&inner).display().to_string(),
                    [under, &bundle::data_path(folder)].concat(),
                );
                let expanded = self.add_text(&name, format, &text, &under, values_left);
                has_faulty_yaml |= format == Format::Yaml && expanded.is_none();
                values_left -= written.max(expanded.unwrap_or(0));
            }
            Ok(())
        };
        unpack().map_err(|error| (path.to_owned(), error))
    }

    /// Adds one module or data file. Returns how many values YAML expanded to (at most
    /// `max_values`), 0 for other formats, or `None` after reporting an error.
    fn add_text(
        &mut self,
        name: &str,
        format: Format,
        text: &str,
        under: &[String],
        max_values: usize,
    ) -> Option<usize> {
        self.digest.update(format!("{under:?}{}:", text.len()).as_bytes());
        self.digest.update(text.as_bytes());
        let parsed = match format {
            Format::Rego => {
                self.modules.push(Source::file(name, text));
                return Some(0);
            }
            Format::Json => parse_json(name, text).map(|document| (document, 0)),
            Format::Yaml => parse_yaml(name, text, max_values),
        };
        let added = parsed
            .and_then(|(document, values)| self.add_data(name, document, under).map(|()| values));
        added.map_err(|error| self.diagnostics.push(error)).ok()
    }

    fn add_data(
        &mut self,
        name: &str,
        document: Value,
        under: &[String],
    ) -> Result<(), Diagnostic> {
        let whole = Location::new(name, 0);
        match document {
            // An empty file may be a failed export of a deny list, and must not pass for an empty
            // list.
            Value::Null => Err(whole.error(
                "the file holds no data",
                if under.is_empty() {
                    "write `{}` in it, or remove it"
                } else {
                    "write `{}` or `[]` in it, or remove it"
                },
            )),
            _ if under.is_empty() && !matches!(document, Value::Object(_)) => Err(whole
                .error("data at the top must be an object", "put it under a key, or in a folder")),
            _ => self.data.add(under, document).map_err(|path| {
                whole.error(
                    format!("another data file also sets `{path}`"),
                    "keep it in one of them",
                )
            }),
        }
    }
}

/// Parses JSON if `is_json`, and YAML otherwise.
pub fn parse_document(name: &str, text: &str, is_json: bool) -> Result<Value, Diagnostic> {
    if is_json { parse_json(name, text) } else { Ok(parse_yaml(name, text, usize::MAX)?.0) }
}

fn parse_json(name: &str, text: &str) -> Result<Value, Diagnostic> {
    let json = json::parse(text).map_err(|error| {
        let remedy = if text.trim().is_empty() {
            "the file is empty; write `{}` in it"
        } else if json::is_too_deep(&error) {
            "flatten it"
        } else if error.is_eof() {
            "the file ends early; close every bracket and string"
        } else {
            "write one value, with double quotes and without comments or trailing commas"
        };
        Location::new(name, u32::try_from(error.line()).unwrap_or(0))
            .error(format!("not valid JSON: {error}"), remedy)
    })?;
    to_rego(name, &json)
}

/// Returns the data, and its number of values after alias expansion.
fn parse_yaml(name: &str, text: &str, max_values: usize) -> Result<(Value, usize), Diagnostic> {
    let max_values = max_values.min(json::MAX_VALUES + VALUES_PER_YAML_BYTE * text.len());
    let (json, values) = yaml::data::read(name, text, max_values)?;
    Ok((to_rego(name, &json)?, values))
}

fn to_rego(name: &str, json: &serde_json::Value) -> Result<Value, Diagnostic> {
    value::from_json(json, MAX_DATA_DEPTH)
        .ok_or_else(|| Location::new(name, 0).error("the data nests too deeply", "flatten it"))
}
