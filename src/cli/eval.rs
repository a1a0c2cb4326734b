//! `ezauthz eval`: evaluates a Rego query, with the flags and output of `opa eval`.

use super::output::{OPA_FAILURE, say};
use super::sources;
use crate::base::diagnostic::{Diagnostic, Diagnostics, Location};
use crate::config::{WatchedFiles, parse_document};
use crate::gateway::platform::Live;
use crate::policy::host::{self, Limits, Runner};
use crate::rego::{self, EvalEnv, EvalError, Policy, Value, value};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::SystemTime;

#[derive(clap::Args)]
#[expect(clippy::struct_excessive_bools, reason = "these are OPA's flags")]
pub struct Options {
    /// The query, such as `data.authz.allow`
    query: String,
    /// A file or folder of modules and data; `PREFIX:PATH` puts the data under a prefix
    #[arg(short, long, value_name = "PATH")]
    data: Vec<String>,
    /// A bundle: a folder or a tar.gz file
    #[arg(short, long, value_name = "PATH")]
    bundle: Vec<String>,
    /// The input, as JSON or YAML
    #[arg(short, long, value_name = "FILE")]
    input: Option<PathBuf>,
    /// Read the input from standard input
    #[arg(short = 'I', long, conflicts_with = "input")]
    stdin_input: bool,
    #[arg(short, long, value_enum, default_value = "json")]
    format: Format,
    /// Exit with 1 if the result is undefined
    #[arg(long, conflicts_with = "fail_defined")]
    fail: bool,
    /// Exit with 1 if the result is defined
    #[arg(long)]
    fail_defined: bool,
    /// Has no effect: v0 and v1 both load
    #[arg(long, alias = "v1-compatible")]
    v0_compatible: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Format {
    Json,
    Pretty,
    Raw,
}

struct Expression {
    text: String,
    location: Value,
    has_value: bool,
}

/// Each row has a value for each expression, and one for each variable.
struct Results {
    expressions: Vec<Expression>,
    variables: Vec<String>,
    rows: Vec<(Vec<Value>, Vec<Value>)>,
}

enum Failure {
    Load(Diagnostics),
    Eval(EvalError),
}

pub async fn run(options: Options) -> ExitCode {
    match evaluate(&options).await {
        Ok(results) => {
            match options.format {
                Format::Json => say!("{}", indented(&results.document())),
                Format::Pretty => say!("{}", results.pretty()),
                Format::Raw => results.raw().for_each(|line| say!("{line}")),
            }
            let failed = if results.rows.is_empty() { options.fail } else { options.fail_defined };
            ExitCode::from(u8::from(failed))
        }
        Err(failure) => {
            match (options.format, failure) {
                (Format::Json, Failure::Load(found)) => {
                    let errors = found.iter().map(|one| {
                        let message = format!("{}; {}", one.message, one.remedy);
                        error_document("rego_compile_error", &message, Some(&one.location))
                    });
                    say!("{:#}", serde_json::json!({"errors": errors.collect::<Vec<_>>()}));
                }
                (Format::Json, Failure::Eval(error)) => {
                    say!("{:#}", serde_json::json!({"errors": [eval_error_document(&error)]}))
                }
                (_, Failure::Load(found)) => eprint!("{found}"),
                (_, Failure::Eval(error)) => eprintln!("error: {error}"),
            }
            ExitCode::from(OPA_FAILURE)
        }
    }
}

fn error_document(code: &str, message: &str, location: Option<&Location>) -> serde_json::Value {
    let location = location.map(
        |location| serde_json::json!({"file": &*location.file, "row": location.line, "col": 1}),
    );
    serde_json::json!({"code": code, "message": message, "location": location})
}

pub fn eval_error_document(error: &EvalError) -> serde_json::Value {
    let (code, location) = match error {
        EvalError::Conflict(location) => ("eval_conflict_error", Some(location)),
        EvalError::Unsupported(location, _) => ("eval_builtin_error", Some(location)),
        EvalError::TimeLimit | EvalError::Busy => ("eval_cancel_error", None),
    };
    error_document(code, &error.to_string(), location)
}

fn read_input(options: &Options) -> Result<Option<Value>, Diagnostic> {
    let (name, text) = match &options.input {
        Some(path) => (path.display().to_string(), WatchedFiles::default().text(path)),
        None if options.stdin_input => {
            ("standard input".to_owned(), WatchedFiles::read_text(std::io::stdin()))
        }
        None => return Ok(None),
    };
    let text = text.map_err(|error| {
        Location::new(name.as_str(), 0)
            .error(format!("cannot read the input: {error}"), "give a JSON or YAML file")
    })?;
    let is_json = serde_json::from_str::<serde::de::IgnoredAny>(&text).is_ok();
    match parse_document(&name, &text, is_json)? {
        // YAML reads JSON with a `//` comment before it as one long string.
        Value::String(_) if !is_json && text.contains('{') => parse_document(&name, &text, true),
        input => Ok(input),
    }
    .map(Some)
}

async fn evaluate(options: &Options) -> Result<Results, Failure> {
    let mut diagnostics = Diagnostics::default();
    let (modules, data) = sources::read(&options.data, &options.bundle, &mut diagnostics);
    let input = read_input(options).map_err(|error| diagnostics.push(error)).unwrap_or_default();
    let mut policy = Policy::load(modules, data, host::functions(), &mut diagnostics);
    let query =
        policy.ad_hoc(&options.query, &mut diagnostics).filter(|_| !diagnostics.has_errors());
    let compiled =
        query.and_then(|query| Some((policy.compile(&query.query, &mut diagnostics)?, query)));
    let (program, query) = compiled.ok_or(Failure::Load(diagnostics))?;

    let (result, effects) = Runner::new(&Live::default(), &Limits::NONE)
        .run(&program, input, &EvalEnv::at(SystemTime::now()))
        .await;
    for print in effects.prints {
        eprintln!("{}", print.text);
    }
    for (loc, error) in effects.failed_calls {
        eprintln!("{}: warning: {error}", policy.location(loc));
    }
    let result = result.map_err(Failure::Eval)?.unwrap_or(Value::Null);
    let rows = value::items(&result).map(|row| {
        let mut parts = value::items(row).map(|part| value::items(part).cloned().collect());
        (parts.next().unwrap_or_default(), parts.next().unwrap_or_default())
    });
    let expressions = query.statements.into_iter().map(|(loc, has_value)| {
        let location = value::object([
            ("row", u64::from(policy.location(loc).line)),
            ("col", policy.column(loc) as u64),
        ]);
        Expression { text: policy.text(loc).to_owned(), location, has_value }
    });
    Ok(Results {
        expressions: expressions.collect(),
        variables: query.variables,
        rows: rows.collect(),
    })
}

fn indented(value: &Value) -> String {
    rego::write_json(value, Some(("\n", "  ")))
}

impl Results {
    fn document(&self) -> Value {
        let rows = self.rows.iter().map(|(values, bindings)| {
            let expressions = self.expressions.iter().zip(values).map(|(expression, value)| {
                value::object([
                    ("value", value.clone()),
                    ("text", expression.text.as_str().into()),
                    ("location", expression.location.clone()),
                ])
            });
            let named = value::object(
                self.variables.iter().map(String::as_str).zip(bindings.iter().cloned()),
            );
            let named = (!bindings.is_empty()).then_some(("bindings", named));
            value::object([("expressions", value::array(expressions))].into_iter().chain(named))
        });
        value::object((!self.rows.is_empty()).then(|| ("result", value::array(rows))))
    }

