//! Builds the value of a `View` at run time: a package, or rules with computed keys.

use super::policy::Policy;
use super::table::{GroupKind, View};
use crate::rego::Value;
use crate::rego::value::{fields, get, items};
use std::collections::{BTreeMap, BTreeSet};

#[derive(Clone, Debug)]
pub struct ViewBuilder {
    root: Vec<Value>,
    /// Each member's path below the root, and whether it has computed keys. Such a member evaluates
    /// to a set of `[keys, contains, value]` entries.
    members: Vec<(Vec<Value>, bool)>,
    /// Each path that holds an object, and the flags of the `with` clauses that would replace it.
    objects: Vec<(Vec<Value>, Vec<Value>)>,
}

/// Two rules set one path to different things.
pub struct Conflict;

enum Node {
    Empty,
    Value(Value),
    Set(BTreeSet<Value>),
    Object(BTreeMap<Value, Node>),
}

impl ViewBuilder {
    pub fn new(policy: &Policy, view: &View) -> Self {
        let members = view.members.iter().map(|id| policy.table.group(*id)).map(|group| {
            (
                group.path.iter().skip(view.root.len()).cloned().collect(),
                group.kind == GroupKind::Keyed,
            )
        });
        let objects = view.objects.iter().map(|path| {
            let full = [view.root.as_slice(), path].concat();
            let flags = policy
                .replaced_paths
                .iter()
                .enumerate()
                .filter(|(_, replaced)| full.starts_with(replaced));
            (path.clone(), flags.map(|(index, _)| index.to_string().into()).collect())
        });
        Self { root: view.root.clone(), members: members.collect(), objects: objects.collect() }
    }

    /// Builds the object. `parts` has one array per member: `[value]`, or `[]` if it is undefined.
    pub fn assemble(&self, state: &Value, parts: &Value) -> Result<Value, Conflict> {
        let mut tree = Node::Empty;
        let replaced = get(state, "p");
        for (path, flags) in &self.objects {
            if !flags
                .iter()
                .any(|flag| replaced.is_some_and(|set| get(set, flag.clone()).is_some()))
            {
                tree.at(path)?.children()?;
            }
        }
        for ((path, keyed), part) in self.members.iter().zip(items(parts)) {
            let Some(value) = items(part).next() else { continue };
            if !keyed {
                tree.at(path)?.put(value, false)?;
                continue;
            }
            for entry in items(value) {
                if let [keys, contains, value] = items(entry).collect::<Vec<_>>().as_slice() {
                    tree.at(path.iter().chain(items(keys)))?
                        .put(value, **contains == Value::Bool(true))?;
                }
            }
        }
        let stored = self.root.iter().fold(get(state, "d"), |held, key| get(held?, key.clone()));
        Ok(tree.over(stored))
    }
}

impl Node {
    fn children(&mut self) -> Result<&mut BTreeMap<Value, Node>, Conflict> {
        if let Node::Empty = self {
            *self = Node::Object(BTreeMap::new());
        }
        match self {
            Node::Object(children) => Ok(children),
            _ => Err(Conflict),
        }
    }

    fn at<'a>(&mut self, path: impl IntoIterator<Item = &'a Value>) -> Result<&mut Node, Conflict> {
        path.into_iter().try_fold(self, |node, key| {
            Ok(node.children()?.entry(key.clone()).or_insert(Node::Empty))
        })
    }

    fn put(&mut self, value: &Value, contains: bool) -> Result<(), Conflict> {
        match (&mut *self, contains) {
            (Node::Empty, false) => *self = Node::Value(value.clone()),
            (Node::Empty, true) => *self = Node::Set(BTreeSet::from([value.clone()])),
            (Node::Value(held), false) if held == value => {}
            (Node::Set(members), true) => drop(members.insert(value.clone())),
            _ => return Err(Conflict),
        }
        Ok(())
    }

    /// Converts the tree to a value, merged over `stored`, the data files' value at the same path.
    fn over(self, stored: Option<&Value>) -> Value {
        match self {
            Node::Empty => stored.cloned().unwrap_or(Value::Undefined),
            Node::Value(value) => value,
            Node::Set(members) => members.into(),
            Node::Object(children) => {
                let fields = stored.into_iter().flat_map(fields);
                let mut object: BTreeMap<_, _> =
                    fields.map(|(key, value)| (key.clone(), value.clone())).collect();
                for (key, child) in children {
                    let value = child.over(object.get(&key));
                    object.insert(key, value);
                }
                object.into()
            }
        }
    }
}
