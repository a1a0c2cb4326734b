//! What can befall the embedded store's file.

use super::*;
use std::fs;

/// It is given the store's path, and an older copy's.
type Fault<'a> = &'a dyn Fn(&Path, &Path) -> std::io::Result<()>;

/// It has a guarded route and `ana`, and so has `backup.json`.
async fn stopped_node() -> tempfile::TempDir {
    let node = Node::start("routes: []", "").await;
    node.call("PUT routes/1", guarded()).await;
    node.add_consumer("ana").await;
    let folder = node.kill().await;
    assert_eq!(run(folder.path(), "admin export backup.json").0, 0);
    folder
}

#[tokio::test]
async fn a_file_that_is_gone_stops_a_start_until_an_import_or_a_reset() {
    for (is_removed, remedy, status) in [
        (false, "admin import backup.json", 200),
        (true, "admin import backup.json", 200),
        (false, "admin reset", 404),
        (true, "admin reset", 404),
    ] {
        let folder = stopped_node().await;
        let path = folder.path().join("config.redb");
        if is_removed { fs::remove_file(&path) } else { fs::write(&path, "") }.unwrap();
        // The first refusal must not make the second start look like a first.
        for _ in 0..2 {
            let text = refusal_to_start(folder.path()).await;
            assert!(text.contains("admin import") && text.contains("admin reset"), "{text}");
        }
        assert_eq!(run(folder.path(), "admin export backup.json").0, 1);
        assert_eq!(run(folder.path(), remedy).0, 0);
        assert_eq!(Node::resume(folder).await.as_consumer("ana").await, status);
    }
}

#[tokio::test]
async fn a_file_that_is_gone_is_missed_with_the_api_off_too() {
    let folder = stopped_node().await;
    fs::remove_file(folder.path().join("config.redb")).unwrap();
    let config = "routes: []\nlisten: 127.0.0.1:0\nauthz: {listen: false}\nadmin: {listen: false}";
    fs::write(folder.path().join("config.yaml"), config).unwrap();
    assert!(refusal_to_start(folder.path()).await.contains("the file is missing"));
}

#[tokio::test]
async fn another_stores_file_is_served_only_on_purpose() {
    let (folder, other) = (stopped_node().await, Node::start("routes: []", "").await.kill().await);
    fs::copy(other.path().join("config.redb"), folder.path().join("config.redb")).unwrap();
    assert!(refusal_to_start(folder.path()).await.contains("remove config.redb.id"));
    fs::remove_file(folder.path().join("config.redb.id")).unwrap();
    assert_eq!(Node::resume(folder).await.as_consumer("ana").await, 404);
}

#[tokio::test]
async fn no_write_is_acknowledged_into_a_file_that_was_replaced() {
    let other = stopped_node().await;
    let foreign = other.path().join("config.redb");
    let removed = |path: &Path, _: &Path| fs::remove_file(path);
    let emptied = |path: &Path, _: &Path| fs::write(path, "");
    let renamed = |path: &Path, older: &Path| fs::rename(older, path);
    let overwritten = |path: &Path, older: &Path| fs::copy(older, path).map(drop);
    let swapped =
        |path: &Path, older: &Path| fs::copy(&foreign, older).and(fs::rename(older, path));
    let faults: [Fault<'_>; 5] = [&removed, &emptied, &renamed, &overwritten, &swapped];
    for (number, fault) in faults.into_iter().enumerate() {
        let folder = stopped_node().await;
        let (path, older) = (folder.path().join("config.redb"), folder.path().join("older.redb"));
        fs::copy(&path, &older).unwrap();
        let node = Node::resume(folder).await;
        node.call("DELETE consumers/ana", "").await;
        node.add_consumer("bo").await;
        fault(&path, &older).unwrap();
        assert_says(&node.send("DELETE consumers/bo", "").await, 503, "admin import");
        node.shows("store_down 1").await;
        assert_eq!([node.as_consumer("ana").await, node.as_consumer("bo").await], [401, 200]);

        let (remedy, status) = match number {
            1 => ("admin reset", 404),
            _ => ("admin import --replace backup.json", 200),
        };
        let outcome = run(node.folder.path(), remedy);
        assert_eq!(outcome.0, 0, "{number}: {outcome:?}");
        node.shows("store_down 0").await;
        node.add_consumer("cy").await;
        assert_eq!(node.as_consumer("ana").await, status);
        Node::resume(node.kill().await).await.call("GET consumers/cy", "").await;
    }
}

#[tokio::test]
async fn a_file_that_is_put_back_is_followed_again() {
    let node = Node::resume(stopped_node().await).await;
    fs::rename(node.path("config.redb"), node.path("away.redb")).unwrap();
    node.shows("store_down 1").await;
    fs::rename(node.path("away.redb"), node.path("config.redb")).unwrap();
    node.shows("store_down 0").await;
    node.call("DELETE consumers/ana", "").await;
    assert_eq!(Node::resume(node.kill().await).await.as_consumer("ana").await, 401);
}

#[tokio::test]
async fn a_damaged_last_commit_stops_a_start() {
    const RULE: &str = "only-in-the-last-commit";
    for signal in ["KILL", "TERM"] {
        let mut node = Node::resume(stopped_node().await).await;
        let rule = json!({"plugins": {"uri-blocker": {"block_rules": [RULE]}}});
        node.call("PUT global_rules/1", rule).await;
        node.process.signal(signal);
        node.0.process.exit().await;
        let mut bytes = fs::read(node.path("config.redb")).unwrap();
        let at = bytes.windows(RULE.len()).position(|part| part == RULE.as_bytes()).unwrap();
        bytes[at] ^= 1;
        fs::write(node.path("config.redb"), bytes).unwrap();
        let text = refusal_to_start(node.folder.path()).await;
        assert!(text.contains("move it away"), "{signal}: {text}");

        fs::rename(node.path("config.redb"), node.path("damaged.redb")).unwrap();
        assert_eq!(run(node.folder.path(), "admin import backup.json").0, 0);
        assert_eq!(Node::resume(node.0.folder).await.as_consumer("ana").await, 200);
    }
}

#[tokio::test]
async fn a_file_that_has_gone_back_stops_a_start() {
    let copied = |path: &Path, older: &Path| fs::copy(older, path).map(drop);
    // This bit of redb's header says which of two commits is the last.
    let flipped = |path: &Path, _: &Path| {
        let mut bytes = fs::read(path)?;
        bytes[9] ^= 1;
        fs::write(path, bytes)
    };
    let faults: [Fault<'_>; 2] = [&copied, &flipped];
    for fault in faults {
        let folder = stopped_node().await;
        let (path, older) = (folder.path().join("config.redb"), folder.path().join("older.redb"));
        fs::copy(&path, &older).unwrap();
        let node = Node::resume(folder).await;
        node.call("DELETE consumers/ana", "").await;
        let folder = node.kill().await;
        fault(&path, &older).unwrap();
        for _ in 0..2 {
            let text = refusal_to_start(folder.path()).await;
            assert!(text.contains("gone back to an older state"), "{text}");
        }
        assert_eq!(run(folder.path(), "admin import --replace backup.json").0, 0);
        assert_eq!(Node::resume(folder).await.as_consumer("ana").await, 200);
    }
}
