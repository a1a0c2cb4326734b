//! The index of rules by their path under `data`, and the lookup of references into `data`.

use crate::rego::ids::{GroupId, ViewId};
use crate::rego::source::{Loc, PrivatePackage};
use crate::rego::syntax::ast::{Doc, Rule};
use crate::rego::{Value, value};
use std::collections::{BTreeMap, BTreeSet};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GroupKind {
    Complete,
    Function {
        arity: usize,
    },
    Set,
    /// Rules with computed keys, such as `p[k] := v`. Other groups may have paths below theirs.
    Keyed,
}

impl GroupKind {
    pub fn of(rule: &Rule) -> Self {
        match (rule.params.len(), rule.keys.is_empty(), rule.contains) {
            (0, false, _) => Self::Keyed,
            (0, true, true) => Self::Set,
            (0, true, false) => Self::Complete,
            (arity, ..) => Self::Function { arity },
        }
    }
}

/// All rules that share one path: the definitions of one rule or function.
#[derive(Clone, Debug)]
pub struct Group {
    pub path: Vec<Value>,
    pub kind: GroupKind,
    pub private: bool,
    pub loc: Loc,
    pub rules: Vec<Rule>,
    pub default: Option<Rule>,
}

impl Group {
    pub fn all_rules(&self) -> impl Iterator<Item = &Rule> {
        self.rules.iter().chain(&self.default)
    }

    /// The name that a user would write, without `data.`.
    pub fn name(&self) -> String {
        value::path_text(&self.path)
    }
}

/// An object built from several rules and data: a package, or a path prefix such as `a` of `a.b`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct View {
    pub root: Vec<Value>,
    /// The groups that the reference can reach. The others are left out, and so never evaluated.
    pub members: Vec<GroupId>,
    /// Paths that hold an object even when nothing under them is defined.
    pub objects: BTreeSet<Vec<Value>>,
}

#[derive(Clone, Debug, Default)]
pub struct Table {
    groups: Vec<Group>,
    by_path: BTreeMap<Vec<Value>, GroupId>,
    /// Each package. The value is set for a private one.
    packages: BTreeMap<Vec<Value>, Option<PrivatePackage>>,
    views: Vec<View>,
    view_ids: BTreeMap<View, ViewId>,
}

#[expect(clippy::indexing_slicing, reason = "ids come only from this table")]
impl Table {
    pub fn group(&self, id: GroupId) -> &Group {
        &self.groups[id.0]
    }

    pub fn group_mut(&mut self, id: GroupId) -> &mut Group {
        &mut self.groups[id.0]
    }

    pub fn view(&self, id: ViewId) -> &View {
        &self.views[id.0]
    }
}

impl Table {
    pub fn add_package(&mut self, path: &[Value], private: Option<PrivatePackage>) {
        self.packages.insert(path.to_vec(), private);
    }

    /// Returns the id of the group at `group.path`, inserting `group` if there is none.
    pub fn intern(&mut self, group: Group) -> GroupId {
        *self.by_path.entry(group.path.clone()).or_insert_with(|| {
            self.groups.push(group);
            GroupId(self.groups.len() - 1)
        })
    }

    pub fn find(&self, path: &[Value]) -> Option<GroupId> {
        self.by_path.get(path).copied()
    }

    /// The groups at and below `prefix`.
    pub fn under(&self, prefix: &[Value]) -> impl Iterator<Item = GroupId> {
        let from = self.by_path.range(prefix.to_vec()..);
        from.take_while(move |(path, _)| path.starts_with(prefix)).map(|(_, id)| *id)
    }

    /// A rule's path, split into its package and the rest.
    pub fn split_path<'a>(&self, path: &'a [Value]) -> (&'a [Value], &'a [Value]) {
        let mut splits = (0..path.len()).rev().map(|length| path.split_at(length));
        splits.find(|(package, _)| self.packages.contains_key(*package)).unwrap_or((&[], path))
    }

    /// The private package that `path` lies in, if any.
    pub(super) fn private_package(&self, path: &[Value]) -> Option<PrivatePackage> {
        *self.packages.get(path.get(..1)?)?
    }

    /// Resolves `data[keys...]` to a document, and the number of keys used to reach it. A `None`
    /// key is a computed one.
    pub fn lookup(&mut self, keys: &[Option<&Value>], sees_private: bool) -> (Doc, usize) {
        let mut root: Vec<Value> = Vec::new();
        for key in keys.iter().map_while(|key| *key) {
            root.push(key.clone());
            match self.find(&root).map(|id| (id, self.group(id).kind)) {
                Some((_, GroupKind::Keyed)) => break,
                Some((id, _)) => return (Doc::Rule(id), root.len()),
                None => {}
            }
        }
        let reaches = |path: &[Value], private: bool| {
            (sees_private || !private)
                && path.iter().zip(keys).all(|(step, key)| key.is_none_or(|key| key == step))
        };
        let mut view = View { root, members: Vec::new(), objects: BTreeSet::new() };
        let depth = view.root.len();
        let mut hold_object = |path: &[Value]| {
            view.objects.extend(path.get(depth..).map(<[Value]>::to_vec));
        };
        for (package, private) in &self.packages {
            if package.starts_with(&view.root) && reaches(package, private.is_some()) {
                hold_object(package);
            }
        }
        for id in self.under(&view.root) {
            let group = self.group(id);
            if !reaches(&group.path, group.private) {
                continue;
            }
            match (group.kind, group.path.split_last()) {
                (GroupKind::Keyed, _) | (_, None) => hold_object(&group.path),
                (_, Some((_, parent))) => hold_object(parent),
            }
            if !matches!(group.kind, GroupKind::Function { .. }) {
                view.members.push(id);
            }
        }
        if view.objects.is_empty() {
            return (Doc::Base, 0);
        }
        let id = *self.view_ids.entry(view.clone()).or_insert_with(|| {
            self.views.push(view);
            ViewId(self.views.len() - 1)
        });
        (Doc::View(id), depth)
    }
}
