//! The plugin's cookies: their names and attributes, and how a large value is split into pieces.
//!
//! Each value is `ezauthz1.COUNT.TEXT`. The `1` is the format's version, and `COUNT` the number of
//! pieces. The pieces after the first have `_1`, `_2` and so on after their name.

use super::failure::Failure;
use super::settings::{SameSite, SessionSettings};
use crate::gateway::chain::LoadContext;
use crate::model::request::Http;

/// The start of every value.
pub const MARK: &str = "ezauthz1.";
/// Browsers limit a cookie's name and value to 4096 bytes.
const PIECE_BYTES: usize = 3900;
const MAX_NAME_BYTES: usize = 100;
/// Envoy accepts 60 KiB of request headers by default.
const MAX_PIECES: usize = 8;
/// The seconds that a user has to finish logging in at the provider.
pub const LOGIN_LIFETIME: u64 = 3600;

pub struct Jar {
    name: String,
    path: String,
    pub domain: Option<String>,
    /// The `Secure` attribute. If `None`, it follows the request's scheme.
    secure: Option<bool>,
    http_only: bool,
    pub same_site: SameSite,
}

/// The kinds of cookie. All but `Session` add a suffix to `cookie_name`.
#[derive(Clone, Copy)]
pub enum CookieKind<'a> {
    Session,
    /// When the session was last used.
    Seen,
    /// Identifies the session to a `logout_path` outside `cookie_path`.
    Handle,
    /// A pending login, by its tag. Background requests share the empty tag.
    Login(&'a str),
    /// The return URL of the login with this tag, if it is too long for the login's cookie.
    LongReturnUrl(&'a str),
}

impl Jar {
    /// `is_https` says whether `redirect_uri` is an https URL.
    pub fn load(
        settings: &SessionSettings,
        is_https: bool,
        loading: &mut LoadContext<'_>,
    ) -> Option<Self> {
        let name = settings.cookie_name.clone().unwrap_or_else(|| "session".to_owned());
        let path = settings.cookie_path.clone().unwrap_or_else(|| "/".to_owned());
        let domain = settings.cookie_domain.as_deref().filter(|domain| !domain.is_empty());
        let domain = domain.map(|domain| domain.trim_start_matches('.').to_ascii_lowercase());
        let same_site = settings.cookie_same_site.as_ref().map_or(SameSite::Lax, |given| given.0);
        let needs_secure = same_site == SameSite::None
            || name.starts_with("__Host-")
            || name.starts_with("__Secure-");
        let is_host = |text: &str| {
            text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
        };
        let (key, remedy) =
            if name.len() > MAX_NAME_BYTES || name.parse::<http::HeaderName>().is_err() {
                ("cookie_name", "use up to 100 letters, digits, `-` and `_`")
            } else if !path.starts_with('/')
                || !path.bytes().all(|byte| byte.is_ascii_graphic() && byte != b';')
            {
                ("cookie_path", "write a path that starts with `/`, without spaces or `;`")
            } else if !domain.as_deref().is_none_or(is_host) {
                ("cookie_domain", "write a domain, without a scheme, port or `*`")
            } else if name.starts_with("__Host-") && (domain.is_some() || path != "/") {
                (
                    "cookie_name",
                    "browsers take a `__Host-` cookie only without a domain, and with the path `/`",
                )
            } else if needs_secure && settings.cookie_secure == Some(false) {
                ("cookie_secure", "remove it: browsers take such a cookie only if it is secure")
            } else {
                let secure = settings.cookie_secure.or((needs_secure || is_https).then_some(true));
                let http_only = settings.cookie_http_only != Some(false);
                return Some(Self { name, path, domain, secure, http_only, same_site });
            };
        let session = loading.fragment.get("session")?;
        loading.diagnostics.push(session.error(key, format!("`{key}` is not usable"), remedy));
        None
    }

    /// Whether a browser sends the session's cookie to this path (RFC 6265, 5.1.4).
    pub fn reaches(&self, path: &str) -> bool {
        let rest = path.strip_prefix(&self.path);
        rest.is_some_and(|rest| {
            rest.is_empty() || rest.starts_with('/') || self.path.ends_with('/')
        })
    }

    fn name(&self, kind: CookieKind<'_>, piece: usize) -> String {
        let name = &self.name;
        match (kind, piece) {
            (CookieKind::Session, 0) => name.clone(),
            (CookieKind::Session, _) => format!("{name}_{piece}"),
            (CookieKind::Seen, _) => format!("{name}_seen"),
            // This cookie's path is `/`, so the digest separates sessions that share a name but
            // have different paths.
            (CookieKind::Handle, _) => {
                format!("{name}_logout_{:.8}", super::seal::digest(&self.path))
            }
            (CookieKind::Login(tag), _) => format!("{name}_login{tag}"),
            (CookieKind::LongReturnUrl(tag), _) => format!("{name}_link{tag}_{piece}"),
        }
    }

    /// The piece count and text of one piece. Skips an upstream's cookie of the same name.
    fn piece<'h>(
        &self,
        http: &'h Http,
        kind: CookieKind<'_>,
        piece: usize,
    ) -> Option<(&'h str, &'h str)> {
        let wanted = self.name(kind, piece);
        let mut named = http.cookies().filter(|(name, _)| *name == wanted);
        named.find_map(|(_, value)| value.strip_prefix(MARK)?.split_once('.'))
    }

    /// Joins a cookie's pieces. If one is missing, the result will fail to decrypt.
    pub fn read(&self, http: &Http, kind: CookieKind<'_>) -> Option<String> {
        let (count, first) = self.piece(http, kind, 0)?;
        let count = count.parse().unwrap_or(1).min(Self::room(kind));
        let others = (1..count).filter_map(|piece| Some(self.piece(http, kind, piece)?.1));
        Some([first].into_iter().chain(others).collect())
    }

    /// The tag and text of each login's cookie.
    pub fn logins<'h>(&self, http: &'h Http) -> impl Iterator<Item = (&'h str, &'h str)> {
        let prefix = self.name(CookieKind::Login(""), 0);
        // Validate the tag, since it is echoed in `Set-Cookie`.
        let is_tag = |tag: &&str| {
            tag.len() <= 16
                && tag.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
        };
        http.cookies().filter_map(move |(name, value)| {
            Some((
                name.strip_prefix(&prefix).filter(is_tag)?,
                value.strip_prefix(MARK)?.split_once('.')?.1,
            ))
        })
    }

    fn room(kind: CookieKind<'_>) -> usize {
        match kind {
            CookieKind::Session => MAX_PIECES,
            CookieKind::LongReturnUrl(_) => 2,
            CookieKind::Seen | CookieKind::Handle | CookieKind::Login(_) => 1,
        }
    }

    /// The `Set-Cookie` values that store `text`, and clear leftover pieces of a larger value.
    pub fn write(
        &self,
        http: &Http,
        kind: CookieKind<'_>,
        text: &str,
    ) -> Result<Vec<String>, Failure> {
        let count = text.len().div_ceil(PIECE_BYTES);
        if count > Self::room(kind) {
            let size = text.len();
            return Err(Failure::Refused(format!(
                "{size} bytes are too many for cookies; set `session.storage: redis`"
            )));
        }
        let lifetime = matches!(kind, CookieKind::Login(_) | CookieKind::LongReturnUrl(_))
            .then_some(LOGIN_LIFETIME);
        let pieces = text.as_bytes().chunks(PIECE_BYTES).enumerate().map(|(piece, text)| {
            let value = format!("{MARK}{count}.{}", String::from_utf8_lossy(text));
            self.line(http, kind, piece, &value, lifetime)
        });
        Ok(pieces.chain(self.clear_from(http, kind, count)).collect())
    }

    pub fn clear(&self, http: &Http, kind: CookieKind<'_>) -> Vec<String> {
        self.clear_from(http, kind, 0)
    }

    fn clear_from(&self, http: &Http, kind: CookieKind<'_>, first: usize) -> Vec<String> {
        // A request from outside `cookie_path` does not show which pieces the browser has.
        let is_blind = !self.reaches(&http.path);
        let held = (first..Self::room(kind))
            .filter(|piece| *piece == 0 || is_blind || self.piece(http, kind, *piece).is_some());
        held.map(|piece| self.line(http, kind, piece, "", Some(0))).collect()
    }

    fn line(
        &self,
        http: &Http,
        kind: CookieKind<'_>,
        piece: usize,
        value: &str,
        lifetime: Option<u64>,
    ) -> String {
        // A login's cookie must reach the callback, on a redirect from the provider's site.
        let is_login = matches!(kind, CookieKind::Login(_) | CookieKind::LongReturnUrl(_));
        let path = if is_login || matches!(kind, CookieKind::Handle) { "/" } else { &self.path };
        let same_site = match self.same_site {
            SameSite::Strict if !is_login => Some("SameSite=Strict"),
            SameSite::Strict | SameSite::Lax => Some("SameSite=Lax"),
            SameSite::None => Some("SameSite=None"),
            SameSite::Default => None,
        };
        let attributes = [
            Some(format!("{}={value}; Path={path}", self.name(kind, piece))),
            self.domain.as_ref().map(|domain| format!("Domain={domain}")),
            lifetime.map(|seconds| format!("Max-Age={seconds}")),
            self.secure.unwrap_or_else(|| is_https(http)).then(|| "Secure".to_owned()),
            (self.http_only || is_login).then(|| "HttpOnly".to_owned()),
            same_site.map(str::to_owned),
        ];
        attributes.into_iter().flatten().collect::<Vec<_>>().join("; ")
    }
}

/// Whether the request used https. Trusting `X-Forwarded-Proto` is safe here: a client that lies
/// only loses its own cookies.
pub fn is_https(http: &Http) -> bool {
    let forwarded = http.header("x-forwarded-proto").and_then(|list| list.split(',').next());
    [Some(http.sent.scheme.as_str()), forwarded].into_iter().flatten().any(|scheme| {
        ["https", "wss"].iter().any(|secure| scheme.trim().eq_ignore_ascii_case(secure))
    })
}
