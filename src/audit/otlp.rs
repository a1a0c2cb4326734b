//! The OTLP exporter: sends spans to a collector, and retries as the OTLP specification allows.

use super::decision_log::entry::Entry;
use super::queue::{Batches, LogOnce, Queue};
use super::traces::{self, Span};
use crate::base::telemetry::metrics;
use crate::clients;
use crate::clients::http::{FetchError, HttpCall};
use crate::config::{Protocol, Tracing};
use envoy_types::pb::google::rpc;
use opentelemetry_proto::tonic::collector::trace::v1::trace_service_client::TraceServiceClient;
use opentelemetry_proto::tonic::collector::trace::v1::{
    ExportTraceServiceRequest, ExportTraceServiceResponse,
};
use opentelemetry_proto::tonic::trace::v1 as otlp;
use prost::Message;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until, timeout};
use tokio_util::sync::CancellationToken;
use tonic::Code;
use tonic::transport::{Channel, ClientTlsConfig, Endpoint};

const LINGER: Duration = Duration::from_millis(200);
const ATTEMPT_LIMIT: Duration = Duration::from_secs(10);
const FIRST_BACKOFF: Duration = Duration::from_millis(500);
const LONGEST_BACKOFF: Duration = Duration::from_secs(30);
/// How long one request is retried, and the longest delay that a collector can ask for.
const RETRY_LIMIT: Duration = Duration::from_secs(300);
/// gRPC servers refuse a message of over 4 MiB by default.
const MAX_REQUEST_BYTES: usize = 3 << 20;

pub struct Exporter {
    queue: Queue<(Arc<Entry>, Span)>,
    /// The latest settings, so that a corrected `tracing` also applies to spans already queued.
    settings: watch::Sender<Arc<Tracing>>,
    stopping: CancellationToken,
}

impl Exporter {
    pub fn start(settings: &Arc<Tracing>) -> Self {
        let ((settings, latest), stopping) =
            (watch::channel(settings.clone()), CancellationToken::new());
        let client = Client {
            settings: latest,
            stopping: stopping.clone(),
            connection: None,
            log_once: LogOnce::default(),
            throttled_until: None,
        };
        Self { queue: Queue::start("traces", |batches| client.run(batches)), settings, stopping }
    }

    pub fn push(&self, settings: &Arc<Tracing>, entry: Arc<Entry>, span: Span) {
        if !Arc::ptr_eq(&self.settings.borrow(), settings) {
            self.settings.send_replace(settings.clone());
        }
        let bytes = entry.bytes() + span.bytes();
        self.queue.push((entry, span), bytes);
    }

    /// Waits for the queue to drain at shutdown. A request in backoff gets one last attempt now.
    pub async fn flush(&self) {
        self.stopping.cancel();
        self.queue.emptied().await;
    }
}

/// A failed export. `cause` never includes the collector's message, which may quote our headers.
struct Failure {
    cause: String,
    is_retryable: bool,
    /// The retry delay that the collector asked for.
    delay: Option<Duration>,
}

impl Failure {
    fn unanswered(cause: impl Into<anyhow::Error>) -> Self {
        Self { cause: format!("{:#}", cause.into()), is_retryable: true, delay: None }
    }
}

struct Client {
    settings: watch::Receiver<Arc<Tracing>>,
    stopping: CancellationToken,
    connection: Option<(url::Url, Channel)>,
    log_once: LogOnce,
    throttled_until: Option<Instant>,
}

impl Client {
    async fn run(mut self, mut batches: Batches<(Arc<Entry>, Span)>) {
        let rejected = metrics::all().dropped("rejected_spans");
        while let Some(batch) = batches.next(LINGER).await {
            let mut decisions =
                batch.iter().map(|item| item.value.1.encode(&item.value.0)).peekable();
            while decisions.peek().is_some() {
                let (mut spans, mut count, mut bytes) = (Vec::new(), 0, 0);
                while let Some(next) = decisions.next_if(|_| bytes < MAX_REQUEST_BYTES) {
                    bytes += next.iter().map(Message::encoded_len).sum::<usize>();
                    count += 1;
                    spans.extend(next);
                }
                match self.deliver(&spans).await {
                    Some(refused) => rejected.inc_by(refused),
                    None => batches.dropped.inc_by(count),
                };
            }
        }
    }

    /// Sends spans, with retries. Returns how many the collector rejected, or `None` if the whole
    /// request failed.
    async fn deliver(&mut self, spans: &[otlp::Span]) -> Option<u64> {
        if let Some(until) = self.throttled_until {
            self.stopping.run_until_cancelled(sleep_until(until)).await?;
        }
        let (deadline, mut backoff) = (Instant::now() + RETRY_LIMIT, FIRST_BACKOFF);
        loop {
            self.throttled_until = None;
            let Failure { cause, is_retryable, delay } = match self.send(spans).await {
                Ok(reply) => return Some(self.rejected(&reply).min(spans.len() as u64)),
                Err(failure) => failure,
            };
            let error = format!("{cause}; check `tracing.endpoint` and `tracing.protocol`");
            self.log_once.note(Err(error), "cannot send traces");
            if !is_retryable {
                return None;
            }
            let now = Instant::now();
            self.throttled_until = delay.map(|delay| now + delay.min(RETRY_LIMIT));
            // Jitter, so that nodes do not all retry at once.
            let next = now + backoff.mul_f64(0.5 + fastrand::f64());
            let next = self.throttled_until.map_or(next, |until| until.max(next));
            if next > deadline || self.stopping.is_cancelled() {
                return None;
            }
            self.stopping.run_until_cancelled(sleep_until(next)).await;
            if self.throttled_until.is_some_and(|until| until > Instant::now()) {
                return None;
            }
            backoff = (2 * backoff).min(LONGEST_BACKOFF);
        }
    }

