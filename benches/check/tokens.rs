//! The issuer, and the tokens that it signs before a run.

use crate::support::signer::Signer;
use serde_json::json;

pub const ISSUER: &str = "https://ci.example.com";
pub const AUDIENCE: &str = "https://ezauthz.example.com";

/// Each is the value of an `Authorization` header.
pub struct Tokens {
    pub jwks: String,
    pub good: Vec<String>,
    /// A stranger's, and a forged one.
    pub refused: [String; 2],
}

impl Tokens {
    pub fn sign(count: usize) -> Self {
        let signer = Signer::new("RS256", "key");
        let mut jwk = signer.jwk();
        jwk["alg"] = "RS256".into();
        let good: Vec<String> = (0..count).map(|run| token(&signer, "acme", run)).collect();
        let stranger = token(&signer, "stranger", 0);
        let forged = [good[0].rsplit_once('.').unwrap().0, stranger.rsplit_once('.').unwrap().1];
        let refused = [forged.join("."), stranger];
        Self { jwks: json!({"keys": [jwk]}).to_string(), good, refused }
    }
}

/// With the claims that GitHub Actions gives a job of `owner/shop`.
fn token(signer: &Signer, owner: &str, run: usize) -> String {
    let (now, commit) =
        (jsonwebtoken::get_current_timestamp(), "4f2c9d0a7b6e5d4c3b2a1f0e9d8c7b6a5f4e3d2c");
    let workflow = format!("{owner}/shop/.github/workflows/deploy.yml@refs/heads/main");
    let token = signer.token(&json!({
        "iss": ISSUER, "aud": AUDIENCE, "iat": now, "nbf": now, "exp": now + 3600, "jti": uuid::Uuid::new_v4().to_string(),
        "sub": format!("repo:{owner}/shop:ref:refs/heads/main"), "repository": format!("{owner}/shop"), "repository_owner": owner,
        "repository_id": "123456789", "repository_owner_id": "987654", "repository_visibility": "private",
        "ref": "refs/heads/main", "ref_type": "branch", "sha": commit, "event_name": "push", "actor": "deploy-bot",
        "workflow": "deploy", "workflow_ref": workflow, "job_workflow_ref": workflow, "run_id": (9_876_000_000 + run).to_string(),
        "run_number": "42", "run_attempt": "1", "runner_environment": "github-hosted",
    }));
    format!("Bearer {token}")
}
