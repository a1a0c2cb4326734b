//! `proxy-rewrite`: only its `headers` setting. The proxy rewrites the path, host and method.

#[cfg(test)]
mod tests;

use crate::base::diagnostic::Diagnostics;
use crate::base::format::setting_types::Unread;
use crate::base::format::yaml::Fragment;
use crate::base::redact::detect::may_name_a_secret;
use crate::base::secret::Secret;
use crate::gateway::chain::headers::{
    AppendedHeader, MAX_VALUE_BYTES, is_identifying, is_ordinary,
};
use crate::gateway::chain::{Exchange, Load, LoadContext, Plugin, Stage, Stop};
use crate::gateway::expression::{RequestVariable, Template};
use crate::model::refusal::{Reason, Refusal};
use crate::policy::variables::Header;
use crate::secrets::references::is_reference;
use schemars::JsonSchema;
use serde::Deserialize;
use std::sync::Arc;

const OPERATIONS: [&str; 3] = ["add", "set", "remove"];

/// `headers` is read from the document, since it has two forms.
#[derive(Deserialize, JsonSchema)]
pub struct Settings {
    #[serde(default, rename = "headers")]
    _headers: Unread,
}

pub struct ProxyRewrite {
    add: Vec<Line>,
    set: Vec<Line>,
    remove: Vec<Arc<str>>,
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
        diagnostics.push(at.location().warning(message(), "set it up in Envoy's route"))
    });
    header.ok()?.0
}

fn lines(key: &str, loading: &mut LoadContext<'_>) -> Vec<Line> {
    let Some(entries) = operation(&loading.fragment, key) else { return Vec::new() };
    let written = operation(loading.written, key);
    let line = |entry: Fragment| {
        let (name, text) =
            (header_name(entry.key(), &entry, loading.diagnostics)?, entry.text()?.trim());
        if http::HeaderValue::from_bytes(text.as_bytes()).is_err() {
            let message = format!("the value of `{name}` has a control character");
            loading.diagnostics.push(entry.location().error(message, "write it on one line"));
        }
        let as_written = written.as_ref().and_then(|entries| entries.get(entry.key()));
        let value = if as_written.is_some_and(|entry| entry.text().is_some_and(is_reference)) {
            Value::Referred(Secret::new(text))
        } else {
            let template =
                Template::parse_with(text, RequestVariable::parse_for_header).map_err(|remedy| {
                    let effect =
                        if key == "set" { "the header is removed" } else { "nothing is added" };
                    let message =
                        format!("the value of `{name}` has an unknown variable, so {effect}");
                    loading.diagnostics.push(entry.location().warning(message, remedy));
                });
            template.map_or(Value::Unknown, Value::Template)
        };
        Some(Line { name, value })
    };
    entries.children().filter_map(line).collect()
}

impl Load for ProxyRewrite {
    const NAME: &str = "proxy-rewrite";
    const STAGES: &[Stage] = &[Stage::Rewrite];
    const PRIORITY: i64 = 1008;
    const SETS_TRUSTED_HEADERS: bool = true;
    const ONLY_SETTING: Option<&str> = Some("headers");

    type Settings = Settings;

    fn check(settings: &Fragment, diagnostics: &mut Diagnostics) {
        const SHAPE: &str =
            "write `headers: {set: {NAME: VALUE}, add: {NAME: VALUE}, remove: [NAME]}`";
        let mut refuse = |fragment: Fragment, what: &str| {
            diagnostics
                .push(fragment.location().error(format!("`{}` {what}", fragment.key()), SHAPE));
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
            let is_plain = fragment.children().all(|item| item.text().is_some());
            let fits = match fragment.key() {
                "set" | "add" => (fragment.is_map() && is_plain) || fragment.is_null(),
                "remove" => !fragment.is_map() && is_plain,
                _ => false,
            };
            if !fits {
                refuse(fragment, "does not fit in `headers`");
            }
        }
    }

    fn load(_: Settings, loading: &mut LoadContext<'_>) -> Option<Self> {
        let (add, set) = (lines("add", loading), lines("set", loading));
        let listed = operation(&loading.fragment, "remove");
        let items = listed.iter().flat_map(|list| list.children().chain([list.clone()]));
        let remove = items.filter_map(|item| header_name(item.text()?, &item, loading.diagnostics));
        Some(Self { add, set, remove: remove.collect() })
    }

    fn reserved_headers(settings: &Fragment) -> Vec<String> {
        let set = operation(settings, "set");
        set.iter().flat_map(Fragment::children).map(|entry| entry.key().to_owned()).collect()
    }
}

impl Line {
    /// The header's value for this request. `None` if it is empty.
    fn value(&self, exchange: &Exchange<'_>) -> Result<Option<Secret>, Refusal> {
        let (value, is_secret) = match &self.value {
            Value::Template(template) => {
                let text = template.expand(&exchange.facts()?)?;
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
    let separator = if &**name == "cookie" { "; " } else { "," };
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

#[async_trait::async_trait]
impl Plugin for ProxyRewrite {
    async fn run(&self, _: Stage, exchange: &mut Exchange<'_>) -> Result<(), Stop> {
        // Expand all values before applying any, so that their written order does not matter.
        let values = |lines: &[Line]| -> Result<Vec<_>, Refusal> {
            lines.iter().map(|line| line.value(exchange)).collect()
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

    fn trusted_headers(&self) -> Vec<Arc<str>> {
        self.set.iter().map(|line| line.name.clone()).filter(|name| !is_ordinary(name)).collect()
    }

    fn identifying_headers(&self) -> Vec<Arc<str>> {
        self.set.iter().map(|line| line.name.clone()).filter(|name| is_identifying(name)).collect()
    }

    fn removed_headers(&self) -> &[Arc<str>] {
        &self.remove
    }
}
