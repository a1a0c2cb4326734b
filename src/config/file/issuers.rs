//! Builds the token verifier from `issuers`, `audience` and `algorithms`.

use super::loader::Loader;
use super::settings::{IssuerSettings, Settings};
use crate::base::format::setting_types::{FromText, TextOr};
use crate::base::format::yaml::parse_bool;
use crate::clients::http::is_loopback;
use crate::config::environment::Purpose;
use crate::gateway::plugins::oidc::has_any_tenant;
use crate::policy::variables::PublicIssuer;
use crate::token::{
    Algorithm, Audience, Issuer, KeyLocation, KeySet, KeySource, Keys, Reviewer, Verifier,
};
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;
use url::Url;

const DEFAULT_REFRESH: Duration = Duration::from_secs(300);
const SHORTEST_REFRESH: Duration = Duration::from_secs(1);

const CLUSTER_ISSUER: &str = "k8s";
/// The default issuer URL of most Kubernetes clusters.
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
            let Some(url) = &issuer.issuer else {
                let needs_one = name != CLUSTER_ISSUER
                    || issuer.development_key.is_some()
                    || issuer.jwks.is_some()
                    || issuer.jwks_uri.is_some();
                if needs_one && !self.document.has(&["issuers", name, "issuer"]) {
                    self.error(&["issuers", name], format!("`{name}` has no `issuer`"), "add it");
                }
                continue;
            };
            if let Some(other) = names.insert(url, name) {
                self.error(
                    &["issuers", name],
                    format!("issuers `{other}` and `{name}` have one URL"),
                    "keep one of them",
                );
            }
            if let Some(keys) = self.keys(name, url, issuer) {
                issuers.push(self.issuer(name, url.clone(), keys, settings));
            }
        }
        let cluster = self.cluster_issuer(settings);
        self.require_audience(settings, cluster.is_some());
        // The first issuer whose URL matches a token's `iss` verifies it, so a duplicate of the
        // cluster's would bypass token review.
        if let Some(cluster) = cluster.as_ref().filter(|cluster| cluster.reviewer.is_some())
            && let Some(other) =
                issuers.iter().find(|it| it.url == cluster.url && it.reviewer.is_none())
        {
            self.error(
                &["issuers", &other.name],
                format!("`{}` is this cluster, so its tokens would skip the review", other.name),
                "give it `token_review: true`, or remove it",
            );
        }
        issuers.extend(cluster);
        let algorithms: Vec<_> =
            settings.algorithms.0.iter().map(|algorithm| algorithm.0).collect();
        Verifier::new(
            issuers,
            if algorithms.is_empty() { Algorithm::DEFAULT.into() } else { algorithms },
        )
    }

    fn issuer(
        &mut self,
        name: &str,
        url: String,
        keys: Arc<KeySet>,
        settings: &Settings,
    ) -> Issuer {
        let own = own_settings(settings, name);
        let audience = own.and_then(|own| own.audience.as_ref());
        if audience.is_some_and(|listed| listed.0.iter().all(String::is_empty)) {
            let remedy =
                "list one or more, or remove the key to take the file's; `\"*\"` accepts any";
            self.error(&["issuers", name, "audience"], "`audience` is empty", remedy);
        }
        let (cluster, is_reviewed) =
            (self.environment.cluster.clone(), own.is_some_and(|own| own.token_review));
        Issuer {
            name: name.into(),
            url,
            automatic: own.is_none_or(|own| own.issuer.is_none()),
            require_exp: own.and_then(|own| own.require_exp).unwrap_or(true),
            audience: Audience::of(&audience.unwrap_or(&settings.audience).0),
            keys,
            reviewer: is_reviewed.then(|| Arc::new(Reviewer::new(cluster))),
        }
    }

    /// Reports an error if an issuer has no `audience`, neither its own nor the top-level one.
    fn require_audience(&mut self, settings: &Settings, has_cluster_issuer: bool) {
        const REMEDY: &str =
            "set it to this server's URL; `audience: \"*\"` accepts tokens meant for any service";
        if !settings.audience.0.iter().all(String::is_empty) {
            return;
        }
        let lacks_own = |name: &str| {
            !matches!(settings.issuers.get(name), Some(TextOr::Text(_)))
                && !self.document.has(&["issuers", name, "audience"])
        };
        if self.document.keys("issuers").iter().any(|(name, _)| lacks_own(name)) {
            let at = if self.document.has(&["audience"]) { "audience" } else { "issuers" };
            self.error(&[at], "`audience` is required once there are issuers", REMEDY);
        } else if has_cluster_issuer
            && self.environment.cluster.is_some()
            && lacks_own(CLUSTER_ISSUER)
        {
            self.error(
                &["audience"],
                "`audience` is required in a cluster, which has the issuer `k8s`",
                &format!("{REMEDY}; `issuers: {{k8s: false}}` turns that issuer off"),
            );
        }
    }

    /// Builds the automatic `k8s` issuer. Offline commands get it too, so that a cluster's policy
    /// can be tested outside the cluster.
    fn cluster_issuer(&mut self, settings: &Settings) -> Option<Issuer> {
        let own = own_settings(settings, CLUSTER_ISSUER).filter(|own| own.issuer.is_none());
        let is_replaced = own.is_none() && self.document.has(&["issuers", CLUSTER_ISSUER]);
        if settings.policy.is_none() || is_replaced {
            return None;
        }
        let refresh_interval = self.refresh_interval(CLUSTER_ISSUER, own);
        let (url, keys) = match &self.environment.cluster {
            Some(cluster) => {
                let url = cluster.own_issuer();
                if url.is_none() && own.is_some_and(|own| own.token_review) {
                    self.error(
                        &["issuers", CLUSTER_ISSUER, "token_review"],
                        "this pod has no service account token, so it cannot ask for reviews",
                        "mount the token, or remove `token_review`",
                    );
                }
                let url = url?;
                let source = KeySource {
                    issuer: CLUSTER_ISSUER.to_owned(),
                    location: KeyLocation::Cluster(cluster.clone()),
                    refresh_interval,
                };
                (url, self.environment.resources.verifiers.key_set(source))
            }
            None if self.environment.purpose != Purpose::Serving => {
                (None, Arc::new(KeySet::fixed(Keys::parse(br#"{"keys": []}"#).ok()?)))
            }
            None => return None,
        };
        let url = url.unwrap_or_else(|| USUAL_CLUSTER_URL.to_owned());
        Some(self.issuer(CLUSTER_ISSUER, url, keys, settings))
    }

    fn refresh_interval(&mut self, name: &str, issuer: Option<&IssuerSettings>) -> Duration {
        let given = issuer.and_then(|issuer| issuer.refresh_interval.as_ref());
        let interval = given.map_or(DEFAULT_REFRESH, |interval| interval.0);
        if interval < SHORTEST_REFRESH {
            let path = ["issuers", name, "refresh_interval"];
            self.error(&path, "`refresh_interval` is too short", "use `1s` or more");
        }
        interval
    }

    fn keys(&mut self, name: &str, iss: &str, issuer: &IssuerSettings) -> Option<Arc<KeySet>> {
        let path = |key| ["issuers", name, key];
        if iss.is_empty() {
            self.error(&path("issuer"), "`issuer` is empty", "set it to the tokens' `iss`");
            return None;
        }
        if has_any_tenant(iss) {
            let message = "no token has `{tenantid}` in its `iss`";
            self.warn(&path("issuer"), message, "write your tenant's id");
        }
        if let Some(file) = &issuer.development_key {
            if issuer.jwks.is_some() || issuer.jwks_uri.is_some() {
                let message = "`development_key` cannot be used beside other keys";
                self.error(&path("development_key"), message, "give it an issuer of its own");
            }
            return self.development_keys(name, file);
        }
        if let Some(text) = &issuer.jwks {
            if issuer.jwks_uri.is_some() {
                self.warn(
                    &path("jwks_uri"),
                    "`jwks_uri` is ignored beside `jwks`",
                    "remove one of them",
                );
            }
            let remedy = "paste the issuer's key set";
            let report = |error| self.error(&path("jwks"), format!("`jwks` is {error}"), remedy);
            let keys = Keys::parse(text.as_bytes()).map_err(report).ok()?;
            if keys.len() == 0 {
                let remedy =
                    "it needs an RSA key of 2048 bits or more, or a P-256, P-384 or Ed25519 key";
                self.warn(&path("jwks"), "`jwks` has no key that can verify a token", remedy);
            }
            return Some(Arc::new(KeySet::fixed(keys)));
        }

        let jwks_uri = issuer.jwks_uri.as_ref().map(|url| url.0.clone());
        let Ok(url) = jwks_uri.clone().map_or_else(|| Url::from_text(iss), Ok) else {
            self.error(
                &path("issuer"),
                "`issuer` is not a URL, so its keys cannot be discovered",
                "start it with `https://`, or set `jwks_uri` or `jwks`",
            );
            return None;
        };
        if url.scheme() == "http" && !is_loopback(&url) {
            self.warn(
                &path(if jwks_uri.is_some() { "jwks_uri" } else { "issuer" }),
                "keys fetched over http can be replaced on the way",
                "use https, or paste them in `jwks`",
            );
        }
        let refresh_interval = self.refresh_interval(name, Some(issuer));
        Some(self.environment.resources.verifiers.key_set(KeySource {
            issuer: iss.to_owned(),
            location: jwks_uri.map_or(KeyLocation::Discovery, KeyLocation::Url),
            refresh_interval,
        }))
    }
}

fn own_settings<'a>(settings: &'a Settings, name: &str) -> Option<&'a IssuerSettings> {
    match settings.issuers.get(name)? {
        TextOr::Map(issuer) => Some(issuer),
        TextOr::Text(_) => None,
    }
}

pub fn describe(settings: &Settings, verifier: &Verifier) -> Vec<PublicIssuer> {
    let jwks_uri =
        |name: &str| Some(own_settings(settings, name)?.jwks_uri.as_ref()?.0.to_string());
    let describe = |issuer: &Issuer| PublicIssuer {
        name: issuer.name.to_string(),
        url: issuer.url.clone(),
        jwks_uri: jwks_uri(&issuer.name),
    };
    verifier.issuers().iter().map(describe).collect()
}
