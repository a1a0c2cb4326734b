//! Tests of ezoidc's policy language.

mod caches;
mod definitions;
mod families;
mod grants;

use crate::gateway::testing::*;

#[tokio::test]
async fn the_prelude_names_are_compared() {
    let rig = Rig::new(
        r#"
        allow.read("yes") if {
            issuer = "ci"; subject = "job"; audience = "us"; claims.team = "shop"; input.claims.team = "shop"
            params.n = 1; issuers.ci.issuer = "https://ci.example"; "no" in data.variable_names
        }
        allow.read("no") if issuer = "other"
        allow.read("no") if subject = "other"
        allow.read("no") if input.request
        allow.read("no") if input.route
        "#,
        "variables: {yes: 007, no: 1.10}\naudience: us\nissuers: {ci: {issuer: 'https://ci.example'}}",
    );
    assert_eq!(describe(rig.call(JOB, json!({"n": 1})).await.outcome), json!({"yes": "007"}));
    assert_eq!(rig.variables().await, json!({}));
}

#[tokio::test]
async fn every_form_of_case_grants_its_own_names() {
    for (policy, want) in [
        (r#"allow.read("a")"#, "a"),
        ("allow.read(_)", "a b c"),
        ("", ""),
        (r#"allow.read("a") if false"#, ""),
        (r#"allow.read(name) if { name != "b"; claims.team == "shop" }"#, "a c"),
        (r#"allow.read(name) if { name != "b"; claims.team == "other" }"#, ""),
        (r#"allow.read(name) if { some n in ["b", "z"]; name == n }"#, "b"),
        ("allow.read(name) if { some n in split(claims.only, \" \"); name == n }", "b c"),
        ("allow.read(name) if contains(claims.only, name)", "b c"),
        ("allow.read(name) if not contains(claims.only, name)", "a"),
        ("allow.read(name) if not contains(claims.none, name)", ""),
        ("allow.read(name) if name in listed\nlisted := {\"c\"}", "c"),
        ("allow.read(name) if name in listed\nlisted contains \"c\" if subject == \"job\"", "c"),
        ("allow.read(subject) if subject == \"b\"", "b"),
        ("allow.read(\"a\") if allow.read2(\"a\")\nallow.read2(_)", "a"),
        ("allow.internal(\"a\")\nallow.read(name) if allow.internal(name)", "a"),
        ("default allow.read(_) := false\nallow.read(\"b\")", "b"),
        ("default allow.read(_) := true\nallow.read(\"b\") := false", "a c"),
        ("allow.read(name) := name != \"a\"", "b c"),
        (
            "allow.read(name) if name == \"a\" else := false if name == \"b\" else := claims.team",
            "a c",
        ),
        (
            "allow.read(\"a\") if time.now_ns() == 1000000000000\nallow.read(\"b\") if time.now_ns() == 0",
            "a",
        ),
        ("allow.read(1)\nallow.read([_])", ""),
        ("allow.read(_)\nallow.inject(\"b\")\nallow.internal(_)", "a c"),
    ] {
        let rig = Rig::new(policy, "variables: {a: 1, b: 2, c: 3}");
        let got = describe(
            rig.call(r#"Bearer {"sub": "job", "team": "shop", "only": "b c"}"#, json!({}))
                .await
                .outcome,
        );
        assert_eq!(
            got.as_object().expect(policy).keys().cloned().collect::<Vec<_>>().join(" "),
            want,
            "{policy}"
        );
    }
    let conflicting = Rig::new("allow.read(_)\nallow.read(\"a\") := false", "variables: {a: 1}");
    assert_refused(
        &conflicting.variables().await,
        &["500 error:policy", "two cases give different values"],
    );
}

/// Runs each condition both ways: as a prefilter, and through the interpreter in a helper rule.
#[tokio::test]
async fn prefilters_agree_with_the_interpreter() {
    let values = json!([null, false, true, 0, 1.0, "", "ab", "a", ["a", 1], {"a": "a"}, {}]);
    let mut held = 0;
    for condition in [
        "claims.x",
        "claims.x.a",
        "contains(claims.x, claims.y)",
        "glob.match(\"a?\", [], claims.x)",
        "regex.match(\"^a$\", claims.x)",
        "regex.match(\"(\", claims.x)",
        "claims.x[1]",
        "claims.x == 1",
        "claims.x = claims.y",
        "claims.x != \"a\"",
        "claims.none != 1",
        "claims.x in claims.y",
        "claims.x in {1, \"a\"}",
        "\"a\" in claims.x",
        "startswith(claims.x, claims.y)",
        "endswith(claims.x, \"b\")",
    ] {
        let policy = format!(
            "allow.read(\"guard\") if {condition}\nallow.read(\"rule\") if helper\nhelper if {condition}"
        );
        let rig = Rig::new(&policy, "variables: {guard: 1, rule: 1}");
        for x in values.as_array().unwrap() {
            for y in values.as_array().unwrap() {
                let got = describe(
                    rig.call(&format!("Bearer {}", json!({"x": x, "y": y})), json!({}))
                        .await
                        .outcome,
                );
                assert_eq!(got.get("guard"), got.get("rule"), "{condition} with {x} and {y}");
                held += usize::from(got.get("guard").is_some());
            }
        }
    }
    assert!(held > 200);
}

#[tokio::test]
async fn every_form_of_definition() {
    let rig = Rig::new(
        r#"
        allow.read(name) if name != "key"
        allow.internal("key")
        define.field.value = $"<{read("key")}>"
        define["a/b"].value := "v"
        define["a/b"].export := "AB"
        define.whole = entry("W")
        entry(name) := {"value": lower(name), "export": name, "redact": false}
        define.chosen.value = "admin" if claims.admin else := "user"
        default define.fallback.value := "default"
        define.fallback.value := claims.none
        define.keyed[field] := "k" if some field in ["value", "export"]
        define.nested.value.string := "n"
        define.overridden.value := concat("+", [read("overridden"), define.chosen.value])
        define.exported.export := "NEW"
        define.unmet.value := "never" if false
        define.unread.value := read("field")
        define.unread.export := "X"
        variables[name].export = upper(name) if some name in {"computed", "key", "nothing"}
        "#,
        "variables: {key: k, overridden: {value: old, export: KEPT}, exported: {value: e, export: OLD, redact: true}, unmet: configured, computed: c}",
    );
    let want = json!({
        "field": "<k>", "a/b": ["v", "AB", null], "whole": ["w", "W", false], "chosen": "user", "fallback": "default",
        "keyed": ["k", "k", null], "nested": "n", "overridden": ["old+user", "KEPT", null], "exported": ["e", "NEW", true],
        "unmet": "configured", "computed": ["c", "COMPUTED", null],
    });
    assert_eq!(rig.variables().await, want);
}

#[tokio::test]
async fn a_definition_of_the_wrong_type_names_itself_and_not_its_value() {
    for (definition, part) in [
        ("define.a.value := 12345", "`value` of `a` must be a string"),
        ("define.a := {\"value\": \"x\", \"redact\": \"12345\"}", "`redact` of `a`"),
        (
            "define.a := object.union({\"value\": \"x\"}, {\"header\": \"12345\"})",
            "`header` of `a` must be a literal",
        ),
        ("define.a.value := x if some x in [\"12345\", \"6\"]", "two cases give different values"),
    ] {
        let outcome = Rig::new(&format!("allow.read(_)\n{definition}"), "").variables().await;
        assert_refused(&outcome, &["500 error:policy", "config.yaml:1", part]);
        assert!(!outcome.to_string().contains("12345"));
    }
}

#[tokio::test]
async fn only_what_is_granted_and_needed_is_loaded_or_evaluated() {
    let rig = Rig::new(
        r#"
        allow.read(name) if name in {"open", "derived", "peek"}
        allow.internal(name) if name in {"used", "unused", "hidden_failure"}
        allow.inject("injected")
        allow.read("ungranted") if read("open")
        define.derived.value := read("used")
        define.peek.value := read("ungranted")
        define.forbidden.value := x if some x in ["two", "values"]
        define.hidden_failure.value := x if some x in ["two", "values"]
        "#,
        "variables:\n  open: {value: {file: open}}\n  used: {value: {file: used}}\n  unused: {value: {file: unused}}\n  ungranted: {value: {file: ungranted}}\n  injected: {value: {file: injected}}",
    );
    assert_eq!(rig.variables().await, json!({"open": "open", "derived": "used"}));
    assert_eq!(rig.loaded(), ["open", "used"]);
}

#[tokio::test]
async fn the_variables_rule_shows_only_granted_variables() {
    let policy = "allow.read(\"all\")\nallow.internal(\"a\")\ndefine.all.value := json.marshal([variables, input.allow])";
    let rig = Rig::new(policy, "variables: {a: {value: 1, export: A}, b: 2}");
    let shown =
        r#"[{"a":{"export":"A","name":"a","value":{"string":"1"}}},{"a":"internal","all":"read"}]"#;
    assert_eq!(rig.variables().await, json!({"all": shown}));
}

#[tokio::test]
async fn definitions_share_one_draw_of_chance() {
    let rig = Rig::new(
        "allow.read(_)\ndefine.a.value := uuid.rfc4122(\"k\")\ndefine.b.value := uuid.rfc4122(\"k\")",
        "",
    );
    let (first, second) = (rig.variables().await, rig.variables().await);
    assert!(first["a"] == first["b"] && first["a"] != second["a"], "{first} {second}");
}

#[tokio::test]
async fn policy_files_give_packages_and_data() {
    let rig = Rig::with_files(
        "import data.lib\nallow.read(name) if lib.may(claims.team, name)\nallow.read(\"c\") if data.variables",
        "policy_files: [.]\nvariables: {a: 1, b: 2, c: 3}",
        &[
            ("lib.rego", "\u{feff}package lib\r\nmay(team, name) { data.acl.teams[team][_] == name }\r\nmay(_, name) { name == data.extra }".as_bytes()),
            ("acl/any-name.YAML", b"base: &base {shop: [a]}\nteams: {<<: *base}"),
            ("top.json", b"\xff\xfe{\0\"\0e\0x\0t\0r\0a\0\"\0:\0\"\0b\0\"\0}\0"),
            ("..data/lib.rego", b"not Rego"),
            ("README.md", b"not Rego"),
        ],
    );
    assert_eq!(rig.variables().await, json!({"a": "1", "b": "2"}));
}

#[tokio::test]
async fn a_thousand_literal_cases_grant_exactly_their_own() {
    let cases = (0..1000).map(|n| format!("allow.read(\"v{n}\") if claims.n == {}", n % 500));
    let variables: Vec<_> = (0..1000).map(|n| format!("v{n}: {n}")).collect();
    let rig = Rig::new(
        &cases.collect::<Vec<_>>().join("\n"),
        &format!("variables: {{{}}}", variables.join(", ")),
    );
    assert_eq!(
        describe(rig.call(r#"Bearer {"n": 7}"#, json!({})).await.outcome),
        json!({"v7": "7", "v507": "507"})
    );
}

#[tokio::test]
async fn a_runaway_policy_is_denied_and_holds_up_nothing() {
    let policy = r#"
        allow.read("a") if subject == "job"
        allow.read("a") if { some x in numbers.range(1, params.n); some y in numbers.range(1, params.n); x + y == 0 }
    "#;
    let rig = Rig::new(policy, "variables: {a: 1}\npolicy_timeout: 500ms");
    // This runtime has one thread: the quick call can finish first only if the slow one gives way.
    let mut slow = std::pin::pin!(rig.call(JOB, json!({"n": 900_000})));
    tokio::select! {
        biased;
        _ = &mut slow => panic!("the slow call kept the thread"),
        quick = rig.variables() => assert_eq!(quick, json!({"a": "1"})),
    }
    assert_refused(&describe(slow.await.outcome), &["503 unavailable:timeout", "policy_timeout"]);

    let rig = Rig::new(policy, "variables: {a: 1}\npolicy_timeout: 60s");
    assert_refused(
        &describe(rig.call(JOB, json!({"n": 1e12})).await.outcome),
        &["500 error:policy", "a million numbers"],
    );
}

#[tokio::test]
async fn a_data_file_that_is_listed_twice_stands_in_both_places() {
    let policy = r#"allow.read("a") if not data.lists.banned[subject]"#;
    let rest = "variables: {a: 1}\npolicy_files: [p/lists/data.json, p]";
    let rig =
        Rig::with_files(policy, rest, &[("p/lists/data.json", br#"{"banned": {"job": true}}"#)]);
    assert_eq!(rig.variables().await, json!({}));
}

#[tokio::test]
async fn a_template_with_a_failed_read_attaches_nothing() {
    let policy = r#"
        allow.internal("key") if subject == "other"
        allow.read("auth") if subject == "job"
        define.auth.value := $"Bearer {read("key")}"
        allow.read("fetched") if subject == "job"
        define.fetched.value := $"Bearer {fetch({"url": "none"}).body.token}"
    "#;
    assert_eq!(Rig::new(policy, "variables: {key: k}").variables().await, json!({}));
}

#[test]
fn a_definition_cannot_widen_the_configured_hosts() {
    let text = br#"
policy: |
  allow.inject("a") if subject == "job"
  define.a := {"value": "v", "hosts": ["*.example"]} if subject == "other"
variables: {a: {value: 1, hosts: a.example}}
"#;
    let (snapshot, found) = load_files(&[("config.yaml", text)]);
    assert!(snapshot.is_none() && found.contains("hosts"), "{found}");
}

#[tokio::test]
async fn a_definition_follows_each_thing_that_it_is_made_from() {
    let grants = r#"allow.read("made")
        allow.internal("key") if claims.team == "shop"
        allow.read("key") if claims.team == "admin""#;
    let policies = [
        r#"sprintf("<%s>", [read("key")])"#,
        r#"json.marshal([key | key := read("key")])"#,
        "json.marshal(input.variables)",
        "json.marshal(input.allow)",
        r#"sprintf("%d", [time.now_ns()])"#,
        "claims.team",
    ];
    let mut random = fastrand::Rng::with_seed(5);
    for value in policies {
        let policy = format!("{grants}\ndefine.made.value = {value}");
        let rig = || Rig::new(&policy, "variables: {key: {value: {file: /key}}}");
        let (used, mut answers) = (rig(), std::collections::BTreeSet::new());
        for step in 0..20 {
            let team = random.choice(["shop", "admin", "other"]).unwrap();
            let (token, appended) = (format!("Bearer {}", json!({"team": team})), random.u8(..2));
            let ask = async |rig: &Rig| {
                *rig.platform.appended.lock().unwrap() = appended.to_string();
                *rig.platform.elapsed.lock().unwrap() = Duration::from_secs(step);
                describe(rig.call(&token, json!({})).await.outcome)
            };
            let answer = ask(&used).await;
            assert_eq!(answer, ask(&rig()).await, "{value}");
            answers.insert(answer["made"].to_string());
        }
        assert!(answers.len() > 2, "{value}: {answers:?}");
    }
}
