//! `ezauthz init`: writes a starter configuration, its test cases and a development issuer's key.

use super::output::say;
use crate::base::jose::pem;
use crate::config::file::egress::DEFAULT_CA_KEY;
use anyhow::{Context, Result, bail};
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING as P256, EcdsaKeyPair};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

const CONFIGURATION: &str = include_str!("config.yaml");
const CASES: &str = include_str!("cases.yaml");
const KEY_FILE: &str = "development-key.pem";
/// Holds the key and its `.gitignore` if the folder already has one, which is never changed.
const KEY_FOLDER: &str = ".ezauthz/";

#[derive(clap::Args)]
pub struct Options {
    /// The folder to write to. It is made if it does not exist
    #[arg(value_name = "DIR", default_value = ".")]
    folder: PathBuf,
}

fn exists(path: &Path) -> bool {
    path.symlink_metadata().is_ok()
}

fn create(path: &Path, text: &str, mode: u32) -> std::io::Result<()> {
    path.parent().map_or(Ok(()), std::fs::create_dir_all)?;
    std::fs::File::options()
        .write(true)
        .create_new(true)
        .mode(mode)
        .open(path)?
        .write_all(text.as_bytes())
}

pub fn run(Options { folder }: &Options) -> Result<ExitCode> {
    let inside = if exists(&folder.join(".gitignore")) { KEY_FOLDER } else { "" };
    let key_file = format!("{inside}{KEY_FILE}");
    let key = pem::encode("PRIVATE KEY", EcdsaKeyPair::generate(&P256)?.to_pkcs8v1()?.as_ref());
    // The key comes after its `.gitignore`, so that it is never there without one. That also names
    // the egress proxy's key and the store, which come once those are on.
    let files = [
        ("config.yaml".to_owned(), CONFIGURATION.replace(KEY_FILE, &key_file), 0o666),
        ("config.schema.json".to_owned(), format!("{}\n", crate::config::schema()), 0o666),
        ("cases.yaml".to_owned(), CASES.to_owned(), 0o666),
        (format!("{inside}.gitignore"), format!("/{KEY_FILE}\n/{DEFAULT_CA_KEY}\n*.redb\n"), 0o666),
        (key_file, key, 0o600),
    ];
    if let Some((name, ..)) = files.iter().find(|(name, ..)| exists(&folder.join(name))) {
        let path = folder.join(name);
        bail!(
            "{} exists, so nothing was written; name another folder, as in `ezauthz init gateway`",
            path.display()
        );
    }
    for (name, text, mode) in &files {
        let path = folder.join(name);
        create(&path, text, *mode).with_context(|| format!("cannot write {}", path.display()))?;
        say!("wrote {}", path.strip_prefix(".").unwrap_or(&path).display());
    }
    say!(
        "\nNext, in that folder:\n  ezauthz test -c config.yaml cases.yaml\n  ezauthz serve --with-envoy\n  ezauthz token --claims '{{\"sub\": \"checkout\", \"team\": \"shop\"}}'"
    );
    Ok(ExitCode::SUCCESS)
}
