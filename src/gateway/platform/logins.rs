//! A check of an OpenID login or bearer token, as a plugin hands it to the platform.

use crate::base::secret::Secret;
use crate::model::request::Http;
use crate::token::{Identity, Provider};
use std::sync::Arc;

pub type Claims = serde_json::Map<String, serde_json::Value>;

pub struct LoginCheck<'a> {
    pub http: &'a Http,
    pub provider: &'a Provider,
    pub client_id: &'a str,
    pub takes_sessions: bool,
    pub takes_bearer_tokens: bool,
    pub uses_userinfo: bool,
}

/// Who the caller is. The route's requirements on that caller are yet to be checked.
pub enum LoginOutcome {
    User(VerifiedUser),
    /// A user known only by these claims, which may lack the issuer and audience.
    Claims(Claims),
    /// The caller is not logged in, for this reason.
    Nobody(String),
    /// The caller's credential is not valid, for this reason.
    Refused(String),
}

pub struct VerifiedUser {
    pub identity: Arc<Identity>,
    /// The identity's claims as JSON. Empty if the plugin has read them from a session of its own.
    pub claims: Claims,
    /// Always set for a bearer token. A session needs it only if it lacks userinfo.
    pub access_token: Option<Secret>,
    /// The session's scope. `None` for a bearer token.
    pub scope: Option<String>,
    /// Whether this is a session without userinfo.
    pub lacks_userinfo: bool,
    /// The names of claims that the session should have but lacks.
    pub lost_claims: Vec<String>,
    /// The ID token's values of the claims that userinfo overrides.
    pub overridden_claims: Claims,
}

/// The result of a call to the provider's userinfo endpoint.
#[derive(Clone)]
pub enum Userinfo {
    Given(Arc<Claims>),
    /// The provider has no such endpoint, or there is no need to call it.
    NotOffered,
    /// The provider refused, for this reason. The user may have claims that we cannot see.
    Refused(String),
    /// The reply has another `sub`, so none of it may be used.
    OfAnotherUser,
}
