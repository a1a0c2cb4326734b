//! The plugins that authenticate a consumer. Each is a [`Method`], which [`Auth`] makes a plugin of.

mod basic;
mod hmac;
mod jwt;
mod jwt_keys;
mod key;
mod method;
mod multi;
mod plugin;

#[cfg(test)]
pub mod tests;

pub use basic::BasicAuth;
pub use hmac::HmacAuth;
pub use jwt::JwtAuth;
pub use jwt_keys::{JwtKeys, fields_in_vault};
pub use key::KeyAuth;
pub use method::{Method, Realm};
pub use multi::MultiAuth;
pub use plugin::Auth;
