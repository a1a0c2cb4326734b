//! The Admin API: APISIX's for objects, and OPA's for modules and data.

mod access;
mod apisix;
mod bodies;
mod generated;
mod opa_data;
mod opa_policies;
mod redact;

mod listing;

use super::transport::body;
use crate::base::diagnostic::Diagnostic;
use crate::config::Snapshot;
use crate::control::writer::{AdminError, Editor, View, WriteResult};
use crate::model::refusal::Reason;
use crate::model::request::RequestId;
use crate::store::Change;
use axum::extract::{Request, State};
use axum::response::{IntoResponse, Response};
use axum::routing::any;
use bytes::Bytes;
use http::{HeaderMap, Method, StatusCode, header};
use serde_json::{Value, json};
use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use tokio::sync::watch;

const REQUEST_ID: &str = "x-request-id";
const APISIX: &str = "/apisix/admin";
const MAX_BODY_BYTES: usize = 16 << 20;
/// The most segments in a path. Data cannot nest deeper than this.
const MAX_SEGMENTS: usize = 64;

#[derive(Clone)]
struct Admin {
    snapshots: watch::Receiver<Arc<Snapshot>>,
    editor: Editor,
}

/// An authenticated Admin API request.
struct Call {
    editor: Editor,
    view: View,
    method: Method,
    /// The decoded path segments after the API's prefix.
    path: Vec<String>,
    query: HashMap<String, String>,
    headers: HeaderMap,
    body: Bytes,
    is_viewer: bool,
    peer: Option<SocketAddr>,
    id: RequestId,
}

/// A response: its status, and a body that is JSON or empty.
struct Answer(StatusCode, String);

type Answered = Result<Answer, AdminError>;

impl Answer {
    fn json(status: StatusCode, body: &Value) -> Self {
        Self(status, body.to_string())
    }
}

pub fn routes(snapshots: watch::Receiver<Arc<Snapshot>>, editor: Editor) -> axum::Router {
    let prefixes = [APISIX, "/v1/policies", "/v1/data"].into_iter();
    let paths =
        prefixes.flat_map(|prefix| ["", "/", "/{*rest}"].map(|end| format!("{prefix}{end}")));
    let routes = paths.fold(axum::Router::new(), |routes, path| routes.route(&path, any(handle)));
    routes.with_state(Admin { snapshots, editor })
}

async fn handle(State(admin): State<Admin>, request: Request) -> Response {
    let is_apisix = request.uri().path().starts_with(APISIX);
    let is_delete = request.method() == Method::DELETE;
    let given = request.headers().get(REQUEST_ID).and_then(|id| id.to_str().ok());
    let id = given.and_then(RequestId::adopt).unwrap_or_else(RequestId::generate);
    let Answer(status, body) = match answer(admin, request, &id, is_apisix).await {
        Ok(answer) => answer,
        Err(refused) if is_apisix => apisix::refusal(&refused),
        Err(refused) => opa_refusal(&refused, is_delete),
    };
    let headers = [(header::CONTENT_TYPE, "application/json"), (header::CACHE_CONTROL, "no-store")];
    let version = Some([("x-api-version", "v3")]).filter(|_| is_apisix);
    let line_end = if body.is_empty() { "" } else { "\n" };
    (status, headers, [(REQUEST_ID, id.as_str())], version, body + line_end).into_response()
}

async fn answer(admin: Admin, request: Request, id: &RequestId, is_apisix: bool) -> Answered {
    let (server_settings, (head, body)) =
        (admin.snapshots.borrow().server_settings.clone(), request.into_parts());
    let off = || not_found("the Admin API is off; set `admin.key`");
    let (access, view) = server_settings.admin.as_ref().zip(admin.editor.view()).ok_or_else(off)?;
    let peer = head.extensions.get::<SocketAddr>().copied();
    let is_viewer = access::check(access, &head, !is_apisix).inspect_err(|refused| {
        let peer = peer.map(tracing::field::display);
        tracing::warn!(request_id = id.as_str(), remote_addr = peer, error = %refused, "refused a call of the Admin API");
    })?;
    let too_large = || Reason::TooLarge.because("the body is larger than 16 MiB");
    let body = body::read_whole(body, MAX_BODY_BYTES, too_large).await.map_err(|refusal| {
        AdminError::Because(refusal.reason.status(), refusal.summary().to_owned())
    })?;

    let segments = head.uri.path().split('/').filter(|segment| !segment.is_empty());
    let decoded =
        segments.map(|segment| percent_encoding::percent_decode_str(segment).decode_utf8());
    let path: Result<Vec<String>, _> = decoded.map(|segment| segment.map(Into::into)).collect();
    let mut path = path.ok().filter(|path| path.len() <= MAX_SEGMENTS);
    let path =
        path.as_mut().ok_or_else(|| AdminError::bad("the path is not UTF-8, or is too deep"))?;
    let is_data = path.get(1).is_some_and(|api| api == "data");
    let query = url::form_urlencoded::parse(head.uri.query().unwrap_or_default().as_bytes());
    let call = Call {
        editor: admin.editor,
        view,
        method: if head.method == Method::HEAD { Method::GET } else { head.method.clone() },
        path: path.drain(..).skip(2).collect(),
        query: query.into_owned().collect(),
        headers: head.headers,
        body,
        is_viewer,
        peer,
        id: id.clone(),
    };
    if is_apisix {
        apisix::answer(call).await
    } else if call.view.compiled.unfit().has_policies()
        && [Method::GET, Method::POST].contains(&call.method)
    {
        // Redaction needs compiled policies to know which modules and data hold secrets.
        let message = "a stored module or document does not fit this node, whose log names it; correct or delete that, or ask another node";
        Err(AdminError::Because(StatusCode::SERVICE_UNAVAILABLE, message.to_owned()))
    } else if is_data {
        opa_data::answer(call).await
    } else {
        opa_policies::answer(call).await
    }
}

