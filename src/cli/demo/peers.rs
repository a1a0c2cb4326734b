//! The programs around ezauthz in the demo: an issuer, a third party and Envoy.

use crate::base::format::time::since_1970;
use crate::base::jose::key_pair::KeyPair;
use crate::base::jose::public_key::Curve;
use crate::base::jose::{Algorithm, Signer};
use crate::cli::output::say;
use crate::config::file::tls::{Tls, TlsMaterial};
use crate::gateway::upstream::Authority;
use crate::gateway::upstream::egress::Ca;
use crate::server::envoy::resources::{self, AuthzEndpoint, AuthzSocket};
use anyhow::{Context, Result, anyhow, bail};
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING as P256, EcdsaKeyPair, KeyPair as _};
use axum::routing::get;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto::Builder;
use hyper_util::service::TowerToHyperService;
use serde_json::json;
use std::net::SocketAddr;
use std::path::Path;
use std::process::Stdio;
use std::time::{Duration, SystemTime};
use tokio::net::{TcpListener, TcpStream};
use tokio::process::{Child, Command};
use tokio_rustls::TlsAcceptor;

const ENVOY_START_LIMIT: Duration = Duration::from_secs(30);
const TOKEN_SECONDS: u64 = 24 * 3600;

/// Serves on a free loopback port for as long as the process runs.
async fn serve(
    tls: Option<TlsAcceptor>,
    routes: impl FnOnce(SocketAddr) -> axum::Router,
) -> Result<SocketAddr> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    let service = TowerToHyperService::new(routes(address));
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            let (tls, service) = (tls.clone(), service.clone());
            tokio::spawn(async move {
                let builder = Builder::new(TokioExecutor::new());
                match tls {
                    Some(tls) => {
                        builder
                            .serve_connection(TokioIo::new(tls.accept(stream).await?), service)
                            .await
                    }
                    None => builder.serve_connection(TokioIo::new(stream), service).await,
                }
            });
        }
    });
    Ok(address)
}

/// An OpenID Connect issuer whose key exists only in this process.
pub struct Issuer {
    pub url: String,
    signer: Signer,
}

impl Issuer {
    pub async fn start() -> Result<Self> {
        let pair = EcdsaKeyPair::generate(&P256)?;
        let point = pair.public_key().as_ref().get(1..);
        let (x, y) = point.and_then(|point| point.split_at_checked(32)).context("a short key")?;
        let key = json!({"kty": "EC", "crv": "P-256", "kid": "demo", "x": URL_SAFE_NO_PAD.encode(x), "y": URL_SAFE_NO_PAD.encode(y)});
        let address = serve(None, |address| {
            let discovery = json!({"issuer": format!("http://{address}"), "jwks_uri": format!("http://{address}/keys")});
            let routes =
                axum::Router::new().route("/keys", get(json!({"keys": [key]}).to_string()));
            routes.route("/.well-known/openid-configuration", get(discovery.to_string()))
        });
        let signer = Signer::with_key_pair(Algorithm::ES256, KeyPair::Ec(Curve::P256, pair));
        let signer = signer.context("the new key cannot sign")?;
        Ok(Self { url: format!("http://{}", address.await?), signer })
    }

    /// A token like the one that GitHub Actions gives a job on the main branch of `owner/shop`.
    pub fn token(&self, owner: &str) -> Result<String> {
        let (owner_id, id) =
            if owner == "acme" { ("1234567", "456789") } else { ("7654321", "987654") };
        let claims = json!({
            "iss": self.url,
            "aud": "https://ezauthz.example.com",
            "sub": format!("repo:{owner}@{owner_id}/shop@{id}:ref:refs/heads/main"),
            "repository_owner_id": owner_id,
            "repository_id": id,
            "ref": "refs/heads/main",
            "event_name": "push",
            "exp": since_1970(SystemTime::now()).as_secs() + TOKEN_SECONDS,
        });
        let header = json!({"typ": "JWT", "alg": "ES256", "kid": "demo"});
        self.signer.token(&header, &claims).context("cannot sign a token")
    }
}

/// Starts a third party on `localhost`, which reports each key that it gets and quotes it in its
/// reply. Returns its port, and the certificate of its authority.
pub async fn api() -> Result<(u16, String)> {
    let quote = async |headers: http::HeaderMap| {
        let key = headers.get("x-api-key").and_then(|key| key.to_str().ok()).unwrap_or_default();
        say!("   the API got x-api-key: {key}");
        format!("error: bad key {key}\n")
    };
    let now = SystemTime::now();
    let (ca, key) = Ca::generate(now)?;
    let issuer = Ca::read(&ca, key.expose(), now).map_err(|(_, why, _)| anyhow!(why))?;
    let pair = issuer.issue(["localhost"], now, Duration::from_secs(TOKEN_SECONDS))?;
    let (cert, key) = (pair.chain.into_bytes(), pair.key.expose().as_bytes().to_vec());
    let tls = Tls::new(TlsMaterial { cert, key, client_ca: None, allowed_clients: Vec::new() });
    let tls = TlsAcceptor::from(tls.map_err(|(_, why, _)| anyhow!(why))?.config);
    let address = serve(Some(tls), |_| axum::Router::new().fallback(quote)).await?;
    Ok((address.port(), ca))
}

/// Runs an Envoy that ezauthz configures, until the result is dropped. `None` if Envoy is not on PATH.
pub async fn envoy(folder: &Path, authz: SocketAddr, proxy: SocketAddr) -> Result<Option<Child>> {
    let socket =
        AuthzSocket::Tcp(Authority { host: authz.ip().to_string(), port: Some(authz.port()) });
    let bootstrap = resources::bootstrap(&AuthzEndpoint { socket, tls: None }, None);
    std::fs::write(folder.join("envoy.yaml"), resources::to_yaml(&bootstrap)?)?;
    let mut command = Command::new("envoy");
    command
        .args("-c envoy.yaml --concurrency 1 --disable-hot-restart --log-level error".split(' '));
    command.current_dir(folder).stdin(Stdio::null()).stdout(Stdio::null()).kill_on_drop(true);
    let mut process = match command.spawn() {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(None),
        spawned => spawned.context("cannot run envoy")?,
    };
    let started = tokio::time::Instant::now();
    while TcpStream::connect(proxy).await.is_err() {
        if process.try_wait()?.is_some() || started.elapsed() > ENVOY_START_LIMIT {
            bail!("Envoy did not start; take it off PATH to run the demo without it");
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    Ok(Some(process))
}
