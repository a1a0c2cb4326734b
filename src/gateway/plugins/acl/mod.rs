//! `acl`: allows or denies by a consumer's labels, or by a claim of a verified identity.

mod claim;

#[cfg(test)]
mod tests;

use crate::base::format::setting_types::{OneOrMany, Text, present};
use crate::gateway::chain::{Exchange, Load, LoadContext, Plugin, Stage, Stop, User};
use crate::gateway::expression::Pattern;
use crate::model::refusal::{Reason, Refusal};
use crate::token::Identity;
use claim::{LabelClaim, Parser, Values};
use http::StatusCode;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json_path::JsonPath;
use std::collections::BTreeMap;
use std::sync::Arc;

type Labels = BTreeMap<String, OneOrMany<String>>;

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    #[serde(deserialize_with = "present")]
    allow_labels: Option<Labels>,
    deny_labels: Labels,
    require_userinfo: Option<bool>,
    rejected_code: Option<Text<StatusCode>>,
    rejected_msg: Option<String>,
    external_user_label_field: Option<String>,
    external_user_label_field_key: Option<String>,
    external_user_label_field_parser: Option<Parser>,
    external_user_label_field_separator: Option<String>,
}

pub struct Acl {
    allow: Option<Labels>,
    deny: Labels,
    status: StatusCode,
    message: String,
    /// The label that `claim` supplies.
    label: String,
    claim: LabelClaim,
}

/// The verified identities whose claims a label is read from.
#[derive(Clone, Copy, Default)]
struct Identities<'a> {
    user: Option<&'a User>,
    token: Option<&'a Identity>,
}

impl Load for Acl {
    const NAME: &str = "acl";
    const STAGES: &[Stage] = &[Stage::Authorize];
    const PRIORITY: i64 = 2410;

    type Settings = Settings;

    fn load(settings: Settings, loading: &mut LoadContext<'_>) -> Option<Self> {
        const SEPARATOR: &str = "external_user_label_field_separator";
        if settings.allow_labels.is_none() && settings.deny_labels.is_empty() {
            return loading.fail(
                "",
                "`acl` has no labels",
                "give it `allow_labels` or `deny_labels`",
            );
        }
        let is_claim_chosen = settings.external_user_label_field.is_some()
            || settings.external_user_label_field_key.is_some();
        let field = settings.external_user_label_field.unwrap_or_else(|| "groups".to_owned());
        let query = if field.starts_with('$') { field.clone() } else { format!("$.{field}") };
        let path = JsonPath::parse(&query).ok();
        if field.starts_with('$') && path.is_none() {
            return loading.fail(
                "external_user_label_field",
                "`external_user_label_field` is not a JSONPath",
                "write one such as `$..groups`",
            );
        }
        let parser = settings.external_user_label_field_parser;
        let separator = settings.external_user_label_field_separator;
        let separator = match separator.map(|text| Pattern::new(&text, false)) {
            Some(Err(remedy)) => {
                return loading.fail(SEPARATOR, format!("`{SEPARATOR}` is not valid"), remedy);
            }
            None if parser == Some(Parser::SegmentedText) => {
                return loading.fail("", format!("`segmented_text` needs `{SEPARATOR}`"), "add it");
            }
            separator => separator.and_then(Result::ok),
        };
        let label = settings.external_user_label_field_key.unwrap_or_else(|| field.clone());
        let has_label = |labels: &Labels| labels.contains_key(&label);
        let is_unused = !settings.allow_labels.iter().chain([&settings.deny_labels]).any(has_label);
        if is_claim_chosen && is_unused && !settings.deny_labels.is_empty() {
            return loading.fail(
                "deny_labels",
                "no list has the label that the claim supplies, so the claim refuses nobody",
                "set `external_user_label_field_key` to a name in `deny_labels`",
            );
        }
        let requires_userinfo = settings.require_userinfo != Some(false);
        Some(Self {
            allow: settings.allow_labels,
            deny: settings.deny_labels,
            status: settings.rejected_code.map_or(StatusCode::FORBIDDEN, |status| status.0),
            message: settings
                .rejected_msg
                .unwrap_or_else(|| "The consumer is forbidden.".to_owned()),
            label,
            claim: LabelClaim { field, path, parser, separator, requires_userinfo },
        })
    }
}

