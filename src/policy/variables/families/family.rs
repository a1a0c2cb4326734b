//! A family's templates, and the checks that give each name and each id one owner.

use super::id::Provider;
use super::template::{Bindings, Template};
use crate::base::diagnostic::{Diagnostics, Location};
use crate::model::request::MAX_NAME_BYTES;
use crate::policy::variables::source::Source;
use std::collections::BTreeMap;
use std::sync::Arc;

#[derive(Clone, Debug)]
pub struct Family {
    /// The name as it is written, which metrics show in place of a member's.
    pub label: Arc<str>,
    location: Location,
    pub(super) name: Template,
    pub(super) provider: Provider,
    pub(super) id: Template,
    pub(super) id_text: String,
    export: Option<String>,
    /// The members whose id is an ordinary variable's, each with that variable's name.
    taken: BTreeMap<String, Arc<str>>,
}

/// What sets one member apart from the rest of its family.
pub struct Member {
    /// The family's position in [`Families::all`].
    pub family: usize,
    pub source: Source,
    pub export: Option<String>,
}

impl Family {
    /// Reads an entry of `variables`. `None` if it is an ordinary variable. The error is a message
    /// and a remedy.
    pub fn parse(
        name: &str,
        (provider, id): (Provider, &str),
        export: Option<&str>,
        location: &Location,
    ) -> Result<Option<Self>, (String, String)> {
        if !name.contains(['{', '}']) || !id.contains(['{', '}']) {
            return Ok(None);
        }
        let wrong = |what: &'static str| {
            move |remedy: &str| (format!("the {what} of `{name}` is not usable"), remedy.to_owned())
        };
        let id_text = provider.trim(id).to_owned();
        let family = Self {
            label: name.into(),
            location: location.clone(),
            name: Template::parse(name).map_err(wrong("name"))?,
            provider,
            id: Template::parse(&id_text).map_err(wrong("id"))?,
            id_text,
            export: export.filter(|export| !export.is_empty()).map(str::to_owned),
            taken: BTreeMap::new(),
        };
        let (named, used) = (family.name.part_set(), family.id.part_set());
        if let Some(part) = named.symmetric_difference(&used).next() {
            let lacks = if named.contains(part) { "id" } else { "name" };
            let message = format!("the {lacks} of `{name}` lacks the part `{{{part}}}`");
            return Err((message, "give the name and the id the same parts".to_owned()));
        } else if family.name.parts().count() > named.len() || name.contains('*') {
            return Err(wrong("name")("write each part once, and no `*`"));
        }
        provider.check_confined(&family.id).and_then(|()| family.sample()).map_err(wrong("id"))?;
        if family.export_of(&family.own_names()).is_some_and(|it| it.contains(['{', '}'])) {
            return Err(wrong("`export`")("use only parts that the name has"));
        }
        Ok(Some(family))
    }

    /// Whether `text` has a well-formed `{part}`.
    pub fn has_part(text: &str) -> bool {
        Template::parse(text).is_ok_and(|template| template.parts().next().is_some())
    }

    /// A source like the members', in which each part has its own name for a value.
    pub fn sample(&self) -> Result<Source, &'static str> {
        self.provider.source(&self.id.fill(&self.own_names()).0)
    }

    /// The [`Self::sample`]'s `export`.
    pub fn sample_export(&self) -> Option<String> {
        self.export_of(&self.own_names())
    }

    fn own_names(&self) -> Bindings {
        self.name.parts().map(|part| (part.to_owned(), part.to_owned())).collect()
    }

    /// The fixed text that every member's name starts with, and that which it ends with.
    pub fn ends(&self) -> (String, String) {
        self.name.ends()
    }

    /// Whether a member's value is in this environment variable.
    pub fn reads_env(&self, name: &str) -> bool {
        self.provider == Provider::Env && self.id.bind(name).is_some()
    }

    /// Fills in `export`, with each value changed to fit an environment variable's name.
    fn export_of(&self, bindings: &Bindings) -> Option<String> {
        let mut pieces = self.export.as_ref()?.split('{');
        let mut export = pieces.next()?.to_owned();
        for piece in pieces {
            let filled = piece.split_once('}').and_then(|(part, rest)| {
                let value = bindings.get(&part.to_ascii_lowercase())?;
                let is_digit_first =
                    export.is_empty() && value.starts_with(|c: char| c.is_ascii_digit());
                let start = if is_digit_first { "_" } else { "" };
                Some(format!(
                    "{start}{}{rest}",
                    value.to_ascii_uppercase().replace(['.', '-'], "_")
                ))
            });
            export += &filled.unwrap_or_else(|| format!("{{{piece}"));
        }
        Some(export)
    }

    /// A member's name as `taken` has it. File names are compared without regard to case.
    fn key(&self, name: &str) -> String {
        if self.provider == Provider::File { name.to_lowercase() } else { name.to_owned() }
    }

    fn id_spellings(&self) -> Vec<Template> {
        let spellings = self.provider.spellings(&self.id_text);
        spellings.iter().filter_map(|text| Template::parse(text).ok()).collect()
    }
}

