//! `/usage` and `/flush`: who has got a variable, and dropping its cached value.

use super::node::Node;
use crate::audit::usage::Report;
use crate::base::cache::lock;
use crate::base::diagnostic::suggest;
use crate::base::format::time::Timestamp;
use crate::config::KeyRole;
use crate::control::flushes::Flushes;
use crate::control::writer::AdminError;
use crate::policy::variables::VariablePolicy;
use crate::server::admin::bodies;
use crate::server::admin::request::{AdminRequest, AdminResponse, AdminResult};
use serde::{Deserialize, Serialize};

#[derive(Default, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct Flushed {
    /// `None` for every cached value.
    pub name: Option<String>,
}

fn no_variable(name: &str, policy: &VariablePolicy) -> AdminError {
    let remedy = suggest(name, policy.labels(), "`ezauthz usage` lists the names");
    AdminError::bad(format!("there is no variable `{name}`; {remedy}"))
}

pub async fn usage(request: AdminRequest, node: Node) -> AdminResult {
    if let Some(other) = request.query.keys().find(|name| *name != "variable") {
        return Err(AdminError::bad(format!("there is no filter `{other}`; use `variable`")));
    }
    let turn = node.turn().await?;
    let report = move |request: AdminRequest| {
        let _turn = turn;
        // Requests wait for this lock, so the work is done on a copy.
        let (usage, snapshot) = (lock(&node.audit().usage).clone(), node.snapshot());
        let (policy, wanted) = (snapshot.router.variable_policy(), request.query.get("variable"));
        let report = usage.report(wanted.map(String::as_str), Some(policy));
        let is_known = |name: &&String| name.ends_with('*') || policy.has_name(name);
        if let Some(name) = wanted.filter(|name| report.uses.is_empty() && !is_known(name)) {
            return Err(no_variable(name, policy));
        }
        let (since, until) = (Some(node.recording_since()), Some(Timestamp::now()));
        AdminResponse::ok(&Report { since, until, ..report })
    };
    request.read(report).await
}

pub async fn flush(request: AdminRequest) -> AdminResult {
    request.require(KeyRole::Operator, "flush; use `admin.operator_key`")?;
    let flushed = if request.body.trim_ascii().is_empty() {
        Flushed::default()
    } else {
        Flushed::deserialize(bodies::parse(&request.body)?)
            .map_err(|_| AdminError::bad("send {\"name\": VARIABLE}, or nothing to flush all"))?
    };
    if let Some((name, policy)) =
        flushed.name.as_ref().zip(request.view.compiled.policies.variables.as_ref())
        && !policy.has_name(name)
    {
        return Err(no_variable(name, policy));
    }
    let name = flushed.name.clone();
    request.write(move |view| Ok(vec![Flushes::of(&view.stored).add(name.clone())])).await?;
    AdminResponse::ok(&flushed)
}
