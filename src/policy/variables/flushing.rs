//! Finds the cached values that a variable is made from, so that a flush can drop just those.

use super::VariablePolicy;
use super::definitions::Needs;
use super::providers::Loader;

impl VariablePolicy {
    /// Whether `name` is a variable, a family or a member of one.
    pub fn has_name(&self, name: &str) -> bool {
        self.labels().any(|label| label == name) || self.catalog.families.of(name).is_some()
    }

    /// The names of the ordinary variables and of the families, as they are written.
    pub fn labels(&self) -> impl Iterator<Item = &str> {
        let families = self.catalog.families.all().iter().map(|family| &*family.label);
        self.variables().iter().map(|variable| &*variable.name).chain(families)
    }

    /// Drops what `loader` holds for the variable `name`, and for those that its definition reads.
    /// Returns whether the variable may also rest on minted credentials or HTTP replies.
    pub fn flush(&self, name: &str, loader: &Loader) -> bool {
        let Some(position) = self.catalog.position(name) else {
            // A family's members are cached under keys that cannot be listed.
            let member = self.catalog.member(name);
            member.as_ref().map_or_else(|| loader.clear(), |member| loader.forget(member));
            return member.is_none();
        };
        let forget = |position: &usize| {
            self.variables().get(*position).into_iter().for_each(|one| loader.forget(one));
        };
        forget(&position);
        let Some(needs) = self.definitions.own_needs(position) else { return false };
        match needs {
            // `Needs` does not say which members of families are read.
            Needs::Only(positions) if self.catalog.families.all().is_empty() => {
                positions.iter().for_each(forget);
            }
            _ => loader.clear(),
        }
        true
    }
}
