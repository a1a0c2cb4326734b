//! The real `ezauthz` binary, and clients for it.

use super::process::Process;
use envoy_types::pb::envoy::service::auth::v3::attribute_context::{HttpRequest, Request};
use envoy_types::pb::envoy::service::auth::v3::authorization_client::AuthorizationClient;
use envoy_types::pb::envoy::service::auth::v3::check_response::HttpResponse;
use envoy_types::pb::envoy::service::auth::v3::{AttributeContext, CheckRequest};
use serde_json::{Value, json};
use std::path::{Path, PathBuf};
use std::process::Command;
use tempfile::TempDir;
use tonic::transport::Channel;

#[allow(clippy::pedantic, reason = "generated")]
pub mod proto {
    tonic::include_proto!("ezoidc.v1");
}

pub const FREE_PORTS: &str =
    "listen: 127.0.0.1:0\nauthz: {listen: '127.0.0.1:0'}\nadmin: {listen: '127.0.0.1:0'}\n";

pub struct Server {
    pub process: Process,
    pub folder: TempDir,
    pub public: String,
    pub authz: String,
    pub admin: String,
}

pub fn ezauthz() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_ezauthz"));
    // The developer's own accounts and cluster stay out of the tests.
    for (name, _) in std::env::vars_os() {
        if ["AWS_", "KUBERNETES_", "VAULT_", "EZAUTHZ_SERVER", "EZAUTHZ_ADMIN_KEY"]
            .iter()
            .any(|own| name.to_string_lossy().starts_with(own))
        {
            command.env_remove(name);
        }
    }
    command.envs([
        ("AWS_CONFIG_FILE", "absent"),
        ("AWS_SHARED_CREDENTIALS_FILE", "absent"),
        ("AWS_EC2_METADATA_DISABLED", "true"),
    ]);
    command
}

pub fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

pub fn folder(files: &[(&str, &str)]) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    for (name, text) in files {
        let path = folder.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, text).unwrap();
    }
    folder
}

pub fn http() -> reqwest::Client {
    reqwest::Client::builder()
        .no_proxy()
        .redirect(reqwest::redirect::Policy::none())
        .build()
        .unwrap()
}

pub async fn channel(address: &str) -> Channel {
    let url =
        if address.starts_with("unix:") { address.to_owned() } else { format!("http://{address}") };
    tonic::transport::Endpoint::from_shared(url).unwrap().connect().await.unwrap()
}

/// `GET http://api.example.com/` with this token.
pub fn http_request(token: &str) -> HttpRequest {
    let headers = [("authorization".to_owned(), format!("Bearer {token}"))].into();
    HttpRequest {
        method: "GET".into(),
        host: "api.example.com".into(),
        path: "/".into(),
        headers,
        ..HttpRequest::default()
    }
}

pub fn check_request(http: HttpRequest) -> CheckRequest {
    let request = Some(Request { http: Some(http), time: None });
    CheckRequest { attributes: Some(AttributeContext { request, ..AttributeContext::default() }) }
}

impl Server {
    /// Serves `config` on free ports.
    pub async fn start(config: &str) -> Self {
        Self::start_in(folder(&[("config.yaml", &format!("{config}\n{FREE_PORTS}"))]), &[]).await
    }

    /// Serves the `config.yaml` in `folder`.
    pub async fn start_in(folder: TempDir, environment: &[(&str, &str)]) -> Self {
        Self::serve(folder, environment, &[]).await
    }

    pub async fn serve(folder: TempDir, environment: &[(&str, &str)], flags: &[&str]) -> Self {
        let process = Process::start(
            ezauthz()
                .arg("serve")
                .args(flags)
                .current_dir(&folder)
                .envs(environment.iter().copied()),
        );
        process.nth_logged("ready", 1).await;
        let listening = process.logged("listening");
        let address = |key| {
            let line = listening.iter().find(|line| line["listener"] == key);
            let address = line.map_or("", |line| line["address"].as_str().unwrap());
            address.strip_prefix("unix:").map_or(address.to_owned(), |path| {
                format!("unix:{}", folder.path().join(path).display())
            })
        };
        Self {
            public: address("listen"),
            authz: address("authz.listen"),
            admin: address("admin.listen"),
            process,
            folder,
        }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// An allow as `set` and `remove`; a denial as `status` and the JSON `body`.
    pub async fn check(&self, request: CheckRequest) -> Value {
        let response = AuthorizationClient::new(channel(&self.authz).await)
            .check(request)
            .await
            .unwrap()
            .into_inner();
        match (response.status.unwrap().code, response.http_response.unwrap()) {
            (0, HttpResponse::OkResponse(changes)) => {
                let set: Value = changes
                    .headers
                    .into_iter()
                    .map(|option| option.header.unwrap())
                    .map(|header| (header.key, header.value))
                    .collect();
                json!({"set": set, "remove": changes.headers_to_remove})
            }
            (1.., HttpResponse::DeniedResponse(denial)) => {
                json!({"status": denial.status.unwrap().code, "body": serde_json::from_str::<Value>(&denial.body).unwrap()})
            }
            other => panic!("neither an allow nor a denial: {other:?}"),
        }
    }

    /// The variables by name, or the reason for the refusal, over REST.
    pub async fn rest(&self, token: &str) -> Value {
        let reply = http()
            .get(format!("http://{}/ezoidc/1.0/variables", self.public))
            .bearer_auth(token)
            .send()
            .await
            .unwrap();
        let body: Value = serde_json::from_slice(&reply.bytes().await.unwrap()).unwrap();
        match body["variables"].as_array() {
            Some(variables) => variables
                .iter()
                .map(|one| (one["name"].as_str().unwrap(), one["value"]["string"].clone()))
                .collect(),
            None => body["reason"].clone(),
        }
    }
}

pub async fn get_variables(
    address: &str,
    token: &str,
    params: Option<prost_types::Struct>,
) -> tonic::Result<Vec<proto::Variable>> {
    let mut request = tonic::Request::new(proto::GetVariablesRequest { params, names: Vec::new() });
    request.metadata_mut().insert("authorization", format!("Bearer {token}").parse().unwrap());
    Ok(proto::variables_client::VariablesClient::new(channel(address).await)
        .get_variables(request)
        .await?
        .into_inner()
        .variables)
}

/// The code blocks of one language in a page of the manual.
pub fn blocks(page: &str, language: &str) -> Vec<String> {
    let text = std::fs::read_to_string(repository(page)).unwrap();
    text.split(&format!("```{language}\n"))
        .skip(1)
        .map(|rest| rest.split("```").next().unwrap().to_owned())
        .collect()
}
