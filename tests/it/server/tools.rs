//! `eval`, `test` and `explain`.

use super::*;
use crate::support::server::{ezauthz, folder};
use std::process::Command;
use tempfile::TempDir;

const POLICY: &str = r"package t
default allow := false
allow if {
    input.a == 1
    named(input.token)
}
named(token) if io.jwt.decode(token)[1].sub == data.users.admin
conflict := 1 if input.a
conflict := 2 if input.a
";

const TESTS: &str = r#"package t
mock(_) := [{}, {"sub": "root"}, ""]
test_allows if allow with input as {"a": 1, "token": "x"} with io.jwt.decode as mock
test_denies if not allow with input as {"a": 1, "token": "x"} with named as false
test_twice if allow with input.a as 2
test_twice if data.users.admin == "other" with data.users.admin as "other"
todo_test_later if false
test_errs if conflict with input.a as 1
test_table[name] if {
    some name, number in {"one": 1, "two": 2}
    number == 1
}
"#;

fn policies() -> TempDir {
    folder(&[
        ("p.rego", POLICY),
        ("p_test.rego", TESTS),
        ("users.yaml", "users: {admin: root}"),
        ("input.txt", "\u{feff}{\"a\": 1}\r\n"),
        ("plain.txt", "{\"a\": 1}"),
    ])
}

fn run(mut command: Command, folder: &TempDir, args: &[&str]) -> (i32, String) {
    let output = command.args(args).current_dir(folder).output().unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
    )
}

fn parsed((code, text): (i32, String)) -> (i32, Value) {
    (code, serde_json::from_str(&text).unwrap_or_else(|_| text.into()))
}

#[track_caller]
fn assert_has(text: &str, parts: &[&str]) {
    assert!(parts.iter().all(|part| text.contains(part)), "{text}");
}

#[test]
#[ignore = "needs opa: run scripts/test"]
fn eval_prints_what_opa_prints() {
    let folder = policies();
    let queries = [
        "data.t.allow",
        "data.t.none",
        "input.a == 2",
        "x := [1, 2][_]; x + 1",
        "[1, false][_]",
        "{3, 1}",
        "x = 1; y = {\"a\": x}",
        "not input.b",
        "some k, v in {\"a\": \"<b>\"}",
        "data.more.users",
        "data.t.allow with input.a as 3; 1",
        "input[k]",
        "count([1], n)",
    ];
    for query in queries {
        for flags in [["-f=json", "--fail"], ["-f=raw", "--fail-defined"], ["-f=pretty", "--fail"]]
        {
            let args = [
                &["eval", "-d", "p.rego", "-d", "more:users.yaml", "-i", "plain.txt", query],
                &flags[..],
            ]
            .concat();
            assert_eq!(
                parsed(run(ezauthz(), &folder, &args)),
                parsed(run(Command::new("opa"), &folder, &args)),
                "{args:?}"
            );
        }
    }
}

#[test]
#[ignore = "needs opa: run scripts/test"]
fn test_gives_opas_verdicts() {
    let folder = policies();
    let verdicts = |command| {
        let (code, results) = parsed(run(command, &folder, &["test", "-f", "json", "."]));
        let fields = |one: &Value| {
            json!([
                one["name"],
                one["package"],
                one["location"],
                one["fail"],
                one["skip"],
                one["error"]["code"],
                one["sub_results"]
            ])
            .to_string()
        };
        (
            code,
            results
                .as_array()
                .unwrap()
                .iter()
                .map(fields)
                .collect::<std::collections::BTreeSet<_>>(),
        )
    };
    assert_eq!(verdicts(ezauthz()), verdicts(Command::new("opa")));
    let args = ["test", "--coverage", "--run", "allows", "."];
    let covered = |command| parsed(run(command, &folder, &args)).1["files"]["p.rego"].clone();
    assert_eq!(covered(ezauthz()), covered(Command::new("opa")));
}

