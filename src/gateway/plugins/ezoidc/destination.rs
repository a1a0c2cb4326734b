//! Whether the place that a request goes to may get a variable.

use crate::gateway::chain::Exchange;
use crate::policy::variables::{HostPattern, Variable};

/// Why the request's upstream may not get the variable, if it may not. Behind a managed Envoy the
/// route picks the upstream, whatever `Host` the caller sends, so the route itself must name one of
/// the variable's `hosts`.
pub fn objection(variable: &Variable, exchange: &Exchange<'_>) -> Option<&'static str> {
    let http = exchange.request.http().filter(|_| exchange.is_managed)?;
    if exchange.proxy_caller.is_some() {
        let why = "the egress proxy attaches only a variable whose `hosts` name its hosts";
        return (!variable.names_its_hosts()).then_some(why);
    }
    let is_matched = |pattern: &&String| HostPattern::text_matches(pattern, &http.host);
    let mut matched = exchange.matched.hosts.iter().filter(is_matched);
    let may_carry = variable.may_go_to("*") || matched.any(|pattern| variable.may_go_to(pattern));
    (!may_carry).then_some("the route's `hosts` do not name a host among its own")
}
