//! What a caller sends in a Variables call: the policy's `params`, and the `names` that it wants.

use super::selection::Selection;
use crate::base::format::{json, text};
use crate::model::refusal::{Reason, Refusal};
use bytes::Bytes;
use serde_json::{Map, Value};
use std::sync::Arc;

pub const MAX_PARAMS_BYTES: usize = 5 << 20;
/// The deepest nesting allowed, counting the `params` object itself.
pub const MAX_PARAMS_DEPTH: usize = 24;
const MAX_PARAMS_VALUES: usize = 100_000;

/// A caller's `params` and `names`, kept as sent until it is authenticated, so that strangers cannot
/// make us parse them.
#[derive(Clone, Debug)]
pub enum Params {
    /// ezoidc's request body: `{"params": {...}, "names": [...]}`, or nothing.
    Body(Bytes),
    /// Decoded already, from a message of `size` bytes.
    Object { fields: Arc<Map<String, Value>>, names: Arc<[String]>, size: usize },
}

#[derive(Default)]
pub struct Arguments {
    pub params: Map<String, Value>,
    pub names: Selection,
}

impl Params {
    pub fn size(&self) -> usize {
        match self {
            Self::Body(body) => body.len(),
            Self::Object { size, .. } => *size,
        }
    }

    /// Estimates the memory that the params hold.
    pub fn bytes(&self) -> usize {
        match self {
            Self::Body(body) => body.len(),
            Self::Object { fields, names, .. } => {
                let names = names.iter().map(|name| size_of::<String>() + name.len());
                json::bytes_of_fields(fields) + names.sum::<usize>()
            }
        }
    }

    pub fn parse(&self) -> Result<Arguments, Refusal> {
        #[derive(serde::Deserialize)]
        struct Envelope<'a> {
            #[serde(borrow)]
            params: Option<&'a serde_json::value::RawValue>,
            names: Option<Vec<String>>,
        }
        let body = match self {
            Self::Object { fields, names, .. } => {
                measure(fields.values())?;
                let names = Selection::new(names)?;
                return super::memory::hold(self.bytes())
                    .map(|()| Arguments { params: Map::clone(fields), names });
            }
            Self::Body(body) if body.len() > MAX_PARAMS_BYTES => return Err(too_large()),
            Self::Body(body) => text::without_bom(&**body).trim_ascii(),
        };
        if body.is_empty() || body == b"null" {
            return Ok(Arguments::default());
        }
        scan(body)?;
        super::memory::hold(json::parsed_bytes(body))?;
        let invalid = Reason::BadParams
            .because("invalid JSON request body: send {\"params\": {...}, \"names\": [...]}");
        match serde_json::from_slice::<Envelope<'_>>(body) {
            Ok(Envelope { params, names }) if body.starts_with(b"{") => {
                let text = params.map_or("{}", |raw| raw.get()).as_bytes();
                let params =
                    json::parse_object(json::with_whole_characters(text)).map_err(|_| invalid)?;
                Ok(Arguments { params, names: Selection::new(&names.unwrap_or_default())? })
            }
            Ok(_) => Err(invalid),
            // Give only the position, since serde's message may quote a value.
            Err(error) => {
                Err(invalid.detail(format!("at line {}, column {}", error.line(), error.column())))
            }
        }
    }
}

pub fn too_large() -> Refusal {
    Reason::TooLarge.because("params are too large: the limits are 5 MiB and 100,000 values")
}

fn too_deep() -> Refusal {
    Reason::BadParams.because("params nest too deeply: the limit is 24 levels")
}

/// Applies the limits to JSON text before anything is built from it.
fn scan(json: &[u8]) -> Result<(), Refusal> {
    let (mut depth, mut values) = (0_usize, 0_usize);
    for byte in json::punctuation(json) {
        match byte {
            b'[' | b'{' => (depth, values) = (depth + 1, values + 1),
            b']' | b'}' => depth = depth.saturating_sub(1),
            _ => values += 1,
        }
        // The `{"params": ...}` envelope adds one level and one value.
        if depth > MAX_PARAMS_DEPTH + 1 {
            return Err(too_deep());
        } else if values > MAX_PARAMS_VALUES + 1 {
            return Err(too_large());
        }
    }
    Ok(())
}

fn measure<'a>(fields: impl Iterator<Item = &'a Value>) -> Result<(), Refusal> {
    let mut pending: Vec<(&Value, usize)> = fields.map(|value| (value, 1)).collect();
    for _ in 0..=MAX_PARAMS_VALUES {
        match pending.pop() {
            None => return Ok(()),
            Some((Value::Array(_) | Value::Object(_), MAX_PARAMS_DEPTH)) => return Err(too_deep()),
            Some((Value::Array(items), depth)) => {
                pending.extend(items.iter().map(|item| (item, depth + 1)))
            }
            Some((Value::Object(fields), depth)) => {
                pending.extend(fields.values().map(|item| (item, depth + 1)))
            }
            Some(_) => {}
        }
    }
    Err(too_large())
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    fn from_body(body: &str) -> Result<Value, Reason> {
        Params::Body(body.to_owned().into())
            .parse()
            .map(|arguments| Value::Object(arguments.params))
            .map_err(|refusal| refusal.reason)
    }

    /// The outcome for `params`, which must be the same in both forms.
    fn both(params: &Value) -> Result<(), Reason> {
        let object = Params::Object {
            fields: params.as_object().unwrap().clone().into(),
            names: Arc::default(),
            size: 0,
        }
        .parse();
        let outcome = from_body(&json!({"params": params}).to_string());
        assert_eq!(
            outcome,
            object.map(|it| Value::Object(it.params)).map_err(|refusal| refusal.reason)
        );
        outcome.map(drop)
    }

    #[test]
    fn params_may_be_absent() {
        for body in ["", " \r\n", "{}", "null", r#"{"params": null}"#, "\u{feff}{\"other\": 1}"] {
            assert_eq!(from_body(body), Ok(json!({})), "{body}");
        }
    }

    #[test]
    fn anything_but_an_object_is_refused() {
        for body in ["{", "[]", "[{}]", "1", r#"{"params": []}"#, r#"{"params": {}} x"#] {
            assert_eq!(from_body(body), Err(Reason::BadParams), "{body}");
        }
    }

    #[test]
    fn params_given_twice_are_refused() {
        assert_eq!(from_body(r#"{"params": {}, "params": {}}"#), Err(Reason::BadParams));
    }

    #[test]
    fn the_limits_are_exact() {
        let nested =
            |depth| json!({"a": (1..depth).fold(json!("[[\"{"), |inner, _| json!([inner]))});
        assert_eq!(both(&nested(MAX_PARAMS_DEPTH)), Ok(()));
        assert_eq!(both(&nested(MAX_PARAMS_DEPTH + 1)), Err(Reason::BadParams));
        assert_eq!(both(&json!({"a": vec![0; MAX_PARAMS_VALUES - 1]})), Ok(()));
        assert_eq!(both(&json!({"a": vec![0; MAX_PARAMS_VALUES]})), Err(Reason::TooLarge));
        assert_eq!(from_body(&" ".repeat(MAX_PARAMS_BYTES + 1)), Err(Reason::TooLarge));
    }
}
