//! ezauthz as a pod of a real Kubernetes API server.

use crate::support::kubernetes::ApiServer;
pub use crate::support::kubernetes::ISSUER;
use crate::support::server::{FREE_PORTS, Server, folder};
use serde_json::json;

/// We run as `ezauthz` in the namespace `auth`, and may read secrets and make and review tokens.
pub struct Cluster {
    api: ApiServer,
    account: tempfile::TempDir,
}

impl std::ops::Deref for Cluster {
    type Target = ApiServer;

    fn deref(&self) -> &ApiServer {
        &self.api
    }
}

impl Cluster {
    pub async fn start() -> Self {
        let api = ApiServer::start().await;
        let account = folder(&[("ca.crt", &api.authority.pem()), ("namespace", "auth\n")]);
        let cluster = Self { api, account };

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
        let path = |name| self.account.path().join(name);
        std::fs::write(path("new"), token).unwrap();
        std::fs::rename(path("new"), path("token")).unwrap();
    }

    pub async fn serve(&self, config: &str, environment: &[(&str, &str)]) -> Server {
        let pod = [
            ("KUBERNETES_SERVICE_HOST", "127.0.0.1"),
            ("KUBERNETES_SERVICE_PORT", &self.port),
            ("EZAUTHZ_SERVICE_ACCOUNT_DIR", self.account.path().to_str().unwrap()),
        ];
        let files = folder(&[("config.yaml", &format!("{config}\n{FREE_PORTS}"))]);
        Server::start_in(files, &[&pod, environment].concat()).await
    }
}
