//! `variables`, `policy` and `policy_files`.

use super::Purpose;
use super::file::{File, Loader};
use super::policy_files::{PolicyFiles, parse_document};
use super::settings::{ProviderSettings, Settings, VariableSettings};
use super::values::TextOr;
use crate::diagnostic::{Diagnostics, Place};
use crate::plugins::opa::Library;
use crate::rego::{self, Data, Value};
use crate::secret::Secret;
use crate::store::{Collection, Contents};
use crate::token::Verifier;
use crate::variables::{Compiled, Configured, Parts, Source, VariablePolicy};
use serde::{Deserialize, Serialize};
use std::sync::{Arc, Mutex};

/// How many hex digits of the files' digest name a revision.
const REVISION_DIGITS: usize = 12;

/// What the files give the policies.
pub struct PolicySources {
    parts: Parts,
    /// Of the configuration file and the policy files.
    pub digest: String,
}

/// A Rego module, as the store has it.
#[derive(Deserialize, Serialize)]
pub struct Module {
    pub raw: String,
}

#[derive(Clone)]
pub struct Policies {
    /// `None` if it has an error.
    pub variables: Option<Arc<VariablePolicy>>,
    pub library: Arc<Mutex<Library>>,
    /// Of the files and the store.
    pub data: Value,
}

impl super::Assembly {
    pub fn file_modules(&self) -> &[rego::Source] {
        &self.file.sources.parts.modules
    }

    pub fn file_data(&self) -> Value {
        self.file.sources.parts.data.clone().into_value()
    }

    /// The values of the variables that no provider has to be asked for.
    pub fn values_at_hand(&self) -> Vec<Secret> {
        let policy = self.policies.variables.iter();
        policy.flat_map(|policy| policy.values_at_hand(&self.file.environment.variables)).collect()
    }
}

impl File {
    /// Stored modules and data join those of `policy_files`.
    pub(super) fn compile_policies(&self, stored: &Contents, found: &mut Diagnostics) -> Policies {
        let mut parts = self.sources.parts.clone();
        for (key, entry) in stored.under(Collection::Policies.key("")) {
            match serde_json::from_str(&entry.json) {
                Ok(Module { raw }) => {
                    parts.modules.push(rego::Source::file(&key.to_string(), &raw))
                }
                Err(_) => found.push(
                    Place::new(key.to_string(), 0).error("this is not a module", "write it again"),
                ),
            }
        }
        add_stored_data(&mut parts.data, stored, found);
        let data = parts.data.clone().into_value();
        let library = Arc::new(Library::new(parts.modules.clone(), data.clone()).into());
        let Compiled { policy, injects } = VariablePolicy::compile(parts, found);
        self.exposure.iter().filter(|_| injects).for_each(|error| found.push(error.clone()));
        Policies { variables: policy.map(Arc::new), library, data }
    }
}

fn add_stored_data(data: &mut Data, stored: &Contents, found: &mut Diagnostics) {
    for (key, entry) in stored.under(Collection::Data.key("")) {
        let name = key.to_string();
        let added = parse_document(&name, &entry.json, true).and_then(|document| {
            data.add(&[key.id.to_string()], document).map_err(|path| {
                Place::new(name.as_str(), 0).error(
                    format!("`{path}` comes from `policy_files`, so it is read-only here"),
                    "edit that file, or write beside it",
                )
            })
        });
        added.unwrap_or_else(|error| found.push(error));
    }
}

impl Loader<'_> {
    pub(super) fn policy_sources(
        &mut self,
        settings: &mut Settings,
        verifier: &Verifier,
        file_text: &str,
    ) -> PolicySources {
        // From the document, so that a variable with an error is not also reported as unknown.
        let variables = self.document.keys("variables").into_iter().map(|(name, place)| {
            let entry =
                settings.variables.remove(&name).unwrap_or(Some(TextOr::Text(String::new())));
            self.variable(name, place, entry)
        });
        let variables = variables.collect();

        let mut files = PolicyFiles::new(Some(self.path), self.files, self.found);
        for (index, path) in settings.policy_files.0.iter().enumerate() {
            let path = self.folder.join(path);
            files.add(
                &path,
                &[],
                path.join(".manifest").is_file(),
                &self.document.place(&["policy_files", &index.to_string()]),
            );
        }
        let PolicyFiles { modules, data, mut digest, .. } = files;
        digest.update(file_text.as_bytes());
        let mut digest = hex::encode(digest.finish().as_ref());
        digest.truncate(REVISION_DIGITS);
        let name = self.path.display().to_string();
        let policy = settings.policy.as_ref().map(|text| {
            rego::Source::embedded(
                &name,
                text,
                self.document
                    .root()
                    .get("policy")
                    .map(|part| part.lines_in(file_text))
                    .unwrap_or_default(),
            )
        });
        let parts = Parts {
            policy,
            modules,
            data,
            variables,
            issuers: super::issuers::describe(settings, verifier),
            traced: self.environment.purpose == Purpose::Explaining,
            bound_to_routes: super::routes::list_their_variables(&self.document.root()),
        };
        PolicySources { parts, digest }
    }

    fn variable(
        &mut self,
        name: String,
        place: Place,
        entry: Option<TextOr<VariableSettings>>,
    ) -> Configured {
        let settings = match entry {
            Some(TextOr::Map(settings)) => settings,
            Some(TextOr::Text(text)) => {
                VariableSettings { value: Some(TextOr::Text(text)), ..VariableSettings::default() }
            }
            None => VariableSettings::default(),
        };
        let source = match settings.value {
            Some(TextOr::Text(text)) => Some(Source::Literal(Secret::new(text))),
            Some(TextOr::Map(provider)) => self.source(&name, provider),
            None => None,
        };
        let hosts = settings.hosts.map(|hosts| hosts.0.into_iter().map(|host| host.0).collect());
        let header = settings.header.map(|header| header.0);
        Configured {
            name,
            place,
            source,
            cache_ttl: settings.cache_ttl.and_then(|ttl| ttl.0.0),
            export: settings.export,
            redact: settings.redact,
            header,
            hosts,
        }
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
