//! The cost of one decision in ezauthz, beside OPA or another configuration. Run it
//! with `scripts/bench [WORKLOAD]`.
#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    clippy::indexing_slicing,
    reason = "a benchmark"
)]

#[expect(dead_code, reason = "the tests use the rest")]
#[path = "../../tests/support/process.rs"]
mod process;
mod servers;
#[expect(dead_code, reason = "the tests use the rest")]
#[path = "../../tests/support/signer.rs"]
mod signer;
mod workloads;

use serde_json::json;
use servers::{AUDIENCE, ISSUER, Server};
use signer::Signer;
use std::time::{Duration, Instant};
use workloads::{Callers, Workload};

const WARM_UP: Duration = Duration::from_secs(1);
const ROUND: Duration = Duration::from_secs(1);
/// The servers take turns, so that a busy moment of the machine hits each.
const ROUNDS: usize = 10;

/// A token with the claims that GitHub Actions gives a job of `owner/shop`.
fn token(signer: &Signer, owner: &str) -> String {
    let (now, commit) =
        (jsonwebtoken::get_current_timestamp(), "4f2c9d0a7b6e5d4c3b2a1f0e9d8c7b6a5f4e3d2c");
    let workflow = format!("{owner}/shop/.github/workflows/deploy.yml@refs/heads/main");
    signer.token(&json!({
        "iss": ISSUER, "aud": AUDIENCE, "iat": now, "nbf": now, "exp": now + 3600, "jti": "0b1e8c52-3f4a-4d7e-9c61-2a5b7d9e0f13",
        "sub": format!("repo:{owner}/shop:ref:refs/heads/main"), "repository": format!("{owner}/shop"), "repository_owner": owner,
        "repository_id": "123456789", "repository_owner_id": "987654", "repository_visibility": "private",
        "ref": "refs/heads/main", "ref_type": "branch", "sha": commit, "event_name": "push", "actor": "deploy-bot",
        "workflow": "deploy", "workflow_ref": workflow, "job_workflow_ref": workflow, "run_id": "9876543210",
        "run_number": "42", "run_attempt": "1", "runner_environment": "github-hosted",
    }))
}

/// Keeps the server busy, checks every answer, and gives the latencies.
async fn load(
    server: &Server<'_>,
    workload: &Workload,
    token: &str,
    length: Duration,
) -> Vec<Duration> {
    let end = Instant::now() + length;
    let caller = async |number| {
        let mut latencies = Vec::new();
        while Instant::now() < end {
            let (key, expected);
            let (credential, route, headers) = match &server.contender.callers {
                Callers::Token(headers) => (("authorization", token), number, headers),
                Callers::Keys { routes, consumers } => {
                    let n = fastrand::usize(..*consumers);
                    (key, expected) =
                        (format!("key-{n}"), json!({"x-consumer-username": format!("user-{n}")}));
                    (("apikey", &*key), fastrand::usize(..*routes), &expected)
                }
            };
            let started = Instant::now();
            let answer = server.ask(credential, format!("/api/r{route}/{}", latencies.len())).await;
            latencies.push(started.elapsed());
            assert_eq!(answer.as_ref(), Some(headers));
        }
        latencies
    };
    futures_util::future::join_all((0..workload.in_flight).map(caller)).await.concat()
}

async fn compare(workload: &Workload, core: &str) {
    let signer = Signer::new("RS256", "key");
    let mut jwk = signer.jwk();
    jwk["alg"] = "RS256".into();
    let jwks = json!({"keys": [jwk]}).to_string();
    let [good, stranger] =
        ["acme", "stranger"].map(|owner| format!("Bearer {}", token(&signer, owner)));
    let forged =
        format!("{}.{}", good.rsplit_once('.').unwrap().0, stranger.rsplit_once('.').unwrap().1);

    let mut runs = Vec::new();
    for contender in &workload.contenders {
        let server = Server::start(contender, &jwks, core).await;
        load(&server, workload, &good, WARM_UP).await;
        for refused in [&stranger, &forged] {
            let header =
                if let Callers::Token(_) = contender.callers { "authorization" } else { "apikey" };
            assert_eq!(server.ask((header, refused), "/api/r0/".to_owned()).await, None);
        }
        runs.push((server, Duration::ZERO, Vec::new()));
    }
    for _ in 0..ROUNDS {
        for (server, cpu, latencies) in &mut runs {
            let before = server.cpu();
            latencies.extend(load(server, workload, &good, ROUND).await);
            *cpu += server.cpu().saturating_sub(before);
        }
    }

    println!("\n{} ({} in flight)", workload.name, workload.in_flight);
    println!(
        "{:<8} {:>10} {:>16} {:>8} {:>12} {:>12} {:>12} {:>8}",
        "", "decisions", "CPU/decision", "ratio", "p50", "p99", "peak memory", "load"
    );
    let mut first = None;
    for (server, cpu, mut latencies) in runs {
        latencies.sort();
        let micros = |time: Duration| time.as_secs_f64() * 1e6;
        let percentile = |percent: usize| micros(latencies[latencies.len() * percent / 100]);
        let cost = micros(cpu) / f64::from(u32::try_from(latencies.len()).unwrap());
        let (name, ratio) = (server.contender.name, cost / *first.get_or_insert(cost));
        let load = server.load_time.as_secs_f64();
        let (count, p50, p99, memory) =
            (latencies.len(), percentile(50), percentile(99), server.peak_mebibytes());
        println!(
            "{name:<8} {count:>10} {cost:>13.1} us {ratio:>8.2} {p50:>9.0} us {p99:>9.0} us {memory:>8.1} MiB {load:>6.2} s"
        );
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    // Only `cargo bench` passes this; `cargo test --all-targets` must not start a benchmark.
    if !std::env::args().any(|arg| arg == "--bench") {
        return;
    }
    let status = std::fs::read_to_string("/proc/self/status").expect("the benchmark needs Linux");
    let cores: Vec<&str> = status
        .lines()
        .find_map(|line| line.strip_prefix("Cpus_allowed_list:"))
        .unwrap()
        .trim()
        .split(['-', ','])
        .collect();
    let [own, .., servers] = cores[..] else { panic!("the benchmark needs two cores") };
    let pinned = std::process::Command::new("taskset")
        .args(["-cp", own, &std::process::id().to_string()])
        .output();
    assert!(pinned.is_ok_and(|output| output.status.success()), "the benchmark needs `taskset`");
    let wanted = std::env::args().skip(1).find(|arg| !arg.starts_with('-')).unwrap_or_default();
    for workload in workloads::all().iter().filter(|workload| workload.name.contains(&wanted)) {
        compare(workload, servers).await;
    }
}
