//! The resources that every Envoy should have, encoded and with their versions.

use crate::base::digest::Digest;
use crate::config::{ManagedEnvoy, Role, Tls};
use crate::gateway::upstream::Delivery;
use crate::gateway::upstream::egress::Egress;
use crate::server::envoy::resources::{self, HostCertificates, ROUTES_NAME, RouteTable};
use envoy_types::pb::envoy::config::cluster::v3::Cluster;
use envoy_types::pb::envoy::config::listener::v3::Listener;
use envoy_types::pb::envoy::config::route::v3::RouteConfiguration;
use envoy_types::pb::envoy::extensions::transport_sockets::tls::v3::Secret;
use envoy_types::pb::google::protobuf::Any;
use envoy_types::util::pack_any;
use imbl::OrdMap;
use prost::Name;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;
use tokio::time::Instant;

/// How long an unused resource outlives the longest request that can still name it.
const GRACE: Duration = Duration::from_secs(5);

/// In the order in which Envoy gets them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Cluster,
    Listener,
    Routes,
    /// The certificates of opened hosts. Each Envoy has its own, so the catalog has none.
    Secret,
}

impl Kind {
    pub const ALL: [Self; 4] = [Self::Cluster, Self::Listener, Self::Routes, Self::Secret];

    pub fn name(self) -> &'static str {
        match self {
            Self::Cluster => "cluster",
            Self::Listener => "listener",
            Self::Routes => "routes",
            Self::Secret => "secret",
        }
    }

    pub fn type_url(self) -> String {
        match self {
            Self::Cluster => Cluster::type_url(),
            Self::Listener => Listener::type_url(),
            Self::Routes => RouteConfiguration::type_url(),
            Self::Secret => Secret::type_url(),
        }
    }
}

#[derive(Clone)]
pub struct Resource {
    pub version: Digest,
    pub message: Arc<Any>,
}

impl PartialEq for Resource {
    fn eq(&self, other: &Self) -> bool {
        self.version == other.version
    }
}

pub type Resources = OrdMap<Arc<str>, Resource>;

/// Who may connect to `authz.listen`. A stream ends when that changes, before it gets a new key.
#[derive(Clone, PartialEq)]
pub struct Access(Option<Arc<Tls>>);

impl Access {
    pub fn of(envoy: &ManagedEnvoy) -> Self {
        Self(envoy.server_settings.listeners.get(Role::Authz).tls.clone())
    }
}

#[derive(Clone, Default)]
pub struct Catalog {
    /// Counts the catalogs that the distributor has published.
    pub generation: u64,
    /// `None` without the `envoy` key.
    pub access: Option<Access>,
    /// What the certificates of opened hosts are issued from.
    pub egress: Option<Arc<Egress>>,
    clusters: Resources,
    listeners: Resources,
    routes: Resources,
    secrets: Resources,
    deliveries: OrdMap<Arc<str>, Delivery>,
    /// The clusters and deliveries that no route uses any more, and when each goes. A Check that
    /// began before the change may yet name one.
    retired: HashMap<Arc<str>, Instant>,
}

impl Catalog {
    pub fn of(&self, kind: Kind) -> &Resources {
        match kind {
            Kind::Cluster => &self.clusters,
            Kind::Listener => &self.listeners,
            Kind::Routes => &self.routes,
            Kind::Secret => &self.secrets,
        }
    }

    pub fn of_mut(&mut self, kind: Kind) -> &mut Resources {
        match kind {
            Kind::Cluster => &mut self.clusters,
            Kind::Listener => &mut self.listeners,
            Kind::Routes => &mut self.routes,
            Kind::Secret => &mut self.secrets,
        }
    }

    pub fn has_expired(&self, now: Instant) -> bool {
        self.retired.values().any(|end| *end <= now)
    }

    /// This catalog with all that `envoy` needs. If `envoy` is in use since `now`, what it does not
    /// need is retired. If it is only proposed, that is kept.
    pub fn updated(&self, envoy: &ManagedEnvoy, now: Option<Instant>) -> Self {
        let mut next = Self { access: Some(Access::of(envoy)), ..self.clone() };
        // No certificate is issued for a change that may yet be refused.
        if now.is_some() {
            next.egress.clone_from(&envoy.egress);
        }
        let mut used = next.add_clusters(envoy);
        let mut table = RouteTable::of(envoy);
        next.deliveries.extend(table.deliveries.clone());
        used.extend(table.deliveries.keys().cloned());
        if let Some(now) = now {
            next.retire(&used, now, table.check_timeout() + table.needs.hold + GRACE);
        }

        table.deliveries = next.deliveries.clone().into_iter().collect();
        let version = Digest::of_texts(&[&format!("{table:?}")]);
        if next.routes.get(ROUTES_NAME).is_none_or(|routes| routes.version != version) {
            let message = Arc::new(pack_any(table.configuration()));
            next.routes.insert(ROUTES_NAME.into(), Resource { version, message });
        }
        let listeners = resources::listeners(envoy, None, HostCertificates::OverAds)
            .into_iter()
            .map(|listener| {
                let (name, message) = (Arc::from(&*listener.name), Arc::new(pack_any(listener)));
                (name, Resource { version: Digest::of([&*message.value]), message })
            });
        Self { listeners: listeners.collect(), ..next }
    }

    /// Encodes the clusters that are new or changed, and returns the names of all that are in use.
    fn add_clusters(&mut self, envoy: &ManagedEnvoy) -> HashSet<Arc<str>> {
        let trusted_ca = &envoy.settings.trusted_ca;
        let (digest, mut used) = (Digest::of_texts(&[&format!("{trusted_ca:?}")]), HashSet::new());
        for cluster in envoy.destinations().map(|destination| &destination.cluster) {
            let Some(version) = resources::cluster_version(cluster, digest) else { continue };
            if used.insert(cluster.name.clone())
                && self.clusters.get(&cluster.name).is_none_or(|known| known.version != version)
                && let Some(built) = resources::cluster(cluster, trusted_ca)
            {
                let message = Arc::new(pack_any(built));
                self.clusters.insert(cluster.name.clone(), Resource { version, message });
            }
        }
        if let Some((settings, trusted_ca)) = &envoy.settings.egress {
            for cluster in resources::egress_clusters(settings, trusted_ca) {
                // Each name holds a digest of all that can differ.
                let name = Arc::<str>::from(&*cluster.name);
                let resource = || Resource {
                    version: Digest::of_texts(&[env!("CARGO_PKG_VERSION")]),
                    message: Arc::new(pack_any(cluster)),
                };
                self.clusters.entry(name.clone()).or_insert_with(resource);
                used.insert(name);
            }
        }
        used
    }

    fn retire(&mut self, used: &HashSet<Arc<str>>, now: Instant, grace: Duration) {
        let unused =
            self.clusters.keys().chain(self.deliveries.keys()).filter(|name| !used.contains(*name));
        let ends = unused
            .map(|name| (name.clone(), self.retired.get(name).copied().unwrap_or(now + grace)));
        self.retired = ends.collect();
        for (name, _) in self.retired.extract_if(|_, end| *end <= now) {
            self.clusters.remove(&name);
            self.deliveries.remove(&name);
        }
    }
}
