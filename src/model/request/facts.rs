//! What routing and authentication learn about a request: its route, service and consumer.

use crate::rego::{Value, value};
use std::sync::{Arc, OnceLock};

/// A known caller of an API. It holds none of its credentials.
#[derive(Debug)]
pub struct Consumer {
    pub username: Arc<str>,
    pub group: Option<Arc<str>>,
    pub labels: Box<[(Arc<str>, Arc<str>)]>,
}

impl Consumer {
    pub fn label(&self, name: &str) -> Option<&Arc<str>> {
        self.labels.iter().find(|(key, _)| **key == *name).map(|(_, text)| text)
    }

    pub fn labels_value(&self) -> Value {
        let text = |text: &Arc<str>| Value::String(text.clone());
        value::object(self.labels.iter().map(|(name, label)| (text(name), text(label))))
    }
}

/// The route and service that a request matched. Both are `None` if it matched no route of ours.
#[derive(Default)]
pub struct MatchedRoute {
    pub route: Option<Object>,
    pub service: Option<Arc<Object>>,
    /// The route's `uris` that have parameters.
    pub patterns: Vec<Arc<regex::Regex>>,
    /// The route's host patterns, or else its service's.
    pub hosts: Vec<String>,
}

/// The name of the regex capture group for the path parameter `:name`.
pub fn parameter_group(name: &str) -> String {
    format!("_{}", name.replace('-', "."))
}

impl MatchedRoute {
    /// The segment of `path` that stands for `:name`.
    pub fn parameter<'a>(&self, path: &'a str, name: &str) -> Option<&'a str> {
        let groups = self.patterns.iter().find_map(|pattern| pattern.captures(path))?;
        groups.name(&parameter_group(name)).map(|segment| segment.as_str())
    }

    pub fn id(&self) -> Option<&Arc<str>> {
        self.route.as_ref().map(|route| &route.id)
    }
}

/// A route or a service.
pub struct Object {
    pub id: Arc<str>,
    pub name: Option<String>,
    /// The object's settings as JSON text, parsed lazily because few policies read them.
    written: String,
    parsed: OnceLock<Value>,
}

impl Object {
    /// `written` must already be redacted: a policy may print it, or run in another process.
    pub fn new(id: Arc<str>, name: Option<String>, mut written: serde_json::Value) -> Self {
        written.as_object_mut().map(|fields| fields.insert("id".to_owned(), (*id).into()));
        Self { id, name, written: written.to_string(), parsed: OnceLock::new() }
    }

    /// The object's settings as written, with references unresolved and secrets redacted.
    pub fn written(&self) -> &Value {
        self.parsed.get_or_init(|| crate::rego::unmarshal(&self.written).unwrap_or(Value::Null))
    }
}
