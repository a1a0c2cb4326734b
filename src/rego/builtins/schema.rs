//! The JSON Schema builtins. Verdicts agree with OPA's; the wording of errors does not.

use super::call::{Builtin, Call, OrUndefined, Outcome, Stop, pure};
use super::json;
use crate::rego::{Value, value};
use jsonschema::{Draft, Validator};

const MAX_ERRORS: usize = 100;
const UNSUPPORTED: Stop = Stop::Unsupported(
    "a schema must be whole, and name draft 4 in `$schema` if it needs it; see docs/reference/rego.md",
);

pub const ALL: &[Builtin] = &[
    pure("json.verify_schema", 1, |call| {
        let problem = match document(call.arg(0)?) {
            Ok(schema) => compile(&schema)?.err(),
            Err(Stop::Undefined) => Some("jsonschema: not a JSON object".to_owned()),
            Err(refused) => return Err(refused),
        };
        Ok(value::array([problem.is_none().into(), problem.map_or(Value::Null, Value::from)]))
    }),
    pure("json.match_schema", 2, matches),
];

/// Converts an argument to JSON. It may be JSON text, an object or an array.
fn document(value: &Value) -> Result<serde_json::Value, Stop> {
    match value {
        Value::String(text) => json::parse(text),
        Value::Object(_) | Value::Array(_) => json::parse(&json::marshal(value)),
        _ => Err(Stop::Undefined),
    }
}

/// Compiles a schema. OPA supports drafts 4, 6 and 7, and mixes them if the schema names none.
fn compile(schema: &serde_json::Value) -> Result<Result<Validator, String>, Stop> {
    let build = |draft| {
        let is_uuid = |text: &str| text.len() == 36 && uuid::Uuid::try_parse(text).is_ok();
        let options = jsonschema::options().should_validate_formats(true).with_draft(draft);
        options.with_format("uuid", is_uuid).build(schema)
    };
    let named = schema.get("$schema").and_then(|name| name.as_str()).unwrap_or_default();
    let drafts =
        [("draft-04", Draft::Draft4), ("draft-06", Draft::Draft6), ("draft-07", Draft::Draft7)];
    let draft = drafts.into_iter().find(|(name, _)| named.contains(name)).map(|(_, draft)| draft);
    match build(draft.unwrap_or(Draft::Draft7)) {
        Err(_) if refers_outside(schema) || (draft.is_none() && build(Draft::Draft4).is_ok()) => {
            Err(UNSUPPORTED)
        }
        built => Ok(built.map_err(|error| format!("jsonschema: {error}"))),
    }
}

fn refers_outside(schema: &serde_json::Value) -> bool {
    let target = schema.get("$ref").and_then(|target| target.as_str());
    let fields = schema.as_object().into_iter().flat_map(|fields| fields.values());
    target.is_some_and(|target| !target.starts_with('#'))
        || fields.chain(schema.as_array().into_iter().flatten()).any(refers_outside)
}

fn matches(call: &mut Call<'_>) -> Outcome {
    let (instance, validator) =
        (document(call.arg(0)?)?, compile(&document(call.arg(1)?)?)?.or_undefined()?);
    let errors = validator.iter_errors(&instance).take(MAX_ERRORS).map(|error| {
        let path = error.instance_path().as_str().trim_start_matches('/').replace('/', ".");
        let field = if path.is_empty() { "(Root)".to_owned() } else { path };
        let keyword =
            error.schema_path().as_str().rsplit('/').next().unwrap_or_default().to_owned();
        value::object([
            ("desc", error.to_string()),
            ("error", format!("{field}: {error}")),
            ("field", field),
            ("type", keyword),
        ])
    });
    let errors: Vec<Value> = errors.collect();
    Ok(value::array([errors.is_empty().into(), Value::from(errors)]))
}
