//! Reserved headers: an upstream may trust them, because the client's copies are always stripped.

use crate::gateway::chain::ConsumerPlugins;
use crate::gateway::chain::headers::{AppendedHeader, dashed};
use crate::gateway::plugins::oidc;
use crate::model::decision::RequestEdits;
use crate::model::request::{Http, Incoming, pairs};
use crate::policy::variables::{HEADER_PREFIX, Variable};
use std::collections::BTreeSet;
use std::sync::OnceLock;

/// Not reserved globally, since clients need them on other routes. Only a route that can set one
/// strips it.
const PER_ROUTE: [&str; 2] = ["authorization", "cookie"];

pub struct Reserved {
    /// The headers that variables and logins set.
    own: BTreeSet<String>,
    /// The headers that consumers' and groups' plugins set, computed on first use in each snapshot.
    of_consumers: OnceLock<BTreeSet<String>>,
}

/// Removes the headers that identify a consumer, so that no route or plugin trusts a forged one.
/// Returns their names.
pub fn take_consumer_headers(incoming: &mut Incoming) -> Vec<String> {
    let names_one =
        |name: &str| name.starts_with("x-consumer-") || name == "x-credential-identifier";
    let taken =
        incoming.headers.extract_if(|name, _| name.starts_with('x') && names_one(&dashed(name)));
    taken.map(|(name, _)| name).inspect(|name| drop(incoming.repeated.remove(name))).collect()
}

/// Strips login cookies from the upstream request, since the upstream could use them to impersonate
/// the user. Every route of a site receives them, so they are recognized by value, not by name.
fn hide_cookies(http: &Http, upstream: &mut RequestEdits) {
    if http.header("cookie").is_some_and(|header| header.contains(oidc::COOKIE_MARK)) {
        upstream.edit_cookies(http, |header| {
            pairs::without_cookies(header, |text| text.starts_with(oidc::COOKIE_MARK))
        });
    }
}

impl Reserved {
    pub fn new(variables: &[Variable]) -> Self {
        let named = variables.iter().filter_map(|variable| variable.header.as_deref());
        let own = named.filter(|name| !PER_ROUTE.contains(name)).chain(oidc::IDENTITY_HEADERS);
        Self {
            own: own.map(|name| dashed(name).into_owned()).collect(),
            of_consumers: OnceLock::new(),
        }
    }

    /// Runs before the chain. Hides session cookies and forged copies of consumers' headers, so
    /// that no plugin passes them to a policy or another service.
    pub fn hide(&self, http: &Http, consumers: &ConsumerPlugins, upstream: &mut RequestEdits) {
        hide_cookies(http, upstream);
        let reserved = (self.of_consumers)
            .get_or_init(|| consumers.reserved_headers().map(str::to_owned).collect());
        if !reserved.is_empty() {
            let forged = http.headers().filter(|(name, _)| reserved.contains(&*dashed(name)));
            forged.for_each(|(name, _)| upstream.remove_client_header(name));
        }
    }

    /// Runs after the chain. Strips the client's reserved headers, and finalizes the header edits.
    pub fn strip(
        &self,
        http: &Http,
        appended_headers: Vec<AppendedHeader>,
        upstream: &mut RequestEdits,
    ) {
        hide_cookies(http, upstream);
        // Also strip `x_role` when a plugin sets or removes `x-role`: upstreams may conflate them.
        let set = || upstream.set.iter().map(|(name, _)| &**name);
        let ours = || set().chain(upstream.remove.iter().map(String::as_str));
        let is_lookalike = |sent: &str| {
            ours().any(|name| {
                name.len() == sent.len() && name != sent && dashed(name) == dashed(sent)
            })
        };
        let is_reserved = |name: &str| name.starts_with(HEADER_PREFIX) || self.own.contains(name);
        let sent = http.headers().map(|(name, _)| name);
        let sent = sent.filter(|name| is_reserved(&dashed(name)) || is_lookalike(name));
        let sent: Vec<String> = sent.map(str::to_owned).collect();
        upstream.remove.extend(sent);
        appended_headers.into_iter().for_each(|appended| appended.drop_client_value(upstream));
        upstream.remove.sort_unstable();
        upstream.remove.dedup();
        // Envoy removes after it sets, so a header that we set would go too.
        upstream.remove.retain(|name| !upstream.set.iter().any(|(set, _)| **set == **name));
    }
}
