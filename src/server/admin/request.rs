//! An authenticated Admin API request, its response, and the errors that both APIs share.

use crate::base::diagnostic::Diagnostic;
use crate::base::telemetry::metrics;
use crate::config::KeyRole;
use crate::control::writer::{AdminError, View, WriteResult, Writer};
use crate::model::request::RequestId;
use crate::store::Change;
use crate::store::StoreError;
use bytes::Bytes;
use http::{HeaderMap, Method, StatusCode};
use serde_json::Value;
use std::collections::HashMap;
use std::net::SocketAddr;

/// The most segments in a path. Data cannot nest deeper than this.
pub const MAX_SEGMENTS: usize = 64;

/// An authenticated Admin API request.
pub struct AdminRequest {
    pub writer: Writer,
    pub view: View,
    pub method: Method,
    /// The decoded path segments after the API's prefix.
    pub path: Vec<String>,
    pub query: HashMap<String, String>,
    pub headers: HeaderMap,
    pub body: Bytes,
    pub role: KeyRole,
    pub peer: Option<SocketAddr>,
    pub id: RequestId,
}

/// A response: its status, and a body that is JSON or empty.
pub struct AdminResponse(pub StatusCode, pub String);

pub type AdminResult = Result<AdminResponse, AdminError>;

impl AdminResponse {
    pub fn json(status: StatusCode, body: &Value) -> Self {
        Self(status, body.to_string())
    }

    pub fn ok(body: &impl serde::Serialize) -> AdminResult {
        let text = serde_json::to_string(body).map_err(|_| AdminError::Crashed)?;
        Ok(Self(StatusCode::OK, text))
    }
}

impl AdminRequest {
    pub async fn write(
        &self,
        plan: impl Fn(&View) -> Result<Vec<Change>, AdminError> + Send + Sync + 'static,
    ) -> Result<WriteResult, AdminError> {
        let result = self.writer.write(plan).await;
        let (request_id, role) = (self.id.as_str(), self.role.name());
        let remote_addr = self.peer.map(tracing::field::display);
        metrics::all().write(match &result {
            Ok(result) => {
                let object = result.changes.first().map(|(key, _)| tracing::field::display(key));
                let (method, revision) = (self.method.as_str(), result.after.revision);
                tracing::info!(
                    request_id,
                    role,
                    method,
                    object,
                    revision,
                    remote_addr,
                    "wrote to the store"
                );
                for Diagnostic { location, message, remedy, .. } in result.own_warnings() {
                    tracing::warn!(location = %location, remedy, "{message}");
                }
                "ok"
            }
            Err(error) if status_of(error).is_server_error() => {
                tracing::error!(request_id, role, %error, remote_addr, "cannot write to the store");
                "error"
            }
            Err(_) => "refused",
        });
        result
    }

    /// Runs `read` on a blocking thread, since its time grows with the store's size.
    pub async fn read(
        self,
        read: impl FnOnce(Self) -> AdminResult + Send + 'static,
    ) -> AdminResult {
        tokio::task::spawn_blocking(|| read(self)).await.map_err(|_| AdminError::Crashed)?
    }

    /// Refuses a key whose role is below `least`. `action` completes "the key cannot".
    pub fn require(&self, least: KeyRole, action: &'static str) -> Result<(), AdminError> {
        if self.role >= least {
            return Ok(());
        }
        let error = AdminError::WrongRole(self.role, action);
        log_refusal(&self.id, self.peer, &error);
        Err(error)
    }

    pub fn wrong_method(&self, what: &str) -> AdminError {
        AdminError::WrongMethod(format!("not supported `{}` method for {what}", self.method))
    }
}

pub fn log_refusal(id: &RequestId, peer: Option<SocketAddr>, error: &AdminError) {
    let remote_addr = peer.map(tracing::field::display);
    tracing::warn!(request_id = id.as_str(), remote_addr, %error, "refused a call of the Admin API");
}

pub fn status_of(error: &AdminError) -> StatusCode {
    match error {
        AdminError::Exists => StatusCode::NOT_MODIFIED,
        AdminError::BadRequest(_) | AdminError::Invalid(_) => StatusCode::BAD_REQUEST,
        AdminError::Unauthorized(_) => StatusCode::UNAUTHORIZED,
        AdminError::NotLocal | AdminError::WrongRole(..) => StatusCode::FORBIDDEN,
        AdminError::NoSuchObject | AdminError::NotFound(_) => StatusCode::NOT_FOUND,
        AdminError::WrongMethod(_) => StatusCode::METHOD_NOT_ALLOWED,
        AdminError::Unread(refusal) => refusal.reason.status(),
        AdminError::Store(StoreError::TooLarge(_)) => StatusCode::PAYLOAD_TOO_LARGE,
        AdminError::Evaluation(_) | AdminError::Crashed => StatusCode::INTERNAL_SERVER_ERROR,
        AdminError::Busy
        | AdminError::Unavailable(_)
        | AdminError::BrokenPolicies
        | AdminError::Store(_) => StatusCode::SERVICE_UNAVAILABLE,
    }
}

pub fn not_found(message: impl Into<String>) -> AdminError {
    AdminError::NotFound(message.into())
}

pub fn read_only(what: impl std::fmt::Display, file: impl std::fmt::Display) -> AdminError {
    AdminError::bad(format!(
        "{what} comes from the file {file}, so it is read-only here; edit that file"
    ))
}

pub fn unmasked(field: &str) -> AdminError {
    AdminError::bad(format!(
        "`{field}` is masked, and no one stored value is certain to be meant; send the value"
    ))
}

impl WriteResult {
    /// The warnings about the objects written, without those about other recompiled objects.
    pub fn own_warnings(&self) -> impl Iterator<Item = &Diagnostic> {
        let is_own = |warning: &&Diagnostic| {
            self.changes.iter().any(|(key, _)| key.to_string() == *warning.location.file)
        };
        self.warnings.iter().filter(is_own)
    }
}
