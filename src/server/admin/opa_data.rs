//! OPA's Data API, `/v1/data`: reads and writes data documents, and evaluates rules.

use super::bodies;
use super::request::{
    AdminRequest, AdminResponse, AdminResult, MAX_SEGMENTS, not_found, read_only, unmasked,
};
use crate::base::cache::lock;
use crate::base::diagnostic::Diagnostics;
use crate::base::format::json;
use crate::base::redact::{mask_json, restore_json};
use crate::clients::http::{FetchError, HttpCall, HttpReply};
use crate::clients::service::ServiceError;
use crate::config::KeyRole;
use crate::config::KnownSecrets;
use crate::control::writer::{AdminError, View};
use crate::gateway::platform::Live;
use crate::policy::host::{HostCalls, Runner};
use crate::rego::{self, EvalEnv, value};
use crate::secrets::mint::MintRequest;
use crate::secrets::mint::totp::Guesses;
use crate::store::{Change, Collection};
use http::{Method, StatusCode};
use json_patch::jsonptr::PointerBuf;
use json_patch::{AddOperation, PatchOperation, RemoveOperation, ReplaceOperation};
use serde::Deserialize;
use serde_json::{Map, Value, json};
use std::sync::Arc;
use std::time::SystemTime;

const MAX_INPUT_DEPTH: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Operation {
    Add,
    Remove,
    Replace,
    /// Like `add`, but creates missing parent objects.
    #[serde(skip)]
    Put,
}

#[derive(Deserialize)]
struct Patch {
    op: Operation,
    path: String,
    #[serde(default)]
    value: Value,
}

struct Edit {
    operation: Operation,
    path: Vec<String>,
    value: Value,
}

pub async fn answer(request: AdminRequest) -> AdminResult {
    let whole = |operation, value| vec![Edit { operation, path: request.path.clone(), value }];
    let edits = match request.method {
        Method::GET if request.role < KeyRole::Admin => {
            return request.read(|request| read(&request)).await;
        }
        Method::GET | Method::POST => return evaluate(request).await,
        Method::PUT => whole(Operation::Put, bodies::parse(&request.body)?),
        Method::DELETE => whole(Operation::Remove, Value::Null),
        Method::PATCH => patches(&request)?,
        _ => return Err(request.wrong_method("data")),
    };
    let only_new = request.method == Method::PUT
        && request.headers.get("if-none-match").is_some_and(|tag| tag == "*");
    match request.write(move |view| changes(view, &edits, only_new)).await {
        Err(AdminError::Exists) => Ok(AdminResponse(StatusCode::NOT_MODIFIED, String::new())),
        written => written.map(|_| AdminResponse(StatusCode::NO_CONTENT, String::new())),
    }
}

fn patches(request: &AdminRequest) -> Result<Vec<Edit>, AdminError> {
    let bad = || {
        AdminError::bad(
            "send a JSON Patch: a list of `add`, `remove` and `replace`, each with a `path`",
        )
    };
    let edit = |Patch { op, path, value }| {
        let keys = path.split('/').filter(|key| !key.is_empty());
        let keys = keys.map(|key| key.replace("~1", "/").replace("~0", "~"));
        Edit { operation: op, path: request.path.iter().cloned().chain(keys).collect(), value }
    };
    let patches = Vec::<Patch>::deserialize(bodies::parse(&request.body)?).map_err(|_| bad())?;
    let edits: Vec<Edit> = patches.into_iter().map(edit).collect();
    Some(edits)
        .filter(|edits| edits.iter().all(|edit| edit.path.len() <= MAX_SEGMENTS))
        .ok_or_else(bad)
}

fn changes(view: &View, edits: &[Edit], only_new: bool) -> Result<Vec<Change>, AdminError> {
    let is_touched =
        |name: &str| edits.iter().any(|edit| edit.path.first().is_none_or(|first| first == name));
    let stored = view.stored.under(Collection::Data.key("")).filter(|(key, _)| is_touched(&key.id));
    let before: Map<String, Value> = stored
        .map(|(key, entry)| (key.id.to_string(), json::parse(&*entry.json).unwrap_or_default()))
        .collect();
    let mut root = Value::Object(before.clone());
    let secrets = KnownSecrets::of(&view.compiled);
    for edit in edits {
        apply(edit, &mut root, view, &secrets, only_new)?;
    }
    let Value::Object(after) = root else {
        return Err(AdminError::bad("data at the top must be an object"));
    };
    let key = |name: &String| Collection::Data.key(name.as_str());
    let written = after.iter().filter(|(name, document)| before.get(*name) != Some(document));
    let written = written.map(|(name, document)| (key(name), Some(document.to_string().into())));
    let removed =
        before.keys().filter(|name| !after.contains_key(*name)).map(|name| (key(name), None));
    Ok(written.chain(removed).collect())
}

