//! Unmodified clients under `run`, through real Envoy. Each server gets the real key, and no program does.

use super::program::{BINARY, Ran, Running, bare, script};
use super::third_parties::ThirdParty;
use crate::support::egress::{Proxy, third_party};
use crate::support::pki::{Authority, Issued};
use crate::support::server::{blocks, folder};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::json;
use tempfile::TempDir;
use tokio::process::Command;

const KEY: &str = "sk-real-7Hq2mV9xLw4ZpR8tKc3N";
const PYTHON: &str = "python-with-sdks";

fn config(form: &str) -> String {
    format!(
        r#"
variables:
  api: {{value: {KEY}, as: {form}, hosts: [localhost], export: OPENAI_API_KEY}}
  renewed: {{value: "1", header: x-renewed, hosts: [localhost]}}
policy: |
  allow.inject("api") if subject == "agent"
  allow.inject("renewed") if claims.jti == "renewed"
  allow.tunnel if subject == "agent"
"#
    )
}

fn bearer() -> String {
    format!("Bearer {KEY}")
}

fn scrubbed() -> String {
    format!("Bearer {}", "*".repeat(KEY.len()))
}

struct Rig {
    proxy: Proxy,
    api: ThirdParty,
    url: String,
    token: String,
    /// The program's folder and home.
    home: TempDir,
}

impl Rig {
    async fn start(config: &str) -> Self {
        Self::start_with(config, &Authority::new(), &[], "").await
    }

    async fn start_with(config: &str, authority: &Authority, ports: &[u16], more: &str) -> Self {
        let (api, home) = (ThirdParty::default(), folder(&[]));
        let port = third_party(api.routes(home.path().into()), &authority.issue("localhost")).await;
        let proxy =
            Proxy::start_with(config, authority, &[ports, &[port]].concat(), more, &[]).await;
        Self {
            token: proxy.token("agent"),
            proxy,
            api,
            url: format!("https://localhost:{port}"),
            home,
        }
    }

    fn command(&self, program: &str) -> Command {
        let mut command = bare(program);
        command.env("EZOIDC_HOST", self.proxy.host()).env("EZOIDC_TOKEN", &self.token);
        command.env("HOME", self.home.path()).current_dir(&self.home);
        command
    }

