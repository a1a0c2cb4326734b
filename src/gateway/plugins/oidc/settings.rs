//! The plugin's settings, as APISIX names them.

use crate::base::format::http_url;
use crate::base::format::setting_types::{FromText, OneOrMany, Text, Unread, present};
use crate::gateway::plugins::auth::Realm;
use crate::gateway::plugins::limit::Sentinel;
use crate::model::request::{Incoming, ValidationSettings};
use http::HeaderName;
use schemars::JsonSchema;
use serde::Deserialize;
use std::collections::BTreeMap;
use url::Url;

pub const DEFAULT_LOGOUT: &str = "/logout";

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[expect(clippy::struct_excessive_bools, reason = "APISIX's settings")]
pub struct Settings {
    pub client_id: Option<String>,
    pub client_secret: Option<String>,
    pub discovery: Option<Text<Url>>,
    pub realm: Option<Text<Realm>>,
    pub timeout: Option<u64>,
    pub ssl_verify: Option<bool>,
    pub token_endpoint_auth_method: AuthMethod,
    pub introspection_endpoint_auth_method: AuthMethod,
    pub client_rsa_private_key: Option<String>,
    pub client_rsa_private_key_id: Option<String>,
    pub client_rsa_certificate: Option<String>,
    pub client_jwt_assertion_alg: Option<String>,
    pub client_jwt_assertion_audience: Option<String>,
    pub client_jwt_assertion_expires_in: Option<u32>,

    pub bearer_only: bool,
    pub public_key: Option<String>,
    pub use_jwks: bool,
    pub jwk_expires_in: Option<u32>,
    pub token_signing_alg_values_expected: OneOrMany<String>,
    pub require_exp: Option<bool>,
    pub introspection_endpoint: Option<Text<Url>>,
    pub introspection_interval: u32,
    pub require_token_type: Option<bool>,
    pub introspection_expiry_claim: Option<String>,
    pub introspection_addon_headers: OneOrMany<Text<HeaderName>>,

    pub required_scopes: OneOrMany<String>,
    pub claim_validator: ClaimValidator,
    pub iat_slack: Option<u32>,
    pub accept_none_alg: bool,
    pub accept_unsupported_alg: bool,
    pub consumer_claim: Option<String>,
    pub anonymous_consumer: Option<String>,

    pub scope: OneOrMany<String>,
    pub redirect_uri: Option<Text<Address>>,
    pub unauth_action: UnauthAction,
    pub use_pkce: Option<bool>,
    pub use_nonce: Option<bool>,
    pub use_userinfo: Option<bool>,
    pub authorization_params: BTreeMap<String, String>,
    pub require_acr: Option<bool>,
    pub renew_access_token_on_expiry: Option<bool>,
    pub access_token_expires_leeway: u32,
    pub access_token_expires_in: Option<u32>,
    pub refresh_session_interval: Option<u32>,
    pub force_reauthorize: bool,
    pub logout_path: Option<Text<Address>>,
    pub post_logout_redirect_uri: Option<Text<Address>>,
    pub end_session_endpoint: Option<Text<Url>>,
    pub revoke_tokens_on_logout: bool,
    pub session: SessionSettings,

    pub set_access_token_header: Option<bool>,
    pub access_token_in_authorization_header: bool,
    pub set_userinfo_header: Option<bool>,
    pub set_id_token_header: Option<bool>,
    pub set_raw_id_token_header: bool,
    pub set_refresh_token_header: bool,

    // These are read directly from the YAML, not through serde.
    #[serde(rename = "claim_schema")]
    _claim_schema: Unread,
    #[serde(rename = "par")]
    _par: Unread,
    #[serde(rename = "dpop")]
    _dpop: Unread,
    #[serde(rename = "proxy_opts")]
    _proxy_opts: Unread,
    // Accepted and ignored: cache keys already include the settings, and a session always stores
    // all its parts.
    #[serde(rename = "cache_segment")]
    _cache_segment: Unread,
    #[serde(rename = "jwt_verification_cache_ignore")]
    _jwt_verification_cache_ignore: Unread,
    #[serde(rename = "session_contents")]
    _session_contents: Unread,
}

impl Settings {
    pub fn logout_path(&self) -> &str {
        self.logout_path.as_ref().map_or(DEFAULT_LOGOUT, |address| &address.0.path)
    }

