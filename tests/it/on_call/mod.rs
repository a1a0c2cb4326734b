//! `why`, `tail`, `status`, `usage`, `revoke`, `admin flush` and `admin export`.

mod flush;
mod guide;
mod revoke;
mod status;
mod tail;
mod usage;
mod why;

use crate::node::*;
use crate::support::etcd::Etcd;

fn on_etcd(etcd: &Etcd) -> String {
    format!("store: {{etcd: {{endpoints: '{}'}}}}", etcd.url)
}

fn command(nodes: &[&Node], key: &str, arguments: &str) -> std::process::Command {
    let servers: Vec<_> = nodes.iter().map(|node| format!("http://{}", node.admin)).collect();
    let mut command = ezauthz();
    command.args(arguments.split(' ')).envs(ENVIRONMENT).current_dir(&nodes[0].folder);
    command.env("EZAUTHZ_SERVER", servers.join(",")).env("EZAUTHZ_ADMIN_KEY", key);
    command
}

/// The exit code, the output and the errors.
async fn ask(nodes: &[&Node], key: &str, arguments: &str) -> (i32, String, String) {
    let ended =
        tokio::process::Command::from(command(nodes, key, arguments)).output().await.unwrap();
    let [output, errors] = [ended.stdout, ended.stderr].map(|it| String::from_utf8(it).unwrap());
    (ended.status.code().unwrap(), output, errors)
}

/// For a command that must work, with the operator's key.
async fn says(node: &Node, arguments: &str) -> String {
    let (code, output, errors) = ask(&[node], OPERATOR, arguments).await;
    assert_eq!(code, 0, "{arguments}: {output}{errors}");
    output
}

async fn json_of(node: &Node, arguments: &str) -> Value {
    serde_json::from_str(&says(node, &format!("{arguments} -f json")).await).unwrap()
}

async fn assert_fails(node: &Node, key: &str, arguments: &str, part: &str) {
    let (code, output, errors) = ask(&[node], key, arguments).await;
    assert!(code != 0 && errors.contains(part), "{arguments}: {code} {output}{errors}");
}

#[track_caller]
fn assert_has(text: &str, parts: &[&str]) {
    assert!(parts.iter().all(|part| text.contains(part)), "{parts:?} are not all in:\n{text}");
}

/// The status of a Check with this token and request id.
async fn send(node: &Node, target: &str, token: &str, id: &str) -> u16 {
    node.status(target, &[("authorization", &format!("Bearer {token}")), ("x-request-id", id)])
        .await
}

#[tokio::test]
async fn each_key_can_do_only_its_own_work() {
    let config = "variables: {db: {value: {env: DEPLOY_KEY}}}\nroutes: []";
    let node = Node::start(config, "").await;
    node.add_consumer("ana").await;
    for (line, body, least) in [
        ("GET /ezauthz/v1/status", "", 0),
        ("GET /ezauthz/v1/usage", "", 0),
        ("GET /ezauthz/v1/decisions", "", 0),
        ("GET /ezauthz/v1/revocations", "", 0),
        ("GET consumers/ana", "", 0),
        ("POST /ezauthz/v1/revocations", r#"{"jti": "a"}"#, 1),
        ("POST /ezauthz/v1/flush", "", 1),
        ("GET /ezauthz/v1/export", "", 2),
        ("GET /ezauthz/v1/./export", "", 2),
        ("PUT consumers/bo", "{}", 2),
        ("PUT /v1/data/a", "1", 2),
        ("POST /v1/data/a", "{}", 2),
        ("GET /v1/data/a?input=1", "", 2),
    ] {
        assert_eq!(node.try_send(line, &[], body).await.unwrap().0, 401, "{line}");
        for (rank, key) in [VIEWER, OPERATOR, KEY].into_iter().enumerate() {
            let (status, reply) = node.try_send(line, &[("x-api-key", key)], body).await.unwrap();
            assert_eq!(status < 300, rank >= least, "{line} {key}: {status} {reply}");
            assert!(rank == 2 || !reply.to_string().contains("key-of-ana"), "{line}: {reply}");
        }
    }
    assert_fails(&node, VIEWER, "revoke --lift --jti a", "the viewer key cannot lift").await;
    assert_fails(&node, OPERATOR, "admin export -", "use `admin.key`").await;
    assert_fails(&node, "", "status", "put one in EZAUTHZ_ADMIN_KEY").await;
    assert_fails(&node, "other", "status", "does not know the key").await;
    node.process.nth_logged("wrote to the store", 7).await;
    let writes = node.process.logged("wrote to the store");
    let roles: Vec<_> = writes.iter().map(|line| line["role"].as_str().unwrap()).collect();
    assert_eq!(roles, ["admin", "operator", "admin", "operator", "admin", "admin", "admin"]);
}

#[tokio::test]
async fn a_running_server_is_backed_up_and_a_socket_is_reached() {
    let node = Node::start("routes: []", "").await;
    node.add_consumer("ana").await;
    says(&node, "admin flush").await;
    let (code, output, _) = ask(&[&node], KEY, "admin export backup.json -f json").await;
    assert!(code == 0 && output.contains(r#""objects": 1"#), "{output}");
    assert_has(&run(node.folder.path(), "admin export other.json").1, &["`--server`"]);
    let folder = node.kill().await;
    let backup = std::fs::read_to_string(folder.path().join("backup.json")).unwrap();
    assert_has(&backup, &["key-of-ana", r#""ezauthz_store": 1"#]);
    assert!(run(folder.path(), "admin export -").1.starts_with(&backup));

    let config = "listen: false\nauthz: {listen: false}\nadmin: {listen: 'unix:a.sock', viewer_key: v}\nroutes: []";
    std::fs::write(folder.path().join("config.yaml"), config).unwrap();
    let process = crate::support::process::Process::start(ezauthz().current_dir(&folder));
    process.nth_logged("ready", 1).await;
    let mut status = ezauthz();
    status.args(["status", "--server", "unix:a.sock"]).env("EZAUTHZ_ADMIN_KEY", "v");
    let output = status.current_dir(&folder).output().unwrap();
    assert_has(&String::from_utf8_lossy(&output.stdout), &["embedded: 1 object"]);
}
