//! The secrets in a managed Envoy's settings: private keys, probes and rewritten targets.

use crate::leaks::rig::{ADMIN_KEY, FORMATS, Rig, signature};
use crate::leaks::search::places;
use crate::support::egress::{Proxy, third_party};
use crate::support::pki::Authority;
use crate::support::server::ezauthz;
use serde_json::json;

#[tokio::test]
async fn each_form_of_a_variable_reaches_only_the_upstream() {
    let rig = Rig::start("managed.yaml").await;
    let bearer = rig.bearer("bearer-token", &json!({}));
    let signature = "AWS4-HMAC-SHA256 Credential=hush!client-key-id!/20300131/eu-west-1/s3/aws4_request, SignedHeaders=host, Signature=hush!client-signature!";
    let headers = [("x-token", &*bearer), ("authorization", signature)];
    for form in ["basic", "query", "aws"] {
        let answer = rig.ask(&format!("/as/{form}"), &headers, "200 allowed").await;
        rig.assert_holds(&answer.upstream, &format!("injected as-{form}"));
    }
    rig.ask("/as/not-json", &headers, "503 unavailable:variable").await;
    rig.ask("/as/aws", &headers[..1], "400 invalid:request").await;
    rig.assert_shows_only(&[]).await;
}

#[tokio::test]
async fn upstreams_certificates_and_rewritten_targets() {
    let rig = Rig::start("managed.yaml").await;
    let bearer = rig.bearer("bearer-token", &json!({}));
    let headers = [("authorization", &*bearer), ("cookie", "id=hush!hashed-cookie!")];
    for (target, place) in [
        ("/all?token=hush!parameter!", "injected"),
        ("/literal?token=hush!parameter!", "rewritten-parameter parameter"),
        ("/referred", "rewritten-path"),
    ] {
        rig.assert_holds(&rig.ask(target, &headers, "200 allowed").await.upstream, place);
    }
    rig.ask("/mirror", &[], "302 allowed").await;

    let authority = Authority::new();
    let (own, other) = (authority.issue("a.example.com"), authority.issue("b.example.com"));
    // A key's last line is its public half, which the certificate has too.
    for (place, key) in [("stored-key", &own.key), ("other-key", &other.key)] {
        rig.plant(place, key.lines().nth(2).unwrap());
    }
    let tls = json!({"client_cert": own.cert, "client_key": own.key});
    let checks = json!({"active": {"req_headers": ["X-Api-Key: hush!stored-probe-header!"]}});
    let upstream = json!({"nodes": {"127.0.0.1:1": 1}, "tls": tls, "checks": checks});
    let split = json!({"rules": [{"weighted_upstreams": [{"upstream": upstream}]}]});
    for (path, object, expected) in [
        (
            "ssls/1",
            json!({"sni": "a", "cert": own.cert, "key": own.key, "certs": [other.cert], "keys": [other.key]}),
            201,
        ),
        ("ssls/2", json!({"sni": "b", "cert": own.cert, "key": other.key}), 400),
        ("ssls/2", json!({"sni": "b", "cert": own.key, "key": own.cert}), 400),
        ("ssls/2", json!({"sni": own.key, "cert": own.cert, "key": own.key}), 400),
        ("upstreams/1", upstream.clone(), 201),
        (
            "routes/1",
            json!({"uri": "/1", "upstream": upstream, "plugins": {"traffic-split": split}}),
            201,
        ),
    ] {
        let line = format!("PUT /apisix/admin/{path}");
        let (status, reply) = rig.admin(ADMIN_KEY, &line, &object.to_string()).await;
        assert_eq!(status, expected, "{path}: {reply}");
    }

    for format in FORMATS {
        let arguments = [&["test", "-v", "-c", "config.yaml", "cases.yaml"], format].concat();
        assert_eq!(rig.run("test -c", &arguments).await.0, 2);
    }
    assert_eq!(rig.run("check", &["check"]).await.0, 0);
    for command in ["bootstrap", "config"] {
        let arguments = ["envoy", command, "--address", "127.0.0.1:1"];
        assert_eq!(rig.run(&format!("envoy {command}"), &arguments).await.0, 0);
    }
    let for_envoy: &[&str] = &["envoy config"];
    let shown = ["tls-key", "probe-parameter", "probe-header"].map(|place| (place, for_envoy));
    rig.assert_shows_only(&shown).await;
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn the_egress_proxy_shows_no_token_ticket_or_key_and_its_decisions_replay() {
    let config = r#"
policy: |
  allow.inject(name) if { issuer == "ci"; subject == "job"; name in {"header", "query"} }
  allow.tunnel if { issuer == "ci"; subject == "job" }
variables:
  header: {value: "hush!injected!", as: {basic: me}, hosts: localhost}
  query: {value: "hush!in-query!", as: {query: plain}, hosts: localhost}
log_level: trace
decision_log: {path: decisions.jsonl, include_input: true}"#;
    let authority = Authority::new();
    let quote = async |uri: http::Uri, headers: http::HeaderMap| format!("{uri} {headers:?}");
    let port =
        third_party(axum::Router::new().fallback(quote), &authority.issue("localhost")).await;
    let mut proxy = Proxy::start_with(config, &authority, &[port], "tunnel: 127.0.0.1", &[]).await;
    let [token, stranger] = ["job", "stranger"].map(|subject| proxy.token(subject));
    let key = std::fs::read_to_string(proxy.managed.server.path("egress-ca.key")).unwrap();
    let planted = [
        ("token", signature(&token)),
        ("stranger", signature(&stranger)),
        ("ca-key", key.lines().nth(2).unwrap()),
    ];
    let planted = planted.map(|(place, secret)| (place.to_owned(), secret.to_owned()));

    let mut outputs = String::new();
    for token in [&token, &stranger, "hush!not-a-token!"] {
        for start in [
            "https://localhost",
            "http://localhost",
            "http://127.0.0.1",
            "https://closed.localhost",
        ] {
            let reply = proxy.curl(token, &format!("{start}:{port}/"), &[]).await;
            outputs += &(reply.head + &reply.body);
        }
    }
    assert_eq!(outputs.matches("plain=*").count(), 2, "{outputs}");
    let server = &mut proxy.managed.server;
    outputs += &server.call("GET /metrics", &json!({})).await.1;
    server.process.signal("TERM");
    assert!(server.process.exit().await.success());
    let decisions = std::fs::read_to_string(server.path("decisions.jsonl")).unwrap();
    assert!(decisions.contains(r#""egress":"tunnel""#) && !decisions.contains("ezauthz-tunnel"));
    let replay = ezauthz()
        .args(["replay", "-c", "config.yaml", "decisions.jsonl"])
        .current_dir(&server.folder)
        .output()
        .unwrap();
    let report = String::from_utf8([replay.stdout, replay.stderr].concat()).unwrap();
    assert!(replay.status.success() && report.contains("14 the same"), "{report}");

    let all = [outputs, server.process.output(), decisions, report].concat();
    assert_eq!(places(&all, &planted), <_>::default());
    assert!(
        !regex::Regex::new("[A-Za-z0-9_-]{300}").unwrap().is_match(&all),
        "a ticket is in an output"
    );
}
