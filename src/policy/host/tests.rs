//! Tests `http.send` against a server on the loopback interface.

use super::{Limits, Runner};
use crate::gateway::platform::Live;
use crate::rego::tests::{Answer, Problem, convert, differences};
use crate::rego::{self, EvalEnv};
use bytes::Bytes;
use http::{Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use rcgen::{CertifiedKey, KeyPair};
use rustls::pki_types::PrivateKeyDer;
use rustls::server::WebPkiClientVerifier;
use serde_json::{Value as Json, json};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, SystemTime};

/// A test HTTP server. It stops with the test's runtime.
struct Server {
    url: String,
    requests: Arc<AtomicUsize>,
}

/// The query sets the reply's `status`, `body` and headers. Without a body the request is echoed.
async fn reply(request: Request<Incoming>) -> Result<Response<Full<Bytes>>, http::Error> {
    let (parts, body) = request.into_parts();
    let body = String::from_utf8(body.collect().await.unwrap().to_bytes().into()).unwrap();
    let header = |name| parts.headers.get(name).map(|value| value.to_str().unwrap());
    let seen = ["host", "x-a", "content-type", "authorization"].map(header);
    let mut text = json!([parts.method.as_str(), parts.uri.to_string(), seen, body]).to_string();
    let mut reply = Response::builder();
    for (name, value) in url::form_urlencoded::parse(parts.uri.query().unwrap_or("").as_bytes()) {
        match &*name {
            "status" => reply = reply.status(&*value),
            "body" => text = value.into(),
            "size" => text = "a".repeat(value.parse().unwrap()),
            "wait" => std::future::pending().await,
            name => reply = reply.header(name, &*value),
        }
    }
    reply.body(text.into())
}

impl Server {
    async fn start(tls: Option<rustls::ServerConfig>) -> Self {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let scheme = if tls.is_some() { "https" } else { "http" };
        let url = format!("{scheme}://{}", listener.local_addr().unwrap());
        let tls = tls.map(|config| tokio_rustls::TlsAcceptor::from(Arc::new(config)));
        let requests = Arc::new(AtomicUsize::new(0));
        let counter = requests.clone();
        let service = hyper::service::service_fn(move |request| {
            counter.fetch_add(1, Ordering::SeqCst);
            reply(request)
        });
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                let (tls, service) = (tls.clone(), service.clone());
                tokio::spawn(async move {
                    let mut http = hyper::server::conn::http1::Builder::new();
                    http.auto_date_header(false);
                    match tls {
                        None => http.serve_connection(TokioIo::new(stream), service).await.ok(),
                        Some(tls) => {
                            let stream = TokioIo::new(tls.accept(stream).await.ok()?);
                            http.serve_connection(stream, service).await.ok()
                        }
                    }
                });
            }
        });
        Self { url, requests }
    }

    /// A GET of `target`, unless `options` say otherwise.
    fn call(&self, target: &str, mut options: Json) -> Json {
        let fields = options.as_object_mut().unwrap();
        fields.entry("method").or_insert("get".into());
        fields.entry("url").or_insert(format!("{}{target}", self.url).into());
        options
    }

    fn take_count(&self) -> usize {
        self.requests.swap(0, Ordering::SeqCst)
    }
}

fn problem(options: &Json) -> Problem {
    let modules = vec!["package t\nr := http.send(input)".to_owned()];
    Problem { modules, input: Some(options.clone()), ..Problem::default() }
}

/// Converts an answer for comparison: drops the error text, and maps undefined to null.
fn outcome(answer: Answer) -> Json {
    match answer {
        Answer::Value(mut value) => {
            value.pointer_mut("/error/message").map(Json::take);
            value
        }
        Answer::Undefined => Json::Null,
        other => format!("{other:?}").into(),
    }
}

/// One platform for all calls, so that they share its cache.
static LIVE: std::sync::LazyLock<Live> = std::sync::LazyLock::new(Live::default);

