//! Adds families' members to a request: those that the caller names, and those that a definition
//! reads. Each is granted before it is loaded.

use super::VariablePolicy;
use super::catalog::Variable;
use super::evaluation::Granted;
use super::families::Listing;
use super::input::PolicyInput;
use super::member_grants::{self, MEMBERS, MemberGrant};
use super::source::{LoadError, Source};
use crate::base::secret::Secret;
use crate::model::decision::Grant;
use crate::model::refusal::{Reason, Refusal};
use crate::model::replay_gaps;
use crate::model::request::Selection;
use crate::rego::{Program, Value, value};
use futures_util::future::join_all;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

/// The most members that one request is granted by `names`, and the most listings that it starts.
const MAX_MEMBERS: usize = 256;
const MAX_LISTINGS: usize = 8;

/// The providers, as the platform of a request reaches them.
#[async_trait::async_trait]
pub trait Stores: Sync {
    async fn load(&self, variables: &[(&Variable, &Source)]) -> Vec<Result<Secret, LoadError>>;

    async fn list(&self, listing: &Listing<'_>) -> Result<Vec<String>, LoadError>;
}

/// A name that ends in `/*`, and whose members could not be listed.
pub struct Unlisted {
    pub name: Arc<str>,
    pub error: LoadError,
    pub family: Arc<str>,
}

impl VariablePolicy {
    /// Grants the members that `names` asks for. `delivers` selects those to return.
    pub async fn grant_named(
        &self,
        policy_input: &PolicyInput<'_>,
        granted: &mut Granted,
        names: &Selection,
        delivers: impl Fn(&Variable, Grant) -> bool,
        stores: &dyn Stores,
    ) -> Result<Vec<Unlisted>, Refusal> {
        let listings = self.listings(policy_input, names).await?;
        let found = join_all(listings.iter().map(|(_, listing)| stores.list(listing))).await;
        let (mut listed, mut unlisted) = (BTreeSet::new(), Vec::new());
        for ((folder, listing), found) in listings.iter().zip(found) {
            let name = format!("{folder}*").into();
            match found {
                Ok(found) if found.is_empty() => self.remark(policy_input, || {
                    format!("`{name}` finds no member; offline, only those in a case's `values` are found")
                }),
                Ok(found) => listed.extend(found),
                Err(error) => unlisted.push(Unlisted { name, error, family: listing.label().clone() }),
            }
        }
        let exact = names.exact().filter(|name| self.catalog.position(name).is_none());
        let wanted = exact.chain(listed.iter().map(String::as_str)).collect();
        self.grant_members(policy_input, granted, wanted).await?;
        if granted.members.len() > MAX_MEMBERS {
            let refusal = Reason::TooLarge.because("`names` has more than 256 members of families");
            return Err(refusal);
        }
        for (position, member) in (self.variables().len()..).zip(&granted.members) {
            let grant = granted.grants.get(position).copied().flatten();
            if grant.is_some_and(|grant| delivers(member, grant)) {
                granted.delivered.push(position);
                let is_named = names.exact().any(|name| *name == *member.name);
                granted.listed.extend(Some(position).filter(|_| !is_named));
            }
        }
        let mut delivered = std::mem::take(&mut granted.delivered);
        delivered.sort_by_key(|position| self.variable(granted, *position).map(|it| &*it.name));
        granted.delivered = delivered;
        granted.to_load = self.to_load(granted);
        Ok(unlisted)
    }

    /// The searches for the names that end in `/*`, each with its folder. A provider is not asked
    /// about a folder in which the policy evidently gives this caller nothing.
    async fn listings<'a>(
        &'a self,
        policy_input: &PolicyInput<'_>,
        names: &'a Selection,
    ) -> Result<Vec<(&'a str, Listing<'a>)>, Refusal> {
        let mut all = Vec::new();
        for folder in names.folders() {
            for (family, prototype) in self.catalog.prototypes() {
                all.extend(Listing::new(family, prototype.caching, folder).map(|it| (folder, it)));
            }
        }
        let Some(grants) = self.member_grants.as_ref().filter(|_| !all.is_empty()) else {
            return Ok(Vec::new());
        };
        let result = self.run_grants(policy_input, &grants.readable_prefixes, Vec::new()).await?;
        let (prefixes, mut listings) = (member_grants::prefixes(&result), Vec::new());
        for (folder, listing) in all {
            match listing.within(&prefixes) {
                None => self.remark(policy_input, || {
                    format!("`{folder}*` is not listed: no `allow.read` case gives this caller a name there")
                }),
                Some(listing) if listing.is_possible() => listings.push((folder, listing)),
                Some(listing) => {
                    let refusal = Reason::BadParams
                        .because("a family's provider cannot list it; give its members' full names");
                    return Err(refusal.detail(format!("`{folder}*` is in `{}`", listing.label())));
                }
            }
        }
        if listings.len() > MAX_LISTINGS {
            return Err(Reason::TooLarge.because("`names` asks for more than 8 listings"));
        }
        Ok(listings)
    }

