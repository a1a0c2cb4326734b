//! etcd's messages and clients, generated from `proto/etcd.proto`.
#![allow(clippy::pedantic, clippy::restriction, clippy::style, reason = "generated")]

tonic::include_proto!("etcdserverpb");
