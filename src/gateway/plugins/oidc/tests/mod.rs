//! The rig for testing `openid-connect`, with a scripted provider and a settable clock.

mod bearer;
mod fake;
mod labels;
mod login;
mod logout;
mod outages;
mod sessions;
mod settings;
mod vendors;

use crate::clients::http::{Retry, RetryState};
use crate::gateway::platform::Resources;
use crate::gateway::testing::*;
use crate::model::logouts::{Logout, Logouts};
use crate::model::refusal::Refusal;
use crate::secrets::mint::totp::Guesses;
use crate::token::tests::signer::Signer;
use std::collections::BTreeMap;

const ISSUER: &str = "https://login.example";
const START: u64 = 1_800_000_000;
const CLIENT: &str =
    "discovery: 'https://login.example/.well-known/openid-configuration', client_id: site";
const SECRET: &str = "secret: sixteen-characters";

#[derive(Default)]
struct Script {
    elapsed: u64,
    /// Scripted replies by path. Other paths go to `fake`, or get no answer.
    replies: BTreeMap<&'static str, (u16, Json)>,
    fake: Option<fake::Fake>,
    /// The paths that were called.
    calls: Vec<String>,
    /// Only a `public_key` can be checked without a fetch.
    checks_signatures: bool,
    resources: Arc<Resources>,
}

#[derive(Clone, Copy)]
struct Lab(&'static Mutex<Script>);

#[async_trait::async_trait]
impl Platform for Lab {
    fn now(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs(START + self.0.lock().unwrap().elapsed)
    }

    fn resources(&self) -> Arc<Resources> {
        self.0.lock().unwrap().resources.clone()
    }

    fn tries(&self, retry: Retry, url: &url::Url, timeout: Duration) -> RetryState {
        RetryState::new(retry, url, timeout)
    }

    fn open_sessions(&self) -> Result<Arc<dyn Platform>, &'static str> {
        Ok(Arc::new(*self))
    }

    async fn end_session(&self, logouts: &Logouts, logout: Logout) {
        logouts.end(logout).await;
    }

    async fn identify(&self, verifier: &Verifier, token: &str) -> Result<Arc<Identity>, Rejection> {
        let checks_signatures = self.0.lock().unwrap().checks_signatures;
        if checks_signatures {
            verifier.verify(token, self.now()).await
        } else {
            verifier.inspect(token, self.now()).await
        }
    }

    async fn load(&self, sources: &[(&Variable, &Source)]) -> Vec<Result<Secret, LoadError>> {
        FakePlatform::default().load(sources).await
    }

    async fn count(
        &self,
        store: &CounterStore,
        request: &CountRequest,
    ) -> Result<Vec<Verdict>, StoreError> {
        FakePlatform::default().count(store, request).await
    }

    async fn wait(&self, _: Duration) {}
}

#[async_trait::async_trait]
impl HostCalls for Lab {
    async fn send(&self, call: &HttpCall) -> Result<HttpReply, FetchError> {
        let Script { elapsed, replies, fake, calls, .. } = &mut *self.0.lock().unwrap();
        calls.push(call.url.path().to_owned());
        let reply = replies.get(call.url.path()).cloned();
        let reply = reply.or_else(|| Some(fake.as_mut()?.answer(call, START + *elapsed)));
        let (status, body) = reply.ok_or(FetchError::Transport("down".to_owned()))?;
        let (status, headers) = (status.try_into().unwrap(), http::HeaderMap::new());
        let body = if body.is_null() { String::new() } else { body.to_string() };
        Ok(HttpReply { status, headers, body: body.into() })
    }

    fn guesses(&self) -> &Guesses {
        Box::leak(Box::default())
    }
}

/// A configuration, and one browser's cookies for it.
struct Site {
    snapshot: Snapshot,
    lab: Lab,
    cookies: BTreeMap<String, String>,
}

/// Merges `changes` into `base`. A null removes its key.
fn changed(mut base: Json, changes: &Json) -> Json {
    let fields = base.as_object_mut().unwrap();
    fields.extend(changes.as_object().unwrap().clone());
    fields.retain(|_, value| !value.is_null());
    base
}

fn header<'a>(response: &'a Refusal, wanted: &str) -> &'a str {
    let found = response.headers.iter().rev().find(|(name, _)| name == wanted);
    found.map_or("", |(_, text)| text)
}

fn parameters(redirect: &Refusal) -> BTreeMap<String, String> {
    url::Url::parse(header(redirect, "location")).unwrap().query_pairs().into_owned().collect()
}

fn route(uri: &str, settings: &str) -> String {
    format!("{{uri: '{uri}', plugins: {{openid-connect: {{{CLIENT}, {settings}}}}}}}")
}

