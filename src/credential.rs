//! What a service's JSON reply says of the credential in it: where it is, and when it ends.

use crate::secret::Secret;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::Value;
use std::time::{Duration, SystemTime, UNIX_EPOCH};
use tokio::time::Instant;

/// How the names of fields that hold secrets end, in lower case and without `_` or `-`.
const SECRET_ENDINGS: [&str; 10] = [
    "assertion",
    "authorization",
    "cookie",
    "jwt",
    "key",
    "keyid",
    "passphrase",
    "password",
    "secret",
    "token",
];
/// Masking shorter text would blot out ordinary words.
const MIN_SECRET_BYTES: usize = 6;
const MAX_SECRETS: usize = 256;

/// The texts, at any depth, in fields that are named like secrets.
pub fn secrets_in(json: &Value) -> Vec<Secret> {
    let is_secret = |name: &str| {
        let name = name.to_ascii_lowercase().replace(['_', '-'], "");
        SECRET_ENDINGS.iter().any(|ending| name.ends_with(ending))
    };
    let (mut found, mut pending) = (Vec::new(), vec![(false, json)]);
    while let Some((named, value)) = pending.pop().filter(|_| found.len() < MAX_SECRETS) {
        match value {
            Value::String(text) if named && text.len() >= MIN_SECRET_BYTES => {
                found.push(Secret::new(text.as_str()));
            }
            Value::Array(items) => pending.extend(items.iter().map(|item| (named, item))),
            Value::Object(fields) => {
                pending.extend(fields.iter().map(|(name, field)| (is_secret(name), field)));
            }
            _ => {}
        }
    }
    found
}

/// The shortest time that the reply gives its credential, if it gives any.
pub fn time_left(reply: &Value, now: SystemTime) -> Option<Duration> {
    let now = now.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64();
    let tokens = ["access_token", "id_token", "token"].map(|name| expiry_claim(reply.get(name)?));
    let ends = tokens.into_iter().chain([reply.get("expires_at").and_then(instant)]);
    let left = ends.flatten().map(|end| end - now).chain(reply.get("expires_in").and_then(number));
    let left = left.reduce(f64::min)?;
    Some(Duration::try_from_secs_f64(left.max(0.0)).unwrap_or(Duration::MAX))
}

/// When a credential that was asked for at `asked` leaves a cache. Its last fifth is kept back, so
/// that whoever gets it has time to use it.
pub fn renewal(asked: Instant, ttl: Duration, lifetime: Option<Duration>) -> Instant {
    asked + lifetime.map_or(ttl, |lifetime| ttl.min(lifetime / 5 * 4))
}

/// Some services write numbers as text.
fn number(value: &Value) -> Option<f64> {
    value.as_f64().or_else(|| value.as_str()?.parse().ok())
}

/// In seconds since 1970.
fn instant(value: &Value) -> Option<f64> {
    number(value).or_else(|| {
        let time = SystemTime::from(chrono::DateTime::parse_from_rfc3339(value.as_str()?).ok()?);
        Some(time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64())
    })
}

fn expiry_claim(token: &Value) -> Option<f64> {
    unverified_claims(token.as_str()?)?.get("exp")?.as_f64()
}

/// The claims of a JWT that came from a source which we trust.
pub fn unverified_claims(token: &str) -> Option<Value> {
    serde_json::from_slice(&URL_SAFE_NO_PAD.decode(token.split('.').nth(1)?).ok()?).ok()
}

#[cfg(test)]
mod tests {
    use super::*;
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
            (json!({"access_token": jwt, "expires_in": 60}), Some(30)),
        ] {
            let left = time_left(&reply, UNIX_EPOCH + Duration::from_secs(1000));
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
        });
        let mut found: Vec<_> = secrets_in(&reply).iter().map(|s| s.expose().to_string()).collect();
        found.sort();
        assert_eq!(found, ["s3cr3t-1", "s3cr3t-2"]);
    }
}
