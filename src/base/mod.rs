//! Building blocks that know nothing of the product: text formats, tokens' signatures, secret
//! values, logs, metrics and caches.
//!
//! May use: no other folder.

pub mod cache;
pub mod diagnostic;
pub mod digest;
pub mod erased;
pub mod expiry;
pub mod format;
pub mod jose;
pub mod redact;
pub mod secret;
pub mod telemetry;
