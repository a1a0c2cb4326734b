//! What a node refuses before it chooses a route, because a stored object does not fit it.

use super::UriPattern;
use crate::refusal::Refusal;

#[derive(Default)]
pub struct Closed {
    /// `None` is every path.
    pub paths: Vec<(Option<UriPattern>, Refusal)>,
    /// For what runs a policy and is no object: Variables calls, the implicit route, and the chains
    /// that Envoy's routes bring.
    pub policies: Option<Refusal>,
}

impl Closed {
    pub(super) fn screen(&self, path: &str) -> Result<(), Refusal> {
        let mut closed = self.paths.iter();
        let found = closed.find(|(pattern, _)| pattern.as_ref().is_none_or(|it| it.matches(path)));
        found.map_or(Ok(()), |(_, refusal)| Err(refusal.clone()))
    }

    pub(super) fn screen_policies(&self) -> Result<(), Refusal> {
        self.policies.clone().map_or(Ok(()), Err)
    }
}
