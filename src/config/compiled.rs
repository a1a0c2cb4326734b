//! The compiled configuration: the file plus the stored objects. It is cheap to clone, and an edit
//! recompiles only the objects that it affects.

use super::environment::Purpose;
use super::file::DEFAULT_POLICY_TIMEOUT;
use super::file::File;
use super::file::variables::ezoidc_plugins;
use super::managed_envoy::ManagedEnvoy;
use super::objects::broken::{Breakage, BrokenItem, BrokenObjects, capture_errors};
use super::objects::compiled::CompiledObjects;
use super::objects::compiler::{ObjectCompiler, RawObject};
use super::objects::dependencies::Dependency;
use super::policies::Policies;
use super::revocations;
use super::snapshot::Snapshot;
use super::sources::ConfigSources;
use crate::base::diagnostic::{Diagnostics, Location};
use crate::base::erased::Erased;
use crate::base::format::yaml::Fragment;
use crate::base::secret::Secret;
use crate::gateway::platform::Live;
use crate::gateway::router::{MetadataChains, Parts, Router, Table, opened_hosts};
use crate::gateway::upstream::egress::Egress;
use crate::model::revocations::Revocations;
use crate::policy::host::Limits;
use crate::rego::{self, Value};
use crate::store::{Collection, Contents, Key, StoreConfig};

use imbl::OrdMap;
use imbl::ordmap::DiffItem;
use std::collections::BTreeSet;
use std::sync::Arc;

#[derive(Clone)]
pub struct CompiledConfig {
    pub(super) file: Arc<File>,
    /// The file's objects. Empty without a store.
    in_file: OrdMap<Key, RawObject>,
    /// The store's contents. `None` without a store.
    pub(super) stored: Option<Contents>,
    pub policies: Policies,
    pub revocations: Arc<Revocations>,
    objects: CompiledObjects,
    table: Arc<Table>,
    metadata_chains: Arc<MetadataChains>,
}

impl CompiledConfig {
    /// Compiles everything, and reports every broken object as an error. The result may be served
    /// only if `diagnostics` gained no error.
    pub fn new(file: Arc<File>, stored: Option<Contents>, diagnostics: &mut Diagnostics) -> Self {
        let compiled = Self::compile(file, stored, diagnostics);
        compiled.broken().report(diagnostics, |_| true);
        compiled
    }

    /// Like `new`, but tolerates broken objects that another node stored. A reload tolerates only
    /// those that were broken `before`, so a file that makes anything else broken is refused.
    pub fn for_server(
        file: Arc<File>,
        stored: Option<Contents>,
        before: Option<&BrokenObjects>,
        diagnostics: &mut Diagnostics,
    ) -> Self {
        let compiled = Self::compile(file.clone(), stored, diagnostics);
        let broken = compiled.broken();
        if let Some(before) = before {
            broken.report(diagnostics, |item| !before.has(item));
        } else if !matches!(file.server_settings.store, Some(StoreConfig::Etcd(_)))
            || broken.closes_every_check()
        {
            // No other node writes to an embedded store. And a node that would refuse every Check
            // must not start and replace a working one.
            broken.report(diagnostics, |_| true);
        } else if broken.count() > 0 {
            let alone = Self::compile(file, Some(Contents::default()), &mut Diagnostics::default());
            broken.report(diagnostics, |item| alone.broken().has(item));
        }
        compiled
    }

    /// Compiles a past configuration, with traced policies. That takes as long as a reload.
    pub fn traced(ConfigSources { file, stored }: &ConfigSources) -> Self {
        Self::compile(file.clone(), stored.clone(), &mut Diagnostics::default())
    }

    pub fn broken(&self) -> &BrokenObjects {
        &self.objects.broken
    }

