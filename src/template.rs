//! Text with APISIX's variables in it: `$name`, `${name}` and `${name ?? fallback}`.

use crate::diagnostic::suggest;
use crate::request::Http;

const NAMES: [&str; 12] = [
    "args",
    "host",
    "real_request_uri",
    "remote_addr",
    "remote_port",
    "request_method",
    "request_uri",
    "route_id",
    "scheme",
    "server_addr",
    "server_port",
    "uri",
];
const PREFIXES: [&str; 3] = ["arg_", "cookie_", "http_"];

#[derive(Clone, Debug)]
pub struct Template(Vec<Part>);

#[derive(Clone, Debug)]
enum Part {
    Text(String),
    Variable { name: String, fallback: String },
}

impl Template {
    /// The error is the remedy.
    pub fn parse(mut text: &str) -> Result<Self, String> {
        let mut parts = Vec::new();
        while let Some((before, after)) = text.split_once('$') {
            let (inner, rest) = match after.strip_prefix('{') {
                Some(braced) => braced.split_once('}').ok_or("close the `${` with `}`")?,
                None => after.split_at(
                    after
                        .find(|c: char| !c.is_ascii_alphanumeric() && c != '_')
                        .unwrap_or(after.len()),
                ),
            };
            let (name, fallback) = inner.split_once("??").unwrap_or((inner, ""));
            let name = name.trim();
            parts.push(Part::Text(before.to_owned()));
            if name.is_empty() {
                parts.push(Part::Text("$".to_owned()));
            } else if NAMES.contains(&name)
                || PREFIXES
                    .iter()
                    .filter_map(|prefix| name.strip_prefix(prefix))
                    .any(|rest| !rest.is_empty() && !rest.contains(char::is_whitespace))
            {
                parts.push(Part::Variable {
                    name: name.to_owned(),
                    fallback: fallback.trim().to_owned(),
                });
            } else {
                let others = format!(
                    "use `$http_NAME`, `$arg_NAME`, `$cookie_NAME` or one of: {}",
                    NAMES.join(", ")
                );
                return Err(suggest(name, NAMES, others));
            }
            text = rest;
        }
        parts.push(Part::Text(text.to_owned()));
        Ok(Self(parts))
    }

    /// An unset variable gives its fallback, or nothing.
    pub fn expand(&self, http: &Http, route: &str) -> String {
        let parts = self.0.iter().map(|part| match part {
            Part::Text(text) => text.clone(),
            Part::Variable { name, fallback } => {
                variable(name, http, route).unwrap_or_else(|| fallback.clone())
            }
        });
        parts.collect()
    }
}

pub fn variable(name: &str, http: &Http, route: &str) -> Option<String> {
    let (sent, query) = (&http.sent, http.raw_query());
    Some(match (name, name.split_once('_')) {
        ("args", _) => query?.to_owned(),
        ("host", _) => http.host.clone(),
        ("real_request_uri", _) => sent.target.clone(),
        ("remote_addr", _) => http.remote_addr?.to_string(),
        ("remote_port", _) => sent.source.address?.port().to_string(),
        ("request_method", _) => sent.method.clone(),
        ("request_uri", _) => {
            query.map_or_else(|| http.path.clone(), |query| format!("{}?{query}", http.path))
        }
        ("route_id", _) => route.to_owned(),
        ("scheme", _) => sent.scheme.clone(),
        ("server_addr", _) => sent.destination.address?.ip().to_string(),
        ("server_port", _) => sent.destination.address?.port().to_string(),
        ("uri", _) => http.path.clone(),
        (_, Some(("arg", wanted))) => http.query().find(|(name, _)| name == wanted)?.1.into_owned(),
        (_, Some(("cookie", wanted))) => {
            http.cookies().find(|(name, _)| *name == wanted)?.1.to_owned()
        }
        (_, Some(("http", "host"))) => sent.authority.clone(),
        // Only the dashed spelling: a client must not outdo a trusted `x-role` with `x_role`.
        (_, Some(("http", wanted))) => {
            http.header(&wanted.to_ascii_lowercase().replace('_', "-"))?.to_owned()
        }
        _ => return None,
    })
}
