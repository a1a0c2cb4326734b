//! One server in the place of every store, minting service and provider that ezauthz calls.

use crate::support::recorder::{Recorder, Seen, json_reply};
use crate::support::signer::Signer;
use axum::response::{IntoResponse, Response};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};
use std::sync::{Arc, Mutex};

const NEVER: &str = "2999-01-01T00:00:00Z";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mood {
    Working,
    /// Answers with this status, and quotes the request in an error and in fields of wrong types.
    Echoing(u16),
    HangingUp,
}

pub const FAILURES: [Mood; 4] =
    [Mood::Echoing(400), Mood::Echoing(500), Mood::Echoing(200), Mood::HangingUp];

pub struct Services {
    pub recorder: Recorder,
    mood: Arc<Mutex<Mood>>,
    pub signer: Arc<Signer>,
    /// The ID tokens that it has given out.
    pub issued: Arc<Mutex<Vec<String>>>,
}

impl Services {
    pub async fn start() -> Self {
        let mood = Arc::new(Mutex::new(Mood::Working));
        let (signer, issued) = (Arc::new(Signer::new("ES256", "first")), Arc::default());
        let shared = (mood.clone(), signer.clone(), Arc::clone(&issued));
        let recorder = Recorder::start(move |seen| {
            let (mood, signer, issued) = &shared;
            let mood = *mood.lock().unwrap();
            std::future::ready(answer(&seen, mood, signer, issued))
        });
        Self { recorder: recorder.await, mood, signer, issued }
    }

    pub fn address(&self) -> &str {
        self.recorder.url.trim_start_matches("http://")
    }

    pub fn set(&self, mood: Mood) {
        *self.mood.lock().unwrap() = mood;
    }

    pub fn heard(&self) -> String {
        self.recorder.seen().iter().map(|seen| quote(seen) + "\n").collect()
    }
}

/// Short, since ezauthz drops or cuts a long explanation, and what it quotes with it.
pub fn quote(seen: &Seen) -> String {
    let dull = ["accept", "amz-sdk", "content-", "host", "user-agent", "x-amz-user", "x-forwarded"];
    let headers = seen
        .headers
        .iter()
        .filter(|(name, _)| !dull.iter().any(|it| name.as_str().starts_with(it)));
    let headers: String = headers.map(|(_, text)| format!("{} ", text.to_str().unwrap())).collect();
    format!("{headers}{} {}", String::from_utf8_lossy(&seen.body), seen.target)
}

pub fn echo(seen: &Seen, status: u16) -> Response {
    let text = quote(seen);
    if seen.body.starts_with(b"Action=") {
        let message = text.replace('&', "&amp;");
        let error = format!("<Error><Code>Refused</Code><Message>{message}</Message></Error>");
        let status = http::StatusCode::from_u16(status).unwrap();
        return (status, format!("<ErrorResponse>{error}</ErrorResponse>")).into_response();
    }
    let mut body = json!({"error": "refused", "error_description": text});
    for name in ["access_token", "active", "data", "Parameters", "result", "status", "token"] {
        body[name] = json!([1, text, "hush!reply-of-a-wrong-type!"]);
    }
    json_reply(status, &body)
}

