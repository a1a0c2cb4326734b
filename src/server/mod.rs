//! The listeners, and the adapters between each protocol and the router.
//!
//! May use: `base`, `clients`, `secrets`, `rego`, `model`, `limits`, `token`, `policy`, `gateway`,
//! `store`, `config`, `control`, `audit`.

pub mod admin;
mod connection;
mod decider;
pub mod envoy;
mod forward_auth;
mod grpc_caller;
mod listener;
mod reply;
mod routes;
mod transport;
mod variables;

pub mod client;

pub use reply::REASON_HEADER;

use crate::config::{Address, Role};
use crate::control::reloader::Reloader;
use connection::{DRAIN_LIMIT, Group};
use decider::Decider;
use envoy::child::{ChildEnvoy, Supervisor};
use listener::Listener;
use routes::Services;
use std::sync::Arc;

#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address} for `{key}`: {cause}; {}", remedy(.cause))]
pub struct BindError {
    key: String,
    address: Address,
    cause: std::io::Error,
}

fn remedy(cause: &std::io::Error) -> &'static str {
    match cause.kind() {
        std::io::ErrorKind::AddrInUse => "stop what uses the address, or choose another",
        std::io::ErrorKind::NotFound => "make the socket's folder",
        _ => "choose an address of this machine that this user may use",
    }
}

pub struct Server {
    addresses: Vec<(Role, Address)>,
    services: Services,
    serving: Group,
    /// Stops last, so that `/readyz` can say that we are draining.
    admin: Group,
    envoy: Option<Supervisor>,
}

impl Server {
    /// Binds the listeners. With a `child`, its private socket takes the place of `authz.listen`, and
    /// this also waits until that Envoy listens.
    pub async fn start(
        reloader: &mut Reloader,
        child: Option<Arc<ChildEnvoy>>,
    ) -> anyhow::Result<Self> {
        let snapshots = reloader.snapshots();
        let snapshot = snapshots.borrow().clone();
        let child_on = |role| child.clone().filter(|_| role == Role::Authz);
        let mut listeners = Vec::new();
        for role in Role::ALL {
            let private = child_on(role).map(|child| Address::Unix(child.socket()));
            let address =
                private.as_ref().unwrap_or(&snapshot.server_settings.listeners.get(role).address);
            let bound = Listener::bind(address).await.map_err(|cause| BindError {
                key: role.key(),
                address: address.clone(),
                cause,
            })?;
            listeners.extend(bound.map(|listener| (role, listener)));
        }
        let decider = Decider { snapshots: snapshots.clone(), audit: Arc::default() };
        tokio::spawn(decider.audit.clone().follow(snapshots.clone()));
        let services = Services::new(
            decider,
            reloader.writer(),
            reloader.proposals(child.is_some()),
            child.clone(),
        )
        .await;
        let (addresses, serving, admin) = Default::default();
        let mut server = Self { addresses, services, serving, admin, envoy: None };
        for (role, listener) in listeners {
            server.addresses.push((role, listener.address().clone()));
            let group = if role == Role::Admin { &server.admin } else { &server.serving };
            let shared = connection::Shared {
                role,
                budget: server.services.budget(role).clone(),
                routes: server.services.routes(role),
                snapshots: snapshots.clone(),
                group: group.clone(),
                only_peer: child_on(role)
                    .map(|child| Arc::new(move |stream: &_| child.is_peer(stream)) as _),
            };
            let tls = shared.tls(&snapshot).is_some();
            tracing::info!(listener = role.key(), address = %listener.address(), tls, "listening");
            group.tasks.spawn(listener.accept_all(shared));
        }
        if let Some(child) = child {
            server.envoy = Some(child.start(server.services.ads.status.subscribe()).await?);
        } else if snapshot.envoy.is_some() {
            tracing::info!(
                "no Envoy is started; add `--with-envoy`, or start one on the output of `ezauthz envoy bootstrap`"
            );
        }
        tracing::info!(version = env!("CARGO_PKG_VERSION"), "ready");
        Ok(server)
    }

    /// The address that a listener is bound to, with its real port.
    pub fn address(&self, role: Role) -> &Address {
        self.addresses
            .iter()
            .find(|(known, _)| *known == role)
            .map_or(&Address::Off, |(_, address)| address)
    }

    /// Stops accepting, and waits for the requests under way.
    pub async fn drain(mut self) {
        tracing::info!("draining");
        self.services.set_stopping();
        // The child's last requests still need their Checks.
        if let Some(envoy) = self.envoy.take() {
            envoy.drain().await;
        }
        self.services.set_draining().await;
        let finished = tokio::time::timeout(DRAIN_LIMIT, async {
            for group in [self.serving, self.admin] {
                group.stop.cancel();
                group.tasks.close();
                group.tasks.wait().await;
            }
        });
        let complete = finished.await.is_ok();
        self.services.decider.audit.flush().await;
        tracing::info!(complete, "stopped");
    }
}
