//! Gets and lists APISIX objects, from both the configuration file and the store.

use super::request::{AdminRequest, AdminResponse, AdminResult};
use crate::base::format::json;
use crate::base::format::yaml::Fragment;
use crate::base::redact::mask_json;
use crate::config::KnownSecrets;
use crate::control::writer::{AdminError, View};
use crate::store::{Entry, Key};
use http::StatusCode;
use regex::{Regex, RegexBuilder};
use serde::Serialize;
use serde_json::Value;

const MAX_PATTERN_BYTES: usize = 1 << 20;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Item {
    pub key: String,
    pub value: Value,
    created_index: u64,
    modified_index: u64,
    /// The file and line of an object from the configuration file, which is read-only.
    #[serde(skip_serializing_if = "Option::is_none")]
    file: Option<String>,
}

#[derive(Clone, Copy)]
pub enum ObjectOrigin<'a> {
    File(&'a Fragment),
    Store(&'a Entry),
}

impl ObjectOrigin<'_> {
    fn revisions(self) -> (u64, u64) {
        if let Self::Store(entry) = self { (entry.created, entry.modified) } else { (0, 0) }
    }

    /// The object as the API returns it, with its secrets redacted.
    pub fn item(self, key: &Key, secrets: &KnownSecrets<'_>) -> Item {
        let (mut value, file) = match self {
            Self::File(fragment) => (fragment.to_json(), Some(fragment.location().to_string())),
            Self::Store(entry) => (serde_json::from_str(&entry.json).unwrap_or_default(), None),
        };
        if let Some(fields) = value.as_object_mut() {
            fields.insert(key.collection.id_field().to_owned(), key.short_id().into());
        }
        mask_json(&mut value, &[], &|path, text| secrets.in_object(path, text));
        let (created_index, modified_index) = self.revisions();
        Item { key: format!("/apisix/{key}"), value, created_index, modified_index, file }
    }
}

pub fn find<'a>(view: &'a View, key: &Key) -> Option<ObjectOrigin<'a>> {
    let stored = view.stored.entries.get(key).map(ObjectOrigin::Store);
    stored.or_else(|| view.compiled.file_object(key).map(ObjectOrigin::File))
}

pub fn one(view: &View, key: &Key) -> AdminResult {
    let item = find(view, key)
        .ok_or(AdminError::NoSuchObject)?
        .item(key, &KnownSecrets::of(&view.compiled));
    Ok(AdminResponse(StatusCode::OK, serde_json::to_string(&item).unwrap_or_default()))
}

/// The objects whose ids start with that of `start`, oldest first.
pub fn list(AdminRequest { view, query, .. }: &AdminRequest, start: &Key) -> AdminResult {
    let in_file = view
        .compiled
        .in_file(start.clone())
        .map(|(key, fragment)| (key, ObjectOrigin::File(fragment)));
    let stored =
        view.stored.under(start.clone()).map(|(key, entry)| (key, ObjectOrigin::Store(entry)));
    let secrets = KnownSecrets::of(&view.compiled);
    let mut all: Vec<_> = in_file.chain(stored).collect();
    all.sort_by_key(|(_, origin)| origin.revisions().0);

    let pattern = |name: &str| {
        let build = |text: &String| RegexBuilder::new(text).size_limit(MAX_PATTERN_BYTES).build();
        let built = query.get(name).map(build).transpose();
        built.map_err(|_| AdminError::bad(format!("`{name}` is not a regular expression")))
    };
    let (name, uri, label) = (pattern("name")?, pattern("uri")?, query.get("label"));
    let filter = query.get("filter").map_or("", String::as_str);
    let fields: Vec<_> = url::form_urlencoded::parse(filter.as_bytes()).collect();
    if name.is_some() || uri.is_some() || label.is_some() || !fields.is_empty() {
        all.retain(|(key, origin)| {
            let value = origin.item(key, &secrets).value;
            let texts = |keys: &[&str]| -> Vec<String> {
                let given = keys.iter().filter_map(|key| value.get(key));
                let all = given.flat_map(|one| {
                    one.as_array().map_or(std::slice::from_ref(one), Vec::as_slice)
                });
                all.map(json::plain_text).collect()
            };
            let matches = |pattern: &Option<Regex>, keys| {
                pattern
                    .as_ref()
                    .is_none_or(|pattern| texts(keys).iter().any(|text| pattern.is_match(text)))
            };
            matches(&name, &["name"])
                && matches(&uri, &["uri", "uris"])
                && label.is_none_or(|label| {
                    value.get("labels").and_then(|labels| labels.get(label)).is_some()
                })
                && fields.iter().all(|(field, text)| texts(&[field]) == [&**text])
        });
    }

    let number = |name: &str| {
        let given = query.get(name).map(|text| text.parse::<usize>());
        given.transpose().map_err(|_| AdminError::bad(format!("`{name}` is not a whole number")))
    };
    let (page, size) = (number("page")?, number("page_size")?);
    if size.is_some_and(|size| !(10..=500).contains(&size)) {
        return Err(AdminError::bad("page_size must be between 10 and 500"));
    }
    let (skipped, size) = size.map_or((0, usize::MAX), |size| {
        (page.unwrap_or(1).saturating_sub(1).saturating_mul(size), size)
    });
    let shown = all.iter().skip(skipped).take(size);
    let shown: Vec<_> = shown
        .filter_map(|(key, origin)| serde_json::to_string(&origin.item(key, &secrets)).ok())
        .collect();
    Ok(AdminResponse(
        StatusCode::OK,
        format!(r#"{{"total":{},"list":[{}]}}"#, all.len(), shown.join(",")),
    ))
}
