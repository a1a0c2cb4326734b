//! Runs the commands of the on-call guide against two nodes.

use super::*;

const PAGE: &str = "docs/guides/on-call.md";

/// Replaces the times and revisions, and the padding that depends on them.
fn general(text: &str) -> String {
    let varying = r"\d{4}-\d\d-\d\dT[\d:]+Z|(\d+[a-z]+ ){1,2}ago|\b[0-9a-f]{12}\.\d+";
    let text = regex::Regex::new(varying).unwrap().replace_all(text, "_");
    regex::Regex::new(" {2,}").unwrap().replace_all(&text, "  ").into_owned()
}

#[tokio::test]
#[ignore = "needs etcd: run scripts/test"]
async fn the_guides_commands_print_what_it_shows_and_take_effect() {
    let (etcd, issuer, files) =
        (Etcd::start().await, Issuer::start("").await, folder(&[("key", "old-key")]));
    let config = std::fs::read_to_string(repository("examples/on-call/config.yaml"))
        .unwrap()
        .replace("https://ci.example.com", &issuer.url)
        .replace("http://etcd.example.com:2379", &etcd.url)
        .replace("/run/secrets/payments_key", files.path().join("key").to_str().unwrap())
        + "  listen: 127.0.0.1:0\nlisten: 127.0.0.1:0\nauthz: {listen: '127.0.0.1:0'}\n";
    let start = async || {
        Node(
            Server::start_in(folder(&[("config.yaml", &config)]), &[("OPERATOR_KEY", OPERATOR)])
                .await,
        )
    };
    let nodes = [start().await, start().await];
    let token = |subject, jti| issuer.token(&json!({"sub": subject, "team": "shop", "jti": jti}));
    let [leaked, other, refunds] =
        [token("checkout", "4b8e21c7"), token("checkout", "other"), token("refunds", "third")];
    std::fs::write(files.path().join("leaked.jwt"), format!("{leaked}\r\n")).unwrap();
    let outcome = async |node: &Node, token: &str| {
        let answer = node.check(check_request(http_request(token))).await;
        answer["set"]["authorization"]
            .as_str()
            .or(answer["body"]["reason"].as_str())
            .unwrap()
            .to_owned()
    };
    let comes_to = async |token: &str, expected: &str| {
        assert_eq!(outcome(&nodes[0], token).await, expected);
        let is_there = async || (outcome(&nodes[1], token).await == expected).then_some(());
        eventually(is_there).await.expect(expected);
    };

    assert_eq!(outcome(&nodes[0], &refunds).await, "Bearer old-key");
    comes_to(&leaked, "Bearer old-key").await;
    let mut denied = http_request(&leaked);
    (denied.method, denied.path) = ("DELETE".into(), "/orders/1".into());
    denied.headers.insert("x-request-id".into(), "7f3c9a10".into());
    assert_eq!(nodes[1].decide(check_request(denied)).await, 403);

    let names = [("node-1:9180", &nodes[0].admin), ("node-2:9180", &nodes[1].admin)];
    let real =
        |text: &str| names.iter().fold(text.to_owned(), |text, (old, new)| text.replace(old, new));
    let programs = Path::new(env!("CARGO_BIN_EXE_ezauthz")).parent().unwrap().display();
    let preamble = format!("PATH={programs}:$PATH\n{}", real(&blocks(PAGE, "sh")[0]));
    let mut effects = 0;
    for session in blocks(PAGE, "console").concat().split("$ ezauthz ").skip(1) {
        let (line, shown) = session.split_once('\n').unwrap();
        if line.starts_with("admin flush") {
            std::fs::write(files.path().join("key"), "new-key").unwrap();
            comes_to(&other, "Bearer old-key").await;
        }
        let mut shell = tokio::process::Command::new("sh");
        shell.args(["-ec", &format!("{preamble}ezauthz {}", real(line))]);
        let ended = shell.env("OPERATOR_KEY", OPERATOR).current_dir(&files).output().await.unwrap();
        assert!(ended.status.success() && ended.stderr.is_empty(), "{line}: {ended:?}");
        assert_eq!(
            general(&String::from_utf8_lossy(&ended.stdout)),
            general(&real(shown)),
            "{line}"
        );
        effects += 1;
        match line.split(' ').take(2).collect::<Vec<_>>()[..] {
            ["revoke", "--token-file"] => {
                assert_eq!(outcome(&nodes[0], &leaked).await, "invalid:revoked");
                // An allow here would change what `usage` prints, so wait without asking.
                nodes[1].shows("revocations 1").await;
                assert_eq!(outcome(&nodes[1], &leaked).await, "invalid:revoked");
            }
            ["revoke", "--issuer"] => {
                nodes[1].shows("revocations 2").await;
                comes_to(&refunds, "invalid:revoked").await;
            }
            ["admin", "flush"] => comes_to(&other, "Bearer new-key").await,
            _ => effects -= 1,
        }
    }
    assert_eq!(effects, 3);
    comes_to(&refunds, "Bearer new-key").await;
    comes_to(&leaked, "invalid:revoked").await;
}
