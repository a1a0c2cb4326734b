//! `cors`: answers a browser's preflight, and tells it which origins may read a response.

use crate::base::format::setting_types::OneOrMany;
use crate::base::format::yaml::Fragment;
use crate::gateway::chain::{Exchange, Load, LoadContext, Plugin, Stage, Stop, WithoutEnvoy};
use crate::gateway::expression::Pattern;
use crate::model::refusal::{Reason, Refusal};
use crate::model::request::Http;
use schemars::JsonSchema;
use serde::Deserialize;
use std::collections::BTreeMap;
use std::sync::Arc;

const ANY: &str = "*";
/// APISIX's spelling of "whatever the request asks for", which also works with credentials.
const MIRRORED: &str = "**";
const ALL_METHODS: &str = "GET,POST,PUT,DELETE,PATCH,HEAD,OPTIONS,CONNECT,TRACE";

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    allow_origins: Option<OneOrMany<String>>,
    allow_origins_by_regex: OneOrMany<String>,
    allow_origins_by_metadata: OneOrMany<String>,
    allow_methods: Option<OneOrMany<String>>,
    allow_headers: Option<OneOrMany<String>>,
    expose_headers: OneOrMany<String>,
    max_age: Option<i64>,
    allow_credential: bool,
    timing_allow_origins: OneOrMany<String>,
    timing_allow_origins_by_regex: OneOrMany<String>,
}

/// The `plugin_metadata` of `cors`: named lists of origins.
#[derive(Deserialize)]
pub struct NamedOrigins {
    #[serde(default)]
    allow_origins: BTreeMap<String, OneOrMany<String>>,
}

#[derive(Default)]
struct Origins {
    /// Origins, `*` or `**`.
    listed: Vec<String>,
    patterns: Vec<Pattern>,
}

impl Origins {
    fn list(&mut self, texts: &[String]) {
        let origins = texts.iter().flat_map(|text| text.split(','));
        self.listed.extend(origins.map(|origin| origin.trim().trim_end_matches('/').to_owned()));
    }

    fn has(&self, word: &str) -> bool {
        self.listed.iter().any(|origin| origin.eq_ignore_ascii_case(word))
    }

    /// The header's value for this request. `None` if its origin is not allowed.
    fn allow<'a>(&self, http: &'a Http) -> Result<Option<&'a str>, Refusal> {
        let Some(origin) = http.header("origin").filter(|_| !self.has(ANY)) else {
            return Ok((self.has(ANY) || self.has(MIRRORED)).then_some(ANY));
        };
        let mut is_allowed = self.has(MIRRORED) || self.has(origin);
        for pattern in &self.patterns {
            is_allowed = is_allowed || pattern.is_found_in(origin, &http.regex_budget)?;
        }
        Ok(is_allowed.then_some(origin))
    }
}

pub struct Cors {
    origins: Origins,
    timing_origins: Origins,
    /// The headers that every allowed origin gets.
    headers: Vec<(&'static str, String)>,
    mirrors_headers: bool,
}

fn origins(
    listed: &[String],
    (key, patterns): (&str, &[String]),
    loading: &mut LoadContext<'_>,
) -> Option<Origins> {
    let mut origins = Origins::default();
    // As in APISIX, patterns take the place of the list.
    origins.list(if patterns.is_empty() { listed } else { &[] });
    for text in patterns {
        let pattern = Pattern::new(text, false);
        let message = || format!("`{key}` is not valid");
        origins.patterns.push(pattern.map_or_else(|why| loading.fail(key, message(), why), Some)?);
        if !text.ends_with('$') {
            let message = "a pattern without `$` also matches the start of a stranger's origin";
            loading.warn(key, message, "end it with `$`");
        }
    }
    Some(origins)
}

impl Load for Cors {
    const NAME: &str = "cors";
    const STAGES: &[Stage] = &[Stage::Screen, Stage::Respond];
    const PRIORITY: i64 = 4000;
    const WITHOUT_ENVOY: WithoutEnvoy = WithoutEnvoy::Ignored;
    const READS_METADATA: bool = true;

    type Settings = Settings;

