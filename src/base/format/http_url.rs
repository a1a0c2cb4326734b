//! URLs of HTTP services.

use url::Url;

/// Parses an absolute URL whose scheme is `http` or `https`.
pub fn parse(text: &str) -> Option<Url> {
    Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"))
}
