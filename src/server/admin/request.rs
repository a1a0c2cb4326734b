//! An authenticated Admin API request, its response, and the errors that both APIs share.

use crate::base::diagnostic::Diagnostic;
use crate::base::telemetry::metrics;
use crate::control::writer::{AdminError, Editor, View, WriteResult};
use crate::model::request::RequestId;
use crate::store::Change;
use bytes::Bytes;
use http::{HeaderMap, Method, StatusCode};
use serde_json::Value;
use std::collections::HashMap;
use std::net::SocketAddr;

/// The most segments in a path. Data cannot nest deeper than this.
pub const MAX_SEGMENTS: usize = 64;

/// An authenticated Admin API request.
pub struct AdminRequest {
    pub editor: Editor,
    pub view: View,
    pub method: Method,
    /// The decoded path segments after the API's prefix.
    pub path: Vec<String>,
    pub query: HashMap<String, String>,
    pub headers: HeaderMap,
    pub body: Bytes,
    pub is_viewer: bool,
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
}

impl AdminRequest {
    pub async fn write(
        &self,
        plan: impl Fn(&View) -> Result<Vec<Change>, AdminError> + Send + Sync + 'static,
    ) -> Result<WriteResult, AdminError> {
        let written = self.editor.write(plan).await;
        let request_id = self.id.as_str();
        let remote_addr = self.peer.map(tracing::field::display);
        metrics::all().write(match &written {
            Ok(written) => {
                let object = written.changes.first().map(|(key, _)| tracing::field::display(key));
                let (method, revision) = (self.method.as_str(), written.after.revision);
                tracing::info!(
                    request_id,
                    method,
                    object,
                    revision,
                    remote_addr,
                    "wrote to the store"
                );
                for Diagnostic { place, message, remedy, .. } in written.own_warnings() {
                    tracing::warn!(location = %place, remedy, "{message}");
                }
                "ok"
            }
            Err(error) if error.status().is_server_error() => {
                tracing::error!(request_id, %error, remote_addr, "cannot write to the store");
                "error"
            }
            Err(_) => "refused",
        });
        written
    }

    /// Runs `read` on a blocking thread, since its time grows with the store's size.
    pub async fn read(
        self,
        read: impl FnOnce(Self) -> AdminResult + Send + 'static,
    ) -> AdminResult {
        let crashed =
            || AdminError::Because(StatusCode::INTERNAL_SERVER_ERROR, "internal error".to_owned());
        tokio::task::spawn_blocking(|| read(self)).await.map_err(|_| crashed())?
    }

    pub fn wrong_method(&self, what: &str) -> AdminError {
        let message = format!("not supported `{}` method for {what}", self.method);
        AdminError::Because(StatusCode::METHOD_NOT_ALLOWED, message)
    }
}

pub fn not_found(message: impl Into<String>) -> AdminError {
    AdminError::Because(StatusCode::NOT_FOUND, message.into())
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
            self.changes.iter().any(|(key, _)| key.to_string() == *warning.place.file)
        };
        self.warnings.iter().filter(is_own)
    }
}
