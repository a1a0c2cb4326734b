//! Compatibility tests: requests and files that OPA's plugin, APISIX and Envoy's filters accept.

use super::*;
use crate::model::request::ProxyKind;

/// An `envoy` policy whose `allow` has this body.
fn policy_input(test: &str) -> Rig {
    answering(&format!("if {{ {test} }}"))
}

fn answering(rest: &str) -> Rig {
    let rego = json!(format!("package envoy.authz\nallow {rest}"));
    load(&format!("routes: [{{uri: '*', plugins: {{opa: {{input: envoy, rego: {rego}}}}}}}]"), &[])
}

#[tokio::test]
async fn a_query_is_parsed_only_for_a_policy_that_reads_it() {
    for target in ["/?a=1;b=2", "/?q=100%"] {
        assert_eq!(policy_input("input.parsed_path").ask(target, &[]).await, "allow");
        for reader in ["input.parsed_query", "not input.parsed_query.admin", "count(input) > 0"] {
            let answer = policy_input(reader).ask(target, &[]).await;
            assert!(answer.starts_with("400 request_parse_error"), "{reader}: {answer}");
        }
        let editor = r#"{"allowed": true, "query_parameters_to_remove": ["b"]}"#;
        assert!(answering(&format!(":= {editor}")).ask(target, &[]).await.starts_with("400"));
    }
}

