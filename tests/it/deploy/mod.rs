//! The files in `deploy/`, as far as they can be checked without a container engine.

mod chart;
mod compose;
mod gateways;
mod image;
mod monitoring;
mod release;

use crate::support::server::{Server, ezauthz, folder, http, repository};
use serde::Deserialize;
use serde_json::{Value, json};
use std::process::Command;

fn read(path: &str) -> String {
    std::fs::read_to_string(repository(path)).unwrap()
}

/// The YAML documents that are not empty.
fn documents(text: &str) -> Vec<Value> {
    serde_yaml::Deserializer::from_str(text)
        .map(|document| Value::deserialize(document).unwrap())
        .filter(|document| !document.is_null())
        .collect()
}

fn document(text: &str) -> Value {
    serde_yaml::from_str(text).unwrap()
}

/// The items of a list that may be absent.
fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("{value} is not a string"))
}

/// The standard output, or all output if it fails.
fn attempt(command: &mut Command) -> Result<String, String> {
    let output = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    let [out, errors] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    if output.status.success() { Ok(out) } else { Err(out + &errors) }
}

fn run(command: &mut Command) -> String {
    attempt(command).unwrap_or_else(|output| panic!("{command:?}: {output}"))
}
