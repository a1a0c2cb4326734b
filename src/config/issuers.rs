//! `issuers`, `audience` and `algorithms`.

use super::Purpose;
use super::file::Loader;
use super::settings::{IssuerSettings, Settings};
use super::values::{FromText, TextOr};
use crate::outbound::is_loopback;
use crate::token::{Algorithm, Audience, Issuer, KeyLocation, KeySet, KeySource, Keys, Verifier};
use crate::variables::PublicIssuer;
use crate::yaml::parse_bool;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;
use url::Url;

const DEFAULT_REFRESH: Duration = Duration::from_secs(300);
const SHORTEST_REFRESH: Duration = Duration::from_secs(1);

const CLUSTER_ISSUER: &str = "k8s";
/// What most clusters call themselves.
const USUAL_CLUSTER_URL: &str = "https://kubernetes.default.svc.cluster.local";

impl Loader<'_> {
    pub(super) fn verifier(&mut self, settings: &Settings) -> Verifier {
        let mut names = HashMap::new();
        let mut issuers = Vec::new();
        for (name, issuer) in &settings.issuers {
            let issuer = match issuer {
                TextOr::Map(issuer) => issuer,
                TextOr::Text(text) if name == CLUSTER_ISSUER && parse_bool(text) == Some(false) => {
                    continue;
                }
                TextOr::Text(_) => {
                    self.error(
                        &["issuers", name],
                        format!("`{name}` has the wrong kind of value"),
                        "write `{issuer: URL}`",
                    );
                    continue;
                }
            };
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
                automatic: false,
                require_exp: issuer.require_exp.unwrap_or(true),
                keys,
            }));
        }

        let listed = &settings.audience.0;
        let cluster = self.cluster_issuer(settings);
        if listed.iter().all(String::is_empty) {
            let remedy = "set it to this server's URL; `audience: \"*\"` accepts tokens meant for any service";
            let is_off =
                |name: &String| matches!(settings.issuers.get(name), Some(TextOr::Text(_)));
            if !self.document.keys("issuers").iter().all(|(name, _)| is_off(name)) {
                let at = if self.document.has(&["audience"]) { "audience" } else { "issuers" };
                self.error(&[at], "`audience` is required once there are issuers", remedy);
            } else if cluster.is_some() && self.environment.cluster.is_some() {
                let remedy = format!("{remedy}; `issuers: {{k8s: false}}` turns that issuer off");
                self.error(
                    &["audience"],
                    "`audience` is required in a cluster, which has the issuer `k8s`",
                    &remedy,
                );
            }
        }
        issuers.extend(cluster);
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
            if algorithms.is_empty() { Algorithm::DEFAULT.into() } else { algorithms },
        )
    }

    /// Offline runs have it too, so that a policy for a cluster can be tested outside it.
    fn cluster_issuer(&self, settings: &Settings) -> Option<Issuer> {
        if settings.policy.is_none() || self.document.has(&["issuers", CLUSTER_ISSUER]) {
            return None;
        }
        let (url, keys) = match &self.environment.cluster {
            Some(cluster) => {
                let url = cluster.own_issuer()?;
                let source = KeySource {
                    issuer: CLUSTER_ISSUER.to_owned(),
                    location: KeyLocation::Cluster(cluster.clone()),
                    refresh_interval: DEFAULT_REFRESH,
                };
                (url, self.environment.key_sets.get(source))
            }
            None if self.environment.purpose != Purpose::Serving => {
                (None, Arc::new(KeySet::fixed(Keys::parse(br#"{"keys": []}"#).ok()?)))
            }
            None => return None,
        };
        let url = url.unwrap_or_else(|| USUAL_CLUSTER_URL.to_owned());
        Some(Issuer { name: CLUSTER_ISSUER.into(), url, automatic: true, require_exp: true, keys })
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
            location: jwks_uri.map_or(KeyLocation::Discovery, KeyLocation::Url),
            refresh_interval,
        }))
    }
}

pub fn describe(settings: &Settings, verifier: &Verifier) -> Vec<PublicIssuer> {
    let jwks_uri = |name: &str| match settings.issuers.get(name)? {
        TextOr::Map(issuer) => issuer.jwks_uri.as_ref().map(|url| url.0.to_string()),
        TextOr::Text(_) => None,
    };
    let describe = |issuer: &Issuer| PublicIssuer {
        name: issuer.name.to_string(),
        url: issuer.url.clone(),
        jwks_uri: jwks_uri(&issuer.name),
    };
    verifier.issuers().iter().map(describe).collect()
}
