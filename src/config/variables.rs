//! `variables`, `policy` and `policy_files`.

use super::Loader;
use super::policy_files::PolicyFiles;
use super::settings::{ProviderSettings, Settings, VariableSettings};
use super::values::TextOr;
use crate::diagnostic::Place;
use crate::plugins::opa::Library;
use crate::rego;
use crate::secret::Secret;
use crate::token::Verifier;
use crate::variables::{Compiled, Configured, Parts, Source, VariablePolicy};

impl Loader<'_> {
    pub(super) fn policy(
        &mut self,
        settings: &mut Settings,
        verifier: &Verifier,
    ) -> (Compiled, Library) {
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
        let PolicyFiles { modules, data, .. } = files;
        let name = self.path.display().to_string();
        let policy = settings.policy.as_ref().map(|text| {
            rego::Source::embedded(
                &name,
                text,
                self.document
                    .root()
                    .get("policy")
                    .map(|part| part.lines_in(self.text))
                    .unwrap_or_default(),
            )
        });
        let library = Library::new(modules.clone(), data.clone().into_value());
        let parts = Parts {
            policy,
            modules,
            data,
            variables,
            issuers: super::issuers::describe(settings, verifier),
            traced: self.environment.traced,
            bound_to_routes: super::routes::list_their_variables(&self.document.root()),
        };
        (VariablePolicy::compile(parts, self.found), library)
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
