//! An injected secret never comes back to the caller.

use super::*;
use crate::support::envoy::Envoy;
use crate::support::managed::Managed;
use crate::support::peers::{Issuer, serve};
use crate::support::process::free_port;
use crate::support::server::{Server, http, repository};
use axum::body::Body;
use axum::response::Response;
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use hyper::body::Frame;
use std::io::Write;
use tokio::sync::mpsc;

const STARS: &str = "**********************************";

/// Ends a scripted body, or adds to it.
type Script = mpsc::UnboundedSender<Frame<Bytes>>;

/// A third party whose responses the test writes: the headers first, and the body frame by frame.
#[derive(Clone, Default)]
struct Scripted(Arc<Mutex<Option<Response>>>);

impl Scripted {
    fn routes(&self) -> axum::Router {
        let next = self.0.clone();
        axum::Router::new().fallback(async move || next.lock().unwrap().take().unwrap())
    }

    fn next(&self, headers: &[(&str, &str)]) -> Script {
        let (script, mut frames) = mpsc::unbounded_channel();
        let frames = futures_util::stream::poll_fn(move |context| {
            frames.poll_recv(context).map(|frame| frame.map(Ok::<_, std::io::Error>))
        });
        let builder =
            headers.iter().fold(Response::builder(), |all, (name, text)| all.header(*name, *text));
        *self.0.lock().unwrap() =
            builder.body(Body::new(http_body_util::StreamBody::new(frames))).ok();
        script
    }

    fn next_whole(&self, headers: &[(&str, &str)], body: impl Into<Bytes>) {
        self.next(headers).send(Frame::data(body.into())).unwrap();
    }
}

fn write(script: &Script, text: &str) {
    script.send(Frame::data(text.to_owned().into())).unwrap();
}

struct Rig {
    proxy: Proxy,
    upstream: Scripted,
    url: String,
    client: reqwest::Client,
}

async fn rig(config: &str) -> Rig {
    let (authority, upstream) = (Authority::new(), Scripted::default());
    let port = third_party(upstream.routes(), &authority.issue("localhost")).await;
    let proxy = Proxy::start(config, &authority, &[port]).await;
    let client = proxy.client(&proxy.token("agent")).timeout(std::time::Duration::from_secs(20));
    Rig {
        client: client.build().unwrap(),
        proxy,
        upstream,
        url: format!("https://localhost:{port}/"),
    }
}

impl Rig {
    async fn send(&self) -> reqwest::Response {
        self.client.get(&self.url).send().await.unwrap()
    }
}

