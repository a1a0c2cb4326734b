//! TLS, mutual TLS and unix sockets.

use super::*;
use crate::support::envoy::Envoy;
use crate::support::peers::upstream;
use crate::support::pki::{Authority, Issued};
use crate::support::server::{check_request, folder, http, http_request};
use std::os::unix::fs::PermissionsExt;

const PROXY: &str = "spiffe://example.com/envoy";

async fn tls_server(issuer: &Issuer, authority: &Authority) -> Server {
    let own = "cert: tls.crt, key: tls.key";
    let listeners = format!(
        "listen: 127.0.0.1:0\ntls: {{{own}}}\nadmin: {{listen: '127.0.0.1:0', tls: {{{own}, client_ca: ca.crt}}}}\n\
         authz: {{listen: '127.0.0.1:0', tls: {{{own}, client_ca: ca.crt, allowed_clients: ['{PROXY}', Proxy.Example, 192.0.2.1]}}}}\n"
    );
    let Issued { cert, key } = authority.issue("127.0.0.1");
    let config = format!("{MAIN}{}{listeners}", issuer.trusted());
    Server::start_in(
        folder(&[
            ("config.yaml", &config),
            ("tls.crt", &cert),
            ("tls.key", &key),
            ("ca.crt", &authority.pem()),
        ]),
        &[],
    )
    .await
}

/// Whether the server answers at all.
async fn answers(client: &reqwest::Client, address: &str) -> bool {
    client.get(format!("https://{address}/")).send().await.is_ok()
}

#[tokio::test]
async fn only_verified_and_allowed_clients_get_an_answer() {
    let authority = Authority::new();
    let server = tls_server(&Issuer::start("").await, &authority).await;
    for (identity, want) in [
        (None, [true, false, false]),
        (Some(Authority::new().issue(PROXY)), [true, false, false]),
        (Some(authority.issue("spiffe://example.com/envoy2")), [true, true, false]),
        (Some(authority.issue(PROXY)), [true, true, true]),
        (Some(authority.issue("proxy.example")), [true, true, true]),
        (Some(authority.issue("192.0.2.1")), [true, true, true]),
    ] {
        let client = authority.client(identity.as_ref());
        assert_eq!(
            [
                answers(&client, &server.public).await,
                answers(&client, &server.admin).await,
                answers(&client, &server.authz).await
            ],
            want
        );
    }
    assert!(http().get(format!("http://{}/ezoidc", server.public)).send().await.is_err());
}

#[tokio::test]
async fn certificates_and_allowed_clients_reload() {
    let (old, new) = (Authority::new(), Authority::new());
    let server = tls_server(&Issuer::start("").await, &old).await;
    let connected = old.client(Some(&old.issue(PROXY)));
    assert!(answers(&connected, &server.authz).await);
    let config = std::fs::read_to_string(server.path("config.yaml")).unwrap();
    std::fs::write(server.path("config.yaml"), config.replace(PROXY, "someone-else")).unwrap();
    server.process.nth_logged("reloaded the configuration", 1).await;
    assert!(
        crate::support::process::eventually(
            async || (!answers(&connected, &server.authz).await).then_some(())
        )
        .await
        .is_some()
    );

    let Issued { cert, key } = new.issue("127.0.0.1");
    std::fs::write(server.path("tls.crt"), cert).unwrap();
    server.process.nth_logged("`key` does not fit the certificate", 1).await;
    assert!(answers(&old.client(None), &server.public).await);
    std::fs::write(server.path("tls.key"), key).unwrap();
    server.process.nth_logged("reloaded the configuration", 2).await;
    assert!(answers(&new.client(None), &server.public).await);
}

async fn unix_server(issuer: &Issuer) -> Server {
    let folder = folder(&[(
        "config.yaml",
        &format!(
            "{MAIN}{}listen: false\nadmin: {{listen: false}}\nauthz: {{listen: 'unix:authz.sock'}}",
            issuer.trusted()
        ),
    )]);
    // What a killed server leaves behind.
    drop(std::os::unix::net::UnixListener::bind(folder.path().join("authz.sock")).unwrap());
    Server::start_in(folder, &[]).await
}

