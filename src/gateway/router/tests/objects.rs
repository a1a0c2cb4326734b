//! Tests of how the plugins of routes, services, consumers and other objects are merged.

use super::*;

/// A plugin that refuses everyone with `name` as its message, to show which object's plugin ran.
fn refusing(name: &str) -> String {
    format!("consumer-restriction: {{whitelist: [], rejected_msg: {name}}}")
}

#[tokio::test]
async fn the_nearest_whole_configuration_wins() {
    let levels = ["consumer", "group", "route", "config", "service"];
    // A limit that the second request exceeds.
    let limit = |name| {
        format!(
            "limit-count: {{count: 1, time_window: 9, rejected_code: 418, rejected_msg: {name}}}"
        )
    };
    for first in 0..levels.len() {
        let [consumer, group, route, config, service] =
            std::array::from_fn(
                |level| {
                    if level < first { String::new() } else { limit(levels[level]) }
                },
            );
        let rig = load(
            &format!(
                "routes: [{{uri: /*, service_id: 1, plugin_config_id: '2', plugins: {{{route}}}}}]
services: [{{id: '1', plugins: {{key-auth: {{}}, {service}}}}}]
plugin_configs: [{{id: 2, plugins: {{{config}}}}}]
consumer_groups: [{{id: g, plugins: {{{group}}}}}]
consumers: [{{username: ana, group_id: g, plugins: {{key-auth: {{key: k}}, {consumer}}}}}]"
            ),
            &[],
        );
        assert_eq!(rig.ask("/?apikey=k", &[]).await, "allow x-consumer-username=ana");
        assert_eq!(rig.ask("/?apikey=k", &[]).await, format!("418 {}", levels[first]));
    }
}

#[tokio::test]
async fn a_consumers_authorizing_plugin_replaces_its_groups() {
    let config = format!(
        "routes: [{{uri: /*, plugins: {{key-auth: {{}}}}}}]
consumer_groups: [{{id: g, plugins: {{{}}}}}]
consumers:
  - {{username: ana, group_id: g, plugins: {{key-auth: {{key: ana}}, consumer-restriction: {{whitelist: [ana]}}}}}}
  - {{username: bo, group_id: g, plugins: {{key-auth: {{key: bo}}}}}}",
        refusing("group")
    );
    let rig = load(&config, &[]);
    assert_eq!(rig.ask("/?apikey=ana", &[]).await, "allow x-consumer-username=ana");
    assert_eq!(rig.ask("/?apikey=bo", &[]).await, "403 group");
}

#[tokio::test]
async fn stages_come_before_owners() {
    let rig = load(
        &format!(
            r"
global_rules:
  - {{id: 1, plugins: {{uri-blocker: {{block_rules: [global], rejected_msg: global}}}}}}
  - {{id: 2, plugins: {{consumer-restriction: {{blacklist: [bo], _meta: {{filter: [[uri, ==, /]]}}}}}}}}
routes:
  - {{uri: /, plugins: {{key-auth: {{}}, uri-blocker: {{block_rules: [route], rejected_msg: route}}, {}}}}}
consumers:
  - username: ana
    plugins:
      key-auth: {{key: ana}}
      uri-blocker: {{block_rules: [own], rejected_msg: own}}
      consumer-restriction: {{whitelist: [], _meta: {{disable: true}}}}
  - {{username: bo, plugins: {{key-auth: {{key: bo}}, consumer-restriction: {{whitelist: [bo]}}}}}}
  - {{username: cy, group_id: gone, plugins: {{key-auth: {{key: cy}}}}}}
",
            refusing("restricted")
        ),
        &[],
    );
    for (target, want) in [
        ("/?route&global", "403 global"),
        ("/?route", "403 route"),
        ("/?own", "401 Missing API key in request"),
        ("/?apikey=ana&own", "403 own"),
        ("/?apikey=ana&route", "403 route"),
        ("/?apikey=ana", "allow x-consumer-username=ana"),
        ("/?apikey=bo", "403 The consumer_name is forbidden."),
        ("/?apikey=cy", "503 "),
        ("/other", "404 404 Route Not Found"),
        ("/other?global", "403 global"),
    ] {
        assert_eq!(rig.ask(target, &[]).await, want, "{target}");
    }
}

