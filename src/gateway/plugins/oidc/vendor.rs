//! Where well-known providers depart from the specifications.

use crate::gateway::platform::Claims;
use crate::token::{GOOGLE, canonical_issuer};
use url::Url;

/// The tenant placeholder in the issuer of Entra's multi-tenant endpoints.
const ANY_TENANT: &str = "{tenantid}";
/// Google grants `email` and `profile` under these longer names.
const GOOGLE_SCOPES: &str = "https://www.googleapis.com/auth/userinfo.";
const OKTA_DOMAINS: [&str; 4] =
    [".okta.com", ".oktapreview.com", ".okta-emea.com", ".okta-gov.com"];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Vendor {
    /// Uses `access_type=offline` instead of the scope `offline_access`.
    Google,
    /// Uses non-standard logout parameters.
    Cognito,
    /// Requires `id_token_hint` at logout.
    Okta,
    Other,
}

impl Vendor {
    /// Recognizes the vendor from its issuer, or another of its URLs.
    pub fn of(address: &str) -> Self {
        let url = Url::parse(address).ok();
        let host = url.as_ref().and_then(Url::host_str).unwrap_or_default();
        if address == GOOGLE {
            Self::Google
        } else if host.trim_start_matches("issuer-").starts_with("cognito-idp.") {
            Self::Cognito
        } else if OKTA_DOMAINS.iter().any(|domain| host.ends_with(domain)) {
            Self::Okta
        } else {
            Self::Other
        }
    }
}

/// Recognizes Okta on a custom domain, by the form of the ID token's `jti`.
pub fn is_from_okta(id_token: &Claims) -> bool {
    id_token.get("jti").and_then(|id| id.as_str()).is_some_and(|id| id.starts_with("ID."))
}

/// Whether anyone who makes a tenant at Entra can get tokens through this discovery document.
pub fn is_multi_tenant(discovery: &Url) -> bool {
    let first = discovery.path_segments().and_then(|mut segments| segments.next());
    first.is_some_and(|it| ["common", "organizations"].contains(&&*it.to_ascii_lowercase()))
}

pub fn has_any_tenant(issuer: &str) -> bool {
    issuer.contains(ANY_TENANT)
}

pub fn for_tenant(issuer: &str, tenant: &str) -> String {
    issuer.replace(ANY_TENANT, tenant)
}

/// An issuer as claimed by a token or a callback.
#[derive(Clone, Copy)]
pub enum ClaimedIssuer<'a> {
    /// A token's `iss` and `tid`.
    Token(&'a str, Option<&'a str>),
    /// A callback's `iss` parameter, which comes without a tenant id.
    Callback(&'a str),
}

impl ClaimedIssuer<'_> {
    pub fn is(self, issuer: &str) -> bool {
        let (Self::Token(named, _) | Self::Callback(named)) = self;
        let Some((before, after)) = issuer.split_once(ANY_TENANT) else {
            return issuer == named || issuer == canonical_issuer(named);
        };
        let tenant = named.strip_prefix(before).and_then(|rest| rest.strip_suffix(after));
        let is_id = |id: &&str| {
            !id.is_empty() && id.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
        };
        match (self, tenant.filter(is_id)) {
            (_, None) => false,
            (Self::Token(_, claimed), tenant) => claimed == tenant,
            (Self::Callback(_), _) => true,
        }
    }
}

/// Whether `scope` is in the space-separated list `scopes`.
pub fn has_scope(scopes: &str, scope: &str) -> bool {
    fn short(scope: &str) -> &str {
        let name = scope.strip_prefix(GOOGLE_SCOPES);
        name.filter(|name| ["email", "profile"].contains(name)).unwrap_or(scope)
    }
    scopes.split_whitespace().any(|one| short(one) == short(scope))
}
