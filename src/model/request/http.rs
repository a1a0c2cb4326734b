//! A client's HTTP request: [`Incoming`] as the proxy describes it, and [`Http`] once validated.

use super::{RegexBudget, pairs};
use crate::base::format::{address, json};
use crate::model::refusal::{Reason, Refusal};
use bytes::Bytes;
use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};
use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap};
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, OnceLock};

/// The memory of a header, besides its text.
pub const HEADER_BYTES: usize = 128;

/// A request as the proxy describes it. Nothing in it has been checked.
#[derive(Clone, Debug, Default)]
pub struct Incoming {
    pub method: String,
    pub scheme: String,
    /// The host and port, as sent.
    pub authority: String,
    /// The path and query, as sent.
    pub target: String,
    /// Keyed by lower-case name, with repeated values joined.
    pub headers: HashMap<String, String>,
    /// The separate values of repeated headers, if the proxy keeps them apart.
    pub repeated: HashMap<String, Vec<String>>,
    pub body: Body,
    /// True if the proxy sent the body as text and it contains `!`, which Envoy substitutes for
    /// each byte that is not UTF-8.
    pub body_may_differ: bool,
    pub source: Peer,
    pub destination: Peer,
    /// Settings from the proxy's own configuration: Envoy's `context_extensions`.
    pub extensions: HashMap<String, String>,
    pub proxy_kind: ProxyKind,

    // The rest is only passed on to policies that expect all of Envoy's attributes.
    pub protocol: String,
    pub stream_id: String,
    pub size: i64,
    pub body_is_raw: bool,
    /// Seconds and nanoseconds.
    pub time: Option<(i64, i32)>,
    pub server_name: String,
    pub metadata: serde_json::Value,
    pub route_metadata: serde_json::Value,
}

/// The kind of proxy filter that sent the Check.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
pub enum ProxyKind {
    /// Envoy's HTTP filter, over gRPC.
    #[default]
    HttpFilter,
    /// Envoy's network filter. It describes the two ends of a connection, and nothing of HTTP.
    NetworkFilter,
    /// A forward-auth proxy. It calls in plain HTTP, determines `source` itself, and forwards the
    /// request on any reply with status 200.
    ForwardAuth,
}

/// One end of the client's connection to the proxy.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct Peer {
    pub address: Option<SocketAddr>,
    pub principal: String,
    pub service: String,
    pub certificate: String,
    pub labels: HashMap<String, String>,
}

/// Adds one header line to `Incoming::headers` and `Incoming::repeated`.
pub fn add_header(
    headers: &mut HashMap<String, String>,
    repeated: &mut HashMap<String, Vec<String>>,
    name: impl Into<String>,
    value: String,
) {
    let mut name = name.into();
    name.make_ascii_lowercase();
    match headers.get_mut(&name) {
        Some(joined) => {
            let separator = if name == "cookie" { "; " } else { "," };
            repeated.entry(name).or_insert_with(|| vec![joined.clone()]).push(value.clone());
            joined.extend([separator, &value]);
        }
        None => drop(headers.insert(name, value)),
    }
}

#[derive(Clone, Debug, Default)]
pub enum Body {
    /// The request has no body.
    #[default]
    Empty,
    /// The request has a body, but the proxy did not send it.
    Withheld,
    Partial(Bytes),
    Whole(Bytes),
}