#[test]
#[ignore = "needs opa: run scripts/test"]
fn a_yaml_data_file_is_read_as_opa_reads_it() {
    const DATA: &str = r#"
admins: [
  a,
b
]
words: [yes, 'yes', No, "off", y, n, ~, '', "\x31", 2024-01-01, 1:30]
numbers: [010, '010', 1_000, 0x1f, -0b11, .5, +1]
on: a key
base: &base {x: 1, z: [no]}
merged: {<<: *base, x: 2}
text: |
  no
"#;
    let folder = folder(&[("data.yaml", DATA)]);
    let data = |command| parsed(run(command, &folder, &["eval", "-d=data.yaml", "-f=raw", "data"]));
    let (code, ours) = data(ezauthz());
    assert_eq!((code, &ours["admins"]), (0, &json!(["a", "b"])));
    assert_eq!(ours, data(Command::new("opa")).1);
}

#[test]
fn eval_reports_errors_with_their_line() {
    let folder = policies();
    let (code, reply) = parsed(run(
        ezauthz(),
        &folder,
        &["eval", "-d", "p.rego", "-i", "input.txt", "data.t.conflict"],
    ));
    assert_eq!((code, &reply["errors"][0]["code"]), (2, &json!("eval_conflict_error")));
    let (code, text) = run(ezauthz(), &folder, &["eval", "-f", "raw", "graphql.parse_query(\"\")"]);
    assert!(code == 2 && text.starts_with("query:1: error"), "{text}");
    assert_has(&run(ezauthz(), &folder, &["eval", "1 +"]).1, &["found the end of the query"]);
    let wide = ["eval", "-f", "pretty", "x := numbers.range(1, 20000)"];
    assert_has(&run(ezauthz(), &folder, &wide).1, &["19999,20000] │"]);
}

#[test]
fn a_failed_test_is_explained_and_a_threshold_is_enforced() {
    let folder = policies();
    let (code, text) = run(ezauthz(), &folder, &["test", "."]);
    assert_eq!(code, 2);
    assert_has(
        &text,
        &[
            "data.t.test_twice: FAIL",
            "fails at p.rego:4: input.a == 1",
            "input.a is 2",
            "→ default allow applies  (p.rego:2)",
            "  two: FAIL",
            "PASS: 4/8\nFAIL: 2/8\nSKIPPED: 1/8\nERROR: 1/8\n",
        ],
    );
    for (threshold, code) in [("10", 0), ("90", 2)] {
        assert_eq!(
            run(ezauthz(), &folder, &["test", "-r", "allows", "--threshold", threshold, "."]).0,
            code
        );
    }
}

