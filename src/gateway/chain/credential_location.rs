//! Credential locations in a request, and hiding their values from the upstream and the log.

use crate::base::format::credentials::without_scheme;
use crate::base::format::setting_types::Text;
use crate::base::redact::detect::secrets_in_credential;
use crate::model::decision::RequestEdits;
use crate::model::request::{Http, pairs};
use crate::policy::context::PolicyContext;
use std::borrow::Cow;
use std::sync::Arc;

/// The most copies of a credential to hide. Hiding each one reparses the query or the cookies.
const MAX_COPIES: usize = 16;

/// Where a request carries a credential.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum CredentialLocation {
    /// The name is in lower case.
    Header(Arc<str>),
    Parameter(Arc<str>),
    Cookie(Arc<str>),
}

/// This text is stored in decision logs, so it must stay stable.
impl std::fmt::Display for CredentialLocation {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Header(name) => write!(f, "header {name}"),
            Self::Parameter(name) => write!(f, "parameter {name}"),
            Self::Cookie(name) => write!(f, "cookie {name}"),
        }
    }
}

impl CredentialLocation {
    pub fn header(name: Option<Text<http::HeaderName>>, default: &str) -> Self {
        Self::Header(name.map_or_else(|| default.into(), |name| name.0.as_str().into()))
    }

    /// Whether this is `Proxy-Authorization`, which is never meant for the upstream.
    pub fn is_for_proxy(&self) -> bool {
        matches!(self, Self::Header(name) if &**name == "proxy-authorization")
    }

    pub fn read<'a>(&self, http: &'a Http) -> Option<Cow<'a, str>> {
        match self {
            Self::Header(name) => http.header(name).map(Cow::from),
            Self::Parameter(name) => http.parameter(name),
            Self::Cookie(name) => http.cookie(name).map(Cow::from),
        }
    }

    /// Removes this header, parameter or cookie from the upstream request, and keeps the others.
    pub fn hide(&self, http: &Http, upstream: &mut RequestEdits) {
        match self {
            Self::Header(name) => upstream.remove_client_header(name),
            Self::Parameter(name) => {
                let target = upstream.target.as_ref().unwrap_or(&http.sent.target);
                upstream.target = Some(pairs::without_parameter(target, name));
            }
            Self::Cookie(name) => {
                upstream.edit_cookies(http, |header| pairs::without_cookie(header, name))
            }
        }
    }

    /// Like `hide`, and also removes other headers, parameters and cookies with the same
    /// credential.
    pub fn hide_with_copies(&self, http: &Http, upstream: &mut RequestEdits) {
        let Some(presented) = self.read(http) else { return };
        let is_copy = |text: &str| without_scheme(text) == without_scheme(&presented);
        let headers =
            http.headers().filter(|(name, _)| http.header_values(name).into_iter().any(is_copy));
        let parameters = http.query().filter(|(_, text)| is_copy(text));
        let cookies = http.cookies().filter(|(_, text)| is_copy(text));
        self.hide(http, upstream);
        let copies = headers
            .map(|(name, _)| Self::Header(name.into()))
            .chain(parameters.map(|(name, _)| Self::Parameter(name.into())))
            .chain(cookies.map(|(name, _)| Self::Cookie(name.into())))
            .filter(|copy| copy != self);
        copies.take(MAX_COPIES).for_each(|copy| copy.hide(http, upstream));
    }

    /// Redacts the credential at this location from everything that a policy prints.
    pub fn mask(&self, http: &Http, policy_context: &PolicyContext<'_>) {
        let Some(presented) = self.read(http) else { return };
        let has_scheme = matches!(self, Self::Header(name) if &**name == "authorization");
        secrets_in_credential(&presented, has_scheme).for_each(|it| policy_context.redact(it));
    }
}
