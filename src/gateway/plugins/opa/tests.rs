//! Tests of the `opa` plugin in each dialect.

use crate::gateway::testing::*;

/// Policies that deny, and echo their input in the body or a header.
const APISIX_ECHO: &str = "package p\nreason := input";
const ENVOY_ECHO: &str =
    "package envoy.authz\nallow := {\"allowed\": false, \"body\": json.marshal(input)}";
const DAPR_ECHO: &str =
    "package http\nallow := {\"additional_headers\": {\"input\": json.marshal(input.request)}}";

/// One route for every path, whose plugin has these options and this module.
fn opa(options: &str, rego: &str) -> Rig {
    let plugin = format!("{{{options}, rego: {}}}", json!(rego));
    load(&format!("routes: [{{uri: /*, plugins: {{opa: {plugin}}}}}]"), &[])
}

fn untouched() -> Json {
    json!({"set": {}, "remove": []})
}

#[tokio::test]
async fn only_true_allows() {
    for given in ["true", "false", "\"true\"", "1", "null", "[true]", "{}", "input.nothing"] {
        for (options, rule) in [
            ("policy: p", format!("allow := {given}")),
            ("policy: p/r, input: envoy", format!("r := {given}")),
            ("policy: p/r, input: envoy", format!("r := {{\"allowed\": {given}}}")),
            ("policy: p/r, input: dapr", format!("r := {given}")),
            ("policy: p/r, input: dapr", format!("r := {{\"allow\": {given}}}")),
            ("policy: p/r, input: gatekeeper", format!("r := {given}")),
            ("policy: data.p.r, input: {uri: $uri}", format!("r := {given}")),
        ] {
            let outcome = opa(options, &format!("package p\n{rule}")).check(get("/", &[])).await;
            let holds =
                if given == "true" { outcome == untouched() } else { outcome["status"] == 403 };
            assert!(holds, "{options}: {rule}: {outcome}");
        }
    }
}

#[tokio::test]
async fn a_policy_that_fails_denies() {
    let conflict = "package p\nallow := x if some x in [true, false]";
    for (options, status) in [
        ("policy: p", 503),
        ("policy: p/allow, input: envoy", 403),
        ("policy: p/allow, input: dapr", 403),
        ("policy: p/allow, input: gatekeeper", 403),
    ] {
        assert_eq!(opa(options, conflict).check(get("/", &[])).await["status"], status);
    }
    let rule = opa("policy: p/allow", "package p\nallow := true");
    assert_eq!(rule.check(get("/", &[])).await["status"], 500);
    let down = "routes: [{uri: /*, plugins: {opa: {policy: p, host: 'http://opa.example'}}}]";
    assert_eq!(load(down, &[]).check(get("/", &[])).await["status"], 403);
    let copies = "package http\nallow := {\"allow\": true, \"additional_headers\": {\"a\": input.request.query.a[0]}}";
    let outcome = opa("input: dapr", copies).check(get("/?a=1%0d%0ab:2", &[])).await;
    assert_refused(&outcome, &["500 error:header"]);
}

#[tokio::test]
async fn apisix_input() {
    let incoming = get("/a%20b//c?x=1&x=2&&flag&y=a+b", &[("A", "1"), ("B", "1"), ("B", "2")]);
    assert_eq!(
        parsed(&opa("policy: p", APISIX_ECHO).check(incoming).await["body"]),
        json!({
            "type": "http",
            "request": {
                "scheme": "https", "method": "GET", "host": "api.example", "port": 10000, "path": "/a b/c",
                "headers": {"a": "1", "b": ["1", "2"], "host": "API.example:8443"},
                "query": {"x": ["1", "2"], "flag": true, "y": "a b"},
            },
            "var": {
                "server_addr": "192.0.2.2", "server_port": "10000",
                "remote_addr": "192.0.2.1", "remote_port": "4000", "timestamp": 1000,
            },
        })
    );
    let options = "policy: p, with_route: true, with_service: true, with_consumer: true";
    let input = parsed(&opa(options, APISIX_ECHO).check(get("/", &[])).await["body"]);
    assert_eq!(
        json!([input["route"]["id"], input["route"]["uri"], input["service"], input["consumer"]]),
        json!(["arr_1", "/*", null, null])
    );
}

