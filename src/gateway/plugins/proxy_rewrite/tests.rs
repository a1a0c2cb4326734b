//! Tests that a client cannot forge a header that `proxy-rewrite` or `attach-consumer-label` sets.

use crate::gateway::testing::*;

fn rewriting(headers: &str, others: &str) -> Rig {
    let plugins = format!("proxy-rewrite: {{uri: /new, headers: {headers}}}, {others}");
    let guarded = "{uri: /guarded, plugins: {ezoidc: {}}}";
    let routes = format!("routes: [{{uri: /*, plugins: {{{plugins}}}}}, {guarded}]");
    Rig::new("allow.request if subject", &routes)
}

/// An `opa` plugin that denies, and echoes the headers that it sees.
const SHOWS: &str = r#"opa: {policy: p, rego: "package p\nreason := object.remove(input.request.headers, [\"host\"])"}"#;

#[tokio::test]
async fn proxy_rewrite_adds_sets_and_removes() {
    let sent = [("x-a", "forged"), ("x_a", "forged"), ("x-b", "own")];
    for (headers, want) in [
        ("{set: {X-A: $remote_addr, X-N: 1}}", "allow x-a=192.0.2.1 x-n=1 -x_a"),
        ("{X-A: flat}", "allow x-a=flat -x_a"),
        ("{X-A: ''}", "allow -x-a -x_a"),
        ("{set: {X-A: $consumer_name}}", "allow -x-a -x_a"),
        ("{set: {X-A: $ssl_client_s_dn, Host: other}}", "allow -x-a -x_a"),
        ("{remove: [X-A]}", "allow -x-a -x_a"),
        ("{add: {X-B: more, X-C: new}}", "allow x-b=own,more x-c=new"),
        ("{set: {X-C: $http_x_b}, remove: X-B}", "allow x-c=own -x-b"),
        ("{set: {X-C: $arg_line}}", "400 invalid:request"),
    ] {
        assert_eq!(rewriting(headers, "").ask("/?line=a%0D%0Ab", &sent).await, want, "{headers}");
    }
}

#[tokio::test]
async fn adding_keeps_nothing_that_must_not_go_upstream() {
    let rig = rewriting("{add: {Authorization: ours, X-Userinfo: ours}}", "ezoidc: {}");
    assert_eq!(
        rig.ask("/", &[("authorization", JOB), ("x-userinfo", "forged")]).await,
        "allow authorization=ours x-userinfo=ours"
    );
}

#[tokio::test]
async fn policies_see_the_headers_that_the_upstream_will() {
    let label = format!("attach-consumer-label: {{headers: {{X-Plan: $plan}}}}, {SHOWS}");
    let rig = rewriting("{set: {X-Role: guest}, remove: [X-Admin]}", &label);
    let forged = [("x-role", "admin"), ("x-admin", "1"), ("x-plan", "gold")];
    assert_eq!(parsed(&rig.check(get("/", &forged)).await["body"]), json!({"x-role": "guest"}));

    let rig = Rig::new(
        r#"allow.request if input.request.headers["x-role"] == subject"#,
        "routes: [{uri: /*, plugins: {ezoidc: {}, proxy-rewrite: {headers: {X-Role: $jwt_sub}}}}]",
    );
    let sent = [("authorization", JOB), ("x-role", "admin")];
    assert_eq!(rig.ask("/", &sent).await, "allow x-role=job -authorization");
}

#[tokio::test]
async fn a_rewrite_that_does_not_run_leaves_nothing_to_forge() {
    let rig = load(
        r"
services: [{id: s, plugins: {proxy-rewrite: {headers: {set: {X-A: ours, Accept: a/b}, remove: [X-B]}}}}]
routes:
  - {uri: /inherited, service_id: s}
  - {uri: /overridden, service_id: s, plugins: {proxy-rewrite: {headers: {}}}}
  - uri: /filtered
    plugins:
      proxy-rewrite: {headers: {set: {X-A: ours}, remove: [X-B]}, _meta: {filter: [[arg_a, ==, 1]]}}
",
        &[],
    );
    let sent = [("x-a", "forged"), ("x-b", "forged"), ("accept", "c/d")];
    for (target, want) in [
        ("/inherited", "allow accept=a/b x-a=ours -x-b"),
        ("/overridden", "allow -x-a -x-b"),
        ("/filtered", "allow -x-a"),
    ] {
        assert_eq!(rig.ask(target, &sent).await, want, "{target}");
    }
}

