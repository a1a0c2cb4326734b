//! Tests of `as`. Those in `tests/it/secrets/placing` have real servers check the signatures.

use crate::gateway::testing::*;

const POLICY: &str = "allow.inject(\"key\") if subject";
const TOKEN: &str = r#"{"sub":"job"}"#;
const KEYS: &str = r#"{"AccessKeyId": "AKID", "SecretAccessKey": "secret"}"#;

fn rig(value: &str, form: &str, plugins: &str) -> Rig {
    let routes =
        format!("[{{uri: /*, plugins: {{ezoidc: {{token_from: {{header: token}}}}, {plugins}}}}}]");
    Rig::new(
        POLICY,
        &format!("variables: {{key: {{value: {}, as: {form}}}}}\nroutes: {routes}", json!(value)),
    )
}

fn signed(service: &str, target: &str, more: &[(&str, &str)]) -> Incoming {
    let signature = format!(
        "AWS4-HMAC-SHA256 Credential=dummy/20300131/eu-west-1/{service}/aws4_request, SignedHeaders=accept-encoding;host;range, Signature=0"
    );
    get(target, &[&[("token", TOKEN), ("authorization", &signature)], more].concat())
}

async fn message(rig: &Rig, incoming: Incoming) -> String {
    let Outcome::Refuse(refusal) = rig.decide(incoming).await.outcome else { panic!("allowed") };
    format!("{} {}", refusal.status.as_u16(), refusal.cause())
}

#[tokio::test]
async fn bearer_and_basic_replace_the_clients_header() {
    for (form, header, want) in [
        ("bearer", "authorization", "Bearer s3cret"),
        ("{basic: me}", "authorization", "Basic bWU6czNjcmV0"),
        ("{basic: ''}", "authorization", "Basic OnMzY3JldA=="),
        ("bearer, header: X-Key", "x-key", "Bearer s3cret"),
    ] {
        let request = get("/", &[("token", TOKEN), (header, "placeholder")]);
        assert_eq!(rig("s3cret\r\n", form, "").check(request).await["set"], json!({header: want}));
    }
}

#[tokio::test]
async fn a_parameter_replaces_every_spelling_and_leaves_the_others() {
    let rig = rig("a+b/c&d=é\n", "{query: api_key}", "");
    for (target, rest) in [
        ("/a%20b", "/a%20b?"),
        ("/?", "/?"),
        ("/?api_key=x", "/?"),
        ("/?z=%2f+x&api_key=1&flag&a=&&b=1;c", "/?z=%2f+x&flag&a=&&b=1;c&"),
        ("/?%61pi_key=1&API_KEY&api.key=2&+api+key=3&api_key[]=4&api_key%5Bx%5D=5", "/?"),
        ("/?a=1;api_key=2;b=3", "/?a=1;b=3&"),
        ("/?api_keys=1&x=api_key=2&api-key=3", "/?api_keys=1&x=api_key=2&api-key=3&"),
    ] {
        assert_eq!(
            rig.ask(target, &[("token", TOKEN)]).await,
            format!(
                "allow x-envoy-original-path={rest}api_key=*** -token {rest}api_key=a%2Bb%2Fc%26d%3D%C3%A9"
            )
        );
    }
    assert_eq!(rig.ask("/?a#", &[("token", TOKEN)]).await, "400 invalid:request");
}

#[tokio::test]
async fn a_parameter_comes_after_a_policys_edits_to_the_query() {
    let rego = json!(
        r#"package envoy.authz
        allow := {"allowed": true, "query_parameters_to_set": {"key": "x", "b": "2"}, "query_parameters_to_remove": ["a"]}"#
    );
    let rig = rig("s", "{query: key}", &format!("opa: {{input: envoy, rego: {rego}}}"));
    let Outcome::Allow(edits) = rig.decide(get("/?a=1&z", &[("token", TOKEN)])).await.outcome
    else {
        panic!("refused")
    };
    assert_eq!(edits.target.unwrap(), "/?z&b=2&key=s");
    assert!(edits.query_set.is_empty() && edits.query_remove.is_empty());
}

