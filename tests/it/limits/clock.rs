//! Steps of the system's clock, in ezauthz and in Redis.

use super::*;
use crate::limits::redis::{Node, PASSWORD};
use crate::support::process::Process;
use std::process::Command;

/// Each admits one request: the first four in 3 s, and the others in ten minutes or more.
const LIMITS: [&str; 8] = [
    "limit-req: {rate: 0.34, burst: 0, key: uri",
    "limit-count: {count: 1, time_window: 3",
    "limit-count: {count: 1, time_window: 3, window_type: sliding",
    "limit-count: {count: 1, time_window: 3, window_type: approximate_sliding",
    "limit-req: {rate: 0.001, burst: 0, key: uri",
    "limit-count: {count: 1, time_window: 600",
    "limit-count: {count: 1, time_window: 600, window_type: sliding",
    "limit-count: {count: 1, time_window: 8640000, window_type: approximate_sliding",
];

/// The clock of the processes that have its environment. Their monotonic clock is left alone.
struct Clock {
    folder: tempfile::TempDir,
    file: String,
    library: String,
}

impl Clock {
    fn new() -> Self {
        let output =
            Command::new("faketime").args(["-m", "-f", "+0", "printenv", "LD_PRELOAD"]).output();
        let library = String::from_utf8(output.unwrap().stdout).unwrap().trim().to_owned();
        let folder = folder(&[("offset", "+0")]);
        Self { file: folder.path().join("offset").display().to_string(), folder, library }
    }

    fn environment(&self) -> [(&str, &str); 4] {
        [
            ("LD_PRELOAD", &self.library),
            ("FAKETIME_TIMESTAMP_FILE", &self.file),
            ("FAKETIME_NO_CACHE", "1"),
            ("DONT_FAKE_MONOTONIC", "1"),
        ]
    }

    fn set(&self, offset: &str) {
        let next = self.folder.path().join("next");
        std::fs::write(&next, offset).unwrap();
        std::fs::rename(next, &self.file).unwrap();
    }

    async fn redis(&self) -> Node {
        let (port, folder) = (free_port(), folder(&[]));
        let mut command = Command::new("redis-server");
        command.args([
            "--bind",
            "127.0.0.1",
            "--requirepass",
            PASSWORD,
            "--port",
            &port.to_string(),
        ]);
        let process = Process::start(command.envs(self.environment()).current_dir(&folder));
        process.line_with("Ready to accept").await;
        Node { port, process, folder }
    }
}

async fn statuses(server: &Server, limits: std::ops::Range<usize>) -> Vec<i32> {
    join_all(limits.map(async |limit| decide(server, &format!("/{limit}")).await)).await
}

async fn a_step_back_neither_refills_nor_withholds(server: &Server, clock: &Clock) {
    assert_eq!(statuses(server, 0..8).await, [200; 8]);
    clock.set("-1d");
    assert_eq!(statuses(server, 4..8).await, [429; 4]);
    let recovers = async |limit| {
        eventually(async || (decide(server, &format!("/{limit}")).await == 200).then_some(())).await
    };
    assert_eq!(join_all((0..4).map(recovers)).await, [Some(()); 4]);
}

#[tokio::test]
#[ignore = "needs faketime: run scripts/test"]
async fn no_step_changes_a_limit_in_memory() {
    let (clock, config) = (Clock::new(), routes(&LIMITS, "") + FREE_PORTS);
    let server = Server::start_in(folder(&[("config.yaml", &config)]), &clock.environment()).await;
    a_step_back_neither_refills_nor_withholds(&server, &clock).await;
    clock.set("+800d");
    assert_eq!(statuses(&server, 4..8).await, [429; 4]);
}

#[tokio::test]
#[ignore = "needs faketime and redis-server: run scripts/test"]
async fn a_step_back_of_rediss_clock_holds_up_no_limit() {
    let clock = Clock::new();
    let node = clock.redis().await;
    let server = Server::start(&routes(&LIMITS, &node.settings())).await;
    a_step_back_neither_refills_nor_withholds(&server, &clock).await;
}

#[tokio::test]
#[ignore = "needs Envoy, faketime and redis-server: run scripts/test"]
async fn a_step_back_does_not_lengthen_the_lease_of_a_killed_node() {
    let (clock, limit) =
        (Clock::new(), "limit-conn: {conn: 1, burst: 0, default_conn_delay: 0, key: uri");
    let node = clock.redis().await;
    let config = routes(&[limit], &node.settings());
    let (killed, server) = tokio::join!(Server::start(&config), Server::start(&config));
    let silent = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (doomed, envoy) = tokio::join!(
        Envoy::start(&killed.authz, silent.local_addr().unwrap(), &[]),
        Envoy::start(&server.authz, upstream().await, &[])
    );
    let kill = async {
        let held = silent.accept().await.unwrap();
        drop(killed);
        held
    };
    tokio::select! {
        status = status(&doomed, "/0") => panic!("{status}"),
        _ = kill => {}
    }
    clock.set("-3600");
    assert_eq!(status(&envoy, "/0").await, 429);
    clock.set("-3570");
    assert_eq!(status(&envoy, "/0").await, 200);
}

#[tokio::test]
#[ignore = "needs faketime: run scripts/test"]
async fn a_step_forward_lifts_no_lockout_for_wrong_codes() {
    let (clock, issuer) = (Clock::new(), Issuer::start("").await);
    let options = r#"{"secret": "GEZDGNBVGY3TQOJQGEZDGNBVGY3TQOJQ", "code": claims.code, "time": 1111111109000000000}"#;
    let config = format!(
        "policy: 'allow.request if totp_verify({options})'\n{}{FREE_PORTS}",
        issuer.trusted()
    );
    let server = Server::start_in(folder(&[("config.yaml", &config)]), &clock.environment()).await;
    let passes = async |sub: &str, code: &str| {
        let token = issuer.token(&json!({"sub": sub, "code": code, "exp": 9_999_999_999_u64}));
        server.check(check_request(http_request(&token))).await["status"].is_null()
    };
    for _ in 0..10 {
        assert!(!passes("guesser", "000000").await);
    }
    clock.set("+600");
    assert_eq!([passes("guesser", "081804").await, passes("other", "081804").await], [false, true]);
}
