//! Tests of the errors and warnings about `openid-connect` settings.

use super::*;

#[test]
fn each_mistake_is_named() {
    let session = |more: &str| format!("session: {{{SECRET}, {more}}}");
    let login = |more: &str| format!("{more}, {}", session(""));
    for (settings, loads, words) in [
        (String::new(), false, "needs `session.secret`"),
        ("session: {secret: [sixteen-characters, short]}".into(), false, "16 characters"),
        ("bearer_only: true".into(), false, "introspection needs `client_secret`"),
        ("bearer_only: true, public_key: none".into(), false, "`public_key` is not usable"),
        ("bearer_only: true, use_jwks: true, claim_validator: {audience: {match_with_client_id: false}}".into(), true, "whichever client"),
        (login("use_pkce: false"), false, "`client_secret` or PKCE"),
        (login("use_pkcs: true"), false, "use_pkce"),
        (login("timeout: 0"), false, "1 to 60 seconds"),
        (login("redirect_uri: //evil.example"), false, "starts with one `/`"),
        (login("logout_path: 'https://a.example/out'"), false, "is not a path"),
        (login("redirect_uri: /logout"), false, "are one path"),
        (login("authorization_params: {max_age: 1h}"), false, "in whole seconds"),
        (login("authorization_params: {state: x}"), false, "sets `state` itself"),
        (login("authorization_params: {response_mode: form_post}"), false, "only its query"),
        (login("token_endpoint_auth_method: private_key_jwt"), false, "`client_rsa_private_key`"),
        (login("token_signing_alg_values_expected: rs256"), false, "no algorithm `rs256`"),
        (login("claim_schema: {type: 5}"), false, "not a JSON Schema"),
        (login("claim_schema: {$ref: 'file:///schema.json'}"), false, "not a JSON Schema"),
        (login("claim_validator: {issuer: {valid_issuers: []}}"), false, "is empty"),
        (login("dpop: {enabled: true}"), false, "does not support `dpop`"),
        (login("anonymous_consumer: guest"), false, "needs `consumer_claim`"),
        (session("cookie_name: 'a;b'"), false, "`cookie_name` is not usable"),
        (session("cookie_path: '/;Domain=x'"), false, "`cookie_path` is not usable"),
        (session("cookie_same_site: None, cookie_secure: false"), false, "only if it is secure"),
        (session("storage: redis"), false, "needs `session.redis`"),
        (session("storage: redis, redis: {host: 'redis:6379'}"), false, "without a scheme or port"),
        (session("storage: redis, redis: {username: a}"), false, "its `password` too"),
        (session("storage: redis, redis: {ssl_key: a}"), false, "set `ssl: true`"),
        (session("storage: redis, redis: {ssl: true, ssl_key: a}"), false, "lacks its certificate"),
        (session("storage: redis, redis: {master: a}"), false, "without `sentinels`"),
        (session("storage: redis, redis: {sentinels: {host: a, port: 1}}"), false, "needs `master`"),
        (session("redis: {}"), false, "set `session.storage: redis`"),
    ] {
        let config = format!("routes: [{}]", route("/*", &settings));
        let (snapshot, found) = load_files(&[("config.yaml", config.as_bytes())]);
        assert!(found.contains(words) && snapshot.is_some() == loads, "{settings}: {found}");
        assert!(!found.contains("sixteen-characters"), "{found}");
    }
}
