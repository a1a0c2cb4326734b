//! Compiles `upstreams` and `ssls`, and works out where each route's requests can go. All of it
//! runs only with the `envoy` key.

use super::compiled::ProxySettings;
use super::compiler::ObjectCompiler;
use super::dependencies::Dependency;
use crate::base::format::yaml::Fragment;
use crate::gateway::chain::PluginSet;
use crate::gateway::upstream::{
    Destination, Destinations, RouteOptions, Ssl, Upstream, UpstreamRef, UpstreamScheme,
};
use crate::policy::variables::HostPattern;
use crate::store::Collection;
use std::sync::Arc;

impl ObjectCompiler<'_> {
    pub(super) fn upstream(&mut self, object: &Fragment, id: Arc<str>) -> Option<()> {
        let upstream = Upstream::load(object, Some(id.clone()), &self.resolver(), self.diagnostics);
        Upstream::ignored_settings(object).for_each(|setting| self.ignore(&setting));
        if id.is_empty() {
            self.diagnostics.push(object.error("id", "this upstream has no `id`", "add one"));
        }
        let upstream = upstream?;
        self.depend_on_secrets_of(&upstream);
        self.compiled.upstreams.insert(id, Arc::new(upstream));
        Some(())
    }

    fn depend_on_secrets_of(&mut self, upstream: &Upstream) {
        if upstream.client_certificate.as_ref().is_some_and(|it| it.is_late()) {
            self.depend_on(Dependency::Secrets);
        }
    }

    pub(super) fn ssl(&mut self, object: &Fragment, id: Arc<str>) -> Option<()> {
        let skipped = object.get("client").and_then(|client| client.get("skip_mtls_uri_regex"));
        skipped.inspect(|setting| self.ignore(setting));
        let ssl = Ssl::load(object, id, &self.resolver(), self.diagnostics)?;
        if ssl.certificates.is_late() {
            self.depend_on(Dependency::Secrets);
        }
        if !ssl.hosts.is_empty() && self.file.envoy().is_some_and(|it| it.tls_listen.is_none()) {
            let message = "nothing presents this certificate";
            self.diagnostics.push(object.location().warning(message, "set `envoy.tls_listen`"));
        }
        let added = self.compiled.ssls.add(ssl).map_err(|(host, other)| {
            let message = format!("the certificate `{other}` is also for `{host}`");
            let remedy = "replace that one's `cert` and `key`, or take the host out of one of them";
            self.diagnostics.push(object.location().error(message, remedy));
        });
        added.ok()
    }

    pub(super) fn proxy_settings(&mut self, object: &Fragment) -> ProxySettings {
        if self.file.envoy().is_none() {
            return ProxySettings::default();
        }
        let upstream = UpstreamRef::load(object, &self.resolver(), self.diagnostics);
        match (&upstream, object.get("upstream")) {
            (Some(UpstreamRef::InPlace(upstream)), Some(written)) => {
                self.depend_on_secrets_of(upstream);
                Upstream::ignored_settings(&written).for_each(|setting| self.ignore(&setting));
            }
            (Some(UpstreamRef::Id(_)), Some(written)) => {
                let message = "`upstream` is ignored beside `upstream_id`";
                self.diagnostics.push(written.location().warning(message, "remove one of them"));
            }
            _ => {}
        }
        ProxySettings {
            upstream,
            timeouts: object.get("timeout").and_then(|it| it.decode(self.diagnostics)),
            allows_websocket: object
                .get("enable_websocket")
                .and_then(|it| it.decode(self.diagnostics)),
        }
    }

    /// Every destination of a route: each upstream that it or a plugin names, with each scheme.
    pub(super) fn destinations(
        &mut self,
        route: &Fragment,
        settings: ProxySettings,
        hosts: &[HostPattern],
        plugins: &PluginSet,
    ) -> Destinations {
        let enabled = plugins.iter().filter(|plugin| !plugin.meta.disabled);
        let wishes: Vec<_> = enabled.filter_map(|it| it.upstream_choices.as_deref()).collect();
        let exact = hosts.iter().map(HostPattern::text).filter(|host| !host.starts_with('*'));
        let rewritten = wishes.iter().filter_map(|wish| Some(wish.host.as_ref()?.host.as_str()));
        let hosts = rewritten.chain(exact).map(|host| host.trim_matches(['[', ']']).to_owned());
        let options = RouteOptions {
            timeouts: settings.timeouts.unwrap_or_default(),
            hosts: hosts.collect(),
        };
        let schemes = wishes.iter().filter_map(|wish| wish.scheme).map(Some).chain([None]);

        let own = settings.upstream.as_ref();
        let picked = wishes.iter().flat_map(|wish| &wish.upstreams).enumerate();
        let picked = picked.map(|(position, named)| (Some(position), named.as_ref().or(own)));
        let mut choices = Vec::new();
        for (position, named) in picked.chain([(None, own)]) {
            let Some(named) = named else { continue };
            for scheme in schemes.clone() {
                let destination = self.destination(named, scheme, &options).inspect_err(|why| {
                    let message = format!("{why}, so requests for it get 503");
                    let remedy = "add the object, or correct the id";
                    self.diagnostics.push(route.warning("upstream_id", message, remedy));
                });
                choices.push(((position, scheme), destination));
            }
        }
        Destinations { choices, allows_websocket: settings.allows_websocket == Some(true) }
    }

    fn destination(
        &mut self,
        named: &UpstreamRef,
        scheme: Option<UpstreamScheme>,
        options: &RouteOptions,
    ) -> Result<Arc<Destination>, &'static str> {
        let upstream = match named {
            UpstreamRef::InPlace(upstream) => upstream.clone(),
            UpstreamRef::Id(id) => {
                self.depend_on(Dependency::Object(Collection::Upstreams.key(id.clone())));
                self.compiled.upstreams.get(id).cloned().ok_or("`upstream_id` names no upstream")?
            }
        };
        let mut client = None;
        if let Some(id) = upstream.client_cert_id.as_deref() {
            self.depend_on(Dependency::Object(Collection::Ssls.key(id)));
            let missing = "the upstream's `client_cert_id` names none of `ssls`";
            client = Some(self.compiled.ssls.get(id).ok_or(missing)?);
        }
        Ok(Arc::new(Destination::new(upstream, scheme, options, client)))
    }
}