    /// Compiles everything. With a store, an object with errors fails closed (see `broken`), and
    /// `diagnostics` gets only the errors that cannot be contained that way.
    fn compile(file: Arc<File>, stored: Option<Contents>, diagnostics: &mut Diagnostics) -> Self {
        let (contents, mut in_file) = (stored.clone().unwrap_or_default(), OrdMap::new());
        let (mut policies, errors) = capture_errors(diagnostics, |diagnostics| {
            file.compile_policies(&contents, diagnostics)
        });
        let mut broken = BrokenObjects::default();
        // If the policies do not compile, fall back to the file's alone. Those then decide no
        // request, but still supply the variables' names and headers.
        let own = (stored.is_some() && !errors.is_empty()).then(|| {
            let diagnostics = &mut Diagnostics::default();
            Some(file.compile_policies(&Contents::default(), diagnostics))
                .filter(|_| !diagnostics.has_errors())
        });
        if let Some(own) = own.flatten() {
            policies = own;
            broken.insert(BrokenItem::Policies, Breakage::new(errors));
        } else {
            errors.into_iter().for_each(|error| diagnostics.push(error));
        }
        mark_store_faults(&mut broken, &Contents::default(), &contents);
        let mut objects = CompiledObjects { broken, ..CompiledObjects::new(&file, &policies) };
        let mut compiler = ObjectCompiler::new(&file, &mut objects, diagnostics, stored.is_some());
        compiler.default_vault();
        for collection in Collection::OBJECTS {
            for (fragment, position) in compiler.list(collection).into_iter().zip(1..) {
                let raw = RawObject { position, fragment };
                let key = compiler.add(collection, &raw);
                in_file.extend(key.filter(|_| stored.is_some()).map(|key| (key, raw)));
            }
            for (key, entry) in contents.under(collection.key("")) {
                compiler.add_stored(key, &entry.json, &in_file);
            }
        }
        compiler.variables_api_or_close();
        compiler.warn_of_proxy_lists();
        compiler.warn_of_ignored();
        let (table, metadata_chains) =
            (objects.table(), Arc::new(MetadataChains::new(&objects.deps)));
        let revocations = Arc::default();
        let mut compiled =
            Self { file, in_file, stored, policies, revocations, objects, table, metadata_chains };
        compiled.compile_revocations(&contents);
        compiled.report_idle_policy(diagnostics);
        if let Some((egress, policy)) = compiled.egress().zip(compiled.policies.variables.as_ref())
            && !diagnostics.has_errors()
        {
            super::egress_checks::check(
                &compiled.file,
                &egress,
                policy,
                &compiled.table,
                diagnostics,
            );
        }
        compiled
    }

    fn compile_revocations(&mut self, stored: &Contents) {
        let (revocations, errors) = revocations::compile(stored, &self.file.verifier);
        self.revocations = Arc::new(revocations);
        self.objects.broken.remove(&BrokenItem::Revocations);
        if !errors.is_empty() {
            let breakage = Breakage { errors, paths: vec![None], hosts: None };
            self.objects.broken.insert(BrokenItem::Revocations, breakage);
        }
    }

    /// Reports a policy whose request rules never run: `routes` replaces the implicit route, and no
    /// route has the `ezoidc` plugin.
    fn report_idle_policy(&self, diagnostics: &mut Diagnostics) {
        let (rule, is_only_for_checks) = match &self.policies.variables {
            Some(policy) if policy.decides_requests() => ("allow.request", true),
            Some(policy) if policy.injects() => ("allow.inject", true),
            Some(policy) if policy.denies_requests() => ("deny.request", false),
            _ => return,
        };
        let file = &self.file;
        let mut sets = self.table.plugin_sets().chain([&self.objects.global]);
        // The file's disabled routes count too, so that disabling a route is not an error.
        let is_run = file.has_implicit_route
            || sets.any(|set| set.named("ezoidc").is_some())
            || ezoidc_plugins(&file.root, &["routes"]).next().is_some();
        let is_certain = is_only_for_checks && file.server_settings.store.is_none();
        if is_run || (!is_certain && self.table.plugin_sets().next().is_none()) {
            return;
        }
        let routes =
            file.root.get("routes").map_or(file.root.location(), |routes| routes.location());
        diagnostics.push(routes.error_if(
            is_certain,
            format!("no route has the `ezoidc` plugin, so none of them runs `{rule}`"),
            "add `ezoidc: {}` to the plugins of each route that the policy should guard, or remove `routes`",
        ));
    }

