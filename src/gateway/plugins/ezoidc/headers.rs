//! Attaches released variables to the upstream request as headers.

use crate::base::secret::Secret;
use crate::gateway::chain::Exchange;
use crate::gateway::chain::headers::MAX_VALUE_BYTES;
use crate::model::decision::Released;
use crate::model::refusal::{Reason, Refusal};
use crate::model::request::host_of;
use crate::policy::variables::{Form, Resolved};
use base64::prelude::{BASE64_STANDARD, Engine};
use std::collections::BTreeMap;

pub fn attach(resolved: &Resolved<'_>, exchange: &mut Exchange<'_>) -> Result<(), Refusal> {
    let rewritten_host = exchange.rewrites.host.as_ref().filter(|_| exchange.is_managed);
    let rewritten_host = rewritten_host.map(ToString::to_string);
    let upstream = &mut exchange.upstream;
    let refuse = |detail: String| {
        Err(Reason::HeaderError.because("a variable cannot be attached").detail(detail))
    };
    let earlier = std::mem::take(&mut upstream.set);
    // An earlier plugin may have rewritten the host, and the proxy may route by the new one. A
    // variable must therefore be allowed to go to that host too.
    let new_hosts = earlier.iter().filter(|(name, _)| ["host", ":authority"].contains(&&**name));
    let new_hosts = new_hosts.map(|(_, text)| &**text.expose()).chain(rewritten_host.as_deref());
    let new_hosts: Vec<String> = new_hosts.map(|text| host_of(text).unwrap_or_default()).collect();
    let mut owners = BTreeMap::new();
    for (variable, Released { name, value, .. }) in &resolved.released {
        let (Some(header), Form::Header | Form::Bearer | Form::Basic { .. }) =
            (&variable.header, &variable.form)
        else {
            return refuse(format!("the `as` of variable `{name}` is not supported"));
        };
        let whole = value.expose();
        let text = whole.trim_end_matches(['\r', '\n']);
        if text.bytes().any(|byte| byte.is_ascii_control() && byte != b'\t') {
            return refuse(format!(
                "variable `{name}` has a line break or control character; encode it in a definition with `base64.encode`, or set `header: false`"
            ));
        } else if text.len() > MAX_VALUE_BYTES {
            return refuse(format!("variable `{name}` is larger than 60 KiB; set `header: false`"));
        } else if !new_hosts.iter().all(|host| variable.may_go_to(host)) {
            return refuse(format!(
                "a plugin sends the request to a host that variable `{name}` may not go to; add that host to its `hosts`"
            ));
        } else if let Some(other) = owners.insert(header, name) {
            return refuse(format!(
                "variables `{other}` and `{name}` both go in `{header}`; give one another `header`, or separate them by `hosts`"
            ));
        }
        let value = match &variable.form {
            Form::Bearer => Secret::new(format!("Bearer {text}")),
            Form::Basic { user } => {
                Secret::new(format!("Basic {}", BASE64_STANDARD.encode(format!("{user}:{text}"))))
            }
            _ if text.len() == whole.len() => value.clone(),
            _ => Secret::new(text),
        };
        upstream.set.push((header.clone(), value));
    }
    upstream.set.extend(earlier.into_iter().filter(|(header, _)| !owners.contains_key(header)));
    Ok(())
}
