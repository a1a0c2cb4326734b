//! Building blocks: text formats, tokens' signatures, secret values, logs, metrics and caches.
//! Only the list of metrics knows the product.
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
pub mod seal;
pub mod secret;
pub mod telemetry;
