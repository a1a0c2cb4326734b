//! `ezauthz variables`, and ezoidc's Python client.

mod exports;
mod github;
mod unavailable;

use super::*;
use crate::support::peers::serve;
use crate::support::pki::{Authority, Issued};
use crate::support::server::{FREE_PORTS, folder, repository};
use axum::extract::Request;
use http::StatusCode;
use std::sync::{Arc, Mutex};
use tokio::process::Command;

const BINARY: &str = env!("CARGO_BIN_EXE_ezauthz");

type Environment<'a> = &'a [(&'a str, &'a str)];

#[derive(Debug)]
struct Ran {
    code: Option<i32>,
    out: String,
    err: String,
}

impl Ran {
    #[track_caller]
    fn ok(self) -> String {
        assert_eq!(self.code, Some(0), "{self:?}");
        self.out
    }

    #[track_caller]
    fn refused(&self, cause: &str) {
        assert!(self.code == Some(1) && self.out.is_empty(), "{self:?}");
        assert!(self.err.contains(cause), "{cause:?} is not in {self:?}");
    }
}

/// `program` with `ezauthz` on PATH, and none of the tokens of the job that runs these tests.
fn command(program: &str, environment: Environment<'_>) -> Command {
    let folder = std::path::Path::new(BINARY).parent().unwrap().display();
    let mut command = Command::new(program);
    command.env_clear().env("PATH", format!("{folder}:{}", std::env::var("PATH").unwrap()));
    command.envs(environment.iter().copied()).kill_on_drop(true);
    command
}

async fn finish(command: &mut Command) -> Ran {
    let output = command.output().await.unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Ran { code: output.status.code(), out: text(output.stdout), err: text(output.stderr) }
}

async fn sh(script: &str, environment: Environment<'_>) -> Ran {
    finish(command("sh", environment).args(["-c", script])).await
}

/// A server that always gives one reply, and notes each request's target, token and body.
struct Fake {
    url: String,
    asked: Arc<Mutex<Vec<Value>>>,
}

impl Fake {
    async fn replying(status: u16, location: &str, body: &str) -> Self {
        let asked = Arc::new(Mutex::new(Vec::new()));
        let reply = (
            StatusCode::from_u16(status).unwrap(),
            [("location", location.to_owned())],
            body.to_owned(),
        );
        let noted = asked.clone();
        let answer = async move |request: Request| {
            let (head, body) = request.into_parts();
            let body = axum::body::to_bytes(body, usize::MAX).await.unwrap();
            noted.lock().unwrap().push(json!([
                format!("{} {}", head.method, head.uri),
                head.headers["authorization"].to_str().unwrap(),
                serde_json::from_slice::<Value>(&body).unwrap_or_default(),
            ]));
            reply.clone()
        };
        Self { url: format!("http://{}", serve(axum::Router::new().fallback(answer)).await), asked }
    }

    /// Serves one variable for each export name and value.
    async fn exporting(exports: &[(impl AsRef<str>, impl AsRef<str>)]) -> Self {
        let variables = exports.iter().map(|(export, value)| {
            let (export, value) = (export.as_ref(), value.as_ref());
            json!({"name": export.to_lowercase(), "export": export, "value": {"string": value}})
        });
        Self::replying(200, "", &json!({"variables": variables.collect::<Value>()}).to_string())
            .await
    }

    fn environment(&self) -> [(&str, &str); 2] {
        [("EZOIDC_HOST", &self.url), ("EZOIDC_TOKEN", "the-token")]
    }

    async fn sh(&self, script: &str) -> Ran {
        sh(script, &self.environment()).await
    }

    fn take(&self) -> Vec<Value> {
        std::mem::take(&mut self.asked.lock().unwrap())
    }
}

fn manual(language: &str) -> Vec<String> {
    let text = std::fs::read_to_string(repository("docs/reference/client.md")).unwrap();
    let fence = format!("```{language}\n");
    text.split(&fence).skip(1).map(|rest| rest.split("```").next().unwrap().to_owned()).collect()
}

/// A server on the manual's configuration, its URL, and a token that may read everything.
async fn manual_server() -> (Server, String, String) {
    let issuer = Issuer::start("").await;
    let server = Server::start(&format!("{}{}", manual("yaml")[0], issuer.trusted())).await;
    let url = format!("http://{}", server.public);
    (server, url, issuer.token(&json!({"repository_owner_id": "1234567"})))
}

#[tokio::test]
async fn the_manuals_commands_print_what_it_shows() {
    let (_server, url, token) = manual_server().await;
    let sessions = manual("console");
    assert_eq!(sessions.len(), 4);
    for session in sessions {
        let (line, shown) = session.strip_prefix("$ ").unwrap().split_once('\n').unwrap();
        assert_eq!(sh(line, &[("EZOIDC_HOST", &url), ("EZOIDC_TOKEN", &token)]).await.ok(), shown);
    }
}

