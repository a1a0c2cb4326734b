//! The retry policy for outbound calls: which failures are retried, the backoff and the budget.

use super::{FetchError, HttpReply, Retry};
use crate::base::format::time;
use crate::base::telemetry::metrics;
use crate::clients::weak_map::WeakMap;
use http::{HeaderMap, StatusCode};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, SystemTime};
use tokio::time::Instant;
use tower::retry::budget::{Budget, TpsBudget};
use url::Url;

const MAX_RETRIES: u32 = 5;
const FIRST_PAUSE: Duration = Duration::from_millis(50);
/// The first backoff for `max_retry_attempts`, as in OPA.
const FIRST_PAUSE_OF_POLICY: Duration = Duration::from_millis(100);
/// No retry starts later than this. It is shorter than the deadlines of providers and minting, so
/// that they report the service's own error and not a timeout.
const WINDOW: Duration = Duration::from_millis(2500);

static BUDGETS: LazyLock<WeakMap<ServiceBudget>> = LazyLock::new(WeakMap::default);

/// A retry budget, so that retries do not multiply the load on a failing service. It allows 100
/// retries in ten seconds, plus one for every five calls.
struct ServiceBudget(TpsBudget);

impl Default for ServiceBudget {
    fn default() -> Self {
        Self(TpsBudget::new(Duration::from_secs(10), 10, 0.2))
    }
}

/// The retry state of one call.
pub struct RetryState {
    retry: Retry,
    retries: u32,
    started: Instant,
    timeout: Duration,
    budget: Option<Arc<ServiceBudget>>,
}

impl RetryState {
    /// `timeout` covers all attempts together, except with `Retry::IfUnanswered`.
    pub fn new(retry: Retry, url: &Url, timeout: Duration) -> Self {
        let budget = matches!(retry, Retry::IfThrottled | Retry::IfTransient)
            .then(|| BUDGETS.get(&url.origin().ascii_serialization()))
            .inspect(|budget| budget.0.deposit());
        Self { retry, retries: 0, started: Instant::now(), timeout, budget }
    }

    /// The timeout for the next attempt.
    pub fn time_left(&self) -> Duration {
        match self.retry {
            Retry::Never | Retry::IfUnanswered(_) => self.timeout,
            _ => self.timeout.saturating_sub(self.started.elapsed()),
        }
    }

    /// Whether to retry after `outcome`. If so, sleeps for the backoff before returning.
    pub async fn wait_to_retry(&mut self, outcome: &Result<HttpReply, FetchError>) -> bool {
        let Some(pause) = self.pause_after(outcome) else { return false };
        self.retries += 1;
        metrics::all().retries.inc();
        tokio::time::sleep(pause).await;
        true
    }

    fn pause_after(&self, outcome: &Result<HttpReply, FetchError>) -> Option<Duration> {
        let growth = (self.retries < MAX_RETRIES).then(|| 2_u32.pow(self.retries))?;
        let asked = match (self.retry, outcome) {
            (Retry::IfUnanswered(most), Err(FetchError::Transport(_))) => {
                return (self.retries < most).then_some(FIRST_PAUSE_OF_POLICY * growth);
            }
            (Retry::IfTransient, Err(FetchError::Transport(_))) => None,
            (Retry::IfTransient, Ok(reply)) if is_transient(reply.status) => asked_pause(reply),
            (Retry::IfTransient | Retry::IfThrottled, Ok(reply)) if is_throttled(reply) => {
                asked_pause(reply)
            }
            _ => return None,
        };
        // Jitter, so that calls that failed together do not retry together.
        let own = (FIRST_PAUSE * growth).mul_f64(0.5 + fastrand::f64() / 2.0);
        let pause = asked.unwrap_or_default().max(own);
        let is_in_time = self.started.elapsed().saturating_add(pause) < self.timeout.min(WINDOW);
        (is_in_time && self.budget.as_ref()?.0.withdraw()).then_some(pause)
    }
}

/// Whether a retry may succeed. Includes 412, which a Vault node returns until it has seen a write.
fn is_transient(status: StatusCode) -> bool {
    [StatusCode::REQUEST_TIMEOUT, StatusCode::PRECONDITION_FAILED].contains(&status)
        || (status.is_server_error() && status != StatusCode::NOT_IMPLEMENTED)
}

/// Whether the reply signals rate limiting: a 429, GitHub's 403, or AWS's 400.
pub fn is_throttled(reply: &HttpReply) -> bool {
    match reply.status {
        StatusCode::TOO_MANY_REQUESTS => true,
        StatusCode::FORBIDDEN => asked_pause(reply).is_some(),
        StatusCode::BAD_REQUEST => {
            memchr::memmem::find(&reply.body, b"ThrottlingException").is_some()
        }
        _ => false,
    }
}

