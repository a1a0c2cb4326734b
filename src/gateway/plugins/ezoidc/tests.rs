//! Tests of how a Check applies the policy's grants.

use crate::gateway::testing::*;

const GRANTS: &str = r#"
    allow.inject("secret") if subject == "job"
    allow.read(name) if { name != "hidden"; subject == "job" }
    allow.internal(_)
"#;
const VARIABLES: &str =
    "variables: {secret: s, Team/Name: t, hidden: h, local: {value: l, header: false}}";

fn body_mode(body: Body) -> Incoming {
    Incoming { extensions: pairs([("mode", "body")]), body, ..request() }
}

fn with_headers<const N: usize>(headers: [(&str, &str); N]) -> Incoming {
    let mut incoming = request();
    incoming.headers.extend(pairs(headers));
    incoming
}

#[tokio::test]
async fn an_injected_variable_goes_upstream_and_never_to_the_caller() {
    let rig = Rig::new(GRANTS, VARIABLES);
    let set = json!({"x-ezoidc-secret": "s", "x-ezoidc-team-name": "t"});
    assert_eq!(rig.check(request()).await, json!({"set": set, "remove": ["authorization"]}));
    let readable = json!({"Team/Name": "t", "local": "l"});
    assert_eq!(rig.variables().await, readable);
    assert_eq!(rig.check(body_mode(Body::Empty)).await, readable);
}

