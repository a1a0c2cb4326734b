//! The `names` of a Variables call: which variables the caller asks for.

use crate::model::refusal::{Reason, Refusal};

const MAX_NAMES: usize = 100;
pub const MAX_NAME_BYTES: usize = 512;

/// Exact names, names that end in `/*`, and `*`. Without any, it selects what `*` does: every
/// variable that is in no family.
#[derive(Clone, Debug, Default)]
pub struct Selection(Vec<String>);

impl Selection {
    pub fn new(names: &[String]) -> Result<Self, Refusal> {
        let is_name = |name: &String| {
            let fixed = name.strip_suffix("/*").unwrap_or(name);
            name == "*" || !(fixed.is_empty() || fixed.contains('*'))
        };
        if names.len() > MAX_NAMES || names.iter().any(|name| name.len() > MAX_NAME_BYTES) {
            return Err(Reason::TooLarge
                .because("`names` is too large: the limits are 100 names of 512 bytes each"));
        } else if !names.iter().all(is_name) {
            return Err(Reason::BadParams
                .because("`names` has an empty name or a stray `*`: write `a/b`, `a/*` or `*`"));
        }
        let mut names = names.to_vec();
        names.sort_unstable();
        names.dedup();
        Ok(Self(names))
    }

    pub fn all(&self) -> &[String] {
        &self.0
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn exact(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(String::as_str).filter(|name| !name.ends_with('*'))
    }

    /// The names that end in `/*`, without the `*`.
    pub fn folders(&self) -> impl Iterator<Item = &str> {
        self.0.iter().filter_map(|name| name.strip_suffix('*')).filter(|it| !it.is_empty())
    }

    /// Whether it selects this variable, which is in no family.
    pub fn includes(&self, variable: &str) -> bool {
        let fits = |name: &String| {
            name.strip_suffix('*').map_or(name == variable, |start| variable.starts_with(start))
        };
        self.is_empty() || self.0.iter().any(fits)
    }
}
