//! Which plugins run on a request, and in what order.

use super::{Configured, Exchange, Stage, Stop};
use crate::decision::{Outcome, Step};
use crate::refusal::{Reason, Response};
use std::cmp::Reverse;
use std::sync::Arc;

#[derive(Clone, Default)]
pub struct PluginSet {
    /// By falling priority.
    plugins: Vec<Arc<Configured>>,
    /// Those that vouch for headers and do not run, being disabled or overridden.
    idle: Vec<Arc<Configured>>,
}

impl FromIterator<Arc<Configured>> for PluginSet {
    fn from_iter<I: IntoIterator<Item = Arc<Configured>>>(plugins: I) -> Self {
        let mut plugins: Vec<_> = plugins.into_iter().collect();
        plugins.sort_by_key(|plugin| (Reverse(plugin.priority()), plugin.kind.name));
        let idle = plugins.iter().filter(|plugin| plugin.kind.vouches && plugin.meta.disabled);
        Self { idle: idle.cloned().collect(), plugins }
    }
}

impl PluginSet {
    /// Keeps every plugin, even two of one name.
    pub fn all_of(sets: Vec<Self>) -> Self {
        sets.into_iter().flat_map(|set| set.plugins).collect()
    }

    /// Adds those of `lower` whose names are not here. A disabled plugin hides one too.
    #[must_use]
    pub fn over(&self, lower: &Self) -> Self {
        let (inherited, hidden): (Vec<_>, Vec<_>) =
            lower.plugins.iter().partition(|plugin| self.named(plugin.kind.name).is_none());
        let mut set: Self = self.plugins.iter().chain(inherited).cloned().collect();
        let hidden = hidden.into_iter().filter(|plugin| plugin.kind.vouches);
        set.idle = self.idle.iter().chain(&lower.idle).chain(hidden).cloned().collect();
        set
    }

    pub fn named(&self, name: &str) -> Option<&Configured> {
        self.iter().find(|plugin| plugin.kind.name == name)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Configured> {
        self.plugins.iter().map(|plugin| &**plugin)
    }

    pub fn with_idle(&self) -> impl Iterator<Item = &Arc<Configured>> {
        self.plugins.iter().chain(&self.idle)
    }

    pub fn is_empty(&self) -> bool {
        self.plugins.is_empty()
    }
}

pub struct Chain<'a> {
    /// In each stage these run first, whatever else has their names.
    pub global: &'a PluginSet,
    /// The route's, over those of its plugin config and its service. `None` if no route matches.
    pub route: Option<&'a PluginSet>,
    /// The request is outside the route, and has come only for a plugin to answer it.
    pub is_at_entrance: bool,
}

/// The plugins whose filters did not hold. One with several stages is asked only before the first.
type Skipped = Vec<usize>;

impl Chain<'_> {
    pub async fn run(&self, mut exchange: Exchange<'_>) -> Outcome {
        match self.stages(&mut exchange).await {
            Ok(()) => Outcome::Allow(exchange.upstream),
            Err(Stop::Respond(response)) => Outcome::Respond(response),
            Err(Stop::Refuse(refusal)) => Outcome::Refuse(refusal),
            Err(Stop::Reply(variables)) => Outcome::Variables(variables),
        }
    }

    async fn stages(&self, exchange: &mut Exchange<'_>) -> Result<(), Stop> {
        let (none, skipped) = (PluginSet::default(), &mut Skipped::new());
        let mut route = self.route.unwrap_or(&none);
        for stage in [Stage::Screen, Stage::Authenticate] {
            run_stage(stage, [self.global, route], exchange, skipped).await?;
        }
        if self.is_at_entrance {
            return Err(no_route("the path is a login's, and the request is no part of one").into());
        }
        let merged;
        if let Some(caller) = &exchange.caller {
            let own = exchange.consumers.plugins_of(&caller.member);
            if let Some(own) = own.map_err(|_| dangling("the consumer's `group_id`"))? {
                // The route's screens have run, so these add to them and replace none.
                run_stage(Stage::Screen, [&own, &none], exchange, skipped).await?;
                merged = own.over(route);
                route = &merged;
            }
        }
        for idle in self.global.idle.iter().chain(&route.idle) {
            remove_vouched(idle, exchange)?;
        }
        for stage in [Stage::Identify, Stage::Authorize, Stage::Limit] {
            run_stage(stage, [self.global, route], exchange, skipped).await?;
        }
        if self.route.is_none() {
            return Err(no_route("no route matches the request").into());
        }
        run_stage(Stage::Attach, [self.global, route], exchange, skipped).await
    }
}

