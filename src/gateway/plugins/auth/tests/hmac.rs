//! Tests of the `hmac-auth` plugin.

use super::*;
use aws_lc_rs::hmac;

const DATE: &str = "Thu, 01 Jan 1970 00:20:00 GMT";
const DIGEST: &str = "SHA-256=RBNvo1WzZ4oRRq0W9+hknpT7T8If536DEMBg9hyq/4o=";

/// A POST whose signature covers `lines`.
fn signed_post(target: &str, names: &str, lines: &str, headers: &[(&str, &str)]) -> Incoming {
    let signature =
        hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, b"s"), format!("id\n{lines}").as_bytes());
    let header = format!(
        r#"Signature keyId="id", algorithm="hmac-sha256",headers="{names}",signature="{}""#,
        STANDARD.encode(signature)
    );
    Incoming {
        method: "POST".into(),
        body: Body::Whole("{}".into()),
        ..get(target, &[headers, &[("authorization", &header)]].concat())
    }
}

/// `want` is `allow`, or a part of the log's detail.
async fn assert_judged(settings: &str, incoming: Incoming, want: &str) {
    let rig = with(&format!("hmac-auth: {{{settings}}}"), "hmac-auth: {key_id: id, secret_key: s}");
    let outcome = rig.decide(incoming).await.outcome;
    let got = outcome.cause().map_or("allow", |(_, detail)| detail.unwrap());
    assert!(
        got == want || (want != "allow" && got.contains(want)),
        "{settings}: {got}, and not {want}"
    );
}

#[tokio::test]
async fn hmac_auth() {
    let (names, lines, headers) = (
        "@request-target date",
        format!("POST /a b?x=%2F\ndate: {DATE}\n"),
        [("date", DATE), ("digest", DIGEST)],
    );
    let usual = |target| signed_post(target, names, &lines, &headers);
    let date_only = || signed_post("/", "date", &format!("date: {DATE}\n"), &headers);
    let validating = "validate_request_body: true";
    for (settings, incoming, want) in [
        ("", usual("/a%20b?x=%2F"), "allow"),
        (
            "",
            signed_post("/a%20b", names, &format!("POST /a%20b\ndate: {DATE}\n"), &headers),
            "allow",
        ),
        ("", usual("/a%20b?x=/"), "the signature is wrong"),
        ("", usual("/a%20b%3Fx=%252F"), "the signature is wrong"),
        ("", Incoming { method: "PUT".into(), ..usual("/a%20b?x=%2F") }, "the signature is wrong"),
        ("clock_skew: 199", usual("/a%20b?x=%2F"), "further from our clock"),
        ("allowed_algorithms: [hmac-sha512]", usual("/a%20b?x=%2F"), "`allowed_algorithms`"),
        ("signed_headers: [X-Tenant]", usual("/a%20b?x=%2F"), "does not list `X-Tenant`"),
        ("", signed_post("/", names, "POST /\n", &[]), "`Date` is missing"),
        ("", date_only(), "does not list `@request-target`"),
        ("allow_unsigned: ['@request-target']", date_only(), "allow"),
        (
            "",
            signed_post(
                "/%0Adigest:%20a",
                names,
                &format!("POST /\ndigest: a\ndate: {DATE}\n"),
                &headers,
            ),
            "the signature is wrong",
        ),
        (validating, usual("/a%20b?x=%2F"), "does not list `digest`"),
    ] {
        assert_judged(settings, incoming, want).await;
    }
    let (rig, invalid) = (with("hmac-auth: {}", ""), "401 client request can't be validated");
    assert_eq!(rig.ask("/", &[]).await, format!("{invalid}: missing Authorization header"));
    assert_eq!(
        rig.ask("/", &[("authorization", "Basic x")]).await,
        format!("{invalid}: Authorization header does not start with 'Signature'")
    );
    assert_eq!(rig.ask("/", &[("authorization", "Signature keyId=\"")]).await, invalid);
}

fn with_digest(digest: &str) -> Incoming {
    signed_post(
        "/",
        "@request-target date Digest",
        &format!("POST /\ndate: {DATE}\nDigest: {digest}\n"),
        &[("date", DATE), ("digest", digest)],
    )
}

#[tokio::test]
async fn a_body_under_a_signed_digest_is_verified() {
    let tampered = || Incoming { body: Body::Whole("[]".into()), ..with_digest(DIGEST) };
    let withheld = || Incoming { body: Body::Withheld, ..with_digest(DIGEST) };
    let sha512 = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA512, b"{}");
    let sha512 = STANDARD.encode(sha512);
    let (both, with_wrong) = (format!("md5=a, sha-512={sha512}"), format!("{DIGEST},SHA-512=AAAA"));
    let with_content_digest = |text: &str| {
        let lines = format!("POST /\ndate: {DATE}\ncontent-digest: {text}\n");
        let headers = [("date", DATE), ("content-digest", text)];
        signed_post("/", "@request-target date content-digest", &lines, &headers)
    };
    for (settings, incoming, want) in [
        ("", with_digest(DIGEST), "allow"),
        ("", with_digest(&both), "allow"),
        ("", tampered(), "not that of the body"),
        ("", with_digest(&with_wrong), "not that of the body"),
        ("", with_digest("MD5=a"), "in SHA-256 or SHA-512"),
        ("", with_content_digest(&format!("sha-512=:{sha512}:")), "allow"),
        ("", with_content_digest("sha-256=:AAAA:"), "not that of the body"),
        (
            "",
            withheld(),
            "`validate_request_body: false`, hmac-auth reads the request body; set `with_request_body`",
        ),
        ("validate_request_body: false", tampered(), "allow"),
        ("validate_request_body: false", withheld(), "allow"),
    ] {
        assert_judged(settings, incoming, want).await;
    }
}

#[tokio::test]
async fn a_required_digest_is_of_the_whole_body() {
    let validating = "validate_request_body: true";
    for (settings, incoming, want) in [
        (validating, with_digest(DIGEST), "allow"),
        (validating, with_digest("SHA-256=AAAA"), "not that of the body"),
        (
            validating,
            Incoming { body: Body::Withheld, ..with_digest(DIGEST) },
            "set `with_request_body`",
        ),
        (
            &format!("{validating}, anonymous_consumer: guest"),
            Incoming { body: Body::Partial("{}".into()), ..with_digest(DIGEST) },
            "a part of it",
        ),
        (
            &format!("{validating}, max_req_body_size: 1"),
            with_digest(DIGEST),
            "`max_req_body_size`",
        ),
    ] {
        assert_judged(settings, incoming, want).await;
    }
}

#[test]
fn a_routes_restriction_in_a_credential_is_an_error() {
    for (id, loads) in [("key_id", false), ("access_key", true)] {
        let config = format!(
            "routes: []\nconsumers: [{{username: a, plugins: {{hmac-auth: {{{id}: a, secret_key: s, clock_skew: 5}}}}}}]"
        );
        let (snapshot, found) = load_files(&[("config.yaml", config.as_bytes())]);
        assert!(snapshot.is_some() == loads && found.contains("on the route"), "{found}");
    }
}
