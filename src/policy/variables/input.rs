//! Builds the policy's `input`, with only the fields that a query reads.

use crate::base::format::aws_signature::AwsSignature;
use crate::base::redact::OMITTED;
use crate::model::request::{Body, Consumer, Http, Request};
use crate::model::{recording, replay_gaps};
use crate::policy::context::{EzoidcContext, PolicyContext};
use crate::policy::host::Caller;
use crate::rego::{Evaluated, FieldPath, Policy, Program, Readable, Reads, Value, value};
use crate::token::Identity;
use std::sync::Arc;

/// The `input` key that holds the set of query parts to evaluate. It is spelt so that no policy
/// uses it by accident, as one might use `input.wanted`.
pub const WANTED: &str = "ezauthz:wanted";

/// The request and its caller, as both phases of the policy see them.
pub struct PolicyInput<'a> {
    pub request: &'a Request,
    pub identity: &'a Identity,
    pub params: &'a Value,
    pub route: Option<&'a Arc<str>>,
    pub consumer: Option<&'a Consumer>,
    pub policy_context: &'a PolicyContext<'a>,
}

impl PolicyInput<'_> {
    /// Evaluates a program of package `ezoidc` for this caller. `more` is added to `input`, and
    /// `readable` holds what the `read` builtin returns.
    pub(super) async fn run(
        &self,
        program: &Program,
        mut input: Value,
        more: Vec<(&str, Value)>,
        readable: Option<Readable>,
    ) -> Evaluated {
        if let Ok(fields) = input.as_object_mut() {
            more.into_iter().for_each(|(key, value)| drop(fields.insert(key.into(), value)));
        }
        let caller = Caller {
            issuer: self.identity.issuer.clone(),
            subject: self.identity.subject.clone(),
            consumer: self.consumer.map(|consumer| consumer.username.clone()),
        };
        let private = EzoidcContext { caller, readable: readable.map(Arc::new) };
        self.policy_context.run(program, input, Some(private)).await
    }
}

type TopField = (&'static str, fn(&PolicyInput<'_>) -> Option<Value>);
type RequestField = (&'static str, fn(&Http, &PolicyContext<'_>) -> Option<Value>);

const TOP: [TopField; 6] = [
    ("issuer", |policy_input| policy_input.identity.issuer.clone().map(Value::String)),
    ("subject", |policy_input| policy_input.identity.subject.clone()),
    ("claims", |policy_input| Some(policy_input.identity.claims.clone())),
    ("params", |policy_input| Some(policy_input.params.clone())),
    ("consumer", |policy_input| {
        let consumer = policy_input.consumer?;
        let names =
            [("username", Some(consumer.username.clone())), ("group", consumer.group.clone())];
        let names = names.into_iter().filter_map(|(key, name)| Some((key, Value::String(name?))));
        Some(value::object(names.chain([("labels", consumer.labels_value())])))
    }),
    ("route", |policy_input| policy_input.route.cloned().map(Value::String)),
];

const REQUEST: [RequestField; 11] = [
    ("method", |http, _| Some(http.sent.method.as_str().into())),
    ("scheme", |http, _| Some(http.sent.scheme.as_str().into())),
    ("host", |http, _| Some(http.host.as_str().into())),
    ("path", |http, _| Some(http.path.as_str().into())),
    ("path_parts", |http, _| Some(value::array(http.path_parts()))),
    ("target", |http, _| Some(http.sent.target.as_str().into())),
    ("query", |http, _| {
        Some(value::object(
            http.query_by_name().into_iter().map(|(name, values)| (name, value::array(values))),
        ))
    }),
    ("headers", |http, _| Some(value::object(http.headers()))),
    ("body", |http, _| match &http.sent.body {
        Body::Whole(bytes) => std::str::from_utf8(bytes).ok().map(Value::from),
        Body::Empty | Body::Withheld | Body::Partial(_) => None,
    }),
    ("remote_addr", |http, _| http.remote_addr.map(|address| address.to_string().into())),
    // As the client sent it: `as: aws_sigv4` signs for that scope, whatever plugins have hidden.
    ("aws", |_, context| aws_scope(context.request().authorization()?)),
];

fn aws_scope(authorization: &str) -> Option<Value> {
    // Older decision logs left out the whole header.
    if authorization == OMITTED {
        replay_gaps::mark_if_redacted(authorization);
    }
    let AwsSignature { service, region, .. } = AwsSignature::parse(authorization)?;
    Some(value::object([("service", service), ("region", region)]))
}

