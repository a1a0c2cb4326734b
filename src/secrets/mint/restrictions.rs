//! Rejects empty values for the options that narrow a credential.
//!
//! Services treat an empty restriction as no restriction. A policy that computes one from a
//! caller's claims means the opposite: a caller with no repositories must not get a token for all
//! of them.

use crate::clients::service::ServiceError;
use serde_json::Value;

/// Fails if one of `names` is given, and it or any part of it is empty.
pub fn check(given: &Value, names: &[&str]) -> Result<(), ServiceError> {
    let mut present = names.iter().filter_map(|name| Some((name, given.get(name)?)));
    present.find(|(_, value)| has_empty_part(value)).map_or(Ok(()), |(name, _)| Err(empty(name)))
}

pub fn empty(name: &str) -> ServiceError {
    ServiceError(format!(
        "`{name}` or a part of it is empty, null or 0, which could widen the credential; \
         give it a value, or leave it out to get the default"
    ))
}

fn has_empty_part(value: &Value) -> bool {
    match value {
        Value::Null => true,
        Value::Bool(_) => false,
        Value::Number(number) => number.as_u64() == Some(0),
        Value::String(text) => text.trim().is_empty(),
        Value::Array(items) => items.is_empty() || items.iter().any(has_empty_part),
        Value::Object(fields) => fields.is_empty() || fields.values().any(has_empty_part),
    }
}

#[cfg(test)]
mod tests {
    use crate::secrets::mint::{FUNCTIONS, Function};
    use serde_json::{Value, json};

    const GITHUB: &str = "github_app_installation_token";
    const KUBERNETES: &str = "kubernetes_service_account_token";
    const R2: &str = "cloudflare_r2_temporary_credentials";
    const AWS: &str = "aws_assume_role";
    const CLIENT: &str = "oauth2_client_credentials";
    const EXCHANGE: &str = "oauth2_token_exchange";
    const SSH: &str = "ssh_certificate";

    /// The error of a call with the required options and `more`.
    fn error(name: &str, more: &Value) -> Option<String> {
        let url = "https://login.example/token";
        let required = match name {
            GITHUB => json!({"app_id": 1, "private_key": "k", "installation_id": 2}),
            KUBERNETES => json!({"service_account": "job"}),
            R2 => json!({"token": "t", "account_id": "a", "bucket": "b", "parentAccessKeyId": "p"}),
            AWS => json!({"role_arn": "arn"}),
            CLIENT => json!({"token_url": url, "client_id": "c", "client_secret": "s"}),
            EXCHANGE => json!({"token_url": url, "subject_token": "s"}),
            SSH => json!({"ca_key": "k", "public_key": "p"}),
            _ => json!({"app_id": 1, "private_key": "k"}),
        };
        let given =
            [&required, more].into_iter().flat_map(|part| part.as_object().unwrap().clone());
        Function::named(name).unwrap().request(given.collect(), &None).err().map(|error| error.0)
    }

    #[test]
    fn an_omitted_restriction_is_no_mistake() {
        for function in &FUNCTIONS {
            assert_eq!(error(function.name, &json!({})), None);
        }
    }

    #[test]
    fn a_template_with_an_undefined_part_fails_the_call() {
        let error = error(R2, &json!({"prefixes": ["<undefined>/"]})).unwrap();
        assert!(error.contains("a part of a template in `prefixes` is undefined"), "{error}");
    }

    #[test]
    fn an_empty_restriction_fails_the_call() {
        let (list, text, number) = (json!(["a"]), json!("a"), json!(900));
        for (function, names, good) in [
            (KUBERNETES, "audiences", &list),
            (KUBERNETES, "namespace bound_object_kind bound_object_name bound_object_uid", &text),
            (KUBERNETES, "expiration_seconds", &number),
            (R2, "prefixes objects", &list),
            (R2, "ttl_seconds ttlSeconds", &number),
            (AWS, "policy_arns", &list),
            (AWS, "policy tags", &json!({"a": "b"})),
            (AWS, "duration_seconds", &number),
            (CLIENT, "scope audience resource", &list),
            (EXCHANGE, "scope audience resource actor_token", &text),
            (SSH, "principals", &list),
            (SSH, "ttl", &json!("5m")),
            (SSH, "valid_after", &json!("now")),
            (SSH, "critical_options", &json!({"force-command": "uptime"})),
            (GITHUB, "body", &json!({"repository_ids": [7]})),
        ] {
            for name in names.split(' ') {
                assert_eq!(error(function, &json!({name: good})), None, "{name}");
                for empty in json!([null, "", " \n", 0, [], [""], ["a", " "], [null], {}])
                    .as_array()
                    .unwrap()
                {
                    let said = error(function, &json!({name: empty})).unwrap_or_default();
                    assert!(said.contains(&format!("`{name}")), "{name}: {empty}: {said}");
                }
            }
        }
    }

    #[test]
    fn a_part_of_a_restriction_cannot_be_empty_or_misspelt() {
        let body = |body| (GITHUB, json!({"body": body}));
        for ((function, options), part) in [
            (body(json!({"repositories": []})), "is empty"),
            (body(json!({"repositories": null})), "is empty"),
            (body(json!({"repositories": ["a", ""]})), "is empty"),
            (body(json!({"repositories": "a"})), "`body.repositories` must be an array"),
            (body(json!({"repository_ids": []})), "is empty"),
            (body(json!({"repositories": ["a"], "permissions": {}})), "is empty"),
            (body(json!({"permissions": {"contents": null}})), "is empty"),
            (body(json!({"permissions": ["contents"]})), "`body.permissions` must be an object"),
            (body(json!({"permissions": {"contents": "raed"}})), "`read`, `write` or `admin`"),
            (body(json!({"permissions": {"content": "read"}})), "did you mean `contents`?"),
            (body(json!({"repository": ["a"]})), "did you mean `repositories`?"),
            (body(json!({"permission": {"contents": "read"}})), "did you mean `permissions`?"),
            ((AWS, json!({"tags": {"team": ""}})), "is empty"),
            ((SSH, json!({"critical_options": {"source-address": " "}})), "is empty"),
            ((SSH, json!({"extensions": {"force-command": "a"}})), "in `critical_options`"),
            ((KUBERNETES, json!({"audience": "a"})), "did you mean `audiences`?"),
            ((EXCHANGE, json!({"actor_token_type": "a"})), "needs `actor_token`"),
        ] {
            let said = error(function, &options).unwrap_or_default();
            assert!(said.contains(part), "{options}: {said}");
        }
    }

    #[test]
    fn what_widens_nothing_may_be_empty() {
        for (function, options) in [
            (SSH, json!({"passphrase": "", "key_id": "", "extensions": {}})),
            (SSH, json!({"critical_options": {"verify-required": ""}})),
            (R2, json!({"permission": null})),
            (AWS, json!({"policy": {"Statement": [{"Sid": ""}]}})),
            (GITHUB, json!({"body": {"permissions": {"novel": "read", "metadata": "read"}}})),
        ] {
            assert_eq!(error(function, &options), None, "{options}");
        }
    }
}
