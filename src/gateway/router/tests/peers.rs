//! Compatibility tests: requests and files that APISIX and Envoy's filters accept.

use super::*;
use crate::gateway::plugins::opa::tests::allowing_if;
use crate::model::request::ProxyKind;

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
        assert_eq!(brief(allowing_if(test).decide(incoming).await.outcome), "allow", "{test}");
    }
    for (method, target) in
        [("GET", ""), ("GET", "*"), ("CONNECT", "*"), ("OPTIONS", "*?a"), ("", "")]
    {
        let incoming = Incoming { method: method.into(), ..get(target, &[]) };
        assert_eq!(
            brief(allowing_if("true").decide(incoming).await.outcome),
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
    check_marked(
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
