//! Tests of agreement with OPA. `cargo test` checks our results; `scripts/test` also runs real OPA.

mod arithmetic;
mod builtins;
mod corpus;
mod crypto;
mod differential;
mod generator;

use super::{EvalEnv, EvalError, Loc, Policy, Program, Query, Source, Value, value};
use crate::base::diagnostic::Diagnostics;
use crate::policy::host;
use serde_json::Value as Json;
use std::time::{Duration, SystemTime};

#[derive(Clone, Debug, PartialEq)]
pub enum Answer {
    Value(Json),
    Undefined,
    LoadError(String),
    EvalError(String),
    Crash(String),
}

impl Answer {
    pub fn of(outcome: Result<Option<Value>, EvalError>) -> Self {
        match outcome {
            Ok(Some(value)) => Self::Value(canonical(to_json(&value))),
            Ok(None) => Self::Undefined,
            Err(error) => Self::EvalError(error.to_string()),
        }
    }
}

/// One evaluation to compare: modules, input and data. The query is `data.t.r`.
#[derive(Clone, Debug, Default)]
pub struct Problem {
    pub modules: Vec<String>,
    pub input: Option<Json>,
    pub data: Option<Json>,
    pub v0: bool,
}

impl Problem {
    pub fn ours(&self) -> Answer {
        let (env, limit) = (EvalEnv::at(SystemTime::now()), Duration::from_secs(60));
        match self.compile() {
            Ok(program) => {
                Answer::of(program.evaluate(self.input.as_ref().map(convert), env, limit).0)
            }
            Err(found) => Answer::LoadError(found),
        }
    }

    pub fn compile(&self) -> Result<Program, String> {
        let sources = self
            .modules
            .iter()
            .enumerate()
            .map(|(n, text)| Source::file(&format!("m{n}.rego"), text));
        let data = self.data.as_ref().map_or_else(Value::new_object, convert);
        let mut diagnostics = Diagnostics::default();
        let mut policy = Policy::load(sources.collect(), data, host::functions(), &mut diagnostics);
        if diagnostics.has_errors() {
            return Err(diagnostics.to_string());
        }
        let value = policy.reference(Loc::default(), &["t".into(), "r".into()]);
        let program = policy.compile(&Query::of(value), &mut diagnostics);
        program.ok_or_else(|| diagnostics.to_string())
    }

    pub fn opas(&self) -> Answer {
        self.opas_with(&[])
    }

    pub fn opas_with(&self, flags: &[&str]) -> Answer {
        let folder = tempfile::tempdir().unwrap();
        let mut command = std::process::Command::new("opa");
        command.current_dir(&folder).args(["eval", "-f", "json", "data.t.r"]).args(flags);
        let mut pass = |flag: &str, name: &str, text: &str| {
            std::fs::write(folder.path().join(name), text).unwrap();
            command.args([flag, name]);
        };
        for (n, text) in self.modules.iter().enumerate() {
            pass("-d", &format!("m{n}.rego"), text);
        }
        self.data.iter().for_each(|data| pass("-d", "data.json", &data.to_string()));
        self.input.iter().for_each(|input| pass("-i", "input.json", &input.to_string()));
        let output =
            command.args(self.v0.then_some("--v0-compatible")).output().expect("opa is on PATH");
        let Ok(reply) = serde_json::from_slice::<Json>(&output.stdout) else {
            return Answer::Crash(format!("{output:?}"));
        };
        match (
            reply.pointer("/result/0/expressions/0/value"),
            reply.get("errors").map(Json::to_string),
        ) {
            (_, Some(errors)) if errors.contains("\"eval_") => Answer::EvalError(errors),
            (_, Some(errors)) => Answer::LoadError(errors),
            (Some(value), _) => Answer::Value(canonical(value.clone())),
            (None, _) => Answer::Undefined,
        }
    }
}

pub fn convert(json: &Json) -> Value {
    value::from_json(json, 64).unwrap()
}

/// The places at which two documents differ, each with OPA's part and ours.
pub fn differences(path: &str, theirs: &Json, ours: &Json) -> Vec<String> {
    match (theirs, ours) {
        _ if theirs == ours => Vec::new(),
        (Json::Array(left), Json::Array(right)) if left.len() == right.len() => (0..left.len())
            .flat_map(|n| differences(&format!("{path}/{n}"), &left[n], &right[n]))
            .collect(),
        (Json::Object(left), Json::Object(right)) => {
            let keys: std::collections::BTreeSet<_> = left.keys().chain(right.keys()).collect();
            let absent = Json::from("(absent)");
            let within = |key: &String| {
                let [theirs, ours] = [left, right].map(|side| side.get(key).unwrap_or(&absent));
                differences(&format!("{path}/{key}"), theirs, ours)
            };
            keys.into_iter().flat_map(within).collect()
        }
        _ => vec![format!("{path}: OPA {:.200}, we {:.200}", theirs.to_string(), ours.to_string())],
    }
}

fn to_json(value: &Value) -> Json {
    match value {
        Value::Array(_) => value::items(value).map(to_json).collect(),
        Value::Set(_) => value::sorted(value).into_iter().map(to_json).collect(),
        Value::Object(_) => {
            let key =
                |key| value::as_str(key).map_or_else(|| to_json(key).to_string(), str::to_owned);
            value::fields(value).map(|(name, value)| (key(name), to_json(value))).collect()
        }
        scalar => serde_json::from_str(&super::builtins::marshal(scalar)).unwrap(),
    }
}

/// Normalizes numbers, so that `1.0` equals `1`.
fn canonical(json: Json) -> Json {
    match json {
        Json::Array(items) => items.into_iter().map(canonical).collect(),
        Json::Object(fields) => {
            fields.into_iter().map(|(key, value)| (key, canonical(value))).collect()
        }
        Json::Number(number) if number.is_f64() => {
            serde_json::from_str(&(number.as_f64().unwrap() + 0.0).to_string()).unwrap()
        }
        other => other,
    }
}

/// Runs `work` on a thread with the stack that the server gives an evaluation.
fn with_stack<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    std::thread::scope(|scope| {
        let thread =
            std::thread::Builder::new().stack_size(super::STACK_SIZE).spawn_scoped(scope, work);
        thread.unwrap().join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}
