//! Starts `ezauthz run`, and watches the program that it becomes.

use std::collections::BTreeMap;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::process::{Child, ChildStdout, Command};

pub const BINARY: &str = env!("CARGO_BIN_EXE_ezauthz");
const PATIENCE: Duration = Duration::from_mins(2);

/// `program` with `ezauthz` on PATH, and nothing else of this process's environment.
pub fn bare(program: &str) -> Command {
    let folder = std::path::Path::new(BINARY).parent().unwrap().display();
    let mut command = Command::new(program);
    command.env_clear().env("PATH", format!("{folder}:{}", std::env::var("PATH").unwrap()));
    command.env("AWS_EC2_METADATA_DISABLED", "true").kill_on_drop(true);
    command
}

pub async fn patiently<T>(work: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, work).await.expect("it ends")
}

#[derive(Debug)]
pub struct Ran {
    pub status: ExitStatus,
    pub out: String,
    pub err: String,
}

impl Ran {
    /// The forwarder shares standard error, so this also waits for the forwarder's end.
    pub async fn of(command: &mut Command) -> Self {
        patiently(command.stdin(Stdio::null()).output()).await.unwrap().into()
    }

    #[track_caller]
    pub fn ok(self) -> String {
        assert!(self.status.success(), "{}\n{}\n{}", self.status, self.out, self.err);
        self.out
    }

    #[track_caller]
    pub fn refused(&self, cause: &str) {
        assert!(self.status.code() == Some(1) && self.out.is_empty(), "{self:?}");
        assert!(self.err.contains(cause), "{cause:?} is not in {self:?}");
    }

    /// The output of `env`.
    #[track_caller]
    pub fn environment(self) -> BTreeMap<String, String> {
        let out = self.ok();
        let pairs = out.lines().filter_map(|line| line.split_once('='));
        pairs.map(|(name, value)| (name.to_owned(), value.to_owned())).collect()
    }
}

impl From<std::process::Output> for Ran {
    fn from(output: std::process::Output) -> Self {
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Self { status: output.status, out: text(&output.stdout), err: text(&output.stderr) }
    }
}

/// A program that a test talks to, a line at a time.
pub struct Running {
    pub child: Child,
    lines: Lines<BufReader<ChildStdout>>,
}

impl Running {
    pub fn start(command: &mut Command) -> Self {
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().unwrap();
        Self { lines: BufReader::new(child.stdout.take().unwrap()).lines(), child }
    }

    pub async fn line(&mut self) -> String {
        match patiently(self.lines.next_line()).await.unwrap() {
            Some(line) => line,
            None => {
                let mut err = String::new();
                let stderr = self.child.stderr.as_mut().unwrap();
                patiently(tokio::io::AsyncReadExt::read_to_string(stderr, &mut err)).await.unwrap();
                panic!("the program has stopped:\n{err}")
            }
        }
    }

    pub async fn type_in(&mut self, text: &str) {
        self.child.stdin.as_mut().unwrap().write_all(text.as_bytes()).await.unwrap();
    }

    /// Closes standard input, and waits for the program and its forwarder.
    pub async fn finish(mut self) -> Ran {
        drop(self.child.stdin.take());
        let mut ran = Ran::from(patiently(self.child.wait_with_output()).await.unwrap());
        while let Some(line) = self.lines.next_line().await.unwrap() {
            ran.out += &format!("{line}\n");
        }
        ran
    }
}

/// The path of a file in `programs/`.
pub fn script(name: &str) -> String {
    format!("{}/tests/it/run/programs/{name}", env!("CARGO_MANIFEST_DIR"))
}