#[tokio::test]
async fn apisix_sends_only_the_listed_headers_upstream() {
    let rig = opa(
        "policy: p, send_headers_upstream: [X-User, X-Role, X-Team]",
        "package p\nallow := true\nheaders := {\"X-User\": 7, \"x-role\": \"a\", \"X-Team\": null, \"X-Other\": \"b\"}",
    );
    assert_eq!(
        rig.check(get("/", &[("x-role", "forged"), ("x_user", "forged"), ("x_own", "1")])).await,
        json!({"set": {"x-user": "7"}, "remove": ["x-role", "x-team", "x_user"]})
    );
}

#[tokio::test]
async fn envoy_input() {
    let rig = opa("input: envoy", ENVOY_ECHO);
    let input = parsed(&rig.check(get("/a%20b/c?x=1&x=2", &[("A", "1")])).await["body"]);
    let socket =
        |ip, port| json!({"address": {"socketAddress": {"address": ip, "portValue": port}}});
    assert_eq!(
        input,
        json!({
            "attributes": {
                "source": socket("192.0.2.1", 4000),
                "destination": socket("192.0.2.2", 10000),
                "request": {"http": {
                    "method": "GET", "headers": {"a": "1"}, "path": "/a%20b/c?x=1&x=2",
                    "host": "API.example:8443", "scheme": "https", "protocol": "HTTP/1.1",
                }},
            },
            "version": {"ext_authz": "v3", "encoding": "protojson"},
            "parsed_path": ["a b", "c"], "parsed_query": {"x": ["1", "2"]},
            "parsed_body": null, "truncated_body": false,
        })
    );
    assert_eq!(rig.check(get("/?a=1;b=2", &[])).await["status"], 400);
    let cut = Incoming { body: Body::Partial("{".into()), ..post("application/json", "") };
    assert_eq!(parsed(&rig.check(cut).await["body"])["truncated_body"], true);
    let skipping = opa("input: envoy, skip-request-body-parse: true", ENVOY_ECHO);
    let input = parsed(&skipping.check(post("application/json", "{")).await["body"]);
    assert!(input.get("parsed_body").is_none() && input.get("truncated_body").is_none());
}

#[tokio::test]
async fn envoy_bodies_parse_or_are_400() {
    let rig = opa("input: envoy", ENVOY_ECHO);
    let form = "multipart/form-data; boundary=\"b\"";
    let part = |rest: &str| format!("--b\r\nContent-Disposition: form-data; {rest}\r\n");
    let role = part("name=role\r\n\r\nadmin");
    let typed = part("name=\"a\"\r\nContent-Type: application/json\r\n\r\n[1]");
    let decoy = part("filename=\"x; name=decoy\"; name=\"role\"\r\n\r\nadmin");
    for (kind, body, want) in [
        ("application/json; charset=utf-8", "{\"a\": 1}".to_owned(), json!({"a": 1})),
        ("application/x-www-form-urlencoded", "a=1&a=b+c".to_owned(), json!({"a": ["1", "b c"]})),
        ("text/plain", "{".to_owned(), json!(null)),
        (form, format!("{role}{typed}--b--\r\n"), json!({"role": ["admin"], "a": [[1]]})),
        (form, format!("{decoy}--b--"), json!({"role": ["admin"]})),
    ] {
        let input = parsed(&rig.check(post(kind, &body)).await["body"]);
        assert_eq!(input["parsed_body"], want, "{body}");
    }
    for (kind, body) in [
        ("application/json", "{".to_owned()),
        ("application/json", "{} {}".to_owned()),
        (form, role.clone()),
        (form, format!("{typed}--b--x\r\n{role}--b--")),
        (form, format!("\n{role}{typed}--b--")),
        (form, format!("{}--b--", part("name=a; name=role\r\n\r\nadmin"))),
    ] {
        assert_eq!(rig.check(post(kind, &body)).await["status"], 400, "{body}");
    }
}

