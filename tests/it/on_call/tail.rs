//! Following decisions.

use super::*;
use crate::support::process::Process;

#[tokio::test]
async fn pages_give_each_decision_once_and_count_the_dropped() {
    let node = Node::start("routes: [{uri: /open*, plugins: {}}]", "").await;
    let list =
        async |query: &str| node.call(&format!("GET /ezauthz/v1/decisions?{query}"), "").await;
    let mut cursor = list("").await["cursor"].as_str().unwrap().to_owned();
    let paths: Vec<_> =
        (0..11).map(|n| format!("/{}{n}", if n % 3 == 0 { "closed" } else { "open" })).collect();
    for path in &paths {
        node.status(&format!("{path}?token=a-secret"), &[]).await;
    }
    let paths_in = |page: &Value| -> Vec<Value> {
        page["decisions"].as_array().unwrap().iter().map(|it| it["path"].clone()).collect()
    };
    let mut seen = Vec::new();
    for more in [true, true, false, false] {
        let page = list(&format!("limit=4&after={cursor}")).await;
        assert_eq!((&page["more"], &page["missed"]), (&json!(more), &json!(0)));
        page["cursor"].as_str().unwrap().clone_into(&mut cursor);
        seen.extend(paths_in(&page));
    }
    assert_eq!(seen, paths);
    assert_eq!(paths_in(&list("status=4*&limit=2").await), ["/closed6", "/closed9"]);
    assert_eq!(paths_in(&list("outcome=allow&path=/open1*").await), ["/open1", "/open10"]);
    assert_says(&node.send("GET /ezauthz/v1/decisions?subjet=a", "").await, 400, "`subject`");
    assert_eq!(paths_in(&list("method=get&status=2xx&path=/open1*").await), ["/open1", "/open10"]);
    assert_fails(&node, VIEWER, "tail --reason revoked", "invalid:revoked").await;
    assert_fails(&node, VIEWER, "tail --status denied", "403 or 4xx").await;
    assert_fails(&node, VIEWER, "tail --outcome denied", "use one of: allow, deny").await;

    for _ in 0..60 {
        node.status("/open", &[("x-padding", &"a".repeat(50_000))]).await;
    }
    let page = list(&format!("after={cursor}")).await;
    let missed = usize::try_from(page["missed"].as_u64().unwrap()).unwrap();
    assert!(missed > 0 && missed + paths_in(&page).len() == 60, "{missed}");
    assert_eq!(list(&format!("after={cursor}&outcome=deny")).await["missed"], 0);
}

#[tokio::test]
async fn tail_follows_through_a_restart_and_escapes_a_callers_text() {
    let issuer = Issuer::start("").await;
    let config =
        format!("policy: 'allow.request if input.request.path == \"/open\"'\n{}", issuer.trusted());
    let node = Node::start(&config, "").await;
    let token = issuer.token(&json!({"sub": "a\u{1b}[2J\nb"}));
    send(&node, "/closed", &token, "before").await;
    let tail = Process::start(&mut command(&[&node], VIEWER, "tail --outcome deny"));
    assert_has(&tail.line_with("before").await, &["403 denied:request", r"a\u{1b}[2J\nb (ci)"]);
    send(&node, "/open", &token, "unwanted").await;
    send(&node, "/closed", &token, "during").await;
    tail.line_with("during").await;

    let (address, files) = (node.admin.clone(), node.kill().await);
    tail.line_with("trying again").await;
    let config = complete(&config, "")
        .replace("admin: {listen: '127.0.0.1:0'", &format!("admin: {{listen: '{address}'"));
    std::fs::write(files.path().join("config.yaml"), config).unwrap();
    let node = Node::resume(files).await;
    send(&node, "/closed", &token, "after").await;
    tail.line_with("after").await;
    assert_eq!(tail.output().matches("denied:request").count(), 3, "{}", tail.output());
    assert!(!tail.output().contains("unwanted"));
}
