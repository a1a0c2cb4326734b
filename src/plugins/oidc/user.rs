//! The person or client whom a provider has vouched for, as later plugins see them.

use super::client::{Claims, Client, Failure};
use crate::cache::{Entry, Expiring, Key};
use crate::refusal::{Reason, Refusal, Response};
use crate::rego::value;
use crate::secret::Secret;
use crate::token::Identity;
use crate::world::World;
use std::sync::{Arc, LazyLock};
use std::time::Duration;
use tokio::time::Instant;

const USERINFO_LIFETIME: Duration = Duration::from_secs(60);
const CACHE_BYTES: u64 = 16 << 20;

pub struct User {
    pub identity: Arc<Identity>,
    /// The consumer that `consumer_claim` has made of it.
    pub consumer: Option<Arc<str>>,
    /// A bearer token, and whom to ask about it. A session has its userinfo among its claims.
    pub(super) bearer: Option<(Secret, Arc<Client>)>,
    /// Whether its token may have been made for any of the provider's clients.
    pub(super) has_any_audience: bool,
}

impl User {
    /// Whoever runs another of the provider's clients holds its users' tokens, so those get no secrets.
    pub fn check_audience(&self) -> Result<(), Refusal> {
        if !self.has_any_audience {
            return Ok(());
        }
        Err(Reason::Audience.because("the token may be for another audience").detail(
            "variables go only to a bearer token whose audience is checked; set `claim_validator.audience` on `openid-connect`, with `match_with_client_id` or `valid_audiences`",
        ))
    }

    /// The claims that the provider has beyond those of a bearer token.
    pub async fn userinfo(&self, world: &dyn World) -> Result<Option<Arc<Claims>>, Response> {
        static KNOWN: LazyLock<Expiring<Option<Arc<Claims>>, Failure>> =
            LazyLock::new(|| Expiring::new(CACHE_BYTES).counted_as("userinfo"));
        let Some((token, client)) = &self.bearer else { return Ok(None) };
        if let Some(witness) = world.recalled() {
            if witness.userinfo.is_none() {
                crate::doubts::doubt("the candidate needs the provider's userinfo");
            }
            return Ok(witness.userinfo.clone().map(Arc::new));
        }
        let (token, subject) =
            (token.expose(), self.identity.subject.as_ref().and_then(value::as_str));
        let ask = Box::pin(async {
            let expires = Some(Instant::now() + USERINFO_LIFETIME);
            let claims = client.userinfo(world, token, subject).await?;
            let bytes = 4 * serde_json::to_vec(&claims).map_or(0, |json| json.len());
            Ok(Entry { value: claims.map(Arc::new), expires, bytes })
        });
        let found = match world.live() {
            Some(_) => {
                KNOWN.get_or_load(Key::of(&format!("{} {token}", client.fingerprint)), ask).await
            }
            None => ask.await.map(|entry| entry.value),
        };
        let found = found.map_err(|failure| super::unavailable(&failure))?;
        world.note(&mut |witness| {
            witness.userinfo = Some(found.as_deref().cloned().unwrap_or_default())
        });
        Ok(found)
    }
}
