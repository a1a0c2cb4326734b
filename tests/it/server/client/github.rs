//! The client in a stand-in for a GitHub Actions job.

use super::exports::awkward;
use super::*;
use crate::support::peers::AUDIENCE;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicUsize, Ordering};

/// The URL of a token service that takes only the documented request, after `outages` 503s.
async fn token_service(audience: &str, token: &str, outages: usize) -> String {
    let wanted = [("api-version", "2.0"), ("audience", audience)]
        .map(|(name, value)| (name.to_owned(), value.to_owned()));
    let (reply, asked) =
        (json!({"count": 1, "value": token}).to_string(), Arc::new(AtomicUsize::new(0)));
    let answer = async move |uri: http::Uri, headers: http::HeaderMap| {
        let query = url::form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes());
        if asked.fetch_add(1, Ordering::Relaxed) < outages {
            Err(StatusCode::SERVICE_UNAVAILABLE)
        } else if headers["authorization"] != "Bearer of-the-runner" {
            Err(StatusCode::UNAUTHORIZED)
        } else if !query.into_owned().eq(wanted.clone()) {
            Err(StatusCode::BAD_REQUEST)
        } else {
            Ok(reply.clone())
        }
    };
    let routes = axum::Router::new().route("/jobs/1/idtoken", axum::routing::get(answer));
    format!("http://{}/jobs/1/idtoken?api-version=2.0", serve(routes).await)
}

/// What the runner keeps from one step to the next.
#[derive(Default)]
struct Job {
    environment: BTreeMap<String, String>,
    masks: BTreeSet<String>,
}

impl Job {
    fn new(environment: Environment<'_>) -> Self {
        let always =
            [("GITHUB_ACTIONS", "true"), ("ACTIONS_ID_TOKEN_REQUEST_TOKEN", "of-the-runner")];
        let all = always.iter().chain(environment);
        let environment = all.map(|(name, value)| ((*name).to_owned(), (*value).to_owned()));
        Self { environment: environment.collect(), ..Self::default() }
    }

    /// Runs a step. Its `out` is what the log gets: every line that is not a mask command.
    async fn step(&mut self, script: &str) -> Ran {
        let files = folder(&[("env", "")]);
        let mut bash = command("bash", &[]);
        bash.envs(&self.environment).env("GITHUB_ENV", files.path().join("env"));
        let ran = finish(bash.args(["-e", "-c", script])).await;
        let mut out = String::new();
        for line in ran.out.split(['\r', '\n']).filter(|line| !line.is_empty()) {
            match line.strip_prefix("::add-mask::") {
                Some(data) => {
                    let mask = data.replace("%0D", "\r").replace("%0A", "\n").replace("%25", "%");
                    assert!(!mask.trim().is_empty(), "the runner warns of a blank mask");
                    self.masks.insert(mask);
                }
                None => out += &format!("{line}\n"),
            }
        }
        self.read_entries(&std::fs::read_to_string(files.path().join("env")).unwrap());
        Ran { out, ..ran }
    }

    fn read_entries(&mut self, file: &str) {
        let mut lines = file.split('\n');
        while let Some(line) = lines.find(|line| !line.is_empty()) {
            let (name, value) = match line.split_once("<<").filter(|(name, _)| !name.contains('='))
            {
                Some((name, delimiter)) => {
                    let length = lines.clone().position(|line| line == delimiter).unwrap();
                    let value: Vec<&str> = lines.by_ref().take(length + 1).collect();
                    (name, value[..length].join("\n"))
                }
                None => line.split_once('=').map(|(name, value)| (name, value.to_owned())).unwrap(),
            };
            self.environment.insert(name.to_owned(), value);
        }
    }

    /// Runs the `run` of each step, and gives the log.
    async fn steps(&mut self, steps: &serde_yaml::Value) -> String {
        let mut log = String::new();
        for step in steps.as_sequence().unwrap() {
            log += &self.step(step["run"].as_str().unwrap()).await.ok();
        }
        log
    }
}

#[tokio::test]
async fn the_example_workflow_builds_with_its_settings() {
    let read =
        |name| std::fs::read_to_string(repository("examples/github-actions").join(name)).unwrap();
    let issuer = Issuer::start("").await;
    let config =
        read("config.yaml").replace("https://token.actions.githubusercontent.com", &issuer.url);
    let server = Server::start(&config).await;
    let workflow: serde_yaml::Value = serde_yaml::from_str(&read("workflow.yaml")).unwrap();
    let job = async |repository_id| {
        let token =
            issuer.token(&json!({"repository": "acme/shop", "repository_id": repository_id}));
        Job::new(&[
            ("ACTIONS_ID_TOKEN_REQUEST_URL", &token_service(AUDIENCE, &token, 0).await),
            ("EZAUTHZ_URL", &format!("http://{}", server.public)),
        ])
    };
    let (mut shop, steps) = (job("456789").await, &workflow["jobs"]["build"]["steps"]);
    assert_eq!(shop.steps(steps).await, "building for eu-west-1\n");
    assert!(shop.masks.is_empty(), "`redact: false` is not masked");
    let other = job("456780").await.step(steps[0]["run"].as_str().unwrap()).await;
    other.refused("missing or empty: build/region");
}

