//! The proxy that the program talks to. It swaps this run's password for the caller's token, and
//! passes everything else on to the egress proxy.

use super::identity::Identity;
use super::notices::Notices;
use super::proxy::{Connection, Proxy};
use crate::base::format::credentials::basic_credentials;
use crate::base::secret::{Secret, sha256};
use crate::cli::client::api;
use crate::cli::client::http::{Reply, quoted};
use anyhow::{Context, Result};
use bytes::Bytes;
use http::header::{CONNECTION, CONTENT_TYPE, HOST, PROXY_AUTHENTICATE, PROXY_AUTHORIZATION};
use http::{HeaderValue, Method, StatusCode, Version};
use http_body_util::{BodyExt, Either, Full};
use hyper::body::{Body, Incoming};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::{TokioIo, TokioTimer};
use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Mutex, OwnedSemaphorePermit, Semaphore};
use tokio::time::{sleep, timeout};

const MAX_CONNECTIONS: usize = 4096;
const MAX_HEAD_BYTES: usize = 64 << 10;
const HEAD_LIMIT: Duration = Duration::from_secs(30);
/// For the proxy's answer to a CONNECT. Any other request may take as long as the program waits.
const TUNNEL_LIMIT: Duration = Duration::from_secs(60);
const MAX_REFUSAL_BYTES: u64 = 16 << 10;
/// `accept` fails at once, again and again, while the process is out of descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

type Request = http::Request<Incoming>;
type Response = http::Response<Either<Incoming, Full<Bytes>>>;

pub struct Forwarder {
    /// A digest, so that the time of a comparison tells nothing about the password.
    password: [u8; 32],
    proxy: Proxy,
    identity: Arc<Identity>,
    notices: Notices,
}

/// One connection from the program. A tunnel keeps it, and so still counts against the bound.
struct Client {
    /// The connection to the proxy that served this client's last request.
    idle: Mutex<Option<Connection>>,
    _permit: OwnedSemaphorePermit,
}

impl Forwarder {
    /// Also gives the URL for `HTTPS_PROXY`. Its password keeps other local users from borrowing
    /// the caller's identity.
    pub fn new(
        address: SocketAddr,
        proxy: Proxy,
        identity: Arc<Identity>,
        notices: Notices,
    ) -> Result<(Self, String)> {
        let mut random = [0; 24];
        aws_lc_rs::rand::fill(&mut random).ok().context("the system gives no random bytes")?;
        let password = hex::encode(random);
        let forwarder = Self { password: sha256(&password), proxy, identity, notices };
        Ok((forwarder, format!("http://ezauthz:{password}@{address}")))
    }

    pub async fn serve(self, listener: TcpListener) {
        let (forwarder, places) = (Arc::new(self), Arc::new(Semaphore::new(MAX_CONNECTIONS)));
        while let Ok(permit) = places.clone().acquire_owned().await {
            match listener.accept().await {
                Ok((stream, _)) => drop(tokio::spawn(forwarder.clone().converse(stream, permit))),
                Err(_) => sleep(ACCEPT_PAUSE).await,
            }
        }
    }

    async fn converse(self: Arc<Self>, stream: TcpStream, permit: OwnedSemaphorePermit) {
        let _ = stream.set_nodelay(true);
        let client = Arc::new(Client { idle: Mutex::default(), _permit: permit });
        let service = hyper::service::service_fn(|request| async {
            Ok::<_, Infallible>(self.answer(request, &client).await)
        });
        // A broken connection is the program's to report.
        let _ = hyper::server::conn::http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(HEAD_LIMIT)
            .max_buf_size(MAX_HEAD_BYTES)
            .preserve_header_case(true)
            .auto_date_header(false)
            .serve_connection(TokioIo::new(stream), service)
            .with_upgrades()
            .await;
    }

    async fn answer(&self, request: Request, client: &Arc<Client>) -> Response {
        if !self.has_password(&request) {
            let error = "send the user and password that are in HTTPS_PROXY";
            let mut response = own_reply(StatusCode::PROXY_AUTHENTICATION_REQUIRED, error);
            let challenge = HeaderValue::from_static("Basic realm=\"ezauthz run\"");
            response.headers_mut().insert(PROXY_AUTHENTICATE, challenge);
            return response;
        }
        let Some(target) = target(&request) else {
            let error = "this is a proxy; send a CONNECT, or a request for an absolute URL";
            return own_reply(StatusCode::BAD_REQUEST, error);
        };
        let token = self.identity.token().await;
        let outcome = if request.method() == Method::CONNECT {
            let opening = async {
                let response = self.relay(request, &target, token.secret(), client).await?;
                self.report_refusal(response, &target, token.secret()).await
            };
            timeout(TUNNEL_LIMIT, opening).await.ok().context("no answer in time").flatten()
        } else {
            self.relay(request, &target, token.secret(), client).await
        };
        match outcome {
            Ok(response) => response,
            Err(error) => {
                let (proxy, cause) = (&self.proxy.origin, error.root_cause().to_string());
                let cause = quoted(&cause, token.secret());
                let error = format!(
                    "cannot reach {target} through the egress proxy at {proxy}: {cause}; check that its Envoy runs, and `envoy.egress` on the server"
                );
                self.notices.say("proxy", &error).await;
                own_reply(StatusCode::BAD_GATEWAY, &error)
            }
        }
    }

