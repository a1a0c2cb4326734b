//! Who a request comes from, as the plugins after authentication see it: a consumer, a user or both.

use super::credential_location::CredentialLocation;
use crate::base::secret::Secret;
use crate::gateway::platform::{Claims, Platform, Userinfo};
use crate::model::refusal::{Reason, Refusal};
use crate::model::request::Consumer;
use crate::token::Identity;
use std::sync::Arc;

/// The consumer that a request comes from.
pub struct Caller {
    pub consumer: Arc<Consumer>,
    pub credential_id: Option<Arc<str>>,
    pub is_anonymous: bool,
    /// Where the credential was found in the request.
    pub location: Option<CredentialLocation>,
}

impl Caller {
    pub fn without_credential(consumer: Arc<Consumer>, is_anonymous: bool) -> Self {
        Self { consumer, credential_id: None, is_anonymous, location: None }
    }
}

/// A client of a provider's userinfo endpoint.
#[async_trait::async_trait]
pub trait UserinfoSource: Send + Sync {
    async fn fetch(
        &self,
        platform: &dyn Platform,
        token: &str,
        identity: &Identity,
    ) -> Result<Userinfo, Refusal>;
}

/// The user or client that an OpenID provider has authenticated.
pub struct User {
    pub identity: Arc<Identity>,
    /// The consumer that `consumer_claim` mapped this user to.
    pub consumer: Option<Arc<str>>,
    /// The access token and client for fetching userinfo. `None` if the claims already include it,
    /// or if it is not to be used.
    pub access_token: Option<(Secret, Arc<dyn UserinfoSource>)>,
    /// The claims that the user may have although the identity lacks them.
    pub lost_claims: Vec<String>,
    /// The ID token's values for claims that userinfo overrides. Used only to deny, never to allow.
    pub overridden_claims: Claims,
    /// Whether the route requires no specific audience, so that the token may be another API's.
    pub has_any_audience: bool,
}

impl User {
    /// Refuses to release variables for a token that may be another API's or client's, since
    /// whoever runs that one holds its users' tokens.
    pub fn check_audience(&self) -> Result<(), Refusal> {
        if !self.has_any_audience {
            return Ok(());
        }
        Err(Reason::Audience.because("the token may be for another audience").detail(
            "variables go only to a bearer token for an audience that the route names; set `claim_validator.audience` on `openid-connect`, with `match_with_client_id` or `valid_audiences`",
        ))
    }

    /// The user's further claims, from the provider's userinfo endpoint.
    pub async fn userinfo(&self, platform: &dyn Platform) -> Result<Userinfo, Refusal> {
        let Some((token, source)) = &self.access_token else { return Ok(Userinfo::NotOffered) };
        platform.userinfo(source.fetch(platform, token.expose(), &self.identity)).await
    }
}
