//! `variables env`: prints `export` lines that a POSIX shell or bash can safely eval.

use super::api::Variables;
use super::output::exported;
use anyhow::Result;

/// Shell variables that no quoting makes safe to set. bash evaluates the first group's values as
/// arithmetic, which runs `a[$(command)]`. Shells later expand, run or split words by the second's.
const INTERPRETED: [&[&str]; 2] = [
    &["BASHPID", "HISTCMD", "LINENO", "MAILCHECK", "OPTIND", "RANDOM", "SECONDS", "SRANDOM"],
    &["IFS", "MAILPATH", "PROMPT_COMMAND", "PS0", "PS1", "PS2", "PS3", "PS4"],
];

pub fn script(variables: &Variables) -> Result<String> {
    let lines = exported(variables, objection)?.into_iter().map(|variable| {
        // A line break would end the comment, inside quotes too.
        let name = variable.name.replace(char::is_control, " ");
        format!("# {}\nexport {}={}\n\n", quote(&name), variable.export, quote(variable.value()))
    });
    Ok(lines.collect())
}

fn objection(name: &str) -> Option<&'static str> {
    if name.starts_with(|c: char| c.is_ascii_digit())
        || !name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
    {
        Some("a shell's names have letters, digits and `_`, and no digit first")
    } else if name.starts_with("BASH_") || INTERPRETED.iter().any(|group| group.contains(&name)) {
        Some("a shell would interpret the value")
    } else {
        None
    }
}

/// Shell-quotes `text` exactly as ezoidc does, since scripts parse its lines. Quoting crates spell
/// the result differently.
fn quote(text: &str) -> String {
    if !text.is_empty()
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "_@%+=:,./-".contains(c))
    {
        text.to_owned()
    } else {
        format!("'{}'", text.replace('\'', r#"'"'"'"#))
    }
}
