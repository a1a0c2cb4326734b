//! A route: the conditions that a request must match, and the plugins that then run.

use super::pattern::UriPattern;

use crate::gateway::chain::PluginSet;
use crate::gateway::expression::{Addresses, Expression};
use crate::gateway::upstream::Destinations;
use crate::model::refusal::Refusal;
use crate::model::request::{Http, MatchedRoute};
use crate::policy::variables::HostPattern;

pub struct Route {
    pub matched: MatchedRoute,
    pub conditions: Conditions,
    /// The route's plugins, or the error response to send if the route names a missing service or
    /// plugin config, or does not compile on this node.
    pub plugins: Result<PluginSet, Refusal>,
    pub destinations: Destinations,
}

/// Which of a managed Envoy's listeners a route serves.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Traffic {
    /// `envoy.listen` and `envoy.tls_listen`.
    Gateway,
    /// The egress proxy. Such a route attaches variables, and has no upstream.
    Egress,
}

impl Route {
    /// `None` for a route that is too broken to tell. It then refuses requests of both kinds.
    pub fn traffic(&self) -> Option<Traffic> {
        if !self.destinations.is_empty() {
            return Some(Traffic::Gateway);
        }
        let ezoidc = self.plugins.as_ref().ok()?.named("ezoidc");
        let Some(ezoidc) = ezoidc.filter(|it| !it.meta.disabled) else {
            return Some(Traffic::Gateway);
        };
        Some(if ezoidc.plugin().ok()?.answers_requests() {
            Traffic::Gateway
        } else {
            Traffic::Egress
        })
    }
}

/// What a request must match to take a route. An empty list matches anything, except that empty
/// `uris` match nothing.
#[derive(Default)]
pub struct Conditions {
    pub uris: Vec<UriPattern>,
    pub hosts: Vec<HostPattern>,
    pub methods: Vec<http::Method>,
    pub addresses: Option<Addresses>,
    pub vars: Option<Expression>,
    pub priority: i64,
}

impl Conditions {
    pub(super) fn admit_host(&self, http: &Http) -> bool {
        self.hosts.is_empty() || self.hosts.iter().any(|host| host.matches(&http.host))
    }

    pub(super) fn admit_address(&self, http: &Http) -> bool {
        let is_listed =
            |listed: &Addresses| http.remote_addr.is_some_and(|address| listed.contains(address));
        self.addresses.as_ref().is_none_or(is_listed)
    }
}
