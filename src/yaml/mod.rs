//! YAML with a line for every node, scalars as typed, and a bound on what aliases expand to.

mod decode;
mod json;
mod pitfalls;

pub use decode::parse_bool;
pub use json::plain_scalar;

use crate::diagnostic::{Diagnostic, Place};
use saphyr_parser::{Event, Parser, ScalarStyle};
use std::cell::RefCell;
use std::collections::{HashMap, HashSet};
use std::rc::Rc;
use std::sync::Arc;

const MAX_DEPTH: usize = 64;
/// How many bytes aliases may add to a document, beyond ten times its own size.
const ALIAS_ALLOWANCE: usize = 1 << 20;
/// What a node counts for besides its text.
const NODE_BYTES: usize = 16;

#[derive(Debug)]
pub struct Node {
    line: u32,
    /// The size with every alias written out.
    weight: usize,
    depth: usize,
    /// Whether it is a scalar without quotes or a tag.
    plain: bool,
    content: Content,
}

#[derive(Debug)]
enum Content {
    Null,
    Scalar(String),
    List(Vec<Entry>),
    Map(Vec<Entry>),
}

/// A member of a map, or of a list, where the key is empty.
#[derive(Clone, Debug)]
struct Entry {
    key: String,
    plain_key: bool,
    line: u32,
    value: Rc<Node>,
}

pub struct Document {
    file: Arc<str>,
    root: Rc<Node>,
    /// Each key that a map has twice. The last is kept.
    pub duplicates: Vec<Diagnostic>,
    /// Valid YAML that is unlikely to mean what was meant. Decoding reports these.
    warnings: Vec<Diagnostic>,
    /// The addresses of the entries that decoding has left out.
    skipped: RefCell<HashSet<usize>>,
}

/// A map or list whose end has not come yet.
struct Open {
    line: u32,
    anchor: usize,
    is_map: bool,
    entries: Vec<Entry>,
    merged: Vec<Entry>,
    /// Each key's position in `entries`.
    keys: HashMap<String, usize>,
    /// The key whose value comes next.
    key: Option<Rc<Node>>,
}

struct Builder {
    file: Arc<str>,
    budget: usize,
    open: Vec<Open>,
    anchors: HashMap<usize, Rc<Node>>,
    root: Option<Rc<Node>>,
    duplicates: Vec<Diagnostic>,
}

impl Document {
    pub fn parse(file: &str, text: &str) -> Result<Self, Diagnostic> {
        Self::read(file, text, false)
    }

    /// The first document in `text`, whatever follows it.
    pub fn parse_first(text: &str) -> Option<Self> {
        Self::read("", text, true).ok()
    }

    fn read(file: &str, text: &str, first_only: bool) -> Result<Self, Diagnostic> {
        let budget = text.len().saturating_mul(10 * NODE_BYTES) + ALIAS_ALLOWANCE;
        let mut builder = Builder {
            file: file.into(),
            budget,
            open: Vec::new(),
            anchors: HashMap::new(),
            root: None,
            duplicates: Vec::new(),
        };
        let number = |line: usize| u32::try_from(line).unwrap_or(u32::MAX);
        let mut warnings = Vec::new();
        let lines: Vec<&str> = text.lines().collect();
        for event in Parser::new_from_str(text) {
            let (event, span) = event.map_err(|error| {
                Place::new(file, number(error.marker().line()))
                    .error(format!("not valid YAML: {}", error.info()), pitfalls::remedy(text))
            })?;
            if first_only && event == Event::DocumentEnd {
                break;
            }
            if let Event::Scalar(value, style, ..) = &event {
                let (first, last) = (span.start.line(), span.end.line().min(lines.len()));
                let written = lines.get(first.saturating_sub(1)..last).unwrap_or_default();
                warnings.extend(pitfalls::of_scalar(value, *style, written).map(|pitfall| {
                    Place::new(file, number(first + pitfall.offset))
                        .warning(pitfall.message, pitfall.remedy)
                }));
            }
            builder.event(event, number(span.start.line()))?;
        }
        let root = builder.root.unwrap_or_else(|| Node::leaf(1, true, Content::Null));
        Ok(Self {
            file: builder.file,
            root,
            duplicates: builder.duplicates,
            warnings,
            skipped: RefCell::default(),
        })
    }

