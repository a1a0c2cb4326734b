//! Converts between `google.protobuf.Struct` and JSON. The recursion is safe because the decoders
//! have already bounded the depth.

use crate::base::format::json::{ARRAY_BYTES, KEY_BYTES, OBJECT_BYTES, VALUE_BYTES};
use prost_types::value::Kind;
use prost_types::{ListValue, Struct};
use serde_json::{Map, Value};

/// Every integer up to this has an exact `f64`.
const EXACT_INTEGERS: f64 = 9_007_199_254_740_992.0;

/// An upper bound on the memory of a message's decoded `Struct`s, besides their text. Counts each
/// byte that could be the protobuf tag of a member, a `Struct` or a list. An empty `Struct` or list
/// takes no memory.
pub fn decoded_bytes(message: &[u8]) -> usize {
    let [members, structs, lists] = [1, 5, 6].map(|field: u8| {
        let key = field << 3 | 2;
        memchr::memchr2_iter(key, key | 0x80, message).count()
    });
    (KEY_BYTES + VALUE_BYTES) * members
        + OBJECT_BYTES * structs.min(members)
        + ARRAY_BYTES * lists.min(members)
}

pub fn object(fields: Struct) -> Map<String, Value> {
    fields.fields.into_iter().map(|(key, value)| (key, json(value))).collect()
}

#[expect(clippy::cast_possible_truncation, reason = "only whole numbers within range are cast")]
fn json(value: prost_types::Value) -> Value {
    match value.kind {
        None | Some(Kind::NullValue(_)) => Value::Null,
        Some(Kind::BoolValue(value)) => value.into(),
        Some(Kind::NumberValue(number))
            if number.fract() == 0.0 && number.abs() <= EXACT_INTEGERS =>
        {
            (number as i64).into()
        }
        Some(Kind::NumberValue(number)) => number.into(),
        Some(Kind::StringValue(text)) => text.into(),
        Some(Kind::ListValue(list)) => list.values.into_iter().map(json).collect(),
        Some(Kind::StructValue(fields)) => object(fields).into(),
    }
}

pub fn from_object(fields: Map<String, Value>) -> Struct {
    Struct { fields: fields.into_iter().map(|(key, value)| (key, from_json(value))).collect() }
}

pub fn from_json(value: Value) -> prost_types::Value {
    let kind = match value {
        Value::Null => Kind::NullValue(0),
        Value::Bool(value) => Kind::BoolValue(value),
        Value::Number(number) => Kind::NumberValue(number.as_f64().unwrap_or_default()),
        Value::String(text) => Kind::StringValue(text),
        Value::Array(items) => {
            Kind::ListValue(ListValue { values: items.into_iter().map(from_json).collect() })
        }
        Value::Object(fields) => Kind::StructValue(from_object(fields)),
    };
    prost_types::Value { kind: Some(kind) }
}
