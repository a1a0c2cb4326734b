//! Fetches and caches userinfo for a bearer token, or for a session that began without it.

use super::client::Client;
use super::failure::Failure;
use super::session::{Session, Token};
use crate::base::cache::{Entry, Expiring, Key};
use crate::clients::http::Retry;
use crate::gateway::chain::UserinfoSource;
use crate::gateway::platform::{Platform, Userinfo};
use crate::model::refusal::Refusal;
use crate::rego::value;
use crate::token::Identity;
use serde_json::Value;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::Instant;

const USERINFO_LIFETIME: Duration = Duration::from_secs(60);
/// The interval between retries for a session's missing userinfo.
const LATE_USERINFO_PAUSE: Duration = Duration::from_secs(10);
const CACHE_BYTES: u64 = 16 << 20;

struct UserinfoCache {
    by_token: Expiring<Userinfo, Failure>,
    /// `None` means that the provider is still failing.
    by_session: Expiring<Option<Userinfo>, Failure>,
}

impl Default for UserinfoCache {
    fn default() -> Self {
        Self {
            by_token: Expiring::new(CACHE_BYTES).counted_as("userinfo"),
            by_session: Expiring::new(CACHE_BYTES).counted_as("userinfo"),
        }
    }
}

#[async_trait::async_trait]
impl UserinfoSource for Client {
    async fn fetch(
        &self,
        platform: &dyn Platform,
        token: &str,
        identity: &Identity,
    ) -> Result<Userinfo, Refusal> {
        // Okta's access token has the login name as `sub`, and userinfo's `sub` as `uid`.
        let read = |name| value::get(&identity.claims, name).and_then(value::as_str);
        let subjects: Vec<_> = ["sub", "uid"].into_iter().filter_map(read).collect();
        let ask = Box::pin(async {
            let expires = Some(Instant::now() + USERINFO_LIFETIME);
            let value = self.userinfo(platform, token, &subjects, Retry::IfTransient).await?;
            Ok(Entry { bytes: bytes_of(&value), value, expires })
        });
        let key = Key::of(&format!("{} {token}", self.fingerprint));
        let cache = platform.resources().of_plugin::<UserinfoCache>();
        Ok(cache.by_token.get_or_load(key, ask).await?)
    }
}

/// Adds the missing userinfo to a session, if the provider gives it now. The cookie is updated at
/// the next refresh. If the provider refuses, only a new login can tell whether there is any.
pub(super) async fn with_late_userinfo(
    session: Arc<Session>,
    client: &Client,
    platform: &dyn Platform,
) -> Result<Arc<Session>, Failure> {
    let ask = async {
        let token = session.access_token.as_ref().map(Token::text).unwrap_or_default();
        let claims = session.id_token.claims();
        let subject = claims.get("sub").and_then(Value::as_str);
        let value = client.userinfo(platform, &token, subject.as_slice(), Retry::Never).await.ok();
        let kept = match value {
            None | Some(Userinfo::OfAnotherUser) => LATE_USERINFO_PAUSE,
            Some(_) => USERINFO_LIFETIME,
        };
        let bytes = value.as_ref().map_or(0, bytes_of);
        Ok(Entry { value, expires: Some(Instant::now() + kept), bytes })
    };
    let cache = platform.resources().of_plugin::<UserinfoCache>();
    let userinfo = match cache.by_session.get_or_load(super::renewal::key(&session), ask).await? {
        None | Some(Userinfo::OfAnotherUser) => return Ok(session),
        Some(Userinfo::Refused(why)) => return Err(Failure::Refused(why)),
        Some(Userinfo::NotOffered) => None,
        Some(Userinfo::Given(claims)) => Some(Value::from((*claims).clone()).to_string()),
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
