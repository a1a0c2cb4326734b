//! Tests of what a definition yields when its calls fail or are rejected.

use super::*;
use crate::secrets::mint::totp::Guesses;

/// Like [`FakePlatform`], but `https://a.example/STATUS` answers, and wrong one-time codes are counted.
#[derive(Default)]
struct Services(FakePlatform, Guesses);

#[async_trait::async_trait]
impl Platform for Services {
    fn now(&self) -> SystemTime {
        self.0.now()
    }

    async fn identify(&self, verifier: &Verifier, token: &str) -> Result<Arc<Identity>, Rejection> {
        self.0.identify(verifier, token).await
    }

    async fn load(&self, sources: &[(&Variable, &Source)]) -> Vec<Result<Secret, LoadError>> {
        self.0.load(sources).await
    }

    async fn count(
        &self,
        store: &CounterStore,
        request: &CountRequest,
    ) -> Result<Vec<Verdict>, StoreError> {
        self.0.count(store, request).await
    }
}

#[async_trait::async_trait]
impl HostCalls for Services {
    async fn send(&self, call: &HttpCall) -> Result<HttpReply, FetchError> {
        let status: http::StatusCode = call.url.path().trim_matches('/').parse().unwrap();
        let body = if status.is_success() { r#"{"token": "short", "on": false}"# } else { "{}" };
        let headers = [(http::header::CONTENT_TYPE, "application/json".parse().unwrap())];
        Ok(HttpReply { status, headers: headers.into_iter().collect(), body: body.into() })
    }

    async fn mint(
        &self,
        request: crate::secrets::mint::MintRequest,
    ) -> Result<Arc<Json>, crate::clients::service::ServiceError> {
        self.0.mint(request).await
    }

    fn guesses(&self) -> &Guesses {
        &self.1
    }
}

const HELPERS: &str = r#"
allow.request if subject
allow.read(name) if { name in {"api", "other"}; subject }
allow.internal(name) if name in {"seed", "lost"}
mint(scope) := oauth2_client_credentials({
    "token_url": "https://a.example/", "client_id": "c", "client_secret": read("api"), "scope": scope,
}).access_token
ask(status) := fetch({"url": $"https://a.example/{status}"})
is_right(code) if totp_verify({"secret": read("seed"), "code": code, "time": 59000000000})
"#;
const VARIABLES: &str = "variables:
  api: long-lived
  other: plain
  seed: GEZDGNBVGY3TQOJQGEZDGNBVGY3TQOJQ
  lost: {value: {file: missing}}
  ungranted: u";
/// RFC 6238's code for that key at that time.
const RIGHT: &str = "287082";

fn rig(definitions: &str) -> Rig {
    Rig::new(&format!("{HELPERS}{definitions}"), VARIABLES)
}

/// The value of `name` in a Variables call, or why it has none.
async fn fate(rig: &Rig, platform: &Services, token: &str, params: &Json, name: &str) -> String {
    let call = VariablesCall {
        authorization: Some(token.to_owned()),
        params: Params::Body(json!({"params": params}).to_string().into()),
        peer: None,
    };
    let Decision { outcome, record } =
        rig.snapshot.router.variables(RequestId::generate(), call, platform).await;
    assert!(record.unavailable.iter().all(|name| ["api", "other"].contains(&&**name)));
    let is_unavailable = record.unavailable.iter().any(|one| &**one == name);
    match (describe(outcome), is_unavailable) {
        (Json::String(refusal), _) => refusal.chars().take(3).collect(),
        (all, false) => all[name].as_str().unwrap_or("withheld").to_owned(),
        (all, true) => all[name].as_str().map_or("unavailable", |_| "both").to_owned(),
    }
}

#[tokio::test]
async fn only_an_ordinary_false_condition_leaves_the_configured_value() {
    for (definition, want) in [
        (r#".value := mint("a")"#, "unavailable"),
        (r#".value := mint("a") if claims.team == "shop""#, "unavailable"),
        (r#".value := mint("a") if claims.team == "other""#, "long-lived"),
        (r#".value := mint("a") if claims.none"#, "long-lived"),
        (r#".value := mint("a") if true else := "chosen""#, "chosen"),
        (".value := mint(claims.none)", "withheld"),
        (".value := mint(scope) if scope := claims.none", "withheld"),
        (r#".value := read("lost")"#, "unavailable"),
        (r#".value := read("ungranted")"#, "withheld"),
        (r#".value := upper(read("api")) if claims.team == "other""#, "long-lived"),
        (".value := ask(200).body.token", "short"),
        (".value := ask(200).body.none", "unavailable"),
        (".value := ask(401).body.token", "unavailable"),
        (".value := ask(500).body.token if subject", "unavailable"),
        (".value := ask(401).body.token if subject", "withheld"),
        (r#".value := "on" if ask(200).body.on"#, "long-lived"),
        (r#".value := ask(200).body[read("api")] if subject"#, "withheld"),
        (r#".value := "member" if ask(404).status_code == 200"#, "withheld"),
        (".value := $\"Bearer {token}\"\ntoken := mint(\"a\")", "unavailable"),
        (".value := base64.encode($\"u:{token}\")\ntoken := mint(\"a\")", "unavailable"),
        (r#".value := $"Bearer {reply.body.token}" if reply := ask(403)"#, "unavailable"),
        (r#".value := $"Bearer {reply.body.none}" if reply := ask(200)"#, "unavailable"),
        (".value := $\"Bearer {key}\"\nkey := read(\"ungranted\")", "withheld"),
        (r#".value := $"team {claims.none}""#, "team <undefined>"),
        (".value := \"high\" if not is_out\nis_out if ask(500).body.on", "unavailable"),
        (".value := \"high\" if not is_out\nis_out if ask(404).body.on", "high"),
        (".value := \"high\" if not is_out\nis_out if read(\"lost\")", "unavailable"),
        (r#".value := "high" if { reply := ask(503); not reply.body.on }"#, "unavailable"),
        (r#".value := "high" if { reply := ask(401); not reply.body.on }"#, "withheld"),
        (r#".value := crypto.hmac.sha256(params.text, read("api"))"#, "withheld"),
        (r#".value := crypto.hmac.sha256(params.text, read("api")) if subject"#, "withheld"),
        (r#".value := crypto.hmac.sha256(params.text, read("api")) if params.text"#, "long-lived"),
        (r#".value := v if { key := read("api"); v := concat("", [params.a, key]) }"#, "withheld"),
        (".value := concat(params.text, [key]) if subject\nkey := read(\"api\")", "withheld"),
        (r#".value := json.unmarshal(read("api")).public"#, "withheld"),
        (r#".value := json.unmarshal(read("api")).public if subject"#, "withheld"),
        (".value := token\ntoken := mint(\"a\") if claims.none", "long-lived"),
        (".value := base64.encode($\"u:{token}\")\ntoken := ask(200).body.none", "unavailable"),
        (r#".value := ask(200).body.token if print($"{claims.none}")"#, "short"),
        (" := ask(200).body", "unavailable"),
        (" := ask(200).body.token", "500"),
        (r#".value := "high" if is_right("287082")"#, "high"),
        (r#".value := "high" if is_right("000000")"#, "withheld"),
        (r#".value := "high" if is_right("short")"#, "withheld"),
        (r#".value := "high" if is_right(params.code)"#, "withheld"),
        (r#".value := "high" if { code := params.code; is_right(code) }"#, "withheld"),
        (r#".value := "high" if { some code in params.codes; is_right(code) }"#, "withheld"),
        (r#".value := "high" if { params.elevate; is_right(params.code) }"#, "long-lived"),
    ] {
        let (rig, platform) = (rig(&format!("define.api{definition}")), Services::default());
        assert_eq!(fate(&rig, &platform, JOB, &json!({}), "api").await, want, "{definition}");
        assert_eq!(fate(&rig, &platform, JOB, &json!({}), "other").await == "plain", want != "500");
        let check = rig.snapshot.router.check(RequestId::generate(), request().into(), &platform);
        let check = describe(check.await.outcome);
        match want {
            "unavailable" => assert_refused(&check, &["503 unavailable:variable"]),
            "500" => assert_refused(&check, &["500 error:policy", "set its `.value`"]),
            "withheld" => assert_eq!(check["set"], json!({"x-ezoidc-other": "plain"})),
            value => assert_eq!(check["set"]["x-ezoidc-api"], value, "{definition}"),
        }
    }
}

#[tokio::test]
async fn one_definitions_failure_is_not_anothers() {
    let rig = rig(r#"define.api.value := ask(500).body.token
        define.other.value := ask(200).body.token if claims.team == "other""#);
    let platform = Services::default();
    assert_eq!(fate(&rig, &platform, JOB, &json!({}), "api").await, "unavailable");
    assert_eq!(fate(&rig, &platform, JOB, &json!({}), "other").await, "plain");
}

#[tokio::test]
async fn ten_wrong_codes_lock_one_caller_out_for_five_minutes() {
    // Two definitions that check one code make one guess.
    let rig = rig(r#"define.api.value := "high" if is_right(params.code)
        define.other.value := "high" if is_right(params.code)"#);
    let platform = Services::default();
    let try_code =
        async |token, code: &str| fate(&rig, &platform, token, &json!({"code": code}), "api").await;
    for wrong in 0..9 {
        assert_eq!(try_code(JOB, &format!("{wrong:06}")).await, "withheld");
    }
    assert_eq!(try_code(JOB, RIGHT).await, "high");
    assert_eq!(try_code(JOB, "000009").await, "withheld");
    assert_eq!(try_code(JOB, RIGHT).await, "withheld");
    assert_eq!(try_code(r#"Bearer {"sub": "another"}"#, RIGHT).await, "high");
    *platform.0.elapsed.lock().unwrap() = Duration::from_secs(299);
    assert_eq!(try_code(JOB, RIGHT).await, "withheld");
    *platform.0.elapsed.lock().unwrap() = Duration::from_mins(5);
    assert_eq!(try_code(JOB, RIGHT).await, "high");
}
