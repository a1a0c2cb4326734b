//! Runs a request's plugins: which ones apply, and in what order.

use super::last_edits::{self, AwsSigning};
use super::loading::WithoutEnvoy;
use super::plugin::Stage;
use super::stop::{Stop, no_route};
use super::{Configured, ConsumerPlugins, Exchange, PluginSet, PrematureFilter};
use crate::base::jose::unverified_claims;
use crate::gateway::upstream::Destinations;
use crate::gateway::upstream::egress::{Egress, Target};
use crate::model::decision::{Outcome, Step};
use crate::model::refusal::{Reason, Refusal};
use crate::model::request::Http;
use crate::model::revocations::Revocable;

pub struct Chain<'a> {
    /// Plugins that protect every request answered with variables. They run first in each stage.
    pub variables_api: &'a PluginSet,
    /// The global rules' plugins. They run before the route's in each stage, and are never
    /// overridden by a plugin of the same name.
    pub global: &'a PluginSet,
    /// The route's plugins, merged over its plugin config's and service's. `None` if no route
    /// matches.
    pub route: Option<&'a PluginSet>,
    pub consumer_plugins: &'a ConsumerPlugins,
    /// The request matched only a callback path, not the route itself. Unless a plugin answers it,
    /// it gets a 404.
    pub is_at_callback_path: bool,
    pub onward: Onward<'a>,
}

