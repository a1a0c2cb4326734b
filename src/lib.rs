//! An authorization service for Envoy: one Rego policy decides who passes and which secrets they
//! get. The `ezauthz` command is the product; this library exposes only its entry point.
//!
//! Modules import only from those after them in this list:
//!
//! | Module | Job |
//! |---|---|
//! | `cli`, `fuzz` | One file per command; the fuzz targets |
//! | `server` | Listeners, protocol adapters and the Admin API |
//! | `observe` | What is logged of a decision, traces and the shadow |
//! | `rerun` | Puts a decided request to a candidate |
//! | `config` | Files and stored objects to a snapshot; reload |
//! | `store` | What the Admin API writes, and logouts, in redb or etcd |
//! | `routing`, `plugins` | Route choice and the chain |
//! | `expression` | Conditions, templates and their variables |
//! | `masks`, `references` | Secrets in settings; `$env://` and `$secret://` |
//! | `world` | The clock, identity and providers, behind one replaceable interface |
//! | `variables` | Grants, definitions and providers |
//! | `token` | Issuers, key sets and verification |
//! | `evaluator` | Runs policies for one request |
//! | `limits` | Limit algorithms, and their stores |
//! | `decision`, `witness`, `request`, `slot` | The answer, what it rests on, and the question |
//! | `rego` | Parse, check, rewrite and evaluate |
//! | `mint` | Functions that get short-lived credentials |
//! | `services`, `outbound` | Clients for AWS, Kubernetes and Vault; HTTP calls |
//! | `yaml`, `shapes` | YAML, as settings with their lines or as data; shapes that many settings take |
//! | `logouts` | The cookie sessions that have ended |
//! | `doubts`, `cache`, `memory`, `telemetry`, `metrics` | Caches, the memory of requests, logs and metrics |
//! | `credential`, `diagnostic`, `digest`, `erased`, `refusal`, `secret` | Shared vocabulary |
//! | `address`, `jws`, `key_pair`, `public_key`, `pem`, `json`, `text`, `time` | Formats |

mod address;
mod cache;
mod cli;
mod config;
mod credential;
mod decision;
mod diagnostic;
mod digest;
mod doubts;
mod erased;
mod evaluator;
mod expression;
#[cfg(any(fuzzing, test))]
pub mod fuzz;
mod json;
mod jws;
mod key_pair;
mod limits;
mod logouts;
mod masks;
mod memory;
mod metrics;
mod mint;
mod observe;
mod outbound;
mod pem;
mod plugins;
mod public_key;
mod references;
mod refusal;
mod rego;
mod request;
mod rerun;
mod routing;
mod secret;
mod server;
mod services;
mod shapes;
mod slot;
mod store;
mod telemetry;
mod text;
mod time;
mod token;
mod variables;
mod witness;
mod world;
mod yaml;

pub use cli::main;
