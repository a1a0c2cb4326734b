//! Parses IP addresses in the forms that proxies and people write.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

/// `192.0.2.1` or `2001:db8::1`, with or without brackets, a zone such as `%eth0`, and a port.
/// The zone is dropped, and a missing port is 0.
pub fn parse_socket(text: &str) -> Option<SocketAddr> {
    let (host, port) = split_port(text.trim());
    let port = match port {
        None => 0,
        Some(digits) => digits.parse().ok().filter(|_| !digits.starts_with('+'))?,
    };
    Some(SocketAddr::new(parse_host(host)?, port))
}

/// Like [`parse_socket`], but drops the port and turns an IPv4-mapped address into IPv4.
pub fn parse(text: &str) -> Option<IpAddr> {
    parse_socket(text).map(|socket| socket.ip().to_canonical())
}

/// Parses an address that must not have a port.
pub fn parse_host(host: &str) -> Option<IpAddr> {
    let inner = host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
    let is_zone = |zone: &str| {
        !zone.is_empty()
            && zone.bytes().all(|it| it.is_ascii_alphanumeric() || b"-._~".contains(&it))
    };
    match (inner, inner.unwrap_or(host).split_once('%')) {
        (_, Some((address, zone))) => {
            address.parse::<Ipv6Addr>().ok().filter(|_| is_zone(zone)).map(IpAddr::V6)
        }
        (Some(address), None) => address.parse().ok().map(IpAddr::V6),
        (None, None) => host.parse().ok(),
    }
}

/// Splits off the port. An IPv6 address can have one only after brackets.
fn split_port(text: &str) -> (&str, Option<&str>) {
    match text.rsplit_once(':') {
        Some((host, port)) if host.ends_with(']') || !host.contains(':') => (host, Some(port)),
        _ => (text, None),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_usual_form_is_read() {
        for (text, want) in [
            (" 192.0.2.1 ", "192.0.2.1:0"),
            ("192.0.2.1:443", "192.0.2.1:443"),
            ("2001:DB8::1", "[2001:db8::1]:0"),
            ("2001:db8::1:443", "[2001:db8::1:443]:0"),
            ("[2001:db8::1]", "[2001:db8::1]:0"),
            ("[2001:db8::1]:443", "[2001:db8::1]:443"),
            ("fe80::1%eth0", "[fe80::1]:0"),
            ("[fe80::1%25en0.2]", "[fe80::1]:0"),
            ("[fe80::1%3]:443", "[fe80::1]:443"),
        ] {
            assert_eq!(parse_socket(text), want.parse().ok(), "{text}");
        }
        assert_eq!(parse("[::ffff:192.0.2.1]:1"), "192.0.2.1".parse().ok());
        let wrong = "unknown 192.0.2.1: 192.0.2.1:+1 192.0.2.1:65536 [192.0.2.1] 192.0.2.1%eth0 010.0.0.1 [::1 ::1] [::1]x ::1% ::1%a,b [[::1]]";
        for text in wrong.split(' ').chain([""]) {
            assert_eq!(parse_socket(text), None, "{text}");
        }
    }
}
