//! Finds the members under a name such as `teams/red/*`, one part at a time.

use super::family::Family;
use super::id::Folder;
use super::template::Bindings;
use crate::policy::variables::caching::Caching;
use crate::policy::variables::source::LoadError;
use futures_util::future::try_join_all;
use std::collections::BTreeSet;
use std::sync::Arc;

/// The most folders that one listing reads, and the most names that it finds.
const MAX_FOLDERS: usize = 32;
const MAX_FOUND: usize = 1000;

/// A search for one family's members.
pub struct Listing<'a> {
    family: &'a Family,
    /// The parts that the caller's name fixes.
    bindings: Bindings,
    /// Only names that start with one of these are wanted.
    prefixes: BTreeSet<String>,
    pub caching: Option<Caching>,
}

impl<'a> Listing<'a> {
    /// The search in `folder`, which ends in `/`. `None` if the family has no member there.
    pub fn new(family: &'a Family, caching: Option<Caching>, folder: &str) -> Option<Self> {
        let bindings = family.name.bind_folder(folder)?;
        Some(Self { family, bindings, prefixes: [folder.to_owned()].into(), caching })
    }

    /// Leaves out the names that start with none of `granted`. `None` if no name is left.
    pub fn within(mut self, granted: &BTreeSet<String>) -> Option<Self> {
        let folder = self.prefixes.first()?;
        if !granted.iter().any(|prefix| folder.starts_with(prefix)) {
            self.prefixes = granted.iter().filter(|it| it.starts_with(folder)).cloned().collect();
        }
        self.may_be_wanted(&self.bindings).then_some(self)
    }

    pub fn label(&self) -> &Arc<str> {
        &self.family.label
    }

    /// A text that is equal for searches that have the same result.
    pub fn key(&self) -> String {
        let Self { family: Family { label, provider, id_text, .. }, bindings, prefixes, .. } = self;
        format!("{:?}", (label, provider, id_text, bindings, prefixes))
    }

    /// Whether the provider can list every part that is left open.
    pub fn is_possible(&self) -> bool {
        let (Family { provider, id, .. }, mut bindings) = (self.family, self.bindings.clone());
        while let Some(part) = id.fill(&bindings).1.and_then(|open| open.part.clone()) {
            if provider.folder(id, &bindings).is_none() {
                return false;
            }
            bindings.insert(part.clone(), part);
        }
        true
    }

    /// Whether the search would find `name`, if the provider had it.
    pub fn covers(&self, name: &str) -> bool {
        self.family.name.bind(name).is_some_and(|bindings| self.may_be_wanted(&bindings))
    }

    fn may_be_wanted(&self, bindings: &Bindings) -> bool {
        let (start, open) = self.family.name.fill(bindings);
        let fits =
            |it: &String| start.starts_with(it) || (open.is_some() && it.starts_with(&start));
        self.prefixes.iter().any(fits)
    }

    /// The members' names. `entries` asks the provider what a folder holds.
    pub async fn run<F>(&self, entries: impl Fn(Folder) -> F) -> Result<Vec<String>, LoadError>
    where
        F: Future<Output = Result<Arc<[String]>, LoadError>>,
    {
        let Family { name, provider, id, .. } = self.family;
        let too_many =
            |what| LoadError::new(format!("it has more than {what}; ask for a longer name"));
        let (mut found, mut folders) = (BTreeSet::from([self.bindings.clone()]), 0);
        // In each round, all that has been found lacks the same part.
        while let Some(open) = found.first().and_then(|bindings| id.fill(bindings).1) {
            folders += found.len();
            if folders > MAX_FOLDERS {
                return Err(too_many(format!("{MAX_FOLDERS} folders")));
            }
            let asked: Option<Vec<F>> =
                found.iter().map(|bindings| provider.folder(id, bindings).map(&entries)).collect();
            let asked = asked.ok_or_else(|| LoadError::new("its provider cannot list it"))?;
            let answers = try_join_all(asked).await?;
            for (bindings, entries) in std::mem::take(&mut found).into_iter().zip(answers) {
                for value in entries.iter().filter_map(|entry| provider.value_in(open, entry)) {
                    let mut longer = bindings.clone();
                    longer.extend(open.part.clone().map(|part| (part, value.to_owned())));
                    found.extend(Some(longer).filter(|longer| self.may_be_wanted(longer)));
                    if found.len() > MAX_FOUND {
                        return Err(too_many(format!("{MAX_FOUND} members")));
                    }
                }
            }
        }
        Ok(found.iter().map(|bindings| name.fill(bindings).0).collect())
    }
}
