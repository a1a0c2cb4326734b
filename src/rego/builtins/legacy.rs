//! Builtins that only Rego v0 has.

use super::call::{Builtin, Call, OrUndefined, Outcome, pure};
use super::regex;
use crate::rego::{Value, value};
use std::collections::BTreeSet;

pub const ALL: &[Builtin] = &[
    pure("all", 1, |call| Ok(call.members(0)?.into_iter().all(|item| *item == true.into()).into())),
    pure("any", 1, |call| Ok(call.members(0)?.into_iter().any(|item| *item == true.into()).into())),
    pure("cast_array", 1, |call| Ok(value::array(call.members(0)?.into_iter().cloned()))),
    pure("cast_set", 1, |call| {
        Ok(call.members(0)?.into_iter().cloned().collect::<BTreeSet<_>>().into())
    }),
    pure("cast_boolean", 1, |call| cast(call, |value| matches!(value, Value::Bool(_)))),
    pure("cast_null", 1, |call| cast(call, |value| matches!(value, Value::Null))),
    pure("cast_object", 1, |call| cast(call, |value| matches!(value, Value::Object(_)))),
    pure("cast_string", 1, |call| cast(call, |value| matches!(value, Value::String(_)))),
    pure("re_match", 2, |call| Ok(regex::go(call.str(0)?)?.is_match(call.str(1)?).into())),
    pure("set_diff", 2, |call| Ok(call.set(0)?.difference(call.set(1)?).into_value())),
];

fn cast(call: &Call<'_>, is_of_type: fn(&Value) -> bool) -> Outcome {
    Some(call.arg(0)?).filter(|value| is_of_type(value)).cloned().or_undefined()
}
