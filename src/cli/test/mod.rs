//! `ezauthz test`: runs Rego tests, or YAML cases against a configuration.

mod cases;
mod coverage;
mod expected;
mod rules;
mod variables;

use super::explain::Format;
use std::path::PathBuf;
use std::process::ExitCode;

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
#[expect(clippy::struct_excessive_bools, reason = "these are OPA's flags")]
pub struct Options {
    #[command(subcommand)]
    command: Option<Command>,
    /// Files and folders of modules and data, or with `-c`, files of cases
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<String>,
    /// Run the cases in each PATH against this configuration, offline
    #[arg(short, long, value_name = "FILE", conflicts_with_all = ["coverage", "threshold", "bundle"])]
    config: Option<PathBuf>,
    /// The Admin API's objects, from `ezauthz admin export`
    #[arg(long, value_name = "EXPORT", requires = "config")]
    stored: Option<PathBuf>,
    /// Read each PATH as a bundle
    #[arg(short, long)]
    bundle: bool,
    /// List the tests that pass, too
    #[arg(short, long)]
    verbose: bool,
    /// Run only the tests whose names match
    #[arg(short, long, value_name = "REGEX")]
    run: Option<regex::Regex>,
    /// Report the lines that the tests reach, as JSON
    #[arg(long)]
    coverage: bool,
    /// Fail if less than this percentage of the lines is covered
    #[arg(long, value_name = "PERCENT", value_parser = percentage)]
    threshold: Option<f64>,
    #[arg(short, long, value_enum, default_value = "text")]
    format: Format,
    /// Has no effect: v0 and v1 both load
    #[arg(long, alias = "v1-compatible")]
    v0_compatible: bool,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Print the variables that a caller may read, and load no value
    Variables(variables::Options),
}

fn percentage(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|number| (0.0..=100.0).contains(number))
        .ok_or("give a number from 0 to 100")
}

pub async fn run(options: Options) -> anyhow::Result<ExitCode> {
    match (&options.command, &options.config) {
        (Some(Command::Variables(options)), _) => variables::run(options).await,
        (None, Some(config)) => Ok(cases::run(config, &options).await),
        (None, None) => Ok(rules::run(&options).await),
    }
}

/// The summary in OPA's format: a count for each verdict that occurs.
fn summary(verdicts: &[Verdict]) -> String {
    let counts = [Verdict::Pass, Verdict::Fail, Verdict::Skipped, Verdict::Error]
        .into_iter()
        .filter_map(|kind| {
            let count = verdicts.iter().filter(|verdict| **verdict == kind).count();
            (count > 0).then(|| format!("{}: {count}/{}", kind.name(), verdicts.len()))
        });
    counts.collect::<Vec<_>>().join("\n")
}

/// The exit code. Running no tests is a failure, so that a wrong path or pattern cannot pass.
fn exit_code(verdicts: &[Verdict]) -> ExitCode {
    if verdicts.iter().all(|verdict| *verdict == Verdict::Skipped) {
        eprintln!(
            "error: no tests were run; check the paths and `--run`, and start the name of a test's rule with `test_`"
        );
    } else if !verdicts.iter().any(|verdict| verdict.is_bad()) {
        return ExitCode::SUCCESS;
    }
    super::OPA_FAILURE.into()
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Verdict {
    Pass,
    Fail,
    Skipped,
    Error,
}

impl Verdict {
    fn of(passed: bool) -> Self {
        if passed { Self::Pass } else { Self::Fail }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Pass => "PASS",
            Self::Fail => "FAIL",
            Self::Skipped => "SKIPPED",
            Self::Error => "ERROR",
        }
    }

    fn is_bad(self) -> bool {
        matches!(self, Self::Fail | Self::Error)
    }
}
