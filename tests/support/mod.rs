#![allow(dead_code, reason = "the tests and the benchmark each use a part")]

pub mod egress;
pub mod envoy;
pub mod etcd;
pub mod kubernetes;
pub mod managed;
pub mod peers;
pub mod pki;
pub mod process;
pub mod recorder;
pub mod s3;
pub mod server;
pub mod signer;
pub mod site;
pub mod vault;
