//! Floods, under which the server stays within the chart's memory and serves ordinary callers.

use crate::node::*;
use crate::support::recorder::Recorder;
use crate::support::server::get_variables;
use axum::response::IntoResponse;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio_util::sync::CancellationToken;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_client::HealthClient;

const CHART_MIB: u64 = 512;
const VARIABLES: &str = "/ezoidc/1.0/variables";
const CHECK: &str = "/envoy.service.auth.v3.Authorization/Check";

impl Node {
    #[track_caller]
    fn assert_fits(&self, what: &str) {
        let status =
            std::fs::read_to_string(format!("/proc/{}/status", self.process.id())).unwrap();
        let peak = status.split_whitespace().skip_while(|word| *word != "VmHWM:").nth(1);
        let peak = peak.unwrap().parse::<u64>().unwrap() >> 10;
        println!("{what}: {peak} MiB");
        assert!(peak < CHART_MIB, "{what}: {peak} MiB");
    }

    /// Waits until a series of `/metrics` has a value that `holds`.
    pub async fn comes_to(&self, series: &str, holds: impl Fn(u64) -> bool) {
        let value = async || {
            let text = self.metrics().await;
            let line =
                text.lines().find_map(|line| line.strip_prefix("ezauthz_")?.strip_prefix(series));
            line?.trim().parse().ok().filter(|value| holds(*value))
        };
        assert!(eventually(value).await.is_some(), "{series}:\n{}", self.metrics().await);
    }
}

/// A node with a policy that waits at a gate whenever it is given a body or `params`.
struct Rig {
    node: Node,
    token: String,
    gate: Recorder,
    open: CancellationToken,
    issuer: Issuer,
}

