//! Tests of the plugins that restrict and authorize requests.

use super::*;

const CONSUMERS: &str = r#"
consumer_groups: [{id: staff}]
consumers:
  - {username: ana, group_id: staff, labels: {team: "ops, dev", plan: gold}, plugins: {key-auth: {key: ana}}}
  - {username: bo, labels: {team: '["dev", "sales"]'}, plugins: {key-auth: {key: bo}}}
  - {username: cy, labels: {team: "[sales, temp]"}, plugins: {key-auth: {key: cy}}}
"#;

/// The statuses that the consumers ana, bo and cy get for a GET behind `plugin`.
async fn statuses(plugin: &str) -> [u16; 3] {
    let rig = load(
        &format!("{CONSUMERS}routes: [{{id: r, uri: /*, plugins: {{key-auth: {{}}, {plugin}}}}}]"),
        &[],
    );
    let status =
        async |key| rig.decide(get("/", &[("apikey", key)])).await.outcome.status().as_u16();
    [status("ana").await, status("bo").await, status("cy").await]
}

#[tokio::test]
async fn labels_and_names_decide() {
    for (plugin, want) in [
        ("acl: {allow_labels: {team: [dev]}}", [200, 200, 403]),
        ("acl: {allow_labels: {team: [temp], plan: [gold]}, rejected_code: 404}", [200, 404, 200]),
        ("acl: {allow_labels: {team: [dev]}, deny_labels: {team: [sales]}}", [200, 403, 403]),
        ("acl: {deny_labels: {team: [de, sales]}}", [200, 403, 403]),
        ("acl: {allow_labels: {}}", [403, 403, 403]),
        ("consumer-restriction: {whitelist: [ana, bo], blacklist: [bo]}", [200, 403, 403]),
        ("consumer-restriction: {blacklist: [bo]}", [200, 403, 200]),
        ("consumer-restriction: {type: consumer_group_id, whitelist: [staff]}", [200, 401, 401]),
        ("consumer-restriction: {type: route_id, blacklist: [r]}", [403, 403, 403]),
        ("consumer-restriction: {type: service_id, blacklist: [r]}", [401, 401, 401]),
        (
            "consumer-restriction: {allowed_by_methods: [{user: ana, methods: [GET]}, {user: bo, methods: [POST]}]}",
            [200, 403, 403],
        ),
        (
            "consumer-restriction: {allowed_by_methods: [{user: bo, methods: [POST]}], allow_unlisted: true}",
            [200, 403, 200],
        ),
    ] {
        assert_eq!(statuses(plugin).await, want, "{plugin}");
    }
    let alone = |plugin: &str| load(&format!("routes: [{{uri: /*, plugins: {{{plugin}}}}}]"), &[]);
    assert_eq!(
        alone("acl: {deny_labels: {a: [b]}}").ask("/", &[]).await,
        "401 Missing authentication."
    );
    let nobody = alone("consumer-restriction: {blacklist: [a]}")
        .ask("/", &[("x-consumer-username", "b")])
        .await;
    assert_eq!(
        nobody,
        "401 The request is rejected, please check the consumer_name for this request"
    );
}

#[tokio::test]
async fn acl_reads_a_verified_identitys_claims() {
    let field = |name: &str, parser: &str| {
        format!(
            "external_user_label_field: '{name}', external_user_label_field_key: groups, {parser}"
        )
    };
    for (settings, claims, passes) in [
        (String::new(), json!({"groups": ["/ops"]}), true),
        (String::new(), json!({"groups": "a, /ops"}), true),
        (String::new(), json!({"groups": ["/dev"], "other": "/ops"}), false),
        (
            field("$..groups", "external_user_label_field_parser: json"),
            json!({"a": {"b": {"groups": ["/ops"]}}}),
            true,
        ),
        (
            field("realm.roles", "external_user_label_field_parser: table"),
            json!({"realm": {"roles": "/ops"}}),
            false,
        ),
        (field("realm.roles", ""), json!({"realm": {"roles": "/ops"}}), true),
        (field("https://x.example/g", ""), json!({"https://x.example/g": ["/ops"]}), true),
        (
            field(
                "g",
                r"external_user_label_field_parser: segmented_text, external_user_label_field_separator: '\|'",
            ),
            json!({"g": "a | /ops"}),
            true,
        ),
    ] {
        let routes = format!(
            "routes: [{{uri: /*, plugins: {{ezoidc: {{}}, acl: {{allow_labels: {{groups: [/ops]}}, {settings}}}}}}}]"
        );
        let answer = Rig::new("allow.request", &routes)
            .ask("/", &[("authorization", &format!("Bearer {claims}"))])
            .await;
        assert_eq!(
            answer,
            if passes { "allow -authorization" } else { "403 The consumer is forbidden." },
            "{settings} {claims}"
        );
    }
}

