//! Errors that mean "ask again" or "ask another server", and answers that are lost.

use super::*;
use crate::limits::redis::{self, Node, PASSWORD};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU16};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

const LIMIT: &str = "limit-count: {count: 1000, time_window: 600";

/// Stands before Redis, as a service's address does.
#[derive(Default)]
struct Relay {
    /// Where new connections go.
    target: AtomicU16,
    /// Whether to hang up in place of the next reply.
    loses_a_reply: AtomicBool,
    replies: std::sync::Mutex<String>,
}

impl Relay {
    /// With the settings of a limit that counts through it.
    async fn before(node: &Node) -> (Arc<Self>, String) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let port = listener.local_addr().unwrap().port();
        let relay = Arc::new(Self { target: node.port.into(), ..Self::default() });
        let shared = relay.clone();
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(shared.clone().carry(client));
            }
        });
        (relay, node.settings().replace(&node.port.to_string(), &port.to_string()))
    }

    async fn carry(self: Arc<Self>, mut client: TcpStream) -> std::io::Result<()> {
        let mut server = TcpStream::connect(("127.0.0.1", self.target.load(SeqCst))).await?;
        let ((mut asked, mut to_client), (mut answered, mut to_server)) =
            (client.split(), server.split());
        let answer = async {
            let mut bytes = vec![0; 4096];
            while let count @ 1.. = answered.read(&mut bytes).await?
                && !self.loses_a_reply.swap(false, SeqCst)
            {
                *self.replies.lock().unwrap() += &String::from_utf8_lossy(&bytes[..count]);
                to_client.write_all(&bytes[..count]).await?;
            }
            Ok(())
        };
        tokio::select! {
            ended = answer => ended,
            ended = tokio::io::copy(&mut asked, &mut to_server) => ended.map(drop),
        }
    }

    /// How often Redis has given this error.
    fn heard(&self, code: &str) -> usize {
        self.replies.lock().unwrap().matches(&format!("-{code} ")).count()
    }

    /// The status of a request, if `cure` is run once Redis has put it off three times.
    async fn outlast(&self, server: &Server, code: &str, cure: impl FnOnce()) -> i32 {
        let curing = async {
            eventually(async || (self.heard(code) >= 3).then_some(())).await.expect(code);
            cure();
        };
        tokio::join!(decide(server, "/0"), curing).0
    }
}

/// Sends a command that keeps the server to itself, and waits until it does.
async fn occupy(node: &Node, command: &str) -> TcpStream {
    let mut stream = TcpStream::connect(("127.0.0.1", node.port)).await.unwrap();
    stream.write_all(format!("AUTH {PASSWORD}\r\n{command}\r\n").as_bytes()).await.unwrap();
    eventually(async || node.try_run::<()>("EXISTS a").err()).await.unwrap();
    stream
}

#[tokio::test]
#[ignore = "needs redis-server, redis-server-6.2 and valkey-server: run scripts/test"]
async fn a_request_that_is_put_off_is_asked_again_and_counted_once() {
    for program in ["redis-server-6.2", "redis-server", "valkey-server"] {
        let node = Node::start_program(program, free_port(), "lua-time-limit 10", &[]).await;
        let (relay, settings) = Relay::before(&node).await;
        let server = Server::start(&routes(&[LIMIT], &settings)).await;
        let demote = format!("REPLICAOF 127.0.0.1 {}", node.port);
        let stale = format!("CONFIG SET replica-serve-stale-data no;{demote}");
        let replicas = |count| format!("CONFIG SET min-replicas-to-write {count}");
        let states = [
            ("READONLY", &demote, "REPLICAOF NO ONE"),
            ("MASTERDOWN", &stale, "REPLICAOF NO ONE"),
            ("NOREPLICAS", &replicas(1), &replicas(0)),
        ];
        // Redis 6 does not hold a script to `min-replicas-to-write`.
        let states = &states[..if program.ends_with("6.2") { 2 } else { 3 }];
        for (code, causes, cure) in states {
            causes.split(';').for_each(|cause| node.run(cause));
            let status = relay.outlast(&server, code, || node.run(cure)).await;
            assert_eq!(status, 200, "{program} {code}: {}", server.process.output());
        }
        let _script = occupy(&node, "EVAL 'while true do end' 0").await;
        assert_eq!(relay.outlast(&server, "BUSY", || node.run("SCRIPT KILL")).await, 200);
        assert_eq!(node.used(), [states.len() + 1], "{program}");
    }
}

