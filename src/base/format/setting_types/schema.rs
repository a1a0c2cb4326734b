//! `JsonSchema` implementations for the shared setting types.

use super::{OneOrMany, Text, TextOr, Unread};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use std::borrow::Cow;

/// Implements `JsonSchema` with a schema that is always inlined, never a `$ref`.
macro_rules! inline_schema {
    ([$($generics:tt)*] $kind:ty, $generator:pat => $schema:tt) => {
        impl<$($generics)*> JsonSchema for $kind {
            fn inline_schema() -> bool {
                true
            }

            fn schema_name() -> Cow<'static, str> {
                std::any::type_name::<Self>().into()
            }

            fn json_schema($generator: &mut SchemaGenerator) -> Schema {
                json_schema!($schema)
            }
        }
    };
}

inline_schema!([] Unread, _ => true);
inline_schema!([T] Text<T>, _ => {"type": "string"});
inline_schema!([T: JsonSchema] OneOrMany<T>, generator => {
    "anyOf": [generator.subschema_for::<T>(), generator.subschema_for::<Vec<T>>()]
});
inline_schema!([T: JsonSchema] TextOr<T>, generator => {
    "anyOf": [{"type": "string"}, generator.subschema_for::<T>()]
});
