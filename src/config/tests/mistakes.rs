//! Which mistakes in a policy are errors, and which are warnings.

use super::*;

const CALLER: &str = "if subject == \"job\"";

/// Loads a policy, and returns `error`, `warning` or `clean`, with the diagnostics.
fn verdict(policy: &str, rest: &str) -> (&'static str, String) {
    let issuers = "audience: us\nissuers: {github: {issuer: 'https://ci.example'}}";
    let text = format!("policy: {}\n{issuers}\n{rest}", serde_json::json!(policy));
    let (snapshot, found) = load_files(&[
        ("config.yaml", text.as_bytes()),
        ("data.json", br#"{"lists": {"banned": {}}}"#),
        ("bundle/.manifest", b"{}"),
        ("bundle/data.json", b"{}"),
    ]);
    let verdict = match (snapshot, found.is_empty()) {
        (None, _) => "error",
        (Some(_), false) => "warning",
        (Some(_), true) => "clean",
    };
    (verdict, found)
}

#[track_caller]
fn assert_verdict(policy: &str, rest: &str, want: &str, part: &str) {
    let (got, found) = verdict(&policy.replace("CALLER", CALLER), rest);
    assert!(
        got == want && found.contains(part),
        "{policy}\n{rest}\nis {got}, not {want}:\n{found}"
    );
}

#[test]
fn a_mistake_is_an_error_if_it_is_certain_and_loosens_access() {
    for (policy, want, part) in [
        (r#"allow.read("a") if { isuer = "github"; subject }"#, "error", "did you mean `issuer`?"),
        (r#"allow.read("a") if { branch = "main"; subject }"#, "error", "always holds"),
        (r#"allow.read("a") if subjet = claims.actor"#, "error", "did you mean `subject`?"),
        (r#"allow.read("a") if actor = claims.actor"#, "warning", "compares nothing"),
        (r#"allow.read("a") if not data.baned[subject]"#, "error", "`data.baned`"),
        (r#"allow.read("a") if not data.lists.baned[subject]"#, "error", "did you mean `banned`?"),
        ("allow.read(\"a\") if not is_out\nis_out if data.baned[subject]", "error", "`data.baned`"),
        ("deny.request if data.baned[subject]", "error", "`data.baned`"),
        (r#"allow.read("a") if data.admins[subject]"#, "warning", "`data.admins`"),
        (r#"allow.read("a") if { subject; not data.lists.frozen }"#, "warning", "frozen"),
        (r#"allow.read("a") if not data.lists.banned[subject]"#, "clean", ""),
        (
            "allow.request if count(out) == 0\nout contains 1 if data.baned[subject]",
            "error",
            "baned",
        ),
        ("deny_request CALLER", "error", "write `deny.request if"),
        ("denied CALLER", "error", "write `deny.request if"),
        ("allow_request CALLER", "error", "did you mean `allow.request`?"),
        ("deny.request CALLER\nallow.read(\"a\")", "warning", "that `deny.request` spares"),
        ("allow.inject(n) if n in claims.all\nallow.read(_) CALLER", "warning", "only to others"),
        ("deny CALLER", "error", "write `deny.request if"),
        ("deny contains \"no\" CALLER", "error", "write `deny.request if"),
        ("deny.read(\"a\") CALLER", "error", "write `deny.request if"),
        ("deny.requets CALLER", "error", "write `deny.request if"),
        ("dney.request CALLER", "error", "write `deny.request if"),
        ("deny CALLER\nunused if not deny", "error", "write `deny.request if"),
        ("deny.request(_) CALLER", "error", "takes no arguments"),
        ("deny CALLER\nallow.read(\"a\") if not deny", "clean", ""),
        ("deny.request if read(\"a\") == subject", "error", "`read` is undefined"),
        ("allow.reqeust CALLER", "error", "did you mean `allow.request`?"),
        ("alow.inject(\"a\") CALLER", "error", "did you mean `allow.inject`?"),
        ("allow.raed(\"a\") CALLER", "warning", "did you mean `allow.read`?"),
        ("allow.reads(_) CALLER\nallow.read(name) if allow.reads(name)", "clean", ""),
        (r#"defien.a.value := "x""#, "error", "did you mean `define`?"),
        (r#"define.a.vaule := "x""#, "error", "did you mean `value`?"),
        (r#"define.a := "x""#, "error", "not an object"),
        (r#"define.new := {"value": "x", "host": "a.example"}"#, "error", "did you mean `hosts`?"),
        (r#"define.new.vaule := "x""#, "warning", "did you mean `value`?"),
        ("allow.request if { subject; not input.request.header.x }", "error", "`headers`"),
        ("allow.request if { subject; input.request.header.x }", "warning", "`headers`"),
        (r#"allow.request if { subject; issuer != "gihtub" }"#, "error", "did you mean `github`?"),
        (r#"deny.request if issuer == "https://ci.example""#, "error", "no issuer named"),
        (r#"allow.request if { subject; issuer == "gihtub" }"#, "warning", "no issuer named"),
        ("allow.request CALLER\nallow.read(\"a\")", "error", "only `allow.request` guards"),
        ("allow.request CALLER\nallow.read(_) if issuer == \"github\"", "error", "REST ignore"),
        ("allow.request if issuer == \"github\"\nallow.read(\"a\")", "error", "REST ignore"),
        ("allow.request CALLER\nallow.read(\"a\") if allow.request", "clean", ""),
        ("allow.request\nallow.read(\"a\")", "warning", "any valid token gets it"),
        (r#"allow.read("a")"#, "warning", "looks at no claim"),
        ("allow.read(\"none\") CALLER", "warning", "there is no variable"),
    ] {
        assert_verdict(policy, "variables: {a: 1}\npolicy_files: [data.json]", want, part);
    }
}

#[test]
fn what_a_store_or_a_bundle_could_mend_is_a_warning() {
    let store = "admin: {key: a-long-and-random-admin-key}";
    let banned = "allow.request if not data.baned[subject]";
    assert_verdict(banned, store, "warning", "`data.baned`");
    assert_verdict(banned, "policy_files: [bundle]", "warning", "`data.baned`");

    let routes =
        "variables: {a: {value: 1, hosts: a.example}}\nroutes:\n- {id: open, uri: /*, plugins: {}}";
    for (policy, rule) in [
        ("allow.request CALLER", "`allow.request`"),
        ("allow.inject(\"a\") CALLER", "`allow.inject`"),
    ] {
        assert_verdict(policy, routes, "error", rule);
        assert_verdict(policy, &format!("{routes}\n{store}"), "warning", rule);
        let off = "- {id: off, uri: /a, status: 0, plugins: {ezoidc: {}}}";
        assert_verdict(policy, &format!("{routes}\n{off}"), "clean", "");
    }
    assert_verdict("allow.read(\"a\") CALLER", routes, "clean", "");
    assert_verdict("deny.request CALLER", routes, "warning", "`deny.request`");
}

#[test]
fn injecting_a_variable_without_hosts_beside_one_with_them_is_an_error() {
    let variables =
        |db| format!("variables: {{key: {{value: k, hosts: a.example}}, shop/db: {db}}}");
    let listed = "routes: [{uri: /*, plugins: {ezoidc: {variables: [shop/*]}}}]";
    for inject in [
        "allow.inject(\"shop/db\") CALLER",
        "allow.inject(_) CALLER",
        "allow.inject(n) if n in all[subject]\nall := {\"job\": [\"shop/db\"]}",
        r#"allow.inject(name) if name == $"{claims.team}/db""#,
    ] {
        assert_verdict(inject, &variables("d"), "error", "`shop/db` has no `hosts`");
        assert_verdict(inject, &variables("{value: d, hosts: '*'}"), "clean", "");
        assert_verdict(inject, &variables("{value: d, header: false}"), "clean", "");
        assert_verdict(inject, &format!("{}\n{listed}", variables("d")), "clean", "");
    }
}

#[test]
fn a_computed_name_draws_warnings_only_about_names_that_it_can_be() {
    let variables = "variables: {shop/db: {value: d, hosts: a.example}, region: r}";
    let inject = r#"allow.inject(name) if name == $"{claims.team}/db""#;
    assert_verdict(&format!("{inject}\nallow.read(\"region\") CALLER"), variables, "clean", "");
    assert_verdict(&format!("{inject}\nallow.read(_) CALLER"), variables, "warning", "`shop/db`");
    let read = r#"allow.read(name) if name == sprintf("%s/db", [claims.team])"#;
    let variables = "variables: {shop/db: d, key: {value: k, hosts: a.example}}";
    assert_verdict(&format!("{read}\nallow.inject(\"key\") CALLER"), variables, "clean", "");
}

#[test]
fn a_reference_is_no_variables_value() {
    for value in [
        "'$env://KEY'",
        "{value: 'Bearer $ENV://KEY'}",
        "'$secret://vault/1/a/b'",
        "'${{KEY}}'",
        "'$env:KEY'",
    ] {
        assert_verdict("", &format!("variables: {{a: {value}}}"), "error", "{env: NAME}");
    }
    assert_verdict("", "variables: {a: {value: {string: '$env://KEY'}}}", "clean", "");
}

#[test]
fn an_issuer_with_entras_placeholder_draws_a_warning() {
    let config =
        "audience: us\nissuers: {entra: {issuer: 'https://login.example/{tenantid}/v2.0'}}";
    let (snapshot, found) = load_files(&[("config.yaml", config.as_bytes())]);
    assert!(snapshot.is_some() && found.contains("write your tenant's id"), "{found}");
}
