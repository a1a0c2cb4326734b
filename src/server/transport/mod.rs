//! Sockets, TLS and HTTP connections, with their bounds on time and memory.

pub mod batching;
pub mod body;
pub mod connection;
pub mod intake;
pub mod listener;
pub mod unary;
