//! A child process whose output is kept, and which ends with its handle.

use serde_json::Value;
use std::io::{BufRead, BufReader, Read};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

pub struct Process {
    child: Child,
    lines: Arc<Mutex<Vec<String>>>,
}

/// Polls until `probe` gives something. `None` after a minute.
pub async fn eventually<T>(mut probe: impl AsyncFnMut() -> Option<T>) -> Option<T> {
    let started = Instant::now();
    while started.elapsed() < Duration::from_mins(1) {
        if let Some(found) = probe().await {
            return Some(found);
        }
        tokio::time::sleep(Duration::from_millis(15)).await;
    }
    None
}

/// For a program that cannot pick its own port. No port is given twice, since the first program may not
/// have bound it yet.
pub fn free_port() -> u16 {
    static GIVEN: Mutex<Vec<u16>> = Mutex::new(Vec::new());
    let mut given = GIVEN.lock().unwrap();
    let pick = || std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let port = std::iter::repeat_with(pick).find(|port| !given.contains(port)).unwrap();
    given.push(port);
    port
}

impl Process {
    pub fn start(command: &mut Command) -> Self {
        command.env("AWS_EC2_METADATA_DISABLED", "true").env("NO_PROXY", "*");
        let spawned =
            command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let mut child = spawned.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        let lines = Arc::new(Mutex::new(Vec::new()));
        let streams: [Box<dyn Read + Send>; 2] =
            [Box::new(child.stdout.take().unwrap()), Box::new(child.stderr.take().unwrap())];
        for stream in streams {
            let lines = lines.clone();
            std::thread::spawn(move || {
                BufReader::new(stream)
                    .lines()
                    .map_while(Result::ok)
                    .for_each(|line| lines.lock().unwrap().push(line))
            });
        }
        Self { child, lines }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn output(&self) -> String {
        self.lines.lock().unwrap().join("\n")
    }

    /// The JSON lines so far whose `message` is this.
    pub fn logged(&self, message: &str) -> Vec<Value> {
        let lines = self.lines.lock().unwrap();
        lines
            .iter()
            .filter_map(|line| serde_json::from_str::<Value>(line).ok())
            .filter(|line| line["message"] == message)
            .collect()
    }

    /// Waits for the `count`th line with this `message`.
    pub async fn nth_logged(&self, message: &str, count: usize) -> Value {
        let found = eventually(async || self.logged(message).get(count - 1).cloned()).await;
        found.unwrap_or_else(|| {
            panic!("{message:?} was not logged {count} times:\n{}", self.output())
        })
    }

    /// Waits for a line that holds `part`.
    pub async fn line_with(&self, part: &str) -> String {
        let found = eventually(async || {
            self.lines.lock().unwrap().iter().find(|line| line.contains(part)).cloned()
        })
        .await;
        found.unwrap_or_else(|| panic!("no line has {part:?}:\n{}", self.output()))
    }

    pub fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }

    pub async fn exit(&mut self) -> ExitStatus {
        eventually(async || self.child.try_wait().unwrap()).await.expect("the process exits")
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
