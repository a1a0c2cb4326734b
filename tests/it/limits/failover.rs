//! Planned failovers, in which the old master is alive.

use super::*;
use crate::limits::redis::{self, Node, PASSWORD};
use std::cell::Cell;

const LIMITS: [&str; 2] =
    ["limit-count: {count: 1000000, time_window: 600", "limit-count: {count: 20, time_window: 600"];
const WORKERS: usize = 4;

/// Keeps asking for `/0` while `work` runs. Gives how many requests that were, all of which passed.
async fn under_load(server: &Server, work: impl Future<Output = ()>) -> usize {
    let (is_done, passed) = (Cell::new(false), Cell::new(0));
    let worker = async |_| {
        while !is_done.get() {
            let status = decide(server, "/0").await;
            assert_eq!(status, 200, "{}", server.process.line_with("error:limit").await);
            passed.set(passed.get() + 1);
        }
    };
    let more = async || {
        let wanted = passed.get() + 50;
        eventually(async || (passed.get() > wanted).then_some(())).await.unwrap();
    };
    let work = async {
        more().await;
        work.await;
        more().await;
        is_done.set(true);
    };
    tokio::join!(join_all((0..WORKERS).map(worker)), work);
    passed.get()
}

/// How many of fifteen requests for `/1` pass. The others are refused, and none fails.
async fn admitted(server: &Server) -> usize {
    let statuses = join_all((0..15).map(|_| decide(server, "/1"))).await;
    assert!(!statuses.contains(&500), "{}", server.process.output());
    statuses.iter().filter(|status| **status == 200).count()
}

async fn a_quota_holds_through_a_failover(nodes: &[Node], settings: &str) {
    let config = routes(&LIMITS, settings);
    let (busy, idle, unconnected) =
        tokio::join!(Server::start(&config), Server::start(&config), Server::start(&config));
    assert_eq!(decide(&idle, "/0").await, 200);
    let failover = async {
        nodes[2].fail_over_to(&nodes[1]).await;
        let at_once = join_all([&busy, &idle].map(admitted)).await.iter().sum::<usize>();
        assert_eq!((at_once, admitted(&unconnected).await), (20, 0));
    };
    let passed = 1 + under_load(&busy, failover).await;
    let used = nodes[1].used();
    assert!(used[0] == 20 && (100..=passed + WORKERS).contains(&used[1]), "{used:?} of {passed}");
    busy.process.nth_logged("Redis's master has been replaced", 1).await;
}

#[tokio::test]
#[ignore = "needs redis-server and valkey-server: run scripts/test"]
async fn a_planned_sentinel_failover_refills_no_quota() {
    for program in ["redis-server", "valkey-server"] {
        let (nodes, settings) = redis::sentinels(program, 3).await;
        a_quota_holds_through_a_failover(&nodes, &settings).await;
        assert!(nodes.iter().all(|node| node.refusals().is_empty()));
    }
}

#[tokio::test]
#[ignore = "needs redis-server: run scripts/test"]
async fn a_user_that_may_only_ask_for_the_address_follows_a_failover_too() {
    let (nodes, settings) = redis::sentinels("redis-server", 1).await;
    nodes[2].run::<()>("ACL SETUSER asks -sentinel|master");
    a_quota_holds_through_a_failover(&nodes, &settings).await;
}

#[tokio::test]
#[ignore = "needs redis-server: run scripts/test"]
async fn a_node_that_first_connects_during_a_failover_waits_for_the_new_master() {
    let (nodes, settings) = redis::sentinels("redis-server", 1).await;
    let server = Server::start(&routes(&LIMITS, &settings)).await;
    nodes[2].fail_over_to(&nodes[1]).await;
    assert_eq!((admitted(&server).await, nodes[1].used()), (15, vec![15]));
}

#[tokio::test]
#[ignore = "needs redis-server: run scripts/test"]
async fn a_replica_that_dies_costs_no_request_and_no_count() {
    let (mut nodes, settings) = redis::sentinels("redis-server", 1).await;
    let server = Server::start(&routes(&LIMITS, &settings)).await;
    let passed = under_load(&server, async { drop(nodes.remove(1)) }).await;
    assert_eq!(nodes[0].used(), [passed]);
}

#[tokio::test]
#[ignore = "needs valkey-server: run scripts/test"]
async fn valkeys_coordinated_failover_loses_no_count_and_no_request() {
    let (nodes, settings) = redis::sentinels("valkey-server", 1).await;
    let server = Server::start(&routes(&LIMITS, &settings)).await;
    let failover = async {
        let start = async || nodes[2].try_run::<()>("SENTINEL FAILOVER main COORDINATED").ok();
        eventually(start).await.unwrap();
        nodes[2].process.line_with("+switch-master").await;
    };
    let passed = under_load(&server, failover).await;
    assert_eq!(nodes[1].used(), [passed]);
}

/// As on the small side of a partition: no replica leaves, and the server stays a master.
#[tokio::test]
#[ignore = "needs redis-server: run scripts/test"]
async fn a_master_that_sentinel_no_longer_names_is_left() {
    let (nodes, settings) = redis::sentinels("redis-server", 1).await;
    let server = Server::start(&routes(&LIMITS, &settings)).await;
    assert_eq!(decide(&server, "/0").await, 200);
    let other = Node::start("user limits on >other ~* +@all").await;
    nodes[2].run::<()>("SENTINEL REMOVE main");
    nodes[2].run::<()>(&format!("SENTINEL MONITOR main 127.0.0.1 {} 1", other.port));
    server.process.nth_logged("Redis's master has been replaced", 1).await;
    assert_eq!((decide(&server, "/0").await, other.used()), (200, vec![1]));
}

#[tokio::test]
#[ignore = "needs redis-server: run scripts/test"]
async fn a_clusters_manual_failover_loses_no_count_and_no_request() {
    let [(lines, bus), (other_lines, _)] = [(); 2].map(|()| redis::cluster_lines());
    let (master, replica) = tokio::join!(Node::start(&lines), Node::start(&other_lines));
    master.run::<()>("CLUSTER ADDSLOTSRANGE 0 16383");
    replica.run::<()>(&format!("CLUSTER MEET 127.0.0.1 {} {bus}", master.port));
    let follow = format!("CLUSTER REPLICATE {}", master.run::<String>("CLUSTER MYID"));
    eventually(async || replica.try_run::<()>(&follow).ok()).await.unwrap();
    replica.process.line_with("Finished with success").await;
    let knows_it = async || master.run::<String>("CLUSTER NODES").contains("slave").then_some(());
    eventually(knows_it).await.unwrap();
    let settings = format!(
        "policy: redis-cluster, redis_cluster_nodes: '127.0.0.1:{}', redis_password: {PASSWORD}",
        master.port
    );
    let server = Server::start(&routes(&LIMITS, &settings)).await;
    let failover = async {
        replica.run::<()>("CLUSTER FAILOVER");
        replica.process.line_with("Failover election won").await;
    };
    let passed = under_load(&server, failover).await;
    assert_eq!(replica.used(), [passed]);
}
