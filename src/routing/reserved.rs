//! Headers that an upstream may trust, because a client's copies never reach it.

use crate::decision::Upstream;
use crate::request::Http;
use crate::variables::{HEADER_PREFIX, Variable};
use std::borrow::Cow;
use std::collections::HashSet;

const PREFIXES: [&str; 2] = [HEADER_PREFIX, "x-consumer-"];
const IDENTITY: [&str; 6] = [
    "x-access-token",
    "x-credential-identifier",
    "x-id-token",
    "x-raw-id-token",
    "x-refresh-token",
    "x-userinfo",
];
/// Clients need these on other routes, so only a route that can set one removes it.
const PER_ROUTE: [&str; 2] = ["authorization", "cookie"];

pub struct Reserved(HashSet<String>);

/// Many servers read `x_name` as `x-name`.
fn dashed(name: &str) -> Cow<'_, str> {
    if name.contains('_') { name.replace('_', "-").into() } else { name.into() }
}

impl Reserved {
    pub fn new(variables: &[Variable]) -> Self {
        let named = variables.iter().filter_map(|variable| variable.header.as_deref());
        Self(
            named
                .filter(|name| !PER_ROUTE.contains(name))
                .chain(IDENTITY)
                .map(|name| dashed(name).into_owned())
                .collect(),
        )
    }

    pub fn strip(&self, http: &Http, upstream: &mut Upstream) {
        let sent = http.sent.headers.keys().filter(|name| {
            let name = dashed(name);
            PREFIXES.iter().any(|prefix| name.starts_with(prefix)) || self.0.contains(name.as_ref())
        });
        upstream.remove.extend(sent.cloned());
        // Envoy removes after it sets, so a header that we set would go too.
        upstream.remove.retain(|name| !upstream.set.iter().any(|(set, _)| **set == **name));
    }
}
