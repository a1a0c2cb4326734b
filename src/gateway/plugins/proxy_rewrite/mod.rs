//! `proxy-rewrite`: changes the request that goes upstream. Its `headers` work behind any proxy, and
//! its other settings only with a managed Envoy.

mod headers;
#[cfg(test)]
mod tests;

use crate::base::diagnostic::Diagnostics;
use crate::base::format::setting_types::{FromText, Text, Unread};
use crate::base::format::yaml::Fragment;
use crate::gateway::chain::{Exchange, Load, LoadContext, Plugin, Stage, Stop, WithoutEnvoy};
use crate::gateway::expression::{Facts, RegexUri, Template, UrlText};
use crate::gateway::upstream::{Authority, PluginChoices, RewrittenTarget, UpstreamScheme};
use crate::model::forwarding::ResponseEdits;
use crate::model::refusal::Refusal;
use crate::model::request::validate_target;
use crate::secrets::references::{Resolver, is_reference};
use headers::HeaderEdits;
use schemars::JsonSchema;
use serde::Deserialize;
use std::sync::Arc;

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    uri: Option<String>,
    regex_uri: Option<Vec<String>>,
    use_real_request_uri_unsafe: bool,
    host: Option<Text<Authority>>,
    method: Option<Text<Method>>,
    scheme: Option<UpstreamScheme>,
    /// Read from the document, since it has two forms.
    #[serde(rename = "headers")]
    _headers: Unread,
}

struct Method(http::Method);

impl FromText for Method {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        let method = text.to_ascii_uppercase().parse().ok();
        let method = method.filter(|method| method != http::Method::CONNECT);
        method.map(Self).ok_or("write a method other than CONNECT, such as `POST`")
    }
}

pub struct ProxyRewrite {
    headers: HeaderEdits,
    target: Option<Target>,
    is_target_secret: bool,
    host: Option<Authority>,
    method: Option<http::Method>,
    scheme: Option<UpstreamScheme>,
}

enum Target {
    Template(Template),
    /// The flag says that the patterns see the path and query as they were sent.
    Regex(RegexUri, bool),
}

fn target(settings: &Settings, is_literal: bool) -> Result<Option<Target>, (&'static str, String)> {
    let target = match (&settings.uri, &settings.regex_uri) {
        (Some(uri), _) if !uri.starts_with('/') || uri.contains('#') => {
            return Err(("uri", "write a path that starts with `/`, without `#`".to_owned()));
        }
        (Some(uri), _) if is_literal => Target::Template(Template::literal(uri)),
        (Some(uri), _) => Target::Template(Template::parse(uri).map_err(|why| ("uri", why))?),
        (None, Some(texts)) => Target::Regex(
            RegexUri::parse(texts).map_err(|why| ("regex_uri", why))?,
            settings.use_real_request_uri_unsafe,
        ),
        (None, None) => return Ok(None),
    };
    Ok(Some(target))
}

impl Load for ProxyRewrite {
    const NAME: &str = "proxy-rewrite";
    const STAGES: &[Stage] = &[Stage::Rewrite];
    const PRIORITY: i64 = 1008;
    const SETS_TRUSTED_HEADERS: bool = true;
    const WITHOUT_ENVOY: WithoutEnvoy = WithoutEnvoy::Only("headers");

    type Settings = Settings;

    fn check(settings: &Fragment, diagnostics: &mut Diagnostics) {
        headers::check(settings, diagnostics);
    }

    fn load(settings: Settings, loading: &mut LoadContext<'_>) -> Option<Self> {
        let written = ["uri", "regex_uri"].into_iter().filter_map(|key| loading.written.get(key));
        let is_target_secret = written.flat_map(|it| it.texts()).any(|text| is_reference(&text));
        let target = match target(&settings, is_target_secret) {
            Ok(target) => target,
            Err((key, remedy)) => {
                return loading.fail(
                    key,
                    format!("the `{key}` of `proxy-rewrite` is not valid"),
                    remedy,
                );
            }
        };
        if settings.uri.is_some() && settings.regex_uri.is_some() {
            loading.warn("regex_uri", "`regex_uri` is ignored beside `uri`", "remove one of them");
        }
        Some(Self {
            headers: HeaderEdits::load(matches!(target, Some(Target::Regex(..))), loading),
            target,
            is_target_secret,
            host: settings.host.map(|host| host.0),
            method: settings.method.map(|method| method.0.0),
            scheme: settings.scheme,
        })
    }

    fn reserved_headers(settings: &Fragment) -> Vec<String> {
        headers::names_set(settings)
    }

    fn upstream_choices(
        settings: &Fragment,
        _: &Resolver<'_>,
        _: &mut Diagnostics,
    ) -> Option<PluginChoices> {
        let host = settings.get("host").and_then(|host| Authority::from_text(host.text()?).ok());
        let scheme = settings.get("scheme").and_then(|it| it.decode(&mut Diagnostics::default()));
        (host.is_some() || scheme.is_some()).then(|| PluginChoices {
            upstreams: Vec::new(),
            scheme,
            host,
        })
    }
}

impl ProxyRewrite {
    /// The new target, and the captures of `regex_uri`. The path must pass the same test as a
    /// client's, or a caller's text could lead out of the folder that the rewrite names.
    fn rewrite(
        &self,
        facts: &Facts<'_>,
    ) -> Result<Option<(RewrittenTarget, Vec<String>)>, Refusal> {
        let rewritten = match &self.target {
            None => None,
            Some(Target::Template(template)) => Some((UrlText::of(template, facts)?, Vec::new())),
            Some(Target::Regex(regex, is_raw)) => regex.apply(facts, *is_raw)?,
        };
        let Some((url, captures)) = rewritten else { return Ok(None) };
        let (keeps_query, mut text) = (!url.has_clients_query, url.into_text());
        if !text.starts_with('/') {
            text.insert(0, '/');
        }
        validate_target(&text, facts.http.allows_encoded_slashes)
            .map_err(|refusal| refusal.detail("proxy-rewrite would make such a path"))?;
        Ok(Some((
            RewrittenTarget { text, keeps_query, is_secret: self.is_target_secret },
            captures,
        )))
    }
}

#[async_trait::async_trait]
impl Plugin for ProxyRewrite {
    async fn run(&self, _: Stage, exchange: &mut Exchange<'_>) -> Result<(), Stop> {
        let (target, captures) = self.rewrite(&exchange.facts()?)?.unzip();
        // Envoy would send the body of another method's response to a client that expects none.
        let is_head = exchange.http()?.sent.method == "HEAD";
        let method = self.method.clone().filter(|_| !is_head);
        let rewrites = &mut exchange.rewrites;
        rewrites.target = target.or(rewrites.target.take());
        rewrites.host = self.host.clone().or(rewrites.host.take());
        rewrites.method = method.clone().or(rewrites.method.take());
        rewrites.scheme = self.scheme.or(rewrites.scheme);
        // The client would wait for the body that this header announces.
        if method == Some(http::Method::HEAD) {
            let remove = vec!["content-length".to_owned()];
            exchange.record.response_edits.push(ResponseEdits { remove, ..<_>::default() });
        }
        Ok(self.headers.apply(&captures.unwrap_or_default(), exchange)?)
    }

    fn trusted_headers(&self) -> Vec<Arc<str>> {
        self.headers.trusted()
    }

    fn identifying_headers(&self) -> Vec<Arc<str>> {
        self.headers.identifying()
    }

    fn removed_headers(&self) -> &[Arc<str>] {
        &self.headers.remove
    }
}
