//! How `explain` and `check --live` lead to a cause.

use super::*;
use crate::support::recorder::{Recorder, json_reply};
use crate::support::server::{ezauthz, folder};
use crate::support::signer::Signer;

const ISSUER: &str = "audience: us\nissuers: {ci: {issuer: 'https://ci.example'}}\n";

async fn run(
    files: &[(&str, &str)],
    arguments: &[&str],
    environment: &[(&str, &str)],
) -> (i32, String) {
    let (files, mut command) = (folder(files), tokio::process::Command::from(ezauthz()));
    let command = command.args(arguments).envs(environment.iter().copied()).current_dir(&files);
    let output = command.output().await.unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
    )
}

/// With a variable `vN` for each N up to 14.
async fn explain(policy: &str, claims: &Value) -> String {
    let variables: Value = (0..15).map(|number| (format!("v{number}"), "x")).collect();
    let config = format!("policy: {}\nvariables: {variables}\n{ISSUER}", json!(policy));
    run(&[("config.yaml", &config)], &["explain", "--claims", &claims.to_string()], &[]).await.1
}

#[tokio::test]
async fn a_grant_that_fails_for_many_names_shows_the_nearest() {
    for test in [
        "name == claims.team",
        r#"startswith(name, $"{claims.team}")"#,
        r#"name == concat("", [claims.team])"#,
        "upper(name) == upper(claims.team)",
    ] {
        let policy =
            format!("allow.read(\"v1\") if claims.team == \"sales\"\nallow.read(name) if {test}");
        let text = explain(&policy, &json!({"sub": "job", "team": "v12x"})).await;
        let first = text.lines().find(|line| line.contains('✗')).unwrap();
        assert!(first.contains(r#"allow.read("v12"), and for 14 other names"#), "{text}");
    }
}

#[tokio::test]
async fn the_nearest_miss_comes_first() {
    let claims = json!({"sub": "repo:acme/r11:ref:refs/heads/dev", "owner": "acme", "repository": "acme/r11", "ref": "dev"});
    for case in [
        r#"allow.read("vN") if { issuer == "ci"; claims.repository == "acme/rN"; claims.ref == "main" }"#,
        r#"allow.read("vN") if subject == "repo:acme/rN:ref:refs/heads/main""#,
        "allow.read(\"vN\") if is_N\nis_N if { claims.repository == \"acme/rN\"; claims.ref == \"main\" }",
    ] {
        let cases: String =
            (0..15).map(|number| case.replace('N', &number.to_string()) + "\n").collect();
        let for_all = r#"allow.read(name) if { startswith(name, "v"); claims.admin }"#;
        let text = explain(&format!("{for_all}\n{cases}"), &claims).await;
        let first = text.lines().find(|line| line.contains('✗')).unwrap();
        assert!(first.contains(r#"allow.read("v11")  ("#), "{text}");
        assert_eq!(text.matches("fails at config.yaml:1: claims.admin").count(), 1, "{text}");
        assert!(case.contains("is_N") || text.lines().count() < 35, "{text}");
    }
}

#[tokio::test]
async fn a_value_in_a_template_is_shown_as_it_is() {
    let text = explain(
        r#"allow.read("v1") if subject == $"{claims.team}/{claims.none}""#,
        &json!({"sub": "a", "team": "b"}),
    )
    .await;
    assert!(
        text.contains("claims.team is \"b\"\n") && text.contains("claims.none is undefined\n"),
        "{text}"
    );
}

#[tokio::test]
async fn a_policy_that_fetches_keys_is_explained_with_a_stand_in_reply() {
    let config = r#"routes:
  - uri: /*
    plugins:
      opa:
        input: envoy
        rego: |
          package envoy.authz
          keys := http.send({"method": "GET", "url": "https://ci.example/keys?a=b"}).body
          allow if io.jwt.verify_es256(input.attributes.request.http.headers.token, json.marshal(keys))
"#;
    let signer = Signer::new("ES256", "key");
    let (keys, url) = (json!({"keys": [signer.jwk()]}).to_string(), "https://ci.example/keys?a=b");
    let listed = format!("replies:\n  - {{url: '{url}', body: {keys}}}");
    let files = [("config.yaml", config), ("keys.json", &keys), ("replies.yaml", &listed)];
    let header = format!("token: {}", signer.token(&json!({})));
    for (more, code, words) in [
        (&[][..], 0, "give one with `--reply`"),
        (&["--reply", url, "@keys.json"], 0, "ALLOW"),
        (&["--replies", "replies.yaml"], 0, "ALLOW"),
        (&["--reply", "keys", "{}"], 2, "write a URL"),
    ] {
        let (exit, text) =
            run(&files, &[&["explain", "--url", "/", "-H", &header], more].concat(), &[]).await;
        assert!(exit == code && text.contains(words), "{more:?}: {text}");
    }
}

#[tokio::test]
async fn a_live_check_tries_each_service_and_prints_no_value() {
    let (up, down) = (Issuer::start("").await, Issuer::start("").await);
    down.publish(Some(&[]));
    let keys = format!("{}/keys", up.url);
    let services = Recorder::start(move |seen| {
        std::future::ready(match &*seen.target {
            "/oidc" | "/.well-known/openid-configuration" => {
                json_reply(200, &json!({"issuer": "https://login.example", "jwks_uri": keys}))
            }
            "/v1/kv/gone" => json_reply(404, &json!({"errors": []})),
            _ => json_reply(200, &json!({"data": {"path": "kv/", "word": "hidden-value"}})),
        })
    })
    .await;
    let config = |issuer: &Issuer, path: &str| {
        format!(
            "policy: allow.read(_) if subject\n{}variables:\n  stored: {{value: {{vault: 'kv/{path}#word'}}}}\n  set: {{value: {{env: SET}}}}
secrets: [{{id: vault/1, uri: $env://VAULT_ADDR, prefix: kv}}]
routes: [{{uri: /*, plugins: {{openid-connect: {{discovery: '{}/oidc', client_id: a, client_secret: $secret://vault/1/{path}/word, bearer_only: true}}}}}}]",
            issuer.trusted(),
            services.url
        )
    };
    let environment =
        [("VAULT_ADDR", &*services.url), ("VAULT_TOKEN", "hidden-token"), ("SET", "hidden-too")];
    let good = [("config.yaml", &*config(&up, "app"))];
    assert_eq!(run(&good, &["check"], &environment).await.0, 0);
    assert!(services.seen().is_empty());

    let (code, text) = run(&good, &["check", "--live"], &environment).await;
    let want = format!(
        "ok   issuer ci: 1 key\nok   OpenID provider {}/oidc: 1 key, and no endpoints for a login\nok   variable set: has a value\nok   variable stored: has a value
ok   `$secret://` at kv/app: has its fields\nconfig.yaml: 0 errors, 0 warnings, 0 failures\n",
        services.url
    );
    assert_eq!((code, text), (0, want));

    let (code, text) =
        run(&[("config.yaml", &config(&down, "gone"))], &["check", "--live"], &environment[..2])
            .await;
    let failed = text.lines().filter_map(|line| line.strip_prefix("FAIL ")?.split(": ").next());
    assert_eq!(
        failed.collect::<Vec<_>>(),
        ["issuer ci", "variable set", "variable stored", "`$secret://` at kv/gone"]
    );
    assert!(code == 1 && text.ends_with("4 failures\n") && !text.contains("hidden"), "{text}");

    let misnamed = config(&up, "app").replace(&up.url, &services.url);
    let (code, text) = run(&[("config.yaml", &misnamed)], &["check", "--live"], &environment).await;
    assert!(code == 1 && text.contains("ci: it calls itself `https://login.example`"), "{text}");
}

#[tokio::test]
async fn a_connection_is_explained_without_a_token() {
    let config = format!("policy: allow.request if subject == \"job\"\n{ISSUER}");
    for (url, verdict) in [("https://db.example/", "ALLOW"), ("tcp://db.example:5432", "DENY 401")]
    {
        let arguments = ["explain", "--claims", r#"{"sub": "job"}"#, "--url", url];
        let (_, text) = run(&[("config.yaml", &config)], &arguments, &[]).await;
        assert!(text.starts_with(verdict), "{text}");
    }
}

#[tokio::test]
async fn token_review_in_a_pod_without_a_token_does_not_load() {
    let pod = [("KUBERNETES_SERVICE_HOST", "127.0.0.1"), ("EZAUTHZ_SERVICE_ACCOUNT_DIR", "absent")];
    for (is_reviewed, code) in [(true, 78), (false, 0)] {
        let config = format!(
            "policy: allow.request if subject == \"a\"\naudience: us\nissuers: {{k8s: {{token_review: {is_reviewed}}}}}"
        );
        let (got, text) = run(&[("config.yaml", &config)], &["check"], &pod).await;
        assert_eq!((got, text.contains("mount the token")), (code, is_reviewed), "{text}");
    }
}
