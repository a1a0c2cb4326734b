//! Tests of families of variables. The fake platform gives a file its own path as its content.

use crate::gateway::testing::*;

const TEAMS: &str = "variables:\n  'teams/{team}/{name}': {value: {file: 's/{team}/{name}'}}\n";
const OWN_TEAM: &str = "allow.read(name) if startswith(name, $\"teams/{claims.team}/\")\n";

async fn named(rig: &Rig, names: &[&str]) -> Json {
    let params = Params::Body(json!({"names": names}).to_string().into());
    let call = VariablesCall { authorization: Some(JOB.to_owned()), params, peer: None };
    describe(
        rig.snapshot.router.variables(RequestId::generate(), call, &rig.platform).await.outcome,
    )
}

#[test]
fn mistakes_in_a_family_are_found_at_its_line() {
    check_marked(
        r#"
policy: |
  allow.read("ok/a") if subject
  allow.read(name) if { name in {"ok/b"}; subject }
  allow.read("ok/{x}") if subject #! grants are for its members
  allow.read("ok/a/b") if subject #! no variable `ok/a/b`
  allow.read("ok/taken") if subject #! its id is that of `plain`
  allow.read(name) if startswith(name, "ok/") #! looks at no claim
  allow.read(name) if startswith(name, "nothing/")
  allow.inject("opaque") if subject
  define.opaque := {"value": read(claims.key), "hosts": ["*"]} #! may read any name
  define.fine.value := read("ok/a")
variables:
  "ok/{x}": {value: {vault: "kv/ok/{x}#v"}}
  plain: {value: {vault: " /kv/ok/taken#v"}}
"#,
    );
    check_marked(
        r#"
policy: |
  define["ok/defined"].value := "v" #! belongs to the family
variables:
  "ok/{x}": {value: {vault: "kv/ok/{x}#v"}}
  ok/plain: text #! belongs to the family
  "{y}/b": {value: {env: "B_{y}"}} #! a name can be in both
  "twin/{x}/k": {value: {vault: "kv/{x}/key#v"}} #! an id can be in both
  "a/{x}/{y}": {value: {env: "A_{x}"}} #! the id of `a/{x}/{y}` lacks the part `{y}`
  "c/{x}": {value: {file: "c/{x}/{y}"}} #! the name of `c/{x}` lacks the part `{y}`
  "d/{x}-{y}": {value: {file: "d/{x}/{y}"}} #! between any two parts
  "e/{x}/{y}": {value: {env: "E_{x}_{y}"}} #! between any two parts
  "f/{x": {value: {file: "f/{x}"}} #! write each part as
  "g/{x}": {value: {env: "{x}_KEY"}} #! start it with fixed text
  "h/{x}/{y}": {value: {file: "/{x}/{y}"}} #! start it with a folder
  "i/{x}": {value: {file: "i/{x}/../k"}} #! without `..`
  "j/{x}": {value: {env: "J_{x}"}, export: "{y}"} #! only parts that the name has
  "k/{x}/k": {value: {env: "K_{x}"}, header: x-key} #! never attached
  "l/{x}/l": {value: {env: L}} #! is no family
"#,
    );
}

#[tokio::test]
async fn a_member_is_loaded_only_if_it_is_named_and_granted() {
    let policy = format!("{OWN_TEAM}allow.read(name) if {{ name in {{\"a\", \"b/c\"}}; subject }}");
    let rig = Rig::new(&policy, &format!("{TEAMS}  a: one\n  b/c: two"));
    assert_eq!(rig.variables().await, json!({"a": "one", "b/c": "two"}));
    assert_eq!(named(&rig, &["b/*", "nothing"]).await, json!({"b/c": "two"}));
    let others = ["teams/blue/db", "teams/shop/../blue/db", "teams/shop/..", "teams/shop/a/b"];
    assert_eq!(named(&rig, &others).await, json!({}));
    assert!(rig.loaded().is_empty());
    let all = json!({"a": "one", "b/c": "two", "teams/shop/db": "s/shop/db"});
    assert_eq!(named(&rig, &["teams/shop/db", "*", "teams/shop/db"]).await, all);
    assert_eq!(rig.loaded(), ["s/shop/db"]);
}

