//! The provider's bearer tokens.

use super::*;

async fn call(node: &Node, path: &str, token: &str) -> Page {
    let mut agent = Agent::at(node);
    agent.headers.push(("authorization", format!("Bearer {token}")));
    agent.get(path).await
}

#[tokio::test]
#[ignore = "needs Envoy and oidc-provider: run scripts/test"]
async fn the_manuals_example_verifies_with_the_published_keys() {
    const ORDERS: &str = "resource=https://api.example.com&scope=orders:read";
    let (provider, other) = tokio::join!(Provider::start(), Provider::start());
    let page = read("docs/reference/plugins/openid-connect.md");
    let config = page.split("```yaml\n").nth(1).unwrap().split("```").next().unwrap();
    let node = Node::start(config, &provider).await;

    let token = provider.token("shop", ORDERS).await;
    let page = call(&node, "/", &token).await;
    assert_eq!(page.upstream("x-consumer-username").unwrap(), "shop");
    assert_eq!(page.decoded("x-userinfo")["scope"], "orders:read");
    assert_eq!(page.headers["x-ratelimit-remaining"], "99");

    for (client, parameters, words) in [
        ("shop", "resource=https://api.example.com", "required scopes orders:read not present"),
        ("shop", "resource=https://other.example.com&scope=orders:read", "mismatched audience"),
        ("site", ORDERS, "The consumer is forbidden."),
    ] {
        let page = call(&node, "/", &provider.token(client, parameters).await).await;
        assert!(page.status == 403 && page.body.contains(words), "{page:?}");
    }
    for token in [other.token("shop", ORDERS).await, provider.token("shop", "").await] {
        let page = call(&node, "/", &token).await;
        assert_eq!(page.status, 401);
        assert!(page.headers["www-authenticate"].to_str().unwrap().contains("invalid_token"));
    }
    assert_eq!(provider.calls("discovery").await, 1);
    node.assert_unlogged(&[&token]);
}

#[tokio::test]
#[ignore = "needs Envoy and oidc-provider: run scripts/test"]
async fn introspection_is_cached_for_its_interval() {
    let provider = Provider::start().await;
    let route = |path: &str, rest: &str, others: &str| {
        format!(
            "  - {{uri: {path}, plugins: {{{others}openid-connect: {{client_id: site, bearer_only: true, {rest}, \
             discovery: 'https://login.example.com/.well-known/openid-configuration'}}}}}}\n"
        )
    };
    let secret = "client_secret: $env://OIDC_CLIENT_SECRET";
    let routes = [
        route("/kept", secret, ""),
        route("/brief", &format!("{secret}, introspection_interval: 1"), ""),
        route("/wrong", "client_secret: another", ""),
        route("/ops", secret, "acl: {allow_labels: {groups: [ops]}}, "),
    ];
    let config = example(&[
        ("routes:\n", &format!("routes:\n{}", routes.concat())),
        ("scope:", "set_refresh_token_header: true\n        scope:"),
    ]);
    let node = Node::start(&config, &provider).await;

    let token = provider.token("site", "").await;
    let pages = futures_util::future::join_all((0..20).map(|_| call(&node, "/kept", &token))).await;
    assert!(pages.iter().all(|page| page.decoded("x-userinfo")["client_id"] == "site"));
    assert_eq!(provider.calls("introspection").await, 1);
    assert_eq!(call(&node, "/wrong", &token).await.status, 503);
    assert_eq!(call(&node, "/kept", "made-up").await.status, 401);
    assert_eq!(call(&node, "/kept", &provider.token("shop", "").await).await.status, 403);

    assert_eq!(call(&node, "/brief", &token).await.status, 200);
    provider.post("/token/revocation", "site", &format!("token={token}")).await;
    tokio::time::sleep(Duration::from_millis(1100)).await;
    assert_eq!(call(&node, "/brief", &token).await.status, 401);
    assert_eq!(call(&node, "/kept", &token).await.status, 200);

    // The groups are in userinfo alone.
    for (user, path, status) in [("operator", "/dashboard", 200), ("seller", "/sales", 403)] {
        let page = Agent::at(&node).log_in(path, user).await;
        let [access, refresh] =
            ["x-access-token", "x-refresh-token"].map(|name| page.upstream(name).unwrap());
        assert_eq!(call(&node, "/ops", &access).await.status, status);
        assert_eq!(call(&node, "/kept", &refresh).await.status, 401);
    }
    node.assert_unlogged(&[&token]);
}
