//! `/decisions`: lists the recent decisions, and explains one.

use super::node::Node;
use crate::audit::history::{Cursor, Filter, Reach};
use crate::audit::why::{self, Explanation};
use crate::control::writer::AdminError;
use crate::server::admin::request::{AdminRequest, AdminResponse, AdminResult, not_found};
use serde::{Deserialize, Serialize};

const DEFAULT_LIMIT: usize = 100;
const MAX_LIMIT: usize = 1000;
/// The most decisions that are explained for one id, which a client may have sent many times.
const MAX_EXPLAINED: usize = 5;

#[derive(Deserialize, Serialize)]
pub struct Found {
    /// Oldest first.
    pub decisions: Vec<Explanation>,
}

pub fn list(request: &AdminRequest, node: &Node) -> AdminResult {
    let (mut filter, mut after, mut limit) = (Filter::default(), None, DEFAULT_LIMIT);
    for (name, text) in &request.query {
        match name.as_str() {
            "after" => {
                let bad = || AdminError::bad("`after` is not valid; send an answer's `cursor`");
                after = Some(Cursor::parse(text).ok_or_else(bad)?);
            }
            "limit" => {
                let bad = || AdminError::bad(format!("`limit` must be from 0 to {MAX_LIMIT}"));
                limit = text.parse().ok().filter(|limit| *limit <= MAX_LIMIT).ok_or_else(bad)?;
            }
            _ => filter.add(name, text).map_err(AdminError::bad)?,
        }
    }
    AdminResponse::ok(&node.audit().history.page(&filter, after, limit))
}

pub async fn why(id: String, node: Node) -> AdminResult {
    let (turn, runtime) = (node.turn().await?, tokio::runtime::Handle::current());
    let explaining = tokio::task::spawn_blocking(move || {
        let _turn = turn;
        let found = node.audit().history.find(&id, MAX_EXPLAINED);
        if found.is_empty() {
            return Err(not_found(absence(&node)));
        }
        AdminResponse::ok(&Found { decisions: runtime.block_on(why::explain_all(found)) })
    });
    explaining.await.map_err(|_| AdminError::Crashed)?
}

/// Says how far back the history goes, so that the caller can tell a wrong node from an old request.
fn absence(node: &Node) -> String {
    let Reach { allows, variables_calls, policy_denials, other_denials } =
        node.audit().history.reach();
    let kinds = [
        ("denials by a policy", policy_denials),
        ("other denials", other_denials),
        ("Variables calls", variables_calls),
        ("allows", allows),
    ];
    let shortened = kinds
        .iter()
        .filter_map(|(kind, since)| Some(format!(", but {kind} only since {}", (*since)?)));
    let kept =
        format!("decisions since {}{}", node.recording_since(), shortened.collect::<String>());
    format!("this node has no decision with that id; it keeps {kept}")
}
