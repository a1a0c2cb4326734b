//! The way to a session, and out of it.

use super::*;
use base64::Engine;

#[tokio::test]
#[ignore = "needs Envoy and oidc-provider: run scripts/test"]
async fn the_upstream_gets_the_identity_and_never_the_session() {
    let provider = Provider::start().await;
    let headers =
        "set_refresh_token_header: true\n        set_raw_id_token_header: true\n        scope:";
    let node = Node::start(&example(&[("scope:", headers)]), &provider).await;
    let mut agent = Agent::at(&node);
    agent.headers.push(("x-userinfo", "forged".to_owned()));
    let page = agent.log_in("/dashboard/a%20b?q=1&r=%2F", "operator").await;
    assert_eq!(page.url.as_str(), format!("{SITE}/dashboard/a%20b?q=1&r=%2F"));
    assert_eq!(page.upstream("x-api-key").unwrap(), DASHBOARD_TOKEN);
    assert_eq!(page.upstream("cookie"), None);
    let user = json!({"sub": "operator", "preferred_username": "operator", "groups": ["ops"]});
    assert_eq!(page.decoded("x-userinfo"), user);
    assert_eq!(page.decoded("x-id-token")["aud"], "site");
    assert_eq!(agent.cookies("session_login"), [""; 0]);

    let open = agent.get("/goodbye").await;
    assert_eq!(open.upstream("cookie").unwrap(), "theme=dark");
    assert_eq!(open.upstream("x-userinfo"), None);
    assert_eq!(agent.get("/callback").await.status, 404);

    let [access, refresh, id] = ["x-access-token", "x-refresh-token", "x-raw-id-token"]
        .map(|name| page.upstream(name).unwrap());
    assert!(provider.is_active(&access).await && provider.is_active(&refresh).await);
    let logout = agent.get("/logout").await.location();
    assert!(logout.as_str().starts_with(&format!("{}/session/end?", provider.url)));
    assert!(logout.query_pairs().any(|(name, text)| name == "id_token_hint" && text == id));
    assert!(!provider.is_active(&access).await && !provider.is_active(&refresh).await);
    assert_eq!(agent.cookies("session"), [""; 0]);
    node.assert_unlogged(&[&access, &refresh, &id]);
}

#[tokio::test]
#[ignore = "needs Envoy and oidc-provider: run scripts/test"]
async fn logins_under_way_keep_apart_and_stay_few() {
    let provider = Provider::start().await;
    let node = Node::start(&example(&[]), &provider).await;
    let mut agent = Agent::at(&node);
    for _ in 0..40 {
        agent.get("/dashboard/abandoned").await;
    }
    assert!((5..20).contains(&agent.cookies("session_login").len()));
    let (first, second) = (agent.get("/dashboard/1").await, agent.get("/sales/2").await);
    agent.headers.push(("sec-fetch-dest", "image".to_owned()));
    for _ in 0..40 {
        agent.get("/dashboard/chart.png").await;
    }
    agent.headers.clear();
    assert_eq!(agent.finish(&second, "operator").await.url.path(), "/sales/2");
    let page = agent.finish(&first, "operator").await;
    assert_eq!((page.url.path(), page.status), ("/dashboard/1", 200));
}

