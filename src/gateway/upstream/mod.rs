//! Where a managed Envoy sends requests: APISIX's upstreams and `ssls`, and the choice of an
//! upstream for one request, or of a third party on the egress proxy. `server/envoy/resources`
//! turns these types into Envoy's.

mod certificate;
mod checks;
mod destination;
pub mod egress;
mod forwarding;
mod nodes;
mod settings;
mod ssl;
mod timeouts;

pub use certificate::{CertifiedKey, clean_certificates};
pub use checks::{ActiveCheck, PassiveCheck, Probe};
pub use destination::{Cluster, Delivery, Destination, Destinations, PluginChoices, RouteOptions};
pub use forwarding::{Rewrites, RewrittenTarget, set_forwarded_headers};
pub use nodes::{Authority, Node};
pub use settings::{
    Balancer, DISCOVERY, HostHeader, Upstream, UpstreamRef, UpstreamScheme, UpstreamSettings,
};
pub use ssl::{Ssl, SslSettings, Ssls, TlsVersion};
pub use timeouts::Timeouts;
