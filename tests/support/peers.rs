//! An OpenID Connect issuer and an upstream, on loopback.

use super::pki::Issued;
use super::signer::Signer;
use axum::extract::Request;
use http::StatusCode;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use serde_json::{Value, json};
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

pub const AUDIENCE: &str = "https://ezauthz.example.com";

/// Serves for as long as the test's runtime lives.
pub async fn serve(routes: axum::Router) -> SocketAddr {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            let service = TowerToHyperService::new(routes.clone());
            tokio::spawn(
                hyper::server::conn::http1::Builder::new()
                    .serve_connection(TokioIo::new(stream), service),
            );
        }
    });
    address
}

/// Answers with the request's `target`, `headers` (name to list) and `body`, in JSON.
pub async fn upstream() -> SocketAddr {
    serve(echo()).await
}

/// The same, over TLS.
pub async fn tls_upstream(certificate: &Issued) -> SocketAddr {
    tls_before(&upstream().await.to_string(), certificate).await
}

pub fn tls_acceptor(
    Issued { cert, key }: &Issued,
    protocols: &[&str],
) -> tokio_rustls::TlsAcceptor {
    let chain = vec![CertificateDer::from_pem_slice(cert.as_bytes()).unwrap()];
    let key = PrivateKeyDer::from_pem_slice(key.as_bytes()).unwrap();
    let config = rustls::ServerConfig::builder_with_provider(
        rustls::crypto::aws_lc_rs::default_provider().into(),
    )
    .with_safe_default_protocol_versions()
    .unwrap()
    .with_no_client_auth()
    .with_single_cert(chain, key);
    let mut config = config.unwrap();
    config.alpn_protocols = protocols.iter().map(|name| name.as_bytes().to_vec()).collect();
    Arc::new(config).into()
}

/// Takes TLS for the server at `plain`.
pub async fn tls_before(plain: &str, certificate: &Issued) -> SocketAddr {
    let acceptor = tls_acceptor(certificate, &[]);
    let (plain, listener) =
        (plain.to_owned(), tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap());
    let address = listener.local_addr().unwrap();
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            let (accepting, plain) = (acceptor.accept(stream), plain.clone());
            tokio::spawn(async move {
                let mut inner = tokio::net::TcpStream::connect(plain).await?;
                tokio::io::copy_bidirectional(&mut accepting.await?, &mut inner).await
            });
        }
    });
    address
}

/// `seen` as text. If the scrubber reads this response, letters and digits are escaped, which no
/// real encoder does. So a test can see the secrets that its upstream got.
pub fn past_the_scrubber(request: &http::HeaderMap, seen: &Value) -> String {
    fn escaped(value: &Value) -> String {
        let list = |items: Vec<String>| items.join(",");
        match value {
            Value::String(text) => format!(
                "\"{}\"",
                text.encode_utf16().map(|unit| format!("\\u{unit:04x}")).collect::<String>()
            ),
            Value::Array(items) => format!("[{}]", list(items.iter().map(escaped).collect())),
            Value::Object(fields) => format!(
                "{{{}}}",
                list(
                    fields
                        .iter()
                        .map(|(name, field)| format!("{}:{}", json!(name), escaped(field)))
                        .collect()
                )
            ),
            other => other.to_string(),
        }
    }
    let is_scrubbed = request.get("accept-encoding").is_some_and(|value| value == "identity");
    if is_scrubbed { escaped(seen) } else { seen.to_string() }
}

/// Undoes [`past_the_scrubber`], so that a test can search the text.
pub fn unescaped(body: &str) -> String {
    let json =
        serde_json::from_str::<Value>(body).ok().filter(|_| body.contains(r#""target":"\u"#));
    json.map_or(body.to_owned(), |json| json.to_string())
}

fn echo() -> axum::Router {
    let echo = async |request: Request| {
        let (head, body) = request.into_parts();
        let values = |name| {
            head.headers
                .get_all(name)
                .iter()
                .map(|value| String::from_utf8_lossy(value.as_bytes()))
                .collect::<Value>()
        };
        let headers: Value =
            head.headers.keys().map(|name| (name.as_str(), values(name))).collect();
        let body = axum::body::to_bytes(body, usize::MAX).await.unwrap();
        past_the_scrubber(
            &head.headers,
            &json!({"target": head.uri.to_string(), "headers": headers, "body": String::from_utf8_lossy(&body)}),
        )
    };
    axum::Router::new().fallback(echo)
}

pub struct Issuer {
    pub url: String,
    pub signer: Signer,
    /// `None` while it is down.
    published: Arc<Mutex<Option<Vec<Value>>>>,
    discovery: Arc<Mutex<Discovery>>,
}

/// How an issuer's discovery document is served, apart from its keys.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Discovery {
    Up,
    Failing,
    Hanging,
}

impl Issuer {
    /// `path` ends the issuer's URL, as in `/realms/ci` or `/`.
    pub async fn start(path: &str) -> Self {
        let signer = Signer::new("ES256", "first");
        let published = Arc::new(Mutex::new(Some(vec![signer.jwk()])));
        let (keys, discovery) = (
            published.clone(),
            format!("{}/.well-known/openid-configuration", path.trim_end_matches('/')),
        );
        let state = Arc::new(Mutex::new(Discovery::Up));
        let shared = state.clone();
        let answer = async move |uri: http::Uri, headers: http::HeaderMap| {
            let (keys, state) = (keys.lock().unwrap().clone(), *shared.lock().unwrap());
            match (keys, uri.path(), state) {
                (Some(keys), "/keys", _) => (StatusCode::OK, json!({"keys": keys}).to_string()),
                (None, ..) | (.., Discovery::Failing) => {
                    (StatusCode::SERVICE_UNAVAILABLE, String::new())
                }
                (.., Discovery::Hanging) => std::future::pending().await,
                (_, path, _) if path == discovery => {
                    let host = headers["host"].to_str().unwrap();
                    (StatusCode::OK, json!({"jwks_uri": format!("http://{host}/keys")}).to_string())
                }
                _ => (StatusCode::NOT_FOUND, String::new()),
            }
        };
        Self {
            url: format!("http://{}{path}", serve(axum::Router::new().fallback(answer)).await),
            signer,
            published,
            discovery: state,
        }
    }

    pub fn set_discovery(&self, state: Discovery) {
        *self.discovery.lock().unwrap() = state;
    }

    pub fn publish(&self, signers: Option<&[&Signer]>) {
        *self.published.lock().unwrap() =
            signers.map(|signers| signers.iter().map(|signer| signer.jwk()).collect());
    }

    /// Valid claims for the subject `job`, with `changes`.
    pub fn claims(&self, changes: &Value) -> Value {
        let mut claims = json!({"iss": self.url, "aud": AUDIENCE, "sub": "job", "exp": jsonwebtoken::get_current_timestamp() + 600});
        claims.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        claims
    }

    pub fn token(&self, changes: &Value) -> String {
        self.signer.token(&self.claims(changes))
    }

    /// The lines of a configuration that trust this issuer as `ci`.
    pub fn trusted(&self) -> String {
        format!("audience: {AUDIENCE}\nissuers:\n  ci: {{issuer: '{}'}}\n", self.url)
    }
}
