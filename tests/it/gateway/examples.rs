//! The cases in `examples/plugins`: offline, and then through Envoy.

use super::*;
use crate::support::managed::{Managed, named_upstream};
use crate::support::process::Process;
use crate::support::recorder::Recorder;
use crate::support::server::{ezauthz, http};
use axum::response::{IntoResponse, Response};
use std::sync::{Arc, Mutex};
use std::time::SystemTime;

/// The service that cases' `replies` stand in for.
const SERVICE: &str = "https://auth.example.com";

struct Example {
    name: String,
    config: String,
    cases: Vec<Value>,
    /// The names of the configuration and of its cases.
    files: [&'static str; 2],
}

fn parse(yaml: &str) -> Value {
    let mut document: serde_yaml::Value = serde_yaml::from_str(yaml).unwrap();
    document.apply_merge().unwrap();
    serde_json::to_value(document).unwrap()
}

fn entries(map: &Value) -> impl Iterator<Item = (&str, &Value)> {
    map.as_object().into_iter().flatten().map(|(key, value)| (key.as_str(), value))
}

/// A header's lines: none, one or a list.
fn lines(given: &Value) -> Vec<&str> {
    let items = given.as_array().map_or(std::slice::from_ref(given), Vec::as_slice);
    items.iter().filter(|item| !item.is_null()).map(|item| item.as_str().unwrap()).collect()
}

impl Example {
    fn all() -> impl Iterator<Item = Self> {
        let folders = std::fs::read_dir(repository("examples/plugins")).unwrap();
        let names = folders.map(|folder| folder.unwrap().file_name().into_string().unwrap());
        let usual = names.map(|name| (name, ["config.yaml", "cases.yaml"]));
        let second = ("proxy-rewrite".to_owned(), ["with-envoy.yaml", "with-envoy.cases.yaml"]);
        usual.chain([second]).map(|(name, files)| {
            let [config, cases] =
                files.map(|file| read(&format!("examples/plugins/{name}/{file}")));
            Self { cases: parse(&cases)["cases"].as_array().unwrap().clone(), config, name, files }
        })
    }

    /// The cases' stand-ins, as the environment variables that the configuration reads.
    fn environment(&self) -> Vec<(String, String)> {
        let variables = &parse(&self.config)["variables"];
        let mut pairs = Vec::new();
        for case in &self.cases {
            let secrets = entries(&case["secrets"])
                .map(|(reference, value)| (reference.strip_prefix("$env://"), value));
            let values = entries(&case["values"])
                .map(|(name, value)| (variables[name]["value"]["env"].as_str(), value));
            for (name, value) in secrets.chain(values) {
                pairs.push((name.unwrap().to_owned(), value.as_str().unwrap().to_owned()));
            }
        }
        pairs
    }

    /// A real server has the real clock, so its skew must reach back to the cases' `now`.
    fn live_config(&self, service: &str) -> String {
        let now = self.cases.iter().find_map(|case| case["now"].as_str());
        let age = now.map_or(0, |now| {
            let then = SystemTime::from(chrono::DateTime::parse_from_rfc3339(now).unwrap());
            then.elapsed().unwrap().as_secs()
        });
        let config = self.config.replace("clock_skew: 300", &format!("clock_skew: {}", age + 3000));
        // The test plays a load balancer, to give each case its `remote_addr`.
        complete(&config.replace(SERVICE, service)).replace("authz: {", "authz: {trusted_hops: 2, ")
    }

