//! A strict parser for `multipart/form-data` bodies.

use std::collections::BTreeMap;

pub struct Field {
    pub name: String,
    pub is_json: bool,
    pub content: String,
}

/// The parameters of a header such as `form-data; name="a"`, by lower-case name. `None` if they are
/// ambiguous, so that the upstream could read them differently.
fn parameters(header: &str) -> Option<BTreeMap<String, String>> {
    let mut found = BTreeMap::new();
    let mut rest = header.split_once(';').map_or("", |(_, rest)| rest).trim();
    while !rest.is_empty() {
        let (key, after) = rest.split_once('=').filter(|(key, _)| !key.contains([';', '"']))?;
        let (text, after) = match after.trim_start().strip_prefix('"') {
            Some(quoted) => unquote(quoted)?,
            None => {
                let (text, after) = after.split_at(after.find(';').unwrap_or(after.len()));
                (text.trim().to_owned(), after)
            }
        };
        let key = key.trim().to_ascii_lowercase();
        let is_extended = key.starts_with("name*") || key.starts_with("boundary*");
        if is_extended || found.insert(key, text).is_some() {
            return None;
        }
        rest = match after.trim() {
            "" => "",
            more => more.strip_prefix(';')?.trim(),
        };
    }
    Some(found)
}

/// The text up to the closing quote, and what follows that.
fn unquote(quoted: &str) -> Option<(String, &str)> {
    let (mut text, mut chars) = (String::new(), quoted.chars());
    loop {
        match chars.next()? {
            '"' => return Some((text, chars.as_str())),
            '\\' if chars.as_str().starts_with(['"', '\\']) => text.push(chars.next()?),
            c => text.push(c),
        }
    }
}

/// Parses `text` with the boundary in the content type `kind`. Returns `None` for anything
/// irregular, since a lenient upstream could find a field that the policy did not see.
pub fn parse(kind: &str, text: &str) -> Option<Vec<Field>> {
    let boundary = parameters(kind)?.remove("boundary").filter(|boundary| !boundary.is_empty())?;
    let (delimiter, bare) = (format!("\r\n--{boundary}"), format!("\n--{boundary}"));
    let text = format!("\r\n{text}");
    let pieces: Vec<&str> = text.split(&delimiter).collect();
    let [_, parts @ .., end] = pieces.as_slice() else { return None };
    if !end.starts_with("--") || pieces.iter().any(|piece| piece.contains(&bare)) {
        return None;
    }
    let mut fields = Vec::new();
    for part in parts {
        let part =
            Some(part.trim_start_matches([' ', '\t'])).filter(|part| part.starts_with("\r\n"));
        let (head, content) = part?.split_once("\r\n\r\n")?;
        let mut headers = BTreeMap::new();
        for line in head.lines().skip(1) {
            let (name, text) =
                line.split_once(':').filter(|(name, _)| !name.contains([' ', '\t']))?;
            if headers.insert(name.to_ascii_lowercase(), text).is_some() {
                return None;
            }
        }
        let header = |name| headers.get(name).copied().unwrap_or_default();
        if let Some(name) = parameters(header("content-disposition"))?.remove("name") {
            let is_json = header("content-type").contains("application/json");
            fields.push(Field { name, is_json, content: content.to_owned() });
        }
    }
    Some(fields)
}
