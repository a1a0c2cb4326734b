//! Builds the document tree from the parser's events, and bounds alias expansion.

use super::error::{Cause, ParseError};
use super::node::{Content, Entry, NODE_BYTES, Node};
use crate::base::diagnostic::{Diagnostic, Location};
use crate::base::format::text::intern;
use saphyr_parser::{Event, ScalarStyle};
use std::collections::{HashMap, HashSet};
use std::sync::Arc;

pub const MAX_DEPTH: u8 = 64;
/// A document with its aliases expanded may have this size, plus `GROWTH` times its unexpanded
/// size.
const ALIAS_ALLOWANCE: usize = 1 << 20;
const GROWTH: usize = 160;
const MOST_SEARCHED: usize = 16;

/// A map or list that is still being read.
struct Open {
    line: u32,
    anchor: usize,
    is_map: bool,
    entries: Vec<Entry>,
    merged: Vec<Entry>,
    /// An index from key to position in `entries`, built once a linear search would be too slow.
    keys: HashMap<Arc<str>, usize>,
    /// The key whose value comes next.
    key: Option<Arc<Node>>,
}

pub struct Builder {
    file: Arc<str>,
    budget: usize,
    /// How much more the unread text can add to `budget`.
    unearned: usize,
    open: Vec<Open>,
    anchors: HashMap<usize, Arc<Node>>,
    pub root: Option<Arc<Node>>,
    /// Interned keys, since they repeat.
    names: HashSet<Arc<str>>,
    pub duplicates: Vec<Diagnostic>,
}

impl Open {
    fn position(&mut self, key: &str) -> Option<usize> {
        if self.entries.len() <= MOST_SEARCHED {
            return self.entries.iter().position(|entry| *entry.key == *key);
        }
        let unlisted = self.entries.iter().enumerate().skip(self.keys.len());
        self.keys.extend(unlisted.map(|(position, entry)| (entry.key.clone(), position)));
        self.keys.get(key).copied()
    }
}

impl Builder {
    /// A builder for a text that is `bytes` long.
    pub fn new(file: &str, bytes: usize) -> Self {
        let (open, anchors, root, names, duplicates) = Default::default();
        let (budget, unearned) = (ALIAS_ALLOWANCE, bytes.saturating_mul(GROWTH));
        Self { file: file.into(), budget, unearned, open, anchors, root, names, duplicates }
    }

    fn error(&self, cause: Cause, line: u32, message: &str, remedy: &str) -> ParseError {
        ParseError {
            cause,
            diagnostic: Location::new(self.file.clone(), line).error(message, remedy),
        }
    }

    fn too_large(&self, line: u32) -> ParseError {
        let message = "this nests too deeply, or its aliases expand to too much";
        self.error(Cause::TooLarge, line, message, "flatten it, or use fewer aliases")
    }

    pub fn event(&mut self, event: Event<'_>, line: u32) -> Result<(), ParseError> {
        let is_map = matches!(event, Event::MappingStart(..));
        let text = if let Event::Scalar(text, ..) = &event { text.len() } else { 0 };
        let earned = self.unearned.min(GROWTH * (NODE_BYTES + text));
        (self.budget, self.unearned) = (self.budget + earned, self.unearned - earned);
        match event {
            Event::Scalar(.., Some(tag))
            | Event::MappingStart(_, Some(tag))
            | Event::SequenceStart(_, Some(tag))
                if !tag.is_yaml_core_schema() || tag.suffix == "binary" =>
            {
                let remedy = "if the value starts with `!`, quote it";
                Err(self.error(Cause::Tag, line, "YAML tags are not supported", remedy))
            }
            Event::Scalar(text, style, anchor, tag) => {
                let is_key = self.open.last().is_some_and(|open| open.is_map && open.key.is_none());
                let plain = match tag.as_ref().map(|tag| &*tag.suffix) {
                    Some("str") => false,
                    Some("bool" | "float" | "int" | "null") => true,
                    _ => style == ScalarStyle::Plain,
                };
                let is_null = plain && matches!(&*text, "" | "~" | "null" | "Null" | "NULL");
                let content =
                    if is_null && !is_key { Content::Null } else { Content::Scalar(text.into()) };
                Ok(self.add(Node::leaf(line, plain, content), anchor, line)?)
            }
            Event::Alias(anchor) => match self.anchors.get(&anchor) {
                Some(node) => Ok(self.add(node.clone(), 0, line)?),
                None => Err(self.error(
                    Cause::Other,
                    line,
                    "the alias refers to the value that holds it",
                    "remove the alias",
                )),
            },
            Event::MappingStart(..) | Event::SequenceStart(..)
                if self.open.len() >= MAX_DEPTH.into() =>
            {
                Err(self.too_large(line))
            }
            Event::MappingStart(anchor, _) | Event::SequenceStart(anchor, _) => {
                let (entries, merged, keys) = (Vec::new(), Vec::new(), HashMap::new());
                self.open.push(Open { line, anchor, is_map, entries, merged, keys, key: None });
                Ok(())
            }
            Event::MappingEnd | Event::SequenceEnd => self.close(),
            _ => Ok(()),
        }
    }