#[test]
fn a_failed_every_names_the_member_and_the_statement() {
    let policy = r#"package t
trusted(image) if startswith(image, "registry/")
ok if {
    every pod in input.pods {
        pod.name != "two  spaces"
        trusted(
            pod.image,
        )
    }
}
good := {"name": "a", "image": "registry/a"}
test_image if ok with input.pods as [good, {"name": "b", "image": "b"}, good]
test_name if ok with input.pods as [good, {"image": "registry/c"}]
test_value := 3
"#;
    let folder = folder(&[("p.rego", policy)]);
    let failure = |name| run(ezauthz(), &folder, &["test", "-r", name, "."]).1;
    assert_has(
        &failure("image"),
        &[
            "fails at p.rego:6: trusted(pod.image)",
            r#"pod is {"image": "b", "name": "b"}"#,
            r#"✗ trusted("b")"#,
        ],
    );
    assert_has(
        &failure("name"),
        &[r#"fails at p.rego:5: pod.name != "two  spaces""#, "pod.name is undefined"],
    );
    assert_has(&failure("value"), &["it is 3, and only true passes"]);
}

#[test]
fn what_does_not_load_is_not_a_failed_test() {
    let folder = folder(&[("p.rego", "package t\ntest_a if nothing"), ("patch.json", "{}")]);
    for (args, message) in [
        (&["p.rego"][..], "p.rego:2: error"),
        (&["absent"], "No such file"),
        (&["-b", "."], "a delta bundle"),
    ] {
        let (code, text) = run(ezauthz(), &folder, &[&["test"], args].concat());
        assert!(code == 1 && text.contains(message), "{code} {text}");
    }
}

#[test]
fn a_broken_document_is_not_read_as_another() {
    let files = [("bans.yaml", "# none\n"), ("in.json", "// exported\n{\"a\":1}")];
    let folder = folder(&files);
    for (flag, file, message) in [
        ("-d", "bans.yaml", "holds no data"),
        ("-d", "a:bans.yaml", "holds no data"),
        ("-i", "in.json", "not valid JSON"),
    ] {
        let (code, text) = run(ezauthz(), &folder, &["eval", "-f", "raw", flag, file, "1"]);
        assert!(code == 2 && text.contains(message), "{text}");
    }
}

#[test]
fn a_file_url_is_a_path_and_not_a_prefix() {
    let folder = policies();
    let url = format!("file://{}/users.yaml", folder.path().display());
    for (path, query) in
        [(url.clone(), "data.users.admin"), (format!("a:{url}"), "data.a.users.admin")]
    {
        assert_eq!(run(ezauthz(), &folder, &["eval", "-f", "raw", "-d", &path, query]).1, "root\n");
    }
}

const CONFIG: &str = r#"
policy: |
  allow.request if {
    http.send({"method": "get", "url": "https://people.example/on-call"}).body.name == subject
    time.clock(time.now_ns())[0] < 18
  }
  allow.inject("key")
variables: {key: {value: {file: /no/such/file}, header: x-key, hosts: a.example}}
audience: us
issuers: {ci: {issuer: "https://ci.example"}}
"#;

const CASES: &str = r#"cases:
  - &base
    name: by day
    request: {url: "https://a.example/"}
    claims: {sub: job}
    replies: [{url: "https://people.example/on-call", body: {name: job}}]
    now: 2030-01-01T12:00:00Z
    expect: {status: 200, headers: {X-Key: <key>}, variables: key}
  - {<<: *base, name: elsewhere, request: {url: "https://b.example/"}, expect: {status: 200, headers: {x-key: null}}}
  - {<<: *base, name: outage, values: {key: null}, expect: {status: 503}}
  - {<<: *base, name: by night, now: 2030-01-01T23:00:00Z}
"#;

#[test]
fn cases_run_on_stand_ins_and_a_failure_says_why() {
    let windows = format!("\u{feff}{}", CASES.replace('\n', "\r\n\r\n"));
    let misspelt = CASES.replace("{key: null}", "{kye: null}");
    let folder = folder(&[
        ("config.yaml", CONFIG),
        ("a.yaml", CASES),
        ("b.yaml", &windows),
        ("c.yaml", &misspelt),
        ("d.yaml", "cases: []"),
    ]);
    let test = |file| run(ezauthz(), &folder, &["test", "-c", "config.yaml", file]);
    for file in ["a.yaml", "b.yaml"] {
        let (code, text) = test(file);
        assert_eq!(code, 2);
        assert_has(
            &text,
            &[
                "by night: FAIL",
                "status: expected 200, got 403",
                "header X-Key: expected \"<key>\", got none",
                "fails at config.yaml:5",
                "[0] is 23",
                "PASS: 3/4",
            ],
        );
    }
    for (file, message) in
        [("c.yaml", "`values` has `kye`"), ("d.yaml", "no cases"), ("e.yaml", "cannot read")]
    {
        let (code, text) = test(file);
        assert!(code == 2 && text.contains(message), "{text}");
    }
}

#[test]
fn explain_says_why_a_pattern_returns_no_injected_secret() {
    let config = r#"
policy: |
  allow.inject("key") if subject == "other"
  allow.read(_) if subject
  allow.read("key") if subject == "admin"
variables: {key: {value: k, hosts: a.example}, region: r}
audience: us
issuers: {ci: {issuer: "https://ci.example"}}
"#;
    let folder = folder(&[("config.yaml", config)]);
    let explain = |subject: &str| {
        run(ezauthz(), &folder, &["explain", "--claims", &json!({"sub": subject}).to_string()]).1
    };
    assert_has(&explain("job"), &["! `key` is an injected secret", "returns  region"]);
    assert_has(&explain("admin"), &["returns  key, region"]);
}

#[test]
fn explain_shows_no_secret_and_makes_no_call() {
    let config = format!("{}audience: us\nissuers: {{ci: {{issuer: \"https://ci.example\"}}}}", MAIN.replace("define.echo", "define.both.value := read(\"api_key\") if read(\"api_key\") == \"x\"\n  allow.inject(\"both\")\n  define.both.hosts := \"*\"\n  define.echo"));
    let folder = folder(&[("config.yaml", &config), ("calls.yaml", CONFIG)]);
    let explain = |args: &[&str]| {
        run(ezauthz(), &folder, &[&["explain", "--claims", "{\"sub\": \"job\"}"], args].concat()).1
    };
    let text = explain(&["--url", "https://api.example.com/"]);
    assert_has(
        &text,
        &["ALLOW", "attaches api_key", "! `region` is not attached", "read(\"api_key\") is "],
    );
    assert!(!text.contains(SECRET), "{text}");
    assert_has(&explain(&["--url", "https://b.example/"]), &["! `api_key` is withheld"]);
    let document: Value =
        serde_json::from_str(&explain(&["-c", "calls.yaml", "--url", "/", "-f", "json"])).unwrap();
    assert_eq!(document["steps"][1]["rules"][0]["failed"]["location"], "calls.yaml:4");
    assert_has(&document["steps"][1]["warnings"].to_string(), &["offline"]);
}

const REPOSITORIES: &str = r#"
issuers: {ci: {issuer: "https://ci.example"}}
audience: a
policy: |
  allow.inject("token") if claims.repositories
  define.token.value := github_app_installation_token({
    "app_id": 1, "installation_id": 2, "private_key": "k",
    "body": {"repositories": claims.repositories},
  })
"#;

const REPOSITORY_CASES: &str = r#"
cases:
  - {name: one, request: {url: "https://a.example"}, claims: {repositories: [a]}, expect: {status: 200}}
  - {name: none, request: {url: "https://a.example"}, claims: {repositories: []}, expect: {status: 503}}
"#;

#[test]
fn an_empty_restriction_fails_offline_too() {
    let files = folder(&[("config.yaml", REPOSITORIES), ("cases.yaml", REPOSITORY_CASES)]);
    let (code, text) = run(ezauthz(), &files, &["test", "-c", "config.yaml", "cases.yaml"]);
    assert_eq!((code, text.as_str()), (0, "PASS: 2/2\n"));
    let args = ["explain", "--url", "https://a.example", "--claims", r#"{"repositories": []}"#];
    assert_has(&run(ezauthz(), &files, &args).1, &["DENY 503", "`body` or a part of it is empty"]);
}

#[test]
fn a_case_can_expect_what_is_unavailable() {
    let cases = "cases:
  - {name: right, claims: {repositories: []}, expect: {status: 200, unavailable: [token]}}
  - {name: wrong, claims: {repositories: []}, expect: {status: 200, unavailable: []}}";
    let config = REPOSITORIES.replace("allow.inject", "allow.read");
    let files = folder(&[("config.yaml", &config), ("cases.yaml", cases)]);
    let (_, text) = run(ezauthz(), &files, &["test", "-c", "config.yaml", "cases.yaml"]);
    assert_has(&text, &["wrong: FAIL", r#"unavailable: expected none, got "token""#, "PASS: 1/2"]);
}

#[test]
fn a_run_without_a_test_fails() {
    let files = folder(&[
        ("config.yaml", REPOSITORIES),
        ("cases.yaml", REPOSITORY_CASES),
        ("none.rego", "package t\ntset_a if true"),
        ("skipped.rego", "package t\ntodo_test_a if true"),
        ("one.rego", "package t\ntest_a if true"),
    ]);
    for args in [
        "none.rego",
        "none.rego -f json",
        "none.rego --coverage",
        "skipped.rego",
        "one.rego --run other",
        "-c config.yaml cases.yaml --run other",
    ] {
        let args: Vec<_> = ["test"].into_iter().chain(args.split(' ')).collect();
        let (code, text) = run(ezauthz(), &files, &args);
        assert!(code == 2 && text.contains("no tests were run"), "{args:?}: {code} {text}");
    }
    assert_eq!(run(ezauthz(), &files, &["test", "one.rego", "skipped.rego"]).0, 0);
}

#[test]
fn a_strict_check_fails_on_a_warning() {
    let files = folder(&[("config.yaml", "routes: [{uri: /a}]"), ("clean.yaml", "routes: []")]);
    assert_eq!(run(ezauthz(), &files, &["check"]).0, 0);
    let (code, text) = run(ezauthz(), &files, &["check", "--strict"]);
    assert!(code == 78 && text.contains("0 errors, 1 warning"), "{code} {text}");
    assert_eq!(run(ezauthz(), &files, &["-c", "clean.yaml", "check", "--strict"]).0, 0);
}

const DOTTED: [(&str, &str); 8] = [
    ("b/.manifest", "{}"),
    ("b/p/allow.rego", "package p\nallow if not data.p.banned"),
    ("b/.rules/ban.rego", "package p\nbanned := true"),
    ("b/..rules/.more.rego", "package p\nmore := true"),
    ("b/.lists/data.json", r#"{"a": 1}"#),
    ("b/p/.inner/data.yaml", "b: 2"),
    ("b/.other.json", r#"{"c": 3}"#),
    ("config.yaml", "policy_files: b\nroutes: []"),
];

/// Packs the folder `b` as `b.tar.gz`.
fn pack(files: &TempDir) {
    let file = std::fs::File::create(files.path().join("b.tar.gz")).unwrap();
    let mut archive =
        tar::Builder::new(flate2::write::GzEncoder::new(file, flate2::Compression::fast()));
    archive.append_dir_all(".", files.path().join("b")).unwrap();
    archive.into_inner().unwrap().finish().unwrap();
}

fn bundle_data(command: Command, files: &TempDir, bundle: &str) -> (i32, Value) {
    parsed(run(command, files, &["eval", "-f", "raw", "-b", bundle, "data"]))
}

#[test]
#[ignore = "needs opa: run scripts/test"]
fn a_bundles_dot_folders_load_as_in_opa() {
    let files = folder(&DOTTED);
    pack(&files);
    let want = bundle_data(Command::new("opa"), &files, "b.tar.gz");
    assert_eq!(want.1["p"]["banned"], true);
    assert_eq!(want, bundle_data(Command::new("opa"), &files, "b"));
    std::fs::write(files.path().join("b/p/._allow.rego"), b"\0\x05\x16\x07\xff").unwrap();
    pack(&files);
    std::os::unix::fs::symlink("ana@host.1", files.path().join("b/p/.#allow.rego")).unwrap();
    for bundle in ["b", "b.tar.gz"] {
        assert_eq!(bundle_data(ezauthz(), &files, bundle), want, "{bundle}");
    }
    std::fs::remove_file(files.path().join("b/.manifest")).unwrap();
    assert_has(
        &run(ezauthz(), &files, &["check"]).1,
        &["b/.rules/ban.rego: warning: OPA would load"],
    );
}

#[test]
fn a_bundle_in_a_kubernetes_volume_loads_once() {
    let files = folder(&[
        ("b/..2030_01/.manifest", "{}"),
        ("b/..2030_01/.rules/p.rego", "package p\ndefault now := true"),
        ("b/..2030_01/data.json", r#"{"a": 1}"#),
        ("b/..2029_12/old.rego", "package p\nold := true"),
    ]);
    let link =
        |target: &str, name| std::os::unix::fs::symlink(target, files.path().join("b").join(name));
    link("..2030_01", "..data").unwrap();
    for name in [".manifest", ".rules", "data.json"] {
        link(&format!("..data/{name}"), name).unwrap();
    }
    assert_eq!(bundle_data(ezauthz(), &files, "b"), (0, json!({"a": 1, "p": {"now": true}})));
}

#[test]
fn signed_and_wasm_bundles_do_not_load() {
    let (signed, wasm) = (
        ["a signed bundle", "remove its `.signatures.json`"],
        ["a Wasm bundle", "without `-t wasm`"],
    );
    let manifest = ("b/.manifest", r#"{"wasm": []}"#);
    for (extra, parts) in [
        (&[manifest, ("b/.signatures.json", "{}")][..], signed),
        (&[("b/.signatures.json", "{}")], signed),
        (&[manifest, ("b/policy.wasm", "")], wasm),
        (&[("b/.manifest", r#"{"wasm": [{"entrypoint": "p", "module": "/p.wasm"}]}"#)], wasm),
    ] {
        let common = [
            ("b/p.rego", "package p\ntest_a if true"),
            ("folder.yaml", "policy_files: b\nroutes: []"),
            ("archive.yaml", "policy_files: b.tar.gz\nroutes: []"),
        ];
        let files = folder(&[&common, extra].concat());
        pack(&files);
        for config in ["folder.yaml", "archive.yaml"] {
            let (code, text) = run(ezauthz(), &files, &["check", "-c", config]);
            assert_eq!(code, 78, "{text}");
            assert_has(&text, &parts);
        }
        assert_eq!(run(ezauthz(), &files, &["test", "-b", "b.tar.gz"]).0, i32::from(parts == wasm));
    }
}
