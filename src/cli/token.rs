//! `ezauthz token`: signs a token with the key of the configuration's development issuer.

use super::configuration::{ConfigFile, Configuration};
use super::explain::json_object;
use super::output::{BAD_CONFIGURATION, say};
use crate::base::format::time::since_1970;
use crate::base::jose::key_pair::KeyPair;
use crate::base::jose::public_key::Curve;
use crate::base::jose::{Algorithm, Signer};
use crate::config::file::development::{DevelopmentIssuer, MAKE_A_KEY};
use crate::config::{Environment, WatchedFiles};
use anyhow::{Context, Result};
use serde_json::{Map, Value, json};
use std::process::ExitCode;
use std::time::SystemTime;

const LIFETIME_SECONDS: u64 = 3600;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    file: ConfigFile,
    /// The token's claims: a JSON object, or `@FILE`. `iss`, `aud`, `iat` and `exp` have defaults
    #[arg(long, value_name = "JSON", value_parser = json_object)]
    claims: Map<String, Value>,
}

fn sign(issuer: &DevelopmentIssuer, mut claims: Map<String, Value>) -> Result<String> {
    let name = issuer.key_file.display();
    let pem = WatchedFiles::default().text(&issuer.key_file);
    let pem = pem.map_err(|error| anyhow::anyhow!("cannot read {name}: {error}; {MAKE_A_KEY}"))?;
    let pair = KeyPair::from_pem(&pem).with_context(|| format!("{name} holds no private key"))?;
    let alg = match &pair {
        KeyPair::Rsa(_) => "RS256",
        KeyPair::Ec(Curve::P256, _) => "ES256",
        KeyPair::Ec(Curve::P384, _) => "ES384",
        KeyPair::Ec(Curve::P521, _) => "ES512",
        KeyPair::Ed25519(_) => "EdDSA",
    };
    let now = since_1970(SystemTime::now()).as_secs();
    for (name, default) in [
        ("iss", json!(issuer.iss)),
        ("aud", json!(issuer.audience)),
        ("iat", json!(now)),
        ("exp", json!(now + LIFETIME_SECONDS)),
    ] {
        claims.entry(name).or_insert(default);
    }
    claims.retain(|_, claim| !claim.is_null());
    let signer = Algorithm::named(alg).and_then(|algorithm| Signer::with_key_pair(algorithm, pair));
    let token =
        signer.and_then(|signer| signer.token(&json!({"typ": "JWT", "alg": alg}), &claims.into()));
    token.with_context(|| format!("cannot sign with {name}; {MAKE_A_KEY}"))
}

pub fn run(Options { file, claims }: Options) -> Result<ExitCode> {
    let configuration = Configuration { file, stored: None };
    let Some(snapshot) = configuration.file_snapshot(Environment::explaining()) else {
        return Ok(BAD_CONFIGURATION.into());
    };
    let issuer = snapshot.server_settings.development_issuer.as_ref().context(
        "no issuer has a `development_key`; `ezauthz init` writes a configuration with one",
    )?;
    say!("{}", sign(issuer, claims)?);
    Ok(ExitCode::SUCCESS)
}
