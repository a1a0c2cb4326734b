//! `variables github`: masks the values in the job's log, and exports them through `GITHUB_ENV`.

use super::api::Variables;
use super::output::{exported, print};
use anyhow::{Context, Result};
use std::collections::BTreeSet;
use std::fs::File;
use std::io::Write;

/// GitHub's default variables, by prefix, which the runner overwrites in each step. Other names
/// with these prefixes, such as `GITHUB_TOKEN`, can be exported.
const DEFAULTS: [(&str, &str); 2] = [
    (
        "GITHUB_",
        "ACTION ACTIONS ACTION_PATH ACTION_REF ACTION_REPOSITORY ACTOR ACTOR_ID API_URL ARTIFACTS \
         ARTIFACTS_LIST BASE_REF ENV EVENT_NAME EVENT_PATH GRAPHQL_URL HEAD_REF JOB OUTPUT PATH \
         REF REF_NAME REF_PROTECTED REF_TYPE REPOSITORY REPOSITORY_ID REPOSITORY_OWNER \
         REPOSITORY_OWNER_ID RETENTION_DAYS RUN_ATTEMPT RUN_ID RUN_NUMBER SERVER_URL SHA STATE \
         STEP_SUMMARY TRIGGERING_ACTOR WORKFLOW WORKFLOW_REF WORKFLOW_SHA WORKSPACE",
    ),
    ("RUNNER_", "ARCH DEBUG ENVIRONMENT NAME OS TEMP TOOL_CACHE"),
];

pub struct EnvFile(File);

impl EnvFile {
    /// Opens `GITHUB_ENV`. Call it first: outside a runner, the mask commands would print the
    /// secrets.
    pub fn open() -> Result<Self> {
        let path = std::env::var_os("GITHUB_ENV").filter(|path| !path.is_empty());
        let path =
            path.context("GITHUB_ENV is not set; outside GitHub Actions use `env` or `exec`")?;
        let file = File::options().append(true).open(&path).with_context(|| {
            format!("GITHUB_ENV must be the runner's file, and {} does not open", path.display())
        })?;
        Ok(Self(file))
    }

    pub fn export(mut self, variables: &Variables) -> Result<()> {
        let entries = exported(variables, objection)?.into_iter().map(|variable| {
            // Random, so that no value can end its own entry and start another.
            let delimiter = uuid::Uuid::new_v4();
            format!("{}<<{delimiter}\n{}\n{delimiter}\n", variable.export, variable.value())
        });
        // The step may have left a line unfinished. The runner skips empty ones.
        let entries = "\n".to_owned() + &entries.collect::<String>();
        // Mask before exporting, since the runner prints each step's environment in the log.
        print(&masks(variables))?;
        self.0.write_all(entries.as_bytes()).context("cannot write to the GITHUB_ENV file")
    }
}

/// The `::add-mask::` commands. The log is masked line by line, so each line of a secret needs one.
fn masks(variables: &Variables) -> String {
    let secrets = variables.iter().filter(|variable| variable.is_secret());
    let texts: BTreeSet<&str> = secrets
        .flat_map(|secret| secret.value().split(['\r', '\n']).chain([secret.value()]))
        .map(str::trim)
        .filter(|text| !text.is_empty())
        .collect();
    let commands = texts.into_iter().map(|text| {
        let escaped = text.replace('%', "%25").replace('\r', "%0D").replace('\n', "%0A");
        format!("::add-mask::{escaped}\n")
    });
    // A command counts only at the start of a line, and the step may have left one unfinished.
    "\n".to_owned() + &commands.collect::<String>()
}

fn objection(name: &str) -> Option<&'static str> {
    let is_default = DEFAULTS.iter().any(|(prefix, names)| {
        name.strip_prefix(prefix).is_some_and(|rest| names.split(' ').any(|known| known == rest))
    });
    if !name.chars().all(|c| c.is_ascii_alphanumeric() || "_-.".contains(c)) {
        Some("a name in GITHUB_ENV has letters, digits, `_`, `-` and `.`")
    } else if is_default || name.eq_ignore_ascii_case("NODE_OPTIONS") {
        Some("GitHub does not let a step set it")
    } else {
        None
    }
}
