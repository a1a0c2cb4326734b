//! Metrics, the decision log, traces and Envoy's access log.

use super::*;
use crate::support::envoy::Envoy;
use crate::support::peers::upstream;
use crate::support::recorder::Recorder;
use axum::response::IntoResponse;
use opentelemetry_proto::tonic::collector::trace::v1::trace_service_server::{
    TraceService, TraceServiceServer,
};
use opentelemetry_proto::tonic::collector::trace::v1::{
    ExportTraceServiceRequest, ExportTraceServiceResponse,
};
use opentelemetry_proto::tonic::trace::v1::Span;
use prost::Message;
use std::sync::{Arc, Mutex};

const POLICY: &str = "
policy: allow.inject(\"key\") if subject == \"job\"
variables: {key: {value: {file: key.txt}, cache_ttl: 1m, hosts: [api.example.com]}}
routes: [{id: 'a\"b', uri: /*, plugins: {ezoidc: {}, limit-count: {count: 2, time_window: 600}}}]
";

async fn start(more: &str) -> (Node, Issuer, String) {
    let issuer = Issuer::start("").await;
    let node = Node::start_with(
        &format!("{POLICY}{}{more}", issuer.trusted()),
        "",
        &[("key.txt", "hidden-value")],
    )
    .await;
    let bearer = format!("Bearer {}", issuer.token(&json!({})));
    (node, issuer, bearer)
}

#[tokio::test]
async fn metrics_count_what_happens_and_name_no_caller() {
    let (node, issuer, bearer) = start("").await;
    for expected in [200, 200, 503] {
        assert_eq!(node.status("/callers-path", &[("authorization", &bearer)]).await, expected);
    }
    assert_eq!(
        node.rest(&issuer.token(&json!({"iss": "https://callers-issuer"}))).await,
        "invalid:claims:iss"
    );
    node.add_consumer("callers-name").await;
    node.process.signal("HUP");
    for line in [
        r#"decisions_total{api="check",route="a\"b",outcome="allow",reason="allowed"} 2"#,
        r#"decisions_total{api="check",route="a\"b",outcome="deny",reason="denied:limit"} 1"#,
        r#"decisions_total{api="rest",route="",outcome="deny",reason="invalid:claims:iss"} 1"#,
        r#"decision_duration_seconds_count{api="check"} 3"#,
        r#"cache_requests_total{cache="tokens",result="hit"} 2"#,
        r#"cache_requests_total{cache="variables",result="hit"} 1"#,
        r#"cache_requests_total{cache="variables",result="miss"} 1"#,
        r#"provider_calls_total{provider="file",result="ok"} 1"#,
        r#"limit_requests_total{store="memory",result="refused"} 1"#,
        r#"reloads_total{source="file",result="ok"} 1"#,
        r#"admin_writes_total{result="ok"} 1"#,
        &format!(r#"key_set_keys{{issuer="{}"}} 1"#, issuer.url),
    ] {
        node.shows(line).await;
    }
    let text = node.metrics().await;
    assert!(!text.contains("callers-") && !text.contains("job"), "{text}");
    let page = std::fs::read_to_string(repository("docs/reference/observability.md")).unwrap();
    for name in
        text.lines().filter_map(|line| line.strip_prefix("# TYPE ezauthz_")?.split(' ').next())
    {
        assert!(
            page.contains(&format!("`{name}`")) || page.contains(&format!("`{name}_total`")),
            "{name}"
        );
    }
}

#[tokio::test]
async fn the_decision_log_says_who_got_what_and_holds_no_credential() {
    let (node, _issuer, bearer) =
        start("decision_log: {path: decisions.jsonl, include_input: true}").await;
    let locations = json!({"header": "x-pin", "query": "p"});
    node.call("PUT routes/2", json!({"uri": "/elsewhere", "plugins": {"key-auth": locations}}))
        .await;
    let headers = [
        ("authorization", &*bearer),
        ("x-copy", &bearer),
        ("x-pin", "hidden-1"),
        ("x-other", "with hidden-1"),
        ("cookie", "a=hidden-2; hidden-3"),
        ("proxy-authorization", "Custom hidden-4"),
        ("x-amz-security-token", "hidden-5"),
        ("referer", "https://me:hidden-6@a.example/b?page=2&access_token=hidden-7#code=hidden-8"),
        ("x-team", "shop"),
    ];
    let mut asked = request("/a?%70=hidden-9&page=2", &headers);
    asked.attributes.as_mut().unwrap().request.as_mut().unwrap().http.as_mut().unwrap().body =
        "hidden-10".into();
    assert_eq!(node.decide(asked).await, 200);
    let line = &node.decisions(1).await[0];
    let fields = ["subject", "issuer", "route", "path", "outcome", "reason", "released"]
        .map(|name| line[name].clone());
    assert_eq!(json!(fields), json!(["job", "ci", "a\"b", "/a", "allow", "allowed", ["key"]]));
    assert_eq!(line["decision_id"], node.process.nth_logged("decision", 1).await["decision_id"]);
    node.shows(&format!("config_info{{revision={}}} 1", line["revision"])).await;
    let input = &line["input"];
    assert_eq!(
        (&input["request"]["target"], &input["headers"]["x-team"]),
        (&json!("/a?%70=<omitted>&page=2"), &json!(["shop"]))
    );
    assert!(
        !line.to_string().contains("hidden-")
            && !line.to_string().contains(bearer.rsplit('.').next().unwrap()),
        "{line}"
    );

    std::fs::rename(node.path("decisions.jsonl"), node.path("rotated")).unwrap();
    node.status("/b", &[]).await;
    node.process.signal("TERM");
    assert_eq!(node.decisions(1).await[0]["path"], "/b");
}

#[tokio::test]
async fn a_stuck_decision_log_holds_up_no_request() {
    let folder = folder(&[(
        "config.yaml",
        &complete("routes: []\ndecision_log: {path: pipe, include_input: true}", ""),
    )]);
    assert!(
        std::process::Command::new("mkfifo")
            .arg(folder.path().join("pipe"))
            .status()
            .unwrap()
            .success()
    );
    let node = Node::resume(folder).await;
    let large = "a".repeat(1 << 20);
    for _ in 0..16 {
        assert_eq!(node.status("/", &[("x-large", &large)]).await, 404);
    }
    node.shows(r#"dropped_total{queue="decision_log"} 6"#).await;
}

/// An OTLP collector, from the protocol's own service definition.
#[derive(Clone, Default)]
struct Collector(Arc<Mutex<Vec<Span>>>);

fn spans_of(request: ExportTraceServiceRequest) -> impl Iterator<Item = Span> {
    request
        .resource_spans
        .into_iter()
        .flat_map(|spans| spans.scope_spans)
        .flat_map(|scope| scope.spans)
}

#[tonic::async_trait]
impl TraceService for Collector {
    async fn export(
        &self,
        request: tonic::Request<ExportTraceServiceRequest>,
    ) -> tonic::Result<tonic::Response<ExportTraceServiceResponse>> {
        self.0.lock().unwrap().extend(spans_of(request.into_inner()));
        Ok(ExportTraceServiceResponse::default().into())
    }
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn envoys_trace_and_access_log_have_the_decision() {
    let (collector, incoming) = (
        Collector::default(),
        tonic::transport::server::TcpIncoming::bind("127.0.0.1:0".parse().unwrap()).unwrap(),
    );
    let port = incoming.local_addr().unwrap().port();
    tokio::spawn(
        tonic::transport::Server::builder()
            .serve_with_incoming(TraceServiceServer::new(collector.clone()), incoming),
    );
    let (node, _issuer, bearer) =
        start(&format!("tracing: {{endpoint: 'http://127.0.0.1:{port}'}}")).await;
    let tracer = "stat_prefix: main
                tracing:
                  provider:
                    name: envoy.tracers.opentelemetry
                    typed_config:
                      '@type': type.googleapis.com/envoy.config.trace.v3.OpenTelemetryConfig
                      grpc_service: {envoy_grpc: {cluster_name: collector}}";
    let cluster = format!(
        "  clusters:\n    - {{name: collector, http2_protocol_options: {{}}, load_assignment: {{cluster_name: collector, endpoints:
        [{{lb_endpoints: [{{endpoint: {{address: {{socket_address: {{address: 127.0.0.1, port_value: {port}}}}}}}}}]}}]}}}}"
    );
    let envoy = Envoy::start(
        &node.authz,
        upstream().await,
        &[("stat_prefix: main", tracer), ("  clusters:", &cluster)],
    )
    .await;
    assert_eq!(envoy.curl("/", &["-H", &format!("Authorization: {bearer}")]).await.status, 200);
    assert_eq!(envoy.curl("/refused", &[]).await.status, 401);

    for (number, reason, subject) in [(1, "allowed", json!("job")), (2, "invalid:jwt", Value::Null)]
    {
        let decision = node.process.nth_logged("decision", number).await;
        let line: Value = serde_json::from_str(
            &envoy.process.line_with(decision["decision_id"].as_str().unwrap()).await,
        )
        .unwrap();
        assert_eq!((&line["reason"], &line["subject"]), (&json!(reason), &subject));
    }
    let joined = eventually(async || {
        let spans = collector.0.lock().unwrap().clone();
        let parent = |child: &Span| {
            spans.iter().find(|span| {
                span.span_id == child.parent_span_id && span.trace_id == child.trace_id
            })
        };
        let ours = parent(spans.iter().find(|span| span.name == "load variables")?)?;
        Some((ours.clone(), parent(ours)?.name.clone()))
    });
    let (ours, parent) = joined.await.unwrap();
    assert!(ours.name == "ezauthz check" && parent.contains("Check"), "{parent}");
    assert!(
        format!("{:?}", ours.attributes).contains("job")
            && !format!("{:?}", collector.0).contains("hidden-")
    );
}

#[tokio::test]
async fn only_sampled_traces_are_sent_over_http() {
    let collector = Recorder::start(async |_| "".into_response()).await;
    let tracing = format!(
        "tracing: {{endpoint: '{}', protocol: http, headers: {{x-key: '$env://ADMIN_KEY'}}}}",
        collector.url
    );
    let (node, ..) = start(&tracing).await;
    let parent = |trace: u8, flags: &str| format!("00-{trace:032x}-00f067aa0ba902b7-{flags}");
    node.status("/", &[]).await;
    node.status("/", &[("traceparent", &parent(1, "00"))]).await;
    node.status("/", &[("traceparent", &parent(2, "01"))]).await;
    let seen = eventually(async || collector.seen().pop()).await.unwrap();
    assert_eq!(
        [&*seen.target, seen.header("content-type"), seen.header("x-key")],
        ["/v1/traces", "application/x-protobuf", KEY]
    );
    let spans: Vec<_> = spans_of(ExportTraceServiceRequest::decode(seen.body).unwrap()).collect();
    assert_eq!(
        spans.iter().map(|span| (span.trace_id[15], span.parent_span_id[7])).collect::<Vec<_>>(),
        [(2, 0xb7)]
    );
}