#[tokio::test]
#[ignore = "needs python-with-ezoidc: run scripts/test"]
async fn ezoidcs_python_client_works_unchanged() {
    const MORE: &str = r#"
from ezoidc.api.v1.client import APIError
from ezoidc.api.v1.models import VariablesRequest
print(asyncio.run(client.metadata()))
print(asyncio.run(client.variables(VariablesRequest(params={"name": "é"}))).variables[0].string)
try:
    asyncio.run(EzoidcClient(base_url=client.base_url, token="bad").variables())
except APIError as error:
    print(error.status, error.reason)
"#;
    let (_server, url, token) = manual_server().await;
    let mut python =
        command("python-with-ezoidc", &[("EZOIDC_HOST", &url), ("EZOIDC_TOKEN", &token)]);
    assert_eq!(
        finish(python.args(["-X", "utf8", "-c", &(manual("python")[0].clone() + MORE)])).await.ok(),
        "{'DB_PASSWORD': \"it's $ecret\"}\nezoidc=True api_version='1.0'\nhello, é\n401 invalid:jwt\n"
    );
}

#[tokio::test]
async fn the_token_comes_from_the_flag_then_the_path_variable_then_the_token_variable() {
    let fake = Fake::exporting(&[("A", "1")]).await;
    let files = folder(&[("one", "first\n"), ("two", "\u{feff} second\r\n"), ("blank", "\n")]);
    for (line, token) in [
        ("EZOIDC_TOKEN_PATH=two ezauthz variables json -t one", "first"),
        ("EZOIDC_TOKEN_PATH=two ezauthz variables json", "second"),
        ("EZOIDC_TOKEN_PATH=two ezauthz variables json --token-path ''", "the-token"),
        ("EZOIDC_TOKEN_PATH= ezauthz variables json", "the-token"),
        ("ezauthz variables json -t blank", "the-token"),
        ("ezauthz variables -t one json -ttwo", "second"),
        ("echo piped | ezauthz variables json -t /dev/stdin", "piped"),
    ] {
        fake.sh(&format!("cd {}; {line}", files.path().display())).await.ok();
        assert_eq!(fake.take()[0][1], format!("Bearer {token}"), "{line}");
    }
}

#[tokio::test]
async fn flags_stand_anywhere_and_params_add_up() {
    let fake = Fake::exporting(&[("A", "1")]).await;
    let line = "ezauthz -p a=1 --host=$EZOIDC_HOST/base/ variables --param=b=x=y,z -pc= exec -p a=2 -p -d=é -- echo -p e=5";
    assert_eq!(fake.sh(line).await.ok(), "-p e=5\n");
    let params = json!({"params": {"a": "2", "b": "x=y,z", "c": "", "-d": "é"}});
    assert_eq!(
        fake.take(),
        [json!(["POST /base/ezoidc/1.0/variables", "Bearer the-token", params])]
    );
}

#[tokio::test]
async fn the_server_defaults_to_the_first_audience() {
    let (fake, issuer) = (Fake::exporting(&[("A", "1")]).await, Issuer::start("").await);
    for audience in [json!(fake.url), json!([format!("{}/", fake.url), "other"])] {
        let token = issuer.token(&json!({"aud": audience}));
        let environment = [("EZOIDC_TOKEN", &*token), ("EZOIDC_HOST", "")];
        assert_eq!(sh("ezauthz variables env", &environment).await.ok(), "# a\nexport A=1\n\n");
    }
    let token = issuer.token(&json!({"aud": "a-name"}));
    sh("ezauthz variables env", &[("EZOIDC_TOKEN", &token)]).await.refused("name the server in");
}

#[tokio::test]
async fn mistakes_are_named_before_any_request_and_quote_no_secret() {
    let fake = Fake::exporting(&[("A", "1")]).await;
    for (line, cause) in [
        ("EZOIDC_TOKEN= ezauthz variables json", "there is no token"),
        ("EZOIDC_TOKEN='Bearer hidden' ezauthz variables json", "without `Bearer`"),
        ("ezauthz variables json -t /nowhere", "cannot read the token file /nowhere"),
        ("ezauthz variables json -t eyJhidden.e30.c2ln", "seems to be a token"),
        ("ezauthz variables json -t /dev/zero", "larger than 1 MiB"),
        ("ezauthz variables json -p hidden", "write NAME=VALUE"),
        ("ezauthz variables json --host localhost:3501", "write it as https://HOST"),
        ("ezauthz variables json --host http://me:hidden@localhost", "has a user"),
        ("ezauthz variables exec --cwd /nowhere true", "correct --cwd"),
        ("ezauthz variables github", "GITHUB_ENV is not set"),
    ] {
        let ran = fake.sh(line).await;
        ran.refused(cause);
        assert!(!ran.err.contains("hidden") && fake.take().is_empty(), "{ran:?}");
    }
}

