//! The ways to log in at real Vault, and what counts as a deleted secret.

use super::*;
use crate::support::peers::tls_before;
use crate::support::pki::Issued;
use crate::support::process::{Process, eventually, free_port};
use crate::support::recorder::{Recorder, json_reply};
use crate::support::vault::{ROOT_TOKEN, Vault};
use std::sync::{Arc, Mutex};
use std::time::Duration;

const CONFIG: &str =
    "policy: allow.read(_) if subject\nvariables: {a: {value: {vault: secret/app#word}}}";
const PERIOD: Duration = Duration::from_secs(4);

fn stored() -> Value {
    json!({"a": "stored"})
}

/// With the secret, the policy `app`, and a role whose secret ids serve once.
async fn prepared() -> (Vault, String) {
    let vault = Vault::start().await;
    vault.write("secret/data/app", &json!({"data": {"word": "stored"}})).await;
    let rights = r#"path "secret/data/app" {capabilities = ["read"]}"#;
    vault.write("sys/policies/acl/app", &json!({"policy": rights})).await;
    vault.write("sys/auth/approle", &json!({"type": "approle"})).await;
    let role =
        json!({"token_policies": "app", "token_period": PERIOD.as_secs(), "secret_id_num_uses": 1});
    vault.write("auth/approle/role/app", &role).await;
    let id = vault.call(http::Method::GET, "auth/approle/role/app/role-id", &json!({})).await;
    (vault, id["data"]["role_id"].as_str().unwrap().to_owned())
}

async fn secret_id(vault: &Vault) -> String {
    let made = vault.write("auth/approle/role/app/secret-id", &json!({})).await;
    made["data"]["secret_id"].as_str().unwrap().to_owned()
}

async fn token(vault: &Vault, options: Value) -> String {
    vault.write("auth/token/create", &options).await["auth"]["client_token"]
        .as_str()
        .unwrap()
        .to_owned()
}

#[tokio::test]
#[ignore = "needs Vault: run scripts/test"]
async fn periodic_tokens_outlast_their_period_without_a_request() {
    let (vault, role_id) = prepared().await;
    let periodic = || token(&vault, json!({"policies": ["app"], "period": PERIOD.as_secs()}));
    let address = ("VAULT_ADDR", &*vault.url);
    let given = Rig::start(CONFIG, &[], &[address, ("VAULT_TOKEN", &periodic().await)]).await;
    let sink = format!("\u{feff}{}\r\n", periodic().await);
    let in_file =
        Rig::start(CONFIG, &[("sink", &sink)], &[address, ("VAULT_TOKEN_FILE", "sink")]).await;
    let secret_id = secret_id(&vault).await;
    let by_role = [address, ("VAULT_ROLE_ID", &role_id), ("VAULT_SECRET_ID_FILE", "id")];
    let by_role = Rig::start(CONFIG, &[("id", &secret_id)], &by_role).await;
    // Two tokens at one Vault are each renewed.
    let mut referred = Vec::new();
    for _ in 0..2 {
        referred.push(periodic().await);
    }
    let entry = |id: usize| {
        format!("{{id: vault/{id}, uri: '{}', prefix: secret, token: {}}}", vault.url, referred[id])
    };
    let consumer = |id| {
        format!(
            "{{username: c{id}, plugins: {{basic-auth: {{username: c{id}, password: $secret://vault/{id}/app/word}}}}}}"
        )
    };
    let _referring = Server::start(&format!(
        "routes: []\nsecrets: [{}, {}]\nconsumers: [{}, {}]",
        entry(0),
        entry(1),
        consumer(0),
        consumer(1)
    ))
    .await;

    tokio::time::sleep(2 * PERIOD).await;
    for rig in [&given, &in_file, &by_role] {
        assert_eq!(rig.variables(&json!({})).await, stored(), "{}", rig.server.process.output());
    }
    for token in &referred {
        assert_eq!(
            vault.write("auth/token/lookup", &json!({"token": token})).await["data"]["renewable"],
            true
        );
    }
    by_role.assert_unlogged(1, &[&secret_id, "hvs."]).await;

    vault
        .write("auth/token/revoke", &json!({"token": sink.trim_start_matches('\u{feff}').trim()}))
        .await;
    assert_eq!(in_file.variables(&json!({})).await, json!({}));
    std::fs::write(in_file.server.path("sink"), token(&vault, json!({"policies": ["app"]})).await)
        .unwrap();
    assert_eq!(in_file.variables(&json!({})).await, stored());

    vault.write("sys/leases/revoke-prefix/auth/approle", &json!({})).await;
    std::fs::write(by_role.server.path("id"), self::secret_id(&vault).await).unwrap();
    eventually(async || (by_role.variables(&json!({})).await == stored()).then_some(()))
        .await
        .unwrap();
}

