//! Header rules that stop a client from forging a header that a plugin sets.

use crate::base::secret::Secret;
use crate::model::decision::RequestEdits;
use std::borrow::Cow;
use std::sync::Arc;

/// Envoy's default limit for all of a request's headers.
pub const MAX_VALUE_BYTES: usize = 60 << 10;

/// Replaces `_` and `.` with `-`. Many servers read `x_name` as `x-name`, and PHP `x.name` too.
pub fn dashed(name: &str) -> Cow<'_, str> {
    let has_others = name.bytes().any(|byte| matches!(byte, b'_' | b'.'));
    if has_others { name.replace(['_', '.'], "-").into() } else { name.into() }
}

/// Whether clients and proxies routinely send this header. Such a header is never reserved, even if
/// a plugin sets it on some requests.
pub fn is_ordinary(name: &str) -> bool {
    const STARTS: [&str; 3] = ["accept", "content-", "if-"];
    is_identifying(name)
        || ["cache-control", "range"].contains(&name)
        || STARTS.iter().any(|start| name.starts_with(start))
}

/// Whether this is an ordinary header that tells an upstream who is calling, or from where.
pub fn is_identifying(name: &str) -> bool {
    const NAMES: [&str; 8] = [
        "authorization",
        "cookie",
        "origin",
        "referer",
        "user-agent",
        "x-forwarded-for",
        "x-forwarded-proto",
        "x-request-id",
    ];
    NAMES.contains(&name)
}

/// A header in which a plugin appended its `own` value to the client's, giving `joined`.
pub struct AppendedHeader {
    pub name: Arc<str>,
    pub joined: Secret,
    pub own: Secret,
}

impl AppendedHeader {
    /// Whether the header still holds `joined`: no later plugin has replaced or removed it.
    pub fn is_current(&self, upstream: &RequestEdits) -> bool {
        upstream.set.iter().any(|(_, text)| Arc::ptr_eq(text.expose(), self.joined.expose()))
    }

    /// Drops the client's part if the client's copy of the header must not go upstream.
    pub fn drop_client_value(self, upstream: &mut RequestEdits) {
        if self.is_current(upstream) && upstream.remove.iter().any(|name| **name == *self.name) {
            upstream.set_header(self.name, self.own);
        }
    }
}
