//! Compiles the policies, from the files and the stored modules and data together.

use super::file::File;
use super::file::policy_files::parse_document;
use crate::base::diagnostic::{Diagnostics, Location};
use crate::gateway::plugins::opa::Library;
use crate::policy::variables::{Compiled, VariablePolicy};
use crate::rego::{self, Data, Value};
use crate::store::{Collection, Contents};
use serde::{Deserialize, Serialize};
use std::sync::{Arc, Mutex};

/// A Rego module in its stored form.
#[derive(Deserialize, Serialize)]
pub struct Module {
    pub raw: String,
}

#[derive(Clone)]
pub struct Policies {
    /// The compiled `policy`. `None` if it has an error.
    pub variables: Option<Arc<VariablePolicy>>,
    pub library: Arc<Mutex<Library>>,
    /// The Rego `data` document, merged from the files and the store.
    pub data: Value,
}

impl File {
    /// Compiles the policies, with the stored modules and data added to those of `policy_files`.
    pub fn compile_policies(&self, stored: &Contents, diagnostics: &mut Diagnostics) -> Policies {
        let mut parts = self.sources.parts.clone();
        for (key, entry) in stored.under(Collection::Policies.key("")) {
            match serde_json::from_str(&entry.json) {
                Ok(Module { raw }) => {
                    parts.modules.push(rego::Source::file(&key.to_string(), &raw))
                }
                Err(_) => diagnostics.push(
                    Location::new(key.to_string(), 0)
                        .error("this is not a module", "write it again"),
                ),
            }
        }
        add_stored_data(&mut parts.data, stored, diagnostics);
        let data = parts.data.clone().into_value();
        let library = Arc::new(Library::new(parts.modules.clone(), data.clone()).into());
        let Compiled { policy, injects } = VariablePolicy::compile(parts, diagnostics);
        self.exposure.iter().filter(|_| injects).for_each(|error| diagnostics.push(error.clone()));
        Policies { variables: policy.map(Arc::new), library, data }
    }
}

fn add_stored_data(data: &mut Data, stored: &Contents, diagnostics: &mut Diagnostics) {
    for (key, entry) in stored.under(Collection::Data.key("")) {
        let name = key.to_string();
        let added = parse_document(&name, &entry.json, true).and_then(|document| {
            data.add(&[key.id.to_string()], document).map_err(|path| {
                Location::new(name.as_str(), 0).error(
                    format!("`{path}` comes from `policy_files`, so it is read-only here"),
                    "edit that file, or write beside it",
                )
            })
        });
        added.unwrap_or_else(|error| diagnostics.push(error));
    }
}
