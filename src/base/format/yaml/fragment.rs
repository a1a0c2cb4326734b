//! A fragment of a document: one value with its key and line, which can be kept and decoded alone.

use super::node::{Content, Entry, Node};
use crate::base::diagnostic::{Diagnostic, Location};
use serde_json::Value;
use std::sync::Arc;

/// A value in a document. Cheap to clone.
#[derive(Clone, Debug)]
pub struct Fragment {
    pub(super) file: Arc<str>,
    pub(super) entry: Entry,
}

impl Fragment {
    /// Wraps JSON as a fragment. It has no line numbers, so every location is `source` as a whole.
    pub fn from_json(source: &str, key: &str, json: &Value) -> Self {
        Self { file: source.into(), entry: Entry::new(key, 0, Node::from_json(json)) }
    }

    /// This fragment's key. A list item has its list's key.
    pub fn key(&self) -> &str {
        &self.entry.key
    }

    pub fn location(&self) -> Location {
        Location::new(self.file.clone(), self.entry.line)
    }

    /// An error at the line of `key`, or at this fragment's line if it has no such key.
    pub fn error(
        &self,
        key: &str,
        message: impl Into<String>,
        remedy: impl Into<String>,
    ) -> Diagnostic {
        self.get(key).as_ref().unwrap_or(self).location().error(message, remedy)
    }

    pub fn warning(
        &self,
        key: &str,
        message: impl Into<String>,
        remedy: impl Into<String>,
    ) -> Diagnostic {
        self.get(key).as_ref().unwrap_or(self).location().warning(message, remedy)
    }

    pub fn text(&self) -> Option<&str> {
        if let Content::Scalar(text) = &self.entry.value.content { Some(text) } else { None }
    }

    pub fn is_null(&self) -> bool {
        matches!(self.entry.value.content, Content::Null)
    }

    pub fn is_list(&self) -> bool {
        matches!(self.entry.value.content, Content::List(_))
    }

    pub fn is_map(&self) -> bool {
        matches!(self.entry.value.content, Content::Map(_))
    }

    pub fn get(&self, key: &str) -> Option<Self> {
        let entry = self.entry.value.fields().iter().find(|entry| *entry.key == *key)?;
        Some(Self { file: self.file.clone(), entry: entry.clone() })
    }

    pub fn has(&self, key: &str) -> bool {
        self.entry.value.fields().iter().any(|entry| *entry.key == *key)
    }

    /// The entries of a map, or the items of a list.
    pub fn children(&self) -> impl Iterator<Item = Self> {
        self.entry.value.children().iter().map(|child| {
            let key = if self.is_list() { &self.entry.key } else { &child.key };
            Self { file: self.file.clone(), entry: Entry { key: key.clone(), ..child.clone() } }
        })
    }

    /// The strings of a setting that may be one string or a list.
    pub fn texts(&self) -> Vec<String> {
        let items = self.children().chain([self.clone()]);
        items.filter_map(|item| item.text().map(str::to_owned)).collect()
    }

    pub fn renamed(&self, key: &str) -> Self {
        Self { file: self.file.clone(), entry: Entry { key: key.into(), ..self.entry.clone() } }
    }

    /// A copy of this map without `keys`.
    pub fn without(&self, keys: &[&str]) -> Self {
        let (fields, is_kept) =
            (self.entry.value.fields(), |entry: &&Entry| !keys.contains(&&*entry.key));
        if fields.iter().all(|entry| is_kept(&entry)) {
            return self.clone();
        }
        self.holding(
            self.entry.value.with(Content::Map(fields.iter().filter(is_kept).cloned().collect())),
        )
    }

    /// The children of the field `key`. Empty if there is no such field.
    pub fn children_of(&self, key: &str) -> Vec<Self> {
        self.get(key).iter().flat_map(Self::children).collect()
    }

    /// A copy of this map with only `keys`.
    pub fn only(&self, keys: &[&str]) -> Self {
        let kept = self.entry.value.fields().iter().filter(|entry| keys.contains(&&*entry.key));
        self.holding(self.entry.value.with(Content::Map(kept.cloned().collect())))
    }

    /// A copy of this map with `key` set to `text`.
    pub fn with(&self, key: &str, text: &str) -> Self {
        let others = self.entry.value.fields().iter().filter(|entry| *entry.key != *key).cloned();
        let line = self.entry.line;
        let added = Entry::new(key, line, Node::leaf(line, false, Content::Scalar(text.into())));
        self.holding(self.entry.value.with(Content::Map(others.chain([added]).collect())))
    }

    /// Calls `change` with each scalar and its line, and replaces the scalar if it returns `Some`.
    pub fn map_text(&self, mut change: impl FnMut(&str, u32) -> Option<String>) -> Self {
        self.entry
            .value
            .map_text(&mut change)
            .map_or_else(|| self.clone(), |node| self.holding(node))
    }

    /// Like [`Self::map_text`], for the keys of every map that is itself under the key `parent`.
    pub fn map_keys_under(
        &self,
        parent: &str,
        mut change: impl FnMut(&str, u32) -> Option<String>,
    ) -> Self {
        self.holding(self.entry.value.map_keys(self.key() == parent, parent, &mut change))
    }

    fn holding(&self, value: Arc<Node>) -> Self {
        Self { file: self.file.clone(), entry: Entry { value, ..self.entry.clone() } }
    }

    /// Converts with JSON's typing rules: unlike in data files, `no` and `010` are strings.
    pub fn to_json(&self) -> Value {
        self.entry.value.to_plain_json()
    }

    /// Maps each line of this string to the line of `source` on which it starts.
    pub fn lines_in(&self, source: &str) -> Vec<u32> {
        let Entry { line: key_line, value, .. } = &self.entry;
        let Some(text) = self.text() else { return Vec::new() };
        let first = value.line.min(*key_line);
        let mut current = value.line;
        let mut unread =
            (1..).zip(source.lines().map(str::trim)).skip(first.saturating_sub(1) as usize);
        // Only `|` preserves lines, so search the source for each: whole, folded or in quotes.
        let lines = text.split('\n').map(str::trim).map(|line| {
            let holds = |(number, written): &(u32, &str)| {
                let may_be_inside = *number == value.line || written.ends_with(['"', '\'']);
                *number >= value.line
                    && !written.is_empty()
                    && (line.starts_with(written) || (may_be_inside && written.contains(line)))
            };
            let mut ahead = unread.clone();
            if let Some((number, _)) = (!line.is_empty()).then(|| ahead.find(holds)).flatten() {
                (current, unread) = (number, ahead);
            }
            current
        });
        lines.collect()
    }
}
