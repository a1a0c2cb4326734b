//! The settings of the `opa` plugin.

use super::Loader;
use super::values::{OneOrMany, Text, TextOr};
use crate::plugins::opa::{Apisix, Dapr, Decider, Dialect, Gatekeeper, InputTemplate, Opa};
use crate::rego::ast::{Body, Doc, TermKind};
use crate::rego::{GroupKind, Loc, Policy, Query, Reads, Source, Value, value};
use crate::template::Template;
use http::StatusCode;
use serde::Deserialize;
use serde::de::IgnoredAny;
use std::collections::BTreeMap;
use std::time::Duration;

const DIALECTS: [&str; 4] = ["apisix", "envoy", "dapr", "gatekeeper"];
const DEFAULT_TIMEOUT_MS: u64 = 3000;
const LONGEST_TIMEOUT_MS: u64 = 60_000;

/// Each option that only one dialect has, and that dialect.
const OWN_OPTIONS: [(&str, &str); 9] = [
    ("send_headers_upstream", "apisix"),
    ("with_route", "apisix"),
    ("with_service", "apisix"),
    ("with_consumer", "apisix"),
    ("skip-request-body-parse", "envoy"),
    ("defaultStatus", "dapr"),
    ("includedHeaders", "dapr"),
    ("readBody", "dapr"),
    ("header_values", "gatekeeper"),
];

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[expect(clippy::struct_excessive_bools, reason = "the options of other programs")]
pub struct OpaSettings {
    policy: Option<String>,
    input: Option<InputSettings>,
    rego: Option<String>,
    host: Option<Text<url::Url>>,
    timeout: Option<u64>,
    ssl_verify: Option<bool>,
    send_headers_upstream: OneOrMany<String>,
    with_route: bool,
    #[serde(rename = "skip-request-body-parse")]
    skip_request_body_parse: bool,
    #[serde(rename = "defaultStatus")]
    default_status: Option<u64>,
    #[serde(rename = "includedHeaders")]
    included_headers: OneOrMany<String>,
    #[serde(rename = "readBody")]
    read_body: Option<bool>,
    header_values: Option<String>,
    // A request has no service or consumer to add, and connections are always kept.
    #[serde(rename = "with_service")]
    _with_service: bool,
    #[serde(rename = "with_consumer")]
    _with_consumer: bool,
    #[serde(rename = "keepalive")]
    _keepalive: IgnoredAny,
    #[serde(rename = "keepalive_timeout")]
    _keepalive_timeout: IgnoredAny,
    #[serde(rename = "keepalive_pool")]
    _keepalive_pool: IgnoredAny,
}

#[derive(Deserialize)]
pub struct InputSettings(TextOr<BTreeMap<String, InputSettings>>);

/// The policy files, loaded without package `ezoidc` when a route first needs them.
pub struct Library {
    pub modules: Vec<Source>,
    pub data: Value,
    pub loaded: Option<Policy>,
}

