//! Lends the platform's providers to the policy, and reports the values that they cannot give.

use crate::base::secret::Secret;
use crate::gateway::chain::Exchange;
use crate::gateway::platform::Platform;
use crate::model::refusal::{Reason, Refusal};
use crate::policy::variables::{Listing, LoadError, Source, Stores, Variable};

pub struct PlatformStores<'a>(pub &'a dyn Platform);

#[async_trait::async_trait]
impl Stores for PlatformStores<'_> {
    async fn load(&self, variables: &[(&Variable, &Source)]) -> Vec<Result<Secret, LoadError>> {
        self.0.load(variables).await
    }

    async fn list(&self, listing: &Listing<'_>) -> Result<Vec<String>, LoadError> {
        self.0.list(listing).await
    }
}

/// A Check fails without a variable that it needs. A Variables call goes on, and the log says why.
pub fn report_failure(
    exchange: &Exchange<'_>,
    name: &str,
    error: &LoadError,
) -> Result<(), Refusal> {
    if exchange.request.http().is_some() {
        let refusal = Reason::VariableUnavailable.because("a variable is not available");
        return Err(refusal.detail(format!("variable `{name}`: {error}")));
    }
    let request_id = exchange.request.id.as_str();
    tracing::warn!(request_id, variable = name, %error, "cannot load the variable");
    Ok(())
}
