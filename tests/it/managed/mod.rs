//! The `envoy` key, on real Envoy and without any Envoy file of ours.

mod ads;
mod bodies;
mod changes;
mod child;
mod first_steps;
mod plugins;
mod routing;
mod tls;
mod upstreams;

use crate::support::managed::{Managed, completed, named_upstream};
use crate::support::process::{Process, eventually, free_port};
use crate::support::server::{Server, ezauthz, folder, http};
use serde_json::{Value, json};
use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

/// An `upstream` with this one node.
fn to(node: SocketAddr) -> Value {
    json!({"nodes": {node.to_string(): 1}})
}

/// A command's exit code, standard output and standard error.
fn run(folder: &impl AsRef<Path>, arguments: &[&str]) -> (i32, String, String) {
    let output = ezauthz().args(arguments).current_dir(folder).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (output.status.code().unwrap(), text(output.stdout), text(output.stderr))
}

/// An Envoy of the user's own, on what `ezauthz envoy COMMAND` prints for `server`.
fn own_envoy(server: &Server, command: &[&str], edit: impl Fn(String) -> String) -> Process {
    let arguments = [&["envoy"], command, &["--address", &server.authz]].concat();
    let (code, yaml, errors) = run(&server.folder, &arguments);
    assert_eq!(code, 0, "{errors}");
    std::fs::write(server.path("envoy.yaml"), edit(yaml)).unwrap();
    let options = "-c envoy.yaml --concurrency 1 --disable-hot-restart";
    Process::start(Command::new("envoy").args(options.split(' ')).current_dir(&server.folder))
}

async fn until_listening(envoy: &Process, port: u16) {
    envoy.line_with("starting workers").await;
    let connected = eventually(async || TcpStream::connect(("127.0.0.1", port)).await.ok()).await;
    assert!(connected.is_some(), "{}", envoy.output());
}

/// Sends `request` on an open connection, and returns the head of the response in lower case.
async fn exchange(stream: &mut TcpStream, request: &str) -> String {
    stream.write_all(request.as_bytes()).await.unwrap();
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        head.push(stream.read_u8().await.unwrap());
    }
    String::from_utf8(head).unwrap().to_lowercase()
}
