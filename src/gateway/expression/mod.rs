//! Parses and evaluates APISIX's conditions on a request, such as `[[arg_plan, ==, free]]`.

mod addresses;
mod pattern;
mod template;
mod url;
mod variable;

pub use addresses::Addresses;
pub use pattern::Pattern;
pub use template::Template;
pub use url::{RegexUri, UrlText};
pub use variable::{Facts, RequestVariable};

use crate::base::diagnostic::Diagnostics;
use crate::base::format::address;
use crate::base::format::setting_types::FromText;
use crate::base::format::yaml::Fragment;
use crate::model::refusal::Refusal;
use crate::model::request::RegexBudget;
use crate::secrets::references;
use serde_json::Value;
use std::cmp::Ordering;
use std::ops::RangeInclusive;
use variable::Reading;

const SHAPE: &str = "write a list of tests, such as `[[arg_plan, ==, free]]`";

/// Resolves the names of variables. The error tells the user how to fix a name.
type Names = fn(&str) -> Result<RequestVariable, String>;

#[derive(Clone, Debug)]
pub enum Expression {
    All(Vec<Self>),
    Any(Vec<Self>),
    Not(Box<Self>),
    Test(RequestVariable, Test),
}

#[derive(Clone, Debug)]
pub enum Test {
    Equals(Value),
    /// Holds if comparing the variable with the number gives one of these orderings.
    Compares([Ordering; 2], f64),
    Matches(Pattern),
    In(Vec<Value>),
    Has(Value),
    InNetworks(Addresses),
}

impl Expression {
    /// Parses a setting. On an error, adds a diagnostic and returns `None`.
    pub fn load(fragment: &Fragment, diagnostics: &mut Diagnostics) -> Option<Self> {
        let parsed = if fragment.is_null() {
            Ok(Self::All(Vec::new()))
        } else {
            Self::parse(&fragment.to_json(), RequestVariable::parse)
        };
        parsed
            .map_err(|remedy| {
                diagnostics.push(
                    fragment.location().error(format!("`{}` is not valid", fragment.key()), remedy),
                )
            })
            .ok()
    }

    /// Parses a list of tests that may also test the response's `status`, which is not known in a
    /// Check. Returns the tests of the request, and the statuses that pass the others, if any.
    pub fn load_for_response(
        fragment: &Fragment,
        diagnostics: &mut Diagnostics,
    ) -> Option<(Self, Option<Vec<RangeInclusive<u16>>>)> {
        let only_status: Names = |name| match name {
            "status" | "upstream_status" => Ok(RequestVariable::Named(|_| None)),
            _ => Err(String::new()),
        };
        let whole = fragment.to_json();
        let is_list = |items: &&Vec<Value>| items.iter().all(Value::is_array);
        let items = whole.as_array().filter(is_list).map_or(std::slice::from_ref(&whole), |it| it);
        let (mut of_request, mut of_status) = (Vec::new(), Vec::new());
        for item in items.iter().filter(|item| !item.is_null()) {
            match (Self::parse(item, only_status), Self::parse(item, RequestVariable::parse)) {
                (Ok(test), _) => of_status.push(test),
                (_, Ok(test)) => of_request.push(test),
                (_, Err(remedy)) => {
                    let remedy = format!("{remedy}; `status` needs an item of the list to itself");
                    diagnostics.push(fragment.location().error("`vars` is not valid", remedy));
                    return None;
                }
            }
        }
        let passes = |status: &u16| {
            let reading = Reading::Text(status.to_string().into());
            let test =
                |_: &RequestVariable, test: &Test| test.holds(&reading, &RegexBudget::default());
            of_status.iter().all(|one| one.evaluate(&test).unwrap_or(false))
        };
        let statuses: Vec<u16> = (100..600).filter(passes).collect();
        let runs = statuses.chunk_by(|one, next| one + 1 == *next);
        let ranges = runs.filter_map(|run| Some(*run.first()?..=*run.last()?));
        Some((Self::All(of_request), (!of_status.is_empty()).then(|| ranges.collect())))
    }

