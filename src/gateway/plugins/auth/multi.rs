//! `multi-auth`: tries several authentication methods in order, until one succeeds.

use super::plugin::unauthorized;
use crate::base::diagnostic::suggest;
use crate::base::format::setting_types::Unread;
use crate::base::format::yaml::Fragment;
use crate::gateway::chain::Needs;
use crate::gateway::chain::{
    Authenticator, CredentialLocation, Exchange, Load, LoadContext, Plugin, Stage, Stop,
};
use crate::gateway::platform::AuthFailure;
use crate::model::refusal::Reason;
use crate::model::request::Http;
use schemars::JsonSchema;
use serde::Deserialize;
use std::sync::Arc;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    #[serde(rename = "auth_plugins")]
    _auth_plugins: Unread,
}

pub struct MultiAuth(Vec<(&'static str, Arc<dyn Authenticator>)>);

fn method(
    fragment: Fragment,
    loading: &mut LoadContext<'_>,
) -> Option<(&'static str, Arc<dyn Authenticator>)> {
    let registry = loading.deps.registry;
    let Some(kind) = registry.named(fragment.key()).filter(|kind| kind.scheme.is_some()) else {
        let remedy = suggest(fragment.key(), registry.scheme_names(), registry.scheme_choices());
        loading.diagnostics.push(
            fragment
                .location()
                .error(format!("`multi-auth` cannot hold `{}`", fragment.key()), remedy),
        );
        return None;
    };
    Some((kind.name, (kind.load)(&mut loading.inner(fragment))?.into_authenticator()?))
}

impl Load for MultiAuth {
    const NAME: &str = "multi-auth";
    const STAGES: &[Stage] = &[Stage::Authenticate];
    const PRIORITY: i64 = 2600;

    type Settings = Settings;

    fn needs(settings: &Fragment) -> Needs {
        let items = settings.children_of("auth_plugins");
        let methods = items.iter().flat_map(Fragment::children);
        methods.map(|method| Needs::body_limit(&method)).fold(Needs::default(), Needs::or)
    }

    fn load(_: Settings, loading: &mut LoadContext<'_>) -> Option<Self> {
        let listed = loading.fragment.get("auth_plugins").filter(Fragment::is_list);
        let items: Vec<Fragment> = listed.iter().flat_map(Fragment::children).collect();
        let parts: Vec<Fragment> = items.iter().flat_map(Fragment::children).collect();
        if parts.len() < 2 || !items.iter().all(Fragment::is_map) {
            return loading.fail(
                "auth_plugins",
                "`auth_plugins` must list two plugins or more",
                "write `[{key-auth: {}}, {basic-auth: {}}]`",
            );
        }
        let methods: Vec<_> = parts.into_iter().map(|part| method(part, loading)).collect();
        methods.into_iter().collect::<Option<_>>().map(Self)
    }
}

#[async_trait::async_trait]
impl Plugin for MultiAuth {
    async fn run(&self, _: Stage, exchange: &mut Exchange<'_>) -> Result<(), Stop> {
        let http = exchange.http()?;
        self.0.iter().for_each(|(_, method)| method.mask(http, exchange));
        let (mut details, mut fault) = (Vec::new(), None);
        for (position, (name, method)) in self.0.iter().enumerate() {
            match method.authenticate(exchange) {
                Ok(()) => {
                    let others = self.0.iter().enumerate().filter(|(other, _)| *other != position);
                    others.for_each(|(_, (_, other))| other.hide_unused(http, exchange));
                    return Ok(());
                }
                Err(AuthFailure::Refused { detail, .. }) => {
                    details.push(format!("{name}: {detail}"))
                }
                // This method may yet succeed, and then it comes before the later ones.
                Err(AuthFailure::Incomplete(refusal)) if refusal.reason == Reason::BodyNeeded => {
                    return Err(refusal.into());
                }
                Err(AuthFailure::Incomplete(refusal)) => fault = fault.or(Some(refusal)),
            }
        }
        let refusal = unauthorized("Authorization Failed", details.join("; "));
        let challenged = self.0.iter().fold(refusal, |refusal, (_, method)| {
            refusal.header("www-authenticate", method.challenge())
        });
        Err(fault.unwrap_or(challenged).into())
    }

    fn hide_when_skipped(&self, http: &Http, exchange: &mut Exchange<'_>) {
        self.0.iter().for_each(|(_, method)| method.hide_when_skipped(http, exchange));
    }

    fn credential_locations(&self) -> Vec<CredentialLocation> {
        self.0.iter().flat_map(|(_, method)| method.credential_locations()).collect()
    }

    fn refuses_unknown_callers(&self) -> bool {
        self.0.iter().all(|(_, method)| method.refuses_unknown_callers())
    }
}
