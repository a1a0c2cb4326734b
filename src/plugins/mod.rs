//! The chain of plugins that decides a request.

pub mod ezoidc;
pub mod opa;

use crate::decision::{Outcome, Record, Refusal, Released, Response, Step, Upstream};
use crate::evaluator::Evaluator;
use crate::rego::Limits;
use crate::request::Request;
use crate::token::Identity;
use crate::world::World;
use std::sync::Arc;

/// The stages, in the order in which they run. All of one stage ends before the next begins, so a
/// refused request has loaded nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    Authenticate,
    Authorize,
    Attach,
}

impl Stage {
    fn name(self) -> &'static str {
        match self {
            Self::Authenticate => "authenticate",
            Self::Authorize => "authorize",
            Self::Attach => "attach",
        }
    }
}

/// One request on its way through a chain.
pub struct Exchange<'a> {
    pub request: &'a Request,
    pub world: &'a dyn World,
    pub evaluator: &'a Evaluator<'a>,
    pub record: &'a mut Record,
    pub route: Option<&'a Arc<str>>,
    pub identity: Option<Arc<Identity>>,
    pub upstream: Upstream,
    permit: Option<ezoidc::Permit>,
}

/// Why a chain ends early.
pub enum Stop {
    Refuse(Refusal),
    /// The caller gets these, and the upstream is not called.
    Reply(Vec<Released>),
    Respond(Response),
}

impl From<Refusal> for Stop {
    fn from(refusal: Refusal) -> Self {
        Self::Refuse(refusal)
    }
}

#[derive(Clone)]
pub enum Plugin {
    Ezoidc(Arc<ezoidc::Ezoidc>),
    Opa(Arc<opa::Opa>),
}

impl Plugin {
    fn name(&self) -> &'static str {
        match self {
            Self::Ezoidc(_) => "ezoidc",
            Self::Opa(_) => "opa",
        }
    }

    fn stages(&self) -> &'static [Stage] {
        match self {
            Self::Ezoidc(_) => &[Stage::Authenticate, Stage::Authorize, Stage::Attach],
            Self::Opa(_) => &[Stage::Authorize],
        }
    }

    async fn run(&self, stage: Stage, exchange: &mut Exchange<'_>) -> Result<(), Stop> {
        match self {
            Self::Ezoidc(plugin) => plugin.run(stage, exchange).await,
            Self::Opa(plugin) => plugin.run(exchange).await,
        }
    }
}

pub struct Chain(Vec<(Stage, Plugin)>);

impl Chain {
    /// Within a stage, plugins run in the order given.
    pub fn new(plugins: &[Plugin]) -> Self {
        let steps = plugins
            .iter()
            .flat_map(|plugin| plugin.stages().iter().map(|stage| (*stage, plugin.clone())));
        let mut steps: Vec<_> = steps.collect();
        steps.sort_by_key(|(stage, _)| *stage);
        Self(steps)
    }

    pub async fn run(
        &self,
        request: &Request,
        route: Option<&Arc<str>>,
        world: &dyn World,
        limits: &Limits,
        record: &mut Record,
    ) -> Outcome {
        let evaluator = &Evaluator::new(request, world, limits, world.now());
        let mut exchange = Exchange {
            request,
            world,
            evaluator,
            record,
            route,
            identity: None,
            upstream: Upstream::default(),
            permit: None,
        };
        for (stage, plugin) in &self.0 {
            let result = plugin.run(*stage, &mut exchange).await;
            let (passed, findings) = (
                matches!(result, Ok(()) | Err(Stop::Reply(_))),
                evaluator.edit_findings(std::mem::take),
            );
            exchange.record.steps.push(Step {
                plugin: plugin.name(),
                stage: stage.name(),
                passed,
                findings,
                warnings: evaluator.take_warnings(),
            });
            match result {
                Err(Stop::Respond(response)) => return Outcome::Respond(response),
                Ok(()) => {}
                Err(Stop::Refuse(refusal)) => return Outcome::Refuse(refusal),
                Err(Stop::Reply(variables)) => return Outcome::Variables(variables),
            }
        }
        Outcome::Allow(exchange.upstream)
    }
}
