//! One interface over a single Redis server, a cluster, and a master found through Sentinel.

use super::cluster::{self, Cluster};
use super::fault::{Fault, Kind};
use super::master::Master;
use super::sentinel::Sentinels;
use super::settings::{Address, RedisSettings, Topology};
use super::socket::Socket;
use redis::{Cmd, FromRedisValue, RedisError};
use std::sync::Arc;

/// What to connect to, with the state that must survive reconnects.
#[derive(Clone)]
pub enum Target {
    Single(Arc<RedisSettings>, Address),
    Cluster(Arc<RedisSettings>),
    Sentinel(Arc<Sentinels>),
}

impl Target {
    pub fn of(settings: &Arc<RedisSettings>) -> Self {
        match settings.topology.clone() {
            Topology::Single(address) => Self::Single(settings.clone(), address),
            Topology::Cluster(_) => Self::Cluster(settings.clone()),
            Topology::Sentinel { master, login, .. } => {
                Self::Sentinel(Arc::new(Sentinels::new(settings.clone(), master, login)))
            }
        }
    }

    pub async fn connect(&self) -> Result<Connection, Fault> {
        Ok(match self {
            Self::Single(settings, address) => {
                Connection::Single(Socket::open(settings, address).await?)
            }
            Self::Cluster(settings) => Connection::Cluster(cluster::connect(settings).await?),
            Self::Sentinel(sentinels) => Connection::Master(Master::find(sentinels).await?),
        })
    }
}

#[derive(Clone)]
pub enum Connection {
    Single(Socket),
    Cluster(Cluster),
    Master(Arc<Master>),
}

impl Connection {
    pub async fn query<T: FromRedisValue>(&mut self, command: &Cmd) -> Result<T, Fault> {
        match self {
            Self::Single(socket) => command.query_async(socket).await.map_err(|error| {
                if error.redirect_node().is_none() {
                    return error.into();
                }
                Kind::Final.because(
                    "it is part of a cluster; limits need `policy: redis-cluster`, and sessions another Redis",
                )
            }),
            Self::Cluster(cluster) => Ok(command.query_async(cluster).await?),
            Self::Master(master) => {
                let reply = Box::pin(master.query(command)).await?;
                Ok(T::from_redis_value(reply).map_err(RedisError::from)?)
            }
        }
    }
}
