//! Builds URLs on the request's own site, for redirects and links.

use super::cookies::is_https;
use crate::model::request::Http;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

/// Characters to escape. Browsers drop white space from a URL, and read a backslash as a slash.
const UNSAFE: &AsciiSet = &CONTROLS.add(b' ').add(b'\\').add(b'"').add(b'<').add(b'>');

pub fn origin(http: &Http) -> String {
    let (scheme, port) = if is_https(http) { ("https", ":443") } else { ("http", ":80") };
    let authority = &http.sent.authority;
    format!("{scheme}://{}", authority.strip_suffix(port).unwrap_or(authority))
}

/// Turns `target` into a path that no browser resolves to another site (no open redirect).
pub fn local(target: &str) -> String {
    format!("/{}", utf8_percent_encode(target.trim_start_matches('/'), UNSAFE))
}

/// The URL to return to after login, in at most `room` bytes: the request's own, or else that
/// without its query, or else the root.
///
/// It includes the host only within `cookie_domain`, where the callback may be on another host.
pub fn way_back(http: &Http, cookie_domain: Option<&str>, room: usize) -> String {
    let is_within = |domain: &str| {
        http.host.strip_suffix(domain).is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
    };
    let origin = if cookie_domain.is_some_and(is_within) { origin(http) } else { String::new() };
    let targets = [http.sent.target.as_str(), http.sent.raw_path(), "/"];
    let mut addresses = targets.into_iter().map(|target| format!("{origin}{}", local(target)));
    addresses.find(|address| address.len() <= room).unwrap_or_else(|| "/".to_owned())
}
