//! A real Kubernetes API server, with its etcd. It has no controllers and no nodes.

use super::pki::Authority;
use super::process::{Process, eventually, free_port};
use super::server::folder;
use serde_json::{Value, json};
use std::process::Command;

pub const ISSUER: &str = "https://issuer.cluster.invalid";

pub struct ApiServer {
    pub url: String,
    pub port: String,
    pub authority: Authority,
    _processes: [Process; 2],
    _folder: tempfile::TempDir,
}

impl ApiServer {
    pub async fn start() -> Self {
        let authority = Authority::new();
        let serving = authority.issue("127.0.0.1");
        let signing = rcgen::KeyPair::generate_for(&rcgen::PKCS_RSA_SHA256).unwrap();
        let folder = folder(&[
            ("tls.crt", &serving.cert),
            ("tls.key", &serving.key),
            ("sa.key", &signing.serialize_pem()),
            ("tokens.csv", "admin-token,admin,1,system:masters\n"),
        ]);
        let [store, port] = [free_port(), free_port()].map(|port| port.to_string());
        let start = |line: String| {
            let (program, arguments) = line.split_once(' ').unwrap();
            Process::start(
                Command::new(program).args(arguments.split_whitespace()).current_dir(&folder),
            )
        };
        let etcd = start(format!(
            "etcd --data-dir etcd --listen-client-urls http://127.0.0.1:{store} --advertise-client-urls http://127.0.0.1:{store}
            --listen-peer-urls http://127.0.0.1:0"
        ));
        let api = start(format!(
            "kube-apiserver --etcd-servers=http://127.0.0.1:{store} --bind-address=127.0.0.1 --secure-port={port}
            --advertise-address=127.0.0.1 --endpoint-reconciler-type=none --service-cluster-ip-range=10.96.0.0/24
            --tls-cert-file=tls.crt --tls-private-key-file=tls.key --token-auth-file=tokens.csv --authorization-mode=RBAC
            --service-account-issuer={ISSUER} --service-account-key-file=sa.key --service-account-signing-key-file=sa.key"
        ));
        let (url, client) = (format!("https://127.0.0.1:{port}"), authority.client(None));
        let ready = eventually(async || {
            client
                .get(format!("{url}/readyz"))
                .bearer_auth("admin-token")
                .send()
                .await
                .ok()?
                .error_for_status()
                .ok()
        });
        assert!(ready.await.is_some(), "{}\n{}", etcd.output(), api.output());
        Self { url, port, authority, _processes: [api, etcd], _folder: folder }
    }

    /// The reply to an administrator, or the text of its refusal.
    pub async fn send(
        &self,
        method: http::Method,
        path: &str,
        body: &Value,
    ) -> Result<Value, String> {
        let request = self.authority.client(None).request(method, format!("{}/{path}", self.url));
        let request = request.bearer_auth("admin-token").header("content-type", "application/json");
        let reply = request.body(body.to_string()).send().await.unwrap();
        let (status, text) = (reply.status(), reply.text().await.unwrap());
        if status.is_success() { Ok(serde_json::from_str(&text).unwrap()) } else { Err(text) }
    }

    pub async fn call(&self, method: http::Method, path: &str, body: &Value) -> Value {
        self.send(method, path, body).await.unwrap_or_else(|text| panic!("{path}: {text}"))
    }

    pub async fn create(&self, path: &str, name: &str, mut object: Value) -> Value {
        object["metadata"] = json!({"name": name});
        self.call(http::Method::POST, path, &object).await
    }
}
