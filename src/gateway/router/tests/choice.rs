//! Tests of route matching, including `vars` expressions.

use super::*;
use crate::gateway::router::UriPattern;
use crate::policy::variables::HostPattern;

async fn route_of(rig: &Rig, incoming: Incoming) -> String {
    let Decision { outcome, record } = rig.decide(incoming).await;
    record.route.map_or_else(|| outcome.status().as_u16().to_string(), |id| id.to_string())
}

#[tokio::test]
async fn hosts_come_first_then_paths_then_priority() {
    let rig = load(
        r#"
routes:
  - {id: any, uri: /*, plugins: {}}
  - {id: exact-path, uri: /api/v1, plugins: {}}
  - {id: low, uri: /api/*, plugins: {}}
  - {id: high, uri: /api/*, priority: 5, methods: [post, PUT], plugins: {}}
  - {id: off, uri: /api/*, priority: 9, status: 0, plugins: {}}
  - {id: longer, uris: [/x, /api/v*], priority: -1, plugins: {}}
  - {id: inside, uri: /in, remote_addrs: [192.0.2.0/30, "::1"], plugins: {}}
  - {id: outside, uri: /out, remote_addr: 198.51.100.1, plugins: {}}
  - {id: wide, uri: /api/*, host: "*.example", plugins: {}}
  - {id: narrow, uri: /*, hosts: ["*.eu.example"], plugins: {}}
  - {id: 7, uri: /a*, service_id: s}
  - {id: own-host, uri: /*, host: other.test, service_id: s}
services: [{id: s, hosts: [Shop.eu.example]}]
"#,
        &[],
    );
    for (method, host, target, want) in [
        ("GET", "h", "/api/v1", "exact-path"),
        ("GET", "h", "/api/a", "low"),
        ("POST", "h", "/api/a", "high"),
        ("POST", "h", "/api/v2", "longer"),
        ("GET", "h", "/x", "longer"),
        ("GET", "h", "/in", "inside"),
        ("GET", "h", "/out", "any"),
        ("GET", "a.b.example", "/api/v1", "wide"),
        ("GET", "example", "/api/v1", "exact-path"),
        ("GET", "a.example", "/é", "any"),
        ("GET", "a.eu.example", "/api/v1", "narrow"),
        ("GET", "SHOP.eu.example.:8443", "/api/v1", "7"),
        ("GET", "shop.eu.example", "/b", "narrow"),
        ("GET", "other.test", "/api/v1", "own-host"),
    ] {
        let incoming =
            Incoming { method: method.into(), authority: host.into(), ..get(target, &[]) };
        assert_eq!(route_of(&rig, incoming).await, want, "{method} {host}{target}");
    }
    assert_eq!(
        route_of(&rig, Incoming { extensions: pairs([("route", "off")]), ..get("/", &[]) }).await,
        "500"
    );
}

#[tokio::test]
async fn the_index_agrees_with_ranking_every_route() {
    let mut random = fastrand::Rng::with_seed(5);
    let hosts = ["", "a.b.c", "*.b.c", "*.c", "b.c"];
    let uris = ["/*", "/a", "/a*", "/a/*", "/a/b", "/a/*/b", "/a/b*", "/*b", "/a*b"];
    for _ in 0..40 {
        let routes: Vec<_> = (0..12)
            .map(|_| {
                (random.choice(hosts).unwrap(), random.choice(uris).unwrap(), random.i64(0..3))
            })
            .collect();
        let written = routes.iter().enumerate().map(|(id, (host, uri, priority))| {
            let mut route = json!({"id": id, "uri": uri, "priority": priority});
            if !host.is_empty() {
                route["hosts"] = json!([host]);
            }
            route
        });
        let rig = load(&format!("routes: {}", written.collect::<Json>()), &[]);
        for host in ["a.b.c", "x.b.c", "b.c", "c"] {
            for path in ["/", "/a", "/ab", "/a/b", "/a/x/b", "/a/bb", "/b"] {
                let fits = |(_, (pattern, uri, _)): &(usize, &(&str, &str, i64))| {
                    (pattern.is_empty() || HostPattern::new(pattern).unwrap().matches(host))
                        && UriPattern::new(uri).unwrap().matches(path)
                };
                let best = routes.iter().enumerate().filter(fits).max_by_key(
                    |(id, (host, uri, priority))| {
                        let by_host = (!host.is_empty() && !host.starts_with('*'), host.len());
                        (
                            by_host,
                            uri.find('*').unwrap_or(usize::MAX),
                            *priority,
                            uri.len(),
                            std::cmp::Reverse(*id),
                        )
                    },
                );
                let got =
                    route_of(&rig, Incoming { authority: host.into(), ..get(path, &[]) }).await;
                assert_eq!(
                    got,
                    best.map_or("404".to_owned(), |(id, _)| id.to_string()),
                    "{host}{path} in {routes:?}"
                );
            }
        }
    }
}

/// Whether `vars` matches the request: `yes`, `no`, or the status of a refusal.
async fn holds(vars: &str, incoming: Incoming) -> String {
    let routes = format!(
        "routes:\n- {{id: yes, name: shop, uri: /*, priority: 1, vars: {vars}}}\n- {{id: no, uri: /*}}"
    );
    route_of(&load(&routes, &[]), incoming).await
}

#[tokio::test]
async fn each_operator_means_what_it_does_in_apisix() {
    let incoming = || {
        get(
            "/a%20b?n=10&n=3&s=Ab+c&id=9007199254740993&c=no&end=x%0A",
            &[("X-Role", "admin"), ("cookie", "a=1; t=x,y")],
        )
    };
    for (vars, want) in [
        ("[]", true),
        ("[[arg_n, ==, 10.0], [arg_n, ==, '10'], [arg_c, ==, no]]", true),
        ("[[arg_n, ==, '10.0']]", false),
        ("[[arg_id, ==, 9007199254740992]]", false),
        ("[[arg_none, ==, null], [arg_n, ~=, null], [arg_none, ~=, a]]", true),
        ("[[arg_n, '>', 9], [arg_n, '>=', '10'], [arg_n, <, 11], [arg_n, <=, 10]]", true),
        ("[OR, [arg_s, '>', 0], [arg_s, <=, 0], [arg_none, <, 1], [arg_n, '>', 10]]", false),
        (r"[[arg_s, ~~, '^A(?=b)\w c'], [arg_s, ~*, 'B C$'], [arg_end, ~~, 'x$']]", true),
        ("[OR, [arg_s, ~~, B], [arg_none, ~~, '']]", false),
        ("[[arg_none, '!', ~~, a]]", true),
        (
            "[[http_x_role, IN, [user, admin]], [http_X-Role, ==, admin], [cookie_t, ==, 'x,y']]",
            true,
        ),
        ("[[http_Host, ==, 'API.example:8443'], [http_HOST, ~~, API]]", true),
        ("[[arg_n, in, [10]]]", false),
        (
            "[[remote_addr, ipmatch, ['::1', 192.0.2.0/24]], [remote_addr, ipmatch, '::ffff:192.0.2.1']]",
            true,
        ),
        ("[[arg_s, ipmatch, 0.0.0.0/0]]", false),
        ("['!AND', [arg_n, ==, 10], [OR, [arg_n, ==, 1], [arg_n, ==, 2]]]", true),
        ("[['!OR', [arg_n, ==, 10], [arg_n, ==, 2]]]", false),
        (
            "[[uri, ==, /a b], [host, ==, api.example], [route_name, ==, shop], [server_port, ==, 10000]]",
            true,
        ),
    ] {
        assert_eq!(holds(vars, incoming()).await, if want { "yes" } else { "no" }, "{vars}");
    }
    assert_eq!(
        holds(r"[[arg_s, ~~, '(a+)+\1b']]", get(&format!("/?s={}", "a".repeat(60)), &[])).await,
        "400"
    );
}

#[tokio::test]
async fn a_body_is_read_by_its_type_or_refused() {
    const FORM: &str = "application/x-www-form-urlencoded";
    let json = r#"{"user": {"id": 7, "admin": false}, "items": [{"kind": "a"}, {"kind": "b"}], "tags": ["x"]}"#;
    let multipart = "--b\r\nContent-Disposition: form-data; name=\"plan\"\r\n\r\ngold\r\n--b--\r\n";
    let nested = "[[post_arg.user.id, ==, 7], [post_arg.user.admin, ==, false], ['post_arg.items[*].kind', has, b], [post_arg.tags, has, x]]";
    for (vars, kind, body, want) in [
        (nested, "application/json; charset=utf-8", json, "yes"),
        (nested, FORM, json, "yes"),
        (nested, "text/plain", json, "no"),
        ("[[post_arg.role, ==, a]]", FORM, r#"{"x": "&role=a&"}"#, "400"),
        ("[[post_arg.role, ==, a]]", "text/plain,application/json", "{}", "400"),
        ("[[post_arg_role, ==, a]]", "text/plain; a=b,application/json", "{}", "400"),
        (
            "[[post_arg.role, ==, a]]",
            "application/x-www-form-urlencoded; a=multipart/form-data; boundary=b",
            "role=a&x=\r\n--b--",
            "yes",
        ),
        (nested, "application/json", "{", "400"),
        (
            "[[post_arg.a, ==, 1]]",
            "application/json",
            r#"{"a": {"$serde_json::private::RawValue": "1"}}"#,
            "no",
        ),
        ("[[post_arg..kind, has, a]]", "application/json", json, "yes"),
        ("[[post_arg.plan, ==, a b], [post_arg_plan, ==, a b]]", FORM, "x=1&plan=a+b", "yes"),
        ("[[post_arg.plan, ==, gold]]", "multipart/form-data; boundary=b", multipart, "yes"),
    ] {
        assert_eq!(holds(vars, post(kind, body)).await, want, "{vars} {kind}");
    }
    for (body, want) in [(Body::Withheld, "500"), (Body::Partial("{".into()), "413")] {
        assert_eq!(holds(nested, Incoming { body, ..post("application/json", "") }).await, want);
    }
    assert_eq!(holds(nested, get("/", &[])).await, "no");

    let matches = r#"{"a":"#.repeat(100) + &json!(vec![1; 30_000]).to_string() + &"}".repeat(100);
    assert_eq!(holds("[[post_arg..a, has, b]]", post("application/json", &matches)).await, "413");
    for vars in ["[[post_arg.a, ==, b]]", "[[post_arg_a, ==, b]]"] {
        let mut packed = post(FORM, "x");
        packed.headers.extend([("content-encoding".to_owned(), "gzip".to_owned())]);
        assert_eq!(holds(vars, packed).await, "400");
    }
}
