//! Masks, in an explanation, whatever is or may become a variable's value. The viewer's key can ask
//! `why`, and a rule may share its data with a definition.

use crate::base::redact::{Mask, Verbatim};
use crate::base::secret::{MASK, Secret};
use crate::config::{CompiledConfig, KnownSecrets};
use crate::model::decision::Step;
use crate::rego::{Finding, Value, value};

/// Secrets that are at least this long are also searched for in their encodings, up to this many.
const MIN_ENCODED_BYTES: usize = 8;
const MAX_ENCODED: usize = 256;

pub struct SecretFilter<'a> {
    known: KnownSecrets<'a>,
    referenced: Verbatim,
    encoded: Mask,
}

impl<'a> SecretFilter<'a> {
    /// `referenced` has the values that the configuration takes from the environment.
    pub fn new(compiled: &'a CompiledConfig, referenced: Vec<Secret>) -> Self {
        let (known, mut encoded) = (KnownSecrets::of(compiled), Mask::default());
        let texts = referenced.iter().map(|secret| &**secret.expose()).chain(known.texts());
        let texts = texts.filter(|text| text.len() >= MIN_ENCODED_BYTES);
        texts.take(MAX_ENCODED).for_each(|text| encoded.add(text));
        Self { known, referenced: Verbatim(referenced), encoded }
    }

    pub fn apply(&self, step: &mut Step) {
        step.findings.iter_mut().for_each(|finding| self.mask(finding));
        step.warnings.iter_mut().for_each(|warning| *warning = self.masked_text(warning));
    }

    fn mask(&self, finding: &mut Finding) {
        if self.has_secret(&finding.args) {
            let name = finding.rule.split('(').next().unwrap_or_default();
            finding.rule = format!("{name}({MASK})");
        }
        let Some(failure) = &mut finding.failed else { return };
        failure.expression = self.masked_text(&failure.expression);
        // The terms come innermost first, so those after a secret may be computed from it.
        let mut secret_terms: Vec<String> = Vec::new();
        for seen in &mut failure.values {
            let Some(whole) = &seen.whole else { continue };
            let is_derived = secret_terms.iter().any(|term| seen.term.contains(term))
                || self.masked_text(&seen.term) != seen.term;
            if self.has_secret(whole) || (is_derived && !matches!(whole, Value::Bool(_))) {
                secret_terms.push(seen.term.clone());
                seen.value = Some(MASK.to_owned());
            }
        }
        failure.values.iter_mut().for_each(|seen| seen.term = self.masked_text(&seen.term));
        failure.because.iter_mut().for_each(|cause| self.mask(cause));
    }

    fn masked_text(&self, rego: &str) -> String {
        self.referenced.apply(self.known.mask_module(rego))
    }

    /// The whole value is searched, since the text that is shown may end in the middle of a secret.
    fn has_secret(&self, whole: &Value) -> bool {
        let is_secret = |text: &str| {
            self.known.in_result(text)
                || self.referenced.is_quoted_in(text)
                || (text.len() >= MIN_ENCODED_BYTES && self.encoded.apply(text) != text)
        };
        let fields = value::fields(whole).map(|(_, field)| field);
        value::as_str(whole).is_some_and(is_secret)
            || value::items(whole).chain(fields).any(|part| self.has_secret(part))
    }
}