    /// Logs a partial success, which is never retried, and returns the number of rejected spans.
    fn rejected(&mut self, reply: &ExportTraceServiceResponse) -> u64 {
        let partial = reply.partial_success.clone().unwrap_or_default();
        let count = u64::try_from(partial.rejected_spans).unwrap_or(0);
        let outcome = match count {
            0 if partial.error_message.is_empty() => Ok(()),
            0 => Err("it took them all, with a warning; see its log".to_owned()),
            _ => Err("it rejected some; see its log".to_owned()),
        };
        self.log_once.note(outcome, "the collector objects to spans");
        count
    }

    async fn send(&mut self, spans: &[otlp::Span]) -> Result<ExportTraceServiceResponse, Failure> {
        let settings = self.settings.borrow().clone();
        let request = traces::request(&settings, spans.to_vec());
        let sending = async {
            match settings.protocol {
                Protocol::Grpc => send_grpc(&settings, &mut self.connection, request).await,
                Protocol::Http => send_http(&settings, &request).await,
            }
        };
        let late = |_| Failure::unanswered(anyhow::anyhow!("no answer in {ATTEMPT_LIMIT:?}"));
        timeout(ATTEMPT_LIMIT, Box::pin(sending)).await.map_err(late)?
    }
}

async fn connect(url: &url::Url) -> Result<Channel, tonic::transport::Error> {
    let mut endpoint = Endpoint::from_shared(url.to_string())?;
    if url.scheme() == "https" {
        endpoint = endpoint.tls_config(ClientTlsConfig::new().with_native_roots())?;
    }
    endpoint.connect().await
}

async fn send_grpc(
    settings: &Tracing,
    connection: &mut Option<(url::Url, Channel)>,
    message: ExportTraceServiceRequest,
) -> Result<ExportTraceServiceResponse, Failure> {
    let url = &settings.endpoint;
    let channel = match connection.take().filter(|(known, _)| known == url) {
        Some((_, channel)) => channel,
        None => connect(url).await.map_err(Failure::unanswered)?,
    };
    let metadata = tonic::metadata::MetadataMap::from_headers(settings.headers.clone());
    let request = tonic::Request::from_parts(metadata, tonic::Extensions::new(), message);
    let reply = TraceServiceClient::new(channel.clone()).export(request).await;
    let reply = reply.map_err(|status| grpc_failure(&status))?;
    *connection = Some((url.clone(), channel));
    Ok(reply.into_inner())
}

/// `google.rpc.RetryInfo`
#[derive(Message)]
struct RetryInfo {
    #[prost(message, optional, tag = "1")]
    retry_delay: Option<prost_types::Duration>,
}

fn grpc_failure(status: &tonic::Status) -> Failure {
    // tonic also reports a broken connection as a status, but only that kind has a source.
    if std::error::Error::source(status).is_some() {
        return Failure::unanswered(anyhow::anyhow!("the connection failed"));
    }
    let details = rpc::Status::decode(status.details()).unwrap_or_default().details;
    let info = details.iter().find(|detail| detail.type_url.ends_with("/google.rpc.RetryInfo"));
    let info = info.and_then(|detail| RetryInfo::decode(&*detail.value).ok());
    let is_retryable = match status.code() {
        Code::Cancelled
        | Code::DeadlineExceeded
        | Code::Aborted
        | Code::OutOfRange
        | Code::Unavailable
        | Code::DataLoss => true,
        Code::ResourceExhausted => info.is_some(),
        _ => false,
    };
    let delay = info.and_then(|info| info.retry_delay?.try_into().ok());
    Failure { cause: format!("the collector answered {:?}", status.code()), is_retryable, delay }
}

async fn send_http(
    settings: &Tracing,
    message: &ExportTraceServiceRequest,
) -> Result<ExportTraceServiceResponse, Failure> {
    let mut url = settings.endpoint.clone();
    if url.path() == "/" {
        url.set_path("/v1/traces");
    }
    let call =
        HttpCall { body: message.encode_to_vec().into(), ..HttpCall::new(http::Method::POST, url) };
    let headers = settings
        .headers
        .iter()
        .filter_map(|(name, text)| Some((name.as_str(), str::from_utf8(text.as_bytes()).ok()?)));
    let headers =
        headers.chain(["accept", "content-type"].map(|name| (name, "application/x-protobuf")));
    let call = headers.fold(call, |call, (name, text)| call.header(name, text));
    let reply = clients::http::send(&call).await.map_err(|error| Failure {
        is_retryable: !matches!(error, FetchError::Invalid(_) | FetchError::TooLarge(_)),
        ..Failure::unanswered(error)
    })?;
    if reply.status.is_success() {
        return Ok(ExportTraceServiceResponse::decode(reply.body).unwrap_or_default());
    }
    Err(Failure {
        cause: format!("the collector answered {}", reply.status),
        is_retryable: [429, 502, 503, 504].contains(&reply.status.as_u16()),
        delay: clients::http::retry_after(&reply.headers),
    })
}
