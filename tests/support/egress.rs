//! `serve --with-envoy` as an egress proxy, with an issuer, and third parties that speak TLS.

use super::envoy::Reply;
use super::managed::Managed;
use super::peers::{Issuer, tls_acceptor};
use super::pki::{Authority, Issued};
use super::server::{FREE_PORTS, folder};
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::service::TowerToHyperService;
use serde_json::json;
use std::path::PathBuf;

/// Serves `routes` over TLS, in HTTP/2 or HTTP/1.1 as the client chooses, and returns the port.
pub async fn third_party(routes: axum::Router, certificate: &Issued) -> u16 {
    let acceptor = tls_acceptor(certificate, &["h2", "http/1.1"]);
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = listener.local_addr().unwrap().port();
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            stream.set_nodelay(true).unwrap();
            let (accepting, service) =
                (acceptor.accept(stream), TowerToHyperService::new(routes.clone()));
            tokio::spawn(async move {
                let Ok(stream) = accepting.await else { return };
                let builder = hyper_util::server::conn::auto::Builder::new(TokioExecutor::new());
                drop(builder.serve_connection_with_upgrades(TokioIo::new(stream), service).await);
            });
        }
    });
    port
}

pub struct Proxy {
    pub managed: Managed,
    /// Trusted as `ci`.
    pub issuer: Issuer,
}

impl Proxy {
    /// Serves `config`, which has the variables and the policy. The proxy reaches `ports`, and trusts
    /// the third parties that `authority` has signed. Name them `localhost` or `127.0.0.1`.
    pub async fn start(config: &str, authority: &Authority, ports: &[u16]) -> Self {
        Self::start_with(config, authority, ports, "", &[]).await
    }

    /// `more` goes into `envoy.egress`, as in `tunnel: [localhost]`. `files` go beside the file.
    pub async fn start_with(
        config: &str,
        authority: &Authority,
        ports: &[u16],
        more: &str,
        files: &[(&str, &str)],
    ) -> Self {
        let issuer = Issuer::start("").await;
        let (trusted, roots) = (issuer.trusted(), authority.pem());
        let egress =
            format!("listen: '127.0.0.1:0', trusted_ca: roots.pem, ports: {ports:?}, {more}");
        let config = format!("{config}\n{trusted}{FREE_PORTS}envoy: {{egress: {{{egress}}}}}\n");
        let files = [&[("config.yaml", &*config), ("roots.pem", &roots)], files].concat();
        Self { managed: Managed::start_in(folder(&files), &[]).await, issuer }
    }

    /// The proxy's own address.
    pub fn address(&self) -> String {
        self.managed.address_of("envoy.egress.listen")
    }

    /// The server, as `--host` takes it.
    pub fn host(&self) -> String {
        format!("http://{}", self.managed.server.public)
    }

    /// The certificate that workloads trust.
    pub fn ca_file(&self) -> PathBuf {
        self.managed.server.path("egress-ca.crt")
    }

    pub fn token(&self, subject: &str) -> String {
        self.issuer.token(&json!({"sub": subject}))
    }

    /// A client that goes through the proxy with this token, and trusts what the proxy says now.
    pub fn client(&self, token: &str) -> reqwest::ClientBuilder {
        let roots = reqwest::Certificate::from_pem_bundle(&std::fs::read(self.ca_file()).unwrap());
        let proxy = reqwest::Proxy::all(format!("http://{}", self.address())).unwrap();
        reqwest::Client::builder()
            .proxy(proxy.basic_auth("x", token))
            .tls_certs_only(roots.unwrap())
    }

    /// The last reply that curl gets, which is that to its CONNECT if the proxy refuses that.
    pub async fn curl(&self, token: &str, url: &str, options: &[&str]) -> Reply {
        let mut command = tokio::process::Command::new("curl");
        command.args(["-sSi", "--path-as-is", "--noproxy", "", "--max-time", "20", "--proxy"]);
        command.arg(self.address()).arg("--cacert").arg(self.ca_file());
        if !token.is_empty() {
            command.args(["--proxy-user", &format!("x:{token}")]);
        }
        let output = command.args(options).arg(url).output().await.unwrap();
        let text = String::from_utf8_lossy(&output.stdout);
        let (mut head, mut body) = ("", &*text);
        while body.starts_with("HTTP/") {
            (head, body) = body.split_once("\r\n\r\n").unwrap_or((body, ""));
        }
        let status = head.split(' ').nth(1).map_or(0, |code| code.trim().parse().unwrap());
        let body = format!("{body}{}", String::from_utf8_lossy(&output.stderr));
        Reply { status, head: head.to_lowercase(), body }
    }
}
