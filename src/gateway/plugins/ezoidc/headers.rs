//! Attaches released variables to the upstream request, each in the form that its `as` names.

use crate::base::secret::Secret;
use crate::gateway::chain::headers::MAX_VALUE_BYTES;
use crate::gateway::chain::{AwsSigning, Exchange, SecretParameter};
use crate::model::decision::Released;
use crate::model::refusal::{Reason, Refusal};
use crate::model::request::host_of;
use crate::policy::variables::{Form, Resolved, Variable};
use base64::prelude::{BASE64_STANDARD, Engine};
use std::borrow::Cow;
use std::collections::BTreeMap;

pub fn attach(resolved: &Resolved<'_>, exchange: &mut Exchange<'_>) -> Result<(), Refusal> {
    let new_hosts = new_hosts(exchange);
    let earlier = std::mem::take(&mut exchange.upstream.set);
    let mut owners = BTreeMap::new();
    for (variable, Released { name, value, .. }) in &resolved.released {
        if !new_hosts.iter().all(|host| variable.may_go_to(host)) {
            return Err(unattachable(format!(
                "a plugin sends the request to a host that variable `{name}` may not go to; add that host to its `hosts`"
            )));
        }
        for place in places(variable) {
            if let Some(other) = owners.insert(place.clone(), name) {
                return Err(unattachable(format!(
                    "variables `{other}` and `{name}` both go in `{place}`; give one another `header`, or separate them by `hosts`"
                )));
            }
        }
        write(variable, value, exchange)?;
    }
    let kept = earlier.into_iter().filter(|(header, _)| !owners.contains_key(&**header));
    exchange.upstream.set.extend(kept);
    Ok(())
}

fn unattachable(detail: String) -> Refusal {
    Reason::HeaderError.because("a variable cannot be attached").detail(detail)
}

/// The hosts that earlier plugins have written. The proxy may route by one of them, so a variable
/// must be allowed to go there too.
fn new_hosts(exchange: &Exchange<'_>) -> Vec<String> {
    let rewritten = exchange.rewrites.host.as_ref().filter(|_| exchange.is_managed);
    let rewritten = rewritten.map(ToString::to_string);
    let set = exchange.upstream.set.iter();
    let set = set.filter(|(name, _)| ["host", ":authority"].contains(&&**name));
    let all = set.map(|(_, text)| &**text.expose()).chain(rewritten.as_deref());
    all.map(|text| host_of(text).unwrap_or_default()).collect()
}

/// The headers that the variable takes, or its parameter after a `?`.
fn places(variable: &Variable) -> impl Iterator<Item = Cow<'_, str>> {
    let (own, fixed): (_, &[&str]) = match &variable.form {
        Form::Query { name } => (Some(format!("?{name}").into()), &[]),
        Form::AwsSigV4 => (None, &AwsSigning::HEADERS),
        _ => (variable.header.as_deref().map(Cow::from), &[]),
    };
    own.into_iter().chain(fixed.iter().copied().map(Cow::from))
}

fn write(variable: &Variable, value: &Secret, exchange: &mut Exchange<'_>) -> Result<(), Refusal> {
    let Variable { name, header, form, .. } = variable;
    let fits = |size: usize| {
        let detail = || format!("variable `{name}` is larger than 60 KiB; set `header: false`");
        if size > MAX_VALUE_BYTES { Err(unattachable(detail())) } else { Ok(()) }
    };
    let line = || one_line(name, value);
    let text = match form {
        Form::Header if line()?.len() == value.expose().len() => value.clone(),
        Form::Header => Secret::new(line()?),
        Form::Bearer => Secret::new(format!("Bearer {}", line()?)),
        Form::Basic { user } => {
            let pair = BASE64_STANDARD.encode(format!("{user}:{}", line()?));
            Secret::new(format!("Basic {pair}"))
        }
        Form::Query { name } => {
            let parameter = SecretParameter::new(name.clone(), line()?);
            return fits(parameter.size()).map(|()| exchange.state.push(parameter));
        }
        Form::AwsSigV4 => {
            let signing = AwsSigning::new(variable, value, exchange.http()?)?;
            return fits(value.expose().len()).map(|()| exchange.state.push(signing));
        }
    };
    fits(text.expose().len())?;
    exchange.upstream.set.extend(header.clone().map(|header| (header, text)));
    Ok(())
}

/// The value without the line break that a file often ends with.
fn one_line<'a>(name: &str, value: &'a Secret) -> Result<&'a str, Refusal> {
    let text = value.expose().trim_end_matches(['\r', '\n']);
    if text.bytes().any(|byte| byte.is_ascii_control() && byte != b'\t') {
        return Err(unattachable(format!(
            "variable `{name}` has a line break or control character; encode it in a definition with `base64.encode`, or set `header: false`"
        )));
    }
    Ok(text)
}
