//! Envoy's gRPC services: ext_authz and ext_proc.

mod attributes;
pub mod ext_authz;
pub mod ext_proc;
pub mod grpc_caller;
pub mod structs;
