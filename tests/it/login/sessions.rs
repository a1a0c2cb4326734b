//! Sessions in cookies and in Redis, across refreshes and nodes.

use super::*;
use crate::limits::redis::{PASSWORD, sentinels};
use crate::support::pki::Authority;
use crate::support::process::Process;
use futures_util::future::join_all;
use std::collections::BTreeSet;

/// Twenty requests at once, with the same cookies, spread over the nodes. Gives one of their agents.
async fn stampede(agent: &Agent, nodes: &[&Node]) -> Agent {
    let mut agents: Vec<_> =
        nodes.iter().cycle().take(20).map(|node| agent.moved_to(node)).collect();
    let pages = join_all(agents.iter_mut().map(|agent| agent.get("/dashboard"))).await;
    let decisions = nodes.iter().flat_map(|node| node.server.process.logged("decision"));
    let failures: Vec<_> = decisions.filter(|line| line["status"] == 503).collect();
    assert!(pages.iter().all(|page| page.status == 200), "{failures:#?}");
    let tokens: BTreeSet<_> = pages.iter().map(|page| page.upstream("x-access-token")).collect();
    assert_eq!(tokens.len(), 1);
    agents.remove(0)
}

#[tokio::test]
#[ignore = "needs Envoy and oidc-provider: run scripts/test"]
async fn twenty_requests_share_one_refresh_and_each_gets_its_cookie() {
    let provider = Provider::hasty().await;
    let node = Node::start(&example(&[]), &provider).await;
    let mut agent = Agent::at(&node);
    agent.log_in("/dashboard", "operator").await;
    provider.outlive_tokens().await;
    let before = provider.calls("refresh_token").await;
    let mut refreshed = stampede(&agent, &[&node]).await;

    for (path, status) in [("/dashboard", 200), ("/sales", 403)] {
        let late = agent.clone().get(path).await;
        let sets = |prefix| late.set_cookies().iter().any(|line| line.starts_with(prefix));
        assert_eq!(
            (late.status, sets("session=ez"), sets("theme=")),
            (status, true, status == 200)
        );
    }
    assert_eq!(provider.calls("refresh_token").await, before + 1);

    provider.outlive_tokens().await;
    assert_eq!(refreshed.get("/dashboard").await.status, 200);
    assert_eq!(provider.calls("authorization_code").await, 1);
}

#[tokio::test]
#[ignore = "needs Envoy and oidc-provider: run scripts/test"]
async fn any_node_serves_any_step_while_the_secret_rotates() {
    const OLD: &str = "$env://OIDC_SESSION_SECRET";
    let provider = Provider::start().await;
    let listing = |secrets: &str| example(&[(OLD, secrets)]);
    let lists =
        [format!("[{OLD}, the-next-secret-of-all]"), format!("[the-next-secret-of-all, {OLD}]")];
    let mut first = Node::start(&listing(&lists[0]), &provider).await;
    let second = Node::start(&listing(&lists[1]), &provider).await;

    let mut agents = Vec::new();
    for (start, end) in [(&first, &second), (&second, &first)] {
        let mut agent = Agent::at(start);
        let redirect = agent.get("/dashboard").await;
        let mut agent = agent.moved_to(end);
        assert_eq!(agent.finish(&redirect, "operator").await.status, 200);
        assert_eq!(agent.moved_to(start).get("/dashboard").await.status, 200);
        agents.push(agent);
    }
    first.restart(&lists[0], "the-next-secret-of-all").await;
    for (agent, status) in agents.iter().zip([200, 302]) {
        assert_eq!(agent.moved_to(&first).get("/dashboard").await.status, status);
    }
}

#[tokio::test]
#[ignore = "needs Envoy and oidc-provider: run scripts/test"]
async fn a_large_session_is_split_and_its_pieces_are_cleared() {
    let provider = Provider::start().await;
    let node = Node::start(&example(&[]), &provider).await;
    let mut agent = Agent::at(&node);
    let later = agent.get("/dashboard").await;
    let page = agent.log_in("/dashboard", "crowd").await;
    assert_eq!(page.decoded("x-userinfo")["groups"].as_array().unwrap().len(), 200);
    assert_eq!(page.upstream("cookie"), None);
    assert_eq!(agent.cookies("session_1"), ["session_1"]);

    agent.forget_the_provider();
    assert_eq!(agent.finish(&later, "operator").await.decoded("x-userinfo")["sub"], "operator");
    assert_eq!(agent.cookies("session"), ["session"]);
}

