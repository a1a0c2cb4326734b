//! Tests of `openid-connect` with bearer tokens.

use super::*;
use base64::Engine;

const AUDIENCE: &str = "claim_validator: {audience: {match_with_client_id: true}}";

/// A site configured with a public key, and the signer that has the private key.
fn keyed(settings: &str, others: &str, rest: &str) -> (Site, Signer) {
    let signer = Signer::new("EdDSA", "key");
    let key = base64::engine::general_purpose::URL_SAFE_NO_PAD
        .decode(signer.jwk()["x"].as_str().unwrap());
    let der =
        [b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00".as_slice(), &key.unwrap()].concat();
    let body = base64::engine::general_purpose::STANDARD.encode(der);
    let pem =
        json!(format!("\u{feff}-----BEGIN PUBLIC KEY-----\r\n{body}\r\n-----END PUBLIC KEY-----"));
    let site = Site::of(&format!(
        "routes: [{{uri: /*, plugins: {{{others} openid-connect: {{{CLIENT}, public_key: {pem}, {settings}}}}}}}]\n{rest}"
    ));
    site.lab.0.lock().unwrap().checks_signatures = true;
    (site, signer)
}

async fn call(site: &mut Site, token: &str) -> String {
    brief(site.send(get("/", &[("authorization", &format!("bearer {token}"))])).await)
}

#[tokio::test]
async fn a_token_is_held_to_its_key_and_claims() {
    let settings = format!(
        "bearer_only: true, required_scopes: [a, b], {AUDIENCE}, claim_schema: {{properties: {{sub: {{enum: [user]}}}}}}"
    );
    let (mut site, signer) = keyed(&settings, "", "");
    let good = site.claims(&json!({"scope": "b a c"}));
    for (changes, expected) in [
        (json!({}), "allow"),
        (
            json!({"scope": null, "scp": ["a", "b"], "aud": ["other", "site"], "exp": START - 100}),
            "allow",
        ),
        (json!({"exp": START - 121}), "401"),
        (json!({"exp": null}), "401"),
        (json!({"iss": "https://other.example"}), "401"),
        (json!({"sub": "other"}), "401"),
        (json!({"scope": "a bb"}), r#"403 {"error":"required scopes a, b not present"}"#),
        (json!({"aud": null}), r#"403 {"error":"required audience claim not present"}"#),
        (json!({"aud": "sites"}), r#"403 {"error":"mismatched audience"}"#),
    ] {
        let outcome = call(&mut site, &signer.token(&changed(good.clone(), &changes))).await;
        assert!(outcome.starts_with(expected), "{changes}: {outcome}");
    }
    assert_eq!(call(&mut site, &Signer::new("EdDSA", "key").token(&good)).await, "401 ");
}

#[tokio::test]
async fn only_a_request_without_a_token_is_sent_to_log_in() {
    let (mut site, _) = keyed(&format!("session: {{{SECRET}}}"), "", "");
    for (name, text, status) in [
        ("authorization", "Basic YTpi", 302),
        ("authorization", "Bearer a.b.c", 401),
        ("authorization", "Bearer", 400),
        ("x-access-token", "a.b.c", 401),
    ] {
        assert_eq!(site.answer(get("/", &[(name, text)])).await.status, status, "{text}");
    }
}

#[tokio::test]
async fn variables_go_only_to_a_token_whose_audience_is_checked() {
    let rest = "policy: allow.inject(_)\nvariables: {key: value}\nconsumers: [{username: user}]";
    for identity in ["openid-connect", "consumer"] {
        for (audience, is_given) in [(AUDIENCE, true), ("", false)] {
            let (settings, others) = (
                format!("bearer_only: true, consumer_claim: sub, {audience}"),
                format!("ezoidc: {{identity: {identity}}},"),
            );
            let (mut site, signer) = keyed(&settings, &others, rest);
            let token = signer.token(&site.claims(&json!({})));
            let outcome = call(&mut site, &token).await;
            assert_eq!(outcome.contains("x-ezoidc-key=value"), is_given, "{outcome}");
            assert_eq!(outcome == "401 invalid:claims:aud", !is_given);
        }
    }
}

#[tokio::test]
async fn only_a_verified_claim_selects_a_consumer() {
    let (mut site, signer) = keyed(
        "bearer_only: true, consumer_claim: email",
        "",
        "consumers: [{username: ops@example.com}]",
    );
    for (changes, is_allowed) in [
        (json!({"email": "ops@example.com"}), true),
        (json!({"email": "ops@example.com", "email_verified": true}), true),
        (json!({"email": "ops@example.com", "email_verified": false}), false),
        (json!({"email": "ops@example.com", "email_verified": "false"}), false),
        (json!({"email": ["ops@example.com"]}), false),
        (json!({"email": "other@example.com"}), false),
        (json!({}), false),
    ] {
        let token = signer.token(&site.claims(&changes));
        let outcome = call(&mut site, &token).await;
        assert_eq!(
            outcome.contains("x-consumer-username=ops@example.com"),
            is_allowed,
            "{changes}"
        );
        assert_eq!(outcome.starts_with("403"), !is_allowed);
    }
}

#[tokio::test]
async fn introspection_must_say_that_an_access_token_is_active() {
    let mut site =
        Site::of(&format!("routes: [{}]", route("/*", "bearer_only: true, client_secret: s")));
    let active = |changes| changed(json!({"active": true, "token_type": "Bearer"}), &changes);
    for (number, (status, reply, expected)) in [
        (200, active(json!({})), "allow"),
        (200, active(json!({"token_type": null, "token_use": "access_token"})), "allow"),
        (200, active(json!({"active": "true"})), "401"),
        (200, active(json!({"active": null})), "401"),
        (200, active(json!({"exp": START})), "401"),
        (200, active(json!({"nbf": START + 121})), "401"),
        (200, active(json!({"typ": "Refresh"})), "401"),
        (200, active(json!({"typ": "ID"})), "401"),
        (200, active(json!({"token_type": null})), "401"),
        (200, active(json!({"device_id": "a", "client_id": "site"})), "401"),
        (200, active(json!({"device_id": "a", "aud": "site"})), "allow"),
        (200, active(json!({"cnf": {"jkt": "a"}})), "401"),
        (200, active(json!({"token_type": "DPoP"})), "401"),
        (200, active(json!({"client_id": "other"})), "403"),
        (200, json!([]), "503"),
        (401, active(json!({})), "503"),
    ]
    .into_iter()
    .enumerate()
    {
        site.reply("/introspect", status, reply);
        assert!(
            call(&mut site, &format!("token-{number}")).await.starts_with(expected),
            "{number}"
        );
    }
    let lax = route("/*", "bearer_only: true, client_secret: s, require_token_type: false");
    let mut site = Site::of(&format!("routes: [{lax}]"));
    site.reply("/introspect", 200, json!({"active": true}));
    assert!(call(&mut site, "untyped").await.starts_with("allow"));
}

#[tokio::test]
async fn a_token_must_name_this_client_unless_the_route_says_otherwise() {
    let api = json!({"aud": "api", "azp": "other"});
    for (audience, changes, passes) in [
        ("", json!({}), true),
        ("", json!({"aud": ["api", "site"]}), true),
        ("", json!({"aud": "account", "azp": "site"}), true),
        ("", json!({"aud": null, "client_id": "site"}), true),
        ("", json!({"aud": null}), true),
        ("", api.clone(), false),
        ("", json!({"aud": []}), false),
        ("", json!({"aud": null, "azp": "other"}), false),
        ("", json!({"aud": null, "client_id": "other"}), false),
        ("valid_audiences: [api]", api.clone(), true),
        ("valid_audiences: [api]", json!({"azp": "site"}), false),
        ("match_with_client_id: true", json!({"aud": "account", "azp": "site"}), false),
        ("match_with_client_id: false", api.clone(), true),
        ("required: true", api.clone(), false),
        ("claim: cid", json!({"aud": "api", "cid": "site"}), true),
        ("claim: cid", api.clone(), false),
    ] {
        let settings = format!("bearer_only: true, claim_validator: {{audience: {{{audience}}}}}");
        let (mut site, signer) = keyed(&settings, "", "");
        let token = signer.token(&site.claims(&changes));
        let want = if passes { "allow" } else { r#"403 {"error":"mismatched audience"}"# };
        assert!(call(&mut site, &token).await.starts_with(want), "{audience} {changes}");
    }
}

#[tokio::test]
async fn a_bound_token_and_a_refresh_token_are_no_bearer_tokens() {
    for changes in
        [json!({"cnf": {"jkt": "a"}}), json!({"cnf": {"x5t#S256": "a"}}), json!({"typ": "Refresh"})]
    {
        let (mut site, signer) = keyed(&format!("bearer_only: true, {AUDIENCE}"), "", "");
        let token = signer.token(&site.claims(&changes));
        assert_eq!(call(&mut site, &token).await, "401 ", "{changes}");
    }
}

#[tokio::test]
async fn a_tokens_flags_reach_the_policy_as_booleans() {
    let rest = "policy: allow.request if [claims.email_verified, claims.phone_number_verified] == [true, false]";
    let flags = json!({"email_verified": "true", "phone_number_verified": "false"});
    for method in ["use_jwks: true", "client_secret: s"] {
        let mut site = Site::of(&format!(
            "routes: [{{uri: /*, plugins: {{ezoidc: {{identity: openid-connect}}, openid-connect: {{{CLIENT}, bearer_only: true, {AUDIENCE}, {method}}}}}}}]\n{rest}"
        ));
        let claims = site.claims(&flags);
        let answer = changed(claims.clone(), &json!({"active": true, "token_type": "Bearer"}));
        site.reply("/introspect", 200, answer);
        assert!(call(&mut site, &signed(&claims)).await.starts_with("allow"), "{method}");
    }
}
