//! Comparison, arithmetic and ranges.

mod fraction;

use super::{Call, Entry, OrUndefined, Outcome, Stop, pure, regorus};
use crate::rego::{Value, value};
use fraction::Fraction;
use std::cmp::Ordering;

const MAX_RANGE: usize = 1_000_000;
/// Beyond these, working out the digits of a number takes seconds.
const MAX_SHIFT: i64 = 1 << 16;
const MAX_EXPONENT: u64 = 9999;
const TOO_LARGE: Stop = Stop::Refused("the number would be too large; see docs/bounds.md");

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
    pure("plus", 2, |call| Ok(refine(arithmetic!(call, add)?, Fraction::add, call.args))),
    pure("minus", 2, minus),
    pure("mul", 2, |call| Ok(refine(arithmetic!(call, mul)?, Fraction::mul, call.args))),
    pure("div", 2, divide),
    pure("rem", 2, |call| arithmetic!(call, modulo)),
    pure("sum", 1, |call| aggregate(call, Fraction::add)),
    pure("product", 1, |call| aggregate(call, Fraction::mul)),
    pure("floor", 1, to_integer),
    pure("ceil", 1, to_integer),
    pure("format_int", 2, |call| {
        Call::borrow(call).map(|text| if text == "-0".into() { "0".into() } else { text })
    }),
    pure("numbers.range", 2, |call| range(call, 1)),
    pure("numbers.range_step", 3, |call| range(call, call.int(2)?)),
    pure("to_number", 1, |call| match call.str(0) {
        Ok(text) => value::parse_number(text).or_undefined(),
        Err(_) => Call::borrow(call),
    }),
    pure("units.parse", 1, |call| parse_units(call.str(0)?.replace('"', ""))),
    pure("units.parse_bytes", 1, parse_bytes),
    pure("bits.lsh", 2, |call| match call.int(1) {
        Ok(shift) if shift > MAX_SHIFT => Err(TOO_LARGE),
        _ => Call::borrow(call),
    }),
];

type Operation = fn(&Fraction, &Fraction) -> Option<Fraction>;

/// `plain` is regorus's result, which is exact if the operands are integers.
fn refine(plain: Value, operation: Operation, operands: &[Value]) -> Value {
    if operands.iter().all(|one| matches!(one, Value::Number(number) if number.is_integer())) {
        return plain;
    }
    with_fractions(operation, operands).unwrap_or(plain)
}

fn with_fractions(operation: Operation, operands: &[Value]) -> Option<Value> {
    operands
        .iter()
        .map(Fraction::of)
        .reduce(|left, right| operation(&left?, &right?))??
        .into_value()
}

fn aggregate(call: &mut Call<'_>, operation: Operation) -> Outcome {
    let members: Vec<Value> = call.members(0)?.into_iter().cloned().collect();
    Ok(refine(Call::borrow(call)?, operation, &members))
}

fn divide(call: &mut Call<'_>) -> Outcome {
    let plain = arithmetic!(call, divide)?;
    if arithmetic!(call, modulo).is_ok_and(|rest| rest == 0_u64.into()) {
        return Ok(plain);
    }
    Ok(with_fractions(Fraction::divide, call.args).unwrap_or(plain))
}

/// OPA drops the fraction before it looks at the sign, so it takes -0.5 for 0.5.
fn to_integer(call: &mut Call<'_>) -> Outcome {
    match call.arg(0)?.as_f64() {
        Ok(number) if -1.0 < number && number < 0.0 => regorus(call.name, &[(-number).into()]),
        _ => Call::borrow(call),
    }
}

fn parse_units(text: String) -> Outcome {
    let exponent = text.split_once(['e', 'E']).map_or("", |(_, rest)| rest);
    let digits = exponent.trim_matches(|c: char| !c.is_ascii_digit());
    if digits.parse::<u64>().is_ok_and(|exponent| exponent > MAX_EXPONENT) {
        return Err(TOO_LARGE);
    }
    regorus("units.parse", &[text.into()])
}

/// As `units.parse`, but in any letter case, with an optional `b`, and rounded down.
fn parse_bytes(call: &mut Call<'_>) -> Outcome {
    let text = call.str(0)?.replace('"', "").to_ascii_lowercase();
    let (number, unit) =
        text.split_at(text.rfind(|c: char| c.is_ascii_digit() || c == '.').or_undefined()? + 1);
    let unit = unit.strip_suffix('b').filter(|unit| !unit.is_empty()).unwrap_or(unit);
    let size = parse_units(format!("{number}{}", unit.to_ascii_uppercase().replace('I', "i")))?;
    regorus(if number.starts_with('-') { "ceil" } else { "floor" }, &[size])
}

fn order(call: &Call<'_>, holds: fn(Ordering) -> bool) -> Outcome {
    Ok(holds(value::compare(call.arg(0)?, call.arg(1)?)).into())
}

fn minus(call: &mut Call<'_>) -> Outcome {
    match (call.arg(0)?, call.arg(1)?) {
        (Value::Set(left), Value::Set(right)) => Ok(left.difference(right).into_value()),
        _ => Ok(refine(arithmetic!(call, sub)?, Fraction::sub, call.args)),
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
