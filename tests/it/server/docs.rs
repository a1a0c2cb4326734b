//! The examples in the manual and in `examples/`.

use super::*;
use crate::support::envoy::Envoy;
use crate::support::peers::{serve, unescaped, upstream};
use crate::support::pki::{Authority, Issued};
use crate::support::server::{FREE_PORTS, blocks, ezauthz, folder, repository};

fn read(path: &str) -> String {
    std::fs::read_to_string(repository(path)).unwrap()
}

/// The pages in `folder` and in the folders below it.
fn pages_in(folder: &str) -> Vec<String> {
    let entries = std::fs::read_dir(repository(folder)).unwrap();
    entries
        .map(|entry| format!("{folder}/{}", entry.unwrap().file_name().display()))
        .flat_map(|path| if repository(&path).is_dir() { pages_in(&path) } else { vec![path] })
        .collect()
}

fn pages() -> Vec<String> {
    let others = ["README.md", "examples/github-actions/README.md"].map(str::to_owned);
    pages_in("docs").into_iter().chain(others).collect()
}

/// `config` with `issuer` in GitHub's place.
fn trusting(config: &str, issuer: &Issuer) -> String {
    config.replace("https://token.actions.githubusercontent.com", &issuer.url) + FREE_PORTS
}

async fn shell(script: &str, environment: &[(&str, &str)]) -> String {
    let mut command = tokio::process::Command::new("bash");
    let output = command
        .args(["-eo", "pipefail", "-c", script])
        .envs(environment.iter().copied())
        .env("NO_PROXY", "*")
        .output()
        .await
        .unwrap();
    String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
}

#[test]
fn every_configuration_shown_is_clean() {
    let authority = Authority::new();
    let Issued { cert, key } = authority.issue("localhost");
    let configs: Vec<String> = pages()
        .iter()
        .flat_map(|page| blocks(page, "yaml"))
        .filter(|block| !block.starts_with("cases:"))
        .chain([read("examples/github-actions/config.yaml")])
        .collect();
    assert!(configs.len() > 5);
    for config in configs {
        let folder = folder(&[
            ("config.yaml", &config),
            ("tls.crt", &cert),
            ("tls.key", &key),
            ("development-key.pem", &key),
            ("ca.crt", &authority.pem()),
        ]);
        let referenced = config.split("$env://").skip(1).map(|rest| {
            let name = rest.split(|c: char| !c.is_ascii_uppercase() && c != '_').next().unwrap();
            (
                name,
                match name {
                    "TLS_CERT" => &*cert,
                    "TLS_KEY" => &*key,
                    _ => name,
                },
            )
        });
        let output = ezauthz().arg("check").envs(referenced).current_dir(&folder).output().unwrap();
        assert_eq!(
            String::from_utf8_lossy(&output.stdout),
            "config.yaml: 0 errors, 0 warnings\n",
            "{config}"
        );
    }
}

#[test]
fn every_link_leads_somewhere() {
    for page in pages() {
        let text = read(&page);
        for link in text
            .split("](")
            .skip(1)
            .map(|rest| rest.split(')').next().unwrap())
            .filter(|link| !link.starts_with("https:"))
        {
            let (file, heading) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() {
                repository(&page)
            } else {
                repository(&page).with_file_name(file)
            };
            let target =
                std::fs::read_to_string(target).unwrap_or_else(|_| panic!("{page}: {link}"));
            assert!(
                heading.is_empty()
                    || target.to_lowercase().replace(' ', "-").contains(&format!("#-{heading}\n")),
                "{page}: {link}"
            );
        }
    }
}

#[tokio::test]
async fn the_refusing_example_refuses_one_repository() {
    let issuer = Issuer::start("").await;
    let example = &blocks("docs/reference/policy.md", "yaml")[1];
    let server = Server::start(&format!("{example}{}", issuer.trusted())).await;
    for (repository, want) in
        [("456789", json!({"region": "eu-west-1"})), ("456123", json!("denied:request"))]
    {
        let token =
            issuer.token(&json!({"repository_owner_id": "1234567", "repository_id": repository}));
        assert_eq!(server.rest(&token).await, want);
    }
}

#[tokio::test]
async fn the_definitions_example_gives_what_it_says() {
    let issuer = Issuer::start("").await;
    let server = Server::start(&format!(
        "{}{}",
        blocks("docs/reference/policy.md", "yaml")[2],
        issuer.trusted()
    ))
    .await;
    let token = issuer
        .token(&json!({"repository_owner_id": "1234567", "ref": "refs/heads/main", "sha": "abc"}));
    assert_eq!(
        server.rest(&token).await,
        json!({"build/tag": "abc", "region": "eu-west-1", "stage": "prod"})
    );
}

