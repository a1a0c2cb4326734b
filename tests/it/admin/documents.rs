//! OPA's API.

use super::*;
use crate::support::process::{Process, free_port};

const MODULE: &str = "package shop\n\nallow if input.user in data.staff.names\n\nsizes := [1, {\"a\": 2}]\n\ndouble(n) := 2 * n\n";

#[tokio::test]
#[ignore = "needs OPA: run scripts/test"]
async fn calls_are_answered_as_opa_answers_them() {
    let (node, address) =
        (Node::start("routes: []", "").await, format!("127.0.0.1:{}", free_port()));
    let _opa = Process::start(std::process::Command::new("opa").args([
        "run",
        "--server",
        "--skip-version-check",
        "--addr",
        &address,
    ]));
    eventually(async || http().get(format!("http://{address}/health")).send().await.ok())
        .await
        .unwrap();
    for (line, body) in [
        ("GET /v1/policies/shop", ""),
        ("PUT /v1/policies/shop", "package shop\nallow if {"),
        ("PUT /v1/policies/shop", MODULE),
        ("PUT /v1/policies/a/b.rego", "package other\nsix := data.shop.double(3)"),
        ("DELETE /v1/policies/shop", ""),
        ("GET /v1/data/other/six", ""),
        ("POST /v1/data/shop/allow", r#"{"input": {"user": "ana"}}"#),
        ("PUT /v1/data/staff/names", r#"["ana"]"#),
        ("POST /v1/data/shop/allow", r#"{"input": {"user": "ana"}}"#),
        ("POST /v1/data/shop", r#"{"input": {"user": "bo"}}"#),
        ("GET /v1/data/shop/allow?input=%7B%22user%22:%22ana%22%7D", ""),
        ("GET /v1/data/shop/sizes/1/a", ""),
        (
            "PATCH /v1/data/staff",
            r#"[{"op": "add", "path": "/names/-", "value": "bo"}, {"op": "add", "path": "a~1b", "value": 1.5}]"#,
        ),
        (
            "PATCH /v1/data/staff/names",
            r#"[{"op": "add", "path": "-", "value": "cy"}, {"op": "remove", "path": "0"}]"#,
        ),
        (
            "PATCH /v1/data/staff",
            r#"[{"op": "add", "path": "/c", "value": 1}, {"op": "replace", "path": "/none", "value": 1}]"#,
        ),
        ("PATCH /v1/data/staff", r#"[{"op": "move", "path": "/c"}]"#),
        ("PUT /v1/data/staff/names/0", r#""dee""#),
        ("GET /v1/data/staff/names/1", ""),
        ("GET /v1/data/staff/a%2Fb", ""),
        ("GET /v1/data/nothing", ""),
        ("PUT /v1/data/x/y", "null"),
        ("GET /v1/data/x/y", ""),
        ("GET /v1/data", ""),
        ("PUT /v1/data/shop/allow", "true"),
        ("PUT /v1/data/x", "{"),
        ("DELETE /v1/data/x/y", ""),
        ("DELETE /v1/data/x/y", ""),
        ("GET /v1/data/x", ""),
        ("PUT /v1/data", r#"{"only": 1}"#),
        ("DELETE /v1/policies/a/b.rego", ""),
        ("DELETE /v1/policies/a/b.rego", ""),
        ("GET /v1/data", ""),
    ] {
        let (method, path) = line.split_once(' ').unwrap();
        let reply = http()
            .request(method.parse().unwrap(), format!("http://{address}{path}"))
            .body(body)
            .send()
            .await
            .unwrap();
        let (status, theirs) = (
            reply.status().as_u16(),
            serde_json::from_slice::<Value>(&reply.bytes().await.unwrap()).unwrap_or_default(),
        );
        let ours = node.send(line, body).await;
        let essence = |reply: &Value| [reply.get("result").cloned(), reply.get("code").cloned()];
        assert_eq!(
            (ours.0, essence(&ours.1)),
            (status, essence(&theirs)),
            "{line}: {} against {theirs}",
            ours.1
        );
    }
}

#[tokio::test]
async fn stored_modules_and_data_decide_requests() {
    let issuer = Issuer::start("").await;
    let routes = "routes: [{uri: /own, plugins: {ezoidc: {}}}]\npolicy: allow.request if subject in data.staff.names";
    let node = Node::start(&format!("{routes}\n{}", issuer.trusted()), "").await;
    let bearer = format!("Bearer {}", issuer.token(&json!({"sub": "ana"})));
    let route = json!({"uri": "/opa", "plugins": {"opa": {"policy": "shop/allow", "input": {"user": "$arg_user"}}}});
    assert_says(&node.send("PUT routes/1", &route).await, 400, "no package or rule");
    node.call("PUT /v1/policies/shop", format!("\u{feff}{}", MODULE.replace('\n', "\r\n"))).await;
    node.call("PUT routes/1", &route).await;
    let both = async || {
        [
            node.status("/own", &[("authorization", &bearer)]).await,
            node.status("/opa?user=ana", &[]).await,
        ]
    };
    assert_eq!(both().await, [403, 403]);
    node.call("PUT /v1/data/staff", json!({"names": ["ana"]})).await;
    assert_eq!(both().await, [200, 200]);
    assert_eq!(
        node.try_send("PUT /v1/data/staff", &[("x-api-key", KEY), ("if-none-match", "*")], "{}")
            .await
            .unwrap()
            .0,
        304
    );
    assert_says(&node.send("DELETE /v1/policies/shop", "").await, 400, "routes/1");
    assert_says(
        &node.send("PUT /v1/policies/own", "package ezoidc\nallow.request := true").await,
        400,
        "only from `policy`",
    );
    node.call("DELETE /v1/data/staff", "").await;
    assert_eq!(both().await, [403, 403]);
}

#[tokio::test]
async fn no_answer_shows_a_variables_value() {
    let issuer = Issuer::start("").await;
    let config = r#"
policy_files: [lib.rego, data.json]
policy: |
  allow.read(_) if subject
  define.a.value := data.keys.a
  define.b.value := data.lib.b
  define.c.value := data.stored.c
  define.d.value := data.module.d
  define.e.value := "hidden-e"
  define.h.value := sprintf("%s %v", [data.module.joined, data.stored.pin])
variables: {f: hidden-f, g: {value: {env: DEPLOY_KEY}}}
"#;
    let files = [
        ("lib.rego", "package lib\nb := `hidden-b`"),
        ("data.json", r#"{"keys": {"a": "hidden-a"}, "open": "plain"}"#),
    ];
    let node = Node::start_with(&format!("{config}{}", issuer.trusted()), "", &files).await;
    node.call(
        "PUT /v1/data/stored",
        json!({"c": "hidden-c", "copy": "is hidden-f", "pin": 987_654, "by": {"hidden-f": 1}}),
    )
    .await;
    node.call(
        "PUT /v1/policies/m",
        "package module\nd := \"hidden-d\" # hidden-f \"\njoined := concat(\"-\", [\"hidden\", \"h\"])\nenv := opa.runtime().env",
    )
    .await;
    let mut shown = String::new();
    for line in [
        "GET /v1/policies",
        "GET /v1/data",
        "POST /v1/data/module",
        "POST /v1/data/ezoidc",
        "GET /v1/data/ezoidc/define",
    ] {
        shown += &node.call(line, "").await.to_string();
    }
    shown +=
        &node.try_send("GET /v1/data", &[("x-api-key", VIEWER)], "").await.unwrap().1.to_string();
    assert!(
        shown.contains("plain")
            && !["hidden-", "987654", KEY, ENVIRONMENT[1].1]
                .iter()
                .any(|text| shown.contains(text)),
        "{shown}"
    );
    assert_eq!(
        node.try_send("GET /v1/data/module/d", &[("x-api-key", VIEWER)], "").await.unwrap().0,
        401
    );

    let before = node.rest(&issuer.token(&json!({}))).await;
    assert_eq!([&before["c"], &before["d"]], ["hidden-c", "hidden-d"]);
    node.call("PUT /v1/data/stored", &node.call("GET /v1/data/stored", "").await["result"]).await;
    let raw =
        node.call("GET /v1/policies/m", "").await["result"]["raw"].as_str().unwrap().to_owned();
    node.call("PUT /v1/policies/m", raw + "\nmore := 1").await;
    assert_eq!(node.rest(&issuer.token(&json!({}))).await, before);
    assert_says(&node.send("PUT /v1/data/new", json!({"a": "***"})).await, 400, "masked");
    for line in ["PUT /v1/data/open", "DELETE /v1/data/keys/a", "PUT /v1/policies/lib.rego"] {
        assert_says(&node.send(line, "1").await, 400, "read-only here");
    }
}
