//! What comes with the binary.

use crate::node::*;

fn files_under(folder: &Path, found: &mut Vec<std::path::PathBuf>) {
    for entry in std::fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() { files_under(&path, found) } else { found.push(path) }
    }
}

#[test]
fn the_schema_takes_what_loads_and_marks_what_does_not() {
    let schema: Value = serde_json::from_str(&run(Path::new("."), "schema").1).unwrap();
    let validator = jsonschema::validator_for(&schema).unwrap();
    let errors = |text: &str| {
        let mut yaml: serde_yaml::Value = serde_yaml::from_str(text).unwrap();
        yaml.apply_merge().unwrap();
        let json = json!(yaml);
        validator
            .iter_errors(&json)
            .map(|error| format!("{}: {error}", error.instance_path()))
            .collect::<Vec<_>>()
    };
    let mut files = Vec::new();
    ["docs", "examples"].iter().for_each(|name| files_under(&repository(name), &mut files));
    let configs = files.iter().flat_map(|path| match path.file_name().unwrap().to_str().unwrap() {
        "config.yaml" => vec![std::fs::read_to_string(path).unwrap()],
        _ if path.extension().is_some_and(|end| end == "md") => {
            blocks(path.to_str().unwrap(), "yaml")
        }
        _ => Vec::new(),
    });
    let configs: Vec<_> = configs.filter(|text| !text.starts_with("cases:")).collect();
    assert!(configs.len() > 50);
    for config in configs {
        assert_eq!(errors(&config), [""; 0], "{config}");
    }
    for wrong in [
        "log_levle: info",
        "admin: {store: {etcd: {endpoint: a}}}",
        "routes: [{uri: /, plugins: {key-aut: {}}}]",
        "routes: [{uris: [/], plugins: {limit-count: {cuont: 1}}}]",
        "routes: [{uri: /, priority: high}]",
        "routes: [{uri: /, plugins: {acl: {_meta: {dryrun: true}}}}]",
        "consumers: [{username: a, plugins: {key-auth: {header: a}}}]",
    ] {
        assert!(!errors(wrong).is_empty(), "{wrong}");
    }
}

#[test]
fn the_version_and_completions_are_printed() {
    assert_eq!(
        run(Path::new("."), "--version"),
        (0, format!("ezauthz {}\n", env!("CARGO_PKG_VERSION")))
    );
    for shell in ["bash", "zsh", "fish", "elvish", "powershell"] {
        let (code, script) = run(Path::new("."), &format!("completions {shell}"));
        assert!(code == 0 && script.contains("replay") && script.contains("stored"), "{shell}");
    }
}

/// `scripts/test-install` builds from it.
#[test]
fn the_package_has_every_file_that_the_build_reads() {
    let mut command = std::process::Command::new(env!("CARGO"));
    let listed = command
        .args(["package", "--list", "--allow-dirty", "--offline"])
        .current_dir(repository(""))
        .output()
        .unwrap();
    let listed: Vec<_> = str::from_utf8(&listed.stdout).unwrap().lines().map(repository).collect();
    let mut needed =
        vec![repository("build.rs"), repository("Cargo.lock"), repository("envoy/envoy.yaml")];
    ["src", "proto"].iter().for_each(|name| files_under(&repository(name), &mut needed));
    needed.retain(|path| !listed.contains(path));
    assert!(needed.is_empty(), "{needed:?}");
}
