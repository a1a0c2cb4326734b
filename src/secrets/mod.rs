//! Where secret values come from: minted credentials, and `$env://` and `$secret://` references.
//!
//! May use: `base`, `clients`.

pub mod mint;
pub mod redact_settings;
pub mod references;
