//! The rate-limit algorithms for the memory store. `redis/count.lua` implements the same for Redis.
#![expect(
    clippy::cast_precision_loss,
    clippy::cast_possible_truncation,
    clippy::cast_sign_loss,
    reason = "counts and times stay below 2^53"
)]

use super::counter::{Algorithm, Micros, Now, Verdict, Window, micros};
use std::collections::VecDeque;
use std::time::Duration;

/// The memory that one hash table entry takes, including its share of empty buckets.
const ENTRY_BYTES: usize = 160;
const DAY: Micros = 86_400_000_000;

#[derive(Clone, Default)]
pub struct State {
    /// When the state resets. On the monotonic clock, except for [`Kind::Calendar`].
    expires: Micros,
    kind: Kind,
}

#[derive(Clone, Default)]
enum Kind {
    #[default]
    New,
    Fixed {
        used: u64,
    },
    /// A calendar day or month. `at` is the time of the last admission.
    Calendar {
        used: u64,
        at: Micros,
    },
    /// A sliding log: timestamps, oldest first, each with its number of admissions.
    Log {
        used: u64,
        times: VecDeque<(Micros, u64)>,
    },
    Estimate {
        start: Micros,
        current: u64,
        previous: u64,
    },
    Bucket {
        excess: f64,
        at: Micros,
    },
}

fn verdict(room: u64, until: Micros) -> Verdict {
    Verdict {
        admits: room > 0,
        remaining: room.saturating_sub(1),
        time: Duration::from_micros(until),
    }
}

impl State {
    pub fn bytes(&self) -> usize {
        ENTRY_BYTES
            + if let Kind::Log { times, .. } = &self.kind { times.capacity() * 16 } else { 0 }
    }

    pub fn time_left(&self, now: Now) -> Micros {
        let is_calendar = matches!(self.kind, Kind::Calendar { .. });
        self.expires.saturating_sub(if is_calendar { now.calendar } else { now.steady })
    }

    /// Decides whether to admit one more request and, with `commit`, counts it if so. With
    /// `is_full` (out of memory), a log merges its newest entries instead of growing, which can
    /// only overcount.
    pub fn step(
        &mut self,
        algorithm: Algorithm,
        clocks: Now,
        commit: bool,
        is_full: bool,
    ) -> Verdict {
        if self.time_left(clocks) == 0 {
            *self = Self::default();
        }
        let now = clocks.steady;
        let (verdict, next) = match algorithm {
            Algorithm::Fixed { count, window } => self.fixed(count, window, clocks),
            Algorithm::Log { count, window } => {
                return self.step_log(count, micros(window), now, commit, is_full);
            }
            Algorithm::Estimate { count, window } => {
                self.estimate(count, micros(window).max(1), now)
            }
            Algorithm::Bucket { rate, burst } => {
                let excess = match self.kind {
                    Kind::Bucket { excess, at } => {
                        (excess + 1.0 - rate * now.saturating_sub(at) as f64 / 1e6).max(0.0)
                    }
                    _ => 0.0,
                };
                let verdict = Verdict {
                    admits: excess <= burst,
                    remaining: 0,
                    time: Duration::from_micros((excess / rate * 1e6) as u64),
                };
                let expires = now.saturating_add(((excess + 1.0) / rate * 1e6).ceil() as u64);
                (verdict, Self { expires, kind: Kind::Bucket { excess, at: now } })
            }
        };
        if commit && verdict.admits {
            *self = next;
        }
        verdict
    }

    fn fixed(&mut self, count: u64, window: Window, now: Now) -> (Verdict, Self) {
        // Move the window only if the clock went back by over a day. After a short step back across
        // midnight, that midnight must not refill the quota twice.
        if let Kind::Calendar { at, .. } = &mut self.kind
            && *at > now.calendar + DAY
        {
            (*at, self.expires) = (now.calendar, window.end(now.calendar));
        }
        let lasting = |used, expires| (used, expires, Kind::Fixed { used: used + 1 });
        let dated = |used, ends| (used, ends, Kind::Calendar { used: used + 1, at: now.calendar });
        let (used, expires, kind) = match (&self.kind, window) {
            (Kind::Fixed { used }, _) => lasting(*used, self.expires),
            (Kind::Calendar { used, .. }, _) => dated(*used, self.expires),
            (_, Window::Lasting(_)) => lasting(0, window.end(now.steady)),
            (_, Window::Day | Window::Month) => dated(0, window.end(now.calendar)),
        };
        let next = Self { expires, kind };
        (verdict(count.saturating_sub(used), next.time_left(now)), next)
    }

    fn estimate(&self, count: u64, window: Micros, now: Micros) -> (Verdict, Self) {
        let start = now - now % window;
        let (current, previous) = match self.kind {
            Kind::Estimate { start: kept, current, previous } if kept >= start => {
                (current, previous)
            }
            Kind::Estimate { start: kept, current, .. } if kept + window >= start => (0, current),
            _ => (0, 0),
        };
        let left = start + window - now;
        let used = current as f64 + previous as f64 * left as f64 / window as f64;
        let next = Self {
            expires: start + 2 * window,
            kind: Kind::Estimate { start, current: current + 1, previous },
        };
        (verdict((count as f64 - used).ceil() as u64, left), next)
    }

    fn step_log(
        &mut self,
        count: u64,
        window: Micros,
        now: Micros,
        commit: bool,
        is_full: bool,
    ) -> Verdict {
        let (mut used, mut times) = match std::mem::take(&mut self.kind) {
            Kind::Log { used, times } => (used, times),
            _ => (0, VecDeque::new()),
        };
        while let Some((_, admitted)) = times.pop_front_if(|(time, _)| *time + window <= now) {
            used -= admitted;
        }
        // If `count` was lowered, more than the oldest entry must expire before there is room.
        let mut to_leave = used.saturating_sub(count);
        let next_to_leave = times.iter().find(|(_, admitted)| {
            to_leave.checked_sub(*admitted).map(|rest| to_leave = rest).is_none()
        });
        let verdict = verdict(
            count.saturating_sub(used),
            next_to_leave.map_or(window, |(time, _)| time + window - now),
        );
        if commit && verdict.admits {
            let must_merge = is_full && times.len() == times.capacity();
            match times.back_mut() {
                Some((time, admitted)) if *time >= now || must_merge => {
                    (*time, *admitted) = (now.max(*time), *admitted + 1)
                }
                _ => times.push_back((now, 1)),
            }
            (used, self.expires) = (used + 1, self.expires.max(now + window));
        }
        self.kind = Kind::Log { used, times };
        verdict
    }
}
