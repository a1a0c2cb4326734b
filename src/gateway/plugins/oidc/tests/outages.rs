//! Tests with a provider whose userinfo endpoint fails, or that rate-limits us.

use super::*;

/// Each route but the first has a plugin that reads claims.
fn site(settings: &str) -> Site {
    let login = format!("{CLIENT}, {settings} redirect_uri: /callback, session: {{{SECRET}}}");
    let routes = [
        ("/plain", "", ""),
        ("/policy", "", "ezoidc: {identity: openid-connect}"),
        ("/acl", "", "acl: {deny_labels: {groups: [banned]}}"),
        (
            "/filter",
            "",
            "uri-blocker: {block_rules: [x]}, workflow: {rules: [{case: [[jwt_claim_groups, has, banned]], actions: [[return, {code: 403}]]}]}",
        ),
        (
            "/opa",
            "",
            r#"opa: {policy: a, rego: "package a\nallow if not \"banned\" in object.get(input.identity.claims, \"groups\", [])"}"#,
        ),
        ("/schema", ", claim_schema: {properties: {user: {not: {required: [blocked]}}}}", ""),
        ("/consumer", ", consumer_claim: email, anonymous_consumer: guest", ""),
    ];
    let routes = routes.map(|(uri, more, plugins)| {
        format!("{{uri: {uri}, plugins: {{openid-connect: {{{login}{more}}}, {plugins}}}}}")
    });
    Site::of(&format!(
        "policy: |\n  allow.request if subject\n  deny.request if \"banned\" in claims.groups\nconsumers: [{{username: guest}}]\nroutes: [{}]",
        routes.join(", ")
    ))
}

const READERS: [&str; 6] = ["/policy", "/acl", "/filter", "/opa", "/schema", "/consumer"];

