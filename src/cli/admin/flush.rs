//! `ezauthz admin flush`: makes running servers read a rotated secret again.

use crate::base::format::text::printable;
use crate::cli::on_call::servers::{Answers, Servers};
use crate::cli::output::{Format, say};
use crate::server::admin::on_call::Flushed;
use anyhow::Result;
use std::process::ExitCode;

#[derive(clap::Args)]
pub struct Options {
    /// Only this variable or family, and what its definition uses
    name: Option<String>,
    #[command(flatten)]
    servers: Servers,
    #[arg(short, long, value_enum, default_value = "text")]
    format: Format,
}

pub async fn run(Options { name, servers, format }: Options) -> Result<ExitCode> {
    let (servers, wanted) = (servers.all()?, Flushed { name });
    let answers = Answers::<Flushed>::of(&servers, |it| it.post(&["flush"], &wanted)).await;
    match format {
        Format::Json => say!("{:#}", answers.to_json()),
        Format::Text => {
            for (server, Flushed { name }) in &answers.given {
                say!(
                    "{server}: flushed {}",
                    printable(name.as_deref().unwrap_or("every cached value"))
                );
            }
        }
    }
    Ok(answers.exit_code())
}