    fn raw(&self) -> impl Iterator<Item = String> {
        let show = |value: &Value| {
            value::as_str(value).map_or_else(|| rego::marshal(value), str::to_owned)
        };
        self.rows
            .iter()
            .map(move |(values, _)| values.iter().map(show).collect::<Vec<_>>().join(" "))
    }

    fn pretty(&self) -> String {
        match self.rows.as_slice() {
            [] => return "undefined".to_owned(),
            [(values, bindings)] if values.len() == 1 && bindings.is_empty() => {
                return values.iter().map(indented).collect();
            }
            _ => {}
        }
        let is_shown = |position: usize| {
            let is_news =
                |(values, _): &(Vec<Value>, _)| values.get(position) != Some(&true.into());
            self.variables.is_empty()
                || self
                    .expressions
                    .get(position)
                    .is_some_and(|one| one.has_value && self.rows.iter().any(is_news))
        };
        let line = |named: Vec<String>, others: Vec<String>| {
            let others = others.into_iter().enumerate().filter(|(position, _)| is_shown(*position));
            named.into_iter().chain(others.map(|(_, text)| text)).collect::<Vec<_>>()
        };
        let texts = |values: &[Value]| values.iter().map(rego::marshal).collect();
        let head = line(
            self.variables.clone(),
            self.expressions.iter().map(|one| one.text.clone()).collect(),
        );
        let rows = self.rows.iter().map(|(values, bindings)| line(texts(bindings), texts(values)));
        table(&head, &rows.collect::<Vec<_>>())
    }
}

fn table(head: &[String], rows: &[Vec<String>]) -> String {
    let mut widths: Vec<usize> = head.iter().map(|cell| cell.chars().count()).collect();
    for (column, cell) in rows.iter().flat_map(|row| row.iter().enumerate()) {
        if let Some(width) = widths.get_mut(column) {
            *width = cell.chars().count().max(*width);
        }
    }
    let rule = |left, middle, right| {
        let parts: Vec<_> = widths.iter().map(|width| "─".repeat(width + 2)).collect();
        format!("{left}{}{right}", parts.join(middle))
    };
    let cells = |row: &[String]| {
        let pad = |(cell, width): (&String, &usize)| {
            cell.clone() + &" ".repeat(width - cell.chars().count())
        };
        format!("│ {} │", row.iter().zip(&widths).map(pad).collect::<Vec<_>>().join(" │ "))
    };
    // Pad by hand, since `format!` panics on a width over 65,535.
    let centre =
        |(cell, width): (&String, usize)| " ".repeat((width - cell.chars().count()) / 2) + cell;
    let centred: Vec<String> = head.iter().zip(widths.iter().copied()).map(centre).collect();
    let lines = [rule('┌', "┬", '┐'), cells(&centred), rule('├', "┼", '┤')]
        .into_iter()
        .chain(rows.iter().map(|row| cells(row)));
    lines.chain([rule('└', "┴", '┘')]).collect::<Vec<_>>().join("\n")
}
