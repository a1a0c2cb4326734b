//! A server with every output on, and the search of them all once it has been driven.

use crate::leaks::search::{Planted, places};
use crate::leaks::services::{Services, echo, quote};
use crate::leaks::wires::Quoting;
use crate::support::peers::Issuer;
use crate::support::peers::tls_before;
use crate::support::pki::Authority;
use crate::support::process::{eventually, free_port};
use crate::support::recorder::Recorder;
use crate::support::server::{Server, ezauthz, folder, repository};
use crate::support::signer::Signer;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::Value;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Mutex;

pub const ADMIN_KEY: &str = "hush!admin-key!";
pub const OPERATOR_KEY: &str = "hush!operator-key!";
pub const VIEWER_KEY: &str = "hush!viewer-key!";
/// Whatever a test drives, the shadow gets requests to differ on.
const OPEN: &str = "\nroutes:\n  - {uri: /open, plugins: {}}\n";
const OPEN_WITH_UPSTREAM: &str = "\nroutes:\n  - {uri: /open, upstream_id: api}\n";
/// All but the first request that the live file allows make a difference.
const STRICTER: &str =
    "global_rules: [{id: once, plugins: {limit-count: {count: 1, time_window: 600}}}]\n";
pub const FORMATS: [&[&str]; 2] = [&[], &["-f", "json"]];
const COLLECTIONS: [&str; 10] = [
    "routes",
    "services",
    "upstreams",
    "ssls",
    "plugin_configs",
    "global_rules",
    "consumer_groups",
    "consumers",
    "secrets",
    "plugins/list",
];

pub struct Rig {
    pub server: Server,
    pub issuer: Issuer,
    pub services: Services,
    pub redis: Quoting,
    pub client: reqwest::Client,
    pub config: String,
    pub environment: Vec<(String, String)>,
    collector: Recorder,
    planted: Mutex<Vec<Planted>>,
    outputs: Mutex<BTreeMap<String, String>>,
    pub explained: Mutex<BTreeSet<Vec<String>>>,
}

pub fn file(name: &str) -> String {
    std::fs::read_to_string(repository("tests/it/leaks/files").join(name)).unwrap()
}

fn pem(signer: &Signer) -> String {
    let text = STANDARD.encode(signer.pkcs8());
    let lines: Vec<_> = text.as_bytes().chunks(64).map(String::from_utf8_lossy).collect();
    format!("-----BEGIN PRIVATE KEY-----\n{}\n-----END PRIVATE KEY-----\n", lines.join("\n"))
}

/// It loads no root certificates, which takes longer than a request.
fn client() -> reqwest::Client {
    let builder = reqwest::Client::builder().no_proxy().tls_certs_only([]);
    builder.redirect(reqwest::redirect::Policy::none()).build().unwrap()
}

pub fn signature(token: &str) -> &str {
    token.rsplit('.').next().unwrap()
}

