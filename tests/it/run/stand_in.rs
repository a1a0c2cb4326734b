//! Stand-ins for the server and its egress proxy, which show exactly what `run` sends them.

use super::program::{BINARY, Running, bare, patiently};
use crate::support::peers::serve;
use crate::support::pki::Authority;
use crate::support::server::folder;
use crate::support::signer::encode;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};
use std::sync::{Arc, Mutex};
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::process::Command;

pub const TOKEN: &str = "the-callers-own-token";

/// A token with these claims. Only the server checks a signature.
pub fn token_with(claims: &Value) -> String {
    format!("{}.{}.c2lnbmVk", encode(r#"{"alg":"ES256"}"#), encode(claims.to_string()))
}

/// One end of an HTTP/1.1 connection, byte for byte.
pub struct Wire(pub BufReader<TcpStream>);

impl Wire {
    pub async fn send(&mut self, text: &str) {
        self.0.write_all(text.as_bytes()).await.unwrap();
    }

    /// A head, and a body of its `content-length`. Empty once the other end has closed.
    pub async fn message(&mut self) -> String {
        let mut text = String::new();
        while !text.ends_with("\r\n\r\n") {
            if self.0.read_line(&mut text).await.unwrap_or(0) == 0 {
                return text;
            }
        }
        let length = header(&text, "content-length").map_or(0, |it| it.parse().unwrap());
        text + &self.text(length).await
    }

    pub async fn text(&mut self, length: usize) -> String {
        let mut bytes = vec![0; length];
        patiently(self.0.read_exact(&mut bytes)).await.unwrap();
        String::from_utf8(bytes).unwrap()
    }

    pub async fn ask(&mut self, request: &str) -> String {
        self.send(request).await;
        patiently(self.message()).await
    }
}

pub fn header<'a>(message: &'a str, name: &str) -> Option<&'a str> {
    let mut pairs = message.lines().filter_map(|line| line.split_once(": "));
    pairs.find(|(it, _)| it.eq_ignore_ascii_case(name)).map(|(_, value)| value)
}

/// What the proxy answers for a host that starts with `refused`.
pub fn refusal(token: &str) -> String {
    let error = format!("no\u{1b}[2J\nway for {token}");
    let body = json!({"error": error, "reason": "denied:host"}).to_string();
    format!(
        "HTTP/1.1 403 Forbidden\r\nX-Request-Id: r-17\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    )
}

/// Echoes a tunnel's or a WebSocket's bytes, and answers any other request with that request.
async fn act_as_proxy(mut wire: Wire, heard: Arc<Mutex<Vec<String>>>) {
    loop {
        let request = wire.message().await;
        if request.is_empty() {
            return;
        }
        heard.lock().unwrap().push(request.clone());
        if request.starts_with("CONNECT refused") {
            let bearer = header(&request, "proxy-authorization").unwrap();
            wire.send(&refusal(bearer.trim_start_matches("Bearer "))).await;
        } else if request.starts_with("CONNECT") {
            break wire.send("HTTP/1.1 200 OK\r\n\r\n").await;
        } else if header(&request, "upgrade").is_some() {
            let head =
                "HTTP/1.1 101 Switching Protocols\r\nConnection: upgrade\r\nUpgrade: websocket";
            break wire.send(&format!("{head}\r\n\r\n")).await;
        } else {
            let length = request.len();
            wire.send(&format!("HTTP/1.1 200 OK\r\nContent-Length: {length}\r\n\r\n{request}"))
                .await;
        }
    }
    let (mut reader, mut writer) = tokio::io::split(wire.0);
    let _ = tokio::io::copy(&mut reader, &mut writer).await;
}

pub struct StandIn {
    pub server: String,
    pub proxy: String,
    pub authority: Authority,
    /// The server's answer to a call with `?egress=true`.
    pub reply: Arc<Mutex<Value>>,
    /// `TMPDIR`.
    pub temporary: TempDir,
    heard: Arc<Mutex<Vec<String>>>,
}

impl StandIn {
    pub async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (proxy, heard) = (listener.local_addr().unwrap().to_string(), Arc::default());
        let shared = Arc::clone(&heard);
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(act_as_proxy(Wire(BufReader::new(stream)), Arc::clone(&shared)));
            }
        });
        let authority = Authority::new();
        let reply = Arc::new(Mutex::new(json!({
            "variables": [{"name": "region", "export": "REGION", "value": {"string": "north"}}],
            "egress": {
                "url": format!("http://{proxy}"),
                "ca": authority.pem(),
                "no_proxy": ["localhost", "::1"],
                "placeholders": [{"name": "openai", "export": "OPENAI_API_KEY"}],
            },
        })));
        let shared = reply.clone();
        let answer = async move |uri: http::Uri| {
            assert_eq!(uri, "/ezoidc/1.0/variables?egress=true");
            shared.lock().unwrap().to_string()
        };
        let server = format!("http://{}", serve(axum::Router::new().fallback(answer)).await);
        Self { server, proxy, authority, reply, temporary: folder(&[]), heard }
    }

    pub fn set(&self, key: &str, value: Value) {
        self.reply.lock().unwrap()["egress"][key] = value;
    }

    /// The requests that the proxy has got since the last call.
    pub fn heard(&self) -> Vec<String> {
        std::mem::take(&mut self.heard.lock().unwrap())
    }

    pub fn files_left(&self) -> usize {
        self.temporary.path().read_dir().unwrap().count()
    }

    /// `program`, in an environment that leads to these stand-ins.
    pub fn command(&self, program: &str) -> Command {
        let mut command = bare(program);
        command.env("EZOIDC_HOST", &self.server).env("EZOIDC_TOKEN", TOKEN);
        command.env("TMPDIR", self.temporary.path());
        command
    }

    pub fn run(&self, arguments: &[&str]) -> Command {
        let mut command = self.command(BINARY);
        command.arg("run").args(arguments);
        command
    }

    pub fn sh(&self, script: &str) -> Command {
        self.run(&["--", "sh", "-c", script])
    }

    /// A program that lends its forwarder to the test.
    pub fn lender(&self) -> Command {
        self.sh("echo $HTTPS_PROXY; read _; true")
    }
}

/// The forwarder of a [`StandIn::lender`].
pub struct Lent {
    pub program: Running,
    pub url: url::Url,
}

impl Lent {
    pub async fn by(lender: &mut Command) -> Self {
        let mut program = Running::start(lender);
        Self { url: program.line().await.parse().unwrap(), program }
    }

    pub async fn dial(&self) -> Wire {
        let address = (self.url.host_str().unwrap(), self.url.port().unwrap());
        Wire(BufReader::new(TcpStream::connect(address).await.unwrap()))
    }

    /// A request with the password. `start` is its first line and any headers.
    pub fn request(&self, start: &str) -> String {
        let pair = format!("{}:{}", self.url.username(), self.url.password().unwrap());
        format!("{start}\r\nProxy-Authorization: Basic {}\r\n\r\n", STANDARD.encode(pair))
    }

    /// The token that the proxy gets with a request on this connection.
    pub async fn token_on(&self, wire: &mut Wire) -> String {
        let reply =
            wire.ask(&self.request("GET http://api.test/ HTTP/1.1\r\nHost: api.test")).await;
        let bearer = header(&reply, "proxy-authorization").unwrap_or_else(|| panic!("{reply}"));
        bearer.strip_prefix("Bearer ").unwrap().to_owned()
    }

    /// What `run` has printed.
    pub async fn notices(self) -> Vec<String> {
        self.program.finish().await.err.lines().map(str::to_owned).collect()
    }
}
