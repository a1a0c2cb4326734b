//! The compiled configuration: the file plus the stored objects. It is cheap to clone, and an edit
//! recompiles only the objects that it affects.

use super::file::File;
use super::file::variables::{Policies, ezoidc_plugins};
use super::objects::dependencies::Dependency;
use super::objects::unfit::{Misfit, Subject, Unfit, errors_apart};
use super::objects::{CompiledObjects, ObjectCompiler, RawObject};
use super::snapshot::Snapshot;
use crate::base::diagnostic::{Diagnostics, Location};
use crate::base::erased::Erased;
use crate::base::format::yaml::Fragment;
use crate::gateway::platform::Live;
use crate::gateway::router::{MetadataChains, Parts, Router, Table};
use crate::store::{Collection, Contents, Key, StoreConfig};
use imbl::OrdMap;
use imbl::ordmap::DiffItem;
use std::collections::BTreeSet;
use std::sync::Arc;

#[derive(Clone)]
pub struct CompiledConfig {
    pub(super) file: Arc<File>,
    /// The file's objects, each with its position in its list. Empty without a store.
    in_file: OrdMap<Key, (usize, Fragment)>,
    /// The store's contents. `None` without a store.
    pub(super) stored: Option<Contents>,
    pub policies: Policies,
    made: CompiledObjects,
    table: Arc<Table>,
    carried: Arc<MetadataChains>,
}

impl CompiledConfig {
    /// Compiles everything, and reports every unfit object as an error. The result may be served
    /// only if `found` gained no error.
    pub fn new(file: Arc<File>, stored: Option<Contents>, diagnostics: &mut Diagnostics) -> Self {
        let compiled = Self::closing(file, stored, diagnostics);
        compiled.unfit().report(diagnostics, |_| true);
        compiled
    }

    /// Like `new`, but tolerates unfit objects that another node stored. A reload tolerates only
    /// those that were unfit `before`, so a file that makes anything else unfit is refused.
    pub fn for_server(
        file: Arc<File>,
        stored: Option<Contents>,
        before: Option<&Unfit>,
        diagnostics: &mut Diagnostics,
    ) -> Self {
        let compiled = Self::closing(file.clone(), stored, diagnostics);
        let unfit = compiled.unfit();
        if let Some(before) = before {
            unfit.report(diagnostics, |subject| !before.has(subject));
        } else if !matches!(file.server_settings.store, Some(StoreConfig::Etcd(_)))
            || unfit.closes_every_check()
        {
            // No other node writes to an embedded store. And a node that would refuse every Check
            // must not start and replace a working one.
            unfit.report(diagnostics, |_| true);
        } else if unfit.count() > 0 {
            let alone = Self::closing(file, Some(Contents::default()), &mut Diagnostics::default());
            unfit.report(diagnostics, |subject| alone.unfit().has(subject));
        }
        compiled
    }

    pub fn unfit(&self) -> &Unfit {
        &self.made.unfit
    }

