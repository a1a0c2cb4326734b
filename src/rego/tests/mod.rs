//! Agreement with OPA. `cargo test` checks our answers; `scripts/test` also asks real OPA.

mod builtins;
mod corpus;

use super::ast::Body;
use super::{Host, Loc, Policy, Query, Source, Value, value};
use crate::diagnostic::Diagnostics;
use serde_json::Value as Json;
use std::time::{Duration, SystemTime};

#[derive(Clone, Debug, PartialEq)]
enum Answer {
    Value(Json),
    Undefined,
    LoadError(String),
    EvalError(String),
    Crash(String),
}

/// Modules and documents. The answer is `data.t.r`.
#[derive(Clone, Debug, Default)]
struct Problem {
    modules: Vec<String>,
    input: Option<Json>,
    data: Option<Json>,
    v0: bool,
}

impl Problem {
    fn ours(&self) -> Answer {
        let convert = |json| value::from_json(json, 64).unwrap();
        let sources = self
            .modules
            .iter()
            .enumerate()
            .map(|(n, text)| Source::file(&format!("m{n}.rego"), text));
        let data = self.data.as_ref().map_or_else(Value::new_object, convert);
        let mut found = Diagnostics::default();
        let mut policy = Policy::load(sources.collect(), data, &mut found);
        if found.has_errors() {
            return Answer::LoadError(found.to_string());
        }
        let value = policy.reference(Loc::default(), &["t".into(), "r".into()]);
        let Some(program) = policy.compile(&Query { body: Body::default(), value }, &mut found)
        else {
            return Answer::LoadError(found.to_string());
        };
        let host = Host { now: SystemTime::now(), readable: None };
        match program.evaluate(self.input.as_ref().map(convert), host, Duration::from_secs(60)).0 {
            Ok(Some(value)) => Answer::Value(canonical(to_json(&value))),
            Ok(None) => Answer::Undefined,
            Err(error) => Answer::EvalError(error.to_string()),
        }
    }

    fn opas(&self) -> Answer {
        let folder = tempfile::tempdir().unwrap();
        let mut command = std::process::Command::new("opa");
        command.current_dir(&folder).args(["eval", "-f", "json", "data.t.r"]);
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

/// `1.0` and `1` are one number.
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
