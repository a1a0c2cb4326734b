//! From a request to its route, through the route's chain, to a decision.

mod pattern;
mod reserved;

#[cfg(test)]
mod tests;

pub use pattern::UriPattern;

use crate::decision::{Decision, Outcome, Reason, Record, Refusal};
use crate::plugins::ezoidc::{Ezoidc, Settings};
use crate::plugins::{Chain, Plugin};
use crate::rego::Limits;
use crate::request::{Http, Incoming, Kind, Params, Request, RequestId, Screening};
use crate::token::Verifier;
use crate::variables::VariablePolicy;
use crate::world::World;
use reserved::Reserved;
use std::sync::Arc;

/// The id of the route that a file with `policy` and no `routes` has.
const IMPLICIT_ROUTE: &str = "default";

pub struct Route {
    id: Arc<str>,
    /// `None` for the implicit route, which takes every request.
    uri: Option<UriPattern>,
    chain: Chain,
}

impl Route {
    pub fn new(id: &str, uri: UriPattern, plugins: &[Plugin]) -> Self {
        Self { id: id.into(), uri: Some(uri), chain: Chain::new(plugins) }
    }
}

pub struct Router {
    screening: Screening,
    limits: Limits,
    /// In the order in which they are tried.
    routes: Vec<Route>,
    /// Variables calls have no route.
    variables: Chain,
    reserved: Reserved,
    policy: Arc<VariablePolicy>,
}

impl Router {
    /// Without `routes`, there is the implicit one.
    pub fn new(
        verifier: Arc<Verifier>,
        policy: Arc<VariablePolicy>,
        screening: Screening,
        limits: Limits,
        routes: Option<Vec<Route>>,
    ) -> Self {
        let reserved = Reserved::new(policy.variables());
        let plugins =
            [Plugin::Ezoidc(Arc::new(Ezoidc::new(verifier, policy.clone(), Settings::default())))];
        let mut routes = routes.unwrap_or_else(|| {
            vec![Route { id: IMPLICIT_ROUTE.into(), uri: None, chain: Chain::new(&plugins) }]
        });
        routes.sort_by_key(|route| std::cmp::Reverse(route.uri.as_ref().map(UriPattern::rank)));
        Self { screening, limits, routes, variables: Chain::new(&plugins), reserved, policy }
    }

    pub fn variable_names(&self) -> impl Iterator<Item = &str> {
        self.policy.variables().iter().map(|variable| &*variable.name)
    }

    pub fn has_implicit_route(&self) -> bool {
        self.routes.iter().any(|route| route.uri.is_none())
    }

    /// Decides a client's request for a proxy.
    pub async fn check(&self, id: RequestId, incoming: Incoming, world: &dyn World) -> Decision {
        // The query is left out of the record: it often holds credentials.
        let mut record = Record {
            method: Some(incoming.method.clone()),
            host: Some(incoming.authority.clone()),
            path: Some(incoming.raw_path().to_owned()),
            remote_addr: incoming.source.address.map(|address| address.ip()),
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
        let mut outcome =
            route.chain.run(&request, Some(&route.id), world, &self.limits, record).await;
        if let (Outcome::Allow(upstream), Some(http)) = (&mut outcome, request.http()) {
            self.reserved.strip(http, upstream);
        }
        Ok(outcome)
    }

    fn choose(&self, http: &Http) -> Result<&Route, Refusal> {
        let mut routes = self.routes.iter();
        match http.sent.extensions.get("route") {
            Some(id) => routes.find(|route| *route.id == **id).ok_or_else(|| {
                Refusal::misconfigured(format!(
                    "the context extension `route` is `{id}`, and no route has that id"
                ))
            }),
            None => routes
                .find(|route| route.uri.as_ref().is_none_or(|uri| uri.matches(&http.path)))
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
        let outcome = self.variables.run(&request, None, world, &self.limits, &mut record).await;
        Decision { outcome, record }
    }
}