#[tokio::test]
async fn names_are_bounded_and_well_formed() {
    let rig = Rig::new(OWN_TEAM, TEAMS);
    for wrong in ["", "/*", "teams/*/db", "teams/sh*", "**"] {
        assert_refused(&named(&rig, &[wrong]).await, &["400 invalid:params"]);
    }
    assert_eq!(named(&rig, &["a"; 100]).await, json!({}));
    assert_refused(&named(&rig, &["a"; 101]).await, &["413 invalid:size"]);
    assert_refused(&named(&rig, &[&"a".repeat(513)]).await, &["413 invalid:size"]);
    let folders: Vec<String> = (0..9).map(|team| format!("teams/{team}/*")).collect();
    let folders: Vec<&str> = folders.iter().map(String::as_str).collect();
    let open = Rig::new("allow.read(_) if subject", TEAMS);
    assert_refused(&named(&open, &folders).await, &["413 invalid:size"]);
    let shared = "variables: {'p/{x}': {value: {aws.ssm: 'arn:aws:ssm:r:1:parameter/{x}'}}}";
    let shared = Rig::new("allow.read(_) if subject", shared);
    assert_refused(&named(&shared, &["p/*"]).await, &["400 invalid:params", "`p/{x}`"]);
}

#[tokio::test]
async fn an_export_takes_the_parts() {
    let family = "variables: {'teams/{team}/{Name}': {value: {file: 's/{team}/{name}'}, export: '{NAME}_{team}'}}";
    let got = named(&Rig::new(OWN_TEAM, family), &["teams/shop/1db-u.rl"]).await;
    assert_eq!(got["teams/shop/1db-u.rl"][1], "_1DB_U_RL_SHOP");
}

#[tokio::test]
async fn a_pattern_returns_no_injected_member() {
    let reads =
        |name: &str| format!("allow.inject(\"auth\") if claims.other\ndefine.auth.value := {name}");
    for protection in [
        "allow.inject(\"teams/shop/key\") if claims.other".to_owned(),
        "allow.inject(name) if { endswith(name, \"/key\"); claims.other }".to_owned(),
        "allow.inject(name) if { regex.match(`/k.y$`, name); claims.other }".to_owned(),
        "allow.inject(name) if name == $\"teams/{claims.other}/key\"".to_owned(),
        "allow.inject(name) if [name, claims.other] == [\"teams/shop/key\", 1]".to_owned(),
        reads("read(\"teams/shop/key\")"),
        reads("read(sprintf(\"teams/%s/key\", [claims.other]))"),
        reads("read(n) if n := concat(\"/\", [\"teams\", claims.other, \"key\"])"),
        reads("key(claims.other)\nkey(team) := read($\"teams/{team}/key\")"),
        reads("read(key_name)\nkey_name := $\"teams/{claims.other}/key\""),
    ] {
        let both = ["teams/shop/db", "teams/shop/key"];
        for pattern in
            [OWN_TEAM, "allow.read(_) if subject\n", "allow.read(_) := subject == \"job\"\n"]
        {
            let rig = Rig::new(&format!("{pattern}{protection}"), TEAMS);
            let got = named(&rig, &both).await;
            assert_eq!(got, json!({"teams/shop/db": "s/shop/db"}), "{pattern}{protection}");
            assert_eq!(rig.loaded(), ["s/shop/db"]);
        }
        for (caller, want) in [("job", json!("s/shop/key")), ("other", Json::Null)] {
            let literal = format!("allow.read(\"teams/shop/key\") if subject == \"{caller}\"");
            let rig = Rig::new(&format!("{OWN_TEAM}{protection}\n{literal}"), TEAMS);
            assert_eq!(named(&rig, &both).await["teams/shop/key"], want, "{protection}");
        }
    }
}

