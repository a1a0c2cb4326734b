//! Real etcd, which can be stopped and started again on its address.

use super::process::{Process, free_port};
use super::server::folder;
use std::process::Command;

pub struct Etcd {
    pub url: String,
    pub folder: tempfile::TempDir,
    options: String,
    process: Option<Process>,
}

impl Etcd {
    pub async fn start() -> Self {
        Self::start_with("http", "", &[]).await
    }

    /// `options` may name `files`.
    pub async fn start_with(scheme: &str, options: &str, files: &[(&str, &str)]) -> Self {
        let url = format!("{scheme}://127.0.0.1:{}", free_port());
        let options = format!(
            "--data-dir data --listen-client-urls {url} --advertise-client-urls {url} --listen-peer-urls http://127.0.0.1:0
            --heartbeat-interval 20 --election-timeout 100 {options}"
        );
        let mut etcd = Self { url, folder: folder(files), options, process: None };
        etcd.resume().await;
        etcd
    }

    pub fn stop(&mut self) {
        self.process = None;
    }

    pub async fn resume(&mut self) {
        let mut command = Command::new("etcd");
        command.args(self.options.split_whitespace()).current_dir(&self.folder);
        self.process.insert(Process::start(&mut command)).line_with("ready to serve client").await;
    }

    /// Writes one key, as another program would.
    pub fn put(&self, key: &str, value: &serde_json::Value) {
        self.control(&format!("put {key} {}", value.to_string().replace(' ', "\\u0020")));
    }

    /// Stops it, runs a shell command in the folder that has its `data`, and starts it again.
    pub async fn while_stopped(&mut self, script: &str) {
        self.stop();
        let mut shell = Command::new("sh");
        assert!(shell.args(["-ec", script]).current_dir(&self.folder).status().unwrap().success());
        self.resume().await;
    }

    /// Runs `etcdctl`, and gives what it prints.
    pub fn control(&self, arguments: &str) -> String {
        let mut command = Command::new("etcdctl");
        command.args(["--endpoints", &self.url]).args(arguments.split_whitespace());
        let output = command.current_dir(&self.folder).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }
}
