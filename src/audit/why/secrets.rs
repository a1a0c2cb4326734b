//! Masks, in an explanation, whatever is or may become a variable's value. The viewer's key can ask
//! `why`, and a rule may share its data with a definition.

use crate::base::redact::detect::is_secret_name;
use crate::base::redact::{Mask, Verbatim, mask_rego};
use crate::base::secret::{MASK, Secret};
use crate::config::{CompiledConfig, KnownSecrets};
use crate::model::decision::Step;
use crate::rego::{Finding, Line, Value, value};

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
        let origins = &finding.origins_of_args;
        if let Some((name, _)) = finding.rule.split_once('(')
            && (origins.has_credential
                || self.known.reach(origins)
                || self.has_secret(&finding.args))
        {
            finding.rule = format!("{name}({MASK})");
        }
        finding.passed.iter_mut().for_each(|line| self.mask_line(line));
        if let Some(failure) = &mut finding.failed {
            self.mask_line(&mut failure.line);
            failure.because.iter_mut().for_each(|cause| self.mask(cause));
        }
    }

    fn mask_line(&self, Line { expression, values, has_credential, .. }: &mut Line) {
        // What a credential is compared with is a credential too.
        let masked = |rego: &str| {
            self.masked_text(&mask_rego(rego, |it| *has_credential && !is_secret_name(it)))
        };
        *expression = masked(expression);
        // The terms come innermost first, so those after a secret may be computed from it.
        let mut secret_terms: Vec<String> = Vec::new();
        for seen in values.iter_mut() {
            let Some(whole) = &seen.whole else { continue };
            let is_derived = *has_credential
                || self.known.reach(&seen.origins)
                || secret_terms.iter().any(|term| seen.term.contains(term))
                || masked(&seen.term) != seen.term;
            if self.has_secret(whole) || (is_derived && !matches!(whole, Value::Bool(_))) {
                secret_terms.push(seen.term.clone());
                seen.value = Some(MASK.to_owned());
            }
        }
        values.iter_mut().for_each(|seen| seen.term = masked(&seen.term));
    }

    fn masked_text(&self, rego: &str) -> String {
        self.referenced.apply(self.known.mask_module(rego))
    }

    /// The whole value is searched, since the text that is shown may end in the middle of a secret.
    fn has_secret(&self, whole: &Value) -> bool {
        let is_secret = |text: &str| {
            self.known.in_input(text)
                || self.referenced.is_quoted_in(text)
                || (text.len() >= MIN_ENCODED_BYTES && self.encoded.apply(text) != text)
        };
        let fields = value::fields(whole).map(|(_, field)| field);
        value::as_str(whole).is_some_and(is_secret)
            || value::items(whole).chain(fields).any(|part| self.has_secret(part))
    }
}