async fn send(options: &Json, allow_net: Option<&[&str]>) -> Json {
    let hosts = allow_net.map(|hosts| hosts.iter().map(|host| (*host).to_owned()).collect());
    let (program, env) = (problem(options).compile().unwrap(), EvalEnv::at(SystemTime::now()));
    let limits = Limits { time: Duration::from_secs(60), hosts };
    let (result, _) = rego::run(
        &program,
        Some(convert(options)),
        &env,
        &Runner::new(&*LIVE, &limits),
        limits.time,
        false,
    )
    .await;
    outcome(Answer::of(result))
}

async fn compare(calls: Vec<Json>) {
    let mut wrong = Vec::new();
    for options in calls {
        let problem = problem(&options);
        let theirs = outcome(tokio::task::spawn_blocking(move || problem.opas()).await.unwrap());
        let label = format!("{:.200} ", options.to_string());
        wrong.extend(differences(&label, &theirs, &send(&options, None).await));
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[tokio::test]
#[ignore = "needs opa: run scripts/test"]
async fn requests_and_replies_agree_with_opa() {
    let server = Server::start(None).await;
    let cases = json!([
        ["/a%2Fb?x-b=1&x-b=2", {}],
        ["/", {"method": "post", "body": {"b": "<", "a": [1]}}],
        ["/", {"method": "PUT", "raw_body": "é", "body": 1}],
        ["/", {"method": "post", "raw_body": "", "body": 1}],
        ["/", {"method": "post", "body": null}],
        ["/", {"method": "head"}],
        ["/", {"method": ""}],
        ["/", {"headers": {"X-A": "1", "Host": "other.example"}}],
        ["/", {"headers": {"X-A": 1}}],
        ["/", {"headers": {"X-A": "a\nb"}, "raise_error": false}],
        ["/", {"other": 1}],
        ["/", {"other": 1, "raise_error": false}],
        ["/", {"raise_error": "false"}],
        ["/", {"timeout": "x", "raise_error": false}],
        ["/", {"timeout": 5_000_000_000_u64}],
        ["/", {"enable_redirect": "true"}],
        ["/", {"force_cache": true}],
        ["/", {"cache": true, "caching_mode": "other"}],
        ["/", {"url": "x", "raise_error": false}],
        ["/?content-type=application/json", {}],
        ["/?content-type=application/problem%2Bjson;+charset=utf-8", {}],
        ["/?content-type=Application/JSON", {}],
        ["/?content-type=application/json-patch", {}],
        ["/?content-type=application/json&body={", {}],
        ["/?content-type=application/yaml&body=a:+1", {}],
        ["/?body=[1]", {"force_json_decode": true}],
        ["/?body=a:+1", {"force_yaml_decode": true}],
        ["/?status=204&body=", {}],
        ["/?status=500", {}],
        ["/?status=302&location=/b", {}],
        ["/?status=302&location=/b", {"enable_redirect": true, "method": "post", "body": 1}],
        ["/?status=307&location=/b", {"enable_redirect": true, "method": "post", "body": 1}],
        ["/?status=302&location=%23", {"enable_redirect": true, "raise_error": false}],
        ["/?wait", {"timeout": "50ms"}],
        ["/?wait", {"timeout": "50ms", "raise_error": false}],
    ]);
    let calls = cases.as_array().unwrap().iter();
    compare(calls.map(|case| server.call(case[0].as_str().unwrap(), case[1].clone())).collect())
        .await;
}

/// Calls to TLS servers, each with whether it should succeed. Writes its files to `folder`.
async fn tls_calls(folder: &std::path::Path) -> Vec<(Json, bool)> {
    let make = |names: &[&str]| -> CertifiedKey<KeyPair> {
        rcgen::generate_simple_self_signed(
            names.iter().map(|name| (*name).to_owned()).collect::<Vec<_>>(),
        )
        .unwrap()
    };
    let (own, client) = (make(&["127.0.0.1", "a.example"]), make(&["client"]));
    let key = || PrivateKeyDer::Pkcs8(own.signing_key.serialize_der().into());
    let mut roots = rustls::RootCertStore::empty();
    roots.add(client.cert.der().clone()).unwrap();
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone());
    let verifier = verifier.build().unwrap();
    let builder = || {
        let builder = rustls::ServerConfig::builder_with_provider(provider.clone());
        builder.with_safe_default_protocol_versions().unwrap()
    };
    let [open, mutual] =
        [builder().with_no_client_auth(), builder().with_client_cert_verifier(verifier)]
            .map(|builder| builder.with_single_cert(vec![own.cert.der().clone()], key()).unwrap());
    let (open, mutual) = (Server::start(Some(open)).await, Server::start(Some(mutual)).await);
    let (ca, file) = (own.cert.pem(), folder.join("ca.pem"));
    std::fs::write(&file, &ca).unwrap();
    let (certificate, private) = (client.cert.pem(), client.signing_key.serialize_pem());
    let cases = [
        (&open, json!({}), false),
        (&open, json!({"tls_insecure_skip_verify": true}), true),
        (&open, json!({"tls_ca_cert": ca}), true),
        (&open, json!({"tls_ca_cert": ca, "tls_use_system_certs": true}), true),
        (&open, json!({"tls_ca_cert": certificate}), false),
        (&open, json!({"tls_ca_cert": "text", "tls_insecure_skip_verify": true}), false),
        (&open, json!({"tls_ca_cert_file": file}), true),
        (&open, json!({"tls_ca_cert_file": folder.join("absent")}), false),
        (&open, json!({"tls_ca_cert": ca, "tls_server_name": "a.example"}), true),
        (&open, json!({"tls_ca_cert": ca, "tls_server_name": "b.example"}), false),
        (&open, json!({"tls_ca_cert": ca, "tls_server_name": ""}), true),
        (&open, json!({"tls_ca_cert": ca, "headers": {"Host": "a.example"}}), true),
        (&open, json!({"tls_ca_cert": ca, "headers": {"Host": "b.example"}}), false),
        (&open, json!({"tls_ca_cert": ca, "tls_server_name": "127.0.0.2"}), false),
        (&mutual, json!({"tls_ca_cert": ca}), false),
        (
            &mutual,
            json!({"tls_ca_cert": ca, "tls_client_cert": certificate, "tls_client_key": private}),
            true,
        ),
    ];
    cases.map(|(server, options, passes)| (server.call("/", options), passes)).into()
}

#[tokio::test]
async fn tls_options_decide_whom_a_call_trusts() {
    let folder = tempfile::tempdir().unwrap();
    for (options, passes) in tls_calls(folder.path()).await {
        assert_eq!(send(&options, None).await["status_code"] == 200, passes, "{options}");
    }
}

#[tokio::test]
#[ignore = "needs opa: run scripts/test"]
async fn tls_options_agree_with_opa() {
    let folder = tempfile::tempdir().unwrap();
    compare(tls_calls(folder.path()).await.into_iter().map(|(options, _)| options).collect()).await;
}

#[tokio::test]
async fn allow_net_holds_for_calls_and_redirects() {
    let server = Server::start(None).await;
    let call = server.call("/", json!({}));
    assert_eq!(send(&call, Some(&["127.0.0.1"])).await["status_code"], 200);
    assert_eq!(send(&call, Some(&["localhost"])).await, Json::Null);
    assert_eq!(send(&call, Some(&[])).await, Json::Null);
    assert_eq!(server.take_count(), 1);

    let target = format!("/?status=302&location={}", server.url.replace("127.0.0.1", "localhost"));
    assert_eq!(send(&server.call(&target, json!({})), None).await["status_code"], 302);
    let follow = server.call(&target, json!({"enable_redirect": true}));
    assert_eq!(send(&follow, Some(&["127.0.0.1"])).await, Json::Null);
    assert_eq!(server.take_count(), 2);
    assert_eq!(send(&follow, Some(&["127.0.0.1", "localhost"])).await["status_code"], 200);
}

#[tokio::test]
async fn a_reply_is_limited_in_size_and_time() {
    let server = Server::start(None).await;
    let sized = |size: usize| server.call(&format!("/?size={size}"), json!({}));
    assert_eq!(send(&sized(1 << 16), None).await["status_code"], 200);
    let too_large = send(&sized((8 << 20) + 1), None).await;
    assert!(too_large.to_string().contains("the reply is larger than 8 MiB"), "{too_large}");
    let slow = server.call("/?wait", json!({"timeout": "50ms", "raise_error": false}));
    assert_eq!(send(&slow, None).await["error"]["code"], "eval_http_send_network_error");
}

#[tokio::test]
async fn replies_are_cached_only_when_asked() {
    let server = Server::start(None).await;
    let forced = json!({"force_cache": true, "force_cache_duration_seconds": 60});
    let cases = [
        ("/a?cache-control=max-age=60", json!({}), 2),
        ("/b?cache-control=max-age=60", json!({"cache": true}), 1),
        ("/c?cache-control=max-age=60,no-store", json!({"cache": true}), 2),
        ("/d", json!({"cache": true}), 2),
        ("/e", forced.clone(), 1),
        ("/f?status=500", forced.clone(), 2),
        ("/g", json!({"force_cache": true, "force_cache_duration_seconds": 0}), 2),
    ];
    for (target, options, requests) in cases {
        let call = server.call(target, options);
        assert_eq!(send(&call, None).await, send(&call, None).await);
        assert_eq!(server.take_count(), requests, "{target}");
    }
    for (ignored, requests) in [(json!([]), 2), (json!(["Authorization"]), 1)] {
        for caller in ["a", "b"] {
            let mut call = server.call("/h", forced.clone());
            call["headers"] = json!({"authorization": caller});
            call["cache_ignored_headers"] = ignored.clone();
            send(&call, None).await;
        }
        assert_eq!(server.take_count(), requests);
    }
}

#[tokio::test]
async fn a_document_that_we_cannot_read_fails_the_evaluation() {
    let deep = "[".repeat(200) + &"]".repeat(200);
    let server = Server::start(None).await;
    let call = server.call(&format!("/?content-type=application/json&body={deep}"), json!({}));
    assert!(send(&call, None).await.to_string().contains("nests too deeply"));

    for (call, text, cause) in [
        ("json.match_schema(input, {})", &*deep, "nests too deeply"),
        ("yaml.unmarshal(input)", &deep, "nests too deeply"),
        ("yaml.unmarshal(input)", &"[".repeat(1000), "nests too deeply"),
        ("yaml.unmarshal(input)", "a: !t b", "has a tag"),
        ("yaml.unmarshal(input)", "x: [a,\nb]", "not version 1.2"),
        ("yaml.unmarshal(input)", "# c\u{2028}a: b", "not version 1.2"),
        ("yaml.unmarshal(input)", r#"a: "\'""#, "not version 1.2"),
        ("yaml.is_valid(input)", "a: !t b", "has a tag"),
    ] {
        let modules = vec![format!("package t\nr := {call}")];
        let answer = Problem { modules, input: Some(text.into()), ..Problem::default() }.ours();
        assert!(matches!(&answer, Answer::EvalError(why) if why.contains(cause)), "{answer:?}");
    }
}

#[tokio::test]
async fn only_a_result_that_reaches_nothing_outside_may_be_reused() {
    let call = Server::start(None).await.call("/", json!({}));
    for (rule, is_cacheable) in [
        ("r := upper(input.url)", true),
        ("r := time.now_ns()", false),
        (r#"r := rand.intn("a", 9)"#, false),
        (r#"r := uuid.rfc4122("a")"#, false),
        ("r := http.send(input)", false),
        ("r := opa.runtime()", false),
        ("r if print(1)", false),
    ] {
        let problem = Problem { modules: vec![format!("package t\n{rule}")], ..problem(&call) };
        let (program, env) = (problem.compile().unwrap(), EvalEnv::at(SystemTime::now()));
        let limits = Limits { time: Duration::from_secs(60), hosts: None };
        let (result, effects) = rego::run(
            &program,
            Some(convert(&call)),
            &env,
            &Runner::new(&*LIVE, &limits),
            limits.time,
            false,
        )
        .await;
        assert_eq!((result.is_ok(), effects.is_cacheable()), (true, is_cacheable), "{rule}");
    }
}
