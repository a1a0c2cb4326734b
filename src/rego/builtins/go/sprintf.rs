//! Go's formatting verbs, as OPA's `sprintf` applies them.

use crate::rego::builtins::budget::Budget;
use crate::rego::builtins::bytes;
use crate::rego::builtins::outcome::{Outcome, Stop};
use crate::rego::builtins::output::Output;
use crate::rego::{Value, value};
use std::iter::Peekable;
use std::str::Chars;

/// Go's own bound on a width or precision.
const MAX_WIDTH: usize = 1_000_000;
const UNSUPPORTED: Stop =
    Stop::Unsupported("this `sprintf` format is not supported; see docs/reference/rego.md");

/// A `sprintf` argument. OPA passes numbers to Go as numbers, and all else as text.
enum Operand {
    Integer(i128),
    Float(f64),
    Text(String),
}

#[derive(Default)]
struct Spec {
    flags: String,
    width: Option<usize>,
    precision: Option<usize>,
}

pub fn format(template: &str, args: &[Value], budget: &Budget) -> Outcome {
    let operands: Vec<Operand> = args.iter().map(Operand::new).collect::<Result<_, _>>()?;
    let mut out = Output::new(budget);
    let (mut next, mut reordered) = (0, false);
    let mut chars = template.chars().peekable();
    while let Some(c) = chars.next() {
        if c != '%' {
            out.push(c.encode_utf8(&mut [0; 4]))?;
            continue;
        }
        let flags = std::iter::from_fn(|| chars.next_if(|c| "+-# 0".contains(*c))).collect();
        let width = number(&mut chars)?;
        let precision = match chars.next_if_eq(&'.') {
            Some(_) => number(&mut chars)?.or(Some(0)),
            None => None,
        };
        if chars.next_if_eq(&'[').is_some() {
            let position =
                number(&mut chars)?.filter(|position| (1..=operands.len()).contains(position));
            next = position.filter(|_| chars.next() == Some(']')).ok_or(UNSUPPORTED)? - 1;
            reordered = true;
        }
        match (chars.next(), operands.get(next)) {
            (None, _) => out.push("%!(NOVERB)")?,
            (Some('%'), _) => out.push("%")?,
            (Some('*' | '0'..='9'), _) => return Err(UNSUPPORTED),
            (Some(verb), None) => out.push(format!("%!{verb}(MISSING)"))?,
            (Some(verb), Some(operand)) => {
                out.push(Spec { flags, width, precision }.apply(verb, operand)?)?;
                next += 1;
            }
        }
    }
    if let Some(extra) = operands.get(next..).filter(|extra| !extra.is_empty() && !reordered) {
        let extra: Result<Vec<_>, _> =
            extra.iter().map(|operand| Spec::default().typed(operand)).collect();
        out.push(format!("%!(EXTRA {})", extra?.join(", ")))?;
    }
    out.into_text()
}

fn number(chars: &mut Peekable<Chars<'_>>) -> Result<Option<usize>, Stop> {
    let digits: String = std::iter::from_fn(|| chars.next_if(char::is_ascii_digit)).collect();
    match digits.parse() {
        _ if digits.is_empty() => Ok(None),
        Ok(number) if number <= MAX_WIDTH => Ok(Some(number)),
        _ => Err(Stop::Unsupported(
            "a width or precision is over a million; see docs/reference/bounds.md",
        )),
    }
}

impl Operand {
    fn new(value: &Value) -> Result<Self, Stop> {
        Ok(match value {
            Value::Number(number) if number.is_integer() => {
                Self::Integer(number.as_i128().ok_or(UNSUPPORTED)?)
            }
            Value::Number(number) => Self::Float(number.as_f64().ok_or(UNSUPPORTED)?),
            other => Self::Text(value::plain_text(other)),
        })
    }

    fn type_name(&self) -> &'static str {
        match self {
            Self::Integer(number) if i64::try_from(*number).is_ok() => "int",
            Self::Integer(_) => "*big.Int",
            Self::Float(_) => "float64",
            Self::Text(_) => "string",
        }
    }
}

impl Spec {
    fn has(&self, flag: char) -> bool {
        self.flags.contains(flag)
    }

    fn typed(&self, operand: &Operand) -> Result<String, Stop> {
        Ok(format!("{}={}", operand.type_name(), self.apply('v', operand)?))
    }