    pub fn is_empty(&self) -> bool {
        matches!(self.root.content, Content::Null)
    }

    /// The entries along `path`, as far as it exists.
    fn trail<'a>(&'a self, path: &'a [&str]) -> impl Iterator<Item = &'a Entry> {
        path.iter().scan(&self.root, |node, key| {
            let entry = match &node.content {
                Content::Map(entries) => entries.iter().find(|entry| entry.key == *key)?,
                Content::List(entries) => entries.get(key.parse::<usize>().ok()?)?,
                Content::Null | Content::Scalar(_) => return None,
            };
            *node = &entry.value;
            Some(entry)
        })
    }

    /// Whether the file has this path, even if its value is wrong.
    pub fn has(&self, path: &[&str]) -> bool {
        self.trail(path).count() == path.len()
    }

    /// The line of the key at `path`, or of the nearest one above it.
    pub fn place(&self, path: &[&str]) -> Place {
        Place::new(
            self.file.clone(),
            self.trail(path).last().map_or(self.root.line, |entry| entry.line),
        )
    }

    /// The keys of the map under a top-level key, and their places.
    pub fn keys(&self, of: &str) -> Vec<(String, Place)> {
        let place = |entry: &Entry| (entry.key.clone(), Place::new(self.file.clone(), entry.line));
        match self.trail(&[of]).last().map(|entry| &entry.value.content) {
            Some(Content::Map(entries)) => entries.iter().map(place).collect(),
            _ => Vec::new(),
        }
    }

    /// For the text at `path`, the line of `source` on which each of its lines starts.
    pub fn lines_of(&self, path: &[&str], source: &str) -> Vec<u32> {
        let Some(Entry { line: key_line, value, .. }) = self.trail(path).last() else {
            return Vec::new();
        };
        let Content::Scalar(text) = &value.content else { return Vec::new() };
        let first = value.line.min(*key_line);
        let written: Vec<(u32, &str)> = (1..)
            .zip(source.lines().map(str::trim))
            .filter(|(number, _)| *number >= first)
            .collect();
        let (mut current, mut unread) = (value.line, written.as_slice());
        // Only `|` keeps lines as they are, so each line is looked for: whole, folded or in quotes.
        let lines = text.split('\n').map(str::trim).map(|line| {
            let holds = |(number, written): &(u32, &str)| {
                let may_be_inside = *number == value.line || written.ends_with(['"', '\'']);
                *number >= value.line
                    && !written.is_empty()
                    && (line.starts_with(written) || (may_be_inside && written.contains(line)))
            };
            if let Some(at) = unread.iter().position(holds).filter(|_| !line.is_empty()) {
                current = unread.get(at).map_or(current, |(number, _)| *number);
                unread = unread.get(at + 1..).unwrap_or_default();
            }
            current
        });
        lines.collect()
    }
}

impl Node {
    fn leaf(line: u32, plain: bool, content: Content) -> Rc<Self> {
        let text = if let Content::Scalar(text) = &content { text.len() } else { 0 };
        Rc::new(Self { line, weight: NODE_BYTES + text, depth: 0, plain, content })
    }
}

impl Builder {
    fn error(&self, line: u32, message: &str, remedy: &str) -> Diagnostic {
        Place::new(self.file.clone(), line).error(message, remedy)
    }

