//! `_meta`: the settings that every plugin takes.

use super::plugin::Stop;
use crate::base::diagnostic::Diagnostics;
use crate::base::erased::Erased;
use crate::base::format::shapes::Unread;
use crate::base::format::yaml::Part;
use crate::gateway::expression::{Expression, Variable};
use schemars::JsonSchema;
use serde::Deserialize;

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    disable: bool,
    dry_run: bool,
    priority: Option<i64>,
    #[serde(rename = "filter")]
    _filter: Unread,
    #[serde(rename = "error_response")]
    _error_response: Unread,
}

#[derive(Default)]
pub struct Meta {
    pub disabled: bool,
    pub is_dry_run: bool,
    pub priority: Option<i64>,
    pub filter: Option<Erased<Expression>>,
    /// Name prefixes of the variables in `filter` that only authentication sets.
    pub filters_by: Vec<&'static str>,
    error_body: Option<String>,
}

impl Meta {
    /// The keys that hold these settings. Older APISIX had `disable` outside `_meta`.
    pub const KEYS: [&str; 2] = ["_meta", "disable"];

    /// Reads `_meta` from a plugin's settings. `None` if it has an error.
    pub fn load(plugin: &Part, found: &mut Diagnostics) -> Option<Self> {
        let disabled = plugin.get("disable").map_or(Some(false), |flag| flag.decode(found))?;
        let Some(meta) = plugin.get("_meta") else {
            return Some(Self { disabled, ..Self::default() });
        };
        let filter =
            meta.get("filter").map(|filter| Expression::load(&filter, found).map(Erased::new));
        let Settings { disable, dry_run, priority, .. } = meta.decode(found)?;
        let error_body = meta.get("error_response").filter(|body| !body.is_null());
        Some(Self {
            disabled: disabled || disable,
            is_dry_run: dry_run,
            priority,
            filter: filter.map_or(Some(None), |filter| filter.map(Some))?,
            filters_by: [Variable::OF_CONSUMER, Variable::OF_CLAIMS]
                .into_iter()
                .filter(|start| meta.get("filter").is_some_and(|it| Variable::tests(&it, start)))
                .collect(),
            error_body: error_body.map(|body| {
                body.text().map_or_else(|| format!("{}\n", body.to_json()), str::to_owned)
            }),
        })
    }

    /// Whether a plugin's settings switch it off, whatever else they hold.
    pub fn disables(plugin: &Part) -> bool {
        let flags =
            [plugin.get("disable"), plugin.get("_meta").and_then(|meta| meta.get("disable"))];
        flags.iter().flatten().any(|flag| flag.decode(&mut Diagnostics::default()) == Some(true))
    }

    pub fn reword_claim(&self, claim: &mut crate::model::slot::Claim) {
        self.error_body
            .iter()
            .filter(|_| claim.status >= 400)
            .for_each(|body| claim.body.clone_from(body));
    }

    /// Replaces a refusal's body with `error_response`, if that is set.
    pub fn reword(&self, stop: Stop) -> Stop {
        let Some(body) = &self.error_body else { return stop };
        match stop {
            Stop::Respond(response) if response.status.as_u16() >= 400 => {
                response.text(body).into()
            }
            Stop::Refuse(refusal) => {
                let challenge = refusal.challenge;
                let response = refusal.into_response().text(body);
                let is_challenge = response.status == http::StatusCode::UNAUTHORIZED;
                if is_challenge { response.header("www-authenticate", challenge) } else { response }
                    .into()
            }
            other => other,
        }
    }
}
