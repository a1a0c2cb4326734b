//! Heuristics that find the secrets in JSON, headers, forms and URLs.

use crate::base::format::credentials::without_scheme;
use crate::base::secret::Secret;
use aho_corasick::{AhoCorasick, MatchKind};
use serde_json::Value;
use std::sync::LazyLock;

/// The suffixes of field names that hold secrets, in lower case and without `_` or `-`.
const SECRET_ENDINGS: [&str; 12] = [
    "assertion",
    "authorization",
    "cookie",
    "jwt",
    "key",
    "keyid",
    "passphrase",
    "password",
    "secret",
    "secretid",
    "secretstring",
    "token",
];
/// The shortest secret, or fragment of one, to search text for. Shorter ones match ordinary words.
pub(super) const MIN_SECRET_BYTES: usize = 6;
const MAX_SECRETS: usize = 256;
/// The members of a JSON Web Key that are not public.
pub const PRIVATE_JWK_MEMBERS: [&str; 7] = ["d", "p", "q", "dp", "dq", "qi", "k"];
/// Shorter parts of a parsed key are not secret: they are names or the public exponent.
pub const MIN_KEY_PART_BYTES: usize = 16;

/// Normalizes a name, so that `api_key`, `API-Key` and `apiKey` compare equal.
pub fn folded(name: &str) -> String {
    let mut folded = name.to_ascii_lowercase();
    folded.retain(|c| c != '_' && c != '-');
    folded
}

/// The suffix in `SECRET_ENDINGS` that `name` has, if any.
fn secret_ending(name: &str) -> Option<&'static str> {
    let name = folded(name);
    SECRET_ENDINGS.into_iter().find(|ending| name.ends_with(ending))
}

pub fn is_secret_name(name: &str) -> bool {
    secret_ending(name).is_some()
}

/// A looser [`is_secret_name`], for names that clients choose: headers, parameters and `params`.
pub fn may_name_a_secret(name: &str) -> bool {
    /// The first only hides the `auth` in it.
    const WORDS: [&str; 13] = [
        "authority",
        "apikey",
        "auth",
        "credential",
        "csrf",
        "otp",
        "pass",
        "pwd",
        "secret",
        "session",
        "signature",
        "token",
        "xsrf",
    ];
    // This runs for each header of each recorded request, so it takes one pass.
    static FINDER: LazyLock<Option<AhoCorasick>> = LazyLock::new(|| {
        let mut builder = AhoCorasick::builder();
        builder.match_kind(MatchKind::LeftmostLongest).prefilter(false).build(WORDS).ok()
    });
    let name = folded(name);
    let has_word =
        |finder: &AhoCorasick| finder.find_iter(&name).any(|word| word.pattern().as_usize() > 0);
    SECRET_ENDINGS.iter().any(|ending| name.ends_with(ending))
        || FINDER.as_ref().is_none_or(has_word)
}

/// Whether `text` has a JWT, a private key, or a URL with credentials.
pub(super) fn has_secret_shape(text: &str) -> bool {
    let is_jwt = text.contains("eyJ") && text.matches('.').count() >= 2;
    let may_be_url = || memchr::memchr2(b'?', b'@', text.as_bytes()).is_some();
    is_jwt || text.contains("PRIVATE KEY") || (may_be_url() && !secrets_in_url(text).is_empty())
}

/// `text`, and the part of it that is a secret by itself: the token after a scheme, or a cookie's
/// value.
fn with_core(ending: &str, text: &str) -> Vec<Secret> {
    let core = match ending {
        "authorization" => text.split_once(' '),
        "cookie" => text.split(';').next().and_then(|pair| pair.split_once('=')),
        _ => None,
    };
    let texts = [text].into_iter().chain(core.map(|(_, core)| core));
    texts.filter(|text| text.len() >= MIN_SECRET_BYTES).map(Secret::new).collect()
}

