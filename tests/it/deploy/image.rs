//! The Dockerfile, read but not built.

use super::*;
use std::path::{Path, PathBuf};

/// What a stage copies from the repository, and where to.
fn copies(stage: &str) -> Vec<(&str, &str)> {
    let lines = stage.lines().filter_map(|line| line.strip_prefix("COPY "));
    lines
        .filter(|line| !line.starts_with("--from"))
        .flat_map(|line| {
            let (sources, target) = line.rsplit_once(' ').unwrap();
            sources.split(' ').map(move |source| (source, target))
        })
        .collect()
}

fn files_in(path: &Path) -> Vec<PathBuf> {
    match std::fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| files_in(&entry.unwrap().path())).collect(),
        Err(_) => vec![path.to_owned()],
    }
}

#[test]
fn the_context_is_what_is_copied() {
    let (dockerfile, ignored) = (read("deploy/Dockerfile"), read(".dockerignore"));
    let copied: Vec<_> = copies(&dockerfile).into_iter().map(|(source, _)| source).collect();
    assert!(ignored.lines().any(|line| line == "*"));
    assert_eq!(
        ignored.lines().filter_map(|line| line.strip_prefix('!')).collect::<Vec<_>>(),
        copied
    );
    assert!(copied.iter().all(|source| repository(source).exists()), "{copied:?}");
}

#[test]
fn the_build_stage_has_every_file_that_a_build_reads() {
    let (dockerfile, stage) = (read("deploy/Dockerfile"), folder(&[]));
    for (source, target) in copies(dockerfile.split("\nFROM ").nth(1).unwrap()) {
        run(Command::new("cp").arg("-R").arg(repository(source)).arg(stage.path().join(target)));
    }
    let arguments = ["metadata", "--no-deps", "--offline", "--format-version=1"];
    let metadata = document(&run(Command::new(env!("CARGO")).args(arguments).current_dir(&stage)));
    for target in items(&metadata["packages"][0]["targets"]) {
        assert!(Path::new(text(&target["src_path"])).exists(), "{target}");
    }
    for needed in ["Cargo.lock", "build.rs", "proto/ezoidc/v1/variables.proto"] {
        assert!(stage.path().join(needed).exists(), "{needed}");
    }

    let mut included = 0;
    for file in files_in(&stage.path().join("src")) {
        let name = file.strip_prefix(&stage).unwrap().to_str().unwrap();
        if name.contains("/tests") || file.extension().is_none_or(|end| end != "rs") {
            continue;
        }
        let source = std::fs::read_to_string(&file).unwrap();
        let source = source.split("#[cfg(test)]\nmod tests {").next().unwrap();
        for call in ["include_str!(", "include_bytes!("] {
            let arguments = source.split(call).skip(1).map(str::trim_start);
            for path in arguments.filter_map(|rest| rest.strip_prefix('"')?.split('"').next()) {
                assert!(file.with_file_name(path).exists(), "{name} includes {path}");
                included += 1;
            }
        }
    }
    assert!(included > 0);
}

#[test]
fn versions_and_users_agree() {
    let (dockerfile, version) = (read("deploy/Dockerfile"), env!("CARGO_PKG_VERSION"));
    assert!(dockerfile.contains(concat!("FROM rust:", env!("CARGO_PKG_RUST_VERSION"), "-")));
    assert_eq!(document(&read("deploy/helm/Chart.yaml"))["appVersion"], version);
    let compose = document(&read("deploy/compose/compose.yaml"));
    assert_eq!(compose["services"]["ezauthz"]["image"], format!("ezauthz:{version}"));

    let pod = &document(&read("deploy/helm/values.yaml"))["podSecurityContext"];
    let user = format!("{}:{}", pod["runAsUser"], pod["runAsGroup"]);
    assert!(dockerfile.split("\nFROM ").nth(2).unwrap().contains(&format!("\nUSER {user}\n")));
    assert_eq!(compose["x-confined"]["user"], user);

    let compose = document(&read("deploy/compose/with-envoy/compose.yaml"));
    let gateway = &compose["services"]["gateway"];
    assert_eq!(gateway["image"], format!("ezauthz:{version}-envoy"));
    assert_eq!(compose["x-confined"]["user"], user);
    let stage = format!("\nFROM alone AS {}\n", text(&gateway["build"]["target"]));
    assert!(dockerfile.split_once(&stage).unwrap().1.contains("--with-envoy"));
}

/// Cargo joins the features that tests ask for with the binary's, which hides a missing one.
#[test]
fn tests_turn_on_no_feature_that_the_binary_needs() {
    let features = |edges| -> std::collections::BTreeSet<String> {
        let arguments = ["tree", "--offline", "--prefix=none", "--format={p} {f}", edges];
        let tree = run(Command::new(env!("CARGO")).args(arguments).current_dir(repository("")));
        tree.lines().map(|line| line.trim_end_matches(" (*)").to_owned()).collect()
    };
    let (alone, tested) = (features("--edges=normal"), features("--edges=normal,dev,build"));
    let changed: Vec<_> =
        alone.difference(&tested).filter_map(|line| line.split(' ').next()).collect();
    // The first gains what protox needs to read `.proto` files, and the second `test-util`.
    assert_eq!(changed, ["prost-reflect", "tokio"]);
}
