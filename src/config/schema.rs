//! The JSON Schema of the configuration file, generated from the settings types.

use super::file::settings::{PROXY_LISTS, Settings};
use super::objects::compiler::TIMES;
use super::objects::consumers::{ConsumerSettings, CredentialSettings};
use super::objects::plugins::VariablesApi;
use super::objects::routes::{CommonSettings, RouteSettings};
use super::objects::secrets::{SecretSettings, VaultSettings};
use crate::gateway::chain::MetaSettings;
use crate::gateway::plugins;
use crate::gateway::plugins::limit::QuotaHeaders;
use crate::gateway::upstream::{DISCOVERY, SslSettings, Timeouts, UpstreamSettings};
use schemars::generate::SchemaSettings;
use schemars::transform::{RecursiveTransform, Transform};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde_json::{Map, Value, json};

/// Matches a reference such as `$env://NAME`, which may replace a number, a boolean or a keyword.
const REFERENCE: &str = r"^\$";

fn with<'a>(mut schema: Schema, more: impl IntoIterator<Item = (&'a str, Value)>) -> Schema {
    if let Some(Value::Object(properties)) = schema.get_mut("properties") {
        properties.extend(more.into_iter().map(|(name, schema)| (name.to_owned(), schema)));
    }
    schema
}

fn anything<'a>(names: &[&'a str]) -> Vec<(&'a str, Value)> {
    names.iter().map(|name| (*name, true.into())).collect()
}

/// The schema of a route's `plugins`, or with `has_credentials` of a consumer's.
fn plugin_map(generator: &mut SchemaGenerator, has_credentials: bool) -> Value {
    let shared = [
        ("_meta", MetaSettings::json_schema(generator).into()),
        ("disable", json!({"type": "boolean"})),
    ];
    let plugins = plugins::schemas(generator).into_iter().map(|(name, schema)| {
        let schema = match plugins::PLUGINS.scheme(name) {
            Some(scheme) if has_credentials => (scheme.schema)(generator),
            Some(scheme) => with(schema, anything(scheme.fields)),
            None => with(
                schema,
                anything(plugins::PLUGINS.named(name).map_or(&[], |it| it.ignored_settings)),
            ),
        };
        (name.to_owned(), with(schema, shared.clone()).into())
    });
    let plugins: Map<String, Value> = plugins.collect();
    json!({"type": "object", "properties": plugins, "patternProperties": {"-logger$": true}, "additionalProperties": false})
}

fn object<T: JsonSchema>(generator: &mut SchemaGenerator, plugins: &str, more: &[&str]) -> Schema {
    let plugins = ("plugins", json!({"$ref": format!("#/definitions/{plugins}")}));
    with(T::json_schema(generator), anything(&[more, &TIMES].concat()).into_iter().chain([plugins]))
}

pub fn schema() -> Value {
    let settings = SchemaSettings::draft07().with(|settings| settings.inline_subschemas = true);
    let generator = &mut settings.into_generator();
    let list = |item: Schema| json!({"type": "array", "items": item});
    let shared = list(object::<CommonSettings>(generator, "plugins", &[]));
    let credential = object::<CredentialSettings>(generator, "credentials", &[]);
    let consumer = object::<ConsumerSettings>(generator, "credentials", &[]);
    let metadata = json_schema!({
        "if": {"properties": {"id": {"pattern": format!("^{}$", QuotaHeaders::ID)}}},
        "then": with(QuotaHeaders::json_schema(generator), anything(&TIMES)),
    });
    let upstream = with(
        UpstreamSettings::json_schema(generator),
        anything(&[&TIMES[..], &DISCOVERY].concat()),
    );
    let proxy_fields = [
        ("upstream", upstream.clone().into()),
        ("upstream_id", json!({"type": "string"})),
        ("enable_websocket", json!({"type": "boolean"})),
        ("timeout", Timeouts::json_schema(generator).into()),
    ];
    let lists = [
        (
            "routes",
            list(with(object::<RouteSettings>(generator, "plugins", &[]), proxy_fields.clone())),
        ),
        ("upstreams", list(upstream)),
        ("ssls", list(with(SslSettings::json_schema(generator), anything(&TIMES)))),
        (
            "services",
            list(with(object::<CommonSettings>(generator, "plugins", &["hosts"]), proxy_fields)),
        ),
        ("plugin_configs", shared.clone()),
        ("global_rules", shared.clone()),
        ("consumer_groups", shared),
        ("consumers", list(json_schema!({"anyOf": [consumer, credential]}))),
        ("credentials", list(credential)),
        ("secrets", list(with(SecretSettings::json_schema(generator), anything(&TIMES)))),
        ("plugin_metadata", list(metadata)),
        ("vault", VaultSettings::json_schema(generator).into()),
        ("variables_api", object::<VariablesApi>(generator, "plugins", &[]).into()),
    ];
    let mut root =
        with(Settings::json_schema(generator), anything(&PROXY_LISTS).into_iter().chain(lists));
    let definitions = json!({"plugins": plugin_map(generator, false), "credentials": plugin_map(generator, true)});
    root.insert("definitions".to_owned(), definitions);
    RecursiveTransform(loosen).transform(&mut root);
    root.insert("$schema".to_owned(), "http://json-schema.org/draft-07/schema#".into());
    root.insert("patternProperties".to_owned(), json!({"^x-": true}));
    root.insert("title".to_owned(), "ezauthz's configuration".into());
    root.into()
}

/// Loosens a schema to match the loader, which is more lenient than the types, so that an editor
/// flags no valid file.
fn loosen(schema: &mut Schema) {
    // The descriptions come from doc comments, which are written for maintainers.
    ["description", "default", "format"].into_iter().for_each(|key| drop(schema.remove(key)));
    if let Some(Value::Object(properties)) = schema.get_mut("properties") {
        let aliases = properties.values_mut().filter_map(|property| {
            let alias = property.as_object_mut()?.remove("alias")?;
            Some((alias.as_str()?.to_owned(), property.clone()))
        });
        let aliases: Vec<_> = aliases.collect();
        properties.extend(aliases.iter().cloned());
        if !aliases.is_empty() {
            schema.remove("required");
        }
    }
    // Keywords are case-insensitive, so list them as examples and not as an enum.
    if let Some(words) = schema.remove("enum").or_else(|| Some(json!([schema.remove("const")?]))) {
        schema.insert("examples".to_owned(), words);
    }
    if let Some(choices) = schema.remove("oneOf") {
        schema.insert("anyOf".to_owned(), choices);
    }
    let Some(given) = schema.get("type").cloned() else { return };
    let types = match given.as_array().and_then(|all| all.first()).unwrap_or(&given).as_str() {
        Some("string") => json!(["string", "number", "boolean", "null"]),
        Some(scalar @ ("integer" | "number" | "boolean")) => {
            let text = if scalar == "boolean" { "^[A-Za-z]{2,5}$" } else { "^[-+.0-9eE]+$" };
            schema.insert("pattern".to_owned(), format!("{REFERENCE}|{text}").into());
            json!([scalar, "string", "null"])
        }
        Some("null") => return,
        other => json!([other, "null"]),
    };
    schema.insert("type".to_owned(), types);
}
