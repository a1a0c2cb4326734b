//! Builds an OTLP span for each decision, with child spans for its outside calls.

use super::decision_log::entry::Entry;
use crate::base::format::time::since_1970;
use crate::config::Tracing;
use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest;
use opentelemetry_proto::tonic::common::v1::{AnyValue, InstrumentationScope, KeyValue, any_value};
use opentelemetry_proto::tonic::resource::v1::Resource;
use opentelemetry_proto::tonic::trace::v1 as otlp;
use opentelemetry_proto::tonic::trace::v1::span::SpanKind;
use opentelemetry_proto::tonic::trace::v1::status::StatusCode;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

const MAX_CHILDREN: usize = 32;
const MAX_STATE_BYTES: usize = 512;
/// OTLP span flags: sampled, and it is known whether the parent is remote.
const SAMPLED: u32 = 0x101;
const REMOTE_PARENT: u32 = 0x200;

/// The caller's W3C trace context, from `traceparent` and `tracestate`.
pub struct Parent {
    trace: [u8; 16],
    span: [u8; 8],
    is_sampled: bool,
    state: String,
}

impl Parent {
    /// Parses the trace context. `header` looks up a request header by name.
    pub fn read<'a>(header: impl Fn(&str) -> Option<&'a str>) -> Option<Self> {
        fn id<const N: usize>(text: &str) -> Option<[u8; N]> {
            hex::decode(text).ok()?.try_into().ok()
        }
        let parts: Vec<&str> = header("traceparent")?.trim().splitn(5, '-').collect();
        let (trace, span, [flags]) = match parts.as_slice() {
            ["ff", ..] | ["00", _, _, _, _] => return None,
            [version, trace, span, flags, ..] => {
                id::<1>(version).and(Some((id(trace)?, id(span)?, id(flags)?)))?
            }
            _ => return None,
        };
        let state =
            header("tracestate").filter(|state| state.len() <= MAX_STATE_BYTES).unwrap_or_default();
        (trace != [0; 16] && span != [0; 8]).then(|| Self {
            trace,
            span,
            is_sampled: flags & 1 == 1,
            state: state.to_owned(),
        })
    }

    pub fn of_headers(headers: &http::HeaderMap) -> Option<Self> {
        Self::read(|name| headers.get(name)?.to_str().ok())
    }
}

pub struct Span {
    trace: [u8; 16],
    parent: Option<Parent>,
    /// Each child span's name, start, end and success.
    children: Vec<(&'static str, SystemTime, SystemTime, bool)>,
}

fn nanoseconds(time: SystemTime) -> u64 {
    since_1970(time).as_nanos().try_into().unwrap_or(u64::MAX)
}

fn attribute(key: &str, value: any_value::Value) -> KeyValue {
    KeyValue {
        key: key.to_owned(),
        value: Some(AnyValue { value: Some(value) }),
        ..KeyValue::default()
    }
}

fn texts<'a>(
    pairs: impl IntoIterator<Item = (&'a str, Option<&'a str>)>,
) -> impl Iterator<Item = KeyValue> {
    pairs.into_iter().filter_map(|(key, text)| {
        Some(attribute(key, any_value::Value::StringValue(text?.to_owned())))
    })
}

impl Span {
    /// `None` if the trace is not sampled.
    pub fn start(settings: &Tracing, parent: Option<Parent>) -> Option<Self> {
        let trace = match &parent {
            Some(parent) => parent.is_sampled.then_some(parent.trace),
            None => {
                (fastrand::f64() < settings.sample_ratio).then(|| fastrand::u128(1..).to_be_bytes())
            }
        };
        Some(Self { trace: trace?, parent, children: Vec::new() })
    }

    pub fn trace_id(&self) -> String {
        hex::encode(self.trace)
    }

    pub fn add_child(&mut self, name: &'static str, started: SystemTime, is_ok: bool) {
        if self.children.len() < MAX_CHILDREN {
            self.children.push((name, started, SystemTime::now(), is_ok));
        }
    }

    /// Approximate memory use, for the queue's limit.
    pub fn bytes(&self) -> usize {
        size_of_val(&*self.children) + self.parent.as_ref().map_or(0, |parent| parent.state.len())
    }

