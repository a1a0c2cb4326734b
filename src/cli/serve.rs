//! `ezauthz serve`: starts the server, and handles the signals for reload and shutdown.

use super::output::BAD_CONFIGURATION;
use crate::base::telemetry::logs;
use crate::base::telemetry::output::StandardError;
use crate::control::reloader::Reloader;
use crate::server::Server;
use crate::server::envoy::child::ChildEnvoy;
use std::io::Write;
use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::Notify;

pub async fn run(path: &Path, with_envoy: bool) -> anyhow::Result<ExitCode> {
    as_server(serve(path, with_envoy)).await
}

/// Runs `command` with a server's logging, so that a stalled or full output neither blocks nor
/// kills it.
pub async fn as_server(
    command: impl Future<Output = anyhow::Result<ExitCode>>,
) -> anyhow::Result<ExitCode> {
    // Handle SIGXFSZ, so that a write beyond `ulimit -f` fails instead of killing the process.
    let _too_large = signal(SignalKind::from_raw(libc::SIGXFSZ))?;
    logs::init()?;
    let code = Box::pin(command).await.unwrap_or_else(|error| {
        complain(&format!("error: {error:#}\n"));
        ExitCode::FAILURE
    });
    let _ = tokio::task::spawn_blocking(|| StandardError.flush()).await;
    Ok(code)
}

fn complain(lines: &str) {
    let _ = StandardError.write_all(lines.as_bytes());
}

async fn serve(path: &Path, with_envoy: bool) -> anyhow::Result<ExitCode> {
    // Install the handlers before anything slow: by default, these signals kill the process.
    let (mut stop, mut hangup) = (Stop::new()?, signal(SignalKind::hangup())?);
    let reload = Arc::new(Notify::new());
    let started = tokio::select! {
        started = Box::pin(Reloader::start(path, reload.clone())) => started,
        () = stop.asked() => return Ok(ExitCode::SUCCESS),
    };
    let mut reloader = match started {
        Ok(reloader) => reloader,
        Err(found) => {
            complain(&found.to_string());
            if !path.exists() {
                complain(
                    "`ezauthz init` writes one, `ezauthz demo` needs no file, and `ezauthz --help` lists the commands.\n",
                );
            }
            return Ok(ExitCode::from(BAD_CONFIGURATION));
        }
    };
    if with_envoy && reloader.snapshots().borrow().envoy.is_none() {
        complain(
            "error: `--with-envoy` needs the `envoy` key; add `envoy: {listen: 127.0.0.1:9080}`\n",
        );
        return Ok(ExitCode::from(BAD_CONFIGURATION));
    }
    let child = with_envoy.then(ChildEnvoy::prepare).transpose()?;
    let server = tokio::select! {
        server = Server::start(&mut reloader, child) => server?,
        () = stop.asked() => return Ok(ExitCode::SUCCESS),
    };
    tokio::spawn(reloader.run());
    loop {
        tokio::select! {
            _ = hangup.recv() => reload.notify_one(),
            () = stop.asked() => break,
        }
    }
    tokio::select! {
        () = server.drain() => {}
        () = stop.asked() => tracing::warn!("asked twice, so stopping at once"),
    }
    Ok(ExitCode::SUCCESS)
}

/// Listens for the signals to stop: SIGTERM and Ctrl-C.
pub struct Stop(Signal, Signal);

impl Stop {
    pub fn new() -> std::io::Result<Self> {
        Ok(Self(signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?))
    }

    pub async fn asked(&mut self) {
        tokio::select! {
            _ = self.0.recv() => {}
            _ = self.1.recv() => {}
        }
    }
}