#[tokio::test]
async fn without_allow_request_a_variable_must_be_attached() {
    let stranger = || with_headers([("authorization", r#"bearer {"sub": "stranger"}"#)]);
    let rig = Rig::new(GRANTS, VARIABLES);
    assert_refused(&rig.check(stranger()).await, &["403 denied:variables"]);
    assert_eq!(
        rig.check(Incoming { extensions: pairs([("mode", "body")]), ..stranger() }).await,
        json!({})
    );
    assert_refused(
        &rig.check(Incoming { extensions: pairs([("variables", "local, hidden")]), ..request() })
            .await,
        &["403"],
    );
    assert_refused(
        &Rig::new("allow.read(_)\ndefine.a.value := claims.none", "").check(request()).await,
        &["403", "has a value"],
    );
    for header in ["", "Basic {}", "Bearer", "Bearer x"] {
        assert_refused(
            &rig.check(with_headers([("authorization", header)])).await,
            &["401 invalid:jwt"],
        );
    }
}

#[tokio::test]
async fn allow_request_decides_checks_only() {
    let policy = "allow.request := true if input.request.method == \"GET\" else := \"yes\"\nallow.read(\"a\") if params.want";
    let rig = Rig::new(policy, "variables: {a: {value: {file: a}}}");
    assert_eq!(rig.check(request()).await["set"], json!({}));
    let wanting = || Body::Whole(r#"{"params": {"want": true}}"#.into());
    assert_eq!(rig.check(Incoming { body: wanting(), ..request() }).await["set"], json!({}));
    assert_refused(
        &rig.check(Incoming { method: "POST".into(), ..body_mode(wanting()) }).await,
        &["403 denied:request"],
    );
    assert!(rig.loaded().is_empty());
    assert_eq!(rig.check(body_mode(wanting())).await, json!({"a": "a"}));
    assert_eq!(describe(rig.call(JOB, json!({"want": true})).await.outcome), json!({"a": "a"}));
}

#[tokio::test]
async fn a_field_that_the_input_lacks_allows_nobody() {
    for field in ["wanted", "request.wanted", "claims.wanted"] {
        let rig = Rig::new(&format!("allow.request if input.{field}"), "");
        assert_refused(&rig.check(request()).await, &["403 denied:request"]);
    }
}

#[tokio::test]
async fn the_policy_sees_the_request() {
    let rig = Rig::new(
        "allow.read(_)\ndefine.seen.value := json.marshal([input.route, input.request])\nrequest := 1",
        "",
    );
    let seen = async |incoming| {
        serde_json::from_str::<Json>(
            rig.check(incoming).await["set"]["x-ezoidc-seen"].as_str().unwrap(),
        )
        .unwrap()
    };
    let incoming = Incoming {
        authority: "API.example:8443".into(),
        target: "//a/b%20c/?x=1&x=%2F+&flag".into(),
        body: Body::Whole("hé".into()),
        source: crate::model::request::Peer {
            address: Some(([192, 0, 2, 1], 9).into()),
            ..crate::model::request::Peer::default()
        },
        ..with_headers([(":path", "/"), ("x-a", "b")])
    };
    let want = json!({
        "method": "GET", "scheme": "https", "host": "api.example", "path": "/a/b c/", "path_parts": ["a", "b c"],
        "target": "//a/b%20c/?x=1&x=%2F+&flag", "query": {"x": ["1", "/ "], "flag": [""]},
        "headers": {"authorization": JOB, "x-a": "b"}, "body": "hé", "remote_addr": "192.0.2.1",
    });
    assert_eq!(seen(incoming).await, json!(["default", want]));
    for body in
        [Body::Empty, Body::Partial("a".into()), Body::Withheld, Body::Whole(vec![0xff].into())]
    {
        assert_eq!(seen(Incoming { body, ..request() }).await[1].get("body"), None);
    }
    assert_refused(
        &rig.check(Incoming { target: "/a/%2e%2e/b".into(), ..request() }).await,
        &["400 invalid:request"],
    );
}

#[tokio::test]
async fn a_variable_goes_only_to_its_hosts() {
    let rig = Rig::new(
        r#"
        allow.inject(name) if name != "key"
        allow.internal("key")
        define.b := {"value": read("key"), "header": "authorization", "hosts": ["*.b.example", "c.example"]}
        "#,
        "variables:\n  a: {value: {file: a}, header: Authorization, hosts: api.example}\n  key: {value: {file: key}, hosts: ['*.b.example']}\n  nowhere: {value: n, hosts: }",
    );
    let to = async |host: &str| rig.check(Incoming { authority: host.into(), ..request() }).await;
    assert_eq!(to("API.example:443").await, json!({"set": {"authorization": "a"}, "remove": []}));
    assert_eq!(rig.loaded(), ["a"]);
    assert_eq!(to("x.b.example").await["set"], json!({"authorization": "key"}));
    assert_eq!(rig.loaded(), ["key"]);
    for host in ["c.example", "b.example", "api.example.evil", ""] {
        assert_refused(&to(host).await, &["403"]);
    }
    assert!(rig.loaded().is_empty());
}

#[tokio::test]
async fn a_clients_copies_are_removed_even_when_nothing_is_granted() {
    let rig = Rig::new(
        "allow.request\nallow.inject(\"a\")\ndefine.d.header := \"X_Defined\"",
        "variables: {a: {value: 1, header: x-a}, b: {value: 2, header: x-b}}",
    );
    let forged = [
        "x-b",
        "x-consumer-username",
        "x-defined",
        "x-ezoidc-any",
        "x-userinfo",
        "x_a",
        "x_b",
        "x_ezoidc_any",
    ];
    let mut incoming = with_headers([("x-a", "forged"), ("cookie", "kept"), ("x-other", "kept")]);
    incoming.headers.extend(forged.map(|name| (name.to_owned(), "forged".to_owned())));
    let removed = [&["authorization"], &forged[..]].concat();
    assert_eq!(rig.check(incoming).await, json!({"set": {"x-a": "1"}, "remove": removed}));

    let rig = Rig::new("allow.request", "variables: {session: {value: 1, header: cookie}}");
    assert_eq!(rig.check(request()).await["remove"], json!(["authorization", "cookie"]));
}

#[tokio::test]
async fn a_value_must_fit_in_a_header() {
    let attach = async |value: &str| {
        Rig::new("allow.inject(_)", &format!("variables: {{key: {}}}", json!(value)))
            .check(request())
            .await
    };
    for (value, want) in [("a\n", "a"), ("a\r\n\n\r", "a"), ("a\tb é", "a\tb é"), ("", "")] {
        assert_eq!(attach(value).await["set"], json!({"x-ezoidc-key": want}));
    }
    for value in ["a\r\nx-admin: 1", "a\0", &"a".repeat(70_000)] {
        assert_refused(
            &attach(value).await,
            &["500 error:header", "variable `key`", "header: false"],
        );
    }
    let clash = Rig::new("allow.inject(_)", "variables: {a/b: 1, a_b: 2}");
    assert_refused(
        &clash.check(request()).await,
        &["500 error:header", "`a/b` and `a_b` both go in `x-ezoidc-a-b`"],
    );
}

#[tokio::test]
async fn a_failed_provider_is_503_on_a_check_and_omitted_otherwise() {
    let variables = "variables: {ok: 1, gone: {value: {file: missing}}}";
    for policy in [
        "allow.read(_)",
        "allow.read(n) if n != \"gone\"\nallow.internal(_)\ndefine.d.value := read(\"gone\")",
    ] {
        let rig = Rig::new(policy, variables);
        assert_refused(
            &rig.check(request()).await,
            &["503 unavailable:variable", "variable `gone`: gone"],
        );
        assert_refused(&rig.check(body_mode(Body::Empty)).await, &["503 unavailable:variable"]);
        assert_eq!(rig.variables().await, json!({"ok": "1"}));
    }
    let unneeded = Rig::new("allow.read(\"ok\")\nallow.internal(_)", variables);
    assert_eq!(unneeded.check(request()).await["set"], json!({"x-ezoidc-ok": "1"}));
}

#[tokio::test]
async fn context_extensions_narrow_and_are_checked() {
    let rig = Rig::new(GRANTS, VARIABLES);
    let with = async |key, value| {
        rig.check(Incoming { extensions: pairs([(key, value), ("other", "ignored")]), ..request() })
            .await
    };
    assert_eq!(
        with("variables", "Team/*, hidden, secre").await["set"],
        json!({"x-ezoidc-team-name": "t"})
    );
    assert_refused(&with("variables", "").await, &["403"]);
    assert_eq!(with("route", "default").await["set"]["x-ezoidc-secret"], "s");
    assert_refused(&with("route", "shop").await, &["500 error:proxy", "`shop`"]);
    assert_refused(&with("mode", "bodyy").await, &["500 error:proxy", "`bodyy`"]);
}

#[tokio::test]
async fn body_mode_needs_the_whole_body() {
    let rig = Rig::new(GRANTS, VARIABLES);
    assert_refused(
        &rig.check(body_mode(Body::Partial("a".into()))).await,
        &["413", "max_request_bytes"],
    );
    assert_refused(
        &rig.check(body_mode(Body::Withheld)).await,
        &["500 error:proxy", "with_request_body"],
    );
    assert_refused(&rig.check(body_mode(Body::Whole("{".into()))).await, &["400 invalid:params"]);
}

#[tokio::test]
async fn a_token_in_the_query_or_a_cookie_goes_no_further() {
    let routes = "routes: [{uri: /*, plugins: {ezoidc: {token_from: [{query: t}, {cookie: c}]}}}]";
    let (rig, token) =
        (Rig::new(r#"allow.request if subject == "job""#, routes), r#"{"sub":"job"}"#);
    let cookies = format!("a=1; c={token}; copy={token}; z=2");
    for (target, cookie, want) in [
        (&*format!("/ws?a=%2f&t={token}&z"), "a=1", "allow /ws?a=%2f&z"),
        (&format!("/ws?t=Bearer+{token}"), "c=stale", "allow -cookie /ws"),
        (&format!("/ws?t={token}&a&again={token}"), "a=1", "allow /ws?a"),
        ("/ws?a", &cookies, "allow cookie=a=1; z=2"),
        ("/ws?t=", "c=", "401 invalid:jwt"),
        ("/ws?t=bad", &cookies, "401 invalid:jwt"),
    ] {
        assert_eq!(rig.ask(target, &[("cookie", cookie)]).await, want);
    }

    let copying = "proxy-rewrite: {headers: {set: {x-was: $request_uri $http_cookie}}}, ezoidc:";
    let rig = Rig::new("allow.request if subject", &routes.replace("ezoidc:", copying));
    let answer =
        rig.ask(&format!("/ws?a&t={token}"), &[("cookie", &format!("c={token}; z=2"))]).await;
    assert!(answer.contains("x-was=/ws?a z=2") && !answer.contains("job"), "{answer}");

    let copying = "proxy-rewrite: {headers: {set: {x-from: from $http_referer}}}, ezoidc:";
    let rig = Rig::new("allow.request if subject", &routes.replace("ezoidc:", copying));
    for spelling in [token, &token.replace('"', "%22")] {
        let target = format!("/ws?t={spelling}");
        let answer = rig.ask(&target, &[("referer", &format!("https://a.example{target}"))]).await;
        assert!(answer.starts_with("allow") && answer.contains("-referer"), "{answer}");
        assert!(!answer.contains("job"), "{answer}");
    }
}

#[tokio::test]
async fn without_a_route_every_check_is_404() {
    let rig = Rig::new("allow.read(_)", &format!("routes: []\n{VARIABLES}"));
    assert_eq!(rig.ask("/", &[]).await, "404 404 Route Not Found");
    assert_eq!(rig.variables().await["local"], "l");
}
