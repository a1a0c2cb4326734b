//! What a plugin needs of Envoy. It follows from the settings alone, so it is known even while the
//! plugin waits for a secret.

use crate::base::format::yaml::Fragment;
use std::time::Duration;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Needs {
    /// The longest that the plugin can delay a Check.
    pub wait: Duration,
    /// The longest that it can hold an allowed request in Envoy.
    pub hold: Duration,
    /// The size of body that its settings name as their limit, or 0.
    pub body_bytes: usize,
}

impl Needs {
    pub fn waiting(wait: Duration) -> Self {
        Self { wait, ..Self::default() }
    }

    /// The needs of two plugins that both run.
    #[must_use]
    pub fn and(self, other: Self) -> Self {
        let (wait, hold) = (self.wait + other.wait, self.hold + other.hold);
        Self { wait, hold, ..self.or(other) }
    }

    /// The needs of two plugins of which one runs.
    #[must_use]
    pub fn or(self, other: Self) -> Self {
        Self {
            wait: self.wait.max(other.wait),
            hold: self.hold.max(other.hold),
            body_bytes: self.body_bytes.max(other.body_bytes),
        }
    }

    /// The time in the setting `key`, as [`Self::number`] reads it, in units of `unit` seconds.
    pub fn time(settings: &Fragment, key: &str, default: f64, unit: f64) -> Duration {
        Self::seconds(Self::number(settings, key, default).map(|number| number * unit))
    }

    /// A time within an hour, which is the most that Envoy is asked to wait. One that is not known
    /// yet counts as a minute, the longest timeout that a plugin can have.
    pub fn seconds(seconds: Option<f64>) -> Duration {
        Duration::try_from_secs_f64(seconds.unwrap_or(60.0).min(3600.0)).unwrap_or_default()
    }

    /// The number in the setting `key`, or `default` without one. `None` if the setting is a
    /// reference or a template.
    pub fn number(settings: &Fragment, key: &str, default: f64) -> Option<f64> {
        let given = settings.get(key).filter(|given| !given.is_null());
        given.map_or(Some(default), |given| given.text()?.trim().parse().ok())
    }

    /// The need of a plugin that has `max_req_body_size`.
    pub fn body_limit(settings: &Fragment) -> Self {
        let given = settings.get("max_req_body_size").and_then(|size| size.text()?.parse().ok());
        Self { body_bytes: given.unwrap_or(0), ..Self::default() }
    }
}
