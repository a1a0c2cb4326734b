//! One suite, for the embedded store and for etcd.

mod files;

use super::*;
use crate::support::etcd::Etcd;
use crate::support::process::Process;
use futures_util::future::join_all;
use std::os::unix::fs::PermissionsExt;

macro_rules! on_both_stores {
    ($($test:ident),*) => {
        mod embedded {
            $(#[tokio::test]
            async fn $test() {
                super::$test("").await;
            })*
        }

        mod etcd {
            $(#[tokio::test]
            #[ignore = "needs etcd: run scripts/test"]
            async fn $test() {
                let etcd = super::Etcd::start().await;
                super::$test(&format!("store: {{etcd: {{endpoints: '{}'}}}}", etcd.url)).await;
            })*
        }
    };
}

on_both_stores!(
    objects_are_written_as_in_apisix,
    a_write_reaches_what_depends_on_it,
    data_reaches_a_route_through_its_service,
    a_bad_write_changes_nothing,
    secrets_are_masked_and_kept,
    an_identical_put_keeps_a_generated_secret,
    the_files_objects_are_read_only,
    concurrent_writes_lose_nothing,
    a_kill_loses_no_acknowledged_write,
    an_export_restores_the_store,
    the_first_format_opens
);

async fn objects_are_written_as_in_apisix(store: &str) {
    let node = Node::start("routes: []", store).await;
    assert_eq!(node.status("/", &[]).await, 404);
    let route = json!({"id": 1, "uri": "/*", "name": "all", "methods": ["GET", "PUT"], "upstream_id": 7, "plugins": {"key-auth": {}}});
    let (status, reply) = node.send("PUT routes/1", &route).await;
    assert_eq!(
        (status, &reply["key"], &reply["value"]["id"]),
        (201, &json!("/apisix/routes/1"), &json!("1"))
    );
    assert!(
        reply["value"]["create_time"].is_u64()
            && reply["warnings"][0].to_string().contains("upstream_id")
    );
    assert_eq!(node.send("PUT routes", &route).await.0, 200);
    let read = node.call("GET routes/1", "").await;
    assert!(read["createdIndex"].as_u64() < read["modifiedIndex"].as_u64(), "{read}");
    assert_eq!(node.as_consumer("ana").await, 401);

    node.call("PUT consumers", json!({"username": "ana"})).await;
    let credential = json!({"id": "a", "plugins": {"key-auth": {"key": "key-of-ana"}}});
    assert_eq!(
        node.send("PUT consumers/bo/credentials", &credential).await,
        (404, json!({"error_msg": "consumer not found"}))
    );
    assert_eq!(
        node.call("PUT consumers/ana/credentials", &credential).await["key"],
        "/apisix/consumers/ana/credentials/a"
    );
    assert_eq!(node.as_consumer("ana").await, 200);
    assert_eq!(node.call("GET consumers", "").await["total"], 1);
    assert_eq!(node.call("GET consumers/ana/credentials", "").await["list"][0]["value"]["id"], "a");

    let patched = node
        .call(
            "PATCH routes/1",
            json!({"methods": ["PUT"], "name": null, "plugins": {"key-auth": {"query": "k"}}}),
        )
        .await;
    assert_eq!(
        (&patched["value"]["methods"], patched["value"].get("name")),
        (&json!(["PUT"]), None)
    );
    assert_eq!(node.as_consumer("ana").await, 404);
    node.call("PATCH routes/1/methods", json!(["GET"])).await;
    assert_eq!(node.status("/?k=key-of-ana", &[]).await, 200);
    assert_eq!(
        node.call("DELETE consumers/ana", "").await,
        json!({"deleted": "1", "key": "/apisix/consumers/ana"})
    );
    node.call("PUT consumers", json!({"username": "ana"})).await;
    assert_eq!(node.as_consumer("ana").await, 401);
    assert_eq!(
        node.send("GET consumers/ana/credentials/a", "").await,
        (404, json!({"message": "Key not found"}))
    );

    for number in 0..12 {
        let made = node
            .send("POST upstreams", json!({"name": format!("u{number}"), "nodes": {"a:80": 1}}))
            .await;
        assert_eq!((made.0, made.1["value"]["id"].as_str().unwrap().len()), (201, 20));
    }
    let page = node.call("GET upstreams?page=2&page_size=10", "").await;
    assert_eq!((&page["total"], &page["list"][1]["value"]["name"]), (&json!(12), &json!("u11")));
    assert_eq!(node.call("GET upstreams?name=^u1", "").await["total"], 3);
    node.call("PUT upstreams/7", "{}").await;
    assert_says(&node.send("DELETE upstreams/7", "").await, 400, "routes/1");
    let vault = json!({"uri": "http://127.0.0.1:1", "prefix": "kv", "token": "root"});
    assert_eq!(node.call("PUT secrets/vault/1", vault).await["value"]["id"], "vault/1");
    assert_eq!(
        node.call("PATCH secrets/vault/1/prefix", json!("other")).await["value"]["token"],
        "***"
    );
    assert_eq!(node.call("GET secrets", "").await["list"][0]["key"], "/apisix/secrets/vault/1");
}

