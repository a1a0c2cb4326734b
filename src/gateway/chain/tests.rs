//! Tests that access-control plugins combine: none accidentally cancels another.

use crate::gateway::testing::*;

const ANA: &str = "allow x-consumer-username=ana";

#[tokio::test]
async fn a_callers_authorizing_plugin_runs_beside_the_routes() {
    let opa = |test: &str| format!(r#"opa: {{policy: p, rego: "package p\nallow := {test}"}}"#);
    for (admits, refuses) in [
        ("acl: {allow_labels: {team: [shop]}}", "acl: {allow_labels: {team: [ops]}}"),
        ("consumer-restriction: {blacklist: [bo]}", "consumer-restriction: {whitelist: [bo]}"),
        (&*opa("true"), &*opa("false")),
    ] {
        for (of_route, of_caller, want) in
            [(refuses, admits, 403), (admits, refuses, 403), (admits, admits, 200)]
        {
            for (of_group, own) in [(of_caller, ""), ("", of_caller)] {
                let config = format!(
                    "routes: [{{uri: /*, plugins: {{key-auth: {{}}, {of_route}}}}}]
consumer_groups: [{{id: g, plugins: {{{of_group}}}}}]
consumers: [{{username: ana, group_id: g, labels: {{team: shop}}, plugins: {{key-auth: {{key: k}}, {own}}}}}]"
                );
                let decision = load(&config, &[]).decide(get("/?apikey=k", &[])).await;
                assert_eq!(decision.outcome.status(), want, "{config}");
            }
        }
    }
}

#[tokio::test]
async fn a_screen_for_some_callers_waits_until_the_caller_is_known() {
    let rig = load(
        r"
routes:
  - uri: /*
    plugins:
      key-auth: {}
      ip-restriction: {whitelist: [], message: route, _meta: {filter: [[OR, [uri, ==, /x], [consumer_name, in, [bo]]]]}}
      uri-blocker: {block_rules: [early], rejected_msg: early, _meta: {filter: [[uri, '!', in, [consumer_name]]]}}
consumers:
  - {username: ana, plugins: {key-auth: {key: ana}}}
  - {username: bo, plugins: {key-auth: {key: bo}, ip-restriction: {blacklist: [10.0.0.1]}}}
",
        &[],
    );
    for (target, want) in
        [("/?apikey=ana", ANA), ("/?apikey=bo", "403 route"), ("/early", "403 early")]
    {
        assert_eq!(rig.ask(target, &[]).await, want, "{target}");
    }
}

#[tokio::test]
async fn a_dry_run_replaces_nothing() {
    let rig = load(
        r"
services:
  - {id: closed, plugins: {ip-restriction: {whitelist: [10.0.0.0/8], message: service}}}
  - {id: metered, plugins: {key-auth: {}, limit-count: {count: 1, time_window: 60}}}
routes:
  - {uri: /dry, service_id: closed, plugins: {ip-restriction: {whitelist: [], _meta: {dry_run: true}}}}
  - {uri: /ended, service_id: closed, plugins: {ip-restriction: {whitelist: [], _meta: {dry_run: true, disable: true}}}}
  - {uri: /off, service_id: closed, plugins: {ip-restriction: {whitelist: [], _meta: {disable: true}}}}
  - {uri: /metered, service_id: metered}
  - uri: /header
    plugins:
      proxy-rewrite: {headers: {X-User: enforced}}
      forward-auth: {uri: 'http://auth.example', upstream_headers: [X-User], _meta: {dry_run: true}}
consumers:
  - username: ana
    plugins: {key-auth: {key: k}, limit-count: {count: 9, time_window: 60, _meta: {dry_run: true}}}
",
        &[],
    );
    let Decision { outcome, record } = rig.decide(get("/dry", &[])).await;
    assert_eq!((brief(outcome), record.dry_runs.len()), ("403 service".to_owned(), 1));
    for (target, want) in [
        ("/ended", "403 service"),
        ("/off", "allow"),
        ("/metered?apikey=k", ANA),
        ("/metered?apikey=k", "503 "),
        ("/header", "allow x-user=enforced"),
    ] {
        assert_eq!(rig.ask(target, &[]).await, want, "{target}");
    }
}

#[tokio::test]
async fn a_global_workflow_skips_no_other_limit() {
    let rig = load(
        r"
global_rules:
  - {id: 1, plugins: {workflow: {rules: [{actions: [[limit-count, {count: 99, time_window: 60}]]}]}}}
  - {id: 2, plugins: {limit-count: {count: 4, time_window: 60, rejected_msg: global}}}
routes:
  - {uri: /route, plugins: {limit-count: {count: 1, time_window: 60, rejected_msg: route}}}
  - {uri: /own, plugins: {key-auth: {}}}
consumers:
  - {username: ana, plugins: {key-auth: {key: k}, limit-count: {count: 1, time_window: 60, rejected_msg: own}}}
",
        &[],
    );
    for (target, want) in [
        ("/route", "allow"),
        ("/route", "503 route"),
        ("/own?apikey=k", ANA),
        ("/own?apikey=k", "503 own"),
        ("/route", "503 global"),
    ] {
        assert_eq!(rig.ask(target, &[]).await, want, "{target}");
    }
}

fn guarded(guard: &str, rest: &str) -> Rig {
    let rest = format!(
        "variables: {{a: {{value: {{file: a}}}}}}\nvariables_api: {{plugins: {{{guard}}}}}\n{rest}"
    );
    Rig::new("allow.read(_) if subject", &rest)
}

impl Rig {
    /// Sends a Check as the shipped Envoy configuration does in body mode.
    async fn ask_for_body(&self) -> String {
        let incoming = get("/", &[("authorization", JOB)]);
        brief(
            self.decide(Incoming { extensions: pairs([("mode", "body")]), ..incoming })
                .await
                .outcome,
        )
    }
}

#[tokio::test]
async fn body_mode_has_the_guards_of_variables_api() {
    let (job, screen) =
        ([("authorization", JOB)], "ip-restriction: {whitelist: [], message: away}");
    let upstream = "allow x-ezoidc-a=a -authorization";
    let rig = guarded(screen, "");
    assert_eq!((rig.ask_for_body().await, rig.loaded()), ("403 away".to_owned(), vec![]));
    assert_eq!(rig.ask("/", &job).await, upstream);

    let rig = guarded(
        screen,
        "global_rules: [{id: 1, plugins: {ezoidc: {mode: body, _meta: {filter: [[uri, ==, /global]]}}}}]
routes: [{uri: /body, plugins: {ezoidc: {mode: body}}}, {uri: /*, plugins: {ezoidc: {}}}]",
    );
    assert_eq!(rig.ask("/body", &[]).await, "403 away");
    assert_eq!(rig.ask("/global", &job).await, "403 away");
    assert_eq!(rig.ask("/", &job).await, upstream);

    let rig = guarded("limit-count: {count: 2, time_window: 60, key: jwt_sub}", "");
    assert_eq!(rig.variables().await, json!({"a": "a"}));
    assert_eq!([rig.ask_for_body().await, rig.ask_for_body().await], ["variables", "503 "]);
}

#[tokio::test]
async fn body_mode_meets_its_routes_limits_too_and_a_shared_one_once() {
    let limit = |count| format!("{{count: {count}, time_window: 60, key: jwt_sub, counter_id: c}}");
    let workflow =
        |limit: &str| format!("workflow: {{rules: [{{actions: [[limit-count, {limit}]]}}]}}");
    let (own, wide) = ("{count: 2, time_window: 60}", "{count: 9, time_window: 60}");
    for (of_api, of_route) in [
        (format!("limit-count: {}", limit(2)), format!("limit-count: {}", limit(2))),
        (workflow(wide), format!("limit-count: {own}")),
        (format!("limit-count: {own}"), workflow(wide)),
    ] {
        let rig = guarded(
            &of_api,
            &format!("routes: [{{uri: /*, plugins: {{ezoidc: {{}}, {of_route}}}}}]"),
        );
        for want in ["variables", "variables", "503 "] {
            assert_eq!(rig.ask_for_body().await, want, "{of_api} and {of_route}");
        }
    }
}

#[test]
fn a_setting_that_would_be_ignored_is_an_error() {
    let config = r#"
secrets: [{id: vault/1, uri: "http://127.0.0.1:1", prefix: kv, token: t}]
routes:
  - {uri: /a, plugins: {consumer-restriction: {whitelist: [a], allowed_by_methods: [{user: a, methods: [GET]}]}}} #! ignored beside `whitelist`
  - {uri: /b, plugins: {consumer-restriction: {blacklist: [a], allowed_by_methods: []}}} #! would let everyone pass
  - {uri: /c, plugins: {consumer-restriction: {whitelist: [a], allowed_by_methods: []}}}
  - {uri: /d, plugins: {workflow: {rules: [{actions: [[limit-count, {count: 1, time_window: 1}], [return, {code: 403}]]}]}}} #! first action
  - {uri: /e, plugins: {workflow: {rules: [{actions: [[limit-count, {count: 1, time_window: 1, redis_host: r}]]}]}}} #! set `policy: redis`
  - {uri: /f, plugins: {limit-req: {rate: 1, burst: 0, key: uri, redis_cluster_nodes: ["r:1"]}}} #! set `policy: redis-cluster`
  - {uri: /g, plugins: {limit-count: {count: 1, time_window: 1, policy: local, redis_password: "$secret://vault/1/r/password"}}} #! nothing uses `redis_password`
  - {uri: /h, plugins: {limit-count: {count: 1, time_window: 1, policy: redis, redis_host: r, redis_master_name: m}}} #! set `policy: redis-sentinel`
  - {uri: /i, plugins: {limit-count: {count: 1, time_window: 1, policy: redis, redis_host: r, redis_username: u}}} #! without `redis_password`
  - {uri: /j, plugins: {limit-count: {count: 1, time_window: 1, policy: redis, redis_host: r, redis_ssl_verify: true}}} #! has no TLS
  - {uri: /k, plugins: {limit-count: {count: 1, time_window: 1, policy: redis, redis_host: r, redis_ssl_verify: false, redis_keepalive_pool: 1}}}
  - {uri: /l, plugins: {limit-conn: {conn: 1, burst: 0, default_conn_delay: 1, key: uri, redis_host: r, redis_port: 1}}} #! nothing uses `redis_host`
  - {uri: /m, plugins: {}, methods: []} #! `methods` is empty
  - {uri: /n, plugins: {}, service_id: null} #! `service_id` is empty
  - {uri: /o, plugins: {}, plugin_config_id: null} #! `plugin_config_id` is empty
  - {uri: /v, plugins: {}, vars: [[consumer_name, ~=, banned]]} #! `vars` tests the caller
  - {uri: /p, plugins: {proxy-rewrite: {headers: {set: {A: b}, remvoe: [C]}}}} #! `remvoe` does not fit
  - {uri: /q, plugins: {proxy-rewrite: {headers: {remove: {A: b}}}}} #! `remove` does not fit
  - {uri: /r, plugins: {proxy-rewrite: {headers: {set: {A: null}}}}} #! `set` does not fit
  - {uri: /s, plugins: {proxy-rewrite: {headers: [A]}}} #! is not a map
  - {uri: /t, plugins: {proxy-rewrite: {headers: {remove: ["a b"]}}}} #! not the name of a header
  - {uri: /u, plugins: {proxy-rewrite: {headers: {A: "a\nb"}}}} #! control character
"#;
    check_marked(config);
    let (snapshot, found) = load_files(&[("config.yaml", config.as_bytes())]);
    assert!(snapshot.is_none() && !found.contains(": warning: "), "{found}");
}

#[tokio::test]
async fn a_callers_workflow_leaves_the_routes_refusals() {
    let rig = load(
        r"
routes:
  - uri: /*
    plugins:
      key-auth: {}
      workflow:
        rules:
          - {case: [[uri, ==, /admin/open]], actions: [[limit-count, {count: 1, time_window: 60}]]}
          - {case: [[uri, ~~, ^/admin]], actions: [[return, {code: 403}]]}
consumer_groups:
  - {id: g, plugins: {workflow: {rules: [{actions: [[limit-count, {count: 2, time_window: 60, rejected_msg: own}]]}]}}}
consumers:
  - {username: ana, group_id: g, plugins: {key-auth: {key: ana}}}
  - {username: bo, plugins: {key-auth: {key: bo}, workflow: {rules: [], _meta: {disable: true}}}}
",
        &[],
    );
    for (target, want) in [
        ("/admin?apikey=ana", "403 rejected by workflow"),
        ("/admin/open?apikey=ana", ANA),
        ("/admin/open?apikey=ana", ANA),
        ("/admin/open?apikey=ana", "503 own"),
        ("/admin?apikey=bo", "allow x-consumer-username=bo"),
    ] {
        assert_eq!(rig.ask(target, &[]).await, want, "{target}");
    }
}

const FOR_ANA: &str = "filter: [[consumer_name, ==, ana]]";

#[test]
fn an_authenticating_plugin_cannot_filter_on_what_is_not_known_yet() {
    let login =
        "discovery: 'https://id.example/d', client_id: c, bearer_only: true, use_jwks: true";
    let config = format!(
        "
services: [{{id: s, plugins: {{basic-auth: {{}}}}}}]
routes:
  - {{uri: /a, plugins: {{key-auth: {{_meta: {{{FOR_ANA}}}}}}}}} #! error: the filter of `key-auth` tests a `consumer_`
  - {{uri: /b, plugins: {{key-auth: {{}}, basic-auth: {{_meta: {{{FOR_ANA}}}}}}}}} #! error: the filter of `basic-auth`
  - {{uri: /c, plugins: {{jwt-auth: {{}}, key-auth: {{_meta: {{filter: [[jwt_sub, ==, a]]}}}}}}}} #! a `jwt_` variable
  - {{uri: /d, plugins: {{openid-connect: {{{login}}}, key-auth: {{_meta: {{{FOR_ANA}}}}}}}}} #! a `consumer_` variable
  - {{uri: /e, plugins: {{openid-connect: {{{login}}}, key-auth: {{_meta: {{filter: [[jwt_sub, ==, a]]}}}}}}}}
  - {{uri: /f, service_id: s, plugins: {{key-auth: {{_meta: {{{FOR_ANA}}}}}}}}}
  - {{uri: /g, service_id: s, plugins: {{basic-auth: {{_meta: {{disable: true}}}}, key-auth: {{_meta: {{{FOR_ANA}}}}}}}}} #! the filter of `key-auth`
"
    );
    check_marked(&config);
    for config in [
        format!("global_rules: [{{id: 1, plugins: {{key-auth: {{_meta: {{{FOR_ANA}}}}}}}}}]"),
        "policy: allow.request if subject\nroutes: [{uri: /, plugins: {key-auth: {}, ezoidc: {_meta: {filter: [[jwt_sub, ==, a]]}}}}]".to_owned(),
    ] {
        let (snapshot, found) = load_files(&[("config.yaml", config.as_bytes())]);
        assert!(snapshot.is_none() && found.contains("no plugin before it sets"), "{found}");
    }
}

#[tokio::test]
async fn a_second_factor_runs_once_the_consumer_is_known() {
    let consumers = "consumers: [{username: ana, plugins: {key-auth: {key: ana}}}, {username: bo, plugins: {key-auth: {key: bo}}}]";
    for (global, own, priority) in [("key-auth: {}", "", 2520), ("", "key-auth: {}", 1)] {
        let config = format!(
            "routes: [{{uri: /*, plugins: {{basic-auth: {{_meta: {{priority: {priority}, {FOR_ANA}}}}}, {own}}}}}]
global_rules: [{{id: 1, plugins: {{{global}}}}}]\n{consumers}"
        );
        let rig = load(&config, &[]);
        assert_eq!(rig.ask("/?apikey=ana", &[]).await, "401 Missing authorization in request");
        assert_eq!(rig.ask("/?apikey=bo", &[]).await, "allow x-consumer-username=bo");
    }
    let conf = json!({"_meta": {"filter": [["consumer_name", "==", "ana"]]}});
    let route_metadata = json!({"ezauthz": {"plugins": [{"name": "key-auth", "conf": conf}]}});
    let rig = load(&format!("routes: [{{uri: /*, plugins: {{}}}}]\n{consumers}"), &[]);
    let carried = rig.check(Incoming { route_metadata, ..get("/", &[]) }).await;
    assert_refused(&carried, &["500 error:proxy", "no plugin before it sets"]);
}

#[tokio::test]
async fn a_skipped_basic_auth_keeps_consumers_passwords_from_the_upstream() {
    let skip = "_meta: {filter: [[request_method, ==, POST]]}";
    let hidden = "allow -authorization";
    // `ana:pw`, `ana:no` and `bob:pw`.
    for (plugin, pair, want) in [
        (format!("basic-auth: {{{skip}}}"), "YW5hOnB3", hidden),
        (format!("basic-auth: {{{skip}}}"), "YW5hOm5v", hidden),
        (format!("basic-auth: {{{skip}}}"), "Ym9iOnB3", "allow"),
        (format!("basic-auth: {{hide_credentials: false, {skip}}}"), "YW5hOnB3", "allow"),
        (
            format!(
                "multi-auth: {{auth_plugins: [{{key-auth: {{}}}}, {{basic-auth: {{}}}}], {skip}}}"
            ),
            "YW5hOnB3",
            hidden,
        ),
    ] {
        let config = format!(
            "routes: [{{uri: /*, plugins: {{{plugin}}}}}]
consumers: [{{username: ana, plugins: {{basic-auth: {{username: ana, password: pw}}}}}}]"
        );
        let sent = [("authorization", &*format!("Basic {pair}"))];
        assert_eq!(load(&config, &[]).ask("/", &sent).await, want, "{plugin} {pair}");
    }
}

#[tokio::test]
async fn a_plugin_that_does_not_run_lets_no_client_speak_for_it() {
    let asks = "forward-auth: {uri: 'https://auth.example', upstream_headers: [X-User-Id]}";
    let off = "forward-auth: {uri: 'https://auth.example', _meta: {disable: true}}";
    let asks_and_off = asks.replace("]}", "], _meta: {disable: true}}");
    let labels = |header| format!("attach-consumer-label: {{headers: {{{header}: $none}}}}");
    let (user, team) = (labels("X-User-Id"), labels("X-Team"));
    for (service, route, group, consumer) in [
        ("", asks, "", off),
        ("", asks, off, ""),
        ("", "", asks, off),
        (asks, off, "", ""),
        ("", &asks_and_off, "", ""),
        ("", &user, "", &team),
        (&user, &team, "", ""),
    ] {
        let config = format!(
            "services: [{{id: s, plugins: {{{service}}}}}]
routes: [{{uri: /*, service_id: s, plugins: {{key-auth: {{}}, {route}}}}}]
consumer_groups: [{{id: g, plugins: {{{group}}}}}]
consumers: [{{username: ana, group_id: g, plugins: {{key-auth: {{key: k}}, {consumer}}}}}]"
        );
        let answer = load(&config, &[]).ask("/?apikey=k", &[("x-user-id", "1")]).await;
        assert!(
            answer.starts_with("allow") && answer.contains(" -x-user-id"),
            "{config}\n{answer}"
        );
    }
}
