//! The `X-RateLimit-*` response headers, which tell a caller its quota.

use crate::base::format::setting_types::{Text, Unread};
use crate::limits::Verdict;
use http::HeaderName;
use schemars::JsonSchema;
use serde::Deserialize;

/// `limit-count`'s entry in `plugin_metadata`.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct QuotaHeaders {
    #[serde(rename = "id")]
    _id: Unread,
    limit_header: Option<Text<HeaderName>>,
    remaining_header: Option<Text<HeaderName>>,
    reset_header: Option<Text<HeaderName>>,
}

/// One rule's header names for the limit, the remaining count and the reset time.
pub struct Names([String; 3]);

impl QuotaHeaders {
    /// The id of these settings in `plugin_metadata`.
    pub const ID: &str = "limit-count";

    /// The header names for a rule with this prefix. `None` if it makes a name invalid.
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
    /// Sets the quota headers, replacing those of an earlier limit.
    pub fn set(&self, count: u64, verdict: &Verdict, headers: &mut Vec<(String, String)>) {
        // Rounded up, so that a caller who waits this long is not too early.
        let hundredths = verdict.time.subsec_micros().div_ceil(10_000);
        let seconds = verdict.time.as_secs() + u64::from(hundredths / 100);
        let reset = format!("{seconds}.{:02}", hundredths % 100);
        let reset = reset.trim_end_matches('0').trim_end_matches('.').to_owned();
        headers.retain(|(name, _)| !self.0.contains(name));
        let values = [count.to_string(), verdict.remaining.to_string(), reset];
        headers.extend(self.0.iter().cloned().zip(values));
    }
}

#[test]
fn the_reset_is_rounded_up_to_hundredths() {
    for (micros, text) in
        [(0, "0"), (1, "0.01"), (1_500_000, "1.5"), (9_050_001, "9.06"), (59_990_001, "60")]
    {
        let verdict =
            Verdict { admits: true, remaining: 0, time: std::time::Duration::from_micros(micros) };
        let mut headers = Vec::new();
        QuotaHeaders::default().names(None).unwrap().set(1, &verdict, &mut headers);
        assert_eq!(headers[2].1, text);
    }
}
