//! Tests of `acl` and `consumer-restriction`.

use crate::gateway::testing::*;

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
