//! The arguments of `ezauthz test`.

use crate::cli::output::Format;
use std::path::PathBuf;

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
#[expect(clippy::struct_excessive_bools, reason = "these are OPA's flags")]
pub struct Options {
    #[command(subcommand)]
    pub command: Option<Command>,
    /// Files and folders of modules and data, or with `-c`, files of cases
    #[arg(required = true, value_name = "PATH")]
    pub paths: Vec<String>,
    /// Run the cases in each PATH against this configuration, offline
    #[arg(short, long, value_name = "FILE", conflicts_with_all = ["coverage", "threshold", "bundle"])]
    pub config: Option<PathBuf>,
    /// The Admin API's objects, from `ezauthz admin export`
    #[arg(long, value_name = "EXPORT", requires = "config")]
    pub stored: Option<PathBuf>,
    /// Read each PATH as a bundle
    #[arg(short, long)]
    pub bundle: bool,
    /// List the tests that pass, too
    #[arg(short, long)]
    pub verbose: bool,
    /// Run only the tests whose names match
    #[arg(short, long, value_name = "REGEX")]
    pub run: Option<regex::Regex>,
    /// Report the lines that the tests reach, as JSON
    #[arg(long)]
    pub coverage: bool,
    /// Fail if less than this percentage of the lines is covered
    #[arg(long, value_name = "PERCENT", value_parser = percentage)]
    pub threshold: Option<f64>,
    #[arg(short, long, value_enum, default_value = "text")]
    pub format: Format,
    /// Has no effect: v0 and v1 both load
    #[arg(long, alias = "v1-compatible")]
    v0_compatible: bool,
}

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print the variables that a caller may read, and load no value
    Variables(super::variables::Options),
}

fn percentage(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|number| (0.0..=100.0).contains(number))
        .ok_or("give a number from 0 to 100")
}