#[tokio::test]
#[ignore = "needs curl and grpcurl: run scripts/test"]
async fn the_api_pages_commands_work() {
    let (server, _issuer, token) = main_server().await;
    let [grpc, rest] = &blocks("docs/reference/api.md", "sh")[..] else { panic!() };
    let run = async |command: &str| {
        shell(&command.replace("localhost:3501", &server.public), &[("TOKEN", &token)]).await
    };
    assert!(run(grpc).await.contains(r#""value": "{\"stage\":\"test\"}""#));
    let shown: Value = serde_json::from_str(&blocks("docs/reference/api.md", "json")[0]).unwrap();
    assert_eq!(
        serde_json::from_str::<Value>(&run(rest).await).unwrap()["variables"][1],
        shown["variables"][0]
    );
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn the_envoy_guides_example_does_what_it_says() {
    let issuer = Issuer::start("").await;
    let config = trusting(&blocks("docs/guides/envoy.md", "yaml")[0], &issuer);
    let server =
        Server::start_in(folder(&[("config.yaml", &config)]), &[("API_KEY", SECRET)]).await;
    let envoy = Envoy::start(&server.authz, upstream().await, &[]).await;
    let token = issuer
        .token(&json!({"sub": "repo:acme@1234567/shop@456789:ref:refs/heads/main", "repository_owner_id": "1234567", "repository_id": "456789", "ref": "refs/heads/main", "event_name": "push"}));
    assert_eq!(
        envoy.curl("/", &["-H", &format!("Authorization: Bearer {token}")]).await.json()["headers"]
            ["x-api-key"],
        json!([SECRET])
    );
    assert_eq!(server.rest(&token).await, region_only());
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn the_github_workflow_deploys_from_main_only() {
    let issuer = Issuer::start("").await;
    let config = trusting(&read("examples/github-actions/config.yaml"), &issuer);
    let server =
        Server::start_in(folder(&[("config.yaml", &config)]), &[("DEPLOY_KEY", SECRET)]).await;
    let envoy = Envoy::start(&server.authz, upstream().await, &[]).await;
    let workflow: serde_yaml::Value =
        serde_yaml::from_str(&read("examples/github-actions/workflow.yaml")).unwrap();
    let script = format!(
        "curl() {{ command curl --connect-to api.example.com::{} \"$@\"; }}\n",
        envoy.address
    );
    let script = script + workflow["jobs"]["deploy"]["steps"][0]["run"].as_str().unwrap();

    for (branch, deploys) in [("main", true), ("topic", false)] {
        let token = issuer.token(&json!({"repository_id": "456789", "event_name": "push", "ref": format!("refs/heads/{branch}")}));
        // GitHub's token endpoint, which wants the runner's own token and is told the audience.
        let runner = serve(axum::Router::new().fallback(
            async move |uri: http::Uri, headers: http::HeaderMap| {
                assert_eq!(
                    uri.query(),
                    Some("api-version=2.0&audience=https://ezauthz.example.com")
                );
                assert_eq!(headers["authorization"], "Bearer runner");
                json!({"value": token}).to_string()
            },
        ));
        let environment = [
            (
                "ACTIONS_ID_TOKEN_REQUEST_URL",
                &*format!("http://{}/token?api-version=2.0", runner.await),
            ),
            ("ACTIONS_ID_TOKEN_REQUEST_TOKEN", "runner"),
            ("EZAUTHZ_URL", &format!("http://{}", server.public)),
            ("API_URL", "http://api.example.com"),
        ];
        let output = shell(&script, &environment).await;
        assert!(output.contains(r#"{"variables":[{"name":"build/region""#), "{output}");
        assert_eq!(
            (
                output.find(r#"{"body""#).is_some_and(|start| unescaped(&output[start..])
                    .contains(&format!(r#""authorization":["Bearer {SECRET}"]"#))),
                output.contains("error: 403")
            ),
            (deploys, !deploys),
            "{output}"
        );
    }
}

/// Runs each `console` block of `page` in `folder`, and compares what it prints.
async fn assert_prints_what_it_shows(page: &str, folder: &std::path::Path) {
    let sessions = blocks(page, "console");
    assert!(sessions.len() > 2);
    for session in sessions {
        let session = session.replace("\\\n", "");
        let (command, shown) = session.split_once('\n').unwrap();
        let script =
            format!("cd \"$FOLDER\"; {}", command.replacen("$ ezauthz", "\"$EZAUTHZ\"", 1));
        let environment =
            [("FOLDER", folder.to_str().unwrap()), ("EZAUTHZ", env!("CARGO_BIN_EXE_ezauthz"))];
        assert_eq!(shell(&script, &environment).await, shown);
    }
}

#[tokio::test]
async fn the_tools_pages_commands_print_what_it_shows() {
    let (page, example) = ("docs/reference/tools.md", "examples/github-actions");
    assert!(read(&format!("{example}/cases.yaml")).contains(&blocks(page, "yaml")[0]));
    assert_prints_what_it_shows(page, &repository(example)).await;
}

#[tokio::test]
async fn the_concepts_pages_commands_print_what_it_shows() {
    let page = "docs/concepts.md";
    let folder = folder(&[("config.yaml", &blocks(page, "yaml")[0])]);
    assert_prints_what_it_shows(page, folder.path()).await;
}

#[test]
fn the_example_plugin_is_the_one_that_is_compiled() {
    let shown = &blocks("docs/internals/contributing.md", "rust")[0];
    assert!(
        shown.contains("impl Plugin for")
            && read("src/gateway/plugins/example.rs").ends_with(shown)
    );
}
