//! Variables of each provider, and definitions.

use crate::leaks::rig::Rig;
use crate::leaks::services::{FAILURES, Mood};
use futures_util::future::join_all;
use serde_json::{Value, json};

const STORES: [&str; 3] = ["ssm", "kubernetes", "vault"];
const PUBLIC: (&str, &[&str]) = ("public", &["log", "REST replies", "gRPC replies"]);

#[tokio::test]
async fn values_reach_only_the_upstream() {
    let rig = Rig::start("variables.yaml").await;
    let bearer = rig.bearer("token", &json!({}));
    let headers = [("authorization", &*bearer)];
    rig.assert_holds(
        &rig.ask("/all", &headers, "200 allowed").await.upstream,
        "variable-literal variable-string variable-env variable-file
        definition-literal definition-from-data definition-from-module",
    );
    for store in STORES {
        let answer = rig.ask(&format!("/{store}"), &headers, "200 allowed").await;
        rig.assert_holds(&answer.upstream, &format!("variable-{store}"));
    }
    rig.ask("/all/body", &headers, "200 allowed").await;
    for name in ["printed", "stores"] {
        let (_, body) = rig.variables(&bearer, &json!({"name": name})).await;
        assert!(body.contains("done"), "{body}");
    }
    rig.run_check_and_cases().await;
    rig.assert_shows_only(&[PUBLIC, ("public", &["Check replies"])]).await;
}

#[tokio::test]
async fn a_failing_store_gives_away_no_login() {
    let rig = Rig::start("variables.yaml").await;
    let bearer = rig.bearer("token", &json!({}));
    let headers = [("authorization", &*bearer)];
    let targets = STORES.map(|store| format!("/{store}"));
    // The first failure meets Vault's login, and the later ones its reads.
    for mood in [&[Mood::Echoing(400), Mood::Working][..], &FAILURES].concat() {
        rig.services.set(mood);
        let expected =
            if mood == Mood::Working { "200 allowed" } else { "503 unavailable:variable" };
        let asked = join_all(targets.iter().map(|target| rig.ask(target, &headers, expected)));
        let params = json!({"name": "stores"});
        let (_, (_, body)) = tokio::join!(asked, rig.variables(&bearer, &params));
        assert_eq!(body.contains("done"), mood == Mood::Working, "{body}");
    }
    rig.services.set(Mood::Working);
    for target in ["/no_field", "/no_key"] {
        rig.ask(target, &headers, "503 unavailable:variable").await;
    }
    rig.assert_holds(&rig.services.heard(), "aws-session service-account-token vault-login-token");
    rig.assert_shows_only(&[("public", &["REST replies", "gRPC replies"])]).await;
}

#[tokio::test]
async fn an_injected_member_of_a_family_reaches_only_the_upstream() {
    let rig = Rig::start("variables.yaml").await;
    let bearer = rig.bearer("token", &json!({}));
    let answer = rig.ask("/member", &[("authorization", &*bearer)], "200 allowed").await;
    rig.assert_holds(&answer.upstream, "variable-member");
    // The last name is the caller's token, as a slip in a shell line would send it.
    let names = ["members/job/key", "members/job/*", bearer.trim_start_matches("Bearer ")];
    for mood in FAILURES {
        rig.services.set(mood);
        let request = rig.client.post(format!("http://{}/ezoidc/1.0/variables", rig.server.public));
        let request = request.header("authorization", &bearer);
        let reply = request.body(json!({"names": names}).to_string()).send().await.unwrap();
        let body = reply.text().await.unwrap();
        assert_eq!(body, r#"{"variables":[],"unavailable":["members/job/*"]}"#);
    }
    rig.assert_shows_only(&[]).await;
}

#[tokio::test]
async fn a_policys_errors_quote_no_value() {
    let rig = Rig::start("variables.yaml").await;
    let bearer = rig.bearer("token", &json!({}));
    let headers = [("authorization", &*bearer)];
    for (name, expected) in [
        ("printed", "200 allowed"),
        ("number", "200 allowed"),
        ("failing", "200 allowed"),
        ("unreadable", "200 allowed"),
        ("unmet", "200 allowed"),
        ("mistyped", "500 error:policy"),
        ("conflict", "500 error:policy"),
        ("keys", "500 error:policy"),
        ("two_lines", "500 error:header"),
    ] {
        rig.ask(&format!("/{name}"), &headers, expected).await;
        rig.variables(&bearer, &json!({"name": name})).await;
    }
    rig.assert_shows_only(&[PUBLIC, ("public", &["explain"])]).await;
}

#[tokio::test]
async fn a_failed_case_quotes_no_definition() {
    let rig = Rig::start("variables.yaml").await;
    let headers =
        ["defined", "from-data", "from-module"].map(|name| (format!("x-ezoidc-{name}"), "other"));
    let case = json!({
        "name": "a Check", "request": {"url": "http://api.example.com/all"}, "claims": {"iss": "ci", "sub": "job"},
        "expect": {"status": 200, "headers": Value::from_iter(headers)},
    });
    std::fs::write(rig.server.path("own.yaml"), json!({"cases": [case]}).to_string()).unwrap();
    let (code, text) = rig.run("test -c", &["test", "-c", "config.yaml", "own.yaml"]).await;
    assert!(code == 2 && text.contains("x-ezoidc-from-module"), "{text}");
    rig.assert_shows_only(&[]).await;
}
