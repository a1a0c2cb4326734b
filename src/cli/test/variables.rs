//! `ezauthz test variables`: prints the variables that given claims may read, as in ezoidc.

use crate::cli::configuration::Configuration;
use crate::cli::explain::{Scenario, json_object};
use crate::cli::output::{BAD_CONFIGURATION, say};
use crate::config::Environment;
use crate::gateway::platform::Offline;
use crate::model::decision::Grant;
use serde_json::{Map, Value, json};
use std::process::ExitCode;
use std::time::SystemTime;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    file: Configuration,
    /// The caller's claims: a JSON object, or `@FILE`
    #[arg(long, value_name = "JSON", value_parser = json_object, default_value = "{}")]
    claims: Map<String, Value>,
    /// The policy's `params`: a JSON object, or `@FILE`
    #[arg(long, value_name = "JSON", value_parser = json_object)]
    params: Option<Map<String, Value>>,
    /// A member of a family to decide too. May be repeated
    #[arg(long = "name", value_name = "NAME")]
    names: Vec<String>,
}

pub async fn run(options: &Options) -> anyhow::Result<ExitCode> {
    let Some(snapshot) = options.file.snapshot(Environment::explaining()) else {
        return Ok(BAD_CONFIGURATION.into());
    };
    let scenario = Scenario {
        claims: Some(options.claims.clone()),
        params: options.params.clone(),
        names: options.names.clone(),
        ..Scenario::default()
    };
    let platform = Offline { trusting: true, ..Offline::at(SystemTime::now()) };
    let decision = scenario.decide(&snapshot, &platform).await;
    let granted = &decision.record.granted;
    // Fail only if nothing was granted: a value that cannot be computed offline is still granted.
    if let (Some((reason, detail)), true) = (decision.outcome.cause(), granted.is_empty()) {
        let detail = detail.unwrap_or("run `ezauthz explain` for the cause");
        anyhow::bail!("{}: {detail}", reason.code());
    }
    let allowed = granted.iter().filter(|(_, grant)| *grant != Grant::Inject);
    let allowed: Value = allowed.map(|(name, grant)| (&**name, grant.name())).collect();
    say!("{:#}", json!({"allowed": allowed}));
    Ok(ExitCode::SUCCESS)
}
