//! The minting functions and `fetch`, against strict fakes.

use super::*;
use crate::secrets::fakes::{self, CLIENT_SECRET, CLOUDFLARE_TOKEN};
use crate::support::recorder::{Recorder, json_reply};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;

fn acme() -> Value {
    json!({"repository_owner_id": "1234567", "repository_id": "456789", "repository": "acme/shop"})
}

/// Returns, as `result`, the JSON of `function` called with `params`.
pub fn calling(function: &str) -> String {
    format!(
        "policy: |\n  allow.read(_) if subject\n  define.result.value := json.marshal({function}(params))\n"
    )
}

impl Rig {
    pub async fn before_github(github: &Recorder) -> Self {
        let environment = [("GITHUB_API_URL", &*github.url)];
        Self::start(&calling("github_app_installation_token"), &[], &environment).await
    }

    /// For a server on `calling`. Null if the call is undefined.
    pub async fn call(&self, options: &Value, changes: &Value) -> Value {
        let mut options = options.as_object().unwrap().clone();
        options.extend(changes.as_object().unwrap().clone());
        let variables = self.with_params(&json!({}), &options.into()).await;
        variables["result"].as_str().map_or(Value::Null, |text| serde_json::from_str(text).unwrap())
    }
}

#[tokio::test]
async fn the_github_example_mints_a_narrow_token() {
    let (github, key) = (fakes::github(3600).await, fakes::app_key());
    let environment = [("GITHUB_API_URL", &*format!("{}/", github.url))];
    let rig =
        Rig::start(&example("github-app/config.yaml"), &[("app-key.pem", &key)], &environment)
            .await;
    assert_eq!(rig.variables(&json!({"repository_owner_id": "1"})).await, json!({}));
    assert!(github.seen().is_empty());
    assert_eq!(rig.variables(&acme()).await, json!({"github_token": "ghs_minted-0"}));
    assert_eq!(
        github.seen()[0].json(),
        json!({"repositories": ["shared"], "permissions": {"contents": "read"}})
    );
    rig.assert_unlogged(2, &["ghs_minted", key.lines().nth(2).unwrap()]).await;
}

#[tokio::test]
async fn an_app_key_is_read_however_it_was_stored() {
    let (rig, key) = (Rig::start(&calling("github_app_jwt"), &[], &[]).await, fakes::app_key());
    // A PKCS #8 RSA key is a header of 26 bytes, and the PKCS #1 key that GitHub hands out.
    let pkcs1 = STANDARD.encode(&crate::support::signer::Signer::new("RS256", "").pkcs8()[26..]);
    for stored in [
        format!("-----BEGIN RSA PRIVATE KEY-----\n{pkcs1}\n-----END RSA PRIVATE KEY-----"),
        format!("\u{feff}{}", key.replace('\n', "\r\n  ")),
        key.replace('\n', "\\n"),
        key.replace('\n', " "),
        key.replace('\n', ""),
        json!(key).to_string().replace('/', "\\/"),
        format!("-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n{key}# the app's\n"),
        STANDARD.encode(&key),
        STANDARD.encode(key.replace('\n', "\\n")),
    ] {
        let token = rig.call(&json!({"app_id": "4242\n"}), &json!({"private_key": stored})).await;
        assert_eq!(fakes::app_claims(token.as_str().unwrap()).unwrap()["iss"], "4242");
    }
    assert_eq!(
        rig.call(&json!({"app_id": 1}), &json!({"private_key": "not-a-real-key"})).await,
        Value::Null
    );
    rig.logs("github_app_jwt: `private_key` is not an RSA key").await;
}

#[tokio::test]
async fn wrong_options_mint_nothing() {
    let github = fakes::github(3600).await;
    let rig = Rig::before_github(&github).await;
    let options =
        json!({"app_id": 4242, "installation_id": "777", "private_key": fakes::app_key()});
    for (changes, logged) in [
        (json!({"bdoy": {}}), "there is no option `bdoy`; did you mean `body`?"),
        (json!({"body": null}), "`body` must be an object"),
        (json!({"body": {"repositories": []}}), "`body` or a part of it is empty"),
        (json!({"body": {"repos": ["a"]}}), "`body` has no field `repos`"),
        (json!({"app_id": 1.5}), "`app_id` must be a whole number or text"),
        (json!({"cache_ttl": "1h"}), "`cache_ttl` must be a number of seconds"),
        (json!({"installation_id": ".."}), "only dots"),
    ] {
        assert_eq!(rig.call(&options, &changes).await, Value::Null);
        rig.logs(logged).await;
    }
    assert_eq!(rig.call(&json!({"app_id": 4242}), &json!({})).await, Value::Null);
    rig.logs("missing option `private_key`").await;
    assert!(github.seen().is_empty());

    assert_eq!(
        rig.call(&options, &json!({"installation_id": "1/../777/access_tokens?"})).await,
        Value::Null
    );
    assert_eq!(
        github.seen()[0].target,
        "/app/installations/1%2F..%2F777%2Faccess_tokens%3F/access_tokens"
    );
    rig.logs("GitHub answered 404: Not Found").await;
    assert_eq!(rig.call(&options, &json!({})).await, "ghs_minted-1");
}