    /// Compiles everything. With a store, an object with errors fails closed (see `unfit`), and
    /// `found` gets only the errors that cannot be contained that way.
    fn closing(file: Arc<File>, stored: Option<Contents>, diagnostics: &mut Diagnostics) -> Self {
        let (contents, mut in_file) = (stored.clone().unwrap_or_default(), OrdMap::new());
        let (mut policies, errors) =
            errors_apart(diagnostics, |diagnostics| file.compile_policies(&contents, diagnostics));
        let mut unfit = Unfit::default();
        // If the policies do not compile, fall back to the file's alone. Those then decide no
        // request, but still supply the variables' names and headers.
        let own = (stored.is_some() && !errors.is_empty()).then(|| {
            let diagnostics = &mut Diagnostics::default();
            Some(file.compile_policies(&Contents::default(), diagnostics))
                .filter(|_| !diagnostics.has_errors())
        });
        if let Some(own) = own.flatten() {
            policies = own;
            unfit.insert(Subject::Policies, Misfit::new(errors));
        } else {
            errors.into_iter().for_each(|error| diagnostics.push(error));
        }
        note_faults_of_store(&mut unfit, &Contents::default(), &contents);
        let mut made = CompiledObjects { unfit, ..CompiledObjects::new(&file, &policies) };
        let mut objects = ObjectCompiler::new(&file, &mut made, diagnostics, stored.is_some());
        objects.default_vault();
        for collection in Collection::OBJECTS {
            for (part, position) in objects.list(collection).into_iter().zip(1..) {
                let key = objects.add(collection, &RawObject { position, part: part.clone() });
                in_file.extend(key.filter(|_| stored.is_some()).map(|key| (key, (position, part))));
            }
            for (key, entry) in contents.under(collection.key("")) {
                objects.add_stored(key, &entry.json, &in_file);
            }
        }
        objects.variables_api_or_close();
        objects.warn_of_proxy_lists();
        objects.warn_of_ignored();
        let (table, carried) = (made.table(), Arc::new(MetadataChains::new(made.deps.clone())));
        let compiled = Self { file, in_file, stored, policies, made, table, carried };
        compiled.report_idle_policy(diagnostics);
        compiled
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
        let mut sets = self.table.plugin_sets().chain([&self.made.global]);
        // The file's disabled routes count too, so that disabling a route is not an error.
        let is_run = file.has_implicit_route
            || sets.any(|set| set.named("ezoidc").is_some())
            || ezoidc_plugins(&file.root, &["routes"]).next().is_some();
        let is_certain = is_only_for_checks && file.server_settings.store.is_none();
        if is_run || (!is_certain && self.table.plugin_sets().next().is_none()) {
            return;
        }
        let routes = file.root.get("routes").map_or(file.root.place(), |routes| routes.place());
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
        let (bases, touched) = self.reach(&changed.collect::<Vec<_>>(), &stored);

        let mut next = self.clone();
        if bases.contains(&Dependency::Policies) {
            let (policies, errors) = errors_apart(diagnostics, |diagnostics| {
                self.file.compile_policies(&stored, diagnostics)
            });
            next.made.unfit.remove(&Subject::Policies);
            if errors.is_empty() {
                next.policies = policies;
                next.made.use_policies(&next.policies);
            } else {
                next.made.unfit.insert(Subject::Policies, Misfit::new(errors));
            }
        }
        note_faults_of_store(&mut next.made.unfit, &earlier, &stored);
        let mut objects = ObjectCompiler::new(&self.file, &mut next.made, diagnostics, true);
        touched.iter().for_each(|key| objects.remove(key));
        for key in &touched {
            if let Some((position, part)) = self.in_file.get(key).cloned() {
                objects.add(key.collection, &RawObject { position, part });
            }
            if let Some(entry) = stored.entries.get(key) {
                objects.add_stored(key, &entry.json, &self.in_file);
            }
        }
        if bases
            .iter()
            .any(|basis| matches!(basis, Dependency::Secrets | Dependency::PluginMetadata))
            || self.unfit().has(&Subject::VariablesApi)
        {
            objects.variables_api_or_close();
        }
        objects.warn_of_ignored();
        if touched.iter().any(|key| key.collection == Collection::Routes) {
            next.table = next.made.table();
        }
        if !Arc::ptr_eq(&next.made.deps, &self.made.deps) {
            next.carried = Arc::new(MetadataChains::new(next.made.deps.clone()));
        }
        next.at(stored)
    }

    /// Swaps in `stored` without recompiling: the same objects, with their committed revisions.
    pub fn at(self, stored: Contents) -> Self {
        Self { stored: Some(stored), ..self }
    }

