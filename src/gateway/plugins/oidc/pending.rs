//! Pending logins: started, but not yet called back. Each has its own cookie, so that browser tabs
//! do not overwrite each other's.

use super::cookies::CookieKind;
use super::failure::Failure;
use super::seal::{Sealed, digest};
use super::store::{Handle, Sessions};
use crate::base::telemetry::logs::clip;
use crate::model::request::Http;
use serde::{Deserialize, Serialize};

/// The size budget for the cookies of all pending logins. The newest is kept even if it exceeds
/// this. nginx refuses a header of 8 KiB.
const PENDING_BYTES: usize = 6000;
const MAX_PENDING: usize = 64;
/// The maximum size of an encrypted [`LongReturnUrl`].
const MAX_LINK_BYTES: usize = 6200;

#[derive(Default, Serialize, Deserialize)]
pub struct PendingLogin {
    /// A digest of the `state` parameter.
    pub state: String,
    pub started: u64,
    /// The requested scope. It is stored because another route may handle the callback.
    pub scope: String,
    pub redirect_uri: String,
    /// The URL to return to after login. Its query is dropped if it is too long for this cookie.
    pub way_back: String,
    /// The full return URL, if `way_back` had to be shortened.
    #[serde(skip)]
    pub link: Option<LongReturnUrl>,
    pub verifier: Option<String>,
    pub nonce: Option<String>,
    pub is_silent: bool,
    /// Whether this retries a login that expired at the provider.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_repeat: bool,
    /// Whether this retries a login without `offline_access`, after the provider refused a scope.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub omits_offline_access: bool,
    /// The session that this login replaces. It is stored because a `SameSite=Strict` session
    /// cookie does not reach the callback.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub replaces: Option<Handle>,
}

impl Sealed for PendingLogin {
    const PURPOSE: &str = "login";
}

/// A long return URL. It has its own cookies, so that it is never compressed together with a
/// secret.
#[derive(Serialize, Deserialize)]
pub struct LongReturnUrl(pub String);

impl Sealed for LongReturnUrl {
    const PURPOSE: &str = "link";
    const IS_DEFLATED: bool = true;
}

/// Whether the request is for a script, an image or the like, rather than a navigation. Such
/// requests never finish a login, and a page may make hundreds.
fn is_background(http: &Http) -> bool {
    let by_accept = || {
        let accept = http.header("accept").unwrap_or_default();
        http.header("x-requested-with").is_some_and(|by| by == "XMLHttpRequest")
            || ["image/", "text/css", "application/json"]
                .iter()
                .any(|kind| accept.starts_with(kind))
                && !accept.contains("text/html")
    };
    http.header("sec-fetch-dest").map_or_else(by_accept, |destination| {
        !["document", "iframe", "frame"].contains(&destination)
    })
}

impl PendingLogin {
    /// Where the browser goes when the login has ended.
    pub fn destination(&self) -> &str {
        self.link.as_ref().map_or(&self.way_back, |link| &link.0)
    }

    /// The login that a callback belongs to, and the tag of its cookie.
    pub fn find<'h>(sessions: &Sessions, http: &'h Http) -> Option<(&'h str, Self)> {
        let (Sessions { jar, seal, .. }, state) = (sessions, digest(&http.parameter("state")?));
        let (tag, login) = jar.logins(http).take(MAX_PENDING).find_map(|(tag, text)| {
            Some((tag, seal.decrypt::<Self>(text).filter(|login| login.state == state)?))
        })?;
        let link =
            jar.read(http, CookieKind::LongReturnUrl(tag)).and_then(|text| seal.decrypt(&text));
        Some((tag, Self { link, ..login }))
    }

    /// The `Set-Cookie` values that store this login, and evict older ones to make room.
    pub fn cookies(&self, sessions: &Sessions, http: &Http) -> Result<Vec<String>, Failure> {
        let Sessions { jar, seal, .. } = sessions;
        let tag =
            if is_background(http) { String::new() } else { format!("_{}", clip(&self.state, 10)) };
        let sealed = seal.encrypt(self)?;
        let link = self.link.as_ref().filter(|_| !tag.is_empty()).map(|link| seal.encrypt(link));
        let link = link.transpose()?.filter(|text| text.len() <= MAX_LINK_BYTES);
        let bytes = sealed.len() + link.as_ref().map_or(0, String::len);
        let mut cookies = prune(sessions, http, &tag, bytes);
        if let Some(link) = link {
            cookies.extend(jar.write(http, CookieKind::LongReturnUrl(&tag), &link)?);
        }
        cookies.extend(jar.write(http, CookieKind::Login(&tag), &sealed)?);
        Ok(cookies)
    }
}

/// The `Set-Cookie` values that delete a pending login.
pub fn clear(Sessions { jar, .. }: &Sessions, http: &Http, tag: &str) -> Vec<String> {
    let link = Some(CookieKind::LongReturnUrl(tag)).filter(|link| jar.read(http, *link).is_some());
    let kinds = link.into_iter().chain([CookieKind::Login(tag)]);
    kinds.flat_map(|kind| jar.clear(http, kind)).collect()
}

/// Clears the oldest logins until a new one fits: too many cookies lock a browser out of a site.
fn prune(sessions: &Sessions, http: &Http, new: &str, mut bytes: usize) -> Vec<String> {
    let Sessions { jar, seal, .. } = sessions;
    let mut held: Vec<_> =
        jar.logins(http).filter(|(tag, _)| *tag != new).take(MAX_PENDING).collect();
    // Browsers list cookies oldest first, and the sort keeps that order within a second.
    held.sort_by_cached_key(|(_, text)| {
        seal.decrypt::<PendingLogin>(text).map(|login| login.started)
    });
    let (kept, surplus): (Vec<_>, Vec<_>) = held.into_iter().rev().partition(|(_, text)| {
        bytes += text.len() + 40;
        bytes <= PENDING_BYTES
    });
    // A login can finish without its `LongReturnUrl`, so links get only the space that is left.
    let links = kept.into_iter().map(|(tag, _)| CookieKind::LongReturnUrl(tag)).filter(|link| {
        jar.read(http, *link).is_some_and(|text| {
            bytes += text.len();
            bytes > PENDING_BYTES
        })
    });
    let logins = surplus.into_iter().flat_map(|(tag, _)| clear(sessions, http, tag));
    links.flat_map(|link| jar.clear(http, link)).chain(logins).collect()
}
