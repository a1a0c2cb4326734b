//! `ezauthz run`: runs an unmodified program through the egress proxy, under the caller's identity.
//!
//! ```text
//! program -> forwarder -> egress proxy -> API
//!            adds the     adds the
//!            token        secret
//! ```
//!
//! A token in `HTTPS_PROXY` could be read by the program, and could not be renewed. So `run` starts
//! a forwarder on loopback, in a process of its own, and then replaces itself with the program. No
//! process stands between the program and its parent, so signals, the terminal and the exit status
//! need no relaying. A parent that relays cannot tell whether a signal also went to its whole process
//! group, and would deliver that one twice.

mod bundle;
mod daemon;
mod environment;
mod forwarder;
mod identity;
mod lifetime;
mod notices;
mod proxy;

pub use daemon::{COMMAND as FORWARDER_COMMAND, Options as ForwarderOptions, forward};

use super::api::Purpose;
use super::exec::Program;
use super::request::Request;
use anyhow::{Context, Result};
use environment::Environment;
use std::process::ExitCode;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    request: Request,
    /// Hosts that the program reaches directly. An inherited `NO_PROXY` is not used
    #[arg(long, value_name = "HOST,...", value_delimiter = ',')]
    no_proxy: Vec<String>,
    #[command(flatten)]
    program: Program,
}

/// Returns only if the program could not be started.
pub fn run(options: &Options) -> Result<ExitCode> {
    options.program.check()?;
    let session = options.request.send_for(Purpose::Egress)?;
    let egress = session.variables.egress.as_ref().context(
        "the server has no egress proxy; add `envoy.egress` to its configuration, or use `variables exec` for variables that the program may read",
    )?;
    let environment = Environment::new(&session, egress, &options.no_proxy)?;
    let forwarder = daemon::start(&session, egress)?;
    options.program.replace_process(&environment.through(&forwarder.url, &forwarder.bundle))
}