#[tokio::test]
#[ignore = "needs Envoy and oidc-provider: run scripts/test"]
async fn a_callback_works_once_and_only_in_its_own_browser() {
    let provider = Provider::start().await;
    let node = Node::start(&example(&[]), &provider).await;
    let mut agent = Agent::at(&node);
    let redirect = agent.get("/dashboard/7").await;
    let callback = agent.callback(&redirect, "operator").await;

    let mut other = Agent::at(&node);
    other.get("/dashboard").await;
    let page = other.get(&callback).await;
    assert_eq!((page.status, page.set_cookies().len()), (400, 0));
    assert!(page.body.contains(r#"<a href="/dashboard/7">Try again"#), "{page:?}");
    let page = other.get("/callback?error=call+this+number&state=x").await;
    assert!(page.status == 400 && !page.body.contains("number"), "{page:?}");
    let elsewhere = callback.replace("iss=http", "iss=ftp");
    assert_eq!(agent.clone().get(&elsewhere).await.status, 502);
    assert_eq!(provider.calls("authorization_code").await, 0);

    let mut copy = agent.clone();
    for _ in ["the callback", "the back button"] {
        assert_eq!(agent.get(&callback).await.location().path(), "/dashboard/7");
    }
    assert_eq!(copy.get(&callback).await.status, 502);
    assert_eq!(copy.cookies("session"), [""; 0]);
}

#[tokio::test]
#[ignore = "needs Envoy and oidc-provider: run scripts/test"]
async fn a_provider_that_is_wrong_or_away_gives_a_page() {
    let mut provider = Provider::with(&json!({"hasWrongKeys": true})).await;
    let node = Node::start(&example(&[]), &provider).await;
    let mut agent = Agent::at(&node);
    let page = agent.log_in("/dashboard", "operator").await;
    assert!(page.status == 502 && page.body.contains("Try again"), "{page:?}");
    assert!(node.server.process.line_with("invalid:login").await.contains("the ID token"));

    let redirect = agent.get("/dashboard").await;
    let callback = agent.callback(&redirect, "operator").await;
    provider.process.signal("KILL");
    provider.process.exit().await;
    let page = agent.get(&callback).await;
    assert!(page.status == 503 && page.body.contains("Try again"), "{page:?}");
    assert_eq!(agent.cookies("session"), [""; 0]);
}

#[tokio::test]
#[ignore = "needs Envoy and oidc-provider: run scripts/test"]
async fn each_kind_of_client_logs_in_on_one_site() {
    let provider = Provider::start().await;
    let key = base64::engine::general_purpose::STANDARD.encode(provider.client_key.pkcs8());
    let key = format!("-----BEGIN PRIVATE KEY-----\r\n{key}\r\n-----END PRIVATE KEY-----\r\n");
    let clients = [
        ("post", json!({"token_endpoint_auth_method": "client_secret_post"})),
        ("shared", json!({"token_endpoint_auth_method": "client_secret_jwt"})),
        (
            "keyed",
            json!({"token_endpoint_auth_method": "private_key_jwt", "client_rsa_private_key": key, "client_secret": null}),
        ),
        ("public", json!({"client_secret": null})),
        ("exact", json!({"client_id": "site", "redirect_uri": null})),
    ];
    let route = |(name, changes): &(&str, Value)| {
        let mut plugin = json!({
            "discovery": format!("{}/.well-known/openid-configuration", provider.url),
            "client_id": name,
            "client_secret": CLIENT_SECRET,
            "redirect_uri": format!("{SITE}/callback"),
            "session": {"secret": SESSION_SECRET, "cookie_name": name},
        });
        plugin.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        plugin.as_object_mut().unwrap().retain(|_, value| !value.is_null());
        json!({"uri": format!("/{name}"), "plugins": {"openid-connect": plugin}})
    };
    let routes: Value = clients.iter().map(route).collect();
    let node = Node::start(&format!("routes: {routes}"), &provider).await;
    let mut agent = Agent::at(&node);
    for (name, _) in &clients {
        let page = agent.log_in(&format!("/{name}"), "seller").await;
        assert_eq!(page.decoded("x-id-token")["aud"], name.replace("exact", "site"));
    }
    node.assert_unlogged(&[]);
}

#[tokio::test]
#[ignore = "needs Envoy and oidc-provider: run scripts/test"]
async fn the_identity_serves_consumers_limits_and_opa() {
    let provider = Provider::start().await;
    let more = r#"routes:
  - uri: /reports
    plugin_config_id: login
    plugins:
      opa:
        policy: reports
        rego: |
          package reports
          allow if "ops" in input.identity.claims.groups
      limit-req: {rate: 0.001, burst: 0, key: jwt_claim_preferred_username, rejected_code: 429}
"#;
    let consumers = "
consumer_groups:
  - {id: trial, plugins: {limit-count: {count: 2, time_window: 3600, key: jwt_sub}}}
consumers:
  - {username: seller, group_id: trial}
  - {username: guest}
";
    let claim =
        "consumer_claim: preferred_username\n        anonymous_consumer: guest\n        scope:";
    let config = example(&[("routes:\n", more), ("scope:", claim)]) + consumers;
    let node = Node::start(&config, &provider).await;

    let mut seller = Agent::at(&node);
    let page = seller.log_in("/sales", "seller").await;
    assert_eq!(page.upstream("x-consumer-username").unwrap(), "seller");
    assert_eq!(seller.get("/reports").await.status, 403);
    assert_eq!([seller.get("/sales").await.status, seller.get("/sales").await.status], [200, 503]);

    for user in ["operator", "crowd"] {
        let mut agent = Agent::at(&node);
        let page = agent.log_in("/reports", user).await;
        assert_eq!(page.upstream("x-consumer-username").unwrap(), "guest");
        assert_eq!(agent.get("/reports").await.status, 429);
    }
}
