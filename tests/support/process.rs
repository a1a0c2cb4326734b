//! A child process whose output is kept, and which ends with its handle.

use serde_json::Value;
use std::io::{BufRead, BufReader, Read};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use tokio::net::TcpSocket;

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

/// A loopback port for a program that cannot pick its own. It refuses connections until that program listens.
///
/// The port stays bound here until the tests end, or another test could get it before the program starts, or
/// while it restarts. Linux lets a server with `SO_REUSEADDR` listen beside a socket that is only bound.
pub fn free_port() -> u16 {
    static HELD: Mutex<Vec<TcpSocket>> = Mutex::new(Vec::new());
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_reuseaddr(true).unwrap();
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let port = socket.local_addr().unwrap().port();
    HELD.lock().unwrap().push(socket);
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
