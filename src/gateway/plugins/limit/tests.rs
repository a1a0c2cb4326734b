//! Tests of the limit plugins: which counter a request uses, and what the caller is told.

use crate::gateway::testing::*;

const CONSUMERS: &str = r"
consumer_groups: [{id: free, plugins: {limit-count: {count: 2, time_window: 60, key: consumer_group_id}}}]
consumers:
  - {username: ana, plugins: {key-auth: {key: ana}, limit-req: {rate: 1, burst: 0, key: consumer_name}}}
  - {username: bo, group_id: free, plugins: {key-auth: {key: bo}}}
  - {username: cy, group_id: free, plugins: {key-auth: {key: cy}}}
";

fn with(plugins: &str) -> Rig {
    load(&format!("routes: [{{id: r, uri: /*, plugins: {{{plugins}}}}}]"), &[])
}

impl Rig {
    /// Requests each target in turn, and gives `+` for an allow or else the status.
    async fn tally(&self, targets: &str) -> String {
        let mut marks = Vec::new();
        for target in targets.split(' ') {
            let status = self.decide(get(target, &[])).await.outcome.status().as_u16();
            marks.push(if status == 200 { "+".to_owned() } else { status.to_string() });
        }
        marks.join(" ")
    }

    async fn quota(&self, target: &str) -> String {
        let headers = self.decide(get(target, &[])).await.record.reply_headers;
        headers.iter().map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>().join(" ")
    }
}

#[tokio::test]
async fn the_caller_is_told_its_quota() {
    let rig = with(
        "limit-count: {count: 2, time_window: 60, rejected_code: 429, rejected_msg: Slow down}",
    );
    let told = |remaining, reset| {
        format!("x-ratelimit-limit=2 x-ratelimit-remaining={remaining} x-ratelimit-reset={reset}")
    };
    assert_eq!(rig.quota("/").await, told(1, "60"));
    rig.pass(10.0);
    assert_eq!(rig.quota("/").await, told(0, "50"));
    rig.pass(0.509);
    assert_eq!(
        (rig.quota("/").await, rig.ask("/", &[]).await),
        (told(0, "49.5") + " retry-after=50", "429 Slow down".to_owned())
    );
    rig.pass(49.49);
    assert_eq!(rig.quota("/").await, told(0, "0.01") + " retry-after=1");
    assert_eq!(
        with("limit-count: {count: 2, time_window: 60, show_limit_quota_header: false}")
            .quota("/")
            .await,
        ""
    );

    let renamed = "plugin_metadata: [{id: limit-count, limit_header: X-Max, remaining_header: My-RateLimit-Left}]";
    let rules = "[{count: 1, time_window: 1, key: all, header_prefix: Burst}, {count: 9, time_window: day, key: $arg_org}]";
    let rig = load(
        &format!("{renamed}\nroutes: [{{uri: /*, plugins: {{limit-count: {{rules: {rules}}}}}}}]"),
        &[],
    );
    let first = "x-max-burst=1 my-burst-ratelimit-left=0 x-burst-ratelimit-reset=1";
    assert_eq!(rig.quota("/").await, first);
    assert_eq!(
        rig.quota("/?org=a").await,
        format!("{first} x-max-2=9 my-2-ratelimit-left=9 x-2-ratelimit-reset=85400 retry-after=1")
    );
}

#[tokio::test]
async fn a_refused_caller_is_told_when_to_return() {
    let hidden = "show_limit_quota_header: false";
    let rules = "[{count: 1, time_window: 5, key: all}, {count: 1, time_window: 40, key: all}]";
    for (limit, passing, seconds) in [
        (format!("limit-count: {{count: 1, time_window: 60, {hidden}}}"), "/", 60),
        (
            format!("limit-count: {{count: 1, time_window: 9, window_type: sliding, {hidden}}}"),
            "/",
            9,
        ),
        (format!("limit-count: {{rules: {rules}, {hidden}}}"), "/", 40),
        ("limit-req: {rate: 0.125, burst: 2, nodelay: true, key: uri}".to_owned(), "/ / /", 8),
    ] {
        let rig = with(&limit);
        rig.tally(passing).await;
        assert_eq!(rig.quota("/").await, format!("retry-after={seconds}"), "{limit}");
        rig.pass(f64::from(seconds - 1));
        assert_eq!(rig.quota("/").await, "retry-after=1", "{limit}");
        rig.pass(1.0);
        assert_eq!(rig.tally("/").await, "+", "{limit}");
    }
}