    /// Recompiles incrementally for new store contents. New warnings go to `diagnostics`; objects with
    /// errors fail closed.
    #[must_use]
    pub fn with(&self, stored: Contents, diagnostics: &mut Diagnostics) -> Self {
        let earlier = self.stored.clone().unwrap_or_default();
        let changed = earlier.entries.diff(&stored.entries).filter_map(|item| match item {
            DiffItem::Update { old, new } if old.1.json == new.1.json => None,
            DiffItem::Add(key, _)
            | DiffItem::Remove(key, _)
            | DiffItem::Update { new: (key, _), .. } => Some(key),
        });
        let changed: Vec<&Key> = changed.collect();
        let (dependencies, affected) = self.affected_by(&changed, &stored);
        let mut next = self.clone();
        if changed.iter().any(|key| key.collection == Collection::Revocations) {
            next.compile_revocations(&stored);
        }
        if dependencies.contains(&Dependency::Policies) {
            let (policies, errors) = capture_errors(diagnostics, |diagnostics| {
                self.file.compile_policies(&stored, diagnostics)
            });
            next.objects.broken.remove(&BrokenItem::Policies);
            if errors.is_empty() {
                next.policies = policies;
                next.objects.use_policies(&next.policies);
            } else {
                next.objects.broken.insert(BrokenItem::Policies, Breakage::new(errors));
            }
        }
        mark_store_faults(&mut next.objects.broken, &earlier, &stored);
        let mut compiler = ObjectCompiler::new(&self.file, &mut next.objects, diagnostics, true);
        affected.iter().for_each(|key| compiler.remove(key));
        for key in &affected {
            if let Some(raw) = self.in_file.get(key) {
                compiler.add(key.collection, raw);
            }
            if let Some(entry) = stored.entries.get(key) {
                compiler.add_stored(key, &entry.json, &self.in_file);
            }
        }
        if dependencies.contains(&Dependency::Secrets)
            || dependencies.contains(&Dependency::PluginMetadata)
            || self.broken().has(&BrokenItem::VariablesApi)
        {
            compiler.variables_api_or_close();
        }
        compiler.warn_of_ignored();
        if affected.iter().any(|key| key.collection == Collection::Routes) {
            next.table = next.objects.table();
        }
        if !Arc::ptr_eq(&next.objects.deps, &self.objects.deps) {
            next.metadata_chains = Arc::new(MetadataChains::new(&next.objects.deps));
        }
        next.at(stored)
    }

    /// Swaps in `stored` without recompiling: the same objects, with their committed revisions.
    pub fn at(self, stored: Contents) -> Self {
        Self { stored: Some(stored), ..self }
    }

    /// Returns the dependencies that `changed` invalidates, and the objects to recompile, in order.
    fn affected_by(&self, changed: &[&Key], stored: &Contents) -> (Vec<Dependency>, BTreeSet<Key>) {
        let (mut dependencies, mut affected) = (Vec::new(), BTreeSet::new());
        // Retry broken objects, since what they conflicted with may be gone. Objects of the
        // collections before `GlobalRules` have no such conflicts.
        let broken = self.broken().items().filter_map(|item| match item {
            BrokenItem::Object(key) if key.collection >= Collection::GlobalRules => Some(key),
            _ => None,
        });
        let mut waiting: Vec<&Key> = changed.iter().copied().chain(broken).collect();
        while let Some(key) = waiting.pop() {
            let dependency = match key.collection {
                Collection::Policies | Collection::Data => Some(Dependency::Policies),
                Collection::Secrets => Some(Dependency::Secrets),
                Collection::PluginMetadata => Some(Dependency::PluginMetadata),
                Collection::Upstreams
                | Collection::Ssls
                | Collection::Services
                | Collection::PluginConfigs => Some(Dependency::Object(key.clone())),
                // A group is no dependency: a consumer looks it up on each request.
                _ => None,
            };
            if let Some(dependency) =
                dependency.filter(|dependency| !dependencies.contains(dependency))
            {
                // Dependencies are transitive: a route embeds its service's plugins.
                waiting.extend(self.objects.dependencies.dependents(&dependency));
                dependencies.push(dependency);
            }
            if key.collection > Collection::Data {
                affected.insert(key.clone());
            }
        }
        // A compiled credential points to its consumer, so it is recompiled with it.
        let consumers = affected.iter().filter(|key| key.collection == Collection::Consumers);
        let credentials = consumers.flat_map(|consumer| {
            let start = Key::credentials_of(&consumer.id);
            let in_file = self.in_file(start.clone()).map(|(key, _)| key);
            in_file.chain(stored.under(start).map(|(key, _)| key)).cloned()
        });
        affected.extend(credentials.collect::<Vec<_>>());
        (dependencies, affected)
    }

    /// The file's objects in `start`'s collection whose ids begin with `start`'s id.
    pub fn in_file(&self, start: Key) -> impl Iterator<Item = (&Key, &Fragment)> {
        let objects = self.in_file.range(start.clone()..).map(|(key, raw)| (key, &raw.fragment));
        objects.take_while(move |(key, _)| key.starts_with(&start))
    }

    pub fn file_object(&self, key: &Key) -> Option<&Fragment> {
        self.in_file.get(key).map(|raw| &raw.fragment)
    }