/// A configuration's families. No name and no id belongs to two of them.
#[derive(Clone, Default)]
pub struct Families(Arc<[Family]>);

impl Families {
    /// `ordinary` has the name, location and source of each variable that is in no family.
    pub fn new<'a>(
        mut families: Vec<Family>,
        ordinary: impl Iterator<Item = (&'a Arc<str>, &'a Location, Option<&'a Source>)>,
        diagnostics: &mut Diagnostics,
    ) -> Self {
        let ids: Vec<Vec<Template>> = families.iter().map(Family::id_spellings).collect();
        for (position, (family, id)) in families.iter().zip(&ids).enumerate() {
            for (other, other_id) in families.iter().zip(&ids).take(position) {
                let shares_ids = family.provider == other.provider
                    && id.iter().any(|one| other_id.iter().any(|other| one.overlaps(other)));
                let shared = [("a name", family.name.overlaps(&other.name)), ("an id", shares_ids)];
                if let Some((what, _)) = shared.into_iter().find(|(_, is_shared)| *is_shared) {
                    diagnostics.push(family.location.error(
                        format!("{what} can be in both `{}` and `{}`", family.label, other.label),
                        "set them apart by fixed text, or keep one and tell its members apart in the policy",
                    ));
                }
            }
        }
        for (name, location, source) in ordinary.filter(|_| !ids.is_empty()) {
            let id = source.and_then(Provider::of);
            for (family, templates) in families.iter_mut().zip(&ids) {
                if *name == family.label || family.name.bind(name).is_some() {
                    diagnostics.push(location.error(
                        format!("the name `{name}` belongs to the family `{}`", family.label),
                        "give this variable another name; a definition can `read` a member",
                    ));
                }
                let own = id.iter().filter(|(provider, _)| *provider == family.provider);
                for text in own.flat_map(|(provider, id)| provider.spellings(id)) {
                    for bindings in templates.iter().filter_map(|template| template.bind(&text)) {
                        let member = family.key(&family.name.fill(&bindings).0);
                        family.taken.insert(member, name.clone());
                    }
                }
            }
        }
        Self(families.into())
    }

    pub fn all(&self) -> &[Family] {
        &self.0
    }

    fn bind(&self, name: &str) -> Option<(usize, &Family, Bindings)> {
        let mut families = self.0.iter().enumerate().filter(|_| name.len() <= MAX_NAME_BYTES);
        families.find_map(|(position, family)| Some((position, family, family.name.bind(name)?)))
    }

    /// The family that `name` fits.
    pub fn of(&self, name: &str) -> Option<&Family> {
        self.bind(name).map(|(_, family, _)| family)
    }

    /// The ordinary variable that has the id of the member `name`.
    pub fn owner_of_id(&self, name: &str) -> Option<&Arc<str>> {
        self.of(name).and_then(|family| family.taken.get(&family.key(name)))
    }

    /// `None` if `name` fits no family, or if its id is an ordinary variable's: the member would be
    /// a way around that variable's grants.
    pub fn member(&self, name: &str) -> Option<Member> {
        let (position, family, bindings) = self.bind(name)?;
        if family.taken.contains_key(&family.key(name)) {
            return None;
        }
        let source = family.provider.source(&family.id.fill(&bindings).0).ok()?;
        Some(Member { family: position, source, export: family.export_of(&bindings) })
    }
}
