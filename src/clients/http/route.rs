//! The connection pool's key: everything that two calls must have in common to share a connection.

use super::tls::Tls;
use super::{AllowedHosts, FetchError, allowed, invalid};
use crate::clients::dns::{Resolver, without_ports};
use reqwest::redirect::Policy;
use std::net::IpAddr;
use std::time::Duration;
use url::Url;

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
            is_direct: super::is_loopback(url),
            redirects: Redirects::Never,
            alias: None,
            tls: Tls::default(),
        }
    }

    /// Builds a client that keeps at most one idle connection.
    pub(super) async fn client(&self) -> Result<reqwest::Client, FetchError> {
        let mut builder = super::builder(self.is_direct)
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
