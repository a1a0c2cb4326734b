//! Puts variables in the query, in place of the client's own parameters of those names.

use crate::base::secret::{MASK, Secret};
use crate::model::decision::RequestEdits;
use crate::model::request::{Http, ProxyKind};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use std::sync::Arc;

/// All but the unreserved characters of RFC 3986.
pub(super) const ESCAPED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
/// Envoy's default access log and its traces show this header in place of the path.
const ORIGINAL_PATH: &str = "x-envoy-original-path";

pub struct SecretParameter {
    name: Arc<str>,
    escaped: Secret,
}

impl SecretParameter {
    pub fn new(name: Arc<str>, value: &str) -> Self {
        Self { name, escaped: Secret::new(utf8_percent_encode(value, ESCAPED).to_string()) }
    }

    /// The size of the value in the query.
    pub fn size(&self) -> usize {
        self.escaped.expose().len()
    }
}

/// Returns `target` with the parameters, and keeps their values out of what describes the request.
pub(super) fn place(
    parameters: &[SecretParameter],
    target: &str,
    http: &Http,
    edits: &mut RequestEdits,
) -> String {
    let with = |value: fn(&SecretParameter) -> &str| {
        parameters.iter().fold(target.to_owned(), |target, parameter| {
            let name = utf8_percent_encode(&parameter.name, ESCAPED).to_string();
            appended(&without_any_spelling(&target, &parameter.name), &name, value(parameter))
        })
    };
    if let Some(forwarding) = &mut edits.forwarding {
        forwarding.described.iter_mut().for_each(|request| request.target = with(|_| MASK));
    } else if http.sent.proxy_kind == ProxyKind::HttpFilter && !http.sent.is_managed() {
        edits.set_header(ORIGINAL_PATH.into(), Secret::new(with(|_| MASK)));
    }
    with(|parameter| parameter.escaped.expose())
}

pub(super) fn appended(target: &str, name: &str, value: &str) -> String {
    let separator = match target.split_once('?') {
        None => "?",
        Some((_, "")) => "",
        Some(_) => "&",
    };
    format!("{target}{separator}{name}={value}")
}

/// A name as the most lenient servers read it. ASP.NET ignores case, and PHP drops leading spaces
/// and reads a dot or a space as `_`.
fn folded(name: &str) -> String {
    let name = name.replace('+', " ");
    let name = percent_decode_str(&name).decode_utf8_lossy();
    name.trim_start().to_lowercase().replace(['.', ' '], "_")
}

/// `target` without the parameters that a server may take for `name`. The others keep their bytes.
fn without_any_spelling(target: &str, name: &str) -> String {
    let Some((path, query)) = target.split_once('?') else { return target.to_owned() };
    let name = folded(name);
    let is_other = |pair: &&str| {
        let key = folded(pair.split('=').next().unwrap_or_default());
        // Many frameworks read `key[]` and `key[a]` as `key`.
        !key.strip_prefix(&name).is_some_and(|rest| rest.is_empty() || rest.starts_with('['))
    };
    // Some servers also end a parameter at `;`.
    let kept = query.split('&').filter_map(|pair| {
        let others: Vec<&str> = pair.split(';').filter(is_other).collect();
        (!others.is_empty()).then(|| others.join(";"))
    });
    format!("{path}?{}", kept.collect::<Vec<_>>().join("&"))
}
