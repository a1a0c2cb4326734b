//! The one model of a managed Envoy's configuration, in envoy-types' messages. ADS serves it, and
//! `ezauthz envoy` prints it.
//!
//! Envoy matches no route of its own. Each request gets a Check, whose answer names a cluster and one
//! of a few Envoy routes. So listeners never depend on routes, and a new route drains nothing.

mod bootstrap;
mod clusters;
mod connections;
mod egress;
mod filters;
mod health;
mod listeners;
mod print;
mod proto;
mod routes;
mod tls;

pub use bootstrap::{AuthzEndpoint, AuthzSocket, AuthzTls, bootstrap, static_configuration};
pub use clusters::{cluster, cluster_version};
pub use connections::STATISTICS_PREFIX;
pub use egress::{
    EGRESS_LISTENER, HostCertificates, NO_SERVER_NAME, clusters as egress_clusters, secret,
};
pub use listeners::listeners;
pub use print::to_yaml;
pub use routes::{ROUTES_NAME, RouteTable};
