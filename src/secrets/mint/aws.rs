//! Mints credentials for an IAM role, through AWS STS.

use super::function::{Mint, Minted};
use super::options::Trimmed;
use crate::base::expiry;
use crate::clients::Clients;
use crate::clients::aws::describe;
use crate::clients::service::ServiceError;
use aws_sdk_sts::error::ProvideErrorMetadata;
use aws_sdk_sts::primitives::DateTimeFormat;
use aws_sdk_sts::types::{PolicyDescriptorType, Tag};
use serde::Deserialize;
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::time::SystemTime;

#[derive(Deserialize)]
pub struct AssumeRole {
    role_arn: Trimmed,
    role_session_name: Option<Trimmed>,
    duration_seconds: Option<i32>,
    external_id: Option<Trimmed>,
    source_identity: Option<Trimmed>,
    /// The session policy, as an object or JSON text. Null is rejected, since it would restrict
    /// nothing.
    #[serde(default, deserialize_with = "policy")]
    policy: Option<String>,
    #[serde(default)]
    policy_arns: Vec<String>,
    #[serde(default)]
    tags: BTreeMap<String, String>,
}

fn policy<'de, D: serde::Deserializer<'de>>(given: D) -> Result<Option<String>, D::Error> {
    match Value::deserialize(given)? {
        Value::String(text) if !text.trim().is_empty() => Ok(Some(text)),
        Value::Object(fields) if !fields.is_empty() => Ok(Some(Value::Object(fields).to_string())),
        _ => Err(serde::de::Error::custom("must be an object or its JSON text, and not empty")),
    }
}

impl Mint for AssumeRole {
    const NAME: &str = "aws_assume_role";
    /// `policy` is checked separately, since a valid one may have empty parts.
    const RESTRICTIONS: &[&str] = &["duration_seconds", "policy_arns", "tags"];

    async fn mint(self, clients: &Clients) -> Result<Minted, ServiceError> {
        let aws = clients.aws.client().await?;
        let mut call = aws
            .sts
            .assume_role()
            .role_arn(self.role_arn.0)
            .role_session_name(self.role_session_name.as_ref().map_or("ezauthz", |name| &name.0))
            .set_duration_seconds(self.duration_seconds)
            .set_external_id(self.external_id.map(|id| id.0))
            .set_source_identity(self.source_identity.map(|name| name.0))
            .set_policy(self.policy);
        for arn in self.policy_arns {
            call = call.policy_arns(PolicyDescriptorType::builder().arn(arn).build());
        }
        for (key, value) in self.tags {
            let tag = Tag::builder().key(key).value(value).build();
            call = call.tags(tag.map_err(|error| ServiceError(describe(error)))?);
        }
        let reply = match Box::pin(call.send()).await {
            Ok(reply) => reply,
            Err(error) => {
                let Some(code) = error.code() else {
                    return Err(ServiceError(format!("cannot call AWS STS: {}", describe(error))));
                };
                // Keep one line: after a signature error, the rest quotes the request with our
                // session token.
                let words = error.message().and_then(|text| text.lines().next());
                let words = aws.mask().await.apply(words.unwrap_or_default());
                return Err(ServiceError(format!("AWS STS answered {code}: {words}")));
            }
        };
        let credentials = reply.credentials().ok_or("the reply of AWS STS has no credentials")?;
        let ends = credentials
            .expiration()
            .fmt(DateTimeFormat::DateTime)
            .map_err(|error| ServiceError(describe(error)))?;
        let user = reply.assumed_role_user();
        let value = json!({
            "Credentials": {
                "AccessKeyId": credentials.access_key_id(),
                "SecretAccessKey": credentials.secret_access_key(),
                "SessionToken": credentials.session_token(),
                "Expiration": ends,
            },
            "AssumedRoleUser": user.map(|user| json!({"Arn": user.arn(), "AssumedRoleId": user.assumed_role_id()})),
            "SourceIdentity": reply.source_identity(),
        });
        Ok(Minted { lifetime: expiry::time_left(&value, SystemTime::now()), value })
    }

    fn stand_in() -> Value {
        json!({
            "Credentials": {
                "AccessKeyId": "<AccessKeyId>",
                "SecretAccessKey": "<SecretAccessKey>",
                "SessionToken": "<SessionToken>",
                "Expiration": "9999-01-01T00:00:00Z",
            },
            "AssumedRoleUser": {"Arn": "<Arn>", "AssumedRoleId": "<AssumedRoleId>"},
            "SourceIdentity": null,
        })
    }
}
