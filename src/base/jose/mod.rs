//! Signed tokens (RFC 7515): their compact form, their algorithms, and making and checking signatures.
//!
//! jsonwebtoken makes and checks every signature but ES512's, which it lacks. We call its `crypto`
//! module and not `decode`, because each kind of token has its own rules for claims and its own
//! reasons for a refusal.

mod algorithm;
mod compact;
pub mod key_pair;
pub mod pem;
pub mod public_key;
mod signer;
#[cfg(test)]
mod tests;

pub use algorithm::{Algorithm, KeyKind, RSA_BYTES};
pub use compact::{Compact, unverified_claims};
pub use signer::Signer;