impl Rig {
    async fn start() -> Self {
        let (issuer, open) = (Issuer::start("").await, CancellationToken::new());
        let opened = open.clone();
        let gate =
            Recorder::start(move |_| opened.clone().cancelled_owned().map(|()| "".into_response()))
                .await;
        let waits =
            format!(r#"http.send({{"method": "GET", "url": "{}", "timeout": "60s"}})"#, gate.url);
        let config = format!(
            "policy_timeout: 1m\n{}variables: {{a: 1, large: {{value: {{file: large}}, header: false, cache_ttl: 5m}}}}
policy: |
  allow.read(\"large\") if {{ claims.is_large; {waits} }}
  allow.read(\"a\") if {{ subject; count(params) == 0 }}
  allow.read(\"a\") if {{ subject; count(params) > 0; {waits} }}
routes:
  - {{uri: /, plugins: {{}}}}
  - {{uri: /opa, plugins: {{opa: {{input: envoy, policy: p/allow}}}}}}
  - {{uri: /vars, vars: [[post_arg.b, ==, 1]], plugins: {{opa: {{policy: p/waits}}}}}}
  - {{uri: /text, plugins: {{opa: {{input: dapr, readBody: true, policy: text}}}}}}
  - {{uri: /remote, plugins: {{opa: {{input: dapr, readBody: true, host: '{}', policy: text, timeout: 60000}}}}}}
policy_files: [p.rego, text.rego]",
            issuer.trusted(),
            gate.url
        );
        let module = format!(
            "package p\nallow if {{ input.parsed_body.b; waits }}\nwaits := {{\"allow\": true}} if {waits}"
        );
        let text = format!("package text\nallow if {{ input.request.body; {waits} }}");
        let files = [("p.rego", &*module), ("text.rego", &text), ("large", &"a".repeat(500_000))];
        let node = Node::start_with(&config, "", &files).await;
        Self { node, token: issuer.token(&json!({})), gate, open, issuer }
    }

    async fn assert_serves(&self) {
        assert_eq!(self.node.rest(&self.token).await, json!({"a": "1"}));
        assert_eq!(self.node.status("/", &[]).await, 200);
        let health = http().get(format!("http://{}/healthz", self.node.admin)).send().await;
        assert_eq!(health.unwrap().status(), 200);
    }

    /// Each listener's name and address, and a path on which it reads a body.
    fn listeners(&self) -> [(&str, &str, &str); 3] {
        let Server { public, authz, admin, .. } = &*self.node;
        [
            ("listen", public, VARIABLES),
            ("authz.listen", authz, CHECK),
            ("admin.listen", admin, "/v1/data/a"),
        ]
    }

    fn check(&self, path: &str, kind: &str, body: Vec<u8>) -> reqwest::RequestBuilder {
        http()
            .post(format!("http://{}/forward-auth/traefik;body=true", self.node.authz))
            .header("x-forwarded-method", "POST")
            .header("x-forwarded-uri", path)
            .header("x-forwarded-host", "api.example.com")
            .header("x-forwarded-proto", "http")
            .header("x-forwarded-for", "192.0.2.1")
            .header("content-type", kind)
            .body(body)
    }

    /// Waits until no request holds memory, but that for the metrics.
    async fn settles(&self, listener: &str) {
        let series = format!("request_memory_bytes{{listener=\"{listener}\"}}");
        self.node.comes_to(&series, |bytes| bytes < 16 << 10).await;
    }

    /// Makes the requests at once. Each gives whether it was refused as busy.
    async fn flood<F: Future<Output = bool> + Send + 'static>(
        &self,
        what: &str,
        requests: impl Iterator<Item = F>,
    ) {
        let refused = Arc::new(AtomicUsize::new(0));
        let mut all: FuturesUnordered<_> = requests
            .map(|request| {
                let refused = refused.clone();
                tokio::spawn(
                    async move { refused.fetch_add(request.await.into(), Ordering::Relaxed) },
                )
            })
            .collect();
        let counts = || (self.gate.seen().len(), refused.load(Ordering::Relaxed));
        eventually(async || Some(counts()).filter(|(waiting, busy)| waiting + busy == all.len()))
            .await;
        assert!(counts().0 > 0 && counts().1 > 0, "{what}: {:?}", counts());
        self.assert_serves().await;
        self.open.cancel();
        while let Some(answered) = all.next().await {
            answered.unwrap();
        }
        self.node.assert_fits(what);
    }
}

/// HTTP/2's preface, and POSTs with `padding` bytes of headers whose bodies never come.
fn waiting_posts(path: &str, count: u32, padding: usize) -> Vec<u8> {
    let padding = "a".repeat(padding);
    let fields =
        [(":method", "POST"), (":path", path), ("x-api-key", KEY), ("x-padding", &padding)];
    requests(&fields, count, false)
}

/// HTTP/2's preface, and the headers of `count` requests.
fn requests(fields: &[(&str, &str)], count: u32, are_whole: bool) -> Vec<u8> {
    let mut block = Vec::new();
    for (name, value) in [(":scheme", "http"), (":authority", "a")].iter().chain(fields) {
        // HPACK's literal, without indexing or Huffman coding.
        block.push(0);
        for text in [name, value] {
            block.push(text.len().min(127).try_into().unwrap());
            if let Some(rest) = text.len().checked_sub(127) {
                prost::encode_length_delimiter(rest, &mut block).unwrap();
            }
            block.extend(text.as_bytes());
        }
    }
    let mut bytes = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0".to_vec();
    for stream in 0..count {
        let parts = block.chunks(16 << 10);
        let last = parts.len() - 1;
        for (number, part) in parts.enumerate() {
            let (kind, flags) =
                (if number == 0 { 1 } else { 9 }, if number == last { 4 } else { 0 });
            bytes.extend(&u32::try_from(part.len()).unwrap().to_be_bytes()[1..]);
            bytes.extend([kind, flags | u8::from(are_whole && number == 0)]);
            bytes.extend((2 * stream + 1).to_be_bytes());
            bytes.extend(part);
        }
    }
    bytes
}

/// Sends the bytes on each of `count` connections, and leaves them open.
async fn hold_open(address: &str, count: usize, bytes: &[u8]) -> Vec<TcpStream> {
    rlimit::increase_nofile_limit(u64::MAX).unwrap();
    let sending = futures_util::stream::iter(0..count).map(async |_| {
        let mut stream = TcpStream::connect(address).await.unwrap();
        let _ = stream.write_all(bytes).await;
        stream
    });
    sending.buffer_unordered(40).collect().await
}

async fn assert_sheds(what: &str, connections: usize, bytes: impl Fn(&str) -> Vec<u8>) {
    let rig = Rig::start().await;
    for (listener, address, path) in rig.listeners() {
        let held = hold_open(address, connections, &bytes(path)).await;
        rig.node
            .comes_to(&format!("shed_total{{listener=\"{listener}\"}}"), |count| count > 0)
            .await;
        rig.assert_serves().await;
        rig.node.assert_fits(&format!("{what} on {listener}"));
        drop(held);
        rig.settles(listener).await;
    }
}

#[tokio::test]
async fn waiting_posts_with_large_headers_stay_within_the_memory() {
    assert_sheds("large headers", 50, |path| waiting_posts(path, 128, 90_000)).await;
}

#[tokio::test]
async fn many_small_waiting_posts_stay_within_the_memory() {
    assert_sheds("small headers", 100, |path| waiting_posts(path, 128, 12_000)).await;
}

#[tokio::test]
async fn headers_that_never_end_stay_within_the_memory() {
    let padding = "a".repeat(90_000);
    assert_sheds("HTTP/1.1", 500, |path| {
        format!("POST {path} HTTP/1.1\r\nx-padding: {padding}").into()
    })
    .await;
    assert_sheds("HTTP/2", 500, |path| waiting_posts(path, 1, 90_000)[..89_000].to_vec()).await;
}

/// About `bytes` of JSON, with copies of `item`.
fn filled(item: &str, bytes: usize) -> String {
    format!("{{\"b\": 1, \"a\": [{}0]}}", format!("{item},").repeat(bytes / (item.len() + 1)))
}

async fn is_busy(request: reqwest::RequestBuilder) -> bool {
    let reply = request.send().await.unwrap();
    assert!([200, 503].contains(&reply.status().as_u16()), "{}", reply.text().await.unwrap());
    reply.status() == 503
}

#[tokio::test]
async fn parsed_bodies_that_wait_for_a_policy_stay_within_the_memory() {
    for (path, item, bytes) in [
        ("/opa", r#"{"a":0}"#, 1_000_000),
        ("/opa", "[[[[[[[[0]]]]]]]]", 2_000_000),
        ("/vars", r#"{"a":{"a":0}}"#, 1_000_000),
    ] {
        let (rig, body) = (Rig::start().await, filled(item, bytes));
        let requests =
            (0..10).map(|_| is_busy(rig.check(path, "application/json", body.clone().into())));
        rig.flood(&format!("{path} {item}"), requests).await;
        rig.settles("authz.listen").await;
    }
}

#[tokio::test]
async fn bodies_that_grow_as_text_stay_within_the_memory() {
    for (path, byte, count) in [("/text", 0xff, 30), ("/remote", 0, 10)] {
        let rig = Rig::start().await;
        let requests = (0..count).map(|_| {
            let request = rig.check(path, "application/octet-stream", vec![byte; 2_000_000]);
            async { request.send().await.unwrap().status() == 503 }
        });
        rig.flood(path, requests).await;
    }
}

#[tokio::test]
async fn a_file_in_a_form_counts_as_text() {
    let rig = Rig::start().await;
    rig.open.cancel();
    let part = |name, text: &str| {
        format!("--x\r\ncontent-disposition: form-data; name={name}\r\n\r\n{text}\r\n")
    };
    let body = part("b", "1") + &part("file", &"{,".repeat(400_000)) + "--x--";
    let reply = rig.check("/opa", "multipart/form-data; boundary=x", body.into()).send().await;
    assert_eq!(reply.unwrap().status(), 200);
}

#[tokio::test]
async fn answers_that_nobody_reads_stay_within_the_memory() {
    let rig = Rig::start().await;
    let token = format!("Bearer {}", rig.issuer.token(&json!({"is_large": true})));
    let fields = [(":method", "GET"), (":path", VARIABLES), ("authorization", &token)];
    let held = hold_open(&rig.node.public, 4, &requests(&fields, 128, true)).await;
    // All are admitted while they are small.
    eventually(async || (rig.gate.seen().len() == 512).then_some(())).await.unwrap();
    rig.open.cancel();
    rig.node.process.line_with("unavailable:busy").await;
    rig.assert_serves().await;
    rig.node.assert_fits("unread answers");
    drop(held);
    rig.settles("listen").await;
}

#[tokio::test]
async fn idle_connections_that_once_sent_much_keep_nobody_out() {
    let (rig, mut idle) = (Rig::start().await, Vec::new());
    let padding = "a".repeat(90_000);
    for _ in 0..400 {
        let mut client = AuthorizationClient::new(channel(&rig.node.authz).await);
        client.check(request("/", &[("a", &padding), ("b", &padding)])).await.unwrap();
        let mut health = HealthClient::new(channel(&rig.node.public).await);
        let question = HealthCheckRequest { service: padding.clone() };
        assert_eq!(health.check(question).await.unwrap_err().code(), tonic::Code::OutOfRange);
        idle.push((client, health));
    }
    for listener in ["listen", "authz.listen"] {
        rig.node.shows(&format!("shed_total{{listener=\"{listener}\"}} 0")).await;
    }
}

#[tokio::test]
async fn floods_on_all_listeners_stay_within_the_memory_together() {
    let (rig, mut held) = (Rig::start().await, Vec::new());
    for (_, address, path) in rig.listeners() {
        held.push(hold_open(address, 36, &waiting_posts(path, 128, 27_000)).await);
    }
    rig.node.comes_to("shed_total{listener=\"admin.listen\"}", |count| count > 0).await;
    rig.assert_serves().await;
    rig.node.assert_fits("all listeners");
}

#[tokio::test]
async fn params_that_wait_for_a_policy_stay_within_the_memory() {
    use prost_types::value::Kind;
    let rig = Rig::start().await;
    let body = format!("{{\"params\": {}}}", filled(r#"{"a":0}"#, 390_000));
    let post =
        || http().post(format!("http://{}{VARIABLES}", rig.node.public)).bearer_auth(&rig.token);
    rig.flood("REST", (0..20).map(|_| is_busy(post().body(body.clone())))).await;

    let rig = Rig::start().await;
    let object =
        |kind| prost_types::Struct { fields: [("a".into(), prost_types::Value { kind })].into() };
    let values = vec![prost_types::Value { kind: Some(Kind::StructValue(object(None))) }; 20_000];
    let params = object(Some(Kind::ListValue(prost_types::ListValue { values })));
    let requests = (0..20).map(|_| {
        let (address, token, params) = (rig.node.public.clone(), rig.token.clone(), params.clone());
        async move {
            let refusal = get_variables(&address, &token, Some(params)).await.err();
            refusal.inspect(|status| assert_eq!(status.code(), tonic::Code::Unavailable)).is_some()
        }
    });
    rig.flood("gRPC", requests).await;
}

#[tokio::test]
async fn admin_inputs_that_wait_for_a_policy_stay_within_the_memory() {
    let rig = Rig::start().await;
    let body = format!("{{\"input\": {}}}", filled(r#"{"a":0}"#, 700_000));
    let post = || http().post(format!("http://{}/v1/data/p/waits", rig.node.admin));
    let requests = (0..10).map(|_| is_busy(post().header("x-api-key", KEY).body(body.clone())));
    rig.flood("the Admin API", requests).await;
}

#[tokio::test]
async fn stalled_outputs_keep_no_configuration_through_reloads() {
    let stalled = Recorder::start(|_| std::future::pending()).await;
    let config = format!(
        "routes: [{{uri: /, plugins: {{opa: {{policy: p/a}}}}}}]\npolicy_files: [p.rego, data.json]
decision_log: {{path: pipe, include_input: true}}
tracing: {{endpoint: '{}', protocol: http, sample_ratio: 1}}",
        stalled.url
    );
    let data = |round: usize| filled(&format!("{{\"a\":{round}}}"), 500_000);
    let folder = folder(&[
        ("config.yaml", &complete(&config, "")),
        ("p.rego", "package p\na := {\"allow\": true} if data.b"),
        ("data.json", &data(0)),
    ]);
    assert!(
        std::process::Command::new("mkfifo")
            .arg(folder.path().join("pipe"))
            .status()
            .unwrap()
            .success()
    );
    let node = Node::resume(folder).await;
    for round in 1..=20 {
        assert_eq!(node.status("/", &[]).await, 200);
        let revision = async || {
            node.metrics()
                .await
                .lines()
                .find(|line| line.starts_with("ezauthz_config_info"))
                .map(str::to_owned)
        };
        let before = revision().await;
        std::fs::write(node.path("next"), data(round)).unwrap();
        std::fs::rename(node.path("next"), node.path("data.json")).unwrap();
        node.process.signal("HUP");
        eventually(async || revision().await.filter(|now| Some(now) != before.as_ref()))
            .await
            .unwrap();
    }
    node.assert_fits("20 reloads");
}
