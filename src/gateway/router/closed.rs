//! Fails closed: the requests that a node refuses before routing, because a stored object that
//! might have decided them does not compile on this node.

use super::UriPattern;
use crate::model::refusal::Refusal;

#[derive(Default)]
pub struct Closed {
    /// The refused paths, each with its refusal. `None` matches every path.
    pub paths: Vec<(Option<UriPattern>, Refusal)>,
    /// The refusal for whatever runs a policy without a route object: Variables calls, the implicit
    /// route, and chains from Envoy's route metadata.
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