    /// The space-separated values that an ID token's `acr` must be one of.
    pub fn required_acr(&self) -> Option<&String> {
        self.authorization_params.get("acr_values").filter(|_| self.require_acr != Some(false))
    }
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct ClaimValidator {
    pub issuer: IssuerSettings,
    pub audience: AudienceSettings,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct IssuerSettings {
    #[serde(deserialize_with = "present")]
    pub valid_issuers: Option<OneOrMany<String>>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct AudienceSettings {
    pub claim: Option<String>,
    pub required: bool,
    pub match_with_client_id: Option<bool>,
    #[serde(deserialize_with = "present")]
    pub valid_audiences: Option<OneOrMany<String>>,
}

#[derive(Clone, Copy, Default, Deserialize, JsonSchema, PartialEq, Eq)]
#[serde(rename_all = "lowercase")]
pub enum UnauthAction {
    #[default]
    Auth,
    Deny,
    Pass,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct SessionSettings {
    pub secret: OneOrMany<String>,
    pub cookie_name: Option<String>,
    pub cookie_path: Option<String>,
    pub cookie_domain: Option<String>,
    pub cookie_secure: Option<bool>,
    pub cookie_http_only: Option<bool>,
    pub cookie_same_site: Option<Text<SameSite>>,
    pub idling_timeout: Option<u32>,
    pub rolling_timeout: Option<u32>,
    pub absolute_timeout: Option<u32>,
    pub cookie: OldCookieSettings,
    pub storage: Storage,
    pub redis: Option<RedisSettings>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct OldCookieSettings {
    pub lifetime: Option<u32>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SameSite {
    Strict,
    Lax,
    None,
    /// No `SameSite` attribute, so the browser's default applies.
    Default,
}

impl FromText for SameSite {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        match text.to_ascii_lowercase().as_str() {
            "strict" => Ok(Self::Strict),
            "lax" => Ok(Self::Lax),
            "none" => Ok(Self::None),
            "default" => Ok(Self::Default),
            _ => Err("use `Strict`, `Lax`, `None` or `Default`"),
        }
    }
}

#[derive(Clone, Copy, Default, Deserialize, JsonSchema, PartialEq, Eq)]
#[serde(rename_all = "lowercase")]
pub enum Storage {
    #[default]
    Cookie,
    Redis,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct RedisSettings {
    pub host: Option<String>,
    pub port: Option<u32>,
    pub username: Option<String>,
    pub password: Option<String>,
    pub database: u32,
    pub prefix: Option<String>,
    pub ssl: bool,
    pub ssl_verify: Option<bool>,
    pub ssl_ca: Option<String>,
    pub ssl_cert: Option<String>,
    pub ssl_key: Option<String>,
    pub server_name: Option<String>,
    pub sentinels: OneOrMany<Sentinel>,
    pub master: Option<String>,
    pub sentinel_username: Option<String>,
    pub sentinel_password: Option<String>,
    pub read_timeout: Option<u32>,
    // Accepted and ignored: one timeout covers a whole command, and one connection is reused.
    #[serde(rename = "connect_timeout")]
    _connect_timeout: Unread,
    #[serde(rename = "send_timeout")]
    _send_timeout: Unread,
    #[serde(rename = "keepalive_timeout")]
    _keepalive_timeout: Unread,
}

/// A URL, or a path on the request's own site.
#[derive(Clone)]
pub struct Address {
    /// The address as written, since a provider compares it exactly.
    pub text: String,
    /// The normalized path, as routing sees it.
    pub path: String,
}

impl Address {
    pub fn is_path(&self) -> bool {
        self.text.starts_with('/')
    }

    pub fn at(&self, origin: &str) -> String {
        if self.is_path() { format!("{origin}{}", self.text) } else { self.text.clone() }
    }
}

impl FromText for Address {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        const REMEDY: &str = "write an http or https URL, or a path that starts with one `/`; percent-encode all but printable ASCII";
        let text = text.trim();
        let is_path = text.starts_with('/') && !text.starts_with("//");
        let url =
            http_url::parse(&if is_path { format!("http://site{text}") } else { text.to_owned() });
        let is_plain = text.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'\\');
        let url = url.filter(|_| is_plain);
        let target = url.ok_or(REMEDY)?.path().to_owned();
        let request = Incoming { target, ..Default::default() };
        let path =
            Box::new(request).validate(ValidationSettings::default()).map_err(|_| REMEDY)?.path;
        Ok(Self { text: text.to_owned(), path })
    }
}

#[derive(Clone, Copy, Default, Deserialize, JsonSchema, PartialEq, Eq)]
#[serde(rename_all = "snake_case")]
pub enum AuthMethod {
    #[default]
    ClientSecretBasic,
    ClientSecretPost,
    ClientSecretJwt,
    PrivateKeyJwt,
}
