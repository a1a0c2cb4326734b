//! The export format: a store's contents as one JSON document, with one object per line.

use super::contents::{Change, Contents, check_format, parse_key};
use crate::base::format::json;
use serde::Deserialize;
use serde_json::value::RawValue;
use std::collections::BTreeMap;

#[derive(Deserialize)]
struct Header {
    ezauthz_store: u64,
}

#[derive(Deserialize)]
struct Archive<'a> {
    #[serde(borrow)]
    objects: BTreeMap<String, &'a RawValue>,
}

pub fn write(contents: &Contents) -> String {
    let contents = contents.without_flushes();
    let lines = contents.entries.iter().map(|(key, entry)| {
        format!("\n  {}: {}", serde_json::Value::from(key.to_string()), entry.json)
    });
    let lines = lines.collect::<Vec<_>>().join(",");
    format!("{{\"ezauthz_store\": {}, \"objects\": {{{lines}\n}}}}\n", contents.format())
}

/// Parses an export. The error gives the cause and the remedy, and quotes no stored value.
pub fn read(text: &str) -> Result<Contents, String> {
    json::parse_unique(text).map_err(|error| {
        let cause = if error.is_eof() { "ends early" } else { "is not valid JSON" };
        format!("it {cause}: {error}; correct that, or export the store again")
    })?;
    let invalid = |_| "it is not an export; give a file from `ezauthz admin export`".to_owned();
    let Header { ezauthz_store } = serde_json::from_str(text).map_err(invalid)?;
    check_format(ezauthz_store, "it").map_err(|error| error.to_string())?;
    let Archive { objects } = serde_json::from_str(text).map_err(invalid)?;
    let changes = objects.into_iter().map(|(path, json)| {
        // Safe, because valid JSON has no raw line break inside a string.
        Ok((parse_key(&path)?, Some(json.get().replace(['\r', '\n'], "").into())))
    });
    let changes: Result<Vec<Change>, super::error::StoreError> = changes.collect();
    Ok(Contents::default().after(0, &changes.map_err(|error| error.to_string())?))
}
