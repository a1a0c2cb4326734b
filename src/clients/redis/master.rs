//! A connection to the master that Sentinel names, which detects when that master is replaced.
//!
//! In a planned failover, the old master is not told for about ten seconds. It keeps accepting
//! writes, and later discards them all. But it sees the promoted replica disconnect at once. So
//! `ROLE` is pipelined after each command, and a reply is trusted only if no replica has left to
//! become the master.

use super::fault::{Fault, Kind};
use super::sentinel::Sentinels;
use super::settings::Address;
use super::socket::Socket;
use crate::base::cache::lock;
use futures_util::FutureExt;
use futures_util::future::{join, join_all, select_ok};
use redis::{Cmd, RedisResult, Value, from_redis_value};
use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::time::Duration;
use tokio::sync::OnceCell;
use tokio::time::timeout;

const WATCH_INTERVAL: Duration = Duration::from_millis(500);

type Replicas = BTreeSet<Address>;

pub struct Master {
    sentinels: Arc<Sentinels>,
    address: Address,
    socket: Socket,
    /// The known replicas. One that disconnects is removed only once it is known not to be
    /// promoted.
    replicas: Mutex<Replicas>,
    /// Held while a missing replica is investigated, so that concurrent requests share the result.
    inquiry: tokio::sync::Mutex<()>,
    is_replaced: AtomicBool,
    /// Whether the server had become a replica when it closed the connection.
    was_demoted: OnceCell<bool>,
}

/// Parses the replicas from a `ROLE` reply. `None` if the server is not a master.
fn replicas_in(role: Value) -> RedisResult<Option<Replicas>> {
    let mut parts = from_redis_value::<Vec<Value>>(role.extract_error()?)?.into_iter();
    if !matches!(parts.next(), Some(Value::BulkString(name)) if name == b"master") {
        return Ok(None);
    }
    let listed: Vec<(String, u16, i64)> = from_redis_value(parts.nth(1).unwrap_or(Value::Nil))?;
    Ok(Some(listed.into_iter().map(|(host, port, _)| (host, port)).collect()))
}

async fn role(socket: &Socket) -> RedisResult<Option<Replicas>> {
    replicas_in(redis::cmd("ROLE").query_async(&mut socket.clone()).await?)
}

fn replaced() -> Fault {
    Kind::AskAnother.because("Sentinel is replacing the master")
}

impl Master {
    pub async fn find(sentinels: &Arc<Sentinels>) -> Result<Arc<Self>, Fault> {
        let candidates = sentinels.candidates(sentinels.patience()).await?;
        if candidates.is_empty() {
            return Err(replaced());
        }
        let tries = candidates.into_iter().map(|address| Self::open(sentinels, address).boxed());
        let master = Arc::new(select_ok(tries).await?.0);
        tokio::spawn(watch(Arc::downgrade(&master)));
        Ok(master)
    }

    /// Connects, and checks with `ROLE` that the server is a master: a sentinel may be out of date.
    async fn open(sentinels: &Arc<Sentinels>, address: Address) -> Result<Self, Fault> {
        let socket = Socket::open(&sentinels.settings, &address).await?;
        let replicas = role(&socket).await?.ok_or_else(|| {
            Kind::AskAnother.because("the server that Sentinel names is not the master")
        })?;
        Ok(Self {
            sentinels: sentinels.clone(),
            address,
            socket,
            replicas: Mutex::new(replicas),
            inquiry: tokio::sync::Mutex::default(),
            is_replaced: AtomicBool::new(false),
            was_demoted: OnceCell::new(),
        })
    }

    pub async fn query(&self, command: &Cmd) -> Result<Value, Fault> {
        self.ensure_in_office()?;
        let (reply, role) = match self.socket.clone().pair(command, &redis::cmd("ROLE")).await {
            Ok(replies) => replies,
            Err(_) if Box::pin(self.was_demoted()).await => return Err(self.replace()),
            Err(error) => return Err(error.into()),
        };
        let reply = reply.extract_error()?;
        let unsure = |error| Fault { kind: Kind::Unanswered, ..Fault::from(error) };
        self.confirm(replicas_in(role).map_err(unsure)?).await.map(|()| reply)
    }