impl Loader<'_> {
    /// `route` is the path of the route in the file.
    pub(super) fn opa(
        &mut self,
        mut settings: OpaSettings,
        id: &str,
        route: &[&str],
        library: &mut Library,
    ) -> Option<Opa> {
        let at = |key| [route, &["plugins", "opa", key]].concat();
        let (name, templates) = match settings.input.take() {
            None => ("apisix".to_owned(), None),
            Some(InputSettings(TextOr::Text(name))) => (name.to_ascii_lowercase(), None),
            Some(map) => (String::new(), Some(self.input_template(map, &at("input"))?)),
        };
        if templates.is_none() && !DIALECTS.contains(&name.as_str()) {
            self.error(
                &at("input"),
                "`input` is not known",
                "use `apisix`, `envoy`, `dapr`, `gatekeeper`, or a map of templates",
            );
            return None;
        }
        for (key, owner) in OWN_OPTIONS
            .into_iter()
            .filter(|(key, owner)| *owner != name && self.document.has(&at(key)))
        {
            self.found.push(self.document.place(&at(key)).error(
                format!("`{key}` needs `input: {owner}`"),
                "set that, or remove the option",
            ));
        }
        let default = [("dapr", "http/allow"), ("envoy", "envoy/authz/allow")]
            .into_iter()
            .find(|(dialect, _)| *dialect == name);
        let Some(policy) = settings.policy.as_deref().or(default.map(|(_, policy)| policy)) else {
            self.error(
                &at("policy"),
                "the `opa` plugin has no `policy`",
                "name a package or rule, such as `authz/allow`",
            );
            return None;
        };
        let path: Vec<&str> = match policy.strip_prefix("data.") {
            Some(dotted) => dotted.split('.').collect(),
            None => policy.trim_matches('/').split('/').collect(),
        };
        if path.iter().any(|key| ["", ".", ".."].contains(key)) {
            self.error(&at("policy"), "`policy` is not a path", "write one such as `authz/allow`");
            return None;
        } else if name == "apisix" && path.len() > 1 && path.last() == Some(&"allow") {
            self.found.push(self.document.place(&at("policy")).warning(
                "with `input: apisix`, a boolean result refuses every request",
                "name the package, without `/allow`, or set `input`",
            ));
        }
        let (decider, reads) = self.decider(&settings, &path, &at("policy"), library)?;
        let dialect = match templates {
            Some(templates) => Dialect::Templates(templates),
            None => self.dialect(&name, settings, id, route, reads.as_ref())?,
        };
        Some(Opa { decider, dialect })
    }

    /// `reads` is `None` for a remote policy, which may read anything.
    fn dialect(
        &mut self,
        name: &str,
        settings: OpaSettings,
        id: &str,
        route: &[&str],
        reads: Option<&Reads>,
    ) -> Option<Dialect> {
        let at = |key| [route, &["plugins", "opa", key]].concat();
        let reads = |path: &[&str]| reads.is_none_or(|reads| reads.input(path));
        Some(match name {
            "envoy" => Dialect::Envoy { parses_body: !settings.skip_request_body_parse },
            "gatekeeper" => {
                let form =
                    settings.header_values.as_deref().unwrap_or("array").to_ascii_lowercase();
                if form != "array" && form != "string" {
                    self.error(
                        &at("header_values"),
                        "`header_values` is not known",
                        "use `array` or `string`",
                    );
                }
                Dialect::Gatekeeper(Gatekeeper {
                    single_strings: form == "string",
                    reads_body: reads(&["body"]),
                })
            }
            "dapr" => {
                let code = settings
                    .default_status
                    .unwrap_or(403)
                    .try_into()
                    .ok()
                    .filter(|code| (200..600).contains(code));
                let Some(default_status) = code.and_then(|code| StatusCode::from_u16(code).ok())
                else {
                    self.error(
                        &at("defaultStatus"),
                        "`defaultStatus` is not a status",
                        "use one from 200 to 599",
                    );
                    return None;
                };
                let listed = settings.included_headers.0.iter().flat_map(|list| list.split(','));
                let included_headers =
                    listed.map(|name| name.trim().to_ascii_lowercase()).collect();
                Dialect::Dapr(Dapr {
                    default_status,
                    included_headers,
                    reads_body: settings.read_body.unwrap_or(true) && reads(&["request", "body"]),
                })
            }
            _ => {
                let described =
                    self.document.json_at(route).filter(|_| settings.with_route).and_then(
                        |mut route| {
                            route.as_object_mut()?.insert("id".to_owned(), id.into());
                            value::from_json(&route, 64)
                        },
                    );
                Dialect::Apisix(Apisix {
                    send_headers_upstream: settings.send_headers_upstream.0,
                    route: described,
                })
            }
        })
    }

    fn input_template(
        &mut self,
        InputSettings(given): InputSettings,
        at: &[&str],
    ) -> Option<InputTemplate> {
        match given {
            TextOr::Text(text) => Template::parse(&text)
                .map(InputTemplate::Text)
                .map_err(|remedy| self.error(at, "the template is not valid", &remedy))
                .ok(),
            TextOr::Map(fields) => {
                let fields = fields.into_iter().map(|(key, field)| {
                    self.input_template(field, &[at, &[&key]].concat()).map(|field| (key, field))
                });
                fields
                    .collect::<Vec<_>>()
                    .into_iter()
                    .collect::<Option<_>>()
                    .map(InputTemplate::Map)
            }
        }
    }

    /// `at` is the path of `policy` in the file. A local policy comes with what it reads.
    fn decider(
        &mut self,
        settings: &OpaSettings,
        path: &[&str],
        at: &[&str],
        library: &mut Library,
    ) -> Option<(Decider, Option<Reads>)> {
        let beside = |key| [at.split_last().map_or(at, |(_, plugin)| plugin), &[key]].concat();
        if let Some(Text(host)) = &settings.host {
            let timeout = settings.timeout.unwrap_or(DEFAULT_TIMEOUT_MS);
            if settings.rego.is_some() {
                self.error(
                    &beside("rego"),
                    "`rego` cannot be used with `host`",
                    "remove one of them",
                );
            } else if !(1..=LONGEST_TIMEOUT_MS).contains(&timeout) {
                self.error(
                    &beside("timeout"),
                    "`timeout` is out of range",
                    "give 1 to 60000 milliseconds",
                );
            }
            let mut url = host.clone();
            url.path_segments_mut().ok()?.pop_if_empty().extend(["v1", "data"]).extend(path);
            return Some((
                Decider::Remote {
                    url,
                    timeout: Duration::from_millis(timeout),
                    verifies_tls: settings.ssl_verify.unwrap_or(true),
                },
                None,
            ));
        }

        let mut inline = settings.rego.as_ref().map(|text| {
            let source = Source::embedded(
                &self.path.display().to_string(),
                text,
                self.document.lines_of(&beside("rego"), self.text),
            );
            Policy::load(vec![source], library.data.clone(), self.found)
        });
        let policy = match &mut inline {
            Some(inline) => inline,
            None => library.loaded.get_or_insert_with(|| {
                Policy::load(library.modules.clone(), library.data.clone(), self.found)
            }),
        };
        if !policy.is_whole() {
            return None;
        }
        let path: Vec<Value> = path.iter().map(|key| (*key).into()).collect();
        let query = Query { body: Body::default(), value: policy.reference(Loc::default(), &path) };
        let is_function = policy
            .find(&path)
            .is_some_and(|(_, group)| matches!(group.kind, GroupKind::Function { .. }));
        if is_function
            || (matches!(query.value.kind, TermKind::Doc(Doc::Base, _))
                && policy.stored(&path).is_none())
        {
            let message = format!("there is no package or rule `data.{}`", value::path_text(&path));
            self.error(at, message, "write its path with `/`, and list its file in `policy_files`");
            return None;
        }
        policy.traced = self.environment.traced;
        Some((
            Decider::Local(policy.compile(&query, self.found)?),
            Some(policy.query_reads(&query)),
        ))
    }
}
