//! `issuers`, `audience` and `algorithms`.

use super::Loader;
use super::settings::{IssuerSettings, Settings};
use super::values::FromText;
use crate::token::{Audience, Issuer, KeySet, KeySource, Keys, Verifier};
use crate::variables::PublicIssuer;
use jsonwebtoken::Algorithm;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;
use url::{Host, Url};

const DEFAULT_REFRESH: Duration = Duration::from_secs(300);
const SHORTEST_REFRESH: Duration = Duration::from_secs(1);

impl Loader<'_> {
    pub(super) fn verifier(&mut self, settings: &Settings) -> Verifier {
        let mut names = HashMap::new();
        let mut issuers = Vec::new();
        for (name, issuer) in &settings.issuers {
            if name.is_empty() || name.contains(':') {
                self.error(
                    &["issuers", name],
                    "an issuer's name cannot be empty or contain `:`",
                    "use a short name, and put the URL in `issuer`",
                );
            }
            if let Some(other) = names.insert(&issuer.issuer, name) {
                self.error(
                    &["issuers", name],
                    format!("issuers `{other}` and `{name}` have one URL"),
                    "keep one of them",
                );
            }
            issuers.extend(self.keys(name, issuer).map(|keys| Issuer {
                name: name.as_str().into(),
                url: issuer.issuer.clone(),
                require_exp: issuer.require_exp.unwrap_or(true),
                keys,
            }));
        }

        let listed = &settings.audience.0;
        if !self.document.keys("issuers").is_empty() && listed.iter().all(String::is_empty) {
            let at = if self.document.has(&["audience"]) { "audience" } else { "issuers" };
            let remedy = "set it to this server's URL; `audience: \"*\"` accepts tokens meant for any service";
            self.error(&[at], "`audience` is required once there are issuers", remedy);
        }
        let audience = if listed.iter().any(|name| name == "*") {
            Audience::Any
        } else {
            Audience::OneOf(listed.clone())
        };
        let algorithms: Vec<_> =
            settings.algorithms.0.iter().map(|algorithm| algorithm.0).collect();
        Verifier::new(
            issuers,
            audience,
            if algorithms.is_empty() {
                vec![Algorithm::RS256, Algorithm::ES256]
            } else {
                algorithms
            },
        )
    }

    fn keys(&mut self, name: &str, issuer: &IssuerSettings) -> Option<Arc<KeySet>> {
        let path = |key| ["issuers", name, key];
        if issuer.issuer.is_empty() {
            self.error(&path("issuer"), "`issuer` is empty", "set it to the tokens' `iss`");
            return None;
        }
        if let Some(text) = &issuer.jwks {
            if issuer.jwks_uri.is_some() {
                self.found.push(
                    self.document
                        .place(&path("jwks_uri"))
                        .warning("`jwks_uri` is ignored beside `jwks`", "remove one of them"),
                );
            }
            let keys = Keys::parse(text.as_bytes())
                .map_err(|error| {
                    self.error(
                        &path("jwks"),
                        format!("`jwks` is {error}"),
                        "paste the issuer's key set",
                    )
                })
                .ok()?;
            if keys.len() == 0 {
                let remedy =
                    "it needs an RSA key of 2048 bits or more, or a P-256, P-384 or Ed25519 key";
                self.found.push(
                    self.document
                        .place(&path("jwks"))
                        .warning("`jwks` has no key that can verify a token", remedy),
                );
            }
            return Some(Arc::new(KeySet::fixed(keys)));
        }

        let jwks_uri = issuer.jwks_uri.as_ref().map(|url| url.0.clone());
        let Ok(url) = jwks_uri.clone().map_or_else(|| Url::from_text(&issuer.issuer), Ok) else {
            self.error(
                &path("issuer"),
                "`issuer` is not a URL, so its keys cannot be discovered",
                "start it with `https://`, or set `jwks_uri` or `jwks`",
            );
            return None;
        };
        if url.scheme() == "http" && !is_loopback(&url) {
            let place =
                self.document.place(&path(if jwks_uri.is_some() { "jwks_uri" } else { "issuer" }));
            self.found.push(place.warning(
                "keys fetched over http can be replaced on the way",
                "use https, or paste them in `jwks`",
            ));
        }
        let refresh_interval =
            issuer.refresh_interval.as_ref().map_or(DEFAULT_REFRESH, |interval| interval.0);
        if refresh_interval < SHORTEST_REFRESH {
            self.error(
                &path("refresh_interval"),
                "`refresh_interval` is too short",
                "use `1s` or more",
            );
        }
        Some(self.environment.key_sets.get(KeySource {
            issuer: issuer.issuer.clone(),
            jwks_uri,
            refresh_interval,
        }))
    }
}

pub fn describe(settings: &Settings) -> Vec<PublicIssuer> {
    let describe = |(name, issuer): (&String, &IssuerSettings)| PublicIssuer {
        name: name.clone(),
        url: issuer.issuer.clone(),
        jwks_uri: issuer.jwks_uri.as_ref().map(|url| url.0.to_string()),
    };
    settings.issuers.iter().map(describe).collect()
}

fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        host => host == Some(Host::Domain("localhost")),
    }
}
