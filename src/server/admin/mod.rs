//! The Admin API: APISIX's for objects, OPA's for modules and data, and our own for staff on call.

mod access;
mod apisix;
mod bodies;
mod generated;
mod listing;
pub mod on_call;
mod opa_data;
mod opa_policies;

mod request;

use super::decider::Decider;
use super::envoy::ads;
use super::transport::body;
use crate::base::diagnostic::Diagnostic;
use crate::control::writer::{AdminError, Writer};
use crate::model::refusal::Reason;
use crate::model::request::RequestId;
use axum::extract::{Request, State};
use axum::response::{IntoResponse, Response};
use axum::routing::any;
use http::{Method, StatusCode, header};
use request::status_of;
use request::{AdminRequest, AdminResponse, AdminResult, MAX_SEGMENTS, not_found};
use serde_json::json;
use std::net::SocketAddr;

use tokio::sync::watch;

const REQUEST_ID: &str = "x-request-id";
const APISIX: &str = "/apisix/admin";
const MAX_BODY_BYTES: usize = 16 << 20;

#[derive(Clone)]
struct Admin {
    node: on_call::Node,
    writer: Writer,
}

pub(super) fn routes(
    decider: Decider,
    writer: Writer,
    envoys: watch::Receiver<ads::Status>,
) -> axum::Router {
    let prefixes = [APISIX, on_call::PREFIX, "/v1/policies", "/v1/data"].into_iter();
    let paths =
        prefixes.flat_map(|prefix| ["", "/", "/{*rest}"].map(|end| format!("{prefix}{end}")));
    let routes = paths.fold(axum::Router::new(), |routes, path| routes.route(&path, any(handle)));
    routes.with_state(Admin { node: on_call::Node::new(decider, envoys), writer })
}

async fn handle(State(admin): State<Admin>, request: Request) -> Response {
    let is_apisix = request.uri().path().starts_with(APISIX);
    let is_delete =
        request.method() == Method::DELETE && !request.uri().path().starts_with(on_call::PREFIX);
    let given = request.headers().get(REQUEST_ID).and_then(|id| id.to_str().ok());
    let id = given.and_then(RequestId::adopt).unwrap_or_else(RequestId::generate);
    let AdminResponse(status, body) = match answer(admin, request, &id, is_apisix).await {
        Ok(answer) => answer,
        Err(error) if is_apisix => apisix::refusal(&error),
        Err(error) => opa_refusal(&error, is_delete),
    };
    let headers = [(header::CONTENT_TYPE, "application/json"), (header::CACHE_CONTROL, "no-store")];
    let version = Some([("x-api-version", "v3")]).filter(|_| is_apisix);
    let line_end = if body.is_empty() || body.ends_with('\n') { "" } else { "\n" };
    (status, headers, [(REQUEST_ID, id.as_str())], version, body + line_end).into_response()
}

async fn answer(admin: Admin, request: Request, id: &RequestId, is_apisix: bool) -> AdminResult {
    let settings = admin.node.snapshot().server_settings.clone();
    let (head, body) = request.into_parts();
    let off = || {
        not_found(
            "the Admin API is off; set `admin.key`, `admin.operator_key` or `admin.viewer_key`",
        )
    };
    let (access, view) = settings.admin.as_ref().zip(admin.writer.view()).ok_or_else(off)?;
    let peer = head.extensions.get::<SocketAddr>().copied();
    let is_on_call = head.uri.path().starts_with(on_call::PREFIX);
    let role = access::check(access, &head, !is_apisix).and_then(|role| {
        if is_on_call { Ok(role) } else { access::check_method(role, &head.method).map(|()| role) }
    });
    let role = role.inspect_err(|error| request::log_refusal(id, peer, error))?;
    let too_large = || Reason::TooLarge.because("the body is larger than 16 MiB");
    let body =
        body::read_whole(body, MAX_BODY_BYTES, too_large).await.map_err(AdminError::Unread)?;

    let segments = head.uri.path().split('/').filter(|segment| !segment.is_empty());
    let decoded =
        segments.map(|segment| percent_encoding::percent_decode_str(segment).decode_utf8());
    let path: Result<Vec<String>, _> = decoded.map(|segment| segment.map(Into::into)).collect();
    let path = path.ok().filter(|path| path.len() <= MAX_SEGMENTS);
    let path = path.ok_or_else(|| AdminError::bad("the path is not UTF-8, or is too deep"))?;
    let is_data = path.get(1).is_some_and(|api| api == "data");
    let query = url::form_urlencoded::parse(head.uri.query().unwrap_or_default().as_bytes());
    let request = AdminRequest {
        writer: admin.writer,
        view,
        method: if head.method == Method::HEAD { Method::GET } else { head.method.clone() },
        path: path.into_iter().skip(2).collect(),
        query: query.into_owned().collect(),
        headers: head.headers,
        body,
        role,
        peer,
        id: id.clone(),
    };
    if is_apisix {
        apisix::answer(request).await
    } else if is_on_call {
        on_call::answer(request, admin.node).await
    } else if request.view.compiled.broken().has_policies()
        && [Method::GET, Method::POST].contains(&request.method)
    {
        // Redaction needs compiled policies to know which modules and data hold secrets.
        Err(AdminError::BrokenPolicies)
    } else if is_data {
        opa_data::answer(request).await
    } else {
        opa_policies::answer(request).await
    }
}

fn opa_refusal(error: &AdminError, is_delete: bool) -> AdminResponse {
    let code = match status_of(error) {
        StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => "unauthorized",
        StatusCode::NOT_FOUND => "resource_not_found",
        status if status.is_server_error() => "internal_error",
        _ if is_delete => "invalid_operation",
        _ => "invalid_parameter",
    };
    let is_needed = is_delete && matches!(error, AdminError::Invalid(_));
    let message =
        format!("{}{error}", if is_needed { "it is still in use. Without it, " } else { "" });
    let mut body = vec![("code", json!(code)), ("message", json!(message))];
    if let AdminError::Invalid(diagnostics) = error {
        let errors = diagnostics.errors().map(|Diagnostic { location, message, remedy, .. }| {
            let file = location.file.strip_prefix("policies/").unwrap_or(&location.file);
            let location = json!({"file": file, "row": location.line, "col": 1});
            json!({"code": "rego_compile_error", "message": format!("{message}; {remedy}"), "location": location})
        });
        body.push(("errors", errors.collect()));
    }
    AdminResponse::json(status_of(error), &body.into_iter().collect())
}
