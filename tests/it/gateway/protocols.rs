//! What reaches us through real Envoy besides plain requests.

use super::*;
use crate::support::peers::{serve, upstream};
use crate::support::recorder::Recorder;
use axum::response::IntoResponse;
use std::time::Duration;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

/// What comes back for these bytes, up to the end of a head or of the connection.
async fn exchange(address: &str, bytes: &str) -> String {
    let mut stream = tokio::net::TcpStream::connect(address).await.unwrap();
    stream.write_all(bytes.as_bytes()).await.unwrap();
    let mut answer = Vec::new();
    while !answer.ends_with(b"\r\n\r\n") {
        let Ok(byte) = stream.read_u8().await else { break };
        answer.push(byte);
    }
    String::from_utf8(answer).unwrap()
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn a_grpc_caller_gets_the_fitting_status_and_the_reason() {
    let config = r#"routes:
  - {uri: /count, plugins: {limit-count: {count: 1, time_window: 600}}}
  - {uri: /conn, plugins: {limit-conn: {conn: 1, burst: 0, default_conn_delay: 0.1, key: remote_addr}}}
  - {uri: /key, plugins: {key-auth: {}}}
  - {uri: /blocked, plugins: {uri-blocker: {block_rules: [blocked]}}}
  - uri: /own
    plugins: {opa: {input: envoy, rego: "package envoy.authz\nallow := {\"allowed\": false, \"headers\": {\"grpc-status\": \"9\"}}"}}
"#;
    let held = Recorder::start(async |seen| {
        if seen.target == "/conn" {
            std::future::pending::<()>().await;
        }
        ().into_response()
    })
    .await;
    let server = Server::start(config).await;
    let envoy =
        Envoy::start(&server.authz, held.url.trim_start_matches("http://").parse().unwrap(), &[])
            .await;
    let call = async |path| {
        let options =
            ["--http2-prior-knowledge", "-d", "", "-H", "content-type: application/grpc+proto"];
        envoy.curl(path, &options).await.head
    };
    call("/count").await;
    let refusals = async {
        crate::support::process::eventually(async || (held.seen().len() == 2).then_some(()))
            .await
            .unwrap();
        for (path, status, message) in [
            ("/count", 8, "denied:limit: too many requests (request "),
            ("/conn", 8, "denied:limit: too many requests (request "),
            ("/key", 16, "missing api key"),
            ("/blocked", 7, "denied:uri"),
            ("/own", 9, "denied:opa"),
            ("/none", 12, "route not found"),
        ] {
            let head = call(path).await;
            assert!(
                head.contains(&format!("grpc-status: {status}\r")) && head.contains(message),
                "{path}: {head}"
            );
            assert_eq!(head.matches("grpc-status").count(), 1, "{head}");
        }
    };
    tokio::select! {
        head = call("/conn") => panic!("{head}"),
        () = refusals => {}
    }
    assert!(!envoy.curl("/count", &[]).await.head.contains("grpc-"));
}

#[tokio::test]
#[ignore = "needs Envoy: run scripts/test"]
async fn connect_is_decided_by_the_route_for_all() {
    let route = "- match: {connect_matcher: {}}
                          route: {cluster: upstream, upgrade_configs: [{upgrade_type: CONNECT, connect_config: {}}]}
                        - match: {prefix: /}";
    let config = "routes: [{uri: '*', plugins: {key-auth: {}}}]\nconsumers: [{username: a, plugins: {key-auth: {key: k}}}]";
    let gateway = Gateway::start(config, &[("- match: {prefix: /}", route)]).await;
    for (key, status) in [("k", "HTTP/1.1 200"), ("other", "HTTP/1.1 401")] {
        let request = format!(
            "CONNECT api.example.com:443 HTTP/1.1\r\nhost: api.example.com:443\r\napikey: {key}\r\n\r\n"
        );
        let answer = exchange(&gateway.envoy.address, &request).await;
        assert!(answer.starts_with(status), "{answer}");
    }
}

#[tokio::test]
#[ignore = "needs Envoy: run scripts/test"]
async fn the_network_filter_asks_about_a_connection() {
    let shipped = read("envoy/envoy.yaml");
    let (start, end) =
        (shipped.find("        - filters:").unwrap(), shipped.find("  clusters:").unwrap());
    let filters = r#"        - filters:
            - name: envoy.filters.network.ext_authz
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.ext_authz.v3.ExtAuthz
                stat_prefix: tcp
                transport_api_version: V3
                grpc_service: {envoy_grpc: {cluster_name: ezauthz}, timeout: 5s}
            - name: envoy.filters.network.tcp_proxy
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.tcp_proxy.v3.TcpProxy
                stat_prefix: tcp
                cluster: upstream
"#;
    let text = [&shipped[..start], filters, &shipped[end..]].concat();
    let port = format!("port_value: {}", upstream().await.port());
    for (range, passes) in [("127.0.0.0/8", true), ("10.0.0.0/8", false)] {
        let server = Server::start(&format!(
            "routes: [{{uri: /*, plugins: {{ip-restriction: {{whitelist: [{range}]}}}}}}]"
        ))
        .await;
        let envoy = Envoy::run(&text, &server.authz, &[("port_value: 8080", &port)]).await;
        let answer = exchange(&envoy.address, "GET / HTTP/1.1\r\nhost: a\r\n\r\n").await;
        assert_eq!(answer.starts_with("HTTP/1.1 200"), passes, "{answer}");
        assert_eq!(server.process.nth_logged("decision", 1).await["remote_addr"], "127.0.0.1");
    }
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn utf_8_headers_and_an_empty_post_reach_other_services() {
    let service = Recorder::start(async |_| {
        [("x-city", http::HeaderValue::from_bytes("Cádiz".as_bytes()).unwrap())].into_response()
    })
    .await;
    let config = format!(
        r#"routes:
  - uri: /*
    plugins:
      proxy-rewrite: {{headers: {{set: {{x-copy: $cookie_city}}}}}}
      forward-auth: {{uri: '{0}', request_method: POST, request_headers: [cookie], upstream_headers: [x-city]}}
      opa:
        policy: a
        rego: |
          package a
          allow if http.send({{"method": "PUT", "url": "{0}", "headers": {{"cookie": input.request.headers.cookie}}}}).status_code == 200
"#,
        service.url
    );
    let gateway = Gateway::start(&config, &[]).await;
    let seen = gateway.get("/?q=100%", &["cookie: city=Málaga"]).await.json();
    assert_eq!(
        (&seen["headers"]["x-city"], &seen["headers"]["x-copy"]),
        (&json!(["Cádiz"]), &json!(["Málaga"]))
    );
    assert_eq!(service.seen().len(), 2);
    for call in service.seen() {
        assert_eq!(
            (call.headers["cookie"].as_bytes(), call.header("content-length")),
            ("city=Málaga".as_bytes(), "0")
        );
    }
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn the_egress_example_lets_a_stream_outlast_envoys_default_timeout() {
    let stream = async || {
        let parts = futures_util::stream::unfold(0, async |sent| {
            tokio::time::sleep(Duration::from_secs(4 * u64::from((1..5).contains(&sent)))).await;
            (sent < 5).then(|| (Ok::<_, std::io::Error>(sent.to_string()), sent + 1))
        });
        axum::body::Body::from_stream(parts)
    };
    let upstream = serve(axum::Router::new().fallback(stream)).await;
    let example = read("examples/egress/envoy.yaml");
    let cluster = |name| {
        let address =
            json!({"socket_address": {"address": "127.0.0.1", "port_value": upstream.port()}});
        let hosts = json!({"cluster_name": name, "endpoints": [{"lb_endpoints": [{"endpoint": {"address": address}}]}]});
        format!("    - {}\n", json!({"name": name, "load_assignment": hosts}))
    };
    let plain = [
        &example[..example.find("    - name: payments\n      type").unwrap()],
        &cluster("payments"),
        &cluster("mail"),
    ]
    .concat();
    let server = Server::start("routes: [{uri: /*, plugins: {}}]").await;
    let envoy = Envoy::run(&plain, &server.authz, &[]).await;
    assert_eq!(envoy.curl("/", &["-H", "host: api.mail.example"]).await.body, "01234");
}
