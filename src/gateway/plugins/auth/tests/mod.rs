//! Tests of the plugins that authenticate consumers.

mod hmac;

use crate::gateway::chain::CredentialLocation;
use crate::gateway::testing::*;
use crate::token::tests::signer::{Signer, encode};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;

const ANA: &str = "allow x-consumer-username=ana";

/// One route with these plugins, and the consumer `ana` with these credentials. The clock is at 1000.
pub fn with(plugins: &str, credentials: &str) -> Rig {
    load(
        &format!(
            "routes: [{{uri: /*, plugins: {{{plugins}}}}}]\nconsumers: [{{username: guest}}, {{username: ana, plugins: {{{credentials}}}}}]"
        ),
        &[],
    )
}

#[tokio::test]
async fn a_refusal_is_apisixs_to_the_byte() {
    let refused = with("key-auth: {realm: shop}", "").check(get("/", &[])).await;
    let headers = json!([
        ["content-type", "text/plain; charset=utf-8"],
        ["www-authenticate", "apikey realm=\"shop\""]
    ]);
    assert_eq!(
        refused,
        json!({"status": 401, "headers": headers, "body": "{\"message\":\"Missing API key in request\"}\n"})
    );
}

#[tokio::test]
async fn key_auth() {
    const INVALID: &str = "401 Invalid API key in request";
    let digest = hex::encode(aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, b"k").as_ref())
        .to_uppercase();
    let bearer = "key-auth: {header: Authorization, prefix: 'Bearer '}";
    for (plugin, credential, target, header, want) in [
        ("key-auth: ", "key: 007", "/", ("apikey", "007"), ANA),
        ("key-auth: {}", "key: k", "/?apikey=k", ("apikey", "wrong"), INVALID),
        ("key-auth: {}", "key: k", "/", ("apikey", "K"), INVALID),
        ("key-auth: {query: auth}", "key: a/b", "/?auth=a%2Fb", ("x", ""), ANA),
        ("key-auth: {}", &format!("key_sha256: {digest}"), "/", ("apikey", "k"), ANA),
        ("key-auth: {}", &format!("key_sha256: {digest}"), "/", ("apikey", &digest), INVALID),
        (bearer, "key: k", "/", ("authorization", "bearer k"), ANA),
        (bearer, "key: k", "/", ("authorization", "k"), INVALID),
        (bearer, "key: k", "/?apikey=k", ("x", ""), ANA),
        ("key-auth: {}", "key: k, expires_at: 1001", "/", ("apikey", "k"), ANA),
        ("key-auth: {}", "key: k, expires_at: 1970-01-01T00:16:40Z", "/", ("apikey", "k"), INVALID),
        ("key-auth: {}", "key: k, _meta: {disable: true}", "/", ("apikey", "k"), INVALID),
        (
            "key-auth: {anonymous_consumer: guest}",
            "key: k",
            "/",
            ("apikey", "wrong"),
            "allow x-consumer-username=guest",
        ),
        (
            "key-auth: {anonymous_consumer: gone}",
            "key: k",
            "/",
            ("x", ""),
            "401 Invalid user authorization",
        ),
        (
            "key-auth: {hide_credentials: true}",
            "key: k",
            "/?apikey=other",
            ("apikey", "k"),
            &format!("{ANA} -apikey"),
        ),
        (
            "key-auth: {hide_credentials: true}",
            "key: k",
            "/?apikey=k&a",
            ("apikey", "k"),
            &format!("{ANA} -apikey /?a"),
        ),
        (
            "key-auth: {hide_credentials: true, anonymous_consumer: guest}",
            "key: k",
            "/?apikey=a",
            ("apikey", "b"),
            "allow x-consumer-username=guest -apikey /",
        ),
    ] {
        let rig = with(plugin, &format!("key-auth: {{{credential}}}"));
        assert_eq!(
            rig.ask(target, &[header]).await,
            want,
            "{plugin} {credential} {target} {header:?}"
        );
    }
}