impl Rig {
    /// `name` is a configuration in `files/`.
    pub async fn start(name: &str) -> Self {
        let (issuer, services, redis) =
            (Issuer::start("").await, Services::start().await, Quoting::redis().await);
        let collector = Recorder::start(async |seen| {
            echo(&crate::support::recorder::Seen { body: bytes::Bytes::new(), ..seen }, 401)
        })
        .await;
        let (authority, closed_port) = (Authority::new(), free_port());
        let (cluster, own) = (authority.issue("127.0.0.1"), authority.issue("localhost"));
        let addresses = [
            ("services.test", services.address().to_owned()),
            ("closed.test", format!("127.0.0.1:{closed_port}")),
            ("http://issuer.test", issuer.url.clone()),
            ("http://collector.test", collector.url.clone()),
            ("CLUSTER_PORT", tls_before(services.address(), &cluster).await.port().to_string()),
            ("CLOSED_PORT", closed_port.to_string()),
            ("REDIS_PORT", redis.port.to_string()),
        ];
        let filled =
            |name| addresses.iter().fold(file(name), |text, (old, new)| text.replace(old, new));
        let open = if file(name).contains("\nenvoy:") { OPEN_WITH_UPSTREAM } else { OPEN };
        let config = filled(name).replace("\nroutes:\n", open) + &filled("common.yaml");
        let keys = [
            ("RSA_KEY", "rsa-key", pem(&Signer::new("RS256", ""))),
            ("SSH_KEY", "ssh-key", pem(&Signer::new("EdDSA", ""))),
            ("TLS_KEY", "tls-key", own.key.clone()),
        ];
        let listed = filled("environment");
        let environment: Vec<(&str, &str)> =
            (listed.lines().map(|line| line.split_once('=').unwrap()))
                .chain(keys.iter().map(|(name, _, key)| (*name, &**key)))
                .chain([("TLS_CERT", &*own.cert)])
                .collect();
        let files = folder(&[
            ("config.yaml", &config),
            ("candidate.yaml", &format!("{config}{STRICTER}")),
            ("cases.yaml", &filled("cases.yaml")),
            ("library/vault.rego", &file("vault.rego")),
            ("library/data.json", r#"{"stock": {"word": "hush!definition-from-data!"}}"#),
            ("value.txt", "hush!variable-file!\n"),
            ("account/token", "hush!service-account-token!"),
            ("account/ca.crt", &authority.pem()),
            ("tls.crt", &own.cert),
            ("tls.key", &own.key),
        ]);
        let rig = Self {
            server: Server::start_in(files, &environment).await,
            environment: environment
                .iter()
                .map(|(name, text)| ((*name).into(), (*text).into()))
                .collect(),
            issuer,
            services,
            redis,
            client: client(),
            config,
            collector,
            planted: Mutex::default(),
            outputs: Mutex::default(),
            explained: Mutex::default(),
        };
        keys.iter().for_each(|(_, place, key)| rig.plant_key(place, key));
        rig
    }

    pub fn plant(&self, place: &str, secret: &str) {
        self.planted.lock().unwrap().push((place.to_owned(), secret.to_owned()));
    }

    /// Each line alone, since an output may escape or drop the line breaks.
    pub fn plant_key(&self, place: &str, pem: &str) {
        pem.lines().filter(|line| line.len() >= 40).for_each(|line| self.plant(place, line));
    }

    /// `Bearer` and a token of the trusted issuer.
    pub fn bearer(&self, place: &str, claims: &Value) -> String {
        let token = self.issuer.token(claims);
        self.plant(place, signature(&token));
        format!("Bearer {token}")
    }

    pub fn keep(&self, output: &str, text: &str) {
        *self.outputs.lock().unwrap().entry(output.to_owned()).or_default() += &format!("{text}\n");
    }

    /// For where secrets are meant to go: without this, a feature that is never reached would pass.
    #[track_caller]
    pub fn assert_holds(&self, text: &str, expected: &str) {
        let found = places(text, &self.planted.lock().unwrap());
        let missing: Vec<_> =
            expected.split_whitespace().filter(|it| !found.contains_key(*it)).collect();
        assert!(missing.is_empty(), "{missing:?} did not arrive in:\n{text}");
    }

    /// Keeps what a command prints as `output`, and gives that and its exit code.
    pub async fn run(&self, output: &str, arguments: &[&str]) -> (i32, String) {
        let mut command = tokio::process::Command::from(ezauthz());
        command.args(arguments).envs(self.environment.clone()).current_dir(&self.server.folder);
        let ended = command.output().await.unwrap();
        let text = String::from_utf8_lossy(&[ended.stdout, ended.stderr].concat()).into_owned();
        self.keep(output, &text);
        (ended.status.code().unwrap(), text)
    }

    /// Whether the server takes `config` at a SIGHUP.
    pub async fn reload(&self, config: &str) -> bool {
        self.server.reload_after(config, || self.server.process.signal("HUP")).await
    }

    async fn read_admin_api(&self) {
        for key in [ADMIN_KEY, OPERATOR_KEY, VIEWER_KEY] {
            let mut paths = Vec::from(COLLECTIONS.map(|name| format!("/apisix/admin/{name}")));
            paths.extend(["/v1/policies", "/v1/data"].map(str::to_owned));
            while let Some(path) = paths.pop() {
                let (status, reply) = self.admin(key, &format!("GET {path}"), "").await;
                assert_eq!(status, 200, "{path}: {reply}");
                let reply: Value = serde_json::from_str(&reply).unwrap();
                for item in reply["list"].as_array().into_iter().flatten() {
                    let own =
                        item["key"].as_str().unwrap().replacen("/apisix/", "/apisix/admin/", 1);
                    paths
                        .extend(path.ends_with("/consumers").then(|| format!("{own}/credentials")));
                    paths.push(own);
                }
            }
        }
    }

    /// Asks all that staff on call can, and `why` for each kind of decision that there was.
    async fn read_on_call(&self) {
        for call in ["status", "usage", "revocations", "decisions?limit=1000"] {
            let (status, reply) =
                self.admin(VIEWER_KEY, &format!("GET /ezauthz/v1/{call}"), "").await;
            assert_eq!(status, 200, "{call}: {reply}");
        }
        let kind = |line: &Value| ["api", "route", "reason"].map(|name| line[name].to_string());
        let decisions = self.server.process.logged("decision");
        let examples: BTreeMap<_, _> = decisions.iter().map(|line| (kind(line), line)).collect();
        for line in examples.values() {
            let call =
                format!("GET /ezauthz/v1/decisions/{}", line["decision_id"].as_str().unwrap());
            let (status, reply) = self.admin(VIEWER_KEY, &call, "").await;
            assert_eq!(status, 200, "{line}: {reply}");
        }
    }

    /// Waits until the shadow has seen every decision, so that its counters are complete.
    async fn metrics(&self) -> String {
        let read = async || {
            let reply =
                self.client.get(format!("http://{}/metrics", self.server.admin)).send().await;
            let text = reply.unwrap().text().await.unwrap();
            let total = |name: &str| {
                let lines = text.lines().filter(|line| line.starts_with(name));
                lines
                    .map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap())
                    .sum::<u64>()
            };
            (total("ezauthz_decisions_total") == total("ezauthz_shadow_decisions_total"))
                .then_some(text)
        };
        eventually(read).await.expect("the shadow sees every decision")
    }

