//! Connections from the forwarder to the egress proxy.

use crate::base::format::http_url;
use crate::clients::http::ServerVerifier;
use anyhow::{Context, Result};
use hyper::body::Incoming;
use hyper::client::conn::http1::{Builder, SendRequest};
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, RootCertStore};
use std::sync::Arc;
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

const CONNECT_LIMIT: Duration = Duration::from_secs(10);
const MAX_HEAD_BYTES: usize = 256 << 10;
const MAX_HEADERS: usize = 1000;

pub type Connection = SendRequest<Incoming>;

pub struct Proxy {
    /// The URL's scheme, host and port, for messages.
    pub origin: String,
    host: ServerName<'static>,
    port: u16,
    tls: Option<TlsConnector>,
}

impl Proxy {
    pub fn new(url: &str, roots: RootCertStore) -> Result<Self> {
        let parts = http_url::parse(url).and_then(|url| {
            let host = ServerName::try_from(url.host_str()?.trim_matches(['[', ']']).to_owned());
            Some((host.ok()?, url.port_or_known_default()?, url))
        });
        let (host, port, url) = parts.with_context(|| {
            let url = url.escape_debug();
            format!("the egress proxy's address `{url}` is not an HTTP URL; correct `envoy.egress` on the server")
        })?;
        let tls = (url.scheme() == "https").then(|| connector(roots)).transpose()?;
        Ok(Self { origin: url.origin().ascii_serialization(), host, port, tls })
    }

    /// Connects directly, whatever proxy the environment names.
    pub async fn connect(&self) -> Result<Connection> {
        let connecting = async {
            let stream = TcpStream::connect((&*self.host.to_str(), self.port)).await?;
            stream.set_nodelay(true)?;
            match &self.tls {
                Some(tls) => handshake(tls.connect(self.host.clone(), stream).await?).await,
                None => handshake(stream).await,
            }
        };
        tokio::time::timeout(CONNECT_LIMIT, connecting).await.ok().context("no answer in time")?
    }
}

fn connector(roots: RootCertStore) -> Result<TlsConnector> {
    let provider = rustls::crypto::aws_lc_rs::default_provider().into();
    let mut config = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .dangerous()
        .with_custom_certificate_verifier(ServerVerifier::new(Some(roots.into()), Vec::new()))
        .with_no_client_auth();
    config.alpn_protocols = vec![b"http/1.1".into()];
    Ok(Arc::new(config).into())
}

async fn handshake(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
) -> Result<Connection> {
    let (sender, connection) = Builder::new()
        .preserve_header_case(true)
        .max_buf_size(MAX_HEAD_BYTES)
        .max_headers(MAX_HEADERS)
        .handshake(TokioIo::new(stream))
        .await?;
    tokio::spawn(connection.with_upgrades());
    Ok(sender)
}