    fn has_password(&self, request: &Request) -> bool {
        let header = request.headers().get(PROXY_AUTHORIZATION).and_then(|it| it.to_str().ok());
        header.and_then(basic_credentials).is_some_and(|(_, given)| sha256(&given) == self.password)
    }

    async fn relay(
        &self,
        mut request: Request,
        target: &str,
        token: &Secret,
        client: &Arc<Client>,
    ) -> Result<Response> {
        let mut bearer = HeaderValue::try_from(format!("Bearer {}", token.expose()))?;
        bearer.set_sensitive(true);
        request.headers_mut().insert(PROXY_AUTHORIZATION, bearer);
        // gRPC and Python before 3.12 send CONNECT as HTTP/1.0, which Envoy refuses.
        *request.version_mut() = Version::HTTP_11;
        request.headers_mut().entry(HOST).or_insert(HeaderValue::try_from(target)?);

        let is_connect = request.method() == Method::CONNECT;
        let near = hyper::upgrade::on(&mut request);
        let mut response = self.send(request, client).await?;
        let status = response.status();
        if status == StatusCode::SWITCHING_PROTOCOLS || is_connect && status.is_success() {
            tokio::spawn(splice(near, hyper::upgrade::on(&mut response), client.clone()));
        }
        Ok(response.map(Either::Left))
    }

    /// Uses the client's idle connection, unless the proxy has closed it. Nothing is sent twice.
    async fn send(
        &self,
        mut request: Request,
        client: &Client,
    ) -> Result<http::Response<Incoming>> {
        let mut idle = client.idle.lock().await;
        if let Some(connection) = &mut *idle
            && connection.ready().await.is_ok()
        {
            match connection.try_send_request(request).await {
                Ok(response) => return Ok(response),
                Err(mut error) => {
                    request = error.take_message().ok_or_else(|| error.into_error())?
                }
            }
        }
        Ok(idle.insert(self.proxy.connect().await?).send_request(request).await?)
    }

    /// Says why a CONNECT was refused, because most clients show only the status.
    async fn report_refusal(
        &self,
        response: Response,
        target: &str,
        token: &Secret,
    ) -> Result<Response> {
        if response.status().is_success() {
            return Ok(response);
        }
        let (head, body) = response.into_parts();
        let (text, body) = if body.size_hint().exact().is_some_and(|it| it <= MAX_REFUSAL_BYTES) {
            let bytes = body.collect().await.map_err(anyhow::Error::from_boxed)?.to_bytes();
            (bytes.to_vec(), Either::Right(Full::new(bytes)))
        } else {
            (Vec::new(), body)
        };
        let reply = Reply { status: head.status, headers: head.headers.clone(), body: text };
        let why = api::refusal(&reply, token)
            .unwrap_or_else(|| quoted(String::from_utf8_lossy(&reply.body).trim(), token));
        let subject = format!("the proxy refused {}: {}", quoted(target, token), head.status);
        let line = if why.is_empty() { subject.clone() } else { format!("{subject}: {why}") };
        self.notices.say(&subject, &line).await;
        Ok(Response::from_parts(head, body))
    }
}

/// The host and port that a request is for, without any user. `None` if it is not meant for a proxy.
fn target(request: &Request) -> Option<String> {
    request.uri().authority()?.as_str().rsplit('@').next().map(str::to_owned)
}

/// Copies a tunnel's or a WebSocket's bytes both ways, until both sides have closed.
async fn splice(near: OnUpgrade, far: OnUpgrade, _client: Arc<Client>) {
    if let Ok((near, far)) = tokio::try_join!(near, far) {
        let _ =
            tokio::io::copy_bidirectional(&mut TokioIo::new(near), &mut TokioIo::new(far)).await;
    }
}

fn own_reply(status: StatusCode, error: &str) -> Response {
    let body = serde_json::json!({"error": format!("ezauthz run: {error}")}).to_string();
    let mut response = Response::new(Either::Right(Full::from(body)));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    response
}
