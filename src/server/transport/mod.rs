//! What the adapters need of HTTP: bodies, unary gRPC calls, batched writes and memory budgets.

pub mod address;
pub mod batching;
pub mod body;
pub mod memory_budget;
pub mod unary;