#[tokio::test]
async fn envoy_results() {
    let outcome = async |result: Json| {
        let rig = opa("input: envoy", &format!("package envoy.authz\nallow := {result}"));
        rig.decide(get("/", &[])).await
    };
    let Decision { outcome: Outcome::Allow(upstream), record } = outcome(json!({
        "allowed": true, "headers": [{"A": "1"}], "request_headers_to_remove": ["B"], "body": 1,
        "response_headers_to_add": {"c": ["1", "2"]}, "dynamic_metadata": {"d": 1, "decision_id": "own"},
        "query_parameters_to_set": {"e": "1"}, "query_parameters_to_remove": ["f"],
    }))
    .await
    else {
        panic!("denied")
    };
    assert_eq!(
        json!([upstream.response_headers, upstream.query_set, upstream.query_remove]),
        json!([[["c", "1"], ["c", "2"]], [["e", "1"]], ["f"]])
    );
    assert_eq!(describe(Outcome::Allow(upstream)), json!({"set": {"a": "1"}, "remove": ["b"]}));
    assert!(record.metadata["d"] == 1 && !record.metadata.contains_key("decision_id"));
    for result in [
        json!({"allowed": true, "headers": {"a": 1}}),
        json!({"allowed": true, "dynamic_metadata": []}),
        json!({"allowed": false, "http_status": 99}),
        json!({"http_status": 301}),
    ] {
        assert_eq!(outcome(result).await.outcome.status(), 403);
    }
}

#[tokio::test]
async fn dapr_input() {
    let input = async |options: &str, incoming| {
        parsed(&opa(options, DAPR_ECHO).check(incoming).await["headers"][0][1])
    };
    let headers = [("x-role", "a"), ("x-role", "b"), ("x-other", "c")];
    assert_eq!(
        input("input: dapr, includedHeaders: 'X-ROLE, x-absent'", get("/a/b/?x=1", &headers)).await,
        json!({
            "method": "GET", "path": "/a/b/", "path_parts": ["a", "b"], "raw_query": "x=1",
            "query": {"x": ["1"]}, "headers": {"X-Role": "a, b", "x-role": "a, b"},
            "scheme": "https", "body": "",
        })
    );
    assert_eq!(input("input: dapr", get("/", &headers)).await["headers"], json!({}));
    for (option, body) in [("", "text"), (", readBody: \"false\"", ""), (", readBody: false", "")] {
        let input = input(&format!("input: dapr{option}"), post("text/plain", "text")).await;
        assert_eq!(input["body"], body);
    }
}

