//! Families of variables, from files, the environment and real Vault. `aws` and `kubernetes` have
//! the tests for their stores.

use super::*;
use crate::support::recorder::Recorder;
use crate::support::server::{channel, proto};
use crate::support::vault::Vault;

pub const OWN_TEAM: &str =
    "policy: |\n  allow.read(name) if startswith(name, $\"teams/{claims.team}/\")\n";

/// The variables by name, and those that are unavailable, over REST.
pub async fn named(server: &Server, token: &str, names: &[&str]) -> Value {
    let request = http().post(format!("http://{}/ezoidc/1.0/variables", server.public));
    let reply = request.bearer_auth(token).body(json!({"names": names}).to_string()).send().await;
    let reply: Value = serde_json::from_slice(&reply.unwrap().bytes().await.unwrap()).unwrap();
    let variables = reply["variables"].as_array().unwrap_or_else(|| panic!("{reply}")).iter();
    let variables: Vec<_> =
        variables.map(|it| (it["name"].as_str().unwrap(), it["value"]["string"].clone())).collect();
    assert!(variables.is_sorted_by_key(|(name, _)| *name), "{reply}");
    variables
        .into_iter()
        .chain(reply.get("unavailable").map(|it| ("unavailable", it.clone())))
        .collect()
}

impl Rig {
    pub async fn of_team(&self, team: &str, names: &[&str]) -> Value {
        named(&self.server, &self.issuer.token(&json!({"team": team})), names).await
    }
}