#[tokio::test]
async fn json_that_go_reads_is_refused_only_where_the_policy_cannot_hold_it() {
    let deep = format!("{}{}", "[".repeat(500), "]".repeat(500));
    for (odd, is_held) in [(r#""cut \ud83d""#, true), ("1e999", false), (&deep, false)] {
        let body = format!(r#"{{"user": {{"name": "a", "odd": {odd}}}, "odd": {odd}}}"#);
        for (test, status) in [
            ("input.parsed_path", "allow"),
            (r#"input.parsed_body.user.name == "a""#, "allow"),
            ("not input.parsed_body.user.name", "403"),
            ("input.parsed_body.user.odd", if is_held { "allow" } else { "400" }),
            ("input.parsed_body[_].name", if is_held { "allow" } else { "400" }),
        ] {
            let answer =
                brief(policy_input(test).decide(post("application/json", &body)).await.outcome);
            assert!(answer.starts_with(status), "{test} on {odd:.20}: {answer}");
        }
    }
    let broken = || post("application/json", r#"{"user": {"name": "a"}, "#);
    assert_eq!(brief(policy_input("input.parsed_path").decide(broken()).await.outcome), "allow");
    for reader in ["input.parsed_body.user", "input.attributes.request.http.body"] {
        assert!(brief(policy_input(reader).decide(broken()).await.outcome).starts_with("400"));
        let mut encoded = post("application/json", "{}");
        encoded.headers.insert("content-encoding".into(), "gzip".into());
        assert!(brief(policy_input(reader).decide(encoded).await.outcome).starts_with("400"));
    }
}

#[tokio::test]
async fn no_policy_that_reads_the_body_passes_a_compressed_one() {
    let opa = |settings: &str, test: &str| {
        let rego = json!(format!("package p\nallow if {test}"));
        let plugin = format!("{{policy: p/allow, rego: {rego}, {settings}}}");
        load(&format!("routes: [{{uri: '*', plugins: {{opa: {plugin}}}}}]"), &[])
    };
    let (http, unparsed) =
        ("input.attributes.request.http", "input: envoy, skip-request-body-parse: true");
    for (settings, body) in [
        ("input: envoy", &*format!("{http}.body")),
        ("input: envoy", &format!("base64.decode({http}.rawBody)")),
        ("input: envoy", &format!(r#"object.get({http}, "body", "")"#)),
        ("input: envoy", &format!(r#"base64.decode(object.get({http}, "rawBody", ""))"#)),
        (unparsed, &format!("{http}.body")),
        ("input: dapr", "input.request.body"),
        ("input: gatekeeper", "input.body"),
        ("", "input.request.body"),
    ] {
        let rig = |test: &str| match settings {
            "" => Rig::new(&format!("allow.request if {{ subject; {test} }}"), ""),
            _ => opa(settings, test),
        };
        let (reading, blind) = (rig(&format!(r#"not contains({body}, "DROP")"#)), rig("true"));
        for (rig, text, encoding, want) in [
            (&reading, r#""SELECT""#, "identity", "allow"),
            (&reading, r#""DROP""#, "identity", "403"),
            (&reading, r#""packed""#, "gzip", "400"),
            (&blind, r#""packed""#, "gzip", "allow"),
        ] {
            for (kind, body_is_raw) in
                [("application/json", true), ("text/plain", false), ("", true)]
            {
                let mut sent = Incoming { body_is_raw, ..post(kind, text) };
                sent.headers
                    .extend(pairs([("content-encoding", encoding), ("authorization", JOB)]));
                let answer = brief(rig.decide(sent).await.outcome);
                assert!(answer.starts_with(want), "{settings}: {body} on {kind} {text}: {answer}");
            }
        }
    }
}

fn without_path() -> [Incoming; 3] {
    let source = Peer { principal: "spiffe://mesh/shop".into(), ..get("", &[]).source };
    [
        Incoming { method: "CONNECT".into(), ..get("", &[]) },
        Incoming { method: "OPTIONS".into(), ..get("*", &[]) },
        Incoming { proxy_kind: ProxyKind::NetworkFilter, source, ..Incoming::default() },
    ]
}

#[tokio::test]
async fn a_request_without_a_path_matches_only_a_route_for_all() {
    for (uri, is_match) in
        [("/*", true), ("*", true), ("/", false), ("/**", false), ("/:a", false), ("/a*", false)]
    {
        for (range, verdict) in [("192.0.2.0/24", "allow"), ("10.0.0.0/8", "403")] {
            let plugins = format!("{{ip-restriction: {{whitelist: [{range}]}}}}");
            let rig = load(&format!("routes: [{{uri: '{uri}', plugins: {plugins}}}]"), &[]);
            for incoming in without_path() {
                let answer = brief(rig.decide(incoming).await.outcome);
                assert!(
                    answer.starts_with(if is_match { verdict } else { "404" }),
                    "{uri}: {answer}"
                );
            }
        }
    }
    let tests = [
        r#"input.parsed_path == [""]"#,
        r#"input.parsed_path == ["*"]"#,
        "not input.attributes.request",
    ];
    for (incoming, test) in without_path().into_iter().zip(tests) {
        assert_eq!(brief(policy_input(test).decide(incoming).await.outcome), "allow", "{test}");
    }
    for (method, target) in
        [("GET", ""), ("GET", "*"), ("CONNECT", "*"), ("OPTIONS", "*?a"), ("", "")]
    {
        let incoming = Incoming { method: method.into(), ..get(target, &[]) };
        assert_eq!(
            brief(policy_input("true").decide(incoming).await.outcome),
            "400 invalid:request"
        );
    }
}

#[tokio::test]
async fn a_connection_passes_by_its_certificate_and_gets_no_variable() {
    let rest = "variables: {key: {value: {file: key}}}\nauthz: {trusted_hops: 1}\nroutes: [{uri: /*, plugins: {ezoidc: {identity: mtls}}}]";
    let grant = r#"allow.inject("key") if subject == "spiffe://mesh/shop""#;
    for (gate, want) in [("", "403 denied:variables"), ("allow.request if subject", "allow")] {
        let ([.., connection], rig) = (without_path(), Rig::new(&format!("{grant}\n{gate}"), rest));
        let answer = brief(rig.decide(connection).await.outcome);
        assert!(
            answer.starts_with(want) && !answer.contains("key") && rig.loaded().is_empty(),
            "{answer}"
        );
    }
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
async fn an_apisix_file_with_parameters_short_vars_and_anchors_loads() {
    let config = r#"
x-tell: &tell
  proxy-rewrite: {headers: {set: {x-route: "$route_id $uri_param_user_id"}}}
routes:
  - {id: any, uri: "*", plugins: *tell}
  - {id: user, uri: "/users/:user_id/", plugins: *tell}
  - {id: me, uri: /users/me/, plugins: *tell}
  - {id: files, uri: "/users/:user_id/files/*.txt", plugins: *tell}
  - {id: two, uris: ["/m/:user_id/*", "/m/fix/:user_id"], plugins: *tell}
  - {id: gold, uri: /plan, vars: [[arg_plan, Gold], [http_x_tier, 2]], plugins: *tell}
"#;
    let rig = load(config, &[]);
    for (target, want) in [
        ("/users/a%20b/", "user a b"),
        ("/users/me/", "me"),
        ("/m/fix/7", "two 7"),
        ("/users/7", "any"),
        ("/users/7/8/", "any"),
        ("/users/7/files/a/b.txt", "files 7"),
        ("/users/7/files/a-txt", "any"),
        ("/plan?plan=Gold", "gold"),
        ("/plan?plan=gold", "gold"),
        ("/plan?plan=free", "any"),
    ] {
        let answer = rig.ask(target, &[("x-tier", "2")]).await;
        assert_eq!(answer.trim_end(), format!("allow x-route={want}"));
    }
    crate::config::tests::check_marked(
        r#"
routes:
  - {uri: "/a/:/b", plugins: {}} #! a name of its own
  - {uri: "/a/:id/:id", plugins: {}} #! a name of its own
  - {uri: /b, vars: [[arg_a, "=="]], plugins: {}} #! write a list of tests
  - {uri: /c, vars: [[arg_a, "!="]], plugins: {}} #! write a list of tests
  - {uri: /d, vars: [[arg_a, "~= a"]], plugins: {}} #! write a list of tests
  - {uri: "/e/:id", vars: [[uri_param_idd, "!", "==", a]], plugins: {}} #! no `uri` has `:idd`
variables:
  a: #! has no value
    vault: "secret/a#b" #! as in `NAME: {value: {vault: ...}}`
"#,
    );
}

#[tokio::test]
async fn a_client_is_read_in_brackets_and_with_a_zone() {
    let rig = load(
        "authz: {trusted_hops: 1}\nroutes: [{uri: /*, plugins: {ip-restriction: {blacklist: ['2001:db8::/32', '[fe80::1%eth0]']}}}]",
        &[],
    );
    for (client, want) in [
        ("[2001:db8::1]", "403"),
        ("[2001:db8::1]:80", "403"),
        ("fe80::1%en0", "403"),
        ("[::1]", "allow"),
    ] {
        assert!(rig.ask("/", &[("x-forwarded-for", client)]).await.starts_with(want), "{client}");
    }
}