#[tokio::test]
#[ignore = "needs redis-server: run scripts/test"]
async fn a_request_waits_for_a_redis_that_is_loading_unless_another_has_in_vain() {
    let slow = "key-load-delay 100000\nloading-process-events-interval-bytes 1024";
    let node = Node::start(&format!("enable-debug-command yes\nrdbcompression no\n{slow}")).await;
    let (relay, settings) = Relay::before(&node).await;
    let config = routes(&[LIMIT], &settings);
    let hasty = config.replace("redis_timeout: 30000", "redis_timeout: 2000");
    let (server, hasty) = tokio::join!(Server::start(&config), Server::start(&hasty));
    node.run::<()>("DEBUG POPULATE 2000 filler 2000");
    let _reload = occupy(&node, "DEBUG RELOAD").await;

    assert_eq!(decide(&hasty, "/0").await, 500);
    hasty.process.line_with("is loading the dataset").await;
    relay.replies.lock().unwrap().clear();
    assert_eq!((decide(&hasty, "/0").await, relay.heard("LOADING")), (500, 2));

    let finish = || node.run("CONFIG SET key-load-delay 0");
    assert_eq!((relay.outlast(&server, "LOADING", finish).await, node.used()), (200, vec![1]));
}

#[tokio::test]
#[ignore = "needs redis-server-6.2: run scripts/test"]
async fn an_address_that_has_moved_to_the_new_master_is_dialled_again() {
    let start = || Node::start_program("redis-server-6.2", free_port(), "", &[]);
    let (old, new) = tokio::join!(start(), start());
    let (relay, settings) = Relay::before(&old).await;
    let server = Server::start(&routes(&[LIMIT], &settings)).await;
    assert_eq!(decide(&server, "/0").await, 200);
    old.run::<()>(&format!("REPLICAOF 127.0.0.1 {}", new.port));
    relay.target.store(new.port, SeqCst);
    assert_eq!((decide(&server, "/0").await, new.used()), (200, vec![1]));
}

#[tokio::test]
#[ignore = "needs redis-server: run scripts/test"]
async fn a_count_whose_answer_is_lost_is_not_sent_again() {
    let node = Node::start("").await;
    let (relay, settings) = Relay::before(&node).await;
    let server = Server::start(&routes(&[LIMIT], &settings)).await;
    assert_eq!(decide(&server, "/0").await, 200);
    relay.loses_a_reply.store(true, SeqCst);
    assert_eq!([decide(&server, "/0").await, decide(&server, "/0").await], [500, 200]);
    assert_eq!(node.used(), [3]);
}

#[tokio::test]
#[ignore = "needs redis-server and valkey-server: run scripts/test"]
async fn rules_whose_keys_are_moving_between_shards_are_counted_once() {
    let rules = "limit-count: {rules: [{count: 99, time_window: 600, key: a}, {count: 99, time_window: 900, key: b}]";
    let through = async |program| {
        let (nodes, settings) = redis::cluster_of(program).await;
        let server = Server::start(&routes(&[rules], &settings)).await;
        assert_eq!(decide(&server, "/0").await, 200);
        let home = nodes.iter().position(|node| node.run::<usize>("DBSIZE") > 0).unwrap();
        let (from, to) = (&nodes[home], &nodes[(home + 1) % 3]);
        let keys: Vec<String> = from.run("KEYS *");
        let slot: u16 = from.run(&format!("CLUSTER KEYSLOT {}", keys[0]));
        let set = |node: &Node, state: &str, other: &Node| {
            let id: String = other.run("CLUSTER MYID");
            node.run::<()>(&format!("CLUSTER SETSLOT {slot} {state} {id}"));
        };
        let migrate = |key: &str| {
            from.run::<()>(&format!("MIGRATE 127.0.0.1 {} {key} 0 9000 AUTH {PASSWORD}", to.port));
        };
        let errors = |node: &Node, code: &str| -> usize {
            let all: String = node.run("INFO errorstats");
            let count = all.split(&format!("errorstat_{code}:count=")).nth(1);
            count.map_or(0, |rest| rest.lines().next().unwrap().parse().unwrap())
        };
        set(to, "IMPORTING", from);
        set(from, "MIGRATING", to);
        migrate(&keys[0]);
        let finish = async {
            eventually(async || (errors(from, "TRYAGAIN") > 10).then_some(())).await.unwrap();
            migrate(&keys[1]);
        };
        assert_eq!(tokio::join!(decide(&server, "/0"), finish).0, 200);
        assert_eq!(join_all((0..30).map(|_| decide(&server, "/0"))).await, [200; 30]);
        assert_eq!(errors(to, "MOVED"), 0, "each command comes with its own `ASKING`");
        [to, from].into_iter().for_each(|node| set(node, "NODE", to));
        assert_eq!((decide(&server, "/0").await, to.used()), (200, vec![33, 33]));
        assert!(nodes.iter().all(|node| node.refusals().is_empty()));
    };
    join_all(["redis-server", "valkey-server"].map(through)).await;
}

#[tokio::test]
#[ignore = "needs redis-server: run scripts/test"]
async fn a_redirection_outside_a_cluster_is_not_waited_out() {
    let (nodes, _) = redis::cluster().await;
    let limit = format!("{LIMIT}, key: arg_u");
    let server = Server::start(&routes(&[&limit], &nodes[0].settings())).await;
    join_all((0..20).map(async |user| decide(&server, &format!("/0?u={user}")).await)).await;
    server.process.line_with("limits need `policy: redis-cluster`").await;
}
