//! Decodes the Admin API's request bodies, tolerating text that was pasted by hand.

use crate::base::format::json;

use crate::base::format::text::decode;
use crate::control::writer::AdminError;
use crate::model::request::memory;
use serde_json::Value;

/// Caps the memory charged for a parsed body, so that any authenticated request within the limit on
/// values fits an idle listener's budget.
const MOST_HELD_BYTES: usize = 176 << 20;

pub fn text(body: &[u8]) -> Result<String, AdminError> {
    decode(body).map_err(|_| AdminError::bad("invalid request body: it is not UTF-8"))
}

/// Parses JSON, whatever the content type. A string may hold raw line breaks and tabs, as pasted
/// PEM does.
pub fn parse(body: &[u8]) -> Result<Value, AdminError> {
    let (text, mut escaped) = (text(body)?.replace("\r\n", "\n"), String::new());
    let (mut in_string, mut is_escaped) = (false, false);
    for c in text.chars() {
        match c {
            '\n' if in_string => escaped += "\\n",
            '\r' if in_string => escaped += "\\r",
            '\t' if in_string => escaped += "\\t",
            _ => escaped.push(c),
        }
        in_string ^= c == '"' && !is_escaped;
        is_escaped = in_string && c == '\\' && !is_escaped;
    }
    if escaped.trim().is_empty() {
        return Err(AdminError::bad("missing configurations: send a JSON body"));
    } else if json::count(escaped.as_bytes()) > json::MAX_VALUES {
        return Err(AdminError::bad(
            "invalid request body: it holds too many values; send it in parts",
        ));
    }
    memory::hold(json::parsed_bytes(escaped.as_bytes()).min(MOST_HELD_BYTES))
        .map_err(AdminError::Unread)?;
    json::parse_unique(&escaped).map_err(|error| {
        AdminError::bad(format!(
            "invalid request body: {error}; send JSON, without comments, trailing commas or repeated keys"
        ))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn strings_may_hold_raw_line_breaks() {
        let body = "\u{feff}{\r\n\t\"a\\\\\": \"x\r\n\ty\\\"\n\"}";
        assert_eq!(parse(body.as_bytes()).unwrap(), serde_json::json!({"a\\": "x\n\ty\"\n"}));
    }
}
