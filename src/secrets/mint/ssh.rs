//! Mints OpenSSH certificates.

use super::function::{Mint, Minted};
use super::restrictions;
use crate::base::format::time::since_1970;
use crate::base::format::{setting_types, text};
use crate::base::jose::key_pair::KeyPair;
use crate::base::jose::pem;
use crate::base::jose::public_key::PublicKey;
use crate::clients::Clients;
use crate::clients::service::ServiceError;
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::RSA_PKCS1_SHA512;
use num_bigint::{BigInt, Sign};
use serde::Deserialize;
use ssh_key::certificate::{Builder, CertType};
use ssh_key::encoding::Encode;
use ssh_key::public::{EcdsaPublicKey, Ed25519PublicKey, KeyData, RsaPublicKey};
use ssh_key::{Algorithm, Certificate, HashAlg, Mpint, PrivateKey, Signature, SigningKey};
use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};
use tokio::sync::Semaphore;

const BAD_KEY: &str =
    "`ca_key` is not an Ed25519, ECDSA or RSA private key in OpenSSH's form or in unencrypted PEM";
/// The critical options that hold a value. Any other is a flag, and is written with empty text.
const VALUED_OPTIONS: [&str; 2] = ["force-command", "source-address"];
/// Backdates a certificate that starts `now`, for servers whose clocks are behind.
const CLOCK_DRIFT_SECONDS: u64 = 60;
/// Bounds concurrent signings, since decrypting a key with a passphrase is slow by design.
static SIGNINGS: Semaphore = Semaphore::const_new(4);

#[derive(Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Kind {
    #[default]
    User,
    Host,
}

#[derive(Deserialize)]
pub struct CertificateRequest {
    ca_key: String,
    #[serde(default)]
    passphrase: String,
    public_key: String,
    #[serde(default)]
    cert_type: Kind,
    #[serde(default)]
    key_id: String,
    #[serde(default)]
    principals: Vec<String>,
    valid_after: Option<String>,
    ttl: Option<String>,
    #[serde(default, deserialize_with = "setting_types::present")]
    critical_options: Option<BTreeMap<String, String>>,
    #[serde(default)]
    extensions: BTreeMap<String, String>,
}

impl Mint for CertificateRequest {
    const NAME: &str = "ssh_certificate";
    /// `critical_options` is checked separately, since its flags have empty values.
    const RESTRICTIONS: &[&str] = &["principals", "ttl", "valid_after"];

    fn check(&self) -> Result<(), ServiceError> {
        if let Some(options) = &self.critical_options {
            let is_blank = |name| options.get(name).is_some_and(|text| text.trim().is_empty());
            if options.is_empty() || VALUED_OPTIONS.into_iter().any(is_blank) {
                return Err(restrictions::empty("critical_options"));
            }
        }
        // sshd ignores an extension that it does not know.
        if let Some(name) = VALUED_OPTIONS.iter().find(|name| self.extensions.contains_key(**name))
        {
            return Err(ServiceError(format!(
                "`{name}` restricts nothing in `extensions`; put it in `critical_options`"
            )));
        }
        self.validity(0).map(drop)
    }

    async fn mint(self, _: &Clients) -> Result<Minted, ServiceError> {
        let turn = SIGNINGS.acquire().await;
        let signing = tokio::task::spawn_blocking(move || (self.sign(), turn).0);
        signing.await.map_err(|_| "signing failed; report this as a bug")?
    }
}

impl CertificateRequest {
    fn sign(&self) -> Result<Minted, ServiceError> {
        let now = since_1970(SystemTime::now()).as_secs();
        let (start, end) = self.validity(now)?;
        let failed = |error| ServiceError(format!("cannot make the certificate: {error}"));
        let unsigned = self.describe(start, end)?.map_err(failed)?;
        let line =
            self.sign_with_ca(unsigned)?.and_then(|signed| signed.to_openssh()).map_err(failed)?;
        let lifetime = Some(Duration::from_secs(end.saturating_sub(now)));
        Ok(Minted { value: format!("{}\n", line.trim_end()).into(), lifetime })
    }

    fn validity(&self, now: u64) -> Result<(u64, u64), ServiceError> {
        let (start, drift) = match self.valid_after.as_deref() {
            None | Some("now") => (Some(now), CLOCK_DRIFT_SECONDS),
            Some(time) => {
                let time = chrono::DateTime::parse_from_rfc3339(time).ok();
                (time.and_then(|time| time.timestamp().try_into().ok()), 0)
            }
        };
        let start = start.ok_or(
            "`valid_after` must be `now`, or a time since 1970 such as 2030-01-31T12:00:00Z",
        )?;
        let nanoseconds = text::go_duration(self.ttl.as_deref().unwrap_or("22h"));
        let seconds = nanoseconds
            .and_then(|time| u64::try_from(time / 1_000_000_000).ok())
            .filter(|time| *time > 0);
        Ok((
            start.saturating_sub(drift),
            start + seconds.ok_or("`ttl` must be a second or more, written like `15m` or `22h`")?,
        ))
    }

