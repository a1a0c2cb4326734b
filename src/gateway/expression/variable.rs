//! nginx-style request variables, such as `arg_plan`, for expressions, templates and limit keys.

use crate::base::diagnostic::suggest;
use crate::base::format::yaml::Fragment;
use crate::base::format::{address, json};
use crate::model::decision::RequestEdits;
use crate::model::refusal::{Reason, Refusal};
use crate::model::replay_gaps;
use crate::model::request::{Consumer, Http, MatchedRoute, pairs};
use crate::rego::value;
use crate::token::Identity;
use serde_json::Value;
use serde_json_path::JsonPath;
use std::borrow::Cow;

/// The request and its context, from which variables are read.
#[derive(Clone, Copy)]
pub struct Facts<'a> {
    pub http: &'a Http,
    /// The edits that earlier plugins have made to the request.
    pub edits: Option<&'a RequestEdits>,
    /// `None` during route matching.
    pub request_id: Option<&'a str>,
    pub matched: &'a MatchedRoute,
    pub consumer: Option<&'a Consumer>,
    /// The caller's token, if an issuer or Envoy verified it. Never one signed by a consumer's key.
    pub identity: Option<&'a Identity>,
}

impl<'a> Facts<'a> {
    fn header(&self, name: &str) -> Option<&'a str> {
        let Some(RequestEdits { set, remove, .. }) = self.edits else {
            return self.http.header(name);
        };
        let own =
            set.iter().rfind(|(header, _)| **header == *name).map(|(_, text)| &**text.expose());
        own.or_else(|| self.http.header(name).filter(|_| remove.iter().all(|gone| gone != name)))
    }

    /// `X-Forwarded-For` with the proxy's peer appended, unless Envoy has already done so.
    fn forwarded_for(&self) -> Option<Cow<'a, str>> {
        let list = self.header("x-forwarded-for");
        let Some(peer) = self.http.sent.source.address else { return list.map(Cow::from) };
        let peer = peer.ip().to_canonical();
        let Some(list) = list else { return owned(Some(peer)) };
        let last = list.rsplit(',').next().and_then(address::parse);
        Some(if last == Some(peer) { list.into() } else { format!("{list}, {peer}").into() })
    }

    /// The path and query, without the credentials that plugins have hidden.
    pub fn target(&self) -> &'a str {
        self.edits.and_then(|edits| edits.target.as_ref()).unwrap_or(&self.http.sent.target)
    }

    pub fn query(&self) -> Option<&'a str> {
        self.target().split_once('?').map(|(_, query)| query)
    }
}

type Read = for<'a> fn(&Facts<'a>) -> Option<Cow<'a, str>>;

const NAMED: [(&str, Read); 24] = [
    ("args", |facts| facts.query().map(Cow::from)),
    ("binary_remote_addr", |facts| owned(facts.http.remote_addr)),
    ("consumer_group_id", |facts| borrowed(facts.consumer?.group.as_ref()?)),
    ("consumer_name", |facts| borrowed(&facts.consumer?.username)),
    ("content_length", |facts| borrowed(facts.header("content-length")?)),
    ("content_type", |facts| borrowed(facts.header("content-type")?)),
    ("host", |facts| borrowed(&facts.http.host)),
    ("http_host", |facts| borrowed(&facts.http.sent.authority)),
    ("jwt_issuer", |facts| borrowed(facts.identity?.issuer.as_ref()?)),
    ("jwt_sub", |facts| owned(facts.identity?.subject.as_ref().map(value::plain_text))),
    ("query_string", |facts| facts.query().map(Cow::from)),
    ("real_request_uri", |facts| borrowed(facts.target())),
    ("remote_addr", |facts| owned(facts.http.remote_addr)),
    ("remote_port", |facts| owned(Some(facts.http.sent.source.address?.port()))),
    ("request_method", |facts| borrowed(&facts.http.sent.method)),
    ("request_uri", |facts| Some(facts.http.path_with(facts.query()))),
    ("route_id", |facts| borrowed(facts.matched.id()?)),
    ("route_name", |facts| borrowed(facts.matched.route.as_ref()?.name.as_ref()?)),
    ("scheme", |facts| borrowed(&facts.http.sent.scheme)),
    ("server_addr", |facts| owned(Some(facts.http.sent.destination.address?.ip()))),
    ("server_port", |facts| owned(Some(facts.http.sent.destination.address?.port()))),
    ("service_id", |facts| borrowed(&facts.matched.service.as_ref()?.id)),
    ("service_name", |facts| borrowed(facts.matched.service.as_ref()?.name.as_ref()?)),
    ("uri", |facts| borrowed(&facts.http.path)),
];

