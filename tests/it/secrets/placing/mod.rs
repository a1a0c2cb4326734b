//! A variable's `as`, behind a managed Envoy, a user's own, and a forward-auth proxy.

mod aws;
mod query;

use crate::support::envoy::Envoy;
use crate::support::managed::Managed;
use crate::support::peers::Issuer;
use crate::support::server::{Server, ezauthz};
use serde_json::{Value, json};

/// A command's exit code and output, in the server's folder.
fn run(server: &Server, arguments: &[&str]) -> (i32, String) {
    let output = ezauthz().args(arguments).current_dir(&server.folder).output().unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    (output.status.code().unwrap(), text)
}