    fn close(&mut self) -> Result<(), ParseError> {
        let Some(mut open) = self.open.pop() else { return Ok(()) };
        for entry in std::mem::take(&mut open.merged) {
            if open.position(&entry.key).is_none() {
                open.entries.push(entry);
            }
        }
        let Open { line, anchor, is_map, entries, .. } = open;
        let weight = entries
            .iter()
            .map(|entry| entry.key.len() + entry.value.weight)
            .fold(NODE_BYTES, usize::saturating_add);
        let depth = entries.iter().map(|entry| entry.value.depth).max().unwrap_or(0) + 1;
        if weight > self.budget || depth > MAX_DEPTH {
            return Err(self.too_large(line));
        }
        let content =
            if is_map { Content::Map(entries.into()) } else { Content::List(entries.into()) };
        Ok(self.add(Arc::new(Node { line, weight, depth, plain: false, content }), anchor, line)?)
    }

    fn add(&mut self, value: Arc<Node>, anchor: usize, line: u32) -> Result<(), Diagnostic> {
        if anchor != 0 {
            self.anchors.insert(anchor, value.clone());
        }
        let location = |line| Location::new(self.file.clone(), line);
        let Some(open) = self.open.last_mut() else {
            if !matches!(value.content, Content::Null) && self.root.replace(value).is_some() {
                return Err(location(line).error(
                    "the file holds a second YAML document",
                    "remove the `---` between them",
                ));
            }
            return Ok(());
        };
        if !open.is_map {
            let key = intern(&mut self.names, "");
            open.entries.push(Entry { key, plain_key: false, line, value });
            return Ok(());
        }
        let Some(key) = open.key.take() else {
            open.key = Some(value);
            return Ok(());
        };
        let Node { line, plain, content: Content::Scalar(name), .. } = &*key else {
            return Err(location(key.line)
                .error("a key must be text", "if the value starts with `{`, quote it"));
        };
        if *plain && &**name == "<<" {
            let sources = if let Content::List(items) = &value.content {
                items.iter().map(|item| &item.value).collect()
            } else {
                vec![&value]
            };
            for source in sources {
                let Content::Map(entries) = &source.content else {
                    return Err(
                        location(*line).error("`<<` merges maps only", "give it an alias of a map")
                    );
                };
                // If the budget runs out here, `close` reports the error at the end of this map.
                self.budget = self.budget.saturating_sub(entries.len());
                open.merged.extend(entries.iter().take(self.budget).cloned());
            }
            return Ok(());
        }
        let entry =
            Entry { key: intern(&mut self.names, name), plain_key: *plain, line: *line, value };
        match open.position(name).and_then(|position| open.entries.get_mut(position)) {
            Some(earlier) => {
                self.duplicates.push(
                    location(*line)
                        .error(format!("`{name}` is set twice"), "remove one, or merge the two"),
                );
                *earlier = entry;
            }
            None => open.entries.push(entry),
        }
        Ok(())
    }
}
