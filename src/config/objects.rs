//! What APISIX's lists of objects have in common.

use crate::diagnostic::{Diagnostics, Place};
use crate::plugins::{Configured, Loading, Owner, PluginSet, Toolkit, is_proxy_only};
use crate::references::Resolver;
use crate::yaml::{FromText, Part};
use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

/// Top-level lists that only a proxy needs.
pub const PROXY_LISTS: [&str; 5] = ["upstreams", "ssls", "protos", "stream_routes", "plugins"];
const PROXY_FIELDS: [&str; 4] = ["upstream", "upstream_id", "enable_websocket", "timeout"];
const LUA_FIELDS: [&str; 3] = ["filter_func", "script", "script_id"];
/// The Admin API adds these, and exported objects have them.
const TIMES: [&str; 2] = ["create_time", "update_time"];

/// The id of an object. A number is its digits.
pub struct Id(pub Arc<str>);

impl FromText for Id {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        let is_usable = (1..=256).contains(&text.len()) && !text.contains(char::is_control);
        is_usable.then(|| Self(text.into())).ok_or("write a name or a number")
    }
}

/// Reads the objects of one file.
pub struct Objects<'a> {
    pub root: Part,
    pub source: &'a str,
    pub toolkit: &'a Arc<Toolkit>,
    pub resolver: Resolver<'a>,
    pub found: &'a mut Diagnostics,
    /// The settings that were left to Envoy, and the first of their places.
    pub ignored: (BTreeSet<String>, Option<Place>),
    /// The longest that the global rules hold up a request.
    pub global_wait: std::time::Duration,
}

impl Objects<'_> {
    fn ignore(&mut self, part: &Part) {
        let (names, first) = &mut self.ignored;
        if !names.contains(part.key()) {
            names.insert(part.key().to_owned());
        }
        *first = first.take().into_iter().chain([part.place()]).min();
    }

    /// One warning for all that only a proxy can do.
    pub fn warn_of_ignored(mut self) {
        PROXY_LISTS
            .iter()
            .filter_map(|key| self.root.get(key))
            .collect::<Vec<_>>()
            .iter()
            .for_each(|list| self.ignore(list));
        if let (names, Some(place)) = self.ignored {
            let names = names.iter().map(|name| format!("`{name}`")).collect::<Vec<_>>().join(", ");
            self.found.push(place.warning(
                format!("ezauthz never proxies, so it ignores {names}"),
                "Envoy does that job: set it up there",
            ));
        }
    }

    /// The items of a top-level list, as they are written.
    pub fn list(&mut self, key: &str) -> Vec<Part> {
        let Some(list) = self.root.get(key).filter(|list| !list.is_null()) else {
            return Vec::new();
        };
        if !list.is_list() {
            self.found.push(
                list.place()
                    .error(format!("`{key}` is not a list"), "start each of its objects with `- `"),
            );
            return Vec::new();
        }
        list.children().collect()
    }

    /// An object without what only a proxy needs, and with `${{VAR}}` expanded.
    pub fn prepare(&mut self, object: &Part) -> Part {
        let proxies = ["routes", "services"].contains(&object.key());
        for field in object.children().filter(|_| proxies) {
            if PROXY_FIELDS.contains(&field.key()) {
                self.ignore(&field);
            } else if LUA_FIELDS.contains(&field.key()) {
                let message = format!("ezauthz runs no Lua, so it cannot heed `{}`", field.key());
                self.found.push(
                    field.place().error(
                        message,
                        "write the rule in `vars`, or in Rego for the `opa` plugin",
                    ),
                );
            }
        }
        let object = object.without(&TIMES);
        let object =
            if proxies { object.without(&PROXY_FIELDS).without(&LUA_FIELDS) } else { object };
        let environment = self.resolver.environment;
        object.map_text(|text, line| {
            let expanded = text.contains("${{").then(|| expand(text, environment))?;
            let unset = |name| {
                Place { line, ..object.place() }.error(
                    format!("the environment variable `{name}` is not set"),
                    format!("set it, or write `${{{{{name}:=default}}}}`"),
                )
            };
            expanded.map_err(|name| self.found.push(unset(name))).ok()
        })
    }

    /// The entries of an object's `plugins`, less those that only proxy.
    pub fn listed_plugins(&mut self, object: &Part) -> Vec<Part> {
        let Some(plugins) = object.get("plugins") else { return Vec::new() };
        if !plugins.is_map() && (plugins.text().is_some() || plugins.children().next().is_some()) {
            self.found.push(plugins.place().error(
                "`plugins` is not a map",
                "write `NAME: {SETTINGS}` under it, without `- `",
            ));
            return Vec::new();
        }
        let (proxying, listed): (Vec<_>, Vec<_>) =
            plugins.children().partition(|plugin| is_proxy_only(plugin.key()));
        proxying.iter().for_each(|plugin| self.ignore(plugin));
        listed
    }

    pub fn plugins(&mut self, listed: Vec<Part>, owner: &Owner) -> PluginSet {
        let first = listed.first().cloned();
        let load = |part: Part| {
            let loading = Loading {
                part: part.clone(),
                owner,
                toolkit: self.toolkit,
                source: self.source,
                found: self.found,
            };
            let plugin = Configured::load(loading, Some(&self.resolver));
            // Without its plugin, a route would allow everyone.
            if plugin.is_none() && !self.found.has_errors() {
                self.found.push(
                    part.place()
                        .error(format!("`{}` cannot be loaded", part.key()), "check its settings"),
                );
            }
            plugin.map(Arc::new)
        };
        let plugins = listed.into_iter().filter_map(load).collect();
        if let Some(first) = first.filter(|_| owner.kind != "variables_api") {
            self.check_waits(&plugins, || first.place());
        }
        plugins
    }

    /// The objects of a list by id. `read` gives each one's id and what is kept of it.
    pub fn by_id<T>(
        &mut self,
        key: &str,
        mut read: impl FnMut(&mut Self, &Part) -> Option<(Arc<str>, T)>,
    ) -> HashMap<Arc<str>, T> {
        let mut objects = HashMap::new();
        for object in self.list(key) {
            let object = self.prepare(&object);
            let Some((id, kept)) = read(self, &object) else { continue };
            if objects.insert(id.clone(), kept).is_some() {
                self.found.push(object.error(
                    "id",
                    format!("two {key} have the id `{id}`"),
                    "give each its own",
                ));
            }
        }
        objects
    }

    /// The plugins of an object whose other fields may have errors.
    pub fn plugins_of(
        &mut self,
        object: &Part,
        kind: &'static str,
        id: Option<&Arc<str>>,
    ) -> PluginSet {
        let listed = self.listed_plugins(object);
        self.plugins(listed, &Owner { kind, id: id.cloned().unwrap_or_default() })
    }
}

/// `${{NAME}}` and `${{NAME:=default}}`. The error is a name that has neither value.
fn expand<'a>(mut text: &'a str, environment: &HashMap<String, String>) -> Result<String, &'a str> {
    let mut expanded = String::new();
    while let Some((before, (inner, rest))) =
        text.split_once("${{").and_then(|(before, rest)| Some((before, rest.split_once("}}")?)))
    {
        let (name, default) = inner
            .split_once(":=")
            .map_or((inner, None), |(name, default)| (name, Some(default.trim())));
        let value =
            environment.get(name.trim()).map(String::as_str).or(default).ok_or(name.trim())?;
        expanded.extend([before, value]);
        text = rest;
    }
    Ok(expanded + text)
}
