//! Performs the host call that an evaluation has stopped for.

use super::effects::{CallResult, EvalEnv};
use super::ezoidc;
use super::host_calls::{HostCalls, send};
use crate::base::redact::detect::secrets_in_pairs;
use crate::clients::http::{AllowedHosts, allowed};
use crate::rego::{Value, value};
use crate::secrets::mint::Function;
use std::collections::BTreeSet;
use std::net::IpAddr;

pub async fn answer(
    name: &str,
    args: &[Value],
    host: &EvalEnv,
    host_calls: &dyn HostCalls,
    hosts: &AllowedHosts,
) -> CallResult {
    match (name, Function::named(name), args) {
        (_, Some(function), [options]) => ezoidc::mint(function, options, host_calls, hosts).await,
        (ezoidc::FETCH, _, [options]) => ezoidc::fetch(options, host_calls, hosts).await,
        (ezoidc::TOTP, _, [options]) => ezoidc::totp_verify(options, host, host_calls),
        ("http.send", _, [options]) => send(options, None, host_calls, hosts).await,
        (.., [domain]) => {
            let found = async {
                host_calls.look_up(allowed(hosts, value::as_str(domain).unwrap_or_default())?).await
            };
            let as_set = |found: Vec<IpAddr>| {
                found
                    .iter()
                    .map(|address| address.to_string().into())
                    .collect::<BTreeSet<Value>>()
                    .into()
            };
            found.await.map(as_set).map_err(|error| error.to_string()).into()
        }
        _ => {
            let environment = host_calls.environment();
            let secrets = secrets_in_pairs(environment.iter().map(|(name, text)| (name, text)));
            CallResult {
                secrets,
                ..Ok(value::object([("env", value::object(environment))])).into()
            }
        }
    }
}
