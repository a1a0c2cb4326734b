//! The parts of a limit that depend on the request: the counter key, and templated amounts.

use super::settings::{KeyType, Settings};
use crate::base::digest::Digest;
use crate::gateway::chain::LoadContext;
use crate::gateway::expression::{Facts, RequestVariable, Template};
use crate::model::refusal::Refusal;

/// Redis scripts count in floats, which are exact up to this integer.
const LARGEST: u64 = (1 << 53) - 1;

pub struct Key {
    source: Source,
    /// The key in normalized form, so that equivalent spellings compare equal.
    pub text: String,
    /// Whether a request with no value for the key falls back to its IP address. Otherwise the rule
    /// does not apply to it.
    falls_back: bool,
}

enum Source {
    Variable(RequestVariable),
    Template(Template),
    Constant(String),
}

impl Key {
    pub fn of_plugin(
        settings: &Settings,
        default: Option<&str>,
        loading: &mut LoadContext<'_>,
    ) -> Option<Self> {
        let Some(text) = settings.key.as_deref().or(default) else {
            return loading.fail(
                "",
                format!("`{}` has no `key`", loading.fragment.key()),
                "add one, such as `remote_addr` or `consumer_name`",
            );
        };
        let name = text.strip_prefix('$').unwrap_or(text);
        let (source, text) = match settings.key_type {
            KeyType::Var if name.contains(['$', ' ']) => {
                (Err("set `key_type: var_combination` for a template".to_owned()), name)
            }
            KeyType::Var => (RequestVariable::parse(name).map(Source::Variable), name),
            KeyType::VarCombination => (Template::parse(text).map(Source::Template), text),
            KeyType::Constant => (Ok(Source::Constant(text.to_owned())), text),
        };
        if matches!(&source, Ok(Source::Template(template)) if template.is_constant()) {
            loading.warn(
                "key",
                "`key` has no variable, so requests are counted by address",
                "write `$name`, or set `key_type: constant`",
            );
        }
        match source {
            Ok(source) => Some(Self { source, text: text.to_owned(), falls_back: true }),
            Err(remedy) => loading.fail("key", "`key` is not valid", remedy),
        }
    }

    pub fn of_rule(text: Option<&String>, loading: &mut LoadContext<'_>) -> Option<Self> {
        let Some(text) = text else {
            let remedy = "add a template, such as `$consumer_name`";
            return loading.fail("rules", "a rule has no `key`", remedy);
        };
        let source = match Template::parse(text) {
            Err(remedy) => return loading.fail("rules", "a rule's `key` is not valid", remedy),
            Ok(template) if template.is_constant() => Source::Constant(text.clone()),
            Ok(template) => Source::Template(template),
        };
        if RequestVariable::parse(text).is_ok() {
            loading.warn(
                "rules",
                format!("a rule's `key` is the text `{text}`, so all callers share one counter"),
                format!("write `${text}`"),
            );
        }
        Some(Self { source, text: text.clone(), falls_back: false })
    }

    /// The key's `key_type`.
    pub fn kind(&self) -> &'static str {
        match self.source {
            Source::Variable(_) => "var",
            Source::Template(_) => "var_combination",
            Source::Constant(_) => "constant",
        }
    }

    /// The name of this request's counter under `rule`. `None` if the rule does not apply.
    pub fn counter(&self, rule: Digest, facts: &Facts<'_>) -> Result<Option<Digest>, Refusal> {
        let values = match &self.source {
            Source::Variable(variable) => vec![variable.text(facts)?],
            Source::Template(template) => template.values(facts)?,
            Source::Constant(text) => vec![Some(text.into())],
        };
        // The kind and each value are hashed as separate parts, so that no caller can craft a
        // collision with another's key.
        let has_value = values.iter().any(Option::is_some);
        let address = || facts.http.remote_addr.map(|address| address.to_string().into());
        let (kind, values) =
            if has_value { ("value", values) } else { ("address", vec![address()]) };
        let rule = rule.0.to_be_bytes();
        let parts = values.iter().map(|value| value.as_deref().unwrap_or_default().as_bytes());
        Ok((has_value || self.falls_back)
            .then(|| Digest::of([&rule, kind.as_bytes()].into_iter().chain(parts))))
    }
}

/// A setting that is either a fixed value or a template expanded for each request.
pub struct Amount<T> {
    source: Result<T, Template>,
    read: fn(&str) -> Option<T>,
    name: &'static str,
    /// The setting as written.
    pub text: String,
}

/// A parser of amounts, and a description of what it accepts, for error messages.
pub type Format<T> = (fn(&str) -> Option<T>, &'static str);

pub const WHOLE: Format<u64> = (whole, "a whole number");
pub const POSITIVE: Format<u64> = (positive, "a whole number above 0");

fn whole(text: &str) -> Option<u64> {
    text.trim().parse().ok().filter(|number| *number <= LARGEST)
}

pub fn positive(text: &str) -> Option<u64> {
    whole(text).filter(|number| *number > 0)
}

impl<T: Copy> Amount<T> {
    pub fn load(
        name: &'static str,
        given: Option<&String>,
        (read, wanted): Format<T>,
        loading: &mut LoadContext<'_>,
    ) -> Option<Self> {
        let at = if loading.fragment.has(name) { name } else { "rules" };
        let Some(text) = given.cloned() else {
            return loading.fail(at, format!("`{name}` is missing"), format!("give {wanted}"));
        };
        match read(&text).ok_or_else(|| Template::parse(&text)) {
            Ok(value) => Some(Self { source: Ok(value), read, name, text }),
            Err(Ok(template)) if !template.is_constant() => {
                Some(Self { source: Err(template), read, name, text })
            }
            Err(template) => loading.fail(
                at,
                format!("`{name}` is not valid"),
                template.err().unwrap_or_else(|| format!("give {wanted}, or a template")),
            ),
        }
    }

    pub fn fixed(&self) -> Option<T> {
        self.source.as_ref().ok().copied()
    }

    /// The amount for this request. The inner error, for the log, reports an unusable expansion.
    pub fn on(&self, facts: &Facts<'_>) -> Result<Result<T, String>, Refusal> {
        Ok(match &self.source {
            Ok(value) => Ok(*value),
            Err(template) => (self.read)(&template.expand(facts)?)
                .ok_or_else(|| format!("the template of `{}` gives no usable number", self.name)),
        })
    }
}