    /// A shutdown empties the queues of the decision log and of the traces.
    async fn stop(&mut self) {
        self.server.process.signal("TERM");
        self.server.process.nth_logged("stopped", 1).await;
        assert!(self.server.process.exit().await.success());
        let process = &self.server.process;
        let (log, decisions) = (process.output(), process.logged("decision"));
        let written = std::fs::read_to_string(self.server.path("decisions.jsonl")).unwrap();
        let exports = self.collector.seen();
        let spans: String =
            exports.iter().map(|seen| seen.body.escape_ascii().to_string()).collect();
        for id in decisions.iter().map(|line| line["decision_id"].as_str().unwrap()) {
            assert!(
                written.contains(id) && spans.contains(id),
                "the decision {id} is not in each output"
            );
        }
        assert!(written.contains(r#""input":"#) && log.contains("shadow differs"), "{log}");
        assert_eq!(exports[0].header("x-collector"), "hush!tracing-header!");
        for (output, text) in [("log", log), ("decision log", written), ("traces", spans)] {
            self.keep(output, &text);
        }
    }

    async fn replay(&self) {
        for format in FORMATS {
            let arguments =
                [&["replay", "-c", "candidate.yaml", "decisions.jsonl"], format].concat();
            let (code, text) = self.run("replay", &arguments).await;
            assert!(code == 1 && text.contains("denied:limit"), "{text}");
        }
    }

    /// These go by the files alone, so one test for each configuration runs them.
    pub async fn run_check_and_cases(&self) {
        for format in FORMATS {
            let arguments = [&["test", "-v", "-c", "config.yaml", "cases.yaml"], format].concat();
            let (code, text) = self.run("test -c", &arguments).await;
            assert_eq!(code, 2, "{text}");
        }
        let (code, text) = self.run("check", &["check"]).await;
        assert_eq!(code, 0, "{text}");
        let (_, text) = self.run("check --live", &["check", "--live"]).await;
        assert!(text.contains("ok   issuer ci"), "{text}");
    }

    /// ezauthz signs these itself, so only their receiver can tell what they are.
    fn plant_signed_tokens(&self) {
        let jwt = regex::Regex::new(r"eyJ[\w-]+\.[\w-]+\.[\w-]+").unwrap();
        for seen in self.services.recorder.seen() {
            for token in jwt.find_iter(&quote(&seen)) {
                self.plant(&format!("jwt-sent-to-{}", seen.target), signature(token.as_str()));
            }
        }
        for token in self.services.issued.lock().unwrap().iter() {
            self.plant("login-id-token", signature(token));
        }
    }

    /// Collects the remaining outputs, and searches all. `shown` has each place that is meant to
    /// show, with its outputs. They must show it, which proves the search.
    pub async fn assert_shows_only(mut self, shown: &[(&str, &[&str])]) {
        let headers = [
            ("authorization", "Bearer hush!shadowed-token!"),
            ("cookie", "id=hush!shadowed-cookie!"),
        ];
        for _ in 0..2 {
            assert_eq!(
                self.check("/open?token=hush!shadowed-parameter!", &headers).await.verdict,
                "200 allowed"
            );
        }
        self.read_admin_api().await;
        self.read_on_call().await;
        self.keep("metrics", &self.metrics().await);
        self.stop().await;
        self.replay().await;
        self.plant_signed_tokens();
        let planted = self.planted.into_inner().unwrap();
        let mut found = BTreeMap::new();
        for (output, text) in self.outputs.into_inner().unwrap() {
            let here = places(&text, &planted).into_iter();
            found.extend(here.map(|(place, line)| ((place, output.clone()), line)));
        }
        let mut faults = String::new();
        for (place, outputs) in shown {
            for output in *outputs {
                if found.remove(&((*place).to_owned(), (*output).to_owned())).is_none() {
                    faults += &format!("`{place}` should show in {output}, and was not found\n");
                }
            }
        }
        for ((place, output), line) in found {
            faults += &format!("`{place}` leaks into {output}:\n    {line}\n");
        }
        assert!(faults.is_empty(), "\n{faults}");
    }
}
