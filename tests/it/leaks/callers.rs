//! What callers prove themselves with, in a header, query or cookie, and the secrets of routes and consumers.

use crate::leaks::rig::{ADMIN_KEY, Rig, VIEWER_KEY, signature};
use crate::leaks::services::{FAILURES, Mood};
use crate::support::pki::Authority;
use crate::support::signer::{Signer, encode};
use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::json;

const ALLOWED: &str = "200 allowed";
const UNKNOWN: &str = "401 invalid:credential";
const REFUSED: &str = "403 denied:opa";

pub fn basic(user: &str, password: &str) -> String {
    format!("Basic {}", STANDARD.encode(format!("{user}:{password}")))
}

fn mac(secret: &str, message: &str) -> hmac::Tag {
    hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()), message.as_bytes())
}

fn jwt(rig: &Rig, place: &str, key: &str, secret: &str) -> String {
    let claims = json!({"key": key, "jti": uuid::Uuid::new_v4().to_string()});
    let message = format!("{}.{}", encode(r#"{"alg":"HS256"}"#), encode(claims.to_string()));
    let signed = encode(mac(secret, &message));
    rig.plant(place, &signed);
    format!("{message}.{signed}")
}

#[tokio::test]
async fn tokens_in_each_location() {
    let rig = Rig::start("callers.yaml").await;
    let token = |place, claims| rig.bearer(place, &claims).replace("Bearer ", "");
    let cookie = ("cookie", "theme=hush!cookie-beside-a-token!");
    let bearer = rig.bearer("bearer-token", &json!({}));
    for header in [
        ("authorization", &*bearer),
        ("authorization", &basic("git", &token("token-as-password", json!({})))),
        ("x-own", &token("token-in-own-header", json!({}))),
    ] {
        rig.ask("/token", &[header, cookie], ALLOWED).await;
        rig.ask("/token?refuse=1", &[header, cookie], "403 denied:request").await;
    }
    let cookies = format!("own={}; {}", token("token-in-own-cookie", json!({})), cookie.1);
    rig.ask("/token", &[("cookie", &cookies)], ALLOWED).await;
    rig.ask("/token?refuse=1", &[("cookie", &cookies)], "403 denied:request").await;
    let unused = format!("/token?refuse=1&own={}", token("token-beside-the-used-one", json!({})));
    rig.ask(&unused, &[("authorization", &bearer), cookie], "403 denied:request").await;
    let target = format!("/token?own={}", token("token-in-own-parameter", json!({})));
    rig.ask(&target, &[cookie], ALLOWED).await;
    rig.ask(&format!("{target}&refuse=1"), &[cookie], "403 denied:request").await;
    let forged = Signer::new("ES256", "first").token(&rig.issuer.claims(&json!({})));
    rig.plant("forged-token", signature(&forged));
    for (token, reason) in [
        (token("expired-token", json!({"exp": 1})), "invalid:claims:exp"),
        (token("token-for-another", json!({"aud": "another"})), "invalid:claims:aud"),
        (token("token-of-a-stranger", json!({"iss": "another"})), "invalid:claims:iss"),
        (forged, "invalid:kid"),
        ("hush!opaque-token!".to_owned(), "invalid:jwt"),
    ] {
        let bearer = format!("Bearer {token}");
        rig.ask("/token", &[("authorization", &bearer)], &format!("401 {reason}")).await;
        assert_eq!(rig.variables(&bearer, &json!({})).await.0, 401);
    }
    let keyless = rig.bearer("token-without-keys", &json!({"iss": "https://keyless.example.com"}));
    rig.ask("/token", &[("authorization", &keyless)], "503 unavailable:keys").await;
    rig.assert_holds(&rig.services.heard(), "jwks-url-password jwks-url-parameter");
    rig.ask("/token", &[("authorization", "hush!token-without-scheme!")], "401 invalid:jwt").await;
    let header = [("authorization", &*bearer)];
    rig.ask("/nowhere?access_token=hush!unrouted-parameter!", &header, "404 denied:route").await;
    rig.ask("/a/../b?access_token=hush!parameter-of-a-bad-path!", &header, "400 invalid:request")
        .await;
    assert_eq!(rig.variables(&bearer, &json!({"password": "hush!param!"})).await.0, 200);
    assert_eq!(rig.variables(&bearer, &json!("hush!params-of-a-wrong-type!")).await.0, 400);
    rig.server.process.line_with("ezoidc saw").await;
    rig.run_check_and_cases().await;
    rig.assert_shows_only(&[]).await;
}

#[tokio::test]
async fn api_keys_in_each_location() {
    let rig = Rig::start("callers.yaml").await;
    for place in
        ["env-reference", "env-reference-field", "expanded-environment", "secret-reference"]
    {
        rig.ask("/key", &[("apikey", &format!("hush!{place}!"))], ALLOWED).await;
    }
    let key = [("apikey", "hush!api-key!")];
    rig.ask("/key?refuse=1", &key, REFUSED).await;
    rig.ask("/tenant", &key, ALLOWED).await;
    rig.ask("/multi", &key, ALLOWED).await;
    rig.ask("/key?apikey=hush%21api-key%21", &[], ALLOWED).await;
    rig.ask("/own-key?refuse=1", &[("x-pin", "hush!api-key!")], REFUSED).await;
    rig.ask("/own-key?refuse=1&p=hush!api-key!", &[], REFUSED).await;
    rig.ask("/key?apikey=hush!key-in-the-unread-query!", &key, ALLOWED).await;
    rig.ask("/key", &[("apikey", "hush!expired-key!")], UNKNOWN).await;
    rig.ask("/own-key?p=hush!unknown-key!", &[], UNKNOWN).await;
    rig.ask("/guest", &[("apikey", "hush!key-of-a-guest!")], ALLOWED).await;
    rig.ask("/matched", &[("x-api-key", "hush!route-condition!")], ALLOWED).await;
    rig.ask("/matched", &[("x-api-key", "hush!unmatched-key!")], "404 denied:route").await;
    rig.ask("/blocked?apikey=hush!blocked-key!", &[], "403 denied:uri").await;
    rig.ask("/dry-run?apikey=hush!dry-run-key!", &[], ALLOWED).await;
    let counted = [("apikey", "hush!counted-key!")];
    assert_eq!(rig.check("/counted", &counted).await.verdict, ALLOWED);
    rig.ask("/counted", &counted, "503 denied:limit").await;
    rig.server.process.line_with("opa saw").await;
    rig.assert_holds(
        &rig.services.heard(),
        "secrets-vault-token refused-vault-token jwt-vault-token",
    );
    rig.assert_shows_only(&[]).await;
}

#[tokio::test]
async fn passwords_and_signatures() {
    let rig = Rig::start("callers.yaml").await;
    let date = httpdate::fmt_http_date(std::time::SystemTime::now());
    let signed = |place, target, secret| {
        let signed = STANDARD.encode(mac(secret, &format!("shop\nGET {target}\ndate: {date}\n")));
        rig.plant(place, &signed);
        let fields = r#"keyId="shop",algorithm="hmac-sha256",headers="@request-target date""#;
        format!(r#"Signature {fields},signature="{signed}""#)
    };
    // Whoever learns the signature that a refused request should have had can send it.
    signed("expected-signature", "/hmac?wrong", "hush!hmac-secret!");
    let own = |place| jwt(&rig, place, "shop", "hush!jwt-secret!");
    for (target, authorization, expected) in [
        ("/basic", basic("shop", "hush!basic-password!"), ALLOWED),
        ("/basic?refuse=1", basic("shop", "hush!basic-password!"), REFUSED),
        ("/basic", basic("shop", "hush!wrong-password!"), UNKNOWN),
        ("/basic", basic("hush!key-as-user!", ""), UNKNOWN),
        ("/multi", "Basic hush!password-not-encoded!".to_owned(), UNKNOWN),
        ("/hmac", signed("signature", "/hmac", "hush!hmac-secret!"), ALLOWED),
        ("/hmac?refuse=1", signed("signature", "/hmac?refuse=1", "hush!hmac-secret!"), REFUSED),
        ("/hmac?wrong", signed("wrong-signature", "/hmac?wrong", "another"), UNKNOWN),
        ("/multi", "Signature hush!malformed-signature!".to_owned(), UNKNOWN),
        ("/jwt?refuse=1", format!("Bearer {}", own("jwt-in-header")), REFUSED),
        ("/jwt", jwt(&rig, "jwt-by-vault", "vaulted", "hush!jwt-secret-in-vault!"), ALLOWED),
        ("/jwt", jwt(&rig, "wrong-jwt", "shop", "another"), UNKNOWN),
    ] {
        rig.ask(target, &[("authorization", &authorization), ("date", &date)], expected).await;
    }
    rig.ask(&format!("/jwt?jwt={}", own("jwt-in-query")), &[], ALLOWED).await;
    rig.ask("/jwt", &[("cookie", &format!("jwt={}", own("jwt-in-cookie")))], ALLOWED).await;
    let issued =
        rig.check("/apisix/plugin/jwt/sign?key=shop", &[("apikey", "hush!api-key!")]).await;
    rig.plant("issued-jwt", signature(issued.body.trim()));
    rig.ask("/jwt", &[("authorization", issued.body.trim())], ALLOWED).await;
    rig.assert_shows_only(&[("issued-jwt", &["Check replies"])]).await;
}

#[tokio::test]
async fn services_that_plugins_call() {
    let rig = Rig::start("callers.yaml").await;
    let header = [("authorization", "Bearer hush!relayed-token!")];
    rig.assert_holds(&rig.ask("/service", &header, ALLOWED).await.upstream, "forward-auth-grant");
    rig.ask("/remote", &header, ALLOWED).await;
    for mood in FAILURES {
        rig.services.set(mood);
        let (service, remote) = match mood {
            Mood::Echoing(200) => (ALLOWED.to_owned(), "500 error:policy"),
            Mood::Echoing(status) => (format!("{status} denied:forward-auth"), "503 error:policy"),
            _ => ("403 unavailable:service".to_owned(), "403 error:policy"),
        };
        rig.ask("/service", &header, &service).await;
        rig.ask("/remote", &header, remote).await;
        assert!(rig.reload(&rig.config).await);
    }
    rig.assert_holds(
        &rig.services.heard(),
        "forward-auth-url forward-auth-header opa-url-password",
    );
    // `forward-auth` relays its service's refusal as it is.
    let relayed =
        ["relayed-token", "forward-auth-url", "forward-auth-header", "reply-of-a-wrong-type"];
    rig.assert_shows_only(
        &relayed.map(|place| (place, &["Check replies", "forward-auth replies"][..])),
    )
    .await;
}

#[tokio::test]
async fn redis_passwords() {
    let rig = Rig::start("callers.yaml").await;
    for target in ["/redis", "/redis-down", "/cluster", "/sentinel"] {
        rig.ask(target, &[], "500 error:limit").await;
    }
    rig.assert_holds(&rig.redis.heard(), "redis-password cluster-password sentinel-password");
    rig.assert_shows_only(&[]).await;
}

#[tokio::test]
async fn the_key_of_a_client_certificate_for_redis() {
    let (rig, ours) = (Rig::start("callers.yaml").await, Authority::new().issue("ezauthz"));
    rig.plant_key("redis-client-key", &ours.key);
    let limit = |cert: &str, key: &str| {
        serde_json::json!({"limit-count": {
            "count": 1, "time_window": 600, "policy": "redis", "redis_host": "127.0.0.1",
            "redis_port": rig.redis.port, "redis_timeout": 100, "redis_ssl": true,
            "redis_ssl_cert": cert, "redis_ssl_key": key,
        }})
    };
    let login = |cert: &str, key: &str| {
        serde_json::json!({"openid-connect": {
            "discovery": format!("{}/.well-known/openid-configuration", rig.services.recorder.url),
            "client_id": "site", "client_secret": "hush!tls-client-secret!",
            "session": {
                "secret": "hush!tls-session-secret!", "storage": "redis",
                "redis": {"port": rig.redis.port, "ssl": true, "ssl_cert": cert, "ssl_key": key},
            },
        }})
    };
    let (cert, key, both) = (&*ours.cert, &*ours.key, ours.cert.clone() + &ours.key);
    for (cert, key, status) in [(key, cert, 400), (&*both, key, 400), (cert, key, 201)] {
        for (name, plugins) in [("tls-limit", limit(cert, key)), ("tls-login", login(cert, key))] {
            let route = serde_json::json!({"uri": format!("/{name}*"), "plugins": plugins});
            let line = format!("PUT /apisix/admin/routes/{name}");
            let (got, reply) = rig.admin(ADMIN_KEY, &line, &route.to_string()).await;
            assert_eq!(got, status, "{reply}");
        }
    }
    let (_, listed) = rig.admin(VIEWER_KEY, "GET /apisix/admin/routes", "").await;
    assert_eq!(listed.matches("BEGIN CERTIFICATE").count(), 2);
    rig.ask("/tls-limit", &[], "500 error:limit").await;
    rig.assert_shows_only(&[]).await;
}
