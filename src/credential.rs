//! Heuristics that find the secrets in JSON, headers, forms and URLs, and a credential's expiry.

use crate::secret::Secret;
use crate::time::since_1970;
use serde_json::Value;
use std::time::{Duration, SystemTime};
use tokio::time::Instant;

/// The suffixes of field names that hold secrets, in lower case and without `_` or `-`.
const SECRET_ENDINGS: [&str; 12] = [
    "assertion",
    "authorization",
    "cookie",
    "jwt",
    "key",
    "keyid",
    "passphrase",
    "password",
    "secret",
    "secretid",
    "secretstring",
    "token",
];
/// Masking shorter text would blot out ordinary words.
const MIN_SECRET_BYTES: usize = 6;
const MAX_SECRETS: usize = 256;

/// Normalizes a name, so that `api_key`, `API-Key` and `apiKey` compare equal.
fn folded(name: &str) -> String {
    name.to_ascii_lowercase().replace(['_', '-'], "")
}

/// The suffix in `SECRET_ENDINGS` that `name` has, if any.
fn secret_ending(name: &str) -> Option<&'static str> {
    let name = folded(name);
    SECRET_ENDINGS.into_iter().find(|ending| name.ends_with(ending))
}

pub fn is_secret_name(name: &str) -> bool {
    secret_ending(name).is_some()
}

/// A looser [`is_secret_name`], for names that clients choose: headers, parameters and `params`.
pub fn may_name_a_secret(name: &str) -> bool {
    const WORDS: [&str; 12] = [
        "apikey",
        "auth",
        "credential",
        "csrf",
        "otp",
        "pass",
        "pwd",
        "secret",
        "session",
        "signature",
        "token",
        "xsrf",
    ];
    let words = folded(name).replace("authority", "");
    is_secret_name(name) || WORDS.iter().any(|word| words.contains(word))
}

/// `text`, and the part of it that is a secret by itself: the token after a scheme, or a cookie's
/// value.
fn with_core(ending: &str, text: &str) -> impl Iterator<Item = Secret> + use<> {
    let core = match ending {
        "authorization" => text.split_once(' '),
        "cookie" => text.split(';').next().and_then(|pair| pair.split_once('=')),
        _ => None,
    };
    let texts = [Some(text), core.map(|(_, core)| core)];
    let long =
        texts.map(|text| text.filter(|text| text.len() >= MIN_SECRET_BYTES).map(Secret::new));
    long.into_iter().flatten()
}

/// The strings, at any depth, in or below fields that are named like secrets.
pub fn secrets_in(json: &Value) -> Vec<Secret> {
    let (mut found, mut pending) = (Vec::new(), vec![(None, json)]);
    while let Some((ending, value)) = pending.pop().filter(|_| found.len() < MAX_SECRETS) {
        match (ending, value) {
            (Some(ending), Value::String(text)) => found.extend(with_core(ending, text)),
            (_, Value::Array(items)) => pending.extend(items.iter().map(|item| (ending, item))),
            (_, Value::Object(fields)) => pending
                .extend(fields.iter().map(|(name, field)| (secret_ending(name).or(ending), field))),
            _ => {}
        }
    }
    found
}

/// Like [`secrets_in`], for headers or query parameters.
pub fn secrets_in_pairs(
    pairs: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<str>)>,
) -> Vec<Secret> {
    let named = pairs
        .into_iter()
        .filter_map(|(name, text)| Some(with_core(secret_ending(name.as_ref())?, text.as_ref())));
    named.flatten().take(MAX_SECRETS).collect()
}

/// Like [`secrets_in`], for a JSON or form body.
pub fn secrets_in_body(body: &[u8]) -> Vec<Secret> {
    let is_form = || body.trim_ascii().iter().all(u8::is_ascii_graphic);
    match serde_json::from_slice(body) {
        Ok(json) => secrets_in(&json),
        Err(_) if is_form() => secrets_in_pairs(url::form_urlencoded::parse(body.trim_ascii())),
        Err(_) => Vec::new(),
    }
}

/// The password and the secret query parameters of a URL, which need not be valid.
pub fn secrets_in_url(url: &str) -> Vec<Secret> {
    let query = url.split_once('?').map_or("", |(_, query)| query);
    let mut found = secrets_in_pairs(url::form_urlencoded::parse(query.as_bytes()));
    let authority = url.split_once("//").and_then(|(_, rest)| rest.split(['/', '?']).next());
    let password = authority.and_then(|text| text.rsplit_once('@')?.0.split_once(':'));
    found.extend(password.map(|(_, text)| {
        Secret::new(percent_encoding::percent_decode_str(text).decode_utf8_lossy())
    }));
    found
}

