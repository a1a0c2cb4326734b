//! Hosted APIs, as strict as their documents say.

use super::*;
use crate::support::recorder::{Recorder, Seen, json_reply};
use crate::support::signer::Signer;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use jsonwebtoken::{Algorithm, DecodingKey, Validation, get_current_timestamp};
use std::collections::HashMap;
use std::time::Duration;

/// Long enough that concurrent requests meet a call under way.
const LATENCY: Duration = Duration::from_millis(100);
pub const CLOUDFLARE_TOKEN: &str = "cloudflare-parent-token";
pub const CLIENT_SECRET: &str = "p@ss:word +é";

async fn fake(answer: impl Fn(&Seen) -> (u16, Value) + Clone + Send + Sync + 'static) -> Recorder {
    Recorder::start(move |seen| {
        let (status, body) = answer(&seen);
        async move {
            tokio::time::sleep(LATENCY).await;
            json_reply(status, &body)
        }
    })
    .await
}

fn has_only(body: &Value, known: &[&str]) -> bool {
    body.as_object().is_some_and(|fields| fields.keys().all(|name| known.contains(&name.as_str())))
}

pub fn pem(signer: &Signer) -> String {
    let text = STANDARD.encode(signer.pkcs8());
    let lines: Vec<_> = text.as_bytes().chunks(64).map(String::from_utf8_lossy).collect();
    format!("-----BEGIN PRIVATE KEY-----\n{}\n-----END PRIVATE KEY-----\n", lines.join("\n"))
}

pub fn app_key() -> String {
    pem(&Signer::new("RS256", "app"))
}

/// The claims of a JWT that GitHub would take from the app 4242.
pub fn app_claims(token: &str) -> Option<Value> {
    let jwk = Signer::new("RS256", "app").jwk();
    let key = DecodingKey::from_rsa_components(jwk["n"].as_str()?, jwk["e"].as_str()?).unwrap();
    let claims =
        jsonwebtoken::decode::<Value>(token, &key, &Validation::new(Algorithm::RS256)).ok()?.claims;
    let (now, issued, ends) =
        (get_current_timestamp(), claims["iat"].as_u64()?, claims["exp"].as_u64()?);
    let is_app = claims["iss"] == 4242 || claims["iss"] == "4242";
    (is_app && issued <= now && (now..=now + 600).contains(&ends)).then_some(claims)
}

/// Installation 777. Its tokens are `ghs_minted-0` and so on, and last `seconds`.
pub async fn github(seconds: u64) -> Recorder {
    fake(move |seen| {
        let refuse = |status, message| (status, json!({"message": message}));
        if seen.header("user-agent").is_empty() {
            refuse(403, "a User-Agent is required")
        } else if seen
            .header("authorization")
            .strip_prefix("Bearer ")
            .and_then(app_claims)
            .is_none()
        {
            refuse(401, "the JWT is not valid")
        } else if seen.method != "POST" || seen.target != "/app/installations/777/access_tokens" {
            refuse(404, "Not Found")
        } else if !has_only(&seen.json(), &["repositories", "repository_ids", "permissions"]) {
            refuse(422, "the body is not valid")
        } else {
            let ends = chrono::DateTime::from_timestamp(
                (get_current_timestamp() + seconds).try_into().unwrap(),
                0,
            );
            let ends = ends.unwrap().to_rfc3339_opts(chrono::SecondsFormat::Secs, true);
            (201, json!({"token": format!("ghs_minted-{}", seen.number), "expires_at": ends}))
        }
    })
    .await
}

pub async fn cloudflare() -> Recorder {
    fake(|seen| {
        let refuse = |status, message| {
            (status, json!({"success": false, "errors": [{"code": 10_000, "message": message}], "messages": [], "result": null}))
        };
        let body = seen.json();
        let permissions = ["admin-read-write", "admin-read-only", "object-read-write", "object-read-only"];
        let is_list = |name| body.get(name).is_none_or(Value::is_array);
        let is_valid = has_only(&body, &["bucket", "parentAccessKeyId", "permission", "ttlSeconds", "objects", "prefixes"])
            && body["bucket"].is_string()
            && body["parentAccessKeyId"].is_string()
            && permissions.iter().any(|name| body["permission"] == *name)
            && body["ttlSeconds"].as_u64().is_some_and(|seconds| seconds <= 604_800)
            && is_list("objects")
            && is_list("prefixes");
        if seen.header("authorization") != format!("Bearer {CLOUDFLARE_TOKEN}") {
            refuse(403, "Authentication error")
        } else if seen.method != "POST" || seen.target != "/client/v4/accounts/0123456789abcdef0123456789abcdef/r2/temp-access-credentials" {
            refuse(404, "No route for that URI")
        } else if body["bucket"] == "in-europe" && seen.header("cf-r2-jurisdiction") != "eu" {
            refuse(404, "The specified bucket does not exist.")
        } else if !is_valid || seen.header("content-type") != "application/json" {
            refuse(400, "the body is not valid")
        } else {
            let [id, secret, session] = ["id", "secret", "session"].map(|part| format!("r2-{part}-{}", seen.number));
            let result = json!({"accessKeyId": id, "secretAccessKey": secret, "sessionToken": session});
            (200, json!({"success": true, "errors": [], "messages": [], "result": result}))
        }
    })
    .await
}

pub fn form(seen: &Seen) -> Vec<(String, String)> {
    url::form_urlencoded::parse(&seen.body).into_owned().collect()
}

/// RFC 6749's token endpoint with RFC 8693's grant, for the client `the:client`.
pub async fn token_endpoint() -> Recorder {
    fake(|seen| {
        let fields: HashMap<_, _> = form(seen).into_iter().collect();
        let has = |name: &str| fields.contains_key(name);
        let decoded = |part: &str| url::form_urlencoded::parse(part.as_bytes()).next().map(|(text, _)| text.into_owned());
        let basic = seen.header("authorization").strip_prefix("Basic ").and_then(|pair| {
            let pair = String::from_utf8(STANDARD.decode(pair).ok()?).ok()?;
            pair.split_once(':').and_then(|(id, secret)| decoded(id).zip(decoded(secret)))
        });
        let posted = fields.get("client_id").cloned().zip(fields.get("client_secret").cloned());
        let is_complete = match fields.get("grant_type").map(String::as_str) {
            Some("client_credentials") => true,
            Some("urn:ietf:params:oauth:grant-type:token-exchange") => {
                has("subject_token") && has("subject_token_type") && has("actor_token") == has("actor_token_type")
            }
            _ => false,
        };
        if seen.method != "POST" || seen.header("content-type") != "application/x-www-form-urlencoded" || !is_complete {
            (400, json!({"error": "invalid_request"}))
        } else if basic.xor(posted) != Some(("the:client".to_owned(), CLIENT_SECRET.to_owned())) {
            (401, json!({"error": "invalid_client", "error_description": format!("unknown: {:?}", fields.get("client_secret"))}))
        } else {
            (200, json!({"access_token": format!("access-token-{}", seen.number), "token_type": "Bearer", "expires_in": 3600}))
        }
    })
    .await
}
