//! A file of data as JSON, read by serde_yaml. Its parser and OPA's are both ports of libyaml, so the
//! two agree on syntax. The rare file that serde_yaml would misread goes to our own reader.

mod reader;
mod screen;
#[cfg(test)]
mod tests;

use super::build::{SECOND_DOCUMENT, TOO_LARGE};
use super::{Document, pitfalls};
use crate::diagnostic::{Diagnostic, Place};
use reader::Reader;
use serde_json::Value;

pub const TOO_MANY_VALUES: [&str; 2] = [
    "it holds too many values, or its aliases expand to too much",
    "split it, or use fewer aliases",
];

const NO_FORM_IN_JSON: [&str; 2] =
    ["a value or key has no form in JSON", "quote `.inf`, `.nan` and null keys"];

/// The file's data, and how many values that is with every alias written out, as
/// [`crate::json::count`] counts them.
pub fn read(file: &str, text: &str, max_values: usize) -> Result<(Value, usize), Diagnostic> {
    let at = |line: usize| Place::new(file, u32::try_from(line).unwrap_or(0));
    let error = |line, [message, remedy]: [&str; 2]| at(line).error(message, remedy);
    if screen::may_be_misread(text) {
        let document = Document::parse(file, text)?;
        document.duplicates.first().cloned().map_or(Ok(()), Err)?;
        let values = Some(document.count()).filter(|values| *values <= max_values);
        let values = values.ok_or_else(|| error(0, TOO_MANY_VALUES))?;
        return Ok((document.to_json().ok_or_else(|| error(0, NO_FORM_IN_JSON))?, values));
    } else if let Some(line) = screen::line_too_deep(text) {
        return Err(error(line, TOO_LARGE));
    }
    let (mut reader, mut data) = (Reader::new(text, max_values), Value::Null);
    for document in serde_yaml::Deserializer::from_str(text) {
        let value = reader.document(document).map_err(|cause| {
            match (cause.location().map(|location| location.line()), reader.problem.take()) {
                (line, Some((message, remedy))) => at(line.unwrap_or(0)).error(message, remedy),
                (Some(line), None) => {
                    let cause = syntax_error(&cause);
                    at(line)
                        .error(format!("not valid YAML: {cause}"), pitfalls::remedy(text, &cause))
                }
                // serde_yaml's own bound on aliases is the one error that has no place.
                (None, None) => error(0, TOO_MANY_VALUES),
            }
        })?;
        if !value.is_null() && !std::mem::replace(&mut data, value).is_null() {
            return Err(error(0, SECOND_DOCUMENT));
        }
    }
    Ok((data, max_values - reader.values_left))
}

/// serde_yaml's message, unless that quotes a value, which may be a secret.
fn syntax_error(cause: &serde_yaml::Error) -> String {
    let message = cause.to_string();
    if message.contains("invalid value: ") {
        "a value does not fit its tag".to_owned()
    } else {
        message
    }
}
