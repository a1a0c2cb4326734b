//! `proto/envoy_ext_authz.binpb` is what reflection serves for Check. envoy-types ships the
//! `.proto` files and no descriptors, and a build script cannot find a dependency's files.

use prost::Message;
use std::path::PathBuf;
use std::process::Command;

const FILE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/proto/envoy_ext_authz.binpb");

fn envoy_protos() -> PathBuf {
    let run = |args: &[&str]| Command::new(env!("CARGO")).args(args).output().unwrap().stdout;
    let version = String::from_utf8(run(&["-vV"])).unwrap();
    let host = version.lines().find_map(|line| line.strip_prefix("host: ")).unwrap();
    let metadata = run(&["metadata", "--format-version=1", "--locked", "--filter-platform", host]);
    let metadata: serde_json::Value = serde_json::from_slice(&metadata).unwrap();
    let package = metadata["packages"]
        .as_array()
        .unwrap()
        .iter()
        .find(|package| package["name"] == "envoy-types");
    PathBuf::from(package.unwrap()["manifest_path"].as_str().unwrap()).with_file_name("proto")
}

#[test]
fn the_descriptors_are_those_of_envoy_types() {
    let root = envoy_protos();
    let folders =
        ["data-plane-api", "googleapis", "protoc-gen-validate", "xds"].map(|name| root.join(name));
    let mut compiler = protox::Compiler::new(folders).unwrap();
    compiler
        .include_imports(true)
        .include_source_info(false)
        .open_file("envoy/service/auth/v3/external_auth.proto")
        .unwrap()
        .open_file("envoy/service/ext_proc/v3/external_processor.proto")
        .unwrap();
    let current = compiler.file_descriptor_set().encode_to_vec();
    if std::env::var_os("UPDATE_DESCRIPTORS").is_some() {
        std::fs::write(FILE, &current).unwrap();
    }
    assert!(std::fs::read(FILE).unwrap() == current, "run this test with UPDATE_DESCRIPTORS=1");
}
