//! OPA's Policy API, `/v1/policies`: lists, reads, writes and deletes Rego modules.

use super::bodies;
use super::request::{AdminRequest, AdminResponse, AdminResult, not_found, read_only};
use crate::base::redact::restore_rego;
use crate::config::KnownSecrets;
use crate::config::Module;
use crate::control::writer::{AdminError, View};
use crate::store::{Collection, Key};
use http::{Method, StatusCode};
use serde_json::json;

const MAX_ID_BYTES: usize = 512;

/// Each module's id and text, those of `policy_files` first.
fn all(view: &View) -> impl Iterator<Item = (&str, String)> {
    let in_files = view.compiled.file_modules().iter();
    let in_files =
        in_files.map(|source| (source.file.trim_start_matches('/'), source.text.clone()));
    let stored = view.stored.under(Collection::Policies.key("")).map(|(key, entry)| {
        (&*key.id, serde_json::from_str(&entry.json).map(|Module { raw }| raw).unwrap_or_default())
    });
    in_files.chain(stored)
}

fn find(view: &View, id: &str) -> Result<String, AdminError> {
    let missing = || not_found(format!("storage_not_found_error: policy id {id:?}"));
    all(view).find_map(|(known, raw)| (known == id).then_some(raw)).ok_or_else(missing)
}

fn check_writable(view: &View, key: &Key) -> Result<(), AdminError> {
    let mut names = view.compiled.file_modules().iter().map(|source| &*source.file);
    let name = names.find(|name| name.trim_start_matches('/') == &*key.id);
    name.filter(|_| !view.stored.entries.contains_key(key))
        .map_or(Ok(()), |name| Err(read_only(key, name)))
}

pub async fn answer(request: AdminRequest) -> AdminResult {
    let key = Collection::Policies.key(request.path.join("/"));
    if key.id.len() > MAX_ID_BYTES || key.id.contains(char::is_control) {
        return Err(AdminError::bad("the id is too long, or has a control character"));
    }
    match (&request.method, key.id.is_empty()) {
        (&Method::GET, is_list) => {
            let read = move |AdminRequest { view, .. }| {
                let secrets = KnownSecrets::of(&view.compiled);
                let shown =
                    |id: &str, raw: &str| json!({"id": id, "raw": secrets.mask_module(raw)});
                let result = if is_list {
                    all(&view).map(|(id, raw)| shown(id, &raw)).collect()
                } else {
                    shown(&key.id, &find(&view, &key.id)?)
                };
                Ok(AdminResponse::json(StatusCode::OK, &json!({"result": result})))
            };
            return request.read(read).await;
        }
        (&Method::PUT, false) => {
            let sent = bodies::text(&request.body)?;
            // Convert CR-only line endings, or a comment would swallow the rules after it.
            let sent = if sent.contains('\n') { sent } else { sent.replace('\r', "\n") };
            let plan = move |view: &View| {
                check_writable(view, &key)?;
                let (secrets, stored) = (KnownSecrets::of(&view.compiled), find(view, &key.id));
                let raw = restore_rego(&sent, &stored.unwrap_or_default(), |text| {
                    secrets.in_module(text)
                });
                let raw = raw.ok_or_else(|| AdminError::bad("the module has other masks than it was read with; keep all, or send the values"))?;
                Ok(vec![(key.clone(), Some(json!(Module { raw }).to_string().into()))])
            };
            request.write(plan).await?
        }
        (&Method::DELETE, false) => {
            let plan = move |view: &View| {
                check_writable(view, &key)?;
                find(view, &key.id).map(|_| vec![(key.clone(), None)])
            };
            request.write(plan).await?
        }
        _ => return Err(request.wrong_method("this path")),
    };
    Ok(AdminResponse::json(StatusCode::OK, &json!({})))
}
