//! Builtins for comparison, arithmetic and ranges.

mod fraction;

use super::call::{Builtin, Call, OrUndefined, Outcome, Stop, pure, regorus, require};
use crate::rego::{Value, value};
use fraction::Fraction;
use num_bigint::{BigInt, Sign};
use std::cmp::Ordering;

const MAX_RANGE: usize = 1_000_000;
/// Limits on shifts and exponents. Beyond them, computing a number's digits takes seconds.
const MAX_SHIFT: i64 = 1 << 16;
const MAX_EXPONENT: u64 = 9999;
/// A fraction with more digits may be beyond the range of a float.
const MAX_FLOAT_DIGITS: usize = 280;
const TOO_LARGE: Stop =
    Stop::Unsupported("the number would be too large; see docs/reference/bounds.md");

/// Applies a method of regorus's number type; a macro because that type is not exported. Apart from
/// division by zero, the method fails only on overflow.
macro_rules! arithmetic {
    ($call:ident, $method:ident) => {{
        let (Value::Number(left), Value::Number(right)) = ($call.arg(0)?, $call.arg(1)?) else {
            return Err(Stop::Undefined);
        };
        in_range(left.clone().$method(right).map(Value::from).or_undefined())
    }};
}

pub const ALL: &[Builtin] = &[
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
    pure("rem", 2, remainder),
    pure("sum", 1, |call| aggregate(call, Fraction::add)),
    pure("product", 1, |call| aggregate(call, Fraction::mul)),
    pure("floor", 1, to_integer),
    pure("ceil", 1, to_integer),
    pure("format_int", 2, |call| {
        Call::delegate(call).map(|text| if text == "-0".into() { "0".into() } else { text })
    }),
    pure("numbers.range", 2, |call| range(call, BigInt::from(1))),
    pure("numbers.range_step", 3, |call| range(call, integer(call.arg(2)?)?)),
    pure("to_number", 1, |call| match call.str(0) {
        Ok(text) => value::parse_number(text).or_undefined(),
        Err(_) => Call::delegate(call),
    }),
    pure("units.parse", 1, |call| parse_units(call.str(0)?.replace('"', ""))),
    pure("units.parse_bytes", 1, parse_bytes),
    pure("bits.lsh", 2, |call| match integer(call.arg(1)?)? {
        shift if shift > BigInt::from(MAX_SHIFT) => Err(TOO_LARGE),
        _ => Call::delegate(call),
    }),
    pure("bits.rsh", 2, |call| {
        let (number, shift) = (integer(call.arg(0)?)?, integer(call.arg(1)?)?);
        let shift = shift.to_biguint().or_undefined()?;
        // OPA takes the lowest 64 bits of the shift.
        from_integer(&(number >> shift.iter_u64_digits().next().unwrap_or(0)))
    }),
];

/// Fails the evaluation on overflow, where OPA has a result. Undefined would let a `not` hold.
fn in_range(result: Outcome) -> Outcome {
    match result {
        Ok(Value::Number(number))
            if number.is_integer() || number.as_f64().is_some_and(f64::is_finite) =>
        {
            Ok(Value::Number(number))
        }
        Ok(_) | Err(Stop::Undefined) => Err(TOO_LARGE),
        Err(other) => Err(other),
    }
}

/// Reads an integer of any size, in any notation.
fn integer(number: &Value) -> Result<BigInt, Stop> {
    match number.as_i64() {
        Ok(small) => Ok(small.into()),
        Err(_) => number.as_number().or_undefined()?.format_decimal().parse().or_undefined(),
    }
}

fn from_integer(number: &BigInt) -> Outcome {
    match i64::try_from(number) {
        Ok(small) => Ok(small.into()),
        Err(_) => Value::from_numeric_string(&number.to_string()).map_err(|_| TOO_LARGE),
    }
}

fn remainder(call: &mut Call<'_>) -> Outcome {
    let (number, divisor) = (integer(call.arg(0)?)?, integer(call.arg(1)?)?);
    require(divisor.sign() != Sign::NoSign)?;
    from_integer(&(number % divisor))
}

type Operation = fn(&Fraction, &Fraction) -> Option<Fraction>;

/// Recomputes `plain`, regorus's result, with OPA's rounding. For integers it is already exact.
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
    require(members.iter().all(|member| matches!(member, Value::Number(_))))?;
    Ok(refine(in_range(Call::delegate(call))?, operation, &members))
}

fn divide(call: &mut Call<'_>) -> Outcome {
    require(*call.arg(1)? != 0_u64.into())?;
    let plain = arithmetic!(call, divide)?;
    if remainder(call).is_ok_and(|rest| rest == 0_u64.into()) {
        return Ok(plain);
    }
    Ok(with_fractions(Fraction::divide, call.args).unwrap_or(plain))
}

/// Implements `floor` and `ceil`. OPA truncates before it checks the sign, so treats -0.5 as 0.5.
fn to_integer(call: &mut Call<'_>) -> Outcome {
    match call.arg(0)?.as_f64() {
        Ok(number) if -1.0 < number && number < 0.0 => regorus(call.name, &[(-number).into()]),
        _ => Call::delegate(call),
    }
}

fn parse_units(text: String) -> Outcome {
    let exponent = text.split_once(['e', 'E']).map_or("", |(_, rest)| rest);
    let digits = exponent.trim_matches(|c: char| !c.is_ascii_digit());
    if digits.parse::<u64>().is_ok_and(|exponent| exponent > MAX_EXPONENT) {
        return Err(TOO_LARGE);
    }
    let is_long = text.len() > MAX_FLOAT_DIGITS;
    let size = regorus("units.parse", &[text.into()]);
    if is_long { in_range(size) } else { size }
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

fn range(call: &Call<'_>, step: BigInt) -> Outcome {
    let (mut number, to) = (integer(call.arg(0)?)?, integer(call.arg(1)?)?);
    require(step.sign() == Sign::Plus)?;
    let step = if number <= to { step } else { -step };
    let count =
        usize::try_from((&to - &number) / &step + 1).ok().filter(|count| *count <= MAX_RANGE);
    let count = count.ok_or(Stop::Unsupported(
        "a range may hold a million numbers at most; check its ends first",
    ))?;
    let bytes_each = usize::try_from(number.bits().max(to.bits()) / 8).unwrap_or(usize::MAX);
    call.context.budget.fits(count.saturating_mul(bytes_each))?;
    let mut numbers = Vec::with_capacity(count);
    for made in 0..count {
        // Converting a big number to decimal is slow, so check the deadline for each one.
        if made % 4096 == 4095 || bytes_each > 8 {
            call.context.check_time()?;
        }
        numbers.push(from_integer(&number)?);
        number += &step;
    }
    Ok(numbers.into())
}