#[test]
fn a_literal_unknown_option_does_not_load() {
    let config = "policy_files: [a.rego]\npolicy: |\n  a := fetch({\"url\": subject, \"cache_tll\": 1})\n  b := totp_verify(object.union({\"secert\": \"x\"}, params))\n";
    let files =
        folder(&[("config.yaml", config), ("a.rego", "package a\nx := github_app_jwt({})")]);
    let output = ezauthz().arg("check").current_dir(&files).output().unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    for part in [
        "config.yaml:3: error: `fetch` has no option `cache_tll`\n  remedy: did you mean `cache_ttl`?",
        "config.yaml:4: error: `totp_verify` has no option `secert`",
        "a.rego:2: error: `github_app_jwt` is not a function",
    ] {
        assert!(text.contains(part), "{text}");
    }
}

#[tokio::test]
async fn the_r2_example_gives_three_parts_of_one_credential() {
    let cloudflare = fakes::cloudflare().await;
    let base = format!("{}/client/v4", cloudflare.url);
    let environment = [("CLOUDFLARE_BASE_URL", &*base), ("CLOUDFLARE_API_TOKEN", CLOUDFLARE_TOKEN)];
    let rig = Rig::start(&example("r2/config.yaml"), &[], &environment).await;
    for number in 0..2 {
        let parts = ["id", "secret", "session"]
            .map(|part| (format!("r2/{part}"), format!("r2-{part}-{number}")));
        assert_eq!(rig.variables(&acme()).await, Value::from_iter(parts));
    }
    assert_eq!(cloudflare.seen()[0].json()["prefixes"], json!(["456789/"]));

    let rig = Rig::start(&calling("cloudflare_r2_temporary_credentials"), &[], &environment).await;
    let options = json!({"token": CLOUDFLARE_TOKEN, "account_id": "0123456789abcdef0123456789abcdef", "bucket": "b"});
    for (changes, seconds) in [
        (json!({"parent_access_key_id": "p"}), 900),
        (json!({"parent_access_key_id": "p", "ttl_seconds": 60}), 60),
        (json!({"parentAccessKeyId": "p", "ttlSeconds": 70}), 70),
    ] {
        assert_eq!(rig.call(&options, &changes).await["success"], true);
        let sent = json!({"bucket": "b", "parentAccessKeyId": "p", "permission": "object-read-only", "ttlSeconds": seconds});
        assert_eq!(cloudflare.seen().last().unwrap().json(), sent);
    }
    let european = json!({"parentAccessKeyId": "p", "bucket": "in-europe"});
    assert_eq!(rig.call(&options, &european).await, Value::Null);
    let european = json!({"parentAccessKeyId": "p", "bucket": "in-europe", "jurisdiction": "EU"});
    assert_eq!(rig.call(&options, &european).await["success"], true);
    assert_eq!(
        rig.call(&options, &json!({"parentAccessKeyId": "p", "token": "revoked"})).await,
        Value::Null
    );
    rig.logs("Cloudflare answered 403: Authentication error").await;
}

#[tokio::test]
async fn the_totp_example_needs_the_current_code() {
    let secret = "JBSWY3DPEHPK3PXP";
    let rig = Rig::start(
        &example("totp/config.yaml"),
        &[],
        &[("TOTP_SECRET", secret), ("SIGNING_KEY", "the-key")],
    )
    .await;
    let totp =
        totp_rs::Builder::new().with_secret(totp_rs::Secret::try_from_base32(secret).unwrap());
    let (totp, now) = (totp.build_noncompliant(), jsonwebtoken::get_current_timestamp());
    let claims = json!({"repository_id": "456789", "environment": "release"});
    let ask = async |code: String| rig.with_params(&claims, &json!({"code": code})).await;
    assert_eq!(ask(totp.generate(now).to_string()).await, json!({"signing_key": "the-key"}));
    assert_eq!(ask(totp.generate(now - 300).to_string()).await, json!({}));
    assert_eq!(ask("123".to_owned()).await, json!({}));
    rig.logs("totp_verify: `code` must have six digits").await;
    rig.assert_unlogged(3, &[secret, "the-key"]).await;
}