#[tokio::test]
async fn a_refusal_shows_its_reason_and_request() {
    let (server, issuer, _) = main_server().await;
    let (url, token) = (format!("http://{}", server.public), issuer.token(&json!({"exp": 1})));
    let ran =
        sh("ezauthz variables json", &[("EZOIDC_HOST", &url), ("EZOIDC_TOKEN", &token)]).await;
    ran.refused("401 Unauthorized: invalid:claims:exp: ");
    ran.refused(server.process.nth_logged("decision", 1).await["request_id"].as_str().unwrap());
}

#[tokio::test]
async fn the_token_follows_no_redirect_and_is_never_echoed() {
    let target = Fake::exporting(&[("A", "1")]).await;
    let location = format!("{}/?t=the-token", target.url);
    for (status, body, cause) in [
        (301, "", "follows no redirect"),
        (302, "", "follows no redirect"),
        (307, "", "follows no redirect"),
        (308, "", "follows no redirect"),
        (401, r#"{"error": "bad:\nthe-token"}"#, "bad: ***"),
        (502, "<html>the-token", "502 Bad Gateway"),
        (200, r#"{"variables": "the-token"}"#, "not a list of variables"),
        (200, "{}", "not a list of variables"),
    ] {
        let fake = Fake::replying(status, &location, body).await;
        let ran = fake.sh("ezauthz variables json").await;
        ran.refused(cause);
        assert!(!ran.err.contains("the-token") && fake.take().len() == 1, "{ran:?}");
    }
    assert!(target.take().is_empty());
}

#[tokio::test]
async fn ezoidcs_sparse_replies_are_understood() {
    let sparse = r#"{"variables": [{"name": "a", "value": {}, "export": "A"}, {"name": "b"}]}"#;
    for (body, script) in [(sparse, "# a\nexport A=''\n\n"), (r#"{"variables": null}"#, "")] {
        let fake = Fake::replying(200, "", body).await;
        assert_eq!(fake.sh("ezauthz variables env").await.ok(), script);
    }
}

#[tokio::test]
async fn a_silent_server_is_given_up_on() {
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", silent.local_addr().unwrap());
    let environment = [("EZOIDC_HOST", &*url), ("EZOIDC_TOKEN", "t")];
    sh("ezauthz variables json --timeout 1", &environment).await.refused("no answer in time");
}

#[tokio::test]
async fn loopback_needs_neither_the_proxy_nor_root_certificates() {
    let (fake, proxy) = (Fake::exporting(&[("A", "1")]).await, Fake::replying(502, "", "").await);
    let settings =
        format!("HTTP_PROXY={} SSL_CERT_FILE=/dev/null SSL_CERT_DIR=/nowhere", proxy.url);
    let script = fake.sh(&format!("{settings} ezauthz variables env")).await.ok();
    assert_eq!(script, "# a\nexport A=1\n\n");
}

#[tokio::test]
async fn https_needs_a_trusted_certificate() {
    let (issuer, authority) = (Issuer::start("").await, Authority::new());
    let Issued { cert, key } = authority.issue("127.0.0.1");
    let config = format!("{MAIN}{}{FREE_PORTS}tls: {{cert: cert, key: key}}", issuer.trusted());
    let (ca, other) = (authority.pem(), Authority::new().pem());
    let files =
        [("config.yaml", &*config), ("cert", &cert), ("key", &key), ("ca", &ca), ("other", &other)];
    let server = Server::start_in(folder(&files), &[]).await;
    let (url, token) = (format!("https://{}", server.public), issuer.token(&json!({})));
    let trusting = async |file| {
        let file = server.path(file).display().to_string();
        let environment =
            [("EZOIDC_HOST", &*url), ("EZOIDC_TOKEN", &token), ("SSL_CERT_FILE", &file)];
        sh("ezauthz variables env", &environment).await
    };
    assert_eq!(trusting("ca").await.ok(), "# region\nexport REGION=eu-west-1\n\n");
    trusting("other").await.refused("SSL_CERT_FILE");
}

#[tokio::test]
async fn a_missing_requirement_stops_every_command() {
    let fake = Fake::exporting(&[("A", "1"), ("B", "2"), ("EMPTY", "")]).await;
    let files = folder(&[("env", "")]);
    let file = files.path().join("env");
    for tail in ["json", "env", "exec echo ran", "github"] {
        let line = |names| {
            format!("GITHUB_ENV={} ezauthz variables --require {names} {tail}", file.display())
        };
        fake.sh(&line("a,absent --require empty")).await.refused("or empty: absent, empty;");
        assert_eq!(std::fs::read_to_string(&file).unwrap(), "");
        assert_ne!(fake.sh(&line("'a, B,'")).await.ok(), "");
    }
}

#[tokio::test]
#[cfg(target_os = "linux")]
async fn output_that_cannot_be_written_is_a_failure() {
    let fake = Fake::exporting(&[("A", "1")]).await;
    fake.sh("ezauthz variables env >/dev/full").await.refused("cannot write");
}
