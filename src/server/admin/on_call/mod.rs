//! The calls behind `why`, `tail`, `usage`, `status`, `revoke`, `admin flush` and `admin export`.

mod decisions;
mod node;
mod revocations;
mod status;
mod variables;

pub use decisions::Found;
pub(super) use node::Node;
pub use revocations::{Listed, ListedRevocation, NewRevocation, Revoked};
pub use status::Status;
pub use variables::Flushed;

use super::request::{AdminRequest, AdminResponse, AdminResult, not_found};
use crate::config::KeyRole;
use crate::control::writer::AdminError;
use crate::store::archive;
use http::{Method, StatusCode};

pub const PREFIX: &str = "/ezauthz/v1";
const RESOURCES: [&str; 6] = ["decisions", "usage", "status", "revocations", "flush", "export"];

pub(super) async fn answer(request: AdminRequest, node: Node) -> AdminResult {
    let path = request.path.clone();
    let path: Vec<&str> = path.iter().map(String::as_str).collect();
    match (&request.method, &*path) {
        (&Method::GET, ["decisions"]) => request.read(move |it| decisions::list(&it, &node)).await,
        (&Method::GET, ["decisions", id]) => decisions::why((*id).to_owned(), node).await,
        (&Method::GET, ["usage"]) => variables::usage(request, node).await,
        (&Method::GET, ["status"]) => request.read(move |it| status::report(&it, &node)).await,
        (&Method::GET, ["revocations"]) => request.read(|it| revocations::list(&it)).await,
        (&Method::POST, ["revocations"]) => revocations::add(request, node).await,
        (&Method::DELETE, ["revocations", id]) => revocations::lift(request, id).await,
        (&Method::POST, ["flush"]) => variables::flush(request).await,
        (&Method::GET, ["export"]) => export(request).await,
        (_, [name] | [name @ ("decisions" | "revocations"), _]) if RESOURCES.contains(name) => {
            Err(request.wrong_method(name))
        }
        _ => {
            Err(not_found(format!("there is no such call; {PREFIX} has {}", RESOURCES.join(", "))))
        }
    }
}

async fn export(request: AdminRequest) -> AdminResult {
    request.require(KeyRole::Admin, "export, since an export shows secrets; use `admin.key`")?;
    let stored = &request.view.stored;
    if stored.has_lost_writes() || !stored.unknown.is_empty() {
        return Err(AdminError::Unavailable(
            "this node's copy of the store is not whole; see `ezauthz status`, or ask another node",
        ));
    }
    let (request_id, role) = (request.id.as_str(), request.role.name());
    let remote_addr = request.peer.map(tracing::field::display);
    tracing::info!(request_id, role, revision = stored.revision, remote_addr, "exported the store");
    request.read(|it| Ok(AdminResponse(StatusCode::OK, archive::write(&it.view.stored)))).await
}
