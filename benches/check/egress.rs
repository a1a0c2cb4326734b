//! The egress proxy on real Envoy: a request's CPU beside an empty server's, and the memory that a
//! large download and many tunnels take.

use crate::empty::{ADDRESS_VARIABLE, CLUSTER_VARIABLE, KEY};
use crate::load::{ROUND, ROUNDS};
use crate::servers::{cpu_of, mebibytes_of, pin};
use crate::support::egress::third_party;
use crate::support::pki::Authority;
use crate::support::process::{Process, eventually, free_port};
use crate::support::server::{ezauthz, folder};
use crate::tokens::{AUDIENCE, ISSUER, Tokens};
use axum::body::Body;
use axum::routing::get;
use bytes::Bytes;
use futures_util::StreamExt;
use serde_json::json;
use std::process::Command;
use std::time::{Duration, Instant};
use tempfile::TempDir;

const IN_FLIGHT: usize = 16;
const CALLERS: usize = 1000;
const DOWNLOAD_MEBIBYTES: usize = 1024;

/// A server, and an Envoy before it on the file that `ezauthz envoy` prints.
struct Proxy {
    server: Process,
    envoy: Process,
    address: String,
    folder: TempDir,
}

struct Site {
    url: String,
    port: u16,
    authority: Authority,
    tokens: Tokens,
}

impl Site {
    async fn start() -> Self {
        let small = json!({"id": "a1", "text": "word ".repeat(200)}).to_string();
        let download = async || {
            let mut bytes = vec![0; 1 << 20];
            fastrand::fill(&mut bytes);
            let chunks = futures_util::stream::repeat(Bytes::from(bytes)).take(DOWNLOAD_MEBIBYTES);
            Body::from_stream(chunks.map(Ok::<_, std::io::Error>))
        };
        let routes = axum::Router::new()
            .route("/small", get(([("content-type", "application/json")], small)))
            .route("/download", get(download))
            .route(
                "/echo",
                get(async |headers: http::HeaderMap| format!("{:?}", headers.get("authorization"))),
            );
        let authority = Authority::new();
        let port = third_party(routes, &authority.issue("localhost")).await;
        Self {
            url: format!("https://localhost:{port}"),
            port,
            authority,
            tokens: Tokens::sign(CALLERS),
        }
    }

    /// `kind` is `config` or `bootstrap`. Both programs run on `core`.
    async fn proxy(&self, is_empty: bool, kind: &str, core: &str) -> Proxy {
        let [address, authz] = [free_port(), free_port()].map(|port| format!("127.0.0.1:{port}"));
        let config = json!({
            "policy": "allow.inject(\"api\") if { issuer == \"ci\"; claims.repository_owner == \"acme\" }",
            "variables": {"api": {"value": KEY, "as": "bearer", "hosts": "localhost"}},
            "audience": AUDIENCE, "issuers": {"ci": {"issuer": ISSUER, "jwks": self.tokens.jwks}},
            "log_level": "error", "listen": false, "admin": {"listen": false}, "authz": {"listen": authz},
            "envoy": {"egress": {"listen": address, "ports": self.port, "trusted_ca": "roots.pem"}},
        });
        let folder =
            folder(&[("config.yaml", &config.to_string()), ("roots.pem", &self.authority.pem())]);
        let print = |kind| {
            let printed = ezauthz().args(["envoy", kind]).current_dir(&folder).output().unwrap();
            String::from_utf8(printed.stdout).unwrap()
        };
        let whole = print("config");
        std::fs::write(folder.path().join("envoy.yaml"), print(kind)).unwrap();
        let pinned = |program: &std::path::Path| {
            let mut command = Command::new("taskset");
            command.args(["-c", core]).arg(program).current_dir(&folder);
            command
        };
        let server = if is_empty {
            let cluster = whole.split_whitespace().find(|word| word.contains("-Https-AnyAddress-"));
            let mut command = pinned(&std::env::current_exe().unwrap());
            Process::start(
                command.env(ADDRESS_VARIABLE, &authz).env(CLUSTER_VARIABLE, cluster.unwrap()),
            )
        } else {
            Process::start(pinned(env!("CARGO_BIN_EXE_ezauthz").as_ref()).arg("serve"))
        };
        eventually(async || tokio::net::TcpStream::connect(&authz).await.ok()).await.unwrap();
        // The access log would fill this process's memory.
        let line =
            "exec envoy -c envoy.yaml --concurrency 1 --disable-hot-restart -l error > /dev/null";
        let envoy = Process::start(pinned("sh".as_ref()).args(["-c", line]));
        let proxy = Proxy { server, envoy, address, folder };
        let client = self.client(&proxy, 0);
        let echo =
            eventually(async || self.get(&client, "echo").await.ok()?.text().await.ok()).await;
        let expected = if is_empty { KEY.to_owned() } else { "*".repeat(KEY.len()) };
        assert_eq!(echo, Some(format!("Some(\"Bearer {expected}\")")), "{}", proxy.envoy.output());
        proxy
    }

    fn client(&self, proxy: &Proxy, caller: usize) -> reqwest::Client {
        let ca = std::fs::read(proxy.folder.path().join("egress-ca.crt")).unwrap();
        let through = reqwest::Proxy::all(&proxy.address).unwrap();
        let through = through.custom_http_auth(self.tokens.good[caller].parse().unwrap());
        let roots = [reqwest::Certificate::from_pem(&ca).unwrap()];
        reqwest::Client::builder().proxy(through).tls_certs_only(roots).build().unwrap()
    }

