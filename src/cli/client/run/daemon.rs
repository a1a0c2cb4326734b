//! The forwarder's process, which starts before the program and ends when the program does.
//!
//! `run` writes the [`Settings`] to its standard input, since any user can read a process's arguments.
//! It answers on its standard output.

use super::bundle::Bundle;
use super::forwarder::Forwarder;
use super::identity::Identity;
use super::lifetime;
use super::notices::Notices;
use super::proxy::Proxy;
use crate::cli::client::api::Egress;
use crate::cli::client::request::Session;
use crate::cli::client::token::{Source, TOKEN_VARIABLE, Token};
use anyhow::{Context, Result, anyhow};
use rustix::process::Pid;
use serde::{Deserialize, Serialize};
use std::ffi::OsString;
use std::io::{BufRead, BufReader};
use std::net::Ipv4Addr;
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode, Stdio};
use std::sync::Arc;
use tempfile::TempPath;
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};

/// The hidden command that runs [`forward`].
pub const COMMAND: &str = "run-forwarder";

#[derive(clap::Args)]
pub struct Options {
    /// The id of the program's process
    program: i32,
    /// Start the forwarder as an orphan, and exit
    #[arg(long)]
    detach: bool,
}

#[derive(Deserialize, Serialize)]
struct Settings {
    token: String,
    source: Source,
    proxy: String,
    ca: String,
}

/// What the program needs to know of a forwarder that listens.
#[derive(Deserialize, Serialize)]
pub struct Started {
    /// With this run's password.
    pub url: String,
    pub bundle: OsString,
}

/// Starts a forwarder that lives as long as this process, through any `exec`.
pub fn start(session: &Session, egress: &Egress) -> Result<Started> {
    let settings = Settings {
        token: session.token.secret().expose().to_string(),
        source: session.source.clone(),
        proxy: egress.url.clone(),
        ca: egress.ca.clone(),
    };
    let asking = || -> Result<Result<Started, String>> {
        let mut command = command(rustix::process::getpid().as_raw_pid())?;
        command.arg("--detach").env_remove(TOKEN_VARIABLE);
        let mut starter = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let (input, output) = (starter.stdin.take(), starter.stdout.take());
        // This fails, harmlessly, if our parent left SIGCHLD ignored.
        let _ = starter.wait();
        serde_json::to_writer(input.context("it has no input")?, &settings)?;
        let mut line = String::new();
        BufReader::new(output.context("it has no output")?).read_line(&mut line)?;
        serde_json::from_str(&line).ok().context("it stopped without an answer")
    };
    asking().context("cannot start the forwarder")?.map_err(|error| anyhow!(error))
}

fn command(program: i32) -> Result<Command> {
    // This path still works after an upgrade has replaced the file.
    let ezauthz =
        if cfg!(target_os = "linux") { "/proc/self/exe".into() } else { std::env::current_exe()? };
    let mut command = Command::new(ezauthz);
    command.arg0("ezauthz").args([COMMAND, &program.to_string()]);
    Ok(command)
}

pub fn forward(options: &Options) -> Result<ExitCode> {
    if options.detach {
        // The forwarder must not be the program's child: a program may wait for all its children.
        command(options.program)?.spawn()?;
        return Ok(ExitCode::SUCCESS);
    }
    let program = Pid::from_raw(options.program).context("that is not a process id")?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(async {
        let listening = listen().await;
        let answer = listening.as_ref().map(|(started, _)| started);
        let answer = serde_json::to_string(&answer.map_err(|error| format!("{error:#}")))?;
        crate::cli::client::output::print(&(answer + "\n"))?;
        let Ok((_, _bundle)) = listening else { return Ok(ExitCode::FAILURE) };
        lifetime::ended(program).await;
        Ok(ExitCode::SUCCESS)
    });
    // Do not wait: a name lookup or a file read may still block a thread.
    runtime.shutdown_background();
    outcome
}

/// Starts the forwarder's tasks. The CA bundle exists until its path is dropped.
async fn listen() -> Result<(Started, TempPath)> {
    let settings: Settings = serde_json::from_reader(std::io::stdin().lock())
        .ok()
        .context("only `ezauthz run` starts this command")?;
    isolate().context("cannot isolate the forwarder")?;
    let token = Token::new(&settings.token, "the token")?.context("there is no token")?;
    let bundle = Bundle::gather(&settings.ca)?;
    let proxy = Proxy::new(&settings.proxy, bundle.roots())?;
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await;
    let listener = listener.context("cannot listen on 127.0.0.1")?;

    let notices = Notices::default();
    let identity = Arc::new(Identity::new(token, settings.source, notices.clone()));
    let (forwarder, url) =
        Forwarder::new(listener.local_addr()?, proxy, identity.clone(), notices)?;
    let path = bundle.write()?;
    tokio::spawn(forwarder.serve(listener));
    tokio::spawn(async move { identity.keep_renewing().await });
    Ok((Started { url, bundle: path.as_os_str().to_owned() }, path))
}

/// Keeps the program out of this process, and the program's signals too.
fn isolate() -> std::io::Result<()> {
    // Other processes of this user can then neither trace this one, nor read its memory or environment.
    #[cfg(target_os = "linux")]
    rustix::process::set_dumpable_behavior(rustix::process::DumpableBehavior::NotDumpable)?;
    // The terminal's signals, and those for the program's process group, do not reach a new session.
    rustix::process::setsid()?;
    // systemd signals every process of a service, and a program that is shutting down still makes
    // requests. Tokio's handlers stay in place when their streams are dropped.
    for kind in
        [SignalKind::terminate(), SignalKind::interrupt(), SignalKind::hangup(), SignalKind::quit()]
    {
        drop(signal(kind)?);
    }
    // Each tunnel takes two descriptors. With fewer, the forwarder only serves fewer at once.
    let _ = rlimit::increase_nofile_limit(u64::MAX);
    Ok(())
}
