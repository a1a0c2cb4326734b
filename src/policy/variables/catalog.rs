//! The catalog of all variables, from the configuration's `variables` and the policy's `define`.

use super::caching::Caching;
use super::families::{Families, Family};
use super::placement::{Form, Header, HostPattern, Placement};
use super::prelude;
use super::source::Source;
use crate::base::diagnostic::{Diagnostics, Location, nearest, suggest};
use crate::base::secret::Secret;
use crate::rego::syntax::ast::{Rule, Term, TermKind};
use crate::rego::{Policy, Value, value};
use std::collections::BTreeMap;
use std::sync::Arc;

const FIELDS: [&str; 8] = ["value", "export", "redact", "header", "as", "hosts", "scrub", "name"];

/// An entry of the configuration's `variables`.
#[derive(Clone)]
pub struct Configured {
    pub name: String,
    pub location: Location,
    pub source: Option<Source>,
    pub caching: Option<Caching>,
    pub export: Option<String>,
    pub redact: Option<bool>,
    pub placement: Placement,
    /// If set, `source` is the family's [`Family::sample`].
    pub family: Option<Family>,
}

#[derive(Clone, Debug)]
pub struct Variable {
    pub name: Arc<str>,
    pub location: Location,
    pub source: Option<Source>,
    pub caching: Option<Caching>,
    /// The header that is written. `None` if it goes in the query, or is never attached.
    pub header: Option<Arc<str>>,
    pub form: Form,
    pub hosts: Option<Vec<HostPattern>>,
    pub(super) key: Value,
    pub(super) export: Option<Arc<str>>,
    literal_export: Option<Arc<str>>,
    pub(super) redact: Option<bool>,
    /// `Some` if the variable has a definition. Holds the literals that it sets for
    /// `Placement::FIELDS`.
    pub(super) definition: Option<BTreeMap<&'static str, Value>>,
    /// The values that its definition gives as literals, for masking.
    pub(super) literals: Vec<Secret>,
    /// As the configuration and the definition give it.
    placement: Placement,
    /// Which of `Placement::FIELDS` the configuration sets.
    configured: Vec<&'static str>,
}

impl Variable {
    pub fn is_secret(&self) -> bool {
        self.redact != Some(false)
    }

    /// Whether an injected value is overwritten in replies. A definition's `redact` is known only
    /// for a request, in `Released::redact`.
    pub fn is_scrubbed(&self) -> bool {
        self.is_secret() && self.placement.scrub != Some(false)
    }

    /// Whether it has a place in a request.
    pub fn is_attached(&self) -> bool {
        self.header.is_some() || self.form != Form::Header
    }

    /// The `export` that is known without evaluating a definition.
    pub fn export(&self) -> Option<&Arc<str>> {
        self.literal_export.as_ref().or(self.export.as_ref()).filter(|name| !name.is_empty())
    }

    fn new(configured: Configured) -> Self {
        let Configured { name, location, source, caching, export, redact, placement, .. } =
            configured;
        let name: Arc<str> = name.into();
        let export = export.filter(|export| !export.is_empty()).map(Arc::from);
        Self {
            key: Value::String(name.clone()),
            name,
            location,
            source,
            caching,
            header: None,
            form: Form::Header,
            hosts: None,
            export,
            literal_export: None,
            redact,
            definition: None,
            literals: Vec::new(),
            configured: placement.given(),
            placement,
        }
    }

    pub fn may_go_to(&self, host: &str) -> bool {
        self.hosts.as_ref().is_none_or(|hosts| hosts.iter().any(|pattern| pattern.matches(host)))
    }

    /// What the members of a family share. A member is never attached itself, so it has no header.
    fn prototype(configured: Configured, diagnostics: &mut Diagnostics) -> Self {
        let mut prototype = Self::new(configured);
        let Placement { header, form, .. } = &mut prototype.placement;
        if header.replace(Header(None)).is_some_and(|it| it.0.is_some()) | form.take().is_some() {
            diagnostics.push(prototype.location.error(
                format!(
                    "the family `{}` has `header` or `as`, but a member is never attached",
                    prototype.name
                ),
                "inject a definition that calls `read` on the member, and set the field there",
            ));
        }
        prototype.settle(diagnostics);
        prototype
    }

