//! Credential locations: the headers, parameters and cookies that the decision log must redact.

use crate::gateway::chain::{Carrier, Configured, PluginSet};
use crate::model::request::Incoming;
use std::collections::HashSet;
use std::sync::Arc;

#[derive(Default)]
pub struct Carriers {
    fixed: HashSet<Carrier>,
    /// Plugins whose settings hold secret references, so their locations can change at run time.
    late: Vec<Arc<Configured>>,
}

impl Carriers {
    pub fn of<'a>(sets: impl Iterator<Item = &'a PluginSet>) -> Self {
        let mut carriers = Self::default();
        for configured in sets.flat_map(PluginSet::with_idle) {
            if configured.is_late() {
                carriers.late.push(configured.clone());
            } else {
                carriers.fixed.extend(configured.plugin().iter().flat_map(|one| one.carriers()));
            }
        }
        carriers
    }

    /// The locations to redact in this request. While any plugin's settings are unresolved, that is
    /// every header and parameter.
    pub fn in_request(&self, incoming: &Incoming) -> Vec<Carrier> {
        let late: Result<Vec<_>, _> = self.late.iter().map(|one| one.plugin()).collect();
        let Ok(late) = late else {
            let headers = incoming.headers.keys().filter(|name| !name.starts_with(':'));
            let query = incoming.target.split_once('?').map_or("", |(_, query)| query);
            let parameters = url::form_urlencoded::parse(query.as_bytes());
            let parameters = parameters.map(|(name, _)| Carrier::Parameter(name.into()));
            let headers = headers.map(|name| Carrier::Header(name.as_str().into()));
            return headers.chain(parameters).collect();
        };
        self.fixed.iter().cloned().chain(late.iter().flat_map(|one| one.carriers())).collect()
    }
}
