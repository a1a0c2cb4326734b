//! Generates small random policies and inputs from a seed.

use super::Json;
use fastrand::Rng;
use serde_json::json;

const SCALARS: [&str; 10] =
    ["0", "1", "2", "-1", "\"a\"", "\"b\"", "\"\"", "true", "false", "null"];
const FIELDS: [&str; 4] = ["a", "b", "c", "none"];
const UNARY: [&str; 9] =
    ["count", "upper", "is_string", "sort", "abs", "type_name", "max", "to_number", "object.keys"];
const BINARY: [&str; 5] = ["startswith", "array.concat", "object.union", "concat", "equal"];
const OPERATORS: [&str; 13] =
    ["==", "==", "!=", "<", ">=", "in", "in", "+", "-", "*", "%", "|", "&"];

pub fn input(rng: &mut Rng) -> Json {
    fn value(rng: &mut Rng, depth: usize) -> Json {
        match rng.usize(..4) {
            0 if depth > 0 => (0..rng.usize(..4)).map(|_| value(rng, depth - 1)).collect(),
            1 if depth > 0 => FIELDS[..3]
                .iter()
                .take(rng.usize(..4))
                .map(|key| (*key, value(rng, depth - 1)))
                .collect(),
            _ => serde_json::from_str(rng.choice(SCALARS).unwrap()).unwrap(),
        }
    }
    let list: Json = (0..rng.usize(1..4)).map(|_| value(rng, 1)).collect();
    json!({"a": value(rng, 2), "b": list, "c": {"a": value(rng, 1), "b": value(rng, 0)}})
}

/// A module whose rule `r` shows the value of each of its other rules.
pub fn module(package: &str, rng: &mut Rng) -> String {
    let mut writer =
        Writer { rng, rules: Vec::new(), functions: Vec::new(), locals: Vec::new(), names: 0 };
    let mut lines: Vec<String> =
        (0..writer.rng.usize(1..5)).map(|number| writer.rule(number)).collect();
    let mut shown = writer.rules.clone();
    shown.extend(writer.functions.clone().iter().map(|function| writer.call(function, 0)));
    lines.push(format!(
        "r := [{}]",
        shown.iter().map(|term| format!("[v | v := {term}]")).collect::<Vec<_>>().join(", ")
    ));
    // `id` hides a value's type from OPA's compiler, which would refuse most of these policies.
    format!("package {package}\nid(x) := x\n{}\n", lines.join("\n"))
}

/// A body that uses no rule but `id`.
pub fn body(rng: &mut Rng) -> String {
    Writer { rng, rules: Vec::new(), functions: Vec::new(), locals: Vec::new(), names: 0 }.body(2)
}

struct Writer<'a> {
    rng: &'a mut Rng,
    rules: Vec<String>,
    functions: Vec<(String, usize)>,
    locals: Vec<String>,
    names: usize,
}