impl Acl {
    async fn values(
        label: &str,
        claim: &LabelClaim,
        Identities { user, token }: Identities<'_>,
        exchange: &Exchange<'_>,
    ) -> Result<Values, Refusal> {
        let own = exchange.consumer().and_then(|consumer| consumer.label(label));
        let of_user = match user {
            Some(user) => Some(claim.of_user(user, exchange.platform).await?),
            None => None,
        };
        let of_token = token.and_then(|token| claim.of_identity(token));
        let own = own.map(|text| Values::in_text(text));
        Ok([own, of_user, of_token].into_iter().flatten().collect())
    }

    /// The caller's values for a label in `deny_labels`. For a consumer label, userinfo is used if
    /// available, but is not required.
    async fn deny_values(
        &self,
        label: &str,
        identities: Identities<'_>,
        exchange: &Exchange<'_>,
    ) -> Result<Values, Refusal> {
        let is_named = label != self.label;
        let is_consumers =
            is_named && identities.user.is_some() && exchange.is_consumers_label(label);
        let named = is_named
            .then(|| LabelClaim::named(label, self.claim.requires_userinfo && !is_consumers));
        let claim = named.as_ref().unwrap_or(&self.claim);
        let values = match Self::values(label, claim, identities, exchange).await {
            Err(_) if is_consumers => {
                Self::values(label, claim, Identities { user: None, ..identities }, exchange)
                    .await?
            }
            values => values?,
        };
        let overridden =
            identities.user.and_then(|user| claim.read(user.overridden_claims.clone()));
        Ok([values].into_iter().chain(overridden).collect())
    }

    /// Checks `deny_labels` against every verified identity, and returns the reason to deny. A
    /// label whose values may be incomplete denies too.
    async fn check_deny(&self, exchange: &Exchange<'_>) -> Result<Option<String>, Refusal> {
        let user = exchange.user.as_ref();
        let is_users = |token| user.is_some_and(|user| Arc::ptr_eq(&user.identity, token));
        let token = exchange.identity.as_ref().filter(|token| !is_users(token));
        let identities = Identities { user, token: token.map(|token| &**token) };
        for (label, listed) in &self.deny {
            let Values { known, gap } = self.deny_values(label, identities, exchange).await?;
            if known.iter().any(|value| listed.0.contains(value)) {
                return Ok(Some(format!("the caller's `{label}` is among `deny_labels`")));
            } else if let Some(why) = gap.filter(|_| !listed.0.is_empty()) {
                return Ok(Some(format!("`deny_labels` needs the caller's `{label}`: {why}")));
            }
        }
        Ok(None)
    }

    /// Checks `allow_labels`, and returns the reason to deny. Of the claims, only the configured
    /// one can allow, and only if the caller is no consumer or became one through `consumer_claim`.
    async fn check_allow(&self, exchange: &Exchange<'_>) -> Result<Option<String>, Refusal> {
        let Some(allowed) = &self.allow else { return Ok(None) };
        let identities = match (exchange.consumer(), &exchange.user) {
            (None, None) => Identities { user: None, token: exchange.identity.as_deref() },
            (None, user) => Identities { user: user.as_ref(), token: None },
            (Some(_), _) => Identities { user: exchange.user_as_consumer(), token: None },
        };
        let mut detail = "none of the caller's labels is among `allow_labels`".to_owned();
        for (label, listed) in allowed {
            let identities = if *label == self.label { identities } else { Identities::default() };
            let Values { known, gap } =
                Self::values(label, &self.claim, identities, exchange).await?;
            if known.iter().any(|value| listed.0.contains(value)) {
                return Ok(None);
            }
            detail.extend(gap.map(|why| format!("; `{label}` is not known: {why}")));
        }
        Ok(Some(detail))
    }
}

#[async_trait::async_trait]
impl Plugin for Acl {
    async fn run(&self, _: Stage, exchange: &mut Exchange<'_>) -> Result<(), Stop> {
        let (consumer, identity) = (exchange.consumer(), exchange.identity.as_deref());
        if consumer.is_none() && identity.is_none() {
            let detail = "acl: no plugin has authenticated the caller";
            let refusal = Reason::Credential.custom(detail);
            return Err(refusal.json("message", "Missing authentication.").into());
        }
        let objection = match self.check_deny(exchange).await? {
            None => self.check_allow(exchange).await?,
            denial => denial,
        };
        let Some(detail) = objection.map(|why| format!("acl: {why}")) else { return Ok(()) };
        Err(Refusal::custom(self.status, Reason::ConsumerDenied, detail)
            .json("message", &self.message)
            .into())
    }

    fn refuses_unknown_callers(&self) -> bool {
        self.allow.is_some()
    }
}
