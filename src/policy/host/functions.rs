//! The table of host functions, and all of them but those that send HTTP requests.

use super::call::{Call, Caller};
use super::http;
use crate::base::redact::detect::{secrets_in, secrets_in_pairs};
use crate::clients::http::allowed;
use crate::clients::service::ServiceError;
use crate::rego::{Access, Builtin, Builtins, CallResult, HTTP_OPTIONS, Value, to_json, value};
use crate::secrets::mint::totp::{self, Verdict};
use crate::secrets::mint::{self, options};
use futures_util::future::BoxFuture;
use serde_json::Value as Json;
use std::collections::BTreeSet;
use std::sync::LazyLock;

const MAX_REPLY_DEPTH: usize = 64;

type Perform = fn(Call<'_>) -> BoxFuture<'_, CallResult>;

pub struct HostFunction {
    builtin: Builtin,
    /// The options of a function that only package `ezoidc` may call. They are checked at load.
    pub options: Option<Vec<&'static str>>,
    pub(super) perform: Perform,
}

/// `read(NAME)` gives a definition another variable's value, which is loaded beforehand.
static READ: Builtin = Builtin::reader("read");

static TABLE: LazyLock<Vec<HostFunction>> = LazyLock::new(|| {
    let anywhere = |name, arity, access, perform: Perform| HostFunction {
        builtin: Builtin::host(name, arity, access),
        options: None,
        perform,
    };
    let in_ezoidc = |name, options, perform: Perform| HostFunction {
        options: Some(options),
        ..anywhere(name, 1, Access::Private, perform)
    };
    let cached = |own: &[&'static str]| [own, &[options::CACHE_TTL]].concat();
    let own = [
        anywhere("http.send", 1, Access::Secret, |call| Box::pin(http::send(call, None))),
        anywhere("net.lookup_ip_addr", 1, Access::Public, |call| Box::pin(look_up(call))),
        anywhere("opa.runtime", 0, Access::Public, |call| Box::pin(async move { runtime(call) })),
        in_ezoidc("fetch", cached(&HTTP_OPTIONS), |call| Box::pin(http::fetch(call))),
        in_ezoidc("totp_verify", options::names::<totp::Options>().to_vec(), |call| {
            Box::pin(async move { totp_verify(call) })
        }),
    ];
    let minting = mint::FUNCTIONS.iter().map(|function| {
        in_ezoidc(function.name, cached((function.options)()), |call| Box::pin(mint(call)))
    });
    own.into_iter().chain(minting).collect()
});

/// The host functions, as [`crate::rego::Policy::load`] takes them.
pub fn functions() -> Builtins {
    Builtins(TABLE.iter().map(|function| &function.builtin).chain([&READ]).collect())
}

pub fn find(name: &str) -> Option<&'static HostFunction> {
    TABLE.iter().find(|function| function.builtin.name == name)
}

async fn look_up(call: Call<'_>) -> CallResult {
    let domain = value::as_str(call.argument).unwrap_or_default();
    let found = async { call.host_calls.look_up(allowed(call.hosts, domain)?).await };
    let texts = found.await.map(|all| all.into_iter().map(|address| address.to_string().into()));
    texts.map(|texts| texts.collect::<BTreeSet<Value>>().into()).map_err(|it| it.to_string()).into()
}

fn runtime(call: Call<'_>) -> CallResult {
    let environment = call.host_calls.environment();
    let secrets = secrets_in_pairs(environment.iter().map(|(name, text)| (name, text)));
    CallResult { secrets, ..Ok(value::object([("env", value::object(environment))])).into() }
}

/// Verifies a one-time code. Never reports a failed call: that would turn the Check into a 503, and
/// a caller can send any code.
fn totp_verify(call: Call<'_>) -> CallResult {
    let (given, Caller { issuer, subject, consumer }) = (to_json(call.argument), call.caller);
    let caller = format!("{:?}", (issuer, subject.as_ref().map(value::text), consumer));
    let verdict = totp::verify(&given, &caller, call.now, call.host_calls.guesses());
    let warning = match &verdict {
        Ok(Verdict::Right | Verdict::Wrong) => None,
        Ok(Verdict::LockedOut) => {
            Some("this caller gave ten wrong codes, and is locked out for five minutes")
        }
        Ok(Verdict::Full) => Some("too many callers have given wrong codes to count this one's"),
        Err(error) => Some(error.0.as_str()),
    };
    let is_right = verdict.as_ref().ok().map(|verdict| *verdict == Verdict::Right);
    CallResult {
        is_denial: is_right != Some(true),
        warning: warning.map(|warning| format!("totp_verify: {warning}")),
        secrets: secrets_in(&given),
        ..Ok(is_right.map_or(Value::Undefined, Value::from)).into()
    }
}

async fn mint(Call { name, argument, hosts, host_calls, .. }: Call<'_>) -> CallResult {
    let given = to_json(argument);
    let mut secrets = secrets_in(&given);
    let minting = async {
        let Json::Object(given) = given else {
            return Err("the argument must be an object".into());
        };
        let function = mint::Function::named(name).ok_or("there is no such function")?;
        let result = host_calls.mint(function.request(given, hosts)?).await?;
        secrets.extend(mint::secrets_in(&result));
        value::from_json(&result, MAX_REPLY_DEPTH)
            .ok_or(ServiceError::from("the reply nests too deeply"))
    };
    let answer = minting.await.map_err(|error| format!("{name}: {error}"));
    CallResult { secrets, ..answer.into() }
}