impl Body {
    /// As much of the body as the proxy has sent.
    pub fn bytes(&self) -> &[u8] {
        if let Self::Whole(bytes) | Self::Partial(bytes) = self { bytes } else { &[] }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct ValidationSettings {
    pub allow_encoded_slashes: bool,
    /// How many entries at the end of X-Forwarded-For our own proxies wrote.
    pub trusted_hops: usize,
}

impl ValidationSettings {
    /// Whether a proxy stands before a managed Envoy, whose own entry is the first hop.
    pub fn is_behind_proxy(self) -> bool {
        self.trusted_hops > 1
    }
}

/// A validated request, whose host and path we and the upstream cannot interpret differently.
#[derive(Clone, Debug)]
pub struct Http {
    pub sent: Box<Incoming>,
    /// Lower case, without the port or a dot at its end.
    pub host: String,
    /// Decoded, with slashes merged and without the query. Empty for CONNECT and for a connection,
    /// and `*` for `OPTIONS *`.
    pub path: String,
    pub remote_addr: Option<IpAddr>,
    pub allows_encoded_slashes: bool,
    pub regex_budget: RegexBudget,
    /// The body, once it has been parsed.
    pub(super) fields: OnceLock<Result<Arc<serde_json::Value>, Refusal>>,
}

impl Incoming {
    pub fn validate(self: Box<Self>, validation: ValidationSettings) -> Result<Http, Refusal> {
        let bad = |message| Reason::BadRequest.because(message);
        let host = host_of(&self.authority).ok_or(bad("the host is not valid"))?;
        let path = match (self.method.as_str(), self.target.as_str()) {
            ("CONNECT", "") | ("OPTIONS", "*") => self.target.clone(),
            _ if self.proxy_kind == ProxyKind::NetworkFilter => String::new(),
            _ => path(self.raw_path(), validation.allow_encoded_slashes).map_err(bad)?,
        };
        let trusted_hops =
            if self.proxy_kind == ProxyKind::HttpFilter { validation.trusted_hops } else { 0 };
        let remote_addr = match trusted_hops.checked_sub(1) {
            None => self.source.address.map(|address| address.ip()),
            Some(skipped) => {
                let list = self.headers.get("x-forwarded-for");
                let entries = list.into_iter().flat_map(|list| list.rsplit(','));
                let entry = entries.map(str::trim).nth(skipped).ok_or_else(|| {
                    bad("X-Forwarded-For has too few entries").detail("check `authz.trusted_hops`")
                })?;
                let address = address::parse(entry);
                Some(address.ok_or(bad("X-Forwarded-For holds something other than an address"))?)
            }
        };
        Ok(Http {
            sent: self,
            host,
            path,
            remote_addr: remote_addr.map(|address| address.to_canonical()),
            allows_encoded_slashes: validation.allow_encoded_slashes,
            regex_budget: RegexBudget::default(),
            fields: OnceLock::new(),
        })
    }

    /// Estimates the memory overhead of splitting the path, query, headers and metadata into a
    /// policy's input.
    pub fn bytes_of_parts(&self) -> usize {
        let target = memchr::memchr2_iter(b'/', b'&', self.target.as_bytes()).count();
        let metadata = json::bytes_of(&self.metadata) + json::bytes_of(&self.route_metadata);
        json::FORM_FIELD_BYTES * target + 2 * (HEADER_BYTES * self.headers.len() + metadata)
    }

    /// Estimates the request's memory. Header values count three times, since they may also be in
    /// `repeated` and in a token.
    pub fn bytes_without_body(&self) -> usize {
        let maps = [&self.headers, &self.extensions, &self.source.labels, &self.destination.labels];
        let pairs = maps.into_iter().flatten().map(|(name, text)| name.len() + 3 * text.len());
        let lines: usize = self.repeated.values().map(Vec::len).sum();
        let texts = [&self.method, &self.authority, &self.target, &self.source.certificate];
        pairs.map(|text| HEADER_BYTES + text).chain(texts.map(String::len)).sum::<usize>()
            + HEADER_BYTES * lines
            + json::bytes_of(&self.metadata)
            + json::bytes_of(&self.route_metadata)
    }

    pub fn raw_path(&self) -> &str {
        self.target.split_once('?').map_or(&self.target, |(path, _)| path)
    }
}

impl Http {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.sent.headers.get(name).map(String::as_str)
    }

    /// The headers, without HTTP/2's pseudo-headers.
    pub fn headers(&self) -> impl Iterator<Item = (&str, &str)> {
        self.sent
            .headers
            .iter()
            .filter(|(name, _)| !name.starts_with(':'))
            .map(|(name, value)| (name.as_str(), value.as_str()))
    }

    /// Whether the client used HTTPS, as far as the proxy says.
    pub fn is_https(&self) -> bool {
        self.header("x-forwarded-proto").unwrap_or(&self.sent.scheme).eq_ignore_ascii_case("https")
    }

    pub fn header_values(&self, name: &str) -> Vec<&str> {
        match self.sent.repeated.get(name) {
            Some(values) => values.iter().map(String::as_str).collect(),
            None => self.header(name).into_iter().collect(),
        }
    }

    pub fn cookies(&self) -> impl Iterator<Item = (&str, &str)> {
        self.header("cookie").into_iter().flat_map(pairs::cookies)
    }

    pub fn cookie(&self, name: &str) -> Option<&str> {
        pairs::cookie(self.header("cookie")?, name)
    }

    /// The first decoded value of a parameter of the query.
    pub fn parameter(&self, name: &str) -> Option<Cow<'_, str>> {
        pairs::parameter(self.raw_query()?, name)
    }

    /// The decoded path, followed by `query` as it is.
    pub fn path_with(&self, query: Option<&str>) -> Cow<'_, str> {
        query.map_or(Cow::from(&self.path), |query| format!("{}?{query}", self.path).into())
    }

    pub fn path_parts(&self) -> impl Iterator<Item = &str> {
        self.path.trim_matches('/').split('/')
    }

    pub fn raw_query(&self) -> Option<&str> {
        self.sent.target.split_once('?').map(|(_, query)| query)
    }

    /// The decoded names and values of the query, in order.
    pub fn query(&self) -> url::form_urlencoded::Parse<'_> {
        url::form_urlencoded::parse(self.raw_query().unwrap_or_default().as_bytes())
    }

    pub fn query_by_name(&self) -> BTreeMap<String, Vec<String>> {
        let mut values: BTreeMap<String, Vec<String>> = BTreeMap::new();
        self.query()
            .into_owned()
            .for_each(|(name, value)| values.entry(name).or_default().push(value));
        values
    }
}

pub fn host_of(authority: &str) -> Option<String> {
    let (host, port) = match authority.rsplit_once(':') {
        Some((host, port)) if !port.ends_with(']') => (host, port),
        _ => (authority, ""),
    };
    let valid = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
        Some(address) => address.parse::<std::net::Ipv6Addr>().is_ok(),
        None => host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._~".contains(&byte)),
    };
    (valid && port.bytes().all(|byte| byte.is_ascii_digit()))
        .then(|| host.trim_end_matches('.').to_ascii_lowercase())
}