#[tokio::test]
async fn dapr_results() {
    let outcome = async |result: &str| {
        let rego = format!("package http\nallow := {result}");
        opa("input: dapr, defaultStatus: '401'", &rego).check(get("/", &[])).await
    };
    let plain = ["content-type", "text/plain; charset=utf-8"];
    assert_eq!(
        outcome("false").await,
        json!({"status": 401, "headers": [plain], "body": "Unauthorized"})
    );
    assert_eq!(
        outcome(r#"{"status_code": 301, "additional_headers": {"Location": "/a", "Content-Type": "a/b"}}"#).await,
        json!({"status": 301, "headers": [["location", "/a"], plain], "body": "Moved Permanently"})
    );
    assert_eq!(outcome(r#"{"status_code": 299}"#).await["status"], 500);
    for broken in ["input.nothing", r#"{"allow": true, "additional_headers": {"a": 1}}"#] {
        assert_eq!(outcome(broken).await["headers"], json!([["x-dapr-opa-error", "true"], plain]));
    }
}

#[tokio::test]
async fn inline_rego_is_private_to_its_route() {
    let config = r#"
policy_files: shared.rego
routes:
  - {uri: /a, plugins: {opa: {input: dapr, rego: "package http\nallow { true }"}}}
  - {uri: /b, plugins: {opa: {input: dapr, rego: "package http\ndefault allow = false"}}}
  - {uri: /c, plugins: {opa: {input: dapr}}}
"#;
    let rig = load(config, &[("shared.rego", b"package http\nallow if input.request.query.ok")]);
    for (target, allows) in [("/a", true), ("/b?ok", false), ("/c", false), ("/c?ok", true)] {
        assert_eq!(rig.check(get(target, &[])).await == untouched(), allows, "{target}");
    }
}

#[tokio::test]
async fn a_body_is_needed_only_by_a_policy_that_reads_it() {
    for (dialect, body) in [("dapr", "input.request.body"), ("gatekeeper", "input.body")] {
        let options = format!("policy: p/allow, input: {dialect}");
        let reads = opa(&options, &format!("package p\nallow if not contains({body}, \"drop\")"));
        let with = |body| Incoming { body, ..get("/", &[]) };
        assert_eq!(reads.check(post("text/plain", "keep")).await, untouched());
        assert_eq!(reads.check(post("text/plain", "drop")).await["status"], 403);
        assert_refused(&reads.check(with(Body::Withheld)).await, &["500 error:proxy"]);
        assert_refused(&reads.check(with(Body::Partial("keep".into()))).await, &["413"]);
        let empty = |headers| Incoming { method: "POST".into(), ..get("/", headers) };
        assert_refused(&reads.check(empty(&[])).await, &["500 error:proxy"]);
        assert_eq!(reads.check(empty(&[("content-length", "0")])).await, untouched());
        let ignores = opa(&options, "package p\nallow := true");
        assert_eq!(ignores.check(with(Body::Withheld)).await, untouched());
    }
}

#[tokio::test]
async fn the_envoy_dialect_decides_on_no_body_that_it_lacks() {
    let (named, whole) =
        ("not input.parsed_body.admin", "not object.get(input, \"parsed_body\", {}).admin");
    let (aware, skip) = (
        "not input.truncated_body; not input.parsed_body.admin",
        ", skip-request-body-parse: true",
    );
    for (option, test, withheld, partial) in [
        ("", named, Some(500), Some(413)),
        ("", aware, Some(500), Some(403)),
        ("", "not http.rawBody", Some(500), Some(413)),
        ("", "http.method == \"POST\"", None, None),
        ("", "count(http) > 0", Some(500), Some(413)),
        ("", "all := input; sent := all.attributes.request.http; sent.method", None, None),
        ("", "is_post(http)", None, None),
        ("", "sent := http; not sent.body", Some(500), Some(413)),
        ("", "sent := http; count(sent) > 0", Some(500), Some(413)),
        ("", "sent := http; some key; sent[key] == 1", Some(500), Some(413)),
        ("", "not has_body(http)", Some(500), Some(413)),
        (skip, "count(http) > 0", None, None),
        (skip, "not http.body", Some(500), Some(413)),
    ] {
        let rego = format!(
            "package envoy.authz\nimport input.attributes.request.http\nallow if {{ {test} }}
            is_post(sent) if sent.method == \"POST\"\nhas_body(sent) if sent.body"
        );
        let rig = opa(&format!("input: envoy{option}"), &rego);
        for (body, want) in [(Body::Withheld, withheld), (Body::Partial("{".into()), partial)] {
            let outcome = rig.check(Incoming { body, ..post("application/json", "") }).await;
            let code = outcome.as_str().and_then(|refusal| refusal.get(..3)?.parse().ok());
            assert_eq!(code.or(outcome["status"].as_u64()), want, "{option} {test}: {outcome}");
        }
    }
    for (form, content) in [("body", "drop"), ("rawBody", "ZHJvcA==")] {
        let rego = format!(
            "package envoy.authz\nallow if not input.attributes.request.http.{form} == \"{content}\""
        );
        let rig = opa("input: envoy", &rego);
        for body_is_raw in [false, true] {
            let sent = |body| Incoming { body_is_raw, ..post("text/plain", body) };
            assert_eq!(rig.check(sent("drop")).await["status"], 403, "{form}");
            assert_eq!(rig.check(sent("keep")).await, untouched(), "{form}");
        }
    }
    for test in [named, whole] {
        let rig = opa("input: envoy", &format!("package envoy.authz\nallow if {{ {test} }}"));
        let withheld = Incoming { body: Body::Withheld, ..post("application/json", "") };
        assert_refused(&rig.check(withheld).await, &["500 error:proxy"]);
        assert_eq!(rig.check(post("application/json", r#"{"admin": true}"#)).await["status"], 403);
        assert_eq!(rig.check(post("application/json", "{}")).await, untouched());
    }
}

#[tokio::test]
async fn gatekeeper_input() {
    for (option, headers) in [
        ("", json!({"X-Api-Key": ["k"], "User-Agent": ["curl"]})),
        (", header_values: string", json!({"X-Api-Key": "k", "User-Agent": "curl"})),
    ] {
        let want = json!({
            "method": "GET", "path": "/a b", "host": "API.example:8443", "protocol": "HTTP/1.1",
            "remote_addr": "192.0.2.1:4000", "user_agent": "curl", "body": "", "headers": headers,
        });
        let options = format!("policy: p/allow, input: gatekeeper{option}");
        let rig = opa(&options, &format!("package p\nallow if input == {want}"));
        let incoming = get("/a%20b?x=1", &[("x-api-key", "k"), ("user-agent", "curl")]);
        assert_eq!(rig.check(incoming).await, untouched());
    }
}

#[tokio::test]
async fn templates_make_the_input() {
    let options = "policy: p/allow, input: {role: $http_x_role, unset: $http_none, \
        of: {uri: '$request_method ${host}$uri', page: '${arg_page ?? 1}', id: $cookie_id/$arg_n}}";
    let want = json!({
        "role": "$uri", "unset": "", "of": {"uri": "GET api.example/a", "page": "1", "id": "7/2"},
    });
    let rig = opa(options, &format!("package p\nallow if input == {want}"));
    let with = |name| get("/a?n=2", &[(name, "$uri"), ("cookie", "a=1; id=7")]);
    assert_eq!(rig.check(with("x-role")).await, untouched());
    assert_eq!(rig.check(with("x_role")).await["status"], 403);
}

#[tokio::test]
async fn the_most_specific_route_is_taken() {
    let routes = ["/*", "/*.png", "/api/*", "/api/*/admin", "/api/v1/*", "/api/v1/me"]
        .map(|uri| json!({"id": uri, "uri": uri, "plugins": {}}));
    let rig = load(&format!("routes: {}", json!(routes)), &[]);
    let route = async |incoming| rig.decide(incoming).await.record.route;
    for (target, want) in [
        ("/", "/*"),
        ("/api", "/*"),
        ("/API/a", "/*"),
        ("/a/b.png?x", "/*.png"),
        ("/api/b.png", "/api/*"),
        ("/api/a/b/admin", "/api/*/admin"),
        ("/api/v1/admin", "/api/v1/*"),
        ("//%61pi/v1/me?x", "/api/v1/me"),
        ("/api/v1/me/", "/api/v1/*"),
    ] {
        assert_eq!(route(get(target, &[])).await.as_deref(), Some(want), "{target}");
    }
    let named = Incoming { extensions: pairs([("route", "/api/*")]), ..get("/", &[]) };
    assert_eq!(route(named).await.as_deref(), Some("/api/*"));
    let narrow = load("routes: [{uri: /a, plugins: {}}]", &[]);
    assert_eq!(narrow.ask("/b", &[]).await, "404 404 Route Not Found");
}

#[tokio::test]
async fn nothing_is_loaded_unless_opa_allows() {
    let rest = r#"
variables: {key: {value: {file: key}, header: x-key}, other: {value: {file: other}}}
routes:
  - uri: /*
    plugins:
      ezoidc: {variables: key, hide_credentials: false}
      opa:
        input: envoy
        rego: |
          package envoy.authz
          allow := {"allowed": true, "request_headers_to_remove": ["x-key"]} if input.parsed_path == [""]
"#;
    let rig = Rig::new("allow.inject(_) if subject == \"job\"", rest);
    assert_eq!(rig.check(Incoming { target: "/a".into(), ..request() }).await["status"], 403);
    assert_refused(&rig.check(get("/", &[])).await, &["401 invalid:jwt"]);
    assert!(rig.loaded().is_empty());
    assert_eq!(rig.check(request()).await, json!({"set": {"x-key": "key"}, "remove": []}));
}

#[tokio::test]
async fn bundles_give_modules_and_data() {
    let files: [(&str, &[u8]); 4] = [
        (".manifest", br#"{"revision": "1"}"#),
        ("p/policy.rego", b"package p\nallow { data.teams == {\"open\": [input.uri]} }"),
        ("teams/data.yaml", b"open: [/a]"),
        ("teams/notes.json", br#"{"not": "data"}"#),
    ];
    let gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    let mut archive = tar::Builder::new(gzip);
    for (name, content) in files {
        let mut header = tar::Header::new_gnu();
        header.set_size(content.len() as u64);
        archive.append_data(&mut header, name, content).unwrap();
    }
    let archive = archive.into_inner().unwrap().finish().unwrap();
    let in_folder = files.map(|(name, content)| (format!("bundle/{name}"), content));
    let mut all: Vec<_> =
        in_folder.iter().map(|(name, content)| (name.as_str(), *content)).collect();
    all.push(("bundle.tar.gz", &archive));
    let routes = "routes: [{uri: /*, plugins: {opa: {policy: p/allow, input: {uri: $uri}}}}]";
    for name in ["bundle", "bundle.tar.gz"] {
        let rig = load(&format!("policy_files: {name}\n{routes}"), &all);
        assert_eq!(rig.check(get("/a", &[])).await, untouched(), "{name}");
        assert_eq!(rig.check(get("/b", &[])).await["status"], 403, "{name}");
    }
    let config = format!("policy_files: cut.tar.gz\n{routes}");
    let (snapshot, found) =
        load_files(&[("config.yaml", config.as_bytes()), ("cut.tar.gz", &archive[..40])]);
    assert!(snapshot.is_none() && found.contains("cannot read cut.tar.gz"), "{found}");
}

#[test]
fn mistakes_are_reported_on_their_line() {
    let plugin = |options: &str| format!("{{uri: /b, plugins: {{opa: {{{options}}}}}}}");
    let errors = [
        (plugin(""), "has no `policy`"),
        (plugin("policy: q"), "no package or rule `data.q`"),
        (plugin("policy: p/f, input: envoy"), "no package or rule"),
        (plugin("policy: p/alow, input: envoy"), "no package or rule"),
        (plugin("policy: '', host: 'http://opa.example'"), "is not a path"),
        (plugin("policy: p, input: kong"), "`input` is not known"),
        (plugin("policy: p, input: {a: $urii}"), "did you mean `uri`"),
        (plugin("policy: p, input: {a: $http_}"), "template is not valid"),
        (plugin("policy: p, readBody: false"), "needs `input: dapr`"),
        (plugin("policy: p, dry-run: true"), "not a known key"),
        (plugin("policy: p/allow, input: dapr, defaultStatus: 99"), "write a status"),
        (plugin("policy: p/allow, input: gatekeeper, header_values: one"), "is not known"),
        (plugin("policy: p, host: opa.example"), "write a URL"),
        (plugin("policy: p, host: 'http://opa.example', timeout: 0"), "out of range"),
        (plugin("policy: p, host: 'http://opa.example', rego: package p"), "cannot be used"),
        (plugin("input: dapr, rego: 'package http; allow if =='"), "error"),
        ("{uri: /b, plugins: {ezoidc: {}}}".into(), "has no policy"),
        ("{uri: b, plugins: {}}".into(), "starts with `/`"),
        ("{uri: '/b/{id}', plugins: {}}".into(), "in place of"),
        ("{uri: /b/../c, plugins: {}}".into(), "dot segment"),
        ("{id: a, uri: /b, plugins: {}}".into(), "two routes"),
        ("{plugins: {}}".into(), "has no `uri`"),
    ];
    let warnings = [
        (plugin("policy: p/allow"), "name the package"),
        ("{uri: /b}".into(), "allows everyone"),
        ("{uri: /b, plugins: }".into(), "allows everyone"),
        ("{uri: /a, plugins: {}}".into(), "an earlier route"),
    ];
    for (cases, loads) in [(&errors[..], false), (&warnings[..], true)] {
        for (route, part) in cases {
            let config = format!(
                "policy_files: p.rego\nroutes:\n- {{id: a, uri: /a, plugins: {{}}}}\n- {route}"
            );
            let module = b"package p\nallow := true\nf(x) := x";
            let (snapshot, found) =
                load_files(&[("config.yaml", config.as_bytes()), ("p.rego", module)]);
            assert!(found.contains("config.yaml:4: ") && found.contains(part), "{route}: {found}");
            assert_eq!(snapshot.is_some(), loads, "{route}: {found}");
        }
    }
}

#[test]
fn an_error_in_a_policy_file_is_reported_once() {
    let config = b"policy_files: p.rego\nroutes: [{uri: /*, plugins: {opa: {policy: p}}}]";
    let (snapshot, found) =
        load_files(&[("config.yaml", config), ("p.rego", b"package p\nallow if nothing(1)")]);
    assert!(snapshot.is_none() && found.matches("remedy:").count() == 1, "{found}");
}

#[tokio::test]
async fn a_policy_sees_no_secret_of_its_route() {
    let config = "routes:
  - uri: /*
    vars: [[http_x_api_key, '~=', hush]]
    plugins:
      opa: {policy: p, with_route: true, rego: \"package p\\nreason := json.marshal(input.route)\\nallow := false\"}
      proxy-rewrite: {headers: {set: {Authorization: Bearer hush}}}
      forward-auth: {uri: 'http://me:hush@auth/', extra_headers: {X-Auth: hush}, _meta: {disable: true}}";
    let answer = load(config, &[]).check(get("/", &[])).await.to_string();
    assert!(answer.matches("***").count() == 4 && !answer.contains("hush"), "{answer}");
}

#[tokio::test]
async fn a_dry_run_adds_nothing_to_the_reply() {
    let policy = r#"package p
        allow := {"allowed": true, "response_headers_to_add": {"x-seen": "1"}}"#;
    for is_dry in [false, true] {
        let rig =
            opa(&format!("input: envoy, policy: p/allow, _meta: {{dry_run: {is_dry}}}"), policy);
        let Outcome::Allow(upstream) = rig.decide(get("/", &[])).await.outcome else { panic!() };
        assert_eq!(upstream.response_headers.is_empty(), is_dry);
    }
}

/// An `envoy` policy whose `allow` has this body.
pub fn allowing_if(test: &str) -> Rig {
    answering(&format!("if {{ {test} }}"))
}

fn answering(rest: &str) -> Rig {
    let rego = json!(format!("package envoy.authz\nallow {rest}"));
    load(&format!("routes: [{{uri: '*', plugins: {{opa: {{input: envoy, rego: {rego}}}}}}}]"), &[])
}

#[tokio::test]
async fn a_query_is_parsed_only_for_a_policy_that_reads_it() {
    for target in ["/?a=1;b=2", "/?q=100%"] {
        assert_eq!(allowing_if("input.parsed_path").ask(target, &[]).await, "allow");
        for reader in ["input.parsed_query", "not input.parsed_query.admin", "count(input) > 0"] {
            let answer = allowing_if(reader).ask(target, &[]).await;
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
                brief(allowing_if(test).decide(post("application/json", &body)).await.outcome);
            assert!(answer.starts_with(status), "{test} on {odd:.20}: {answer}");
        }
    }
    let broken = || post("application/json", r#"{"user": {"name": "a"}, "#);
    assert_eq!(brief(allowing_if("input.parsed_path").decide(broken()).await.outcome), "allow");
    for reader in ["input.parsed_body.user", "input.attributes.request.http.body"] {
        assert!(brief(allowing_if(reader).decide(broken()).await.outcome).starts_with("400"));
        let mut encoded = post("application/json", "{}");
        encoded.headers.insert("content-encoding".into(), "gzip".into());
        assert!(brief(allowing_if(reader).decide(encoded).await.outcome).starts_with("400"));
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