#[tokio::test]
async fn no_caller_forges_a_header_that_another_consumer_gets() {
    let rig = load(
        &format!(
            r#"
secrets: [{{id: vault/1, uri: "http://127.0.0.1:1", prefix: kv, token: t}}]
routes:
  - {{uri: /, plugins: {{key-auth: {{}}}}}}
  - {{uri: /open, plugins: {{}}}}
  - {{uri: /shows, plugins: {{{SHOWS}}}}}
consumer_groups:
  - {{id: g, plugins: {{proxy-rewrite: {{headers: {{X-Tier: "$secret://vault/1/a/b", Accept: a/b}}}}}}}}
consumers:
  - {{username: ana, labels: {{plan: gold}}, plugins: {{key-auth: {{key: ana}}, attach-consumer-label: {{headers: {{X-Plan: $plan}}}}}}}}
  - {{username: bo, plugins: {{key-auth: {{key: bo}}}}}}
  - {{username: cy, plugins: {{forward-auth: {{uri: "http://auth.example", upstream_headers: [X-User]}}}}}}
"#
        ),
        &[],
    );
    let sent =
        [("x-plan", "forged"), ("x_tier", "forged"), ("x-user", "forged"), ("accept", "c/d")];
    for (target, want) in [
        ("/?apikey=ana", "allow x-consumer-username=ana x-plan=gold -x-user -x_tier"),
        ("/?apikey=bo", "allow x-consumer-username=bo -x-plan -x-user -x_tier"),
        ("/open", "allow -x-plan -x-user -x_tier"),
    ] {
        assert_eq!(rig.ask(target, &sent).await, want, "{target}");
    }
    assert_eq!(parsed(&rig.check(get("/shows", &sent)).await["body"]), json!({"accept": "c/d"}));
}

#[tokio::test]
async fn a_references_value_is_no_template() {
    let config = "routes: [{uri: /*, plugins: {proxy-rewrite: {headers: {X-A: '$env://A'}}}}]";
    let (snapshot, found) = crate::config::tests::load_in(
        &[("config.yaml", config.as_bytes())],
        &[("A", "a$host$b\n")],
    );
    let rig = Rig { snapshot: snapshot.expect(&found), platform: FakePlatform::default() };
    assert_eq!(rig.ask("/", &[]).await, "allow x-a=a$host$b");
}

#[test]
fn what_a_rewrite_leaves_undone_is_named() {
    check_marked(
        r"
routes:
  - {uri: /a, plugins: {proxy-rewrite: {uri: /b, headers: {A: b}}}} #! ignores `proxy-rewrite`, `proxy-rewrite.uri`
  - {uri: /b, plugins: {proxy-rewrite: {headers: {Host: b}}}} #! the proxy owns `Host`
  - {uri: /c, plugins: {proxy-rewrite: {headers: {A: $1}}}} #! so the header is removed
  - {uri: /e, plugins: {proxy-rewrite: {headers: {add: {A: $1}}}}} #! so nothing is added
  - {uri: /d, plugins: {proxy-rewrite: {header: {A: b}}}} #! error: `header` is not a setting
",
    );
}

#[tokio::test]
async fn no_other_rewrite_lets_a_client_say_who_it_is() {
    let rig = load(
        r"
services: [{id: s, plugins: {proxy-rewrite: {headers: {Authorization: ours, X-Forwarded-For: $remote_addr}}}}]
routes:
  - {uri: /ignored, service_id: s, plugins: {proxy-rewrite: {uri: /x}}}
  - {uri: /other, service_id: s, plugins: {proxy-rewrite: {headers: {X-A: a}}}}
  - {uri: /kept, service_id: s, plugins: {proxy-rewrite: {headers: {Authorization: $http_authorization}}}}
  - {uri: /off, service_id: s, plugins: {proxy-rewrite: {_meta: {disable: true}}}}
  - {uri: /consumer, service_id: s, plugins: {key-auth: {}}}
consumers:
  - {username: a, plugins: {key-auth: {key: a}, proxy-rewrite: {headers: {X-A: a}}}}
  - {username: b, plugins: {key-auth: {key: b}, proxy-rewrite: {headers: {Authorization: b}}}}
",
        &[],
    );
    let sent = [("authorization", "sent"), ("x-forwarded-for", "6.6.6.6")];
    for (target, want) in [
        ("/ignored", "allow authorization=ours x-forwarded-for=192.0.2.1"),
        ("/other", "allow x-a=a -authorization -x-forwarded-for"),
        ("/kept", "allow authorization=sent -x-forwarded-for"),
        ("/off", "allow"),
        (
            "/consumer?apikey=a",
            "allow authorization=ours x-a=a x-consumer-username=a x-forwarded-for=192.0.2.1",
        ),
        (
            "/consumer?apikey=b",
            "allow authorization=b x-consumer-username=b x-forwarded-for=192.0.2.1",
        ),
    ] {
        assert_eq!(rig.ask(target, &sent).await, want, "{target}");
    }
}

#[tokio::test]
async fn a_rewrite_knows_the_forwarded_addresses_and_the_request_id() {
    let rig = rewriting("{X-Forwarded-For: $proxy_add_x_forwarded_for}", "");
    for (sent, want) in [
        (None, "192.0.2.1"),
        (Some("10.0.0.1"), "10.0.0.1, 192.0.2.1"),
        (Some("10.0.0.1,192.0.2.1"), "10.0.0.1,192.0.2.1"),
    ] {
        let sent = sent.map(|list| ("x-forwarded-for", list));
        assert_eq!(rig.ask("/", sent.as_slice()).await, format!("allow x-forwarded-for={want}"));
    }
    let (rig, id) = (rewriting("{X-Id: $request_id}", ""), RequestId::adopt("r-1").unwrap());
    let decision = rig.snapshot.router.check(id, get("/", &[]).into(), &rig.platform).await;
    assert_eq!(brief(decision.outcome), "allow x-id=r-1");
}