#[tokio::test]
async fn a_unix_socket_is_private_and_cleaned_up() {
    let issuer = Issuer::start("").await;
    let mut server = unix_server(&issuer).await;
    assert_eq!(server.process.logged("listening").len(), 1);
    assert_eq!(server.path("authz.sock").metadata().unwrap().permissions().mode() & 0o777, 0o660);

    let second = crate::support::server::ezauthz()
        .arg("start")
        .current_dir(&server.folder)
        .output()
        .unwrap();
    assert!(
        second.status.code() == Some(1)
            && String::from_utf8_lossy(&second.stderr).contains("cannot listen on unix:authz.sock")
    );
    assert_eq!(
        server.check(check_request(http_request(&issuer.token(&json!({}))))).await["set"]["x-api-key"],
        SECRET
    );
    server.process.signal("INT");
    assert!(server.process.exit().await.success() && !server.path("authz.sock").exists());
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn envoy_connects_by_mutual_tls_and_by_unix_socket() {
    let (issuer, authority) = (Issuer::start("").await, Authority::new());
    let (by_tls, by_socket) = (tls_server(&issuer, &authority).await, unix_server(&issuer).await);
    let Issued { cert, key } = authority.issue(PROXY);
    let context = json!({"name": "envoy.transport_sockets.tls", "typed_config": {
        "@type": "type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.UpstreamTlsContext",
        "common_tls_context": {
            "alpn_protocols": ["h2"],
            "tls_certificates": [{"certificate_chain": {"inline_string": cert}, "private_key": {"inline_string": key}}],
            "validation_context": {"trusted_ca": {"inline_string": authority.pem()}},
        },
    }});
    let bearer = format!("Authorization: Bearer {}", issuer.token(&json!({})));
    for (server, change) in [
        (by_tls, format!("type: STATIC\n      transport_socket: {context}")),
        (by_socket, "type: STATIC".to_owned()),
    ] {
        let envoy =
            Envoy::start(&server.authz, upstream().await, &[("type: STRICT_DNS", &*change); 2])
                .await;
        let reply = envoy.curl("/", &["-H", &bearer]).await;
        assert!(
            reply.body.contains(SECRET),
            "{}\n{}",
            server.process.output(),
            envoy.process.output()
        );
    }
}

#[test]
fn an_unusable_certificate_or_key_is_reported_with_its_own_cause() {
    const VERSION_1: &str = "-----BEGIN CERTIFICATE-----
MIIBFzCBvQIULUdAUEQ7PMgsfdwNoqSvOB6wKfMwCgYIKoZIzj0EAwIwDjEMMAoG
A1UEAwwDb2xkMB4XDTI2MTIyNTA0NDgxM1oXDTI2MTIyNjA0NDgxM1owDjEMMAoG
A1UEAwwDb2xkMFkwEwYHKoZIzj0CAQYIKoZIzj0DAQcDQgAEKYwarrXLzeoK+GpZ
4PpJpEp7tq9iI4AFsNMoHiNNOqxDxoId/v7VsiSyCITib12nV1a6Mwp5jYb93fpt
emRq9TAKBggqhkjOPQQDAgNJADBGAiEA9pGd/uKRR9HOEp8ihiy87Gos5C8Bz3Ng
rntdwckISWoCIQCrikuVAA/CXx3NqhvCUyxKL4ZkluINqyg3KluqEBL3ug==
-----END CERTIFICATE-----
";
    const NO_KEY: &str = "-----BEGIN PRIVATE KEY-----\nAAAA\n-----END PRIVATE KEY-----\n";
    let authority = Authority::new();
    let (good, other) = (authority.issue("localhost"), authority.issue("localhost"));
    for (cert, key, cause) in [
        (good.cert.as_bytes(), &*other.key, "`key` does not fit the certificate"),
        (good.cert.as_bytes(), NO_KEY, "`key` is of a kind that is not supported"),
        (VERSION_1.as_bytes(), &good.key, "`cert` is not a valid X.509 version 3"),
        (&[0x30, 0x82, 0x01, 0xff], &good.key, "cannot read cert: it is not UTF-8 text"),
        (b"text", &good.key, "`cert` holds no certificate"),
        (good.cert.replace('\n', "\r\n").as_bytes(), &good.key.replace('\n', "\r"), "0 errors"),
    ] {
        let files = folder(&[("config.yaml", "tls: {cert: cert, key: key}"), ("key", key)]);
        std::fs::write(files.path().join("cert"), cert).unwrap();
        let output =
            crate::support::server::ezauthz().arg("check").current_dir(&files).output().unwrap();
        let text = String::from_utf8(output.stdout).unwrap();
        assert!(text.contains(cause), "{text}");
    }
}

#[tokio::test]
async fn plain_text_on_a_tls_listener_is_logged_with_a_remedy() {
    let server = tls_server(&Issuer::start("").await, &Authority::new()).await;
    assert!(
        crate::support::server::http()
            .get(format!("http://{}/", server.public))
            .send()
            .await
            .is_err()
    );
    let logged = server.process.nth_logged("the TLS handshake failed", 1).await;
    assert!(logged["remedy"].as_str().unwrap().contains("plain text"), "{logged}");
}

#[tokio::test]
async fn every_listener_serves_ipv6() {
    let issuer = Issuer::start("").await;
    let listen = "listen: '[::1]:0'";
    let config =
        format!("{MAIN}{}{listen}\nauthz: {{{listen}}}\nadmin: {{{listen}}}", issuer.trusted());
    let server = Server::start_in(folder(&[("config.yaml", &config)]), &[]).await;
    let token = issuer.token(&json!({}));
    assert_eq!(server.rest(&token).await, region_only());
    assert_eq!(server.check(check_request(http_request(&token))).await["set"]["x-api-key"], SECRET);
    let probe = http().get(format!("http://{}/readyz", server.admin)).send().await;
    assert_eq!(probe.unwrap().status(), 200);
}
