//! Performs the host call that an evaluation has stopped for.

use super::effects::{Answer, Host};
use super::ezoidc;
use super::host_calls::{Outside, send};
use crate::base::secret::detect::secrets_in_pairs;
use crate::clients::http::{AllowedHosts, allowed};
use crate::rego::{Value, value};
use crate::secrets::mint::Function;
use std::collections::BTreeSet;
use std::net::IpAddr;

pub async fn answer(
    name: &str,
    args: &[Value],
    host: &Host,
    outside: &dyn Outside,
    hosts: &AllowedHosts,
) -> Answer {
    match (name, Function::named(name), args) {
        (_, Some(function), [options]) => ezoidc::mint(function, options, outside, hosts).await,
        (ezoidc::FETCH, _, [options]) => ezoidc::fetch(options, outside, hosts).await,
        (ezoidc::TOTP, _, [options]) => ezoidc::totp_verify(options, host, outside),
        ("http.send", _, [options]) => send(options, None, outside, hosts).await,
        (.., [domain]) => {
            let found = async {
                outside.look_up(allowed(hosts, value::as_str(domain).unwrap_or_default())?).await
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
            let environment = outside.environment();
            let secrets = secrets_in_pairs(environment.iter().map(|(name, text)| (name, text)));
            Answer { secrets, ..Ok(value::object([("env", value::object(environment))])).into() }
        }
    }
}
