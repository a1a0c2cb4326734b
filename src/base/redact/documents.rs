//! Masks the secrets in JSON and Rego, and restores them when a client sends the masks back.

use super::detect::may_name_a_secret;
use crate::base::secret::MASK;
use regex::{Captures, Regex};
use serde_json::Value;
use std::collections::HashMap;
use std::sync::LazyLock;

/// A predicate: whether a value is secret, given its path of keys and its text.
type Test<'a> = &'a dyn Fn(&[&str], &str) -> bool;

/// For a condition such as `["http_apikey", "==", "value"]` whose variable looks secret: a field
/// name under which the value counts as secret.
fn tested_variable(items: &[Value]) -> Option<String> {
    let ([Value::String(name), Value::String(_), _, ..] | [Value::String(name), _]) = items else {
        return None;
    };
    let is_variable =
        ["http_", "arg_", "cookie_", "post_arg"].iter().any(|start| name.starts_with(start));
    (is_variable && may_name_a_secret(name)).then(|| format!("{name}_secret"))
}

/// Replaces the secrets in `json` with the mask. An object's keys are tested too, with an empty
/// path, and a secret key masks the whole object.
pub fn mask_json(json: &mut Value, path: &[&str], is_secret: Test<'_>) {
    match json {
        Value::Object(fields) if fields.keys().any(|key| is_secret(&[], key)) => {
            *json = MASK.into()
        }
        Value::Object(fields) => {
            for (name, field) in fields {
                mask_json(field, &[path, &[name]].concat(), is_secret);
            }
        }
        Value::Array(items) => match (tested_variable(items), items.as_mut_slice()) {
            (Some(name), [.., tested]) => mask_json(tested, &[path, &[&name]].concat(), is_secret),
            (_, items) => items.iter_mut().for_each(|item| mask_json(item, path, is_secret)),
        },
        Value::String(text) if is_secret(path, text) => *json = MASK.into(),
        Value::Number(number) if is_secret(path, &number.to_string()) => *json = MASK.into(),
        _ => {}
    }
}

/// Replaces each mask in `sent` with the secret from `stored`. Fails with the field's path if a
/// mask matches no single stored value, since storing `***` would make a secret that everyone
/// knows.
pub fn restore_json(
    sent: &mut Value,
    stored: &Value,
    path: &[&str],
    is_secret: Test<'_>,
) -> Result<(), String> {
    let mut shown = stored.clone();
    mask_json(&mut shown, path, is_secret);
    put_back(sent, stored, &shown, path)
}

fn put_back(sent: &mut Value, stored: &Value, shown: &Value, path: &[&str]) -> Result<(), String> {
    fn as_list(json: &Value) -> &[Value] {
        json.as_array().map_or(std::slice::from_ref(json), Vec::as_slice)
    }
    match sent {
        Value::Object(fields) => fields.iter_mut().try_for_each(|(name, field)| {
            put_back(field, &stored[name], &shown[name], &[path, &[name]].concat())
        }),
        Value::Array(items) => {
            let (stored, shown) = (as_list(stored), as_list(shown));
            let origins = origins(items, shown);
            items.iter_mut().zip(origins).try_for_each(|(item, origin)| {
                let (stored, shown) = origin
                    .and_then(|at| stored.get(at).zip(shown.get(at)))
                    .unwrap_or((&Value::Null, &Value::Null));
                put_back(item, stored, shown, path)
            })
        }
        _ if sent != MASK => Ok(()),
        _ if shown == MASK => {
            sent.clone_from(stored);
            Ok(())
        }
        _ => Err(path.join(".")),
    }
}

/// Maps each item of `sent` to its index in `shown`, where that is unambiguous. Identical items
/// match in order, unless their number changed: then there is no telling which is which.
fn origins(sent: &[Value], shown: &[Value]) -> Vec<Option<usize>> {
    fn positions(items: &[Value]) -> HashMap<&Value, Vec<usize>> {
        let mut positions = HashMap::<_, Vec<_>>::new();
        items.iter().enumerate().for_each(|(at, item)| positions.entry(item).or_default().push(at));
        positions
    }
    let (mut origins, before) = (vec![None; sent.len()], positions(shown));
    let is_single = |item| before.get(item).is_some_and(|all| all.len() == 1);
    let edited: Vec<_> = sent.iter().zip(shown).filter(|(now, was)| now != was).collect();
    if sent.len() == shown.len() && matches!(edited.as_slice(), [(_, was)] if is_single(*was)) {
        return (0..sent.len()).map(Some).collect();
    }
    for (item, now) in positions(sent) {
        let before = before.get(item).filter(|before| before.len() == now.len());
        for (now, before) in now.into_iter().zip(before.into_iter().flatten()) {
            origins.get_mut(now).into_iter().for_each(|origin| *origin = Some(*before));
        }
    }
    origins
}

/// Rewrites a module's string literals. `change` gets each one's source text and decoded value.
fn map_literals(rego: &str, mut change: impl FnMut(&str, &str) -> Option<String>) -> String {
    // The pattern matches comments too, so that a quote inside one starts no string.
    static TOKENS: LazyLock<Option<Regex>> =
        LazyLock::new(|| Regex::new(r#"#[^\n]*|"(?:[^"\\\n]|\\.)*"|`[^`]*`"#).ok());
    let replace = |found: &Captures<'_>| {
        let written = found.get_match().as_str();
        let raw = written.strip_prefix('`').map(|text| text.trim_end_matches('`').to_owned());
        let text = raw.or_else(|| serde_json::from_str(written).ok());
        text.and_then(|text| change(written, &text)).unwrap_or_else(|| written.to_owned())
    };
    TOKENS.as_ref().map(|tokens| tokens.replace_all(rego, replace).into_owned()).unwrap_or_default()
}

/// Replaces a module's secret string literals with the mask.
pub fn mask_rego(rego: &str, is_secret: impl Fn(&str) -> bool) -> String {
    map_literals(rego, |_, text| is_secret(text).then(|| format!("\"{MASK}\"")))
}

/// Replaces the masks in `sent` with the secret literals of `stored`, in order. `None` if `sent`
/// has masks, but not as many as a read of `stored` shows.
pub fn restore_rego(sent: &str, stored: &str, is_secret: impl Fn(&str) -> bool) -> Option<String> {
    let mut kept = Vec::new();
    map_literals(stored, |written, text| {
        kept.extend((text == MASK || is_secret(text)).then(|| written.to_owned()));
        None
    });
    let (mut masks, has_secrets) = (0, kept.iter().any(|written| !written.contains(MASK)));
    let restored = map_literals(sent, |_, text| {
        masks += usize::from(text == MASK);
        kept.get(masks.checked_sub(1)?).filter(|_| text == MASK).cloned()
    });
    match masks {
        _ if !has_secrets => Some(sent.to_owned()),
        0 => Some(restored),
        _ => Some(restored).filter(|_| masks == kept.len()),
    }
}
