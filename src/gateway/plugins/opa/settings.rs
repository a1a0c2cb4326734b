//! The settings of the `opa` plugin.

use super::apisix::Apisix;
use super::dapr::Dapr;
use super::envoy::Envoy;
use super::envoy_body::BodyUse;
use super::gatekeeper::Gatekeeper;
use super::library::Library;
use super::{Decider, Dialect, InputTemplate, Opa};
use crate::base::cache::lock;
use crate::base::format::setting_types::{OneOrMany, Text, TextOr, Unread};
use crate::base::format::yaml::Fragment;
use crate::clients::http::HttpCall;
use crate::gateway::chain::Needs;
use crate::gateway::chain::{Load, LoadContext, Stage};
use crate::gateway::expression::Template;
use crate::policy::host;
use crate::rego::syntax::ast::{Doc, TermKind};
use crate::rego::{GroupKind, Loc, Policy, Program, Query, Reads, Source, Value, value};
use http::StatusCode;
use schemars::JsonSchema;
use serde::Deserialize;
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

const DIALECTS: [&str; 4] = ["apisix", "envoy", "dapr", "gatekeeper"];
const DEFAULT_TIMEOUT_MS: u64 = 3000;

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

#[derive(Default, Deserialize, JsonSchema)]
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
    default_status: Option<Text<StatusCode>>,
    #[serde(rename = "includedHeaders")]
    included_headers: OneOrMany<String>,
    #[serde(rename = "readBody")]
    read_body: Option<bool>,
    header_values: Option<String>,
    with_service: bool,
    with_consumer: bool,
    // Accepted and ignored: connections are always pooled.
    #[serde(rename = "keepalive")]
    _keepalive: Unread,
    #[serde(rename = "keepalive_timeout")]
    _keepalive_timeout: Unread,
    #[serde(rename = "keepalive_pool")]
    _keepalive_pool: Unread,
}

