//! Imports point down the table in `src/lib.rs`.

use regex::Regex;
use std::path::Path;

/// The text of a module and of those in it, without their tests.
fn code(path: &Path) -> String {
    if path.file_stem().is_some_and(|name| name == "tests" || name == "testing") {
        String::new()
    } else if path.is_dir() {
        path.read_dir().unwrap().map(|entry| code(&entry.unwrap().path())).collect()
    } else if path.extension().is_some_and(|kind| kind == "rs") {
        let text = std::fs::read_to_string(path).unwrap();
        text.split("#[cfg(test)]\nmod tests {").next().unwrap().to_owned()
    } else {
        String::new()
    }
}

fn all(pattern: &str, text: &str) -> Vec<String> {
    Regex::new(pattern).unwrap().captures_iter(text).map(|found| found[1].to_owned()).collect()
}

#[test]
fn imports_point_one_way() {
    let (root, library) =
        (Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), include_str!("../../src/lib.rs"));
    let listed = all(r"//! \| `(\w+)`", library);
    let mut sorted = listed.clone();
    sorted.sort();
    assert_eq!(sorted, all(r"mod (\w+);", library));
    for (position, module) in listed.iter().enumerate() {
        for used in all(r"crate::(\w+|\{)", &code(&root.join(module))) {
            assert!(listed.iter().skip(position).any(|name| *name == used), "{module} uses {used}");
        }
    }
}
