//! Arithmetic on fractions, rounded as OPA rounds it.
//!
//! OPA computes with 64 significant bits, and a value here holds 53. With 53 throughout,
//! `19.99 * 100 == 1999` and `0.1 + 0.2 == 0.3` would be false; in OPA they are true.

use crate::rego::{Value, value};
use num_bigint::{BigInt, BigUint, Sign};
use std::cmp::Ordering;

const OPA_BITS: u64 = 64;
const FLOAT_BITS: u64 = 53;
/// The significant digits that an `f64` preserves. A decimal with more is a rounded result.
const EXACT_DIGITS: usize = 15;
/// Policies compare with literals of up to this many digits. An inexact result must not equal one.
const LITERAL_DIGITS: usize = 12;
/// Bounds the size of the big integers used in these computations.
const MAX_EXPONENT: u64 = 512;

/// `mantissa * 2^exponent`, where the mantissa has at most `OPA_BITS` significant bits.
#[derive(Clone)]
pub struct Fraction {
    mantissa: BigInt,
    exponent: i64,
}

fn significant_digits(decimal: &str) -> usize {
    decimal.replace(['-', '.'], "").trim_matches('0').len()
}

impl Fraction {
    /// Converts an integer, or a decimal of at most `EXACT_DIGITS` digits. `None` otherwise.
    pub fn of(number: &Value) -> Option<Self> {
        let text = number.as_number().ok()?.format_decimal();
        Self::parse(&text)
            .filter(|_| !text.contains('.') || significant_digits(&text) <= EXACT_DIGITS)
    }

    fn parse(decimal: &str) -> Option<Self> {
        let (whole, part) = decimal.split_once('.').unwrap_or((decimal, ""));
        let scale = BigUint::from(10_u8).pow(u32::try_from(part.len()).ok()?);
        Self::rounded(&format!("{whole}{part}").parse().ok()?, &scale, 0, OPA_BITS)
    }

    /// Rounds `above / below * 2^exponent` to `bits` significant bits, ties to even.
    fn rounded(above: &BigInt, below: &BigUint, exponent: i64, bits: u64) -> Option<Self> {
        if below.bits() == 0 {
            return None;
        } else if above.bits() == 0 {
            return Some(Self { mantissa: BigInt::ZERO, exponent: 0 });
        }
        let shift = bits + 1 + below.bits();
        let scaled = above.magnitude() << shift;
        let (quotient, is_exact) = (&scaled / below, (&scaled % below).bits() == 0);
        let excess = quotient.bits() - bits;
        let is_tie = is_exact && quotient.trailing_zeros() == Some(excess - 1);
        let goes_up = quotient.bit(excess - 1) && (!is_tie || quotient.bit(excess));
        let mantissa = BigInt::from_biguint(above.sign(), (quotient >> excess) + u8::from(goes_up));
        let exponent = exponent + i64::try_from(excess).ok()? - i64::try_from(shift).ok()?;
        (exponent.unsigned_abs() <= MAX_EXPONENT).then_some(Self { mantissa, exponent })
    }

    /// Scales both mantissas to a common exponent, and returns them with that exponent.
    fn aligned(&self, other: &Self) -> (BigInt, BigInt, i64) {
        let exponent = self.exponent.min(other.exponent);
        let scaled = |one: &Self| &one.mantissa << (one.exponent - exponent);
        (scaled(self), scaled(other), exponent)
    }

    pub fn add(&self, other: &Self) -> Option<Self> {
        let (left, right, exponent) = self.aligned(other);
        Self::rounded(&(left + right), &1_u8.into(), exponent, OPA_BITS)
    }

    pub fn sub(&self, other: &Self) -> Option<Self> {
        self.add(&Self { mantissa: -&other.mantissa, exponent: other.exponent })
    }

    pub fn mul(&self, other: &Self) -> Option<Self> {
        let product = &self.mantissa * &other.mantissa;
        Self::rounded(&product, &1_u8.into(), self.exponent + other.exponent, OPA_BITS)
    }

    pub fn divide(&self, other: &Self) -> Option<Self> {
        let above = &self.mantissa * if other.mantissa.sign() == Sign::Minus { -1 } else { 1 };
        Self::rounded(&above, other.mantissa.magnitude(), self.exponent - other.exponent, OPA_BITS)
    }

    /// The nearest value that compares with integers and short decimals as this fraction does.
    pub fn into_value(self) -> Option<Value> {
        let (top, one, _) = self.aligned(&Self { mantissa: 1.into(), exponent: 0 });
        let whole = &top / &one;
        // A float this large has no room for a fraction, and the integer is nearer.
        if (top % one).bits() == 0 || whole.bits() >= FLOAT_BITS {
            return value::parse_number(&whole.to_string());
        }
        let near = Self::rounded(&self.mantissa, &1_u8.into(), self.exponent, FLOAT_BITS)?;
        let mantissa: f64 = near.mantissa.to_string().parse().ok()?;
        let near = mantissa * 2_f64.powi(i32::try_from(near.exponent).ok()?);
        let text = near.to_string();
        if text.contains('.') && significant_digits(&text) > LITERAL_DIGITS {
            return Some(near.into());
        }
        let (exact, short, _) = self.aligned(&Self::parse(&text)?);
        Some(Value::from(match exact.cmp(&short) {
            Ordering::Less => near.next_down(),
            Ordering::Equal => near,
            Ordering::Greater => near.next_up(),
        }))
    }
}
