//! Redis's TLS as it is by default: it asks for a client certificate, and its servers name each
//! other by address.

use super::*;
use crate::limits::redis::{Node, PASSWORD, cluster_lines};
use crate::support::pki::{Authority, Issued};

const LIMIT: &str = "limit-count: {count: 1000, time_window: 600";
const OURS: &str =
    "redis_ssl_ca: $env://CA, redis_ssl_cert: $env://CERT, redis_ssl_key: $env://KEY";

/// A server whose certificate is for `name` alone, and its port for TLS.
pub async fn start(program: &str, authority: &Authority, name: &str, lines: &str) -> (Node, u16) {
    let (Issued { cert, key }, port) = (authority.issue(name), free_port());
    let files = [("tls.crt", &*cert), ("tls.key", &key), ("ca.crt", &authority.pem())];
    let lines = format!(
        "{lines}\ntls-port {port}\ntls-cert-file tls.crt\ntls-key-file tls.key\ntls-ca-cert-file ca.crt\ntls-replication yes"
    );
    (Node::start_program(program, free_port(), &lines, &files).await, port)
}

/// For each of these settings: `200`, or a part of the error.
async fn assert_outcomes(authority: &Authority, store: &str, cases: &[(&str, &str)]) {
    let (ours, stranger) = (authority.issue("ezauthz"), Authority::new());
    let foreign = stranger.issue("ezauthz");
    let environment = [
        ("CA", &*authority.pem()),
        ("CERT", &ours.cert),
        ("KEY", &ours.key),
        ("FOREIGN_CA", &stranger.pem()),
        ("FOREIGN_CERT", &foreign.cert),
        ("FOREIGN_KEY", &foreign.key),
    ];
    let limits: Vec<_> = cases.iter().map(|(own, _)| format!("{LIMIT}, {own}")).collect();
    let limits: Vec<_> = limits.iter().map(String::as_str).collect();
    let config = routes(&limits, &format!("{store}, redis_ssl: true")) + FREE_PORTS;
    let server = Server::start_in(folder(&[("config.yaml", &config)]), &environment).await;
    for (number, (own, wanted)) in cases.iter().enumerate() {
        let status = decide(&server, &format!("/{number}")).await;
        let line = server.process.nth_logged("decision", number + 1).await.to_string();
        let is_right = if *wanted == "200" { status == 200 } else { line.contains(wanted) };
        assert!(is_right, "{store}, {own}: {line}");
        assert_eq!(line.contains("may have refused"), wanted.contains("refused"), "{line}");
    }
}

#[tokio::test]
#[ignore = "needs redis-server and valkey-server: run scripts/test"]
async fn a_server_gets_our_certificate_and_each_mistake_names_its_remedy() {
    for program in ["redis-server", "valkey-server"] {
        let authority = Authority::new();
        let (node, port) = start(program, &authority, "redis.example", "").await;
        let named = format!("{OURS}, redis_server_name: redis.example");
        let anonymous = ("redis_ssl_verify: false", "set `redis_ssl_cert`");
        let cases = [
            (&*named, "200"),
            (&OURS.replace("redis_ssl_ca: $env://CA", "redis_ssl_verify: false"), "200"),
            (OURS, "set `redis_server_name`"),
            (&named.replace("redis.example", "other.example"), "for another name"),
            (&named.replace("//CA", "//FOREIGN_CA"), "set `redis_ssl_ca`"),
            (
                &named.replace("//CERT", "//FOREIGN_CERT").replace("//KEY", "//FOREIGN_KEY"),
                "refused our client certificate",
            ),
            anonymous,
        ];
        let store = format!("policy: redis, redis_host: 127.0.0.1, redis_port: {port}");
        assert_outcomes(&authority, &format!("{store}, redis_password: {PASSWORD}"), &cases).await;
        node.run::<()>("ACL SETUSER default nopass");
        assert_outcomes(&authority, &store, &[cases[0], anonymous]).await;
    }
}