/// Where an allowed request goes.
#[derive(Clone, Copy)]
pub enum Onward<'a> {
    /// The user's own proxy decides that.
    Unmanaged,
    /// To one of the route's upstreams.
    Upstream(&'a Destinations),
    /// To the third party that the caller has named.
    Egress(&'a Egress, Target),
}

/// Addresses of the plugins whose `_meta.filter` was false. A filter is evaluated once, before the
/// plugin's first stage.
type Skipped = Vec<usize>;

fn address(configured: &Configured) -> usize {
    std::ptr::from_ref(configured).addr()
}

impl Chain<'_> {
    pub async fn run(&self, exchange: &mut Exchange<'_>) -> Outcome {
        let skipped = &mut Skipped::new();
        let mut result = self.stages(exchange, skipped).await;
        if exchange.is_managed {
            let responded = Box::pin(self.respond(exchange, skipped)).await;
            if responded.is_err() && !matches!(result, Err(Stop::Refuse(_))) {
                exchange.record.released.clear();
                result = responded;
            }
        }
        let result = result.and_then(|()| {
            Ok(last_edits::apply(exchange).inspect_err(|_| exchange.record.released.clear())?)
        });
        match result {
            Ok(()) => {
                exchange.upstream.stream_owners = stream_owners(exchange);
                Outcome::Allow(std::mem::take(&mut exchange.upstream))
            }
            Err(Stop::Refuse(refusal)) => Outcome::Refuse(refusal),
            Err(Stop::Variables(variables)) => Outcome::Variables(variables),
        }
    }

    /// Runs the stage that follows every outcome.
    async fn respond(
        &self,
        exchange: &mut Exchange<'_>,
        skipped: &mut Skipped,
    ) -> Result<(), Stop> {
        let none = PluginSet::default();
        let route = self.route.unwrap_or(&none);
        let own = exchange.consumer().and_then(|it| self.consumer_plugins.of(it).ok().flatten());
        let merged = own.map(|own| own.with_route(route));
        let sets = [self.global, merged.as_ref().unwrap_or(route)];
        run_stage(Stage::Respond, &sets, exchange, skipped).await
    }

    async fn stages(&self, exchange: &mut Exchange<'_>, skipped: &mut Skipped) -> Result<(), Stop> {
        let none = PluginSet::default();
        let mut route = self.route.unwrap_or(&none);
        // Loading rejects premature filters too, but cannot see routes from Envoy's metadata, or
        // the later removal of a global rule.
        if let Some(fault) = PrematureFilter::find(&none, self.global)
            .or_else(|| PrematureFilter::find(self.global, route))
        {
            let detail = format!("{}; {}", fault.message(), PrematureFilter::REMEDY);
            return Err(Refusal::misconfigured(detail).into());
        }
        let for_variables = |exchange: &Exchange<'_>| {
            if exchange.returns_variables { self.variables_api } else { &none }
        };
        exchange.returns_variables =
            self.returns_variables(exchange, |plugin| plugin.meta.filter.is_none())?;
        ask_for_body(&[for_variables(exchange), self.global, route], exchange)?;
        for stage in [Stage::Screen, Stage::Authenticate] {
            run_stage(stage, &[for_variables(exchange), self.global, route], exchange, skipped)
                .await?;
        }
        if self.is_at_callback_path {
            return Err(no_route("the path is a login's, and the request is no part of one").into());
        }
        let merged;
        if let Some(caller) = &exchange.caller
            && let Some(own) = self.consumer_plugins.of(&caller.consumer)?
        {
            ask_for_body(&[&own], exchange)?;
            run_stage(Stage::Screen, &[&own], exchange, skipped).await?;
            merged = own.with_route(route);
            route = &merged;
        }
        for inactive in self.global.inactive().chain(route.inactive()) {
            remove_trusted_headers(inactive, exchange)?;
            if !inactive.meta.disabled && inactive.meta.filter.is_none() {
                for name in inactive.plugin()?.removed_headers() {
                    exchange.upstream.remove_client_header(name);
                }
            }
        }
        remove_overridden(route, exchange)?;
        run_stage(Stage::Identify, &[self.global, route], exchange, skipped).await?;
        // Filters have now been evaluated, so a filtered plugin can still turn on body mode.
        if !exchange.returns_variables
            && self.returns_variables(exchange, |plugin| {
                plugin.meta.filter.is_some() && !skipped.contains(&address(plugin))
            })?
        {
            exchange.returns_variables = true;
            run_stage(Stage::Screen, &[self.variables_api], exchange, skipped).await?;
        }
        for stage in [Stage::Rewrite, Stage::Authorize, Stage::Limit] {
            run_stage(stage, &[for_variables(exchange), self.global, route], exchange, skipped)
                .await?;
        }
        if self.route.is_none() {
            return Err(no_route("no route matches the request").into());
        }
        let Onward::Upstream(destinations) = self.onward else {
            run_stage(Stage::Attach, &[self.global, route], exchange, skipped).await?;
            if let Onward::Egress(egress, target) = self.onward {
                let http = exchange.http()?;
                let Exchange { rewrites, is_traced, upstream, record, .. } = exchange;
                egress
                    .forward(http, target, rewrites, *is_traced, upstream)
                    .inspect_err(|_| record.released.clear())?;
            }
            return Ok(());
        };
        let http = exchange.http()?;
        let picked = destinations.pick(http, &exchange.rewrites);
        let picked = picked.and_then(|to| Ok((to, to.hash(&exchange.facts()?)?)));
        // A request that has nowhere to go loads nothing, but a plugin may yet answer it.
        if picked.is_ok()
            || exchange.returns_variables
            || route.iter().any(|it| it.kind.is_endpoint)
        {
            run_stage(Stage::Attach, &[self.global, route], exchange, skipped).await?;
        }
        let (destination, hash) = picked.inspect_err(|_| exchange.record.released.clear())?;
        let Exchange { rewrites, is_traced, upstream, .. } = exchange;
        destination.forward(http, rewrites, hash, *is_traced, upstream);
        Ok(())
    }

    /// Whether the request is a Variables call, or a plugin selected by `runs` is in body mode.
    fn returns_variables(
        &self,
        exchange: &Exchange<'_>,
        runs: impl Fn(&Configured) -> bool,
    ) -> Result<bool, Refusal> {
        let Some(http) = exchange.request.http() else { return Ok(true) };
        let listed = self.global.iter().chain(self.route.into_iter().flat_map(PluginSet::iter));
        for configured in listed.filter(|plugin| plugin.kind.stages.contains(&Stage::Identify)) {
            if !configured.meta.disabled
                && runs(configured)
                && configured.plugin()?.returns_variables(http)
            {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

fn stream_owners(exchange: &Exchange<'_>) -> Vec<Revocable> {
    let is_stream =
        |http: &&Http| http.sent.method == "CONNECT" || http.header("upgrade").is_some();
    let Some(http) = exchange.request.http().filter(|_| exchange.is_managed).filter(is_stream)
    else {
        return Vec::new();
    };
    let identities = exchange.proxy_caller.iter().chain(&exchange.identity);
    let of_issuers = identities.filter(|it| it.issuer.is_some()).map(|it| it.revocable());
    // A consumer's credential has been verified, and is a token under `jwt-auth`.
    let credential = exchange.caller.as_ref().and_then(|it| it.location.as_ref()?.read(http));
    let claims = credential.and_then(|it| unverified_claims(it.split_whitespace().next_back()?));
    of_issuers.chain(claims.as_ref().and_then(Revocable::of_token)).collect()
}

/// Has a managed Envoy send the body if one of the plugins reads it. The chain then runs again, so
/// this must come before any plugin that counts a request or calls a service.
fn ask_for_body(sets: &[&PluginSet], exchange: &Exchange<'_>) -> Result<(), Refusal> {
    let Some(Err(asking)) = exchange.request.http().map(|http| http.sent.ask_for_body()) else {
        return Ok(());
    };
    // Whether a variable will sign the request is known only after the limits have counted it.
    let needs_hash = exchange.request.http().is_some_and(AwsSigning::needs_body);
    let may_sign = |plugin: &Configured| {
        needs_hash && !plugin.meta.disabled && plugin.kind.stages.contains(&Stage::Identify)
    };
    let mut plugins = sets.iter().flat_map(|set| set.iter());
    if plugins.any(|plugin| plugin.reads_body() || may_sign(plugin)) { Err(asking) } else { Ok(()) }
}

async fn run_stage(
    stage: Stage,
    sets: &[&PluginSet],
    exchange: &mut Exchange<'_>,
    skipped: &mut Skipped,
) -> Result<(), Stop> {
    for set in sets {
        // A workflow replaces only the limits in its own set.
        exchange.replaced.clear();
        for configured in set.iter() {
            let Configured { kind, meta, .. } = configured;
            if meta.disabled
                || !configured.stages().contains(&stage)
                || exchange.replaced.contains(&kind.name)
                || (kind.without_envoy == WithoutEnvoy::Ignored && !exchange.is_managed)
            {
                continue;
            }
            let slot_requests = exchange.upstream.slot_requests.len();
            exchange.are_limits_overridden = set.overrides_limits_of(configured);
            let result = run_plugin(stage, configured, exchange, skipped).await;
            if exchange.is_traced {
                note_step(kind.name, stage, &result, exchange);
            }
            result.map_err(|stop| meta.apply_error_response(stop))?;
            // A slot request is refused later, outside the chain, so apply `error_response` now.
            for slot_request in exchange.upstream.slot_requests.iter_mut().skip(slot_requests) {
                meta.apply_error_response_to_slot(slot_request);
            }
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
        plugin: plugin.to_owned(),
        stage: stage.name().to_owned(),
        passed: match result {
            Ok(()) | Err(Stop::Variables(_)) => true,
            Err(Stop::Refuse(refusal)) => refusal.reason == Reason::Answered,
        },
        findings: exchange.policy_context.edit_findings(std::mem::take),
        warnings: exchange.policy_context.take_warnings(),
    });
}

async fn run_plugin(
    stage: Stage,
    configured: &Configured,
    exchange: &mut Exchange<'_>,
    skipped: &mut Skipped,
) -> Result<(), Stop> {
    if let Some(filter) = &configured.meta.filter {
        let address = address(configured);
        // A refusal may have kept the plugin from its first stage, and `Respond` runs all the same.
        let is_first = configured.stages().first() == Some(&stage) || stage == Stage::Respond;
        if is_first && !filter.holds(&exchange.facts()?)? {
            skipped.push(address);
        }
        if skipped.contains(&address) {
            exchange.policy_context.warn("skipped: its `_meta.filter` does not hold".to_owned());
            if stage == Stage::Authenticate
                && let Ok(plugin) = configured.plugin()
            {
                plugin.hide_when_skipped(exchange.http()?, exchange);
            }
            return remove_trusted_headers(configured, exchange);
        }
    }
    if configured.meta.is_dry_run {
        return Box::pin(dry_run(stage, configured, exchange)).await;
    }
    configured.plugin()?.run(stage, exchange).await
}

/// Runs a plugin with `_meta.dry_run`: records its refusal and continues. The plugin adds no
/// response header, replaces no other plugin, and leaves earlier plugins' headers in place.
async fn dry_run(
    stage: Stage,
    configured: &Configured,
    exchange: &mut Exchange<'_>,
) -> Result<(), Stop> {
    let kept = (exchange.record.reply_headers.clone(), exchange.replaced.clone());
    let earlier_headers = exchange.upstream.set.clone();
    let response_headers = exchange.upstream.response_headers.len();
    exchange.is_dry_run = true;
    let result = async { configured.plugin()?.run(stage, exchange).await }.await;
    exchange.is_dry_run = false;
    (exchange.record.reply_headers, exchange.replaced) = kept;
    exchange.upstream.response_headers.truncate(response_headers);
    for (name, value) in earlier_headers {
        exchange.upstream.set_header(name, value);
    }
    let refusal = match result {
        Ok(()) | Err(Stop::Variables(_)) => return result,
        Err(Stop::Refuse(refusal)) => refusal,
    };
    let (status, detail) = (refusal.status.as_u16(), refusal.cause());
    exchange.policy_context.warn(format!("dry run: it would refuse with {status}: {detail}"));
    exchange.record.dry_runs.push((configured.kind.name, refusal));
    remove_trusted_headers(configured, exchange)
}

/// Strips the client's copies of the trusted headers of a plugin that does not run, since the
/// upstream would believe that the plugin set them.
fn remove_trusted_headers(
    configured: &Configured,
    exchange: &mut Exchange<'_>,
) -> Result<(), Stop> {
    if configured.kind.sets_trusted_headers {
        for name in configured.plugin()?.trusted_headers() {
            exchange.upstream.remove_client_header(&name);
        }
    }
    Ok(())
}

/// Strips the client's copies of the identifying headers that an overridden plugin would have set,
/// unless the overriding plugin always sets them itself.
fn remove_overridden(route: &PluginSet, exchange: &mut Exchange<'_>) -> Result<(), Stop> {
    for overridden in route.overridden().filter(|plugin| !plugin.meta.disabled) {
        let mut names = overridden.plugin()?.identifying_headers();
        for winner in route.iter().filter(|plugin| plugin.kind.name == overridden.kind.name) {
            if !winner.meta.disabled && winner.meta.filter.is_none() {
                let set = winner.plugin()?.identifying_headers();
                names.retain(|name| !set.contains(name));
            }
        }
        names.iter().for_each(|name| exchange.upstream.remove_client_header(name));
    }
    Ok(())
}
