//! The plugins, the traits that they implement, and the chain that runs them.

mod acl;
pub mod auth;
mod consumer_label;
mod consumer_restriction;
pub mod ezoidc;
mod forward_auth;
mod ip_restriction;
pub mod limit;
pub mod oidc;
pub mod opa;
mod proxy_rewrite;
mod public_api;
pub mod registry;
mod uri_blocker;

pub use registry::{is_proxy_only, kinds, names, schemas};
