//! Reloads while files are emptied, half written, unreadable or never at rest.

use super::*;
use crate::support::process::eventually;
use crate::support::server::{FREE_PORTS, folder, http};
use std::fs;
use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

const RELOADED: &str = "reloaded the configuration";
const FAILED: &str = "reload failed; the previous configuration stays in use";
const LEFT_OUT: &str = "a file is being written without a pause, so its changes are left out";
const BANS: &str = "data/bans/list.yaml";

/// A server that tells each caller its own `data`.
struct Site {
    server: Server,
    issuer: Issuer,
}

fn config(issuer: &Issuer, more: &str) -> String {
    let policy = "policy: |\n  allow.read(_) if subject\n  define.seen.value := json.marshal([data.bans, data.site])";
    format!("{policy}\npolicy_files: data\n{}{FREE_PORTS}\n{more}", issuer.trusted())
}

impl Site {
    async fn start(bans: &str, more: &str) -> Self {
        let issuer = Issuer::start("").await;
        let config = config(&issuer, more);
        let files = [("config.yaml", &*config), (BANS, bans), ("data/site/n.json", "{\"n\": 0}")];
        Self { server: Server::start_in(folder(&files), &[]).await, issuer }
    }

    fn write(&self, name: &str, text: &str) {
        fs::write(self.server.path(name), text).unwrap();
    }

    /// `data.bans` and `data.site`.
    async fn data(&self) -> Value {
        let variables = self.server.rest(&self.issuer.token(&json!({}))).await;
        serde_json::from_str(variables["seen"].as_str().unwrap()).unwrap()
    }

    async fn wait_for(&self, holds: impl Fn(&Value) -> bool) -> Value {
        let found = eventually(async || Some(self.data().await).filter(&holds)).await;
        found.unwrap_or_else(|| panic!("{}", self.server.process.output()))
    }

    async fn wait_until_stale_is(&self, stale: u8) {
        let found = eventually(async || {
            let reply = http().get(format!("http://{}/metrics", self.server.admin)).send().await;
            let text = reply.unwrap().text().await.unwrap();
            text.contains(&format!("\nezauthz_config_stale {stale}\n")).then_some(())
        });
        assert!(found.await.is_some(), "{}", self.server.process.output());
    }
}

/// Changes a file again and again, until it is dropped.
struct Writer(Arc<AtomicBool>, Option<std::thread::JoinHandle<()>>);

impl Writer {
    fn start(path: PathBuf, write: fn(&PathBuf, u32)) -> Self {
        let stop = Arc::new(AtomicBool::new(false));
        let stopped = stop.clone();
        let thread = std::thread::spawn(move || {
            for round in (1..).take_while(|_| !stopped.load(Ordering::Relaxed)) {
                write(&path, round);
                std::thread::sleep(Duration::from_millis(20));
            }
        });
        Self(stop, Some(thread))
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
        let _ = self.1.take().unwrap().join();
    }
}

/// For most of the time the file is a valid list that lacks `mallory`.
fn write_slowly(path: &PathBuf, round: u32) {
    let mut file = fs::File::create(path).unwrap();
    writeln!(file, "- round{round}").unwrap();
    std::thread::sleep(Duration::from_millis(60));
    writeln!(file, "- mallory").unwrap();
}

#[tokio::test]
async fn an_emptied_data_file_lifts_no_ban() {
    let site = Site::start("[mallory]", "").await;
    for (count, empty) in (1..).zip(["", "\u{feff}\r\n", "# none\n", "---\n", "null\n"]) {
        site.write(BANS, empty);
        let error = site.server.process.nth_logged("the file holds no data", count).await;
        assert_eq!(error["location"], BANS);
        assert_eq!(site.data().await[0], json!(["mallory"]));
    }
    site.write(BANS, "[]");
    site.wait_for(|data| data[0] == json!([])).await;
}

