//! The route table: an index that finds the routes for a host and path, best first, in time that
//! does not grow with the number of routes.

use super::UriPattern;
use super::callback_paths::CallbackPaths;
use super::route::Route;
use crate::gateway::chain::PluginSet;
use crate::gateway::expression::Facts;
use crate::model::refusal::Refusal;
use crate::model::request::Http;
use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

pub struct Table {
    routes: Vec<Arc<Route>>,
    by_id: HashMap<Arc<str>, usize>,
    exact_hosts: HashMap<String, Paths>,
    /// Keyed by the suffix after the `*`, such as `.example.com`.
    wildcard_hosts: HashMap<String, Paths>,
    any_host: Paths,
    callback_paths: CallbackPaths,
}

/// A route's position, and one of its patterns.
type Candidate = (usize, UriPattern);

#[derive(Default)]
struct Paths {
    exact: HashMap<String, Vec<Candidate>>,
    /// Keyed by the prefix before the first `*` or parameter.
    prefixed: HashMap<String, Vec<Candidate>>,
    prefix_lengths: BTreeSet<usize>,
}

impl Paths {
    fn add(&mut self, position: usize, pattern: &UriPattern) {
        let candidates = match pattern.prefix() {
            None => self.exact.entry(pattern.text().to_owned()),
            Some(prefix) => {
                self.prefix_lengths.insert(prefix.len());
                self.prefixed.entry(prefix.to_owned())
            }
        };
        candidates.or_default().push((position, pattern.clone()));
    }

    fn sort(&mut self, routes: &[Arc<Route>]) {
        let priority =
            |position: usize| routes.get(position).map(|route| route.conditions.priority);
        for candidates in self.exact.values_mut().chain(self.prefixed.values_mut()) {
            candidates.sort_by_key(|(position, pattern)| {
                (Reverse((priority(*position), pattern.text().len())), *position)
            });
        }
    }

    fn matching<'a>(&'a self, path: &'a str) -> impl Iterator<Item = usize> {
        // A request without a path can match only `/*`.
        let start = if path.starts_with('/') { path } else { "/" };
        let prefixed = self
            .prefix_lengths
            .range(..=start.len())
            .rev()
            .filter_map(|length| self.prefixed.get(start.get(..*length)?));
        let candidates = self.exact.get(path).into_iter().chain(prefixed).flatten();
        candidates.filter(|(_, pattern)| pattern.matches(path)).map(|(position, _)| *position)
    }
}

impl Table {
    /// Of two routes that are otherwise equal, the earlier wins.
    pub fn new(routes: Vec<Arc<Route>>) -> Self {
        let (mut exact_hosts, mut wildcard_hosts) =
            (HashMap::<_, Paths>::new(), HashMap::<_, Paths>::new());
        let (mut by_id, mut any_host) = (HashMap::new(), Paths::default());
        for (position, route) in routes.iter().enumerate() {
            by_id.extend(route.matched.id().map(|id| (id.clone(), position)));
            for pattern in &route.conditions.uris {
                if route.conditions.hosts.is_empty() {
                    any_host.add(position, pattern);
                }
                for host in &route.conditions.hosts {
                    let paths = match host.text().strip_prefix('*') {
                        Some(suffix) => wildcard_hosts.entry(suffix.to_owned()),
                        None => exact_hosts.entry(host.text().to_owned()),
                    };
                    paths.or_default().add(position, pattern);
                }
            }
        }
        exact_hosts
            .values_mut()
            .chain(wildcard_hosts.values_mut())
            .chain([&mut any_host])
            .for_each(|paths| paths.sort(&routes));
        Self {
            callback_paths: CallbackPaths::new(&routes),
            routes,
            by_id,
            exact_hosts,
            wildcard_hosts,
            any_host,
        }
    }

    pub fn by_id(&self, id: &str) -> Option<&Route> {
        self.routes.get(*self.by_id.get(id)?).map(|route| &**route)
    }

    pub fn plugin_sets(&self) -> impl Iterator<Item = &PluginSet> {
        self.routes.iter().flat_map(|route| &route.plugins)
    }

    /// The route that has the request's path as a callback path, if that route beats `matched`.
    pub fn choose_by_callback(&self, http: &Http, matched: Option<&Route>) -> Option<&Route> {
        self.callback_paths.choose(&self.routes, http, matched)
    }

    /// The best matching route. Fails if a route's `vars` cannot be evaluated, since falling
    /// through could pick a less protected route.
    pub fn choose(&self, http: &Http) -> Result<Option<&Route>, Refusal> {
        let host = http.host.as_str();
        let suffixes = host
            .match_indices('.')
            .filter(|(at, _)| *at > 0)
            .filter_map(|(at, _)| self.wildcard_hosts.get(host.get(at..)?));
        let tiers = self.exact_hosts.get(host).into_iter().chain(suffixes).chain([&self.any_host]);
        for route in tiers
            .flat_map(|paths| paths.matching(&http.path))
            .filter_map(|position| self.routes.get(position))
        {
            let conditions = &route.conditions;
            let facts = Facts {
                http,
                edits: None,
                request_id: None,
                matched: &route.matched,
                consumer: None,
                identity: None,
            };
            if (conditions.methods.is_empty()
                || conditions.methods.iter().any(|method| method == http.sent.method.as_str()))
                && conditions.admit_address(http)
                && conditions.vars.as_ref().map_or(Ok(true), |vars| vars.holds(&facts))?
            {
                return Ok(Some(route));
            }
        }
        Ok(None)
    }
}
