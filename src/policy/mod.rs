//! Runs Rego for one request, supplies its host functions, and gives package `ezoidc` its meaning:
//! grants, definitions, and the providers of variables.
//!
//! May use: `base`, `clients`, `secrets`, `rego`, `model`, `token`.

pub mod context;
pub mod host;
pub mod variables;
