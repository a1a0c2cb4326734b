//! Mints service account tokens through Kubernetes' `TokenRequest` API.

use super::function::{Mint, Minted};
use super::options::{Texts, Trimmed};
use crate::base::expiry;
use crate::clients::Clients;
use crate::clients::kubernetes::Cluster;
use crate::clients::service::ServiceError;
use serde::Deserialize;
use serde_json::json;
use std::time::SystemTime;

#[derive(Deserialize)]
pub struct ServiceAccountToken {
    service_account: Trimmed,
    #[serde(default)]
    namespace: String,
    #[serde(default)]
    audiences: Texts,
    #[serde(default)]
    expiration_seconds: u32,
    #[serde(default)]
    bound_object_kind: String,
    #[serde(default)]
    bound_object_name: String,
    #[serde(default)]
    bound_object_uid: String,
}

#[derive(Deserialize)]
struct Reply {
    status: Status,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Status {
    token: String,
    expiration_timestamp: String,
}

impl Mint for ServiceAccountToken {
    const NAME: &str = "kubernetes_service_account_token";
    const RESTRICTIONS: &[&str] = &[
        "audiences",
        "bound_object_kind",
        "bound_object_name",
        "bound_object_uid",
        "expiration_seconds",
        "namespace",
    ];

    async fn mint(self, _: &Clients) -> Result<Minted, ServiceError> {
        let cluster = Cluster::of_process()?;
        let namespace =
            if self.namespace.is_empty() { cluster.namespace().await? } else { self.namespace };
        let bound = [self.bound_object_kind, self.bound_object_name, self.bound_object_uid];
        let bound = Some(bound).filter(|parts| parts.iter().any(|part| !part.is_empty()));
        let spec = json!({
            "audiences": self.audiences.0,
            "expirationSeconds": Some(self.expiration_seconds).filter(|seconds| *seconds > 0),
            "boundObjectRef": bound.map(|[kind, name, uid]| json!({"apiVersion": "v1", "kind": kind, "name": name, "uid": uid})),
        });
        let body =
            json!({"apiVersion": "authentication.k8s.io/v1", "kind": "TokenRequest", "spec": spec});
        let account = &self.service_account.0;
        let path = ["api", "v1", "namespaces", &namespace, "serviceaccounts", account, "token"];
        let Reply { status } = cluster.post(&path, &body).await?;
        let ends = json!({"token": status.token, "expires_at": status.expiration_timestamp});
        Ok(Minted {
            lifetime: expiry::time_left(&ends, SystemTime::now()),
            value: status.token.into(),
        })
    }
}
