//! Rewrites a query for regorus, and evaluates it.

pub mod emit;
pub mod findings;
pub mod prefilter;
pub mod program;
pub mod runner;