#[expect(clippy::unnecessary_wraps, reason = "it ends a `Read`")]
fn borrowed(text: &str) -> Option<Cow<'_, str>> {
    Some(text.into())
}

fn owned(value: Option<impl ToString>) -> Option<Cow<'static, str>> {
    value.map(|value| value.to_string().into())
}

#[derive(Clone, Debug)]
pub enum RequestVariable {
    Named(Read),
    /// A header's name, in lower case and with dashes.
    Header(String),
    Parameter(String),
    Cookie(String),
    /// A `:name` in the route's `uri`.
    UriParameter(String),
    Claim(String),
    FormField(String),
    BodyField(Vec<String>),
    BodyQuery(JsonPath),
}

/// The value of a variable that is set.
pub enum Reading<'a> {
    Text(Cow<'a, str>),
    /// Any JSON value but a string or null.
    Json(Cow<'a, Value>),
}

impl RequestVariable {
    pub const OF_CONSUMER: &str = "consumer_";
    pub const OF_CLAIMS: &str = "jwt_";

    /// Parses a variable's name. The error tells the user how to fix it.
    pub fn parse(name: &str) -> Result<Self, String> {
        let after = |prefix| {
            let rest = name
                .strip_prefix(prefix)
                .filter(|rest| !rest.is_empty() && !rest.contains(char::is_whitespace));
            rest.map(str::to_owned)
        };
        let is_named = |known: &str| {
            known == name || (name.starts_with("http_") && known.eq_ignore_ascii_case(name))
        };
        if let Some((_, read)) = NAMED.iter().find(|(known, _)| is_named(known)) {
            return Ok(Self::Named(*read));
        } else if let Some(path) = name.strip_prefix("post_arg.").filter(|path| !path.is_empty()) {
            return if path.contains(['[', '*']) || path.contains("..") || path.starts_with('.') {
                let dot = if path.starts_with('[') { "" } else { "." };
                JsonPath::parse(&format!("${dot}{path}"))
                    .map(Self::BodyQuery)
                    .map_err(|_| "correct the JSONPath after `post_arg.`".to_owned())
            } else {
                Ok(Self::BodyField(path.split('.').map(str::to_owned).collect()))
            };
        }
        // Match only the dashed name, so that a client cannot spoof `x-role` with `x_role`.
        let header =
            after("http_").map(|name| Self::Header(name.to_ascii_lowercase().replace('_', "-")));
        header
            .or_else(|| after("arg_").map(Self::Parameter))
            .or_else(|| after("cookie_").map(Self::Cookie))
            .or_else(|| after("uri_param_").map(Self::UriParameter))
            .or_else(|| after("jwt_claim_").map(Self::Claim))
            .or_else(|| after("post_arg_").map(Self::FormField))
            .ok_or_else(|| {
                let names = NAMED.map(|(name, _)| name);
                let prefixed =
                    "`http_NAME`, `arg_NAME`, `cookie_NAME`, `uri_param_NAME`, `jwt_claim_NAME`, `post_arg.PATH`";
                suggest(name, names, format!("use {prefixed} or one of: {}", names.join(", ")))
            })
    }

    /// Like [`Self::parse`], plus two nginx variables that are useful only in header values.
    pub fn parse_for_header(name: &str) -> Result<Self, String> {
        match name {
            "proxy_add_x_forwarded_for" => Ok(Self::Named(|facts| facts.forwarded_for())),
            "request_id" => Ok(Self::Named(|facts| borrowed(facts.request_id?))),
            _ => Self::parse(name),
        }
    }

    /// Whether any text in `settings` names a variable that reads the request's body.
    pub fn reads_body(settings: &Fragment) -> bool {
        settings.text().is_some_and(|text| text.contains("post_arg"))
            || settings.children().any(|child| Self::reads_body(&child))
    }

    /// Whether an expression tests a variable that is set only after authentication.
    pub fn tests_caller(expression: &Fragment) -> bool {
        [Self::OF_CONSUMER, Self::OF_CLAIMS].iter().any(|start| Self::tests(expression, start))
    }

    /// Whether an expression tests a variable whose name has the prefix `start`.
    pub fn tests(expression: &Fragment, start: &str) -> bool {
        !Self::tested(expression, start).is_empty()
    }

    /// The names of the tested variables that have the prefix `start`, without it.
    pub fn tested(expression: &Fragment, start: &str) -> Vec<String> {
        let first = expression.children().next();
        match first.as_ref().and_then(Fragment::text) {
            Some(name) if let Some(rest) = name.strip_prefix(start) => vec![rest.to_owned()],
            Some(name) if Self::parse(name).is_ok() => Vec::new(),
            _ => expression.children().flat_map(|operand| Self::tested(&operand, start)).collect(),
        }
    }

    /// The variable's value, or `None` if unset. Fails if it needs a body that is missing or
    /// unreadable.
    pub fn read<'a>(&self, facts: &Facts<'a>) -> Result<Option<Reading<'a>>, Refusal> {
        let http = facts.http;
        let text = match self {
            Self::Named(read) => read(facts),
            Self::Header(name) => {
                if let Some(identity) = facts.identity.filter(|_| name == "x-userinfo") {
                    identity.require_userinfo("`http_x_userinfo`")?;
                }
                facts.header(name).map(Cow::from)
            }
            Self::Parameter(name) => pairs::parameter(facts.query().unwrap_or_default(), name),
            Self::Cookie(name) => {
                facts.header("cookie").and_then(|header| pairs::cookie(header, name)).map(Cow::from)
            }
            Self::UriParameter(name) => facts.matched.parameter(&http.path, name).map(Cow::from),
            Self::FormField(name) => http.form_field(name)?.map(Cow::from),
            Self::Claim(name) => {
                let claim =
                    facts.identity.and_then(|identity| value::get(&identity.claims, name.as_str()));
                if let Some(identity) =
                    facts.identity.filter(|it| it.awaits_claim(std::slice::from_ref(name)))
                {
                    identity.require_userinfo(format_args!("`jwt_claim_{name}`"))?;
                }
                return Ok(claim
                    .and_then(|claim| Reading::of(Cow::Owned(serde_json::to_value(claim).ok()?))));
            }
            Self::BodyField(keys) => {
                let field =
                    keys.iter().try_fold(http.body_fields()?, |object, key| object.get(key));
                return Ok(field.map(Cow::Borrowed).and_then(Reading::of));
            }
            Self::BodyQuery(path) => {
                let found = path.query(http.body_fields()?).all();
                // With `..`, matches can nest, so their copies can be far larger than the body.
                if !json::can_copy(&found) {
                    return Err(Reason::TooLarge.because("a JSONPath matches too much of the body"));
                }
                let found: Vec<Value> = found.into_iter().cloned().collect();
                return Ok((!found.is_empty()).then(|| Reading::Json(Cow::Owned(found.into()))));
            }
        };
        Ok(text.inspect(|text| replay_gaps::mark_if_redacted(text)).map(Reading::Text))
    }

    /// The value as text. A value that is not a string is written as JSON.
    pub fn text<'a>(&self, facts: &Facts<'a>) -> Result<Option<Cow<'a, str>>, Refusal> {
        Ok(self.read(facts)?.map(|reading| match reading {
            Reading::Text(text) => text,
            Reading::Json(json) => json.to_string().into(),
        }))
    }
}

impl<'a> Reading<'a> {
    fn of(json: Cow<'a, Value>) -> Option<Self> {
        match json {
            Cow::Borrowed(Value::Null) | Cow::Owned(Value::Null) => None,
            Cow::Borrowed(Value::String(text)) => Some(Self::Text(text.into())),
            Cow::Owned(Value::String(text)) => Some(Self::Text(text.into())),
            other => Some(Self::Json(other)),
        }
    }
}
