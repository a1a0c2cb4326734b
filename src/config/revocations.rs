//! Reads the stored revocations, and finds the names that each one's issuer has in this file.

use crate::base::diagnostic::{Diagnostic, Location};
use crate::model::revocations::{Revocation, Revocations, Target};
use crate::store::{Collection, Contents};
use crate::token::{Verifier, provider_name};

/// `None` if this is not a valid revocation with the id `id`.
pub fn parse(id: &str, json: &str) -> Option<Revocation> {
    let revocation: Revocation = serde_json::from_str(json).ok()?;
    let has_issuer = revocation.issuer.is_some() || matches!(revocation.target, Target::Jti(_));
    (has_issuer && revocation.id() == id).then_some(revocation)
}

/// Returns the valid revocations, and an error for each of the others.
pub fn compile(stored: &Contents, verifier: &Verifier) -> (Revocations, Vec<Diagnostic>) {
    let (mut all, mut errors) = (Revocations::default(), Vec::new());
    for (key, entry) in stored.under(Collection::Revocations.key("")) {
        let Some(revocation) = parse(&key.id, &entry.json) else {
            errors.push(Location::new(key.to_string(), 0).error(
                "this revocation is damaged, or was edited",
                "delete it, and run `ezauthz revoke` again",
            ));
            continue;
        };
        // One issuer may be both in `issuers` and the provider of a login.
        let aliases = revocation.issuer_url.iter().flat_map(|url| {
            let configured = verifier.issuers().iter().filter(move |issuer| issuer.has_url(url));
            configured.map(|issuer| issuer.name.to_string()).chain([provider_name(url)])
        });
        let aliases = aliases.collect();
        all.add(revocation, aliases);
    }
    (all, errors)
}
