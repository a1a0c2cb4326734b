//! Encodes a denial so that the proxy can relay it to the client.

use super::headers::client_lines;
use super::proxy::Proxy;
use crate::model::refusal::Refusal;
use crate::server::reply::Reply;
use axum::response::Response;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};

/// Carries the status meant for the client, when the proxy would not relay our HTTP status.
const STATUS: HeaderName = HeaderName::from_static("x-ezauthz-status");
/// Carries the body for nginx, which drops the body of our response.
const BODY: HeaderName = HeaderName::from_static("x-ezauthz-body");
const BODY_TYPE: HeaderName = HeaderName::from_static("x-ezauthz-type");
const MAX_NGINX_BODY_BYTES: usize = 32 << 10;

/// Adapts a plugin's response: a 1xx or 2xx becomes 403, so that it is not taken for an allow.
/// Fails if the proxy could not relay all its cookies.
pub fn fit(
    proxy: Proxy,
    response: &mut Refusal,
    reply_headers: &[(String, String)],
) -> Result<(), Refusal> {
    response.status = denying(response.status);
    client_lines(Some(proxy), response.headers.iter().chain(reply_headers)).map(drop)
}

fn denying(status: StatusCode) -> StatusCode {
    if status.is_informational() || status.is_success() { StatusCode::FORBIDDEN } else { status }
}

/// Builds the HTTP response for a denial. `proxy` is `None` if the URL names no known proxy.
pub fn encode(proxy: Option<Proxy>, Reply { status, headers, body }: Reply) -> Response {
    let (status, mut answer) = (denying(status), HeaderMap::new());
    for (name, line) in client_lines(proxy, headers.iter()).unwrap_or_default() {
        let _ = answer.try_append(name, line);
    }
    let is_passed_on = match proxy {
        Some(Proxy::Traefik | Proxy::Caddy | Proxy::Apisix) => true,
        Some(Proxy::Nginx) => status == StatusCode::UNAUTHORIZED,
        // To Envoy a 5xx is a failed call, which `failure_mode_allow` lets through.
        Some(Proxy::Envoy) | None => !status.is_server_error(),
    };
    if !is_passed_on || proxy == Some(Proxy::Nginx) {
        let _ = answer.try_insert(STATUS, status.as_u16().into());
    }
    let status_sent = if is_passed_on { status } else { StatusCode::FORBIDDEN };
    if proxy != Some(Proxy::Nginx) {
        return respond(status_sent, answer, body);
    }
    // nginx writes a redirect's body itself.
    if !status.is_redirection() {
        move_body(&body, &mut answer);
    }
    // With a body left unread, nginx would close its connection to us.
    respond(status_sent, answer, String::new())
}

/// Puts the body in a header, for nginx. Line breaks become spaces, which is harmless in JSON and
/// HTML.
fn move_body(body: &str, answer: &mut HeaderMap) {
    let line = Some(body).filter(|body| body.len() <= MAX_NGINX_BODY_BYTES).and_then(|body| {
        let text = body.replace(|c: char| c.is_ascii_control(), " ");
        HeaderValue::from_bytes(text.trim().as_bytes()).ok()
    });
    let kind = answer.remove(header::CONTENT_TYPE);
    for (name, line) in [(BODY, line), (BODY_TYPE, kind)] {
        let _ = line.map(|line| answer.try_insert(name, line));
    }
}

fn respond(status: StatusCode, headers: HeaderMap, body: String) -> Response {
    let mut response = Response::new(body.into());
    (*response.status_mut(), *response.headers_mut()) = (status, headers);
    response
}