fn apply(
    edit: &Edit,
    root: &mut Value,
    view: &View,
    secrets: &KnownSecrets<'_>,
    only_new: bool,
) -> Result<(), AdminError> {
    let (path, name) = (PointerBuf::from_tokens(&edit.path), format!("/{}", edit.path.join("/")));
    let (earlier, mut value) = (root.pointer(path.as_str()), edit.value.clone());
    let in_files = at(&view.compiled.file_data(), &edit.path).cloned();
    if only_new && (earlier.is_some() || in_files.is_some()) {
        return Err(AdminError::Exists);
    } else if earlier.is_none() && in_files.is_some() && !edit.path.is_empty() {
        return Err(read_only(format!("data{name}"), "that `policy_files` names"));
    }
    let keys: Vec<&str> = edit.path.iter().map(String::as_str).collect();
    restore_json(&mut value, earlier.unwrap_or(&Value::Null), &keys, &|path, text| {
        secrets.in_data(path, text)
    })
    .map_err(|field| unmasked(&field))?;
    let operation = match edit.operation {
        Operation::Remove if edit.path.is_empty() => {
            PatchOperation::Replace(ReplaceOperation { path, value: json!({}) })
        }
        Operation::Remove => PatchOperation::Remove(RemoveOperation { path }),
        Operation::Add => PatchOperation::Add(AddOperation { path, value }),
        Operation::Put => {
            let mut above = edit.path.iter().take(edit.path.len().saturating_sub(1));
            above.try_fold(&mut *root, |part, key| match part {
                Value::Array(items) => items.get_mut(key.parse::<usize>().ok()?),
                _ => Some(part.as_object_mut()?.entry(key).or_insert(json!({}))),
            });
            PatchOperation::Add(AddOperation { path, value })
        }
        Operation::Replace => PatchOperation::Replace(ReplaceOperation { path, value }),
    };
    json_patch::patch_unsafe(root, &[operation])
        .map_err(|_| not_found(format!("storage_not_found_error: {name}: document does not exist")))
}

/// The part of `document` at `path`. In an array, a segment is an index.
fn at<'a>(document: &'a rego::Value, path: &[String]) -> Option<&'a rego::Value> {
    path.iter().try_fold(document, |part, key| match part {
        rego::Value::Array(items) => items.get(key.parse::<usize>().ok()?),
        _ => value::get(part, key.as_str()),
    })
}

fn result(view: &View, path: &[String], result: Option<&rego::Value>) -> AdminResponse {
    let mut result = result.and_then(|result| json::parse(rego::marshal(result)).ok());
    let secrets = KnownSecrets::of(&view.compiled);
    let keys: Vec<&str> = path.iter().map(String::as_str).collect();
    if let Some(result) = &mut result {
        mask_json(result, &keys, &|path, text| secrets.in_data(path, text));
    }
    let body = result.map_or(json!({}), |result| Value::from_iter([("result", result)]));
    AdminResponse::json(StatusCode::OK, &body)
}

/// A viewer's read: returns data, and never evaluates rules.
fn read(AdminRequest { view, path, query, .. }: &AdminRequest) -> AdminResult {
    let stored = at(&view.compiled.policies.data, path);
    let mut library = lock(&view.compiled.policies.library);
    if query.contains_key("input") || (stored.is_none() && library.has_rules_at(path)) {
        return Err(AdminError::Unauthorized("this key can read data, and not evaluate rules"));
    }
    drop(library);
    Ok(result(view, path, stored))
}

async fn evaluate(request: AdminRequest) -> AdminResult {
    let input = match request.query.get("input") {
        Some(text) if request.method == Method::GET => Some(bodies::parse(text.as_bytes())?),
        _ if request.method == Method::GET || request.body.trim_ascii().is_empty() => None,
        _ => match bodies::parse(&request.body)? {
            Value::Object(mut body) => body.remove("input"),
            _ => return Err(AdminError::bad("send {\"input\": ...}")),
        },
    };
    let too_deep = || AdminError::bad("the input nests more than 64 levels deep");
    let input = input
        .map(|input| value::from_owned_json(input, MAX_INPUT_DEPTH).ok_or_else(too_deep))
        .transpose()?;
    let (library, path) = (request.view.compiled.policies.library.clone(), request.path.clone());
    let compiled = tokio::task::spawn_blocking(move || {
        let mut diagnostics = Diagnostics::default();
        let program = lock(&library).program(&path, &mut diagnostics);
        if diagnostics.has_errors() { Err(AdminError::Invalid(diagnostics)) } else { Ok(program) }
    });
    let Some(program) = compiled.await.map_err(|_| AdminError::Crashed)?? else {
        return request
            .read(|AdminRequest { view, path, .. }| {
                Ok(result(&view, &path, at(&view.compiled.policies.data, &path)))
            })
            .await;
    };
    let (env, limits) = (EvalEnv::at(SystemTime::now()), request.view.compiled.limits());
    let host_calls = WithoutEnvironment(request.view.compiled.platform());
    let (outcome, _) = Runner::new(&host_calls, limits).run(&program, input, &env).await;
    let outcome = outcome.map_err(|error| AdminError::Evaluation(error.into()))?;
    request.read(move |request| Ok(result(&request.view, &request.path, outcome.as_ref()))).await
}

/// Host calls without minting or the process environment, which holds variables' values and the
/// Admin API's keys.
struct WithoutEnvironment(Live);

#[async_trait::async_trait]
impl HostCalls for WithoutEnvironment {
    async fn send(&self, call: &HttpCall) -> Result<HttpReply, FetchError> {
        self.0.send(call).await
    }

    async fn look_up(&self, host: &str) -> Result<Vec<std::net::IpAddr>, FetchError> {
        self.0.look_up(host).await
    }

    async fn mint(&self, _: MintRequest) -> Result<Arc<Value>, ServiceError> {
        Err("only `policy` can mint".into())
    }

    fn environment(&self) -> Vec<(String, String)> {
        Vec::new()
    }

    fn guesses(&self) -> &Guesses {
        self.0.guesses()
    }
}
