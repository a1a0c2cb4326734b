//! The `dapr` dialect: the input and result formats of Dapr's OPA middleware.

use super::input::{canonical, plain_body};
use super::verdict::{NoResult, Verdict, denied, malformed, status};
use crate::base::secret::Secret;
use crate::model::decision::RequestEdits;
use crate::model::refusal::{Reason, Refusal};
use crate::model::request::Http;
use crate::rego::{Value, value};
use http::StatusCode;

pub struct Dapr {
    pub default_status: StatusCode,
    /// In lower case.
    pub included_headers: Vec<String>,
    pub reads_body: bool,
}

impl Dapr {
    pub(super) fn input(&self, http: &Http) -> Result<Value, Refusal> {
        let included = self.included_headers.iter().filter(|name| http.header(name).is_some());
        // Provide both `X-Name` and `x-name`, since published policies use either.
        let headers = included.flat_map(|name| {
            [canonical(name), name.clone()]
                .map(|spelling| (spelling, http.header_values(name).join(", ")))
        });
        let query = http.query_by_name().into_iter().map(|(name, all)| (name, value::array(all)));
        let request = value::object([
            ("method", http.sent.method.to_ascii_uppercase().into()),
            ("path", http.path.as_str().into()),
            ("path_parts", value::array(http.path_parts())),
            ("raw_query", http.raw_query().unwrap_or_default().into()),
            ("query", value::object(query)),
            ("headers", value::object(headers)),
            ("scheme", http.sent.scheme.as_str().into()),
            ("body", if self.reads_body { plain_body(http)? } else { "".into() }),
        ]);
        Ok(value::object([("request", request)]))
    }

    pub(super) fn verdict(&self, result: Result<Value, NoResult>) -> Verdict {
        let mut response = match result.and_then(|result| self.read(&result)) {
            Ok(Verdict::Allow(upstream)) => return Verdict::Allow(upstream),
            Ok(Verdict::Deny(response)) => response,
            Err(none) => Refusal {
                headers: vec![("x-dapr-opa-error".into(), "true".into())],
                ..none.refuse(self.default_status)
            },
        };
        if response.status.canonical_reason().is_none() {
            (response.status, response.reason) =
                (StatusCode::INTERNAL_SERVER_ERROR, Reason::PolicyError);
        }
        response.status.canonical_reason().unwrap_or_default().clone_into(&mut response.body);
        response.headers.retain(|(name, _)| name != "content-type");
        response.headers.push(("content-type".into(), "text/plain; charset=utf-8".into()));
        Verdict::Deny(response)
    }

    fn read(&self, result: &Value) -> Result<Verdict, NoResult> {
        let field = |name| value::get(result, name).filter(|field| **field != Value::Null);
        let allows = match (result, field("allow")) {
            (Value::Bool(allows), _) | (_, Some(Value::Bool(allows))) => *allows,
            (Value::Object(_), None) => false,
            _ => {
                return Err(malformed("it must be a boolean, or an object with a boolean `allow`"));
            }
        };
        let given = field("additional_headers").map(|headers| {
            let pairs = value::fields(headers)
                .map(|(name, text)| value::as_str(name).zip(value::as_str(text)));
            pairs
                .collect::<Option<Vec<_>>>()
                .filter(|_| matches!(headers, Value::Object(_)))
                .ok_or(malformed("`additional_headers` must map names to strings"))
        });
        let headers = given
            .transpose()?
            .into_iter()
            .flatten()
            .map(|(name, text)| (name.to_ascii_lowercase(), text));
        let code = field("status_code").map(|code| {
            code.as_u64()
                .map(|_| status(code))
                .map_err(|_| malformed("`status_code` must be a number"))
        });
        let code = code
            .transpose()?
            .map_or(self.default_status, |code| code.unwrap_or(StatusCode::INTERNAL_SERVER_ERROR));
        Ok(if allows {
            Verdict::Allow(RequestEdits {
                set: headers.map(|(name, text)| (name.into(), Secret::new(text))).collect(),
                ..RequestEdits::default()
            })
        } else {
            Verdict::Deny(Refusal {
                headers: headers.map(|(name, text)| (name, text.to_owned())).collect(),
                ..denied(code)
            })
        })
    }
}
