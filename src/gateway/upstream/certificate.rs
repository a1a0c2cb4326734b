//! Certificates and their private keys, checked as far as is needed for Envoy to accept them.

use crate::base::diagnostic::Diagnostics;
use crate::base::format::yaml::Fragment;
use crate::base::jose::key_pair::KeyPair;
use crate::base::jose::pem;
use crate::base::jose::public_key::PublicKey;
use crate::base::secret::Secret;
use crate::secrets::references::{self, Derived, Pending, Resolved, Resolver};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use std::sync::Arc;

const PASTE_PEM: &str = "paste the PEM text, or write `$env://NAME`";

/// A certificate chain and the key of its first certificate, as clean PEM.
#[derive(Debug)]
pub struct CertifiedKey {
    pub chain: String,
    pub key: Secret,
}

impl CertifiedKey {
    /// The error has the setting at fault (`cert` or `key`), what is wrong with it, and the remedy.
    pub fn read(cert: &str, key: &str) -> Result<Self, (&'static str, &'static str, &'static str)> {
        let (chain, public) =
            clean_chain(cert).ok_or(("cert", "is not valid", "give a PEM file"))?;
        let key = clean_key(key, public.as_ref()).map_err(|(why, remedy)| ("key", why, remedy))?;
        Ok(Self { chain, key })
    }
}

/// The names of a certificate's setting and of its key's. Either may hold a list.
type Fields = &'static [(&'static str, &'static str)];
type Loaded = Arc<[CertifiedKey]>;

/// The certificates of one `ssls` object or upstream. Their settings may be references.
pub struct Certificates(Source);

enum Source {
    Ready(Loaded),
    Late(Pending, Fields, Derived<Option<Loaded>>),
}

impl Certificates {
    /// Reads `fields` of `object`. `None` only after reporting an error.
    pub(super) fn load(
        object: &Fragment,
        fields: Fields,
        resolver: &Resolver<'_>,
        diagnostics: &mut Diagnostics,
    ) -> Option<Self> {
        let names: Vec<&str> = fields.iter().flat_map(|(cert, key)| [*cert, *key]).collect();
        Some(Self(match resolver.resolve(&object.only(&names), diagnostics) {
            Resolved::Now(settings) => Source::Ready(read(&settings, fields, diagnostics)?),
            Resolved::Later(pending) => {
                Source::Late(pending, fields, Derived::new(resolver.store.clone()))
            }
        }))
    }

    pub fn is_late(&self) -> bool {
        matches!(self.0, Source::Late(..))
    }

    /// `None` while a reference has no value, or one that is not usable.
    pub fn current(&self) -> Option<Loaded> {
        match &self.0 {
            Source::Ready(loaded) => Some(loaded.clone()),
            Source::Late(pending, fields, derived) => derived.get(|| {
                let diagnostics = &mut Diagnostics::default();
                let loaded = read(&pending.current().ok()?, fields, diagnostics);
                if loaded.is_none() {
                    let error = diagnostics.in_one_line();
                    tracing::warn!(error, "a certificate's secret is not usable");
                }
                loaded
            }),
        }
    }
}

fn read(settings: &Fragment, fields: Fields, diagnostics: &mut Diagnostics) -> Option<Loaded> {
    let texts = |name| settings.get(name).map(|field| field.texts()).unwrap_or_default();
    let mut loaded = Vec::new();
    let mut read_all = || {
        for (position, (cert, key)) in fields.iter().copied().enumerate() {
            let (chains, keys) = (texts(cert), texts(key));
            if chains.len() != keys.len() || (position == 0 && keys.is_empty()) {
                let message = format!("`{cert}` and `{key}` go together");
                return Err(settings.error(cert, message, "give each certificate its key"));
            }
            for (chain, text) in chains.iter().zip(&keys) {
                let Some((chain, public)) = clean_chain(chain) else {
                    return Err(settings.error(cert, format!("`{cert}` is not valid"), PASTE_PEM));
                };
                let text = clean_key(text, public.as_ref()).map_err(|(problem, remedy)| {
                    settings.error(key, format!("`{key}` {problem}"), remedy)
                })?;
                loaded.push(CertifiedKey { chain, key: text });
            }
        }
        Ok(())
    };
    read_all().map_err(|error| diagnostics.push(error)).ok()?;
    Some(loaded.into())
}

/// Every certificate in `text`, and the public key of the first. `None` if one is damaged.
fn clean_chain(text: &str) -> Option<(String, Option<PublicKey>)> {
    const END: &str = "-----END CERTIFICATE-----";
    let blocks = text.split_inclusive(END).filter(|block| block.ends_with(END));
    let blocks: Vec<String> =
        blocks.map(|block| pem::tidy(block, "CERTIFICATE")).collect::<Option<_>>()?;
    let parse = |block: &String| {
        let der = CertificateDer::from_pem_slice(block.as_bytes()).ok()?;
        x509_parser::parse_x509_certificate(&der).is_ok().then_some(der)
    };
    let parsed: Vec<_> = blocks.iter().map(parse).collect::<Option<_>>()?;
    Some((blocks.concat(), PublicKey::of_certificate(parsed.first()?)))
}

/// The certificates in `text`, as clean PEM. `None` if it has none, or a damaged one.
pub fn clean_certificates(text: &str) -> Option<String> {
    Some(clean_chain(text)?.0)
}

fn clean_key(
    text: &str,
    public: Option<&PublicKey>,
) -> Result<Secret, (&'static str, &'static str)> {
    // The Admin API masks a key by this label, so a key must not hide it in base64.
    let clean = pem::tidy(text, "PRIVATE KEY").filter(|_| text.contains("PRIVATE KEY"));
    let clean = clean.ok_or(("holds no private key", PASTE_PEM))?;
    match KeyPair::from_pem(&clean) {
        None | Some(KeyPair::Ed25519(_)) => Err((
            "is of a kind that Envoy cannot use",
            "use RSA with 2048 bits or more, or ECDSA, without a passphrase",
        )),
        Some(pair) if Some(&pair.public_key()) != public => {
            Err(("does not fit the certificate", "give the key of the first certificate"))
        }
        Some(_) => Ok(Secret::new(clean)),
    }
}

/// Reads a setting with the certificates of authorities: PEM text, `$env://NAME`, or a list of
/// those. `None` only after reporting an error.
pub(super) fn authorities(
    setting: &Fragment,
    resolver: &Resolver<'_>,
    diagnostics: &mut Diagnostics,
) -> Option<String> {
    let clean = |text: String| {
        let text = references::env(resolver.environment, &text).unwrap_or(text);
        clean_certificates(&text)
    };
    let all: Option<String> = setting.texts().into_iter().map(clean).collect();
    let all = all.filter(|all| !all.is_empty());
    if all.is_none() {
        let message = format!("`{}` holds no certificate", setting.key());
        let remedy = "paste the PEM text, or write `$env://NAME` and set that variable";
        diagnostics.push(setting.location().error(message, remedy));
    }
    all
}