    /// Returns the dependencies that `changed` invalidates, and the objects to recompile, in order.
    fn reach(&self, changed: &[&Key], stored: &Contents) -> (Vec<Dependency>, BTreeSet<Key>) {
        let (mut bases, mut touched) = (Vec::new(), BTreeSet::new());
        // Retry unfit objects, since what they conflicted with may be gone. Objects of the
        // collections before `GlobalRules` have no such conflicts.
        let unfit = self.unfit().subjects().filter_map(|subject| match subject {
            Subject::Object(key) if key.collection >= Collection::GlobalRules => Some(key),
            _ => None,
        });
        let mut waiting: Vec<&Key> = changed.iter().copied().chain(unfit).collect();
        while let Some(key) = waiting.pop() {
            let basis = match key.collection {
                Collection::Policies | Collection::Data => Some(Dependency::Policies),
                Collection::Secrets => Some(Dependency::Secrets),
                Collection::PluginMetadata => Some(Dependency::PluginMetadata),
                Collection::Services | Collection::PluginConfigs => {
                    Some(Dependency::Object(key.clone()))
                }
                // A group is no dependency: a consumer looks it up on each request.
                _ => None,
            };
            if let Some(basis) = basis.filter(|basis| !bases.contains(basis)) {
                // Dependencies are transitive: a route embeds its service's plugins.
                waiting.extend(self.made.dependencies.dependents(&basis));
                bases.push(basis);
            }
            if key.collection > Collection::Data {
                touched.insert(key.clone());
            }
        }
        // A compiled credential points to its consumer, so it is recompiled with it.
        let consumers = touched.iter().filter(|key| key.collection == Collection::Consumers);
        let credentials = consumers.flat_map(|consumer| {
            let start = Key::credentials_of(&consumer.id);
            let in_file = self.in_file(start.clone()).map(|(key, _)| key);
            in_file.chain(stored.under(start).map(|(key, _)| key)).cloned()
        });
        touched.extend(credentials.collect::<Vec<_>>());
        (bases, touched)
    }

    /// The file's objects in `start`'s collection whose ids begin with `start`'s id.
    pub fn in_file(&self, start: Key) -> impl Iterator<Item = (&Key, &Fragment)> {
        let objects = self.in_file.range(start.clone()..).map(|(key, (_, part))| (key, part));
        objects.take_while(move |(key, _)| key.starts_with(&start))
    }

    pub fn file_object(&self, key: &Key) -> Option<&Fragment> {
        self.in_file.get(key).map(|(_, part)| part)
    }

    /// Any one object that refers to `key`.
    pub fn user_of(&self, key: &Key) -> Option<&Key> {
        self.made.dependencies.dependents(&Dependency::Object(key.clone())).next()
    }

    pub fn limits(&self) -> &crate::policy::host::Limits {
        &self.file.limits
    }

    pub fn platform(&self) -> Live {
        Live { resources: self.file.environment.resources.clone() }
    }

    /// Builds the snapshot that serves requests. `None` if the policy has an error.
    pub fn snapshot(&self, candidate: Option<Arc<Snapshot>>) -> Option<Snapshot> {
        let file = &self.file;
        let router = Router::new(Parts {
            verifier: file.verifier.clone(),
            policy: self.policies.variables.clone()?,
            validation: file.validation,
            limits: file.limits.clone(),
            table: Some(self.table.clone()).filter(|_| !file.has_implicit_route),
            metadata_chains: self.carried.clone(),
            global: self.made.global.clone(),
            consumers: self.made.consumers.fresh(),
            consumer_plugins: self.made.consumer_plugins.clone(),
            variables_api: self.made.variables_api.0.clone(),
            closed: self.unfit().closed(),
        });
        let digest = &file.sources.digest;
        let revision = self.stored.as_ref().map(|stored| format!("{digest}.{}", stored.revision));
        Some(Snapshot {
            router: Erased::new(router),
            platform: self.platform(),
            server_settings: file.server_settings.clone(),
            verifier: file.verifier.clone(),
            secrets: file.environment.secrets.clone(),
            revision: revision.as_ref().unwrap_or(digest).as_str().into(),
            candidate,
            unfit: self.unfit().clone(),
            vault_renewal: None,
        })
    }
}

fn note_faults_of_store(unfit: &mut Unfit, earlier: &Contents, stored: &Contents) {
    unfit.remove(&Subject::Store);
    if stored.version.is_lost {
        unfit.insert(Subject::Store, Misfit { paths: vec![None], ..Misfit::default() });
    }
    earlier.unknown.iter().for_each(|path| unfit.remove(&Subject::Unknown(path.clone())));
    for path in &stored.unknown {
        let error = Location::new(path.clone(), 0).error(
            "the store has this unknown key",
            "remove it with `etcdctl`, or upgrade ezauthz",
        );
        unfit.insert(Subject::Unknown(path.clone()), Misfit::new(vec![error]));
    }
}