pub fn no_route(detail: &str) -> Response {
    Response::new(Reason::NoRoute.status(), Reason::NoRoute, detail)
        .json("error_msg", "404 Route Not Found")
}

pub fn dangling(what: &str) -> Response {
    Response::new(
        Reason::Dangling.status(),
        Reason::Dangling,
        format!("{what} names an object that does not exist"),
    )
}

async fn run_stage(
    stage: Stage,
    sets: [&PluginSet; 2],
    exchange: &mut Exchange<'_>,
    skipped: &mut Skipped,
) -> Result<(), Stop> {
    for set in sets {
        for configured in &set.plugins {
            let Configured { kind, meta, .. } = &**configured;
            if meta.disabled
                || !kind.stages.contains(&stage)
                || exchange.replaced.contains(&kind.name)
            {
                continue;
            }
            let claims = exchange.upstream.claims.len();
            let result = run_plugin(stage, configured, exchange, skipped).await;
            if exchange.is_traced {
                note_step(kind.name, stage, &result, exchange);
            }
            result.map_err(|stop| meta.reword(stop))?;
            // A claim's refusal comes later, from another place.
            exchange
                .upstream
                .claims
                .iter_mut()
                .skip(claims)
                .for_each(|claim| meta.reword_claim(claim));
        }
    }
    Ok(())
}

fn note_step(
    plugin: &'static str,
    stage: Stage,
    result: &Result<(), Stop>,
    exchange: &mut Exchange<'_>,
) {
    exchange.record.steps.push(Step {
        plugin,
        stage: stage.name(),
        passed: match result {
            Ok(()) | Err(Stop::Reply(_)) => true,
            Err(Stop::Respond(response)) => response.reason == Reason::Answered,
            Err(Stop::Refuse(_)) => false,
        },
        findings: exchange.evaluator.edit_findings(std::mem::take),
        warnings: exchange.evaluator.take_warnings(),
    });
}

async fn run_plugin(
    stage: Stage,
    configured: &Configured,
    exchange: &mut Exchange<'_>,
    skipped: &mut Skipped,
) -> Result<(), Stop> {
    if let Some(filter) = &configured.meta.filter {
        let address = std::ptr::from_ref(configured).addr();
        if configured.kind.stages.first() == Some(&stage) && !filter.holds(&exchange.facts()?)? {
            skipped.push(address);
        }
        if skipped.contains(&address) {
            exchange.evaluator.warn("skipped: its `_meta.filter` does not hold".to_owned());
            return remove_vouched(configured, exchange);
        }
    }
    if configured.meta.is_dry_run {
        return Box::pin(dry_run(stage, configured, exchange)).await;
    }
    configured.plugin()?.run(stage, exchange).await
}

/// Notes a refusal, and goes on. The caller gets no sign of the plugin, and no other is replaced.
async fn dry_run(
    stage: Stage,
    configured: &Configured,
    exchange: &mut Exchange<'_>,
) -> Result<(), Stop> {
    let kept = (exchange.record.reply_headers.clone(), exchange.replaced.clone());
    let response_headers = exchange.upstream.response_headers.len();
    exchange.is_dry_run = true;
    let result = async { configured.plugin()?.run(stage, exchange).await }.await;
    exchange.is_dry_run = false;
    (exchange.record.reply_headers, exchange.replaced) = kept;
    exchange.upstream.response_headers.truncate(response_headers);
    let refusal = match result {
        Ok(()) | Err(Stop::Reply(_)) => return result,
        Err(Stop::Respond(response)) => response,
        Err(Stop::Refuse(refusal)) => refusal.into_response(),
    };
    let (status, detail) = (refusal.status.as_u16(), &refusal.detail);
    exchange.evaluator.warn(format!("dry run: it would refuse with {status}: {detail}"));
    exchange.record.dry_runs.push((configured.kind.name, refusal));
    remove_vouched(configured, exchange)
}

/// For a plugin that does not run: the upstream must not take a client's headers for its word.
fn remove_vouched(configured: &Configured, exchange: &mut Exchange<'_>) -> Result<(), Stop> {
    if configured.kind.vouches {
        for name in configured.plugin()?.vouched_headers() {
            exchange.upstream.remove_clients(&name);
        }
    }
    Ok(())
}
