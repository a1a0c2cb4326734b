//! Callback paths: login callback and logout paths, which reach a route's plugin even when the
//! route's own `uri` does not match them.

use super::route::Route;
use crate::gateway::chain::{CallbackPath, MatchStrength, PluginSet};
use crate::model::request::Http;
use std::collections::HashMap;
use std::sync::Arc;

/// The most routes to try for one request, since each may cost a decryption.
const MAX_ASKED: usize = 256;

/// An index from callback path to routes, with those that name hosts first.
#[derive(Default)]
pub struct CallbackPaths {
    paths: HashMap<String, Vec<Arc<Route>>>,
    suffixes: HashMap<&'static str, Vec<Arc<Route>>>,
}

fn match_strength(route: &Route, http: &Http) -> MatchStrength {
    let plugins = route.plugins.iter().flat_map(PluginSet::iter);
    let with_callbacks = plugins.filter(|configured| !configured.callback_paths.is_empty());
    let strengths = with_callbacks
        .filter_map(|configured| Some(configured.plugin().ok()?.match_strength(http)));
    strengths.max().unwrap_or(MatchStrength::None)
}

impl CallbackPaths {
    pub fn new(routes: &[Arc<Route>]) -> Self {
        let mut ordered: Vec<_> = routes.iter().collect();
        ordered.sort_by_key(|route| route.conditions.hosts.is_empty());
        let mut index = Self::default();
        for route in ordered {
            let plugins = route.plugins.iter().flat_map(PluginSet::iter);
            for callback_path in plugins.flat_map(|configured| &configured.callback_paths) {
                let routes = match callback_path {
                    CallbackPath::Path(path) => index.paths.entry(path.clone()).or_default(),
                    CallbackPath::Suffix(end) => index.suffixes.entry(end).or_default(),
                };
                routes.push(route.clone());
            }
        }
        index
    }

    /// The route whose callback path matches the request more strongly than `matched`, the route
    /// that ordinary matching chose.
    pub fn choose(&self, http: &Http, matched: Option<&Route>) -> Option<&Route> {
        let mut candidates: Vec<_> = self.paths.get(&http.path).into_iter().flatten().collect();
        for (suffix, routes) in &self.suffixes {
            let Some(path) = http.path.strip_suffix(suffix) else { continue };
            let folder = format!("{path}/");
            let takes = |route: &&Arc<Route>| {
                route.conditions.uris.iter().any(|uri| uri.matches(path) || uri.matches(&folder))
            };
            candidates.extend(routes.iter().filter(takes));
        }
        candidates.retain(|route| {
            route.conditions.admit_host(http) && route.conditions.admit_address(http)
        });
        candidates.first()?;
        let mut best = matched.map(|route| {
            // A route that lists this exact path ranks as high as one that owns the session.
            let is_exact = route.conditions.uris.iter().any(|uri| uri.text() == http.path);
            let least = if is_exact { MatchStrength::OwnSession } else { MatchStrength::None };
            match_strength(route, http).max(least)
        });
        let mut chosen = None;
        for route in candidates.into_iter().take(MAX_ASKED) {
            let own = Some(match_strength(route, http));
            if own > best {
                (best, chosen) = (own, Some(&**route));
            }
            if matches!(own, Some(MatchStrength::OwnSession | MatchStrength::OwnLogin)) {
                break;
            }
        }
        chosen
    }
}