impl Site {
    /// One route for every path. `settings` ends in a comma, or is empty.
    fn new(settings: &str, session: &str) -> Self {
        Self::of(&Self::config(settings, session))
    }

    fn config(settings: &str, session: &str) -> String {
        let settings =
            format!("{settings} redirect_uri: /callback, session: {{{SECRET}, {session}}}");
        format!("routes: [{}]", route("/*", &settings))
    }

    /// Like `new`, as a reload of this site, whose resources it shares.
    fn reloaded(&self, settings: &str, session: &str) -> Self {
        let (file, config) =
            (tempfile::NamedTempFile::new().unwrap(), Self::config(settings, session));
        std::fs::write(&file, &config).unwrap();
        let mut environment = crate::config::Environment::default();
        environment.resources = self.snapshot.platform.resources.clone();
        let snapshot = crate::config::load(file.path(), environment, None).snapshot.unwrap();
        Self { snapshot, ..Self::of(&config) }
    }

    fn of(config: &str) -> Self {
        let lab = Lab(Box::leak(Box::default()));
        let site = Self { snapshot: load(config, &[]).snapshot, lab, cookies: BTreeMap::new() };
        let document = json!({
            "issuer": ISSUER, "authorization_endpoint": "/authorize", "token_endpoint": "/token",
            "userinfo_endpoint": "/userinfo", "introspection_endpoint": "/introspect",
        });
        site.reply("/.well-known/openid-configuration", 200, document);
        site.reply("/userinfo", 200, json!({"sub": "user", "groups": ["ops"]}));
        site
    }

    fn reply(&self, path: &'static str, status: u16, body: Json) {
        self.lab.0.lock().unwrap().replies.insert(path, (status, body));
    }

    fn calls(&self, path: &str) -> usize {
        self.lab.0.lock().unwrap().calls.iter().filter(|called| *called == path).count()
    }

    fn wait(&self, seconds: u64) {
        self.lab.0.lock().unwrap().elapsed += seconds;
    }

    fn claims(&self, changes: &Json) -> Json {
        let now = START + self.lab.0.lock().unwrap().elapsed;
        let usual =
            json!({"iss": ISSUER, "aud": "site", "sub": "user", "iat": now, "exp": now + 60});
        changed(usual, changes)
    }

    async fn send(&mut self, mut incoming: Incoming) -> Outcome {
        let held = self.cookies.iter().map(|(name, value)| format!("{name}={value}"));
        let held = held.collect::<Vec<_>>().join("; ");
        incoming.headers.extend((!held.is_empty()).then(|| ("cookie".to_owned(), held)));
        let decision =
            self.snapshot.router.check(RequestId::generate(), incoming.into(), &self.lab).await;
        let own =
            if let Outcome::Refuse(reply) = &decision.outcome { &*reply.headers } else { &[] };
        let lines = decision.record.reply_headers.iter().chain(own);
        for (_, line) in lines.filter(|(name, _)| name == "set-cookie") {
            let (name, value) = line.split(';').next().unwrap().split_once('=').unwrap();
            self.cookies.insert(name.to_owned(), value.to_owned());
        }
        self.cookies.retain(|_, value| !value.is_empty());
        decision.outcome
    }

    async fn answer(&mut self, incoming: Incoming) -> Refusal {
        match self.send(incoming).await {
            Outcome::Refuse(response) if response.is_custom() => response,
            other => panic!("{}", brief(other)),
        }
    }

    async fn status(&mut self, target: &str) -> String {
        let brief = brief(self.send(get(target, &[])).await);
        brief.split(' ').next().unwrap().to_owned()
    }

    /// Completes a login, and returns the callback's response. `sign` turns valid claims into the
    /// ID token.
    async fn finish(&mut self, redirect: &Refusal, sign: impl Fn(Json) -> String) -> Refusal {
        let asked = parameters(redirect);
        let id_token = sign(self.claims(&json!({"nonce": asked.get("nonce")})));
        let tokens = json!({"access_token": "first", "refresh_token": "again", "expires_in": "7200", "id_token": id_token});
        self.reply("/token", 200, tokens);
        let path = url::Url::parse(&asked["redirect_uri"]).unwrap().path().to_owned();
        self.answer(get(&format!("{path}?code=c&state={}", asked["state"]), &[])).await
    }

    async fn log_in(&mut self, target: &str) -> Refusal {
        let redirect = self.answer(get(target, &[])).await;
        self.finish(&redirect, |claims| signed(&claims)).await
    }
}

fn signed(claims: &Json) -> String {
    Signer::new("ES256", "key").token(claims)
}
