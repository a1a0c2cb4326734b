//! An authorization service for Envoy: one Rego policy decides who passes and which secrets they
//! get. The `ezauthz` command is the product; this library exposes only its entry point.
//!
//! Modules import only from those below them in this list:
//!
//! | Module | Job |
//! |---|---|
//! | `cli` | One file per command |
//! | `server` | Listeners, protocol adapters and the Admin API |
//! | `observe` | The decision log, traces and the shadow |
//! | `rerun` | Puts a decided request to a candidate |
//! | `config` | Files and stored objects to a snapshot; reload |
//! | `store` | What the Admin API writes, in redb or etcd |
//! | `routing`, `plugins` | Route choice and the chain |
//! | `expression` | Conditions, templates and their variables |
//! | `references` | `$env://` and `$secret://` |
//! | `world` | The clock, identity and providers, behind one replaceable interface |
//! | `variables` | Grants, definitions and providers |
//! | `limits` | Limit algorithms, and their stores |
//! | `token` | Issuers, key sets and verification |
//! | `evaluator` | Runs policies for one request |
//! | `rego` | Parse, check, rewrite and evaluate |
//! | `mint` | Functions that get short-lived credentials |
//! | `services` | Clients for AWS, Kubernetes and Vault |
//! | the rest | Shared vocabulary |

mod cache;
mod cli;
mod config;
mod credential;
mod decision;
mod diagnostic;
mod evaluator;
mod expression;
mod json;
mod jws;
mod limits;
mod masks;
mod metrics;
mod mint;
mod observe;
mod outbound;
mod pem;
mod plugins;
mod public_key;
mod references;
mod rego;
mod request;
mod rerun;
mod routing;
mod secret;
mod server;
mod services;
mod store;
mod telemetry;
mod text;
mod token;
mod variables;
mod witness;
mod world;
mod yaml;

pub use cli::main;