#[tokio::test]
async fn files_and_the_environment_are_listed() {
    let config = format!(
        r#"{OWN_TEAM}  allow.read("teams/red/zone") if claims.team
variables:
  "teams/{{team}}/files/{{name}}": {{value: {{file: "secrets/{{team}}/{{name}}.txt"}}}}
  "teams/{{team}}/env": {{value: {{env: "KEY_OF_{{team}}"}}}}
  teams/red/zone: eu
  admin: {{value: {{file: linked/red/admin.txt}}}}
"#
    );
    let issuer = Issuer::start("").await;
    let config = format!("{config}{}\n{FREE_PORTS}", issuer.trusted());
    let files = folder(&[("config.yaml", &config)]);
    let stored = ["db.txt", "admin.txt", ".hidden.txt", "other.json", "a b.txt", "deep.txt/x.txt"];
    for name in stored.map(|name| format!("red/{name}")).into_iter().chain(["blue/db.txt".into()]) {
        let path = files.path().join("secrets").join(&name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, name).unwrap();
    }
    std::os::unix::fs::symlink("secrets", files.path().join("linked")).unwrap();
    let environment = [("KEY_OF_red", "reds"), ("KEY_OF_blue", "blues")];
    let rig = Rig { server: Server::start_in(files, &environment).await, issuer };

    let red = json!({"teams/red/env": "reds", "teams/red/files/db": "red/db.txt", "teams/red/zone": "eu"});
    assert_eq!(rig.of_team("red", &["teams/red/*"]).await, red);
    assert_eq!(rig.of_team("red", &["teams/*"]).await, red);
    assert_eq!(rig.of_team("green", &["teams/green/*"]).await, json!({}));
    let names = ["teams/red/files/admin", "teams/red/files/none", "teams/blue/files/none"];
    assert_eq!(rig.of_team("red", &names).await, json!({"unavailable": ["teams/red/files/none"]}));
    let metrics = http().get(format!("http://{}/metrics", rig.server.admin)).send().await.unwrap();
    let metrics = metrics.text().await.unwrap();
    assert!(metrics.contains(r#"variable="teams/{team}/files/{name}"} 1"#), "{metrics}");
    assert!(!metrics.contains("teams/red"));

    for number in 0..300 {
        std::fs::write(rig.server.path(&format!("secrets/blue/{number}.txt")), "x").unwrap();
    }
    let request = http().post(format!("http://{}/ezoidc/1.0/variables", rig.server.public));
    let request = request.body(r#"{"names": ["teams/blue/*"]}"#);
    let reply = request.bearer_auth(rig.issuer.token(&json!({"team": "blue"}))).send().await;
    assert_eq!(reply.unwrap().status(), 413);
    assert_eq!(rig.of_team("red", &["teams/blue/*"]).await, json!({}));
}

#[tokio::test]
async fn grpc_the_client_and_explain_take_names() {
    let family = "'teams/{team}/{name}': {value: {file: 's/{team}/{name}'}, export: 'TEAM_{name}'}";
    let config = format!(
        "{OWN_TEAM}  allow.read(\"zone\") if claims.team\nvariables:\n  {family}\n  zone: {{value: eu, export: ZONE}}"
    );
    let rig = Rig::start(&config, &[("s/red/db-url", "one"), ("s/red/word", "two")], &[]).await;
    let token = rig.issuer.token(&json!({"team": "red"}));

    let names = vec!["teams/red/word".to_owned()];
    let mut request = tonic::Request::new(proto::GetVariablesRequest { params: None, names });
    request.metadata_mut().insert("authorization", format!("Bearer {token}").parse().unwrap());
    let mut grpc = proto::variables_client::VariablesClient::new(channel(&rig.server.public).await);
    let reply = grpc.get_variables(request).await.unwrap().into_inner().variables;
    assert!(reply.iter().map(|it| (&*it.export, &*it.value)).eq([("TEAM_WORD", "two")]));

    let ezauthz = async |arguments: &[&str]| {
        let mut command = tokio::process::Command::from(ezauthz());
        command
            .env("EZOIDC_TOKEN", &token)
            .env("EZOIDC_HOST", format!("http://{}", rig.server.public));
        run(command.current_dir(&rig.server.folder).args(arguments)).await
    };
    let echo = ["--", "/bin/sh", "-c", "echo $TEAM_DB_URL $TEAM_WORD $ZONE"];
    let exec = ["variables", "exec", "--name", "teams/red/*"];
    assert_eq!(ezauthz(&[&exec[..], &echo].concat()).await, "one two\n");
    assert_eq!(ezauthz(&[&exec[..], &["--name", "*"], &echo].concat()).await, "one two eu\n");

    let names = ["teams/red/db", "teams/blue/db", "teams/red/../x"].map(|name| ["--name", name]);
    let explain = ["explain", "--claims", r#"{"team": "red"}"#];
    let text = ezauthz(&[&explain[..], names.as_flattened()].concat()).await;
    for part in ["returns  teams/red/db\n", "\"teams/blue/db\"", "`teams/red/../x` is no variable"]
    {
        assert!(text.contains(part), "{text}");
    }
}

#[tokio::test]
#[ignore = "needs Vault: run scripts/test"]
async fn vault_is_listed_only_for_those_who_may_read() {
    let vault = Vault::start().await;
    for path in ["red/db", "red/openai", "red/deleted", "red/deep/er", "blue/db", "blue/openai"] {
        let secret = json!({"data": {"value": format!("stored-{path}")}});
        vault.write(&format!("secret/data/teams/{path}"), &secret).await;
    }
    vault.call(http::Method::DELETE, "secret/data/teams/red/deleted", &json!({})).await;
    vault.write("team/kv/red/app", &json!({"user": "stored-user", "word": "stored-word"})).await;
    let rights = [
        ("secret/data/teams/*", "read"),
        ("secret/metadata/teams/red/*", "list"),
        ("team/kv/*", "read\", \"list"),
    ];
    let rights = rights.map(|(path, to)| format!("path {path:?} {{capabilities = [\"{to}\"]}}\n"));
    vault.write("sys/policies/acl/app", &json!({"policy": rights.concat()})).await;
    let token = vault.write("auth/token/create", &json!({"policies": ["app"]})).await;
    let tap = Recorder::before(&vault.url).await;
    let token = token["auth"]["client_token"].as_str().unwrap();
    let environment = [("VAULT_ADDR", &*tap.url), ("VAULT_TOKEN", token)];
    let calls = |part: &str| tap.seen().iter().filter(|seen| seen.target.contains(part)).count();

    let config = example("teams/config.yaml");
    let config = config[config.find("policy:").unwrap()..]
        .replace("api.openai.com", "api.example.com")
        + "  'teams/{team}/v1/{secret}/{field}': {value: {vault: 'team/kv/{team}/{secret}#{field}'}}";
    let rig = Rig::start(&config, &[], &environment).await;
    assert_eq!(rig.of_team("green", &["teams/red/*", "teams/red/db"]).await, json!({}));
    assert_eq!(calls("red"), 0);
    let red = json!({
        "teams/red/db": "stored-red/db",
        "teams/red/v1/app/user": "stored-user", "teams/red/v1/app/word": "stored-word",
    });
    for _ in 0..2 {
        assert_eq!(rig.of_team("red", &["teams/red/*"]).await, red);
    }
    assert_eq!(["metadata/teams/red", "data/teams/red/db", "openai"].map(calls), [1, 1, 0]);
    let blue = json!({"teams/blue/db": "stored-blue/db", "unavailable": ["teams/blue/*"]});
    assert_eq!(rig.of_team("blue", &["teams/blue/*", "teams/blue/db"]).await, blue);
    rig.logs("permission denied").await;

    for team in ["red", "blue"] {
        let set = json!({"authorization": format!("Bearer stored-{team}/openai")});
        assert_eq!(rig.check(&json!({"team": team})).await["set"], set);
    }
    assert_eq!(rig.check(&json!({"team": "green"})).await["status"], 503);
    assert_eq!(rig.check(&json!({"team": "red/../blue"})).await["status"], 403);
    rig.assert_unlogged(8, &["stored-", token]).await;
}
