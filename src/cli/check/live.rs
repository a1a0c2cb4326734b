//! `check --live`: calls each service that the configuration names once, as a server would.

use crate::base::format::text::printable;
use crate::cli::output::{counted, say};
use crate::config::Snapshot;
use crate::policy::variables::Source;
use crate::token::{Issuer, Provider};
use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use std::collections::HashSet;

/// The batch size for probes. Variables that load in one batch share a deadline.
const AT_ONCE: usize = 32;

/// A probe's label and its result. Neither holds a secret.
type Tried = (String, Result<String, String>);

/// Probes every service, prints a line for each, and returns the number of failures.
pub async fn try_all(snapshot: &Snapshot) -> usize {
    // Resolve secret references first: a plugin that uses one has no provider until then.
    let references = snapshot.secrets.read_all().await.into_iter().map(|(path, outcome)| {
        (format!("`$secret://` at {path}"), outcome.map(|()| "has its fields".to_owned()))
    });
    let issuers = join_all(snapshot.verifier.issuers().iter().map(issuer));
    let providers: HashSet<Provider> = snapshot.router.providers().collect();
    let providers = stream::iter(providers).map(|one| provider(one, snapshot));
    let providers = providers.buffered(AT_ONCE).collect::<Vec<_>>();
    let (issuers, mut providers, variables) = tokio::join!(issuers, providers, variables(snapshot));
    providers.sort();
    let all = [issuers, providers, variables, references.collect()].concat();
    for (what, outcome) in &all {
        let (Ok(text) | Err(text)) = outcome;
        let verdict = if outcome.is_ok() { "ok  " } else { "FAIL" };
        say!("{verdict} {}", printable(&format!("{what}: {}", text.replace('\n', " "))));
    }
    all.iter().filter(|(_, outcome)| outcome.is_err()).count()
}

fn usable(keys: usize) -> Result<String, String> {
    let none = || "its key set has no key that can verify a token".to_owned();
    (keys > 0).then(|| counted(keys, "key")).ok_or_else(none)
}

async fn issuer(issuer: &Issuer) -> Tried {
    let trying = async {
        let keys = usable(issuer.try_keys().await?)?;
        let Some(reviewer) = &issuer.reviewer else { return Ok(keys) };
        reviewer.try_once().await.map_err(|error| format!("TokenReview: {error}"))?;
        Ok(format!("{keys}, and TokenReview answers"))
    };
    (format!("issuer {}", issuer.name), trying.await)
}

async fn provider(provider: Provider, snapshot: &Snapshot) -> Tried {
    let discovery = &snapshot.platform.resources.verifiers.discovery;
    let name = format!("OpenID provider {}", provider.stand_in().issuer);
    let trying = async {
        let discovered = discovery.get(&provider).await?;
        let keys = match discovered.keys {
            Some(_) => usable(discovery.keys(&provider).await?.len())?,
            None => "it publishes no keys".to_owned(),
        };
        let has_login = discovered.authorization.is_some() && discovered.token.is_some();
        Ok(if has_login { keys } else { format!("{keys}, and no endpoints for a login") })
    };
    (name, trying.await)
}

async fn variables(snapshot: &Snapshot) -> Vec<Tried> {
    let all = snapshot.router.variable_policy().variables();
    let sources = all.iter().filter_map(|variable| Some((variable, variable.source.as_ref()?)));
    let sources: Vec<_> =
        sources.filter(|(_, source)| !matches!(source, Source::Literal(_))).collect();
    let mut tried = Vec::new();
    for some in sources.chunks(AT_ONCE) {
        let loaded = snapshot.platform.resources.variables.load(some).await;
        tried.extend(some.iter().zip(loaded).map(|((variable, _), value)| {
            let outcome =
                value.map(|_| "has a value".to_owned()).map_err(|error| error.to_string());
            (format!("variable {}", variable.name), outcome)
        }));
    }
    tried
}
