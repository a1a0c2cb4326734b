//! Encodes an allow as response headers, or refuses if the proxy could not apply all its edits.
//!
//! A proxy is configured to take certain headers from our response. For each, it drops the client's
//! copy and uses ours, if any. So omitting one removes it, and keeping one means echoing it.

use super::headers::client_lines;
use super::proxy::Proxy;
use super::request::OriginalRequest;
use super::settings::Settings;
use crate::model::decision::RequestEdits;
use crate::model::refusal::{Reason, Refusal};
use crate::model::request::pairs;
use http::{HeaderMap, HeaderName, HeaderValue};
use std::collections::HashSet;

const TARGET: &str = "x-ezauthz-target";
/// Unlike the other proxies, Envoy keeps the headers that we omit, and removes those listed here.
const ENVOY_REMOVALS: &str = "x-envoy-auth-headers-to-remove";

pub fn encode(
    settings: &Settings,
    client: &OriginalRequest,
    upstream: &RequestEdits,
    reply_headers: &[(String, String)],
) -> Result<HeaderMap, Refusal> {
    if !upstream.slot_requests.is_empty() {
        return Err(Refusal::misconfigured(
            "limit-conn must learn when a request ends, and forward-auth never does; use the proxy's own limit, or limit-req",
        ));
    }
    let mut answer = HeaderMap::new();
    set(settings, upstream, &mut answer)?;
    remove(settings, client, upstream, &mut answer)?;
    retarget(settings, client, upstream, &mut answer)?;
    let for_client = upstream.response_headers.iter().chain(reply_headers);
    // Skip headers that the proxy takes: it would send them to the upstream, not the client.
    let for_client = for_client.filter(|(name, _)| !settings.takes(&name.to_ascii_lowercase()));
    for (name, line) in client_lines(Some(settings.proxy), for_client)? {
        append(&mut answer, name.as_str(), line.as_bytes())?;
    }
    Ok(answer)
}

fn append(answer: &mut HeaderMap, name: &str, line: &[u8]) -> Result<(), Refusal> {
    let pair = HeaderName::try_from(name).ok().zip(HeaderValue::from_bytes(line).ok());
    pair.and_then(|(name, line)| answer.try_append(name, line).ok()).map(drop).ok_or_else(|| {
        Reason::HeaderError
            .because("a header cannot be attached")
            .detail(format!("`{name}` has a line break or control character"))
    })
}

fn remedy(settings: &Settings) -> String {
    let (name, list) = (settings.proxy.name(), settings.proxy.header_list());
    format!("add each to `headers` in {name}'s URL for ezauthz, and to {list}")
}

fn set(
    settings: &Settings,
    upstream: &RequestEdits,
    answer: &mut HeaderMap,
) -> Result<(), Refusal> {
    let names = upstream.set.iter().map(|(name, _)| &**name);
    let untaken: Vec<&str> = names.filter(|name| !settings.takes(name)).collect();
    if !untaken.is_empty() {
        let (names, remedy) = (untaken.join(", "), remedy(settings));
        return Err(Refusal::misconfigured(format!("the upstream must get {names}; {remedy}")));
    }
    for (name, text) in &upstream.set {
        answer.remove(&**name);
        append(answer, name, text.expose().as_bytes())?;
    }
    Ok(())
}

fn remove(
    settings: &Settings,
    client: &OriginalRequest,
    upstream: &RequestEdits,
    answer: &mut HeaderMap,
) -> Result<(), Refusal> {
    let unset = client.headers.keys().filter(|name| !answer.contains_key(*name));
    let (removed, kept): (Vec<&str>, Vec<&str>) = unset
        .map(HeaderName::as_str)
        .partition(|name| upstream.remove.iter().any(|removed| removed == name));
    if settings.proxy == Proxy::Envoy {
        // By default Envoy shows us few headers, so the client may have sent one that we never saw.
        let unseen = settings
            .named()
            .filter(|name| !client.headers.contains_key(*name) && !answer.contains_key(*name));
        let names = removed.into_iter().chain(unseen).collect::<Vec<_>>().join(",");
        return append(answer, ENVOY_REMOVALS, names.as_bytes());
    }
    let stuck: Vec<&str> = removed.into_iter().filter(|name| !settings.takes(name)).collect();
    if !stuck.is_empty() {
        let (names, remedy) = (stuck.join(", "), remedy(settings));
        return Err(Reason::BadRequest
            .because("the request has a header that may not be passed on")
            .detail(format!(
                "the upstream must not get {names}; if clients need to send that, {remedy}"
            )));
    }
    for name in kept.into_iter().filter(|name| settings.takes(name)) {
        // Most proxies take one line, or would join cookies with a comma.
        let lines: Vec<_> =
            client.headers.get_all(name).iter().map(HeaderValue::as_bytes).collect();
        append(answer, name, &lines.join(if name == "cookie" { &b"; "[..] } else { b"," }))?;
    }
    Ok(())
}

fn retarget(
    settings: &Settings,
    client: &OriginalRequest,
    upstream: &RequestEdits,
    answer: &mut HeaderMap,
) -> Result<(), Refusal> {
    let target = new_target(client, upstream);
    if target == client.target {
        return Ok(());
    } else if settings.takes_query {
        return append(answer, TARGET, target.as_bytes());
    }
    let remedy = if settings.proxy.can_change_query() {
        "set `query=true` and use $ezauthz_target, as examples/proxies/nginx does"
    } else {
        "this proxy cannot change a query"
    };
    let only_removes = parameters(&target).is_subset(&parameters(&client.target));
    Err(if upstream.query_set.is_empty() && only_removes {
        Reason::BadRequest
            .because("the request has a query parameter that may not be passed on")
            .detail(format!("a plugin removes a parameter; {remedy}"))
    } else {
        Refusal::misconfigured(format!("a policy or a variable sets a query parameter; {remedy}"))
    })
}

fn parameters(target: &str) -> HashSet<&str> {
    target.split_once('?').into_iter().flat_map(|(_, query)| query.split('&')).collect()
}

fn new_target(client: &OriginalRequest, upstream: &RequestEdits) -> String {
    let mut target = upstream.target.as_ref().unwrap_or(&client.target).clone();
    for (name, text) in &upstream.query_set {
        target = pairs::without_parameter(&target, name);
        let separator = if target.contains('?') { '&' } else { '?' };
        let (name, text) = pairs::escaped_parameter(name, text);
        target += &format!("{separator}{name}={text}");
    }
    upstream
        .query_remove
        .iter()
        .fold(target, |target, name| pairs::without_parameter(&target, name))
}
