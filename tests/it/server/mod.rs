//! The real binary, driven from outside.

mod apis;
mod bounds;
mod client;
mod commands;
mod diagnosis;
mod docs;
mod envoy;
mod issuers;
mod lifecycle;
mod logs;
mod memory;
mod packaging;
mod reloads;
mod tools;
mod transport;
mod workloads;

use crate::support::peers::Issuer;
use crate::support::server::Server;
use serde_json::{Value, json};

const SECRET: &str = "s3cr3t-for-the-upstream";

/// The subject `job` has `api_key` injected, and may read `region` and `echo`.
const MAIN: &str = r#"
policy: |
  allow.inject("api_key") if subject == "job"
  allow.read(name) if { name in {"region", "echo"}; subject == "job" }
  define.echo := {"value": json.marshal(params), "header": false} if count(params) > 0
variables:
  api_key: {value: s3cr3t-for-the-upstream, header: x-api-key, hosts: [api.example.com]}
  region: {value: eu-west-1, export: REGION, redact: false}
  other: {value: not-granted, header: x-other}
"#;

/// A server on `MAIN`, its issuer, and a token for `job`.
async fn main_server() -> (Server, Issuer, String) {
    let issuer = Issuer::start("").await;
    let token = issuer.token(&json!({}));
    (Server::start(&format!("{MAIN}{}", issuer.trusted())).await, issuer, token)
}

fn region_only() -> Value {
    json!({"region": "eu-west-1"})
}
