//! APISIX cannot be installed here. These questions are those that the source of its `forward-auth`
//! plugin, at 3.18, asks on the shipped configuration.

use super::*;
use crate::support::server::http;

const CONFIG: &str = "
consumers:
  - {username: shop, plugins: {key-auth: {key: shop-key}}}
routes:
  - {uri: /*, plugins: {key-auth: {header: x-api-key, hide_credentials: true}}}
";

fn plugin() -> Value {
    let file: Value = serde_yaml::from_str(&site::shipped("apisix/apisix.yaml")).unwrap();
    file["plugin_configs"][0]["plugins"]["forward-auth"].clone()
}

/// About `GET https://api.example.com<target>` with these headers.
async fn ask(server: &Server, target: &str, client: &Value) -> reqwest::Response {
    let plugin = plugin();
    let mut headers = json!({
        "X-Forwarded-Proto": "https",
        "X-Forwarded-Method": "GET",
        "X-Forwarded-Host": "api.example.com",
        "X-Forwarded-Uri": percent_encoding::percent_decode_str(target).decode_utf8().unwrap(),
        "X-Forwarded-For": "192.0.2.1",
    });
    let variables = json!({"$real_request_uri": target, "$ezauthz_headers": client.to_string()});
    for (name, variable) in plugin["extra_headers"].as_object().unwrap() {
        headers[name] = variables[variable.as_str().unwrap()].clone();
    }
    let request =
        http().get(plugin["uri"].as_str().unwrap().replace("127.0.0.1:9191", &server.authz));
    let headers = headers.as_object().unwrap().iter();
    headers
        .fold(request, |request, (name, text)| {
            request.header(name, text.as_str().unwrap().as_bytes())
        })
        .send()
        .await
        .unwrap()
}

#[test]
fn the_url_lists_the_headers_that_apisix_takes() {
    let plugin = plugin();
    let mut listed: Vec<&str> =
        plugin["uri"].as_str().unwrap().split_once(";headers=").unwrap().1.split(',').collect();
    let mut taken: Vec<String> =
        serde_json::from_value(plugin["upstream_headers"].clone()).unwrap();
    listed.sort_unstable();
    taken.sort_unstable();
    assert_eq!(listed, taken);
}

#[tokio::test]
async fn the_clients_headers_come_as_json() {
    let server = Server::start(CONFIG).await;
    let client = json!({
        "host": "API.example.com:8443",
        "x-api-key": "shop-key",
        "cookie": ["a=1", "b=é"],
        "x-userinfo": "forged",
        "x-forwarded-uri": "/forged",
        "x-forwarded-for": "192.0.2.2",
    });
    let reply = ask(&server, "/%2561", &client).await;
    let headers = ["x-api-key", "cookie", "x-userinfo", "x-consumer-username"];
    let headers = headers
        .map(|name| reply.headers().get(name).map(|line| str::from_utf8(line.as_bytes()).unwrap()));
    assert_eq!(
        (reply.status().as_u16(), headers),
        (200, [None, Some("a=1; b=é"), None, Some("shop")])
    );
    let line = decision(&server, "/%2561").await;
    assert_eq!(
        json!([line["host"], line["remote_addr"]]),
        json!(["api.example.com:8443", "192.0.2.1"])
    );

    assert_eq!(ask(&server, "/other", &json!({"host": "other.example.com:1"})).await.status(), 401);
    assert_eq!(decision(&server, "/other").await["host"], "api.example.com");
    for name in ["x-ezoidc-admin", "x_consumer_username"] {
        assert_eq!(
            ask(&server, "/", &json!({"x-api-key": "shop-key", name: "forged"})).await.status(),
            400
        );
    }
    for broken in
        [json!([]), json!({"a b": "c"}), json!({"a": "b\nc"}), json!({"a": vec!["b"; 300]})]
    {
        assert_eq!(ask(&server, "/", &broken).await.status(), 500);
    }
}
