//! `consumer-restriction`: allows or denies by consumer, consumer group, route or service.

use crate::base::diagnostic::Diagnostics;
use crate::base::format::setting_types::{OneOrMany, Text, present};
use crate::base::format::yaml::Fragment;
use crate::gateway::chain::{Exchange, Load, LoadContext, Owner, Plugin, Stage, Stop};
use crate::model::refusal::{Reason, Refusal};
use http::{Method, StatusCode};
use schemars::JsonSchema;
use serde::Deserialize;
use std::collections::{HashMap, HashSet};

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    r#type: Subject,
    #[serde(deserialize_with = "present")]
    whitelist: Option<OneOrMany<String>>,
    #[serde(deserialize_with = "present")]
    blacklist: Option<OneOrMany<String>>,
    allowed_by_methods: OneOrMany<MethodsOf>,
    allow_unlisted: bool,
    rejected_code: Option<Text<StatusCode>>,
    rejected_msg: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct MethodsOf {
    user: String,
    methods: OneOrMany<Text<Method>>,
}

#[derive(Clone, Copy, Default, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Subject {
    #[default]
    ConsumerName,
    ConsumerGroupId,
    ServiceId,
    RouteId,
}

pub struct ConsumerRestriction {
    subject: Subject,
    whitelist: Option<HashSet<String>>,
    blacklist: HashSet<String>,
    methods: HashMap<String, Vec<Method>>,
    allows_unlisted: bool,
    status: StatusCode,
    message: Option<String>,
    /// Whether the plugin belongs to the route, rather than to a consumer, group or global rule.
    is_routes: bool,
}

impl Load for ConsumerRestriction {
    const NAME: &str = "consumer-restriction";
    const STAGES: &[Stage] = &[Stage::Authorize];
    const PRIORITY: i64 = 2400;

    type Settings = Settings;

    fn check(settings: &Fragment, diagnostics: &mut Diagnostics) {
        let Some(methods) = settings.get("allowed_by_methods") else { return };
        let (message, remedy) = match (settings.has("whitelist"), methods.children().next()) {
            (true, Some(_)) => (
                "`allowed_by_methods` would be ignored beside `whitelist`",
                "remove `whitelist`, and list each of its names in `allowed_by_methods`",
            ),
            (false, None) if settings.has("blacklist") => (
                "`allowed_by_methods` is empty, and would let everyone pass",
                "list one or more, or remove the key",
            ),
            _ => return,
        };
        diagnostics.push(methods.location().error(message, remedy));
    }

    fn load(settings: Settings, loading: &mut LoadContext<'_>) -> Option<Self> {
        let mut methods = HashMap::new();
        for MethodsOf { user, methods: listed } in settings.allowed_by_methods.0 {
            methods.entry(user).or_insert_with(|| listed.or(Vec::new(), |method| method.0));
        }
        if settings.whitelist.is_none() && settings.blacklist.is_none() && methods.is_empty() {
            return loading.fail(
                "",
                "`consumer-restriction` has no list",
                "give it `whitelist`, `blacklist` or `allowed_by_methods`",
            );
        }
        Some(Self {
            subject: settings.r#type,
            whitelist: settings.whitelist.map(|names| names.0.into_iter().collect()),
            blacklist: settings.blacklist.into_iter().flat_map(|names| names.0).collect(),
            allows_unlisted: settings.allow_unlisted || methods.is_empty(),
            methods,
            status: settings.rejected_code.map_or(StatusCode::FORBIDDEN, |status| status.0),
            message: settings.rejected_msg,
            is_routes: !loading.owner.is_caller() && loading.owner.kind != Owner::GLOBAL,
        })
    }
}

impl ConsumerRestriction {
    fn objection(&self, name: &str, method: &str) -> Option<&'static str> {
        match (&self.whitelist, self.methods.get(name)) {
            _ if self.blacklist.contains(name) => Some("is on `blacklist`"),
            (Some(listed), _) => (!listed.contains(name)).then_some("is not on `whitelist`"),
            (None, Some(allowed)) => {
                allowed.iter().all(|one| one != method).then_some("may not use this method")
            }
            (None, None) => (!self.allows_unlisted)
                .then_some("is not in `allowed_by_methods`; list it, or set `allow_unlisted`"),
        }
    }
}

#[async_trait::async_trait]
impl Plugin for ConsumerRestriction {
    async fn run(&self, _: Stage, exchange: &mut Exchange<'_>) -> Result<(), Stop> {
        let (consumer, service) = (exchange.consumer(), exchange.matched.service.as_ref());
        let (kind, name) = match self.subject {
            Subject::ConsumerName => ("consumer_name", consumer.map(|it| &it.username)),
            Subject::ConsumerGroupId => {
                ("consumer_group_id", consumer.and_then(|it| it.group.as_ref()))
            }
            Subject::ServiceId => ("service_id", service.map(|it| &it.id)),
            Subject::RouteId => ("route_id", exchange.matched.id()),
        };
        let Some(name) = name else {
            let detail = format!("consumer-restriction: the request has no {kind}");
            let message =
                format!("The request is rejected, please check the {kind} for this request");
            return Err(Reason::Credential.custom(detail).json("message", &message).into());
        };
        let Some(objection) = self.objection(name, &exchange.http()?.sent.method) else {
            // Anyone can be the anonymous consumer, so listing it grants no extra trust.
            let is_known = exchange.caller.as_ref().is_some_and(|caller| !caller.is_anonymous);
            exchange.is_whitelisted |= self.is_routes
                && self.refuses_unknown_callers()
                && is_known
                && !exchange.is_dry_run;
            return Ok(());
        };
        let detail = format!("consumer-restriction: the {kind} `{name}` {objection}");
        let message = self.message.clone().unwrap_or_else(|| format!("The {kind} is forbidden."));
        let refusal = Refusal::custom(self.status, Reason::ConsumerDenied, detail);
        Err(refusal.json("message", &message).into())
    }

    fn refuses_unknown_callers(&self) -> bool {
        self.whitelist.is_some()
            && matches!(self.subject, Subject::ConsumerName | Subject::ConsumerGroupId)
    }
}