#[derive(Deserialize, JsonSchema)]
pub struct InputSettings(#[schemars(with = "Unread")] TextOr<BTreeMap<String, InputSettings>>);

impl Load for Opa {
    const NAME: &str = "opa";
    const STAGES: &[Stage] = &[Stage::Authorize];
    const PRIORITY: i64 = 2001;
    const SETS_TRUSTED_HEADERS: bool = true;
    const READS_POLICIES: bool = true;

    type Settings = OpaSettings;

    fn needs(settings: &Fragment) -> Needs {
        let remote = settings.has("host").then(|| Needs::time(settings, "timeout", 3000.0, 0.001));
        Needs::waiting(remote.unwrap_or_default())
    }

    fn reserved_headers(settings: &Fragment) -> Vec<String> {
        settings.get("send_headers_upstream").map(|listed| listed.texts()).unwrap_or_default()
    }

    fn load(mut settings: OpaSettings, loading: &mut LoadContext<'_>) -> Option<Self> {
        let (name, templates) = match settings.input.take() {
            None => ("apisix".to_owned(), None),
            Some(InputSettings(TextOr::Text(name))) => (name.to_ascii_lowercase(), None),
            Some(map) => (String::new(), Some(input_template(map, loading)?)),
        };
        if templates.is_none() && !DIALECTS.contains(&name.as_str()) {
            return loading.fail(
                "input",
                "`input` is not known",
                "use `apisix`, `envoy`, `dapr`, `gatekeeper`, or a map of templates",
            );
        }
        for (key, owner) in OWN_OPTIONS
            .into_iter()
            .filter(|(key, owner)| *owner != name && loading.fragment.has(key))
        {
            loading.diagnostics.push(loading.fragment.error(
                key,
                format!("`{key}` needs `input: {owner}`"),
                "set that, or remove the option",
            ));
        }
        let default = match &*name {
            "dapr" => Some("http/allow"),
            "envoy" => Some("envoy/authz/allow"),
            _ => None,
        };
        let Some(policy) = settings.policy.as_deref().or(default) else {
            return loading.fail(
                "policy",
                "the `opa` plugin has no `policy`",
                "name a package or rule, such as `authz/allow`",
            );
        };
        let path: Vec<&str> = match policy.strip_prefix("data.") {
            Some(dotted) => dotted.split('.').collect(),
            None => policy.trim_matches('/').split('/').collect(),
        };
        if path.iter().any(|key| ["", ".", ".."].contains(key)) {
            return loading.fail(
                "policy",
                "`policy` is not a path",
                "write one such as `authz/allow`",
            );
        } else if name == "apisix" && path.len() > 1 && path.last() == Some(&"allow") {
            loading.warn(
                "policy",
                "with `input: apisix`, a boolean result refuses every request",
                "name the package, without `/allow`, or set `input`",
            );
        }
        let (decider, reads) = match &settings.host {
            Some(Text(host)) => (remote(host.clone(), &path, &settings, loading)?, None),
            None => local(&path, settings.rego.as_deref(), loading)
                .map(|(program, reads)| (Decider::Local(program, reads.clone()), Some(reads)))?,
        };
        let dialect = match templates {
            Some(templates) => Dialect::Templates(templates),
            None => dialect(&name, settings, reads.as_ref(), loading)?,
        };
        Some(Self { decider, dialect })
    }
}

/// `reads` is `None` for a remote policy, which may read anything.
fn dialect(
    name: &str,
    settings: OpaSettings,
    reads: Option<&Reads>,
    loading: &mut LoadContext<'_>,
) -> Option<Dialect> {
    let may_read = |path: &[&str]| reads.is_none_or(|reads| reads.input(path));
    Some(match name {
        "envoy" => Dialect::Envoy(Envoy {
            body_use: BodyUse::new(reads, !settings.skip_request_body_parse),
            reads_query: may_read(&["parsed_query"]),
        }),
        "gatekeeper" => {
            let form = settings.header_values.as_deref().unwrap_or("array").to_ascii_lowercase();
            if form != "array" && form != "string" {
                return loading.fail(
                    "header_values",
                    "`header_values` is not known",
                    "use `array` or `string`",
                );
            }
            Dialect::Gatekeeper(Gatekeeper {
                single_strings: form == "string",
                reads_body: may_read(&["body"]),
            })
        }
        "dapr" => {
            let listed = settings.included_headers.0.iter().flat_map(|list| list.split(','));
            Dialect::Dapr(Dapr {
                default_status: settings
                    .default_status
                    .map_or(StatusCode::FORBIDDEN, |status| status.0),
                included_headers: listed.map(|name| name.trim().to_ascii_lowercase()).collect(),
                reads_body: settings.read_body.unwrap_or(true) && may_read(&["request", "body"]),
            })
        }
        _ => Dialect::Apisix(Apisix {
            send_headers_upstream: settings.send_headers_upstream.0,
            with_route: settings.with_route,
            with_service: settings.with_service,
            with_consumer: settings.with_consumer,
        }),
    })
}

fn input_template(
    InputSettings(given): InputSettings,
    loading: &mut LoadContext<'_>,
) -> Option<InputTemplate> {
    match given {
        TextOr::Text(text) => match Template::parse(&text) {
            Ok(template) => Some(InputTemplate::Text(template)),
            Err(remedy) => loading.fail("input", "a template is not valid", remedy),
        },
        TextOr::Map(fields) => {
            let fields: Vec<_> = fields
                .into_iter()
                .map(|(key, field)| Some((key, input_template(field, loading)?)))
                .collect();
            fields.into_iter().collect::<Option<_>>().map(InputTemplate::Map)
        }
    }
}

fn remote(
    mut url: url::Url,
    path: &[&str],
    settings: &OpaSettings,
    loading: &mut LoadContext<'_>,
) -> Option<Decider> {
    if settings.rego.is_some() {
        return loading.fail("rego", "`rego` cannot be used with `host`", "remove one of them");
    }
    let timeout =
        loading.milliseconds("timeout", settings.timeout.unwrap_or(DEFAULT_TIMEOUT_MS))?;
    url.path_segments_mut().ok()?.pop_if_empty().extend(["v1", "data"]).extend(path);
    let call = HttpCall { timeout, ..HttpCall::new(http::Method::POST, url) };
    let mut call = call.header("content-type", "application/json");
    call.transport.tls_insecure_skip_verify = settings.ssl_verify == Some(false);
    Some(Decider::Remote(Box::new(call)))
}

/// Compiles a local policy, and returns it with the paths that it reads.
fn local(
    path: &[&str],
    rego: Option<&str>,
    loading: &mut LoadContext<'_>,
) -> Option<(Program, Reads)> {
    let mut library = lock(loading.deps.extensions.get::<Arc<Mutex<Library>>>()?);
    if let Some((text, part)) = rego.zip(loading.fragment.get("rego")) {
        let source = Source::embedded(&part.location().file, text, part.lines_in(loading.source));
        let data = library.data.clone();
        let mut policy = Policy::load(vec![source], data, host::functions(), loading.diagnostics);
        return compile(&mut policy, path, loading);
    }
    if let Some(known) = library.compiled.get(&path.join("/")) {
        return Some(known.clone());
    }
    compile(library.policy(loading.diagnostics), path, loading)
        .inspect(|made| drop(library.compiled.insert(path.join("/"), made.clone())))
}

fn compile(
    policy: &mut Policy,
    path: &[&str],
    loading: &mut LoadContext<'_>,
) -> Option<(Program, Reads)> {
    if !policy.is_fully_loaded() {
        return None;
    }
    let path: Vec<Value> = path.iter().map(|key| (*key).into()).collect();
    let query = Query::of(policy.reference(Loc::default(), &path));
    let is_function = policy
        .find(&path)
        .is_some_and(|(_, group)| matches!(group.kind, GroupKind::Function { .. }));
    if is_function
        || (matches!(query.value.kind, TermKind::Doc(Doc::Base, _))
            && policy.stored(&path).is_none())
    {
        let message = format!("there is no package or rule `data.{}`", value::path_text(&path));
        return loading.fail(
            "policy",
            message,
            "write its path with `/`, and list its file in `policy_files`",
        );
    }
    policy.traced = loading.deps.traced;
    Some((policy.compile(&query, loading.diagnostics)?, policy.document_reads(&query)))
}
