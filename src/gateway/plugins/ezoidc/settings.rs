//! The `ezoidc` plugin's settings, and their overrides in Envoy's `context_extensions`.

use crate::base::format::credentials::{basic_credentials, without_scheme};
use crate::base::format::setting_types::{FromText, OneOrMany, Text, TextOr, present};
use crate::gateway::chain::CredentialLocation;
use crate::model::refusal::Refusal;
use crate::model::request::Request;
use crate::policy::variables::{Header, Names};
use schemars::JsonSchema;
use serde::Deserialize;
use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::Arc;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// Variables go upstream in headers.
    Headers,
    /// Variables go to the caller as ezoidc's JSON.
    Body,
}

impl FromText for Mode {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        match text.trim().to_ascii_lowercase().as_str() {
            "headers" => Ok(Self::Headers),
            "body" => Ok(Self::Body),
            _ => Err("use `headers` or `body`"),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Settings {
    pub mode: Mode,
    /// Which variables may be attached or returned.
    pub variables: Names,
    pub hide_credentials: bool,
    /// The kinds of identity to accept, tried in order.
    pub identity: Vec<IdentityKind>,
    pub token_from: Vec<TokenSource>,
}

impl Settings {
    /// Applies Envoy's context extensions: returns the request's mode, and a further filter on
    /// `variables`.
    pub fn under(&self, extensions: &HashMap<String, String>) -> Result<(Mode, Names), Refusal> {
        let mode = match extensions.get("mode") {
            None => self.mode,
            Some(name) => Mode::from_text(name).map_err(|remedy| {
                Refusal::misconfigured(format!(
                    "the context extension `mode` is `{name}`; {remedy}"
                ))
            })?,
        };
        let names = extensions
            .get("variables")
            .map(|list| list.split(',').map(|name| name.trim().to_owned()).collect());
        Ok((mode, names.map_or(Names::All, Names::Only)))
    }
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct RawSettings {
    mode: Option<Text<Mode>>,
    #[serde(deserialize_with = "present")]
    variables: Option<OneOrMany<String>>,
    hide_credentials: Option<bool>,
    identity: OneOrMany<Text<IdentityKind>>,
    #[schemars(with = "OneOrMany<TextOr<Named>>")]
    token_from: OneOrMany<TokenSource>,
}

impl From<RawSettings> for Settings {
    fn from(given: RawSettings) -> Self {
        Self {
            mode: given.mode.map_or(Mode::Headers, |mode| mode.0),
            variables: given.variables.map_or(Names::All, |names| Names::Only(names.0)),
            hide_credentials: given.hide_credentials.unwrap_or(true),
            identity: given.identity.or(vec![IdentityKind::Token], |kind| kind.0),
            token_from: given.token_from.or(vec![TokenSource::Bearer], |source| source),
        }
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Named {
    header: Option<String>,
    query: Option<String>,
    cookie: Option<String>,
}

impl<'de> Deserialize<'de> for TokenSource {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let source = match TextOr::<Named>::deserialize(deserializer)? {
            TextOr::Text(text) if text.eq_ignore_ascii_case("bearer") => Some(Self::Bearer),
            TextOr::Text(text) if text.eq_ignore_ascii_case("basic") => Some(Self::Basic),
            TextOr::Text(_) => None,
            TextOr::Map(Named { header, query, cookie }) => match (header, query, cookie) {
                (Some(name), None, None) => {
                    Header::named(&name).ok().and_then(|it| it.0).map(Self::Header)
                }
                (None, Some(name), None) if !name.is_empty() => Some(Self::Query(name.into())),
                (None, None, Some(name)) if name.parse::<http::HeaderName>().is_ok() => {
                    Some(Self::Cookie(name.into()))
                }
                _ => None,
            },
        };
        let remedy = "use `bearer`, `basic`, `{header: NAME}`, `{query: NAME}` or `{cookie: NAME}`, each as an item of its own";
        source.ok_or_else(|| serde::de::Error::custom(remedy))
    }
}

impl FromText for IdentityKind {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        match text.to_ascii_lowercase().as_str() {
            "token" => Ok(Self::Token),
            "mtls" => Ok(Self::Mtls),
            "consumer" => Ok(Self::Consumer),
            "openid-connect" => Ok(Self::OpenIdConnect),
            _ => Err("use `token`, `mtls`, `consumer` or `openid-connect`"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IdentityKind {
    Token,
    /// The client certificate presented to Envoy.
    Mtls,
    /// The consumer that another plugin has authenticated.
    Consumer,
    /// The user that the `openid-connect` plugin has authenticated.
    OpenIdConnect,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum TokenSource {
    Bearer,
    /// The password of HTTP Basic authentication.
    Basic,
    /// The name is in lower case.
    Header(Arc<str>),
    Query(Arc<str>),
    Cookie(Arc<str>),
}

impl TokenSource {
    pub fn location(&self) -> CredentialLocation {
        match self {
            Self::Bearer | Self::Basic => CredentialLocation::Header("authorization".into()),
            Self::Header(name) => CredentialLocation::Header(name.clone()),
            Self::Query(name) => CredentialLocation::Parameter(name.clone()),
            Self::Cookie(name) => CredentialLocation::Cookie(name.clone()),
        }
    }

    /// The header that holds the token. `None` for a parameter or a cookie.
    pub(super) fn header(&self) -> Option<&str> {
        match self {
            Self::Bearer | Self::Basic => Some("authorization"),
            Self::Header(name) => Some(name),
            Self::Query(_) | Self::Cookie(_) => None,
        }
    }

    pub(super) fn read<'a>(&self, request: &'a Request) -> Option<Cow<'a, str>> {
        let token: Cow<'_, str> = match self {
            Self::Bearer => request.authorization_as("bearer")?.into(),
            Self::Basic => basic_credentials(request.authorization()?)?.1.trim().to_owned().into(),
            // A token has no spaces, so a word before it is a scheme, such as `token`.
            Self::Header(name) => without_scheme(request.http()?.header(name)?.trim()).into(),
            Self::Query(name) => {
                without_scheme(request.http()?.parameter(name)?.trim()).to_owned().into()
            }
            Self::Cookie(name) => {
                without_scheme(request.http()?.cookie(name)?.trim_matches('"').trim()).into()
            }
        };
        Some(token).filter(|token| !token.is_empty())
    }
}
