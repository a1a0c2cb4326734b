//! The manual's example behind the proxies that ask at `/forward-auth`, and behind a managed Envoy.

use super::*;
use crate::support::managed::Managed;
use crate::support::site::{Kind, Site};

fn config(provider: &Provider) -> String {
    example(&[
        ("https://login.example.com", &provider.url),
        ("$env://OIDC_CLIENT_SECRET", &json!(CLIENT_SECRET).to_string()),
        ("$env://OIDC_SESSION_SECRET", SESSION_SECRET),
        ("{env: DASHBOARD_TOKEN}", &format!("{{string: {DASHBOARD_TOKEN}}}")),
    ])
}

async fn a_user_in_200_groups_logs_in_and_out(proxy: &str, provider: &Provider) {
    let mut agent = Agent::through(proxy);
    agent.headers.push(("x-userinfo", "forged".to_owned()));

    let failed = agent.log_in("/dashboard", "<b>nobody</b>").await;
    assert!(failed.status == 403 && failed.body.contains("&lt;b&gt;nobody"), "{failed:?}");

    let page = agent.log_in("/dashboard/a%20b?q=1", "crowd").await;
    assert_eq!(page.url.as_str(), format!("{SITE}/dashboard/a%20b?q=1"));
    assert_eq!(page.upstream("x-api-key").unwrap(), DASHBOARD_TOKEN);
    assert_eq!(page.upstream("cookie"), None);
    assert_eq!(page.decoded("x-userinfo")["sub"], "crowd");
    assert!(agent.cookies("session").contains(&"session_1"));

    // Each refresh token works once, so the second refresh shows that the first set its cookies.
    let mut token = page.upstream("x-access-token");
    for _ in 0..2 {
        provider.outlive_tokens().await;
        let page = agent.get("/dashboard").await;
        assert!(!format!("{:?}", page.headers).contains(DASHBOARD_TOKEN));
        assert_ne!(std::mem::replace(&mut token, page.upstream("x-access-token")), token);
    }
    assert_eq!(agent.get("/sales").await.status, 403);

    let logout = agent.get("/logout").await.location();
    assert!(logout.as_str().starts_with(&format!("{}/session/end?", provider.url)));
    assert_eq!(agent.cookies("session"), [""; 0]);
    assert_eq!(agent.get("/dashboard").await.status, 302);
}

#[tokio::test]
#[ignore = "needs nginx, Traefik, Caddy, Envoy and oidc-provider: run scripts/test"]
async fn login_works_behind_each_proxy() {
    let kinds = [Kind::Nginx, Kind::Traefik, Kind::Caddy, Kind::Envoy];
    let behind = async |kind| {
        let provider = Provider::hasty().await;
        let site = Site::start(kind, &config(&provider)).await;
        a_user_in_200_groups_logs_in_and_out(&site.address, &provider).await;
    };
    futures_util::future::join_all(kinds.map(behind)).await;
}

#[tokio::test]
#[ignore = "needs Envoy and oidc-provider: run scripts/test"]
async fn login_works_behind_a_managed_envoy() {
    let (provider, node) = (Provider::hasty().await, crate::support::peers::upstream().await);
    let served = format!(
        "    host: localhost\n    upstream: {{nodes: {{'{node}': 1}}}}\n    plugin_config_id:"
    );
    let gateway =
        Managed::start(&config(&provider).replace("    plugin_config_id:", &served)).await;
    a_user_in_200_groups_logs_in_and_out(&gateway.address(), &provider).await;
}
