//! Credential locations: the headers, parameters and cookies that the decision log must redact.

use crate::gateway::chain::{Configured, CredentialLocation, PluginSet};
use crate::model::request::Incoming;
use std::collections::HashSet;
use std::sync::Arc;

pub struct CredentialLocations {
    fixed: HashSet<CredentialLocation>,
    /// Plugins whose settings hold secret references, so their locations can change at run time.
    late: Vec<Arc<Configured>>,
}

impl CredentialLocations {
    pub fn of<'a>(sets: impl Iterator<Item = &'a PluginSet>) -> Self {
        let (late, ready): (Vec<_>, Vec<_>) =
            sets.flat_map(PluginSet::with_inactive).partition(|one| one.is_late());
        let plugins = ready.into_iter().flat_map(|one| one.plugin());
        Self {
            fixed: plugins.flat_map(|one| one.credential_locations()).collect(),
            late: late.into_iter().cloned().collect(),
        }
    }

    /// The locations to redact in this request. While any plugin's settings are unresolved, that is
    /// every header and parameter.
    pub fn in_request(&self, incoming: &Incoming) -> Vec<CredentialLocation> {
        let late: Result<Vec<_>, _> = self.late.iter().map(|one| one.plugin()).collect();
        let Ok(late) = late else {
            let headers = incoming.headers.keys().filter(|name| !name.starts_with(':'));
            let query = incoming.target.split_once('?').map_or("", |(_, query)| query);
            let parameters = url::form_urlencoded::parse(query.as_bytes());
            let parameters = parameters.map(|(name, _)| CredentialLocation::Parameter(name.into()));
            let headers = headers.map(|name| CredentialLocation::Header(name.as_str().into()));
            return headers.chain(parameters).collect();
        };
        let late = late.iter().flat_map(|one| one.credential_locations());
        self.fixed.iter().cloned().chain(late).collect()
    }
}
