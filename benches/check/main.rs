//! The cost of one decision in ezauthz, beside OPA or another configuration. Run it
//! with `scripts/bench [WORKLOAD]`.
#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    clippy::indexing_slicing,
    reason = "a benchmark"
)]

mod changes;
mod client;
mod egress;
mod empty;
mod load;
mod servers;
#[path = "../../tests/support/mod.rs"]
mod support;
mod tokens;
mod workloads;
mod writes;

use load::{ROUNDS, Run};
use servers::Server;
use std::path::{Path, PathBuf};
use std::time::Duration;
use tokens::Tokens;
use workloads::{Way, Workload};

/// Other builds of ezauthz, listed as in PATH. Each runs beside this one.
const BASELINES_VARIABLE: &str = "BENCH_BASELINES";

fn micros(time: Duration) -> f64 {
    time.as_secs_f64() * 1e6
}

fn percentile(sorted: &[Duration], percent: usize) -> f64 {
    micros(sorted[sorted.len() * percent / 100])
}

async fn compare(workload: &Workload, core: &str) {
    let (tokens, mut runs) = (Tokens::sign(workload.tokens), Vec::<Run<'_>>::new());
    let own = Path::new(env!("CARGO_BIN_EXE_ezauthz"));
    let baselines: Vec<PathBuf> =
        std::env::var_os(BASELINES_VARIABLE).iter().flat_map(std::env::split_paths).collect();
    let mut entries: Vec<_> = workload.contenders.iter().map(|it| (it.name, it, own)).collect();
    if let Some(ours) = workload.contenders.iter().find(|contender| contender.name == "ezauthz") {
        entries.extend(baselines.iter().map(|binary| ("baseline", ours, binary.as_path())));
    }
    for (_, contender, binary) in &entries {
        let server = Server::start(contender, binary, &tokens.jwks, core).await;
        let mut run = Run::start(server, workload, &tokens).await;
        run.interval = match runs.first() {
            _ if !workload.is_paced => None,
            // What a Check adds shows only at the same rate.
            Some(first) if contender.way != Way::Direct => first.interval,
            _ => Some(run.half_of_saturation().await),
        };
        runs.push(run);
    }
    for _ in 0..ROUNDS {
        for run in &mut runs {
            run.round().await;
        }
    }

    let pace = if workload.is_paced { "half the rate of " } else { "" };
    println!("\n{} ({pace}{} in flight)", workload.name, workload.in_flight);
    println!(
        "{:<8} {:>10} {:>16} {:>8} {:>12} {:>12} {:>12} {:>8}",
        "", "decisions", "CPU/decision", "ratio", "p50", "p99", "peak memory", "load"
    );
    let mut first = None;
    for ((name, ..), Run { server, cpu, mut latencies, .. }) in entries.iter().zip(runs) {
        latencies.sort();
        let cost = micros(cpu) / f64::from(u32::try_from(latencies.len()).unwrap());
        let ratio = cost / *first.get_or_insert(cost);
        let [p50, p99] = [50, 99].map(|percent| percentile(&latencies, percent));
        let (count, memory, load) =
            (latencies.len(), server.peak_mebibytes(), server.load_time.as_secs_f64());
        println!(
            "{name:<8} {count:>10} {cost:>13.1} us {ratio:>8.2} {p50:>9.0} us {p99:>9.0} us {memory:>8.1} MiB {load:>6.2} s"
        );
    }
}

fn main() {
    if let Ok(address) = std::env::var(empty::ADDRESS_VARIABLE) {
        empty::serve(&address);
    // Only `cargo bench` passes this; `cargo test --all-targets` must not start a benchmark.
    } else if std::env::args().any(|arg| arg == "--bench") {
        measure();
    }
}

#[tokio::main(flavor = "current_thread")]
async fn measure() {
    let wanted = std::env::args().skip(1).find(|arg| !arg.starts_with('-')).unwrap_or_default();
    if "changes".contains(&wanted) {
        changes::compare().await;
    }
    if "writes".contains(&wanted) {
        writes::compare().await;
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
    servers::pin(std::process::id(), own);
    if "egress".contains(&wanted) {
        egress::compare(own, servers).await;
    }
    for workload in workloads::all().iter().filter(|workload| workload.name.contains(&wanted)) {
        compare(workload, servers).await;
    }
}