    /// The error tells the user how to fix the expression.
    fn parse(json: &Value, names: Names) -> Result<Self, String> {
        let items = json.as_array().ok_or(SHAPE)?.as_slice();
        let each = |operands: &[Value]| {
            operands
                .iter()
                .map(|operand| Self::parse(operand, names))
                .collect::<Result<Vec<_>, _>>()
        };
        let [Value::String(first), rest @ ..] = items else { return each(items).map(Self::All) };
        let (negated, logic) =
            first.strip_prefix('!').map_or((false, first.as_str()), |logic| (true, logic));
        let parsed = match (logic.to_ascii_uppercase().as_str(), rest) {
            ("AND" | "OR", [] | [_]) => {
                return Err("give `AND` and `OR` two tests or more".to_owned());
            }
            ("AND", _) => Self::All(each(rest)?),
            ("OR", _) => Self::Any(each(rest)?),
            (_, [value]) if !is_operator(value) => {
                return Self::without_operator(names(first)?, value);
            }
            (_, [Value::String(operator), value]) => {
                return Self::test(names(first)?, operator, value);
            }
            (_, [not, Value::String(operator), value]) if not == "!" => {
                return Ok(Self::test(names(first)?, operator, value)?.negated());
            }
            _ => return Err(SHAPE.to_owned()),
        };
        Ok(if negated { parsed.negated() } else { parsed })
    }

    fn negated(self) -> Self {
        Self::Not(Box::new(self))
    }

    /// Parses `[NAME, VALUE]`, which tests for equality. APISIX lower-cases the value first, so a
    /// value with capitals matches either as written or in lower case.
    fn without_operator(variable: RequestVariable, value: &Value) -> Result<Self, String> {
        match value.as_str().map(str::to_ascii_lowercase).filter(|lower| value != lower) {
            Some(lower) => Self::test(variable, "in", &serde_json::json!([value, lower])),
            None => Self::test(variable, "==", value),
        }
    }

    fn test(variable: RequestVariable, operator: &str, value: &Value) -> Result<Self, String> {
        // Refuse secret references: compared as literal text, one would be a password known to
        // every reader of the file.
        let listed = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
        if listed.iter().filter_map(Value::as_str).any(references::contains_reference) {
            return Err(
                "a reference is not resolved here; use `${{NAME}}` for an environment variable"
                    .to_owned(),
            );
        }
        let wants = |what: &str| format!("give `{operator}` {what}");
        let compares = |orders| {
            as_number(value)
                .map(|number| Test::Compares(orders, number))
                .ok_or_else(|| wants("a number"))
        };
        let single = || {
            Some(value.clone())
                .filter(|value| !value.is_array() && !value.is_object())
                .ok_or_else(|| wants("one value"))
        };
        let test = match operator.to_ascii_lowercase().as_str() {
            "==" => Test::Equals(single()?),
            "~=" => return Ok(Self::Test(variable, Test::Equals(single()?)).negated()),
            ">" => compares([Ordering::Greater; 2])?,
            ">=" => compares([Ordering::Greater, Ordering::Equal])?,
            "<" => compares([Ordering::Less; 2])?,
            "<=" => compares([Ordering::Less, Ordering::Equal])?,
            "~~" | "~*" => Test::Matches(Pattern::new(value.as_str().ok_or_else(|| wants("text, in quotes"))?, operator == "~*")?),
            "in" => Test::In(value.as_array().cloned().ok_or_else(|| wants("a list"))?),
            "has" => Test::Has(single()?),
            "ipmatch" => {
                let networks = listed.iter().map(|text| FromText::from_text(text.as_str().unwrap_or_default()));
                Test::InNetworks(networks.collect::<Result<_, _>>()?)
            }
            _ => return Err("use one of the operators ==, ~= (unequal), >, >=, <, <=, ~~, ~*, in, has and ipmatch".to_owned()),
        };
        Ok(Self::Test(variable, test))
    }

