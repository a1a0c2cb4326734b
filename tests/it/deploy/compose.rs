//! The Compose file, and its Envoy and ezauthz as plain processes.

use super::*;
use crate::support::envoy::Envoy;
use crate::support::peers::upstream;
use std::path::Path;

const KEYS: [(&str, &str); 2] =
    [("CLIENT_KEY", "from-the-caller"), ("API_KEY", "for-the-upstream")];
const SOCKET: &str = "/run/ezauthz/authz.sock";

#[test]
#[ignore = "needs docker-compose: run scripts/test"]
fn only_envoy_shares_anything_with_ezauthz() {
    let compose = || {
        let mut command = Command::new("docker-compose");
        command.args(["config", "--format", "json"]).current_dir(repository("deploy/compose"));
        command.env_remove("COMPOSE_FILE").envs(KEYS);
        command
    };
    assert!(attempt(compose().env_remove("API_KEY")).unwrap_err().contains("API_KEY"));

    let project = document(&run(&mut compose()));
    let ezauthz = &project["services"]["ezauthz"];
    let build = &ezauthz["build"];
    assert!(Path::new(text(&build["context"])).join(text(&build["dockerfile"])).exists());
    assert_eq!(ezauthz["ports"], Value::Null);
    assert_eq!(ezauthz["environment"], KEYS.into_iter().collect::<Value>());
    for (name, service) in project["services"].as_object().unwrap() {
        let (binds, volumes): (Vec<_>, Vec<_>) =
            items(&service["volumes"]).iter().partition(|mount| mount["type"] == "bind");
        assert!(binds.iter().all(|bind| Path::new(text(&bind["source"])).exists()), "{name}");
        let has_socket = volumes.iter().any(|mount| {
            mount["source"] == "socket" && mount["target"] == SOCKET.rsplit_once('/').unwrap().0
        });
        assert_eq!(has_socket, name != "upstream", "{name}");
        assert_eq!(service["networks"].get("ezauthz").is_some(), name == "ezauthz", "{name}");
    }
}

#[tokio::test]
#[ignore = "needs envoy and curl: run scripts/test"]
async fn the_upstream_gets_its_key_in_place_of_the_callers() {
    let here = repository("deploy/compose");
    run(Command::new("envoy").args(["--mode", "validate", "-c", "envoy.yaml"]).current_dir(&here));
    assert_eq!(
        run(ezauthz().arg("check").envs(KEYS).current_dir(here.join("ezauthz"))),
        "config.yaml: 0 errors, 0 warnings\n"
    );

    let sockets = folder(&[]);
    let socket = sockets.path().join("authz.sock").display().to_string();
    let config = read("deploy/compose/ezauthz/config.yaml").replace(SOCKET, &socket);
    let files = folder(&[("config.yaml", &format!("{config}admin: {{listen: false}}\n"))]);
    let server = Server::start_in(files, &KEYS).await;
    let address = format!("address: 127.0.0.1, port_value: {}", upstream().await.port());
    let changes = [(SOCKET, &*socket), ("address: upstream, port_value: 8080", &address)];
    let envoy = Envoy::run(&read("deploy/compose/envoy.yaml"), &server.authz, &changes).await;

    let key = ["-H", "apikey: from-the-caller"];
    let seen = envoy.curl("/a/../b", &[key, ["-H", "x-api-key: forged"]].concat()).await.json();
    assert_eq!(seen["target"], "/b");
    assert_eq!(seen["headers"]["x-api-key"], json!(["for-the-upstream"]));
    assert_eq!(seen["headers"]["apikey"], Value::Null);
    assert_eq!(envoy.curl("/", &["-H", "apikey: wrong"]).await.status, 401);
    assert_eq!(envoy.curl("/", &[key, ["-H", "host: other.example"]].concat()).await.status, 404);
    drop(server);
    assert_eq!(envoy.curl("/", &key).await.status, 503);
}

#[tokio::test]
#[ignore = "needs docker-compose, envoy and curl: run scripts/test"]
async fn with_envoy_inside_one_file_does_the_same() {
    let here = repository("deploy/compose/with-envoy");
    let mut compose = Command::new("docker-compose");
    compose.args(["config", "--format", "json"]).current_dir(&here).env_remove("COMPOSE_FILE");
    let project = document(&run(compose.envs(KEYS)));
    let service = &project["services"]["gateway"];
    let build = &service["build"];
    assert!(Path::new(text(&build["context"])).join(text(&build["dockerfile"])).exists());
    let report = run(ezauthz().arg("check").envs(KEYS).current_dir(here.join("ezauthz")));
    assert_eq!(report, "config.yaml: 0 errors, 0 warnings\n");

    let config = read("deploy/compose/with-envoy/ezauthz/config.yaml")
        .replace(&format!("0.0.0.0:{}", service["ports"][0]["target"]), "127.0.0.1:0")
        .replace("upstream:8080", &upstream().await.to_string());
    let files = folder(&[("config.yaml", &format!("{config}admin: {{listen: false}}\n"))]);
    let gateway = crate::support::managed::Managed::start_in(files, &KEYS).await;
    let seen = gateway.get("/", &["apikey: from-the-caller"]).await.json();
    assert_eq!(seen["headers"]["x-api-key"], json!(["for-the-upstream"]));
    assert_eq!(gateway.who("/", &["apikey: wrong"]).await, "401");
}