#[tokio::test]
async fn credentials_have_ids_and_ends_of_their_own() {
    let rig = load(
        r"
routes: [{uri: /*, plugins: {key-auth: {}}}]
credentials: [{id: ana/credentials/old, expires_at: 1970-01-01, plugins: {key-auth: {key: old}}}]
consumers:
  - {id: ana/credentials/new, plugins: {key-auth: {key: new}}}
  - {username: ana, labels: {custom_id: c7}, plugins: {key-auth: {key: own}}}
",
        &[],
    );
    let named = "allow x-consumer-custom-id=c7 x-consumer-username=ana";
    assert_eq!(rig.ask("/?apikey=new", &[]).await, format!("{named} x-credential-identifier=new"));
    assert_eq!(
        rig.ask("/?apikey=own", &[("x-credential-identifier", "new")]).await,
        format!("{named} -x-credential-identifier")
    );
    assert_eq!(
        rig.decide(get("/?apikey=old", &[])).await.outcome.cause().unwrap().1,
        Some("key-auth: the credential of `ana` has expired")
    );
}

#[tokio::test]
async fn basic_auth() {
    let rig = with("basic-auth: {}", "basic-auth: {username: svc, password: 'pa:ss: wörd'}");
    let right = &*format!("{ANA} -authorization");
    let (wrong, malformed) =
        ("401 Invalid user authorization", "401 Invalid authorization in request");
    for (scheme, pair, want) in [
        ("Basic", "svc:pa:ss: wörd", right),
        ("bASIC ", "svc:pa:ss: wörd", right),
        ("Basic", "svc:pa", wrong),
        ("Basic", "svc:pa:ss:wörd", wrong),
        ("Basic", " svc:pa:ss: wörd", wrong),
        ("Basic", "svc:", wrong),
        ("Basic", "svc", malformed),
        ("Bearer", "svc:pa:ss: wörd", malformed),
    ] {
        assert_eq!(
            rig.ask("/", &[("authorization", &format!("{scheme} {}", STANDARD.encode(pair)))])
                .await,
            want,
            "{scheme} {pair}"
        );
    }
    assert_eq!(rig.ask("/", &[]).await, "401 Missing authorization in request");
}

fn signed(algorithm: &str, secret: &[u8], claims: &Json) -> String {
    let header = jsonwebtoken::Header::new(algorithm.parse().unwrap());
    jsonwebtoken::encode(&header, claims, &jsonwebtoken::EncodingKey::from_secret(secret).unwrap())
        .unwrap()
}

#[tokio::test]
async fn jwt_auth_fails_in_apisixs_order() {
    const FAILED: &str = "401 failed to verify jwt";
    let token = |claims: Json| signed("HS256", b"s", &claims);
    let unsigned = format!("{}.{}.", encode(r#"{"alg":"none"}"#), encode(r#"{"key":"k"}"#));
    for (plugin, credential, token, want) in [
        ("", "", token(json!({"key": "k"})), ANA),
        ("", "", "a.b".to_owned(), "401 JWT token invalid"),
        ("", "", token(json!({"iss": "k"})), "401 missing user key in JWT token"),
        ("key_claim_name: iss", "", token(json!({"iss": "k"})), ANA),
        ("", "", token(json!({"key": ["k"]})), "401 Invalid user key in JWT token"),
        ("", "", signed("HS256", b"other", &json!({"key": "k"})), FAILED),
        ("", "", signed("HS512", b"s", &json!({"key": "k"})), FAILED),
        ("", "", unsigned, FAILED),
        ("", "", token(json!({"key": "k", "exp": 1001, "nbf": 999})), ANA),
        ("", "", token(json!({"key": "k", "exp": 1000})), FAILED),
        ("", "", token(json!({"key": "k", "exp": "2000"})), FAILED),
        ("", "", token(json!({"key": "k", "nbf": 1005})), FAILED),
        ("", "lifetime_grace_period: 10", token(json!({"key": "k", "exp": 995, "nbf": 1005})), ANA),
        ("claims_to_verify: [exp]", "", token(json!({"key": "k"})), FAILED),
        ("claims_to_verify: [exp]", "", token(json!({"key": "k", "exp": 1001})), ANA),
        (
            "claims_to_verify: [exp]",
            "",
            token(json!({"key": "k", "exp": 1001, "nbf": 2000})),
            FAILED,
        ),
        ("claims_to_verify: [nbf]", "", token(json!({"key": "k", "exp": 1000, "nbf": 1})), FAILED),
    ] {
        let rig = with(
            &format!("jwt-auth: {{{plugin}}}"),
            &format!("jwt-auth: {{key: k, secret: s, {credential}}}"),
        );
        assert_eq!(
            rig.ask("/", &[("authorization", &token)]).await,
            want,
            "{plugin} {credential} {token}"
        );
    }
}

#[tokio::test]
async fn jwt_auth_looks_in_three_places_and_hides_only_the_token() {
    let rig = with(
        "jwt-auth: {hide_credentials: true}",
        "jwt-auth: {key: k, secret: /w==, base64_secret: true}",
    );
    let token = signed("HS256", &[0xff], &json!({"key": "k"}));
    let (query, cookie) =
        (format!("/?z=%2f&jwt={token}&a"), format!("a=\"x y\"; jwt={token};b=%3D,"));
    assert_eq!(
        rig.ask("/", &[("authorization", &format!("bearer {token}"))]).await,
        format!("{ANA} -authorization")
    );
    assert_eq!(rig.ask(&query, &[("cookie", "jwt=other")]).await, format!("{ANA} /?z=%2f&a"));
    assert_eq!(
        rig.ask("/", &[("cookie", &cookie)]).await,
        "allow cookie=a=\"x y\";b=%3D, x-consumer-username=ana"
    );
    assert_eq!(
        rig.ask("/", &[("cookie", &format!("jwt={token}"))]).await,
        format!("{ANA} -cookie")
    );
    assert_eq!(rig.ask(&query, &[("authorization", "x")]).await, "401 JWT token invalid");
    assert_eq!(rig.ask("/", &[]).await, "401 Missing JWT token in request");
}

#[tokio::test]
async fn every_algorithm_verifies_and_signs() {
    for algorithm in [
        "RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA",
        "HS256", "HS384", "HS512",
    ] {
        let claims = json!({"key": "k"});
        let (token, keys) = if algorithm.starts_with("HS") {
            (signed(algorithm, b"s", &claims), json!({"secret": "s"}))
        } else {
            let signer = Signer::new(algorithm, "");
            let pair = rcgen::KeyPair::try_from(signer.pkcs8()).unwrap();
            (
                signer.token(&claims),
                json!({"public_key": pair.public_key_pem(), "private_key": pair.serialize_pem()}),
            )
        };
        let credential = format!(
            "{{key: k, algorithm: {algorithm}, exp: 50, {}",
            &keys.to_string().split_off(1)
        );
        let routes =
            "[{uri: /*, plugins: {jwt-auth: {}}}, {uri: /apisix/*, plugins: {public-api: {}}}]";
        let rig = load(
            &format!(
                "allow_anonymous_signing: true\nroutes: {routes}\nconsumers: [{{username: ana, plugins: {{jwt-auth: {credential}}}}}]"
            ),
            &[],
        );
        assert_eq!(rig.ask("/", &[("authorization", &token)]).await, ANA, "{algorithm}");
        let tampered = token.replace(&encode(claims.to_string()), &encode(r#"{"key": "k"}"#));
        assert_eq!(rig.ask("/", &[("authorization", &tampered)]).await, "401 failed to verify jwt");

        let issued = rig
            .check(get(
                r#"/apisix/plugin/jwt/sign?key=k&payload={"key":"x","exp":9999,"a":1}"#,
                &[],
            ))
            .await;
        let issued = issued["body"].as_str().unwrap();
        assert_eq!(
            serde_json::Value::from(crate::base::jose::unverified_claims(issued).unwrap()),
            json!({"key": "k", "exp": 1050, "a": 1})
        );
        assert_eq!(rig.ask("/", &[("authorization", issued)]).await, ANA, "{algorithm}");
    }
}

#[tokio::test]
async fn multi_auth_takes_the_first_that_passes() {
    let plugins = "multi-auth: {auth_plugins: [{basic-auth: {hide_credentials: true}}, {key-auth: {hide_credentials: true}}]}";
    let rig = with(plugins, "key-auth: {key: k}, basic-auth: {username: a, password: b}");
    assert_eq!(
        rig.ask("/", &[("authorization", "Basic YTpi"), ("apikey", "x")]).await,
        format!("{ANA} -authorization")
    );
    assert_eq!(
        rig.ask("/", &[("authorization", "Basic YTpj"), ("apikey", "k")]).await,
        format!("{ANA} -apikey -authorization")
    );
    assert_eq!(rig.ask("/", &[("apikey", "x")]).await, "401 Authorization Failed");
    let both = with(
        "key-auth: {}, basic-auth: {}",
        "key-auth: {key: k}, basic-auth: {username: a, password: b}",
    );
    assert_eq!(
        both.ask("/", &[("authorization", "Basic YTpi")]).await,
        "401 Missing API key in request"
    );
}

#[tokio::test]
async fn a_password_and_the_proxys_credential_stay_here_by_default() {
    let multi =
        |first: &str, second: &str| format!("multi-auth: {{auth_plugins: [{first}, {second}]}}");
    let (basic, key) = (("authorization", "Basic YTpi"), ("apikey", "k"));
    let (other, proxy) = (("authorization", "Bearer other"), ("proxy-authorization", "k"));
    let (kept, for_proxy) =
        ("basic-auth: {hide_credentials: false}", "key-auth: {header: Proxy-Authorization}");
    for (plugins, headers, removed) in [
        ("basic-auth: {}", &[basic][..], "authorization"),
        (
            "basic-auth: {anonymous_consumer: guest}",
            &[("authorization", "Basic YTpj")],
            "authorization",
        ),
        (&multi("basic-auth: {}", "key-auth: {}"), &[basic, key], "authorization"),
        (&multi("key-auth: {}", "basic-auth: {}"), &[basic, key], "authorization"),
        (kept, &[basic], ""),
        ("basic-auth: {anonymous_consumer: guest}", &[other], ""),
        (&multi("key-auth: {}", kept), &[basic, key], ""),
        (&multi("key-auth: {}", "basic-auth: {}"), &[other, key], ""),
        (&multi(kept, "key-auth: {hide_credentials: true}"), &[basic, key], "apikey"),
        (for_proxy, &[proxy], "proxy-authorization"),
        (&multi(kept, for_proxy), &[basic, proxy], "proxy-authorization"),
        (&for_proxy.replace('}', ", hide_credentials: false}"), &[proxy], ""),
    ] {
        let rig = with(plugins, "key-auth: {key: k}, basic-auth: {username: a, password: b}");
        let want = json!(removed.split_whitespace().collect::<Vec<_>>());
        assert_eq!(rig.check(get("/", headers)).await["remove"], want, "{plugins} {headers:?}");
    }
}

#[test]
fn an_empty_group_id_does_not_drop_the_groups_guards() {
    let config = b"routes: []\nconsumers:\n- username: ana\n  group_id:\n";
    let (snapshot, found) = load_files(&[("config.yaml", config)]);
    assert!(snapshot.is_none() && found.contains("`group_id` is empty"), "{found}");
}

const VAULT: &str = "secrets: [{id: vault/1, uri: 'http://127.0.0.1:1', prefix: kv, token: t}]";

#[tokio::test]
async fn a_key_that_two_come_to_share_admits_neither() {
    let config = "routes: [{uri: /*, plugins: {key-auth: {}}}]
consumers:
  - {username: ana, plugins: {key-auth: {key: one}}}
  - {username: bo, plugins: {key-auth: {key: '$secret://vault/1/bo/key'}}}";
    let rig = load(&format!("{VAULT}\n{config}"), &[]);
    for (bos, status) in [("two", 200), ("one", 401)] {
        rig.snapshot.secrets.assume([("$secret://vault/1/bo/key".into(), bos.into())].into());
        assert_eq!(rig.decide(get("/?apikey=one", &[])).await.outcome.status(), status);
    }
}

#[test]
fn every_plugin_tells_where_it_reads_credentials() {
    let config = "routes: [{uri: /*, plugins: {key-auth: {header: '$secret://vault/1/a/b'}}}]
consumer_groups: [{id: g, plugins: {forward-auth: {uri: 'http://auth/', request_headers: [x-b]}}}]";
    let rig = load(&format!("{VAULT}\n{config}"), &[]);
    let request = get("/", &[("x-a", "1"), ("x-b", "2"), ("x-c", "3")]);
    let found = || {
        let credential_locations = rig.snapshot.router.credential_locations(&request);
        ["x-a", "x-b", "x-c"]
            .map(|name| credential_locations.contains(&CredentialLocation::Header(name.into())))
    };
    assert_eq!(found(), [true; 3]);
    rig.snapshot.secrets.assume([("$secret://vault/1/a/b".into(), "x-a".into())].into());
    assert_eq!(found(), [true, true, false]);
}
