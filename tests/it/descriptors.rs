//! `proto/envoy_ext_authz.binpb` is what reflection serves for Check, and `proto/envoy_config.binpb`
//! is what `ezauthz envoy` prints with. envoy-types ships the `.proto` files and no descriptors, and
//! a build script cannot find a dependency's files.

use prost::Message;
use std::path::PathBuf;
use std::process::Command;

const SERVICES: [&str; 2] =
    ["service/auth/v3/external_auth", "service/ext_proc/v3/external_processor"];
/// The bootstrap, and each message that `src/server/envoy/resources` packs into an `Any`.
const CONFIGURATION: [&str; 27] = [
    "config/bootstrap/v3/bootstrap",
    "extensions/access_loggers/stream/v3/stream",
    "extensions/bootstrap/internal_listener/v3/internal_listener",
    "extensions/clusters/dynamic_forward_proxy/v3/cluster",
    "extensions/common/matching/v3/extension_matcher",
    "extensions/filters/common/matcher/action/v3/skip_action",
    "extensions/filters/http/ext_authz/v3/ext_authz",
    "extensions/filters/http/ext_proc/v3/ext_proc",
    "extensions/filters/http/lua/v3/lua",
    "extensions/filters/http/router/v3/router",
    "extensions/filters/http/set_filter_state/v3/set_filter_state",
    "extensions/filters/http/set_metadata/v3/set_metadata",
    "extensions/filters/listener/tls_inspector/v3/tls_inspector",
    "extensions/filters/network/http_connection_manager/v3/http_connection_manager",
    "extensions/http/early_header_mutation/header_mutation/v3/header_mutation",
    "extensions/matching/common_inputs/network/v3/network_inputs",
    "extensions/matching/input_matchers/metadata/v3/metadata",
    "extensions/resource_monitors/downstream_connections/v3/downstream_connections",
    "extensions/retry/host/previous_hosts/v3/previous_hosts",
    "extensions/retry/priority/previous_priorities/v3/previous_priorities_config",
    "extensions/transport_sockets/internal_upstream/v3/internal_upstream",
    "extensions/transport_sockets/raw_buffer/v3/raw_buffer",
    "extensions/transport_sockets/tls/cert_mappers/sni/v3/config",
    "extensions/transport_sockets/tls/cert_selectors/on_demand_secret/v3/config",
    "extensions/transport_sockets/tls/v3/tls",
    "extensions/upstreams/http/v3/http_protocol_options",
    "config/route/v3/route",
];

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
    let folders = ["data-plane-api", "googleapis", "protoc-gen-validate", "xds", "cel-spec/proto"]
        .map(|name| root.join(name));
    // protox takes this relative name for one in `envoy.extensions.clusters.common`.
    let odd = "envoy/extensions/clusters/dynamic_forward_proxy/v3/cluster.proto";
    let text = std::fs::read_to_string(folders[0].join(odd)).unwrap();
    let text = text.replace(
        " common.dynamic_forward_proxy.v3.",
        " .envoy.extensions.common.dynamic_forward_proxy.v3.",
    );
    let corrected = crate::support::server::folder(&[(odd, &text)]);
    let folders = [&[corrected.path().to_owned()][..], &folders].concat();
    for (name, files) in [("envoy_ext_authz", &SERVICES[..]), ("envoy_config", &CONFIGURATION)] {
        let mut compiler = protox::Compiler::new(&folders).unwrap();
        compiler.include_imports(true).include_source_info(false);
        compiler.open_files(files.iter().map(|file| format!("envoy/{file}.proto"))).unwrap();
        let current = compiler.file_descriptor_set().encode_to_vec();
        let path = format!("{}/proto/{name}.binpb", env!("CARGO_MANIFEST_DIR"));
        if std::env::var_os("UPDATE_DESCRIPTORS").is_some() {
            std::fs::write(&path, &current).unwrap();
        }
        assert!(std::fs::read(path).unwrap() == current, "run this test with UPDATE_DESCRIPTORS=1");
    }
}
