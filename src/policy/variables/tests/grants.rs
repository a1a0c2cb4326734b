//! Tests of grants: who gets a variable, and where it may be sent.

use super::*;

fn names(all: &Json) -> String {
    all.as_object().unwrap().keys().cloned().collect::<Vec<_>>().join(" ")
}

#[tokio::test]
async fn a_pattern_never_returns_what_an_inject_case_names() {
    let other = r#"subject == "other""#;
    let literal = format!(r#"allow.inject("k/a") if {other}"#);
    for (inject, read, want) in [
        (literal.clone(), "allow.read(_)", "k/b p"),
        (literal.clone(), r#"allow.read(name) if startswith(name, "k/")"#, "k/b"),
        (literal.clone(), r#"allow.read(name) := name != "p""#, "k/b"),
        (literal.clone(), r#"allow.read(name) if name == $"k/{claims.part}""#, ""),
        (literal.clone(), r#"allow.read("k/a")"#, "k/a"),
        (literal.clone(), r#"allow.read("k/a") := subject == "job""#, "k/a"),
        (literal.clone(), r#"allow.read(name) if name in {"k/a", "p"}"#, "k/a p"),
        (literal.clone(), "allow.read(_)\nallow.read(\"k/a\")", "k/a k/b p"),
        (literal.clone(), "allow.read(_) := is_string(subject)\nallow.read(\"k/a\")", "k/a k/b p"),
        (literal.clone(), "allow.read(_)\nallow.read(\"k/a\") if claims.none", "k/b p"),
        (r#"allow.inject("k/a")"#.to_owned(), r#"allow.read("k/a")"#, ""),
        (
            format!(r#"allow.inject(name) if {{ startswith(name, "k/"); {other} }}"#),
            "allow.read(_)",
            "p",
        ),
        (
            format!(r#"allow.inject(name) if {{ some n in ["k/a"]; name == n; {other} }}"#),
            "allow.read(_)",
            "k/b p",
        ),
        (
            format!(r#"allow.inject(n) if {{ n == "p"; {other} }} else := false"#),
            "allow.read(_)",
            "k/a k/b",
        ),
        (format!(r#"allow.inject(n) := {other} if n == "p""#), "allow.read(_)", "k/a k/b"),
        (
            format!("allow.inject(n) if ok(n)\nok(n) if {{ n == \"p\"; {other} }}"),
            "allow.read(_)",
            "k/a k/b",
        ),
        (
            "allow.inject(n) if n in all[subject]\nall := {\"other\": [\"p\"]}".to_owned(),
            "allow.read(_)",
            "k/a k/b",
        ),
        (format!("{literal}\ndefine[\"k/a\"].value := read(\"p\")"), "allow.read(_)", "k/b"),
        (
            format!("{literal}\ndefine[\"k/a\"].value := read(\"p\")"),
            r#"allow.read(n) if startswith(n, "p")"#,
            "p",
        ),
        (format!("allow.inject(_) if {other}"), "allow.read(_)", ""),
        (
            r#"allow.inject(name) if name == $"k/{claims.part}""#.to_owned(),
            "allow.read(_)",
            "k/b p",
        ),
        (
            format!("{literal}\ndefine[\"k/a\"].value := read(\"p\")\nallow.internal(\"p\")"),
            "allow.read(_)",
            "k/b",
        ),
    ] {
        let rig = Rig::new(&format!("{inject}\n{read}"), "variables: {k/a: 1, k/b: 2, p: 3}");
        let got =
            describe(rig.call(r#"Bearer {"sub": "job", "part": "a"}"#, json!({})).await.outcome);
        assert_eq!(names(&got), want, "{inject}\n{read}");
    }
}

#[tokio::test]
async fn a_computed_name_is_granted_exactly() {
    for (condition, want) in [
        (r#"name == $"{claims.team}/db""#, "shop/db"),
        (r#"$"{claims.team}/{claims.team}" = name"#, "shop/shop"),
        (r#"name == concat("/", [claims.team, "db"])"#, "shop/db"),
        (r#"name == sprintf("%s/d%v", [claims.team, "b"])"#, "shop/db"),
        (r#"name == sprintf("%4s/db", [claims.team])"#, "shop/db"),
        (r#"{ wanted := $"{claims.team}/db"; name == wanted }"#, "shop/db"),
        (r#"startswith(name, $"{claims.team}/")"#, "shop/db shop/shop"),
        (r#"endswith(name, $"/{claims.team}")"#, "shop/shop"),
        (r#"not name == $"{claims.team}/db""#, "blog/db shop/shop"),
    ] {
        let policy = format!("allow.read(name) if {condition}");
        let rig = Rig::new(&policy, "variables: {shop/db: 1, shop/shop: 2, blog/db: 3}");
        assert_eq!(names(&rig.variables().await), want, "{condition}");
    }
}

#[tokio::test]
async fn beside_a_variable_with_hosts_one_without_is_attached_nowhere() {
    let policy = r#"allow.inject("key") if subject == "other"
        allow.read("db") if subject == "job""#;
    let key = "key: {value: k, hosts: [api.example]}";
    let route = |list| format!("routes: [{{uri: /*, plugins: {{ezoidc: {{{list}}}}}}}]");
    for (rest, extensions, is_attached) in [
        (format!("variables: {{{key}, db: d}}"), pairs([]), false),
        (format!("variables: {{{key}, db: d}}\n{}", route("")), pairs([]), false),
        (format!("variables: {{{key}, db: {{value: d, hosts: ['*']}}}}"), pairs([]), true),
        (format!("variables: {{{key}, db: d}}\n{}", route("variables: [db]")), pairs([]), true),
        (format!("variables: {{{key}, db: d}}"), pairs([("variables", "d*")]), true),
        ("variables: {key: k, db: d}".to_owned(), pairs([]), true),
    ] {
        let rig = Rig::new(policy, &rest);
        let check = rig.check(Incoming { extensions, ..request() }).await;
        if is_attached {
            assert_eq!(check["set"], json!({"x-ezoidc-db": "d"}), "{rest}");
        } else {
            assert_refused(&check, &["403 denied:variables"]);
        }
        assert_eq!(rig.variables().await, json!({"db": "d"}));
    }
}

#[tokio::test]
async fn deny_request_refuses_on_every_api_before_any_grant() {
    for (denial, refusal) in [
        (r#"deny.request if claims.team == "shop""#, Some("403 denied:request")),
        (r#"deny.request if lower(claims.team) == "shop""#, Some("403 denied:request")),
        (r#"deny.request := "any value" if subject"#, Some("403 denied:request")),
        ("deny.request if not claims.none", Some("403 denied:request")),
        (r#"deny.request if claims.team == "other""#, None),
        (r#"deny.request if claims.none != "a""#, Some("403 denied:request")),
        (r#"deny.request if not claims.none in {"a"}"#, Some("403 denied:request")),
        (r#"deny.request if { p := "a"; not startswith(lower(claims.none), p) }"#, Some("403")),
        (r#"deny.request if not startswith(input.request.path, "/a")"#, Some("403")),
        (r#"deny.request if { claims.none; claims.none != "a" }"#, None),
        (r#"deny.request if { claims.team != "shop"; claims.none != "a" }"#, None),
        (r#"deny.request if { input.request; input.request.method != "GET" }"#, None),
        (r#"deny.request if claims.none[_] != "a""#, None),
        ("default deny.request := false", None),
        (r#"deny.request if fetch({"url": "https://a.example"}).body[subject]"#, Some("503")),
    ] {
        let policy = format!("allow.request if subject\nallow.read(\"a\") if subject\n{denial}");
        let rig = Rig::new(&policy, "variables: {a: {value: {file: a}}}");
        let body_mode = Incoming { extensions: pairs([("mode", "body")]), ..request() };
        let answers =
            [rig.check(request()).await, rig.check(body_mode).await, rig.variables().await];
        for answer in answers {
            match refusal {
                Some(refusal) => assert_refused(&answer, &[refusal, "`deny.request`"]),
                None => assert!(answer.is_object(), "{denial}: {answer}"),
            }
        }
        assert_eq!(rig.loaded().is_empty(), refusal.is_some());
    }
}

#[tokio::test]
async fn a_service_that_is_down_lets_nobody_past_a_not() {
    for policy in [
        "allow.read(\"a\") if not is_out\nis_out if CALL.body[subject]",
        "allow.read(\"a\") if { out := [1 | CALL.body[subject]]; not count(out) > 0 }",
        "allow.read(\"a\") if count(out) == 0\nout contains 1 if CALL.body[subject]",
        "allow.read(\"a\") if is_empty([1 | CALL.body[subject]])\nis_empty(all) if all == []",
    ] {
        let answer = async |options: &str| {
            let call =
                format!(r#"http.send({{"method": "GET", "url": "https://a.example"{options}}})"#);
            Rig::new(&policy.replace("CALL", &call), "variables: {a: 1}").variables().await
        };
        assert_refused(&answer("").await, &["503 unavailable:service", "raise_error"]);
        assert_eq!(answer(r#", "raise_error": false"#).await, json!({"a": "1"}));
    }
}

#[tokio::test]
async fn a_claim_that_the_issuer_left_out_lifts_no_ban() {
    for policy in [
        "allow.request\ndeny.request if \"out\" in claims.groups",
        "allow.request\ndeny.request if \"out\" in object.get(claims, \"groups\", [])",
        "allow.request if not is_out(claims)\nis_out(all) if \"out\" in all.groups",
    ] {
        let rig = Rig::new(policy, "");
        for (claims, status) in [
            (json!({"groups": ["out"]}), 403),
            (json!({"_claim_names": {"groups": "src1"}}), 403),
            (json!({"hasgroups": true}), 403),
            (json!({"_claim_names": {"other": "src1"}}), 200),
            (json!({"groups": ["in"]}), 200),
        ] {
            let token = format!("Bearer {claims}");
            let decision = rig.decide(get("/", &[("authorization", &token)])).await;
            assert_eq!(decision.outcome.status(), status, "{policy} with {claims}");
        }
    }
}

#[tokio::test]
async fn a_bare_test_of_a_claim_does_not_hold_on_the_string_false() {
    for policy in [
        r#"allow.read("a") if claims.ok"#,
        r#"allow.read("a") if input.claims["ok"]"#,
        r#"allow.read("a") if { flag := claims.ok; flag }"#,
        r#"allow.read("a") if object.get(claims, "ok", false)"#,
        r#"allow.read("a") if every flag in claims.all { flag }"#,
        r#"allow.read("a") if object.get(input, ["claims", "ok"], false)"#,
        r#"allow.read("a") if { all := input; all.claims.ok }"#,
        r#"allow.read("a") if { [flag, _] := [claims.ok, 1]; flag }"#,
        "allow.read(\"a\") if flags.ok\nflags := {\"ok\": claims.ok}",
        r#"allow.read("a") := claims.ok"#,
        "allow.read(\"a\") if flag\nflag := claims.ok",
        "allow.read(\"a\") if holds(claims.ok)\nholds(flag) if flag",
        "allow.read(\"a\") if not is_off\nis_off if not claims.ok",
        "allow.read(\"a\")\ndeny.request if not claims.ok",
    ] {
        let rig = Rig::new(policy, "variables: {a: 1}");
        for (claim, holds) in [
            (r#""false""#, false),
            (r#""False""#, false),
            ("false", false),
            (r#""true""#, true),
            ("true", true),
        ] {
            let token = format!(r#"Bearer {{"ok": {claim}, "all": [{claim}]}}"#);
            let got = describe(rig.call(&token, json!({})).await.outcome);
            assert_eq!(got.get("a").is_some(), holds, "{policy} with {claim}");
        }
    }
    // A caller chooses its headers, and must not get past a `not` with one.
    let rig = Rig::new(r#"allow.request if not input.request.headers["x-debug"]"#, "");
    let headers = [("authorization", JOB), ("x-debug", "false")];
    assert_eq!(rig.ask("/", &headers).await, "403 denied:request");
}

#[tokio::test]
async fn a_rule_that_refuses_by_the_body_needs_the_body() {
    let is_admin = "json.unmarshal(input.request.body).admin";
    for policy in [
        format!("allow.request if not is_admin\nis_admin if {is_admin}"),
        format!("allow.request\ndeny.request if {is_admin}"),
    ] {
        let rig = Rig::new(&policy, "");
        let status = async |body| {
            rig.decide(Incoming { method: "POST".into(), body, ..request() }).await.outcome.status()
        };
        assert_eq!(status(Body::Whole(r#"{"admin": true}"#.into())).await, 403);
        assert_eq!(status(Body::Whole("{}".into())).await, 200);
        assert_eq!(status(Body::Withheld).await, 500);
        assert_eq!(status(Body::Partial("{".into())).await, 413);
        assert_eq!(status(Body::Whole(vec![0xff].into())).await, 400);
        assert_eq!(rig.decide(request()).await.outcome.status(), 200);
    }
}

#[tokio::test]
async fn the_callers_token_reaches_the_upstream_in_no_form() {
    use base64::Engine;
    let token = JOB.trim_start_matches("Bearer ");
    let basic = format!("Basic {}", base64::prelude::BASE64_STANDARD.encode(format!("u:{token}")));
    let headers =
        [("authorization", JOB), ("proxy-authorization", "Basic eDp5"), ("x-copy", &basic)];
    assert_eq!(
        Rig::new("allow.request", "").ask("/", &headers).await,
        "allow -authorization -proxy-authorization -x-copy"
    );
}

#[tokio::test]
async fn a_secret_does_not_follow_a_host_that_a_plugin_sets() {
    let module = br#"package gate
        allow := {"allowed": true, "headers": {"host": input.attributes.request.http.headers.to}}"#;
    let rest = "policy_files: [gate.rego]
variables: {key: {value: k, hosts: [api.example, inner.example]}}
routes: [{uri: /*, plugins: {opa: {input: envoy, policy: gate/allow}, ezoidc: {}}}]";
    let rig = Rig::with_files(r#"allow.inject("key") if subject"#, rest, &[("gate.rego", module)]);
    let to = async |host| rig.ask("/", &[("authorization", JOB), ("to", host)]).await;
    assert!(to("Inner.example:8443").await.contains("x-ezoidc-key=k"));
    assert_eq!(to("other.example").await, "500 error:header");
}
