//! `ezauthz revoke`: cuts off a subject or a token, lists who is cut off, and lets one back in.

use super::servers::{Answers, Server, Servers, is_not_found};
use super::text::table;
use crate::base::format::json;
use crate::base::format::text::{printable, strip_prefix_in_any_case};
use crate::base::jose::unverified_claims;
use crate::cli::output::{Format, say};
use crate::config::WatchedFiles;
use crate::model::revocations::{Revocation, Target};
use crate::server::admin::on_call::{Listed, ListedRevocation, NewRevocation, Revoked};
use anyhow::{Context, Result, ensure};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("target").required(true).args(["subject", "jti", "token_file", "list"]))]
pub struct Options {
    /// The subject, exactly as `why`, `tail` and `usage` show it
    #[arg(requires = "issuer")]
    subject: Option<String>,
    /// The issuer's name or URL, `oidc:URL` for a login, or `mtls:`. Without it, a token may be any issuer's
    #[arg(long, value_name = "NAME", conflicts_with = "list")]
    issuer: Option<String>,
    /// Refuse only the token with this `jti` claim
    #[arg(long, value_name = "ID", allow_hyphen_values = true)]
    jti: Option<String>,
    /// Take the `jti` from the token in this file. `-` is standard input. The token is not sent
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// For how long, such as 90m or 7d. Default: until it is lifted
    #[arg(long = "for", value_name = "TIME", conflicts_with_all = ["list", "lift"])]
    duration: Option<String>,
    /// Why, for the list and the log
    #[arg(long, value_name = "TEXT", conflicts_with_all = ["list", "lift"])]
    note: Option<String>,
    /// List the revocations in force
    #[arg(long)]
    list: bool,
    /// End the revocation of that subject or token
    #[arg(long, conflicts_with = "list")]
    lift: bool,
    #[command(flatten)]
    servers: Servers,
    #[arg(short, long, value_enum, default_value = "text")]
    format: Format,
}

pub async fn run(options: Options) -> Result<ExitCode> {
    let Options { subject, issuer, jti, token_file, duration, note, format, .. } = options;
    let servers = options.servers.all()?;
    if options.list {
        return Ok(list(&servers, format).await);
    }
    let jti = token_file.as_deref().map(jti_in).transpose()?.or(jti);
    let new = NewRevocation { issuer, subject, jti, duration, note };
    if options.lift {
        lift(&servers, &new, format).await
    } else {
        Ok(add(&servers, &new, format).await)
    }
}

fn jti_in(path: &Path) -> Result<String> {
    let text = if path == Path::new("-") {
        WatchedFiles::read_text(std::io::stdin())
    } else {
        WatchedFiles::default().text(path)
    };
    // The path is not shown, in case it is the token itself.
    let text = text.context("cannot read the file of `--token-file`")?;
    let token = strip_prefix_in_any_case(text.trim(), "bearer ").unwrap_or(&text).trim();
    let claims =
        unverified_claims(token).context("`--token-file` holds no JWT; revoke its subject")?;
    let jti = claims.get("jti").filter(|jti| !jti.is_null()).map(json::plain_text);
    jti.context(
        "the token has no `jti`; revoke its subject, with `--for` as long as the token lasts",
    )
}

fn describe(Revocation { issuer, target, .. }: &Revocation) -> String {
    let issuer = issuer.as_deref().unwrap_or("any issuer");
    printable(&match target {
        Target::Subject(subject) => format!("{subject} ({issuer})"),
        Target::Jti(jti) => format!("the token {jti} ({issuer})"),
    })
}

fn until(revocation: &Revocation) -> String {
    revocation.until.map_or("lifted".to_owned(), |until| until.to_string())
}