#[tokio::test(start_paused = true)]
async fn without_userinfo_only_what_may_need_it_is_refused() {
    for (status, body) in [
        (200, Json::Null),
        (200, json!({})),
        (200, json!({"error": "temporarily_unavailable"})),
        (200, json!({"sub": null})),
        (200, json!({"sub": "other"})),
        (404, json!({})),
        (429, json!({})),
        (503, json!({})),
    ] {
        let mut site = site("");
        site.reply("/userinfo", status, body);
        assert_eq!(header(&site.log_in("/plain").await, "location"), "/plain");
        assert_eq!(site.status("/plain").await, "allow");
        for path in READERS {
            assert_eq!(site.status(path).await, "503", "{status} {path}");
        }
        site.reply("/userinfo", 200, json!({"sub": "user", "groups": ["banned"], "blocked": true}));
        tokio::time::sleep(Duration::from_secs(10)).await;
        for (path, want) in READERS.into_iter().zip(["403", "403", "403", "403", "401", "allow"]) {
            assert_eq!(site.status(path).await, want, "{status} {path}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn no_form_of_rule_takes_missing_userinfo_for_a_missing_claim() {
    let login = format!("{CLIENT}, redirect_uri: /callback, session: {{{SECRET}}}");
    let by_header = "workflow: {rules: [{case: [[http_x_userinfo, '~~', x]], actions: [[return, {code: 403}]]}]},";
    let by_level = |path: &str| {
        format!(
            "acl: {{deny_labels: {{level: ['0']}}, external_user_label_field: '{path}', external_user_label_field_key: level}},"
        )
    };
    for (test, plugins, status) in [
        (r#"object.get(claims, "state", "ok") != "suspended""#, "", "503"),
        ("level == 1\nlevel := 0 if { claims.suspended } else := 1", "", "503"),
        (r#"every group in {it | some it in claims.groups} { group != "banned" }"#, "", "503"),
        ("not claims.app.suspended", "", "503"),
        ("{ app := claims.app; not app.suspended }", "", "503"),
        (r#"not input.request.headers["x-userinfo"]"#, "", "503"),
        ("subject", by_header, "503"),
        ("subject", "proxy-rewrite: {headers: {set: {x-app: $jwt_claim_app}}},", "503"),
        ("subject", &by_level("$..level"), "503"),
        ("subject", &by_level("$.*.level"), "503"),
        ("subject", &by_level("$.app.level"), "allow"),
        ("claims.app.level == 1", "", "allow"),
    ] {
        let policy = json!(format!("allow.request if {test}"));
        let mut site = Site::of(&format!(
            "policy: {policy}\nroutes: [{{uri: /*, plugins: {{openid-connect: {{{login}}}, {plugins} ezoidc: {{identity: openid-connect}}}}}}]"
        ));
        site.reply("/userinfo", 404, json!({}));
        let redirect = site.answer(get("/", &[])).await;
        site.finish(&redirect, |usual| signed(&changed(usual, &json!({"app": {"level": 1}}))))
            .await;
        assert_eq!(site.status("/").await, status, "{test} {plugins}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_id_token_with_the_claim_or_use_userinfo_off_needs_none() {
    for (settings, claims) in
        [("", json!({"groups": ["ops"]})), ("use_userinfo: false,", json!({}))]
    {
        let mut site = site(settings);
        site.reply("/userinfo", 404, json!({}));
        let redirect = site.answer(get("/plain", &[])).await;
        site.finish(&redirect, |usual| signed(&changed(usual, &claims))).await;
        for path in ["/policy", "/acl", "/filter"] {
            assert_eq!(site.status(path).await, "allow", "{settings} {path}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_throttled_refresh_is_put_off_while_the_id_token_holds() {
    for (settings, while_valid) in
        [("", "allow"), ("access_token_in_authorization_header: true,", "503")]
    {
        let mut site = Site::new(settings, "idling_timeout: 0, rolling_timeout: 0");
        let redirect = site.answer(get("/", &[])).await;
        site.finish(&redirect, |claims| signed(&changed(claims, &json!({"exp": START + 8000}))))
            .await;
        site.reply("/token", 429, json!({}));
        site.wait(7200);
        let outcome = brief(site.send(get("/", &[])).await);
        assert!(
            outcome.starts_with(while_valid) && !outcome.contains("x-access-token="),
            "{outcome}"
        );
        if while_valid == "allow" {
            let before = site.calls("/token");
            assert_eq!(
                (site.status("/").await, site.calls("/token")),
                ("allow".to_owned(), before)
            );
        }
        site.wait(800);
        assert_eq!(site.status("/").await, "503");
        site.reply("/token", 200, json!({"access_token": "second"}));
        assert!(brief(site.send(get("/", &[])).await).contains("second"));
    }
}

#[tokio::test(start_paused = true)]
async fn a_refresh_token_is_sent_again_only_after_a_rate_limit() {
    for (status, calls) in [(429, 6), (500, 1), (503, 1), (504, 1)] {
        let mut site = Site::new("", "idling_timeout: 0, rolling_timeout: 0");
        site.log_in("/").await;
        site.reply("/token", status, json!({}));
        site.wait(7200);
        assert_eq!((site.status("/").await, site.calls("/token") - 1), ("503".to_owned(), calls));
    }
}

#[tokio::test(start_paused = true)]
async fn a_refresh_keeps_no_earlier_userinfo_through_an_outage() {
    let mut site = site("access_token_expires_leeway: 3600,");
    let redirect = site.answer(get("/plain", &[])).await;
    site.finish(&redirect, |claims| signed(&claims)).await;
    for _ in 0..4 {
        site.wait(800);
        assert_eq!(site.status("/policy").await, "allow");
    }
    site.wait(800);
    site.reply("/token", 200, json!({"access_token": "second"}));
    site.reply("/userinfo", 429, json!({}));
    assert_eq!([site.status("/plain").await, site.status("/policy").await], ["allow", "503"]);
    site.reply("/userinfo", 401, json!({}));
    tokio::time::sleep(Duration::from_secs(10)).await;
    assert_eq!(site.status("/plain").await, "302");
}

#[tokio::test(start_paused = true)]
async fn a_schema_needs_userinfo_if_it_can_reach_it() {
    let unbanned = "{properties: {banned: {const: false}}}";
    for (schema, status) in [
        (format!("{{additionalProperties: {unbanned}}}"), "503"),
        (format!("{{allOf: [{{patternProperties: {{'^us': {unbanned}}}}}]}}"), "503"),
        (format!("{{properties: {{id_token: {{additionalProperties: {unbanned}}}}}}}"), "allow"),
    ] {
        let mut site = Site::new(&format!("claim_schema: {schema},"), "");
        site.reply("/userinfo", 404, json!({}));
        site.log_in("/").await;
        assert_eq!(site.status("/").await, status, "{schema}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_rate_limit_in_the_form_of_a_refusal_is_an_outage() {
    let mut site = site("");
    site.reply("/userinfo", 400, json!({"__type": "ThrottlingException"}));
    site.log_in("/plain").await;
    assert_eq!([site.status("/plain").await, site.status("/policy").await], ["allow", "503"]);
}

#[tokio::test(start_paused = true)]
async fn userinfo_is_not_asked_for_with_a_token_whose_refresh_is_put_off() {
    let mut site = Site::new("", "idling_timeout: 0, rolling_timeout: 0");
    site.reply("/userinfo", 429, json!({}));
    let redirect = site.answer(get("/", &[])).await;
    site.finish(&redirect, |claims| signed(&changed(claims, &json!({"exp": START + 8000})))).await;
    site.reply("/token", 429, json!({}));
    site.reply("/userinfo", 401, json!({}));
    site.wait(7200);
    assert_eq!(site.status("/").await, "allow");
}
