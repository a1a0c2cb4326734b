//! The modules and data that `eval` and `test` are given.

use crate::config::{Files, PolicyFiles};
use crate::diagnostic::{Diagnostics, Place};
use crate::rego::{Source, Value};
use std::path::Path;

/// Reads `PATH` or `PREFIX:PATH`, where the data goes under the dotted prefix.
pub fn read(paths: &[String], bundles: &[String], found: &mut Diagnostics) -> (Vec<Source>, Value) {
    let mut watched = Files::default();
    let mut files = PolicyFiles::new(None, &mut watched, found);
    let place = Place::new("command line", 0);
    for given in paths {
        match given.split_once(':').filter(|_| !Path::new(given).exists()) {
            Some((prefix, path)) => {
                let under: Vec<String> =
                    prefix.split('.').filter(|key| !key.is_empty()).map(str::to_owned).collect();
                files.add(Path::new(path), &under, false, &place);
            }
            None => files.add(Path::new(given), &[], false, &place),
        }
    }
    for bundle in bundles {
        files.add(Path::new(bundle), &[], true, &place);
    }
    (files.modules, files.data.into_value())
}
