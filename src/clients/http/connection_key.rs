//! The connection pool's key: everything that two calls must have in common to share a connection.

use super::call::{AllowedHosts, allowed};
use super::error::{FetchError, invalid};
use super::tls::Tls;
use crate::clients::dns::{Resolver, without_ports};
use reqwest::redirect::Policy;
use std::net::IpAddr;
use std::time::Duration;
use url::{Host, Url};

/// The limit for `http.send`, as in OPA.
const MAX_REDIRECTS: usize = 10;
const MAX_KEY_SET_REDIRECTS: usize = 3;
const IDLE_LIMIT: Duration = Duration::from_secs(90);
/// Bounds a connection attempt, which can outlast the call that began it.
const CONNECT_LIMIT: Duration = Duration::from_secs(60);

#[derive(PartialEq, Eq)]
pub struct ConnectionKey {
    /// The scheme, host and port.
    pub(super) service: String,
    /// Whether to bypass any configured proxy.
    pub is_direct: bool,
    pub(super) redirects: Redirects,
    /// An overriding TLS server name, and the addresses to connect to for it.
    pub(super) alias: Option<(String, Vec<IpAddr>)>,
    pub(super) tls: Tls,
}

#[derive(Clone, PartialEq, Eq)]
pub enum Redirects {
    Never,
    /// Follow any redirect except from https to http.
    NoDowngrade,
    To(AllowedHosts),
}

impl ConnectionKey {
    /// The default way to reach `url`: with the system's roots, and without redirects.
    pub fn to(url: &Url) -> Self {
        Self {
            service: url.origin().ascii_serialization(),
            is_direct: is_loopback(url),
            redirects: Redirects::Never,
            alias: None,
            tls: Tls::default(),
        }
    }

    /// Builds a client that keeps at most one idle connection.
    pub(super) async fn client(&self) -> Result<reqwest::Client, FetchError> {
        let mut builder = builder(self.is_direct)
            .pool_max_idle_per_host(1)
            .pool_idle_timeout(IDLE_LIMIT)
            .connect_timeout(CONNECT_LIMIT)
            .dns_resolver(Resolver)
            .redirect(self.redirects.clone().policy())
            .referer(false);
        if let Some((name, addresses)) = &self.alias {
            // No proxy, since it would resolve the name itself.
            builder = builder.resolve_to_addrs(name, &without_ports(addresses)).no_proxy();
        }
        self.tls.apply(builder).await?.build().map_err(invalid)
    }
}

impl Redirects {
    fn policy(self) -> Policy {
        match self {
            Self::Never => Policy::none(),
            Self::NoDowngrade => Policy::custom(|attempt| {
                let was_secure = attempt.previous().iter().any(|url| url.scheme() == "https");
                if attempt.previous().len() > MAX_KEY_SET_REDIRECTS
                    || (was_secure && attempt.url().scheme() != "https")
                {
                    attempt.error("too many redirects, or one from https to http")
                } else {
                    attempt.follow()
                }
            }),
            Self::To(hosts) => Policy::custom(move |attempt| {
                let host = attempt.url().host_str();
                if host.is_some_and(|host| allowed(&hosts, host).is_ok())
                    && attempt.previous().len() <= MAX_REDIRECTS
                {
                    attempt.follow()
                } else {
                    attempt.error("too many redirects, or one to a host outside `allow_net`")
                }
            }),
        }
    }
}

/// A client builder that bypasses proxies if `is_direct`. As in Go, loopback is always direct: a
/// proxy would see the credentials, and could not reach the address.
fn builder(is_direct: bool) -> reqwest::ClientBuilder {
    let builder =
        reqwest::Client::builder().user_agent(concat!("ezauthz/", env!("CARGO_PKG_VERSION")));
    if is_direct { builder.no_proxy() } else { builder }
}

/// A client builder for CLI commands, which make few calls. The server uses `exchange` instead.
pub fn builder_for(is_loopback: bool) -> reqwest::ClientBuilder {
    // A minimal container image may have no root certificates, which plain HTTP does not need.
    let (builder, has_roots) = (builder(is_loopback), reqwest::Client::builder().build().is_ok());
    if has_roots { builder } else { builder.tls_certs_only([]) }
}

pub fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        host => host == Some(Host::Domain("localhost")),
    }
}