fn answer(seen: &Seen, mood: Mood, signer: &Signer, issued: &Mutex<Vec<String>>) -> Response {
    let path = seen.target.split('?').next().unwrap();
    let url = format!("http://{}", seen.header("host"));
    let body = match (path, mood) {
        // These outlast an outage in ezauthz's caches, so a mood would rarely meet them.
        ("/.well-known/openid-configuration", _) => {
            let names = ["authorization", "token", "userinfo", "introspection", "revocation"];
            let endpoints =
                names.map(|name| (format!("{name}_endpoint"), format!("{url}/oidc/{name}")));
            let own = [("issuer".into(), url.clone()), ("jwks_uri".into(), format!("{url}/keys"))];
            endpoints.into_iter().chain(own).collect()
        }
        ("/keys", _) => json!({"keys": [signer.jwk()]}),
        _ if path.starts_with("/refuse") => return echo(seen, 400),
        (_, Mood::Echoing(status)) => return echo(seen, status),
        (_, Mood::HangingUp) => {
            let broken = futures_util::stream::iter([Err::<String, _>("hung up")]);
            return axum::body::Body::from_stream(broken).into_response();
        }
        ("/oidc/token", _) => {
            let now = jsonwebtoken::get_current_timestamp();
            let claims =
                json!({"iss": url, "aud": "site", "sub": "ana", "iat": now, "exp": now + 600});
            let id_token = signer.token(&claims);
            issued.lock().unwrap().push(id_token.clone());
            json!({
                "access_token": "hush!login-access-token!", "refresh_token": "hush!login-refresh-token!",
                "id_token": id_token, "token_type": "Bearer", "expires_in": 1,
            })
        }
        _ if seen.body.starts_with(b"Action=") => return assumed_role().into_response(),
        ("/fetch", _) => {
            let headers =
                [("set-cookie", "id=hush!reply-cookie!"), ("x-token", "hush!reply-header!")];
            let body = json!({"data": {"api_key": "hush!reply-field!"}});
            return (headers, json_reply(200, &body)).into_response();
        }
        ("/verify", _) => return [("x-granted", "hush!forward-auth-grant!")].into_response(),
        _ => document(path),
    };
    json_reply(200, &body)
}

fn assumed_role() -> String {
    format!(
        "<AssumeRoleResponse><AssumeRoleResult><Credentials><AccessKeyId>hush!role-key-id!</AccessKeyId>\
        <SecretAccessKey>hush!role-secret!</SecretAccessKey><SessionToken>hush!role-session!</SessionToken>\
        <Expiration>{NEVER}</Expiration></Credentials></AssumeRoleResult></AssumeRoleResponse>"
    )
}

fn document(path: &str) -> Value {
    match path {
        "/" => json!({"Parameters": [{"Name": "/ssm", "Value": "hush!variable-ssm!"}]}),
        "/api/v1/namespaces/default/secrets/app" => {
            json!({"data": {"word": STANDARD.encode("hush!variable-kubernetes!")}})
        }
        "/api/v1/namespaces/default/serviceaccounts/app/token" => {
            json!({"status": {"token": "hush!minted-kubernetes!", "expirationTimestamp": NEVER}})
        }
        "/v1/auth/kubernetes/login" => {
            json!({"auth": {"client_token": "hush!vault-login-token!", "lease_duration": 600}})
        }
        "/v1/kv/app" => json!({"data": {"word": "hush!variable-vault!"}}),
        "/v1/kv/gateway/shop" => json!({"data": {"word": "hush!secret-reference!"}}),
        "/v1/kv/apisix/consumer/vaulted/jwt-auth" => {
            json!({"data": {"secret": "hush!jwt-secret-in-vault!"}})
        }
        "/app/installations/7/access_tokens" => {
            json!({"token": "hush!minted-github!", "expires_at": NEVER})
        }
        "/accounts/1/r2/temp-access-credentials" => {
            let result = json!({
                "accessKeyId": "hush!r2-key-id!", "secretAccessKey": "hush!r2-secret!", "sessionToken": "hush!r2-session!",
            });
            json!({"success": true, "result": result})
        }
        "/oauth" => {
            json!({"access_token": "hush!minted-oauth!", "refresh_token": "hush!minted-refresh!"})
        }
        "/oidc/userinfo" => json!({"sub": "ana", "api_token": "hush!userinfo-claim!"}),
        "/oidc/introspection" => {
            json!({"active": true, "token_type": "Bearer", "sub": "ana", "aud": "site"})
        }
        "/v1/data/remote" => json!({"result": {"allow": true}}),
        _ => json!({"data": {"path": "kv/"}}),
    }
}
