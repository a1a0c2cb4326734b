//! The tests of the built binary. They are one program, so that a change is linked once.
#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    clippy::indexing_slicing,
    clippy::string_slice,
    reason = "tests"
)]

#[path = "../support/mod.rs"]
mod support;

mod admin;
mod deploy;
mod descriptors;
mod dialects;
mod egress;
mod gateway;
mod layers;
mod leaks;
mod limits;
mod login;
mod managed;
mod node;
mod observability;
mod on_call;
mod proxies;
mod run;
mod scripts;
mod secrets;
mod server;
mod soak;