/// The strings, at any depth, in or below fields that are named like secrets.
pub fn secrets_in(json: &Value) -> Vec<Secret> {
    let (mut found, mut pending) = (Vec::new(), vec![(None, json)]);
    while let Some((ending, value)) = pending.pop().filter(|_| found.len() < MAX_SECRETS) {
        match (ending, value) {
            (Some(ending), Value::String(text)) => found.extend(with_core(ending, text)),
            (_, Value::Array(items)) => pending.extend(items.iter().map(|item| (ending, item))),
            (_, Value::Object(fields)) => pending
                .extend(fields.iter().map(|(name, field)| (secret_ending(name).or(ending), field))),
            _ => {}
        }
    }
    found
}

/// Like [`secrets_in`], for headers or query parameters.
pub fn secrets_in_pairs(
    pairs: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<str>)>,
) -> Vec<Secret> {
    let named = pairs
        .into_iter()
        .filter_map(|(name, text)| Some(with_core(secret_ending(name.as_ref())?, text.as_ref())));
    named.flatten().take(MAX_SECRETS).collect()
}

/// Like [`secrets_in`], for a JSON or form body.
pub fn secrets_in_body(body: &[u8]) -> Vec<Secret> {
    let is_form = || body.trim_ascii().iter().all(u8::is_ascii_graphic);
    match serde_json::from_slice(body) {
        Ok(json) => secrets_in(&json),
        Err(_) if is_form() => secrets_in_pairs(url::form_urlencoded::parse(body.trim_ascii())),
        Err(_) => Vec::new(),
    }
}

/// A credential without its first word, and also whole unless that word is certainly a scheme.
pub fn secrets_in_credential(text: &str, has_scheme: bool) -> impl Iterator<Item = Secret> {
    let bare = without_scheme(text);
    let whole = Some(text).filter(|_| bare.len() < text.len() && !has_scheme);
    [bare].into_iter().chain(whole).map(Secret::new)
}

/// The signed text and its signature alone. Both are secret, since the rest can be guessed.
pub fn secrets_in_signed(signed: &str, separator: char) -> Vec<Secret> {
    signed.rsplit(separator).take(1).chain([signed]).map(Secret::new).collect()
}

/// The password and the secret query parameters of a URL, which need not be valid.
pub fn secrets_in_url(url: &str) -> Vec<Secret> {
    let query = url.split_once('?').map_or("", |(_, query)| query);
    let mut found = secrets_in_pairs(url::form_urlencoded::parse(query.as_bytes()));
    let authority = url.split_once("//").and_then(|(_, rest)| rest.split(['/', '?']).next());
    let password = authority.and_then(|text| text.rsplit_once('@')?.0.split_once(':'));
    found.extend(password.map(|(_, text)| {
        Secret::new(percent_encoding::percent_decode_str(text).decode_utf8_lossy())
    }));
    found
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    #[test]
    fn secrets_are_found_by_their_names() {
        let reply = json!({
            "token_type": "Bearer", "scope": "read write", "key": "short",
            "result": [{"secretAccessKey": "s3cr3t-1", "API-Key": ["s3cr3t-2"]}],
            "secret": {"value": "s3cr3t-3"},
        });
        let mut found: Vec<_> = secrets_in(&reply).iter().map(|s| s.expose().to_string()).collect();
        found.sort();
        assert_eq!(found, ["s3cr3t-1", "s3cr3t-2", "s3cr3t-3"]);
    }

    #[test]
    fn secrets_are_found_in_headers_forms_and_urls() {
        let headers = [("Authorization", "Bearer s3cr3t"), ("set-cookie", "id=c00kie; Path=/")];
        for (found, texts) in [
            (
                secrets_in_pairs(headers),
                &["Bearer s3cr3t", "s3cr3t", "id=c00kie; Path=/", "c00kie"][..],
            ),
            (secrets_in_body(b"scope=everything&access_token=s3%2Fcr3t\n"), &["s3/cr3t"]),
            (secrets_in_body(b"the key=is not in this sentence"), &[]),
            (secrets_in_url("http://me:p%40ss@host:port/a@b?api_key=s3cr3t"), &["s3cr3t", "p@ss"]),
            (secrets_in_url("http://host:8080/a@b?page=1234567"), &[]),
        ] {
            assert_eq!(found, texts.iter().map(|text| Secret::new(*text)).collect::<Vec<_>>());
        }
    }
}
