//! The user or client that `openid-connect` authenticated, as later plugins see it.

use super::client::{Client, Failure, Userinfo};
use super::session::{Session, Token};
use crate::base::cache::{Entry, Expiring, Key};
use crate::base::secret::Secret;
use crate::clients::http::Retry;
use crate::gateway::platform::Platform;
use crate::model::recording::{Claims, Recording};
use crate::model::refusal::{Reason, Refusal};
use crate::rego::value;
use crate::token::Identity;
use std::sync::{Arc, LazyLock};
use std::time::Duration;
use tokio::time::Instant;

const USERINFO_LIFETIME: Duration = Duration::from_secs(60);
/// The interval between retries for a session's missing userinfo.
const LATE_USERINFO_PAUSE: Duration = Duration::from_secs(10);
const CACHE_BYTES: u64 = 16 << 20;

pub struct User {
    pub identity: Arc<Identity>,
    /// The consumer that `consumer_claim` mapped this user to.
    pub consumer: Option<Arc<str>>,
    /// The access token and client for fetching userinfo. `None` if the claims already include it.
    pub(super) access_token: Option<(Secret, Arc<Client>)>,
    /// The claims that the user may have although the identity lacks them.
    pub lost_claims: Vec<String>,
    /// The ID token's values for claims that userinfo overrides. Used only to deny, never to allow.
    pub overridden_claims: Claims,
    /// Whether the route requires no specific audience, so that the token may be another API's.
    pub(super) has_any_audience: bool,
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

    /// Fetches the user's further claims from the userinfo endpoint, through a cache.
    pub async fn userinfo(&self, platform: &dyn Platform) -> Result<Userinfo, Refusal> {
        static KNOWN: LazyLock<Expiring<Userinfo, Failure>> =
            LazyLock::new(|| Expiring::new(CACHE_BYTES).counted_as("userinfo"));
        self.identity.require_userinfo("`acl`").map_err(Refusal::into_custom)?;
        let Some((token, client)) =
            self.access_token.as_ref().filter(|(_, client)| client.uses_userinfo)
        else {
            return Ok(Userinfo::NotOffered);
        };
        if let Some(recording) = platform.recalled() {
            return Ok(recall(recording));
        }
        let token = token.expose();
        // Okta's access token has the login name as `sub`, and userinfo's `sub` as `uid`.
        let read = |name| value::get(&self.identity.claims, name).and_then(value::as_str);
        let subjects: Vec<_> = ["sub", "uid"].into_iter().filter_map(read).collect();
        let ask = Box::pin(async {
            let expires = Some(Instant::now() + USERINFO_LIFETIME);
            let value = client.userinfo(platform, token, &subjects, Retry::IfTransient).await?;
            Ok(Entry { bytes: bytes_of(&value), value, expires })
        });
        let found = match platform.live() {
            Some(_) => {
                KNOWN.get_or_load(Key::of(&format!("{} {token}", client.fingerprint)), ask).await
            }
            None => ask.await.map(|entry| entry.value),
        };
        let found = found.map_err(|failure| super::unavailable(&failure))?;
        platform.note(&mut |recording| {
            recording.is_userinfo_refused =
                matches!(found, Userinfo::Refused(_) | Userinfo::OfAnotherUser);
            recording.userinfo = Some(match &found {
                Userinfo::Given(claims) => (**claims).clone(),
                _ => Claims::new(),
            });
        });
        Ok(found)
    }
}

/// Adds the missing userinfo to a session, if the provider gives it now. The cookie is updated at
/// the next refresh. If the provider refuses, only a new login can tell whether there is any.
pub(super) async fn with_late_userinfo(
    session: Arc<Session>,
    client: &Client,
    platform: &dyn Platform,
) -> Result<Arc<Session>, Failure> {
    /// Cached results. `None` means that the provider is still failing.
    static LATE: LazyLock<Expiring<Option<Userinfo>, Failure>> =
        LazyLock::new(|| Expiring::new(CACHE_BYTES).counted_as("userinfo"));
    let ask = async {
        let token = session.access_token.as_ref().map(Token::text).unwrap_or_default();
        let claims = session.id_token.claims();
        let subject = claims.get("sub").and_then(serde_json::Value::as_str);
        let value = client.userinfo(platform, &token, subject.as_slice(), Retry::Never).await.ok();
        let kept = match value {
            None | Some(Userinfo::OfAnotherUser) => LATE_USERINFO_PAUSE,
            Some(_) => USERINFO_LIFETIME,
        };
        let bytes = value.as_ref().map_or(0, bytes_of);
        Ok(Entry { value, expires: Some(Instant::now() + kept), bytes })
    };
    let userinfo = match LATE.get_or_load(super::renewal::key(&session), ask).await? {
        None | Some(Userinfo::OfAnotherUser) => return Ok(session),
        Some(Userinfo::Refused(why)) => return Err(Failure::Refused(why)),
        Some(Userinfo::NotOffered) => None,
        Some(Userinfo::Given(claims)) => {
            Some(serde_json::Value::from((*claims).clone()).to_string())
        }
    };
    Ok(Arc::new(Session { awaits_userinfo: false, userinfo, ..(*session).clone() }))
}

/// Estimates the cache size. Parsed claims take several times the memory of their JSON.
fn bytes_of(userinfo: &Userinfo) -> usize {
    match userinfo {
        Userinfo::Given(claims) => 4 * serde_json::to_vec(&**claims).map_or(0, |json| json.len()),
        Userinfo::Refused(why) => why.len(),
        Userinfo::NotOffered | Userinfo::OfAnotherUser => 0,
    }
}

fn recall(recording: &Recording) -> Userinfo {
    match &recording.userinfo {
        _ if recording.is_userinfo_refused => {
            Userinfo::Refused("the provider gave no userinfo".to_owned())
        }
        Some(claims) => Userinfo::Given(Arc::new(claims.clone())),
        None => {
            crate::model::replay_gaps::mark_inconclusive(
                "the candidate needs the provider's userinfo",
            );
            Userinfo::NotOffered
        }
    }
}
