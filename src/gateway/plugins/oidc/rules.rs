//! A route's requirements on an authenticated caller: audience, scopes and `claim_schema`.

use super::client::Client;
use super::settings::Settings;
use super::vendor::has_scope;
use crate::base::telemetry::logs::clip;
use crate::gateway::chain::LoadContext;
use crate::gateway::platform::Claims;
use crate::model::refusal::{Reason, Refusal};
use http::StatusCode;
use jsonschema::{Draft, Validator};
use serde_json::Value;

pub struct Rules {
    realm: String,
    scopes: Vec<String>,
    schema: Option<Validator>,
    /// Whether `claim_schema` may constrain a session's userinfo.
    pub describes_userinfo: bool,
    audience_claim: String,
    requires_audience: bool,
    audience: Audience,
}

/// The audience that a bearer token must have.
enum Audience {
    /// This client id, checked only if the token names an audience or client. Many providers make
    /// an API the audience, and name the client in `azp` or `client_id`.
    Client(String),
    OneOf(Vec<String>),
    Any,
}

fn compile(schema: &Value) -> Result<Validator, String> {
    let options = jsonschema::options().should_validate_formats(true);
    let options =
        if schema.get("$schema").is_some() { options } else { options.with_draft(Draft::Draft7) };
    if !schema.is_object() {
        return Err("it is not a map".to_owned());
    }
    options.build(schema).map_err(|error| error.to_string())
}

/// Whether a session's schema mentions `user`, or has a keyword that could apply to it indirectly.
fn may_describe_user(mut schema: Value) -> bool {
    const WORDS: [&str; 7] = [
        "user",
        "additionalProperties",
        "patternProperties",
        "unevaluatedProperties",
        "propertyNames",
        "maxProperties",
        "$ref",
    ];
    if let Some(parts) = schema.get_mut("properties").and_then(Value::as_object_mut) {
        parts.retain(|name, _| !["id_token", "access_token"].contains(&name.as_str()));
    }
    let text = schema.to_string();
    WORDS.iter().any(|word| text.contains(&format!("\"{word}\"")))
}

/// The strings in a claim that is a string or an array of strings.
pub fn texts(claim: &Value) -> impl Iterator<Item = &str> {
    claim.as_array().into_iter().flatten().chain([claim]).filter_map(Value::as_str)
}

pub fn given<'a>(claims: &'a Claims, name: &str) -> Option<&'a Value> {
    claims.get(name).filter(|claim| !claim.is_null())
}

/// Whether a token-type claim starts with one of these lower-case prefixes, ignoring case.
pub fn is_marked(claims: &Claims, starts: &[&str]) -> bool {
    let marks = ["token_type", "token_use", "typ"].into_iter();
    let mut marks = marks.filter_map(|name| Some(claims.get(name)?.as_str()?.to_lowercase()));
    marks.any(|mark| starts.iter().any(|start| mark.starts_with(start)))
}

/// The token's scopes, joined by spaces. Microsoft and Okta call the claim `scp`.
pub fn scopes_in(claims: &Claims) -> Option<String> {
    let claim = claims.get("scope").or_else(|| claims.get("scp"))?;
    Some(texts(claim).collect::<Vec<_>>().join(" "))
}

fn forbidden(reason: Reason, error: &str, detail: &str) -> Refusal {
    let response =
        Refusal::custom(StatusCode::FORBIDDEN, reason, format!("openid-connect: {detail}"));
    response.json("error", error)
}

impl Rules {
    pub fn load(
        settings: &Settings,
        client: &Client,
        loading: &mut LoadContext<'_>,
    ) -> Option<Self> {
        let schema = loading.fragment.get("claim_schema").filter(|schema| !schema.is_null());
        let written = schema.map(|schema| schema.to_json());
        let schema = match written.as_ref().map(compile).transpose() {
            Ok(schema) => schema,
            Err(why) => {
                let message = format!("`claim_schema` is not a JSON Schema: {why}");
                return loading.fail(
                    "claim_schema",
                    message,
                    "correct it; a `$ref` must stay inside it",
                );
            }
        };
        let audience = &settings.claim_validator.audience;
        if audience.valid_audiences.as_ref().is_some_and(|listed| listed.0.is_empty()) {
            return loading.fail(
                "claim_validator",
                "`valid_audiences` is empty",
                "list one or more",
            );
        }
        let listed = audience.valid_audiences.iter().flat_map(|listed| listed.0.iter().cloned());
        let audiences: Vec<_> = listed
            .chain(audience.match_with_client_id.filter(|is_on| *is_on).map(|_| client.id.clone()))
            .collect();
        let scopes = settings.required_scopes.0.iter().flat_map(|text| text.split_whitespace());
        Some(Self {
            realm: settings.realm.as_ref().map_or("apisix", |realm| &realm.0.0).to_owned(),
            scopes: scopes.map(str::to_owned).collect(),
            schema,
            describes_userinfo: written.is_some_and(may_describe_user),
            audience_claim: audience.claim.clone().unwrap_or_else(|| "aud".to_owned()),
            requires_audience: audience.required || !audiences.is_empty(),
            audience: match audience.match_with_client_id {
                _ if !audiences.is_empty() => Audience::OneOf(audiences),
                Some(false) => Audience::Any,
                _ => Audience::Client(client.id.clone()),
            },
        })
    }

