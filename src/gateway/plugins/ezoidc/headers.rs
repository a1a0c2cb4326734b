//! Attaches released variables to the upstream request as headers.

use crate::base::secret::Secret;
use crate::gateway::chain::headers::MAX_VALUE_BYTES;
use crate::model::decision::{Released, RequestEdits};
use crate::model::refusal::{Reason, Refusal};
use crate::model::request::host_of;
use crate::policy::variables::Variable;
use std::collections::BTreeMap;

/// `rewritten_host` is the one that `proxy-rewrite` has a managed Envoy send.
pub fn attach(
    released: &[(&Variable, Released)],
    rewritten_host: Option<&str>,
    upstream: &mut RequestEdits,
) -> Result<(), Refusal> {
    let refuse = |detail: String| {
        Err(Reason::HeaderError.because("a variable cannot be attached").detail(detail))
    };
    let earlier = std::mem::take(&mut upstream.set);
    // An earlier plugin may have rewritten the host, and the proxy may route by the new one. A
    // variable must therefore be allowed to go to that host too.
    let new_hosts = earlier.iter().filter(|(name, _)| ["host", ":authority"].contains(&&**name));
    let new_hosts = new_hosts.map(|(_, text)| &**text.expose()).chain(rewritten_host);
    let new_hosts: Vec<String> = new_hosts.map(|text| host_of(text).unwrap_or_default()).collect();
    let mut owners = BTreeMap::new();
    for (variable, Released { name, value, .. }) in released {
        let Some(header) = &variable.header else { continue };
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
        let value = if text.len() == whole.len() { value.clone() } else { Secret::new(text) };
        upstream.set.push((header.clone(), value));
    }
    upstream.set.extend(earlier.into_iter().filter(|(header, _)| !owners.contains_key(header)));
    Ok(())
}
