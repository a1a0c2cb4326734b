//! `shadow`, `replay` and `dry_run`.

use super::*;
use crate::support::recorder::Recorder;
use axum::response::IntoResponse;

const OUTPUTS: &str =
    "decision_log: {path: decisions.jsonl, include_input: true}\nshadow: {config: candidate.yaml}";

/// Serves `config`, beside a candidate with these replacements.
async fn shadowed(config: &str, changes: &[(&str, &str)]) -> Node {
    let candidate = changes.iter().fold(config.to_owned(), |text, (old, new)| {
        assert!(text.contains(old), "{old}");
        text.replace(old, new)
    });
    Node::start_with(&format!("{config}\n{OUTPUTS}"), "", &[("candidate.yaml", &candidate)]).await
}

/// How many of the shadow's comparisons were the same, different and unrepeatable.
async fn assert_shadow(node: &Node, counts: [usize; 3]) {
    for (result, count) in ["same", "different", "unrepeatable"].into_iter().zip(counts) {
        node.shows(&format!(r#"shadow_decisions_total{{result="{result}"}} {count}"#)).await;
    }
}

/// The exit code, the same three counts, and the report.
async fn replay(node: &Node, decisions: usize) -> (i32, [u64; 3], Value) {
    node.decisions(decisions).await;
    let (code, text) = run(node.folder.path(), "replay -c candidate.yaml -f json decisions.jsonl");
    let report: Value =
        serde_json::Deserializer::from_str(&text).into_iter().next().unwrap().expect(&text);
    (code, ["same", "different", "unrepeatable"].map(|name| report[name].as_u64().unwrap()), report)
}

fn changes(report: &Value) -> Vec<String> {
    let describe = |change: &Value| {
        format!("{} -{} +{}", change["callers"][0]["caller"], change["lost"], change["gained"])
            .replace('"', "")
    };
    let mut all: Vec<_> = report["changes"].as_array().unwrap().iter().map(describe).collect();
    all.sort();
    all
}

#[tokio::test]
async fn a_team_that_loses_access_is_caught_by_shadow_and_replay() {
    let (issuer, read) = (Issuer::start("").await, |name: &str| {
        std::fs::read_to_string(repository(&format!("examples/replay/{name}"))).unwrap()
    });
    let local = |name| {
        read(name)
            .replace("https://token.actions.githubusercontent.com", &issuer.url)
            .replace("deploy.example", "api.example")
    };
    let node = Node::start_with(
        &local("config.yaml"),
        "",
        &[("candidate.yaml", &local("candidate.yaml"))],
    )
    .await;
    for (repository, status) in
        [("shop", 200), ("billing", 200), ("billing", 200), ("invoices", 200), ("blog", 403)]
    {
        let token = issuer.token(&json!({"sub": format!("repo:acme/{repository}"), "repository": format!("acme/{repository}")}));
        assert_eq!(
            node.status("/", &[("authorization", &format!("Bearer {token}"))]).await,
            status
        );
    }
    assert_shadow(&node, [2, 3, 0]).await;
    let line = node.process.nth_logged("shadow differs", 1).await;
    assert_eq!(
        json!([line["subject"], line["lost"]]),
        json!(["repo:acme/billing", ["access", "inject deploy_key"]])
    );

    node.decisions(5).await;
    let session = &blocks("docs/guides/policy-changes.md", "console")[0];
    let (command, shown) = session.trim_start_matches("$ ezauthz ").split_once('\n').unwrap();
    assert_eq!(run(node.folder.path(), command), (1, shown.to_owned()));
    // The example's own log is of the first format, and is never written again.
    assert_eq!(run(&repository("examples/replay"), command), (1, shown.to_owned()));
    assert_eq!(run(&repository("examples/replay"), "replay -c config.yaml decisions.jsonl").0, 0);
}

#[tokio::test]
async fn a_log_is_read_as_people_keep_it() {
    let read = |name| std::fs::read_to_string(repository("examples/replay").join(name)).unwrap();
    let log = read("decisions.jsonl");
    let cut = log.get(..log.len() - 20).unwrap();
    let folder = folder(&[
        ("config.yaml", &read("config.yaml")),
        ("saved", &format!("\u{feff}{}{{\"message\": \"ready\"}}", log.replace('\n', "\r\n\r\n"))),
        ("cut", cut),
        ("plain", &log.replace("\"input\":", "\"other\":")),
        ("later", &log.replace("\"format\":1", "\"format\":3")),
        ("empty", ""),
    ]);
    let mut packed = flate2::write::GzEncoder::new(
        std::fs::File::create(folder.path().join("packed")).unwrap(),
        flate2::Compression::fast(),
    );
    std::io::Write::write_all(&mut packed, log.as_bytes()).unwrap();
    packed.finish().unwrap();
    let wide: Vec<u8> =
        format!("\u{feff}{log}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    std::fs::write(folder.path().join("utf-16"), wide).unwrap();
    for (logs, code, part) in [
        ("utf-16", 0, "5 decisions: 5 the same"),
        (
            "saved packed",
            0,
            "10 decisions: 10 the same, 0 different, 0 not repeated; 1 other line skipped",
        ),
        ("cut", 3, "cut short, or is not JSON: 1 request, first at cut:5"),
        ("plain", 3, "`include_input` was off: 5 requests"),
        ("later", 3, "upgrade"),
        ("empty", 1, "no decision"),
        ("absent", 1, "cannot read absent"),
    ] {
        let outcome = run(folder.path(), &format!("replay {logs}"));
        assert!(outcome.0 == code && outcome.1.contains(part), "{outcome:?}");
    }
}

#[tokio::test]
async fn tokens_keep_their_verdicts_and_grants_are_compared() {
    let (issuer, stranger) = (Issuer::start("").await, Issuer::start("").await);
    let config = r#"
policy: |
  allow.inject("a") if subject == "job"
  allow.read("b") if params.stage == "test"
  allow.read("minted") if subject == "minter"
  define.minted.value := json.unmarshal(read("json")).a
  allow.internal("json") if subject == "minter"
variables: {a: {value: one, hosts: [api.example.com]}, b: two, json: {value: {file: value.json}}}
"#;
    let more = format!("issuers:\n  new: {{issuer: '{}'}}\n", stranger.url);
    let edits = [
        ("allow.inject", "allow.read"),
        ("issuers:\n", &*more),
        (
            "audience: https://ezauthz.example.com",
            "audience: [other, 'https://ezauthz.example.com']",
        ),
    ];
    let node = shadowed(&format!("{config}{}", issuer.trusted()), &edits).await;
    std::fs::write(node.path("value.json"), r#"{"a": "x"}"#).unwrap();
    let forged = format!(
        "{}.{}",
        issuer.token(&json!({})).rsplit_once('.').unwrap().0,
        stranger.token(&json!({})).rsplit_once('.').unwrap().1
    );
    for token in [
        issuer.token(&json!({})),
        issuer.token(&json!({"aud": "other"})),
        issuer.token(&json!({"exp": 1})),
        issuer.token(&json!({"sub": "minter"})),
        forged,
        "junk".to_owned(),
        stranger.token(&json!({})),
    ] {
        node.status("/", &[("authorization", &format!("Bearer {token}"))]).await;
    }
    let url = format!("http://{}/ezoidc/1.0/variables", node.public);
    let call = http().post(url).bearer_auth(issuer.token(&json!({"sub": "other"})));
    assert!(
        call.body(r#"{"params": {"stage": "test", "password": "hidden"}}"#)
            .send()
            .await
            .unwrap()
            .text()
            .await
            .unwrap()
            .contains("two")
    );
    assert_shadow(&node, [5, 2, 1]).await;
    let (code, counts, report) = replay(&node, 8).await;
    assert_eq!((code, counts), (1, [5, 2, 1]), "{report}");
    assert_eq!(
        changes(&report),
        ["anonymous -[] +[access,read a]", "job (ci) -[inject a] +[read a]"]
    );
    assert!(!json!(node.decisions(8).await).to_string().contains("hidden"));
}

#[tokio::test]
async fn a_replay_calls_nothing_and_spends_no_quota() {
    let service = Recorder::start(async |_| "".into_response()).await;
    let config = format!(
        "
routes:
- {{id: same, uri: /same, plugins: {{key-auth: {{}}, limit-count: {{count: 2, time_window: 600}}}}}}
- {{id: less, uri: /less, plugins: {{limit-count: {{count: 9, time_window: 600, counter_id: c}}}}}}
- {{id: ask, uri: /ask, plugins: {{forward-auth: {{uri: '{0}/a'}}}}}}
- {{id: other, uri: /other, plugins: {{forward-auth: {{uri: '{0}/b'}}}}}}
- {{id: cookie, uri: /cookie, vars: [[cookie_plan, '==', gold]], plugins: {{}}}}
consumers:
- {{username: ana, plugins: {{key-auth: {{key: key-of-ana}}}}}}
- {{username: bo, plugins: {{key-auth: {{key: key-of-bo}}}}}}",
        service.url
    );
    let node = shadowed(
        &config,
        &[("count: 9", "count: 1"), ("/b'", "/c'"), ("{key-auth: {key: key-of-bo}}", "{}")],
    )
    .await;
    node.add_consumer("cy").await;
    for (name, status) in [("bo", 200), ("cy", 200), ("ana", 503), ("dee", 401)] {
        assert_eq!(node.status("/same", &[("apikey", &format!("key-of-{name}"))]).await, status);
    }
    for path in ["/less", "/less", "/less", "/ask", "/other", "/cookie"] {
        assert_eq!(node.status(path, &[("cookie", "plan=gold")]).await, 200);
    }
    assert_shadow(&node, [6, 3, 1]).await;
    node.shows(r#"limit_requests_total{store="memory",result="admitted"} 5"#).await;
    let (_, counts, report) = replay(&node, 10).await;
    // Without `--stored`, the candidate lacks `cy`.
    assert_eq!(counts, [2, 4, 4], "{report}");
    assert_eq!(changes(&report), ["anonymous -[access] +[]", "consumer bo -[access] +[]"]);
    assert_eq!(service.seen().len(), 2);
}

#[tokio::test]
async fn a_providers_user_is_judged_by_the_candidates_rules() {
    let issuer = Issuer::start("").await;
    let discovery =
        json!({"issuer": issuer.url, "jwks_uri": format!("{}/keys", issuer.url)}).to_string();
    let provider =
        Recorder::start(move |_| std::future::ready(discovery.clone().into_response())).await;
    let config = format!(
        "routes: [{{uri: /*, plugins: {{acl: {{allow_labels: {{groups: [shop, billing]}}}}, openid-connect: {{client_id: a,
        discovery: '{}/.well-known/openid-configuration', bearer_only: true, use_jwks: true, required_scopes: [read]}}}}}}]",
        provider.url
    );
    let node =
        shadowed(&config, &[("shop, billing", "shop"), (", required_scopes: [read]", "")]).await;
    for (sub, group, scope, status) in
        [("a", "shop", "read", 200), ("b", "billing", "read", 200), ("c", "shop", "", 403)]
    {
        let token =
            issuer.token(&json!({"aud": "a", "sub": sub, "groups": [group], "scope": scope}));
        assert_eq!(
            node.status("/", &[("authorization", &format!("Bearer {token}"))]).await,
            status
        );
    }
    assert_eq!(node.status("/", &[("authorization", "Bearer junk")]).await, 401);
    assert_shadow(&node, [2, 2, 0]).await;
    let expected = [
        format!("b (oidc:{}) -[access] +[]", issuer.url),
        format!("c (oidc:{}) -[] +[access]", issuer.url),
    ];
    assert_eq!(changes(&replay(&node, 4).await.2), expected);
}

