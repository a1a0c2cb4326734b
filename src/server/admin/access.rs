//! Authentication for the Admin API.

use crate::base::cache::Key;
use crate::base::format::address;
use crate::base::format::text::strip_prefix_in_any_case;
use crate::config::{Access, KeyRole};
use crate::control::writer::AdminError;
use http::request::Parts;
use http::{Method, header};

/// Authenticates the caller, and returns the role of its key. Keys in the query or in a cookie are
/// ignored, because logs and browsers keep those.
pub fn check(access: &Access, request: &Parts, takes_bearer: bool) -> Result<KeyRole, AdminError> {
    let header =
        |name| request.headers.get(name).map(|value| String::from_utf8_lossy(value.as_bytes()));
    let bearer = header("authorization").filter(|_| takes_bearer);
    let bearer = bearer.as_deref().and_then(|text| strip_prefix_in_any_case(text, "bearer "));
    let given = header("x-api-key").as_deref().or(bearer).map(|key| Key::of(key.trim()));
    let refuse = |why| Err(AdminError::Unauthorized(why));
    match access.keys.iter().find(|(key, _)| Some(*key) == given) {
        Some((_, role)) => Ok(*role),
        None if !access.is_key_required && is_local(request) => Ok(KeyRole::Admin),
        None if !access.is_key_required => Err(AdminError::NotLocal),
        None if given.is_some() => refuse("wrong apikey"),
        None => refuse("missing apikey"),
    }
}

/// In APISIX's and OPA's APIs, only the admin's key may do more than read.
pub fn check_method(role: KeyRole, method: &Method) -> Result<(), AdminError> {
    match role {
        _ if [Method::GET, Method::HEAD].contains(method) => Ok(()),
        KeyRole::Admin => Ok(()),
        KeyRole::Operator => Err(AdminError::Unauthorized("invalid method for role operator")),
        KeyRole::Viewer => Err(AdminError::Unauthorized("invalid method for role viewer")),
    }
}

/// Whether the request names a loopback host and does not come from a web page. A page can make a
/// browser call loopback, even under the page's own host name (DNS rebinding).
fn is_local(request: &Parts) -> bool {
    let host = request.headers.get(header::HOST).and_then(|host| host.to_str().ok()?.parse().ok());
    let names = || request.uri.authority().into_iter().chain(&host).map(http::uri::Authority::host);
    let is_loopback = |name: &str| {
        name.eq_ignore_ascii_case("localhost")
            || address::parse_host(name).is_some_and(|ip| ip.is_loopback())
    };
    names().next().is_some()
        && names().all(is_loopback)
        && !request.headers.contains_key(header::ORIGIN)
        && request.headers.get("sec-fetch-site").is_none_or(|site| site == "none")
}