    async fn run_through_envoy(&self, is_managed: bool) {
        let current = Arc::new(Mutex::new(Value::Null));
        let reply = current.clone();
        let service =
            Recorder::start(move |_| std::future::ready(scripted(&reply.lock().unwrap()))).await;
        let environment = self.environment();
        let environment: Vec<_> = environment.iter().map(|(k, v)| (&**k, &**v)).collect();
        let config = self.live_config(&service.url);
        let (managed, shipped);
        let (server, address, envoy) = if is_managed {
            let files = folder(&[("config.yaml", &for_managed_envoy(&config).await)]);
            managed = Managed::start_in(files, &environment).await;
            (&managed.server, managed.address(), None)
        } else {
            let server = Server::start_in(folder(&[("config.yaml", &config)]), &environment).await;
            shipped = Gateway::around(server, &[WITH_BODIES]).await;
            (&shipped.server, shipped.envoy.address.clone(), Some(&shipped.envoy.process))
        };
        for (case, number) in self.cases.iter().zip(1..) {
            *current.lock().unwrap() = case["replies"][0].clone();
            let got = outcome(&address, server, number, case).await;
            let mut expected = case["expect"].clone();
            for (name, values) in entries(&case["expect"]["headers"]) {
                expected["headers"][name] = json!(lines(values));
            }
            for (key, value) in entries(&expected) {
                assert_eq!(&got[key], value, "{key} in {}: {}: {got:#}", self.name, case["name"]);
            }
        }
        let log = server.process.output() + &envoy.map(Process::output).unwrap_or_default();
        for (_, secret) in environment {
            assert!(!log.contains(secret), "{secret} is in:\n{log}");
        }
    }
}

/// `config` with the `envoy` key, and with upstreams that echo in the places that the manual shows.
/// Routes get what the shipped Envoy file has for them: an upstream, and for variables its hosts.
async fn for_managed_envoy(config: &str) -> String {
    let mut config = parse(config);
    config["envoy"]["listen"] = "127.0.0.1:0".into();
    let has_variables = config.get("variables").is_some();
    for route in config["routes"].as_array_mut().unwrap() {
        route["upstream"] = json!({"nodes": {"127.0.0.1:8080": 1}});
        if has_variables {
            route["hosts"] = json!(["api.example.com", "localhost"]);
        }
    }
    let mut text = config.to_string();
    for shown in ["127.0.0.1:8080", "127.0.0.1:8081"] {
        text = text.replace(shown, &named_upstream(shown).await.to_string());
    }
    text
}

fn scripted(reply: &Value) -> Response {
    let status = reply["status"].as_u64().unwrap_or(200).try_into().unwrap();
    let headers = entries(&reply["headers"])
        .map(|(name, value)| (name.parse().unwrap(), value.as_str().unwrap().parse().unwrap()));
    let body = reply["body"].as_str().unwrap_or_default().to_owned();
    (http::StatusCode::from_u16(status).unwrap(), headers.collect::<http::HeaderMap>(), body)
        .into_response()
}

/// What the client, the upstream and the log saw of a case, under the keys of its `expect`.
async fn outcome(address: &str, server: &Server, number: usize, case: &Value) -> Value {
    let given = &case["request"];
    let url: http::Uri = given["url"].as_str().unwrap().parse().unwrap();
    let body = given["body"].as_str();
    let method = given["method"].as_str().unwrap_or(body.map_or("GET", |_| "POST"));
    let target = format!("http://{address}{}", url.path_and_query().unwrap());
    let mut request = http().request(method.parse().unwrap(), target);
    for (name, values) in entries(&given["headers"]) {
        request = lines(values).into_iter().fold(request, |sent, line| sent.header(name, line));
    }
    let request = request
        .header("host", url.host().unwrap_or("localhost"))
        .header("x-forwarded-for", given["remote_addr"].as_str().unwrap_or("127.0.0.1"))
        .body(body.unwrap_or_default().to_owned());
    let reply = request.send().await.unwrap();

    let (status, returned) = (reply.status().as_u16(), reply.headers().clone());
    let (body, logged) =
        (reply.text().await.unwrap(), server.process.nth_logged("decision", number).await);
    let is_allowed = logged["outcome"] == "allow";
    let seen: Value = if is_allowed { serde_json::from_str(&body).unwrap() } else { Value::Null };
    let header = |name: &str| -> Value {
        match lines(&seen["headers"][name]) {
            sent if !sent.is_empty() => json!(sent),
            _ => returned.get_all(name).iter().map(|line| line.to_str().unwrap()).collect(),
        }
    };
    let sent = json!({"method": seen["method"], "host": seen["headers"]["host"][0], "target": seen["target"]});
    let sent =
        entries(&case["expect"]["upstream_request"]).map(|(key, _)| (key, sent[key].clone()));
    let headers = entries(&case["expect"]["headers"]).map(|(name, _)| (name, header(name)));
    json!({
        "status": status,
        "body": body.trim_end(),
        "headers": headers.collect::<Value>(),
        "reason": logged["reason"],
        "route": logged["route"],
        "consumer": logged["consumer"],
        "variables": logged["released"],
        "upstream": seen["name"],
        "upstream_request": sent.collect::<Value>(),
    })
}

#[test]
fn each_is_clean_and_passes_its_cases_offline() {
    for example in Example::all() {
        let run = |arguments: &[&str], environment: Vec<(String, String)>| {
            let inside = repository(&format!("examples/plugins/{}", example.name));
            let output = ezauthz().args(arguments).envs(environment).current_dir(inside).output();
            let output = output.unwrap();
            String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
        };
        let (name, count) = (&example.name, example.cases.len());
        let [config, cases] = example.files;
        let checked = run(&["check", config], example.environment());
        assert_eq!(checked, format!("{config}: 0 errors, 0 warnings\n"), "{name}");
        let tested = run(&["test", "-c", config, cases], Vec::new());
        assert_eq!(tested, format!("PASS: {count}/{count}\n"), "{name}");
        let allowed = example.cases.iter().filter(|case| case["expect"]["status"] == 200).count();
        assert!((1..count).contains(&allowed), "{name} needs allowed and refused cases");
    }
}

#[test]
fn each_is_the_one_that_its_page_shows() {
    for Example { name, config, .. } in Example::all() {
        assert!(read(&format!("docs/reference/plugins/{name}.md")).contains(&config), "{name}");
    }
}

#[tokio::test]
#[ignore = "needs Envoy, curl and openssl: run scripts/test"]
async fn the_manuals_commands_sign_a_request() {
    let secret = [("SHOP_SECRET", "secret-of-the-shop")];
    let config = complete(&read("examples/plugins/hmac-auth/config.yaml"));
    let server = Server::start_in(folder(&[("config.yaml", &config)]), &secret).await;
    let gateway = Gateway::around(server, &[]).await;
    let script = block("docs/reference/plugins/hmac-auth.md", "sh");
    let script = script.replace("localhost:10000", &gateway.envoy.address);
    let mut shell = tokio::process::Command::new("sh");
    let output = shell.args(["-ec", &script]).envs(secret).env("NO_PROXY", "*").output().await;
    let seen: Value = serde_json::from_slice(&output.unwrap().stdout).unwrap();
    assert_eq!(seen["headers"]["x-consumer-username"], json!(["shop"]), "{seen}");
}

#[tokio::test]
#[ignore = "needs Envoy: run scripts/test"]
async fn each_passes_its_cases_through_the_shipped_envoy_file() {
    for example in Example::all().filter(|example| !example.config.contains("envoy: {")) {
        example.run_through_envoy(false).await;
    }
}

#[tokio::test]
#[ignore = "needs Envoy: run scripts/test"]
async fn each_passes_its_cases_through_a_managed_envoy() {
    for example in Example::all() {
        example.run_through_envoy(true).await;
    }
}
