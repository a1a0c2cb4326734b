//! Loads `variables`, `policy` and `policy_files`: the policies' inputs.

use super::loader::Loader;
use super::policy_files::{PolicyFiles, is_archive};
use super::settings::{FormSettings, ProviderSettings, Settings, VariableSettings};
use crate::base::diagnostic::Location;
use crate::base::format::setting_types::TextOr;
use crate::base::format::yaml::Fragment;
use crate::base::secret::Secret;
use crate::clients::aws::ssm;
use crate::config::environment::Purpose;
use crate::policy::variables::{
    Configured, Family, Form, LintContext, Names, Parts, Placement, Provider, Source,
};
use crate::rego;
use crate::token::Verifier;
use std::path::{Path, PathBuf};
use std::time::Duration;

/// How many hex digits of the files' digest go into a revision.
const REVISION_DIGITS: usize = 12;
const PLUGIN_OWNERS: [&str; 4] = ["routes", "services", "plugin_configs", "global_rules"];

/// The policies' inputs that come from files, as opposed to the store.
pub struct PolicySources {
    pub parts: Parts,
    /// A digest of the configuration file and the policy files.
    pub digest: String,
}

/// The settings of each `ezoidc` plugin in the file's top-level `lists`.
pub fn ezoidc_plugins(root: &Fragment, lists: &[&str]) -> impl Iterator<Item = Fragment> {
    let lists = lists.iter().filter_map(|key| root.get(key));
    let objects = lists.flat_map(|list| list.children().collect::<Vec<_>>());
    objects.filter_map(|object| object.get("plugins")?.get("ezoidc"))
}

/// Whether a value looks like a reference. `${NAME}` counts only as the whole value: inside other
/// text, it may be meant for a shell.
fn resembles_reference(value: &str) -> bool {
    let value = value.trim().to_lowercase();
    let name = value.strip_prefix("${").and_then(|rest| rest.strip_suffix('}'));
    let is_name = |name: &str| name.chars().all(|c| c.is_ascii_alphanumeric() || "_{}".contains(c));
    value.contains("$env://")
        || value.contains("$secret://")
        || value.starts_with("$env:")
        || name.is_some_and(is_name)
}

