pub mod envoy;
pub mod peers;
pub mod pki;
pub mod process;
pub mod server;
#[expect(dead_code, reason = "the unit tests use the rest")]
pub mod signer;
