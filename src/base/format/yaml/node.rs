//! A document's tree: its nodes, each with its line.

use serde_json::Value;
use std::sync::Arc;

/// The overhead counted for each node, on top of its text.
pub const NODE_BYTES: usize = 16;

#[derive(Debug)]
pub struct Node {
    pub line: u32,
    /// The node's size with all aliases expanded.
    pub weight: usize,
    pub depth: u8,
    /// Whether this is a scalar whose type is inferred from its text, as an unquoted one's is.
    pub plain: bool,
    pub content: Content,
}

#[derive(Debug)]
pub enum Content {
    Null,
    Scalar(Box<str>),
    List(Box<[Entry]>),
    Map(Box<[Entry]>),
}

/// A map entry, or a list item with an empty key.
#[derive(Clone, Debug)]
pub struct Entry {
    pub key: Arc<str>,
    pub plain_key: bool,
    pub line: u32,
    pub value: Arc<Node>,
}

impl Node {
    pub fn leaf(line: u32, plain: bool, content: Content) -> Arc<Self> {
        let text = if let Content::Scalar(text) = &content { text.len() } else { 0 };
        Arc::new(Self { line, weight: NODE_BYTES + text, depth: 0, plain, content })
    }

    pub fn children(&self) -> &[Entry] {
        match &self.content {
            Content::List(entries) | Content::Map(entries) => entries,
            Content::Null | Content::Scalar(_) => &[],
        }
    }

    pub fn fields(&self) -> &[Entry] {
        if let Content::Map(entries) = &self.content { entries } else { &[] }
    }

    pub fn with(&self, content: Content) -> Arc<Self> {
        Arc::new(Self { content, ..*self })
    }

    pub fn from_json(json: &Value) -> Arc<Self> {
        let entry = |key, json| Entry::new(key, 0, Self::from_json(json));
        let content = match json {
            Value::Null => Content::Null,
            Value::String(text) => Content::Scalar(text.as_str().into()),
            Value::Bool(_) | Value::Number(_) => Content::Scalar(json.to_string().into()),
            Value::Array(items) => {
                Content::List(items.iter().map(|item| entry("", item)).collect())
            }
            Value::Object(fields) => {
                Content::Map(fields.iter().map(|(key, field)| entry(key, field)).collect())
            }
        };
        Self::leaf(0, !json.is_string(), content)
    }

    pub fn to_plain_json(&self) -> Value {
        match &self.content {
            Content::Null => Value::Null,
            Content::Scalar(text) => {
                let typed = self
                    .plain
                    .then(|| serde_json::from_str::<Value>(&text.to_ascii_lowercase()).ok());
                typed
                    .flatten()
                    .filter(|json| json.is_boolean() || json.is_number())
                    .unwrap_or_else(|| (**text).into())
            }
            Content::List(items) => items.iter().map(|item| item.value.to_plain_json()).collect(),
            Content::Map(fields) => {
                fields.iter().map(|field| (&*field.key, field.value.to_plain_json())).collect()
            }
        }
    }

    /// Changes this map's keys if `is_parent`, and those of every map below with the key `parent`.
    pub fn map_keys(
        self: &Arc<Self>,
        is_parent: bool,
        parent: &str,
        change: &mut impl FnMut(&str, u32) -> Option<String>,
    ) -> Arc<Self> {
        let children = self.children().iter().map(|child| Entry {
            key: is_parent
                .then(|| change(&child.key, child.line))
                .flatten()
                .map_or_else(|| child.key.clone(), Into::into),
            value: child.value.map_keys(*child.key == *parent, parent, change),
            ..child.clone()
        });
        match self.content {
            Content::Map(_) => self.with(Content::Map(children.collect())),
            Content::List(_) => self.with(Content::List(children.collect())),
            Content::Null | Content::Scalar(_) => self.clone(),
        }
    }

    /// `None` if nothing changes.
    pub fn map_text(
        &self,
        change: &mut impl FnMut(&str, u32) -> Option<String>,
    ) -> Option<Arc<Self>> {
        if let Content::Scalar(text) = &self.content {
            return Some(self.with(Content::Scalar(change(text, self.line)?.into())));
        }
        let mut changed: Option<Box<[Entry]>> = None;
        for (position, child) in self.children().iter().enumerate() {
            if let Some(value) = child.value.map_text(change) {
                changed.get_or_insert_with(|| self.children().into()).get_mut(position)?.value =
                    value;
            }
        }
        let is_list = matches!(self.content, Content::List(_));
        Some(self.with(if is_list { Content::List(changed?) } else { Content::Map(changed?) }))
    }
}

impl Entry {
    pub fn new(key: &str, line: u32, value: Arc<Node>) -> Self {
        Self { key: key.into(), plain_key: false, line, value }
    }
}
