//! Settings with `***` in the place of their secrets, and the way back.

use crate::credential::{is_secret_name, may_name_a_secret, secrets_in_url};
use serde_json::Value;

pub const MASK: &str = "***";

/// The fields of plugins that are named like secrets and are none.
const PLAIN: [&str; 7] = [
    "access_key",
    "client_rsa_private_key_id",
    "cookie",
    "external_user_label_field_key",
    "key",
    "key_id",
    "public_key",
];
/// The maps whose keys are the names of headers.
const HEADERS: [&str; 4] = ["headers", "extra_headers", "set", "add"];

/// Whether a value is secret, given the keys that lead to it and its text.
pub type Test<'a> = &'a dyn Fn(&[&str], &str) -> bool;

/// The [`Test`] for APISIX's objects. A reference names a secret, and is none.
pub fn is_secret_setting(path: &[&str], text: &str) -> bool {
    let is_named = match path {
        [.., "key-auth", "key"]
        | [.., "key_sha256" | "auth_header"]
        | [.., "headers", "set" | "add"] => true,
        [.., map, header] if HEADERS.contains(map) => {
            may_name_a_secret(header) && !text.starts_with('$')
        }
        [.., name] => is_secret_name(name) && !PLAIN.contains(name),
        [] => false,
    };
    !crate::references::is_reference(text) && (is_named || !secrets_in_url(text).is_empty())
}

/// In `["http_apikey", "==", "value"]`, the value goes by the variable's name.
fn tested_variable(items: &[Value]) -> Option<String> {
    let [variable, operator, _, ..] = items else { return None };
    let is_operator = operator.as_str()?.starts_with(['=', '~', '!']) || operator == "in";
    let name = variable.as_str().filter(|name| is_operator && may_name_a_secret(name))?;
    Some(format!("{name}_secret"))
}

pub fn mask(json: &mut Value, path: &[&str], is_secret: Test<'_>) {
    match json {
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

/// Puts back what `stored` has wherever `sent` has its mask. The error is the name of a field
/// whose mask stands for nothing: stored as it is, that would be a secret which everyone knows.
pub fn restore(
    sent: &mut Value,
    stored: &Value,
    path: &[&str],
    is_secret: Test<'_>,
) -> Result<(), String> {
    let mut shown = stored.clone();
    mask(&mut shown, path, is_secret);
    put_back(sent, stored, &shown, path, is_secret)
}

fn put_back(
    sent: &mut Value,
    stored: &Value,
    shown: &Value,
    path: &[&str],
    is_secret: Test<'_>,
) -> Result<(), String> {
    fn as_list(json: &Value) -> &[Value] {
        json.as_array().map_or(std::slice::from_ref(json), Vec::as_slice)
    }
    match sent {
        Value::Object(fields) => fields.iter_mut().try_for_each(|(name, field)| {
            put_back(field, &stored[name], &shown[name], &[path, &[name]].concat(), is_secret)
        }),
        Value::Array(items) => {
            // A new secret can go before the old ones, so masks are matched by their order.
            let hidden = as_list(stored).iter().zip(as_list(shown)).filter(|(_, it)| *it == MASK);
            let masks = items.iter().filter(|item| *item == MASK).count();
            let mut hidden = Some(hidden.clone()).filter(|_| hidden.count() == masks);
            let name = tested_variable(items);
            items.iter_mut().enumerate().try_for_each(|(at, item)| {
                let next = hidden.as_mut().filter(|_| item == MASK).and_then(Iterator::next);
                let (stored, shown) = next.unwrap_or((&stored[at], &shown[at]));
                let inner = name.as_deref().filter(|_| at > 1);
                put_back(item, stored, shown, &[path, inner.as_slice()].concat(), is_secret)
            })
        }
        _ if sent != MASK => Ok(()),
        _ if shown == MASK => {
            sent.clone_from(stored);
            Ok(())
        }
        _ if is_secret(path, MASK) => Err(path.join(".")),
        _ => Ok(()),
    }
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
        let sent = json!({"plugins": {"key-auth": {"key": MASK}}, "desc": MASK});
        assert_eq!(restored(sent, &json!({})), Err("plugins.key-auth.key".to_owned()));
        let test = json!({"vars": [["http_apikey", "==", MASK]]});
        assert!(restored(test, &json!({})).is_err());
        assert_eq!(
            restored(json!({"desc": MASK}), &json!({"desc": "a"})),
            Ok(json!({"desc": MASK}))
        );
    }

    #[test]
    fn a_new_secret_can_go_before_the_old() {
        for stored in [json!({"secret": "old"}), json!({"secret": ["old"]})] {
            let sent = json!({"secret": ["new", MASK]});
            assert_eq!(restored(sent, &stored), Ok(json!({"secret": ["new", "old"]})));
        }
    }
}