    fn event(&mut self, event: Event<'_>, line: u32) -> Result<(), Diagnostic> {
        let is_map = matches!(event, Event::MappingStart(..));
        match event {
            Event::Scalar(.., Some(tag))
            | Event::MappingStart(_, Some(tag))
            | Event::SequenceStart(_, Some(tag))
                if !tag.is_yaml_core_schema() || tag.suffix == "binary" =>
            {
                Err(self.error(
                    line,
                    "YAML tags are not supported",
                    "if the value starts with `!`, quote it",
                ))
            }
            Event::Scalar(text, style, anchor, tag) => {
                let is_key = self.open.last().is_some_and(|open| open.is_map && open.key.is_none());
                let plain =
                    style == ScalarStyle::Plain && tag.is_none_or(|tag| tag.suffix != "str");
                let is_null = plain && matches!(&*text, "" | "~" | "null" | "Null" | "NULL");
                let content = if is_null && !is_key {
                    Content::Null
                } else {
                    Content::Scalar(text.into_owned())
                };
                self.add(Node::leaf(line, plain, content), anchor, line)
            }
            Event::Alias(anchor) => match self.anchors.get(&anchor) {
                Some(node) => self.add(node.clone(), 0, line),
                None => Err(self.error(
                    line,
                    "the alias refers to the value that holds it",
                    "remove the alias",
                )),
            },
            Event::MappingStart(anchor, _) | Event::SequenceStart(anchor, _) => {
                let (entries, merged, keys) = (Vec::new(), Vec::new(), HashMap::new());
                self.open.push(Open { line, anchor, is_map, entries, merged, keys, key: None });
                Ok(())
            }
            Event::MappingEnd | Event::SequenceEnd => self.close(),
            _ => Ok(()),
        }
    }

    fn close(&mut self) -> Result<(), Diagnostic> {
        let Some(Open { line, anchor, is_map, mut entries, merged, mut keys, .. }) =
            self.open.pop()
        else {
            return Ok(());
        };
        entries
            .extend(merged.into_iter().filter(|entry| keys.insert(entry.key.clone(), 0).is_none()));
        let weight = entries
            .iter()
            .map(|entry| entry.key.len() + entry.value.weight)
            .fold(NODE_BYTES, usize::saturating_add);
        let depth = entries.iter().map(|entry| entry.value.depth).max().unwrap_or(0) + 1;
        if weight > self.budget || depth > MAX_DEPTH {
            return Err(self.error(
                line,
                "this nests too deeply, or its aliases expand to too much",
                "flatten it, or use fewer aliases",
            ));
        }
        let content = if is_map { Content::Map(entries) } else { Content::List(entries) };
        self.add(Rc::new(Node { line, weight, depth, plain: false, content }), anchor, line)
    }

    fn add(&mut self, value: Rc<Node>, anchor: usize, line: u32) -> Result<(), Diagnostic> {
        if anchor != 0 {
            self.anchors.insert(anchor, value.clone());
        }
        let place = |line| Place::new(self.file.clone(), line);
        let Some(open) = self.open.last_mut() else {
            if !matches!(value.content, Content::Null) && self.root.replace(value).is_some() {
                return Err(place(line).error(
                    "the file holds a second YAML document",
                    "remove the `---` between them",
                ));
            }
            return Ok(());
        };
        if !open.is_map {
            open.entries.push(Entry { key: String::new(), plain_key: false, line, value });
            return Ok(());
        }
        let Some(key) = open.key.take() else {
            open.key = Some(value);
            return Ok(());
        };
        let Node { line, plain, content: Content::Scalar(name), .. } = &*key else {
            return Err(place(key.line)
                .error("a key must be text", "if the value starts with `{`, quote it"));
        };
        if *plain && name == "<<" {
            let sources = if let Content::List(items) = &value.content {
                items.iter().map(|item| &item.value).collect()
            } else {
                vec![&value]
            };
            for source in sources {
                let Content::Map(entries) = &source.content else {
                    return Err(
                        place(*line).error("`<<` merges maps only", "give it an alias of a map")
                    );
                };
                // Once the budget is spent, the end of this map fails.
                self.budget = self.budget.saturating_sub(entries.len());
                open.merged.extend(entries.iter().take(self.budget).cloned());
            }
            return Ok(());
        }
        let entry = Entry { key: name.clone(), plain_key: *plain, line: *line, value };
        let position = *open.keys.entry(name.clone()).or_insert(open.entries.len());
        match open.entries.get_mut(position) {
            Some(earlier) => {
                self.duplicates.push(
                    place(*line)
                        .error(format!("`{name}` is set twice"), "remove one, or merge the two"),
                );
                *earlier = entry;
            }
            None => open.entries.push(entry),
        }
        Ok(())
    }
}
