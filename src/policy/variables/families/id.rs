//! The ids that providers take: how to tell that two are the same, and where to list them.

use super::template::{Bindings, Segment, Template, is_value};
use crate::clients::kubernetes::{self, SecretName};
use crate::policy::variables::source::Source;
use std::collections::BTreeSet;
use std::path::{Component, Path, PathBuf};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Provider {
    Env,
    File,
    Ssm,
    Kubernetes,
    Vault,
}

/// A place whose entries a provider can name. `nested` asks for the entries that hold further
/// ones, in place of those that hold values.
#[derive(Debug)]
pub enum Folder {
    Environment,
    Directory { path: PathBuf, nested: bool },
    Ssm { path: String, nested: bool },
    Namespaces,
    Secrets { namespace: Option<String> },
    Keys(SecretName),
    Vault { path: String, nested: bool },
    Fields { path: String },
}

impl Provider {
    /// The error is the remedy.
    pub fn source(self, id: &str) -> Result<Source, &'static str> {
        match self {
            Self::Env => Source::env(id),
            Self::File => Ok(Source::File(id.into())),
            Self::Ssm => Source::ssm(id),
            Self::Kubernetes => Source::kubernetes(id),
            Self::Vault => Source::vault(id),
        }
    }

    /// The provider and id of a source. `None` for a literal.
    pub(super) fn of(source: &Source) -> Option<(Self, String)> {
        Some(match source {
            Source::Literal(_) => return None,
            Source::Env(name) => (Self::Env, name.clone()),
            Source::File(path) => (Self::File, path.to_string_lossy().into_owned()),
            Source::Ssm(name) => (Self::Ssm, name.clone()),
            Source::Kubernetes { secret: SecretName { namespace, name }, key } => {
                let namespace = namespace.iter().map(|it| format!("{it}/")).collect::<String>();
                (Self::Kubernetes, format!("{namespace}{name}/{key}"))
            }
            Source::Vault { path, field } => (Self::Vault, format!("{path}#{field}")),
        })
    }

    /// Removes what [`Self::source`] ignores.
    pub(super) fn trim(self, id: &str) -> &str {
        match self {
            Self::Env | Self::File => id,
            Self::Ssm | Self::Kubernetes => id.trim(),
            Self::Vault => id.trim().trim_start_matches('/'),
        }
    }

    /// Texts that stand for `id`. Two ids that have one in common may name the same value.
    pub(super) fn spellings(self, id: &str) -> BTreeSet<String> {
        match self {
            Self::File => path_spellings(Path::new(id)),
            Self::Ssm => {
                let name = id.split_once(":parameter/").map_or(id, |(_, name)| name);
                let name = name.split_once(':').map_or(name, |(name, _selector)| name);
                [name.trim_start_matches('/').to_owned()].into()
            }
            Self::Kubernetes if id.matches('/').count() == 1 => {
                [format!("{}/{id}", kubernetes::namespace_at_load())].into()
            }
            Self::Env | Self::Kubernetes | Self::Vault => [id.to_owned()].into(),
        }
    }

    /// Refuses an id whose parts could name what belongs to the server itself, such as its Vault
    /// token.
    pub(super) fn check_confined(self, id: &Template) -> Result<(), &'static str> {
        let (head, _) = id.ends();
        let mut later = id.segments().iter().skip_while(|segment| segment.part.is_none());
        match self {
            Self::Env if head.is_empty() => {
                Err("start it with fixed text, as in `TEAM_{team}`, or any variable fits")
            }
            Self::Vault if head.is_empty() => Err("start it with the mount, as in `secret/{team}`"),
            Self::File if head.trim_matches(['/', '.']).is_empty() => {
                Err("start it with a folder, as in `secrets/{team}`, or any file fits")
            }
            Self::File if later.any(|segment| segment.before == "../") => {
                Err("write the path without `..` after a part")
            }
            _ => Ok(()),
        }
    }

    /// The folder whose entries are the values of `open`, the first segment of `id` that `bindings`
    /// cannot fill. `None` if the provider cannot list it.
    pub(super) fn folder(self, id: &Template, bindings: &Bindings) -> Option<Folder> {
        let (head, open) = id.fill(bindings);
        let after = &open?.after;
        let (nested, path) = (after.ends_with('/'), head.trim_end_matches('/').to_owned());
        if self == Self::Vault {
            return match head.split_once('#') {
                Some((path, "")) => Some(Folder::Fields { path: path.to_owned() }),
                None if !head.is_empty() => Some(Folder::Vault { path, nested }),
                _ => None,
            };
        }
        // To the other providers, `#` is a part of an entry's name.
        if head.ends_with('#') || after.ends_with('#') {
            return None;
        }
        let names: Vec<&str> = head.split_terminator('/').collect();
        let secret = |namespace: Option<&str>, name: &str| {
            Folder::Keys(SecretName { namespace: namespace.map(Into::into), name: name.into() })
        };
        Some(match (self, id.segments().len(), names.as_slice()) {
            (Self::Env, 1, _) => Folder::Environment,
            (Self::File, ..) => Folder::Directory { path: Path::new(".").join(head), nested },
            (Self::Ssm, ..) if !head.starts_with("arn:") => Folder::Ssm { path, nested },
            (Self::Kubernetes, 3, []) => Folder::Namespaces,
            (Self::Kubernetes, 2, []) => Folder::Secrets { namespace: None },
            (Self::Kubernetes, 3, [one]) => Folder::Secrets { namespace: Some((*one).to_owned()) },
            (Self::Kubernetes, 2, [name]) => secret(None, name),
            (Self::Kubernetes, 3, [namespace, name]) => secret(Some(namespace), name),
            _ => return None,
        })
    }

    /// The value that an entry of a [`Folder`] gives the part of `segment`, if it fits.
    pub(super) fn value_in<'a>(self, segment: &Segment, entry: &'a str) -> Option<&'a str> {
        // A parameter's `:label` is not in its name.
        let ends: &[char] = if self == Self::Ssm { &['/', ':'] } else { &['/', '#'] };
        let after = segment.after.split(ends).next()?;
        entry.strip_prefix(&segment.before)?.strip_suffix(after).filter(|value| is_value(value))
    }
}

/// The absolute path, and what it becomes as the symbolic links in each of its beginnings are
/// resolved. All are in lower case, since some file systems ignore case.
fn path_spellings(path: &Path) -> BTreeSet<String> {
    let path = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    let spelling = |start: &Path| {
        let mut whole = start.canonicalize().ok()?;
        for component in path.strip_prefix(start).ok()?.components() {
            if component == Component::ParentDir {
                whole.pop();
            } else {
                whole.push(component);
            }
        }
        Some(whole.to_string_lossy().to_lowercase())
    };
    path.ancestors().filter_map(spelling).collect()
}
