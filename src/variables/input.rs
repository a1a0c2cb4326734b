//! The policy's `input`, built only as far as a query reads it.

use super::evaluation::Asking;
use crate::rego::{Reads, Value, value};
use crate::request::{Body, Http};

/// The key in `input` of the set that says which parts of a query to evaluate.
pub const WANTED: &str = "wanted";

type TopField = (&'static str, fn(&Asking<'_>) -> Option<Value>);
type RequestField = (&'static str, fn(&Http) -> Option<Value>);

const TOP: [TopField; 6] = [
    ("issuer", |asking| asking.identity.issuer.clone().map(Value::String)),
    ("subject", |asking| asking.identity.subject.clone()),
    ("claims", |asking| Some(asking.identity.claims.clone())),
    ("params", |asking| Some(asking.params.clone())),
    ("consumer", |asking| {
        let consumer = asking.consumer?;
        let names =
            [("username", Some(consumer.username.clone())), ("group", consumer.group.clone())];
        let names = names.into_iter().filter_map(|(key, name)| Some((key, Value::String(name?))));
        Some(value::object(names.chain([("labels", consumer.labels_value())])))
    }),
    ("route", |asking| asking.route.cloned().map(Value::String)),
];

const REQUEST: [RequestField; 10] = [
    ("method", |http| Some(http.sent.method.as_str().into())),
    ("scheme", |http| Some(http.sent.scheme.as_str().into())),
    ("host", |http| Some(http.host.as_str().into())),
    ("path", |http| Some(http.path.as_str().into())),
    ("path_parts", |http| Some(value::array(http.path_parts()))),
    ("target", |http| Some(http.sent.target.as_str().into())),
    ("query", |http| {
        Some(value::object(
            http.query_by_name().into_iter().map(|(name, values)| (name, value::array(values))),
        ))
    }),
    ("headers", |http| Some(value::object(http.headers()))),
    ("body", |http| match &http.sent.body {
        Body::Whole(bytes) => std::str::from_utf8(bytes).ok().map(Value::from),
        Body::Empty | Body::Withheld | Body::Partial(_) => None,
    }),
    ("remote_addr", |http| http.remote_addr.map(|address| address.to_string().into())),
];

/// The keys of the fields that one query reads, by position in `TOP` and `REQUEST`.
pub struct InputPlan {
    top: [Option<Value>; TOP.len()],
    request_key: Option<Value>,
    request: [Option<Value>; REQUEST.len()],
    paths: Vec<Vec<String>>,
}

impl InputPlan {
    pub fn new(reads: &Reads) -> Self {
        let key =
            |path: &[&str]| path.last().filter(|_| reads.input(path)).map(|key| Value::from(*key));
        Self {
            top: TOP.map(|(name, _)| key(&[name])),
            request_key: key(&["request"]),
            request: REQUEST.map(|(name, _)| key(&["request", name])),
            paths: reads.input_paths().map(<[String]>::to_vec).collect(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.top.iter().chain([&self.request_key]).all(Option::is_none)
    }

    pub fn build(&self, asking: &Asking<'_>) -> Value {
        let top = self
            .top
            .iter()
            .zip(TOP)
            .filter_map(|(key, (_, read))| Some((key.clone()?, read(asking)?)));
        let request = self.request_key.clone().zip(asking.request.http()).map(|(key, http)| {
            let fields = self
                .request
                .iter()
                .zip(REQUEST)
                .filter_map(|(key, (_, read))| Some((key.clone()?, read(http)?)));
            (key, value::object(fields))
        });
        let input = value::object(top.chain(request));
        crate::witness::notice_input(&input, self.paths.iter().map(Vec::as_slice));
        input
    }
}

/// Whether the value at a path into `input` is bounded by the size of a token or of headers.
pub fn is_small(path: &[Value]) -> bool {
    match path.iter().map(value::as_str).collect::<Vec<_>>().as_slice() {
        [Some("request"), Some(field), ..] => *field != "body",
        [Some("issuer" | "subject" | "claims" | "route" | "consumer"), ..] => true,
        _ => false,
    }
}

/// Whether a path into `input` is one that exists, or else the names that could be meant.
pub fn misspelt(path: &[String]) -> Option<(&str, Vec<&'static str>)> {
    let (name, known): (_, Vec<_>) = match path {
        [first, name, ..] if first == "request" => {
            (name, REQUEST.iter().map(|(name, _)| *name).collect())
        }
        [first, name, ..] if first == "consumer" => (name, vec!["username", "group", "labels"]),
        [name, ..] => (
            name,
            TOP.iter().map(|(name, _)| *name).chain(["request", "variables", "allow"]).collect(),
        ),
        [] => return None,
    };
    (!known.contains(&name.as_str())).then_some((name, known))
}
