//! Callback paths: login callback and logout paths, which reach a route's plugin even when the
//! route's own `uri` does not match them.

use super::Route;
use crate::gateway::chain::{Affinity, Entrance, PluginSet};
use crate::model::request::Http;
use std::collections::HashMap;
use std::sync::Arc;

/// The most routes to try for one request, since each may cost a decryption.
const MAX_ASKED: usize = 256;

/// An index from callback path to route positions, with routes that name hosts first.
#[derive(Default)]
pub struct Entrances {
    paths: HashMap<String, Vec<usize>>,
    suffixes: HashMap<&'static str, Vec<usize>>,
}

fn affinity(route: &Route, http: &Http) -> Affinity {
    let plugins = route.plugins.iter().flat_map(PluginSet::iter);
    let entered = plugins.filter(|configured| !configured.entrances.is_empty());
    let affinities =
        entered.filter_map(|configured| Some(configured.plugin().ok()?.affinity(http)));
    affinities.max().unwrap_or(Affinity::None)
}

impl Entrances {
    pub fn new(routes: &[Arc<Route>]) -> Self {
        let mut ordered: Vec<_> = routes.iter().enumerate().collect();
        ordered.sort_by_key(|(_, route)| route.conditions.hosts.is_empty());
        let mut index = Self::default();
        for (position, route) in ordered {
            let plugins = route.plugins.iter().flat_map(PluginSet::iter);
            for entrance in plugins.flat_map(|configured| &configured.entrances) {
                match entrance {
                    Entrance::Path(path) => {
                        index.paths.entry(path.clone()).or_default().push(position)
                    }
                    Entrance::Suffix(end) => index.suffixes.entry(end).or_default().push(position),
                }
            }
        }
        index
    }

    /// The route whose callback path matches the request more strongly than `matched`, the route
    /// that ordinary matching chose.
    pub fn choose<'a>(
        &self,
        routes: &'a [Arc<Route>],
        http: &Http,
        matched: Option<&Route>,
    ) -> Option<&'a Route> {
        let at = |positions: &[usize]| {
            positions
                .iter()
                .filter_map(|at| routes.get(*at))
                .map(|route| &**route)
                .collect::<Vec<_>>()
        };
        let mut candidates =
            self.paths.get(&http.path).map(|positions| at(positions)).unwrap_or_default();
        for (suffix, positions) in &self.suffixes {
            let Some(path) = http.path.strip_suffix(suffix) else { continue };
            let folder = format!("{path}/");
            let takes = |route: &&Route| {
                route.conditions.uris.iter().any(|uri| uri.matches(path) || uri.matches(&folder))
            };
            candidates.extend(at(positions).into_iter().filter(takes));
        }
        candidates.retain(|route| {
            route.conditions.admit_host(http) && route.conditions.admit_address(http)
        });
        candidates.first()?;
        let mut best = matched.map(|route| {
            // A route that lists this exact path ranks as high as one that owns the session.
            let is_exact = route.conditions.uris.iter().any(|uri| uri.text() == http.path);
            affinity(route, http).max(if is_exact { Affinity::OwnSession } else { Affinity::None })
        });
        let mut chosen = None;
        for route in candidates.into_iter().take(MAX_ASKED) {
            let own = Some(affinity(route, http));
            if own > best {
                (best, chosen) = (own, Some(route));
            }
            if matches!(own, Some(Affinity::OwnSession | Affinity::OwnLogin)) {
                break;
            }
        }
        chosen
    }
}
