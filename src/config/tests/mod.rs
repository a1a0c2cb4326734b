mod managed_envoy;
mod mistakes;
mod objects;

use super::*;
use std::fmt::Write;

/// Writes `files` to a temporary folder and loads its `config.yaml`. Returns the diagnostics with
/// the folder's name removed.
pub fn load_files(files: &[(&str, &[u8])]) -> (Option<Snapshot>, String) {
    load_in(files, &[])
}

/// Like `load_files`, with these environment variables.
pub fn load_in(files: &[(&str, &[u8])], variables: &[(&str, &str)]) -> (Option<Snapshot>, String) {
    let variables =
        variables.iter().map(|(name, text)| ((*name).to_owned(), (*text).to_owned())).collect();
    let folder = tempfile::tempdir().unwrap();
    for (name, content) in files {
        let path = folder.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, content).unwrap();
    }
    let loaded = load(
        &folder.path().join("config.yaml"),
        Environment { variables, ..Environment::default() },
        None,
    );
    (
        loaded.snapshot,
        loaded.diagnostics.to_string().replace(&format!("{}/", folder.path().display()), ""),
    )
}

fn findings(text: &str) -> String {
    load_files(&[("config.yaml", text.as_bytes())]).1
}

/// Asserts that each `#! part` marker in `text` has a diagnostic on its line that contains `part`,
/// and that there are no other diagnostics.
pub fn check_marked(text: &str) {
    let found = findings(text);
    let mut expected = 0;
    for (line, number) in text.lines().zip(1..) {
        for part in line.split("#! ").skip(1).map(str::trim) {
            let mut all = found
                .split("config.yaml:")
                .filter_map(|finding| finding.strip_prefix(&format!("{number}: ")));
            assert!(
                all.any(|finding| finding.contains(part)),
                "line {number} lacks {part:?} in:\n{found}"
            );
            expected += 1;
        }
    }
    assert_eq!(found.matches("\n  remedy: ").count(), expected, "{found}");
}

#[test]
fn a_form_must_be_known_and_agree_with_the_header() {
    check_marked(
        r#"
policy: |
  define.f := {"value": "v", "as": {"basic": "me"}, "scrub": false}
  define.g.as := "bearer"
  define.h["as"] := {"query": "key"}
  define.i.as := lower("BEARER") #! write it as a literal
  define.j.as := {"basic": "me", "query": "key"} #! `{basic: USER}`
  define.k.scrub := "no" #! true or false
  define.l := {"value": "v", "as": "aws_sigv4"} #! sets it differently
  define.m := {"value": "v", "as": "aws_sigv4", "header": "x-key"} #! remove `header`
variables:
  a: {value: v, as: Bearer} #! write `bearer`
  b: {value: v, as: {basic: "me:secret"}} #! the user alone
  c: {value: v, as: {query: "a&b"}} #! the parameter's name
  d: {value: v, as: {query: key}, header: x-key} #! goes in the query
  e: {value: v, as: bearer, header: false} #! off every request
  g: {value: v, header: x-key, scrub: false}
  l: {value: v, as: bearer}
"#,
    );
}