    /// `program` under `run`. Its environment goes to standard error first, for [`Self::judge`].
    fn run(&self, program: &[&str]) -> Command {
        let mut command = self.command(BINARY);
        command.args(["run", "--", "sh", "-c", r#"env >&2; exec "$@""#, "sh"]).args(program);
        // As if the user had forgotten to remove the key.
        command.env("OPENAI_API_KEY", KEY);
        command
    }

    /// The output of a program that has seen neither the key nor the token.
    #[track_caller]
    fn judge(&self, ran: Ran) -> String {
        assert!(ran.err.contains("OPENAI_API_KEY=ezauthz-placeholder"), "{ran:?}");
        for secret in [KEY, &STANDARD.encode(format!("git:{KEY}")), &self.token] {
            assert!(!ran.out.contains(secret) && !ran.err.contains(secret), "{ran:?}");
        }
        ran.ok()
    }

    async fn output_of(&self, program: &[&str]) -> String {
        self.judge(Ran::of(&mut self.run(program)).await)
    }

    /// Every request has had this `Authorization`, and nothing of the caller's identity.
    #[track_caller]
    fn assert_api_saw(&self, authorization: &str) {
        let seen = self.api.seen.lock().unwrap();
        assert!(!seen.is_empty());
        for headers in seen.iter() {
            assert_eq!(Vec::from_iter(headers.get_all("authorization")), [authorization]);
            let text = format!("{headers:?}");
            assert!(!text.contains(&self.token) && !text.contains("proxy-authorization"), "{text}");
        }
    }
}

#[tokio::test]
#[ignore = "needs envoy and curl: run scripts/test"]
async fn curl() {
    let rig = Rig::start(&config("bearer")).await;
    for url in [&rig.url, &rig.url.replace("https:", "http:")] {
        for version in ["--http1.1", "--http2"] {
            let (ok, error) = (format!("{url}/ok"), format!("{url}/error"));
            let out = rig.output_of(&["curl", "-sSiv", version, "-d", "hello", &ok, &error]).await;
            assert!(out.contains("got 5 bytes"), "{out}");
            assert_eq!(out.matches(&scrubbed()).count(), 2, "{out}");
        }
    }
    rig.assert_api_saw(&bearer());
}

#[tokio::test]
#[ignore = "needs envoy and curl: run scripts/test"]
async fn a_refusal_names_its_reason_and_the_logs_request() {
    let rig = Rig::start(&config("bearer")).await;
    let ran = Ran::of(&mut rig.run(&["curl", "-sS", "https://localhost:1/"])).await;
    let decision = rig.proxy.managed.server.process.line_with("denied:port").await;
    let decision: serde_json::Value = serde_json::from_str(&decision).unwrap();
    let line = ran.err.lines().find(|line| line.starts_with("ezauthz run: "));
    let line = line.unwrap_or_else(|| panic!("{ran:?}"));
    assert!(line.contains("refused localhost:1: 403 Forbidden: denied:port"), "{line}");
    assert!(line.contains(decision["request_id"].as_str().unwrap()), "{line}");
}

#[tokio::test]
#[ignore = "needs envoy and curl: run scripts/test"]
async fn a_host_that_passes_unopened_is_trusted_as_before() {
    let (authority, other) = (Authority::new(), ThirdParty::default());
    let port = third_party(other.routes("/".into()), &authority.issue("127.0.0.1")).await;
    let rig = Rig::start_with(&config("bearer"), &authority, &[port], "tunnel: [127.0.0.1]").await;
    std::fs::write(rig.home.path().join("company.pem"), authority.pem()).unwrap();
    let urls = [format!("https://127.0.0.1:{port}/ok"), format!("{}/ok", rig.url)];
    let mut curl = rig.run(&["curl", "-sS", "-w", ", by %{http_connect}\n", &urls[0], &urls[1]]);
    let out = rig.judge(Ran::of(curl.env("CURL_CA_BUNDLE", "company.pem")).await);
    assert_eq!(out, "got 0 bytes, by 200\n".repeat(2));
    assert!(!other.seen.lock().unwrap()[0].contains_key("authorization"));
    rig.assert_api_saw(&bearer());
}

#[tokio::test]
#[ignore = "needs envoy and git: run scripts/test"]
async fn git_clones_and_pushes() {
    let rig = Rig::start(&config("{basic: git}")).await;
    // The file is larger than git's buffer, so the push is streamed.
    let script = r#"
        git config --global credential.helper store
        git init -q --bare -b main origin.git
        git clone -q "$1/git/origin.git" first
        head -c 3000000 /dev/urandom > first/large
        git -C first add large
        git -C first -c user.name=Agent -c user.email=agent@example.com commit -q -m "Add a file"
        git -C first push -q origin HEAD:main
        git clone -q "$1/git/origin.git" second
        cmp first/large second/large
        git -C second log --format=%s
        ! git clone -q "$1/locked.git" 2>&1
    "#;
    let out = rig.output_of(&["sh", "-ec", script, "sh", &rig.url]).await;
    assert!(
        out.starts_with("Add a file\nremote: bad key: Basic ") && out.contains("********"),
        "{out}"
    );
    assert!(
        !rig.home.path().join(".git-credentials").exists(),
        "git has stored the run's password"
    );
    rig.assert_api_saw(&format!("Basic {}", STANDARD.encode(format!("git:{KEY}"))));
}

#[tokio::test]
#[ignore = "needs envoy and python-with-sdks: run scripts/test"]
async fn python_requests_httpx_and_urllib() {
    let (rig, key) = (Rig::start(&config("bearer")).await, scrubbed());
    assert_eq!(
        rig.output_of(&[PYTHON, &script("with_requests.py"), &rig.url]).await,
        format!(
            "got 3000000 bytes\ngot 0 bytes\n401 {key} bad key: {key}\nHTTP/2 got 0 bytes\ngot 0 bytes\n"
        )
    );
    rig.assert_api_saw(&bearer());
}

#[tokio::test]
#[ignore = "needs envoy and python-with-sdks: run scripts/test"]
async fn openai_streams_a_reply() {
    let (rig, key) = (Rig::start(&config("bearer")).await, scrubbed());
    let mut command = rig.run(&[PYTHON, &script("with_openai.py")]);
    let mut program = Running::start(command.env("OPENAI_BASE_URL", format!("{}/v1", rig.url)));
    assert_eq!(program.line().await, "Your key is");
    rig.api.resume.notify_one();
    assert_eq!(rig.judge(program.finish().await), format!("{key}\nbad key: {key}\n"));
    rig.assert_api_saw(&bearer());
}

#[tokio::test]
#[ignore = "needs envoy and node-with-oidc: run scripts/test"]
async fn nodes_fetch() {
    let (rig, key) = (Rig::start(&config("bearer")).await, scrubbed());
    assert_eq!(
        rig.output_of(&["node-with-oidc", &script("with_fetch.js"), &rig.url]).await,
        format!("got 100000 bytes\ngot 0 bytes\n401 {key} bad key: {key}\n")
    );
    rig.assert_api_saw(&bearer());
}

#[tokio::test]
#[ignore = "needs envoy and python-with-sdks: run scripts/test"]
async fn pythons_websockets_and_grpc() {
    let authority = Authority::new();
    let Issued { cert, key } = authority.issue("localhost");
    let files = folder(&[("tls.crt", &cert), ("tls.key", &key)]);
    let mut servers =
        Running::start(bare(PYTHON).arg(script("stream_servers.py")).current_dir(&files));
    let line = servers.line().await;
    let (websocket, grpc) = line.split_once(' ').unwrap();
    let ports = [websocket, grpc].map(|port| port.parse().unwrap());
    let rig = Rig::start_with(&config("bearer"), &authority, &ports, "").await;
    assert_eq!(
        rig.output_of(&[PYTHON, &script("with_streams.py"), websocket, grpc]).await,
        format!("ONE\nTWO\nTHREE\nFOUR\nUNAUTHENTICATED bad key: {}\n", scrubbed())
    );
    assert_eq!(servers.finish().await.out, format!("websocket {0}\ngrpc {0}\n", bearer()));
}

/// A tunnel keeps the token of its CONNECT, so this waits until Envoy retires the first one. The
/// first token has expired by then, and only the leeway keeps its requests from failing.
#[tokio::test]
#[ignore = "needs envoy and python-with-sdks: run scripts/test"]
async fn a_kept_alive_session_moves_to_the_renewed_token_without_a_failure() {
    let rig = Rig::start(&config("bearer")).await;
    let path = rig.home.path().join("token");
    let expiry = jsonwebtoken::get_current_timestamp() + 20;
    std::fs::write(&path, rig.proxy.issuer.token(&json!({"sub": "agent", "exp": expiry}))).unwrap();
    let mut command = rig.run(&[PYTHON, &script("long_session.py"), &rig.url]);
    let mut program = Running::start(command.env("EZOIDC_TOKEN_PATH", &path));
    assert_eq!(program.line().await, "200 renewed: false");
    std::fs::write(&path, rig.proxy.issuer.token(&json!({"sub": "agent", "jti": "renewed"})))
        .unwrap();
    program.type_in("go on\n").await;
    assert_eq!(rig.judge(program.finish().await), "200 renewed: true\n");
    rig.assert_api_saw(&bearer());
}

#[tokio::test]
#[ignore = "needs envoy and curl: run scripts/test"]
async fn the_manuals_example_does_what_it_says() {
    let shown = |language, mark| {
        let all = blocks("docs/reference/client.md", language);
        all.into_iter().find(|block| block.contains(mark)).unwrap()
    };
    let config = shown("yaml", "egress:").replace("api.openai.com", "localhost");
    let config = config
        .replace("{env: OPENAI_API_KEY}", KEY)
        .replace("envoy: {egress: {listen: 127.0.0.1:3128}}", "");
    let rig = Rig::start(&config).await;
    let commands = shown("sh", "ezauthz run").replace("https://api.openai.com", &rig.url);
    let out = Ran::of(rig.command("sh").args(["-ec", &commands])).await.ok();
    assert!(out.starts_with("ezauthz-placeholder\n") && out.contains(&scrubbed()), "{out}");
    rig.assert_api_saw(&bearer());
}