fn gzip(text: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
    encoder.write_all(text).unwrap();
    encoder.finish().unwrap()
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn each_form_is_overwritten_in_headers_body_and_trailers() {
    let rig = rig(&config()).await;
    let percent: String = url::form_urlencoded::byte_serialize(KEY.as_bytes()).collect();
    let forms = [
        KEY.to_owned(),
        percent.clone(),
        KEY.replace('/', "\\/"),
        BASE64_STANDARD.encode(KEY).replace('=', ""),
    ];
    let (body, cookie) = (forms.join(" "), format!("b={percent}"));
    let length = body.len().to_string();
    let headers = [
        ("set-cookie", "a=1"),
        ("set-cookie", &cookie),
        ("x-envoy-echo", KEY),
        ("content-length", &length),
    ];
    rig.upstream.next_whole(&headers, body.clone());
    let reply = rig.send().await;
    let lines = |name| {
        reply
            .headers()
            .get_all(name)
            .iter()
            .map(|it| it.to_str().unwrap().to_owned())
            .collect::<Vec<_>>()
    };
    assert_eq!(lines("set-cookie"), ["a=1".to_owned(), format!("b={}", "*".repeat(percent.len()))]);
    assert_eq!(
        (lines("x-envoy-echo"), lines("content-length")),
        (vec![STARS.to_owned()], vec![length])
    );
    assert_eq!(reply.text().await.unwrap(), forms.map(|form| "*".repeat(form.len())).join(" "));

    let script = rig.upstream.next(&[]);
    write(&script, KEY);
    let trailers = [(
        "x-why-bin".parse().unwrap(),
        BASE64_STANDARD.encode(format!("{KEY}!?")).parse().unwrap(),
    )];
    script.send(Frame::trailers(trailers.into_iter().collect())).unwrap();
    let reply = rig.proxy.curl(&rig.proxy.token("agent"), &rig.url, &["--http2"]).await;
    assert_eq!(
        reply.body.trim_end(),
        format!("{STARS}x-why-bin: {}", BASE64_STANDARD.encode(format!("{STARS}!?")))
    );

    let server = &rig.proxy.managed.server;
    let metrics = server.call("GET /metrics", &json!({})).await.1;
    assert!(metrics.contains("ezauthz_scrubbed_total{variable=\"api\"} 8\n"), "{metrics}");
    let hits = async || {
        Some(server.process.logged("scrubbed a secret from a response"))
            .filter(|all| all.len() == 4)
    };
    let parts = eventually(hits)
        .await
        .unwrap()
        .into_iter()
        .map(|hit| json!([hit["variable"], hit["part"]]));
    assert_eq!(
        parts.collect::<Value>(),
        json!([["api", "headers"], ["api", "body"], ["api", "body"], ["api", "trailers"]])
    );
    assert!(!server.process.output().contains(KEY));
}

#[tokio::test]
#[ignore = "needs Envoy: run scripts/test"]
async fn events_flow_one_by_one_and_a_key_across_chunks_is_found() {
    let rig = rig(&config()).await;
    let script = rig.upstream.next(&[("content-type", "text/event-stream")]);
    let mut reply = rig.send().await;
    let mut expect = async |text: &str| {
        let mut got = Vec::new();
        while got.len() < text.len() {
            got.extend(reply.chunk().await.unwrap().unwrap());
        }
        assert_eq!(String::from_utf8(got).unwrap(), text);
    };
    write(&script, "data: one\n\n");
    expect("data: one\n\n").await;
    write(&script, &format!("data: two\n\ndata: {}", &KEY[..12]));
    expect("data: two\n\n").await;
    write(&script, &format!("{}\n\nend", &KEY[12..]));
    expect(&format!("data: {STARS}\n\n")).await;
    drop(script);
    expect("end").await;
    assert_eq!(reply.chunk().await.unwrap(), None);
}

#[tokio::test]
#[ignore = "needs Envoy: run scripts/test"]
async fn a_compressed_reply_is_decoded_or_refused() {
    let rig = rig(&config()).await;
    let text: String = (0..20_000).map(|number| format!("{number} {KEY}\n")).collect();
    let packed = gzip(text.as_bytes());
    let length = packed.len().to_string();
    rig.upstream
        .next_whole(&[("content-encoding", "GZIP"), ("content-length", &length)], packed.clone());
    let reply = rig.send().await;
    assert!(!reply.headers().contains_key("content-encoding"));
    assert!(reply.text().await.unwrap() == text.replace(KEY, STARS));

    for encoding in ["br", "gzip, gzip"] {
        rig.upstream.next_whole(&[("content-encoding", encoding), ("x-echo", KEY)], KEY);
        let reply = rig.send().await;
        assert!(reply.status() == 502 && !reply.headers().contains_key("x-echo"), "{reply:?}");
        let body: Value = serde_json::from_str(&reply.text().await.unwrap()).unwrap();
        assert_eq!(body["reason"], "error:scrub");
    }
    let grpc = [("content-type", "application/grpc")];
    for (headers, body) in [
        (&[("content-encoding", "gzip")], KEY.as_bytes().to_vec()),
        (&[("content-encoding", "gzip")], packed[..packed.len() - 9].to_vec()),
        (&[("content-encoding", "gzip")], gzip(&vec![0; 1 << 20]).repeat(32)),
        (&grpc, [&[1, 0, 0, 0, 9][..], &gzip(KEY.as_bytes())].concat()),
    ] {
        let length = body.len();
        rig.upstream.next_whole(headers, body);
        let whole =
            async { rig.client.get(&rig.url).send().await?.error_for_status()?.bytes().await };
        assert!(whole.await.is_err(), "{headers:?} {length}");
    }
}

#[tokio::test]
#[ignore = "needs Envoy: run scripts/test"]
async fn what_a_definition_has_read_or_encoded_is_scrubbed_too() {
    let config = format!(
        r#"variables:
  key: {{value: '{KEY}', header: false}}
  signing: {{value: signing-secret-1, header: false}}
  password: {{value: basic-password-1, as: {{basic: x-access-token}}, header: x-basic, hosts: localhost}}
  kept: {{value: left-as-it-is, scrub: false, hosts: localhost}}
  public: {{value: no-secret-at-all, redact: false, hosts: localhost}}
  short: {{value: seven77, hosts: localhost}}
policy: |
  is_agent if {{ issuer == "ci"; subject == "agent" }}
  allow.internal(name) if {{ is_agent; name in {{"key", "signing"}} }}
  allow.inject(name) if {{ is_agent; name in {{"password", "kept", "public", "short", "wrapped", "packed"}} }}
  define.wrapped := {{"value": sprintf("Token id=7, key=%s", [read("key")]), "hosts": "localhost"}}
  define.packed := {{"value": base64.encode(concat(":", ["me", read("signing")])), "hosts": "localhost"}}"#
    );
    let rig = rig(&config).await;
    let kept = "x-access-token left-as-it-is no-secret-at-all seven77";
    let basic = BASE64_STANDARD.encode("x-access-token:basic-password-1");
    let secrets = format!("{KEY} signing-secret-1 basic-password-1 {basic}");
    rig.upstream.next_whole(&[], format!("{kept} {secrets}"));
    let stars = secrets.replace(|character| character != ' ', "*");
    assert_eq!(rig.send().await.text().await.unwrap(), format!("{kept} {stars}"));
}

#[tokio::test]
#[ignore = "needs Envoy: run scripts/test"]
async fn a_minted_token_is_scrubbed_whether_it_is_new_or_cached() {
    let reply =
        json!({"access_token": "minted-token-1", "token_type": "Bearer", "expires_in": 3600});
    let endpoint = serve(axum::Router::new().fallback(reply.to_string())).await;
    let config = format!(
        r#"policy: |
  allow.inject("api") if {{ issuer == "ci"; subject == "agent" }}
  minted := oauth2_client_credentials({{"token_url": "http://{endpoint}", "client_id": "a", "client_secret": "b", "cache_ttl": 600}})
  define.api := {{"value": sprintf("id=7;token=%s", [minted.access_token]), "hosts": "localhost"}}"#
    );
    let rig = rig(&config).await;
    for _ in 0..2 {
        rig.upstream.next_whole(&[], "minted-token-1 has expired");
        assert_eq!(rig.send().await.text().await.unwrap(), "************** has expired");
    }
}

#[tokio::test]
#[ignore = "needs Envoy: run scripts/test"]
async fn a_websocket_is_scrubbed_message_by_message() {
    let echo = async |mut request: Request| {
        assert!(!request.headers().contains_key("sec-websocket-extensions"));
        let key = request.headers()["authorization"].as_bytes().to_vec();
        let upgrade = hyper::upgrade::on(&mut request);
        tokio::spawn(async move {
            let mut socket = hyper_util::rt::TokioIo::new(upgrade.await.unwrap());
            // Answers each byte with a message in two fragments.
            while socket.read_u8().await.is_ok() {
                let rest = u8::try_from(key.len() - 20).unwrap();
                for frame in [[&[0x01, 20], &key[..20]], [&[0x80, rest], &key[20..]]] {
                    socket.write_all(&frame.concat()).await.unwrap();
                    socket.flush().await.unwrap();
                }
            }
        });
        (
            http::StatusCode::SWITCHING_PROTOCOLS,
            [("connection", "upgrade"), ("upgrade", "websocket")],
        )
    };
    let authority = Authority::new();
    let port = third_party(axum::Router::new().fallback(echo), &authority.issue("localhost")).await;
    let (proxy, target) =
        (Proxy::start(&config(), &authority, &[port]).await, format!("localhost:{port}"));
    let mut socket = tunnel(&proxy, &proxy.token("agent"), &target, "localhost").await.unwrap();
    let lines =
        "Connection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Extensions: permessage-deflate";
    socket
        .write_all(format!("GET / HTTP/1.1\r\nHost: {target}\r\n{lines}\r\n\r\n").as_bytes())
        .await
        .unwrap();
    let head = read_until(&mut socket, "\r\n\r\n").await;
    assert!(head.starts_with("HTTP/1.1 101"), "{head}");
    for _ in 0..2 {
        socket.write_all(b"?").await.unwrap();
        assert_eq!(read_until(&mut socket, STARS).await, format!("\u{fffd})Bearer {STARS}"));
    }
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn the_gateway_and_the_shipped_file_scrub_and_fail_without_the_scrubber() {
    let (issuer, upstream) = (Issuer::start("").await, Scripted::default());
    let address = serve(upstream.routes()).await;
    let token = issuer.token(&json!({"sub": "agent"}));
    let (base, bearer) = (
        config().replace("localhost", "api.example.com") + &issuer.trusted(),
        format!("Authorization: Bearer {token}"),
    );
    let plugins = "plugins: {ezoidc: {}, limit-conn: {conn: 1, burst: 0, rejected_code: 429, default_conn_delay: 1, key: remote_addr}}";

    let route = format!(
        "routes: [{{uri: /*, host: api.example.com, {plugins}, upstream: {{nodes: {{'{address}': 1}}}}}}]"
    );
    let gateway = Managed::start(&(base.clone() + &route)).await;
    upstream.next_whole(&[], KEY);
    assert_eq!(gateway.get("/", &[&bearer]).await.body, STARS);
    let hold = async |address: &str| {
        let attempt = async || {
            let script = upstream.next(&[]);
            let request =
                http().get(format!("http://{address}/")).header("host", "api.example.com");
            let reply = request.bearer_auth(&token).send().await.unwrap();
            (reply.status() == 200).then_some((script, reply))
        };
        eventually(attempt).await.unwrap()
    };
    let held = hold(&gateway.address()).await;
    assert_eq!(gateway.get("/", &[&bearer]).await.status, 429);
    drop(held);

    let server = Server::start(&format!("{base}routes: [{{uri: /*, {plugins}}}]")).await;
    let envoy = Envoy::start(&server.authz, address, &[]).await;
    upstream.next_whole(&[("x-echo", KEY)], KEY);
    let reply = envoy.curl("/", &["-H", &bearer]).await;
    assert!(
        reply.body == STARS && reply.head.contains(&format!("x-echo: {STARS}")),
        "{}",
        reply.head
    );

    let (seen, shipped) =
        (Seen::default(), std::fs::read_to_string(repository("envoy/envoy.yaml")).unwrap());
    let (before, streams) = shipped.split_once("- name: ezauthz_slots").unwrap();
    let away = format!(
        "{before}- name: ezauthz_slots{}",
        streams.replace("9191", &free_port().to_string())
    );
    let port = format!("port_value: {}", serve(seen.routes()).await.port());
    let unscrubbed = Envoy::run(&away, &server.authz, &[("port_value: 8080", &port)]).await;
    assert_eq!((unscrubbed.curl("/", &["-H", &bearer]).await.status, seen.take().len()), (502, 0));

    let (script, mut reply) = hold(&envoy.address).await;
    assert_eq!(envoy.curl("/", &["-H", &bearer]).await.status, 429);
    write(&script, "first\n");
    assert_eq!(reply.chunk().await.unwrap().unwrap(), "first\n");
    drop(server);
    drop(script.send(Frame::data(format!("{KEY}\n").into())));
    assert!(reply.chunk().await.is_err());
}
