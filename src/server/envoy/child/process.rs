//! One run of the Envoy program: how it is started and ended, and where its output goes.

use crate::base::telemetry::output::StandardError;
use crate::server::envoy::ads::safe_reason;
use anyhow::{Context, Result};
use rustix::process::{Pid, Signal, kill_process_group};
use std::ffi::OsString;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, BufReader};
use tokio::process::{Child, Command};
use tokio::sync::oneshot;
use tokio::time::timeout;

/// The hidden command that runs [`exec`].
pub const EXEC_COMMAND: &str = "exec-envoy";
const EXIT_LIMIT: Duration = Duration::from_secs(3);
const MAX_LINE_BYTES: u64 = 256 << 10;
/// The level is fixed, because Envoy's debug log prints injected secrets.
const OPTIONS: [&str; 11] = [
    "--disable-hot-restart",
    "--log-level",
    "warning",
    "--log-format",
    "%l %v",
    "--log-format-escaped",
    "--skip-deprecated-logs",
    "--drain-strategy",
    "immediate",
    "--file-flush-interval-msec",
    "200",
];

/// The `envoy` on PATH.
pub fn find() -> Option<PathBuf> {
    let is_program = |path: &PathBuf| {
        std::fs::metadata(path)
            .is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
    };
    std::env::split_paths(&std::env::var_os("PATH")?)
        .map(|folder| folder.join("envoy"))
        .find(is_program)
}

/// Becomes `command`, after asking Linux to kill this process when the thread that started it ends.
/// So not even SIGKILL to ezauthz leaves Envoy behind. Returns only on failure.
pub fn exec(parent: i32, command: &[OsString]) -> anyhow::Error {
    #[cfg(target_os = "linux")]
    if let Err(error) = rustix::process::set_parent_process_death_signal(Some(Signal::KILL)) {
        return error.into();
    }
    match command.split_first() {
        Some((program, arguments)) if Pid::as_raw(rustix::process::getppid()) == parent => {
            let error = std::process::Command::new(program).args(arguments).exec();
            anyhow::Error::new(error).context(format!("cannot run {}", program.display()))
        }
        _ => anyhow::anyhow!("the server that started this process has stopped"),
    }
}

/// Dropping it kills the whole process group.
pub struct Process {
    child: Child,
    group: Pid,
    /// The task that relays Envoy's own log.
    log: tokio::task::JoinHandle<()>,
    is_stopping: Arc<AtomicBool>,
    /// Keeps the thread that started Envoy alive. A runtime's own threads may end at any time.
    _thread: std::sync::mpsc::Sender<()>,
}

impl Process {
    pub async fn start(program: &Path, bootstrap: &Path) -> Result<Self> {
        // This path still works after an upgrade has replaced the file.
        let ezauthz = if cfg!(target_os = "linux") {
            "/proc/self/exe".into()
        } else {
            std::env::current_exe()?
        };
        let workers = std::thread::available_parallelism().map_or(1, usize::from);
        let mut command = Command::new(ezauthz);
        command.args([EXEC_COMMAND, &std::process::id().to_string(), "--"]).arg(program);
        command
            .arg("-c")
            .arg(bootstrap)
            .args(OPTIONS)
            .args(["--concurrency", &workers.to_string()]);
        // In a group of its own, Envoy does not get the terminal's Ctrl-C, and so can drain first.
        command.process_group(0).stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());

        let (runtime, (reply, spawned)) = (tokio::runtime::Handle::current(), oneshot::channel());
        let (thread, dropped) = std::sync::mpsc::channel();
        std::thread::Builder::new().name("envoy-parent".to_owned()).spawn(move || {
            let _inside = runtime.enter();
            drop(reply.send(command.kill_on_drop(true).spawn()));
            dropped.recv()
        })?;
        let mut child = spawned.await?.context("cannot start Envoy")?;
        let group = child
            .id()
            .and_then(|id| Pid::from_raw(id.cast_signed()))
            .context("Envoy has no process id")?;
        tokio::spawn(relay(child.stdout.take(), access_line));
        let is_stopping = Arc::new(AtomicBool::new(false));
        let is_quiet = is_stopping.clone();
        let write = move |line: &[u8]| log_line(line, is_quiet.load(Ordering::Relaxed));
        let log = tokio::spawn(relay(child.stderr.take(), write));
        Ok(Self { child, group, log, is_stopping, _thread: thread })
    }

    pub fn group(&self) -> Pid {
        self.group
    }

    /// Waits until Envoy has exited and its last lines are in our log, and says how it did.
    pub async fn ended(&mut self) -> String {
        let how = self
            .child
            .wait()
            .await
            .map_or_else(|error| error.to_string(), |status| status.to_string());
        if !self.log.is_finished() {
            let _ = timeout(Duration::from_millis(200), &mut self.log).await;
        }
        how
    }

    pub async fn terminate(mut self) {
        self.is_stopping.store(true, Ordering::Relaxed);
        let _ = kill_process_group(self.group, Signal::TERM);
        let _ = timeout(EXIT_LIMIT, self.ended()).await;
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // `envoy` may be a script, whose own children are in the group too.
        let _ = kill_process_group(self.group, Signal::KILL);
    }
}

async fn relay(output: Option<impl AsyncRead + Unpin>, write: impl Fn(&[u8])) {
    let Some(mut output) = output.map(BufReader::new) else { return };
    let (mut line, mut is_whole) = (Vec::new(), true);
    while (&mut output)
        .take(MAX_LINE_BYTES)
        .read_until(b'\n', &mut line)
        .await
        .is_ok_and(|count| count > 0)
    {
        let has_start = std::mem::replace(&mut is_whole, line.ends_with(b"\n"));
        if has_start && is_whole {
            write(&line);
        }
        line.clear();
    }
}

/// Access lines are JSON already. They join our log, since standard output may be the decision log.
fn access_line(line: &[u8]) {
    if tracing::enabled!(tracing::Level::INFO) {
        let _ = StandardError.write_all(line);
    }
}

/// Envoy warns of every stop, even of one that it is told to make, and of each address range that
/// the egress proxy filters, whose message type its API has not declared stable.
fn log_line(line: &[u8], is_stopping: bool) {
    let line = String::from_utf8_lossy(line);
    match line.strip_prefix("warning ") {
        Some(text) if is_stopping || text.contains("xds/core/v3/cidr.proto") => {
            tracing::debug!(text = safe_reason(text), "Envoy says")
        }
        Some(text) => tracing::warn!(text = safe_reason(text), "Envoy says"),
        None => tracing::error!(text = safe_reason(&line), "Envoy says"),
    }
}
