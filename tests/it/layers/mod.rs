//! The layout of `src`: its folders, and the direction of its imports.

mod imports;

use imports::Imports;
use std::collections::BTreeMap;
use std::path::Path;
use std::sync::LazyLock;

const MAX_LINES: usize = 800;
/// Each imports only from those after it.
const GATEWAY: [&str; 6] = ["router", "plugins", "chain", "upstream", "expression", "platform"];

/// The text of each Rust file, by its name below `src`.
static FILES: LazyLock<BTreeMap<String, String>> = LazyLock::new(|| {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let (mut files, mut pending) = (BTreeMap::new(), vec![root.clone()]);
    while let Some(path) = pending.pop() {
        if path.is_dir() {
            pending.extend(path.read_dir().unwrap().map(|entry| entry.unwrap().path()));
        } else if path.extension().is_some_and(|kind| kind == "rs") {
            let name = path.strip_prefix(&root).unwrap().display().to_string();
            files.insert(name, std::fs::read_to_string(path).unwrap());
        }
    }
    files
});
static IMPORTS: LazyLock<Imports> =
    LazyLock::new(|| Imports::of(FILES.iter().map(|(name, text)| (&**name, &**text))));

fn in_backticks(text: &str) -> Vec<&str> {
    text.split('`').skip(1).step_by(2).collect()
}

/// The folders in the table of `lib.rs`, from the top down.
fn folders() -> Vec<&'static str> {
    let rows = FILES["lib.rs"].lines().filter(|line| line.starts_with("//! | `"));
    rows.map(|row| in_backticks(row)[0]).collect()
}

/// The folders that a folder's first comment lets it use.
fn allowed_to(folder: &str) -> Vec<&'static str> {
    let rest = FILES[&format!("{folder}/mod.rs")].split_once("//! May use:");
    let (_, rest) = rest.unwrap_or_else(|| panic!("{folder}/mod.rs needs a `May use:` line"));
    in_backticks(rest.split('.').next().unwrap())
}

#[test]
fn every_file_is_short_described_and_in_a_listed_folder() {
    let folders = folders();
    for (name, text) in FILES.iter() {
        let top = name.split('/').next().unwrap();
        assert!(folders.contains(&top) || ["lib.rs", "main.rs"].contains(&top), "{name}");
        assert!(text.lines().count() <= MAX_LINES, "split {name}");
        let is_test = name.contains("tests");
        assert!(is_test || text.starts_with("//! "), "say at the top of {name} what it holds");
    }
}

#[test]
fn a_folder_uses_only_the_lower_ones_that_it_names() {
    let folders = folders();
    for (position, folder) in folders.iter().enumerate() {
        for lower in allowed_to(folder) {
            assert!(folders[position + 1..].contains(&lower), "{lower} is not below {folder}");
        }
    }
    for (from, to) in IMPORTS.edges() {
        if let (Some(folder), Some(used)) = (from.first(), to.first()) {
            assert!(
                folder == used || allowed_to(folder).contains(&&**used),
                "{from:?} uses {to:?}"
            );
        }
    }
}

#[test]
fn no_imports_form_a_circle() {
    let circles = IMPORTS.circles();
    assert!(circles.is_empty(), "move what these share into a file of its own: {circles:#?}");
}

#[test]
fn the_gateways_parts_import_downward() {
    let rank = |entry: &str| GATEWAY.iter().position(|part| entry == format!("gateway/{part}"));
    let edges = IMPORTS.between_siblings();
    let ranked: Vec<_> = edges.iter().filter_map(|(from, to)| rank(from).zip(rank(to))).collect();
    assert!(!ranked.is_empty());
    for (from, to) in ranked {
        assert!(from < to, "{} uses {}", GATEWAY[from], GATEWAY[to]);
    }
}

#[test]
fn plugins_know_nothing_of_replay() {
    let replay = ["model/recording", "model/replay_gaps"];
    assert!(replay.iter().all(|module| FILES.contains_key(&format!("{module}.rs"))));
    for (from, to) in IMPORTS.edges() {
        let (from, to) = (from.join("/"), to.join("/"));
        assert!(
            !from.starts_with("gateway/plugins") || !replay.contains(&&*to),
            "{from} uses {to}"
        );
    }
}