    /// Decides the members among `names` that have no grant yet, and adds those that get one.
    pub async fn grant_members(
        &self,
        policy_input: &PolicyInput<'_>,
        granted: &mut Granted,
        mut names: BTreeSet<&str>,
    ) -> Result<(), Refusal> {
        names.retain(|name| self.position(granted, name).is_none());
        let mut members = BTreeMap::new();
        for name in names {
            match self.catalog.member(name) {
                Some(member) => drop(members.insert(name, member)),
                None => {
                    self.remark(policy_input, || match self.catalog.families.owner_of_id(name) {
                        Some(owner) => format!("`{name}` is refused: its id is that of `{owner}`"),
                        None => {
                            format!("`{}` is no variable, and in no family", name.escape_debug())
                        }
                    })
                }
            }
        }
        let Some(grants) = self.member_grants.as_ref().filter(|_| !members.is_empty()) else {
            return Ok(());
        };
        let names = vec![(MEMBERS, value::array(members.keys().copied()))];
        let result = self.run_grants(policy_input, &grants.program, names).await;
        policy_input.policy_context.edit_findings(|findings| {
            findings.retain(|finding| grants.is_relevant(finding, &self.catalog))
        });
        let result = result?;
        let decided =
            grants.grants(&result, |name| members.get(name).is_none_or(Variable::is_secret));
        for (name, MemberGrant { grant, is_lowered }) in decided {
            let Some(member) = members.remove(name) else { continue };
            if is_lowered {
                self.remark(policy_input, || Self::protection_of(name));
            }
            if self.may_go(policy_input, &member) {
                granted.members.push(member);
                granted.grants.push(Some(grant));
            }
        }
        Ok(())
    }

    async fn run_grants(
        &self,
        policy_input: &PolicyInput<'_>,
        program: &Program,
        more: Vec<(&str, Value)>,
    ) -> Result<Value, Refusal> {
        let (result, effects) = replay_gaps::deciding_grants(async {
            let input = self.grants.input.read(policy_input).to_object();
            policy_input.run(program, input, more, None).await
        })
        .await;
        policy_input.policy_context.report(program, &effects, self.literals());
        let result = result?.unwrap_or(Value::Null);
        self.fail_closed.check_calls(program, &effects)?;
        Ok(result)
    }

    /// Grants and loads the member that a definition has called `read` on. `loaded` has a result
    /// for each of [`Granted::to_load`].
    pub(super) async fn load_member(
        &self,
        policy_input: &PolicyInput<'_>,
        granted: &mut Granted,
        loaded: &mut Vec<Result<Secret, LoadError>>,
        name: &str,
        stores: &dyn Stores,
    ) -> Result<(), Refusal> {
        self.grant_members(policy_input, granted, [name].into()).await?;
        let Some(position) = self.position(granted, name) else { return Ok(()) };
        let Err(index) = granted.to_load.binary_search(&position) else { return Ok(()) };
        granted.to_load.insert(index, position);
        loaded.insert(index.min(loaded.len()), Err(LoadError::new("it was not read")));
        let sources = self.sources(granted);
        let Some((_, own)) = sources.get(index) else { return Ok(()) };
        // A user name and a password must stay a pair, so what shares the member's secret is read
        // again with it.
        let (results, again): (Vec<_>, Vec<_>) = loaded
            .iter_mut()
            .zip(sources.iter().copied())
            .filter(|(_, (_, source))| source.may_share_version(own))
            .unzip();
        results.into_iter().zip(stores.load(&again).await).for_each(|(old, new)| *old = new);
        Ok(())
    }
}
