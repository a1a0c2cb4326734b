//! `proxy-rewrite`'s `headers`: adds, sets and removes request headers.

use crate::base::diagnostic::Diagnostics;

use crate::base::format::yaml::Fragment;
use crate::base::redact::detect::may_name_a_secret;
use crate::base::secret::Secret;
use crate::gateway::chain::headers::{
    AppendedHeader, MAX_VALUE_BYTES, is_identifying, is_ordinary,
};
use crate::gateway::chain::{Exchange, LoadContext};
use crate::gateway::expression::{RequestVariable, Template};
use crate::model::refusal::{Reason, Refusal};
use crate::policy::variables::Header;
use crate::secrets::references::is_reference;

use std::sync::Arc;

const OPERATIONS: [&str; 3] = ["add", "set", "remove"];

pub struct HeaderEdits {
    add: Vec<Line>,
    set: Vec<Line>,
    pub remove: Vec<Arc<str>>,
}

struct Line {
    name: Arc<str>,
    value: Value,
}

enum Value {
    Template(Template),
    /// The value of a reference. It is not a template, so `$` is literal.
    Referred(Secret),
    /// A template with a variable that only APISIX supports.
    Unknown,
}

/// The headers listed under the operation `name`. A flat `headers` map means `set`.
fn operation(settings: &Fragment, name: &str) -> Option<Fragment> {
    let headers = settings.get("headers")?;
    let is_flat = headers
        .children()
        .all(|entry| entry.text().is_some() && !OPERATIONS.contains(&entry.key()));
    if is_flat { (name == "set").then_some(headers) } else { headers.get(name) }
}

/// Parses a header name. Reports it and returns `None` if it is invalid or belongs to the proxy.
fn header_name(text: &str, at: &Fragment, diagnostics: &mut Diagnostics) -> Option<Arc<str>> {
    if http::HeaderName::try_from(text).is_err() {
        let remedy = "use letters, digits and `-`";
        diagnostics.push(at.location().error("this is not the name of a header", remedy));
        return None;
    }
    let message = || format!("the proxy owns `{text}`, so `proxy-rewrite` leaves it as it is");
    let header = Header::named(text).inspect_err(|_| {
        diagnostics.push(at.location().warning(
            message(),
            "remove it; with the `envoy` key, the setting `host` changes the Host header",
        ))
    });
    header.ok()?.0
}

fn lines(key: &str, has_captures: bool, loading: &mut LoadContext<'_>) -> Vec<Line> {
    let Some(entries) = operation(&loading.fragment, key) else { return Vec::new() };
    let written = operation(loading.written, key);
    let line = |entry: Fragment| {
        let name = header_name(entry.key(), &entry, loading.diagnostics)?;
        let texts = entry.texts();
        let text = &texts.iter().map(|text| text.trim()).collect::<Vec<_>>().join(separator(&name));
        if http::HeaderValue::from_bytes(text.as_bytes()).is_err() {
            let message = format!("the value of `{name}` has a control character");
            loading.diagnostics.push(entry.location().error(message, "write it on one line"));
        }
        let as_written = written.as_ref().and_then(|entries| entries.get(entry.key()));
        let value = if as_written
            .is_some_and(|entry| entry.texts().iter().any(|text| is_reference(text)))
        {
            Value::Referred(Secret::new(text.as_str()))
        } else {
            let parse =
                if has_captures { Template::parse_with_captures } else { Template::parse_with };
            let template = parse(text, RequestVariable::parse_for_header).map_err(|remedy| {
                let effect =
                    if key == "set" { "the header is removed" } else { "nothing is added" };
                let message = format!("the value of `{name}` has an unknown variable, so {effect}");
                loading.diagnostics.push(entry.location().warning(message, remedy));
            });
            template.map_or(Value::Unknown, Value::Template)
        };
        Some(Line { name, value })
    };
    entries.children().filter_map(line).collect()
}

/// Reports a `headers` that has the wrong shape.
pub fn check(settings: &Fragment, diagnostics: &mut Diagnostics) {
    const SHAPE: &str = "write `headers: {set: {NAME: VALUE}, add: {NAME: VALUE}, remove: [NAME]}`";
    let mut refuse = |fragment: Fragment, what: &str| {
        diagnostics.push(fragment.location().error(format!("`{}` {what}", fragment.key()), SHAPE));
    };
    for field in settings.children().filter(|field| field.key() != "headers") {
        let key = field.key().to_ascii_lowercase();
        if OPERATIONS.contains(&&*key) || key.starts_with("header") {
            refuse(field, "is not a setting of `proxy-rewrite`");
        }
    }
    let Some(headers) = settings.get("headers").filter(|fragment| !fragment.is_null()) else {
        return;
    };
    if !headers.is_map() {
        return refuse(headers, "is not a map");
    } else if operation(settings, "set").is_some_and(|set| set.key() == "headers") {
        return;
    }
    for fragment in headers.children() {
        let is_plain =
            |list: &Fragment| !list.is_map() && list.children().all(|item| item.text().is_some());
        let is_value = |value: Fragment| !value.is_null() && is_plain(&value);
        let fits = match fragment.key() {
            "set" | "add" => {
                (fragment.is_map() && fragment.children().all(is_value)) || fragment.is_null()
            }
            "remove" => is_plain(&fragment),
            _ => false,
        };
        if !fits {
            refuse(fragment, "does not fit in `headers`");
        }
    }
}

