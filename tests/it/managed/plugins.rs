//! The plugins that need a managed Envoy, beyond what their examples show.

use super::*;
use crate::support::envoy::Reply;

async fn gateway(routes: &[(&str, Value)]) -> Managed {
    let upstream = to(named_upstream("a").await);
    let route = |(uri, plugins): &(&str, Value)| json!({"uri": uri, "plugins": plugins, "upstream": upstream});
    Managed::start(&format!("routes: {}", routes.iter().map(route).collect::<Value>())).await
}

/// The values are in lower case.
fn header<'a>(reply: &'a Reply, name: &str) -> Vec<&'a str> {
    reply.head.lines().filter_map(|line| line.strip_prefix(name)?.strip_prefix(": ")).collect()
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn a_callers_text_stays_text_in_a_rewritten_target_and_a_location() {
    let gateway = gateway(&[
        ("/path", json!({"proxy-rewrite": {"uri": "/public/$arg_name"}})),
        ("/query", json!({"proxy-rewrite": {"uri": "/find?name=$http_x_name&role=guest"}})),
        ("/go/*", json!({"redirect": {"regex_uri": ["^/go/x(.*)", "/$1"]}})),
        ("/old*", json!({"redirect": {"regex_uri": ["^/old(.*)", "https://good.example$1"]}})),
        ("/rest*", json!({"redirect": {"regex_uri": ["^/rest", "https://good.example"]}})),
        ("/tenant", json!({"redirect": {"uri": "https://$arg_name.good.example/"}})),
        ("/same", json!({"redirect": {"uri": "https://$host:8443$uri"}})),
        ("/next", json!({"redirect": {"uri": "/$arg_to"}})),
    ])
    .await;
    let target =
        async |target, headers| gateway.get(target, headers).await.json()["target"].clone();
    assert_eq!(
        target("/path?name=a%3Fb%23c%20d", &[]).await,
        "/public/a%3Fb%23c%20d?name=a%3Fb%23c%20d"
    );
    assert_eq!(
        target("/query", &["x-name: a&role=admin"]).await,
        "/find?name=a%26role%3Dadmin&role=guest"
    );
    for name in ["../admin", "%2e%2e%2fadmin", "..%5cadmin"] {
        assert_eq!(gateway.who(&format!("/path?name={name}"), &[]).await, "400", "{name}");
    }
    for (target, location) in [
        ("/go/x/evil.example", "/evil.example"),
        ("/old/a", "https://good.example/a"),
        ("/old@evil.example", "https://good.example/@evil.example"),
        ("/old.evil.example", "https://good.example/.evil.example"),
        ("/rest.evil.example", "https://good.example/.evil.example"),
        ("/tenant?name=shop", "https://shop.good.example/"),
        ("/tenant?name=evil.example/", "https://evil.example%2f.good.example/"),
        ("/same", "https://api.example.com:8443/same"),
        ("/next?to=//evil.example", "/evil.example"),
        ("/next?to=%5Cevil.example", "/%5cevil.example"),
        ("/next?to=a%0D%0Ab:c", "/a%0d%0ab:c"),
    ] {
        assert_eq!(header(&gateway.get(target, &[]).await, "location"), [location], "{target}");
    }
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn each_kind_of_request_id_reaches_the_upstream_and_the_client() {
    let kinds = [
        ("/uuid", "[0-9a-f]{8}-[0-9a-f]{4}-[0-9a-f]{4}-[0-9a-f]{4}-[0-9a-f]{12}"),
        ("/uuidv7", "[0-9a-f]{8}-[0-9a-f]{4}-7[0-9a-f]{3}-[0-9a-f]{4}-[0-9a-f]{12}"),
        ("/nanoid", r"[\w-]{21}"),
        ("/range_id", "[[:alnum:]]{16}"),
        ("/ksuid", "[[:alnum:]]{27}"),
    ];
    let plugins = |uri: &str| json!({"request-id": {"algorithm": &uri[1..]}});
    let gateway = gateway(&kinds.map(|(uri, _)| (uri, plugins(uri)))).await;
    for (uri, form) in kinds {
        let (first, second) = (gateway.get(uri, &[]).await, gateway.get(uri, &[]).await);
        let ids = header(&first, "x-request-id");
        assert!(regex::Regex::new(&format!("^{form}$")).unwrap().is_match(ids[0]), "{ids:?}");
        let sent = first.json()["headers"]["x-request-id"].to_string().to_lowercase();
        assert_eq!(sent, json!(ids).to_string());
        assert_ne!(header(&second, "x-request-id"), ids);
    }
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn cors_allows_any_origin_a_pattern_or_what_is_asked_for() {
    let mirrored = json!({"allow_origins": "**", "allow_methods": "GET", "allow_headers": "**", "allow_credential": true});
    let gateway = gateway(&[
        ("/any", json!({"cors": {}})),
        ("/pattern", json!({"cors": {"allow_origins_by_regex": [r"^https://\w+\.example\.com$"]}})),
        ("/mirrored", json!({"cors": mirrored})),
    ])
    .await;
    let (own, stranger) = ("https://a.example.com", "https://a.example.com.evil.example");
    for (uri, origin, allowed) in [
        ("/any", stranger, &["*"][..]),
        ("/pattern", own, &[own]),
        ("/pattern", stranger, &[]),
        ("/mirrored", stranger, &[stranger]),
    ] {
        let reply = gateway.get(uri, &[&format!("origin: {origin}")]).await;
        assert_eq!(header(&reply, "access-control-allow-origin"), allowed, "{uri} {origin}");
    }
    let asked =
        ["-X", "OPTIONS", "-H", "origin: null", "-H", "access-control-request-headers: x-a"];
    let preflight = gateway.curl("/mirrored", &asked).await;
    assert_eq!(header(&preflight, "access-control-allow-headers"), ["x-a"]);
    assert_eq!(header(&preflight, "access-control-allow-credentials"), ["true"]);
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn a_redirect_leaves_out_a_hidden_credential() {
    let gateway = Managed::start(
        "consumers: [{username: a, plugins: {key-auth: {key: k}}}]
routes:
  - uri: /
    plugins:
      key-auth: {hide_credentials: true}
      redirect: {uri: 'https://other.example/', append_query_string: true}",
    )
    .await;
    let reply = gateway.get("/?apikey=k&page=2", &[]).await;
    assert_eq!(header(&reply, "location"), ["https://other.example/?page=2"]);
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn no_rewrite_leaves_envoy_or_the_client_stuck() {
    let gateway = gateway(&[
        ("/proto", json!({"proxy-rewrite": {"headers": {"remove": ["X-Forwarded-Proto"]}}})),
        ("/head", json!({"proxy-rewrite": {"method": "HEAD"}})),
        ("/post", json!({"proxy-rewrite": {"method": "POST"}})),
    ])
    .await;
    assert_eq!(gateway.who("/proto", &[]).await, "a");
    // Each response must end where its head says, or the next would be misread.
    let mut stream = TcpStream::connect(gateway.address()).await.unwrap();
    for line in ["GET /head", "HEAD /post", "GET /head", "HEAD /head"] {
        let head = exchange(&mut stream, &format!("{line} HTTP/1.1\r\nhost: a\r\n\r\n")).await;
        assert!(head.starts_with("http/1.1 200"), "{line}: {head}");
        assert_eq!(head.contains("content-length: 0\r"), line == "GET /head", "{line}: {head}");
    }
}