    /// Whether the server is now a replica. Sentinel closes a demoted server's connections. A
    /// command in flight then was either paused for the failover or is discarded with the server's
    /// data, so it is safe to retry.
    async fn was_demoted(&self) -> bool {
        let ask = async {
            let socket = Socket::open(&self.sentinels.settings, &self.address).await?;
            role(&socket).await
        };
        let is_replica =
            || timeout(self.sentinels.patience(), ask).map(|role| matches!(role, Ok(Ok(None))));
        *self.was_demoted.get_or_init(is_replica).await
    }

    fn ensure_in_office(&self) -> Result<(), Fault> {
        if self.is_replaced.load(Ordering::Relaxed) { Err(replaced()) } else { Ok(()) }
    }

    fn replace(&self) -> Fault {
        if !self.is_replaced.swap(true, Ordering::Relaxed) {
            tracing::info!(master = self.sentinels.name, "Redis's master has been replaced");
        }
        replaced()
    }

    fn replicas(&self) -> MutexGuard<'_, Replicas> {
        lock(&self.replicas)
    }

    /// Checks that a command's writes will survive, given the replicas `present` right after it
    /// ran.
    async fn confirm(&self, present: Option<Replicas>) -> Result<(), Fault> {
        let present = present.ok_or_else(|| self.replace())?;
        if *self.replicas() == present {
            return Ok(());
        }
        let _turn = self.inquiry.lock().await;
        let gone: Vec<_> = self.replicas().difference(&present).cloned().collect();
        if !gone.is_empty() {
            self.ensure_in_office()?;
            if Box::pin(self.has_successor(&gone)).await {
                return Err(self.replace());
            }
        }
        *self.replicas() = present;
        Ok(())
    }

    /// Whether another server has become the master. A replica in `gone` may just have failed or
    /// restarted.
    async fn has_successor(&self, gone: &[Address]) -> bool {
        let patience = self.sentinels.patience();
        let (promoted, named) = join(
            self.a_master_among(gone),
            timeout(patience, self.sentinels.candidates(patience / 2)),
        )
        .await;
        match promoted {
            Some(replica) => {
                self.sentinels.note_promotion(self.address.clone(), replica);
                true
            }
            None => matches!(named, Ok(Ok(named)) if !named.contains(&self.address)),
        }
    }

    async fn a_master_among(&self, servers: &[Address]) -> Option<Address> {
        let tries = servers.iter().map(|address| {
            timeout(self.sentinels.patience(), Self::open(&self.sentinels, address.clone()))
        });
        join_all(tries).await.into_iter().find_map(|found| Some(found.ok()?.ok()?.address))
    }

    /// Keeps the list of replicas current between requests.
    async fn check_replicas(&self) {
        if let Ok(present) = role(&self.socket).await {
            let _ = self.confirm(present).await;
        }
    }

    /// Asks the sentinels about a failover, since a partitioned master does not see its replicas
    /// leave.
    async fn check_sentinels(&self) {
        let Ok(named) = self.sentinels.candidates(self.sentinels.patience()).await else { return };
        if !named.contains(&self.address) && self.a_master_among(&named).await.is_some() {
            self.replace();
        }
    }
}

async fn watch(master: Weak<Master>) {
    loop {
        tokio::time::sleep(WATCH_INTERVAL).await;
        let Some(master) = master.upgrade() else { return };
        if master.ensure_in_office().is_err() || !master.socket.is_open() {
            return;
        }
        let checks = join(master.check_replicas(), master.check_sentinels());
        let _ = timeout(master.sentinels.settings.timeout, Box::pin(checks)).await;
    }
}