#[tokio::test]
async fn a_definition_reads_a_granted_member_in_a_check() {
    let rig = |name: &str, family: &str| {
        let policy = format!(
            "{OWN_TEAM}allow.internal(\"other\")\nallow.inject(\"auth\") if subject\ndefine.auth.value := {name}"
        );
        Rig::new(
            &policy,
            &format!("{family}  other: {{value: {{file: o}}}}\n  auth: {{hosts: '*'}}"),
        )
    };
    let own = rig(
        "read($\"teams/{claims.team}/key\") if subject else := fetch({\"url\": \"http://x\"})",
        TEAMS,
    );
    let decision = own.decide(request()).await;
    let granted = decision.record.granted.iter().map(|(name, grant)| (&**name, grant.name()));
    assert!(granted.eq([
        ("auth", "inject"),
        ("other", "internal"),
        ("teams/shop/key", "internal")
    ]));
    assert_eq!(describe(decision.outcome)["set"], json!({"x-ezoidc-auth": "s/shop/key"}));
    assert_eq!(own.loaded(), ["s/shop/key"]);

    let elsewhere = TEAMS.replace("'}}", "'}, hosts: other.example}");
    for (name, family) in [("teams/blue/key", TEAMS), ("teams/shop/key", &elsewhere)] {
        let rig = rig(&format!("read({name:?})"), family);
        assert_refused(&rig.check(request()).await, &["403 denied:variables"]);
        assert!(rig.loaded().is_empty());
    }
    let missing = rig("read(\"teams/shop/missing\") if subject else := \"open\"", TEAMS)
        .check(request())
        .await;
    assert_refused(&missing, &["503 unavailable:variable", "`teams/shop/missing`"]);
    let many = "concat(\"\", [read($\"teams/shop/{n}\") | some n in numbers.range(0, 32)])";
    assert_refused(&rig(many, TEAMS).check(request()).await, &["500", "more than 32"]);
}

#[tokio::test]
async fn a_definitions_result_is_not_cached_past_a_members_grant() {
    let policy = "allow.read(\"copy\") if subject\nallow.internal(\"teams/a/b\") if claims.team\ndefine.copy.value := read(\"teams/a/b\")";
    let rig = Rig::new(policy, TEAMS);
    assert_eq!(rig.variables().await, json!({"copy": "s/a/b"}));
    assert_eq!(describe(rig.call(r#"Bearer {"sub": "x"}"#, json!({})).await.outcome), json!({}));
}

#[tokio::test]
async fn a_member_never_has_an_ordinary_variables_id() {
    let absolute = std::path::absolute("s/key").unwrap();
    for (provider, family, plain) in [
        ("env", "S_{x}", "S_key"),
        ("file", "s/{x}", "./s//KEY"),
        ("file", "s/{x}", "s/other/../key"),
        ("file", "./s/{x}", absolute.to_str().unwrap()),
        ("aws.ssm", "/s/{x}", "/s/key:3"),
        ("aws.ssm", "/s/{x}:live", "arn:aws:ssm:eu-west-1:1:parameter/s/key"),
        ("kubernetes.secret", "s/{x}", "default/s/key"),
        ("kubernetes.secret", "default/{x}/k", "key/k"),
        ("vault", "/kv/s#{x}", "kv/s#key"),
    ] {
        let variables = format!(
            "variables:\n  'f/{{x}}': {{value: {{{provider}: '{family}'}}}}\n  plain: {{value: {{{provider}: '{plain}'}}}}"
        );
        let rig = Rig::new("allow.read(name) if { startswith(name, \"f/\"); subject }", &variables);
        assert_eq!(named(&rig, &["f/key"]).await, json!({}), "{family} {plain}");
        assert!(rig.snapshot.router.variable_policy().families().member("f/other").is_some());
    }
}