#[tokio::test]
#[ignore = "needs redis-server and valkey-server: run scripts/test"]
async fn a_cluster_that_gives_addresses_is_verified_by_the_listed_name() {
    let through = async |program| {
        let authority = Authority::new();
        let lines =
            format!("{}\ntls-cluster yes\ncluster-announce-ip 127.0.0.1", cluster_lines().0);
        let (node, port) = start(program, &authority, "localhost", &lines).await;
        node.run::<()>("CLUSTER ADDSLOTSRANGE 0 16383");
        let by_name = format!("{OURS}, redis_cluster_nodes: 'localhost:{port}'");
        let by_address = by_name.replace("localhost", "127.0.0.1");
        let cases = [
            (&*by_name, "200"),
            (&format!("{by_address}, redis_server_name: localhost"), "200"),
            (&by_address, "for another name"),
        ];
        let store = format!("policy: redis-cluster, redis_password: {PASSWORD}");
        assert_outcomes(&authority, &store, &cases).await;
    };
    join_all(["redis-server", "valkey-server"].map(through)).await;
}

#[tokio::test]
#[ignore = "needs redis-server and valkey-server: run scripts/test"]
async fn a_master_that_sentinel_names_by_address_is_verified_by_a_name() {
    for (program, name, unnamed) in [
        ("redis-server", "localhost", "200"),
        ("valkey-server", "localhost", "200"),
        ("redis-server", "127.0.0.1", "200"),
        ("valkey-server", "master.example", "for another name"),
    ] {
        let authority = Authority::new();
        let (_master, port) = start(program, &authority, name, "").await;
        let lines = format!("sentinel monitor main 127.0.0.1 {port} 1");
        let (_sentinel, port) = start(program, &authority, "localhost", &lines).await;
        let store = format!(
            "policy: redis-sentinel, redis_master_name: main, redis_sentinels: {{host: localhost, port: {port}}}, redis_password: {PASSWORD}, sentinel_password: {PASSWORD}"
        );
        let cases = [(OURS, unnamed), (&format!("{OURS}, redis_server_name: {name}"), "200")];
        assert_outcomes(&authority, &store, &cases).await;
    }
}

#[test]
fn check_refuses_material_that_cannot_work_and_quotes_none() {
    let authority = Authority::new();
    let (ours, other) = (authority.issue("ezauthz"), authority.issue("other"));
    let both = format!("{}{}", ours.cert, ours.key);
    let flat = format!("{}{}", ours.cert, authority.pem()).replace('\n', "\\n");
    let environment = [
        ("CA", &*authority.pem()),
        ("CERT", &ours.cert),
        ("KEY", &ours.key),
        ("OTHER", &other.key),
        ("BOTH", &both),
        ("FLAT", &flat),
    ];
    let on = format!("redis_ssl: true, {OURS}");
    for (settings, wanted) in [
        (on.replace("//CERT", "//FLAT"), " 0 errors"),
        (on.replace("true", "false"), "the connection has no TLS"),
        (on.replace("//KEY", "//OTHER"), "`redis_ssl_key` does not fit the certificate"),
        (on.replace("//CERT", "//BOTH"), "`redis_ssl_cert` holds a private key"),
        (on.replace("$env://CA", "ca.crt"), "not a path"),
        (on.replace(", redis_ssl_key: $env://KEY", ""), "`redis_ssl_cert` lacks its key"),
        (format!("{on}, redis_ssl_verify: false"), "since nothing is verified"),
        (format!("{on}, redis_server_name: 'redis:6379'"), "is not a host's name"),
    ] {
        let config = routes(&[LIMIT], &format!("policy: redis, redis_host: r, {settings}"));
        let files = folder(&[("config.yaml", &config)]);
        let output = ezauthz().arg("check").envs(environment).current_dir(&files).output().unwrap();
        let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert!(text.contains(wanted), "{settings}: {text}");
        assert!(!ours.key.lines().chain(other.key.lines()).any(|line| text.contains(line)));
    }
}
