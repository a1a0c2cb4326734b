//! An authorization service for Envoy: one Rego policy decides who passes and which secrets they
//! get. The `ezauthz` command is the product; this library exposes only its entry point.
//!
//! Each folder's `mod.rs` starts by saying what lives there and which folders it may use. Those are
//! always further down this table:
//!
//! | Folder | Job |
//! |---|---|
//! | `cli` | One file or folder for each command |
//! | `fuzz` | The fuzz targets |
//! | `server` | Listeners, protocol adapters and the Admin API |
//! | `audit` | What happens to a decision once it is made: logs, traces, shadow and replay |
//! | `control` | The one task that changes the running configuration |
//! | `config` | Compiles files and stored objects into a snapshot |
//! | `store` | Keeps the Admin API's objects in redb or etcd |
//! | `gateway` | From a request to a decision: the router, the plugins and their chain |
//! | `policy` | Runs Rego for a request; grants, definitions and providers |
//! | `token` | Issuers, key sets and token verification |
//! | `limits` | Rate and concurrency limits, in memory or Redis |
//! | `model` | The request and the decision, as plain data |
//! | `rego` | The Rego language |
//! | `secrets` | Minted credentials, and references to secrets in settings |
//! | `clients` | HTTP, AWS, Kubernetes, Vault and Redis clients |
//! | `base` | Formats, secret values, telemetry and caches |

mod audit;
mod base;
mod cli;
mod clients;
mod config;
mod control;
#[cfg(any(fuzzing, test))]
pub mod fuzz;
mod gateway;
mod limits;
mod model;
mod policy;
mod rego;
mod secrets;
mod server;
mod store;
mod token;

pub use cli::main;
