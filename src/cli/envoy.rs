//! `ezauthz envoy`: prints a file for an Envoy that you run yourself.

use super::configuration::Configuration;
use super::output::{BAD_CONFIGURATION, say};
use crate::base::format::setting_types::FromText;
use crate::config::file::listeners::Listener;
use crate::config::{Address, Environment, ManagedEnvoy, Role};
use crate::gateway::upstream::{Authority, CertifiedKey};
use crate::server::envoy::resources::{self, AuthzEndpoint, AuthzSocket, AuthzTls};
use anyhow::{Context, Result, bail};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, SystemTime};

const STATIC_DAYS: u64 = 90;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print the file that points an Envoy at ezauthz, which then configures it
    Bootstrap(Options),
    /// Print a whole static configuration, private keys included
    Config(Options),
}

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    configuration: Configuration,
    /// Where Envoy reaches `authz.listen`: HOST:PORT or unix:PATH. Default: that setting
    #[arg(long, value_parser = socket)]
    address: Option<AuthzSocket>,
    /// With `authz.tls`: Envoy's folder with ca.crt, and its own tls.crt and tls.key
    #[arg(long, value_name = "FOLDER", default_value = "/etc/envoy/ezauthz")]
    tls_folder: PathBuf,
    /// With `authz.tls`: a name in ezauthz's certificate. Default: the address's host
    #[arg(long, value_name = "NAME")]
    server_name: Option<String>,
}

fn socket(text: &str) -> Result<AuthzSocket, &'static str> {
    let tcp = || Authority::from_text(text).map(AuthzSocket::Tcp);
    let unix = text.strip_prefix("unix:").map(|path| Ok(AuthzSocket::Unix(path.into())));
    unix.unwrap_or_else(tcp)
}

impl Options {
    fn endpoint(&self, authz: &Listener) -> Result<AuthzEndpoint> {
        let socket = match (&self.address, &authz.address) {
            (Some(given), _) => given.clone(),
            (None, Address::Unix(path)) => AuthzSocket::Unix(std::path::absolute(path)?),
            (None, Address::Tcp(address)) if address.port() != 0 => {
                let is_any = address.ip().is_unspecified();
                let host = if is_any { "127.0.0.1".to_owned() } else { address.ip().to_string() };
                AuthzSocket::Tcp(Authority { host, port: Some(address.port()) })
            }
            (None, _) => {
                bail!("`authz.listen` has no fixed address; give it one, or use `--address`")
            }
        };
        let host = if let AuthzSocket::Tcp(to) = &socket { &to.host } else { "localhost" };
        let file = |name| self.tls_folder.join(name);
        let tls = authz.tls.as_ref().map(|tls| AuthzTls {
            server_name: self.server_name.as_deref().unwrap_or(host).to_owned(),
            ca: file("ca.crt"),
            identity: tls.verifies_clients().then(|| (file("tls.crt"), file("tls.key"))),
        });
        Ok(AuthzEndpoint { socket, tls })
    }
}

/// One certificate for all the hosts that the egress proxy opens, since a static file gets no other.
fn opened_certificate(envoy: &ManagedEnvoy) -> Result<Option<CertifiedKey>> {
    let Some(egress) = &envoy.egress else { return Ok(None) };
    let ca = egress
        .settings
        .ca
        .as_ref()
        .context("the egress proxy has no authority; set `envoy.egress.ca`")?;
    eprintln!(
        "note: the egress proxy's certificate lasts {STATIC_DAYS} days, and a wildcard in it covers one level; `ezauthz envoy bootstrap` has neither limit"
    );
    let hosts: Vec<String> = egress.opened.patterns().collect();
    let lifetime = Duration::from_hours(24 * STATIC_DAYS);
    Ok(Some(ca.issue(hosts.iter().map(String::as_str), SystemTime::now(), lifetime)?))
}

pub fn run(command: &Command) -> Result<ExitCode> {
    let (Command::Bootstrap(options) | Command::Config(options)) = command;

    let snapshot = match command {
        Command::Bootstrap(_) => options.configuration.file_snapshot(Environment::of_process()),
        Command::Config(_) => options.configuration.snapshot(Environment::of_server()),
    };
    let Some(snapshot) = snapshot else { return Ok(BAD_CONFIGURATION.into()) };
    let Some(envoy) = &snapshot.envoy else {
        eprintln!(
            "error: the configuration has no `envoy` key; add `envoy: {{listen: 127.0.0.1:9080}}`"
        );
        return Ok(BAD_CONFIGURATION.into());
    };
    let authz = options.endpoint(snapshot.server_settings.listeners.get(Role::Authz))?;
    let file = match command {
        Command::Bootstrap(_) => resources::bootstrap(&authz, None),
        Command::Config(_) => resources::static_configuration(envoy, &authz, opened_certificate(envoy)?.as_ref()).context(
            "a certificate is a reference without a value here; set its environment variable, or use `ezauthz envoy bootstrap`, which also works with `$secret://`",
        )?,
    };
    let yaml = resources::to_yaml(&file)?;
    if yaml.contains("PRIVATE KEY") {
        eprintln!("note: the output holds private keys; let only Envoy read it");
    }
    say!("{}", yaml.trim_end());
    Ok(ExitCode::SUCCESS)
}
