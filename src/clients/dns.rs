//! DNS lookups through the system's resolver.

use super::blocking::{Calls, Sharing};
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::sync::LazyLock;

/// Resolves `host`. The caller must apply a timeout.
pub async fn look_up(host: &str) -> std::io::Result<Vec<IpAddr>> {
    static LOOKUPS: LazyLock<Calls<Vec<IpAddr>>> = LazyLock::new(|| Calls::new(Sharing::Current));
    if let Ok(address) = host.parse() {
        return Ok(vec![address]);
    }
    let (zone, name) = (host.split_once('.').map_or(host, |(_, zone)| zone), host.to_owned());
    let lookup = move || Ok((name, 0).to_socket_addrs()?.map(|found| found.ip()).collect());
    LOOKUPS.make(zone, host, lookup).await
}

/// Gives each address port 0, which reqwest replaces with the URL's port.
pub fn without_ports(addresses: &[IpAddr]) -> Vec<SocketAddr> {
    addresses.iter().map(|address| SocketAddr::new(*address, 0)).collect()
}

pub struct Resolver;

impl Resolve for Resolver {
    fn resolve(&self, name: Name) -> Resolving {
        Box::pin(async move {
            let found = look_up(name.as_str()).await?;
            Ok(Box::new(without_ports(&found).into_iter()) as Addrs)
        })
    }
}
