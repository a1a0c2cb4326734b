//! The etcd gRPC client: connections, authentication and failover between endpoints.

use super::failure::{Failure, root_cause};
use super::proto::AuthenticateRequest;
use super::proto::auth_client::AuthClient;
use crate::base::cache::lock;
use crate::base::redact::Mask;
use crate::base::secret::Secret;
use crate::clients::http::ServerVerifier;
use crate::store::StoreError;
use rustls::RootCertStore;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;
use tonic::metadata::AsciiMetadataValue;
use tonic::transport::{Channel, ClientTlsConfig, Endpoint, Identity};
use tonic::{Request, Response, Status};

const CONNECT_LIMIT: Duration = Duration::from_secs(2);
const CALL_LIMIT: Duration = Duration::from_secs(5);
/// etcd hangs up on a client that pings more often than every 5 seconds.
const PING_INTERVAL: Duration = Duration::from_secs(6);

#[derive(Clone, PartialEq, Eq)]
pub struct EtcdSettings {
    pub endpoints: Vec<url::Url>,
    /// The prefix of all keys, without a trailing `/`.
    pub prefix: String,
    /// A user and a password.
    pub login: Option<(String, Secret)>,
    pub tls: EtcdTls,
    pub compacts: bool,
}

/// TLS material for connecting to etcd, as PEM text.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct EtcdTls {
    pub ca: Option<String>,
    /// The client certificate and its key.
    pub identity: Option<(String, Secret)>,
}

pub struct Client {
    channels: Vec<(String, Channel)>,
    /// Selects the endpoint. Each failure increments it, and so moves on to the next one.
    turn: AtomicUsize,
    login: Option<(String, Secret)>,
    token: Mutex<Option<AsciiMetadataValue>>,
}

fn channel(url: &url::Url, settings: &EtcdSettings) -> Result<Channel, tonic::transport::Error> {
    let endpoint = Endpoint::from_shared(url.to_string())?
        .connect_timeout(CONNECT_LIMIT)
        .http2_keep_alive_interval(PING_INTERVAL)
        .keep_alive_timeout(CALL_LIMIT);
    if url.scheme() != "https" {
        return Ok(endpoint.connect_lazy());
    }
    let identity = settings.tls.identity.iter();
    let tls = identity.fold(ClientTlsConfig::new().timeout(CONNECT_LIMIT), |tls, (cert, key)| {
        tls.identity(Identity::from_pem(cert, &**key.expose()))
    });
    let Some(pem) = &settings.tls.ca else {
        return Ok(endpoint.tls_config(tls.with_native_roots())?.connect_lazy());
    };
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(CertificateDer::pem_slice_iter(pem.as_bytes()).flatten());
    let verifier = ServerVerifier::new(Some(roots.into()), Vec::new());
    Ok(endpoint.tls_config_with_verifier(tls, verifier)?.connect_lazy())
}

impl Client {
    pub fn new(settings: &EtcdSettings) -> Result<Self, StoreError> {
        let channels = settings.endpoints.iter().map(|url| {
            let channel = channel(url, settings).map_err(|error| {
                let error = anyhow::Error::from(error);
                StoreError::Unusable(format!("{error:#}; check `admin.store.etcd.tls`"))
            })?;
            Ok((url.origin().ascii_serialization(), channel))
        });
        Ok(Self {
            channels: channels.collect::<Result<_, _>>()?,
            turn: AtomicUsize::new(0),
            login: settings.login.clone(),
            token: Mutex::default(),
        })
    }

    /// Makes an idempotent call, and fails over to each other endpoint while etcd is unavailable.
    pub async fn call_with_failover<M, R, F>(
        &self,
        message: impl Fn() -> M,
        call: impl Fn(Channel, Request<M>) -> F,
    ) -> Result<R, StoreError>
    where
        F: Future<Output = tonic::Result<Response<R>>>,
    {
        let mut others = 1..self.channels.len();
        loop {
            match self.call_once(&message, &call).await {
                Err(StoreError::Unavailable(_)) if others.next().is_some() => {}
                outcome => return outcome,
            }
        }
    }