#[test]
fn one_run_reports_every_error() {
    check_marked(
        r#"
log_levle: debug #! did you mean `log_level`?
policy: |
  allow.read("a") if claims.x == == 1 #! expected a value

  allow.read("b") if {
    # A comment, and a blank line below.

    startswth(subject, "x") #! did you mean `startswith`?
  }
  allow.read("b") if { claims.a; nobody == 1 } #! nothing gives `nobody` a value
  define[name].value := "x" if some name in ["c"] #! must be a literal string
  define.b.header := lower("X") #! write it as a literal
  define.b.hosts := ["a.example"] if subject #! with no condition
  define.a := {"value": "v", "header": "a b"} #! use letters
  variables[name].header := "x" if some name in ["a"] #! cannot be set through `variables`
  allow.inject if true #! takes one argument
  allow.internal("b") if graphql.is_valid("a", "b") #! is not supported
variables:
  a: {value: {env: A, file: b}} #! more than one provider
  b:
    value: {evn: B} #! did you mean `env`?
    redact: maybe #! `true` or `false`
    hosts:
      - https://a.example #! without scheme
  e: {value: {vault: secret/app}} #! mount/path#field
  f: {value: {kubernetes.secret: a/../b}} #! `secret/key`
  g: {value: {aws.ssm: a b}, cache_ttl: long} #! name or ARN #! such as `250ms`
  c: [1] #! text or a map
  d: 2
  d: {value: 1, header: host} #! the proxy owns #! set twice
algorithms: [RS256, HS256] #! use RS256
listen: 3501 #! HOST:PORT
host: 0.0.0.0 #! `listen: HOST:PORT`
issuers: #! `audience` is required
  one: #! has no `issuer`
    isuer: https://one.example #! did you mean `issuer`?
  two: #! has no `issuer`
    jwks_uri: https://two.example/keys
  "th:ree": {issuer: "https://three.example"} #! cannot be empty or contain `:`
  four: {issuer: four.example} #! is not a URL
  five: {issuer: five, jwks: "{}"} #! `keys` list
policy_files: [missing.rego] #! cannot read missing.rego
policy_timeout: soon #! such as `250ms`
authz:
  trusted_hops: -1 #! a whole number
  tls: {cert: no.pem, key: no.key, allowed_clients: [a]} #! cannot read no.pem #! cannot read no.key #! without a CA
"#,
    );
}

#[test]
fn likely_mistakes_are_warnings() {
    let text = r#"
policy: |
  allow.read("a") if issuer == "github" #! looks at no claim
  allow.read("a") if claims.aud == "us" #! looks at no claim
  allow.read("api_ky") if subject == "job" #! did you mean `api_key`?
  allow.read(_) if is_job #! lets a caller read `api_key`
  allow.read(name) if { startswith(name, "pub/"); is_job }
  allow.inject(name) if name == $"api_{claims.kind}" #! bound to no host or route
  allow.internal(_)
  allow.raed("a") if is_job #! did you mean `allow.read`?
  allow.read("a") if { is_job; read("a") } #! `read` is undefined
  allow.read("a") if { is_job; input.request.header.x } #! did you mean `headers`? #! tests the request
  define.d.vaule := read("pub/y") #! did you mean `value`? #! did you mean `pub/x`?
  is_job if claims.repository == "acme/shop"
variables:
  a: 1
  api_key: 2
  pub/x: 4
  empty: #! has no value
audience: us
issuers:
  github: {issuer: "http://ci.example"} #! can be replaced on the way
"#;
    check_marked(text);
    assert!(load_files(&[("config.yaml", text.as_bytes())]).0.is_some());
}

#[test]
fn allow_request_guards_injections_and_not_reads() {
    check_marked(
        r#"
policy: |
  default allow.request := false
  allow.request if subject == "job"
  allow.inject("a")
  allow.read("b") #! only `allow.request` guards this grant
variables: {a: {value: 1, hosts: a.example}, b: 2}
"#,
    );
    check_marked(
        r#"
policy: |
  allow.request if input.request.method == "GET" #! any valid token passes
  allow.inject("a") #! any valid token gets it
variables: {a: {value: 1, hosts: a.example}}
"#,
    );
}

#[test]
fn injecting_beyond_loopback_needs_a_guard() {
    let with = |authz: &str| {
        findings(&format!(
            "policy: allow.inject(\"a\") if subject\nvariables: {{a: {{value: 1, hosts: h}}}}\nauthz: {authz}"
        ))
    };
    assert!(with("{listen: ':9191'}").contains("config.yaml:3: error: the policy injects secrets"));
    for safe in [
        "{listen: ':9191', allow_any_client: true}",
        "{listen: '[::1]:9191'}",
        "{listen: 'unix:a.sock'}",
        "{}",
    ] {
        assert_eq!(with(safe), "");
    }
    assert_eq!(findings("policy: allow.request if subject\nauthz: {listen: ':9191'}"), "");
}

