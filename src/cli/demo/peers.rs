//! The programs around ezauthz in the demo: an issuer, an upstream and Envoy.

use crate::base::format::time::since_1970;
use crate::base::jose::key_pair::KeyPair;
use crate::base::jose::public_key::Curve;
use crate::base::jose::{Algorithm, Signer};
use anyhow::{Context, Result, bail};
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING as P256, EcdsaKeyPair, KeyPair as _};
use axum::routing::get;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use serde_json::json;
use std::net::SocketAddr;
use std::path::Path;
use std::process::Stdio;
use std::time::{Duration, SystemTime};
use tokio::net::TcpListener;
use tokio::process::{Child, Command};

const ENVOY_CONFIGURATION: &str = include_str!("../../../envoy/envoy.yaml");
const ENVOY_START_LIMIT: Duration = Duration::from_secs(30);
const TOKEN_SECONDS: u64 = 24 * 3600;

/// Serves on a free loopback port for as long as the process runs.
async fn serve(routes: impl FnOnce(SocketAddr) -> axum::Router) -> Result<SocketAddr> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    let service = TowerToHyperService::new(routes(address));
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            tokio::spawn(
                hyper::server::conn::http1::Builder::new()
                    .serve_connection(TokioIo::new(stream), service.clone()),
            );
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
        let address = serve(|address| {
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

/// Starts an upstream that echoes the request headers which the demo is about.
pub async fn upstream() -> Result<SocketAddr> {
    let echo = async |headers: http::HeaderMap| {
        let starts = ["authorization", "x-api-key", "x-ezoidc-"];
        let shown = headers
            .iter()
            .filter(|(name, _)| starts.iter().any(|it| name.as_str().starts_with(it)));
        let lines = shown.map(|(name, value)| {
            format!("the upstream got {name}: {}\n", String::from_utf8_lossy(value.as_bytes()))
        });
        lines.collect::<String>()
    };
    serve(|_| axum::Router::new().fallback(echo)).await
}

pub struct Envoy {
    pub address: String,
    _process: Child,
}

impl Envoy {
    /// Runs the shipped configuration on free ports. `None` if Envoy is not on PATH.
    pub async fn start(
        folder: &Path,
        authz: SocketAddr,
        upstream: SocketAddr,
    ) -> Result<Option<Self>> {
        let ports = [(9901, 0), (10000, 0), (9191, authz.port()), (8080, upstream.port())];
        let lines = ENVOY_CONFIGURATION.lines().map(|line| {
            let line = line.replace("0.0.0.0", "127.0.0.1");
            let changed = ports.iter().find_map(|(old, new)| {
                let start = line.strip_suffix(&format!("port_value: {old}}}"))?;
                Some(format!("{start}port_value: {new}}}"))
            });
            changed.unwrap_or(line)
        });
        std::fs::write(folder.join("envoy.yaml"), lines.collect::<Vec<_>>().join("\n"))?;
        let mut command = Command::new("envoy");
        command.args([
            "-c",
            "envoy.yaml",
            "--concurrency",
            "1",
            "--disable-hot-restart",
            "--admin-address-path",
            "admin",
            "--log-level",
            "error",
        ]);
        command.current_dir(folder).stdin(Stdio::null()).stdout(Stdio::null()).kill_on_drop(true);
        let mut process = match command.spawn() {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(None),
            spawned => spawned.context("cannot run envoy")?,
        };
        let started = tokio::time::Instant::now();
        loop {
            if let Some(address) = listening_at(folder).await {
                return Ok(Some(Self { address, _process: process }));
            } else if process.try_wait()?.is_some() || started.elapsed() > ENVOY_START_LIMIT {
                bail!("Envoy did not start; take it off PATH to run the demo without it");
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }
}

/// The listener's address, once Envoy is ready.
async fn listening_at(folder: &Path) -> Option<String> {
    let admin = std::fs::read_to_string(folder.join("admin")).ok()?;
    let ask = async |path| {
        let url = format!("http://{}/{path}", admin.trim()).parse().ok()?;
        crate::clients::http::get(&url, 4096).await.ok()
    };
    ask("ready").await?;
    Some(String::from_utf8(ask("listeners").await?).ok()?.trim().split_once("::")?.1.to_owned())
}
