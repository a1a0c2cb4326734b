//! Tests of the diagnostics for the `envoy` key, and for the objects and plugins that need it.

use super::*;

#[test]
fn every_mistake_is_named_on_its_line() {
    check_marked(
        r#"
envoy:
  listen: 127.0.0.1:9080
  tls_listen: 127.0.0.1:9080 #! are one address
  max_body_bytes: 0 #! give 1 to 15728640
  trusted_ca: absent.pem #! absent.pem
upstreams:
  - {id: a, nodes: {"a:80": 1}, typ: chash} #! did you mean `type`?
  - {id: b, nodes: {"a:80": 1}, type: chash} #! has no `key`
  - {id: c, nodes: {"a:80": 1}, pass_host: rewrite} #! has no `upstream_host`
  - {id: d, nodes: {"http://a": 1}} #! HOST
  - {id: e, service_name: orders} #! no service discovery
  - {id: f, nodes: {"a:80": 1}, timeout: {read: 0}} #! write seconds
  - {id: g, nodes: {"a:80": 1}, scheme: tcp} #! is not one of the choices
  - {id: h, nodes: {"a:80": 1}, tls: {client_cert: x}} #! go together
  - {id: i, nodes: {"a:80": 1}, tls: {ca: x}} #! `ca`
  - {id: j} #! nodes
  - {id: k, nodes: ["a:80"]} #! a list of `{host, port, weight}`
  - {id: l, nodes: {"a:80": 1}, upstream_host: b} #! add `pass_host: rewrite`
ssls:
  - {id: a, sni: a, cert: x, key: y} #! paste the PEM text
  - {id: b, sni: b, cert: "$secret://vault/1/a/b", key: "$secret://vault/1/a/c", client: {depth: 1}} #! `ca`
secrets:
  - {id: vault/1, uri: "http://127.0.0.1:1", prefix: kv, token: t}
routes:
  - uri: /a
    upstream: {nodes: {"a:80": 1}}
    plugins:
      cors: {allow_credential: true} #! do not accept `*`
      redirect: {uri: /b, http_to_https: true} #! needs one place
      request-id: {range_id: {length: 1}} #! from 6 to 128
      proxy-rewrite: {regex_uri: [a]} #! write pairs
      response-rewrite: {headers: {add: [a]}} #! does not fit in `headers`
      traffic-split: {rules: [{weighted_upstreams: [{weight: 0}]}]} #! a weight above 0
"#,
    );
}

#[test]
fn what_is_ignored_is_named_with_and_without_the_key() {
    let objects = r#"
upstreams: [{id: a, nodes: {"a:80": 1}, retry_timeout: 5}]
routes:
  - uri: /a
    upstream_id: a
    enable_websocket: true
    plugins:
      cors: {}
      proxy-rewrite: {uri: /b}
      response-rewrite: {status_code: 200}
"#;
    let (snapshot, without) = load_files(&[("config.yaml", objects.as_bytes())]);
    assert!(snapshot.is_some(), "{without}");
    let with = findings(&format!("envoy: {{listen: '127.0.0.1:9080'}}{objects}"));
    for name in ["upstream_id", "enable_websocket", "cors", "proxy-rewrite"] {
        assert!(without.contains(name) && !with.contains(name), "{name}:\n{without}\n{with}");
    }
    assert!(with.contains("retry_timeout") && with.contains("status_code"), "{with}");
}

/// Ignoring it would pass on what the file means to turn away.
#[test]
fn a_redirect_needs_the_key() {
    check_marked("routes: [{uri: /, plugins: {redirect: {http_to_https: true}}}] #! `envoy`");
}

#[test]
fn every_mistake_in_the_egress_proxy_is_named_on_its_line() {
    check_marked(
        r#"
envoy:
  listen: 127.0.0.1:9080
  egress:
    listen: 127.0.0.1:9080 #! are one address
    url: http://proxy.example:3128/path #! is not a proxy's URL
    tls: {cert: absent.pem, key: config.yaml} #! absent.pem
    ca: {} #! needs `cert` and `key`
    trusted_ca: missing.pem #! missing.pem
    ports: [] #! `ports` is empty
    tunnel: ["https://a.example"] #! without scheme
"#,
    );
    check_marked("envoy: {egress: {ports: 443}} #! has no `listen`");
}

#[test]
fn an_egress_proxy_that_cannot_serve_gets_a_warning() {
    let base = "audience: a\nissuers: {ci: {issuer: 'https://ci.example'}}\n";
    let variable = "variables: {key: {value: a-long-value, hosts: api.example}}";
    let policy = "policy: allow.inject(\"key\") if { issuer == \"ci\"; subject == \"a\" }";
    let gateway = "routes: [{id: admin, uri: /admin/*, plugins: {ezoidc: {}}}]";
    for (envoy, rest, warning) in [
        ("egress: {listen: ':3128'}", "", "without TLS"),
        ("egress: {listen: 'localhost:3128', tunnel: a.example}", "", "has no `allow.tunnel`"),
        ("egress: {listen: 'localhost:3128', tunnel: api.example}", "", "is opened"),
        (
            "egress: {listen: 'localhost:3128'}",
            "routes: [{uri: /, plugins: {ezoidc: {mode: body}}}]",
            "no route serves",
        ),
        (
            "listen: 'localhost:80', egress: {listen: 'localhost:3128'}",
            gateway,
            "route `admin` has no upstream",
        ),
    ] {
        let found = findings(&format!("{base}{variable}\n{policy}\nenvoy: {{{envoy}}}\n{rest}"));
        assert!(found.contains(warning), "{warning}: {found}");
    }
    let open = findings(&format!("{base}policy: allow.tunnel if input.request.host == \"a\""));
    assert!(open.contains("holds for every valid token"), "{open}");
    let keyed = findings(&format!("{base}policy: allow.tunnel(host) if host == subject"));
    assert!(keyed.contains("takes no arguments"), "{keyed}");
}
