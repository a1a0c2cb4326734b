//! Asks a server, checks every answer, and keeps the latencies.

use crate::servers::Server;
use crate::tokens::Tokens;
use crate::workloads::{Callers, Program, Workload};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use serde_json::json;
use std::cell::Cell;
use std::time::{Duration, Instant};

pub const ROUND: Duration = Duration::from_secs(1);
/// The servers take turns, so that a busy moment of the machine hits each.
pub const ROUNDS: usize = 10;

pub struct Run<'a> {
    pub server: Server<'a>,
    pub cpu: Duration,
    pub latencies: Vec<Duration>,
    /// Between requests. Without it, each answer starts the next request.
    pub interval: Option<Duration>,
    workload: &'a Workload,
    tokens: &'a Tokens,
    asked: Cell<usize>,
}

impl<'a> Run<'a> {
    /// Warms the server up, and sees that it refuses.
    pub async fn start(server: Server<'a>, workload: &'a Workload, tokens: &'a Tokens) -> Self {
        let (cpu, latencies, interval, asked) = Default::default();
        let run = Self { server, cpu, latencies, interval, workload, tokens, asked };
        run.saturate().await;
        while !workload.has_fresh_tokens && run.asked.get() < tokens.good.len() {
            run.saturate().await;
        }
        let contender = run.server.contender;
        if !matches!(contender.program, Program::Empty) {
            let is_token = matches!(contender.callers, Callers::Token(_));
            for refused in &tokens.refused {
                let credential = (if is_token { "authorization" } else { "apikey" }, &**refused);
                assert_eq!(run.server.ask(credential, "/api/r0/".to_owned()).await, None);
            }
        }
        run
    }

    pub async fn round(&mut self) {
        let before = self.server.cpu();
        let latencies = match self.interval {
            Some(interval) => self.pace(interval).await,
            None => self.saturate().await,
        };
        self.cpu += self.server.cpu().saturating_sub(before);
        self.latencies.extend(latencies);
    }

    /// The interval that gives half of the requests that it can answer.
    pub async fn half_of_saturation(&self) -> Duration {
        2 * ROUND / u32::try_from(self.saturate().await.len()).unwrap()
    }

    async fn ask(&self) -> Duration {
        let number = self.asked.replace(self.asked.get() + 1);
        let (key, expected);
        let (credential, route, headers) = match &self.server.contender.callers {
            Callers::Token(headers) => {
                let all = &self.tokens.good;
                let token = all.get(number).unwrap_or_else(|| fastrand::choice(all).unwrap());
                (("authorization", &**token), number % 16, headers)
            }
            Callers::Keys { routes, consumers } => {
                let n = fastrand::usize(..*consumers);
                key = format!("key-{n}");
                expected = match self.server.contender.program {
                    Program::Empty => json!({}),
                    _ => json!({"x-consumer-username": format!("user-{n}")}),
                };
                (("apikey", &*key), fastrand::usize(..*routes), &expected)
            }
        };
        let started = Instant::now();
        let answer = self.server.ask(credential, format!("/api/r{route}/{number}")).await;
        let latency = started.elapsed();
        assert_eq!(answer.as_ref(), Some(headers));
        latency
    }

    async fn saturate(&self) -> Vec<Duration> {
        let end = Instant::now() + ROUND;
        // The warm-up gets a share too.
        let share = self.workload.has_fresh_tokens.then_some(self.tokens.good.len() / (ROUNDS + 1));
        let last = share.map_or(usize::MAX, |share| self.asked.get() + share);
        let caller = async |_| {
            let mut latencies = Vec::new();
            while Instant::now() < end && self.asked.get() < last {
                latencies.push(self.ask().await);
            }
            latencies
        };
        futures_util::future::join_all((0..self.workload.in_flight).map(caller)).await.concat()
    }

    /// Starts each request on time, whether or not the earlier ones have their answers. It never
    /// sleeps, since Tokio's timers would send a millisecond's requests at once.
    async fn pace(&self, interval: Duration) -> Vec<Duration> {
        let (mut next, end) = (Instant::now(), Instant::now() + ROUND);
        let (mut open, mut latencies) = (FuturesUnordered::new(), Vec::new());
        while next < end {
            if next <= Instant::now() {
                open.push(self.ask());
                next += interval;
            }
            tokio::select! {
                biased;
                Some(latency) = open.next() => latencies.push(latency),
                () = tokio::task::yield_now() => {}
            }
        }
        latencies.extend(open.collect::<Vec<_>>().await);
        latencies
    }
}
