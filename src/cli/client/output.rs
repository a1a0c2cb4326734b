//! Chooses the variables to export, and writes to standard output.

use super::api::{Variable, Variables};
use anyhow::{Context, Result, bail};
use std::collections::HashMap;
use std::io::Write;

/// The variables to export, or an error if any cannot be. `objection` says what is wrong with a name.
pub fn exported(
    variables: &Variables,
    objection: impl Fn(&str) -> Option<&'static str>,
) -> Result<Vec<&Variable>> {
    let all: Vec<&Variable> = variables.iter().filter(|one| !one.export.is_empty()).collect();
    let mut owners = HashMap::new();
    for variable in &all {
        let (name, export) = (variable.name.escape_debug(), variable.export.escape_debug());
        if let Some(objection) = objection(&variable.export) {
            bail!(
                "cannot export `{name}` as `{export}`: {objection}; change its `export` on the server"
            );
        }
        if variable.value().contains('\0') {
            bail!(
                "cannot export `{name}`: its value holds NUL; encode it, or use `variables json`"
            );
        }
        if let Some(other) = owners.insert(&variable.export, &variable.name) {
            let other = other.escape_debug();
            eprintln!("warning: `{other}` and `{name}` both export `{export}`; `{name}` wins");
        }
    }
    Ok(all)
}

/// Writes to standard output. A failed write is an error, or a script would go on with partial
/// output.
pub fn print(text: &str) -> Result<()> {
    let mut out = std::io::stdout().lock();
    out.write_all(text.as_bytes())
        .and_then(|()| out.flush())
        .context("cannot write to standard output")
}