#[tokio::test]
async fn meta_skips_reorders_and_rewords() {
    let rig = load(
        r#"
routes:
  - uri: /order
    plugins:
      ip-restriction: {whitelist: [], message: address}
      uri-blocker: {block_rules: [.], rejected_msg: uri, _meta: {priority: 3001}}
  - {uri: /old, plugins: {key-auth: {disable: true}}}
  - {uri: /text, plugins: {key-auth: {_meta: {error_response: Go away}}}}
  - {uri: /json, plugins: {ezoidc: {_meta: {error_response: {code: 7}}}}}
  - uri: /filter
    plugins:
      forward-auth: {uri: "http://auth.example", upstream_headers: [X-User], _meta: {filter: [[arg_check, ==, 1]]}}
      ezoidc: {_meta: {filter: [[arg_token, ==, 1]]}}
  - {uri: /service, service_id: gone}
  - {uri: /config, plugin_config_id: gone}
policy: allow.request if subject
"#,
        &[],
    );
    for (target, want) in [
        ("/order", "403 uri"),
        ("/old", "allow"),
        ("/text", "401 Go away"),
        ("/json", "401 {\"code\":7}\n"),
        ("/filter", "allow -x-user"),
        ("/filter?check=1", "403 "),
        ("/filter?token=1", "401 invalid:jwt"),
        ("/service", "404 404 Route Not Found"),
        ("/config", "503 "),
    ] {
        assert_eq!(rig.ask(target, &[]).await, want, "{target}");
    }
}

const TENANTS: &str = r#"
policy: |
  allow.inject(name) if {
    name == input.consumer.labels.tenant
    not issuer; not subject; claims == {}
    input.consumer.group == "paying"
    input.request.headers["x-consumer-username"] == input.consumer.username
  }
variables:
  acme: {value: of-acme, header: x-api-key}
  other: {value: of-other, header: x-api-key}
consumer_groups: [{id: paying}]
consumers:
  - {username: ana, group_id: paying, labels: {tenant: acme}, plugins: {key-auth: {key: k}}}
  - {username: guest, group_id: paying, labels: {tenant: other}}
"#;

#[tokio::test]
async fn an_api_key_comes_in_and_its_tenants_credential_goes_out() {
    let (auth, ezoidc) = (
        "key-auth: {header: x-api-key, anonymous_consumer: guest}",
        "ezoidc: {identity: consumer}",
    );
    for rest in [
        format!("routes: [{{uri: /*, plugins: {{{auth}, {ezoidc}}}}}]"),
        format!(
            "routes: [{{uri: /*, plugins: {{{auth}}}}}]\nglobal_rules: [{{id: 1, plugins: {{{ezoidc}}}}}]"
        ),
    ] {
        let rig = load(&format!("{TENANTS}{rest}"), &[]);
        let allowed = "allow x-api-key=of-acme x-consumer-username=ana -authorization";
        assert_eq!(
            rig.ask("/", &[("x-api-key", "k"), ("x-consumer-username", "guest")]).await,
            allowed
        );
        assert_eq!(rig.ask("/?a=1&apikey=k", &[]).await, format!("{allowed} /?a=1"));
        assert_eq!(rig.ask("/", &[]).await, "401 invalid:jwt");
    }
}

