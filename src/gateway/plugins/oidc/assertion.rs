//! Client assertions: the JWTs that authenticate ezauthz to the provider (RFC 7523).

use super::settings::Settings;
use crate::base::jose::key_pair::KeyPair;
use crate::base::jose::public_key::PublicKey;
use crate::base::jose::{Algorithm, Signer, pem};
use crate::base::secret::Secret;
use crate::gateway::chain::LoadContext;
use aws_lc_rs::digest::{SHA1_FOR_LEGACY_USE_ONLY, SHA256, digest};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use serde_json::{Map, Value, json};

const KEY: &str = "client_rsa_private_key";
const CERTIFICATE: &str = "client_rsa_certificate";

pub struct Assertion {
    header: Value,
    signer: Signer,
    /// The configured `aud`. If `None`, each endpoint's default is used.
    pub audience: Option<String>,
    lifetime: u64,
}

/// The algorithm that the settings name, or else the first of `usual` that the key fits.
fn choose(
    settings: &Settings,
    usual: &[&'static str],
    sign: impl Fn(Algorithm) -> Option<Signer>,
) -> Option<(String, Signer)> {
    let named = settings.client_jwt_assertion_alg.as_deref();
    let mut names = named.into_iter().chain(usual.iter().copied().filter(|_| named.is_none()));
    names.find_map(|name| Some((name.to_owned(), sign(Algorithm::named(name)?)?)))
}

/// Finds the certificate for `key` among those in the PEM `text`.
fn certificate_of(key: &PublicKey, text: &str) -> Option<CertificateDer<'static>> {
    let blocks = text.split_inclusive("END CERTIFICATE-----").chain([text]);
    let blocks = blocks.filter_map(|block| pem::tidy(block, "CERTIFICATE"));
    let mut all = blocks.filter_map(|block| CertificateDer::from_pem_slice(block.as_bytes()).ok());
    all.find(|der| PublicKey::of_certificate(der).as_ref() == Some(key))
}

impl Assertion {
    /// The `client_secret_jwt` method: signs with the client secret.
    pub fn with_secret(
        settings: &Settings,
        secret: Option<&Secret>,
        loading: &mut LoadContext<'_>,
    ) -> Option<Self> {
        let secret = secret.or_else(|| lacks("client_secret", loading))?;
        let sign = |algorithm| Signer::with_secret(algorithm, secret.expose().as_bytes());
        let chosen = choose(settings, &["HS256"], sign);
        Some(Self::new(chosen.or_else(|| misfits("client_secret", loading))?, Map::new(), settings))
    }

    /// The `private_key_jwt` method: signs with a private key.
    pub fn with_key(settings: &Settings, loading: &mut LoadContext<'_>) -> Option<Self> {
        let pem = settings.client_rsa_private_key.as_deref().unwrap_or_default();
        let key = pem::private_der(pem).or_else(|| lacks(KEY, loading))?;
        let pair = || KeyPair::from_der(key.secret_der());
        let sign = |algorithm| Signer::with_key_pair(algorithm, pair()?);
        let chosen = choose(settings, &["RS256", "ES256", "ES384", "ES512", "EdDSA"], sign);
        let chosen = chosen.or_else(|| misfits(KEY, loading))?;

        let mut header = Map::new();
        header
            .extend(settings.client_rsa_private_key_id.clone().map(|id| ("kid".into(), id.into())));
        // Entra finds the key by its certificate's thumbprint. Azure exports both in one file.
        let given = settings.client_rsa_certificate.as_deref();
        match certificate_of(&pair()?.public_key(), given.unwrap_or(pem)) {
            Some(certificate) => {
                for (name, hash) in [("x5t", &SHA1_FOR_LEGACY_USE_ONLY), ("x5t#S256", &SHA256)] {
                    let thumbprint = URL_SAFE_NO_PAD.encode(digest(hash, &certificate));
                    header.insert(name.to_owned(), thumbprint.into());
                }
            }
            None if given.is_some() => {
                let message = format!("`{CERTIFICATE}` holds no certificate for `{KEY}`");
                let remedy = "give that key's certificate, as PEM text";
                return loading.fail(CERTIFICATE, message, remedy);
            }
            None => {}
        }
        Some(Self::new(chosen, header, settings))
    }

    fn new(
        (algorithm, signer): (String, Signer),
        mut header: Map<String, Value>,
        settings: &Settings,
    ) -> Self {
        header.extend([("typ".to_owned(), "JWT".into()), ("alg".to_owned(), algorithm.into())]);
        Self {
            header: header.into(),
            signer,
            audience: settings.client_jwt_assertion_audience.clone(),
            lifetime: settings.client_jwt_assertion_expires_in.unwrap_or(60).into(),
        }
    }

    /// Signs a new assertion, which is valid for a single call.
    pub fn make(&self, client: &str, usual_audience: &str, now: u64) -> Option<String> {
        let claims = json!({
            "iss": client,
            "sub": client,
            "aud": self.audience.as_deref().unwrap_or(usual_audience),
            "jti": uuid::Uuid::new_v4().to_string(),
            "iat": now,
            "exp": now + self.lifetime,
        });
        self.signer.token(&self.header, &claims)
    }
}

fn lacks<T>(setting: &str, loading: &mut LoadContext<'_>) -> Option<T> {
    let remedy = "give it; a private key must be PEM, without a passphrase";
    loading.fail(setting, format!("this way to authenticate needs `{setting}`"), remedy)
}

fn misfits<T>(setting: &str, loading: &mut LoadContext<'_>) -> Option<T> {
    loading.fail(
        "client_jwt_assertion_alg",
        format!("`{setting}` cannot sign with this algorithm"),
        "remove `client_jwt_assertion_alg`, or use a key of its kind; RSA needs 2048 bits",
    )
}