#[tokio::test]
async fn keys_tell_callers_apart() {
    for (key, targets, want) in [
        ("key: $arg_u", "/?u=a /?u=b /?u=a / /?u=192.0.2.1 /", "+ + 503 + + 503"),
        (
            "key: '$arg_a $arg_b', key_type: var_combination",
            "/?a=x+y&b=z /?a=x&b=y+z /?a=x&b=y+z / /",
            "+ + 503 + 503",
        ),
        ("key: $arg_u, key_type: constant", "/?u=a /?u=b", "+ 503"),
    ] {
        assert_eq!(
            with(&format!("limit-count: {{count: 1, time_window: 60, {key}}}"))
                .tally(targets)
                .await,
            want,
            "{key}"
        );
    }
    let templated = with("limit-count: {count: '${arg_n ?? 1}', time_window: 60}");
    assert_eq!(templated.tally("/ / /?n=2 /?n=0 /?n=x").await, "+ 503 + 500 500");
    let rules = with(
        "limit-count: {rules: [{count: 2, time_window: 60, key: $arg_org}, {count: 1, time_window: 60, key: $arg_u}]}",
    );
    assert_eq!(
        rules.tally("/?org=o&u=a /?org=o&u=a /?org=o&u=b /?org=o&u=c /?u=c /").await,
        "+ 503 + 503 + 500"
    );
}

#[tokio::test]
async fn a_key_is_never_the_callers_own_word_for_who_it_is() {
    let limit = |key: &str| format!("limit-count: {{count: 1, time_window: 60, key: {key}}}");
    let rig = Rig::new(
        "allow.request",
        &format!(
            "routes: [{{uri: /*, plugins: {{ezoidc: {{}}, {}}}}}]",
            limit("jwt_claim_repository")
        ),
    );
    let job =
        async |claims: Json| rig.ask("/", &[("authorization", &format!("Bearer {claims}"))]).await;
    assert_eq!(job(json!({"repository": "a", "sub": 1})).await, "allow -authorization");
    assert_eq!(job(json!({"repository": "b", "sub": 1})).await, "allow -authorization");
    assert_eq!(job(json!({"repository": "a", "sub": 2})).await, "503 ");

    let routes =
        format!("routes: [{{uri: /*, plugins: {{jwt-auth: {{}}, {}}}}}]", limit("jwt_sub"));
    let rig = load(
        &format!(
            "{routes}\nconsumers: [{{username: a, plugins: {{jwt-auth: {{key: k, secret: s}}}}}}]"
        ),
        &[],
    );
    let key = jsonwebtoken::EncodingKey::from_secret(b"s").unwrap();
    let target = |sub| {
        format!(
            "/?jwt={}",
            jsonwebtoken::encode(
                &jsonwebtoken::Header::default(),
                &json!({"key": "k", "sub": sub}),
                &key
            )
            .unwrap()
        )
    };
    assert_eq!(rig.tally(&format!("{} {}", target("a"), target("b"))).await, "+ 503");

    let degraded = "forward-auth: {uri: 'http://auth.example', upstream_headers: [X-User], allow_degradation: true}";
    let rig = with(&format!("{degraded}, {}", limit("http_x_user")));
    assert_eq!(
        (rig.ask("/", &[("x-user", "a")]).await, rig.ask("/", &[("x-user", "b")]).await),
        ("allow -x-user".to_owned(), "503 ".to_owned())
    );
}

#[tokio::test]
async fn a_limit_spans_the_routes_of_whatever_declares_it() {
    let one = "limit-count: {count: 1, time_window: 60";
    let rig = load(
        &format!(
            "{CONSUMERS}services: [{{id: s, plugins: {{{one}}}}}}}]
global_rules: [{{id: 1, plugins: {{{one}, _meta: {{filter: [[arg_global, ==, 1]]}}}}}}}}]
routes:
  - {{uris: [/a, /b], plugins: {{key-auth: {{}}}}}}
  - {{uri: /c, plugins: {{key-auth: {{}}, {one}}}}}}}
  - {{uri: /own1, plugins: {{{one}}}}}}}
  - {{uri: /own2, plugins: {{{one}}}}}}}
  - {{uri: /service1, service_id: s}}
  - {{uri: /service2, service_id: s}}
  - {{uri: /group1, plugins: {{{one}, group: g}}}}}}
  - {{uri: /group2, plugins: {{{one}, group: g}}}}}}
"
        ),
        &[],
    );
    assert_eq!(rig.tally("/a?apikey=ana /c?apikey=ana").await, "+ 503");
    assert_eq!(rig.tally("/c?apikey=bo /c?apikey=cy /b?apikey=bo").await, "+ + 503");
    assert_eq!(
        rig.tally("/own1?global=1 /own2?global=1 /own2 /own2 /none?global=1").await,
        "+ 503 + 503 503"
    );
    assert_eq!(rig.tally("/service1 /service2 /group1 /group2").await, "+ 503 + 503");
}