#[tokio::test]
async fn labels_go_upstream_in_place_of_the_clients() {
    let plugins = "key-auth: {}, attach-consumer-label: {headers: {X-Plan: $plan}}";
    let rig = load(&format!("{CONSUMERS}routes: [{{uri: /*, plugins: {{{plugins}}}}}]"), &[]);
    let forged = [("x-plan", "forged"), ("x_plan", "forged")];
    assert_eq!(
        rig.ask("/?apikey=ana", &forged).await,
        "allow x-consumer-username=ana x-plan=gold -x_plan"
    );
    assert_eq!(
        rig.ask("/?apikey=bo", &forged).await,
        "allow x-consumer-username=bo -x-plan -x_plan"
    );
}

#[tokio::test]
async fn addresses_are_matched_in_every_form() {
    let list = "[10.0.0.0/8, 10.1.0.0/16, 192.0.2.7/24, '2001:db8::/32', '::ffff:198.51.100.1']";
    let rig = load(
        &format!(
            "routes: [{{uri: /w, plugins: {{ip-restriction: {{whitelist: {list}}}}}}}, {{uri: /b, plugins: {{ip-restriction: {{blacklist: {list}}}}}}}]"
        ),
        &[],
    );
    for (client, want) in [
        ("10.200.0.1:1", [200, 403]),
        ("[::ffff:192.0.2.200]:1", [200, 403]),
        ("198.51.100.1:1", [200, 403]),
        ("[2001:db8:1::1]:1", [200, 403]),
        ("11.0.0.0:1", [403, 200]),
        ("9.255.255.255:1", [403, 200]),
        ("[::1]:1", [403, 200]),
        ("a socket", [403, 403]),
    ] {
        let source = Peer { address: client.parse().ok(), ..Peer::default() };
        let status = async |path| {
            rig.decide(Incoming {
                source: source.clone(),
                ..get(path, &[("x-real-ip", "10.0.0.1")])
            })
            .await
            .outcome
            .status()
            .as_u16()
        };
        assert_eq!([status("/w").await, status("/b").await], want, "{client}");
    }
}

#[tokio::test]
async fn a_blocked_uri_is_blocked_however_it_is_encoded() {
    let blocker = |more: &str| {
        load(
            &format!(
                r"routes: [{{uri: /*, plugins: {{uri-blocker: {{block_rules: ['\.env$', 'select .*from', 'a\+b'], {more}}}}}}}]"
            ),
            &[],
        )
    };
    let rig = blocker("case_insensitive: true");
    for target in
        ["/.env", "/%2eENV", "/.env%0A", "/?q=SELECT+1+from", "/?q=%73elect%20from", "/?a+%62"]
    {
        assert_eq!(rig.ask(target, &[]).await, "403 ", "{target}");
    }
    assert_eq!(rig.ask("/.environment?q=selected", &[]).await, "allow");
    assert_eq!(blocker("decode_query: false").ask("/.ENV?q=select+from", &[]).await, "allow");
}

#[tokio::test]
async fn a_plugin_that_does_not_run_lets_no_client_speak_for_it() {
    let asks = "forward-auth: {uri: 'https://auth.example', upstream_headers: [X-User-Id]}";
    let off = "forward-auth: {uri: 'https://auth.example', _meta: {disable: true}}";
    let asks_and_off = asks.replace("]}", "], _meta: {disable: true}}");
    let labels = |header| format!("attach-consumer-label: {{headers: {{{header}: $none}}}}");
    let (user, team) = (labels("X-User-Id"), labels("X-Team"));
    for (service, route, group, consumer) in [
        ("", asks, "", off),
        ("", asks, off, ""),
        ("", "", asks, off),
        (asks, off, "", ""),
        ("", &asks_and_off, "", ""),
        ("", &user, "", &team),
        (&user, &team, "", ""),
    ] {
        let config = format!(
            "services: [{{id: s, plugins: {{{service}}}}}]
routes: [{{uri: /*, service_id: s, plugins: {{key-auth: {{}}, {route}}}}}]
consumer_groups: [{{id: g, plugins: {{{group}}}}}]
consumers: [{{username: ana, group_id: g, plugins: {{key-auth: {{key: k}}, {consumer}}}}}]"
        );
        let answer = load(&config, &[]).ask("/?apikey=k", &[("x-user-id", "1")]).await;
        assert!(
            answer.starts_with("allow") && answer.contains(" -x-user-id"),
            "{config}\n{answer}"
        );
    }
}

#[tokio::test]
async fn acl_denies_by_a_claim_of_any_type() {
    let acl = "acl: {external_user_label_field: off, deny_labels: {off: [true, 1]}}";
    let rig = Rig::new(
        "allow.request",
        &format!("routes: [{{uri: /*, plugins: {{ezoidc: {{}}, {acl}}}}}]"),
    );
    for (claim, status) in [("true", 403), ("1", 403), ("[true]", 403), ("false", 200)] {
        let token = format!(r#"Bearer {{"off": {claim}}}"#);
        let decision = rig.decide(get("/", &[("authorization", &token)])).await;
        assert_eq!(decision.outcome.status(), status, "{claim}");
    }
}
