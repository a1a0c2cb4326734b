//! The flags that `variables` and `run` share, and the Variables call that they describe.

use super::api::{Arguments, Endpoint, Purpose, Variable, Variables};
use super::token::{self, Source, Token};
use anyhow::{Context, Result, bail};
use std::collections::BTreeMap;
use std::ffi::OsString;
use std::time::Duration;

/// An empty flag counts as absent, as in ezoidc.
#[derive(clap::Args)]
pub struct Request {
    /// A file with the token. Default: `$EZOIDC_TOKEN`, then the GitHub Actions job's own
    #[arg(short, long, value_name = "FILE", env = token::PATH_VARIABLE, hide_env_values = true)]
    token_path: Option<OsString>,
    /// The server. Default: the token's first audience
    #[arg(long, value_name = "URL", env = "EZOIDC_HOST", hide_env_values = true)]
    host: Option<String>,
    /// The audience of the GitHub Actions job's token. Default: the server's URL
    #[arg(long)]
    audience: Option<String>,
    /// A member of the policy's `params`
    #[arg(short, long, value_name = "NAME=VALUE", allow_hyphen_values = true)]
    param: Vec<String>,
    /// Ask only for this variable, or for `PREFIX/*`. Members of families come only this way; `*` is
    /// every other variable. May be repeated
    #[arg(long = "name", value_name = "NAME")]
    names: Vec<String>,
    /// Fail unless each of these variables has a value
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    require: Vec<String>,
    /// Go on without the granted variables that the server could not load
    #[arg(long)]
    allow_unavailable: bool,
    /// How long to wait for the token, and then for the server
    #[arg(long, value_name = "SECONDS", default_value_t = 60, value_parser = clap::value_parser!(u64).range(1..=3600))]
    timeout: u64,
}

/// The server's answer, and the token that got it.
pub struct Session {
    pub variables: Variables,
    pub token: Token,
    pub source: Source,
}

impl Request {
    pub fn send(&self) -> Result<Variables> {
        self.send_for(Purpose::Reading).map(|session| session.variables)
    }

    pub fn send_for(&self, purpose: Purpose) -> Result<Session> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let session = runtime.block_on(self.fetch(purpose));
        // Do not wait: a name lookup or file read that timed out may still block a thread.
        runtime.shutdown_background();
        let session = session?;
        self.check_required(&session.variables)?;
        self.check_available(&session.variables)?;
        Ok(session)
    }

    async fn fetch(&self, purpose: Purpose) -> Result<Session> {
        let arguments = Arguments { params: self.params()?, names: &self.names };
        let limit = Duration::from_secs(self.timeout);
        let (host, audience) = (given(self.host.as_deref()), given(self.audience.as_deref()));
        let server = host.map(Endpoint::parse).transpose().context("--host or EZOIDC_HOST")?;
        let (token, source) = match token::given(self.token_path.as_deref(), limit).await? {
            Some(found) => {
                if audience.is_some() {
                    eprintln!("warning: --audience has no effect, because a token is given");
                }
                found
            }
            None => token::of_github_job(audience.or(host), limit).await?,
        };
        let server = match server {
            Some(server) => server,
            None => token.audience().and_then(|audience| Endpoint::parse(&audience).ok()).context(
                "the token's first audience is not a URL; name the server in --host or EZOIDC_HOST",
            )?,
        };
        let variables = server.variables(token.secret(), &arguments, purpose, limit).await?;
        Ok(Session { variables, token, source })
    }

    fn params(&self) -> Result<BTreeMap<&str, &str>> {
        // The error does not quote the argument, which may be a one-time code or a key.
        let pairs = self.param.iter().map(|param| param.split_once('='));
        pairs.collect::<Option<_>>().context("a --param has no `=`; write NAME=VALUE")
    }

    fn check_available(&self, variables: &Variables) -> Result<()> {
        let names = variables.unavailable.join(", ");
        let names = names.escape_debug();
        if variables.unavailable.is_empty() {
            return Ok(());
        } else if !self.allow_unavailable {
            bail!(
                "granted, but unavailable: {names}; the server's log has the cause. To go on without them, pass --allow-unavailable"
            );
        }
        eprintln!("warning: granted, but unavailable: {names}");
        Ok(())
    }

    /// Enforces `--require`. An empty value counts as missing, since ezoidc returns that for an
    /// unset `env` provider. Under `run`, a placeholder counts as a value.
    fn check_required(&self, variables: &Variables) -> Result<()> {
        let is_there = |name: &str| {
            let is_named = |one: &Variable| one.name == name || one.export == name;
            let mut placeholders = variables.egress.iter().flat_map(|egress| &egress.placeholders);
            variables.iter().any(|one| is_named(one) && !one.value().is_empty())
                || placeholders.any(|one| one.name == name || one.export == name)
        };
        let names = self.require.iter().map(|name| name.trim());
        let missing: Vec<&str> = names.filter(|name| !name.is_empty() && !is_there(name)).collect();
        if !missing.is_empty() {
            bail!(
                "required, and missing or empty: {}; the server's log tells what it granted and what failed to load",
                missing.join(", ")
            );
        }
        Ok(())
    }
}

fn given(text: Option<&str>) -> Option<&str> {
    text.filter(|text| !text.is_empty())
}