#[tokio::test]
async fn two_variables_cannot_share_a_place() {
    for (one, other, place) in [
        ("as: {query: k}", "as: {query: k}", "`?k`"),
        ("as: bearer", "as: aws_sigv4", "`authorization`"),
        ("as: aws_sigv4", "header: x-amz-date", "`x-amz-date`"),
    ] {
        let keys = json!(KEYS);
        let rest = format!(
            "variables: {{a: {{value: {keys}, {one}}}, b: {{value: {keys}, {other}}}}}
routes: [{{uri: /*, plugins: {{ezoidc: {{token_from: {{header: token}}}}}}}}]"
        );
        let outcome =
            Rig::new("allow.inject(_) if subject", &rest).check(signed("s3", "/", &[])).await;
        assert_refused(&outcome, &["500 error:header", place]);
    }
}

#[tokio::test]
async fn a_signature_covers_the_stable_headers_and_drops_the_clients_token() {
    let more = [
        ("x-amz-security-token", "dummy"),
        ("x-amz-meta-a", "1"),
        ("range", "bytes=0-1"),
        ("accept-encoding", "gzip"),
        ("x-unsigned", "1"),
    ];
    let outcome = rig(KEYS, "aws_sigv4", "").check(signed("s3", "/", &more)).await;
    let header = outcome["set"]["authorization"].as_str().unwrap();
    let want = "AWS4-HMAC-SHA256 Credential=AKID/19700101/eu-west-1/s3/aws4_request, SignedHeaders=host;range;x-amz-content-sha256;x-amz-date;x-amz-meta-a, ";
    assert!(header.starts_with(want), "{header}");
    assert_eq!(outcome["set"]["x-amz-content-sha256"], "UNSIGNED-PAYLOAD");
    assert_eq!(outcome["remove"], json!(["token", "x-amz-security-token"]));

    let session = "\u{feff}{\"Credentials\": {\r\n\"AccessKeyId\": \"A\", \"SecretAccessKey\": \"s\", \"SessionToken\": \"real\"}}\r\n";
    let outcome = rig(session, "aws_sigv4", "").check(signed("s3", "/", &more)).await;
    assert_eq!(outcome["set"]["x-amz-security-token"], "real");
    assert_eq!(outcome["remove"], json!(["token"]));
}

#[tokio::test]
async fn what_cannot_be_signed_again_is_refused_with_the_remedy() {
    let rig = rig(KEYS, "aws_sigv4", "");
    let payload = |text| signed("s3", "/", &[("x-amz-content-sha256", text)]);
    let with = |header| get("/", &[("token", TOKEN), ("authorization", header)]);
    let body = |body| Incoming { method: "POST".into(), body, ..signed("sts", "/", &[]) };
    let lossy = "AWS4-HMAC-SHA256 Credential=a/1/r/s3/aws4_request,SignedHeaders=x-amz-meta-a_b,Signature=0";
    for (incoming, status, remedy) in [
        (payload("STREAMING-AWS4-HMAC-SHA256-PAYLOAD"), "400", "turn off chunked encoding"),
        (payload("STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER"), "400", "turn off chunked"),
        (payload("abc"), "400", "digest in hex"),
        (with("AWS4-ECDSA-P256-SHA256 Credential=a"), "400", "regional endpoint"),
        (with("AWS key:signature"), "400", "Signature Version 4"),
        (get("/", &[("token", TOKEN)]), "400", "using any keys"),
        (get("/?X-Amz-Signature=0", &[("token", TOKEN)]), "400", "send the request itself"),
        (signed("s3", "/?a=<b>\u{7f}", &[]), "400", "percent-encode"),
        (with(lossy), "500", "must pass all"),
        (body(Body::Withheld), "500", "`with_request_body`"),
        (body(Body::Partial("a".into())), "413", "max_body_bytes"),
        (
            Incoming { body_may_differ: true, ..body(Body::Whole("!".into())) },
            "500",
            "pack_as_bytes",
        ),
    ] {
        let got = message(&rig, incoming).await;
        assert!(got.starts_with(status) && got.contains(remedy), "{got}");
    }
}

#[tokio::test]
async fn unusable_credentials_are_named_and_not_shown() {
    for (value, why) in [
        ("s3cret", "not JSON"),
        (r#"{"SecretAccessKey": "s3cret"}"#, "no `AccessKeyId`"),
        (r#"{"AccessKeyId": "s3cret", "SecretAccessKey": 1}"#, "no `SecretAccessKey`"),
        (r#"{"AccessKeyId": "a", "SecretAccessKey": "b", "Token": "s3cret\nx"}"#, "control"),
    ] {
        let got = message(&rig(value, "aws_sigv4", ""), signed("s3", "/", &[])).await;
        assert!(got.starts_with("503") && got.contains(why) && !got.contains("s3cret"), "{got}");
    }
}

#[tokio::test]
async fn the_policy_sees_the_scope_that_is_signed_whatever_plugins_do_to_the_header() {
    let policy = format!(
        "{POLICY}\ndeny.request if input.request.aws == {{\"service\": \"iam\", \"region\": \"eu-west-1\"}}"
    );
    let rego = json!(
        "package envoy.authz\nallow := {\"allowed\": true, \"request_headers_to_remove\": [\"authorization\"]}"
    );
    let rest = format!(
        "variables: {{key: {{value: {}, as: aws_sigv4}}}}
routes: [{{uri: /*, plugins: {{ezoidc: {{token_from: {{header: token}}}}, opa: {{input: envoy, rego: {rego}}}}}}}]",
        json!(KEYS)
    );
    let rig = Rig::new(&policy, &rest);
    assert_refused(&rig.check(signed("iam", "/", &[])).await, &["403"]);
    assert!(rig.check(signed("sts", "/", &[])).await["set"]["authorization"].is_string());
}
