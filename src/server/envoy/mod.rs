//! Everything that faces Envoy: the gRPC services ext_authz, ext_proc and ADS, the configuration
//! that ADS serves, and the Envoy that `--with-envoy` runs.

pub mod ads;
mod attributes;
pub mod child;
mod egress;
pub mod ext_authz;
pub mod ext_proc;
mod forwarding;
mod headers;
mod names;
mod processing;
pub mod resources;
mod scrubber;
pub mod structs;
