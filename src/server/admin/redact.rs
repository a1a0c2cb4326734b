//! Redacts, in Admin API responses, text that is or may become a variable's value.

use crate::base::redact::MASK;
use crate::base::secret::Secret;
use crate::control::writer::View;
use crate::secrets::redact_settings::is_secret_setting;
use regex::{Captures, Regex};
use std::sync::LazyLock;

/// A shorter secret is redacted only where it is the whole string, not a substring.
const MIN_PART_BYTES: usize = 6;

pub struct Hidden<'a> {
    view: &'a View,
    values: Vec<Secret>,
}

/// Rewrites a module's string literals. `change` gets each one's source text and decoded value.
fn map_literals(rego: &str, mut change: impl FnMut(&str, &str) -> Option<String>) -> String {
    // The pattern matches comments too, so that a quote inside one starts no string.
    static TOKENS: LazyLock<Option<Regex>> =
        LazyLock::new(|| Regex::new(r#"#[^\n]*|"(?:[^"\\\n]|\\.)*"|`[^`]*`"#).ok());
    let replace = |found: &Captures<'_>| {
        let written = found.get_match().as_str();
        let raw = written.strip_prefix('`').map(|text| text.trim_end_matches('`').to_owned());
        let text = raw.or_else(|| serde_json::from_str(written).ok());
        text.and_then(|text| change(written, &text)).unwrap_or_else(|| written.to_owned())
    };
    TOKENS.as_ref().map(|tokens| tokens.replace_all(rego, replace).into_owned()).unwrap_or_default()
}

impl<'a> Hidden<'a> {
    pub fn of(view: &'a View) -> Self {
        Self { view, values: view.compiled.values_at_hand() }
    }

    /// Whether `text` contains a secret variable's value of at least `MIN_PART_BYTES`.
    fn quotes_a_value(&self, text: &str) -> bool {
        self.values
            .iter()
            .map(|value| value.expose().trim())
            .any(|value| value.len() >= MIN_PART_BYTES && text.contains(value))
    }

    fn covers(&self, text: &str) -> bool {
        let policy = self.view.compiled.policies.variables.as_ref();
        let is_value = |value: &Secret| !text.is_empty() && value.expose().trim() == text;
        policy.is_some_and(|policy| policy.secret_inputs().has_text(text))
            || self.values.iter().any(is_value)
            || self.quotes_a_value(text)
    }

    /// Whether to redact `text` at `path` in `data` or in a rule's result. A
    /// [`crate::masks::Test`].
    pub fn in_data(&self, path: &[&str], text: &str) -> bool {
        let policy = self.view.compiled.policies.variables.as_ref();
        match path {
            [] => self.quotes_a_value(text),
            _ => {
                policy.map(|policy| policy.secret_inputs()).is_some_and(|secret_inputs| {
                    secret_inputs.has_path(path) || secret_inputs.is_quoted_in(text)
                }) || self.covers(text)
            }
        }
    }

    /// Whether to redact `text` at `path` in an APISIX object.
    pub fn in_object(&self, path: &[&str], text: &str) -> bool {
        is_secret_setting(path, text)
            || (!matches!(path, ["id" | "username"]) && self.quotes_a_value(text))
    }

    pub fn mask_module(&self, rego: &str) -> String {
        let masked = map_literals(rego, |_, text| self.covers(text).then(|| format!("\"{MASK}\"")));
        // Any secret that remains is in a comment.
        let values = self
            .values
            .iter()
            .map(|value| value.expose().trim())
            .filter(|value| value.len() >= MIN_PART_BYTES);
        values.fold(masked, |text, value| text.replace(value, MASK))
    }

    /// Replaces the masks in `sent` with the redacted literals of `stored`, in order. `None` if
    /// `sent` has masks, but not as many as a read of `stored` shows.
    pub fn restore_module(&self, sent: &str, stored: &str) -> Option<String> {
        let mut kept = Vec::new();
        map_literals(stored, |written, text| {
            kept.extend((text == MASK || self.covers(text)).then(|| written.to_owned()));
            None
        });
        let (mut masks, has_secrets) = (0, kept.iter().any(|written| !written.contains(MASK)));
        let restored = map_literals(sent, |_, text| {
            masks += usize::from(text == MASK);
            kept.get(masks.checked_sub(1)?).filter(|_| text == MASK).cloned()
        });
        match masks {
            _ if !has_secrets => Some(sent.to_owned()),
            0 => Some(restored),
            _ => Some(restored).filter(|_| masks == kept.len()),
        }
    }
}