    fn load(settings: Settings, loading: &mut LoadContext<'_>) -> Option<Self> {
        let names = &settings.allow_origins_by_metadata.0;
        let or_any =
            |given: Option<OneOrMany<String>>| given.map_or(ANY.into(), |it| it.0.join(","));
        let listed =
            Some(or_any(settings.allow_origins)).filter(|it| it != ANY || names.is_empty());
        let patterns = ("allow_origins_by_regex", &*settings.allow_origins_by_regex.0);
        let mut allowed = origins(listed.as_slice(), patterns, loading)?;
        let named = loading.deps.extensions.get::<Arc<NamedOrigins>>().cloned();
        for name in names {
            match named.as_ref().and_then(|named| named.allow_origins.get(name)) {
                Some(list) => allowed.list(&list.0),
                None => loading.warn(
                    "allow_origins_by_metadata",
                    format!("`plugin_metadata` has no origins named `{name}`"),
                    "add `{id: cors, allow_origins: {NAME: ORIGINS}}` there",
                ),
            }
        }
        let patterns =
            ("timing_allow_origins_by_regex", &*settings.timing_allow_origins_by_regex.0);
        let timing_origins = origins(&settings.timing_allow_origins.0, patterns, loading)?;

        let (methods, request_headers) =
            (or_any(settings.allow_methods), or_any(settings.allow_headers));
        let exposed = settings.expose_headers.0.join(",");
        let has_any = [&methods, &request_headers, &exposed].iter().any(|text| *text == ANY);
        if settings.allow_credential && (has_any || allowed.has(ANY) || timing_origins.has(ANY)) {
            return loading.fail(
                "allow_credential",
                "browsers do not accept `*` with `allow_credential`",
                "list `allow_origins`, `allow_methods` and `allow_headers`, whose default is `*`",
            );
        } else if settings.allow_credential && allowed.has(MIRRORED) {
            let message = "any site can read these responses as the logged-in user";
            loading.warn("allow_origins", message, "list the origins");
        }
        let mirrors_headers = request_headers == MIRRORED;
        let headers = [
            ("access-control-allow-methods", methods.replace(MIRRORED, ALL_METHODS)),
            ("access-control-allow-headers", request_headers.replace(MIRRORED, "")),
            ("access-control-expose-headers", exposed),
            ("access-control-max-age", settings.max_age.unwrap_or(5).to_string()),
        ];
        let mut headers: Vec<_> = headers.into_iter().filter(|(_, it)| !it.is_empty()).collect();
        if headers.iter().any(|(_, text)| http::HeaderValue::from_str(text).is_err()) {
            return loading.fail("", "a list has a line break", "separate its items with commas");
        } else if settings.allow_credential {
            headers.push(("access-control-allow-credentials", "true".to_owned()));
        }
        Some(Self { origins: allowed, timing_origins, headers, mirrors_headers })
    }

    fn check(settings: &Fragment, diagnostics: &mut crate::base::diagnostic::Diagnostics) {
        // An unfilled template must not fall back to `*`.
        if settings.get("allow_origins").is_some_and(|origins| origins.is_null()) {
            let remedy = "list the origins, or write `\"*\"` for any";
            diagnostics.push(settings.error("allow_origins", "`allow_origins` is empty", remedy));
        }
    }
}

#[async_trait::async_trait]
impl Plugin for Cors {
    async fn run(&self, stage: Stage, exchange: &mut Exchange<'_>) -> Result<(), Stop> {
        let http = exchange.http()?;
        if stage == Stage::Screen {
            // A browser sends no credential with a preflight, and the upstream never sees one.
            let is_preflight = http.sent.method == "OPTIONS";
            return if is_preflight { Err(Reason::Answered.custom("").into()) } else { Ok(()) };
        }
        let mut set = Vec::new();
        if let Some(origin) = self.origins.allow(http)? {
            set.push(("access-control-allow-origin", origin));
            set.extend(self.headers.iter().map(|(name, text)| (*name, text.as_str())));
            let asked = http.header("access-control-request-headers");
            let asked = asked.filter(|_| self.mirrors_headers);
            set.extend(asked.map(|names| ("access-control-allow-headers", names)));
        }
        set.extend(self.timing_origins.allow(http)?.map(|origin| ("timing-allow-origin", origin)));
        set.into_iter().for_each(|(name, text)| exchange.record.set_reply_header(name, text));
        let vary = ("vary".to_owned(), "Origin".to_owned());
        if !self.origins.has(ANY) && !exchange.record.reply_headers.contains(&vary) {
            exchange.record.reply_headers.push(vary);
        }
        Ok(())
    }
}