#[test]
fn a_policy_error_names_its_line_in_every_yaml_style() {
    for (text, line) in [
        ("\n\npolicy: a := nope(1)\n", 3),
        ("policy: |+\n\n\n  a := 1\n  b := nope(1)\n", 5),
        ("policy: >\n  a := 1\n\n  b := nope(1)\n", 4),
        ("policy: \"a := 1\\nb := nope(1)\"\nlog_level: info\n", 1),
        ("policy:\n  'a := 1\n\n  b := nope(1)'\n", 4),
        ("\u{feff}# note\r\npolicy: |\r\n  a := 1\r\n  a := 1\r\n  b := nope(1)\r\n", 5),
        ("{\n  \"policy\": \"b := nope(1)\"\n}", 2),
    ] {
        assert!(
            findings(text).starts_with(&format!("config.yaml:{line}: error: `nope`")),
            "{text}\n{}",
            findings(text)
        );
    }
}

#[test]
fn errors_never_quote_a_value() {
    for text in [
        "variables: {a: [hunter2]}",
        "variables: {a: {value: x, redact: hunter2}}",
        "variables:\n  a: !hunter2",
        "variables:\n  a: *hunter2",
        "variables:\n  a: hunter2: x",
        "variables: hunter2",
        "policy: define.a.value := \"hunter2\" \"hunter2\"",
    ] {
        let found = findings(text);
        assert!(found.contains(": error: ") && !found.contains("hunter2"), "{found}");
    }
}

#[test]
fn hostile_yaml_is_refused() {
    let mut bomb = "a0: &a0 [x, x]\n".to_owned();
    (1..40).for_each(|n| writeln!(bomb, "a{n}: &a{n} [*a{0}, *a{0}]", n - 1).unwrap());
    let flat = format!("a: &a {}\nb: [{}]", "x".repeat(20_000), "*a,".repeat(2000));
    for text in [bomb, flat, "[".repeat(100) + &"]".repeat(100), "a: &a [*a]".to_owned()] {
        assert!(findings(&text).contains("alias"), "{}", findings(&text));
    }
    assert!(findings("# nothing\n").contains("the file is empty"));
    assert!(
        findings("policy: a := 1\n---\npolicy: b := 1")
            .contains("config.yaml:3: error: the file holds a second")
    );
}

#[test]
fn policy_files_cannot_reach_package_ezoidc() {
    let (_, found) = load_files(&[
        ("config.yaml", b"policy: secret := read(\"a\")\npolicy_files: [.]\nvariables: {a: 1}"),
        ("lib/a.rego", b"package a\n\nx := data.ezoidc.secret\ny := read(\"a\")"),
        ("lib/b.rego", b"package ezoidc\nallow.read(_)"),
        ("lib/c.json", b"{\n\"a\": }"),
    ]);
    for part in [
        "a.rego:3: error: `data.ezoidc.secret` exists only inside `policy`",
        "a.rego:4: error: `read` is not a function",
        "b.rego:1: error: package `ezoidc` comes only from `policy`",
        "c.json:2: error: not valid JSON",
    ] {
        assert!(found.contains(part), "{part} is not in {found}");
    }
}

#[test]
fn listeners_have_the_documented_defaults() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("config.yaml");
    std::fs::write(&path, "policy: ''").unwrap();
    let addresses = |port: Option<&str>| {
        let snapshot = load(
            &path,
            Environment {
                variables: port
                    .map(|port| ("PORT".to_owned(), port.to_owned()))
                    .into_iter()
                    .collect(),
                ..Environment::default()
            },
            None,
        )
        .snapshot?;
        Some(Role::ALL.map(|role| snapshot.server_settings.listeners.get(role).address.to_string()))
    };
    assert_eq!(addresses(None).unwrap(), ["0.0.0.0:3501", "127.0.0.1:9191", "127.0.0.1:9180"]);
    assert_eq!(addresses(Some("8080")).unwrap()[0], "0.0.0.0:8080");
    assert_eq!((addresses(Some("9191")), addresses(Some("http"))), (None, None));
}

#[test]
fn a_secret_that_leaks_through_a_definition_is_a_warning() {
    check_marked(
        r#"
policy: |
  allow.inject("key") if subject == "job"
  allow.read("copy") if subject == "job"
  define.copy.value := read("key") #! made from the injected `key`
variables: {key: {value: 2, hosts: a.example}}
"#,
    );
}

#[test]
fn errors_quote_no_part_of_a_value() {
    let found = findings("variables: {a: {value: hunter,tw0secret}}");
    assert!(found.contains("a word with no value") && !found.contains("tw0secret"), "{found}");
}
