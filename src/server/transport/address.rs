//! The address that a listener can really have on this system.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

/// Falls back from `[::]` to `0.0.0.0` on a system without IPv6.
pub fn usable(address: SocketAddr) -> SocketAddr {
    if address.ip() == Ipv6Addr::UNSPECIFIED && tokio::net::TcpSocket::new_v6().is_err() {
        return (Ipv4Addr::UNSPECIFIED, address.port()).into();
    }
    address
}
