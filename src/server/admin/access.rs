//! Authentication for the Admin API.

use crate::base::cache::Key;
use crate::base::format::address;
use crate::base::format::text::strip_prefix_in_any_case;
use crate::config::Access;
use crate::control::writer::AdminError;
use http::request::Parts;
use http::{Method, header};

/// Authenticates the caller, and returns whether it is a read-only viewer. Keys in the query or in
/// a cookie are ignored, because logs and browsers keep those.
pub fn check(access: &Access, request: &Parts, takes_bearer: bool) -> Result<bool, AdminError> {
    let header =
        |name| request.headers.get(name).map(|value| String::from_utf8_lossy(value.as_bytes()));
    let bearer = header("authorization").filter(|_| takes_bearer);
    let bearer = bearer.as_deref().and_then(|text| strip_prefix_in_any_case(text, "bearer "));
    let given = header("x-api-key").as_deref().or(bearer).map(|key| Key::of(key.trim()));
    let refuse = |why| Err(AdminError::Unauthorized(why));
    match given {
        Some(_) if given == access.key => Ok(false),
        Some(_) if given == access.viewer_key => {
            let is_read = [Method::GET, Method::HEAD].contains(&request.method);
            if is_read { Ok(true) } else { refuse("invalid method for role viewer") }
        }
        _ if !access.is_key_required && is_local(request) => Ok(false),
        _ if !access.is_key_required => Err(AdminError::NotLocal),
        Some(_) => refuse("wrong apikey"),
        None => refuse("missing apikey"),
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
