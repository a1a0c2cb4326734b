//! The times in an upstream's and a route's settings.

use crate::base::format::setting_types::{FromText, Text};
use schemars::JsonSchema;
use serde::Deserialize;
use std::time::Duration;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(60);

/// A time, written as a number of seconds.
#[derive(Clone, Copy, Debug)]
pub struct Seconds(pub Duration);

impl FromText for Seconds {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        let seconds = text.trim().parse().ok().filter(|number| (0.001..=1e7).contains(number));
        seconds.map(Duration::from_secs_f64).map(Self).ok_or("write seconds, such as 5 or 0.5")
    }
}

/// The `timeout` of an upstream or a route.
#[derive(Clone, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Timeouts {
    connect: Option<Text<Seconds>>,
    send: Option<Text<Seconds>>,
    read: Option<Text<Seconds>>,
}

impl Timeouts {
    /// `connect`, `send` and `read`. Each that these lack is taken from `lower`, or is the default.
    pub(super) fn over(&self, lower: &Self) -> [Duration; 3] {
        [(&self.connect, &lower.connect), (&self.send, &lower.send), (&self.read, &lower.read)].map(
            |(own, lower)| own.as_ref().or(lower.as_ref()).map_or(DEFAULT_TIMEOUT, |it| it.0.0),
        )
    }
}
