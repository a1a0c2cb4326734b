//! `check`, `demo`, and `serve` with a bad file.

use super::*;
use crate::support::process::Process;
use crate::support::server::{FREE_PORTS, ezauthz, folder};

fn run(command: &mut std::process::Command) -> (Option<i32>, String) {
    let output = command.output().unwrap();
    (output.status.code(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[test]
fn errors_fail_check_and_serve_and_warnings_do_not() {
    let folder = folder(&[
        ("config.yaml", "policy: allow.read(\"a\") if subject"),
        ("bad.yaml", "polcy: 1\nlisten: x"),
    ]);
    let warning = "config.yaml:1: warning: there is no variable `a`\n  remedy: add it to `variables`, or define it\n";
    assert_eq!(
        run(ezauthz().arg("check").current_dir(&folder)),
        (Some(0), format!("{warning}config.yaml: 0 errors, 1 warning\n"))
    );
    for command in ["check", "serve"] {
        let (code, text) = run(ezauthz().args([command, "-c", "bad.yaml"]).current_dir(&folder));
        assert!(
            code == Some(78)
                && text.contains("bad.yaml:1: error")
                && text.contains("bad.yaml:2: error"),
            "{text}"
        );
        let (code, text) =
            run(ezauthz().args([command, "--config", "none.yaml"]).current_dir(&folder));
        assert!(
            code == Some(78) && text.starts_with("none.yaml: error: cannot read the file"),
            "{text}"
        );
    }
}

#[test]
fn the_demo_shows_each_outcome_without_envoy() {
    let (code, text) = run(ezauthz().args(["demo", "--once"]).env("PATH", "/nowhere"));
    assert_eq!(code, Some(0), "{text}");
    for part in [
        "set     x-api-key: demo-secret",
        "remove  x-ezoidc-admin",
        "refused 403",
        "region = eu-west-1",
        "With Envoy on PATH",
    ] {
        assert!(text.contains(part), "{part} is not in {text}");
    }
    assert!(!text.contains("api_key = ") && !text.contains("\"level\""), "{text}");
}

#[tokio::test]
#[ignore = "needs Envoy, curl and grpcurl: run scripts/test"]
async fn the_demos_lines_work_as_pasted() {
    let mut demo = Process::start(ezauthz().arg("demo"));
    demo.line_with("Serving until Ctrl-C").await;
    let output = demo.output();
    let seen =
        ["API_KEY=ezauthz-placeholder", "the API got x-api-key: demo-secret", "bad key ****"];
    assert!(seen.iter().all(|part| output.contains(part)), "{output}");
    let token = demo.line_with("TOKEN=").await;
    let lines: Vec<&str> = output
        .lines()
        .filter(|line| {
            line.starts_with("curl ")
                || line.starts_with("grpcurl ")
                || line.starts_with("EZOIDC_TOKEN=")
        })
        .collect();
    let wanted = ["eu-west-1", "eu-west-1", "demo-secret", "bad key ****"];
    assert_eq!(lines.len(), wanted.len());
    for (line, want) in lines.iter().zip(wanted) {
        let (code, text) =
            run(std::process::Command::new("sh").args(["-c", &format!("{token}\n{line}")]));
        assert!(code == Some(0) && text.contains(want), "{line}\n{text}");
    }
    demo.signal("INT");
    assert!(demo.exit().await.success());
    let envoy = output.split("Envoy is the proxy at ").nth(1).unwrap().lines().next().unwrap();
    assert!(
        crate::support::process::eventually(async || std::net::TcpStream::connect(envoy).err())
            .await
            .is_some()
    );
    assert_eq!(json!(demo.logged("panic")), json!([]));
}

#[tokio::test]
async fn ezoidcs_server_command_lines_work() {
    let config = format!("policy: allow.read(\"a\")\nvariables: {{a: 1}}\n{FREE_PORTS}");
    let (default, named) = (folder(&[("config.yaml", &config)]), folder(&[("start", &config)]));
    for (folder, line) in [
        (&default, ""),
        (&named, "start -c start"),
        (&named, "-c start start"),
        (&named, "--config=start"),
    ] {
        let server = Process::start(ezauthz().args(line.split_whitespace()).current_dir(folder));
        server.nth_logged("ready", 1).await;
    }
    for line in ["-c start test variables", "test -cstart --claims {} variables"] {
        let (code, text) = run(ezauthz().args(line.split(' ')).current_dir(&named));
        assert_eq!(code, Some(0), "{text}");
        assert_eq!(
            serde_json::from_str::<Value>(&text).unwrap(),
            json!({"allowed": {"a": "read"}})
        );
    }
    let version = format!("ezauthz {}\n", env!("CARGO_PKG_VERSION"));
    assert_eq!(run(ezauthz().arg("version")), (Some(0), version));
    let (code, text) = run(ezauthz().current_dir(&named));
    assert!(code == Some(78) && text.contains("ezauthz --help"), "{text}");
}

/// What `check` finds in `config`, without the remedies and the count.
fn findings(config: &str) -> Vec<String> {
    let folder = folder(&[("config.yaml", config)]);
    let (_, text) = run(ezauthz().arg("check").current_dir(&folder));
    let found =
        text.lines().filter(|line| line.contains(": error: ") || line.contains(": warning: "));
    found.map(|line| line.trim_start_matches("config.yaml:").to_owned()).collect()
}

#[test]
fn an_error_in_a_policy_brings_no_false_warnings() {
    let config = r#"policy: |
  allow.read("a") if claim.team == "ops"
  allow.read(name) if { startswith(name, "pub/"); subject == "job" }
  allow.inject("key") if subject == "job"
variables: {a: 1, pub/b: 2, key: {value: 3, hosts: a.example}}
"#;
    let error = ["2: error: nothing gives `claim` a value"];
    assert_eq!(findings(config), error);
    assert_eq!(findings(&config.replace("allow.inject", "allow.read")), error);
}

#[test]
fn names_that_nothing_has_are_warnings() {
    let config = r#"policy: |
  allow.read(name) if { name in {"a", "typo"}; subject == "job" }
  allow.read(name) if { name != "scret"; subject == "job" }
  allow.read(name) if { "gone" = name; subject == "job" }
  allow.read("a") if { issuer = "gihub"; subject == "job" }
  allow.read("a") if { issuer in ["github", "k8s", "mtls:", "https://ci.example"]; subject == "job" }
variables:
  a: {value: 1, export: REGION.}
audience: us
issuers: {github: {issuer: "https://ci.example"}}
"#;
    assert_eq!(
        findings(config),
        [
            "2: warning: there is no variable `typo`",
            "3: warning: there is no variable `scret`",
            "4: warning: there is no variable `gone`",
            "5: warning: there is no issuer named `gihub`",
            "6: warning: there is no issuer named `https://ci.example`",
            "8: warning: a shell cannot set the `export` of `a`, so `variables env` fails",
        ]
    );
}

#[test]
fn yaml_that_loads_as_something_else_is_a_warning() {
    let joined =
        "3: warning: YAML joins these lines, so in a policy this comment takes in the next one";
    let rule = "allow.request if subject == \"job\"";
    for (policy, warns) in [
        (format!(">\n\n  # Jobs only.\n  {rule}"), true),
        (format!(">-\n\n  a := 1 # One.\n  {rule}"), true),
        (format!("'\n\n  # Jobs only.\n  {rule}'"), true),
        (format!(">\n  # Jobs\n  # only.\n\n  {rule} # Last.\nlog_level: warn"), false),
        (format!("|\n\n  # Jobs only.\n  {rule}"), false),
    ] {
        let wanted = if warns { vec![joined] } else { vec![] };
        assert_eq!(findings(&format!("policy: {policy}\n")), wanted, "{policy}");
    }
    assert_eq!(
        findings("variables:\n  a:\n    value:\u{a0}1\n  b: \"\u{a0}meant\"\n"),
        ["3: warning: a no-break space is read as part of the text here"]
    );
    let fenced = folder(&[("config.yaml", "```yaml\nlog_level: warn\n```\n")]);
    assert!(run(ezauthz().arg("check").current_dir(&fenced)).1.contains("Markdown fence"));
}

#[test]
fn an_address_in_use_is_named_once() {
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let config = FREE_PORTS.replacen("127.0.0.1:0", &taken.local_addr().unwrap().to_string(), 1);
    let folder = folder(&[("config.yaml", &config)]);
    let (code, text) = run(ezauthz().current_dir(&folder));
    assert_eq!((code, text.matches("os error").count()), (Some(1), 1), "{text}");
}
