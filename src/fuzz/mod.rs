//! The fuzz targets that `scripts/fuzz` runs. Each takes arbitrary text, and panics if a parser
//! misbehaves. Most split the text into lines to get their arguments.
//!
//! May use: `base`, `rego`, `model`, `policy`, `gateway`, `config`.
#![allow(clippy::unwrap_used, clippy::panic, clippy::missing_panics_doc, reason = "a test")]

use crate::base::diagnostic::Diagnostics;
use crate::base::format::yaml::Document;
use crate::config::{self, Environment, Snapshot};
use crate::gateway::expression::{Expression, Facts, Template};
use crate::gateway::platform::Offline;
use crate::model::decision::Outcome;
use crate::model::request::{Body, Incoming, MatchedRoute, RequestId, ValidationSettings, pairs};
use crate::policy::host;
use crate::rego::{EvalEnv, EvalError, Policy, Program, Source, Value, value};
use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

/// A configuration in which every route requires a credential that no seed contains.
const GUARDED: &str = "
consumers:
  - username: ana
    plugins:
      basic-auth: {username: ana, password: 1d0c5a7e9b3f4c26}
      hmac-auth: {key_id: ana, secret_key: 8f2b6d4a0e1c7935}
      jwt-auth: {key: ana, secret: 5e9a3c7b1d8f2064a6c4e2b0d9f71358}
      key-auth: {key: 7c1e5b9d3a0f8246}
routes:
  - uri: /*
    plugins:
      multi-auth:
        auth_plugins: [{hmac-auth: {clock_skew: 9999999999}}, {basic-auth: {}}, {jwt-auth: {}}, {key-auth: {}}]
  - uri: /app/*
    plugins:
      openid-connect:
        client_id: app
        client_secret: 2a4c6e8f0b1d3957
        discovery: https://id.example.com/.well-known/openid-configuration
        session: {secret: 9b7d5f3a1c0e2846b8d6f4a2c0e19375}
";

/// A policy that calls the builtins which parse a small language of their own.
const PATTERNS: &str = "package t
r := [
  [x | x := regex.replace(input[1], input[0], input[2])],
  [x | x := regex.template_match(input[0], input[1], `{`, `}`)],
  [x | x := regex.globs_match(input[0], input[1])],
  [x | x := glob.match(input[0], [], input[1])],
  [x | x := uri.parse(input[0])],
]";
const FORMATS: &str = "package t
r := [
  [x | x := strings.render_template(input[0], {`a`: input[1], `l`: [1, {`b`: null}]})],
  [x | x := sprintf(input[0], [input[1], 7, -1.5])],
  [x | x := time.parse_ns(input[0], input[1])],
  [x | x := time.format([1700000000123456789, `UTC`, input[0]])],
]";

pub fn run(target: &str, text: &str) {
    let mut lines = text.splitn(3, '\n');
    let parts = [(); 3].map(|()| lines.next().unwrap_or_default());
    match target {
        "rego" => rego(text),
        "paths" => paths(parts),
        "cookies" => cookies(parts),
        "expressions" => expressions(parts),
        "templates" => templates(parts),
        "signatures" => signatures(parts),
        _ => panic!("there is no target {target}"),
    }
}

fn compile(module: &str) -> Result<Program, String> {
    let mut diagnostics = Diagnostics::default();
    let mut policy = Policy::load(
        vec![Source::file("t.rego", module)],
        Value::new_object(),
        host::functions(),
        &mut diagnostics,
    );
    let query =
        if diagnostics.has_errors() { None } else { policy.ad_hoc("data.t", &mut diagnostics) };
    query
        .and_then(|query| policy.compile(&query.query, &mut diagnostics))
        .ok_or_else(|| diagnostics.to_string())
}

/// Evaluates `program`, and returns only its error.
fn evaluate(program: &Program, input: Value) -> Option<EvalError> {
    let env = EvalEnv::at(SystemTime::UNIX_EPOCH);
    program.evaluate(Some(input), env, Duration::from_millis(50)).0.err()
}

/// Checks that the interpreter accepts whatever our rewriting emits. Its rejections are reported as
/// "too deeply nested", so that error on a flat module is a bug.
fn rego(text: &str) {
    let input = crate::rego::unmarshal(r#"{"a": 1, "l": [1, "b", {"c": null}]}"#).unwrap();
    let error = match compile(&format!("package t\n{text}")) {
        Ok(program) => evaluate(&program, input).map(|error| error.to_string()),
        Err(found) => Some(found),
    };
    let is_flat = text.matches(|c| "([{+-*/%|&<>".contains(c)).count() < 8;
    let signs = ["too deeply nested", "report this as a bug"];
    let blames = |error: &String| signs.iter().any(|sign| error.contains(sign));
    assert!(!is_flat || !error.as_ref().is_some_and(blames), "{error:?}");
}

fn request(target: &str, headers: &[(&str, &str)]) -> Incoming {
    let headers = headers.iter().map(|(name, text)| ((*name).to_owned(), (*text).to_owned()));
    let (method, scheme, authority) = ("GET".into(), "https".into(), "api.example.com".into());
    let (target, headers) = (target.to_owned(), headers.collect());
    Incoming { method, scheme, authority, target, headers, ..Incoming::default() }
}

