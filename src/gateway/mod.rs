//! From a request to a decision. The `router` picks a route, whose `chain` of `plugins` runs.
//! Plugins read the request through `expression`, and reach the clock and all I/O through
//! `platform`. `upstream` says where a managed Envoy sends an allowed request. Each of these six
//! imports only from those named after it in this order: `router`, `plugins`, `chain`, `upstream`,
//! `expression`, `platform`.
//!
//! May use: `base`, `clients`, `secrets`, `rego`, `model`, `limits`, `token`, `policy`.

pub mod chain;
pub mod expression;
pub mod platform;
pub mod plugins;
pub mod router;
pub mod upstream;

#[cfg(test)]
pub mod testing;
