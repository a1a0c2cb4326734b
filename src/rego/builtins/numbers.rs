//! Comparison, arithmetic and ranges.

use super::{Call, Entry, OrUndefined, Outcome, Stop, pure, regorus};
use crate::rego::{Value, value};
use std::cmp::Ordering;

const MAX_RANGE: usize = 1_000_000;

/// Applies a method of regorus's number type, which it does not export.
macro_rules! arithmetic {
    ($call:ident, $method:ident) => {{
        let (Value::Number(left), Value::Number(right)) = ($call.arg(0)?, $call.arg(1)?) else {
            return Err(Stop::Undefined);
        };
        left.clone().$method(right).map(Value::from).or_undefined()
    }};
}

pub const ALL: &[Entry] = &[
    pure("equal", 2, |call| order(call, Ordering::is_eq)),
    pure("neq", 2, |call| order(call, Ordering::is_ne)),
    pure("lt", 2, |call| order(call, Ordering::is_lt)),
    pure("lte", 2, |call| order(call, Ordering::is_le)),
    pure("gt", 2, |call| order(call, Ordering::is_gt)),
    pure("gte", 2, |call| order(call, Ordering::is_ge)),
    pure("plus", 2, |call| arithmetic!(call, add)),
    pure("minus", 2, minus),
    pure("mul", 2, |call| arithmetic!(call, mul)),
    pure("div", 2, |call| arithmetic!(call, divide)),
    pure("rem", 2, |call| arithmetic!(call, modulo)),
    pure("numbers.range", 2, |call| range(call, 1)),
    pure("numbers.range_step", 3, |call| range(call, call.int(2)?)),
    pure("to_number", 1, |call| match call.str(0) {
        Ok(text) if text.trim() != text => Err(Stop::Undefined),
        _ => Call::borrow(call),
    }),
    pure("units.parse", 1, |call| regorus("units.parse", &[call.str(0)?.replace('"', "").into()])),
    pure("units.parse_bytes", 1, parse_bytes),
];

/// As `units.parse`, but in any letter case, with an optional `b`, and rounded down.
fn parse_bytes(call: &mut Call<'_>) -> Outcome {
    let text = call.str(0)?.replace('"', "").to_ascii_lowercase();
    let (number, unit) =
        text.split_at(text.rfind(|c: char| c.is_ascii_digit() || c == '.').or_undefined()? + 1);
    let unit = unit.strip_suffix('b').filter(|unit| !unit.is_empty()).unwrap_or(unit);
    let size = regorus(
        "units.parse",
        &[format!("{number}{}", unit.to_ascii_uppercase().replace('I', "i")).into()],
    )?;
    regorus(if number.starts_with('-') { "ceil" } else { "floor" }, &[size])
}

fn order(call: &Call<'_>, holds: fn(Ordering) -> bool) -> Outcome {
    Ok(holds(value::compare(call.arg(0)?, call.arg(1)?)).into())
}

fn minus(call: &mut Call<'_>) -> Outcome {
    match (call.arg(0)?, call.arg(1)?) {
        (Value::Set(left), Value::Set(right)) => Ok(left.difference(right).into_value()),
        _ => arithmetic!(call, sub),
    }
}

fn range(call: &Call<'_>, step: i64) -> Outcome {
    let (from, to) =
        (call.arg(0)?.as_i128().or_undefined()?, call.arg(1)?.as_i128().or_undefined()?);
    let step = Some(i128::from(step)).filter(|step| *step > 0).or_undefined()?;
    let step = if from <= to { step } else { -step };
    let within = |number: &i128| (from.min(to)..=from.max(to)).contains(number);
    let mut numbers = Vec::new();
    for number in
        std::iter::successors(Some(from), |number| number.checked_add(step)).take_while(within)
    {
        if numbers.len() == MAX_RANGE {
            return Err(Stop::Refused(
                "a range may hold a million numbers at most; check its ends first",
            ));
        } else if numbers.len() % 4096 == 4095 {
            call.context.check_time()?;
        }
        numbers.push(Value::from(number));
    }
    Ok(numbers.into())
}
