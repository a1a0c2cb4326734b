//! The flags that name running servers, and the client for their Admin API.

use crate::base::format::http_url;
use crate::base::format::text::printable;
use crate::base::secret::Secret;
use crate::cli::client::http::{described, quoted, read_body};
use crate::clients;
use crate::server::admin::on_call::PREFIX;
use anyhow::{Context, Result, anyhow, bail, ensure};
use reqwest::header::HeaderValue;
use reqwest::{Method, RequestBuilder, StatusCode};
use serde::de::DeserializeOwned;
use std::fmt;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;
use url::Url;

const DEFAULT_SERVER: &str = "http://127.0.0.1:9180";
const KEY_VARIABLE: &str = "EZAUTHZ_ADMIN_KEY";
const CONNECT_LIMIT: Duration = Duration::from_secs(5);
/// An export is the largest reply.
const MAX_REPLY_BYTES: usize = 2 << 30;

#[derive(clap::Args)]
pub struct Servers {
    /// A server's `admin.listen`, as a URL or `unix:PATH`. May be repeated. The key comes from EZAUTHZ_ADMIN_KEY [default: http://127.0.0.1:9180]
    #[arg(long = "server", env = "EZAUTHZ_SERVER", value_name = "URL", value_delimiter = ',')]
    #[expect(clippy::doc_markdown, reason = "this is the text of `--help`")]
    addresses: Vec<String>,
    /// A PEM file with a certificate and its key, for a server with `admin.tls.client_ca`
    #[arg(long, env = "EZAUTHZ_CLIENT_CERT", value_name = "FILE")]
    client_cert: Option<PathBuf>,
    /// How long to wait for each answer
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = humantime::parse_duration)]
    timeout: Duration,
}

pub struct Server {
    /// As the user has written it.
    pub name: String,
    base: Url,
    client: reqwest::Client,
    key: Option<Secret>,
}

/// A server's answer that a call has failed.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Refused {
    status: StatusCode,
    message: String,
    /// Whether the API itself has answered, and not something else at that address.
    is_from_api: bool,
}

impl Refused {
    /// Whether the same call would fail again.
    pub fn is_final(&self) -> bool {
        self.status.is_client_error()
    }
}

/// Whether the server works, and lacks the thing that was asked for.
pub fn is_not_found(error: &anyhow::Error) -> bool {
    let refused = error.downcast_ref::<Refused>();
    refused.is_some_and(|it| it.is_from_api && it.status == StatusCode::NOT_FOUND)
}

impl Servers {
    /// Whether a flag or the environment names any.
    pub fn are_given(&self) -> bool {
        self.given().next().is_some()
    }

    fn given(&self) -> impl Iterator<Item = &str> {
        self.addresses.iter().map(|text| text.trim()).filter(|text| !text.is_empty())
    }

    /// At least one, and each only once.
    pub fn all(&self) -> Result<Vec<Server>> {
        let default = (!self.are_given()).then_some(DEFAULT_SERVER);
        let key = std::env::var(KEY_VARIABLE).ok().and_then(|key| Secret::of_line(key.trim()));
        let mut all = Vec::<Server>::new();
        for name in self.given().chain(default).map(|name| name.trim_end_matches('/')) {
            if all.iter().all(|server| server.name != name) {
                all.push(self.open(name, key.clone())?);
            }
        }
        Ok(all)
    }

    fn open(&self, name: &str, key: Option<Secret>) -> Result<Server> {
        let socket = name.strip_prefix("unix:").map(|path| path.trim_start_matches("//"));
        let text = match socket {
            Some(_) => "http://localhost".to_owned(),
            None if name.contains("://") => name.to_owned(),
            None => format!("http://{name}"),
        };
        let base =
            http_url::parse(&text).context("`--server` is no URL; write http://HOST:PORT")?;
        ensure!(
            base.username().is_empty() && [base.password(), base.query()] == [None, None],
            "`--server` has a user or a query; remove it, and put the key in {KEY_VARIABLE}"
        );
        let mut builder = clients::http::builder_for(clients::http::is_loopback(&base))
            .redirect(reqwest::redirect::Policy::none())
            .connect_timeout(CONNECT_LIMIT)
            .timeout(self.timeout);
        if let Some(path) = socket {
            builder = builder.unix_socket(path);
        }
        if let Some(path) = &self.client_cert {
            let pem = std::fs::read(path).context("cannot read the file of `--client-cert`")?;
            let identity = reqwest::Identity::from_pem(&pem).ok();
            let identity = identity
                .context("`--client-cert` needs a certificate and its key, in one PEM file")?;
            builder = builder.identity(identity);
        }
        Ok(Server { name: name.to_owned(), base, client: builder.build().map_err(described)?, key })
    }
}