/// The remaining lifetime of the credential in a service's reply: the shortest that any field
/// states.
pub fn time_left(reply: &Value, now: SystemTime) -> Option<Duration> {
    let now = since_1970(now).as_secs_f64();
    let outer = reply.as_object()?;
    let inner = outer.values().filter_map(Value::as_object).flatten();
    let left = outer.iter().chain(inner).filter_map(|(name, value)| match folded(name).as_str() {
        "expiresin" => number(value),
        // Vault writes 0 for a value that has no lease.
        "leaseduration" => number(value).filter(|seconds| *seconds > 0.0),
        "expiresat" | "expireson" => Some(number(value).or_else(|| date(value))? - now),
        "expiration" | "expirationtimestamp" | "expiretime" => Some(date(value)? - now),
        name if name.ends_with("token") => Some(expiry_claim(value)? - now),
        _ => None,
    });
    let left = left.reduce(f64::min)?;
    Some(Duration::try_from_secs_f64(left.max(0.0)).unwrap_or(Duration::MAX))
}

/// When to evict a credential that was requested at `asked`: after `ttl`, or four fifths of its
/// lifetime if sooner, so that whoever gets it has time to use it.
pub fn renewal(asked: Instant, ttl: Duration, lifetime: Option<Duration>) -> Instant {
    asked + lifetime.map_or(ttl, |lifetime| ttl.min(lifetime / 5 * 4))
}

/// Reads a number, which some services send as a string.
fn number(value: &Value) -> Option<f64> {
    value.as_f64().or_else(|| value.as_str()?.parse().ok())
}

/// Reads an RFC 3339 date, as seconds since 1970.
fn date(value: &Value) -> Option<f64> {
    let time = SystemTime::from(chrono::DateTime::parse_from_rfc3339(value.as_str()?).ok()?);
    Some(since_1970(time).as_secs_f64())
}

fn expiry_claim(token: &Value) -> Option<f64> {
    crate::jws::unverified_claims(token.as_str()?)?.get("exp")?.as_f64()
}

#[cfg(test)]
mod tests {
    use super::*;
    use base64::Engine;
    use base64::engine::general_purpose::URL_SAFE_NO_PAD;
    use serde_json::json;

    #[test]
    fn the_earliest_end_counts() {
        let jwt = format!("e30.{}.c2ln", URL_SAFE_NO_PAD.encode(r#"{"exp": 1030}"#));
        for (reply, seconds) in [
            (json!({"access_token": "opaque"}), None),
            (json!({"expires_in": 60}), Some(60)),
            (json!({"expires_in": "3599"}), Some(3599)),
            (json!({"expires_in": -5}), Some(0)),
            (json!({"expires_in": 1e300}), Some(u64::MAX)),
            (json!({"expires_at": "1970-01-01T01:00:00Z"}), Some(2600)),
            (json!({"expires_at": 999}), Some(0)),
            (json!({"expireTime": "1970-01-01T01:00:00Z"}), Some(2600)),
            (json!({"Credentials": {"Expiration": "1970-01-01T01:00:00Z"}}), Some(2600)),
            (json!({"lease_duration": 0, "auth": {"lease_duration": 90}}), Some(90)),
            (json!({"data": {"accessToken": jwt}}), Some(30)),
            (json!({"items": [{"expires_at": 999}]}), None),
            (json!({"access_token": jwt, "expires_in": 60}), Some(30)),
        ] {
            let left = time_left(&reply, SystemTime::UNIX_EPOCH + Duration::from_secs(1000));
            assert_eq!(left.map(|left| left.as_secs()), seconds, "{reply}");
        }
    }

    #[test]
    fn renewal_comes_before_expiry_and_within_the_ttl() {
        let (asked, seconds) = (Instant::now(), Duration::from_secs);
        let kept = |lifetime| (renewal(asked, seconds(100), lifetime) - asked).as_secs();
        assert_eq!([None, Some(seconds(50)), Some(Duration::MAX)].map(kept), [100, 40, 100]);
    }

    #[test]
    fn secrets_are_found_by_their_names() {
        let reply = json!({
            "token_type": "Bearer", "scope": "read write", "key": "short",
            "result": [{"secretAccessKey": "s3cr3t-1", "API-Key": ["s3cr3t-2"]}],
            "secret": {"value": "s3cr3t-3"},
        });
        let mut found: Vec<_> = secrets_in(&reply).iter().map(|s| s.expose().to_string()).collect();
        found.sort();
        assert_eq!(found, ["s3cr3t-1", "s3cr3t-2", "s3cr3t-3"]);
    }

    #[test]
    fn secrets_are_found_in_headers_forms_and_urls() {
        let headers = [("Authorization", "Bearer s3cr3t"), ("set-cookie", "id=c00kie; Path=/")];
        for (found, texts) in [
            (
                secrets_in_pairs(headers),
                &["Bearer s3cr3t", "s3cr3t", "id=c00kie; Path=/", "c00kie"][..],
            ),
            (secrets_in_body(b"scope=everything&access_token=s3%2Fcr3t\n"), &["s3/cr3t"]),
            (secrets_in_body(b"the key=is not in this sentence"), &[]),
            (secrets_in_url("http://me:p%40ss@host:port/a@b?api_key=s3cr3t"), &["s3cr3t", "p@ss"]),
            (secrets_in_url("http://host:8080/a@b?page=1234567"), &[]),
        ] {
            assert_eq!(found, texts.iter().map(|text| Secret::new(*text)).collect::<Vec<_>>());
        }
    }
}
