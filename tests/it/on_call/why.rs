//! From a request's id to its line.

use super::*;

const POLICY: &str = r#"policy: |
  allow.request if {
    claims.team in data.teams
    input.request.path != "/closed"
  }
  allow.read("db") if { claims.sub == "job"; params.stage == "prod" }
variables: {db: {value: {env: DEPLOY_KEY}}}
"#;

async fn node_with(config: &str, admin: &str) -> (Node, Issuer) {
    let issuer = Issuer::start("").await;
    (Node::start(&format!("{config}{}", issuer.trusted()), admin).await, issuer)
}

/// Sends many Checks over one connection.
async fn flood(node: &Node, count: usize, headers: &[(&str, &str)]) {
    let client = AuthorizationClient::new(channel(&node.authz).await);
    for _ in 0..count / 20 {
        let one = |_| async { client.clone().check(request("/", headers)).await.unwrap() };
        futures_util::future::join_all((0..20).map(one)).await;
    }
}

#[tokio::test]
async fn a_denial_is_explained_by_the_policy_and_data_of_its_time() {
    let (node, issuer) = node_with(POLICY, "").await;
    node.call("PUT /v1/data/teams", r#"["shop"]"#).await;
    let token = issuer.token(&json!({"team": "billing"}));
    assert_eq!(send(&node, "/", &token, "first").await, 403);
    node.call("PUT /v1/data/teams", r#"["shop", "billing"]"#).await;
    assert_eq!(send(&node, "/closed", &token, "second").await, 403);
    let config = std::fs::read_to_string(node.path("config.yaml")).unwrap();
    std::fs::write(
        node.path("config.yaml"),
        format!("# A line.\n{}", config.replace("/closed", "/other")),
    )
    .unwrap();
    node.process.nth_logged("reloaded the configuration", 1).await;
    assert_eq!(send(&node, "/closed", &token, "third/?#").await, 200);
    issuer.publish(None);

    let first = says(&node, "why first").await;
    assert_has(
        &first,
        &[
            "DENY 403",
            "config.yaml:3: claims.team in data.teams",
            r#"claims.team is "billing""#,
            r#"data.teams is ["shop"]"#,
        ],
    );
    assert_has(
        &says(&node, "why second").await,
        &[r#"config.yaml:4: input.request.path != "/closed""#],
    );
    assert_has(&says(&node, "why third/?#").await, &["ALLOW", "✓ allow.request  (config.yaml:3)"]);
    let found = json_of(&node, "why first").await;
    let failed = &found["decisions"][0]["steps"][1]["rules"][0]["failed"];
    assert_eq!(failed["location"], "config.yaml:3", "{found}");
    let by_decision = format!("why {}", found["decisions"][0]["decision_id"].as_str().unwrap());
    assert_eq!(json_of(&node, &by_decision).await, found);
    // A replay is no decision.
    assert_eq!(node.process.logged("decision").len(), 3);

    let call = http().post(format!("http://{}/ezoidc/1.0/variables", node.public));
    let call = call.bearer_auth(&token).body(r#"{"params": {"stage": "test"}}"#);
    assert_eq!(call.send().await.unwrap().status(), 200);
    let id = json_of(&node, "tail --no-follow -n 1").await["request_id"].clone();
    let explained = says(&node, &format!("why {}", id.as_str().unwrap())).await;
    assert_has(&explained, &["a Variables call", r#"params.stage is "test""#]);
}

#[tokio::test]
async fn a_denial_outlasts_allowed_traffic_and_bad_tokens() {
    let (node, issuer) = node_with(POLICY, "").await;
    node.call("PUT /v1/data/teams", r#"["shop"]"#).await;
    let token = issuer.token(&json!({"team": "shop"}));
    assert_eq!(
        [send(&node, "/closed", &token, "denied").await, send(&node, "/", &token, "allowed").await],
        [403, 200]
    );
    let (bearer, padding) = (format!("Bearer {token}"), "a".repeat(30_000));
    flood(&node, 100, &[("authorization", &bearer), ("x-padding", &padding)]).await;
    flood(&node, 60, &[("authorization", "Bearer forged"), ("x-padding", &padding)]).await;
    assert_has(&says(&node, "why denied").await, &[r#"input.request.path is "/closed""#]);
    assert_fails(&node, VIEWER, "why allowed", "but allows only since").await;

    let large =
        [("authorization", &*bearer), ("x-request-id", "large"), ("x-padding", &padding.repeat(3))];
    assert_eq!(node.status("/closed", &large).await, 403);
    assert_has(&says(&node, "why large").await, &["DENY 403", "too large to keep"]);
}

#[tokio::test]
async fn it_says_why_it_cannot_know_and_calls_nobody() {
    let service = crate::support::recorder::Recorder::start(async |_| {
        crate::support::recorder::json_reply(200, &json!({"ok": false}))
    })
    .await;
    let route = |name: &str, condition: &str| {
        let rego = format!("package p\nallow if {condition}");
        json!({"uri": format!("/{name}"), "plugins": {"opa": {"input": "envoy", "policy": "p/allow", "rego": rego}}})
    };
    let call = format!(r#"http.send({{"method": "GET", "url": "{}"}}).body.ok"#, service.url);
    let cases = [
        ("call", &*call, "the answer of another service"),
        (
            "token",
            r#"input.attributes.request.http.headers.authorization == "a""#,
            "reads a credential",
        ),
        ("chance", r#"rand.intn("a", 5) > 9"#, "uses chance"),
        (
            "plain",
            r#"input.attributes.request.http.headers["x-team"] == "shop""#,
            r#"is "billing""#,
        ),
    ];
    let mut routes: Vec<_> =
        cases.iter().map(|(name, condition, _)| route(name, condition)).collect();
    routes.push(json!({"uri": "/key", "plugins": {"key-auth": {}}}));
    let node = Node::start(&format!("routes: {}", json!(routes)), "").await;
    for (name, _, part) in cases {
        let headers =
            [("authorization", "Bearer a-token"), ("x-request-id", name), ("x-team", "billing")];
        assert_eq!(node.status(&format!("/{name}"), &headers).await, 403);
        let explained = says(&node, &format!("why {name}")).await;
        assert_has(&explained, &["DENY 403 denied:opa", part]);
        assert_eq!(explained.contains("fails at"), name == "plain", "{explained}");
    }
    assert_eq!(service.seen().len(), 1);
    assert_eq!(send(&node, "/key", "none", "key").await, 401);
    let explained = says(&node, "why key").await;
    assert!(
        explained.contains("no credential") && !explained.contains("cannot be known"),
        "{explained}"
    );
}

#[tokio::test]
async fn a_replay_knows_the_consumer_and_spends_no_quota() {
    let config = r#"
policy: 'allow.request if input.consumer.labels.plan == "gold"'
routes: [{uri: /*, plugins: {key-auth: {}, ezoidc: {identity: [consumer]}, limit-count: {count: 2, time_window: 600}}}]
consumers:
  - {username: ana, labels: {plan: gold}, plugins: {key-auth: {key: key-of-ana}}}
  - {username: bo, labels: {plan: free}, plugins: {key-auth: {key: key-of-bo}}}"#;
    let node = Node::start(config, "").await;
    for (name, status, part) in
        [("bo", 403, r#"plan is "free""#), ("ana", 200, "limit-count limit: passed")]
    {
        let headers = [("apikey", &*format!("key-of-{name}")), ("x-request-id", name)];
        assert_eq!(node.status("/", &headers).await, status);
        assert_has(&says(&node, &format!("why {name}")).await, &[part]);
    }
    assert_eq!(node.as_consumer("ana").await, 200);
}

#[tokio::test]
async fn no_secret_shows_in_a_line_or_a_value() {
    let config = r#"policy: |
  packed := base64.encode(data.stock.word)
  allow.request if input.request.path == sprintf("%s%s", [concat("", ["/" | some _ in numbers.range(1, 230)]), data.stock.word])
  allow.request if upper(data.stock.word) == input.request.path
  allow.request if packed == input.request.path
  allow.request if input.request.headers["x-note"] == "value-of-the-deploy-key "
  allow.request if input.request.path == "/defined"
  allow.inject("made") if claims.team
  allow.internal("literal") if true
  define.made.value := concat("", [data.stock.word, upper(read("literal"))]) if lower(read("literal")) == "other"
variables: {literal: A-Literal-Secret, db: {value: {env: DEPLOY_KEY}}}
"#;
    let (node, issuer) = node_with(config, "").await;
    node.call("PUT /v1/data/stock", r#"{"word": "hidden-in-the-data"}"#).await;
    let token = format!("Bearer {}", issuer.token(&json!({"team": "shop"})));
    for (path, status, part) in
        [("/", 403, "fails at config.yaml:4"), ("/defined", 200, "attach: passed")]
    {
        let headers = [
            ("authorization", &*token),
            ("x-request-id", path),
            ("x-note", "value-of-the-deploy-key"),
        ];
        assert_eq!(node.status(path, &headers).await, status);
        let shown = says(&node, &format!("why {path}")).await;
        assert_has(&shown, &[part]);
        let shown = (shown + &says(&node, &format!("why {path} -f json")).await).to_lowercase();
        for secret in ["hidden-", "aglkzgvu", "literal-secret", "of-the-deploy"] {
            assert!(!shown.contains(secret), "{secret} is in:\n{shown}");
        }
    }
}

#[tokio::test]
async fn each_server_and_log_is_searched() {
    let config = POLICY.replace("data.teams", r#"["shop"]"#)
        + "decision_log: {path: decisions.jsonl, include_input: true}\n";
    let ((node, issuer), (other, _)) = (node_with(&config, "").await, node_with(&config, "").await);
    assert_eq!(send(&node, "/", &issuer.token(&json!({"team": "billing"})), "a\"b").await, 403);
    node.decisions(1).await;
    let line = r#"claims.team is "billing""#;
    let (code, output, _) = ask(&[&node, &other], VIEWER, "why a\"b --log decisions.jsonl").await;
    assert!(code == 0 && output.matches(line).count() == 1, "{output}");
    other.process.signal("KILL");
    let (code, output, errors) = ask(&[&other, &node], VIEWER, "why a\"b").await;
    assert!(
        code == 0 && output.contains(line) && errors.contains(&other.admin),
        "{output}{errors}"
    );

    let server_log = node.process.output();
    let files = node.kill().await;
    let offline = |arguments: &str| run(files.path(), &format!("why {arguments}"));
    assert_has(&offline("a\"b --log decisions.jsonl").1, &[line, "decisions.jsonl:1"]);
    assert_eq!(offline("absent --log decisions.jsonl").0, 1);
    std::fs::write(files.path().join("server.log"), server_log).unwrap();
    assert_has(&offline("a\"b --log server.log").1, &["DENY 403", "include_input"]);
    let edited =
        std::fs::read_to_string(files.path().join("config.yaml")).unwrap().replace("shop", "sales");
    std::fs::write(files.path().join("edited.yaml"), edited).unwrap();
    let (_, stale) = offline("a\"b -c edited.yaml --log decisions.jsonl");
    assert!(stale.contains("give the files of that time") && !stale.contains("sales"), "{stale}");
}

#[tokio::test]
async fn what_is_computed_from_a_definitions_data_is_masked_and_the_input_is_not() {
    let config = r#"policy: |
  given := input.request.path
  reversed(text) := strings.reverse(text)
  is_given(text) if text == given
  half := split(data.vault.pair, ":")[0]
  allow.request if { [_, word] := split(data.vault.pair, ":"); word == given }
  allow.request if { loud := upper(data.vault.pair); loud == given }
  allow.request if data.vault.pin == count(given)
  allow.request if { some part in split(data.vault.pair, ":"); is_given(reversed(part)) }
  allow.request if { split(data.vault.pair, "-", parts); parts[0] == half }
  allow.request if { parts := {part | some part in split(data.vault.pair, ":")}; parts[one]; one = given }
  allow.request if input.request.headers["x-api-key"] == "inline-pass"
  allow.request if { keys := {"listed-pass"}; object.get(input.request.headers, "x-api-key", "") in keys }
  allow.request if reversed(claims.plan) == "dlog"
  allow.inject("made") if claims.plan
  define.made.value := json.marshal(data.vault)
"#;
    let (node, issuer) = node_with(config, "").await;
    node.call("PUT /v1/data/vault", r#"{"pair": "zork:qu-uxx", "pin": 987654, "plan": "free"}"#)
        .await;
    assert_eq!(send(&node, "/", &issuer.token(&json!({"plan": "free"})), "a").await, 403);
    let shown = json_of(&node, "why a").await["decisions"][0]["steps"].to_string().to_lowercase();
    assert_has(&shown, &[r#"\"free\""#, r#"\"eerf\""#, "config.yaml:13"]);
    for secret in ["zork", "kroz", "uxx", "xxu", "987654", "-pass"] {
        assert!(!shown.contains(secret), "{secret} is in:\n{shown}");
    }
}

#[tokio::test]
async fn passing_the_headers_on_is_not_reading_a_credential() {
    for (condition, part) in [
        (r#"object.get(input.request.headers, "x-env", "") == "prod""#, "fails at"),
        (r#"object.get(input, ["request", "headers", "x-env"], "") == "prod""#, "fails at"),
        (r#"{ all := input.request.headers; all["x-env"] == "prod" }"#, "fails at"),
        (r#"object.get(object.get(input, "request", {}), "method", "") == "PUT""#, "fails at"),
        (r#"{ some value in input.request.headers; value == "b" }"#, "in `input.request.headers`"),
        (
            r#"object.get(input.request.headers, claims.sub, "") == "a""#,
            "in `input.request.headers`",
        ),
        (
            r#"object.get(input.request, "headers", {}).authorization == "a""#,
            "in `input.request.headers.authorization`",
        ),
    ] {
        let (node, issuer) =
            node_with(&format!("policy: |\n  allow.request if {condition}\n"), "").await;
        assert_eq!(send(&node, "/", &issuer.token(&json!({})), "a").await, 403);
        assert_has(&says(&node, "why a").await, &[part]);
    }
}

#[tokio::test]
async fn a_deny_rule_shows_what_made_it_hold_and_a_bad_token_its_cause() {
    let config = r#"policy: |
  deny.request if {
    some group in claims.groups
    startswith(group, "ex-")
  }
  allow.request if claims.sub == "other"
"#;
    let (node, issuer) = node_with(config, "").await;
    for (id, groups) in [("held", json!(["a", "ex-b", "ex-c"])), ("other", json!(["a"]))] {
        assert_eq!(send(&node, "/", &issuer.token(&json!({"groups": groups})), id).await, 403);
    }
    let line = "holds at config.yaml:4: startswith(group, \"ex-\")\n      group is \"ex-b\"";
    assert_has(&says(&node, "why held").await, &[line]);
    assert!(!says(&node, "why other").await.contains("deny.request"));
    assert_eq!(node.status("/", &[("x-request-id", "none")]).await, 401);
    assert!(json_of(&node, "why none").await["decisions"][0]["detail"].is_string());
}