#[tokio::test]
async fn only_a_change_of_terms_refills_a_quota() {
    let route = |limit: &str| format!("{{uri: /a, plugins: {{limit-count: {{{limit}}}}}}}");
    let (plain, named) =
        ("count: 1, time_window: 60", "count: 1, time_window: month, counter_id: bill");
    for (before, after, want) in [
        (
            plain,
            route(
                "time_window: '60', rejected_msg: Other, key: $remote_addr, rejected_code: 429, count: 1",
            ),
            "429",
        ),
        (plain, format!("{{uri: /new, plugins: {{}}}}, {}", route(plain)), "503"),
        (plain, route("count: 1, time_window: 61"), "+ 503"),
        (plain, route("count: 2, time_window: 60"), "+ + 503"),
        (
            named,
            route("count: 2, time_window: month, counter_id: bill")
                .replace("uri:", "id: moved, uri:"),
            "+ 503",
        ),
    ] {
        let rig = load(&format!("routes: [{}]", route(before)), &[]);
        assert_eq!(rig.tally("/a").await, "+");
        let rig = Rig { platform: rig.platform, ..load(&format!("routes: [{after}]"), &[]) };
        assert_eq!(
            rig.tally(&vec!["/a"; want.split(' ').count()].join(" ")).await,
            want,
            "{after}"
        );
    }
}

#[tokio::test]
async fn a_group_in_envoys_metadata_can_be_edited() {
    let (rig, mut statuses) = (load("routes: []", &[]), Vec::new());
    for count in [1, 1, 2, 2] {
        let conf = json!({"count": count, "time_window": 60, "group": "g"});
        let route_metadata =
            json!({"ezauthz": {"plugins": [{"name": "limit-count", "conf": conf}]}});
        let decision = rig.decide(Incoming { route_metadata, ..get("/", &[]) }).await;
        statuses.push(decision.outcome.status().as_u16());
    }
    assert_eq!(statuses, [200, 503, 200, 503]);
}

#[tokio::test]
async fn a_burst_is_delayed_and_more_is_refused() {
    for (nodelay, waits) in [(false, vec![500, 1000]), (true, vec![])] {
        let rig = with(&format!(
            "limit-req: {{rate: 2, burst: 2, key: remote_addr, nodelay: {nodelay}}}"
        ));
        assert_eq!(rig.tally("/ / / /").await, "+ + + 503");
        assert_eq!(
            rig.platform.waits.lock().unwrap().iter().map(Duration::as_millis).collect::<Vec<_>>(),
            waits
        );
    }
}

#[tokio::test]
async fn a_store_that_is_down_refuses_unless_it_may_degrade() {
    let redis = "policy: redis, redis_host: redis.example, key: uri";
    assert_eq!(
        with(&format!("limit-count: {{count: 1, time_window: 1, {redis}}}")).ask("/", &[]).await,
        "500 failed to limit count"
    );
    assert_eq!(
        with(&format!("limit-req: {{rate: 1, burst: 0, {redis}}}")).ask("/", &[]).await,
        "500 "
    );
    assert_eq!(
        with(&format!("limit-req: {{rate: 1, burst: 0, {redis}, allow_degradation: true}}"))
            .tally("/ /")
            .await,
        "+ +"
    );
}

#[tokio::test]
async fn a_workflow_runs_the_first_rule_that_holds() {
    let limit = "[[limit-count, {count: 2, time_window: 60, rejected_code: 429}]]";
    let rules = format!(
        "[{{case: [[uri, ==, /no]], actions: [[return, {{code: 403}}]]}}, {{case: [[uri, ~~, o]], actions: {limit}}}, {{case: [[uri, ==, /two2]], actions: [[return, {{code: 500}}]]}}, {{case: [[uri, ==, /b]], actions: {limit}}}]"
    );
    let rig =
        with(&format!("workflow: {{rules: {rules}}}, limit-count: {{count: 1, time_window: 60}}"));
    assert_eq!(rig.ask("/no", &[]).await, "403 rejected by workflow");
    assert_eq!(rig.tally("/one /two2 /one /b /b /b /c /c").await, "+ + 429 + + 429 + 503");
}

#[tokio::test]
async fn a_limited_variables_call_loads_nothing() {
    let rest = "variables: {a: {value: {file: a}}}\nvariables_api: {plugins: {limit-count: {count: 1, time_window: 60, key: jwt_sub}}}";
    let rig = Rig::new("allow.read(_)", rest);
    assert_eq!((rig.variables().await, rig.loaded()), (json!({"a": "a"}), vec!["a".to_owned()]));
    assert_eq!((&rig.variables().await["status"], rig.loaded()), (&json!(503), vec![]));
    assert_eq!(rig.check(request()).await["set"], json!({"x-ezoidc-a": "a"}));
}

