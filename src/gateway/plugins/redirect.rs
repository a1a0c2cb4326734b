//! `redirect`: answers with a redirect, to HTTPS or to another URL.

use crate::base::format::setting_types::{Text, Unread};
use crate::gateway::chain::{Exchange, Load, LoadContext, Plugin, Stage, Stop, WithoutEnvoy};
use crate::gateway::expression::{Facts, RegexUri, Template, UrlText};
use crate::model::decision::RequestEdits;
use crate::model::refusal::{Reason, Refusal};
use http::StatusCode;
use schemars::JsonSchema;
use serde::Deserialize;

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    http_to_https: Option<bool>,
    uri: Option<String>,
    regex_uri: Option<Vec<String>>,
    ret_code: Option<Text<StatusCode>>,
    append_query_string: bool,
    /// Accepted for APISIX's sake: the location is always escaped.
    #[serde(rename = "encode_uri")]
    _encode_uri: Unread,
}

pub struct Redirect {
    location: Location,
    status: StatusCode,
    appends_query: bool,
}

enum Location {
    Nowhere,
    /// The same URL with HTTPS, at this port.
    Https(u16),
    Template(Template),
    Regex(RegexUri),
}

impl Load for Redirect {
    const NAME: &str = "redirect";
    /// A redirect to HTTPS comes first, so that nobody is asked for a credential in plain text.
    const STAGES: &[Stage] = &[Stage::Screen, Stage::Rewrite];
    const PRIORITY: i64 = 900;
    const WITHOUT_ENVOY: WithoutEnvoy = WithoutEnvoy::Refused;

    type Settings = Settings;

    fn load(settings: Settings, loading: &mut LoadContext<'_>) -> Option<Self> {
        let https_port = loading.deps.envoy.map_or(443, |envoy| envoy.https_port);
        let (key, location) = match (settings.http_to_https, &settings.uri, &settings.regex_uri) {
            (Some(true), None, None) => ("", Ok(Location::Https(https_port))),
            (Some(false), None, None) => ("", Ok(Location::Nowhere)),
            (None | Some(false), Some(uri), None) if !uri.is_empty() => {
                ("uri", Template::parse(uri).map(Location::Template))
            }
            (None | Some(false), None, Some(texts)) => {
                ("regex_uri", RegexUri::parse(texts).map(Location::Regex))
            }
            _ => {
                let remedy = "give one of `uri`, `regex_uri` and `http_to_https`";
                return loading.fail("", "`redirect` needs one place to redirect to", remedy);
            }
        };
        let invalid = || format!("the `{key}` of `redirect` is not valid");
        Some(Self {
            location: location.map_or_else(|remedy| loading.fail(key, invalid(), remedy), Some)?,
            status: settings.ret_code.map_or(StatusCode::FOUND, |status| status.0),
            appends_query: settings.append_query_string,
        })
    }
}

impl Redirect {
    fn redirect(
        &self,
        stage: Stage,
        facts: &Facts<'_>,
    ) -> Result<Option<(StatusCode, String)>, Refusal> {
        let http = facts.http;
        let url = match (&self.location, stage) {
            (Location::Https(port), _) if !http.is_https() => {
                let port = if *port == 443 { String::new() } else { format!(":{port}") };
                let url =
                    UrlText::literal(&format!("https://{}{port}{}", http.host, facts.target()));
                let status = match &*http.sent.method {
                    "GET" | "HEAD" => StatusCode::MOVED_PERMANENTLY,
                    _ => StatusCode::PERMANENT_REDIRECT,
                };
                return Ok(Some((status, url.into_text())));
            }
            (Location::Template(template), Stage::Rewrite) => Some(UrlText::of(template, facts)?),
            (Location::Regex(regex), Stage::Rewrite) => regex.apply(facts, false)?.map(|it| it.0),
            _ => None,
        };
        let Some(url) = url else { return Ok(None) };
        let query = facts.query().filter(|_| self.appends_query && !url.has_clients_query);
        let mut url = url.into_text();
        if let Some(query) = query {
            let fragment = url.split_off(url.find('#').unwrap_or(url.len()));
            let separator = if url.contains('?') { "&" } else { "?" };
            url.extend([separator, &UrlText::literal(query).into_text(), &fragment]);
        }
        Ok(Some((self.status, url)))
    }
}

#[async_trait::async_trait]
impl Plugin for Redirect {
    async fn run(&self, stage: Stage, exchange: &mut Exchange<'_>) -> Result<(), Stop> {
        // The location must have neither a secret that a plugin has set, nor one that it has hidden.
        let RequestEdits { target, remove, .. } = &exchange.upstream;
        let hiding =
            RequestEdits { target: target.clone(), remove: remove.clone(), ..<_>::default() };
        let facts = Facts { edits: Some(&hiding), ..exchange.facts()? };
        let Some((status, url)) = self.redirect(stage, &facts)? else { return Ok(()) };
        Err(Refusal::custom(status, Reason::Answered, "").header("location", url).into())
    }

    fn answers_requests(&self) -> bool {
        true
    }
}