    async fn get(
        &self,
        client: &reqwest::Client,
        path: &str,
    ) -> reqwest::Result<reqwest::Response> {
        client.get(format!("{}/{path}", self.url)).send().await?.error_for_status()
    }

    /// The number of requests in one round.
    async fn saturate(&self, client: &reqwest::Client) -> u32 {
        let end = Instant::now() + ROUND;
        let caller = async |_| {
            let mut count = 0;
            while Instant::now() < end {
                let body = self.get(client, "small").await.unwrap().bytes().await.unwrap();
                assert!(body.len() > 1000);
                count += 1;
            }
            count
        };
        futures_util::future::join_all((0..IN_FLIGHT).map(caller)).await.into_iter().sum()
    }
}

/// Each server runs on the core `servers`, and the client on `own`.
pub async fn compare(own: &str, servers: &str) {
    rlimit::increase_nofile_limit(8 * CALLERS as u64).unwrap();

    let site = Site::start().await;
    requests(&site, servers, own).await;
    requests(&site, servers, servers).await;
    download(&site, servers).await;
    tunnels(&site, servers).await;
}

async fn requests(site: &Site, core: &str, envoys_core: &str) {
    let mut runs = Vec::new();
    for (name, is_empty) in [("empty", true), ("ezauthz", false)] {
        let proxy = site.proxy(is_empty, "config", core).await;
        pin(proxy.envoy.id(), envoys_core);
        let client = site.client(&proxy, 0);
        site.saturate(&client).await;
        runs.push((name, proxy, client, 0, [Duration::ZERO; 2]));
    }
    for _ in 0..ROUNDS {
        for (_, proxy, client, count, spent) in &mut runs {
            let cpu = || [&proxy.server, &proxy.envoy].map(cpu_of);
            let before = cpu();
            *count += site.saturate(client).await;
            let after = cpu();
            *spent = [0, 1].map(|at| spent[at] + after[at].saturating_sub(before[at]));
        }
    }
    let whose = if core == envoys_core { "server" } else { "client" };
    println!(
        "\negress ({IN_FLIGHT} in flight, 1 KB responses, scrubbed; Envoy on the {whose}'s core)"
    );
    println!(
        "{:<8} {:>10} {:>14} {:>8} {:>14}",
        "", "requests", "CPU/request", "ratio", "Envoy's CPU"
    );
    let mut first = None;
    for (name, _, _, count, spent) in &runs {
        let [own, envoys] = spent.map(|time| time.as_secs_f64() * 1e6 / f64::from(*count));
        let ratio = own / *first.get_or_insert(own);
        println!("{name:<8} {count:>10} {own:>11.1} us {ratio:>8.2} {envoys:>11.1} us");
    }
}

fn print_memory(title: &str, proxy: &Proxy, before: [f64; 2]) {
    println!("\n{title}");
    println!("{:<8} {:>14} {:>14}", "", "memory before", "peak");
    for (name, process, before) in
        [("ezauthz", &proxy.server, before[0]), ("Envoy", &proxy.envoy, before[1])]
    {
        println!("{name:<8} {before:>10.1} MiB {:>10.1} MiB", mebibytes_of(process, "VmHWM"));
    }
}

fn memory(proxy: &Proxy) -> [f64; 2] {
    [&proxy.server, &proxy.envoy].map(|process| mebibytes_of(process, "VmRSS"))
}

async fn download(site: &Site, core: &str) {
    let proxy = site.proxy(false, "bootstrap", core).await;
    let (before, started, mut bytes) = (memory(&proxy), Instant::now(), 0);
    let mut reply = site.get(&site.client(&proxy, 0), "download").await.unwrap();
    // A client that stalls must hold the third party back, and fill no buffer.
    let stall = Duration::from_secs(3);
    tokio::time::sleep(stall).await;
    while let Some(chunk) = reply.chunk().await.unwrap() {
        bytes += chunk.len();
    }
    assert_eq!(bytes, DOWNLOAD_MEBIBYTES << 20);
    let seconds = started.elapsed().saturating_sub(stall).as_secs_f64();
    print_memory(
        &format!("egress (a download of 1 GiB, scrubbed, in {seconds:.1} s)"),
        &proxy,
        before,
    );
}

async fn tunnels(site: &Site, core: &str) {
    let proxy = site.proxy(false, "bootstrap", core).await;
    let clients: Vec<_> = (0..CALLERS).map(|caller| site.client(&proxy, caller)).collect();
    let (before, started) = (memory(&proxy), Instant::now());
    // Each client keeps its tunnel open.
    let asking =
        clients.iter().map(async |client| site.get(client, "small").await.unwrap().bytes().await);
    let replies: Vec<_> =
        futures_util::stream::iter(asking).buffer_unordered(IN_FLIGHT).collect().await;
    assert!(replies.iter().all(Result::is_ok));
    let seconds = started.elapsed().as_secs_f64();
    let sockets = std::fs::read_dir(format!("/proc/{}/fd", proxy.envoy.id())).unwrap().count();
    assert!(sockets > CALLERS, "only {sockets} sockets are open");
    print_memory(
        &format!("egress ({CALLERS} callers with a tunnel each, opened in {seconds:.1} s)"),
        &proxy,
        before,
    );
}