#[tokio::test]
async fn a_variables_call_that_is_granted_nothing_counts() {
    let rest = "variables: {a: 1}\nvariables_api: {plugins: {limit-count: {count: 1, time_window: 60, key: jwt_sub}}}";
    let rig = Rig::new(r#"allow.read(_) if params.code == "right""#, rest);
    assert_eq!(rig.variables().await, json!({}));
    assert_eq!(rig.variables().await["status"], 503);
}

#[test]
fn mistakes_in_limits_are_named() {
    check_marked(
        r#"
routes:
  - {uri: /a, plugins: {limit-count: {count: 0, time_window: 1.5}}} #! `count` is not valid #! `time_window` is not valid
  - {uri: /b, plugins: {limit-count: {count: 1, time_window: day, window_type: sliding}}} #! only a fixed window
  - {uri: /c, plugins: {limit-count: {count: 1, time_window: 1, key: remote_adr}}} #! did you mean `remote_addr`?
  - {uri: /d, plugins: {limit-count: {count: 1, time_window: 1, key: $uri $host}}} #! var_combination
  - {uri: /e, plugins: {limit-count: {count: 1, time_window: 1, burst: 1}}} #! belongs to limit-req
  - {uri: /f, plugins: {limit-count: {count: 1, time_window: 1, redis_host: r}}} #! each node counts for itself
  - {uri: /g, plugins: {limit-count: {count: 1, time_window: 1, policy: redis, redis_host: "r:6379"}}} #! without a scheme or port
  - {uri: /h, plugins: {limit-count: {count: 1, time_window: 1, group: g}}}
  - {uri: /i, plugins: {limit-count: {count: 2, time_window: 1, group: g}}} #! group conf mismatched
  - {uri: /j, plugins: {limit-count: {count: 1, rules: [{count: 1, time_window: 1, key: a}]}}} #! beside `rules`
  - {uri: /k, plugins: {limit-req: {rate: 0, burst: 1}}} #! `rate` is missing #! has no `key`
  - {uri: /l, plugins: {limit-req: {rate: 1, burst: 2, key: uri}}}
  - {uri: /m, plugins: {limit-req: {rate: 1, burst: 3, key: uri}}} #! for 5.0 s here
  - {uri: /n, plugins: {limit-conn: {conn: 2, burst: 5, default_conn_delay: 2, key: uri}}} #! can wait 6.0 s
  - {uri: /o, plugins: {workflow: {rules: [{actions: [[retrun, {code: 403}]]}]}}} #! did you mean `return`?
  - {uri: /p, plugins: {workflow: {rules: [{actions: [[limit-count, {cont: 1}]]}]}}} #! did you mean
  - {uri: /q, plugins: {limit-count: {rules: [{count: 1, time_window: 1, key: consumer_name}]}}} #! write `$consumer_name`
  - {uri: /r, plugins: {limit-count: {key: uri, rules: [{count: 1, time_window: 1, key: all}]}}} #! ignored beside `rules`
  - {uri: /s, plugins: {limit-count: {rules: [{count: 1, time_window: 1, burst: 5, key: all}]}}} #! has no `burst`
  - {uri: /t, plugins: {limit-conn: {default_conn_delay: 1, rules: [{conn: 1, burst: 0, count: 1, key: all}]}}} #! has no `count`
  - {uri: /u, plugins: {limit-count: {count: 1, time_window: 1, counter_id: ""}}} #! `counter_id` is empty
  - {uri: /v, plugins: {limit-count: {count: 1, time_window: 1, group: g, key: remote_addr, key_type: constant}}} #! group conf mismatched
  - {uri: /w, plugins: {limit-count: {count: 1, time_window: 1, counter_id: c}}}
  - {uri: /x, plugins: {limit-count: {count: 2, time_window: 1, counter_id: c}}}
  - {uri: /y, plugins: {limit-count: {count: 1, time_window: 1, counter_id: c, window_type: sliding}}} #! cannot share
  - {uri: /z, plugins: {limit-count: {count: 1, time_window: 1, counter_id: c, policy: redis, redis_host: r, redis_username: u}}} #! cannot share #! without `redis_password`
global_rules: [{id: 1, plugins: {limit-req: {rate: 1, burst: 2, key: uri}}}]
variables_api: {plugins: {key-auth: {}}} #! cannot have `key-auth`
plugin_metadata: [{id: limit-cuont}] #! only `limit-count`
"#,
    );
}
