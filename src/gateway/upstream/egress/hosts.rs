//! The sets of hosts that the egress proxy reaches.

use crate::policy::variables::HostPattern;
use std::collections::BTreeSet;
use std::net::IpAddr;

/// The addresses that a host may resolve to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    /// The operator has named the host exactly.
    AnyAddress,
    /// Only a wildcard matches the host, so the caller has chosen it.
    PublicAddresses,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Hosts {
    exact: BTreeSet<String>,
    /// What follows the `*` of each wildcard.
    suffixes: BTreeSet<String>,
}

impl Hosts {
    pub fn new<'a>(patterns: impl IntoIterator<Item = &'a HostPattern>) -> Self {
        let mut hosts = Self::default();
        for pattern in patterns.into_iter().map(HostPattern::text) {
            match pattern.strip_prefix('*') {
                Some(suffix) => hosts.suffixes.insert(suffix.to_owned()),
                None => hosts.exact.insert(pattern.to_owned()),
            };
        }
        hosts
    }

    /// `None` if `host`, which must be in lower case, is not in the set.
    pub fn reach(&self, host: &str) -> Option<Reach> {
        if self.exact.contains(host) {
            return Some(Reach::AnyAddress);
        }
        let dots = host.match_indices('.').filter(|(at, _)| *at > 0);
        let mut suffixes = dots.filter_map(|(at, _)| host.get(at..)).chain([""]);
        suffixes.any(|suffix| self.suffixes.contains(suffix)).then_some(Reach::PublicAddresses)
    }

    /// The hosts that are addresses. A client sends no SNI for those.
    pub fn addresses(&self) -> impl Iterator<Item = &str> {
        self.exact.iter().map(String::as_str).filter(|host| is_address(host))
    }

    pub fn patterns(&self) -> impl Iterator<Item = String> {
        self.exact.iter().cloned().chain(self.suffixes.iter().map(|suffix| format!("*{suffix}")))
    }
}

pub fn is_address(host: &str) -> bool {
    host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
}