    fn place_by(&mut self, field: &'static str, literal: &Value) -> Result<(), &'static str> {
        let earlier = self.definition.get_or_insert_default().insert(field, literal.clone());
        if earlier.is_some_and(|earlier| earlier != *literal) {
            return Err("give it one value in every case");
        }
        self.placement.set(field, literal)
    }

    /// Derives `header`, `form` and `hosts`, once the configuration and the definition are read.
    fn settle(&mut self, diagnostics: &mut Diagnostics) {
        self.form = self.placement.form.clone().unwrap_or_default();
        self.hosts.clone_from(&self.placement.hosts);
        match self.form.header(&self.name, self.placement.header.as_ref()) {
            Ok(header) => self.header = header.0,
            Err(remedy) => {
                let message = format!("`header` and `as` of `{}` conflict", self.name);
                diagnostics.push(self.location.error(message, remedy));
            }
        }
    }
}

pub struct Catalog {
    /// Sorted by name. A variable's position here is its identity in the rest of this module.
    variables: Vec<Variable>,
    pub families: Families,
    /// One for each of `families`.
    prototypes: Vec<Variable>,
    /// Whether any variable has `hosts`. If so, a variable without them is attached only on routes
    /// that list it.
    pub uses_hosts: bool,
}

impl Catalog {
    pub fn new(
        policy: &Policy,
        configured: Vec<Configured>,
        diagnostics: &mut Diagnostics,
    ) -> Self {
        let (mut variables, mut families, mut prototypes) =
            (BTreeMap::new(), Vec::new(), Vec::new());
        for mut entry in configured {
            if let Some(family) = entry.family.take() {
                families.push(family);
                prototypes.push(Variable::prototype(entry, diagnostics));
            } else {
                variables.insert(entry.name.clone(), Variable::new(entry));
            }
        }
        for group in policy.groups_under(&prelude::path(&["define"])) {
            let location = policy.location(group.loc);
            let Some(name) = group.path.get(2).and_then(value::as_str) else {
                let remedy =
                    "write `define.name.value := ...` or `define[\"a/name\"].value := ...`";
                diagnostics.push(
                    location.error("the name of a definition must be a literal string", remedy),
                );
                continue;
            };
            let variable = variables.entry(name.to_owned()).or_insert_with(|| {
                Variable::new(Configured {
                    name: name.to_owned(),
                    location,
                    source: None,
                    caching: None,
                    export: None,
                    redact: None,
                    placement: Placement::default(),
                    family: None,
                })
            });
            variable.definition.get_or_insert_default();
            group.all_rules().for_each(|rule| read_definition(policy, rule, variable, diagnostics));
        }
        for rule in policy.rules_under(&prelude::path(&["variables"])) {
            let mut fixed = rule.path.iter().map(Some).chain(rule.keys.iter().map(Term::as_const));
            let field = fixed.nth(2).flatten().and_then(value::as_str);
            if let Some(field) = field.filter(|field| Placement::FIELDS.contains(field)) {
                let remedy =
                    format!("set `{field}` in the configuration, or as a literal under `define`");
                diagnostics.push(
                    policy
                        .location(rule.loc)
                        .error(format!("`{field}` cannot be set through `variables`"), remedy),
                );
            }
        }
        variables.values_mut().for_each(|variable| variable.settle(diagnostics));
        let uses_hosts = variables.values().chain(&prototypes).any(|it| it.hosts.is_some());
        let ordinary = variables.values().map(|it| (&it.name, &it.location, it.source.as_ref()));
        let families = Families::new(families, ordinary, diagnostics);
        Self { variables: variables.into_values().collect(), families, prototypes, uses_hosts }
    }

    /// Each family, with the fields that its members share.
    pub fn prototypes(&self) -> impl Iterator<Item = (&Family, &Variable)> {
        self.families.all().iter().zip(&self.prototypes)
    }

    /// The member of a family that has this name.
    pub fn member(&self, name: &str) -> Option<Variable> {
        let (member, name) = (self.families.member(name)?, Arc::<str>::from(name));
        let prototype = self.prototypes.get(member.family)?;
        Some(Variable {
            key: Value::String(name.clone()),
            name,
            caching: prototype.caching.and_then(|caching| caching.of_member(&member.source)),
            source: Some(member.source),
            export: member.export.map(Arc::from),
            ..prototype.clone()
        })
    }

