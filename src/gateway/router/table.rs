//! The route table: an index that finds the routes for a host and path, best first, in time that
//! does not grow with the number of routes.

use super::UriPattern;
use super::callback_paths::CallbackPaths;
use super::route::{Route, Traffic};
use crate::gateway::chain::PluginSet;
use crate::gateway::expression::Facts;
use crate::model::refusal::Refusal;
use crate::model::request::Http;
use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

#[derive(Default)]
pub struct Table {
    routes: Vec<Arc<Route>>,
    by_id: HashMap<Arc<str>, Arc<Route>>,
    exact_hosts: HashMap<String, Paths>,
    /// Keyed by the suffix after the `*`, such as `.example.com`.
    wildcard_hosts: HashMap<String, Paths>,
    any_host: Paths,
    pub(super) callback_paths: CallbackPaths,
}

/// A route, and one of its patterns.
type Candidate = (Arc<Route>, UriPattern);

#[derive(Default)]
struct Paths {
    exact: HashMap<String, Vec<Candidate>>,
    /// Keyed by the prefix before the first `*` or parameter.
    prefixed: HashMap<String, Vec<Candidate>>,
    prefix_lengths: BTreeSet<usize>,
}

impl Paths {
    fn add(&mut self, route: &Arc<Route>, pattern: &UriPattern) {
        let candidates = match pattern.prefix() {
            None => self.exact.entry(pattern.text().to_owned()),
            Some(prefix) => {
                self.prefix_lengths.insert(prefix.len());
                self.prefixed.entry(prefix.to_owned())
            }
        };
        candidates.or_default().push((route.clone(), pattern.clone()));
    }

    /// The sort is stable, so routes that are otherwise equal keep their order.
    fn sort(&mut self) {
        for candidates in self.exact.values_mut().chain(self.prefixed.values_mut()) {
            candidates.sort_by_key(|(route, pattern)| {
                Reverse((route.conditions.priority, pattern.text().len()))
            });
        }
    }

    fn matching(&self, path: &str) -> impl Iterator<Item = &Route> {
        // A request without a path can match only `/*`.
        let start = if path.starts_with('/') { path } else { "/" };
        let prefixed = self
            .prefix_lengths
            .range(..=start.len())
            .rev()
            .filter_map(|length| self.prefixed.get(start.get(..*length)?));
        let candidates = self.exact.get(path).into_iter().chain(prefixed).flatten();
        candidates.filter(|(_, pattern)| pattern.matches(path)).map(|(route, _)| &**route)
    }
}

impl Table {
    /// Of two routes that are otherwise equal, the earlier wins.
    pub fn new(routes: Vec<Arc<Route>>) -> Self {
        let mut table = Self { callback_paths: CallbackPaths::new(&routes), ..Self::default() };
        let Self { by_id, exact_hosts, wildcard_hosts, any_host, .. } = &mut table;
        for route in &routes {
            by_id.extend(route.matched.id().map(|id| (id.clone(), route.clone())));
            for pattern in &route.conditions.uris {
                if route.conditions.hosts.is_empty() {
                    any_host.add(route, pattern);
                }
                for host in &route.conditions.hosts {
                    let paths = match host.text().strip_prefix('*') {
                        Some(suffix) => wildcard_hosts.entry(suffix.to_owned()),
                        None => exact_hosts.entry(host.text().to_owned()),
                    };
                    paths.or_default().add(route, pattern);
                }
            }
        }
        let hosts = exact_hosts.values_mut().chain(wildcard_hosts.values_mut());
        hosts.chain([any_host]).for_each(Paths::sort);
        Self { routes, ..table }
    }

    pub fn by_id(&self, id: &str) -> Option<&Route> {
        self.by_id.get(id).map(|route| &**route)
    }

    pub fn routes(&self) -> impl Iterator<Item = &Route> {
        self.routes.iter().map(|route| &**route)
    }

    pub fn plugin_sets(&self) -> impl Iterator<Item = &PluginSet> {
        self.routes.iter().flat_map(|route| &route.plugins)
    }

    /// The best matching route, of those that serve `traffic` if that is given. Fails if a route's
    /// `vars` cannot be evaluated, since falling through could pick a less protected route.
    pub fn choose(&self, http: &Http, traffic: Option<Traffic>) -> Result<Option<&Route>, Refusal> {
        let host = http.host.as_str();
        let suffixes = host
            .match_indices('.')
            .filter(|(at, _)| *at > 0)
            .filter_map(|(at, _)| self.wildcard_hosts.get(host.get(at..)?));
        let tiers = self.exact_hosts.get(host).into_iter().chain(suffixes).chain([&self.any_host]);
        for route in tiers.flat_map(|paths| paths.matching(&http.path)) {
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
                && traffic.is_none_or(|wanted| route.traffic().is_none_or(|own| own == wanted))
                && conditions.vars.as_ref().map_or(Ok(true), |vars| vars.holds(&facts))?
            {
                return Ok(Some(route));
            }
        }
        Ok(None)
    }
}
