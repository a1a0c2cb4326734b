//! Who got which variable.

use super::*;

const CONFIG: &str = r#"decision_log: {path: decisions.jsonl}
policy: |
  allow.inject("header") if claims.team
  allow.inject("header") if subject == "retired"
  allow.internal(name) if startswith(name, "keys/")
  allow.read(name) if name == $"teams/{claims.team}"
  allow.read("region") if true
  define.header.value := read("keys/main") if claims.team == "shop"
  define.header.value := read("keys/spare") if claims.team == "other"
variables:
  keys/main: the-main-key
  keys/spare: the-spare-key
  region: {value: eu, header: false}
  "teams/{team}": {value: {file: "files/{team}"}}
  "zones/{zone}": {value: {file: "zones/{zone}"}}
"#;

fn rows(report: &Value) -> Vec<String> {
    let row = |row: &Value| {
        let fields =
            ["variable", "subject", "how", "via", "count"].map(|name| row[name].to_string());
        fields.join(" ").replace('"', "")
    };
    let mut rows: Vec<_> = report["uses"].as_array().unwrap().iter().map(row).collect();
    rows.sort();
    rows
}

#[tokio::test]
async fn servers_and_their_logs_give_the_same_report() {
    let issuer = Issuer::start("").await;
    let config = format!("{CONFIG}{}", issuer.trusted());
    let start = async || Node::start_with(&config, "", &[("files/shop", "a-value")]).await;
    let (one, other) = (start().await, start().await);
    let token = |subject| issuer.token(&json!({"sub": subject, "team": "shop"}));
    for (node, subject) in [(&one, "a"), (&one, "a"), (&other, "a"), (&one, "b")] {
        assert_eq!(send(node, "/", &token(subject), "id").await, 200);
    }
    assert_eq!(
        send(&one, "/", &issuer.token(&json!({"sub": "c", "team": "none"})), "id").await,
        403
    );
    let call = http().post(format!("http://{}/ezoidc/1.0/variables", other.public));
    let call = call.bearer_auth(token("b")).body(r#"{"names": ["teams/shop", "region"]}"#);
    assert_eq!(call.send().await.unwrap().status(), 200);
    let (logged, _) = (one.decisions(4).await, other.decisions(2).await);
    assert_eq!(logged[0]["released"], json!(["header", "keys/main"]));
    assert_eq!(logged[0]["via"], json!({"keys/main": ["header"]}));
    assert_eq!(one.process.logged("decision")[0]["released"], logged[0]["released"]);

    let logs = format!(
        "--log decisions.jsonl ./decisions.jsonl {}",
        other.path("decisions.jsonl").display()
    );
    for source in ["-f json", &format!("-f json {logs} --since 1h")] {
        let report = async |name: &str| {
            let (code, output, errors) =
                ask(&[&one, &other], VIEWER, &format!("usage{name} {source}")).await;
            assert_eq!(code, 0, "{errors}");
            serde_json::from_str::<Value>(&output).unwrap()
        };
        let all = report("").await;
        let expected = [
            "header a attached null 3",
            "header b attached null 1",
            "keys/main a attached header 3",
            "keys/main b attached header 1",
            "region b returned null 1",
            "teams/shop b returned null 1",
        ];
        assert_eq!(rows(&all), expected);
        assert_eq!(all["unused"]["variables"], json!(["keys/spare", "zones/{zone}"]));
        let grants = all["unused"]["grants"].as_array().unwrap();
        assert_eq!(grants.iter().map(|it| &it["location"]).collect::<Vec<_>>(), ["config.yaml:4"]);
        assert_eq!(rows(&report(" teams/{team}").await), expected[5..]);
        assert_eq!(rows(&report(" keys/*").await), expected[2..4]);
    }
    assert_fails(&one, VIEWER, "usage regoin", "did you mean `region`").await;
    assert_fails(
        &one,
        VIEWER,
        "usage --log decisions.jsonl --since 2099-01-01T00:00:00Z",
        "no decision",
    )
    .await;
    other.process.signal("KILL");
    let (code, output, _) = ask(&[&one, &other], VIEWER, "usage").await;
    assert!(code == 1 && output.contains("keys/main") && !output.contains("Unused"), "{output}");
}

#[tokio::test]
async fn a_cached_definition_still_shows_what_it_read() {
    let issuer = Issuer::start("").await;
    let config = "policy: |
  allow.read(_) if claims.sub
  define.made.value := upper(read(\"key\"))
variables: {key: the-key, other: unread}
decision_log: {path: decisions.jsonl}\n";
    let node = Node::start(&format!("{config}{}", issuer.trusted()), "").await;
    for _ in 0..2 {
        assert_eq!(node.rest(&issuer.token(&json!({}))).await["made"], "THE-KEY");
    }
    node.shows(r#"cache_requests_total{cache="definitions",result="hit"} 1"#).await;
    assert_eq!(node.decisions(2).await[1]["via"], json!({"key": ["key", "made"]}));
    for source in ["", " --log decisions.jsonl"] {
        let report = json_of(&node, &format!("usage key{source}")).await;
        assert_eq!(rows(&report), ["key job returned made 2", "key job returned null 2"]);
    }
    let case = "cases: [{name: a, claims: {sub: a}, expect: {status: 200, reads: [NAME]}}]";
    for (name, code) in [("key", 0), ("other", 2)] {
        std::fs::write(node.path("cases.yaml"), case.replace("NAME", name)).unwrap();
        assert_eq!(run(node.folder.path(), "test -c config.yaml cases.yaml").0, code);
    }
}

/// `format-2.jsonl` is never edited, and nor is the log of the first format.
#[test]
fn logs_of_each_format_are_counted() {
    let first = std::fs::read_to_string(repository("examples/replay/decisions.jsonl")).unwrap();
    let second = include_str!("format-2.jsonl");
    let saved = format!("\u{feff}{}{{\"format\": 2, \"ti", second.replace('\n', "\r\n\r\n"));
    let files =
        folder(&[("first", &first), ("saved", &saved), ("later", &second.replace(":2,", ":3,"))]);
    assert_has(
        &run(files.path(), "usage --log first").1,
        &["deploy_key", "repo:acme/billing", "format 1"],
    );
    assert_has(
        &run(files.path(), "usage --log saved").1,
        &["attached in header", "left out 1 line"],
    );
    assert_has(&run(files.path(), "usage --log later").1, &["upgrade"]);
}

#[test]
fn a_log_that_is_cut_short_or_has_other_output_still_counts() {
    use std::io::Write;
    let mut packer = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::none());
    let log = include_str!("format-2.jsonl").repeat(200);
    write!(packer, "{{\"status\": \"up\"}}\n{log}").unwrap();
    let (packed, files) = (packer.finish().unwrap(), tempfile::tempdir().unwrap());
    std::fs::write(files.path().join("cut.gz"), &packed[..packed.len() - 100]).unwrap();
    let (code, output) = run(files.path(), "usage --log cut.gz");
    assert_has(&output, &["is cut short after cut.gz:", "VARIABLE"]);
    assert!(code == 0 && !output.contains("cannot be read"), "{output}");
}
