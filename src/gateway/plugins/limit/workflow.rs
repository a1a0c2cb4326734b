//! `workflow`: refuses or limits a request by the first rule whose `case` matches.

use super::settings::refuse_unused_redis;
use super::{LimitConn, LimitCount, LimitReq};
use crate::base::diagnostic::{Diagnostics, suggest};
use crate::base::format::setting_types::{Text, Unread};
use crate::base::format::yaml::Fragment;
use crate::gateway::chain::Needs;
use crate::gateway::chain::{
    Exchange, Load, LoadContext, Owner, Plugin, SharedCounter, Stage, Stop,
};
use crate::gateway::expression::Expression;
use crate::model::refusal::{Reason, Refusal};
use http::StatusCode;
use schemars::JsonSchema;
use serde::Deserialize;
use std::sync::Arc;

const SHAPE: &str = "write `[[return, {code: 403}]]` or `[[limit-count, {...}]]`";

/// The rules are read from the document, since an action is a pair of a name and its settings.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    #[serde(rename = "rules")]
    _rules: Vec<RuleSettings>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct RuleSettings {
    #[serde(default, rename = "case")]
    _case: Unread,
    #[serde(rename = "actions")]
    _actions: Vec<Unread>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Return {
    code: Text<StatusCode>,
}

pub struct Workflow {
    rules: Vec<(Option<Expression>, Action)>,
    /// Whether a limit action replaces the plugin of the same name. In a global rule it does not.
    replaces_limits: bool,
}

enum Action {
    Return(StatusCode),
    Limit(&'static str, Arc<dyn Plugin>),
}

/// Loads a rule's action. `loading.fragment` is that rule.
fn action(loading: &mut LoadContext<'_>) -> Option<Action> {
    let first = loading.fragment.get("actions").and_then(|actions| actions.children().next());
    let first = first.filter(Fragment::is_list);
    let pair: Vec<Fragment> = first.iter().flat_map(Fragment::children).collect();
    let [name, settings] = pair.as_slice() else {
        return loading.fail("actions", "an action is a name and its settings", SHAPE);
    };
    let name = name.text().unwrap_or_default();
    let settings = settings.renamed(name);
    match name {
        "return" => {
            settings.decode(loading.diagnostics).map(|Return { code }| Action::Return(code.0))
        }
        _ if settings.has("group") => {
            loading.fail("actions", "an action cannot have a `group`", "use `counter_id`")
        }
        _ => {
            let limits = loading.deps.registry.0.iter().filter(|kind| kind.is_limit);
            let Some(kind) = limits.clone().find(|kind| kind.name == name) else {
                let remedy = suggest(name, limits.map(|kind| kind.name).chain(["return"]), SHAPE);
                return loading.fail("actions", format!("there is no action `{name}`"), remedy);
            };
            Some(Action::Limit(kind.name, (kind.load)(&mut loading.inner(settings))?))
        }
    }
}

impl Load for Workflow {
    const NAME: &str = "workflow";
    const STAGES: &[Stage] = &[Stage::Limit];
    const ALLOWED_IN_VARIABLES_API: bool = true;
    const PRIORITY: i64 = 1006;

    type Settings = Settings;

    fn needs(settings: &Fragment) -> Needs {
        let actions = settings.children_of("rules").into_iter().filter_map(|rule| {
            let first = rule.get("actions")?.children().next()?;
            let [name, settings] = first.children().collect::<Vec<_>>().try_into().ok()?;
            match name.text()? {
                LimitConn::NAME => Some(LimitConn::needs(&settings)),
                LimitCount::NAME => Some(LimitCount::needs(&settings)),
                LimitReq::NAME => Some(LimitReq::needs(&settings)),
                _ => None,
            }
        });
        actions.fold(Needs::default(), Needs::or)
    }

    fn check(settings: &Fragment, diagnostics: &mut Diagnostics) {
        for actions in settings.children_of("rules").iter().filter_map(|rule| rule.get("actions")) {
            let pairs: Vec<Fragment> = actions.children().filter(Fragment::is_list).collect();
            if let Some(second) = actions.children().nth(1).filter(|_| !pairs.is_empty()) {
                diagnostics.push(second.location().error(
                    "only a rule's first action would run",
                    "keep one; put a further limit in a plugin of its own, or in `limit-count`'s `rules`",
                ));
            }
            for settings in pairs.iter().filter_map(|pair| pair.children().nth(1)) {
                refuse_unused_redis(&settings, diagnostics);
            }
        }
    }

    fn load(_: Settings, loading: &mut LoadContext<'_>) -> Option<Self> {
        let listed = loading.fragment.get("rules")?;
        let rule = |(fragment, number): (Fragment, usize)| {
            let case =
                fragment.get("case").map(|case| Expression::load(&case, loading.diagnostics));
            // Each rule has counters of its own.
            let owner = &Owner {
                kind: loading.owner.kind,
                id: format!("{}\nworkflow {number}", loading.owner.id).into(),
            };
            let action = action(&mut LoadContext {
                fragment,
                owner,
                diagnostics: loading.diagnostics,
                ..*loading
            })?;
            Some((case.map_or(Some(None), |case| case.map(Some))?, action))
        };
        let rules: Vec<_> = listed.children().zip(1..).map(rule).collect();
        let rules = rules.into_iter().collect::<Option<_>>()?;
        Some(Self { rules, replaces_limits: loading.owner.kind != Owner::GLOBAL })
    }
}

#[async_trait::async_trait]
impl Plugin for Workflow {
    async fn run(&self, stage: Stage, exchange: &mut Exchange<'_>) -> Result<(), Stop> {
        for ((case, action), number) in self.rules.iter().zip(1_usize..) {
            if !case.as_ref().map_or(Ok(true), |case| case.holds(&exchange.facts()?))? {
                continue;
            }
            exchange.policy_context.warn(format!("rule {number} holds"));
            return match action {
                Action::Return(status) => {
                    let detail = format!("workflow: rule {number} holds");
                    let refusal = Refusal::custom(*status, Reason::WorkflowDenied, detail);
                    Err(refusal.error_msg(Some("rejected by workflow")).into())
                }
                Action::Limit(..) if exchange.are_limits_overridden => Ok(()),
                Action::Limit(name, limit) => {
                    exchange.replaced.extend(self.replaces_limits.then_some(*name));
                    limit.run(stage, exchange).await
                }
            };
        }
        Ok(())
    }

    fn shared_counters(&self) -> Vec<SharedCounter> {
        self.limits().flat_map(Plugin::shared_counters).collect()
    }
}

impl Workflow {
    fn limits(&self) -> impl Iterator<Item = &dyn Plugin> {
        self.rules.iter().filter_map(|(_, action)| match action {
            Action::Limit(_, limit) => Some(&**limit),
            Action::Return(_) => None,
        })
    }
}
