//! The manual's settings for workloads' tokens, on fakes of their issuers.

use super::*;
use crate::support::peers::AUDIENCE;
use crate::support::recorder::{Recorder, json_reply};
use crate::support::server::{FREE_PORTS, blocks, ezauthz, folder};
use crate::support::signer::Signer;

fn changed(base: &Value, changes: &Value) -> Value {
    let mut fields = base.as_object().unwrap().clone();
    fields.extend(changes.as_object().unwrap().clone());
    fields.retain(|_, value| !value.is_null());
    fields.into()
}

#[tokio::test]
async fn each_issuer_of_the_manual_gives_its_own_workload_the_key() {
    let [github, gitlab, cognito] =
        [Issuer::start("").await, Issuer::start("").await, Issuer::start("/pool").await];
    let [jwt_key, x509_key] = ["jwt", "x509"].map(|kid| Signer::new("ES256", kid));
    let keys = [(&jwt_key, "jwt-svid"), (&x509_key, "x509-svid")]
        .map(|(key, purpose)| changed(&key.jwk(), &json!({"use": purpose})));
    let bundle = json!({"keys": keys, "spiffe_sequence": 1, "spiffe_refresh_hint": 300});
    let spire = Recorder::start(move |_| std::future::ready(json_reply(200, &bundle))).await;
    let config = blocks("docs/guides/identity-providers.md", "yaml")[0]
        .replace("https://token.actions.githubusercontent.com", &github.url)
        .replace("https://gitlab.com", &gitlab.url)
        .replace("https://cognito-idp.eu-west-1.amazonaws.com/eu-west-1_EXAMPLE", &cognito.url)
        .replace("https://spire.example.org:8443", &spire.url);
    let files = folder(&[("config.yaml", &(config + FREE_PORTS))]);
    let server = Server::start_in(files, &[("KEY", "the-key")]).await;

    let job = github.claims(&json!({
        "sub": "repo:acme@1234567/shop@456789:ref:refs/heads/main", "repository": "acme/shop",
        "repository_id": "456789", "ref": "refs/heads/main", "event_name": "push",
    }));
    let pipeline = gitlab.claims(&json!({"project_id": "20", "ref": "main", "ref_path": "refs/heads/main", "ref_protected": "true"}));
    let access =
        cognito.claims(&json!({"aud": null, "token_use": "access", "client_id": "orders"}));
    let svid =
        github.claims(&json!({"iss": null, "aud": [AUDIENCE], "sub": "spiffe://example.org/shop"}));
    let (key, none) = (json!({"key": "the-key"}), json!({}));
    for (signer, claims, changes, want) in [
        (&github.signer, &job, json!({}), &key),
        (&github.signer, &job, json!({"sub": "repo:acme/shop:ref:refs/heads/main"}), &key),
        (&github.signer, &job, json!({"repository_id": "9"}), &none),
        (&github.signer, &job, json!({"event_name": "pull_request_target"}), &none),
        (&github.signer, &job, json!({"aud": null}), &json!("invalid:claims:aud")),
        (&gitlab.signer, &pipeline, json!({}), &key),
        (&gitlab.signer, &pipeline, json!({"ref_path": "refs/tags/main"}), &none),
        (&cognito.signer, &access, json!({}), &key),
        (&cognito.signer, &access, json!({"client_id": "other"}), &none),
        (&jwt_key, &svid, json!({}), &key),
        (&jwt_key, &svid, json!({"iss": "spiffe://example.org"}), &key),
        (&x509_key, &svid, json!({}), &json!("invalid:kid")),
        (&github.signer, &svid, json!({}), &json!("invalid:kid")),
        (&jwt_key, &svid, json!({"aud": "other"}), &json!("invalid:claims:aud")),
        (
            &jwt_key,
            &svid,
            json!({"sub": "spiffe://example.org.evil/shop"}),
            &json!("invalid:claims:iss"),
        ),
        (
            &jwt_key,
            &svid,
            json!({"iss": "spiffe://example.org", "sub": "job"}),
            &json!("invalid:claims:iss"),
        ),
    ] {
        let claims = changed(claims, &changes);
        assert_eq!(server.rest(&signer.token(&claims)).await, *want, "{claims}");
    }

    let described = r#"{"iss": "spire", "sub": "spiffe://example.org/shop"}"#;
    let explained = ezauthz()
        .args(["explain", "config.yaml", "--claims", described])
        .current_dir(&server.folder)
        .output();
    let explained = String::from_utf8(explained.unwrap().stdout).unwrap();
    assert!(explained.ends_with("returns  key\n"), "{explained}");
}

#[tokio::test]
async fn an_issuers_own_audience_replaces_the_files() {
    let (own, other) = (Issuer::start("").await, Issuer::start("").await);
    let listed =
        json!({"own": {"issuer": own.url, "audience": ["a", "b"]}, "other": {"issuer": other.url}});
    let server = Server::start(&format!("{MAIN}audience: {AUDIENCE}\nissuers: {listed}")).await;
    for (issuer, audience, passes) in
        [(&own, "b", true), (&own, AUDIENCE, false), (&other, "b", false), (&other, AUDIENCE, true)]
    {
        let want = if passes { region_only() } else { json!("invalid:claims:aud") };
        assert_eq!(server.rest(&issuer.token(&json!({"aud": audience}))).await, want);
    }
    for (issuers, finding) in [
        ("{a: {issuer: 'https://a.example', audience: x}}", "0 errors"),
        (
            "{a: {issuer: 'https://a.example', audience: x}, b: {issuer: 'https://b.example'}}",
            "`audience` is required",
        ),
        ("{a: {issuer: 'https://a.example', audience: []}}", "`audience` is empty"),
        ("{a: {audience: x}}", "`a` has no `issuer`"),
    ] {
        let files = folder(&[("own.yaml", &format!("{MAIN}issuers: {issuers}"))]);
        let output = ezauthz().args(["check", "own.yaml"]).current_dir(&files).output().unwrap();
        assert!(String::from_utf8(output.stdout).unwrap().contains(finding), "{issuers}");
    }
}
