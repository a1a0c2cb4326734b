//! What one revision of the configuration was compiled from. That is far smaller than the compiled
//! form, and successive revisions share most of it, so past ones can be kept for `why`.

use super::file::File;

use crate::base::secret::Secret;
use crate::rego::{Value, value};
use crate::store::Contents;
use regex::Regex;
use std::collections::BTreeSet;
use std::sync::{Arc, LazyLock};

/// Memory estimates: of parsed YAML for each byte of its text, and of one value in `data`.
const BYTES_PER_TEXT_BYTE: usize = 12;
const VALUE_BYTES: usize = 64;
/// The same, of what every load has of its own, such as a copy of the environment.
const LOAD_BYTES: usize = 64 << 10;

pub struct ConfigSources {
    pub(super) file: Arc<File>,
    pub(super) stored: Option<Contents>,
}

impl ConfigSources {
    pub(super) fn new(file: &File, stored: Option<Contents>) -> Arc<Self> {
        Arc::new(Self { file: file.traced(), stored })
    }

    /// The part of a revision that the files give.
    pub fn digest(&self) -> &str {
        &self.file.sources.digest
    }

    /// The values of the environment variables that the configuration refers to.
    pub fn referenced_values(&self) -> Vec<Secret> {
        static REFERENCE: LazyLock<Option<Regex>> =
            LazyLock::new(|| Regex::new(r"(?i)(?:\$env://|\$\{\{\s*)(\w+)").ok());
        let stored = self.stored.iter().flat_map(|all| all.entries.values());
        let texts = stored.map(|entry| &*entry.json).chain([&*self.file.text]);
        let found = texts.flat_map(|text| REFERENCE.iter().flat_map(|it| it.captures_iter(text)));
        let names: BTreeSet<&str> = found.filter_map(|it| Some(it.get(1)?.as_str())).collect();
        let values = names.into_iter().filter_map(|name| self.file.environment.variables.get(name));
        values.map(|text| Secret::new(text.as_str())).collect()
    }

    /// About how much memory these sources hold that `later` does not share.
    pub fn bytes_beyond(&self, later: &Self) -> usize {
        let stored = self.stored.as_ref().zip(later.stored.as_ref());
        let stored = stored.map_or(0, |(own, later)| own.bytes_beyond(later));
        if Arc::ptr_eq(&self.file, &later.file) {
            return stored;
        }
        let parts = &self.file.sources.parts;
        let modules: usize = parts.modules.iter().map(|module| module.text.len()).sum();
        let data = bytes_of(&parts.data.clone().into_value());
        stored + LOAD_BYTES + BYTES_PER_TEXT_BYTE * self.file.text.len() + modules + data
    }
}

fn bytes_of(data: &Value) -> usize {
    let (mut bytes, mut pending) = (0, vec![data]);
    while let Some(part) = pending.pop() {
        bytes += VALUE_BYTES + value::as_str(part).map_or(0, str::len);
        pending.extend(value::items(part).chain(value::fields(part).flat_map(<[_; 2]>::from)));
    }
    bytes
}
