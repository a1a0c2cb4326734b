//! An upstream's `checks`: active probes of its nodes, and passive checks of their responses.

use super::nodes::Authority;
use super::timeouts::Seconds;
use crate::base::format::setting_types::{FromText, OneOrMany, Text, Unread};
use http::{HeaderName, HeaderValue, Method, StatusCode};
use schemars::JsonSchema;
use serde::Deserialize;
use std::num::{NonZeroU8, NonZeroU16};
use std::time::Duration;

const ONE_SECOND: Duration = Duration::from_secs(1);

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct ChecksSettings {
    pub active: Option<ActiveSettings>,
    pub passive: Option<PassiveSettings>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct ActiveSettings {
    r#type: Option<Probe>,
    timeout: Option<Text<Seconds>>,
    host: Option<Text<Authority>>,
    port: Option<NonZeroU16>,
    http_method: Option<Text<ProbeMethod>>,
    http_path: Option<Text<ProbePath>>,
    https_verify_certificate: Option<bool>,
    req_headers: OneOrMany<Text<HeaderLine>>,
    healthy: HealthySettings,
    unhealthy: UnhealthySettings<NonZeroU8>,
    #[serde(rename = "concurrency")]
    _concurrency: Unread,
    #[serde(rename = "http_req_body")]
    _http_req_body: Unread,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct PassiveSettings {
    unhealthy: UnhealthySettings<u8>,
    #[serde(rename = "type")]
    _type: Unread,
    #[serde(rename = "healthy")]
    _healthy: Unread,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
struct HealthySettings {
    interval: Option<Text<Seconds>>,
    http_statuses: OneOrMany<Text<StatusCode>>,
    successes: Option<NonZeroU8>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct UnhealthySettings<Count> {
    interval: Option<Text<Seconds>>,
    #[serde(default)]
    http_statuses: OneOrMany<Text<StatusCode>>,
    http_failures: Option<Count>,
    tcp_failures: Option<Count>,
    timeouts: Option<Count>,
}

impl<Count> Default for UnhealthySettings<Count> {
    fn default() -> Self {
        let (interval, http_statuses, http_failures, tcp_failures, timeouts) = Default::default();
        Self { interval, http_statuses, http_failures, tcp_failures, timeouts }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Probe {
    Http,
    Https,
    Tcp,
}

struct ProbeMethod(Method);

impl FromText for ProbeMethod {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        let method = Method::from_text(text).ok();
        let method = method.filter(|method| !["CONNECT", "PURGE"].contains(&method.as_str()));
        method.map(Self).ok_or("write a method such as `GET` or `HEAD`")
    }
}

struct ProbePath(String);

impl FromText for ProbePath {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        let is_valid = text.starts_with('/') && text.bytes().all(|byte| byte.is_ascii_graphic());
        is_valid.then(|| Self(text.to_owned())).ok_or("write a path such as `/health`")
    }
}

struct HeaderLine(HeaderName, String);

impl FromText for HeaderLine {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        const REMEDY: &str = "write `NAME: VALUE`, in quotes; `host` sets the Host header";
        let (name, value) = text.split_once(':').ok_or(REMEDY)?;
        let name = HeaderName::from_text(name).ok().filter(|name| name != "host").ok_or(REMEDY)?;
        HeaderValue::from_str(value).map_err(|_| REMEDY)?;
        Ok(Self(name, value.trim().to_owned()))
    }
}

pub struct ActiveCheck {
    /// `None` probes by the upstream's own scheme.
    pub probe: Option<Probe>,
    pub timeout: Duration,
    pub host: Option<Authority>,
    pub port: Option<u16>,
    pub method: Method,
    pub path: String,
    pub verifies: Option<bool>,
    pub headers: Vec<(HeaderName, String)>,
    pub interval: Duration,
    pub unhealthy_interval: Duration,
    pub successes: u8,
    /// The failures in a row, of any kind, that make a node unhealthy.
    pub failures: u8,
    /// Every other status counts as a success.
    pub failing_statuses: Vec<u16>,
}

impl From<ActiveSettings> for ActiveCheck {
    fn from(given: ActiveSettings) -> Self {
        let ActiveSettings { healthy, unhealthy, .. } = given;
        let seconds = |time: Option<Text<Seconds>>| time.map_or(ONE_SECOND, |time| time.0.0);
        let counts = [unhealthy.http_failures, unhealthy.tcp_failures, unhealthy.timeouts];
        let usual = vec![404, 429, 500, 501, 502, 503, 504, 505];
        let mut failing_statuses = unhealthy.http_statuses.or(usual, |status| status.0.as_u16());
        failing_statuses.retain(|status| healthy.http_statuses.0.iter().all(|it| it.0 != *status));
        Self {
            probe: given.r#type,
            timeout: seconds(given.timeout),
            host: given.host.map(|host| host.0),
            port: given.port.map(u16::from),
            method: given.http_method.map_or(Method::GET, |method| method.0.0),
            path: given.http_path.map_or("/".to_owned(), |path| path.0.0),
            verifies: given.https_verify_certificate,
            headers: given.req_headers.or(Vec::new(), |Text(line)| (line.0, line.1)),
            interval: seconds(healthy.interval),
            unhealthy_interval: seconds(unhealthy.interval),
            successes: healthy.successes.map_or(2, u8::from),
            failures: counts.into_iter().flatten().min().map_or(2, u8::from),
            failing_statuses,
        }
    }
}

/// The failures in a row that take a node out of use. 0 never does.
pub struct PassiveCheck {
    pub failing_statuses: Vec<u16>,
    pub status_failures: u8,
    /// Failed connections and timeouts, counted together.
    pub connection_failures: u8,
}

impl From<PassiveSettings> for PassiveCheck {
    fn from(PassiveSettings { unhealthy, .. }: PassiveSettings) -> Self {
        let counts = [unhealthy.tcp_failures.unwrap_or(2), unhealthy.timeouts.unwrap_or(7)];
        Self {
            failing_statuses: unhealthy.http_statuses.or(vec![429, 500, 503], |it| it.0.as_u16()),
            status_failures: unhealthy.http_failures.unwrap_or(5),
            connection_failures: counts.into_iter().filter(|count| *count > 0).min().unwrap_or(0),
        }
    }
}