impl Loader<'_> {
    pub(super) fn policy_sources(
        &mut self,
        settings: &mut Settings,
        verifier: &Verifier,
        file_text: &str,
        has_store: bool,
    ) -> PolicySources {
        // Take the names from the document, so that an invalid variable is not also reported as
        // unknown.
        let variables = self.document.keys("variables").into_iter().map(|(name, location)| {
            let entry =
                settings.variables.remove(&name).unwrap_or(Some(TextOr::Text(String::new())));
            self.variable(name, location, entry)
        });
        let (mut variables, ttls): (Vec<Configured>, Vec<_>) = variables.unzip();
        let cached = variables.iter().zip(ttls).map(|(one, ttl)| one.source.as_ref().zip(ttl));
        let caching = self.environment.cache_keys.renew_variables(cached);
        let text = settings.policy.as_deref().unwrap_or_default();
        if self.environment.purpose == Purpose::Serving
            && self.environment.cache_keys.renew_calls(text)
        {
            self.environment.resources.clear_call_caches();
        }
        variables.iter_mut().zip(caching).for_each(|(one, caching)| one.caching = caching);

        let mut files = PolicyFiles::new(Some(self.path), self.files, self.diagnostics);
        for (index, path) in settings.policy_files.0.iter().enumerate() {
            let path = self.folder.join(path);
            let location = self.document.location(&["policy_files", &index.to_string()]);
            files.add(&path, &[], path.join(".manifest").is_file(), &location);
        }
        let PolicyFiles { modules, data, mut digest, .. } = files;
        digest.update(file_text.as_bytes());
        let mut digest = hex::encode(digest.finish().as_ref());
        digest.truncate(REVISION_DIGITS);
        let name = self.path.display().to_string();
        let policy = settings.policy.as_ref().map(|text| {
            let lines = self.document.root().get("policy").map(|part| part.lines_in(file_text));
            rego::Source::embedded(&name, text, lines.unwrap_or_default())
        });
        let parts = Parts {
            policy,
            modules,
            data,
            variables,
            issuers: super::issuers::describe(settings, verifier),
            traced: self.environment.purpose == Purpose::Explaining,
            lint_context: self.lint_context(settings, has_store),
        };
        PolicySources { parts, digest }
    }

    fn lint_context(&self, settings: &Settings, has_store: bool) -> LintContext {
        let root = self.document.root();
        let lists: Vec<Option<Fragment>> =
            ezoidc_plugins(&root, &PLUGIN_OWNERS).map(|plugin| plugin.get("variables")).collect();
        let is_bundle =
            |path: &PathBuf| is_archive(path) || self.folder.join(path).join(".manifest").is_file();
        LintContext {
            bound_to_routes: root.has("routes") && lists.iter().all(Option::is_some),
            listed: Names::Only(lists.iter().flatten().flat_map(Fragment::texts).collect()),
            may_gain_routes: has_store && root.has("routes"),
            may_gain_data: has_store || settings.policy_files.0.iter().any(is_bundle),
        }
    }

    /// Loads one variable. Its `cache_ttl` is returned separately.
    fn variable(
        &mut self,
        name: String,
        location: Location,
        entry: Option<TextOr<VariableSettings>>,
    ) -> (Configured, Option<Duration>) {
        let settings = match entry {
            Some(TextOr::Map(settings)) => settings,
            Some(TextOr::Text(text)) => {
                VariableSettings { value: Some(TextOr::Text(text)), ..VariableSettings::default() }
            }
            None => VariableSettings::default(),
        };
        let mut family = None;
        let source = match settings.value {
            Some(TextOr::Text(text)) => {
                if resembles_reference(&text) {
                    self.diagnostics.push(location.error(
                        format!("`{name}` would be this text itself, since a variable takes no references"),
                        "write `value: {env: NAME}` or `value: {vault: MOUNT/PATH#FIELD}`; for the text itself, `value: {string: TEXT}`",
                    ));
                }
                Some(Source::Literal(Secret::new(text)))
            }
            Some(TextOr::Map(provider)) => {
                self.check_parameter(&name, provider.ssm.as_deref());
                match self.family(&name, &provider, settings.export.as_deref(), &location) {
                    Ok(None) => self.source(&name, provider),
                    Ok(Some(found)) => family.insert(found).sample().ok(),
                    Err((message, remedy)) => {
                        self.diagnostics.push(location.error(message, remedy));
                        // An empty variable takes its place, so that the mistake is reported once.
                        return self.variable(name, location, Some(TextOr::Text(String::new())));
                    }
                }
            }
            None => None,
        };
        let hosts = settings.hosts.map(|hosts| hosts.0.into_iter().map(|host| host.0.0).collect());
        let header = settings.header.map(|header| header.0);
        let form = settings.form.and_then(|form| self.form(&name, form));
        let VariableSettings { export, redact, scrub, .. } = settings;
        let export = family.as_ref().map_or(export, Family::sample_export);
        let placement = Placement { header, form, hosts, scrub };
        (
            Configured { name, location, source, caching: None, export, redact, placement, family },
            settings.cache_ttl.and_then(|ttl| ttl.0.0),
        )
    }

    /// `None` for an ordinary variable. The error is a message and a remedy.
    fn family(
        &mut self,
        name: &str,
        provider: &ProviderSettings,
        export: Option<&str>,
        location: &Location,
    ) -> Result<Option<Family>, (String, String)> {
        let ProviderSettings { string: None, env, file, ssm, kubernetes, vault } = provider else {
            return Ok(None);
        };
        let given = [
            (Provider::Env, env.as_deref()),
            (Provider::File, file.as_deref().and_then(Path::to_str)),
            (Provider::Ssm, ssm.as_deref()),
            (Provider::Kubernetes, kubernetes.as_deref()),
            (Provider::Vault, vault.as_deref()),
        ];
        let mut given = given.into_iter().filter_map(|(provider, id)| Some((provider, id?)));
        let (Some((provider, id)), None) = (given.next(), given.next()) else { return Ok(None) };
        let family = Family::parse(name, (provider, id), export, location)?;
        if family.is_none() && (Family::has_part(name) || Family::has_part(id)) {
            self.diagnostics.push(location.warning(
                format!("`{name}` is no family: only one of its name and id has a `{{part}}`"),
                "give the name and the id the same parts",
            ));
        }
        Ok(family)
    }

    fn check_parameter(&mut self, name: &str, id: Option<&str>) {
        if let Some(id) = id.map(str::trim).filter(|id| ssm::lacks_first_slash(id)) {
            let message =
                format!("AWS refuses the parameter of `{name}`: it has a `/`, but not first");
            self.warn(&["variables", name, "value"], message, &format!("write `/{id}`"));
        }
    }

    fn form(&mut self, name: &str, settings: TextOr<FormSettings>) -> Option<Form> {
        let form = match settings {
            TextOr::Text(word) => Form::named(&word),
            TextOr::Map(FormSettings { basic: Some(user), query: None }) => Form::basic(&user),
            TextOr::Map(FormSettings { basic: None, query: Some(query) }) => Form::query(&query),
            TextOr::Map(_) => Err(Form::REMEDY),
        };
        let message = || format!("`as` of `{name}` is not usable");
        form.map_err(|remedy| self.error(&["variables", name, "as"], message(), remedy)).ok()
    }

    fn source(&mut self, name: &str, provider: ProviderSettings) -> Option<Source> {
        let ProviderSettings { string, env, file, ssm, kubernetes, vault } = provider;
        let given = [
            ("string", string.map(|text| Ok(Source::Literal(Secret::new(text))))),
            ("env", env.as_deref().map(Source::env)),
            ("file", file.map(Source::File).map(Ok)),
            ("aws.ssm", ssm.as_deref().map(Source::ssm)),
            ("kubernetes.secret", kubernetes.as_deref().map(Source::kubernetes)),
            ("vault", vault.as_deref().map(Source::vault)),
        ];
        let mut given = given.into_iter().filter_map(|(key, source)| Some((key, source?)));
        let (message, remedy) = match (given.next()?, given.next()) {
            ((_, Ok(source)), None) => return Some(source),
            ((key, Err(remedy)), None) => (format!("`{key}` of `{name}` is not a name"), remedy),
            (_, Some(_)) => (format!("`{name}` has more than one provider"), "keep one of them"),
        };
        self.error(&["variables", name, "value"], message, remedy);
        None
    }
}
