//! What `ezauthz run` needs to know of the egress proxy, which a Variables call over REST can ask for.

use crate::config::Snapshot;
use crate::gateway::upstream::egress::EgressSettings;
use crate::model::decision::Record;
use crate::model::request::host_of;
use crate::policy::variables::{Form, Variable};
use crate::server::envoy::child::ChildEnvoy;
use crate::server::envoy::resources::EGRESS_LISTENER;
use serde_json::{Value, json};

const LOOPBACK: [(&str, &str); 3] =
    [("localhost", "localhost"), ("127.0.0.1", "127.0.0.1"), ("::1", "[::1]")];

/// The reply's `egress` field. `None` while the proxy is off. `authority` is the one at which the
/// caller has reached this server.
pub fn describe(
    snapshot: &Snapshot,
    record: &Record,
    authority: Option<&str>,
    child: Option<&ChildEnvoy>,
) -> Option<Value> {
    let egress = snapshot.envoy.as_ref()?.egress.as_ref()?;
    let placeholder = |variable: &Variable| {
        let form = (variable.form == Form::AwsSigV4).then_some("aws_sigv4");
        let fields = [
            ("name", Some(&*variable.name)),
            ("export", variable.export().map(|it| &**it)),
            ("as", form),
        ];
        fields.into_iter().filter_map(|(key, text)| Some((key, text?))).collect::<Value>()
    };
    let placeholders = snapshot.router.variable_policy().placeholders(&record.granted);
    let refused = LOOPBACK.into_iter().filter(|(_, host)| !egress.reaches(host));
    Some(json!({
        "url": url(&egress.settings, authority, child),
        "ca": egress.settings.ca.as_ref()?.trusted,
        "no_proxy": refused.map(|(name, _)| name).collect::<Value>(),
        "placeholders": placeholders.into_iter().map(placeholder).collect::<Value>(),
    }))
}

/// `envoy.egress.url`, or else the listener's port on this server's host.
fn url(settings: &EgressSettings, authority: Option<&str>, child: Option<&ChildEnvoy>) -> String {
    if let Some(url) = &settings.url {
        return url.clone();
    }
    let bound =
        child.filter(|_| settings.listen.port() == 0).and_then(|it| it.address(EGRESS_LISTENER));
    let address = bound.unwrap_or(settings.listen);
    let scheme = if settings.tls.is_some() { "https" } else { "http" };
    // A certificate is for a name, and no client can connect to `0.0.0.0`.
    let needs_name = settings.tls.is_some() || address.ip().is_unspecified();
    match authority.and_then(host_of).filter(|host| needs_name && !host.is_empty()) {
        Some(host) => format!("{scheme}://{host}:{}", address.port()),
        None => format!("{scheme}://{address}"),
    }
}
