//! A `jwt-auth` credential: the keys that verify its tokens, and sign them.

use super::method::NonBlank;
use crate::base::diagnostic::Diagnostics;
use crate::base::format::setting_types::{FromText, Text, Unread};
use crate::base::format::yaml::Fragment;
use crate::base::jose::key_pair::KeyPair;
use crate::base::jose::public_key::{self, PublicKey};
use crate::base::jose::{self, KeyKind, Signer};
use crate::base::secret::sha256;
use crate::gateway::chain::{Expiry, ParsedCredential};
use schemars::JsonSchema;
use serde::Deserialize;

const DEFAULT_LIFETIME_SECONDS: u64 = 86_400;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct CredentialSettings {
    key: Text<NonBlank>,
    algorithm: Option<Text<Algorithm>>,
    secret: Option<Text<NonBlank>>,
    #[serde(default)]
    base64_secret: bool,
    public_key: Option<String>,
    private_key: Option<String>,
    exp: Option<u64>,
    #[serde(default)]
    lifetime_grace_period: u64,
    #[serde(rename = "vault", default)]
    _vault: Unread,
    expires_at: Option<Text<Expiry>>,
}

pub struct Algorithm {
    pub name: String,
    scheme: jose::Algorithm,
}

impl FromText for Algorithm {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        let name = text.to_ascii_uppercase().replace("EDDSA", "EdDSA");
        let scheme = jose::Algorithm::named(&name)
            .ok_or("use HS, RS, ES or PS with 256, 384 or 512, or EdDSA")?;
        Ok(Self { name, scheme })
    }
}

pub struct JwtKeys {
    pub algorithm: Algorithm,
    /// `None` until the keys have been fetched from Vault.
    material: Option<Material>,
    /// The lifetime of the tokens that `public-api` signs.
    pub lifetime_seconds: u64,
    pub grace_seconds: u64,
}

enum Material {
    Secret(Vec<u8>),
    Pair { public: PublicKey, signer: Option<Signer> },
}

/// The fields that a credential with `vault: {}` reads from Vault. The first is required.
pub fn fields_in_vault(fragment: &Fragment) -> Vec<&'static str> {
    let algorithm =
        fragment.get("algorithm").and_then(|name| Algorithm::from_text(name.text()?).ok());
    if algorithm.is_none_or(|algorithm| algorithm.scheme.key_kind() == KeyKind::Secret) {
        return vec!["secret"];
    }
    ["public_key", "private_key"].into_iter().filter(|field| !fragment.has(field)).collect()
}

pub fn credential(
    settings: CredentialSettings,
    fragment: &Fragment,
    diagnostics: &mut Diagnostics,
) -> Option<ParsedCredential> {
    let CredentialSettings { key, algorithm, exp, lifetime_grace_period, .. } = &settings;
    let algorithm =
        Algorithm::from_text(algorithm.as_ref().map_or("HS256", |given| &given.0.name)).ok()?;
    let material = match material(&settings, &algorithm) {
        Err((field, ..)) if fragment.has("vault") && !fragment.has(field) => None,
        Err((field, message, remedy)) => {
            diagnostics.push(fragment.error(field, format!("`{field}` {message}"), remedy));
            return None;
        }
        Ok(material) => Some(material),
    };
    let keys = JwtKeys {
        algorithm,
        material,
        lifetime_seconds: exp.unwrap_or(DEFAULT_LIFETIME_SECONDS),
        grace_seconds: *lifetime_grace_period,
    };
    Some((sha256(key.0.0.trim()), Box::new(keys), settings.expires_at))
}

/// Parses the secret or key pair. The error is the field, what is wrong with it, and the remedy.
fn material(
    settings: &CredentialSettings,
    Algorithm { name, scheme }: &Algorithm,
) -> Result<Material, (&'static str, String, &'static str)> {
    let missing = |field| (field, format!("is required for {name}"), "add it");
    if scheme.key_kind() == KeyKind::Secret {
        let text = &settings.secret.as_ref().ok_or_else(|| missing("secret"))?.0.0;
        let bytes = if settings.base64_secret {
            public_key::decode(text)
        } else {
            Some(text.clone().into_bytes())
        };
        let bytes = bytes.filter(|bytes| !bytes.is_empty());
        return Ok(Material::Secret(bytes.ok_or((
            "secret",
            "is not base64".to_owned(),
            "encode it, or remove `base64_secret`",
        ))?));
    }
    let public =
        PublicKey::from_pem(settings.public_key.as_ref().ok_or_else(|| missing("public_key"))?);
    let remedy = "give a public key or certificate in PEM; an RSA key needs 2048 bits or more";
    let public = public.filter(|key| scheme.fits(key)).ok_or((
        "public_key",
        format!("is not a key for {name}"),
        remedy,
    ))?;
    let signer = settings.private_key.as_ref().map(|text| {
        let pair = KeyPair::from_pem(text).filter(|pair| pair.public_key() == public);
        pair.and_then(|pair| Signer::with_key_pair(*scheme, pair)).ok_or((
            "private_key",
            "is not the other half of `public_key`".to_owned(),
            "give that, in PEM without a passphrase",
        ))
    });
    Ok(Material::Pair { signer: signer.transpose()?, public })
}

impl JwtKeys {
    /// Whether the signature is valid. `None` if the keys are not available.
    pub fn verifies(&self, message: &str, signature: &[u8]) -> Option<bool> {
        let scheme = self.algorithm.scheme;
        Some(match self.material.as_ref()? {
            Material::Secret(secret) => scheme.verifies_with_secret(secret, message, signature),
            Material::Pair { public, .. } => scheme.verifies(public, message, signature),
        })
    }

    /// Signs a token with these claims. `None` if there is no signing key.
    pub fn sign(&self, claims: &serde_json::Value) -> Option<String> {
        let header = serde_json::json!({"alg": self.algorithm.name, "typ": "JWT"});
        match self.material.as_ref()? {
            Material::Secret(secret) => {
                Signer::with_secret(self.algorithm.scheme, secret)?.token(&header, claims)
            }
            Material::Pair { signer, .. } => signer.as_ref()?.token(&header, claims),
        }
    }
}
