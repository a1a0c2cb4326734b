//! A real Kubernetes API server, with its etcd.

use super::*;
use crate::support::pki::Authority;
use crate::support::process::{Process, eventually, free_port};
use std::process::Command;

pub const ISSUER: &str = "https://issuer.cluster.invalid";

/// We run as `ezauthz` in the namespace `auth`, and may read secrets and make and review tokens.
pub struct Cluster {
    pub url: String,
    pub authority: Authority,
    port: String,
    folder: tempfile::TempDir,
    account: String,
    _processes: [Process; 2],
}

impl Cluster {
    pub async fn start() -> Self {
        let authority = Authority::new();
        let (serving, signing) = (authority.issue("127.0.0.1"), crate::fakes::app_key());
        let folder = folder(&[
            ("tls.crt", &serving.cert),
            ("tls.key", &serving.key),
            ("sa.key", &signing),
            ("tokens.csv", "admin-token,admin,1,system:masters\n"),
            ("account/ca.crt", &authority.pem()),
            ("account/namespace", "auth\n"),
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
        let account = folder.path().join("account").display().to_string();
        let cluster = Self { url, authority, port, folder, account, _processes: [api, etcd] };

        for namespace in ["auth", "shop"] {
            cluster.create("api/v1/namespaces", namespace, json!({})).await;
        }
        let rbac = "apis/rbac.authorization.k8s.io/v1";
        let rules = json!([
            {"apiGroups": [""], "resources": ["secrets"], "verbs": ["get"]},
            {"apiGroups": ["", "authentication.k8s.io"], "resources": ["serviceaccounts/token", "tokenreviews"], "verbs": ["create"]},
        ]);
        cluster.create(&format!("{rbac}/clusterroles"), "ezauthz", json!({"rules": rules})).await;
        let binding = json!({
            "roleRef": {"kind": "ClusterRole", "name": "ezauthz"},
            "subjects": [{"kind": "Group", "name": "system:serviceaccounts:auth"}],
        });
        cluster.create(&format!("{rbac}/clusterrolebindings"), "ezauthz", binding).await;
        cluster.run_as(&cluster.account("auth", "ezauthz", &[]).await);
        cluster
    }

    pub async fn call(&self, method: http::Method, path: &str, body: &Value) -> Value {
        let request = self.authority.client(None).request(method, format!("{}/{path}", self.url));
        let request = request.bearer_auth("admin-token").header("content-type", "application/json");
        let reply = request.body(body.to_string()).send().await.unwrap();
        let (status, text) = (reply.status(), reply.text().await.unwrap());
        assert!(status.is_success(), "{path}: {text}");
        serde_json::from_str(&text).unwrap()
    }

    pub async fn create(&self, path: &str, name: &str, mut object: Value) -> Value {
        object["metadata"] = json!({"name": name});
        self.call(http::Method::POST, path, &object).await
    }

    /// Makes a service account, and gives a token of it.
    pub async fn account(&self, namespace: &str, name: &str, audiences: &[&str]) -> String {
        let accounts = format!("api/v1/namespaces/{namespace}/serviceaccounts");
        self.create(&accounts, name, json!({})).await;
        let reply = self
            .create(
                &format!("{accounts}/{name}/token"),
                name,
                json!({"spec": {"audiences": audiences}}),
            )
            .await;
        reply["status"]["token"].as_str().unwrap().to_owned()
    }

    /// Replaces the pod's token, as the kubelet does.
    pub fn run_as(&self, token: &str) {
        let path = |name| self.folder.path().join("account").join(name);
        std::fs::write(path("new"), token).unwrap();
        std::fs::rename(path("new"), path("token")).unwrap();
    }

    pub async fn serve(&self, config: &str, environment: &[(&str, &str)]) -> Server {
        let pod = [
            ("KUBERNETES_SERVICE_HOST", "127.0.0.1"),
            ("KUBERNETES_SERVICE_PORT", &self.port),
            ("EZAUTHZ_SERVICE_ACCOUNT_DIR", &self.account),
        ];
        let files = folder(&[("config.yaml", &format!("{config}\n{FREE_PORTS}"))]);
        Server::start_in(files, &[&pod, environment].concat()).await
    }
}
