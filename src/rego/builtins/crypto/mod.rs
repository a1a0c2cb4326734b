//! Hash and HMAC builtins. Submodules hold those for tokens, keys, certificates and AWS signatures.

pub mod aws;
mod describe;
pub mod jwt;
pub mod keys;
pub mod x509;

use super::call::{Builtin, Call, OrUndefined, Outcome, pure};
use ::hmac::{KeyInit, Mac};
use aws_lc_rs::{constant_time, digest, hmac};
use md5::{Digest, Md5};

pub const ALL: &[Builtin] = &[
    pure("crypto.md5", 1, |call| Ok(hex::encode(Md5::digest(call.bytes(0)?)).into())),
    pure("crypto.sha1", 1, |call| {
        Ok(hex::encode(digest::digest(&digest::SHA1_FOR_LEGACY_USE_ONLY, &call.bytes(0)?).as_ref())
            .into())
    }),
    pure("crypto.sha256", 1, |call| Ok(sha256(&call.bytes(0)?).into())),
    pure("crypto.hmac.md5", 2, |call| {
        let mac = ::hmac::Hmac::<Md5>::new_from_slice(&call.bytes(1)?).or_undefined()?;
        Ok(hex::encode(mac.chain_update(call.bytes(0)?).finalize().into_bytes()).into())
    }),
    pure("crypto.hmac.sha1", 2, |call| mac_in_hex(call, hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY)),
    pure("crypto.hmac.sha256", 2, |call| mac_in_hex(call, hmac::HMAC_SHA256)),
    pure("crypto.hmac.sha512", 2, |call| mac_in_hex(call, hmac::HMAC_SHA512)),
    pure("crypto.hmac.equal", 2, |call| {
        Ok(constant_time::verify_slices_are_equal(&call.bytes(0)?, &call.bytes(1)?).is_ok().into())
    }),
];

fn sha256(bytes: &[u8]) -> String {
    hex::encode(digest::digest(&digest::SHA256, bytes).as_ref())
}

fn mac(algorithm: hmac::Algorithm, key: &[u8], message: &[u8]) -> Vec<u8> {
    hmac::sign(&hmac::Key::new(algorithm, key), message).as_ref().to_vec()
}

fn mac_in_hex(call: &Call<'_>, algorithm: hmac::Algorithm) -> Outcome {
    Ok(hex::encode(mac(algorithm, &call.bytes(1)?, &call.bytes(0)?)).into())
}
