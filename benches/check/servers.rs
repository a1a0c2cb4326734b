//! ezauthz and OPA, each on one core and asked over one HTTP/2 connection.

use crate::process::{Process, eventually};
use crate::workloads::{Contender, Program, REDIS_PORT};
use bytes::Bytes;
use envoy_types::pb::envoy::service::auth::v3::attribute_context::{HttpRequest, Request};
use envoy_types::pb::envoy::service::auth::v3::check_response::HttpResponse;
use envoy_types::pb::envoy::service::auth::v3::{AttributeContext, CheckRequest, CheckResponse};
use http_body_util::{BodyExt, Full};
use hyper::client::conn::http2::{SendRequest, handshake};
use hyper_util::rt::{TokioExecutor, TokioIo};
use prost::Message;
use serde_json::{Value, json};
use std::collections::HashMap;
use std::process::Command;
use std::time::{Duration, Instant};

pub const ISSUER: &str = "https://ci.example.com";
pub const AUDIENCE: &str = "https://ezauthz.example.com";

pub struct Server<'a> {
    pub contender: &'a Contender,
    /// From its start until it takes a connection.
    pub load_time: Duration,
    process: Process,
    _redis: Option<Process>,
    connection: SendRequest<Full<Bytes>>,
    _folder: tempfile::TempDir,
}

fn free_address() -> std::net::SocketAddr {
    std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap()
}

impl<'a> Server<'a> {
    pub async fn start(contender: &'a Contender, jwks: &str, core: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let write =
            |name: &str, text: &str| std::fs::write(folder.path().join(name), text).unwrap();
        let (address, mut redis) = (free_address(), None);
        let mut command = Command::new("taskset");
        command.args(["-c", core]).current_dir(&folder);
        match &contender.program {
            Program::Ezauthz(config) => {
                let store = free_address();
                let port = store.port().to_string();
                if config.contains(REDIS_PORT) {
                    // It shares the client's core.
                    let arguments = ["--bind", "127.0.0.1", "--port", &port, "--save", ""];
                    redis = Some(Process::start(
                        Command::new("redis-server").args(arguments).current_dir(&folder),
                    ));
                    eventually(async || tokio::net::TcpStream::connect(store).await.ok())
                        .await
                        .unwrap();
                }
                let issuers = json!({"ci": {"issuer": ISSUER, "jwks": jwks}});
                let rest = format!(
                    "audience: {AUDIENCE}\nissuers: {issuers}\nlisten: false\nadmin: {{listen: false}}\nauthz: {{listen: '{address}'}}\n"
                );
                write("config.yaml", &format!("{}{rest}", config.replace(REDIS_PORT, &port)));
                command.args([env!("CARGO_BIN_EXE_ezauthz"), "serve"]);
            }
            Program::Opa(policy) => {
                write("token.rego", include_str!("token.rego"));
                write("policy.rego", policy);
                write(
                    "data.json",
                    &json!({"trust": {"cert": jwks, "iss": ISSUER, "aud": AUDIENCE}}).to_string(),
                );
                let token_cache =
                    "caching.inter_query_builtin_value_cache.named.io_jwt.max_num_entries=10000";
                command.args([
                    "opa",
                    "run",
                    "--server",
                    "--h2c",
                    "--skip-version-check",
                    "--log-level",
                    "error",
                    "--set",
                    token_cache,
                ]);
                command.args([
                    "--addr",
                    &address.to_string(),
                    "token.rego",
                    "policy.rego",
                    "data.json",
                ]);
            }
        }
        let started = Instant::now();
        let process = Process::start(&mut command);
        let stream = eventually(async || tokio::net::TcpStream::connect(address).await.ok()).await;
        let stream =
            stream.unwrap_or_else(|| panic!("the server did not start:\n{}", process.output()));
        let load_time = started.elapsed();
        stream.set_nodelay(true).unwrap();
        let (connection, driver) =
            handshake(TokioExecutor::new(), TokioIo::new(stream)).await.unwrap();
        tokio::spawn(driver);
        Self { contender, load_time, process, _redis: redis, connection, _folder: folder }
    }

    /// The headers that the request gets, or `None` if it is refused.
    pub async fn ask(&self, credential: (&str, &str), path: String) -> Option<Value> {
        let headers: HashMap<String, String> = [
            (":authority", "api.example.com"),
            (":method", "GET"),
            (":path", &path),
            (":scheme", "https"),
            ("accept", "*/*"),
            credential,
            ("user-agent", "curl/8.5.0"),
            ("x-forwarded-proto", "https"),
            ("x-request-id", "5c0a3b1e-7d52-4f0c-9a41-6f2d8e3b7c90"),
        ]
        .map(|(name, value)| (name.to_owned(), value.to_owned()))
        .into();
        let (method, host, scheme) =
            ("GET".to_owned(), "api.example.com".to_owned(), "https".to_owned());
        if matches!(self.contender.program, Program::Opa(_)) {
            let http = json!({"method": method, "host": host, "scheme": scheme, "path": path, "headers": headers});
            let body = json!({"input": {"attributes": {"request": {"http": http}}}}).to_string();
            let reply: Value = serde_json::from_slice(
                &self.post("/v1/data/envoy/authz/allow", "application/json", body.into()).await,
            )
            .unwrap();
            return reply["result"]["allowed"]
                .as_bool()
                .unwrap()
                .then(|| reply["result"]["headers"].clone());
        }
        let request = Some(Request {
            http: Some(HttpRequest {
                method,
                headers,
                path,
                host,
                scheme,
                ..HttpRequest::default()
            }),
            time: None,
        });
        let message = CheckRequest {
            attributes: Some(AttributeContext { request, ..AttributeContext::default() }),
        }
        .encode_to_vec();
        let frame =
            [&[0], &u32::try_from(message.len()).unwrap().to_be_bytes()[..], &message].concat();
        let reply = self
            .post("/envoy.service.auth.v3.Authorization/Check", "application/grpc", frame)
            .await;
        let HttpResponse::OkResponse(changes) =
            CheckResponse::decode(&reply[5..]).unwrap().http_response.unwrap()
        else {
            return None;
        };
        assert_eq!(!changes.response_headers_to_add.is_empty(), self.contender.is_limited);
        Some(
            changes
                .headers
                .into_iter()
                .filter_map(|option| option.header)
                .map(|header| (header.key, header.value))
                .collect(),
        )
    }

    async fn post(&self, path: &str, content_type: &str, body: Vec<u8>) -> Bytes {
        let request = http::Request::post(format!("http://localhost{path}"))
            .header("content-type", content_type);
        let reply =
            self.connection.clone().send_request(request.body(body.into()).unwrap()).await.unwrap();
        reply.into_body().collect().await.unwrap().to_bytes()
    }

    /// User and system time of all its threads. Linux counts these in hundredths of a second.
    pub fn cpu(&self) -> Duration {
        let stat = std::fs::read_to_string(format!("/proc/{}/stat", self.process.id())).unwrap();
        let ticks = stat
            .rsplit_once(") ")
            .unwrap()
            .1
            .split(' ')
            .skip(11)
            .take(2)
            .map(|ticks| ticks.parse::<u64>().unwrap());
        Duration::from_millis(ticks.sum::<u64>() * 10)
    }

    pub fn peak_mebibytes(&self) -> f64 {
        let status =
            std::fs::read_to_string(format!("/proc/{}/status", self.process.id())).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
        line.trim().trim_end_matches(" kB").parse::<f64>().unwrap() / 1024.0
    }
}
