//! Sets of IP addresses.

use crate::base::format::address;
use crate::base::format::setting_types::{FromText, OneOrMany, Text};
use ipnet::{IpNet, Ipv4Net};
use std::net::IpAddr;

/// A set of IP networks, sorted and without overlaps.
#[derive(Clone, Debug)]
pub struct Addresses(Vec<IpNet>);

impl FromText for IpNet {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        let text = text.trim();
        let network = text.parse().ok().or_else(|| address::parse_host(text).map(Self::from));
        let network: Self =
            network.ok_or("write an address or a range, such as `192.0.2.1` or `2001:db8::/32`")?;
        // Convert an IPv4-mapped range to IPv4, as clients' addresses are.
        Ok(match (network.addr().to_canonical(), network.prefix_len().checked_sub(96)) {
            (IpAddr::V4(address), Some(length)) => {
                Ipv4Net::new(address, length).map_or(network, Self::V4)
            }
            _ => network,
        })
    }
}

impl FromIterator<IpNet> for Addresses {
    fn from_iter<I: IntoIterator<Item = IpNet>>(networks: I) -> Self {
        let mut merged = IpNet::aggregate(&networks.into_iter().collect());
        merged.sort_by_key(IpNet::network);
        Self(merged)
    }
}

impl From<OneOrMany<Text<IpNet>>> for Addresses {
    fn from(listed: OneOrMany<Text<IpNet>>) -> Self {
        listed.0.into_iter().map(|network| network.0).collect()
    }
}

impl Addresses {
    pub fn contains(&self, address: IpAddr) -> bool {
        let address = address.to_canonical();
        let below = self.0.partition_point(|network| network.network() <= address);
        let last = below.checked_sub(1).and_then(|last| self.0.get(last));
        last.is_some_and(|network| network.contains(&address))
    }
}