/// Each server is told, since they may not share a store.
async fn add(servers: &[Server], new: &NewRevocation, format: Format) -> ExitCode {
    let answers = Answers::<Revoked>::of(servers, |it| it.post(&["revocations"], new)).await;
    // One node's doubt is void if another has seen the caller.
    let mut warnings = answers.given.iter().map(|(_, revoked)| &revoked.warnings);
    for warning in warnings.next().into_iter().flatten() {
        if warnings.clone().all(|others| others.contains(warning)) {
            eprintln!("warning: {}", printable(warning));
        }
    }
    match format {
        Format::Json => say!("{:#}", answers.to_json()),
        Format::Text => {
            for (server, Revoked { listed: ListedRevocation { revocation, .. }, .. }) in
                &answers.given
            {
                say!("{server}: revoked {} until {}", describe(revocation), until(revocation));
            }
        }
    }
    answers.exit_code()
}

async fn list(servers: &[Server], format: Format) -> ExitCode {
    let answers = Answers::<Listed>::of(servers, |it| it.get(&["revocations"], &[])).await;
    if format == Format::Json {
        say!("{:#}", answers.to_json());
        return answers.exit_code();
    }
    let mut groups = Vec::<(Vec<String>, String)>::new();
    for (server, Listed { revocations }) in &answers.given {
        let rows = revocations.iter().map(|ListedRevocation { revocation: it, .. }| {
            [
                describe(it),
                it.since.to_string(),
                until(it),
                it.role.clone(),
                it.note.clone().unwrap_or_default(),
            ]
        });
        let head = ["REVOKED", "SINCE", "UNTIL", "BY", "NOTE"].map(str::to_owned);
        let text = if revocations.is_empty() {
            "Nobody is revoked.".to_owned()
        } else {
            table([head].into_iter().chain(rows))
        };
        match groups.iter_mut().find(|(_, known)| *known == text) {
            Some((servers, _)) => servers.push(server.to_string()),
            None => groups.push((vec![server.to_string()], text)),
        }
    }
    // Servers that share a store have one list.
    for (servers, text) in &groups {
        if groups.len() > 1 {
            say!("On {}:", servers.join(", "));
        }
        say!("{text}");
    }
    answers.exit_code()
}

/// The match is made here, so that a revocation can be lifted once its issuer is gone.
fn is_meant(revocation: &Revocation, wanted: &NewRevocation) -> bool {
    let bare =
        |name: &str| name.trim_start_matches("oidc:").trim_end_matches(['/', ':']).to_owned();
    let mut names = revocation.issuer.iter().chain(&revocation.issuer_url);
    let has_issuer =
        wanted.issuer.as_ref().is_none_or(|it| names.any(|name| bare(name) == bare(it)));
    has_issuer
        && match &revocation.target {
            Target::Subject(subject) => wanted.subject.as_ref() == Some(subject),
            Target::Jti(jti) => wanted.jti.as_ref() == Some(jti),
        }
}

async fn lift(servers: &[Server], wanted: &NewRevocation, format: Format) -> Result<ExitCode> {
    let answers = Answers::of(servers, |server| async move {
        let Listed { mut revocations } = server.get(&["revocations"], &[]).await?;
        revocations.retain(|listed| is_meant(&listed.revocation, wanted));
        for ListedRevocation { id, .. } in &revocations {
            // Another server with the same store may have been quicker.
            let deleted = server.delete(&["revocations", id]).await;
            deleted.or_else(|error| if is_not_found(&error) { Ok(()) } else { Err(error) })?;
        }
        Ok(Listed { revocations })
    });
    let answers = answers.await;
    ensure!(
        !answers.is_complete || answers.given.iter().any(|(_, it)| !it.revocations.is_empty()),
        "no such revocation is in force; `ezauthz revoke --list` shows them"
    );
    match format {
        Format::Json => say!("{:#}", answers.to_json()),
        Format::Text => {
            for (server, Listed { revocations }) in &answers.given {
                for listed in revocations {
                    say!("{server}: lifted the revocation of {}", describe(&listed.revocation));
                }
            }
        }
    }
    Ok(answers.exit_code())
}
