//! The manual's example, in Chromium.

use super::*;
use crate::support::recorder::{Recorder, json_reply};
use std::collections::HashMap;
use std::process::Stdio;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::process::{Child, ChildStdout};

/// It closes the browser when its input ends.
struct Chromium {
    driver: Child,
    replies: Lines<BufReader<ChildStdout>>,
}

impl Chromium {
    fn start(node: &Node) -> Self {
        let folders = std::env::var_os("PATH").unwrap();
        let mut programs = std::env::split_paths(&folders).map(|folder| folder.join("chromium"));
        let mut command = tokio::process::Command::new("node-with-oidc");
        command.arg(repository("tests/it/login/chromium.js"));
        command.arg(programs.find(|path| path.exists()).expect("chromium is on PATH"));
        command.args([SITE.trim_start_matches("http://"), &node.envoy.address]);
        let mut driver = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        Self { replies: BufReader::new(driver.stdout.take().unwrap()).lines(), driver }
    }

    async fn step(&mut self, step: Value) -> Value {
        let input = self.driver.stdin.as_mut().unwrap();
        input.write_all(format!("{step}\n").as_bytes()).await.unwrap();
        let line = self.replies.next_line().await.unwrap();
        serde_json::from_str(&line.unwrap_or_else(|| panic!("the browser failed at {step}")))
            .unwrap()
    }

    async fn open(&mut self, path: &str) -> Value {
        self.step(json!({"open": format!("{SITE}{path}")})).await
    }

    async fn close(mut self) {
        assert!(self.driver.wait().await.unwrap().success());
    }
}

fn upstream(tab: &Value, header: &str) -> Value {
    let seen: Value = serde_json::from_str(tab["text"].as_str().unwrap()).unwrap_or_default();
    assert!(seen["headers"].is_object(), "{tab}");
    seen["headers"][header][0].clone()
}

fn is_at(tab: &Value, provider: &Provider) -> bool {
    tab["url"].as_str().unwrap().starts_with(&format!("{}/interaction/", provider.url))
}

#[tokio::test]
#[ignore = "needs Chromium, Envoy and oidc-provider: run scripts/test"]
async fn a_user_logs_in_stays_logged_in_and_logs_out() {
    let provider = Provider::hasty().await;
    let mut node = Node::start(&example(&[]), &provider).await;
    let mut browser = Chromium::start(&node);

    assert!(is_at(&browser.open("/dashboard?range=1h").await, &provider));
    let tab = browser.step(json!({"user": "operator", "click": "Log in"})).await;
    assert_eq!(tab["url"], format!("{SITE}/dashboard?range=1h"));
    assert_eq!(upstream(&tab, "x-api-key"), DASHBOARD_TOKEN);
    let first_token = upstream(&tab, "x-access-token");

    // Each refresh token works once, so the second refresh shows that the first set its cookie.
    for _ in 0..2 {
        provider.outlive_tokens().await;
        node.restart("", "").await;
        let tab = browser.open("/dashboard").await;
        assert_eq!(upstream(&tab, "x-api-key"), DASHBOARD_TOKEN);
        assert_ne!(upstream(&tab, "x-access-token"), first_token);
        assert_eq!(upstream(&tab, "cookie"), "theme=dark");
    }
    assert_eq!(provider.calls("authorization_code").await, 1);

    let tab = browser.open("/sales").await;
    assert!(tab["text"].as_str().unwrap().contains("The consumer is forbidden."), "{tab}");

    browser.open("/logout").await;
    let tab = browser.step(json!({"click": "Log out"})).await;
    assert_eq!(tab["url"], format!("{SITE}/goodbye"));
    let cookies = tab["cookies"].as_array().unwrap();
    assert_eq!(cookies.iter().map(|cookie| &cookie["name"]).collect::<Vec<_>>(), ["theme"]);
    assert!(is_at(&browser.open("/dashboard").await, &provider));
    browser.close().await;
    node.assert_unlogged(&[first_token.as_str().unwrap()]);
}

#[tokio::test]
#[ignore = "needs Chromium, Envoy and oidc-provider: run scripts/test"]
async fn two_tabs_a_failure_and_200_groups_under_strict_cookies() {
    let provider = Provider::start().await;
    let config = example(&[("session: {", "session: {cookie_same_site: Strict, ")]);
    let node = Node::start(&config, &provider).await;
    let mut browser = Chromium::start(&node);
    let addresses = [0, 1].map(|tab| format!("{SITE}/dashboard/{tab}"));
    for (tab, address) in addresses.iter().enumerate() {
        assert!(is_at(&browser.step(json!({"tab": tab, "open": address})).await, &provider));
    }

    let failed = browser.step(json!({"user": "<b>nobody</b>", "click": "Log in"})).await;
    assert!(failed["text"].as_str().unwrap().contains("no user <b>nobody</b>"), "{failed}");
    assert!(is_at(&browser.step(json!({"click": "Try again"})).await, &provider));

    for (tab, address) in addresses.iter().enumerate() {
        let step = json!({"tab": tab, "user": "crowd", "click": "Log in", "until": address});
        let tab = browser.step(step).await;
        assert_eq!(upstream(&tab, "x-api-key"), DASHBOARD_TOKEN);
        assert!(tab["cookies"].to_string().contains("\"session_1\""));
    }

    // This ID token is too long for an address.
    browser.open("/logout").await;
    assert_eq!(browser.step(json!({"click": "Log out"})).await["url"], format!("{SITE}/goodbye"));

    let link = format!(
        "{SITE}/dashboard?q={}",
        (0..150).map(|_| uuid::Uuid::new_v4().to_string()).collect::<String>()
    );
    assert!(is_at(&browser.step(json!({"open": link})).await, &provider));
    let step = json!({"user": "operator", "click": "Log in", "until": link});
    assert_eq!(browser.step(step).await["url"], link);
    browser.close().await;
}

#[tokio::test]
#[ignore = "needs Chromium, Envoy and oidc-provider: run scripts/test"]
async fn a_long_id_token_is_posted_to_oktas_logout() {
    let provider = Provider::start().await;
    let okta = Recorder::start(async |_| json_reply(200, &json!("logged out"))).await;
    let endpoint = format!("{}/oauth2/v1/logout", okta.url);
    let setting = format!("end_session_endpoint: {endpoint}\n        session: {{");
    let node = Node::start(&example(&[("session: {", &setting)]), &provider).await;
    let mut browser = Chromium::start(&node);
    browser.open("/dashboard").await;
    browser.step(json!({"user": "okta", "click": "Log in"})).await;

    let tab = browser.step(json!({"open": format!("{SITE}/logout"), "until": endpoint})).await;
    assert!(!tab["cookies"].to_string().contains("\"session"), "{tab}");
    let call = okta.seen().remove(0);
    let fields: HashMap<_, _> = url::form_urlencoded::parse(&call.body).collect();
    assert_eq!(call.method, "POST");
    assert_eq!(fields["post_logout_redirect_uri"], format!("{SITE}/goodbye"));
    assert!(fields["id_token_hint"].len() > 4096 && fields["id_token_hint"].starts_with("ey"));
    browser.close().await;
}