#[tokio::test]
#[ignore = "needs Vault: run scripts/test"]
async fn behind_vault_proxy_no_token_is_needed() {
    let (vault, _) = prepared().await;
    let (address, token) =
        (format!("127.0.0.1:{}", free_port()), token(&vault, json!({"policies": ["app"]})).await);
    let settings = json!({
        "vault": {"address": vault.url},
        "auto_auth": {"method": [{"type": "token_file", "config": {"token_file_path": "token"}}]},
        "api_proxy": {"use_auto_auth_token": true},
        "listener": [{"tcp": {"address": address, "tls_disable": true, "require_request_header": true}}],
    });
    let files = folder(&[("proxy.json", &settings.to_string()), ("token", &token)]);
    let proxy = Process::start(
        std::process::Command::new("vault")
            .args(["proxy", "-config=proxy.json"])
            .current_dir(&files),
    );
    proxy.line_with("authentication successful").await;
    let rig = Rig::start(CONFIG, &[], &[("VAULT_ADDR", &format!("http://{address}"))]).await;
    eventually(async || (rig.variables(&json!({})).await == stored()).then_some(())).await.unwrap();

    let direct = Rig::start(CONFIG, &[], &[("VAULT_ADDR", &vault.url)]).await;
    assert_eq!(direct.variables(&json!({})).await, json!({}));
    direct.logs("it was sent no token, so use `vault proxy`").await;
}

