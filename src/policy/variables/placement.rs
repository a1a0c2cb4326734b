//! Where a variable may be injected: its header, its hosts, and a route's list of variables.

use crate::model::request::is_framing_header;
use std::sync::Arc;

pub const HEADER_PREFIX: &str = "x-ezoidc-";

/// A `header` field: a lower-case name, or `None` for `header: false`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Header(pub Option<Arc<str>>);

impl Header {
    pub fn named(name: &str) -> Result<Self, &'static str> {
        let name = http::HeaderName::try_from(name)
            .map_err(|_| "use letters, digits and `-`, or `false` for no header")?;
        if is_framing_header(name.as_str()) || name == "expect" || name == "proxy-connection" {
            return Err("the proxy owns this header; choose another");
        }
        Ok(Self(Some(name.as_str().into())))
    }

    pub fn default_for(variable: &str) -> Self {
        let letters = variable
            .chars()
            .map(|c| if c.is_ascii_alphanumeric() { c.to_ascii_lowercase() } else { '-' });
        Self(Some(HEADER_PREFIX.chars().chain(letters).collect::<String>().into()))
    }
}

/// A host name, or `*.domain`, which matches every subdomain at any depth.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HostPattern(String);

impl HostPattern {
    pub fn new(pattern: &str) -> Result<Self, &'static str> {
        let name = pattern.strip_prefix("*.").unwrap_or(pattern);
        let address = pattern.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
        let is_label = |label: &str| {
            !label.is_empty()
                && label.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_".contains(&b))
        };
        if name.split('.').all(is_label)
            || address.is_some_and(|address| address.parse::<std::net::Ipv6Addr>().is_ok())
        {
            Ok(Self(pattern.to_ascii_lowercase()))
        } else {
            Err(
                "write a host such as `api.example.com` or `*.example.com`, without scheme, port or path",
            )
        }
    }

    /// Like `new`, but also accepts a bare `*`, which only a variable's `hosts` allows.
    pub fn or_any(pattern: &str) -> Result<Self, &'static str> {
        if pattern == "*" { Ok(Self(pattern.to_owned())) } else { Self::new(pattern) }
    }

    pub fn text(&self) -> &str {
        &self.0
    }

    /// `host` must be in lower case.
    pub fn matches(&self, host: &str) -> bool {
        Self::text_matches(&self.0, host)
    }

    /// Like [`Self::matches`], for a pattern that is kept as its [`Self::text`].
    pub fn text_matches(pattern: &str, host: &str) -> bool {
        match pattern.strip_prefix('*') {
            Some("") => true,
            Some(domain) => host.strip_suffix(domain).is_some_and(|below| !below.is_empty()),
            None => pattern == host,
        }
    }
}

/// A route's list of variables: names, and prefixes that end in `*`.
#[derive(Clone, Debug)]
pub enum Names {
    /// The route has no list.
    All,
    Only(Vec<String>),
}

impl Names {
    pub fn include(&self, name: &str) -> bool {
        matches!(self, Self::All) || self.list(name)
    }

    /// Whether a list explicitly matches `name`. Unlike `include`, false for `All`.
    pub fn list(&self, name: &str) -> bool {
        let Self::Only(patterns) = self else { return false };
        patterns.iter().any(|pattern| {
            pattern.strip_suffix('*').map_or(pattern == name, |prefix| name.starts_with(prefix))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wildcard_covers_only_hosts_below_its_domain() {
        let pattern = HostPattern::new("*.Example.com").unwrap();
        let hosts = [
            "a.example.com",
            "a.b.example.com",
            "example.com",
            ".example.com",
            "badexample.com",
            "a.example.com.evil",
        ];
        assert_eq!(
            hosts.map(|host| pattern.matches(host)),
            [true, true, false, false, false, false]
        );
        for wrong in ["*", "*example.com", "a.*.com", "https://a.com", "a.com:443", "a.com/", ""] {
            assert!(HostPattern::new(wrong).is_err(), "{wrong}");
        }
    }

    #[test]
    fn header_names() {
        assert_eq!(
            Header::default_for("Deploy/API_key.é").0.unwrap().as_ref(),
            "x-ezoidc-deploy-api-key--"
        );
        assert_eq!(Header::named("X-Api-Key").unwrap().0.unwrap().as_ref(), "x-api-key");
        for wrong in ["", "a b", "a\r\nb", ":path", "Host", "content-length"] {
            assert!(Header::named(wrong).is_err(), "{wrong}");
        }
    }
}