    fn apply(&self, verb: char, operand: &Operand) -> Result<String, Stop> {
        let cut = |text: &str| -> String {
            text.chars().take(self.precision.unwrap_or(usize::MAX)).collect()
        };
        let hex = |text: &str| hex::encode(bytes::of(text));
        Ok(match (verb, operand) {
            _ if self.has('#') => return Err(UNSUPPORTED),
            ('T', _) => self.pad("", &cut(operand.type_name())),
            ('v' | 's', Operand::Text(text)) => self.pad("", &cut(text)),
            ('q', Operand::Text(text)) if !self.has('+') => self.pad("", &quote(&cut(text))),
            ('x', Operand::Text(text)) if self.precision.is_none() && !self.has(' ') => {
                self.pad("", &hex(text))
            }
            ('X', Operand::Text(text)) if self.precision.is_none() && !self.has(' ') => {
                self.pad("", &hex(text).to_uppercase())
            }
            ('v' | 'd' | 'x' | 'X' | 'o' | 'b', Operand::Integer(number)) => {
                self.integer(verb, *number)
            }
            ('c', Operand::Integer(number)) => {
                let character = u32::try_from(*number).ok().and_then(char::from_u32);
                self.pad("", &character.unwrap_or(char::REPLACEMENT_CHARACTER).to_string())
            }
            ('v' | 'e' | 'E' | 'f' | 'F' | 'g' | 'G', Operand::Float(number)) => {
                self.float(verb, *number)?
            }
            ('q' | 'x' | 'X', Operand::Text(_))
            | ('q' | 'U' | 'O', Operand::Integer(_))
            | ('b' | 'x' | 'X', Operand::Float(_)) => return Err(UNSUPPORTED),
            _ if operand.type_name() == "*big.Int" => return Err(UNSUPPORTED),
            _ if self.has('+') => return Err(UNSUPPORTED),
            _ => format!("%!{verb}({})", self.typed(operand)?),
        })
    }

    fn sign(&self, verb: char, negative: bool) -> &'static str {
        match (negative, self.has('+') && verb != 'v', self.has(' ')) {
            (true, ..) => "-",
            (_, true, _) => "+",
            (_, _, true) => " ",
            _ => "",
        }
    }

    fn integer(&self, verb: char, number: i128) -> String {
        let size = number.unsigned_abs();
        let digits = match verb {
            'x' => format!("{size:x}"),
            'X' => format!("{size:X}"),
            'o' => format!("{size:o}"),
            'b' => format!("{size:b}"),
            _ => size.to_string(),
        };
        let sign = self.sign(verb, number < 0);
        let Some(precision) = self.precision else { return self.pad(sign, &digits) };
        let spaced = Self { flags: self.flags.replace('0', ""), ..*self };
        if precision == 0 && number == 0 {
            return spaced.pad("", "");
        }
        spaced.pad(sign, &("0".repeat(precision.saturating_sub(digits.len())) + &digits))
    }

    fn float(&self, verb: char, number: f64) -> Result<String, Stop> {
        let size = number.abs();
        let precision = self.precision.unwrap_or(6);
        let digits = match verb {
            _ if precision > 1000 => return Err(UNSUPPORTED),
            'f' | 'F' => format!("{size:.precision$}"),
            'e' | 'E' => exponential(&format!("{size:.precision$e}")),
            _ if self.precision.is_some() => return Err(UNSUPPORTED),
            _ if (1e-4..1e6).contains(&size) => size.to_string(),
            _ => exponential(&format!("{size:e}")),
        };
        let digits = if verb.is_ascii_uppercase() { digits.to_uppercase() } else { digits };
        Ok(self.pad(self.sign(verb, number < 0.0), &digits))
    }

    fn pad(&self, sign: &str, text: &str) -> String {
        let missing = self.width.unwrap_or(0).saturating_sub(sign.len() + text.chars().count());
        match (self.has('-'), self.has('0')) {
            (true, _) => format!("{sign}{text}{}", " ".repeat(missing)),
            (_, true) => format!("{sign}{}{text}", "0".repeat(missing)),
            _ => format!("{}{sign}{text}", " ".repeat(missing)),
        }
    }
}

/// Rust's `1.5e3` as Go's `1.5e+03`.
fn exponential(rust: &str) -> String {
    let (digits, exponent) = rust.split_once('e').unwrap_or((rust, "0"));
    format!("{digits}e{:+03}", exponent.parse::<i32>().unwrap_or(0))
}

fn quote(text: &str) -> String {
    let escaped = text.chars().map(|c| match c {
        '"' | '\\' | '\n' | '\r' | '\t' => c.escape_default().to_string(),
        '\x07' => "\\a".to_owned(),
        '\x08' => "\\b".to_owned(),
        '\x0b' => "\\v".to_owned(),
        '\x0c' => "\\f".to_owned(),
        c if c.is_ascii_control() => format!("\\x{:02x}", u32::from(c)),
        c if c.is_control() || (c.is_whitespace() && c != ' ') => {
            format!("\\u{:04x}", u32::from(c))
        }
        c => c.to_string(),
    });
    format!("\"{}\"", escaped.collect::<String>())
}