    /// Makes a call on the current endpoint only.
    pub async fn call_once<M, R, F>(
        &self,
        message: impl Fn() -> M,
        call: impl Fn(Channel, Request<M>) -> F,
    ) -> Result<R, StoreError>
    where
        F: Future<Output = tonic::Result<Response<R>>>,
    {
        let turn = self.turn.load(Ordering::Relaxed);
        let at = turn.checked_rem(self.channels.len()).and_then(|at| self.channels.get(at));
        let (name, channel) =
            at.ok_or_else(|| StoreError::Unusable("etcd has no `endpoints`".to_owned()))?;
        let attempt = async {
            match call(channel.clone(), self.request(message(), channel, false).await?).await {
                Err(status) if Failure::of(&status) == Failure::StaleToken => {
                    call(channel.clone(), self.request(message(), channel, true).await?).await
                }
                outcome => outcome,
            }
        };
        let outcome = tokio::time::timeout(CALL_LIMIT, attempt).await;
        let outcome = outcome.unwrap_or_else(|_| Err(Status::unavailable("no answer in 5 s")));
        let outcome = outcome.map_err(|status| self.describe(name, &status));
        if matches!(outcome, Err(StoreError::Unavailable(_))) {
            self.turn.store(turn.wrapping_add(1), Ordering::Relaxed);
        }
        outcome.map(Response::into_inner)
    }

    async fn request<M>(
        &self,
        message: M,
        channel: &Channel,
        renew: bool,
    ) -> tonic::Result<Request<M>> {
        let mut request = Request::new(message);
        // Require a leader, or a partitioned member would keep a silent watch open.
        request.metadata_mut().insert("hasleader", AsciiMetadataValue::from_static("true"));
        let Some((name, password)) = &self.login else { return Ok(request) };
        let kept = || lock(&self.token);
        kept().take_if(|_| renew);
        let known = kept().clone();
        let token = match known {
            Some(token) => token,
            None => {
                let (name, password) = (name.clone(), password.expose().to_string());
                let mut client = AuthClient::new(channel.clone());
                let token = match client.authenticate(AuthenticateRequest { name, password }).await
                {
                    Err(status) if Failure::of(&status) == Failure::AuthDisabled => {
                        return Ok(request);
                    }
                    reply => reply?.into_inner().token.parse::<AsciiMetadataValue>(),
                };
                let token = token.map_err(|_| Status::internal("its token is not text"))?;
                kept().insert(token).clone()
            }
        };
        request.metadata_mut().insert("token", token);
        Ok(request)
    }

    pub fn describe(&self, endpoint: &str, status: &Status) -> StoreError {
        let token = lock(&self.token).clone();
        let token = token.and_then(|token| Some(Secret::new(token.to_str().ok()?)));
        let mask = Mask::of(self.login.iter().map(|(_, password)| password).chain(&token));
        let cause = root_cause(status);
        let message =
            |remedy: &str| format!("etcd at {endpoint}: {}; {remedy}", mask.apply(&cause));
        match Failure::of(status) {
            Failure::TooLarge => StoreError::TooLarge(message(
                "write less at once, or raise its `--max-request-bytes`",
            )),
            Failure::PermissionDenied => {
                StoreError::Unusable(message("give the user's role `readwrite` on the prefix"))
            }
            Failure::BadLogin => {
                StoreError::Unusable(message("check `user` and `password` of `admin.store.etcd`"))
            }
            Failure::Full => StoreError::Full(message(
                "it is full, and only deletes whole objects until you run `etcdctl compact REVISION`, `etcdctl defrag --cluster` and `etcdctl alarm disarm`",
            )),
            _ => StoreError::Unavailable(message("check that it runs, and `endpoints` and `tls`")),
        }
    }
}