#[tokio::test]
async fn oauth_grants_follow_their_rfcs() {
    let endpoint = fakes::token_endpoint().await;
    let client = json!({"token_url": format!("{}/token", endpoint.url), "client_id": "the:client", "client_secret": CLIENT_SECRET});
    let sent = || -> Value {
        fakes::form(endpoint.seen().last().unwrap())
            .iter()
            .map(|(name, value)| format!("{name}={value}"))
            .collect()
    };

    let rig = Rig::start(&calling("oauth2_client_credentials"), &[], &[]).await;
    let reply = rig.call(&client, &json!({"scope": ["a", "b&c"], "audience": "https://api"})).await;
    assert_eq!(
        reply,
        json!({"access_token": "access-token-0", "token_type": "Bearer", "expires_in": 3600})
    );
    assert_eq!(
        sent(),
        json!(["grant_type=client_credentials", "scope=a b&c", "audience=https://api"])
    );
    assert_eq!(
        rig.call(&client, &json!({"auth_method": "client_secret_post"})).await["access_token"],
        "access-token-1"
    );
    let wrong = json!({"auth_method": "client_secret_post", "client_secret": "echoed-secret"});
    assert_eq!(rig.call(&client, &wrong).await, Value::Null);
    rig.logs("answered 401: invalid_client: unknown: Some(").await;
    rig.assert_unlogged(3, &["echoed-secret", "access-token-"]).await;

    let rig = Rig::start(&calling("oauth2_token_exchange"), &[], &[]).await;
    let exchange = json!({"subject_token": "s", "actor_token": "a", "resource": ["r1", "r2"]});
    assert_eq!(rig.call(&client, &exchange).await["access_token"], "access-token-3");
    let jwt = "urn:ietf:params:oauth:token-type:jwt";
    let fields = json!([
        "grant_type=urn:ietf:params:oauth:grant-type:token-exchange",
        "resource=r1",
        "resource=r2",
        "subject_token=s",
        format!("subject_token_type={jwt}"),
        "actor_token=a",
        format!("actor_token_type={jwt}"),
    ]);
    assert_eq!(sent(), fields);

    let rig =
        Rig::start(&(calling("oauth2_client_credentials") + "allow_net: [a.example]"), &[], &[])
            .await;
    assert_eq!(rig.call(&client, &json!({})).await, Value::Null);
    rig.logs("it is not in `allow_net`").await;
    assert_eq!(endpoint.seen().len(), 4);
}

#[tokio::test]
async fn fetch_gets_logs_and_blames_a_failing_service() {
    let service = Recorder::start(async |seen| {
        json_reply(seen.target[1..].parse().unwrap(), &json!({"n": seen.number}))
    })
    .await;
    let policy = format!(
        "policy: |\n  allow.request if subject\n  allow.read(_) if subject\n  reply := fetch({{\"url\": concat(\"/\", [\"{}\", subject])}})\n  define.a.value := reply.raw_body if reply.status_code == 200\n",
        service.url
    );
    let rig = Rig::start(&policy, &[], &[]).await;
    assert_eq!(rig.check(&json!({"sub": "200"})).await["set"], json!({"x-ezoidc-a": r#"{"n":0}"#}));
    let seen = &service.seen()[0];
    assert!(seen.method == "GET" && seen.header("user-agent").starts_with("ezauthz/"), "{seen:?}");
    assert!(
        rig.logs(&format!("fetch: GET {}/200: 200", service.url))
            .await
            .contains(r#""level":"debug""#)
    );
    assert_eq!(rig.check(&json!({"sub": "404"})).await["set"], json!({}));
    assert_eq!(rig.check(&json!({"sub": "502"})).await["status"], 503);
    assert!(rig.logs("/502: 502").await.contains(r#""level":"warn""#));
}

#[tokio::test]
async fn an_empty_token_is_no_credential() {
    use crate::support::recorder::{Recorder, json_reply};
    let service = Recorder::start(async |seen| {
        json_reply(200, &json!({"access_token": seen.target.trim_start_matches('/')}))
    })
    .await;
    let rig = Rig::start(&calling("oauth2_token_exchange"), &[], &[]).await;
    for (token, want) in [("t", json!("t")), ("", Value::Null)] {
        let options =
            json!({"token_url": format!("{}/{token}", service.url), "subject_token": "s"});
        assert_eq!(rig.call(&options, &json!({})).await["access_token"], want);
    }
}