/// The delay that the service asks for, by `Retry-After` or by GitHub's rate-limit reset time.
fn asked_pause(HttpReply { headers, .. }: &HttpReply) -> Option<Duration> {
    let number = |name| headers.get(name)?.to_str().ok()?.parse::<u64>().ok();
    retry_after(headers).or_else(|| {
        let reset =
            number("x-ratelimit-reset").filter(|_| number("x-ratelimit-remaining") == Some(0));
        Some(Duration::from_secs(reset?).saturating_sub(time::since_1970(SystemTime::now())))
    })
}

/// Parses `Retry-After`, which is a number of seconds or a date.
pub fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = headers.get(http::header::RETRY_AFTER)?.to_str().ok()?;
    let until_date =
        || httpdate::parse_http_date(text).ok()?.duration_since(SystemTime::now()).ok();
    text.parse().ok().map(Duration::from_secs).or_else(until_date)
}

#[cfg(test)]
mod tests {
    use super::*;

    const LONG: Duration = Duration::from_secs(10);

    fn reply(status: u16, headers: &[(&'static str, &str)]) -> HttpReply {
        let headers =
            headers.iter().map(|(name, text)| (name.parse().unwrap(), text.parse().unwrap()));
        let (status, headers) = (status.try_into().unwrap(), headers.collect());
        HttpReply { status, headers, body: bytes::Bytes::new() }
    }

    /// How many retries follow if the outcome stays the same.
    async fn retries(
        retry: Retry,
        timeout: Duration,
        outcome: Result<HttpReply, FetchError>,
    ) -> u32 {
        let mut tries = RetryState::new(retry, &"http://one.example".parse().unwrap(), timeout);
        while tries.wait_to_retry(&outcome).await {}
        tries.retries
    }

    #[tokio::test(start_paused = true)]
    async fn only_what_is_safe_and_may_pass_is_retried() {
        let statuses = [200, 400, 401, 403, 404, 501].map(|status| (status, 0, 0));
        let transient = [408, 412, 500, 502, 503, 504].map(|status| (status, 5, 0));
        for (status, harmless, spending) in [&statuses[..], &transient, &[(429, 5, 5)]].concat() {
            for (retry, want) in
                [(Retry::IfTransient, harmless), (Retry::IfThrottled, spending), (Retry::Never, 0)]
            {
                assert_eq!(retries(retry, LONG, Ok(reply(status, &[]))).await, want, "{status}");
            }
        }
        for (retry, want) in
            [(Retry::IfTransient, 5), (Retry::IfThrottled, 0), (Retry::IfUnanswered(2), 2)]
        {
            assert_eq!(
                retries(retry, LONG, Err(crate::clients::http::failed("reset"))).await,
                want
            );
            assert_eq!(retries(retry, LONG, Err(FetchError::Busy)).await, 0);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_pause_that_the_service_asks_for_is_kept_or_ends_the_call() {
        let spent = [("x-ratelimit-remaining", "0"), ("x-ratelimit-reset", "99999999999")];
        for (status, headers, timeout, want) in [
            (429, &[("retry-after", "1")][..], LONG, 2),
            (403, &[("retry-after", "1")], LONG, 2),
            (429, &[("retry-after", "1")], Duration::from_secs(1), 0),
            (503, &[("retry-after", "60")], LONG, 0),
            (429, &[("retry-after", "18446744073709551615")], LONG, 0),
            (429, &spent, LONG, 0),
        ] {
            let outcome = Ok(reply(status, headers));
            assert_eq!(retries(Retry::IfTransient, timeout, outcome).await, want, "{headers:?}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_failing_service_gets_few_more_calls_than_without_retries() {
        let (url, outcome) = ("http://flooded.example".parse().unwrap(), Ok(reply(503, &[])));
        let calls = (0..1000).map(|_| async {
            let mut tries = RetryState::new(Retry::IfTransient, &url, LONG);
            while tries.wait_to_retry(&outcome).await {}
            tries.retries
        });
        assert_eq!(futures_util::future::join_all(calls).await.iter().sum::<u32>(), 100 + 1000 / 5);
    }

    #[test]
    fn retry_after_is_seconds_or_a_date() {
        let read = |text: &str| retry_after(&reply(429, &[("retry-after", text)]).headers);
        let in_an_hour = httpdate::fmt_http_date(SystemTime::now() + Duration::from_hours(1));
        assert_eq!(read("7"), Some(Duration::from_secs(7)));
        assert!(read(&in_an_hour).unwrap() > Duration::from_mins(50));
        assert_eq!(["-1", "Sun, 06 Nov 1994 08:49:37 GMT"].map(read), [None; 2]);
    }
}
