//! The rig for testing the router and plugins against fake keys, providers and clocks.

pub use crate::base::secret::Secret;
pub use crate::clients::http::{FetchError, HttpCall, HttpReply};
pub use crate::config::Snapshot;
pub use crate::config::tests::{check_marked, load_files};
pub use crate::gateway::platform::Platform;
pub use crate::limits::{CountRequest, CounterStore, Memory, StoreError, Verdict};
pub use crate::model::decision::{Decision, Outcome};
pub use crate::model::refusal::Reason;
pub use crate::model::request::{Body, Params, Peer, add_header};
pub use crate::model::request::{Incoming, RequestId, VariablesCall};
pub use crate::policy::host::HostCalls;
pub use crate::policy::variables::{LoadError, Source, Variable};
pub use crate::rego::value;
use crate::secrets::mint::totp::Guesses;
pub use crate::token::{Identity, Rejection, Verifier};
pub use serde_json::{Value as Json, json};
pub use std::sync::Arc;
pub use std::sync::Mutex;
pub use std::time::{Duration, SystemTime};

/// A fake platform. A token is its claims in JSON, and a file's content is its name, except for the
/// file `missing`. The clock starts 1,000 seconds after 1970, and moves only by [`Rig::pass`].
#[derive(Default)]
pub struct FakePlatform {
    pub loaded: Mutex<Vec<String>>,
    /// Text appended to every file's content, to simulate a change.
    pub appended: Mutex<String>,
    pub counters: Memory,
    pub guesses: Guesses,
    /// How far the clock has been moved, and the delays that were asked for.
    pub elapsed: Mutex<Duration>,
    pub waits: Mutex<Vec<Duration>>,
}

#[async_trait::async_trait]
impl Platform for FakePlatform {
    fn now(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs(1000) + *self.elapsed.lock().unwrap()
    }

    async fn identify(&self, _: &Verifier, token: &str) -> Result<Arc<Identity>, Rejection> {
        let claims = serde_json::from_str(token).map_err(|_| Reason::Jwt.because("not JSON"))?;
        Ok(Arc::new(Identity::of_token("ci".into(), value::from_json(&claims, 9).unwrap())))
    }

    async fn load(&self, sources: &[(&Variable, &Source)]) -> Vec<Result<Secret, LoadError>> {
        let load = |(_, source): &(&Variable, &Source)| match source {
            Source::Literal(value) => Ok(value.clone()),
            Source::File(path) if path.ends_with("missing") => Err(LoadError::new("gone")),
            Source::File(path) => {
                self.loaded.lock().unwrap().push(path.display().to_string());
                Ok(Secret::new(format!("{}{}", path.display(), self.appended.lock().unwrap())))
            }
            other => panic!("{other:?}"),
        };
        sources.iter().map(load).collect()
    }

    /// Every Redis is down.
    async fn count(
        &self,
        store: &CounterStore,
        request: &CountRequest,
    ) -> Result<Vec<Verdict>, StoreError> {
        matches!(store, CounterStore::Memory)
            .then(|| self.counters.count(request, || self.now()))
            .ok_or(StoreError("down".to_owned()))
    }

    async fn wait(&self, delay: Duration) {
        self.waits.lock().unwrap().push(delay);
    }
}

#[async_trait::async_trait]
impl HostCalls for FakePlatform {
    async fn send(&self, _: &HttpCall) -> Result<HttpReply, FetchError> {
        Err(FetchError::Transport("down".to_owned()))
    }

    fn guesses(&self) -> &Guesses {
        &self.guesses
    }
}

pub struct Rig {
    pub snapshot: Snapshot,
    pub platform: FakePlatform,
}

pub const JOB: &str = r#"Bearer {"sub": "job", "aud": "us", "team": "shop"}"#;

/// `GET https://api.example/` from the caller `job`.
pub fn request() -> Incoming {
    let headers = [("authorization".to_owned(), JOB.to_owned())].into();
    let (method, scheme, authority, target) =
        ("GET".into(), "https".into(), "api.example".into(), "/".into());
    Incoming { method, scheme, authority, target, headers, ..Incoming::default() }
}

pub fn pairs<const N: usize>(
    pairs: [(&str, &str); N],
) -> std::collections::HashMap<String, String> {
    pairs.into_iter().map(|(key, value)| (key.to_owned(), value.to_owned())).collect()
}

/// A rig for this configuration, which must have no error.
pub fn load(config: &str, files: &[(&str, &[u8])]) -> Rig {
    let (snapshot, found) = load_files(&[files, &[("config.yaml", config.as_bytes())]].concat());
    Rig { snapshot: snapshot.expect(&found), platform: FakePlatform::default() }
}

pub fn get(target: &str, headers: &[(&str, &str)]) -> Incoming {
    let peer = |address: &str| Peer { address: address.parse().ok(), ..Peer::default() };
    let mut incoming = Incoming {
        target: target.into(),
        authority: "API.example:8443".into(),
        protocol: "HTTP/1.1".into(),
        headers: pairs([]),
        source: peer("192.0.2.1:4000"),
        destination: peer("192.0.2.2:10000"),
        ..request()
    };
    for (name, text) in headers {
        add_header(&mut incoming.headers, &mut incoming.repeated, *name, (*text).to_owned());
    }
    incoming
}

