//! The servers, each on one core and asked over one HTTP/2 connection.

use crate::support::envoy::Envoy;
use crate::support::process::{Process, eventually, free_port};
use crate::support::server::folder;
use crate::tokens::{AUDIENCE, ISSUER};
use crate::workloads::{Contender, Program, REDIS_PORT, Way};
use bytes::Bytes;
use http_body_util::Full;
use hyper::client::conn::http2::{SendRequest, handshake};
use hyper_util::rt::{TokioExecutor, TokioIo};
use serde_json::json;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};
use tokio::net::TcpStream;

pub struct Server<'a> {
    pub contender: &'a Contender,
    /// From its start until it takes a connection.
    pub load_time: Duration,
    pub connection: SendRequest<Full<Bytes>>,
    process: Process,
    /// Redis shares the client's core, and Envoy the server's.
    _beside: (Option<Process>, Option<Envoy>),
    _folder: tempfile::TempDir,
}

pub fn pin(process: u32, core: &str) {
    let pinned = Command::new("taskset").args(["-acp", core, &process.to_string()]).output();
    assert!(pinned.is_ok_and(|output| output.status.success()), "the benchmark needs `taskset`");
}

async fn connect(address: &str, process: &Process) -> TcpStream {
    let stream = eventually(async || TcpStream::connect(address).await.ok()).await;
    stream.unwrap_or_else(|| panic!("the server did not start:\n{}", process.output()))
}

impl<'a> Server<'a> {
    /// `binary` is the ezauthz to run, if the contender is one.
    pub async fn start(contender: &'a Contender, binary: &Path, jwks: &str, core: &str) -> Self {
        let folder = folder(&[]);
        let write =
            |name: &str, text: &str| std::fs::write(folder.path().join(name), text).unwrap();
        let (address, mut redis, mut envoy) = (format!("127.0.0.1:{}", free_port()), None, None);
        let mut command = Command::new("taskset");
        command.args(["-c", core]).current_dir(&folder);
        let write_config = |config: &str| {
            let issuers = json!({"ci": {"issuer": ISSUER, "jwks": jwks}});
            let admin = if config.contains("\nadmin:") { "" } else { "admin: {listen: false}\n" };
            let rest = format!(
                "audience: {AUDIENCE}\nissuers: {issuers}\nlisten: false\n{admin}authz: {{listen: '{address}'}}\n"
            );
            write("config.yaml", &format!("{config}{rest}"));
        };
        let write_rego = |policy: &str| {
            write("token.rego", include_str!("token.rego"));
            write("policy.rego", policy);
            let trust = json!({"cert": jwks, "iss": ISSUER, "aud": AUDIENCE});
            write("data.json", &json!({"trust": trust}).to_string());
        };
        match &contender.program {
            Program::Ezauthz(config) => {
                let port = free_port().to_string();
                if config.contains(REDIS_PORT) {
                    let mut store = Command::new("redis-server");
                    store.args(["--bind", "127.0.0.1", "--port", &port, "--save", ""]);
                    let store = redis.insert(Process::start(store.current_dir(&folder)));
                    connect(&format!("127.0.0.1:{port}"), store).await;
                }
                write_config(&config.replace(REDIS_PORT, &port));
                command.arg(binary).arg("serve");
            }
            Program::OpaPlugin(policy) => {
                write_rego(policy);
                write_config(
                    "log_level: error\npolicy_files: [token.rego, policy.rego, data.json]\n\
                     routes: [{uri: /*, plugins: {opa: {input: envoy}}}]\n",
                );
                command.arg(binary).arg("serve");
            }
            Program::Opa(policy) => {
                write_rego(policy);
                let arguments = "opa run --server --h2c --skip-version-check --log-level error \
                    --set caching.inter_query_builtin_value_cache.named.io_jwt.max_num_entries=10000 \
                    token.rego policy.rego data.json --addr";
                command.args(arguments.split(' ')).arg(&address);
            }
            Program::Empty => {
                command.arg(std::env::current_exe().unwrap());
                command.env(crate::empty::ADDRESS_VARIABLE, &address);
            }
        }
        let started = Instant::now();
        let process = Process::start(&mut command);
        let mut stream = connect(&address, &process).await;
        let load_time = started.elapsed();
        if contender.way != Way::Direct {
            let filter =
                ("disabled: false", &*format!("disabled: {}", contender.way == Way::EnvoyAlone));
            let proxy = Envoy::run(include_str!("envoy.yaml"), &address, &[filter]).await;
            pin(proxy.process.id(), core);
            stream = connect(&proxy.address, &proxy.process).await;
            envoy = Some(proxy);
        }
        stream.set_nodelay(true).unwrap();
        let (connection, driver) =
            handshake(TokioExecutor::new(), TokioIo::new(stream)).await.unwrap();
        tokio::spawn(driver);
        let beside = (redis, envoy);
        Self { contender, load_time, connection, process, _beside: beside, _folder: folder }
    }

    pub fn cpu(&self) -> Duration {
        cpu_of(&self.process)
    }

    pub fn peak_mebibytes(&self) -> f64 {
        mebibytes_of(&self.process, "VmHWM")
    }
}

/// User and system time of all its threads. Linux counts these in hundredths of a second.
pub fn cpu_of(process: &Process) -> Duration {
    let stat = std::fs::read_to_string(format!("/proc/{}/stat", process.id())).unwrap();
    let fields = stat.rsplit_once(") ").unwrap().1.split(' ');
    let ticks = fields.skip(11).take(2).map(|ticks| ticks.parse::<u64>().unwrap());
    Duration::from_millis(ticks.sum::<u64>() * 10)
}

/// `field` is `VmRSS` for the resident memory now, or `VmHWM` for its peak.
pub fn mebibytes_of(process: &Process, field: &str) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", process.id())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':')).unwrap();
    line.trim().trim_end_matches(" kB").parse::<f64>().unwrap() / 1024.0
}
