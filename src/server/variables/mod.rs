//! The Variables API, over gRPC and REST.

pub mod grpc;
pub mod rest;
