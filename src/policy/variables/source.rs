//! Where a variable's value comes from, and why loading it can fail.

use crate::base::redact::shown_path;
use crate::base::secret::Secret;
use crate::clients::kubernetes::SecretName;
use crate::clients::service::ServiceError;
use std::path::{Path, PathBuf};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Source {
    Literal(Secret),
    Env(String),
    File(PathBuf),
    Ssm(String),
    Kubernetes { secret: SecretName, key: String },
    Vault { path: String, field: String },
}

/// The unit that a store reads: a whole secret, whichever of its fields is wanted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum SecretLocation<'a> {
    File(&'a Path),
    Ssm(&'a str),
    Kubernetes(&'a SecretName),
    Vault(&'a str),
}

impl SecretLocation<'_> {
    pub fn store(self) -> &'static str {
        match self {
            Self::File(_) => "the file system",
            Self::Ssm(_) => "AWS SSM",
            Self::Kubernetes(_) => "the Kubernetes API server",
            Self::Vault(_) => "Vault",
        }
    }
}

/// The constructors' errors tell the user how to correct the setting.
impl Source {
    /// The secret to read. `None` for a literal or an environment variable, which need no store.
    pub(super) fn location(&self) -> Option<SecretLocation<'_>> {
        match self {
            Self::Literal(_) | Self::Env(_) => None,
            Self::File(path) => Some(SecretLocation::File(path)),
            Self::Ssm(name) => Some(SecretLocation::Ssm(name)),
            Self::Kubernetes { secret, .. } => Some(SecretLocation::Kubernetes(secret)),
            Self::Vault { path, .. } => Some(SecretLocation::Vault(path)),
        }
    }

    /// The provider's name in the metrics. `None` if no call is needed.
    pub fn provider(&self) -> Option<&'static str> {
        self.location().map(|location| match location {
            SecretLocation::File(_) => "file",
            SecretLocation::Ssm(_) => "aws.ssm",
            SecretLocation::Kubernetes(_) => "kubernetes.secret",
            SecretLocation::Vault(_) => "vault",
        })
    }

    /// Whether one write can change both values. Files can, through a symbolic link.
    pub(super) fn may_share_version(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::File(_), Self::File(_)) => true,
            (Self::Kubernetes { secret: one, .. }, Self::Kubernetes { secret: other, .. }) => {
                one.name == other.name
            }
            _ => self == other || self.location().is_some_and(|it| Some(it) == other.location()),
        }
    }

    pub fn env(name: &str) -> Result<Self, &'static str> {
        if name.is_empty() || name.contains(['=', '\0']) {
            return Err("give the environment variable's name");
        }
        Ok(Self::Env(name.to_owned()))
    }

    pub fn ssm(name: &str) -> Result<Self, &'static str> {
        let name = name.trim();
        let is_allowed = |c: char| c.is_ascii_alphanumeric() || "_.-/:+=@".contains(c);
        if !(1..=2048).contains(&name.len()) || !name.chars().all(is_allowed) {
            return Err("give the parameter's name or ARN, such as `/prod/db/password`");
        }
        Ok(Self::Ssm(name.to_owned()))
    }

    pub fn kubernetes(id: &str) -> Result<Self, &'static str> {
        let parts: Vec<&str> = id.trim().split('/').collect();
        let (namespace, name, key) = match parts[..] {
            [name, key] if are_names(&parts) => (None, name, key),
            [namespace, name, key] if are_names(&parts) => (Some(namespace.to_owned()), name, key),
            _ => return Err("write `secret/key` or `namespace/secret/key`"),
        };
        let secret = SecretName { namespace, name: name.to_owned() };
        Ok(Self::Kubernetes { secret, key: key.to_owned() })
    }

    pub fn vault(id: &str) -> Result<Self, &'static str> {
        const REMEDY: &str = "write `mount/path#field`, with no space before the `#`";
        let (path, field) = id.trim().trim_start_matches('/').split_once('#').ok_or(REMEDY)?;
        let parts: Vec<&str> = path.split('/').collect();
        if field.is_empty() || parts.len() < 2 || !are_names(&parts) {
            return Err(REMEDY);
        }
        Ok(Self::Vault { path: path.to_owned(), field: field.to_owned() })
    }
}

fn are_names(parts: &[&str]) -> bool {
    parts.iter().all(|part| !matches!(*part, "" | "." | "..") && part.trim() == *part)
}

/// Why a variable could not be loaded. Never contains any part of the value.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{cause}")]
pub struct LoadError {
    cause: String,
    /// Whether the store has answered that it has no such value.
    pub is_absence: bool,
}

impl LoadError {
    pub fn new(cause: impl Into<String>) -> Self {
        Self { cause: cause.into(), is_absence: false }
    }

    pub fn absent(cause: String) -> Self {
        Self { cause, is_absence: true }
    }
}

impl From<ServiceError> for LoadError {
    fn from(error: ServiceError) -> Self {
        Self::new(error.0)
    }
}

/// Rejects a blank value, which means that the secret was lost or has not been set yet. Only a
/// literal can be empty on purpose.
pub fn not_blank(value: Secret, source: &Source) -> Result<Secret, LoadError> {
    let cause = match source {
        Source::Literal(_) => return Ok(value),
        _ if !value.expose().trim().is_empty() => return Ok(value),
        Source::Env(name) => format!("the environment variable {name} is unset or blank"),
        Source::File(path) => {
            format!("{} is empty or blank", shown_path(path))
        }
        _ => {
            let store = source.location().map_or("its store", SecretLocation::store);
            format!("its value in {store} is empty or blank")
        }
    };
    Err(LoadError::absent(format!(
        "{cause}; give it a value, or write `value: \"\"` for an empty one"
    )))
}
