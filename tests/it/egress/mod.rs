//! The egress proxy and the scrubber, on real Envoy.

mod authority;
mod proxy;
mod revocation;
mod scrubbing;

use crate::support::egress::{Proxy, third_party};
use crate::support::pki::Authority;
use crate::support::process::eventually;
use axum::extract::Request;
use serde_json::{Value, json};
use std::sync::{Arc, Mutex};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

const KEY: &str = "sk-live/4eC39+HqLyjW=DarjtT1zdp7dc";

/// Gives the subject `agent` the key for `localhost`.
fn config() -> String {
    format!(
        "variables:\n  api: {{value: '{KEY}', as: bearer, hosts: [localhost, 127.0.0.1], export: API_KEY}}\npolicy: |\n  allow.inject(\"api\") if {{ issuer == \"ci\"; subject == \"agent\" }}\n"
    )
}

/// The requests that a third party has got.
#[derive(Clone, Default)]
struct Seen(Arc<Mutex<Vec<Value>>>);

impl Seen {
    /// Records each request, and answers `ok`.
    fn routes(&self) -> axum::Router {
        let seen = self.clone();
        axum::Router::new().fallback(async move |request: Request| {
            let (head, body) = request.into_parts();
            let lines =
                head.headers.iter().map(|(name, text)| (name.as_str(), text.to_str().unwrap()));
            let body = axum::body::to_bytes(body, usize::MAX).await.unwrap();
            let target = head.uri.path_and_query().unwrap().as_str();
            let one =
                json!({"target": target, "headers": lines.collect::<Value>(), "bytes": body.len()});
            seen.0.lock().unwrap().push(one);
            "ok"
        })
    }

    fn take(&self) -> Vec<Value> {
        std::mem::take(&mut self.0.lock().unwrap())
    }
}

/// Reads up to and including `end`, or to the end of the stream.
async fn read_until(stream: &mut (impl AsyncRead + Unpin), end: &str) -> String {
    let mut bytes = Vec::new();
    let reading = async {
        while !bytes.ends_with(end.as_bytes())
            && let Ok(byte) = stream.read_u8().await
        {
            bytes.push(byte);
        }
    };
    let waited = tokio::time::timeout(std::time::Duration::from_secs(20), reading).await;
    let text = String::from_utf8_lossy(&bytes).into_owned();
    assert!(waited.is_ok(), "no {end:?} after {text:?}");
    text
}

/// Opens a tunnel to `target`, and starts TLS in it under `name`.
async fn tunnel(
    proxy: &Proxy,
    token: &str,
    target: &str,
    name: &str,
) -> std::io::Result<impl AsyncRead + AsyncWrite + Unpin + use<>> {
    use rustls::pki_types::{CertificateDer, pem::PemObject};
    let mut stream = tokio::net::TcpStream::connect(proxy.address()).await?;
    let connect = format!(
        "CONNECT {target} HTTP/1.1\r\nHost: {target}\r\nProxy-Authorization: Bearer {token}\r\n\r\n"
    );
    stream.write_all(connect.as_bytes()).await?;
    let head = read_until(&mut stream, "\r\n\r\n").await;
    assert!(head.starts_with("HTTP/1.1 200"), "{head}");
    let mut roots = rustls::RootCertStore::empty();
    roots.add_parsable_certificates(
        CertificateDer::pem_file_iter(proxy.ca_file()).unwrap().flatten(),
    );
    let provider = rustls::crypto::aws_lc_rs::default_provider().into();
    let config =
        rustls::ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
    let config = config.unwrap().with_root_certificates(roots).with_no_client_auth();
    let connector = tokio_rustls::TlsConnector::from(Arc::new(config));
    connector.connect(name.to_owned().try_into().unwrap(), stream).await
}

/// Sends a GET with these header lines, and returns the reply's status and body.
async fn get(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    path: &str,
    lines: &str,
) -> (u16, String) {
    stream.write_all(format!("GET {path} HTTP/1.1\r\n{lines}\r\n\r\n").as_bytes()).await.unwrap();
    stream.flush().await.unwrap();
    let head = read_until(stream, "\r\n\r\n").await;
    let length = head.lines().find_map(|line| line.strip_prefix("content-length: "));
    let mut body = vec![0; length.unwrap_or_else(|| panic!("{head}")).parse().unwrap()];
    stream.read_exact(&mut body).await.unwrap();
    (head[9..12].parse().unwrap(), String::from_utf8(body).unwrap())
}