/// What joins two values of the header `name`.
fn separator(name: &str) -> &'static str {
    if name == "cookie" { "; " } else { "," }
}

pub fn names_set(settings: &Fragment) -> Vec<String> {
    let set = operation(settings, "set");
    set.iter().flat_map(Fragment::children).map(|entry| entry.key().to_owned()).collect()
}

impl HeaderEdits {
    /// `has_captures` says that values can have the captures of `regex_uri`.
    pub fn load(has_captures: bool, loading: &mut LoadContext<'_>) -> Self {
        let (add, set) = (lines("add", has_captures, loading), lines("set", has_captures, loading));
        let listed = operation(&loading.fragment, "remove");
        let items = listed.iter().flat_map(|list| list.children().chain([list.clone()]));
        let remove = items.filter_map(|item| header_name(item.text()?, &item, loading.diagnostics));
        Self { add, set, remove: remove.collect() }
    }
}

impl Line {
    /// The header's value for this request. `None` if it is empty.
    fn value(
        &self,
        captures: &[String],
        exchange: &Exchange<'_>,
    ) -> Result<Option<Secret>, Refusal> {
        let (value, is_secret) = match &self.value {
            Value::Template(template) => {
                let text = template.expand_with(&exchange.facts()?, captures)?;
                (Secret::new(text.trim()), may_name_a_secret(&self.name))
            }
            Value::Referred(secret) => (secret.clone(), true),
            Value::Unknown => return Ok(None),
        };
        let text: &str = value.expose();
        if text.len() > MAX_VALUE_BYTES || http::HeaderValue::from_bytes(text.as_bytes()).is_err() {
            let name = &self.name;
            return Err(Reason::BadRequest.because("the request does not fit in a header").detail(
                format!("proxy-rewrite's `{name}` would have a control character, or over 60 KiB"),
            ));
        } else if text.is_empty() {
            return Ok(None);
        } else if is_secret {
            exchange.policy_context.redact(value.clone());
            let without_scheme = text.split_once(' ').map(|(_, token)| Secret::new(token));
            without_scheme.into_iter().for_each(|token| exchange.policy_context.redact(token));
        }
        Ok(Some(value))
    }
}

/// Appends `value` to the header's current value.
fn add(name: &Arc<str>, value: Secret, exchange: &mut Exchange<'_>) -> Result<(), Refusal> {
    let separator = separator(name);
    let after = |earlier: &str| Secret::new(format!("{earlier}{separator}{}", value.expose()));
    let earlier = RequestVariable::Header(name.to_string()).text(&exchange.facts()?)?;
    let Some(joined) = earlier.as_deref().map(after) else {
        exchange.upstream.set_header(name.clone(), value);
        return Ok(());
    };
    let Exchange { upstream, appended_headers, .. } = exchange;
    let own =
        match appended_headers.iter().find(|one| one.name == *name && one.is_current(upstream)) {
            Some(appended) => Some(after(appended.own.expose())),
            None => upstream.set.iter().all(|(set, _)| set != name).then(|| value.clone()),
        };
    appended_headers.extend(own.map(|own| AppendedHeader {
        name: name.clone(),
        joined: joined.clone(),
        own,
    }));
    upstream.set_header(name.clone(), joined);
    Ok(())
}

impl HeaderEdits {
    pub fn apply(&self, captures: &[String], exchange: &mut Exchange<'_>) -> Result<(), Refusal> {
        // Expand all values before applying any, so that their written order does not matter.
        let values = |lines: &[Line]| -> Result<Vec<_>, Refusal> {
            lines.iter().map(|line| line.value(captures, exchange)).collect()
        };
        let (added, set) = (values(&self.add)?, values(&self.set)?);
        for (line, value) in self.add.iter().zip(added) {
            value.map_or(Ok(()), |value| add(&line.name, value, exchange))?;
        }
        for (line, value) in self.set.iter().zip(set) {
            match value {
                Some(value) => exchange.upstream.set_header(line.name.clone(), value),
                None => exchange.upstream.remove_header(&line.name),
            }
        }
        self.remove.iter().for_each(|name| exchange.upstream.remove_header(name));
        Ok(())
    }

    pub fn trusted(&self) -> Vec<Arc<str>> {
        self.set.iter().map(|line| line.name.clone()).filter(|name| !is_ordinary(name)).collect()
    }

    pub fn identifying(&self) -> Vec<Arc<str>> {
        self.set.iter().map(|line| line.name.clone()).filter(|name| is_identifying(name)).collect()
    }
}