#[tokio::test]
#[ignore = "needs Envoy, Redis and oidc-provider: run scripts/test"]
async fn with_redis_a_fleet_refreshes_once_and_a_logout_ends_every_copy() {
    let (provider, port) = (Provider::hasty().await, free_port());
    let manual = read("docs/guides/login.md");
    let rights = manual.split("The user needs `").nth(1).unwrap().split('`').next().unwrap();
    let lines = format!("bind 127.0.0.1\nport {port}\nuser site on >word ~sessions:* {rights}");
    let files = folder(&[("redis.conf", &lines)]);
    let server = Process::start(
        std::process::Command::new("redis-server").arg("redis.conf").current_dir(&files),
    );
    server.line_with("Ready to accept").await;
    let storage = format!(
        "session: {{storage: redis, redis: {{port: {port}, database: 2, username: site, password: word}}, "
    );
    let config = example(&[("session: {", &storage), ("on_logout: true", "on_logout: false")]);
    let (first, second) =
        tokio::join!(Node::start(&config, &provider), Node::start(&config, &provider));

    let mut agent = Agent::at(&first);
    assert_eq!(agent.log_in("/dashboard", "crowd").await.status, 200);
    assert_eq!(agent.cookies("session"), ["session"]);
    for _ in 0..2 {
        provider.outlive_tokens().await;
        let before = provider.calls("refresh_token").await;
        stampede(&agent, &[&first, &second]).await;
        assert_eq!(provider.calls("refresh_token").await, before + 1);
    }

    let mut redis = redis::Client::open(format!("redis://127.0.0.1:{port}/2")).unwrap();
    let keys: Vec<String> = redis::cmd("KEYS").arg("*:session:*").query(&mut redis).unwrap();
    assert!(keys.len() == 1 && keys[0].starts_with("sessions:ezauthz:1:session:"), "{keys:?}");
    let left: u64 = redis::cmd("TTL").arg(&keys[0]).query(&mut redis).unwrap();
    assert!((86_000..=86_400).contains(&left));

    server.signal("STOP");
    for path in ["/dashboard", "/logout"] {
        assert_eq!(agent.get(path).await.status, 503);
    }
    server.signal("CONT");
    let mut copy = agent.moved_to(&second);
    assert_eq!(copy.get("/dashboard").await.status, 200);
    assert_eq!(agent.get("/logout").await.status, 302);
    assert_eq!(copy.get("/dashboard").await.status, 302);
}

async fn with_sessions_in(redis: &Value, provider: &Provider) -> Node {
    let storage = format!("session: {{storage: redis, redis: {redis}, ");
    Node::start(
        &example(&[("session: {", &storage), ("on_logout: true", "on_logout: false")]),
        provider,
    )
    .await
}

#[tokio::test]
#[ignore = "needs Envoy, Redis and oidc-provider: run scripts/test"]
async fn a_logout_during_a_planned_failover_holds_on_the_new_master() {
    let (provider, (servers, _)) = tokio::join!(Provider::start(), sentinels("redis-server", 1));
    let redis = json!({
        "sentinels": [{"host": "127.0.0.1", "port": servers[2].port}], "master": "main",
        "sentinel_username": "asks", "sentinel_password": "third", "password": PASSWORD,
        "read_timeout": 4000,
    });
    let node = with_sessions_in(&redis, &provider).await;
    let (mut leaves, mut stays) = (Agent::at(&node), Agent::at(&node));
    for agent in [&mut leaves, &mut stays] {
        assert_eq!(agent.log_in("/dashboard", "operator").await.status, 200);
    }
    let (mut copy, sessions) = (leaves.clone(), || servers[1].run::<usize>("DBSIZE"));
    eventually(async || (sessions() == 2).then_some(())).await.unwrap();
    servers[2].fail_over_to(&servers[1]).await;
    assert_eq!((leaves.get("/logout").await.status, sessions()), (302, 1));
    assert_eq!(copy.get("/dashboard").await.status, 302);
    assert_eq!(stays.get("/dashboard").await.status, 200);
}

#[tokio::test]
#[ignore = "needs Envoy, Valkey and oidc-provider: run scripts/test"]
async fn sessions_reach_a_server_that_asks_for_a_client_certificate() {
    let (provider, authority) = (Provider::start().await, Authority::new());
    let (server, port) =
        crate::limits::tls::start("valkey-server", &authority, "redis.example", "").await;
    let ours = authority.issue("ezauthz");
    let redis = json!({
        "port": port, "password": PASSWORD, "read_timeout": 4000, "ssl": true,
        "server_name": "redis.example", "ssl_ca": authority.pem(), "ssl_cert": ours.cert,
        "ssl_key": ours.key,
    });
    let node = with_sessions_in(&redis, &provider).await;
    assert_eq!(Agent::at(&node).log_in("/dashboard", "operator").await.status, 200);
    assert_eq!(server.run::<usize>("DBSIZE"), 1);
    node.assert_unlogged(&ours.key.lines().collect::<Vec<_>>());
}