    /// Whether a token issued for any other client is accepted.
    pub fn takes_any_audience(&self) -> bool {
        matches!(self.audience, Audience::Any)
    }

    /// Whether a token must have one of the audiences that the settings list.
    pub fn names_audience(&self) -> bool {
        matches!(self.audience, Audience::OneOf(_))
    }

    /// Adds an accepted audience to claims that come from no token, unless they have one.
    pub fn complete(&self, claims: &mut Claims) {
        if let Audience::OneOf(audiences) = &self.audience
            && let Some(audience) = audiences.first()
        {
            claims.entry(&self.audience_claim).or_insert_with(|| audience.as_str().into());
        }
    }

    /// The 401 response for a request with no credential.
    pub fn unauthorized(&self, detail: &str) -> Refusal {
        Reason::Credential
            .custom(format!("openid-connect: {detail}"))
            .header("www-authenticate", format!("Bearer realm=\"{}\"", self.realm))
    }

    /// The 401 response for an invalid token. `description` goes unescaped into a quoted string, so
    /// it must never be a caller's text.
    pub fn invalid(
        &self,
        reason: Reason,
        description: &'static str,
        detail: Option<&str>,
    ) -> Refusal {
        let challenge = format!(
            "Bearer realm=\"{}\", error=\"invalid_token\", error_description=\"{description}\"",
            self.realm
        );
        let detail = detail.map(|detail| format!(": {detail}")).unwrap_or_default();
        let detail = format!("openid-connect: {description}{detail}");
        Refusal::custom(StatusCode::UNAUTHORIZED, reason, detail)
            .header("www-authenticate", challenge)
    }

    pub fn wrong_issuer(&self, detail: Option<&str>) -> Refusal {
        self.invalid(Reason::Issuer, "the token's issuer is not accepted", detail)
    }

    pub fn check_bearer(&self, claims: Claims) -> Result<(), Refusal> {
        if given(&claims, "cnf").is_some() || is_marked(&claims, &["dpop"]) {
            let remedy = "ezauthz cannot check `cnf`; have the provider issue plain bearer tokens for this API";
            return Err(self.invalid(Reason::Jwt, "the token is bound to a key", Some(remedy)));
        } else if is_marked(&claims, &["refresh", "offline"]) {
            let remedy = Some("send the access token");
            return Err(self.invalid(Reason::Jwt, "the token is a refresh token", remedy));
        }
        self.check_scopes(&scopes_in(&claims).unwrap_or_default())?;
        self.check_audience(&claims)?;
        self.check_schema(|| claims.into())
    }

    fn check_audience(&self, claims: &Claims) -> Result<(), Refusal> {
        let own = self.audience_claim.as_str();
        if self.requires_audience && given(claims, own).is_none() {
            let detail = format!("the token has no `{own}`");
            return Err(forbidden(
                Reason::Audience,
                "required audience claim not present",
                &detail,
            ));
        }
        let (names, accepted): (&[&str], &[String]) = match &self.audience {
            Audience::Client(id) => (&[own, "aud", "azp", "client_id"], std::slice::from_ref(id)),
            Audience::OneOf(audiences) => (&[own], audiences),
            Audience::Any => return Ok(()),
        };
        let named = || names.iter().filter_map(|name| given(claims, name));
        let is_ours = named().flat_map(texts).any(|name| accepted.iter().any(|ours| ours == name));
        named().next().filter(|_| !is_ours).map_or(Ok(()), |theirs| {
            let detail = format!(
                "the token is for {}; if that is this API, list it in `claim_validator.audience.valid_audiences`",
                clip(&theirs.to_string(), 200)
            );
            Err(forbidden(Reason::Audience, "mismatched audience", &detail))
        })
    }

    pub fn check_scopes(&self, granted: &str) -> Result<(), Refusal> {
        self.scopes.iter().find(|scope| !has_scope(granted, scope)).map_or(Ok(()), |missing| {
            let error = format!("required scopes {} not present", self.scopes.join(", "));
            Err(forbidden(Reason::Scope, &error, &format!("the scope `{missing}` is not granted")))
        })
    }

    /// Validates `claim_schema`. The error has paths but no values, since a session's document
    /// holds its access token.
    pub fn check_schema(&self, document: impl FnOnce() -> Value) -> Result<(), Refusal> {
        let Some(schema) = &self.schema else { return Ok(()) };
        schema.validate(&document()).map_err(|error| {
            let (path, rule) = (error.instance_path().as_str(), error.schema_path().as_str());
            let detail = format!("{:?} breaks `claim_schema` at {rule:?}", clip(path, 200));
            self.invalid(Reason::Claims, "the claims are not as required", Some(&detail))
        })
    }
}
