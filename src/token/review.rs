//! Asks the Kubernetes API server whether a token is still valid. A signature cannot show that the
//! token's pod or service account has been deleted.

use super::identity::audiences;
use crate::base::cache::{Entry, Expiring, Key};
use crate::base::redact::Mask;
use crate::base::secret::Secret;
use crate::base::telemetry::{logs, metrics};
use crate::clients::kubernetes::Cluster;
use crate::clients::service::ServiceError;
use crate::model::refusal::{Reason, Refusal};
use crate::rego::{Value, value};
use serde::Deserialize;
use serde_json::json;
use std::time::Duration;
use tokio::time::{Instant, timeout};

/// How long a review is cached. The API server caches its own answer for up to 10 seconds more.
const KEPT: Duration = Duration::from_secs(5);
/// Shorter than the timeout in the shipped Envoy configuration, so that ezauthz refuses first and
/// can say why.
const DEADLINE: Duration = Duration::from_secs(3);
const CACHE_BYTES: u64 = 16 << 20;

pub struct Reviewer {
    /// `None` outside a cluster, where no token passes.
    cluster: Option<Cluster>,
    /// Cached reviews: why each token is refused, or `None` if it passes.
    objections: Expiring<Option<String>, ServiceError>,
}

#[derive(Deserialize)]
struct Review {
    status: Status,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Status {
    authenticated: bool,
    user: User,
    error: String,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct User {
    username: String,
}

pub fn revoked() -> Refusal {
    Reason::Revoked.because("the token is no longer valid")
}

impl Reviewer {
    pub fn new(cluster: Option<Cluster>) -> Self {
        Self { cluster, objections: Expiring::new(CACHE_BYTES).counted_as("token_reviews") }
    }

    /// Reviews a token whose signature, times and audience have already passed.
    pub(super) async fn review(&self, token: &str, claims: &Value) -> Result<(), Refusal> {
        let asking = Box::pin(metrics::all().call("token_review", self.ask(token, claims)));
        let answer = timeout(DEADLINE, self.objections.get_or_load(Key::of(token), asking)).await;
        let late = |_| Err(ServiceError(format!("there was no answer in {DEADLINE:?}")));
        match answer.unwrap_or_else(late) {
            Ok(None) => Ok(()),
            Ok(Some(why)) => Err(revoked().detail(format!("TokenReview: {why}"))),
            Err(error) => Err(Reason::ServiceUnavailable
                .because("the token cannot be reviewed")
                .detail(format!("TokenReview: {error}"))),
        }
    }

    /// Checks that the API server allows us to create a `TokenReview`.
    pub async fn try_once(&self) -> Result<(), ServiceError> {
        self.ask("no token", &Value::Null).await.map(drop)
    }

    async fn ask(
        &self,
        token: &str,
        claims: &Value,
    ) -> Result<Entry<Option<String>>, ServiceError> {
        let cluster = self.cluster.as_ref().ok_or("ezauthz is not in a Kubernetes cluster")?;
        // Without `audiences`, the API server would require its own audience.
        let spec = json!({"token": token, "audiences": audiences(claims).collect::<Vec<_>>()});
        let body =
            json!({"apiVersion": "authentication.k8s.io/v1", "kind": "TokenReview", "spec": spec});
        let (expires, path) =
            (Some(Instant::now() + KEPT), ["apis", "authentication.k8s.io", "v1", "tokenreviews"]);
        let Review { status } = cluster.post(&path, &body).await?;
        let subject = value::get(claims, "sub").and_then(value::as_str);
        let value = if !status.authenticated {
            let words = Mask::of([Secret::new(token)]).apply(&status.error);
            Some(format!("the API server refuses it: {:?}", logs::clip(&words, 200)))
        } else if subject != Some(&status.user.username) {
            Some("the API server takes it for another user's than its `sub`".to_owned())
        } else {
            None
        };
        Ok(Entry { bytes: value.as_ref().map_or(0, String::len), value, expires })
    }
}