    /// The ordinary variables: those that are in no family.
    pub fn all(&self) -> &[Variable] {
        &self.variables
    }

    /// Whether the configuration gives the variable a value.
    pub fn has_source(&self, name: &str) -> bool {
        let variable = self.position(name).and_then(|at| self.variables.get(at));
        variable.is_some_and(|variable| variable.source.is_some())
            || self.families.member(name).is_some()
    }

    pub fn position(&self, name: &str) -> Option<usize> {
        self.variables.binary_search_by(|variable| (*variable.name).cmp(name)).ok()
    }
}

/// Checks the fields of one `define` rule, and copies its placement and other literals to
/// `variable`.
fn read_definition(
    policy: &Policy,
    rule: &Rule,
    variable: &mut Variable,
    diagnostics: &mut Diagnostics,
) {
    let (location, name) = (policy.location(rule.loc), variable.name.clone());
    // Each field that the rule names, and its value if that is a literal.
    let mut fields: Vec<(&str, Option<&Value>)> = Vec::new();
    if let Some(field) = rule.path.get(2).and_then(value::as_str) {
        let always =
            rule.path.len() == 3 && rule.keys.is_empty() && !rule.default && rule.is_plain_value();
        let is_placement = Placement::FIELDS.contains(&field);
        fields
            .extend(rule.branches().map(|branch| {
                (field, branch.value.as_const().filter(|_| always || !is_placement))
            }));
    } else if rule.keys.is_empty() {
        for branch in rule.branches() {
            match &branch.value.kind {
                TermKind::Object(entries) => {
                    fields.extend(
                        entries
                            .iter()
                            .filter_map(|(key, value)| Some((key.as_str()?, value.as_const()))),
                    );
                }
                TermKind::Const(object @ Value::Object(_)) => {
                    fields.extend(
                        value::fields(object)
                            .filter_map(|(key, value)| Some((value::as_str(key)?, Some(value)))),
                    );
                }
                TermKind::Const(_) => diagnostics.push(location.error_if(
                    variable.source.is_some(),
                    format!("the definition of `{name}` is not an object, so it gives no value"),
                    "set its `.value`",
                )),
                _ => {}
            }
        }
    }
    for (field, literal) in fields {
        if let Some(field) = Placement::FIELDS.into_iter().find(|known| *known == field) {
            let before = variable.placement.clone();
            let placed = literal
                .ok_or("write it as a literal, with no condition")
                .and_then(|literal| variable.place_by(field, literal));
            // An object definition may be undefined for a request. The configured value would then
            // be sent to the definition's header and hosts, so the two must agree.
            let overrides = rule.path.len() == 2
                && variable.configured.contains(&field)
                && before != variable.placement;
            let placed = if overrides {
                Err("the configuration sets it differently; keep one of the two")
            } else {
                placed
            };
            if let Err(remedy) = placed {
                diagnostics
                    .push(location.error(format!("`{field}` of `{name}` is not usable"), remedy));
            }
        } else if let ("value", Some(Value::String(text))) = (field, literal) {
            variable.literals.push(Secret::new(text.clone()));
        } else if let ("export", Some(Value::String(export))) = (field, literal) {
            variable.literal_export = Some(export.clone());
        } else if let (
            "value",
            Some(Value::Bool(_) | Value::Number(_) | Value::Array(_) | Value::Set(_)),
        ) = (field, literal)
        {
            diagnostics.push(location.warning(
                format!("the value of `{name}` is not a string, so a request for it fails"),
                "put it in quotes",
            ));
        } else if !FIELDS.contains(&field) {
            let remedy = suggest(
                field,
                FIELDS,
                "use `value`, `export`, `redact`, `header`, `as`, `hosts` or `scrub`",
            );
            // Ignoring a misspelt `hosts` would let the secret go to any host, and ignoring a
            // misspelt `value` would release the configured one.
            let loosens = match nearest(field, FIELDS) {
                Some("hosts") => true,
                Some("value") => variable.source.is_some(),
                _ => false,
            };
            diagnostics.push(location.error_if(
                loosens,
                format!("a definition has no field `{field}`"),
                remedy,
            ));
        }
    }
}