fn assert_refused(incoming: Incoming) {
    static SNAPSHOT: LazyLock<Snapshot> = LazyLock::new(|| {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, GUARDED).unwrap();
        let loaded = config::load(file.path(), Environment::default(), None);
        loaded.snapshot.unwrap_or_else(|| panic!("{}", loaded.diagnostics))
    });
    static RUNTIME: LazyLock<tokio::runtime::Runtime> = LazyLock::new(|| {
        tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap()
    });
    let platform = Offline::at(SystemTime::UNIX_EPOCH + Duration::from_secs(1_700_000_000));
    let decision =
        RUNTIME.block_on(SNAPSHOT.router.check(RequestId::generate(), incoming.into(), &platform));
    assert!(!matches!(decision.outcome, Outcome::Allow(_)));
}

fn paths([target, authority, name]: [&str; 3]) {
    let incoming = Incoming { authority: authority.to_owned(), ..request(target, &[]) };
    assert_refused(incoming.clone());
    let Ok(http) = Box::new(incoming).validate(ValidationSettings::default()) else { return };
    assert!(http.path.starts_with('/') && !http.path.contains("//"));
    assert!(http.path.split(['/', '\\']).all(|segment| segment != ".." && segment != "."));
    assert!(!http.host.contains(['/', '@', ' ']));
    let shorter = pairs::without_parameter(target, name);
    let kept = shorter.split_once('?').map_or("", |(_, query)| query);
    let others = http.query().filter(|(key, _)| key != name);
    assert!(url::form_urlencoded::parse(kept.as_bytes()).eq(others), "{shorter}");
}

fn cookies([header, name, query]: [&str; 3]) {
    for target in ["/", "/app/", &format!("/app/.apisix/redirect?{query}")] {
        assert_refused(request(target, &[("cookie", header)]));
    }
    // The cookies as a naive upstream would parse them.
    let plain = |header: &str| -> Vec<(String, String)> {
        let pairs = header.split(';').filter_map(|pair| pair.split_once('='));
        pairs.map(|(key, text)| (key.trim().to_owned(), text.trim().to_owned())).collect()
    };
    if let Some((_, text)) = plain(header).iter().find(|(key, _)| key == name) {
        let others = plain(&pairs::without_cookie(header, name));
        assert!(others.iter().all(|(key, _)| key != name), "{others:?}");
        assert!(header.contains(',') || pairs::cookie(header, name) == Some(text));
    }
}

/// Calls `work` with a request that has `given` as its query, a header, its cookies and its body.
fn with_facts(given: &str, kind: &str, work: impl FnOnce(&Facts<'_>)) {
    let headers = [("x-a", given), ("cookie", given), ("content-type", kind)];
    let body = Body::Whole(given.to_owned().into());
    let incoming = Incoming { body, ..request(&format!("/a?{given}"), &headers) };
    let (http, matched) = (
        Box::new(incoming).validate(ValidationSettings::default()).unwrap(),
        MatchedRoute::default(),
    );
    work(&Facts {
        http: &http,
        edits: None,
        request_id: None,
        matched: &matched,
        consumer: None,
        identity: None,
    });
}

fn expressions(parts @ [tests, kind, given]: [&str; 3]) {
    static PROGRAM: LazyLock<Program> = LazyLock::new(|| compile(PATTERNS).unwrap());
    evaluate(&PROGRAM, value::array(parts));
    let Ok(document) = Document::parse("", tests) else { return };
    let mut diagnostics = Diagnostics::default();
    let expression = Expression::load(&document.root(), &mut diagnostics);
    assert_eq!(expression.is_none(), diagnostics.has_errors());
    let Some(expression) = expression else { return };
    with_facts(given, kind, |facts| {
        let opposite = Expression::Not(Box::new(expression.clone())).holds(facts);
        assert_eq!(expression.holds(facts).ok(), opposite.ok().map(|holds| !holds));
    });
}

fn templates(parts @ [text, given, kind]: [&str; 3]) {
    static PROGRAM: LazyLock<Program> = LazyLock::new(|| compile(FORMATS).unwrap());
    evaluate(&PROGRAM, value::array(parts));
    let Ok(template) = Template::parse(text) else { return assert!(text.contains('$')) };
    with_facts(given, kind, |facts| {
        let expanded = template.expand(facts);
        assert!(text.contains('$') || expanded.is_ok_and(|expanded| expanded == text));
    });
}

fn signatures([authorization, date, target]: [&str; 3]) {
    assert_refused(request(target, &[("authorization", authorization), ("date", date)]));
}

#[test]
fn the_seeds_and_findings_pass() {
    let folder = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/src/fuzz/seeds")).unwrap();
    let mut targets = std::collections::BTreeSet::new();
    for entry in folder.map(Result::unwrap) {
        let name = entry.file_name().into_string().unwrap();
        let target = name.split('-').next().unwrap();
        println!("{name}");
        run(target, &std::fs::read_to_string(entry.path()).unwrap());
        targets.insert(target.to_owned());
    }
    let manifest =
        std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/.fuzz/Cargo.toml"));
    assert_eq!(targets.len(), manifest.unwrap().matches("[[bin]]").count());
}
