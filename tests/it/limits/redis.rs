//! Real Redis: alone, as a cluster, and behind Sentinel.

use super::*;
use crate::support::pki::Authority;
use crate::support::process::{Process, free_port};

pub const PASSWORD: &str = "password-of-redis";

/// The rest of the manual's line that starts so.
fn rights(start: &str) -> String {
    let manual = std::fs::read_to_string(repository("docs/limits.md")).unwrap();
    manual.lines().find_map(|line| line.strip_prefix(start)).unwrap().replace("\\|", "|")
}

/// A user that has only what the manual lists, with these rows of its table.
fn user(rows: &[&str]) -> String {
    let more = rows.iter().map(|row| rights(row).trim_matches(['`', ' ', '|']).to_owned());
    let (all, more) = (rights("ACL SETUSER ezauthz on >PASSWORD "), more.collect::<Vec<_>>());
    format!("user limits on >other {all} {}", more.join(" "))
}

pub struct Node {
    pub port: u16,
    pub process: Process,
    folder: tempfile::TempDir,
}

impl Node {
    pub async fn start(lines: &str) -> Self {
        Self::start_at(free_port(), lines, &[]).await
    }

    pub async fn start_at(port: u16, lines: &str, files: &[(&str, &str)]) -> Self {
        Self::start_program("redis-server", port, lines, files).await
    }

    async fn start_program(program: &str, port: u16, lines: &str, files: &[(&str, &str)]) -> Self {
        let config = format!("bind 127.0.0.1\nport {port}\nrequirepass {PASSWORD}\n{lines}\n");
        let folder = folder(&[files, &[("redis.conf", &config)]].concat());
        let is_sentinel = lines.starts_with("sentinel");
        let mut command = std::process::Command::new(program);
        let process = Process::start(
            command
                .arg("redis.conf")
                .args(is_sentinel.then_some("--sentinel"))
                .current_dir(&folder),
        );
        process.line_with(if is_sentinel { "+monitor" } else { "Ready to accept" }).await;
        Self { port, process, folder }
    }

    pub fn try_run<T: ::redis::FromRedisValue>(&self, line: &str) -> ::redis::RedisResult<T> {
        let client = ::redis::Client::open(format!("redis://:{PASSWORD}@127.0.0.1:{}", self.port))?;
        let mut command = ::redis::Cmd::new();
        command.arg(line.split(' ').collect::<Vec<_>>()).query(&mut client.get_connection()?)
    }

    pub fn run<T: ::redis::FromRedisValue>(&self, line: &str) -> T {
        self.try_run(line).unwrap_or_else(|error| panic!("{line}: {error}"))
    }

    /// What its ACL has refused.
    pub fn refusals(&self) -> Vec<::redis::Value> {
        self.run("ACL LOG")
    }

    /// The settings of a limit that counts here.
    pub fn settings(&self) -> String {
        format!(
            "policy: redis, redis_host: 127.0.0.1, redis_port: {}, redis_password: {PASSWORD}",
            self.port
        )
    }

    /// With TLS on another port, and a user that has only what the manual lists.
    pub async fn guarded() -> (Self, String, String) {
        let (authority, port) = (Authority::new(), free_port());
        let issued = authority.issue("127.0.0.1");
        let rights = rights("ACL SETUSER ezauthz on >PASSWORD ");
        let lines = format!(
            "tls-port {port}\ntls-cert-file tls.crt\ntls-key-file tls.key\ntls-auth-clients no\nuser limits on >other {rights}"
        );
        let files =
            [("tls.crt", &*issued.cert), ("tls.key", &issued.key), ("ca.crt", &authority.pem())];
        let node = Self::start_at(free_port(), &lines, &files).await;
        let settings = format!(
            "policy: redis, redis_host: 127.0.0.1, redis_port: {port}, redis_username: limits, redis_password: other, redis_database: 3, redis_ssl: true"
        );
        let roots = node.folder.path().join("ca.crt").display().to_string();
        (node, settings, roots)
    }
}

pub async fn cluster() -> (Vec<Node>, String) {
    cluster_of("redis-server", &user(&["| A cluster |", "| A cluster of Redis 7.2 or later |"]))
        .await
}

/// Redis 7.0 knows fewer commands, and does not start with an ACL that names one of the others.
pub async fn older_cluster() -> (Vec<Node>, String) {
    cluster_of("redis-server-7.0", &user(&["| A cluster |"])).await
}

async fn cluster_of(program: &str, user: &str) -> (Vec<Node>, String) {
    let mut nodes: Vec<Node> = Vec::new();
    let first_bus = free_port();
    for (slots, bus) in
        [("0 5000", first_bus), ("5001 10000", free_port()), ("10001 16383", free_port())]
    {
        let lines = format!("cluster-enabled yes\ncluster-port {bus}\n{user}");
        let node = Node::start_program(program, free_port(), &lines, &[]).await;
        node.run::<()>(&format!("CLUSTER ADDSLOTSRANGE {slots}"));
        node.run::<()>(&format!("CLUSTER SET-CONFIG-EPOCH {}", nodes.len() + 1));
        nodes.first().into_iter().for_each(|first| {
            node.run(&format!("CLUSTER MEET 127.0.0.1 {} {first_bus}", first.port))
        });
        nodes.push(node);
    }
    let is_whole = |node: &Node| node.run::<String>("CLUSTER INFO").contains("cluster_state:ok");
    eventually(async || nodes.iter().all(is_whole).then_some(())).await.unwrap();
    let settings = format!(
        "policy: redis-cluster, redis_cluster_name: c, redis_cluster_nodes: ['127.0.0.1:{}'], redis_username: limits, redis_password: other",
        nodes[0].port
    );
    (nodes, settings)
}

/// The master, its replica, and the sentinel.
pub async fn sentinel() -> (Vec<Node>, String) {
    let user = user(&["| Sentinel's master and replicas |"]);
    let master = Node::start(&format!("repl-diskless-sync-delay 0\n{user}")).await;
    let replica =
        Node::start(&format!("replicaof 127.0.0.1 {}\nmasterauth {PASSWORD}\n{user}", master.port))
            .await;
    replica.process.line_with("Finished with success").await;
    let lines = format!(
        "sentinel monitor main 127.0.0.1 {} 1\nsentinel auth-pass main {PASSWORD}\nsentinel down-after-milliseconds main 3000\nuser asks on >third {}",
        master.port,
        rights("| The sentinels, in place of all that |").trim_matches(['`', ' ', '|'])
    );
    let sentinel = Node::start(&lines).await;
    sentinel.process.line_with("+slave").await;
    let listed = format!(
        "[{{host: 127.0.0.1, port: {}}}, {{host: 127.0.0.1, port: {}}}]",
        free_port(),
        sentinel.port
    );
    let settings = format!(
        "policy: redis-sentinel, redis_master_name: main, redis_sentinels: {listed}, redis_username: limits, redis_password: other, sentinel_username: asks, sentinel_password: third"
    );
    (vec![master, replica, sentinel], settings)
}