#[tokio::test]
async fn a_file_that_ended_in_the_end_mark_is_not_loaded_without_it() {
    const UNFINISHED: &str =
        "the file ended in `#END` and no longer does, so it may be half written";
    let site = Site::start("- eve\r\n- mallory\r\n#END\r\n\r\n", "#END").await;
    site.write(BANS, "- eve\n");
    assert_eq!(site.server.process.nth_logged(UNFINISHED, 1).await["location"], BANS);
    site.server.process.signal("HUP");
    site.server.process.nth_logged(FAILED, 2).await;
    site.wait_until_stale_is(1).await;
    assert_eq!(site.data().await[0], json!(["eve", "mallory"]));

    site.write(BANS, "- mallory\n#END");
    site.wait_for(|data| data[0] == json!(["mallory"])).await;
    site.wait_until_stale_is(0).await;
    site.write("config.yaml", &config(&site.issuer, ""));
    assert_eq!(site.server.process.nth_logged(UNFINISHED, 3).await["location"], "config.yaml");

    site.write("config.yaml", &config(&site.issuer, "#END"));
    site.write("data/site/more.yaml", "more: 1\n#END");
    site.wait_for(|data| data[1]["more"] == 1).await;
    fs::remove_file(site.server.path("data/site/more.yaml")).unwrap();
    site.wait_for(|data| data[1]["more"].is_null()).await;
    site.write("data/site/more.yaml", "more: 2");
    let error = site.server.process.nth_logged(UNFINISHED, 4).await;
    assert_eq!(error["location"], "data/site/more.yaml");
}

#[tokio::test]
async fn a_failed_reload_is_tried_again_and_logged_once() {
    let site = Site::start("[]", "").await;
    // The log's folder is not among the files that are watched.
    site.write(BANS, "[mallory]");
    site.write("config.yaml", &config(&site.issuer, "decision_log: {path: logs/decisions.log}"));
    site.server.process.nth_logged(FAILED, 1).await;
    site.wait_until_stale_is(1).await;
    tokio::time::sleep(Duration::from_secs(2)).await;

    fs::create_dir(site.server.path("logs")).unwrap();
    site.wait_for(|data| data[0] == json!(["mallory"])).await;
    site.wait_until_stale_is(0).await;
    assert_eq!(site.server.process.logged(FAILED).len(), 1);
}

#[tokio::test]
async fn a_file_that_is_replaced_all_the_time_loads_and_holds_up_no_other() {
    let site = Site::start("[mallory]", "").await;
    let _renames = Writer::start(site.server.path(BANS), |path, round| {
        let draft = path.with_extension("tmp");
        write_slowly(&draft, round);
        fs::rename(draft, path).unwrap();
    });
    let _whole_json = Writer::start(site.server.path("data/site/n.json"), |path, round| {
        fs::write(path, json!({"n": round}).to_string()).unwrap();
    });
    let first = site.wait_for(|data| data[0][0] != "mallory" && data[1]["n"] != 0).await;
    site.write("data/site/other.json", "{\"other\": 1}");
    let later = site.wait_for(|data| data[1]["other"] == 1 && data[0] != first[0]).await;
    assert_eq!([&first[0][1], &later[0][1]], ["mallory", "mallory"]);
}

#[tokio::test]
async fn a_file_that_is_always_half_written_keeps_its_last_version_and_shows_as_stale() {
    let removing = |path: &PathBuf, round| {
        fs::remove_file(path).unwrap();
        std::thread::sleep(Duration::from_millis(30));
        write_slowly(path, round);
    };
    for write in [write_slowly, removing] {
        let site = Site::start("[mallory]", "").await;
        let writer = Writer::start(site.server.path(BANS), write);
        for n in 1..=3 {
            site.write("data/site/n.json", &json!({"n": n}).to_string());
            let data = site.wait_for(|data| data[1]["n"] == n).await;
            assert!(data[0].as_array().unwrap().contains(&json!("mallory")), "{data}");
        }
        assert_eq!(site.server.process.nth_logged(LEFT_OUT, 1).await["location"], BANS);
        site.wait_until_stale_is(1).await;

        drop(writer);
        site.wait_for(|data| data[0][1] == "mallory").await;
        site.wait_until_stale_is(0).await;
    }
}

#[tokio::test]
async fn a_new_file_is_not_loaded_while_it_grows() {
    let site = Site::start("[]", "").await;
    let mut file = fs::File::create(site.server.path("data/site/new.yaml")).unwrap();
    writeln!(file, "new:").unwrap();
    for line in 0..40 {
        writeln!(file, "- {line}").unwrap();
        tokio::time::sleep(Duration::from_millis(50)).await;
        assert_eq!(site.data().await[1].get("new"), None);
    }
    let data = site.wait_for(|data| data[1]["new"].is_array()).await;
    assert_eq!(data[1]["new"].as_array().unwrap().len(), 40);
}

#[tokio::test]
async fn a_pipe_among_the_files_does_not_hang_reloads() {
    let site = Site::start("[]", "").await;
    let pipe = site.server.path("data/pipe.json");
    assert!(std::process::Command::new("mkfifo").arg(&pipe).status().unwrap().success());
    site.server.process.line_with("it is not a regular file").await;
    fs::remove_file(pipe).unwrap();
    site.server.process.nth_logged(RELOADED, 1).await;
}
