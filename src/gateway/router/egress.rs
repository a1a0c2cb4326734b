//! Decides a request to the egress proxy. Its token comes first, then its host and port, and then
//! the chain of an egress route, or `allow.tunnel` for a host that passes unopened.

use super::route::Traffic;
use super::{Router, Table};
use crate::gateway::chain::{Chain, Exchange, Onward, PluginSet};
use crate::gateway::platform::Platform;

use crate::gateway::upstream::egress::{Hosts, Target, hide_proxy_headers};
use crate::model::decision::{Outcome, Record, Step};
use crate::model::refusal::{Challenge, Reason, Refusal};
use crate::model::request::managed::EgressHop;
use crate::model::request::{Http, Kind, MatchedRoute, Request, RequestId};
use crate::policy::variables::{PolicyInput, VariablePolicy};
use crate::rego::Value;
use crate::token::Identity;
use http::StatusCode;
use std::sync::Arc;

/// The hosts that variables and egress routes name.
pub fn opened_hosts(policy: &VariablePolicy, table: &Table) -> Hosts {
    let variables = policy.variables().iter().flat_map(|variable| variable.hosts.iter().flatten());
    let routes = table.routes().filter(|route| route.traffic() == Some(Traffic::Egress));
    let named = variables.chain(routes.flat_map(|route| &route.conditions.hosts));
    Hosts::new(named.filter(|pattern| pattern.text() != "*"))
}

impl Router {
    pub(super) async fn route_egress(
        &self,
        id: RequestId,
        mut http: Http,
        hop: EgressHop,
        forged: Vec<String>,
        platform: &dyn Platform,
        record: &mut Record,
    ) -> Result<Outcome, Refusal> {
        let missing = || Refusal::misconfigured("this node has no `envoy.egress`");
        let egress = self.egress.as_deref().ok_or_else(missing)?;
        self.closed.screen_policies()?;
        let identity = self.identify_proxy_caller(&http, hop, platform, record).await?;
        let target = egress.target(&mut http, hop)?;
        if target.is_opened && http.sent.method == "CONNECT" {
            return Ok(Outcome::Allow(egress.open(&http, identity.remaining(platform.now()))));
        }
        let (no_plugins, unrouted) = (PluginSet::default(), MatchedRoute::default());
        let (mut plugins, mut matched) = (&no_plugins, &unrouted);
        if target.is_opened {
            let route = self.table.choose(&http, Some(Traffic::Egress))?.ok_or_else(|| {
                Reason::Denied
                    .because("no egress route takes this request")
                    .detail("add a route for it that has the `ezoidc` plugin and no upstream")
            })?;
            record.route = route.matched.id().cloned();
            (plugins, matched) = (route.plugins.as_ref().map_err(Refusal::clone)?, &route.matched);
        }
        let chain = Chain {
            variables_api: &self.variables_api,
            consumer_plugins: &self.consumer_plugins,
            global: &self.global,
            route: Some(plugins),
            is_at_callback_path: false,
            onward: Onward::Egress(egress, target),
        };
        let request = Arc::new(Request { id, kind: Kind::Check(http) });

        let (mut outcome, appended_headers) =
            self.run(chain, &request, matched, Some(identity), platform, record).await;
        self.finish_edits(&mut outcome, &request, forged, appended_headers);
        Ok(outcome)
    }

    async fn identify_proxy_caller(
        &self,
        http: &Http,
        hop: EgressHop,
        platform: &dyn Platform,
        record: &mut Record,
    ) -> Result<Arc<Identity>, Refusal> {
        let nobody = match hop {
            EgressHop::Proxy => {
                "Proxy-Authorization must hold a token, as a bearer token or as Basic's password"
            }
            EgressHop::Tunnel => "the tunnel's ticket is not valid; connect again",
        };
        let token = http.proxy_token();
        let identified = match platform.identify_caller(&self.verifier, token.as_deref()) {
            Some(identifying) => identifying.await,
            None => Err(Reason::Jwt.because(nobody).into()),
        };
        let accepted = identified
            .map_err(|rejection| {
                record.issuer = rejection.issuer;
                rejection.refusal
            })
            .and_then(|identity| {
                record.identify(&identity);
                identity.screen(&self.revocations, platform.now()).map(|()| identity)
            });
        accepted.map_err(|refusal| match refusal.status {
            StatusCode::UNAUTHORIZED => Refusal {
                status: StatusCode::PROXY_AUTHENTICATION_REQUIRED,
                challenge: Challenge::Basic,
                ..refusal
            },
            _ => refusal,
        })
    }

    /// Runs before the chain of a request to the proxy.
    pub(super) async fn begin_egress(
        &self,
        target: Target,
        exchange: &mut Exchange<'_>,
    ) -> Result<(), Refusal> {
        hide_proxy_headers(exchange.http()?, &mut exchange.upstream);
        let Some(identity) = exchange.proxy_caller.clone().filter(|_| !target.is_opened) else {
            return Ok(());
        };
        // No `ezoidc` plugin runs, and a global limit may count by the caller.
        exchange.identity = Some(identity.clone());
        let policy_context = exchange.policy_context;
        let policy_input = PolicyInput {
            request: &exchange.current(),
            identity: &identity,
            params: &Value::new_object(),
            route: None,
            consumer: None,
            policy_context,
        };
        let result = self.policy.allow_tunnel(&policy_input).await;
        exchange.record.steps.extend(exchange.is_traced.then(|| Step {
            plugin: "ezoidc".to_owned(),
            stage: "tunnel".to_owned(),
            passed: result.is_ok(),
            findings: policy_context.edit_findings(std::mem::take),
            warnings: policy_context.take_warnings(),
        }));
        result
    }
}