/// The number of input fields: those of `TOP`, followed by those of `REQUEST`.
const FIELDS: usize = TOP.len() + REQUEST.len();

/// Which input fields one query reads. Holds the key of each, indexed like `TOP` and `REQUEST`.
pub struct InputPlan {
    top: [Option<Value>; TOP.len()],
    request_key: Option<Value>,
    request: [Option<Value>; REQUEST.len()],
    /// The parts of those fields that a result can depend on.
    paths: Vec<Vec<String>>,
}

/// One request's `input`, as a flat array that prefilters read directly. A Rego object is built
/// only for the interpreter.
pub struct Input<'a> {
    plan: &'a InputPlan,
    /// A field is `Value::Undefined` if the request lacks it or the query does not read it.
    fields: [Value; FIELDS],
    is_check: bool,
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

    /// For the rules at and below `prefix`. A replay is then not in doubt just because they pass on
    /// an object that has a credential, such as the headers.
    pub fn of_rules(policy: &Policy, prefix: &[Value]) -> Self {
        let reads = policy.reads_under(prefix);
        let plan = Self::new(&reads);
        let paths =
            policy.narrowed_under(reads, prefix).input_paths().map(<[String]>::to_vec).collect();
        Self { paths, ..plan }
    }

    pub fn reads_body(&self) -> bool {
        REQUEST.iter().zip(&self.request).any(|((name, _), key)| *name == "body" && key.is_some())
    }

    pub fn is_empty(&self) -> bool {
        self.top.iter().chain([&self.request_key]).all(Option::is_none)
    }

    pub fn read(&self, policy_input: &PolicyInput<'_>) -> Input<'_> {
        let (mut fields, http) =
            ([const { Value::Undefined }; FIELDS], policy_input.request.http());
        let (top, request) = fields.split_at_mut(TOP.len());
        for ((field, key), (_, read)) in top.iter_mut().zip(&self.top).zip(&TOP) {
            if let Some(value) = key.as_ref().and_then(|_| read(policy_input)) {
                *field = value;
            }
        }
        for ((field, key), (_, read)) in request.iter_mut().zip(&self.request).zip(&REQUEST) {
            let read = |http| read(http, policy_input.policy_context);
            if let Some(value) = key.as_ref().and(http).and_then(read) {
                *field = value;
            }
        }
        let input = Input { plan: self, fields, is_check: http.is_some() };
        if replay_gaps::is_replay() {
            recording::mark_if_input_redacted(
                &input.to_object(),
                self.paths.iter().map(Vec::as_slice),
            );
        }
        input
    }
}

impl Input<'_> {
    /// The fields, indexed by the positions that [`small_field`] returns.
    pub fn fields(&self) -> &[Value] {
        &self.fields
    }

    pub fn to_object(&self) -> Value {
        let present = |(key, field): (&Option<Value>, &Value)| {
            let key = key.as_ref().filter(|_| !matches!(field, Value::Undefined))?;
            Some((key.clone(), field.clone()))
        };
        let (top, request) = self.fields.split_at(TOP.len());
        let request = self.plan.request_key.clone().filter(|_| self.is_check).map(|key| {
            (key, value::object(self.plan.request.iter().zip(request).filter_map(present)))
        });
        value::object(self.plan.top.iter().zip(top).filter_map(present).chain(request))
    }
}

/// Locates an `input` path in [`Input::fields`]. Only for small values, whose size is bounded by
/// that of a token or of the headers.
pub fn small_field(path: &[Value]) -> Option<FieldPath> {
    let (first, keys) = path.split_first()?;
    let (position, keys) = match value::as_str(first)? {
        "request" => {
            let (second, keys) = keys.split_first()?;
            let name = value::as_str(second).filter(|name| *name != "body")?;
            (TOP.len() + REQUEST.iter().position(|(known, _)| *known == name)?, keys)
        }
        name @ ("issuer" | "subject" | "claims" | "route" | "consumer") => {
            (TOP.iter().position(|(known, _)| *known == name)?, keys)
        }
        _ => return None,
    };
    Some(FieldPath { position, keys: keys.to_vec() })
}

/// If `path` names a field that `input` never has, returns that name and the valid ones.
pub fn misspelt(path: &[String]) -> Option<(&str, Vec<&'static str>)> {
    let (name, known): (_, Vec<_>) = match path {
        [first, second, name, ..] if first == "request" && second == "aws" => {
            (name, vec!["service", "region"])
        }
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