impl Server {
    pub async fn get<T: DeserializeOwned>(
        &self,
        path: &[&str],
        query: &[(&str, &str)],
    ) -> Result<T> {
        parse(&self.send(self.request(Method::GET, path, query)?).await?)
    }

    pub async fn post<T: DeserializeOwned>(
        &self,
        path: &[&str],
        body: &impl serde::Serialize,
    ) -> Result<T> {
        let request = self.request(Method::POST, path, &[])?.body(serde_json::to_vec(body)?);
        parse(&self.send(request).await?)
    }

    pub async fn delete(&self, path: &[&str]) -> Result<()> {
        self.send(self.request(Method::DELETE, path, &[])?).await.map(drop)
    }

    pub async fn get_text(&self, path: &[&str]) -> Result<String> {
        Ok(String::from_utf8(self.send(self.request(Method::GET, path, &[])?).await?)?)
    }

    fn request(
        &self,
        method: Method,
        path: &[&str],
        query: &[(&str, &str)],
    ) -> Result<RequestBuilder> {
        let mut url = self.base.clone();
        (url.path_segments_mut().map_err(|()| anyhow!("`--server` is no HTTP URL"))?)
            .pop_if_empty()
            .extend(PREFIX.split('/').skip(1))
            .extend(path);
        if !query.is_empty() {
            url.query_pairs_mut().extend_pairs(query);
        }
        let request = self.client.request(method, url);
        let Some(key) = &self.key else { return Ok(request) };
        let mut key = HeaderValue::from_bytes(key.expose().as_bytes())
            .with_context(|| format!("{KEY_VARIABLE} has a line break; give it only the key"))?;
        key.set_sensitive(true);
        Ok(request.header("x-api-key", key))
    }

    async fn send(&self, request: RequestBuilder) -> Result<Vec<u8>> {
        #[derive(serde::Deserialize)]
        struct Error {
            message: String,
        }
        let mut reply = request.send().await.map_err(described)?;
        let (status, body) = (reply.status(), read_body(&mut reply, MAX_REPLY_BYTES).await?);
        if status.is_success() {
            return Ok(body);
        }
        let said = serde_json::from_slice(&body).ok().map(|Error { message }| message);
        let is_from_api = said.as_ref().is_some_and(|it| !it.starts_with("the Admin API is off"));
        let key = self.key.clone().unwrap_or_else(|| Secret::new(""));
        let message = match (status, said) {
            (StatusCode::UNAUTHORIZED, _) if self.key.is_none() => {
                format!("it needs a key; put one in {KEY_VARIABLE}")
            }
            (StatusCode::UNAUTHORIZED, _) => format!("it does not know the key in {KEY_VARIABLE}"),
            (_, Some(message)) => quoted(&message, &key),
            (_, None) => format!(
                "it answers {status}: {}; name the `admin.listen` of an ezauthz that has this command",
                quoted(String::from_utf8_lossy(&body).trim(), &key)
            ),
        };
        bail!(Refused { status, message, is_from_api })
    }
}

fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<T> {
    // serde's message may quote the body.
    serde_json::from_slice(body)
        .ok()
        .context("its answer cannot be read; use the same release of ezauthz")
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&printable(&self.name))
    }
}

/// The answers of those servers that gave one, in the order of the flags.
pub struct Answers<'a, T> {
    pub given: Vec<(&'a Server, T)>,
    pub is_complete: bool,
}

impl<'a, T> Answers<'a, T> {
    /// Asks all of `servers` at once, and prints each one's error.
    pub async fn of<F: Future<Output = Result<T>>>(
        servers: &'a [Server],
        ask: impl Fn(&'a Server) -> F,
    ) -> Self {
        let outcomes = futures_util::future::join_all(servers.iter().map(ask)).await;
        let mut given = Vec::new();
        for (server, outcome) in servers.iter().zip(outcomes) {
            match outcome {
                Ok(answer) => given.push((server, answer)),
                Err(error) => eprintln!("error: {server}: {error:#}"),
            }
        }
        Self { is_complete: given.len() == servers.len(), given }
    }

    pub fn exit_code(&self) -> ExitCode {
        if self.is_complete { ExitCode::SUCCESS } else { ExitCode::FAILURE }
    }
}

impl<T: serde::Serialize> Answers<'_, T> {
    /// A list of the answers, each with its `server`.
    pub fn to_json(&self) -> serde_json::Value {
        #[derive(serde::Serialize)]
        struct Named<'a, T> {
            server: &'a str,
            #[serde(flatten)]
            answer: &'a T,
        }
        let all = self.given.iter().map(|(server, answer)| Named { server: &server.name, answer });
        serde_json::json!(all.collect::<Vec<_>>())
    }
}