async fn a_write_reaches_what_depends_on_it(store: &str) {
    let node = Node::start("routes: [{id: f, uri: /file, service_id: s}]", store).await;
    let block = |rule: &str| json!({"plugins": {"uri-blocker": {"block_rules": [rule]}}});
    assert_eq!(node.status("/file", &[]).await, 404);
    node.call("PUT services/s", json!({"plugins": {"key-auth": {}}})).await;
    node.call("PUT plugin_configs/c", block("one")).await;
    node.call("PUT routes/1", json!({"uri": "/*", "service_id": "s", "plugin_config_id": "c"}))
        .await;
    assert_eq!([node.status("/file", &[]).await, node.status("/one", &[]).await], [401, 403]);
    node.call("PUT plugin_configs/c", block("two")).await;
    node.call("PUT global_rules/g", block("three")).await;
    for (path, status) in [("/one", 401), ("/two", 403), ("/three", 403)] {
        assert_eq!(node.status(path, &[]).await, status, "{path}");
    }
    node.call("DELETE global_rules/g", "").await;
    assert_eq!(node.status("/three", &[]).await, 401);

    let limit = |count| json!({"plugins": {"limit-count": {"count": count, "time_window": 600, "group": "gold"}}});
    node.call("PUT consumer_groups/gold", limit(1)).await;
    node.call("PUT consumers/ana", json!({})).await;
    node.call(
        "PUT consumers/ana/credentials/a",
        json!({"plugins": {"key-auth": {"key": "key-of-ana"}}}),
    )
    .await;
    node.call("PUT consumers/ana", json!({"group_id": "gold"})).await;
    assert_eq!([node.as_consumer("ana").await, node.as_consumer("ana").await], [200, 503]);
    // Its only member may change, and its counter outlasts the write.
    node.call("PUT consumer_groups/gold", limit(2)).await;
    assert_eq!([node.as_consumer("ana").await, node.as_consumer("ana").await], [200, 503]);
    assert_says(
        &node.send("PUT consumer_groups/other", limit(3)).await,
        400,
        "group conf mismatched",
    );
    node.call("PUT plugin_metadata/limit-count", json!({"limit_header": "x-quota"})).await;
    let reply = AuthorizationClient::new(channel(&node.authz).await)
        .check(request("/", &[("apikey", "key-of-ana")]))
        .await;
    assert!(format!("{reply:?}").contains("x-quota"), "{reply:?}");

    for path in ["services/s", "plugin_configs/c", "consumer_groups/gold"] {
        assert_says(&node.send(&format!("DELETE {path}"), "").await, 400, "still using it");
    }
    node.call("DELETE services/s?force=true", "").await;
    assert_eq!(node.as_consumer("ana").await, 404);
}

async fn data_reaches_a_route_through_its_service(store: &str) {
    let node = Node::start("routes: []", store).await;
    node.call("PUT /v1/data/is_open", "true").await;
    node.call("PUT /v1/policies/shop", "package shop\nallow if data.is_open").await;
    for (collection, field) in [("services", "service_id"), ("plugin_configs", "plugin_config_id")]
    {
        node.call(&format!("PUT {collection}/1"), json!({"plugins": {"opa": {"policy": "shop"}}}))
            .await;
        let route = json!({"uri": format!("/{collection}"), field: 1});
        node.call(&format!("PUT routes/{collection}"), route).await;
    }
    for (is_open, status) in [(true, 200), (false, 403)] {
        node.call("PUT /v1/data/is_open", is_open).await;
        let statuses =
            [node.status("/services", &[]).await, node.status("/plugin_configs", &[]).await];
        assert_eq!(statuses, [status; 2]);
    }
}

