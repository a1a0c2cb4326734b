//! Envoy's gRPC services: ext_authz and ext_proc.

mod attributes;
pub mod ext_authz;
pub mod ext_proc;
mod headers;
pub mod structs;
