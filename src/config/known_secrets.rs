//! Says which text in the Admin API's responses is, or may become, a variable's value.

use super::compiled::CompiledConfig;
use crate::base::redact::{Verbatim, mask_rego};
use crate::rego::{Origins, SecretInputs};
use crate::secrets::redact_settings::is_secret_setting;

pub struct KnownSecrets<'a> {
    /// The data and the literals that feed definitions. `None` without a variables policy.
    inputs: Option<&'a SecretInputs>,
    values: Verbatim,
}

impl<'a> KnownSecrets<'a> {
    pub fn of(compiled: &'a CompiledConfig) -> Self {
        let inputs = compiled.policies.variables.as_ref().map(|it| it.secret_inputs());
        Self { inputs, values: Verbatim(compiled.values_at_hand()) }
    }

    /// Whether to mask a string literal of a module.
    pub fn in_module(&self, text: &str) -> bool {
        self.inputs.is_some_and(|it| it.has_text(text)) || self.values.shows_in(text)
    }

    /// Whether to mask `text` at `path` in `data` or in a rule's result.
    pub fn in_data(&self, path: &[&str], text: &str) -> bool {
        if path.is_empty() {
            return self.values.is_quoted_in(text);
        }
        self.inputs.is_some_and(|it| it.has_path(path) || it.is_quoted_in(text))
            || self.in_module(text)
    }

    /// Whether to mask a value with these origins.
    pub fn reach(&self, origins: &Origins) -> bool {
        self.inputs.is_some_and(|it| it.reach(origins))
    }

    /// Whether to mask `text`, which is not known to come from a secret. A short text that is also
    /// in the data, such as the name of a plan, is then no secret.
    pub fn in_input(&self, text: &str) -> bool {
        self.inputs.is_some_and(|it| it.is_quoted_in(text)) || self.values.shows_in(text)
    }

    pub fn texts(&self) -> impl Iterator<Item = &str> {
        let values = self.values.0.iter().map(|value| &**value.expose());
        values.chain(self.inputs.into_iter().flat_map(SecretInputs::texts))
    }

    /// Whether to mask `text` at `path` in an APISIX object.
    pub fn in_object(&self, path: &[&str], text: &str) -> bool {
        is_secret_setting(path, text)
            || (!matches!(path, ["id" | "username"]) && self.values.is_quoted_in(text))
    }

    /// Masks a module's literals, and then any value that remains, which is in a comment.
    pub fn mask_module(&self, rego: &str) -> String {
        self.values.apply(mask_rego(rego, |text| self.in_module(text)))
    }
}
