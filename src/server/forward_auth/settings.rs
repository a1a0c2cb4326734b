//! The settings that a proxy passes in our URL: `/forward-auth/PROXY;KEY=VALUE;KEY=VALUE`.
//!
//! They are in the path because a client cannot influence that segment. It could forge a header, or
//! a query: Envoy always sends the client's query, and Caddy does by default.

use super::headers::{OWN_PREFIX, is_hop_by_hop};
use super::proxy::Proxy;
use crate::model::refusal::Refusal;
use http::{HeaderName, Uri};
use percent_encoding::percent_decode_str;
use std::collections::HashMap;

const MAX_BYTES: usize = 8 << 10;
/// Response headers that are our own or the client's, so the proxy may not copy them upstream.
const NEVER_TAKEN: [&str; 2] = ["date", "set-cookie"];

#[derive(Debug)]
pub struct Settings {
    pub proxy: Proxy,
    /// The headers that the proxy copies from our response: lower-case names, and prefixes that end
    /// in `*`.
    taken: Vec<String>,
    pub sends_body: bool,
    pub takes_query: bool,
    /// `route` and `variables`, which mean the same as in Envoy's `context_extensions`.
    pub extensions: HashMap<String, String>,
}

impl Settings {
    pub fn parse(proxy: Proxy, uri: &Uri) -> Result<Self, Refusal> {
        Self::read(proxy, uri).map_err(|why| {
            Refusal::misconfigured(format!("in {}'s URL for ezauthz, {why}", proxy.name()))
        })
    }

    fn read(proxy: Proxy, uri: &Uri) -> Result<Self, String> {
        let segment = proxy.split(uri).0;
        if segment.len() > MAX_BYTES {
            return Err("the settings are longer than 8 KiB; list fewer headers".to_owned());
        }
        // Refuse a trailing path or query: a setting there would be ignored, and ignoring `route`
        // or `variables` could widen access.
        let (name, mut parts) = (proxy.name(), segment.split(';'));
        let has_query = proxy != Proxy::Envoy && uri.query().is_some_and(|query| !query.is_empty());
        if has_query || parts.next() != Some(name) {
            return Err(format!(
                "a path or a query follows the name; write settings as `{name};KEY=VALUE`, and for Caddy end the URL with `?`"
            ));
        }
        let mut given = HashMap::new();
        for setting in parts {
            let (key, text) = setting.split_once('=').ok_or("a setting has no `=`")?;
            let text = percent_decode_str(text).decode_utf8_lossy().into_owned();
            if given.insert(key.to_owned(), text).is_some() {
                return Err(format!("`{key}` is given twice; keep one"));
            }
        }
        let mut switch = |key, is_possible| match given.remove(key).as_deref() {
            None | Some("false") => Ok(false),
            Some("true") if is_possible => Ok(true),
            Some("true") => Err(format!("`{key}=true` is more than this proxy can do; remove it")),
            Some(_) => Err(format!("`{key}` must be `true` or `false`")),
        };
        let sends_body = switch("body", proxy.can_send_body())?;
        let takes_query = switch("query", proxy.can_change_query())?;
        let list = given.remove("headers").unwrap_or_default().to_ascii_lowercase();
        let taken = list.split(',').filter(|entry| !entry.is_empty());
        let taken = taken.map(|entry| checked(proxy, entry)).collect::<Result<_, _>>()?;
        if let Some(key) = given.keys().find(|key| !["route", "variables"].contains(&&***key)) {
            return Err(format!(
                "`{key}` is unknown; use `headers`, `body`, `query`, `route` or `variables`"
            ));
        }
        Ok(Self { proxy, taken, sends_body, takes_query, extensions: given })
    }

    /// The headers that the proxy takes by exact name, not by prefix.
    pub fn named(&self) -> impl Iterator<Item = &str> {
        self.taken.iter().map(String::as_str).filter(|entry| !entry.ends_with('*'))
    }

    /// Whether the upstream gets this header from our answer, and not from the client.
    pub fn takes(&self, name: &str) -> bool {
        !is_hop_by_hop(name) && self.taken.iter().any(|entry| covers(entry, name))
    }
}

fn covers(entry: &str, name: &str) -> bool {
    entry.strip_suffix('*').map_or(entry == name, |prefix| name.starts_with(prefix))
}

fn checked(proxy: Proxy, entry: &str) -> Result<String, String> {
    let name = entry.strip_suffix('*').unwrap_or(entry);
    if name.contains('*') || HeaderName::try_from(name).is_err() {
        Err(format!("`{entry}` in `headers` is not a name or a prefix"))
    } else if name != entry && !proxy.can_match_prefixes() {
        Err(format!(
            "`{entry}` in `headers` is a prefix, which this proxy cannot match; list names"
        ))
    } else if is_hop_by_hop(name)
        || NEVER_TAKEN.iter().chain([&OWN_PREFIX]).any(|never| covers(entry, never))
    {
        Err(format!("`{entry}` in `headers` covers a header of the answer itself; remove it"))
    } else {
        Ok(entry.to_owned())
    }
}
