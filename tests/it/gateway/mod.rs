//! Routes, consumers and their plugins, behind real Envoy.

mod binary_bodies;
mod consumers;
mod examples;
mod forward_auth;
mod hiding;
mod metadata;
mod protocols;
mod vault;

use crate::support::envoy::{Envoy, Reply};
use crate::support::server::{FREE_PORTS, Server, folder, repository};
use base64::Engine;
use serde_json::{Value, json};
use std::cell::Cell;

const RELOADED: &str = "reloaded the configuration";
/// For the shipped Envoy file: sends bodies of up to 64 bytes whole, and a part of longer ones.
const WITH_BODIES: (&str, &str) = (
    "validate_mutations: true",
    "validate_mutations: true
                      with_request_body: {max_request_bytes: 64, allow_partial_message: true, pack_as_bytes: true}",
);

/// Envoy, the server that it asks, and an upstream that echoes.
struct Gateway {
    server: Server,
    envoy: Envoy,
    requests: Cell<usize>,
}

fn complete(config: &str) -> String {
    format!("{config}\nlog_level: trace\n{FREE_PORTS}")
}

impl Gateway {
    /// `changes` are to the shipped Envoy file.
    async fn start(config: &str, changes: &[(&str, &str)]) -> Self {
        let server = Server::start_in(folder(&[("config.yaml", &complete(config))]), &[]).await;
        Self::around(server, changes).await
    }

    async fn around(server: Server, changes: &[(&str, &str)]) -> Self {
        let envoy =
            Envoy::start(&server.authz, crate::support::peers::upstream().await, changes).await;
        Self { server, envoy, requests: Cell::new(0) }
    }

    async fn curl(&self, target: &str, options: &[&str]) -> Reply {
        self.requests.set(self.requests.get() + 1);
        self.envoy.curl(target, options).await
    }

    async fn get(&self, target: &str, headers: &[&str]) -> Reply {
        self.curl(target, &headers.iter().flat_map(|line| ["-H", line]).collect::<Vec<_>>()).await
    }

    /// The log line of the last request.
    async fn decision(&self) -> Value {
        self.server.process.nth_logged("decision", self.requests.get()).await
    }

    async fn reload(&self) {
        let earlier = self.server.process.logged(RELOADED).len();
        self.server.process.signal("HUP");
        self.server.process.nth_logged(RELOADED, earlier + 1).await;
    }

    async fn assert_unlogged(&self, secrets: &[&str]) {
        self.decision().await;
        let log = self.server.process.output() + &self.envoy.process.output();
        for secret in secrets {
            assert!(!log.contains(secret), "{secret} is in:\n{log}");
        }
    }
}

fn read(path: &str) -> String {
    std::fs::read_to_string(repository(path)).unwrap()
}

/// The page's first block of code in this language.
fn block(page: &str, language: &str) -> String {
    let text = read(page);
    let (_, rest) = text.split_once(&format!("```{language}\n")).unwrap();
    rest.split_once("```").unwrap().0.to_owned()
}

fn base64(bytes: impl AsRef<[u8]>) -> String {
    base64::engine::general_purpose::STANDARD.encode(bytes)
}

fn hs256(claims: &Value, secret: &str) -> String {
    let key = jsonwebtoken::EncodingKey::from_secret(secret.as_bytes()).unwrap();
    jsonwebtoken::encode(&jsonwebtoken::Header::default(), claims, &key).unwrap()
}