impl Writer<'_> {
    fn pick(&mut self, choices: &[&'static str]) -> &'static str {
        self.rng.choice(choices).unwrap()
    }

    fn one_in(&mut self, count: usize) -> bool {
        self.rng.usize(..count) == 0
    }

    fn local(&mut self) -> String {
        self.names += 1;
        self.locals.push(format!("x{}", self.names));
        format!("x{}", self.names)
    }

    /// Runs `write`, and forgets the variables that it set.
    fn scoped(&mut self, write: impl FnOnce(&mut Self) -> String) -> String {
        let outer = self.locals.len();
        let text = write(self);
        self.locals.truncate(outer);
        text
    }

    fn rule(&mut self, number: usize) -> String {
        let (name, kind, arity) = (format!("p{number}"), self.rng.usize(..7), self.rng.usize(1..3));
        let is_function = matches!(kind, 2 | 3);
        let mut cases: Vec<String> = (0..self.rng.usize(1..3))
            .map(|_| self.scoped(|writer| writer.case(&name, kind, arity)))
            .collect();
        if kind < 4 && self.one_in(3) {
            let params = if is_function {
                format!("({})", vec!["_"; arity].join(", "))
            } else {
                String::new()
            };
            cases.push(format!("default {name}{params} := {}", self.pick(&SCALARS)));
        }
        if is_function {
            self.functions.push((name, arity))
        } else {
            self.rules.push(name)
        }
        cases.join("\n")
    }

    fn case(&mut self, name: &str, kind: usize, arity: usize) -> String {
        let params = (0..arity * usize::from(matches!(kind, 2 | 3)))
            .map(|_| self.parameter())
            .collect::<Vec<_>>()
            .join(", ");
        let params = if params.is_empty() { params } else { format!("({params})") };
        let branches = (0..if kind < 4 && self.one_in(3) { 2 } else { 1 }).map(|_| {
            self.scoped(|writer| {
                let body = writer.body(2);
                let head = match kind {
                    0 | 2 => String::new(),
                    1 | 3 => format!(" := {}", writer.term(1)),
                    4 => format!(" contains {}", writer.term(1)),
                    5 => format!("[{}] := {}", writer.key(), writer.term(1)),
                    _ => format!(
                        ".a[{}]{} {}",
                        writer.key(),
                        writer.pick(&[".b :=", " :=", " contains"]),
                        writer.term(0)
                    ),
                };
                format!("{head} if {{ {body} }}")
            })
        });
        format!("{name}{params}{}", branches.collect::<Vec<_>>().join(" else"))
    }

    /// An object key. Always a string, since JSON cannot show `1` and `"1"` as two keys.
    fn key(&mut self) -> String {
        format!("$\"{{{}}}\"", self.atom())
    }

    fn parameter(&mut self) -> String {
        match self.rng.usize(..10) {
            0 => self.pick(&SCALARS).to_owned(),
            1 => "_".to_owned(),
            2 if !self.locals.is_empty() => self.locals[0].clone(),
            3 => format!("[{}, _]", self.local()),
            _ => self.local(),
        }
    }

    fn body(&mut self, depth: usize) -> String {
        (0..self.rng.usize(1..=depth + 1))
            .map(|_| self.statement(depth))
            .collect::<Vec<_>>()
            .join("; ")
    }

    fn statement(&mut self, depth: usize) -> String {
        let (term, other) = (self.term(depth), self.term(depth.saturating_sub(1)));
        let statement = match self.rng.usize(..20) {
            // OPA 1.17 lets a body pass that has `not true` among other statements.
            0..=3 if term == "true" => "not id(true)".to_owned(),
            0..=3 => format!("not {term}"),
            4 => format!("not {term} = {other}"),
            5 => format!("{term} = {other}"),
            6..=7 => format!("{} := {term}", self.local()),
            8 => {
                let collection = self.reference();
                format!("some {} in {collection}", self.local())
            }
            9 => format!("some {}, {} in id({term})", self.local(), self.local()),
            10 => {
                let collection = self.reference();
                format!("{collection}[{}] = {}", self.local(), self.local())
            }
            11 => {
                let collection = self.reference();
                format!("{collection}[_] {} id({other})", self.pick(&["==", "!=", "<"]))
            }
            12 => format!("[{}, id({other})] = id({term})", self.local()),
            13 => format!("{{\"a\": {}, \"b\": _}} := id({term})", self.local()),
            14 if depth > 0 => self.scoped(|writer| {
                let name = writer.local();
                format!("every {name} in id({other}) {{ {name} != 7; {} }}", writer.body(depth - 1))
            }),
            // The second statement sets what the first reads.
            15 => format!("{0} != false; {0} = id({term})", self.local()),
            16 => return format!("{} := {term} {}", self.local(), self.with(&other)),
            17 => {
                let members = [self.atom(), self.atom()].join(", \"b\": ");
                format!("{} := [{{\"a\": {members}}}, {}]", self.local(), self.pick(&SCALARS))
            }
            _ => term,
        };
        if self.one_in(12) && !statement.contains(';') {
            format!("{statement} {}", self.with(&other))
        } else {
            statement
        }
    }

    fn with(&mut self, value: &str) -> String {
        let target = match self.rng.usize(..6) {
            0 if !self.rules.is_empty() => self.rng.choice(&self.rules).unwrap().clone(),
            1 if !self.functions.is_empty() => self.rng.choice(&self.functions).unwrap().0.clone(),
            2 => return "with count as id".to_owned(),
            _ => self
                .pick(&["input", "input.a", "input.c.a", "input.none.a", "data.stored"])
                .to_owned(),
        };
        format!("with {target} as id({value})")
    }

    fn reference(&mut self) -> String {
        let mut text = match self.rng.usize(..8) {
            0..=2 if !self.locals.is_empty() => self.rng.choice(&self.locals).unwrap().clone(),
            3..=4 if !self.rules.is_empty() => self.rng.choice(&self.rules).unwrap().clone(),
            5 if self.one_in(2) => "data.stored".to_owned(),
            _ => format!("input.{}", self.pick(&FIELDS)),
        };
        if text == "data.stored" {
            text += self.pick(&["", "[1]", "[input.a]", "[input.c.b]", ".a[input.c.b]"]);
        } else if text.starts_with("input") && self.one_in(3) {
            text += self.pick(&[".a", ".b", "[0]", "[1]", "[input.a]", "[input.c.b]"]);
        }
        text
    }

    fn atom(&mut self) -> String {
        if self.one_in(4) { self.pick(&SCALARS).to_owned() } else { self.reference() }
    }

    /// A term of which OPA's compiler does not know the type.
    fn loose(&mut self, depth: usize) -> String {
        let term = self.term(depth);
        if term.starts_with("input") { term } else { format!("id({term})") }
    }

    fn call(&mut self, (name, arity): &(String, usize), depth: usize) -> String {
        format!("{name}({})", (0..*arity).map(|_| self.loose(depth)).collect::<Vec<_>>().join(", "))
    }

    fn term(&mut self, depth: usize) -> String {
        let Some(depth) = depth.checked_sub(1) else { return self.atom() };
        match self.rng.usize(..18) {
            0..=3 => {
                format!("({} {} {})", self.loose(depth), self.pick(&OPERATORS), self.loose(depth))
            }
            4 => format!("{}({})", self.pick(&UNARY), self.loose(depth)),
            5 => format!("{}({}, {})", self.pick(&BINARY), self.loose(depth), self.loose(depth)),
            6..=8 if !self.functions.is_empty() => {
                let function = self.rng.choice(&self.functions).unwrap().clone();
                self.call(&function, depth)
            }
            9 => format!("[{}, {}]", self.term(depth), self.atom()),
            10 => format!("id({{{}, {}}})", self.term(depth), self.atom()),
            11 => format!("id({{\"a\": {}, \"b\": {}}})", self.term(depth), self.atom()),
            12..=13 => self.scoped(|writer| {
                let (body, value) = (writer.body(depth), writer.term(depth));
                match writer.rng.usize(..3) {
                    0 => format!("[({value}) | {body}]"),
                    1 => format!("id({{({value}) | {body}}})"),
                    // Avoid key conflicts: whether OPA notices one here depends on its rule index.
                    _ => format!("id({{{0}: [{0}] | {body}; id({value})}})", writer.key()),
                }
            }),
            14 => format!("id({})[{}]", self.term(depth), self.atom()),
            15 => format!("({}, {} in {})", self.atom(), self.atom(), self.loose(depth)),
            _ => self.atom(),
        }
    }
}