impl Call {
    async fn write(
        &self,
        plan: impl Fn(&View) -> Result<Vec<Change>, AdminError> + Send + Sync + 'static,
    ) -> Result<WriteResult, AdminError> {
        let written = self.editor.write(plan).await;
        let request_id = self.id.as_str();
        let remote_addr = self.peer.map(tracing::field::display);
        crate::base::telemetry::metrics::all().write(match &written {
            Ok(written) => {
                let object = written.changes.first().map(|(key, _)| tracing::field::display(key));
                let (method, revision) = (self.method.as_str(), written.after.revision);
                tracing::info!(request_id, method, object, revision, remote_addr, "wrote to the store");
                for Diagnostic { place, message, remedy, .. } in written.own_warnings() {
                    tracing::warn!(location = %place, remedy, "{message}");
                }
                "ok"
            }
            Err(refused) if refused.status().is_server_error() => {
                tracing::error!(request_id, error = %refused, remote_addr, "cannot write to the store");
                "error"
            }
            Err(_) => "refused",
        });
        written
    }

    /// Runs `read` on a blocking thread, since its time grows with the store's size.
    async fn read(self, read: impl FnOnce(Self) -> Answered + Send + 'static) -> Answered {
        let crashed =
            || AdminError::Because(StatusCode::INTERNAL_SERVER_ERROR, "internal error".to_owned());
        tokio::task::spawn_blocking(|| read(self)).await.map_err(|_| crashed())?
    }

    fn wrong_method(&self, what: &str) -> AdminError {
        let message = format!("not supported `{}` method for {what}", self.method);
        AdminError::Because(StatusCode::METHOD_NOT_ALLOWED, message)
    }
}

impl WriteResult {
    /// The warnings about the objects written, without those about other recompiled objects.
    fn own_warnings(&self) -> impl Iterator<Item = &Diagnostic> {
        let is_own = |found: &&Diagnostic| {
            self.changes.iter().any(|(key, _)| key.to_string() == *found.place.file)
        };
        self.warnings.iter().filter(is_own)
    }
}

fn not_found(message: impl Into<String>) -> AdminError {
    AdminError::Because(StatusCode::NOT_FOUND, message.into())
}

fn read_only(what: impl std::fmt::Display, file: impl std::fmt::Display) -> AdminError {
    AdminError::bad(format!(
        "{what} comes from the file {file}, so it is read-only here; edit that file"
    ))
}

fn unmasked(field: &str) -> AdminError {
    AdminError::bad(format!(
        "`{field}` is masked, and no one stored value is certain to be meant; send the value"
    ))
}

fn opa_refusal(refused: &AdminError, is_delete: bool) -> Answer {
    let code = match refused.status() {
        StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => "unauthorized",
        StatusCode::NOT_FOUND => "resource_not_found",
        status if status.is_server_error() => "internal_error",
        _ if is_delete => "invalid_operation",
        _ => "invalid_parameter",
    };
    let mut body = serde_json::Map::new();
    let is_needed = is_delete && matches!(refused, AdminError::Invalid(_));
    let message =
        format!("{}{refused}", if is_needed { "it is still in use. Without it, " } else { "" });
    body.extend([("code".to_owned(), code.into()), ("message".to_owned(), message.into())]);
    if let AdminError::Invalid(found) = refused {
        let errors = found.errors().map(|Diagnostic { place, message, remedy, .. }| {
            let file = place.file.strip_prefix("policies/").unwrap_or(&place.file);
            let location = json!({"file": file, "row": place.line, "col": 1});
            json!({"code": "rego_compile_error", "message": format!("{message}; {remedy}"), "location": location})
        });
        body.insert("errors".to_owned(), errors.collect());
    }
    Answer::json(refused.status(), &body.into())
}
