//! The `net.cidr_*` builtins. As in Go, an IPv4-mapped IPv6 address counts as the IPv4 address.

use super::call::{Builtin, Call, OrUndefined, Outcome, Stop, pure};
use crate::rego::{Value, value};
use ipnet::{IpNet, Ipv4Net};
use std::collections::BTreeSet;
use std::net::IpAddr;

const MAX_EXPANSION_BITS: u8 = 20;

pub const ALL: &[Builtin] = &[
    pure("net.cidr_is_valid", 1, |call| Ok(call.str(0).and_then(network).is_ok().into())),
    pure("net.cidr_contains", 2, |call| contains(call.str(0)?, call.str(1)?).map(Value::from)),
    // Rego v0's name for `net.cidr_contains`.
    pure("net.cidr_overlap", 2, |call| contains(call.str(0)?, call.str(1)?).map(Value::from)),
    pure("net.cidr_intersects", 2, |call| {
        let (one, other) = (network(call.str(0)?)?, network(call.str(1)?)?);
        Ok((one.contains(&other) || other.contains(&one)).into())
    }),
    pure("net.cidr_contains_matches", 2, contains_matches),
    pure("net.cidr_expand", 1, expand),
    pure("net.cidr_merge", 1, merge),
];

fn address(text: &str) -> Result<IpAddr, Stop> {
    text.parse().map(|address: IpAddr| address.to_canonical()).or_undefined()
}

fn network(text: &str) -> Result<IpNet, Stop> {
    let (address, bits) =
        text.split_once('/').filter(|(_, bits)| !bits.starts_with('+')).or_undefined()?;
    let network = IpNet::new(address.parse().or_undefined()?, bits.parse().or_undefined()?)
        .or_undefined()?
        .trunc();
    match (network, network.addr().to_canonical()) {
        (IpNet::V6(_), IpAddr::V4(mapped)) => {
            Ipv4Net::new(mapped, network.prefix_len().saturating_sub(96))
                .map(IpNet::V4)
                .or_undefined()
        }
        _ => Ok(network),
    }
}

fn contains(outer: &str, inner: &str) -> Result<bool, Stop> {
    let outer = network(outer)?;
    Ok(outer.contains(&address(inner).map(IpNet::from).or_else(|_| network(inner))?))
}

/// Implements `net.cidr_contains_matches`: the key pairs of each network and an entry it contains.
fn contains_matches(call: &mut Call<'_>) -> Outcome {
    fn entries(operand: &Value) -> Result<Vec<(Value, &str)>, Stop> {
        let all: Vec<(Value, &Value)> = match operand {
            Value::String(_) => vec![(operand.clone(), operand)],
            _ => value::entries(operand),
        };
        let texts = all.into_iter().map(|(key, item)| {
            Some((
                key,
                value::as_str(if let Value::Array(parts) = item { parts.first()? } else { item })?,
            ))
        });
        texts.collect::<Option<_>>().or_undefined()
    }
    let mut matches = BTreeSet::new();
    for (outer_key, outer) in entries(call.arg(0)?)? {
        call.context.check_time()?;
        for (inner_key, inner) in entries(call.arg(1)?)? {
            if contains(outer, inner)? {
                matches.insert(value::array([outer_key.clone(), inner_key]));
            }
        }
    }
    Ok(matches.into())
}

fn expand(call: &mut Call<'_>) -> Outcome {
    let network = network(call.str(0)?)?;
    if network.max_prefix_len() - network.prefix_len() > MAX_EXPANSION_BITS {
        return Err(Stop::Unsupported(
            "the network has more than a million addresses; see docs/reference/bounds.md",
        ));
    }
    let mut addresses = BTreeSet::new();
    for single in network.subnets(network.max_prefix_len()).or_undefined()? {
        call.context.check_time()?;
        addresses.insert(Value::from(single.addr().to_string()));
    }
    Ok(addresses.into())
}

/// Implements `net.cidr_merge`. An IPv4 address without a prefix length gets its classful one.
fn merge(call: &mut Call<'_>) -> Outcome {
    let parse = |item| {
        let text = value::as_str(item).or_undefined()?;
        let Ok(IpAddr::V4(address)) = address(text) else { return network(text) };
        let bits = match address.octets() {
            [..128, _, _, _] => 8,
            [128..192, _, _, _] => 16,
            _ => 24,
        };
        Ok(Ipv4Net::new(address, bits).or_undefined()?.into())
    };
    let networks = call.members(0)?.into_iter().map(parse).collect::<Result<Vec<IpNet>, Stop>>()?;
    // A network that merges with no other keeps its host bits.
    let written = |merged: IpNet| {
        let inside: Vec<_> = networks.iter().filter(|given| merged.contains(*given)).collect();
        Value::from(if let [only] = inside[..] { only } else { &merged }.to_string())
    };
    Ok(IpNet::aggregate(&networks).into_iter().map(written).collect::<BTreeSet<_>>().into())
}
