//! Secrets that are written through the Admin API, and its keys.

use crate::leaks::callers::basic;
use crate::leaks::mistakes::{WRONG_TYPES, spoilt};
use crate::leaks::rig::{ADMIN_KEY, Rig, VIEWER_KEY, file};
use crate::support::signer::encode;
use serde_json::{Value, json};
use std::collections::BTreeMap;

/// Each one's path and body.
fn objects(rig: &Rig) -> Vec<(String, String)> {
    let text = file("objects.yaml")
        .replace("services.test", rig.services.address())
        .replace("REDIS_PORT", &rig.redis.port.to_string());
    let objects: Vec<BTreeMap<String, Value>> = serde_yaml::from_str(&text).unwrap();
    let objects = objects.into_iter().flatten();
    objects.map(|(path, body)| (format!("/apisix/admin/{path}"), body.to_string())).collect()
}

async fn write(rig: &Rig, line: &str, body: &str, expected: u16) {
    let (status, reply) = rig.admin(ADMIN_KEY, line, body).await;
    assert_eq!(status, expected, "{line} {body}: {reply}");
}

#[tokio::test]
async fn stored_objects_are_used_and_never_shown() {
    let rig = Rig::start("callers.yaml").await;
    for (path, body) in objects(&rig) {
        write(&rig, &format!("PUT {path}"), &body, 201).await;
        write(&rig, &format!("PATCH {path}"), "{}", 200).await;
    }
    let digest = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, b"hush!digested-key!");
    let digest = hex::encode(digest);
    rig.plant("key-digest", &digest);
    let key = rig.environment.iter().find(|(name, _)| name == "RSA_KEY").unwrap();
    let assertion = json!({"openid-connect": {
        "discovery": format!("{}/.well-known/openid-configuration", rig.services.recorder.url),
        "client_id": "site", "bearer_only": true, "use_jwks": true, "client_rsa_private_key": key.1,
    }});
    for (path, plugins) in [
        ("consumers/ana/credentials/digest", json!({"key-auth": {"key_sha256": digest}})),
        (
            "consumers/ana/credentials/packed",
            json!({"jwt-auth": {"key": "packed", "secret": encode("hush!packed-secret!"), "base64_secret": true}}),
        ),
        ("services/asserting", assertion),
    ] {
        write(
            &rig,
            &format!("PUT /apisix/admin/{path}"),
            &json!({"plugins": plugins}).to_string(),
            201,
        )
        .await;
    }
    for place in ["stored-api-key", "stored-credential", "digested-key"] {
        rig.ask("/stored", &[("apikey", &format!("hush!{place}!"))], "200 allowed").await;
    }
    rig.ask("/basic", &[("authorization", &basic("ana", "hush!stored-password!"))], "200 allowed")
        .await;
    write(
        &rig,
        "PATCH /apisix/admin/consumers/ana/plugins/key-auth/key",
        r#""hush!patched-key!""#,
        200,
    )
    .await;
    rig.ask("/stored", &[("apikey", "hush!patched-key!")], "200 allowed").await;
    write(&rig, "DELETE /apisix/admin/consumers/ana/credentials/second", "", 200).await;
    rig.assert_shows_only(&[]).await;
}

#[tokio::test]
async fn refusals_quote_no_body_and_no_key() {
    let rig = Rig::start("callers.yaml").await;
    for (path, body) in objects(&rig) {
        let line = format!("PUT {path}");
        assert_eq!(rig.admin(VIEWER_KEY, &line, &body).await.0, 401);
        assert_eq!(rig.admin("hush!wrong-admin-key!", &line, &body).await.0, 401);
        write(&rig, &line, &body[..body.len() - 1], 400).await;
        write(&rig, &line, &json!(body).to_string(), 400).await;
        for spoilt in
            WRONG_TYPES.map(|mistake| spoilt(&body, mistake)).iter().filter(|it| **it != body)
        {
            // An upstream is only stored, and a condition may compare with any type.
            let (status, reply) = rig.admin(ADMIN_KEY, &line, spoilt).await;
            assert!(
                status == 400 || path.contains("upstreams") || path.contains("routes"),
                "{path}: {reply}"
            );
        }
        assert!(rig.admin(ADMIN_KEY, &line, &body).await.0 < 300);
    }
    for (name, plugins) in [
        ("twin", json!({"key-auth": {"key": "hush!api-key!"}})),
        ("misspelt", json!({"basic-auth": {"username": "a", "pasword": "hush!misspelt-field!"}})),
        ("shorthand", json!({"key-auth": "hush!key-for-settings!"})),
        ("digest", json!({"key-auth": {"key_sha256": "hush!key-for-digest!"}})),
        (
            "packed",
            json!({"jwt-auth": {"key": "a", "secret": "hush!not-base64!", "base64_secret": true}}),
        ),
        (
            "pair",
            json!({"jwt-auth": {"key": "a", "algorithm": "RS256", "public_key": "hush!no-pem!"}}),
        ),
    ] {
        let body = json!({"username": name, "plugins": plugins}).to_string();
        write(&rig, "PUT /apisix/admin/consumers", &body, 400).await;
    }
    let in_query = "GET /apisix/admin/routes?api_key=hush!admin-key-in-query!";
    assert_eq!(rig.admin("", in_query, "").await.0, 401);
    rig.assert_shows_only(&[]).await;
}

#[tokio::test]
async fn opas_api_shows_no_value() {
    let rig = Rig::start("variables.yaml").await;
    write(
        &rig,
        "PUT /v1/data/copies",
        r#"["hush!variable-env!", {"in": "x hush!variable-string!"}]"#,
        204,
    )
    .await;
    write(&rig, "PUT /v1/policies/probe", &file("probe.rego"), 200).await;
    write(
        &rig,
        "PUT /v1/policies/broken",
        "package broken\nword := \"hush!broken-module!\" \"\"",
        400,
    )
    .await;
    write(&rig, "PUT /v1/data/broken", r#"{"word": "hush!broken-data!""#, 400).await;
    for path in ["probe", "vault", "vault/word", "stock", "stock/word", "copies/0"] {
        write(&rig, &format!("POST /v1/data/{path}"), "{}", 200).await;
        let is_rule = path.starts_with("probe") || path.starts_with("vault");
        let (status, reply) = rig.admin(VIEWER_KEY, &format!("GET /v1/data/{path}"), "").await;
        assert_eq!(status, if is_rule { 401 } else { 200 }, "{path}: {reply}");
    }
    write(&rig, "POST /v1/data/probe/conflict", r#"{"input": {"both": true}}"#, 500).await;
    write(&rig, "GET /v1/policies/probe", "", 200).await;
    for path in ["ezoidc", "ezoidc/define/defined/value"] {
        rig.admin(ADMIN_KEY, &format!("POST /v1/data/{path}"), "{}").await;
    }
    let bearer = rig.bearer("token", &json!({}));
    let answer = rig.check("/all", &[("authorization", &bearer)]).await;
    rig.assert_holds(&answer.upstream, "definition-from-data definition-from-module");
    rig.assert_shows_only(&[]).await;
}
