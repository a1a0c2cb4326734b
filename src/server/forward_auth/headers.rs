//! Says which headers pass between the client, the proxy and us.

use super::proxy::Proxy;
use crate::model::refusal::Refusal;
use crate::model::request::is_framing_header;
use http::{HeaderName, HeaderValue};

/// The prefix of the headers that pass only between us and the proxy.
pub const OWN_PREFIX: &str = "x-ezauthz-";

/// Whether the header is hop-by-hop, message framing or our own, and so is never passed on.
pub fn is_hop_by_hop(name: &str) -> bool {
    is_framing_header(name) || name == "trailer" || name.starts_with(OWN_PREFIX)
}

/// nginx would join `Set-Cookie` lines, so its shipped configuration has a variable for each.
const NGINX_COOKIES: usize = 32;

/// Converts headers meant for the client into our response's headers. Drops hop-by-hop ones, and
/// numbers the cookies for nginx.
pub fn client_lines<'a>(
    proxy: Option<Proxy>,
    headers: impl Iterator<Item = &'a (String, String)>,
) -> Result<Vec<(HeaderName, HeaderValue)>, Refusal> {
    let (mut lines, mut cookies) = (Vec::new(), 0);
    for (name, text) in headers {
        let mut name = name.to_ascii_lowercase();
        if is_hop_by_hop(&name) {
            continue;
        }
        if name == "set-cookie" && proxy == Some(Proxy::Nginx) {
            cookies += 1;
            name = format!("{OWN_PREFIX}cookie-{cookies}");
        }
        let line = HeaderValue::from_bytes(text.as_bytes());
        lines.extend(HeaderName::try_from(name).ok().zip(line.ok()));
    }
    if cookies > NGINX_COOKIES {
        return Err(Refusal::misconfigured(format!(
            "the reply sets {cookies} cookies, and nginx passes on {NGINX_COOKIES}; set fewer"
        )));
    }
    Ok(lines)
}