#[tokio::test]
#[ignore = "needs Vault: run scripts/test"]
async fn only_vaults_own_404_deletes_a_reference() {
    let (vault, _) = prepared().await;
    let (instead, url) = (Arc::new(Mutex::new(None::<Value>)), vault.url.clone());
    let body = instead.clone();
    let tap = Recorder::start(move |seen| {
        let (url, body) = (url.clone(), body.lock().unwrap().clone());
        async move {
            match body {
                Some(body) => json_reply(404, &body),
                None => seen.forward(&url).await,
            }
        }
    })
    .await;
    let other = Recorder::start(async |_| json_reply(403, &json!({}))).await;
    let config = format!(
        "secrets: [{{id: vault/1, uri: $env://VAULT_ADDR, prefix: secret}}, {{id: vault/2, uri: '{}', prefix: secret}}]
routes: [{{uri: /*, plugins: {{key-auth: {{}}}}}}]
consumers: [{{username: a, plugins: {{key-auth: {{key: $secret://vault/1/app/word}}}}}}, {{username: b, plugins: {{key-auth: {{key: $secret://vault/2/app/word}}}}}}]",
        other.url
    );
    let rig =
        Rig::start(&config, &[], &[("VAULT_ADDR", &tap.url), ("VAULT_TOKEN", ROOT_TOKEN)]).await;
    let passes_after_reload = async || {
        const RELOADED: &str = "reloaded the configuration";
        let earlier = rig.server.process.logged(RELOADED).len();
        rig.server.process.signal("HUP");
        rig.server.process.nth_logged(RELOADED, earlier + 1).await;
        let mut request = http_request("");
        request.headers = [("apikey".to_owned(), "stored".to_owned())].into();
        rig.server.check(check_request(request)).await["status"].is_null()
    };
    assert!(passes_after_reload().await);
    let has_token = other.seen().iter().any(|call| call.headers.contains_key("x-vault-token"));
    assert!(!other.seen().is_empty() && !has_token);
    for body in [
        json!("404 page not found"),
        json!({}),
        json!({"errors": ["no handler for route \"secret/app\"."]}),
    ] {
        *instead.lock().unwrap() = Some(body);
        assert!(passes_after_reload().await);
    }
    *instead.lock().unwrap() = None;
    for removal in ["secret/data/app", "secret/metadata/app"] {
        vault.write("secret/data/app", &json!({"data": {"word": "stored"}})).await;
        assert!(passes_after_reload().await);
        vault.call(http::Method::DELETE, removal, &json!({})).await;
        assert!(!passes_after_reload().await, "{removal}");
    }
}

/// As `openssl req -x509` makes one.
fn self_signed(name: &str, last_year: i32) -> Issued {
    let mut params = rcgen::CertificateParams::new([name.to_owned()]).unwrap();
    params.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
    params.not_after = rcgen::date_time_ymd(last_year, 1, 1);
    let key = rcgen::KeyPair::generate().unwrap();
    Issued { cert: params.self_signed(&key).unwrap().pem(), key: key.serialize_pem() }
}

#[tokio::test]
async fn a_self_signed_certificate_is_its_own_authority() {
    let reply = json!({"data": {"path": "secret/", "word": "stored"}});
    let vault = Recorder::start(move |_| std::future::ready(json_reply(200, &reply))).await;
    let [good, stranger, expired, misnamed] =
        [("127.0.0.1", 2999), ("127.0.0.1", 2999), ("127.0.0.1", 2001), ("vault.example", 2999)]
            .map(|(name, year)| self_signed(name, year));
    for (shown, trusted, want) in [
        (&good, &good, stored()),
        (&stranger, &good, json!({})),
        (&expired, &expired, json!({})),
        (&misnamed, &misnamed, json!({})),
    ] {
        let port = tls_before(vault.url.trim_start_matches("http://"), shown).await.port();
        let environment =
            [("VAULT_ADDR", &*format!("https://127.0.0.1:{port}")), ("VAULT_CACERT", "ca.pem")];
        let rig = Rig::start(CONFIG, &[("ca.pem", &trusted.cert)], &environment).await;
        assert_eq!(rig.variables(&json!({})).await, want, "{}", rig.server.process.output());
    }
}

#[tokio::test]
#[ignore = "needs Vault: run scripts/test"]
async fn a_wrong_secret_id_does_not_lock_the_role() {
    let (vault, role_id) = prepared().await;
    let by_role =
        [("VAULT_ADDR", &*vault.url), ("VAULT_ROLE_ID", &role_id), ("VAULT_SECRET_ID_FILE", "id")];
    let rig = Rig::start(CONFIG, &[("id", "spent-long-ago")], &by_role).await;
    for _ in 0..8 {
        assert_eq!(rig.variables(&json!({})).await, json!({}));
    }
    rig.logs("give it a new secret id").await;
    std::fs::write(rig.server.path("id"), secret_id(&vault).await).unwrap();
    assert_eq!(rig.variables(&json!({})).await, stored());
}

#[tokio::test]
async fn a_refusal_that_quotes_the_role_id_is_masked() {
    const ROLE_ID: &str = "the-whole-credential";
    let reply = json!({"errors": [format!("unknown role {ROLE_ID}")]});
    for status in [400, 403] {
        let reply = reply.clone();
        let vault = Recorder::start(move |_| std::future::ready(json_reply(status, &reply))).await;
        let rig =
            Rig::start(CONFIG, &[], &[("VAULT_ADDR", &vault.url), ("VAULT_ROLE_ID", ROLE_ID)])
                .await;
        assert_eq!(rig.variables(&json!({})).await, json!({}));
        rig.logs("unknown role ").await;
        rig.logs(if status == 403 { "may have locked the role" } else { "a new secret id" }).await;
        rig.assert_unlogged(1, &[ROLE_ID]).await;
    }
}

#[tokio::test]
#[ignore = "needs Vault: run scripts/test"]
async fn two_spellings_of_an_address_share_one_login() {
    let (vault, role_id) = prepared().await;
    let secret_id = secret_id(&vault).await;
    let config = format!(
        "{CONFIG}\nsecrets: [{{id: vault/1, uri: '{}/', prefix: secret}}]
routes: [{{uri: /*, plugins: {{key-auth: {{}}}}}}]
consumers: [{{username: a, plugins: {{key-auth: {{key: $secret://vault/1/app/word}}}}}}]",
        vault.url
    );
    let by_role =
        [("VAULT_ADDR", &*vault.url), ("VAULT_ROLE_ID", &role_id), ("VAULT_SECRET_ID", &secret_id)];
    let rig = Rig::start(&config, &[], &by_role).await;
    assert_eq!(rig.variables(&json!({})).await, stored());
    let mut request = http_request("");
    request.headers = [("apikey".to_owned(), "stored".to_owned())].into();
    assert_eq!(rig.server.check(check_request(request)).await["status"], Value::Null);
}