#[tokio::test]
async fn no_change_of_the_outcome_passes_for_the_same() {
    let config = r#"
policy: |
  allow.inject(name) if { name in {"made", "plain"}; input.route == name }
  allow.inject("file") if input.route == "plain"
  allow.internal("file") if input.route == "made"
  define.made.value := read("file")
variables: {file: {value: {env: DEPLOY_KEY}, header: x-file}, plain: {value: a, header: x-plain}}
routes:
- {id: made, uri: /made, plugins: &both {key-auth: {}, ezoidc: {identity: consumer}}}
- {id: plain, uri: /plain, plugins: *both}
- {uri: /jwt, plugins: {jwt-auth: {}}}
- {uri: /*, plugins: {key-auth: {}}}
consumers:
- {username: ana, plugins: {key-auth: {key: key-of-ana}, jwt-auth: {key: app, secret: s}}}
- {username: bo, plugins: {key-auth: {key: key-of-bo, expires_at: 1}}}
"#;
    let key = jsonwebtoken::EncodingKey::from_secret(b"s").unwrap();
    let token =
        jsonwebtoken::encode(&jsonwebtoken::Header::default(), &json!({"key": "app"}), &key)
            .unwrap();
    let (ana, different, unknown) = (("apikey", "key-of-ana"), [0, 1, 0], [0, 0, 1]);
    for (edit, path, header, shadow, replayed) in [
        (
            ("jwt-auth: {}", "jwt-auth: {claims_to_verify: [exp]}"),
            "/jwt",
            ("authorization", &*token),
            different,
            unknown,
        ),
        ((", expires_at: 1", ""), "/", ("apikey", "key-of-bo"), different, unknown),
        (
            ("read(\"file\")", "read(\"file\") if input.request.method == \"PUT\""),
            "/made",
            ana,
            unknown,
            unknown,
        ),
        (("x-plain", "x-file"), "/plain", ana, different, different),
        (("uri: /*", "uri: /other/*"), "/key-of-ana/a", ana, different, unknown),
    ] {
        let node = shadowed(config, &[edit]).await;
        node.status(path, &[header]).await;
        assert_shadow(&node, shadow).await;
        assert_eq!(replay(&node, 1).await.1, replayed.map(|count| count as u64), "{edit:?}");
        assert!(!node.decisions(1).await[0].to_string().contains("key-of-"));
    }
}

#[tokio::test]
async fn a_broken_candidate_stops_nothing_and_can_be_mended() {
    let node = shadowed("routes: [{uri: /*, plugins: {}}]", &[("uri:", "url:")]).await;
    node.shows(r#"reloads_total{source="shadow",result="error"} 1"#).await;
    assert_eq!(node.status("/", &[]).await, 200);
    std::fs::write(node.path("candidate.yaml"), "routes: []").unwrap();
    node.process.nth_logged("reloaded the configuration", 1).await;
    assert_eq!(node.status("/", &[]).await, 200);
    assert_shadow(&node, [0, 1, 0]).await;
}

#[tokio::test]
async fn a_dry_run_logs_and_lets_pass_and_weakens_nothing() {
    let config = "
routes:
- id: dry
  uri: /*
  plugins:
    uri-blocker: {block_rules: [blocked], _meta: {dry_run: true}}
    forward-auth: {uri: 'http://127.0.0.1:1', upstream_headers: [x-user], _meta: {dry_run: true}}
    workflow: {rules: [{actions: [[limit-count, {count: 1, time_window: 600}]]}], _meta: {dry_run: true}}
    limit-count: {count: 2, time_window: 600, show_limit_quota_header: false}
decision_log: {path: decisions.jsonl}";
    let node = Node::start(config, "").await;
    let first = AuthorizationClient::new(channel(&node.authz).await)
        .check(request("/blocked", &[("x-user", "forged")]))
        .await;
    let Some(HttpResponse::OkResponse(changes)) = first.unwrap().into_inner().http_response else {
        panic!()
    };
    assert_eq!(
        (changes.headers_to_remove, changes.response_headers_to_add),
        (vec!["x-user".to_owned()], vec![])
    );
    assert_eq!([node.status("/", &[]).await, node.status("/", &[]).await], [200, 503]);
    let lines = node.decisions(2).await;
    assert_eq!(
        json!([lines[0]["dry_run"], lines[1]["dry_run"]]),
        json!([["uri-blocker", "forward-auth"], ["forward-auth", "workflow"]])
    );
    let line = node.process.nth_logged("dry run would refuse", 1).await;
    assert_eq!(
        json!([line["plugin"], line["status"], line["reason"]]),
        json!(["uri-blocker", 403, "denied:uri"])
    );
    node.shows(r#"dry_run_refusals_total{route="dry",plugin="workflow"} 2"#).await;
}

#[tokio::test]
#[ignore = "needs Envoy: run scripts/test"]
async fn a_dry_limit_conn_lets_a_second_request_in() {
    let both_arrived = std::sync::Arc::new(tokio::sync::Barrier::new(2));
    let upstream = Recorder::start(move |_| {
        let barrier = both_arrived.clone();
        async move { barrier.wait().await.is_leader().to_string().into_response() }
    });
    let upstream = upstream.await.url.trim_start_matches("http://").parse().unwrap();
    let limit =
        "{conn: 1, burst: 0, default_conn_delay: 0.1, key: remote_addr, _meta: {dry_run: true}}";
    let node =
        Node::start(&format!("routes: [{{id: a, uri: /*, plugins: {{limit-conn: {limit}}}}}]"), "")
            .await;
    let envoy = crate::support::envoy::Envoy::start(&node.authz, upstream, &[]).await;
    let get = async || {
        http().get(format!("http://{}/", envoy.address)).send().await.unwrap().status().as_u16()
    };
    assert_eq!(tokio::join!(get(), get()), (200, 200));
    node.shows(r#"dry_run_refusals_total{route="a",plugin="limit-conn"} 1"#).await;
}

#[tokio::test]
async fn members_of_families_are_replayed_without_their_provider() {
    let issuer = Issuer::start("").await;
    let config = format!(
        r#"{}
policy: |
  allow.read(name) if startswith(name, $"teams/{{claims.team}}/")
  allow.inject("auth") if claims.team
  define.auth.value := read($"teams/{{claims.team}}/key") if read("mode") == "on"
  allow.internal("mode")
variables:
  "teams/{{team}}/{{name}}": {{value: {{file: "secrets/{{team}}/{{name}}"}}}}
  mode: {{value: {{file: mode}}}}
  auth: {{hosts: "*"}}
"#,
        issuer.trusted()
    );
    let stricter =
        "if { not endswith(name, \"/old\"); startswith(name, $\"teams/{claims.team}/\") }";
    let candidate = config.replace("if startswith(name, $\"teams/{claims.team}/\")", stricter);
    let stored =
        ["secrets/red/key", "secrets/red/db", "secrets/red/old", "mode"].map(|it| (it, "on"));
    let files = [&stored[..], &[("candidate.yaml", &candidate)]].concat();
    let node = Node::start_with(&format!("{config}\n{OUTPUTS}"), "", &files).await;
    let token = issuer.token(&json!({"sub": "job", "team": "red"}));
    assert_eq!(node.status("/", &[("authorization", &format!("Bearer {token}"))]).await, 200);
    for (name, padding) in [("teams/red/db", 0), ("teams/red/db", 20_000), ("teams/red/*", 0)] {
        let body = json!({"names": [name], "params": {"padding": "x".repeat(padding)}});
        let request = http().post(format!("http://{}/ezoidc/1.0/variables", node.public));
        let reply = request.bearer_auth(&token).body(body.to_string()).send().await.unwrap();
        assert!(reply.text().await.unwrap().contains("teams/red/db"));
    }
    assert_shadow(&node, [3, 1, 0]).await;
    assert_eq!(node.decisions(4).await[0]["granted"]["teams/red/key"], "internal");
    std::fs::remove_dir_all(node.path("secrets")).unwrap();
    let (_, counts, report) = replay(&node, 4).await;
    assert_eq!(
        (counts, changes(&report)),
        ([3, 1, 0], vec!["job (ci) -[read teams/red/old] +[]".into()])
    );
}
