//! Finds the current master by asking the Redis sentinels.

use super::fault::{Fault, Kind};
use super::settings::{Address, Login, RedisSettings};
use super::socket::Socket;
use crate::base::cache::lock;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use redis::{RedisError, from_redis_value};
use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;
use tokio::time::{Instant, timeout_at};

/// How long the sentinels may take to announce a replica that we saw promoted. The leader polls
/// every second, and tells the other sentinels every two.
const HANDOVER: Duration = Duration::from_secs(5);
/// How long the newest report overrides older epochs after its sentinel stops answering. By then
/// the old master has been demoted.
const MEMORY: Duration = Duration::from_secs(30);
/// The failover states in which a replica may already be promoted but is not yet announced.
const PROMOTING: [&str; 3] = ["select_slave", "send_slaveof_noone", "wait_promotion"];

pub struct Sentinels {
    pub settings: Arc<RedisSettings>,
    /// The master's name in the sentinels' configuration.
    pub name: String,
    login: Login,
    kept: Mutex<Kept>,
}

#[derive(Default)]
struct Kept {
    idle: HashMap<Address, Socket>,
    handover: Option<Handover>,
    /// The report with the highest epoch, and when it came.
    newest: Option<(Report, Instant)>,
}

/// A failover in progress: a replica was promoted, but the old master still reports itself as
/// master.
#[derive(Clone)]
struct Handover {
    from: Address,
    to: Address,
    seen: Instant,
}

/// One sentinel's answer.
#[derive(Clone)]
struct Report {
    master: Address,
    /// The configuration epoch, which each failover raises.
    epoch: u64,
    is_promoting: bool,
}

/// The servers that may be the master. Empty while a failover is undecided.
fn candidates(mut reports: Vec<Report>, handover: Option<Handover>) -> Vec<Address> {
    let newest = reports.iter().map(|report| report.epoch).max();
    reports.retain(|report| Some(report.epoch) == newest);
    let is_promoting = reports.iter().any(|report| report.is_promoting);
    let mut named: Vec<_> = reports.into_iter().map(|report| report.master).collect();
    match handover {
        Some(Handover { from, to, .. }) => {
            named.retain(|address| *address != from);
            // Trust the promotion only if a sentinel is running a failover; it may be an operator's
            // mistake.
            named.extend((is_promoting && named.is_empty()).then_some(to));
        }
        None if is_promoting => named.clear(),
        None => {}
    }
    named.sort();
    named.dedup();
    named
}

impl Sentinels {
    pub fn new(settings: Arc<RedisSettings>, name: String, login: Login) -> Self {
        Self { settings, name, login, kept: Mutex::default() }
    }

    fn kept(&self) -> MutexGuard<'_, Kept> {
        lock(&self.kept)
    }

    /// How long a request waits for a server whose answer is optional.
    pub fn patience(&self) -> Duration {
        self.settings.timeout / 4
    }

    pub fn note_promotion(&self, from: Address, to: Address) {
        self.kept().handover = Some(Handover { from, to, seen: Instant::now() });
    }

    async fn ask(&self, sentinel: &Address) -> Result<Report, Fault> {
        let idle = self.kept().idle.remove(sentinel).filter(Socket::is_open);
        let mut socket = match idle {
            Some(socket) => socket,
            None => Socket::open_as(&self.login, &self.settings, sentinel).await?,
        };
        let [of_address, of_state] = ["get-master-addr-by-name", "master"]
            .map(|question| redis::cmd("SENTINEL").arg(question).arg(&self.name).take());
        let (address, state) = socket.pair(&of_address, &of_state).await?;
        self.kept().idle.insert(sentinel.clone(), socket);
        let address: Option<Address> =
            from_redis_value(address.extract_error()?).map_err(RedisError::from)?;
        let unknown = || Kind::Final.because(format!("Sentinel knows no master `{}`", self.name));
        // An ACL user who may not run `SENTINEL MASTER` still gets the address.
        let state: HashMap<String, String> = from_redis_value(state).unwrap_or_default();
        Ok(Report {
            master: address.ok_or_else(unknown)?,
            epoch: state.get("config-epoch").and_then(|epoch| epoch.parse().ok()).unwrap_or(0),
            is_promoting: state.get("failover-state").is_some_and(|at| PROMOTING.contains(&&**at)),
        })
    }

    /// Asks all sentinels for the master, since the first to answer may be out of date. After the
    /// first answer, waits at most `patience` for the rest.
    pub async fn candidates(&self, patience: Duration) -> Result<Vec<Address>, Fault> {
        let all = self.settings.topology.addresses().iter();
        let mut answers: FuturesUnordered<_> = all.map(|sentinel| self.ask(sentinel)).collect();
        let mut fault = Kind::Final.because("no sentinel is listed");
        let mut reports = loop {
            match answers.next().await {
                Some(Ok(report)) => break vec![report],
                Some(Err(latest)) => fault = latest,
                None => return Err(fault),
            }
        };
        let deadline = Instant::now() + patience;
        while let Ok(Some(report)) = timeout_at(deadline, answers.next()).await {
            reports.extend(report.ok());
        }
        let Kept { handover, newest, .. } = &mut *self.kept();
        handover.take_if(|handover| handover.seen.elapsed() >= HANDOVER);
        newest.take_if(|(_, heard)| heard.elapsed() >= MEMORY);
        let best = reports.iter().max_by_key(|report| report.epoch).cloned();
        match newest {
            Some((earlier, _)) if best.as_ref().is_some_and(|best| best.epoch < earlier.epoch) => {
                reports.push(earlier.clone())
            }
            _ => *newest = best.map(|best| (best, Instant::now())),
        }
        Ok(candidates(reports, handover.clone()))
    }
}

#[test]
fn the_newest_word_names_the_master() {
    let server = |port| ("host".to_owned(), port);
    let ports = |reports: &[(u16, u64, bool)], has_handover: bool| -> Vec<u16> {
        let reports = reports.iter().map(|&(port, epoch, is_promoting)| Report {
            master: server(port),
            epoch,
            is_promoting,
        });
        let handover = Handover { from: server(1), to: server(2), seen: Instant::now() };
        let found = candidates(reports.collect(), has_handover.then_some(handover));
        found.into_iter().map(|(_, port)| port).collect()
    };
    let (stale, promoting) = ((1, 0, false), (1, 0, true));
    assert_eq!(ports(&[stale, stale, (2, 1, false)], false), [2]);
    assert_eq!(ports(&[promoting, (2, 1, false)], false), [2]);
    assert_eq!(ports(&[stale, stale, (2, 0, false)], false), [1, 2]);
    assert!(ports(&[stale, promoting], false).is_empty());
    assert_eq!(ports(&[stale, promoting], true), [2]);
    assert_eq!(ports(&[stale, (3, 0, false)], true), [3]);
    assert!(ports(&[stale], true).is_empty());
}
