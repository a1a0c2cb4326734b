//! Compiles and caches the plugin chains that Envoy's routes declare in their metadata.

use crate::base::cache;
use crate::base::diagnostic::Diagnostics;
use crate::base::format::yaml::Fragment;
use crate::base::secret::sha256;
use crate::gateway::chain::{LoadContext, Owner, PluginDeps, PluginSet};
use crate::gateway::plugins::{self, is_proxy_only};
use crate::model::refusal::Refusal;
use quick_cache::UnitWeighter;
use quick_cache::sync::Cache;
use serde::Deserialize;
use serde_json::Value;
use std::collections::HashSet;
use std::sync::Arc;

const OWN: &str = "ezauthz";
/// The namespace in which APISIX's port to Envoy lists its plugins. Other Lua scripts use it too.
const LUA: &str = "envoy.filters.http.lua";
const MAX_CHAINS: usize = 16_384;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Listed {
    name: String,
    #[serde(default)]
    conf: Value,
}

/// A cache of compiled metadata chains. Each snapshot has its own, since chains hold its policies.
pub struct MetadataChains {
    deps: Arc<PluginDeps>,
    /// Keyed by the plugin list's JSON. Compile errors are cached too.
    chains: Cache<String, Result<Arc<PluginSet>, Arc<str>>>,
}

impl MetadataChains {
    pub fn new(deps: &PluginDeps) -> Self {
        let chains = cache::bounded(MAX_CHAINS, 16, MAX_CHAINS as u64, UnitWeighter);
        Self { deps: Arc::new(PluginDeps { envoy: None, ..PluginDeps::clone(deps) }), chains }
    }

    /// The chain for an Envoy route, or `None` if it lists no plugins. `metadata` is keyed by
    /// namespace.
    pub fn chain(&self, metadata: &Value) -> Result<Option<Arc<PluginSet>>, Refusal> {
        // In our own namespace, a missing `plugins` key is a typo, so it must be an error.
        let own = metadata.get(OWN).map(|own| own.get("plugins").unwrap_or(&Value::Null));
        let Some(list) = own.or_else(|| metadata.get(LUA)?.get("plugins")) else { return Ok(None) };
        let text = list.to_string();
        let chain = self.chains.get(&text).unwrap_or_else(|| {
            let chain = self.compile(list, &text).map(Arc::new).map_err(Arc::from);
            self.chains.insert(text, chain.clone());
            chain
        });
        chain.map(Some).map_err(|why| {
            Refusal::misconfigured(format!("the `plugins` in the Envoy route's metadata: {why}"))
        })
    }

    fn compile(&self, list: &Value, text: &str) -> Result<PluginSet, String> {
        // Whoever may write an Envoy route must not be able to send our secrets to a service of theirs.
        if ["$env://", "$secret://"].iter().any(|scheme| text.to_ascii_lowercase().contains(scheme))
        {
            return Err("`$env://` and `$secret://` are not allowed there; move the route to ezauthz's file".to_owned());
        }
        let listed =
            Vec::<Listed>::deserialize(list).map_err(|_| "write a list of `{name, conf}`")?;
        let owner = &Owner { kind: "envoy", id: hex::encode(sha256(text)).into() };
        let (diagnostics, mut names, mut loaded) =
            (&mut Diagnostics::default(), HashSet::new(), Vec::new());
        for Listed { name, conf } in
            listed.iter().filter(|listed| !is_proxy_only(&listed.name, false))
        {
            if !names.insert(name) {
                return Err(format!("`{name}` is listed twice; keep one"));
            }
            let written = &Fragment::from_json(name, name, conf);
            let (fragment, deps) = (written.clone(), &self.deps);
            let loading = LoadContext { fragment, written, owner, deps, source: "", diagnostics };
            loaded.push(plugins::load(loading, None).map(Arc::new));
        }
        let set: Option<PluginSet> = loaded.into_iter().collect();
        set.filter(|_| !diagnostics.has_errors()).ok_or_else(|| diagnostics.in_one_line())
    }
}
