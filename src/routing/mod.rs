//! From a request to its route, through the route's chain, to a decision.

mod reserved;

#[cfg(test)]
mod tests;

use crate::decision::{Decision, Outcome, Reason, Record, Refusal};
use crate::plugins::ezoidc::{Ezoidc, Settings};
use crate::plugins::{Chain, Plugin};
use crate::request::{Http, Incoming, Kind, Params, Request, RequestId, Screening};
use crate::token::Verifier;
use crate::variables::VariablePolicy;
use crate::world::World;
use reserved::Reserved;
use std::sync::Arc;

/// The id of the route that a file with `policy` and no `routes` has.
const IMPLICIT_ROUTE: &str = "default";

struct Route {
    id: Arc<str>,
    chain: Chain,
}

pub struct Router {
    screening: Screening,
    implicit: Option<Route>,
    /// Variables calls have no route.
    variables: Chain,
    reserved: Reserved,
}

impl Router {
    pub fn new(
        verifier: Arc<Verifier>,
        policy: Arc<VariablePolicy>,
        screening: Screening,
        implicit_route: bool,
    ) -> Self {
        let reserved = Reserved::new(policy.variables());
        let plugins =
            [Plugin::Ezoidc(Arc::new(Ezoidc::new(verifier, policy, Settings::default())))];
        let implicit = implicit_route
            .then(|| Route { id: IMPLICIT_ROUTE.into(), chain: Chain::new(&plugins) });
        Self { screening, implicit, variables: Chain::new(&plugins), reserved }
    }

    pub fn has_implicit_route(&self) -> bool {
        self.implicit.is_some()
    }

    /// Decides a client's request for a proxy.
    pub async fn check(&self, id: RequestId, incoming: Incoming, world: &dyn World) -> Decision {
        // The query is left out of the record: it often holds credentials.
        let mut record = Record {
            method: Some(incoming.method.clone()),
            host: Some(incoming.authority.clone()),
            path: Some(incoming.raw_path().to_owned()),
            remote_addr: incoming.peer,
            ..Record::default()
        };
        let outcome =
            self.route(id, incoming, world, &mut record).await.unwrap_or_else(Outcome::Refuse);
        Decision { outcome, record }
    }

    async fn route(
        &self,
        id: RequestId,
        incoming: Incoming,
        world: &dyn World,
        record: &mut Record,
    ) -> Result<Outcome, Refusal> {
        let http = incoming.screen(self.screening)?;
        record.remote_addr = http.remote_addr;
        let route = self.choose(&http)?;
        record.route = Some(route.id.clone());
        let request = Request { id, kind: Kind::Check(http) };
        let mut outcome = route.chain.run(&request, Some(&route.id), world, record).await;
        if let (Outcome::Allow(upstream), Some(http)) = (&mut outcome, request.http()) {
            self.reserved.strip(http, upstream);
        }
        Ok(outcome)
    }

    fn choose(&self, http: &Http) -> Result<&Route, Refusal> {
        match http.sent.extensions.get("route") {
            Some(id) => self.implicit.as_ref().filter(|route| *route.id == **id).ok_or_else(|| {
                Refusal::misconfigured(format!(
                    "the context extension `route` is `{id}`, and no route has that id"
                ))
            }),
            None => self
                .implicit
                .as_ref()
                .ok_or(Reason::NoRoute.because("no route matches the request")),
        }
    }

    /// Gives a workload the variables that it may read.
    pub async fn variables(
        &self,
        id: RequestId,
        authorization: Option<String>,
        params: Params,
        world: &dyn World,
    ) -> Decision {
        let request = Request { id, kind: Kind::Variables { authorization, params } };
        let mut record = Record::default();
        let outcome = self.variables.run(&request, None, world, &mut record).await;
        Decision { outcome, record }
    }
}
