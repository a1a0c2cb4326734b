//! A route: the conditions that a request must match, and the plugins that then run.

use super::pattern::UriPattern;
use crate::gateway::chain::Configured;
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

impl Route {
    /// Whether the route attaches variables and has no upstream. It serves a proxy that picks the
    /// upstream itself, and never a managed Envoy's listeners.
    pub(super) fn is_for_egress(&self, http: &Http) -> bool {
        let attaches = |ezoidc: &Configured| {
            !ezoidc.meta.disabled && ezoidc.plugin().is_ok_and(|it| !it.returns_variables(http))
        };
        self.destinations.is_empty()
            && self.plugins.iter().any(|set| set.named("ezoidc").is_some_and(attaches))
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
