//! `routes`, and the settings of their plugins.

use super::Loader;
use super::settings::present;
use super::values::{FromText, OneOrMany, Text, TextOr};
use crate::plugins::Plugin;
use crate::plugins::ezoidc::{self, Ezoidc, IdentityKind, Mode, Names, TokenSource};
use crate::routing::{Route, UriPattern};
use crate::token::Verifier;
use crate::variables::{Header, VariablePolicy};
use serde::Deserialize;
use std::collections::HashSet;
use std::sync::Arc;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RouteSettings {
    id: Option<String>,
    uri: Text<UriPattern>,
    #[serde(default)]
    plugins: PluginSettings,
}

/// A plugin with nothing under its name is on, with its defaults.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct PluginSettings {
    #[serde(deserialize_with = "present")]
    opa: Option<super::opa::OpaSettings>,
    #[serde(deserialize_with = "present")]
    ezoidc: Option<EzoidcSettings>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct EzoidcSettings {
    mode: Option<Text<Mode>>,
    #[serde(deserialize_with = "present")]
    variables: Option<OneOrMany<String>>,
    hide_credentials: Option<bool>,
    identity: OneOrMany<Text<IdentityKind>>,
    token_from: OneOrMany<TokenSource>,
}

impl<'de> Deserialize<'de> for TokenSource {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(deny_unknown_fields)]
        struct Named {
            header: String,
        }
        let source = match TextOr::<Named>::deserialize(deserializer)? {
            TextOr::Text(text) if text.eq_ignore_ascii_case("bearer") => Some(Self::Bearer),
            TextOr::Text(text) if text.eq_ignore_ascii_case("basic") => Some(Self::Basic),
            TextOr::Text(_) => None,
            TextOr::Map(Named { header }) => {
                Header::named(&header).ok().and_then(|name| name.0).map(Self::Header)
            }
        };
        source.ok_or_else(|| serde::de::Error::custom("use `bearer`, `basic` or `{header: NAME}`"))
    }
}

impl FromText for IdentityKind {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        match text.to_ascii_lowercase().as_str() {
            "token" => Ok(Self::Token),
            "mtls" => Ok(Self::Mtls),
            _ => Err("use `token` or `mtls`"),
        }
    }
}

impl FromText for UriPattern {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        Self::new(text)
    }
}

impl FromText for Mode {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        Self::named(text).ok_or("use `headers` or `body`")
    }
}

impl Loader<'_> {
    /// `variables` is `None` if the policy has errors; the routes are checked all the same.
    pub(super) fn routes(
        &mut self,
        listed: Vec<RouteSettings>,
        library: &mut super::opa::Library,
        variables: Option<(&Arc<Verifier>, &Arc<VariablePolicy>)>,
    ) -> Vec<Route> {
        let (mut routes, mut ids, mut patterns) = (Vec::new(), HashSet::new(), Vec::new());
        for (position, RouteSettings { id, uri, plugins }) in
            self.document.positions_kept("routes").into_iter().zip(listed)
        {
            let index = position.to_string();
            let at = ["routes", index.as_str()];
            let id = id.unwrap_or_else(|| (position + 1).to_string());
            if !ids.insert(id.clone()) {
                self.error(&at, format!("two routes have the id `{id}`"), "give each its own");
            }
            if patterns.contains(&uri.0) {
                let message = "an earlier route has this `uri`, so only the context extension `route` reaches this one";
                self.found.push(
                    self.document
                        .place(&at)
                        .warning(message, "change one, unless Envoy names the route"),
                );
            }
            patterns.push(uri.0.clone());
            let path = ["routes", &index, "plugins"];
            let is_blank = !self.document.has(&path)
                || self.document.json_at(&path).is_some_and(|plugins| plugins.is_null());
            if is_blank && !self.found.has_errors() {
                self.found.push(self.document.place(&at).warning(
                    "this route has no plugins, so it allows everyone",
                    "write `plugins: {}` if that is meant",
                ));
            }
            if plugins.ezoidc.is_some() && !self.document.has(&["policy"]) {
                self.error(
                    &["routes", &index, "plugins", "ezoidc"],
                    "the `ezoidc` plugin has no policy",
                    "add `policy`",
                );
            }
            let opa = match plugins.opa.map(|settings| self.opa(settings, &id, &at, library)) {
                // Without its plugin, the route would allow everyone.
                Some(None) if !self.found.has_errors() => {
                    self.error(&path, "the `opa` plugin cannot be loaded", "check its policy");
                    None
                }
                opa => opa.flatten().map(|opa| Plugin::Opa(Arc::new(opa))),
            };
            let ezoidc = plugins.ezoidc.zip(variables).map(|(given, (verifier, policy))| {
                let defaults = ezoidc::Settings::default();
                let settings = ezoidc::Settings {
                    mode: given.mode.map_or(defaults.mode, |mode| mode.0),
                    variables: given
                        .variables
                        .map_or(defaults.variables, |names| Names::Only(names.0)),
                    hide_credentials: given.hide_credentials.unwrap_or(defaults.hide_credentials),
                    identity: given.identity.or(defaults.identity, |kind| kind.0),
                    token_from: given.token_from.or(defaults.token_from, |source| source),
                };
                Plugin::Ezoidc(Arc::new(Ezoidc::new(verifier.clone(), policy.clone(), settings)))
            });
            routes.push(Route::new(&id, uri.0, &opa.into_iter().chain(ezoidc).collect::<Vec<_>>()));
        }
        routes
    }
}

/// Whether every route that attaches variables lists which, so that each is bound to its routes.
pub fn list_their_variables(listed: &[RouteSettings]) -> bool {
    listed
        .iter()
        .filter_map(|route| route.plugins.ezoidc.as_ref())
        .all(|settings| settings.variables.is_some())
}
