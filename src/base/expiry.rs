//! Reads from a service's JSON reply when the credential in it expires.

use super::redact::detect::folded;
use crate::base::format::time::since_1970;
use crate::base::jose;
use serde_json::Value;
use std::time::{Duration, SystemTime};
use tokio::time::Instant;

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
    jose::unverified_claims(token.as_str()?)?.get("exp")?.as_f64()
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
}