/// Refuses a rewritten path and query, if a client's would be refused.
pub fn validate_target(target: &str, allow_encoded_slashes: bool) -> Result<(), Refusal> {
    let raw = target.split('?').next().unwrap_or_default();
    path(raw, allow_encoded_slashes).map(drop).map_err(|why| Reason::BadRequest.because(why))
}

fn path(raw: &str, allow_encoded_slashes: bool) -> Result<String, &'static str> {
    if !raw.starts_with('/') || raw.contains('#') {
        return Err("the path must start with / and have no fragment");
    }
    for escape in raw.split('%').skip(1) {
        match escape.get(..2).filter(|digits| digits.bytes().all(|byte| byte.is_ascii_hexdigit())) {
            None => return Err("the path has a broken percent-escape"),
            Some("2f" | "2F") if !allow_encoded_slashes => {
                return Err("the path has an encoded slash");
            }
            Some(_) => {}
        }
    }
    let decoded = percent_decode_str(raw).decode_utf8().map_err(|_| "the path is not UTF-8")?;
    if decoded.bytes().any(|byte| matches!(byte, b'\0' | b'\\')) {
        return Err("the path has a backslash or NUL");
    }
    // Some servers drop `;...` from a segment before they resolve it.
    let is_dots =
        |segment: &[u8]| matches!(segment.split(|byte| *byte == b';').next(), Some(b"." | b".."));
    if decoded.as_bytes().split(|byte| *byte == b'/').any(is_dots) {
        return Err("the path has a dot segment");
    }
    if !decoded.contains("//") {
        return Ok(decoded.into_owned());
    }
    let mut merged = String::with_capacity(decoded.len());
    for c in decoded.chars() {
        if c != '/' || !merged.ends_with('/') {
            merged.push(c);
        }
    }
    Ok(merged)
}

/// Whether a lower-case header name is hop-by-hop, or frames or routes the message. Such a header
/// belongs to one connection, so it is never copied to another.
pub fn is_framing_header(name: &str) -> bool {
    ["connection", "content-length", "host", "keep-alive", "te", "transfer-encoding", "upgrade"]
        .contains(&name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ambiguous_paths_are_refused() {
        for raw in [
            "/a/../b",
            "/a/./b",
            "/a/..",
            "/a/%2e%2E/b",
            "/a/.%2e/b",
            "/a/..;x/b",
            "/a/..%3b/b",
            "/a/.;/b",
            "/a\\b",
            "/a%5cb",
            "/a%00",
            "/a\0",
            "/a%2f..%2fb",
            "/a%",
            "/a%zz",
            "/a%+1",
            "/%c0%ae",
            "a",
            "",
            "*",
            "/a#b",
        ] {
            assert!(path(raw, true).is_err() && path(raw, false).is_err(), "{raw}");
        }
        assert!(path("/a%2Fb", false).is_err());
    }

    #[test]
    fn paths_are_decoded_once_and_merged() {
        for (raw, want) in [
            ("/", "/"),
            ("//a///b/", "/a/b/"),
            ("/a%2F/b", "/a/b"),
            ("/%61%20%C3%A9+", "/a é+"),
            ("/%252e%252e", "/%2e%2e"),
            ("/.well-known/a..b/...", "/.well-known/a..b/..."),
        ] {
            assert_eq!(path(raw, true).as_deref(), Ok(want));
        }
    }

    #[test]
    fn hosts_lose_their_case_and_port() {
        for (authority, want) in [
            ("API.Example.com:8443", Some("api.example.com")),
            ("admin.example.:80", Some("admin.example")),
            ("[::1]:80", Some("[::1]")),
            ("[::1]", Some("[::1]")),
            ("a.example:80@b.example", None),
            ("b.example/.a.example", None),
            ("b.example:1:2", None),
        ] {
            assert_eq!(host_of(authority).as_deref(), want, "{authority}");
        }
    }

    #[test]
    fn the_client_is_counted_from_the_right() {
        let client = |trusted_hops, list: &str| {
            let headers = HashMap::from([("x-forwarded-for".to_owned(), list.to_owned())]);
            let source = Peer { address: Some(([192, 0, 2, 9], 1).into()), ..Peer::default() };
            let incoming = Incoming { target: "/".into(), headers, source, ..Incoming::default() };
            let screened = Box::new(incoming)
                .validate(ValidationSettings { trusted_hops, ..ValidationSettings::default() });
            screened.ok().map(|http| http.remote_addr.unwrap().to_string())
        };
        let list = "forged, 192.0.2.1:443,::ffff:192.0.2.2";
        assert_eq!(client(0, list).unwrap(), "192.0.2.9");
        assert_eq!(client(1, list).unwrap(), "192.0.2.2");
        assert_eq!(client(2, list).unwrap(), "192.0.2.1");
        assert_eq!((client(3, list), client(4, list)), (None, None));
    }
}
