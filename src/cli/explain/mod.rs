//! `ezauthz explain`: decides one described request offline, and says why.

mod findings;
pub mod replies;
mod report;
mod scenario;

pub use findings::{findings_text, indent, steps_text};
pub use report::{Explanation, shown_target};
pub use scenario::{ProxiedRequest, Scenario};

use super::configuration::Configuration;
use super::output::{BAD_CONFIGURATION, Format, USAGE_ERROR, say};
use crate::base::diagnostic::{Diagnostics, Location};
use crate::base::format::json;
use crate::base::format::setting_types::FromText;
use crate::config::{Environment, WatchedFiles};
use crate::gateway::platform::{Offline, StubReply};
use serde_json::{Map, Value};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::SystemTime;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    file: Configuration,
    /// The same as `-c FILE`
    #[arg(value_name = "FILE", conflicts_with = "config")]
    path: Option<PathBuf>,
    /// The caller's claims: a JSON object, or `@FILE`
    #[arg(long, value_name = "JSON", value_parser = json_object, conflicts_with = "token")]
    claims: Option<Map<String, Value>>,
    /// The caller's token, or `@FILE`. Its signature is not checked
    #[arg(long, value_parser = text_or_file)]
    token: Option<String>,
    /// The calling consumer. Every authentication plugin accepts it without a credential
    #[arg(long, value_name = "USERNAME", requires = "url")]
    consumer: Option<String>,
    /// The request's URL. Without it, a Variables call is explained
    #[arg(long, value_parser = ProxiedRequest::to)]
    url: Option<ProxiedRequest>,
    /// The request's method. Default: GET, or POST if there is a body
    #[arg(short = 'X', long, requires = "url")]
    method: Option<String>,
    /// A header of the request
    #[arg(short = 'H', long = "header", value_name = "NAME: VALUE", value_parser = header)]
    headers: Vec<(String, String)>,
    /// The request's body, or `@FILE`
    #[arg(long, value_parser = text_or_file, requires = "url", conflicts_with = "params")]
    body: Option<String>,
    /// The policy's `params`: a JSON object, or `@FILE`
    #[arg(long, value_name = "JSON", value_parser = json_object)]
    params: Option<Map<String, Value>>,
    /// A variable that the caller asks for, or `PREFIX/*`. May be repeated
    #[arg(long = "name", value_name = "NAME", conflicts_with = "body")]
    names: Vec<String>,
    /// The client's address
    #[arg(long, value_name = "IP", value_parser = <std::net::IpAddr as FromText>::from_text, requires = "url")]
    remote_addr: Option<std::net::IpAddr>,
    /// The name in the client's certificate, such as a SPIFFE id
    #[arg(long, value_name = "NAME", requires = "url")]
    principal: Option<String>,
    /// With the `envoy` key: the request passes a proxy of your own, and not that Envoy
    #[arg(long, requires = "url")]
    own_proxy: bool,
    /// The request goes to the egress proxy. Default: if that reaches its host, and no other route takes it
    #[arg(long, requires = "url", conflicts_with = "own_proxy")]
    egress: bool,
    /// A mock reply for calls to URL: a body, or `@FILE`
    #[arg(long, num_args = 2, value_names = ["URL", "BODY"])]
    reply: Vec<String>,
    /// A YAML file with `replies`, as a test case has them
    #[arg(long, value_name = "FILE")]
    replies: Option<PathBuf>,
    /// The time, such as 2030-01-31T12:00:00Z
    #[arg(long, value_name = "TIME", value_parser = instant)]
    now: Option<SystemTime>,
    #[arg(short, long, value_enum, default_value = "text")]
    format: Format,
}

fn text_or_file(given: &str) -> Result<String, String> {
    match given.strip_prefix('@') {
        Some(path) => WatchedFiles::default()
            .text(Path::new(path))
            .map_err(|error| format!("cannot read the file: {error}")),
        None => Ok(given.to_owned()),
    }
}

pub fn json_object(given: &str) -> Result<Map<String, Value>, String> {
    json::parse_object(text_or_file(given)?)
        .map_err(|error| format!("{error}; write a JSON object, such as '{{\"sub\": \"job\"}}'"))
}

fn header(given: &str) -> Result<(String, String), &'static str> {
    let parts = given.split_once(':').filter(|(name, _)| http::HeaderName::try_from(*name).is_ok());
    parts
        .map(|(name, value)| (name.to_owned(), value.trim().to_owned()))
        .ok_or("write `name: value`")
}

pub fn instant(given: &str) -> Result<SystemTime, &'static str> {
    chrono::DateTime::parse_from_rfc3339(given)
        .map(Into::into)
        .map_err(|_| "write a time such as 2030-01-31T12:00:00Z")
}

fn stub_replies(options: &Options) -> Result<Vec<StubReply>, Diagnostics> {
    let (mut all, mut diagnostics) = (Vec::new(), Diagnostics::default());
    for [url, body] in options.reply.as_chunks().0 {
        let reply = text_or_file(body).and_then(|body| Ok(replies::from_flag(url, body)?));
        let wrong = |why| Location::new("--reply", 0).error(why, "write `--reply URL BODY`");
        all.extend(reply.map_err(|why| diagnostics.push(wrong(why))));
    }
    let listed =
        options.replies.as_ref().and_then(|path| replies::from_file(path, &mut diagnostics));
    all.extend(listed.into_iter().flatten());
    if diagnostics.has_errors() { Err(diagnostics) } else { Ok(all) }
}

pub async fn run(options: Options) -> ExitCode {
    let Ok(replies) = stub_replies(&options).map_err(|errors| eprint!("{errors}")) else {
        return USAGE_ERROR.into();
    };
    let Options { claims, token, method, headers, principal, consumer, params, .. } = options;
    let Some(snapshot) = options.file.or_path(options.path).snapshot(Environment::explaining())
    else {
        return BAD_CONFIGURATION.into();
    };
    let token = token.map(|token| token.trim().trim_start_matches("Bearer ").to_owned());
    let call = options.url.map(|call| ProxiedRequest {
        method,
        body: options.body.unwrap_or_default(),
        remote_addr: options.remote_addr,
        principal,
        is_own_proxy: options.own_proxy,
        is_egress: options.egress,
        ..call
    });
    let now = options.now.unwrap_or_else(SystemTime::now);
    let platform = Offline { replies, consumer, ..Offline::at(now) };
    let decision = Scenario { call, headers, claims, token, params, names: options.names }
        .decide(&snapshot, &platform)
        .await;
    let explanation = Explanation::new(&decision);
    match options.format {
        Format::Text => say!("{explanation}"),
        Format::Json => say!("{:#}", serde_json::json!(explanation)),
    }
    ExitCode::SUCCESS
}
