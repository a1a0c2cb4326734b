//! Mints temporary credentials for Cloudflare R2.

use super::function::{Mint, Minted};
use super::options::Trimmed;
use crate::clients::Clients;
use crate::clients::http::HttpCall;
use crate::clients::service::{self, ServiceError, env_var, join_url};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use std::time::Duration;

const SERVICE: &str = "Cloudflare";
const DEFAULT_TTL_SECONDS: u64 = 900;

#[derive(Deserialize)]
pub struct R2Credentials {
    token: Trimmed,
    account_id: Trimmed,
    bucket: Trimmed,
    #[serde(alias = "parentAccessKeyId")]
    parent_access_key_id: Trimmed,
    #[serde(alias = "ttlSeconds")]
    ttl_seconds: Option<u64>,
    permission: Option<String>,
    objects: Option<Vec<String>>,
    prefixes: Option<Vec<String>>,
    /// The bucket's jurisdiction, such as `eu`. A bucket that has one is not found without it.
    jurisdiction: Option<Trimmed>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Body {
    bucket: String,
    parent_access_key_id: String,
    ttl_seconds: u64,
    permission: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    objects: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    prefixes: Option<Vec<String>>,
}

impl Mint for R2Credentials {
    const NAME: &str = "cloudflare_r2_temporary_credentials";
    const RESTRICTIONS: &[&str] =
        &["jurisdiction", "objects", "prefixes", "ttlSeconds", "ttl_seconds"];

    async fn mint(self, _: &Clients) -> Result<Minted, ServiceError> {
        let base = env_var("CLOUDFLARE_BASE_URL")
            .unwrap_or_else(|| "https://api.cloudflare.com/client/v4".to_owned());
        let url =
            join_url(&base, ["accounts", &self.account_id.0, "r2", "temp-access-credentials"])?;
        let body = Body {
            bucket: self.bucket.0,
            parent_access_key_id: self.parent_access_key_id.0,
            ttl_seconds: self.ttl_seconds.unwrap_or(DEFAULT_TTL_SECONDS),
            permission: self.permission.unwrap_or_else(|| "object-read-only".to_owned()),
            objects: self.objects,
            prefixes: self.prefixes,
        };
        let mut call = HttpCall::new(http::Method::POST, url).bearer(&self.token.0).idempotent();
        if let Some(Trimmed(name)) = self.jurisdiction {
            call = call.header("cf-r2-jurisdiction", &name.to_ascii_lowercase());
        }
        let call = call.json(&json!(body));
        let reply = service::send(SERVICE, &call).await?;
        let value: Value = service::read(SERVICE, &reply)?;
        if value.get("success") != Some(&true.into()) {
            return Err(service::refusal(SERVICE, &service::masked(&call, reply)));
        }
        Ok(Minted { value, lifetime: Some(Duration::from_secs(body.ttl_seconds)) })
    }

    fn stand_in() -> Value {
        let result = json!({"accessKeyId": "<accessKeyId>", "secretAccessKey": "<secretAccessKey>", "sessionToken": "<sessionToken>"});
        json!({"success": true, "errors": [], "messages": [], "result": result})
    }
}
