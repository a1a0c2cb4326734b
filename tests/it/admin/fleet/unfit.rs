//! Stored objects that fit the node that wrote them, and not another.

use super::*;

/// Whatever falls through gets the open route.
const FILE: &str = "routes:
- {id: open, uri: /*, plugins: {}}
- {id: keys, uri: /, plugins: {key-auth: {}}}
";

/// Only the first has the environment variable `LOCAL`. The second has `more` in its file.
async fn unlike_nodes(etcd: &Etcd, more: &str, files: &[(&str, &str)]) -> (Node, Node) {
    let own = folder(&[("config.yaml", &complete(FILE, &store(etcd)))]);
    let one = Node(Server::start_in(own, &[("ADMIN_KEY", KEY), ("LOCAL", "local")]).await);
    (one, Node::start_with(&format!("{FILE}{more}"), &store(etcd), files).await)
}

/// Also shows that `other` has all earlier writes.
async fn revocations_reach(one: &Node, other: &Node) {
    one.add_consumer("leaver").await;
    comes_to(other, "leaver", 200).await;
    one.call("DELETE consumers/leaver", "").await;
    comes_to(other, "leaver", 401).await;
}

async fn get(node: &Node, host: &str, path: &str) -> u16 {
    let mut http = http_request("");
    (http.host, http.path) = (host.to_owned(), path.to_owned());
    node.decide(check_request(http)).await
}

#[tokio::test]
#[ignore = "needs etcd: run scripts/test"]
async fn what_an_unfit_object_guards_is_closed_and_the_rest_follows() {
    let etcd = Etcd::start().await;
    let rival = "- {id: rival, uri: /file, plugins: {}}\nservices: [{id: rival}]";
    let (one, other) = unlike_nodes(&etcd, rival, &[]).await;
    let (guard, local) = (json!({"key-auth": {}}), json!({"key-auth": {"header": "${{LOCAL}}"}}));
    for (path, object) in [
        ("routes/own", json!({"uri": "/own/*", "plugins": local})),
        ("routes/better", json!({"uri": "/own/public", "plugins": {}})),
        ("routes/off", json!({"uri": "/off", "status": 0, "plugins": local})),
        ("routes/posts", json!({"uri": "/posts", "methods": ["POST"], "plugins": local})),
        ("routes/rival", json!({"uri": "/rival", "plugins": guard})),
        // With a host, it would come before a route that has only the better path.
        ("routes/host", json!({"uri": "/host/*", "host": "${{LOCAL}}.example", "plugins": guard})),
        ("routes/hostless", json!({"uri": "/host/exact", "plugins": {}})),
        ("services/s", json!({"hosts": ["s.example"], "plugins": local})),
        ("routes/served", json!({"uri": "/*", "service_id": "s"})),
        ("services/rival", json!({"plugins": guard})),
        ("routes/rivals", json!({"uri": "/rivals", "service_id": "rival"})),
        ("plugin_configs/c", json!({"plugins": local})),
        ("routes/configured", json!({"uri": "/configured", "plugin_config_id": "c"})),
    ] {
        one.call(&format!("PUT {path}"), object).await;
    }
    let is_as_expected = async |node: &Node| {
        revocations_reach(&one, node).await;
        for (host, path, status) in [
            ("a.example", "/own/a", 503),
            ("a.example", "/own/public", 200),
            ("a.example", "/off", 200),
            ("a.example", "/posts", 200),
            ("a.example", "/rival", 503),
            ("a.example", "/file", 200),
            ("local.example", "/host/exact", 503),
            ("s.example", "/own/public", 503),
            ("a.example", "/rivals", 503),
            ("a.example", "/configured", 503),
            ("a.example", "/other", 200),
        ] {
            assert_eq!(get(node, host, path).await, status, "{host}{path}");
        }
        node.shows("store_unfit_objects 8").await;
        node.shows("config_stale 1").await;
        node.process.line_with("`LOCAL` is not set").await;
    };
    is_as_expected(&other).await;

    // A reload goes through, unless it makes more unfit.
    let reload = async |more: &str, message: &str| {
        let config = complete(&format!("{FILE}{more}\n{rival}"), &store(&etcd));
        std::fs::write(other.path("config.yaml"), config).unwrap();
        other.process.line_with(message).await;
    };
    reload("- {id: better, uri: /b, plugins: {}}", "reload failed").await;
    reload("- {id: new, uri: /new, plugins: {key-auth: {}}}", "reloaded the configuration").await;
    assert_eq!(other.status("/new", &[]).await, 401);
    is_as_expected(&other).await;
    let other = Node::resume(other.kill().await).await;
    is_as_expected(&other).await;

    // Its own writes go through too, unless they put what it cannot check.
    revocations_reach(&other, &one).await;
    assert_says(&other.send("PATCH routes/own", json!({"priority": 1})).await, 400, "LOCAL");
    assert_says(
        &other.send("PATCH routes/served", json!({"priority": 1})).await,
        400,
        "does not fit",
    );
    other.call("PATCH services/s", json!({"plugins": {"key-auth": {"header": null}}})).await;
    assert_eq!(get(&other, "s.example", "/other").await, 401);
    other.call("DELETE routes/rival", "").await;
    assert_eq!([other.status("/rival", &[]).await, other.status("/file", &[]).await], [200, 200]);
    other.shows("store_unfit_objects 6").await;
}

#[tokio::test]
#[ignore = "needs etcd: run scripts/test"]
async fn an_unfit_consumer_or_group_admits_nobody() {
    let etcd = Etcd::start().await;
    let more = "consumers:
- {username: cy, plugins: {key-auth: {key: key-of-cy}}}
- {username: dy, plugins: {key-auth: {key: key-of-dy}}}";
    let (one, other) = unlike_nodes(&etcd, more, &[]).await;
    let with_key = |key: &str| json!({"plugins": {"key-auth": {"key": key}}});
    one.add_consumer("ana").await;
    one.add_consumer("bo").await;
    one.call("PUT consumer_groups/g", json!({"desc": "${{LOCAL}}", "plugins": {}})).await;
    comes_to(&other, "ana", 200).await;
    one.call("PUT consumers/ana", with_key("key-of-${{LOCAL}}")).await;
    one.call("PATCH consumers/bo", json!({"group_id": "g"})).await;
    one.call("PUT consumers/cy", "{}").await;
    one.call("PUT consumers/twin", with_key("key-of-dy")).await;
    let anonymous = json!({"key-auth": {"anonymous_consumer": "ana"}});
    one.call("PUT routes/1", json!({"uri": "/anonymous", "plugins": anonymous})).await;
    revocations_reach(&one, &other).await;
    for (name, status) in [("ana", 401), ("${{LOCAL}}", 401), ("bo", 503), ("cy", 401), ("dy", 200)]
    {
        assert_eq!(other.as_consumer(name).await, status, "{name}");
    }
    assert_eq!(other.status("/anonymous", &[]).await, 503);

    one.call("PUT consumer_groups/g", json!({"plugins": {}})).await;
    one.add_consumer("ana").await;
    for name in ["cy", "twin"] {
        one.call(&format!("DELETE consumers/{name}"), "").await;
    }
    other.shows("config_stale 0").await;
    for name in ["ana", "bo", "cy", "dy"] {
        comes_to(&other, name, 200).await;
    }
}

#[tokio::test]
#[ignore = "needs etcd: run scripts/test"]
async fn unfit_data_closes_whatever_runs_a_policy() {
    let etcd = Etcd::start().await;
    let files = [("policies/data.json", r#"{"banned": false}"#)];
    let (one, other) = unlike_nodes(&etcd, "policy_files: [policies]", &files).await;
    one.call("PUT /v1/policies/shop", "package shop\nallow if not data.banned").await;
    one.call("PUT services/s", json!({"plugins": {"opa": {"policy": "shop"}}})).await;
    one.call("PUT routes/1", json!({"uri": "/shop", "service_id": "s"})).await;
    revocations_reach(&one, &other).await;
    assert_eq!(other.status("/shop", &[]).await, 200);
    one.call("PUT /v1/data/banned", "true").await;
    let is_closed = async |node: &Node| {
        revocations_reach(&one, node).await;
        assert_eq!([node.status("/shop", &[]).await, node.status("/a", &[]).await], [503, 200]);
        let variables = http().get(format!("http://{}/ezoidc/1.0/variables", node.public));
        assert_eq!(variables.send().await.unwrap().status(), 503);
        assert_says(&node.send("GET /v1/policies", "").await, 503, "does not fit");
    };
    is_closed(&other).await;
    let other = Node::resume(other.kill().await).await;
    is_closed(&other).await;
    other.call("DELETE /v1/data/banned", "").await;
    assert_eq!(other.status("/shop", &[]).await, 200);
}

#[tokio::test]
#[ignore = "needs etcd: run scripts/test"]
async fn what_might_guard_anything_closes_everything_and_stops_a_start() {
    let etcd = Etcd::start().await;
    let (one, other) = unlike_nodes(&etcd, "", &[]).await;
    for (path, object) in [
        ("global_rules/g", json!({"plugins": {"uri-blocker": {"block_rules": ["${{LOCAL}}"]}}})),
        ("routes/r", json!({"uri": "/${{LOCAL}}", "plugins": {"key-auth": {}}})),
    ] {
        one.call(&format!("PUT {path}"), object).await;
        other.shows("store_unfit_objects 1").await;
        comes_to(&other, "ana", 503).await;
        assert_eq!(other.status("/local", &[]).await, 503);
        assert!(refusal_to_start(other.folder.path()).await.contains(path));
        other.call(&format!("DELETE {path}"), "").await;
        assert_eq!(other.status("/local", &[]).await, 200);
    }
}

#[tokio::test]
#[ignore = "needs etcd: run scripts/test"]
async fn neither_an_unknown_key_nor_an_unfit_object_hides_a_mistake_in_the_file() {
    let etcd = Etcd::start().await;
    let (one, other) = unlike_nodes(&etcd, "", &[]).await;
    etcd.control("put /ezauthz/store/novelties/1 {}");
    other.shows("store_unfit_objects 1").await;
    revocations_reach(&one, &other).await;
    assert!(run(one.folder.path(), "admin export -").1.contains("novelties/1"));

    let wrong = format!("{FILE}- {{uri: /a, plugins: {{key-aut: {{}}}}}}");
    let wrong = folder(&[("config.yaml", &complete(&wrong, &store(&etcd)))]);
    assert!(refusal_to_start(wrong.path()).await.contains("did you mean `key-auth`"));
}
