//! Redacts the secrets in settings as `***`, and restores them when a client sends the mask back.

use crate::base::redact::MASK;
use crate::base::redact::detect::{is_secret_name, may_name_a_secret, secrets_in_url};
use serde_json::Value;
use std::collections::HashMap;

/// Plugin fields whose names look secret, but whose values are not.
const PLAIN: [&str; 7] = [
    "access_key",
    "client_rsa_private_key_id",
    "cookie",
    "external_user_label_field_key",
    "key",
    "key_id",
    "public_key",
];
/// The settings that are maps keyed by header name.
const HEADERS: [&str; 4] = ["headers", "extra_headers", "set", "add"];

/// A predicate: whether a value is secret, given its path of keys and its text.
pub type Test<'a> = &'a dyn Fn(&[&str], &str) -> bool;

/// The [`Test`] for APISIX-style objects. A reference only names a secret, so it is not redacted.
pub fn is_secret_setting(path: &[&str], text: &str) -> bool {
    let is_named = match path {
        [.., "key-auth", "key"]
        | [.., "key_sha256" | "auth_header"]
        | [.., "headers", "set" | "add"] => true,
        [.., map, header] if HEADERS.contains(map) => {
            may_name_a_secret(header) && !text.starts_with('$')
        }
        _ => path.iter().any(|name| is_secret_name(name) && !PLAIN.contains(name)),
    };
    !super::references::is_reference(text) && (is_named || !secrets_in_url(text).is_empty())
}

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
pub fn mask(json: &mut Value, path: &[&str], is_secret: Test<'_>) {
    match json {
        Value::Object(fields) if fields.keys().any(|key| is_secret(&[], key)) => {
            *json = MASK.into()
        }
        Value::Object(fields) => {
            for (name, field) in fields {
                mask(field, &[path, &[name]].concat(), is_secret);
            }
        }
        Value::Array(items) => match (tested_variable(items), items.as_mut_slice()) {
            (Some(name), [.., tested]) => mask(tested, &[path, &[&name]].concat(), is_secret),
            (_, items) => items.iter_mut().for_each(|item| mask(item, path, is_secret)),
        },
        Value::String(text) if is_secret(path, text) => *json = MASK.into(),
        Value::Number(number) if is_secret(path, &number.to_string()) => *json = MASK.into(),
        _ => {}
    }
}

/// Whether any secret field of `object` has the literal mask as its value.
pub fn holds_one(object: &Value) -> bool {
    let found = std::cell::Cell::new(false);
    mask(&mut object.clone(), &[], &|path, text| {
        found.set(found.get() || (text == MASK && is_secret_setting(path, text)));
        false
    });
    found.get()
}

/// Replaces each mask in `sent` with the secret from `stored`. Fails with the field's path if a
/// mask matches no single stored value, since storing `***` would make a secret that everyone
/// knows.
pub fn restore(
    sent: &mut Value,
    stored: &Value,
    path: &[&str],
    is_secret: Test<'_>,
) -> Result<(), String> {
    let mut shown = stored.clone();
    mask(&mut shown, path, is_secret);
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

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    fn masked(mut json: Value) -> Value {
        mask(&mut json, &[], &is_secret_setting);
        json
    }

    fn restored(mut sent: Value, stored: &Value) -> Result<Value, String> {
        restore(&mut sent, stored, &[], &is_secret_setting).map(|()| sent)
    }

    #[test]
    fn secrets_go_and_come_back() {
        let object = |s: Value| {
            json!({
                "vars": [["http_x_api_key", "==", s], ["arg_plan", "==", "gold"], ["arg_token", "in", [s]]],
                "upstream": {"key": "remote_addr", "tls": {"client_key": s}},
                "plugins": {
                    "key-auth": {"key": s, "header": "apikey"},
                    "multi-auth": {"auth_plugins": [{"key-auth": {"key": s}}]},
                    "jwt-auth": {"key": "app", "secret": s, "cookie": "jwt", "base64_secret": true},
                    "basic-auth": {"username": "ana", "password": "$env://ANA"},
                    "limit-count": {"key": "remote_addr", "redis_password": s},
                    "openid-connect": {"session": {"secret": [s, s]}},
                    "forward-auth": {"extra_headers": {"X-Auth": s, "X-Token": "$http_token"}},
                    "proxy-rewrite": {"headers": {"set": {"Authorization": s, "X-Zone": "a"}}},
                },
            })
        };
        for secret in [json!("s3cr3t"), json!(123_456)] {
            assert_eq!(masked(object(secret.clone())), object(json!(MASK)));
            assert_eq!(restored(object(json!(MASK)), &object(secret.clone())), Ok(object(secret)));
        }
        assert_eq!(masked(json!({"uri": "https://me:pw@host/"})), json!({"uri": MASK}));
    }

    #[test]
    fn a_mask_for_nothing_is_refused() {
        let sent = json!({"plugins": {"key-auth": {"key": MASK}}});
        assert_eq!(restored(sent, &json!({})), Err("plugins.key-auth.key".to_owned()));
    }

    #[test]
    fn a_mask_in_a_list_never_gets_another_items_secret() {
        let test = |name: &str, value: &str| json!([name, "IN", [value]]);
        let stored =
            json!([test("http_apikey", "a"), test("http_apikey", "b"), test("http_token", "c")]);
        let (key, token, new) =
            (test("http_apikey", MASK), test("http_token", MASK), test("http_apikey", "d"));
        for sent in [json!([key, token]), json!([key, new, token]), json!([key, key, key, token])] {
            assert!(restored(sent, &stored).is_err());
        }
        assert_eq!(restored(json!([token]), &stored), Ok(json!([stored[2]])));
        assert_eq!(
            restored(json!([token, key, new, key]), &stored),
            Ok(json!([stored[2], stored[0], new, stored[1]]))
        );
        let renamed = restored(json!([key, key, test("arg_token", MASK)]), &stored);
        assert_eq!(renamed.unwrap()[2], test("arg_token", "c"));
    }

    #[test]
    fn a_new_secret_can_go_before_the_old() {
        for stored in [json!({"secret": "old"}), json!({"secret": ["old"]})] {
            let sent = json!({"secret": ["new", MASK]});
            assert_eq!(restored(sent, &stored), Ok(json!({"secret": ["new", "old"]})));
        }
    }
}
