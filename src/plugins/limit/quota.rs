//! The headers that tell a caller its quota.

use crate::limits::Verdict;
use crate::yaml::Text;
use http::HeaderName;
use serde::Deserialize;
use serde::de::IgnoredAny;

/// `limit-count`'s entry in `plugin_metadata`.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct QuotaHeaders {
    #[serde(rename = "id")]
    _id: IgnoredAny,
    limit_header: Option<Text<HeaderName>>,
    remaining_header: Option<Text<HeaderName>>,
    reset_header: Option<Text<HeaderName>>,
}

/// One rule's names for the limit, what remains, and the reset.
pub struct Names([String; 3]);

impl QuotaHeaders {
    /// `None` if `prefix` cannot be part of a name.
    pub fn names(&self, prefix: Option<&str>) -> Option<Names> {
        let named = [
            (&self.limit_header, "x-ratelimit-limit"),
            (&self.remaining_header, "x-ratelimit-remaining"),
            (&self.reset_header, "x-ratelimit-reset"),
        ];
        let names = named.map(|(given, default)| {
            let name = given.as_ref().map_or(default, |name| name.0.as_str());
            match prefix.map(str::to_ascii_lowercase) {
                None => name.to_owned(),
                Some(prefix) if name.contains("ratelimit-") => {
                    name.replacen("ratelimit-", &format!("{prefix}-ratelimit-"), 1)
                }
                Some(prefix) => format!("{name}-{prefix}"),
            }
        });
        names.iter().all(|name| HeaderName::try_from(name).is_ok()).then_some(Names(names))
    }
}

impl Names {
    /// Replaces those of an earlier limit.
    pub fn set(&self, count: u64, verdict: &Verdict, headers: &mut Vec<(String, String)>) {
        // Rounded up, so that a caller who waits this long is not too early.
        let time = verdict.time.as_micros().div_ceil(10_000);
        let (seconds, hundredths) = (time / 100, time % 100);
        let reset = match hundredths {
            0 => seconds.to_string(),
            _ => format!("{seconds}.{hundredths:02}").trim_end_matches('0').to_owned(),
        };
        headers.retain(|(name, _)| !self.0.contains(name));
        headers.extend(self.0.iter().cloned().zip([
            count.to_string(),
            verdict.remaining.to_string(),
            reset,
        ]));
    }
}
