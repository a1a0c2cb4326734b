//! What a minting function implements, and what it returns.

use crate::clients::Clients;
use crate::clients::service::ServiceError;
use serde::de::DeserializeOwned;
use serde_json::Value;
use std::time::Duration;

/// A minting function. The implementing type holds its options.
pub(super) trait Mint: DeserializeOwned + Send + 'static {
    const NAME: &'static str;
    /// The options that narrow the credential, including aliases. It is an error to pass one empty.
    const RESTRICTIONS: &'static [&'static str];

    /// Validates what the types cannot. Also runs offline, where nothing is minted.
    fn check(&self) -> Result<(), ServiceError> {
        Ok(())
    }

    /// The URL to call, if the policy chooses it. `allow_net` applies to it.
    fn url(&self) -> Option<&url::Url> {
        None
    }

    fn mint(self, clients: &Clients) -> impl Future<Output = Result<Minted, ServiceError>> + Send;

    /// A placeholder result of the right shape, for offline runs.
    fn stand_in() -> Value {
        format!("<{}>", Self::NAME).into()
    }
}

pub(super) struct Minted {
    pub value: Value,
    /// How long the credential is valid. `None` if the service does not say.
    pub lifetime: Option<Duration>,
}
