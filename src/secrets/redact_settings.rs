//! Says which settings of an APISIX-style object are secret.

use crate::base::redact::detect::{is_secret_name, may_name_a_secret, secrets_in_url};
use crate::base::redact::mask_json;
use crate::base::secret::MASK;
use serde_json::Value;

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

/// Whether `text` at `path` is secret. A reference only names a secret, so it is not.
pub fn is_secret_setting(path: &[&str], text: &str) -> bool {
    let is_named = match path {
        [.., "key-auth", "key"]
        | [.., "key_sha256" | "auth_header"]
        | [.., "headers", "set" | "add"] => true,
        [.., "req_headers"] => text.split(':').next().is_some_and(may_name_a_secret),
        [.., map, header] if HEADERS.contains(map) => {
            may_name_a_secret(header) && !text.starts_with('$')
        }
        _ => path.iter().any(|name| is_secret_name(name) && !PLAIN.contains(name)),
    };
    !super::references::is_reference(text)
        && (is_named || text.contains("PRIVATE KEY") || !secrets_in_url(text).is_empty())
}

pub fn masked(mut settings: Value) -> Value {
    mask_json(&mut settings, &[], &is_secret_setting);
    settings
}

/// Whether any secret field of `object` has the literal mask as its value.
pub fn has_masked_secret(object: &Value) -> bool {
    let found = std::cell::Cell::new(false);
    mask_json(&mut object.clone(), &[], &|path, text| {
        found.set(found.get() || (text == MASK && is_secret_setting(path, text)));
        false
    });
    found.get()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::redact::restore_json;
    use serde_json::json;

    fn restored(mut sent: Value, stored: &Value) -> Result<Value, String> {
        restore_json(&mut sent, stored, &[], &is_secret_setting).map(|()| sent)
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
