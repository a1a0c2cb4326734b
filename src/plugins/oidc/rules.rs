//! What a route asks of a caller whom the provider has vouched for.

use super::client::{Claims, Client};
use super::settings::Settings;
use crate::plugins::Loading;
use crate::refusal::{Reason, Response};
use crate::telemetry::clip;
use http::StatusCode;
use jsonschema::{Draft, Validator};
use serde_json::Value;

pub struct Rules {
    realm: String,
    scopes: Vec<String>,
    schema: Option<Validator>,
    audience_claim: String,
    requires_audience: bool,
    /// Empty for any.
    audiences: Vec<String>,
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

/// The strings of a claim that is one, or an array of them.
pub fn texts(claim: &Value) -> impl Iterator<Item = &str> {
    claim.as_array().into_iter().flatten().chain([claim]).filter_map(Value::as_str)
}

/// Microsoft and Okta call the claim `scp`.
pub fn scopes_in(claims: &Claims) -> Option<String> {
    let claim = claims.get("scope").or_else(|| claims.get("scp"))?;
    Some(texts(claim).collect::<Vec<_>>().join(" "))
}

fn forbidden(reason: Reason, error: &str, detail: &str) -> Response {
    let response =
        Response::new(StatusCode::FORBIDDEN, reason, format!("openid-connect: {detail}"));
    response.json("error", error)
}

impl Rules {
    pub fn load(settings: &Settings, client: &Client, loading: &mut Loading<'_>) -> Option<Self> {
        let schema = loading.part.get("claim_schema").filter(|schema| !schema.is_null());
        let schema = match schema.map(|schema| compile(&schema.to_json())).transpose() {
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
        let audiences: Vec<_> =
            listed.chain(audience.match_with_client_id.then(|| client.id.clone())).collect();
        let scopes = settings.required_scopes.0.iter().flat_map(|text| text.split_whitespace());
        Some(Self {
            realm: settings.realm.as_ref().map_or("apisix", |realm| realm.0.text()).to_owned(),
            scopes: scopes.map(str::to_owned).collect(),
            schema,
            audience_claim: audience.claim.clone().unwrap_or_else(|| "aud".to_owned()),
            requires_audience: audience.required || !audiences.is_empty(),
            audiences,
        })
    }

    /// Whether a token that the provider made for any other client passes.
    pub fn takes_any_audience(&self) -> bool {
        self.audiences.is_empty()
    }

    /// Gives a described caller an audience that passes, unless it has one.
    pub fn complete(&self, claims: &mut Claims) {
        if let Some(audience) = self.audiences.first() {
            claims.entry(&self.audience_claim).or_insert_with(|| audience.as_str().into());
        }
    }

    /// For a request with no credential.
    pub fn unauthorized(&self, detail: &str) -> Response {
        let detail = format!("openid-connect: {detail}");
        Response::new(StatusCode::UNAUTHORIZED, Reason::Credential, detail)
            .header("www-authenticate", format!("Bearer realm=\"{}\"", self.realm))
    }

    /// `description` goes in a quoted string, so it is never a caller's text.
    pub fn invalid(
        &self,
        reason: Reason,
        description: &'static str,
        detail: Option<&str>,
    ) -> Response {
        let challenge = format!(
            "Bearer realm=\"{}\", error=\"invalid_token\", error_description=\"{description}\"",
            self.realm
        );
        let detail = detail.map(|detail| format!(": {detail}")).unwrap_or_default();
        Response::new(
            StatusCode::UNAUTHORIZED,
            reason,
            format!("openid-connect: {description}{detail}"),
        )
        .header("www-authenticate", challenge)
    }

    pub fn check_bearer(&self, claims: Claims) -> Result<(), Response> {
        self.check_scopes(&scopes_in(&claims).unwrap_or_default())?;
        match claims.get(&self.audience_claim).filter(|claim| !claim.is_null()) {
            None if self.requires_audience => {
                let detail = format!("the token has no `{}`", self.audience_claim);
                return Err(forbidden(
                    Reason::Audience,
                    "required audience claim not present",
                    &detail,
                ));
            }
            Some(claim)
                if !self.takes_any_audience()
                    && !texts(claim).any(|name| self.audiences.iter().any(|ours| ours == name)) =>
            {
                let detail = format!("the token's audience is {}", clip(&claim.to_string(), 200));
                return Err(forbidden(Reason::Audience, "mismatched audience", &detail));
            }
            _ => {}
        }
        self.check_schema(|| claims.into())
    }

    pub fn check_scopes(&self, granted: &str) -> Result<(), Response> {
        let is_granted = |scope: &&String| granted.split_whitespace().any(|one| one == *scope);
        self.scopes.iter().find(|scope| !is_granted(scope)).map_or(Ok(()), |missing| {
            let error = format!("required scopes {} not present", self.scopes.join(", "));
            Err(forbidden(Reason::Scope, &error, &format!("the scope `{missing}` is not granted")))
        })
    }

    /// The failure names places and no value: a session's document holds its access token.
    pub fn check_schema(&self, document: impl FnOnce() -> Value) -> Result<(), Response> {
        let Some(schema) = &self.schema else { return Ok(()) };
        schema.validate(&document()).map_err(|error| {
            let (place, rule) = (error.instance_path().as_str(), error.schema_path().as_str());
            let detail = format!("{:?} breaks `claim_schema` at {rule:?}", clip(place, 200));
            self.invalid(Reason::Claims, "the claims are not as required", Some(&detail))
        })
    }
}