pub fn post(kind: &str, body: &str) -> Incoming {
    let body = Body::Whole(body.to_owned().into());
    Incoming { method: "POST".into(), body, ..get("/", &[("content-type", kind)]) }
}

pub fn parsed(text: &Json) -> Json {
    serde_json::from_str(text.as_str().unwrap()).unwrap()
}

impl Rig {
    pub fn new(policy: &str, rest: &str) -> Self {
        Self::with_files(policy, rest, &[])
    }

    pub fn with_files(policy: &str, rest: &str, files: &[(&str, &[u8])]) -> Self {
        load(&format!("policy: {}\n{rest}", json!(policy)), files)
    }

    /// Moves the clock forward.
    pub fn pass(&self, seconds: f64) {
        *self.platform.elapsed.lock().unwrap() += Duration::from_secs_f64(seconds);
    }

    pub async fn decide(&self, incoming: Incoming) -> Decision {
        self.snapshot.router.check(RequestId::generate(), incoming.into(), &self.platform).await
    }

    /// Decides a Check, and gives the outcome as [`describe`] does.
    pub async fn check(&self, incoming: Incoming) -> Json {
        describe(self.decide(incoming).await.outcome)
    }

    /// Decides a GET, and gives the outcome in one line, as [`brief`] does.
    pub async fn ask(&self, target: &str, headers: &[(&str, &str)]) -> String {
        brief(self.decide(get(target, headers)).await.outcome)
    }

    /// Decides a Variables call.
    pub async fn call(&self, authorization: &str, params: Json) -> Decision {
        let call = VariablesCall {
            authorization: Some(authorization.to_owned()),
            params: Params::Body(json!({"params": params}).to_string().into()),
            peer: "192.0.2.1:4000".parse().ok(),
        };
        self.snapshot.router.variables(RequestId::generate(), call, &self.platform).await
    }

    pub async fn variables(&self) -> Json {
        describe(self.call(JOB, json!({})).await.outcome)
    }

    pub fn loaded(&self) -> Vec<String> {
        std::mem::take(&mut self.platform.loaded.lock().unwrap())
    }
}

/// An outcome as JSON: an allow's `set` and `remove`, variables by name, or a refusal's status,
/// reason and detail.
pub fn describe(outcome: Outcome) -> Json {
    match outcome {
        Outcome::Allow(mut upstream) => {
            upstream.remove.sort();
            let set: Json =
                upstream.set.iter().map(|(name, value)| (&**name, &**value.expose())).collect();
            json!({"set": set, "remove": upstream.remove})
        }
        Outcome::Variables(released) => {
            let described = released.iter().map(|one| match (one.export.as_deref(), one.redact) {
                (None, None) => (&*one.name, json!(**one.value.expose())),
                (export, redact) => (&*one.name, json!([**one.value.expose(), export, redact])),
            });
            described.collect()
        }
        Outcome::Refuse(reply) if reply.is_custom() => {
            json!({"status": reply.status.as_u16(), "headers": reply.headers, "body": reply.body})
        }
        Outcome::Refuse(refusal) => {
            json!(format!(
                "{} {}: {}",
                refusal.reason.status().as_u16(),
                refusal.reason.code(),
                refusal.detail.unwrap_or_default()
            ))
        }
    }
}

/// An outcome in one line: an allow's header edits and new target, or a refusal's status and its
/// message or reason.
pub fn brief(outcome: Outcome) -> String {
    match outcome {
        Outcome::Allow(mut upstream) => {
            upstream.set.sort_by_key(|(name, _)| name.clone());
            let set =
                upstream.set.iter().map(|(name, value)| format!(" {name}={}", value.expose()));
            let removed = upstream.remove.iter().map(|name| format!(" -{name}"));
            let changes =
                set.chain(removed).chain(upstream.target.iter().map(|target| format!(" {target}")));
            format!("allow{}", changes.collect::<String>())
        }
        Outcome::Refuse(reply) if reply.is_custom() => {
            let json: Json = serde_json::from_str(&reply.body).unwrap_or_default();
            let text =
                json["message"].as_str().or(json["error_msg"].as_str()).unwrap_or(&reply.body);
            format!("{} {text}", reply.status.as_u16())
        }
        Outcome::Refuse(refusal) => {
            format!("{} {}", refusal.reason.status().as_u16(), refusal.reason.code())
        }
        Outcome::Variables(_) => "variables".to_owned(),
    }
}

#[track_caller]
pub fn assert_refused(outcome: &Json, parts: &[&str]) {
    assert!(
        outcome.as_str().is_some_and(|text| parts.iter().all(|part| text.contains(part))),
        "{outcome}"
    );
}

/// Three consumers with labels in each form, and a `key-auth` key that is their name.
pub const CONSUMERS: &str = r#"
consumer_groups: [{id: staff}]
consumers:
  - {username: ana, group_id: staff, labels: {team: "ops, dev", plan: gold}, plugins: {key-auth: {key: ana}}}
  - {username: bo, labels: {team: '["dev", "sales"]'}, plugins: {key-auth: {key: bo}}}
  - {username: cy, labels: {team: "[sales, temp]"}, plugins: {key-auth: {key: cy}}}
"#;
