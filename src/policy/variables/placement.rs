//! Where a variable may be injected: its header and form, its hosts, and a route's list of
//! variables.

use crate::model::request::is_framing_header;
use crate::rego::{Value, value};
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

/// An `as` field: how a value is written into a request.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Form {
    /// The value is the whole header.
    #[default]
    Header,
    Bearer,
    /// The value is the password of HTTP Basic.
    Basic {
        user: Arc<str>,
    },
    Query {
        name: Arc<str>,
    },
    /// The value is AWS credentials in JSON, with which the request is signed again.
    AwsSigV4,
}

impl Form {
    pub const REMEDY: &str = "write `bearer`, `aws_sigv4`, `{basic: USER}` or `{query: NAME}`";

    /// A form that is written as one word.
    pub fn named(word: &str) -> Result<Self, &'static str> {
        match word {
            "bearer" => Ok(Self::Bearer),
            "aws_sigv4" => Ok(Self::AwsSigV4),
            _ => Err(Self::REMEDY),
        }
    }

    /// The user may be empty, as it is for Azure DevOps.
    pub fn basic(user: &str) -> Result<Self, &'static str> {
        if user.chars().any(|c| c == ':' || c.is_control()) {
            return Err("write the user alone, without `:`; the variable's value is the password");
        }
        Ok(Self::Basic { user: user.into() })
    }

    pub fn query(name: &str) -> Result<Self, &'static str> {
        let is_plain = |b: u8| b.is_ascii_alphanumeric() || b"-_.~$[]".contains(&b);
        if name.is_empty() || !name.bytes().all(is_plain) {
            return Err("write the parameter's name, of letters, digits and `-_.~$[]`");
        }
        Ok(Self::Query { name: name.into() })
    }

    pub(super) fn from_literal(literal: &Value) -> Result<Self, &'static str> {
        if let Some(word) = value::as_str(literal) {
            return Self::named(word);
        }
        let mut fields = value::fields(literal);
        let only = fields.next().filter(|_| fields.next().is_none());
        match only.and_then(|(key, text)| value::as_str(key).zip(value::as_str(text))) {
            Some(("basic", user)) => Self::basic(user),
            Some(("query", name)) => Self::query(name),
            _ => Err(Self::REMEDY),
        }
    }

    /// The header that this form writes for `variable`, whose `header` field is `given`.
    pub(super) fn header(
        &self,
        variable: &str,
        given: Option<&Header>,
    ) -> Result<Header, &'static str> {
        match (self, given) {
            (Self::Header, None) => Ok(Header::default_for(variable)),
            (Self::Query { .. }, None) => Ok(Header(None)),
            (_, None) => Ok(Header(Some("authorization".into()))),
            (Self::Header, Some(given))
            | (Self::Bearer | Self::Basic { .. }, Some(given @ Header(Some(_)))) => {
                Ok(given.clone())
            }
            (_, Some(Header(None))) => {
                Err("`header: false` keeps a variable off every request; remove it, or `as`")
            }
            (Self::Query { .. }, _) => Err("the value goes in the query; remove `header`"),
            (Self::AwsSigV4, _) => Err("the signature goes in `Authorization`; remove `header`"),
        }
    }
}

/// The fields that say where a secret may go, as far as they are given.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Placement {
    pub header: Option<Header>,
    pub form: Option<Form>,
    pub hosts: Option<Vec<HostPattern>>,
    pub scrub: Option<bool>,
}

impl Placement {
    /// These fields are fixed at load, so no caller can affect them.
    pub(super) const FIELDS: [&str; 4] = ["header", "as", "hosts", "scrub"];

    /// The names of the fields that are given.
    pub(super) fn given(&self) -> Vec<&'static str> {
        let Self { header, form, hosts, scrub } = self;
        let given = [header.is_some(), form.is_some(), hosts.is_some(), scrub.is_some()];
        Self::FIELDS.into_iter().zip(given).filter_map(|(field, is)| is.then_some(field)).collect()
    }

    /// Sets one of [`Self::FIELDS`] to a definition's literal.
    pub(super) fn set(&mut self, field: &str, literal: &Value) -> Result<(), &'static str> {
        let text = |literal| value::as_str(literal).unwrap_or_default();
        match (field, literal) {
            ("header", Value::Bool(false)) => self.header = Some(Header(None)),
            ("header", name) => self.header = Some(Header::named(text(name))?),
            ("as", form) => self.form = Some(Form::from_literal(form)?),
            ("scrub", Value::Bool(flag)) => self.scrub = Some(*flag),
            ("scrub", _) => return Err("write true or false"),
            (_, hosts) => {
                let listed = matches!(hosts, Value::Array(_) | Value::Set(_));
                let hosts = value::items(hosts).chain(Some(hosts).filter(|_| !listed));
                let hosts = hosts.map(|host| HostPattern::or_any(text(host)));
                self.hosts = Some(hosts.collect::<Result<_, _>>()?);
            }
        }
        Ok(())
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
