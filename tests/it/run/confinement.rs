//! The manual's network rule for Kubernetes. No network plugin runs here, so only its form is checked.

use crate::support::kubernetes::ApiServer;
use crate::support::server::blocks;
use serde_json::Value;

#[tokio::test]
#[ignore = "needs kube-apiserver and etcd: run scripts/test"]
async fn kubernetes_accepts_the_manuals_network_policy() {
    let all = blocks("docs/reference/client.md", "yml");
    let shown = all.iter().find(|block| block.contains("NetworkPolicy")).unwrap();
    let policy: Value = serde_yaml::from_str(shown).unwrap();
    let path =
        "apis/networking.k8s.io/v1/namespaces/default/networkpolicies?fieldValidation=Strict";
    let stored = ApiServer::start().await.call(http::Method::POST, path, &policy).await;
    assert_eq!(stored["spec"]["policyTypes"][0], "Egress");
}
