//! Parsers for the values of settings: addresses, durations, log levels, hosts and so on.

use crate::base::format::setting_types::FromText;
use crate::base::format::yaml::parse_bool;
use crate::base::telemetry::logs;
use crate::policy::variables::{Header, HostPattern};
use std::fmt;
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::time::Duration;
use tracing::level_filters::LevelFilter;

/// Where a listener listens.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    Off,
    Tcp(SocketAddr),
    Unix(PathBuf),
}

impl Address {
    /// Whether only this machine can connect.
    pub fn is_local(&self) -> bool {
        match self {
            Self::Tcp(address) => address.ip().to_canonical().is_loopback(),
            Self::Off | Self::Unix(_) => true,
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Off => f.write_str("false"),
            Self::Tcp(address) => address.fmt(f),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

impl FromText for Address {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        const REMEDY: &str = "write `HOST:PORT`, `unix:PATH` or `false`";
        if parse_bool(text) == Some(false) {
            return Ok(Self::Off);
        } else if let Some(path) = text.strip_prefix("unix:") {
            let path = path.strip_prefix("//").unwrap_or(path);
            return if path.is_empty() { Err(REMEDY) } else { Ok(Self::Unix(path.into())) };
        }
        let text = match text.rsplit_once(':').ok_or(REMEDY)? {
            ("", port) => format!("0.0.0.0:{port}"),
            ("localhost", port) => format!("127.0.0.1:{port}"),
            _ => text.to_owned(),
        };
        text.to_socket_addrs().ok().and_then(|mut found| found.next()).map(Self::Tcp).ok_or(REMEDY)
    }
}

impl FromText for Duration {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        let (number, unit) =
            text.split_at(text.find(|c: char| c.is_ascii_alphabetic()).unwrap_or(text.len()));
        let seconds = [("ms", 0.001), ("", 1.0), ("s", 1.0), ("m", 60.0), ("h", 3600.0)]
            .into_iter()
            .find(|(name, _)| unit.eq_ignore_ascii_case(name));
        let seconds = seconds
            .zip(number.trim().parse::<f64>().ok())
            .map(|((_, scale), number)| scale * number);
        let seconds = seconds.filter(|seconds| (0.001..=86_400.0).contains(seconds));
        seconds
            .map(Self::from_secs_f64)
            .ok_or("write a time from 1ms to 24h, such as `250ms`, `30s` or `5m`")
    }
}

/// A cache lifetime. `None`, written as 0, disables caching.
pub struct Ttl(pub Option<Duration>);

impl FromText for Ttl {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        let is_zero = text.trim_end_matches(char::is_alphabetic) == "0";
        Ok(Self(if is_zero { None } else { Some(Duration::from_text(text)?) }))
    }
}

impl FromText for LevelFilter {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        logs::parse_level(text).ok_or("use `trace`, `debug`, `info`, `warn`, `error` or `disabled`")
    }
}

impl FromText for crate::token::Algorithm {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        let name = text.to_ascii_uppercase().replace("EDDSA", "EdDSA");
        crate::token::parse_algorithm(&name)
            .ok_or("use RS256, RS384, RS512, PS256, PS384, PS512, ES256, ES384, ES512 or EdDSA")
    }
}

impl FromText for Header {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        match parse_bool(text) {
            Some(false) => Ok(Self(None)),
            Some(true) => Err("name the header, or leave `header` out for the default"),
            None => Self::named(text),
        }
    }
}

/// An entry of a variable's `hosts`.
pub struct VariableHost(pub HostPattern);

impl FromText for VariableHost {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        HostPattern::or_any(text).map(Self)
    }
}

impl FromText for HostPattern {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        Self::new(text)
    }
}

/// A TCP port.
pub struct Port(pub u16);

impl FromText for Port {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        text.parse().ok().filter(|port| *port > 0).map(Self).ok_or("write a port from 1 to 65535")
    }
}