    pub fn encode(&self, entry: &Entry) -> Vec<otlp::Span> {
        let parent = self.parent.as_ref();
        let part = |name: String, start, end, is_ok: bool| otlp::Span {
            trace_id: self.trace.into(),
            span_id: fastrand::u64(1..).to_be_bytes().into(),
            trace_state: parent.map(|parent| parent.state.clone()).unwrap_or_default(),
            flags: SAMPLED,
            name,
            kind: SpanKind::Internal.into(),
            start_time_unix_nano: nanoseconds(start),
            end_time_unix_nano: nanoseconds(end),
            status: (!is_ok).then(|| otlp::Status {
                code: StatusCode::Error.into(),
                ..otlp::Status::default()
            }),
            ..otlp::Span::default()
        };
        let described = texts([
            ("ezauthz.decision_id", Some(&*entry.decision_id)),
            ("ezauthz.request_id", Some(&entry.request_id)),
            ("ezauthz.revision", Some(&entry.revision)),
            ("ezauthz.outcome", Some(&entry.outcome)),
            ("ezauthz.reason", Some(&entry.reason)),
            ("ezauthz.route", entry.route.as_deref()),
            ("ezauthz.issuer", entry.issuer.as_deref()),
            ("ezauthz.subject", entry.subject.as_deref()),
            ("ezauthz.consumer", entry.consumer.as_deref()),
            ("http.request.method", entry.method.as_deref()),
            ("server.address", entry.host.as_deref()),
            ("url.path", entry.path.as_deref()),
        ]);
        let status =
            attribute("http.response.status_code", any_value::Value::IntValue(entry.status.into()));
        let start = entry.instant().unwrap_or(UNIX_EPOCH);
        let is_fault = ["error:", "unavailable:"].iter().any(|kind| entry.reason.starts_with(kind));
        let end = start + Duration::from_micros(entry.duration_us);
        let whole = otlp::Span {
            parent_span_id: parent.map(|parent| parent.span.into()).unwrap_or_default(),
            flags: SAMPLED | if parent.is_some() { REMOTE_PARENT } else { 0 },
            kind: SpanKind::Server.into(),
            attributes: described.chain([status]).collect(),
            ..part(format!("ezauthz {}", entry.api), start, end, !is_fault)
        };
        let children = self.children.iter().map(|(name, start, end, is_ok)| otlp::Span {
            parent_span_id: whole.span_id.clone(),
            ..part((*name).to_owned(), *start, *end, *is_ok)
        });
        children.collect::<Vec<_>>().into_iter().chain([whole]).collect()
    }
}

pub fn request(settings: &Tracing, spans: Vec<otlp::Span>) -> ExportTraceServiceRequest {
    let version = env!("CARGO_PKG_VERSION");
    let attributes = texts([
        ("service.name", Some(&*settings.service_name)),
        ("service.version", Some(version)),
    ]);
    let scope = InstrumentationScope {
        name: "ezauthz".to_owned(),
        version: version.to_owned(),
        ..Default::default()
    };
    let spans = otlp::ResourceSpans {
        resource: Some(Resource { attributes: attributes.collect(), ..Resource::default() }),
        scope_spans: vec![otlp::ScopeSpans { scope: Some(scope), spans, ..Default::default() }],
        ..Default::default()
    };
    ExportTraceServiceRequest { resource_spans: vec![spans] }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_valid_traceparent_is_continued() {
        let (trace, span) = ("4bf92f3577b34da6a3ce929d0e0e4736", "00f067aa0ba902b7");
        for (text, sampled) in [
            (format!("00-{trace}-{span}-01"), Some(true)),
            (format!("00-{trace}-{span}-02"), Some(false)),
            (format!("01-{trace}-{span}-03-more"), Some(true)),
            (format!("00-{trace}-{span}-01-more"), None),
            (format!("ff-{trace}-{span}-01"), None),
            (format!("00-{:032}-{span}-01", 0), None),
            (format!("00-{trace}-{:016}-01", 0), None),
            (format!("00-{span}-{span}-01"), None),
            (format!("00-{trace}-{span}"), None),
        ] {
            let parent = Parent::read(|name| (name == "traceparent").then_some(&*text));
            assert_eq!(parent.map(|parent| parent.is_sampled), sampled, "{text}");
        }
    }
}