    /// Evaluates the expression. Fails when neither result would be safe, as when it reads a body
    /// that the proxy did not send.
    pub fn holds(&self, facts: &Facts<'_>) -> Result<bool, Refusal> {
        self.evaluate(&|variable, test| match variable.read(facts)? {
            Some(reading) => test.holds(&reading, &facts.http.regex_budget),
            None => Ok(matches!(test, Test::Equals(Value::Null))),
        })
    }

    fn evaluate(
        &self,
        holds: &impl Fn(&RequestVariable, &Test) -> Result<bool, Refusal>,
    ) -> Result<bool, Refusal> {
        let finds = |operands: &[Self], wanted| {
            let mut results = operands.iter().map(|operand| operand.evaluate(holds));
            results
                .find(|result| result.as_ref().map_or(true, |holds| *holds == wanted))
                .transpose()
        };
        match self {
            Self::All(operands) => Ok(finds(operands, false)?.is_none()),
            Self::Any(operands) => Ok(finds(operands, true)?.is_some()),
            Self::Not(operand) => operand.evaluate(holds).map(|holds| !holds),
            Self::Test(variable, test) => holds(variable, test),
        }
    }
}

/// Whether `text` looks like an operator, even a mistyped one or one missing the comma after it.
fn is_operator(text: &Value) -> bool {
    let word = text.as_str().and_then(|text| text.split_whitespace().next()).unwrap_or_default();
    let is_signs =
        word.contains(['!', '=', '~', '<', '>']) && word.chars().all(|it| "!=~<>*".contains(it));
    is_signs || ["in", "has", "ipmatch"].iter().any(|operator| word.eq_ignore_ascii_case(operator))
}

fn parse_number(text: &str) -> Option<f64> {
    text.trim().parse().ok().filter(|number: &f64| number.is_finite())
}

fn as_number(json: &Value) -> Option<f64> {
    json.as_f64().or_else(|| parse_number(json.as_str()?))
}

/// JSON equality, except that `1` equals `1.0`.
fn is_same(one: &Value, other: &Value) -> bool {
    one == other || ((one.is_f64() || other.is_f64()) && one.as_f64() == other.as_f64())
}

impl Test {
    fn holds(&self, reading: &Reading<'_>, regex_budget: &RegexBudget) -> Result<bool, Refusal> {
        let number = || match reading {
            Reading::Text(text) => parse_number(text),
            Reading::Json(json) => json.as_f64(),
        };
        Ok(match (self, reading) {
            (Self::Equals(Value::Number(wanted)), Reading::Text(text)) => {
                match (wanted.as_i64(), text.parse::<i64>()) {
                    // Compare as integers, since a float would lose the last digits of a long id.
                    (Some(wanted), Ok(whole)) => wanted == whole,
                    _ => number() == wanted.as_f64(),
                }
            }
            (Self::Equals(Value::Bool(wanted)), Reading::Text(text)) => text.parse() == Ok(*wanted),
            (Self::Equals(wanted), Reading::Text(text)) => wanted == &**text,
            (Self::Equals(wanted), Reading::Json(json)) => is_same(wanted, json),
            (Self::Compares(orders, bound), _) => number()
                .and_then(|number| number.partial_cmp(bound))
                .is_some_and(|order| orders.contains(&order)),
            (Self::Matches(pattern), Reading::Text(text)) => {
                pattern.is_found_in(text, regex_budget)?
            }
            (Self::Matches(pattern), Reading::Json(json)) => {
                json.is_number() && pattern.is_found_in(&json.to_string(), regex_budget)?
            }
            (Self::In(listed), Reading::Text(text)) => listed.iter().any(|item| item == &**text),
            (Self::In(listed), Reading::Json(json)) => {
                listed.iter().any(|item| is_same(item, json))
            }
            (Self::Has(wanted), Reading::Json(json)) => {
                json.as_array().is_some_and(|items| items.iter().any(|item| is_same(wanted, item)))
            }
            (Self::InNetworks(networks), Reading::Text(text)) => {
                address::parse(text).is_some_and(|address| networks.contains(address))
            }
            (Self::Has(_), Reading::Text(_)) | (Self::InNetworks(_), Reading::Json(_)) => false,
        })
    }
}