#[tokio::test]
async fn the_manuals_steps_mask_and_export() {
    let (_server, url, token) = manual_server().await;
    let service = token_service(AUDIENCE, &token, 0).await;
    let mut job = Job::new(&[("ACTIONS_ID_TOKEN_REQUEST_URL", &service), ("EZOIDC_HOST", &url)]);
    let shown: serde_yaml::Value = serde_yaml::from_str(&manual("yml")[0]).unwrap();
    assert_eq!(job.steps(&shown["steps"]).await, "the password has 11 characters\n");
    assert_eq!(job.masks, ["it's $ecret".to_owned()].into());
}

#[tokio::test]
async fn audience_and_host_stand_in_for_each_other() {
    let (fake, issuer) = (Fake::exporting(&[("A", "1")]).await, Issuer::start("").await);
    let token = issuer.token(&json!({"aud": fake.url}));
    for (audience, flags, outages) in [
        (&*fake.url, "--host $URL", 0),
        (&fake.url, "--audience $URL", 0),
        ("a b&c=+é#%41", "--host $URL --audience 'a b&c=+é#%41'", 1),
    ] {
        let service = token_service(audience, &token, outages).await;
        let mut job = Job::new(&[("ACTIONS_ID_TOKEN_REQUEST_URL", &service), ("URL", &fake.url)]);
        let ran = job.step(&format!("ezauthz variables env {flags}")).await;
        assert_eq!((&*ran.out, &*ran.err), ("# a\nexport A=1\n", ""));
        assert_eq!(fake.take()[0][1], format!("Bearer {token}"));
        job.step(&format!("EZOIDC_TOKEN=given ezauthz variables env {flags} --host $URL"))
            .await
            .ok();
        assert_eq!(fake.take()[0][1], "Bearer given");
    }
}

#[tokio::test]
async fn a_job_without_a_token_is_told_why() {
    let fake = Fake::exporting(&[("A", "1")]).await;
    let moved = Fake::replying(307, &fake.url, "").await;
    let empty = Fake::replying(200, "", r#"{"value": ""}"#).await;
    let down = Fake::replying(503, "", "of-the-runner").await;
    let strict = token_service("right", "t", 0).await;
    for (service, flags, cause) in [
        ("", "--host $URL", "id-token: write"),
        (&strict, "", "needs an audience"),
        (&strict, "--host $URL --audience wrong", "400 Bad Request"),
        (&moved.url, "--host $URL", "307 Temporary Redirect"),
        (&empty.url, "--host $URL", "has no token"),
        (&down.url, "--host $URL", "503 Service Unavailable"),
    ] {
        let mut job = Job::new(&[("ACTIONS_ID_TOKEN_REQUEST_URL", service), ("URL", &fake.url)]);
        let ran = job.step(&format!("ezauthz variables github {flags}")).await;
        ran.refused(cause);
        assert!(!ran.err.contains("of-the-runner"), "{ran:?}");
    }
    assert_eq!([fake, moved, down].map(|peer| peer.take().len()), [0, 1, 4]);
}

#[tokio::test]
async fn every_value_is_exported_exactly_and_masked_by_line() {
    let mut random = fastrand::Rng::with_seed(6);
    let exports: Vec<(String, String)> =
        (0..500).map(|at| (format!("V{at}"), awkward(&mut random))).collect();
    let fake = Fake::exporting(&exports).await;
    let mut job = Job::new(&fake.environment());
    let mut wanted = job.environment.clone();
    wanted.extend(exports.iter().cloned().chain([("EARLIER".to_owned(), "1".to_owned())]));
    let script = "printf EARLIER=1 >>$GITHUB_ENV; printf unfinished; ezauthz variables github";
    assert_eq!(job.step(script).await.ok(), "unfinished\n");
    assert_eq!(job.environment, wanted);
    for (_, value) in &exports {
        let lines = value.split(['\r', '\n']).chain([&**value]).map(str::trim);
        lines.for_each(|line| assert!(line.is_empty() || job.masks.contains(line), "{line:?}"));
    }
}

#[tokio::test]
async fn names_that_the_runner_would_drop_or_misread_are_refused() {
    for name in ["NODE_OPTIONS", "node_options", "GITHUB_SHA", "RUNNER_TEMP", "A=B", "A<<B", "A\nB"]
    {
        let fake = Fake::exporting(&[("FINE", "1"), (name, "1")]).await;
        let mut job = Job::new(&fake.environment());
        job.step("ezauthz variables github").await.refused("change its `export`");
        assert!(!job.environment.contains_key("FINE"));
    }
    let fake = Fake::exporting(&[("GITHUB_TOKEN", "minted")]).await;
    let mut job = Job::new(&fake.environment());
    job.step("ezauthz variables github").await.ok();
    assert_eq!(job.environment["GITHUB_TOKEN"], "minted");
}
