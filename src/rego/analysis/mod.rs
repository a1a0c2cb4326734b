//! Checks a parsed policy, and finds what its rules mean and depend on.

pub mod graph;
mod input_flow;
mod origin_flow;
pub mod policy;
pub mod resolve;
pub mod secret_calls;
pub mod secret_inputs;
pub mod string_booleans;
pub mod table;
pub mod view;
