//! Parts of a policy's input that the Dapr and Gatekeeper dialects build alike.

use crate::model::refusal::Refusal;
use crate::model::request::Http;
use crate::rego::Value;

/// Go's canonical form of a header name: `x-api-key` becomes `X-Api-Key`.
pub fn canonical(name: &str) -> String {
    let capital = |word: &str| -> String {
        word.chars()
            .enumerate()
            .map(|(at, c)| if at == 0 { c.to_ascii_uppercase() } else { c })
            .collect()
    };
    name.split('-').map(capital).collect::<Vec<_>>().join("-")
}

pub fn plain_body(http: &Http) -> Result<Value, Refusal> {
    http.plain_body("the policy")?;
    Ok((*http.body_text()?).into())
}
