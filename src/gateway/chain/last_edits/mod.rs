//! The edits that need the request as it goes upstream: a secret in the query, and an AWS
//! signature. A plugin leaves them in the exchange's `state`, and the chain makes them at its end.
//! So no rewrite drops or breaks one, and no other plugin sees its secret.

mod aws;
mod aws_credentials;
mod query;

#[cfg(test)]
mod tests;

pub use aws::AwsSigning;
pub use query::SecretParameter;

use super::Exchange;
use crate::model::decision::RequestEdits;
use crate::model::refusal::{Reason, Refusal};
use crate::model::request::{Http, pairs};

pub(super) fn apply(exchange: &mut Exchange<'_>) -> Result<(), Refusal> {
    let Some(http) = exchange.request.http() else { return Ok(()) };
    let Exchange { state, upstream, platform, .. } = exchange;
    let parameters: Vec<_> = std::iter::from_fn(|| state.take().map(|it| *it)).collect();
    // As with a header, a route's plugin overrides a global rule's.
    let signing = std::iter::from_fn(|| state.take::<AwsSigning>()).last();
    if parameters.is_empty() && signing.is_none() {
        return Ok(());
    }
    let mut target = take_target(http, upstream)?;
    if !parameters.is_empty() {
        target = query::place(&parameters, &target, http, upstream);
    }
    if let Some(signing) = signing {
        signing.sign(&target, http, platform.now(), upstream)?;
    }
    upstream.target = Some(target).filter(|target| *target != http.sent.target);
    Ok(())
}

/// The path and query after every plugin's edits, which it takes out of `edits`. Left there, Envoy
/// would make some of them after ours.
fn take_target(http: &Http, edits: &mut RequestEdits) -> Result<String, Refusal> {
    let as_header = edits.set.extract_if(.., |(name, _)| &**name == ":path").last();
    let edited = edits.target.take().or(as_header.map(|(_, text)| text.expose().to_string()));
    let mut target = edited.unwrap_or_else(|| http.sent.target.clone());
    for (name, text) in edits.query_set.drain(..) {
        let (key, text) = pairs::escaped_parameter(&name, &text);
        target = query::appended(&pairs::without_parameter(&target, &name), &key, &text);
    }
    for name in edits.query_remove.drain(..) {
        target = pairs::without_parameter(&target, &name);
    }
    if !target.starts_with('/') || target.contains('#') {
        return Err(Reason::BadRequest.because("the request must have a path, and no fragment"));
    }
    Ok(target)
}