    fn describe(&self, start: u64, end: u64) -> Result<ssh_key::Result<Builder>, ServiceError> {
        let entry = ssh_key::AuthorizedKeys::new(text::without_bom(&*self.public_key))
            .next()
            .and_then(Result::ok);
        let subject = entry.map(|entry| entry.public_key().key_data().clone());
        let subject = subject
            .filter(|key| !key.is_certificate() && !matches!(key.algorithm(), Algorithm::Other(_)));
        let subject = subject.ok_or("`public_key` must be a line such as `ssh-ed25519 AAAA...`")?;
        let (mut nonce, mut serial) = ([0; 32], [0; 8]);
        aws_lc_rs::rand::fill(&mut nonce)
            .and_then(|()| aws_lc_rs::rand::fill(&mut serial))
            .map_err(|_| "the system gives no random bytes")?;
        Ok(Builder::new(nonce, subject, start, end).and_then(|mut builder| {
            builder.serial(u64::from_be_bytes(serial))?.key_id(&self.key_id)?;
            builder.cert_type(match self.cert_type {
                Kind::User => CertType::User,
                Kind::Host => CertType::Host,
            })?;
            if self.principals.is_empty() {
                builder.all_principals_valid()?;
            }
            for principal in &self.principals {
                builder.valid_principal(principal)?;
            }
            for (name, value) in self.critical_options.iter().flatten() {
                builder.critical_option(name, value)?;
            }
            for (name, value) in &self.extensions {
                builder.extension(name, value)?;
            }
            Ok(builder)
        }))
    }

    fn sign_with_ca(
        &self,
        unsigned: Builder,
    ) -> Result<ssh_key::Result<Certificate>, ServiceError> {
        let Ok(mut key) =
            PrivateKey::from_openssh(pem::tidy(&self.ca_key, "PRIVATE KEY").ok_or(BAD_KEY)?)
        else {
            return Ok(unsigned.sign(&PemKey::parse(&self.ca_key).ok_or(BAD_KEY)?));
        };
        if key.is_encrypted() {
            let line = text::without_line_end(&self.passphrase);
            key = key
                .decrypt(line)
                .map_err(|_| "`ca_key` is encrypted, and `passphrase` does not open it")?;
        }
        Ok(unsigned.sign(&key))
    }
}

/// A CA key in a PEM format that `ssh_key` cannot read.
struct PemKey {
    pair: KeyPair,
    public: KeyData,
}

/// Converts an unsigned big-endian number to an SSH `mpint`.
fn mpint(bytes: &[u8]) -> Option<Mpint> {
    Mpint::from_bytes(&BigInt::from_bytes_be(Sign::Plus, bytes).to_signed_bytes_be()).ok()
}

impl PemKey {
    fn parse(text: &str) -> Option<Self> {
        let pair = KeyPair::from_pem(text)?;
        let public = match pair.public_key() {
            PublicKey::Ec { point, .. } => EcdsaPublicKey::from_sec1_bytes(&point).ok()?.into(),
            PublicKey::Ed25519(key) => Ed25519PublicKey::try_from(key.as_slice()).ok()?.into(),
            PublicKey::Rsa { modulus, exponent } => {
                RsaPublicKey::new(mpint(&exponent)?, mpint(&modulus)?).ok()?.into()
            }
        };
        Some(Self { pair, public })
    }

    fn sign(&self, message: &[u8]) -> Option<Signature> {
        let (algorithm, bytes) = match &self.pair {
            KeyPair::Ed25519(pair) => (Algorithm::Ed25519, pair.sign(message).as_ref().to_vec()),
            KeyPair::Rsa(pair) => {
                let mut bytes = vec![0; pair.public_modulus_len()];
                pair.sign(&RSA_PKCS1_SHA512, &SystemRandom::new(), message, &mut bytes).ok()?;
                (Algorithm::Rsa { hash: Some(HashAlg::Sha512) }, bytes)
            }
            // RFC 5656, 3.1.2: `r` and `s`, each as an mpint.
            KeyPair::Ec(_, pair) => {
                let fixed = pair.sign(&SystemRandom::new(), message).ok()?;
                let mut bytes = Vec::new();
                for half in fixed.as_ref().chunks(fixed.as_ref().len() / 2) {
                    mpint(half)?.encode(&mut bytes).ok()?;
                }
                (self.public.algorithm(), bytes)
            }
        };
        Signature::new(algorithm, bytes).ok()
    }
}

impl signature::Signer<Signature> for PemKey {
    fn try_sign(&self, message: &[u8]) -> signature::Result<Signature> {
        self.sign(message).ok_or_else(signature::Error::new)
    }
}

impl SigningKey for PemKey {
    fn public_key(&self) -> KeyData {
        self.public.clone()
    }
}
