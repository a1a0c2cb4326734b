//! A revocation, and the connections that are already open.

use super::*;
use crate::support::managed::Managed;
use crate::support::peers::Issuer;
use tokio::net::{TcpListener, TcpStream};

const OPEN_API: &str = "admin: {listen: '127.0.0.1:0', key_required: false}";

/// Sends `greeting` to each client after its first header block, if it is not empty, and then echoes.
async fn echo(greeting: &'static str) -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = listener.local_addr().unwrap().port();
    tokio::spawn(async move {
        while let Ok((mut stream, _)) = listener.accept().await {
            tokio::spawn(async move {
                if !greeting.is_empty() {
                    read_until(&mut stream, "\r\n\r\n").await;
                    stream.write_all(greeting.as_bytes()).await.unwrap();
                }
                let (mut from, mut back) = stream.split();
                tokio::io::copy(&mut from, &mut back).await
            });
        }
    });
    port
}

async fn open(address: &str, head: &str, status: &str) -> TcpStream {
    let mut stream = TcpStream::connect(address).await.unwrap();
    stream.write_all(head.as_bytes()).await.unwrap();
    let reply = read_until(&mut stream, "\r\n\r\n").await;
    assert!(reply.starts_with(&format!("HTTP/1.1 {status}")), "{reply}");
    stream
}

async fn echoes(stream: &mut TcpStream) -> bool {
    stream.write_all(b"ping\n").await.is_ok() && read_until(stream, "\n").await == "ping\n"
}

async fn revoke(server: &Managed, revocation: Value) {
    let (status, text) = server.server.call("POST /ezauthz/v1/revocations", &revocation).await;
    assert_eq!(status, 200, "{text}");
}

#[tokio::test]
#[ignore = "needs Envoy: run scripts/test"]
async fn open_tunnels_of_a_revoked_caller_carry_no_more() {
    let (authority, seen) = (Authority::new(), Seen::default());
    let (port, raw) =
        (third_party(seen.routes(), &authority.issue("localhost")).await, echo("").await);
    let config = config() + "  allow.tunnel if issuer == \"ci\"\n";
    let proxy =
        Proxy::start_with(&config, &authority, &[port, raw], "tunnel: [raw.localhost]", &[]).await;
    let file = std::fs::read_to_string(proxy.managed.server.path("config.yaml")).unwrap();
    let with_api = file.replace("admin: {listen: '127.0.0.1:0'}", OPEN_API);
    assert!(proxy.managed.server.reload(&with_api).await);

    let (token, target) = (proxy.token("agent"), format!("localhost:{port}"));
    let mut opened = tunnel(&proxy, &token, &target, "localhost").await.unwrap();
    let host = format!("Host: {target}");
    assert_eq!(get(&mut opened, "/", &host).await.0, 200);
    let connect = |token: &str| {
        format!(
            "CONNECT raw.localhost:{raw} HTTP/1.1\r\nHost: raw.localhost:{raw}\r\nProxy-Authorization: Bearer {token}\r\n\r\n"
        )
    };
    let mut unopened = open(&proxy.address(), &connect(&token), "200").await;
    let mut others = open(&proxy.address(), &connect(&proxy.token("other")), "200").await;
    assert!(echoes(&mut unopened).await);

    revoke(&proxy.managed, json!({"issuer": "ci", "subject": "agent"})).await;
    let (status, body) = get(&mut opened, "/", &host).await;
    assert!(status == 407 && body.contains("invalid:revoked"), "{status} {body}");
    assert_eq!(read_until(&mut unopened, "the end").await, "");
    assert!(echoes(&mut others).await);
    open(&proxy.address(), &connect(&token), "407").await;
    assert_eq!(seen.take().len(), 1);
}

#[tokio::test]
#[ignore = "needs Envoy: run scripts/test"]
async fn a_websocket_ends_with_its_revoked_token() {
    let issuer = Issuer::start("").await;
    let port = echo(
        "HTTP/1.1 101 Switching Protocols\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n",
    )
    .await;
    let route = |plugin: &str| {
        format!(
            "{{uri: /{plugin}, enable_websocket: true, upstream: {{nodes: {{'127.0.0.1:{port}': 1}}}}, plugins: {{{plugin}: {{}}}}}}"
        )
    };
    let secret = "a-secret-that-is-long-enough-for-hs256";
    let config = format!(
        "policy: 'allow.request if claims.jti'\n{}routes: [{}, {}]
consumers: [{{username: ana, plugins: {{jwt-auth: {{key: ana, secret: {secret}}}}}}}]",
        issuer.trusted(),
        route("ezoidc"),
        route("jwt-auth")
    );
    let gateway = Managed::start(&config).await;
    let socket = async |plugin: &str, jti: &str| {
        let (claims, key) = (
            json!({"jti": jti, "key": "ana"}),
            jsonwebtoken::EncodingKey::from_secret(secret.as_bytes()),
        );
        let token = if plugin == "ezoidc" {
            issuer.token(&claims)
        } else {
            jsonwebtoken::encode(&<_>::default(), &claims, &key.unwrap()).unwrap()
        };
        let head = format!(
            "GET /{plugin} HTTP/1.1\r\nhost: a\r\nconnection: upgrade\r\nupgrade: websocket\r\nauthorization: Bearer {token}\r\n\r\n"
        );
        open(&gateway.address(), &head, "101").await
    };
    for plugin in ["ezoidc", "jwt-auth"] {
        let (mut leaked, mut other) = (socket(plugin, plugin).await, socket(plugin, "other").await);
        assert!(echoes(&mut leaked).await);
        revoke(&gateway, json!({"jti": plugin})).await;
        assert_eq!(read_until(&mut leaked, "the end").await, "");
        assert!(echoes(&mut other).await);
    }
    let ended = gateway.server.process.line_with("invalid:revoked").await;
    assert!(ended.contains("ext_proc") && ended.contains(r#""subject":"job""#), "{ended}");
}
