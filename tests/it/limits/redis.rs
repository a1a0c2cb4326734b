//! Real Redis: alone, as a cluster, and behind Sentinel.

use super::*;
use crate::support::pki::Authority;
use crate::support::process::Process;

pub const PASSWORD: &str = "password-of-redis";

/// The rest of the manual's line that starts so.
fn rights(start: &str) -> String {
    let manual = std::fs::read_to_string(repository("docs/reference/limits.md")).unwrap();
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
    pub folder: tempfile::TempDir,
}

impl Node {
    pub async fn start(lines: &str) -> Self {
        Self::start_at(free_port(), lines, &[]).await
    }

    pub async fn start_at(port: u16, lines: &str, files: &[(&str, &str)]) -> Self {
        Self::start_program("redis-server", port, lines, files).await
    }

    pub async fn start_program(
        program: &str,
        port: u16,
        lines: &str,
        files: &[(&str, &str)],
    ) -> Self {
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

    /// How many requests its fixed windows have counted, in order.
    pub fn used(&self) -> Vec<usize> {
        let keys: Vec<String> = self.run("KEYS *:fixed:*");
        let mut used: Vec<_> =
            keys.iter().map(|key| self.run(&format!("HGET {key} used"))).collect();
        used.sort_unstable();
        used
    }

    /// Of a sentinel. Returns once the replica has left its master, which nobody has yet been told.
    pub async fn fail_over_to(&self, replica: &Self) {
        eventually(async || self.try_run::<()>("SENTINEL FAILOVER main").ok()).await.unwrap();
        replica.process.line_with("MODE enabled").await;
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
    cluster_of("redis-server").await
}

/// The lines of a cluster's server, and its port for the others.
pub fn cluster_lines() -> (String, u16) {
    let (bus, user) = (free_port(), user(&["| A cluster |"]));
    let replication = format!("masterauth {PASSWORD}\nrepl-diskless-sync-delay 0");
    (format!("cluster-enabled yes\ncluster-port {bus}\n{replication}\n{user}"), bus)
}

pub async fn cluster_of(program: &str) -> (Vec<Node>, String) {
    let mut nodes: Vec<Node> = Vec::new();
    let mut buses = Vec::new();
    for slots in ["0 5000", "5001 10000", "10001 16383"] {
        let (lines, bus) = cluster_lines();
        buses.push(bus);
        let node = Node::start_program(program, free_port(), &lines, &[]).await;
        node.run::<()>(&format!("CLUSTER ADDSLOTSRANGE {slots}"));
        node.run::<()>(&format!("CLUSTER SET-CONFIG-EPOCH {}", nodes.len() + 1));
        nodes.first().into_iter().for_each(|first| {
            node.run(&format!("CLUSTER MEET 127.0.0.1 {} {}", first.port, buses[0]))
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

/// The master, its replica, and the sentinels.
pub async fn sentinels(program: &str, count: usize) -> (Vec<Node>, String) {
    let start = async |lines: &str| Node::start_program(program, free_port(), lines, &[]).await;
    let user = user(&["| Sentinel's master and replicas |"]);
    let master = start(&format!("repl-diskless-sync-delay 0\nmasterauth {PASSWORD}\n{user}")).await;
    let replica =
        start(&format!("replicaof 127.0.0.1 {}\nmasterauth {PASSWORD}\n{user}", master.port)).await;
    replica.process.line_with("Finished with success").await;
    let lines = format!(
        "sentinel monitor main 127.0.0.1 {} 1\nsentinel auth-pass main {PASSWORD}\nsentinel down-after-milliseconds main 3000\nuser asks on >third {}",
        master.port,
        rights("| The sentinels, in place of all that |").trim_matches(['`', ' ', '|'])
    );
    let mut nodes = vec![master, replica];
    let mut listed = format!("{{host: 127.0.0.1, port: {}}}", free_port());
    for _ in 0..count {
        let sentinel = start(&lines).await;
        sentinel.process.line_with("+slave").await;
        listed += &format!(", {{host: 127.0.0.1, port: {}}}", sentinel.port);
        nodes.push(sentinel);
    }
    let settings = format!(
        "policy: redis-sentinel, redis_master_name: main, redis_sentinels: [{listed}], redis_username: limits, redis_password: other, sentinel_username: asks, sentinel_password: third"
    );
    (nodes, settings)
}