#[tokio::test]
async fn opa_sees_the_consumer_and_none_of_its_secrets() {
    let rig = load(
        r#"
services: [{id: s, name: shop, upstream_id: 1, plugins: {key-auth: {hide_credentials: true, anonymous_consumer: guest}}}]
routes:
  - uri: /*
    service_id: s
    plugins: {opa: {policy: p, with_consumer: true, with_service: true, rego: "package p\nreason := input"}}
consumers:
  - {username: ana, labels: {custom_id: c7}}
  - {id: ana/credentials/k1, plugins: {key-auth: {key: s3cret}}}
  - {username: guest}
"#,
        &[],
    );
    let input = async |headers| parsed(&rig.check(get("/", headers)).await["body"]);
    let seen = input(&[("apikey", "s3cret")]).await;
    let consumer = json!({"username": "ana", "consumer_name": "ana", "id": "ana", "credential_id": "k1", "custom_id": "c7", "labels": {"custom_id": "c7"}});
    assert_eq!((&seen["consumer"], &seen["service"]["name"]), (&consumer, &json!("shop")));
    assert!(
        !seen.to_string().contains("s3cret") && seen["service"].get("upstream_id").is_none(),
        "{seen}"
    );
    let forged = input(&[("x-consumer-custom-id", "c7"), ("x_consumer_username", "ana")]).await;
    assert_eq!(
        forged["request"]["headers"],
        json!({"host": "API.example:8443", "x-consumer-username": "guest"})
    );
}

#[tokio::test]
async fn envoys_routes_bring_their_own_chains() {
    let rig = load(
        r"
routes: [{id: closed, uri: /*, plugins: {ip-restriction: {whitelist: []}}}]
global_rules: [{id: 1, plugins: {uri-blocker: {block_rules: [global], rejected_code: 418}}}]
consumers: [{username: ana, plugins: {key-auth: {key: k}}}]
",
        &[],
    );
    let ask = async |target, route_metadata| {
        brief(rig.decide(Incoming { route_metadata, ..get(target, &[]) }).await.outcome)
    };
    let list = json!({"plugins": [{"name": "key-auth"}, {"name": "uri-blocker", "conf": {"block_rules": ["x"], "rejected_code": 404}}]});
    for namespace in ["ezauthz", "envoy.filters.http.lua"] {
        for (target, want) in
            [("/?apikey=k", "allow x-consumer-username=ana"), ("/x", "404 "), ("/global", "418 ")]
        {
            assert_eq!(ask(target, json!({namespace: list})).await, want);
        }
    }
    assert_eq!(ask("/", json!({"ezauthz": {"plugins": []}})).await, "allow");
    assert_eq!(
        ask("/", json!({"envoy.filters.http.lua": {"other": 1}})).await,
        "403 Your IP address is not allowed"
    );
    for (wrong, cause) in [
        (json!({"plugin": []}), "write a list"),
        (json!({"plugins": {"key-auth": {}}}), "write a list"),
        (json!({"plugins": [{"name": "key-auht"}]}), "did you mean `key-auth`?"),
        (
            json!({"plugins": [{"name": "key-auth", "conf": {"haeder": "a"}}]}),
            "did you mean `header`?",
        ),
        (json!({"plugins": [{"name": "key-auth"}, {"name": "key-auth"}]}), "listed twice"),
        (
            json!({"plugins": [{"name": "forward-auth", "conf": {"uri": "http://a", "extra_headers": {"a": "$ENV://A"}}}]}),
            "not allowed there",
        ),
        (
            json!({"plugins": [{"name": "key-auth", "conf": {"realm": "$secret://vault/1/a/b"}}]}),
            "not allowed there",
        ),
    ] {
        let refused = rig
            .check(Incoming { route_metadata: json!({"ezauthz": wrong}), ..get("/?apikey=k", &[]) })
            .await;
        assert_refused(&refused, &["500 error:proxy", cause]);
    }
}

#[tokio::test]
async fn references_resolve_or_admit_nobody() {
    let config = r#"
secrets: [{id: vault/1, uri: "http://127.0.0.1:1", prefix: kv, token: t}]
routes:
  - uri: /${{PATH_NAME}}/${{ UNSET := v1 }}
    priority: ${{RANK}}
    plugins: {key-auth: {}}
  - {uri: /late, plugins: {ip-restriction: {whitelist: ["$secret://vault/1/net/office"]}}}
consumers:
  - {username: plain, plugins: {key-auth: {key: "$ENV://KEY"}}}
  - {username: nested, plugins: {key-auth: {key: "$env://JSON/a/b"}}}
  - {username: unset, plugins: {key-auth: {key: "$env://UNSET"}}}
  - {username: empty, plugins: {key-auth: {key: "$env://EMPTY"}}}
  - {username: late, plugins: {key-auth: {key: "$secret://vault/1/late/key"}}}
  - {username: twin, plugins: {key-auth: {key: "$secret://vault/1/twin/key"}}}
"#;
    let environment = [
        ("PATH_NAME", "api"),
        ("RANK", "3"),
        ("KEY", "k1\n"),
        ("JSON", r#"{"a": {"b": 22}}"#),
        ("EMPTY", ""),
    ];
    let (snapshot, found) =
        crate::config::tests::load_in(&[("config.yaml", config.as_bytes())], &environment);
    assert!(found.contains("config.yaml:11: warning: `$env://UNSET` is not set"), "{found}");
    let rig = Rig { snapshot: snapshot.unwrap(), platform: FakePlatform::default() };
    let caller = async |key| {
        rig.decide(get("/api/v1", &[("apikey", key)]))
            .await
            .record
            .consumer
            .map(|name| name.to_string())
    };
    assert_eq!(
        (caller("k1").await.unwrap(), caller("22").await.unwrap()),
        ("plain".to_owned(), "nested".to_owned())
    );
    for key in ["", "$env://UNSET", "$ENV://KEY", "$secret://vault/1/late/key", "k2"] {
        assert_eq!(caller(key).await, None, "{key}");
    }
    assert_eq!(rig.ask("/late", &[]).await, "503 unavailable:secret");

    let assume = |values: &[(&str, &str)]| {
        rig.snapshot.secrets.assume(
            values
                .iter()
                .map(|(path, text)| (format!("$secret://vault/1/{path}"), (*text).to_owned()))
                .collect(),
        );
    };
    assume(&[("late/key", "k2"), ("twin/key", "k1"), ("net/office", "192.0.2.0/24")]);
    // A key that two consumers have admits neither.
    assert_eq!((caller("k2").await.unwrap(), caller("k1").await), ("late".to_owned(), None));
    assert_eq!(rig.ask("/late", &[]).await, "allow");
    assume(&[("late/key", "k2"), ("twin/key", "k2"), ("net/office", "no address")]);
    assert_eq!(
        (caller("k2").await, rig.ask("/late", &[]).await),
        (None, "503 unavailable:secret".to_owned())
    );
}
