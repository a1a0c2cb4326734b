//! The Variables API, over gRPC and REST.

mod egress;
pub mod grpc;
pub mod rest;
