//! Runs Rego for one request, and gives package `ezoidc` its meaning: grants, definitions, and
//! the providers of variables.
//!
//! May use: `base`, `clients`, `secrets`, `rego`, `model`, `token`.

pub mod context;
pub mod variables;
