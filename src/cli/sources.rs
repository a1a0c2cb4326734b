//! Loads the Rego modules and data that the arguments of `eval` and `test` name.

use crate::base::diagnostic::{Diagnostics, Location};
use crate::config::{PolicyFiles, WatchedFiles};
use crate::rego::{Source, Value};
use std::path::{Path, PathBuf};

/// Converts an argument to a path. As in OPA, it may be a `file:` URL.
fn local(given: &str) -> PathBuf {
    let url = url::Url::parse(given).ok().filter(|_| given.starts_with("file://"));
    url.and_then(|url| url.to_file_path().ok()).unwrap_or_else(|| given.into())
}

/// Reads `PATH` or `PREFIX:PATH`, where the data goes under the dotted prefix.
pub fn read(
    paths: &[String],
    bundles: &[String],
    diagnostics: &mut Diagnostics,
) -> (Vec<Source>, Value) {
    let mut watched = WatchedFiles::default();
    let mut files = PolicyFiles::new(None, &mut watched, diagnostics);
    let location = Location::new("command line", 0);
    for given in paths {
        let is_whole = given.starts_with("file://") || Path::new(given).exists();
        match given.split_once(':').filter(|_| !is_whole) {
            Some((prefix, path)) => {
                let under: Vec<String> =
                    prefix.split('.').filter(|key| !key.is_empty()).map(str::to_owned).collect();
                files.add(&local(path), &under, false, &location);
            }
            None => files.add(&local(given), &[], false, &location),
        }
    }
    for bundle in bundles {
        files.add(&local(bundle), &[], true, &location);
    }
    (files.modules, files.data.into_value())
}