async fn a_bad_write_changes_nothing(store: &str) {
    let node = Node::start("routes: []", store).await;
    node.call("PUT routes/1", guarded()).await;
    node.add_consumer("ana").await;
    let before = node.call("GET routes", "").await;
    for (line, body, part) in [
        ("PUT routes/1", r#"{"uri": "/*", "plugins": {"key-aut": {}}}"#, "did you mean `key-auth`"),
        ("PUT routes/1", r#"{"uri": "/*", "plugin": {}}"#, "not a known key"),
        ("PUT routes/1", r#"{"uri": "/*", "service_id": 9}"#, "services/9"),
        ("PUT routes/1", r#"{"uri": "/*", "id": 2}"#, "wrong id"),
        ("PUT routes/1", r#"{"uri": "/*",}"#, "invalid request body"),
        ("PUT routes/1", r#"{"uri": "/*", "plugins": {"key-auth": {}}, "plugins": {}}"#, "twice"),
        ("PUT routes/1", "[]", "JSON object"),
        ("PUT routes/1", "", "missing configurations"),
        ("PUT routes/1?ttl=60", r#"{"uri": "/*"}"#, "`ttl`"),
        ("PUT routes/a%2Fb", r#"{"uri": "/*"}"#, "id is not valid"),
        ("PUT routes", r#"{"uri": "/*"}"#, "missing id"),
        ("PATCH routes/1", r#"{"uri": null}"#, "no `uri`"),
        ("PATCH routes/1", r#"{"plugins": {"serverless-pre-function": {}}}"#, "`opa`"),
        ("PATCH routes/1", r#"{"plugins": {"key-auth": {"_meta": {"dry_run": true}}}}"#, "dry_run"),
        ("PUT consumers/bo", r#"{"plugins": {"key-auth": {"key": "key-of-ana"}}}"#, "same `key`"),
        ("PUT consumers/bo", r#"{"plugins": {"key-auth": {"key": "***"}}}"#, "masked"),
    ] {
        let reply = node.send(line, body).await;
        assert_says(&reply, 400, part);
        assert!(!reply.1.to_string().contains("key-of-ana"));
    }
    assert_eq!(node.call("GET routes", "").await, before);
    assert_eq!(
        [node.as_consumer("ana").await, node.status("/", &[("apikey", "***")]).await],
        [200, 401]
    );
}

async fn secrets_are_masked_and_kept(store: &str) {
    let sign = "{id: sign, uri: /apisix/plugin/jwt/sign, plugins: {public-api: {}, key-auth: {}}}";
    let file =
        "consumers: [{username: cy, plugins: {basic-auth: {username: cy, password: hidden-1}}}]";
    let node = Node::start(&format!("log_level: trace\nroutes: [{sign}]\n{file}"), store).await;
    node.call("PUT routes/1", guarded()).await;
    let plugins = json!({"key-auth": {"key": "hidden-2"}, "hmac-auth": {"key_id": "a", "secret_key": "hidden-3"}, "jwt-auth": {"key": "app"}});
    let mut shown = node.call("PUT consumers/ana", json!({"plugins": plugins})).await.to_string();
    let login = json!({"client_id": "a", "client_secret": "hidden-4", "discovery": "https://login.invalid/.well-known/openid-configuration"});
    let route = node
        .call("PUT routes/2", json!({"uri": "/login", "plugins": {"openid-connect": login}}))
        .await;
    assert_eq!(route["value"]["plugins"]["openid-connect"]["session"]["secret"], "***");

    let token = async || {
        let asked = request("/apisix/plugin/jwt/sign?key=app", &[("apikey", "hidden-2")]);
        let reply = AuthorizationClient::new(channel(&node.authz).await)
            .check(asked)
            .await
            .unwrap()
            .into_inner();
        let Some(HttpResponse::DeniedResponse(answer)) = reply.http_response else { panic!() };
        answer.body
    };
    let token = token().await;
    let mut read = node.call("GET consumers/ana", "").await["value"].clone();
    assert_eq!(read["plugins"]["jwt-auth"], json!({"key": "app", "secret": "***"}));
    read["desc"] = "edited".into();
    node.call("PUT consumers/ana", read).await;
    node.call("PUT routes/3", json!({"uri": "/jwt", "plugins": {"jwt-auth": {}}})).await;
    assert_eq!(node.status("/", &[("apikey", "hidden-2")]).await, 200);
    assert_eq!(node.status("/jwt", &[("authorization", &token)]).await, 200);
    shown += &format!(
        "{route}{}{}",
        node.call("GET consumers", "").await,
        node.call("GET routes", "").await
    );
    assert!(!(shown + &node.process.output()).contains("hidden-"));
}

async fn an_identical_put_keeps_a_generated_secret(store: &str) {
    let consumer = |jwt: Value| json!({"plugins": {"jwt-auth": jwt}});
    let (app, own) = (json!({"key": "app"}), json!({"key": "app", "secret": "0".repeat(64)}));
    let login = json!({"client_id": "a", "client_secret": "b", "discovery": "https://login.invalid/.well-known/openid-configuration"});
    let route = |uri: &str| json!({"uri": uri, "plugins": {"openid-connect": login}});
    let mut node = Node::start("routes: []", store).await;
    let mut earlier = Vec::new();
    for (writes, are_kept) in [
        (
            vec![("PUT consumers/ana", consumer(app.clone())), ("PUT routes/1", route("/a"))],
            [false, false],
        ),
        (
            vec![("PUT consumers/ana", consumer(app.clone())), ("PUT routes/1", route("/a"))],
            [true, true],
        ),
        (
            vec![
                ("PATCH consumers/ana", consumer(json!({"secret": null}))),
                ("PUT routes/1", route("/b")),
            ],
            [false, true],
        ),
        (vec![("PUT consumers/ana", consumer(json!({"key": "other"})))], [false, true]),
        (vec![("PUT consumers/ana", consumer(own))], [false, true]),
        (vec![("PUT consumers/ana", consumer(app))], [false, true]),
    ] {
        for (line, body) in &writes {
            node.call(line, body).await;
        }
        // Only an export shows a secret.
        let folder = node.kill().await;
        assert_eq!(run(folder.path(), "admin export out.json").0, 0);
        let export = std::fs::read(folder.path().join("out.json")).unwrap();
        let objects = &serde_json::from_slice::<Value>(&export).unwrap()["objects"];
        let secrets = [
            &objects["consumers/ana"]["plugins"]["jwt-auth"]["secret"],
            &objects["routes/1"]["plugins"]["openid-connect"]["session"]["secret"],
        ]
        .map(|secret| secret.as_str().unwrap().to_owned());
        assert_eq!(
            secrets.each_ref().map(|secret| earlier.contains(secret)),
            are_kept,
            "{writes:?}"
        );
        earlier = secrets.into();
        node = Node::resume(folder).await;
    }
}

async fn the_files_objects_are_read_only(store: &str) {
    let node =
        Node::start("routes:\n- {id: 1, uri: /a, plugins: {}}\nconsumers: [{username: cy}]", store)
            .await;
    assert_eq!(node.call("GET routes/1", "").await["file"], "config.yaml:2");
    for line in
        ["PUT routes/1", "PATCH routes/1", "DELETE routes/1", "PUT consumers/cy/credentials/a"]
    {
        assert_says(&node.send(line, guarded()).await, 400, "read-only here");
    }
    node.call("PUT routes/2", guarded()).await;
    let reload = async |config: &str, message: &str| {
        let earlier = node.process.logged(message).len();
        std::fs::write(node.path("config.yaml"), complete(config, store)).unwrap();
        node.process.nth_logged(message, earlier + 1).await;
    };
    reload(
        "routes: [{id: 2, uri: /*, plugins: {}}]",
        "reload failed; the previous configuration stays in use",
    )
    .await;
    node.shows("config_stale 1").await;
    assert_eq!(node.status("/", &[]).await, 401);
    reload("routes: []", "reloaded the configuration").await;
    node.shows("config_stale 0").await;
    assert_eq!(node.status("/a", &[]).await, 401);

    let folder = node.kill().await;
    std::fs::write(
        folder.path().join("config.yaml"),
        complete("policy: allow.request := true", store),
    )
    .unwrap();
    let (code, text) = run(folder.path(), "serve");
    assert!(code == 78 && text.contains("routes/2") && text.contains("routes: []"), "{text}");
}

async fn concurrent_writes_lose_nothing(store: &str) {
    let node = Node::start("routes: []", store).await;
    node.call("PUT routes/1", guarded()).await;
    let write = async |n: usize| {
        node.call("PATCH routes/1", json!({"labels": {format!("l{n}"): "x"}})).await;
        let plugins = json!({"key-auth": {"key": "the-same"}});
        node.send(&format!("PUT consumers/c{n}"), json!({"plugins": plugins})).await.0
    };
    let statuses = join_all((0..40).map(write)).await;
    assert_eq!(statuses.iter().filter(|status| **status == 201).count(), 1, "{statuses:?}");
    assert_eq!(
        node.call("GET routes/1", "").await["value"]["labels"].as_object().unwrap().len(),
        40
    );
}

async fn a_kill_loses_no_acknowledged_write(store: &str) {
    let mut node = Node::start("routes: []", store).await;
    node.call("PUT routes/1", guarded()).await;
    let acknowledged = std::cell::RefCell::new(Vec::new());
    for round in 1..=3 {
        let writer = async |writer: usize| {
            for n in 0.. {
                let name = format!("c{round}-{writer}-{n}");
                let body =
                    json!({"plugins": {"key-auth": {"key": format!("key-of-{name}")}}}).to_string();
                let Some((201, _)) = node
                    .try_send(&format!("PUT consumers/{name}"), &[("x-api-key", KEY)], &body)
                    .await
                else {
                    break;
                };
                acknowledged.borrow_mut().push(name);
                if acknowledged.borrow().len() == round * 30 {
                    node.process.signal("KILL");
                }
            }
        };
        join_all((0..8).map(writer)).await;
        node.0.process.exit().await;
        node = Node::resume(node.0.folder).await;
    }
    assert!(acknowledged.borrow().len() >= 90);
    for name in acknowledged.take() {
        assert_eq!(node.as_consumer(&name).await, 200, "{name}");
    }
}

async fn an_export_restores_the_store(store: &str) {
    let node = Node::start("routes: []", store).await;
    node.call("PUT routes/1", guarded()).await;
    node.add_consumer("ana").await;
    if store.is_empty() {
        let (code, text) = run(node.folder.path(), "admin export backup.json");
        assert!(code == 1 && text.contains("stop that server"), "{text}");
        assert_eq!(
            node.path("config.redb").metadata().unwrap().permissions().mode() & 0o777,
            0o600
        );
    }
    let folder = node.kill().await;
    assert_eq!(
        run(folder.path(), "admin export backup.json"),
        (0, "exported 2 objects\n".to_owned())
    );
    assert!(run(folder.path(), "admin export config.yaml").1.contains("is not an export"));
    let backup = folder.path().join("backup.json");
    assert_eq!(backup.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let node = Node::resume(folder).await;
    node.call("DELETE consumers/ana", "").await;
    node.add_consumer("bo").await;
    let folder = node.kill().await;

    let text = std::fs::read_to_string(&backup).unwrap();
    let import = |text: &str, flag: &str| {
        std::fs::write(folder.path().join("edited.json"), text).unwrap();
        run(folder.path(), &format!("admin import edited.json{flag}"))
    };
    for (text, flag, code, part) in [
        (&*text, "", 1, "--replace"),
        (&text.replace("\"uri\"", "\"url\""), " --replace", 78, "routes/1"),
        (&text.replace("_store\": 1", "_store\": 4"), " --replace", 1, "upgrade"),
        (&text.replace("key-of-ana", "***"), " --replace", 78, "`***`"),
        (&text.replace("consumers/ana", "consumers/cy"), " --replace", 78, "another id"),
        (&text.replace("consumers/ana", "routes/1"), " --replace", 1, "twice"),
        (text.split("routes/1").next().unwrap(), " --replace", 1, "ends early"),
        (
            &format!("\u{feff}{}", text.replace('\n', "\r\n\r\n")),
            " --replace",
            0,
            "imported 2 objects",
        ),
    ] {
        let outcome = import(text, flag);
        assert!(outcome.0 == code && outcome.1.contains(part), "{outcome:?}");
    }
    assert!(
        run(folder.path(), "explain --stored backup.json --url /?apikey=key-of-ana")
            .1
            .contains("key-auth")
    );
    let node = Node::resume(folder).await;
    assert_eq!([node.as_consumer("ana").await, node.as_consumer("bo").await], [200, 401]);
}

/// `format-1.json` is never edited.
async fn the_first_format_opens(store: &str) {
    let folder = folder(&[
        ("config.yaml", &complete("routes: []", store)),
        ("export.json", include_str!("../format-1.json")),
    ]);
    assert_eq!(run(folder.path(), "admin import export.json").0, 0);
    let exported: Value = serde_json::from_str(
        run(folder.path(), "admin export -").1.split("exported").next().unwrap(),
    )
    .unwrap();
    assert_eq!(exported, serde_json::from_str::<Value>(include_str!("../format-1.json")).unwrap());
    serves_the_first_format(&Node::resume(folder).await).await;
}

async fn serves_the_first_format(node: &Node) {
    assert_eq!(
        [node.as_consumer("ana").await, node.as_consumer("bo").await, node.as_consumer("cy").await],
        [200, 403, 401]
    );
}

#[tokio::test]
async fn a_store_file_of_the_first_format_opens() {
    let folder = folder(&[("config.yaml", &complete("routes: []", ""))]);
    let mut unpacked = flate2::read::GzDecoder::new(&include_bytes!("../format-1.redb.gz")[..]);
    std::io::copy(
        &mut unpacked,
        &mut std::fs::File::create(folder.path().join("config.redb")).unwrap(),
    )
    .unwrap();
    serves_the_first_format(&Node::resume(folder).await).await;
}

#[tokio::test]
#[ignore = "needs etcd: run scripts/test"]
async fn etcd_keys_of_the_first_format_open() {
    let etcd = Etcd::start().await;
    let export: Value = serde_json::from_str(include_str!("../format-1.json")).unwrap();
    for (path, object) in export["objects"].as_object().unwrap() {
        etcd.put(&format!("/ezauthz/store/{path}"), object);
    }
    etcd.control(r#"put /ezauthz/store/head {"format":1,"importing":false}"#);
    let store = format!("store: {{etcd: {{endpoints: '{}'}}}}", etcd.url);
    let nodes = join_all((0..4).map(|_| Node::start("routes: []", &store))).await;
    for (number, node) in nodes.iter().enumerate() {
        serves_the_first_format(node).await;
        node.add_consumer(&format!("c{number}")).await;
    }
    let identity: Value =
        serde_json::from_str(&etcd.control("get -w json /ezauthz/store.identity")).unwrap();
    assert_eq!(identity["kvs"][0]["version"], 1);
    // A node of the release that knew no identity can still read the head, and write it.
    assert!(etcd.control("get /ezauthz/store/head").contains(r#""format":1"#));
    etcd.control("del /ezauthz/store/consumers/c0");
    etcd.control(r#"put /ezauthz/store/head {"format":1,"importing":false}"#);
    for node in &nodes {
        eventually(async || (node.as_consumer("c0").await == 401).then_some(())).await.unwrap();
        node.add_consumer("dy").await;
    }
}

/// `format-2.json` has etcd's keys, and is never edited. `bo` is of an import that was cut off.
#[tokio::test]
#[ignore = "needs etcd: run scripts/test"]
async fn etcd_keys_of_the_second_format_open() {
    let etcd = Etcd::start().await;
    let keys: Value = serde_json::from_str(include_str!("../format-2.json")).unwrap();
    keys.as_object().unwrap().iter().for_each(|(key, value)| etcd.put(key, value));
    let store = format!("store: {{etcd: {{endpoints: '{}'}}}}", etcd.url);
    let node = Node::start("routes: []", &store).await;
    assert_eq!([node.as_consumer("ana").await, node.as_consumer("bo").await], [200, 401]);
}

/// All that `serve` prints before it gives up.
pub(super) async fn refusal_to_start(folder: &Path) -> String {
    let mut process = Process::start(ezauthz().arg("serve").envs(ENVIRONMENT).current_dir(folder));
    assert_eq!(process.exit().await.code(), Some(78), "{}", process.output());
    process.line_with("remedy").await;
    process.output()
}

#[tokio::test]
async fn a_file_that_is_no_store_is_left_as_it_is() {
    let notes = "not a store\n".repeat(1000);
    let folder = folder(&[
        ("config.yaml", &complete("routes: []", "store: {path: notes.txt}")),
        ("notes.txt", &notes),
    ]);
    let (code, text) = run(folder.path(), "serve");
    assert!(code == 78 && text.contains("notes.txt"), "{text}");
    assert_eq!(std::fs::read_to_string(folder.path().join("notes.txt")).unwrap(), notes);
}
