//! Time-based one-time passwords (RFC 6238): HMAC-SHA1 and six digits.

mod guesses;

pub use guesses::{Guesses, Verdict};

use super::options::{self, Trimmed};
use crate::base::cache::Key;
use crate::base::format::time::since_1970;
use crate::clients::service::ServiceError;
use serde::Deserialize;
use std::time::SystemTime;

const DEFAULT_PERIOD_SECONDS: u32 = 30;
/// Bounds `skew`, since each time step on either side is one more code that passes.
const MAX_SKEW: u16 = 100;

#[derive(Deserialize)]
pub struct Options {
    secret: Trimmed,
    code: Trimmed,
    #[serde(default)]
    period: u32,
    #[serde(default)]
    skew: u16,
    /// The time to check the code at, in nanoseconds since 1970. Defaults to now.
    time: Option<u64>,
}

/// Checks a one-time code. Wrong codes are counted per `caller` and secret.
pub fn verify(
    given: &serde_json::Value,
    caller: &str,
    now: SystemTime,
    guesses: &Guesses,
) -> Result<Verdict, ServiceError> {
    let Options { secret, code, period, skew, time } = options::read(given)?;
    let letters = secret.0.replace([' ', '='], "").to_ascii_uppercase();
    let secret =
        totp_rs::Secret::try_from_base32(&letters).ok().filter(|secret| !secret.is_empty());
    let secret = secret.ok_or("`secret` must be base32")?;
    if code.0.len() != 6 {
        return Err("`code` must have six digits".into());
    } else if skew > MAX_SKEW {
        return Err("`skew` may be 100 at most".into());
    }
    let seconds = time.map_or(since_1970(now).as_secs(), |time| time / 1_000_000_000);
    // Non-compliant, since 80-bit secrets are in use, shorter than RFC 4226 requires.
    let totp = totp_rs::Builder::new()
        .with_secret(secret)
        .with_skew(skew)
        .with_step_duration(if period == 0 { DEFAULT_PERIOD_SECONDS } else { period }.into())
        .build_noncompliant();
    let is_digits = code.0.bytes().all(|byte| byte.is_ascii_digit());
    let is_right = is_digits && totp.check(&code.0, seconds).is_some();
    Ok(guesses.judge(Key::of(&format!("{letters} {caller}")), is_right, now))
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::{Value, json};
    use std::time::Duration;

    /// Verifies with the key of RFC 6238's test vectors, whose code at 1111111109 ends in 081804.
    fn check(changes: &Value) -> Result<bool, String> {
        let mut options = json!({"secret": "GEZDGNBVGY3TQOJQGEZDGNBVGY3TQOJQ", "code": "081804"});
        options.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        let now = SystemTime::UNIX_EPOCH + Duration::from_secs(1_111_111_109);
        let verdict = verify(&options, "job", now, &Guesses::default());
        verdict.map(|verdict| verdict == Verdict::Right).map_err(|error| error.0)
    }

    #[test]
    fn a_code_holds_for_its_step_and_the_skew() {
        let later = 1_111_111_111_000_000_000_u64;
        for (changes, holds) in [
            (json!({}), true),
            (
                json!({"secret": "gezd gnbv gy3t qojq gezd gnbv gy3t qojq\r\n", "code": " 081804\n"}),
                true,
            ),
            (json!({"code": "081805"}), false),
            (json!({"code": "+81804"}), false),
            (json!({"time": later}), false),
            (json!({"time": later, "skew": 1}), true),
            (json!({"period": 60}), false),
            (json!({"period": 60, "time": 119_000_000_000_u64, "code": "287082"}), true),
        ] {
            assert_eq!(check(&changes), Ok(holds), "{changes}");
        }
    }

    #[test]
    fn wrong_options_are_named_and_not_quoted() {
        for (changes, message) in [
            (json!({"code": ""}), "`code` is empty"),
            (json!({"code": "81804"}), "`code` must have six digits"),
            (json!({"code": 81_804}), "`code` must be a string"),
            (json!({"secret": "===="}), "`secret` must be base32"),
            (json!({"secret": "not base32!"}), "`secret` must be base32"),
            (
                json!({"skew": "hunter2, expected x"}),
                "`skew` must be a whole number that is in range",
            ),
            (json!({"skew": 101}), "`skew` may be 100 at most"),
            (json!({"skwe": 1}), "there is no option `skwe`; did you mean `skew`?"),
        ] {
            assert_eq!(check(&changes), Err(message.to_owned()));
        }
    }
}
