//! Reads the value of an `Authorization` header.

use base64::Engine;
use base64::engine::general_purpose::STANDARD_PAD_INDIFFERENT;

/// The user and the password of the `Basic` scheme. A password may have colons.
pub fn basic_credentials(header: &str) -> Option<(String, String)> {
    let encoded = super::text::strip_prefix_in_any_case(header, "basic ")?.trim();
    let pair = String::from_utf8(STANDARD_PAD_INDIFFERENT.decode(encoded).ok()?).ok()?;
    pair.split_once(':').map(|(user, password)| (user.to_owned(), password.to_owned()))
}

pub fn without_scheme(text: &str) -> &str {
    text.split_once(' ').map_or(text, |(_, credential)| credential.trim_start())
}