    /// Any one object that refers to `key`.
    pub fn user_of(&self, key: &Key) -> Option<&Key> {
        self.objects.dependencies.dependents(&Dependency::Object(key.clone())).next()
    }

    pub fn file_modules(&self) -> &[rego::Source] {
        &self.file.sources.parts.modules
    }

    pub fn file_data(&self) -> Value {
        self.file.sources.parts.data.clone().into_value()
    }

    /// The variables' values that are known without calling a provider.
    pub fn values_at_hand(&self) -> Vec<Secret> {
        let policy = self.policies.variables.iter();
        policy.flat_map(|policy| policy.values_at_hand(&self.file.environment.variables)).collect()
    }

    pub fn limits(&self) -> &Limits {
        &self.file.limits
    }

    pub fn platform(&self) -> Live {
        Live { resources: self.file.environment.resources.clone() }
    }

    pub fn has_envoy(&self) -> bool {
        self.file.envoy().is_some()
    }

    /// `None` without the `envoy` key.
    pub fn envoy(&self) -> Option<Erased<ManagedEnvoy>> {
        let (file, objects) = (&self.file, &self.objects);
        Some(Erased::new(ManagedEnvoy {
            settings: file.envoy()?.clone(),
            server_settings: file.server_settings.clone(),
            validation: file.validation,
            ssls: objects.ssls.clone(),
            egress: self.egress(),
            secrets: file.environment.secrets.clone(),
            table: self.table.clone(),
            shared: [objects.global.clone(), objects.variables_api.clone()],
            consumer_plugins: objects.consumer_plugins.clone(),
            policy_wait: file.limits.time.saturating_sub(DEFAULT_POLICY_TIMEOUT),
        }))
    }

    fn egress(&self) -> Option<Arc<Egress>> {
        let (settings, _) = self.file.envoy()?.egress.as_ref()?;
        let opened = opened_hosts(self.policies.variables.as_ref()?, &self.table);
        Some(Arc::new(Egress::new(settings.clone(), opened)))
    }

    /// Builds the snapshot that serves requests. `None` if the policy has an error.
    pub fn snapshot(&self, candidate: Option<Arc<Snapshot>>) -> Option<Snapshot> {
        let file = &self.file;
        let envoy = self.envoy();
        let router = Router::new(Parts {
            verifier: file.verifier.clone(),
            policy: self.policies.variables.clone()?,
            validation: file.validation,
            limits: file.limits.clone(),
            table: Some(self.table.clone()).filter(|_| !file.has_implicit_route),
            metadata_chains: self.metadata_chains.clone(),
            global: self.objects.global.clone(),
            consumers: self.objects.consumers.fresh(),
            consumer_plugins: self.objects.consumer_plugins.clone(),
            variables_api: self.objects.variables_api.clone(),
            closed: self.broken().closed(),
            revocations: self.revocations.clone(),
            ssls: file.envoy().map(|_| self.objects.ssls.clone()),
            egress: envoy.as_ref().and_then(|envoy| envoy.egress.clone()),
        });
        let is_recorded =
            file.server_settings.admin.is_some() && file.environment.purpose == Purpose::Serving;
        let digest = &file.sources.digest;
        // etcd has a revision before anything is stored in it.
        let store_revision =
            self.stored.as_ref().map(|it| if it.is_blank() { 0 } else { it.revision });
        let revision = store_revision.map(|store| format!("{digest}.{store}"));
        Some(Snapshot {
            router: Erased::new(router),
            platform: self.platform(),
            server_settings: file.server_settings.clone(),
            verifier: file.verifier.clone(),
            secrets: file.environment.secrets.clone(),
            revision: revision.as_ref().unwrap_or(digest).as_str().into(),
            candidate,
            broken: self.broken().clone(),
            envoy,
            vault_renewal: None,
            sources: is_recorded.then(|| ConfigSources::new(file, self.stored.clone())),
        })
    }
}

fn mark_store_faults(broken: &mut BrokenObjects, earlier: &Contents, stored: &Contents) {
    broken.remove(&BrokenItem::Store);
    if stored.version.is_lost {
        broken.insert(BrokenItem::Store, Breakage { paths: vec![None], ..Breakage::default() });
    }
    earlier.unknown.iter().for_each(|path| broken.remove(&BrokenItem::Unknown(path.clone())));
    for path in &stored.unknown {
        let error = Location::new(path.clone(), 0).error(
            "the store has this unknown key",
            "remove it with `etcdctl`, or upgrade ezauthz",
        );
        broken.insert(BrokenItem::Unknown(path.clone()), Breakage::new(vec![error]));
    }
}
