//! Tests of who gets a signed token.

use crate::gateway::plugins::auth::tests::with;
use crate::gateway::testing::*;

#[tokio::test]
async fn the_signing_endpoint_comes_after_its_routes_guards() {
    let rig = with(
        "public-api: {_meta: {priority: 99999}}, key-auth: {}",
        "key-auth: {key: a}, jwt-auth: {key: k, secret: s}",
    );
    for (target, status) in [
        ("/apisix/plugin/jwt/sign?key=k", 401),
        ("/apisix/plugin/jwt/sign?key=k&apikey=a", 200),
        ("/apisix/plugin/jwt/sign?apikey=a", 400),
        ("/apisix/plugin/jwt/sign?key=k&apikey=a&payload=[]", 400),
        ("/apisix/plugin/jwt/sign?key=a&apikey=a", 404),
        ("/other?key=k&apikey=a", 404),
    ] {
        assert_eq!(rig.check(get(target, &[])).await["status"], status, "{target}");
    }
    assert_eq!(
        with("", "jwt-auth: {key: k, secret: s}").ask("/apisix/plugin/jwt/sign?key=k", &[]).await,
        "allow"
    );
}

#[tokio::test]
async fn a_caller_gets_only_its_own_token_unless_it_is_whitelisted() {
    let listing = |more: &str| format!("key-auth: {{}}, consumer-restriction: {{{more}}}");
    let (anyone, never) = ("allow_anonymous_signing: true", "filter: [[arg_never, ==, a]]");
    for (top, plugins, query, status) in [
        ("", "", "key=ana", 401),
        ("", "ip-restriction: {whitelist: [192.0.2.1]}", "key=ana", 401),
        ("", "key-auth: {anonymous_consumer: ana}", "key=ana", 401),
        ("", "key-auth: {}", "key=ana&apikey=a", 200),
        ("", "key-auth: {}", "key=ana&apikey=b", 403),
        ("", &listing("whitelist: [bo]"), "key=ana&apikey=b", 200),
        ("", &listing("blacklist: [ana]"), "key=ana&apikey=b", 403),
        ("", &listing("whitelist: [bo], _meta: {dry_run: true}"), "key=ana&apikey=b", 403),
        ("", &listing("whitelist: [bo], _meta: {disable: true}"), "key=ana&apikey=b", 403),
        ("", &listing(&format!("whitelist: [bo], _meta: {{{never}}}")), "key=ana&apikey=b", 403),
        ("", &listing("type: route_id, whitelist: [sign]"), "key=ana&apikey=b", 403),
        ("", "key-auth: {}", "key=ana&apikey=c", 403),
        (anyone, "", "key=ana", 200),
        (anyone, "key-auth: {}", "key=ana&apikey=b", 200),
    ] {
        let config = format!(
            "{top}
routes: [{{id: sign, uri: /*, plugins: {{public-api: {{}}, {plugins}}}}}]
consumers:
  - {{username: ana, plugins: {{key-auth: {{key: a}}, jwt-auth: {{key: ana, secret: s}}}}}}
  - {{username: bo, plugins: {{key-auth: {{key: b}}}}}}
  - {{username: cy, plugins: {{key-auth: {{key: c}}, consumer-restriction: {{whitelist: [cy]}}}}}}"
        );
        let target = format!("/apisix/plugin/jwt/sign?{query}");
        let answer = load(&config, &[]).check(get(&target, &[])).await;
        assert_eq!(answer["status"], status, "{top} {plugins} {query}");
        let names_the_key = answer["body"].as_str().unwrap().contains("allow_anonymous_signing");
        assert_eq!(names_the_key, status != 200, "{answer}");
    }
}
