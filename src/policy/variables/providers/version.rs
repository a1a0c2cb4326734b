//! The result of one read of a secret, and the check that several results are consistent.

use crate::base::cache::Key;
use crate::base::secret::Secret;
use crate::policy::variables::source::{LoadError, SecretLocation, Source, not_blank};
use std::collections::HashMap;
use tokio::time::Instant;

/// Digests of something that can change between reads, such as a symbolic link, and of the state in
/// which one read found it.
type Mark = (Key, Key);

/// A snapshot of all of a secret's fields.
pub struct Version {
    /// A time at or before the start of the read.
    pub asked: Instant,
    /// A file or an SSM parameter has one field, named `""`. A value that is not text is `None`.
    fields: HashMap<String, Option<Secret>>,
    marks: Vec<Mark>,
}

impl Version {
    pub fn new(
        location: SecretLocation<'_>,
        asked: Instant,
        fields: impl IntoIterator<Item = (String, Option<Secret>)>,
    ) -> Self {
        let version = Self { asked, fields: fields.into_iter().collect(), marks: Vec::new() };
        version.marked(&location, &asked)
    }

    /// Records the state of `subject` at this read. Reads that saw it in different states are never
    /// combined in one request.
    pub fn marked(mut self, subject: &impl std::fmt::Debug, state: &impl std::fmt::Debug) -> Self {
        self.marks.push((Key::of(&format!("{subject:?}")), Key::of(&format!("{state:?}"))));
        self
    }

    pub fn bytes(&self) -> usize {
        let field = |(name, value): (&String, &Option<Secret>)| {
            64 + name.len() + value.as_ref().map_or(0, |value| value.expose().len())
        };
        self.fields.iter().map(field).sum::<usize>() + size_of_val(self.marks.as_slice())
    }

    pub fn value(&self, source: &Source) -> Result<Secret, LoadError> {
        let field = |name: &str| self.fields.get(name).cloned();
        let value = match source {
            Source::Kubernetes { secret, key } => {
                let wrong = |what| format!("key `{key}` of the secret `{}` {what}", secret.name);
                let value = field(key).ok_or_else(|| LoadError::absent(wrong("does not exist")))?;
                value.ok_or_else(|| LoadError::new(wrong("is not text; store it in base64")))
            }
            Source::Vault { path, field: name } => field(name).flatten().ok_or_else(|| {
                LoadError::absent(format!("Vault's secret `{path}` has no field `{name}`"))
            }),
            Source::Literal(_) | Source::Env(_) | Source::File(_) | Source::Ssm(_) => {
                Ok(field("").flatten().unwrap_or_else(|| Secret::new("")))
            }
        };
        not_blank(value?, source)
    }
}

/// The state of each subject across one request's versions. `None` where two versions disagree.
#[derive(Default)]
pub struct Marks(HashMap<Key, Option<Key>>);

impl Marks {
    pub fn add(&mut self, version: &Version) {
        for (subject, state) in &version.marks {
            self.0.entry(*subject).or_insert(Some(*state)).take_if(|seen| seen != state);
        }
    }

    /// Whether `version` is consistent with every version added so far.
    pub fn agree_with(&self, version: &Version) -> bool {
        version.marks.iter().all(|(subject, _)| self.0.get(subject) != Some(&None))
    }
}
