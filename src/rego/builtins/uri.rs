//! URI builtins. URIs are parsed as Go parses them, without normalization.

use super::bytes;
use super::call::{Builtin, Call, Outcome, Stop, pure, require};
use super::encoding::{UNRESERVED, unescape};
use crate::rego::{Value, value};
use percent_encoding::{AsciiSet, percent_encode};

const PATH: &AsciiSet = &UNRESERVED
    .remove(b'$')
    .remove(b'&')
    .remove(b'+')
    .remove(b',')
    .remove(b'/')
    .remove(b':')
    .remove(b';')
    .remove(b'=')
    .remove(b'@');

pub const ALL: &[Builtin] = &[
    pure("uri.is_valid", 1, |call| {
        Ok(call.str(0).is_ok_and(|text| !text.is_empty() && Uri::parse(text).is_ok()).into())
    }),
    pure("uri.parse", 1, parse),
];

/// The components of a URI, as written and not decoded.
#[derive(Default)]
pub struct Uri<'a> {
    scheme: &'a str,
    /// What follows the scheme if that is not a path, as in `mailto:a@b`.
    opaque: &'a str,
    /// The host, including the port.
    pub host: &'a str,
    path: &'a str,
    pub query: &'a str,
    fragment: &'a str,
}

impl<'a> Uri<'a> {
    pub fn parse(text: &'a str) -> Result<Self, Stop> {
        let (text, fragment) = text.split_once('#').unwrap_or((text, ""));
        require(!text.bytes().any(|byte| byte.is_ascii_control()) && !text.starts_with(':'))?;
        let is_scheme = |name: &str| {
            name.starts_with(|c: char| c.is_ascii_alphabetic())
                && name.bytes().all(|b| b.is_ascii_alphanumeric() || b"+-.".contains(&b))
        };
        let (scheme, rest) =
            text.split_once(':').filter(|(scheme, _)| is_scheme(scheme)).unwrap_or(("", text));
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let mut uri = Self { scheme, path: rest, query, fragment, ..Self::default() };
        if !rest.starts_with('/') && !scheme.is_empty() {
            (uri.opaque, uri.path) = (rest, "");
        } else if let Some(rest) =
            rest.strip_prefix("//").filter(|rest| !scheme.is_empty() || !rest.starts_with('/'))
        {
            let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
            let (user, host) = authority.rsplit_once('@').unwrap_or(("", authority));
            let allowed = |text: &str, more: &str| {
                text.chars().all(|c| {
                    c.is_ascii_alphanumeric() || "-._~!$&'()*+,;=:".contains(c) || more.contains(c)
                })
            };
            (uri.host, uri.path) = (host, path);
            let (name, port) = uri.name_and_port();
            let name_is_valid = match name.strip_prefix('[').and_then(|name| name.strip_suffix(']'))
            {
                Some(address) => {
                    let (address, zone) = address.split_once("%25").unwrap_or((address, "z"));
                    address.parse::<std::net::Ipv6Addr>().is_ok()
                        && !zone.is_empty()
                        && allowed(zone, "")
                }
                // In a host name, only `%` and non-ASCII bytes may be percent-encoded.
                None => {
                    allowed(&name.replace(|c: char| !c.is_ascii(), ""), "<>\"]%")
                        && unescape(name).is_ok()
                        && name.split('%').skip(1).all(|code| code.starts_with("25") || code >= "8")
                }
            };
            require(
                name_is_valid
                    && allowed(user, "%@")
                    && unescape(user).is_ok()
                    && port.bytes().all(|byte| byte.is_ascii_digit()),
            )?;
        } else {
            require(rest.split('/').next().is_none_or(|first| !first.contains(':')))?;
        }
        unescape(uri.path).and_then(|_| unescape(fragment)).map(|_| uri)
    }

    fn name_and_port(&self) -> (&'a str, &'a str) {
        self.host
            .rsplit_once(':')
            .filter(|(_, port)| !port.contains(']'))
            .unwrap_or((self.host, ""))
    }

    fn decoded_path(&self) -> String {
        unescape(self.path).map(|path| value::plain_text(&path)).unwrap_or_default()
    }

    fn default_escaping(&self) -> String {
        percent_encode(&bytes::of(&self.decoded_path()), PATH).to_string()
    }

    /// The path as written if it is validly escaped, and otherwise re-escaped.
    pub fn escaped_path(&self) -> String {
        let is_valid = self
            .path
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || "-._~!$&'()*+,;=:@[]%/".contains(c));
        if is_valid { self.path.to_owned() } else { self.default_escaping() }
    }

    /// Go's `RawPath`: the path as written, or empty if that equals the default escaping.
    fn raw_path(&self) -> &str {
        if self.path == self.default_escaping() { "" } else { self.path }
    }

    /// The URI in the JSON form of Go's `url.URL`.
    pub fn describe(&self) -> Outcome {
        let texts = [
            ("Scheme", &*self.scheme.to_lowercase()),
            ("Opaque", self.opaque),
            ("Host", self.host),
            ("RawPath", self.raw_path()),
            ("RawQuery", self.query),
            ("RawFragment", ""),
        ];
        let others = [
            ("Path", unescape(self.path)?),
            ("Fragment", unescape(self.fragment)?),
            ("User", Value::Null),
            ("ForceQuery", false.into()),
            ("OmitHost", false.into()),
        ];
        Ok(value::object(texts.map(|(key, text)| (key, text.into())).into_iter().chain(others)))
    }
}

fn parse(call: &mut Call<'_>) -> Outcome {
    let uri = Uri::parse(call.str(0)?)?;
    let ((name, port), path) = (uri.name_and_port(), uri.decoded_path());
    let bare = name.strip_prefix('[').and_then(|name| name.strip_suffix(']'));
    let fields = [
        ("scheme", uri.scheme.to_lowercase()),
        ("hostname", value::plain_text(&unescape(bare.unwrap_or(name))?)),
        ("port", port.to_owned()),
        (
            "raw_path",
            Some(uri.raw_path()).filter(|raw| !raw.is_empty()).unwrap_or(&path).to_owned(),
        ),
        ("path", path),
        ("raw_query", uri.query.to_owned()),
        ("fragment", value::plain_text(&unescape(uri.fragment)?)),
    ];
    Ok(value::object(fields.into_iter().filter(|(_, text)| !text.is_empty())))
}
