//! Who may call the Admin API.

use super::*;

async fn status(node: &Node, line: &str, headers: &[(&str, &str)]) -> u16 {
    node.try_send(line, headers, "{}").await.unwrap().0
}

#[tokio::test]
async fn each_key_has_its_rights_and_its_place() {
    let node = Node::start("routes: []", "").await;
    let (bearer, cookie) = (format!("Bearer {KEY}"), format!("x_api_key={KEY}"));
    for (line, headers, expected) in [
        ("GET routes", &[][..], 401),
        (&format!("GET routes?api_key={KEY}"), &[], 401),
        ("GET routes", &[("cookie", &*cookie)], 401),
        ("GET routes", &[("authorization", &*bearer)], 401),
        ("GET routes", &[("x-api-key", "")], 401),
        ("GET routes", &[("x-api-key", "$env://ADMIN_KEY")], 401),
        ("GET nothing", &[], 401),
        ("GET /v1/data", &[], 401),
        ("GET /v1/data", &[("authorization", &*bearer)], 200),
        ("GET routes", &[("x-api-key", VIEWER)], 200),
        ("GET /v1/policies", &[("x-api-key", VIEWER)], 200),
        ("PUT consumers/ana", &[("x-api-key", VIEWER)], 401),
        ("DELETE /v1/data", &[("x-api-key", VIEWER)], 401),
        ("POST /v1/data", &[("x-api-key", VIEWER)], 401),
    ] {
        assert_eq!(status(&node, line, headers).await, expected, "{line} {headers:?}");
    }
    let wrong = node.try_send("GET routes", &[("x-api-key", "guess")], "").await.unwrap();
    assert_eq!(
        wrong.1,
        json!({"error_msg": "failed to check token", "description": "wrong apikey"})
    );
    for address in [&node.public, &node.authz] {
        let reply = http()
            .get(format!("http://{address}/apisix/admin/routes"))
            .header("x-api-key", KEY)
            .send()
            .await;
        assert_eq!(reply.unwrap().status(), 404);
    }
}

#[tokio::test]
async fn the_api_is_off_without_a_key_and_its_objects_stay() {
    let node = Node(Server::start("routes: []").await);
    assert_says(&node.send("GET routes", "").await, 404, "admin.key");
    assert!(!node.path("config.redb").exists());
    let original = std::fs::read_to_string(node.path("config.yaml")).unwrap();
    std::fs::write(
        node.path("config.yaml"),
        complete("routes: []", "").replace("$env://ADMIN_KEY", KEY),
    )
    .unwrap();
    node.process.nth_logged("reloaded the configuration", 1).await;
    node.call("PUT routes/1", guarded()).await;

    let folder = node.kill().await;
    std::fs::write(folder.path().join("config.yaml"), original).unwrap();
    let node = Node::resume(folder).await;
    assert_eq!([node.send("GET routes", "").await.0, node.status("/", &[]).await], [404, 401]);
}

#[tokio::test]
async fn without_a_key_only_local_programs_are_served() {
    let node = Node::start("policy: allow.request := true", "key_required: false").await;
    for (headers, expected) in [
        (&[][..], 200),
        (&[("host", "localhost:9180")], 200),
        (&[("host", "evil.example")], 403),
        (&[("host", "127.0.0.1.evil.example")], 403),
        (&[("origin", "http://localhost")], 403),
        (&[("sec-fetch-site", "cross-site")], 403),
    ] {
        assert_eq!(status(&node, "GET routes", headers).await, expected, "{headers:?}");
    }
    assert_says(&node.send("PUT routes/1", guarded()).await, 400, "routes: []");
}

#[test]
fn unsafe_settings_are_errors() {
    for (admin, part) in [
        ("listen: '0.0.0.0:9180', key_required: false", "loopback only"),
        ("key: ''", "is empty"),
        ("key: ", "is empty"),
        ("key: '${{ADMIN_KEY}}'", "$env://NAME"),
        ("key: 'env://ADMIN_KEY'", "$env://NAME"),
        ("key: '$secret://vault/1/a/b'", "$env://NAME"),
        ("key: a, viewer_key: a", "the same"),
        ("key: a, operator_key: b, viewer_key: b", "`viewer_key` is the same as `operator_key`"),
        ("operator_key: ''", "is empty"),
        ("store: {etcd: }", "endpoints"),
        ("store: {path: a, etcd: {endpoints: 'http://a'}}", "both"),
        ("store: {etcd: {endpoints: 'http://a', tls: {}}}", "https://"),
    ] {
        let (code, text) =
            run(folder(&[("config.yaml", &format!("admin: {{{admin}}}"))]).path(), "check");
        assert!(code == 78 && text.contains(part), "{admin}: {text}");
    }
}

#[tokio::test]
async fn a_refusal_has_the_request_id_of_its_log_line() {
    let node = Node::start("routes: []", "").await;
    let reply = http().get(format!("http://{}/v1/data", node.admin)).send().await.unwrap();
    let line = node.process.line_with(reply.headers()["x-request-id"].to_str().unwrap()).await;
    assert!(line.contains("refused a call of the Admin API"), "{line}");
}
