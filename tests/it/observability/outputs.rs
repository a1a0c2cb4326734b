//! Standard error and the decision log, when nothing reads them or they cannot be written.

use super::*;
use crate::support::process::free_port;
use std::io::Read;
use std::process::{Child, Stdio};
use std::time::Duration;

/// A server whose pipes nothing reads, until a test does.
struct Unread {
    child: Child,
    authz: String,
    admin: String,
    folder: tempfile::TempDir,
}

impl Unread {
    /// `script` is a shell's, in which `$0` is the program.
    async fn start(config: &str, script: &str) -> Self {
        let [authz, admin] = [free_port(), free_port()].map(|port| format!("127.0.0.1:{port}"));
        let config = format!(
            "routes: [{{uri: /*}}]\nlisten: false\nauthz: {{listen: '{authz}'}}\nadmin: {{listen: '{admin}'}}\n{config}"
        );
        let folder = folder(&[("config.yaml", &config)]);
        let mut command = std::process::Command::new("/bin/sh");
        command.args(["-c", script, env!("CARGO_BIN_EXE_ezauthz")]).current_dir(&folder);
        command.env_clear().env("AWS_EC2_METADATA_DISABLED", "true");
        let child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let server = Self { child, authz, admin, folder };
        eventually(async || server.get("healthz").await).await.unwrap();
        server
    }

    async fn get(&self, path: &str) -> Option<String> {
        let request = http().get(format!("http://{}/{path}", self.admin));
        request.timeout(Duration::from_secs(30)).send().await.ok()?.text().await.ok()
    }

    /// Each is allowed, and has a line of over 12 KB, which is how JSON writes its path.
    async fn check(&self, count: usize) {
        let mut client = AuthorizationClient::new(channel(&self.authz).await);
        for _ in 0..count {
            let check = client.check(request(&format!("/{}", "\u{1}".repeat(2040)), &[]));
            let reply = tokio::time::timeout(Duration::from_secs(30), check).await.unwrap();
            assert_eq!(reply.unwrap().into_inner().status.unwrap().code, 0);
        }
    }

    async fn has_dropped_from(&self, queue: &str) -> bool {
        let series = format!("ezauthz_dropped_total{{queue=\"{queue}\"}} ");
        let count = async || {
            let text = self.get("metrics").await?;
            text.lines()
                .any(|line| line.strip_prefix(&series).is_some_and(|count| count != "0"))
                .then_some(())
        };
        eventually(count).await.is_some()
    }

    async fn assert_stops(&mut self) {
        let kill = format!("kill -TERM {}", self.child.id());
        assert!(std::process::Command::new("sh").args(["-c", &kill]).status().unwrap().success());
        let status = eventually(async || self.child.try_wait().unwrap()).await.unwrap();
        assert!(status.success(), "{status}");
    }
}

impl Drop for Unread {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

#[tokio::test]
async fn outputs_that_nothing_reads_hold_up_no_check_and_no_shutdown() {
    let mut server = Unread::start("decision_log: {path: '-'}", r#"exec "$0""#).await;
    server.check(1500).await;
    assert_eq!(server.get("healthz").await.unwrap(), "ok\n");
    assert!(server.has_dropped_from("log").await);
    server.assert_stops().await;
}

#[tokio::test]
async fn a_reader_that_comes_back_gets_whole_lines_the_count_of_the_others_and_the_last() {
    let mut server = Unread::start("", r#"exec "$0""#).await;
    server.check(1500).await;
    let mut stderr = server.child.stderr.take().unwrap();
    let reader = std::thread::spawn(move || {
        let mut text = String::new();
        stderr.read_to_string(&mut text).map(|_| text).unwrap()
    });
    // Once a decision is not dropped, there is room for the last lines too.
    let dropped = async || {
        server
            .get("metrics")
            .await
            .unwrap()
            .lines()
            .find(|line| line.contains("queue=\"log\""))
            .map(str::to_owned)
    };
    let mut checks = 1500;
    let has_room = eventually(async || {
        let before = dropped().await;
        server.check(1).await;
        checks += 1;
        (dropped().await == before).then_some(())
    });
    has_room.await.unwrap();
    server.assert_stops().await;
    let text = reader.join().unwrap();
    let lines: Vec<Value> = text.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let with = |message: &'static str| lines.iter().filter(move |line| line["message"] == message);
    let dropped: u64 =
        with("dropped lines of this log").map(|line| line["lines"].as_u64().unwrap()).sum();
    assert!(dropped > 0);
    assert_eq!(with("decision").count() as u64 + dropped, checks);
    assert_eq!(with("stopped").count(), 1);
}

#[tokio::test]
async fn closed_pipes_end_nothing() {
    let mut server = Unread::start("decision_log: {path: '-'}", r#"exec "$0""#).await;
    drop((server.child.stdout.take(), server.child.stderr.take()));
    server.check(2).await;
    assert!(server.has_dropped_from("log").await && server.has_dropped_from("decision_log").await);
    server.assert_stops().await;
}

#[tokio::test]
async fn files_at_their_size_limit_end_nothing() {
    let script = r#"ulimit -f 16 && exec "$0" 2>>errors"#;
    let mut server = Unread::start("decision_log: {path: decisions}", script).await;
    server.check(5).await;
    assert!(server.has_dropped_from("log").await && server.has_dropped_from("decision_log").await);
    let log = server.folder.path().join("decisions");
    std::fs::remove_file(&log).unwrap();
    server.check(1).await;
    assert!(eventually(async || log.metadata().ok().filter(|it| it.len() > 0)).await.is_some());
    server.assert_stops().await;
}
