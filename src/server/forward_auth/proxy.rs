//! The supported forward-auth proxies, and the headers and capabilities of each.

use crate::model::refusal::Refusal;
use http::Uri;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Proxy {
    Nginx,
    Traefik,
    Caddy,
    Apisix,
    Envoy,
}

/// The names of the headers in which a proxy describes the client's request. A field is `None` if
/// the proxy repeats that part in its own request line or `Host`.
pub struct RequestHeaderNames {
    pub method: Option<&'static str>,
    pub authority: Option<&'static str>,
    pub target: Option<&'static str>,
    pub scheme: &'static str,
    /// Holds a list of addresses. The proxy wrote the last, which is the one that we trust.
    pub address: &'static str,
}

fn after_path(uri: &Uri) -> &str {
    uri.path().strip_prefix(PATH).and_then(|rest| rest.strip_prefix('/')).unwrap_or_default()
}

impl Proxy {
    const ALL: [Self; 5] = [Self::Nginx, Self::Traefik, Self::Caddy, Self::Apisix, Self::Envoy];

    pub fn named_by(uri: &Uri) -> Option<Self> {
        let name = after_path(uri).split([';', '/']).next()?;
        Self::ALL.into_iter().find(|proxy| proxy.name() == name)
    }

    /// Splits the path after [`PATH`] into the proxy's name with its settings, and the client's
    /// path. Only Envoy appends that. For the others a setting may hold a slash, since nginx and
    /// Caddy cannot send `%2F`.
    pub fn split(self, uri: &Uri) -> (&str, &str) {
        let rest = after_path(uri);
        let end = rest.find('/').filter(|_| self == Self::Envoy);
        end.and_then(|end| rest.split_at_checked(end)).unwrap_or((rest, ""))
    }

    /// The refusal for a URL that names no known proxy.
    pub fn unnamed() -> Refusal {
        let names = Self::ALL.map(Self::name).join(", ");
        Refusal::misconfigured(format!(
            "the URL names no proxy; use {PATH}/NAME with one of {names}"
        ))
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Nginx => "nginx",
            Self::Traefik => "traefik",
            Self::Caddy => "caddy",
            Self::Apisix => "apisix",
            Self::Envoy => "envoy",
        }
    }

    pub fn request_header_names(self) -> RequestHeaderNames {
        match self {
            Self::Nginx => RequestHeaderNames {
                method: Some("x-original-method"),
                authority: Some("x-forwarded-host"),
                target: Some("x-original-uri"),
                scheme: "x-forwarded-proto",
                address: "x-real-ip",
            },
            Self::Traefik | Self::Caddy | Self::Apisix => RequestHeaderNames {
                method: Some("x-forwarded-method"),
                authority: Some("x-forwarded-host"),
                target: Some("x-forwarded-uri"),
                scheme: "x-forwarded-proto",
                address: "x-forwarded-for",
            },
            // Unless it has `use_remote_address`, Envoy's X-Forwarded-For is the client's own.
            Self::Envoy => RequestHeaderNames {
                method: None,
                authority: None,
                target: None,
                scheme: "x-forwarded-proto",
                address: "x-real-ip",
            },
        }
    }

    pub fn sets_request_id(self) -> bool {
        matches!(self, Self::Nginx | Self::Envoy)
    }

    pub fn can_send_body(self) -> bool {
        matches!(self, Self::Traefik | Self::Apisix | Self::Envoy)
    }

    /// Whether the proxy can take headers from our response by name prefix.
    pub fn can_match_prefixes(self) -> bool {
        matches!(self, Self::Traefik | Self::Envoy)
    }

    pub fn can_change_query(self) -> bool {
        self == Self::Nginx
    }

    /// The proxy's setting that lists the headers to take from our response, for error messages.
    pub fn header_list(self) -> &'static str {
        match self {
            Self::Nginx => "the `auth_request_set` and `proxy_set_header` lines",
            Self::Traefik => "`authResponseHeadersRegex`",
            Self::Caddy => "the `import take` lines",
            Self::Apisix => "`upstream_headers`",
            Self::Envoy => "`allowed_upstream_headers`",
        }
    }
}

pub const PATH: &str = "/forward-auth";
