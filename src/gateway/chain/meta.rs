//! `_meta`: the settings that every plugin takes.

use super::stop::Stop;
use crate::base::diagnostic::Diagnostics;
use crate::base::erased::Erased;
use crate::base::format::setting_types::Unread;
use crate::base::format::yaml::Fragment;
use crate::gateway::expression::{Expression, RequestVariable};
use crate::model::slot::SlotRequest;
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
    pub fn load(plugin: &Fragment, diagnostics: &mut Diagnostics) -> Option<Self> {
        let disabled =
            plugin.get("disable").map_or(Some(false), |flag| flag.decode(diagnostics))?;
        let Some(meta) = plugin.get("_meta") else {
            return Some(Self { disabled, ..Self::default() });
        };
        let written = meta.get("filter");
        let filter = written.as_ref().map(|it| Expression::load(it, diagnostics).map(Erased::new));
        let Settings { disable, dry_run, priority, .. } = meta.decode(diagnostics)?;
        let error_body = meta.get("error_response").filter(|body| !body.is_null());
        Some(Self {
            disabled: disabled || disable,
            is_dry_run: dry_run,
            priority,
            filter: filter.map_or(Some(None), |filter| filter.map(Some))?,
            filters_by: [RequestVariable::OF_CONSUMER, RequestVariable::OF_CLAIMS]
                .into_iter()
                .filter(|start| written.iter().any(|it| RequestVariable::tests(it, start)))
                .collect(),
            error_body: error_body.map(|body| {
                body.text().map_or_else(|| format!("{}\n", body.to_json()), str::to_owned)
            }),
        })
    }

    /// Whether a plugin's settings switch it off, whatever else they hold.
    pub fn disables(plugin: &Fragment) -> bool {
        let flags =
            [plugin.get("disable"), plugin.get("_meta").and_then(|meta| meta.get("disable"))];
        flags.iter().flatten().any(|flag| flag.decode(&mut Diagnostics::default()) == Some(true))
    }

    pub fn apply_error_response_to_slot(&self, slot_request: &mut SlotRequest) {
        if let Some(body) = self.error_body.as_ref().filter(|_| slot_request.status >= 400) {
            slot_request.body.clone_from(body);
        }
    }

    /// Replaces a refusal's body with `error_response`, if that is set.
    pub fn apply_error_response(&self, stop: Stop) -> Stop {
        let Some(body) = &self.error_body else { return stop };
        match stop {
            Stop::Refuse(refusal) if refusal.status.as_u16() >= 400 => {
                let is_challenge = !refusal.is_custom() && refusal.status == 401;
                let (challenge, custom) =
                    (refusal.challenge.text(), refusal.into_custom().text(body));
                if is_challenge { custom.header("www-authenticate", challenge) } else { custom }
                    .into()
            }
            other => other,
        }
    }
}
