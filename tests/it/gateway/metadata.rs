//! Chains in the metadata of Envoy's own routes.

use super::*;

const CONFIG: &str = r"
global_rules:
  - {id: 1, plugins: {uri-blocker: {block_rules: [banned], rejected_code: 410}}}
routes:
  - {id: keyed, uri: /elsewhere, plugins: {key-auth: {}}}
  - {id: open, uri: /*, plugins: {}}
consumers:
  - {username: shop, plugins: {key-auth: {key: shop-key}}}
";
const LAST_ROUTE: &str = "- match: {prefix: /}";

/// With an Envoy route for each prefix, which has these further fields.
async fn with_routes(routes: &[(&str, Value)]) -> Gateway {
    let mut lines = String::new();
    for (prefix, fields) in routes {
        let mut route = json!({"match": {"prefix": prefix}, "route": {"cluster": "upstream"}});
        route.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
        lines += &format!("- {route}\n{:24}", "");
    }
    Gateway::start(CONFIG, &[(LAST_ROUTE, &(lines + LAST_ROUTE))]).await
}

fn carrying(namespace: &str, fields: &Value) -> Value {
    json!({"metadata": {"filter_metadata": {namespace: fields}}})
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn a_list_in_either_namespace_is_the_chain() {
    let list = json!({"plugins": [
        {"name": "key-auth"},
        {"name": "uri-blocker", "conf": {"block_rules": ["root.exe"], "rejected_code": 451}},
        {"name": "proxy-rewrite", "conf": {"uri": "/"}},
    ]});
    let gateway = with_routes(&[
        ("/own", carrying("ezauthz", &list)),
        ("/lua", carrying("envoy.filters.http.lua", &list)),
        ("/script", carrying("envoy.filters.http.lua", &json!({"other": 1}))),
    ])
    .await;
    for prefix in ["/own", "/lua"] {
        let get = async |rest| gateway.get(&format!("{prefix}{rest}"), &["apikey: shop-key"]).await;
        assert_eq!(get("").await.json()["headers"]["x-consumer-username"], json!(["shop"]));
        assert_eq!((get("/root.exe").await.status, get("/banned").await.status), (451, 410));
        assert_eq!(gateway.get(prefix, &[]).await.status, 401);
    }
    assert_eq!(gateway.get("/script", &[]).await.status, 200);
    assert_eq!(gateway.decision().await["route"], "open");
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn a_list_with_a_fault_or_a_reference_denies() {
    let keyed = |conf: Value| json!({"plugins": [{"name": "key-auth", "conf": conf}]});
    let faults = [
        ("/name", json!({"plugins": [{"name": "key-auht"}]}), "key-auth"),
        ("/field", keyed(json!({"heder": "a"})), "header"),
        ("/shape", json!({"plugins": {"key-auth": {}}}), "{name, conf}"),
        ("/key", json!({"plugin": []}), "{name, conf}"),
        ("/env", keyed(json!({"realm": "$ENV://PATH"})), "not allowed"),
        ("/secret", keyed(json!({"realm": "$secret://vault/1/a/b"})), "not allowed"),
    ];
    let routes = faults.each_ref().map(|(path, fields, _)| (*path, carrying("ezauthz", fields)));
    let gateway = with_routes(&routes).await;
    for (path, _, remedy) in faults {
        assert_eq!(gateway.get(path, &["apikey: shop-key"]).await.json()["reason"], "error:proxy");
        let detail = gateway.decision().await["detail"].to_string();
        assert!(detail.contains(remedy), "{path}: {detail}");
    }
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn a_context_extension_picks_a_route_by_id() {
    let naming = |id| {
        json!({"typed_per_filter_config": {"envoy.filters.http.ext_authz": {
            "@type": "type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthzPerRoute",
            "check_settings": {"context_extensions": {"route": id}},
        }}})
    };
    let gateway = with_routes(&[("/named", naming("keyed")), ("/unknown", naming("gone"))]).await;
    assert_eq!(gateway.get("/named", &[]).await.status, 401);
    assert_eq!(gateway.get("/named", &["apikey: shop-key"]).await.status, 200);
    assert_eq!(gateway.get("/unknown", &["apikey: shop-key"]).await.status, 500);
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn the_manuals_route_asks_for_a_key() {
    let shown: Vec<Value> =
        serde_yaml::from_str(&block("docs/reference/routes.md", "yml")).unwrap();
    let gateway = with_routes(&[("/", shown[0].clone())]).await;
    assert_eq!(gateway.get("/orders", &[]).await.status, 401);
    let seen = gateway.get("/orders?apikey=shop-key", &[]).await.json();
    assert_eq!(seen["target"], "/orders");
}
