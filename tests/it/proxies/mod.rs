//! `/forward-auth`, through real proxies on the configurations in `examples/proxies`.

/// Makes a test for each proxy of each of these functions.
macro_rules! behind_each_proxy {
    ($($case:ident),+ $(,)?) => {$(
        mod $case {
            behind_each_proxy!(@ $case: nginx Nginx, traefik Traefik, caddy Caddy, envoy Envoy);
        }
    )+};
    (@ $case:ident: $($name:ident $kind:ident),+) => {$(
        #[tokio::test]
        #[ignore = "needs the proxy and curl: run scripts/test"]
        async fn $name() {
            super::$case(crate::support::site::Kind::$kind).await;
        }
    )+};
}

mod apisix;
mod direct;
mod main_job;
mod plugins;
mod replies;

use crate::support::server::Server;
use crate::support::site;
use serde_json::{Value, json};

const SECRET: &str = "s3cr3t-for-the-upstream";

/// The one decision that was logged for this path.
async fn decision(server: &Server, path: &str) -> Value {
    let for_path = || -> Vec<Value> {
        server.process.logged("decision").into_iter().filter(|line| line["path"] == path).collect()
    };
    let found = crate::support::process::eventually(async || {
        Some(for_path()).filter(|all| !all.is_empty())
    });
    let mut all = found.await.unwrap_or_else(|| panic!("{path}:\n{}", server.process.output()));
    assert_eq!(all.len(), 1, "{all:?}");
    all.remove(0)
}

/// A route on which a policy of opa-envoy-plugin gives this result. It may hold Rego.
fn scripted(uri: &str, result: &(impl std::fmt::Display + ?Sized)) -> String {
    let rego = format!("package envoy.authz\nallow := {result}\n");
    let opa = json!({"input": "envoy", "policy": "envoy/authz/allow", "rego": rego});
    format!("  - {}\n", json!({"id": uri, "uri": uri, "plugins": {"opa": opa}}))
}
