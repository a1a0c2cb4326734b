//! The Redis connection through which nodes share sessions, and its settings.

use super::failure::Failure;
use super::seal::digest;
use super::settings::RedisSettings as Settings;
use crate::clients::redis::{
    Login, Redis, RedisSettings, Tls, TlsSettings, Topology, bare_host, is_host,
};
use crate::gateway::chain::LoadContext;
use crate::gateway::plugins::limit::Sentinel;
use std::sync::Arc;
use std::time::Duration;

pub struct SessionRedis {
    redis: Arc<Redis>,
    prefix: String,
}

/// The setting at fault, what is wrong with it, and the remedy.
type Mistake = (&'static str, &'static str, &'static str);

const UNUSABLE: &str = "is not usable";

fn first_given<const N: usize>(settings: [(&'static str, bool); N]) -> Option<&'static str> {
    settings.into_iter().find_map(|(key, is_given)| is_given.then_some(key))
}

impl Settings {
    fn single(&self) -> Result<Topology, Mistake> {
        let unused = first_given([
            ("master", self.master.is_some()),
            ("sentinel_username", self.sentinel_username.is_some()),
            ("sentinel_password", self.sentinel_password.is_some()),
        ]);
        if let Some(key) = unused {
            return Err((key, "is not used without `sentinels`", "list them, or remove it"));
        }
        let port = u16::try_from(self.port.unwrap_or(6379)).ok().filter(|port| *port > 0);
        let port = port.ok_or(("port", UNUSABLE, "write a port, from 1 to 65535"))?;
        let host = bare_host(self.host.as_deref().unwrap_or("127.0.0.1"));
        if !is_host(host) {
            return Err(("host", UNUSABLE, "write it without a scheme or port"));
        }
        Ok(Topology::Single((host.to_owned(), port)))
    }

    fn behind_sentinels(&self) -> Result<Topology, Mistake> {
        let unused = first_given([("host", self.host.is_some()), ("port", self.port.is_some())]);
        if let Some(key) = unused {
            return Err((key, "is not used, since `sentinels` name the server", "remove it"));
        }
        let login =
            Login::new(self.sentinel_username.as_deref(), self.sentinel_password.as_deref());
        if login.username.is_some() && login.password.is_none() {
            return Err((
                "sentinel_username",
                UNUSABLE,
                "give `sentinel_password` too, or remove it",
            ));
        }
        let master = self.master.clone();
        let master = master.ok_or(("sentinels", "needs `master`", "give the master's name"))?;
        let sentinels = self.sentinels.0.iter().map(Sentinel::address).collect();
        Ok(Topology::Sentinel { sentinels, master, login })
    }

    fn tls(&self) -> Result<Option<Tls>, Mistake> {
        let [ca, cert, key, server_name] =
            [&self.ssl_ca, &self.ssl_cert, &self.ssl_key, &self.server_name].map(Option::as_deref);
        if self.ssl {
            let verifies = self.ssl_verify != Some(false);
            return Tls::new(&TlsSettings { verifies, ca, cert, key, server_name }).map(Some);
        }
        let host = bare_host(self.host.as_deref().unwrap_or("127.0.0.1"));
        let unused = first_given([
            ("ssl_ca", ca.is_some()),
            ("ssl_cert", cert.is_some()),
            ("ssl_key", key.is_some()),
            ("server_name", server_name.is_some_and(|name| name != host)),
        ]);
        unused.map_or(Ok(None), |key| {
            Err((
                key,
                "is not used, since the connection has no TLS",
                "set `ssl: true`, or remove it",
            ))
        })
    }

    fn checked(&self) -> Result<RedisSettings, Mistake> {
        let topology =
            if self.sentinels.0.is_empty() { self.single() } else { self.behind_sentinels() }?;
        let timeout = self.read_timeout.unwrap_or(1000);
        let login = Login::new(self.username.as_deref(), self.password.as_deref());
        if !(1..=60_000).contains(&timeout) {
            return Err(("read_timeout", UNUSABLE, "give 1 to 60000 milliseconds"));
        } else if login.username.is_some() && login.password.is_none() {
            let remedy = "give its `password` too, or remove it to be Redis's default user";
            return Err(("username", UNUSABLE, remedy));
        }
        let (timeout, database) = (Duration::from_millis(timeout.into()), self.database.into());
        Ok(RedisSettings { topology, login, database, tls: self.tls()?, timeout })
    }
}

impl SessionRedis {
    pub fn load(settings: &Settings, loading: &mut LoadContext<'_>) -> Option<Self> {
        match settings.checked() {
            Ok(checked) => {
                let prefix = settings.prefix.clone().unwrap_or_else(|| "sessions".to_owned());
                Some(Self { redis: loading.redis(checked), prefix })
            }
            Err((key, fault, remedy)) => {
                let redis = loading.fragment.get("session")?.get("redis")?;
                loading.diagnostics.push(redis.error(key, format!("`{key}` {fault}"), remedy));
                None
            }
        }
    }

    /// A Redis key. `1` is the format's version. The id is hashed, so that listing keys reveals
    /// none.
    pub fn key(&self, kind: &str, id: &str) -> String {
        format!("{}:ezauthz:1:{kind}:{}", self.prefix, digest(id))
    }

    pub async fn run<T: redis::FromRedisValue>(&self, command: &redis::Cmd) -> Result<T, Failure> {
        let reply = self.redis.command(command).await;
        reply.map_err(|error| Failure::Unavailable(format!("the sessions' Redis: {error}")))
    }
}
