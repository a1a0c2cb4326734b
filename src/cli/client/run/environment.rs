//! The program's environment: the proxy, the CA bundle, variables and placeholders, and no token.

use super::bundle;
use crate::cli::client::api::{Egress, Placeholder};
use crate::cli::client::exec::{self, Changes};
use crate::cli::client::output::exported;
use crate::cli::client::request::Session;
use crate::cli::client::token::{GITHUB_TOKEN, GITHUB_URL, PATH_VARIABLE, Source, TOKEN_VARIABLE};
use anyhow::{Result, bail};
use std::ffi::OsStr;
use std::path::Path;

/// Clients disagree on the letter case. curl, for one, ignores `HTTP_PROXY`.
const PROXY: [&str; 4] = ["HTTPS_PROXY", "https_proxy", "HTTP_PROXY", "http_proxy"];
const NO_PROXY: [&str; 2] = ["NO_PROXY", "no_proxy"];
const SWITCHES: [(&str, &str); 2] = [
    // Without it, Node ignores the proxy variables.
    ("NODE_USE_ENV_PROXY", "1"),
    // Without it, git first tries each connection without the password.
    ("GIT_HTTP_PROXY_AUTHMETHOD", "basic"),
];
/// How git passes its `-c` options on. `GIT_CONFIG_COUNT` needs three variables, and git fails if a
/// program drops the one with `KEY` in its name.
const GIT_SETTINGS: &str = "GIT_CONFIG_PARAMETERS";
/// Some client prefers each of these to [`PROXY`] or [`NO_PROXY`], and would go around the proxy.
const RIVALS: [&str; 14] = [
    "all_proxy",
    "cargo_http_proxy",
    "grpc_proxy",
    "no_grpc_proxy",
    "npm_config_http_proxy",
    "npm_config_https_proxy",
    "npm_config_no_proxy",
    "npm_config_noproxy",
    "npm_config_proxy",
    "pip_proxy",
    "socks_proxy",
    "ws_proxy",
    "wss_proxy",
    "yarn_https_proxy",
];

const PLACEHOLDER: &str = "ezauthz-placeholder";
/// An AWS SDK signs with these, and the proxy signs again. The session's variables would not match.
const AWS_PLACEHOLDERS: [(&str, Option<&str>); 7] = [
    ("AWS_ACCESS_KEY_ID", Some("EZAUTHZPLACEHOLDER00")),
    ("AWS_SECRET_ACCESS_KEY", Some(PLACEHOLDER)),
    ("AWS_SESSION_TOKEN", None),
    ("AWS_CREDENTIAL_EXPIRATION", None),
    // Older names, which some SDKs still read.
    ("AWS_ACCESS_KEY", None),
    ("AWS_SECRET_KEY", None),
    ("AWS_SECURITY_TOKEN", None),
];

/// The part of the environment that is known before the forwarder starts.
pub struct Environment(Changes);

impl Environment {
    pub fn new(session: &Session, egress: &Egress, also_direct: &[String]) -> Result<Self> {
        let mut environment = Self(Changes::new());
        environment.withhold_identity(session);
        for (name, _) in std::env::vars_os().filter(|(name, _)| is_managed(name)) {
            environment.0.insert(name, None);
        }
        for variable in exported(&session.variables, objection)? {
            environment.set(&variable.export, variable.value());
        }
        environment.add_placeholders(egress)?;
        let direct = egress.no_proxy.iter().chain(also_direct).map(|host| host.trim());
        let direct = direct.filter(|host| !host.is_empty()).collect::<Vec<_>>().join(",");
        NO_PROXY.iter().for_each(|name| environment.set(name, &direct));
        SWITCHES.iter().for_each(|(name, value)| environment.set(name, value));
        Ok(environment)
    }

    pub fn through(mut self, forwarder: &str, bundle: &OsStr) -> Changes {
        PROXY.iter().for_each(|name| self.set(name, forwarder));
        bundle::VARIABLES.iter().for_each(|name| self.set(name, bundle));
        self.keep_password_from_git_helpers(forwarder);
        self.0
    }

    /// git hands a proxy's password to the user's credential helpers, which would store a new one on
    /// disk for each run. An empty `helper` turns them off, for the forwarder's address only.
    fn keep_password_from_git_helpers(&mut self, forwarder: &str) {
        let address = forwarder.rsplit('@').next().unwrap_or_default();
        let changed = self.0.get(OsStr::new(GIT_SETTINGS)).cloned();
        let before = changed.unwrap_or_else(|| std::env::var_os(GIT_SETTINGS));
        let mut settings = before.unwrap_or_default();
        let gap = if settings.is_empty() { "" } else { " " };
        settings.push(format!("{gap}'credential.http://{address}.helper='"));
        self.set(GIT_SETTINGS, settings);
    }

    fn set(&mut self, name: &str, value: impl AsRef<OsStr>) {
        self.0.insert(name.into(), Some(value.as_ref().to_owned()));
    }

    /// Removes the variables that lead to a token, and their copies under other names.
    fn withhold_identity(&mut self, Session { token, source, .. }: &Session) {
        let names = [TOKEN_VARIABLE, PATH_VARIABLE, GITHUB_URL, GITHUB_TOKEN];
        self.0.extend(names.map(|name| (name.into(), None)));
        // A leftover such as `EZOIDC_TOKEN=1` is no token, and must not take `PATH` with it.
        let others =
            [TOKEN_VARIABLE, GITHUB_TOKEN].map(|name| std::env::var(name).unwrap_or_default());
        let others = others.iter().map(|text| text.trim()).filter(|text| text.len() >= 16);
        let tokens: Vec<&str> = others.chain([&**token.secret().expose()]).collect();
        for (name, value) in std::env::vars_os() {
            let is_path = matches!(source, Source::File(path) if *path == value);
            let text = value.to_string_lossy();
            if is_path && Path::new(&value).is_absolute()
                || tokens.iter().any(|token| text.contains(token))
            {
                self.0.insert(name, None);
            }
        }
    }

    fn add_placeholders(&mut self, egress: &Egress) -> Result<()> {
        for one in egress.placeholders.iter().filter(|one| !one.export.is_empty()) {
            if let Some(objection) = objection(&one.export) {
                let (name, export) = (one.name.escape_debug(), one.export.escape_debug());
                bail!(
                    "cannot export `{name}` as `{export}`: {objection}; change its `export` on the server"
                );
            }
            self.set(&one.export, PLACEHOLDER);
        }
        if egress.placeholders.iter().any(Placeholder::is_for_aws) {
            self.0
                .extend(AWS_PLACEHOLDERS.map(|(name, value)| (name.into(), value.map(Into::into))));
        }
        Ok(())
    }
}

/// Whether `run` decides this variable. Python and npm read such names in any letter case.
fn is_managed(name: &OsStr) -> bool {
    let switches = SWITCHES.map(|(name, _)| name);
    let groups: [&[&str]; 5] = [&PROXY, &NO_PROXY, &RIVALS, &switches, &bundle::VARIABLES];
    groups.into_iter().flatten().any(|managed| name.eq_ignore_ascii_case(managed))
}

fn objection(name: &str) -> Option<&'static str> {
    let is_ours = is_managed(name.as_ref());
    exec::objection(name).or(is_ours.then_some("`run` needs that name to reach the proxy"))
}
