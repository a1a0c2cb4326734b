//! Warns of an egress proxy that the policy and the routes leave useless, or that hides a mistake.

use super::file::File;
use crate::base::diagnostic::Diagnostics;
use crate::gateway::router::{Route, Table, Traffic};
use crate::gateway::upstream::egress::Egress;
use crate::policy::variables::VariablePolicy;

pub fn check(
    file: &File,
    egress: &Egress,
    policy: &VariablePolicy,
    table: &Table,
    diagnostics: &mut Diagnostics,
) {
    let Some(section) = file.root.get("envoy").and_then(|envoy| envoy.get("egress")) else {
        return;
    };
    let mut warn =
        |key, message: String, remedy| diagnostics.push(section.warning(key, message, remedy));
    let routes: Vec<&Route> =
        table.routes().filter(|route| route.traffic() == Some(Traffic::Egress)).collect();
    let tunnel: Vec<String> = egress.settings.tunnel.patterns().collect();

    if !tunnel.is_empty() && !policy.has_tunnel_rule() {
        let message = "the policy has no `allow.tunnel`, so nobody reaches these hosts";
        warn("tunnel", message.to_owned(), "add `allow.tunnel if ...` for the callers that may");
    }
    for host in tunnel.iter().filter(|host| egress.opened.reach(host).is_some()) {
        let message = format!("`{host}` is opened, since a variable or an egress route names it");
        warn("tunnel", message, "take it out of `tunnel`, or out of those `hosts`");
    }
    if egress.opened.patterns().next().is_none() && tunnel.is_empty() {
        warn("listen", "the egress proxy reaches no host".to_owned(), "give a variable `hosts`");
    } else if routes.is_empty()
        && tunnel.is_empty()
        && !file.has_implicit_route
        && file.server_settings.store.is_none()
    {
        let remedy = "add `{uri: /*, plugins: {ezoidc: {}}}` to `routes`, without an upstream";
        warn("listen", "no route serves the egress proxy".to_owned(), remedy);
    }

    // A guarded route that has lost its upstream serves the proxy, and a broader one takes its requests.
    let serves_gateway = file.envoy().is_some_and(|it| it.listen.or(it.tls_listen).is_some());
    let is_narrow = |route: &&&Route| route.conditions.uris.iter().any(|uri| uri.text() != "/*");
    for route in routes
        .iter()
        .filter(|route| serves_gateway && route.conditions.hosts.is_empty())
        .filter(is_narrow)
    {
        let id = route.matched.id().map_or("", |id| id);
        let message = format!(
            "route `{id}` has no upstream, so it guards the egress proxy and not `envoy.listen`"
        );
        warn("listen", message, "give it `upstream`, or the third party's `hosts`");
    }
}
