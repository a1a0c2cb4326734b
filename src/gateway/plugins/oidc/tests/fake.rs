//! Fakes of hosted OpenID providers, each with the real one's quirks and strictness.

use super::*;
use crate::token::tests::signer::encode;
use aws_lc_rs::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
use std::collections::BTreeSet;

pub const TENANT: &str = "11111111-2222-3333-4444-555555555555";
pub const ANY_TENANT: &str = "https://login.microsoftonline.com/{tenantid}/v2.0";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Entra,
    B2c,
    Adfs,
    Okta,
    Cognito,
    Google,
    Keycloak,
}

pub struct Fake {
    pub kind: Kind,
    /// The issuer in the discovery document.
    pub issuer: String,
    /// Overrides for the claims of each ID token.
    pub claims: Json,
    /// The client's certificate, as DER.
    pub certificate: Vec<u8>,
    /// The parameters of the last authorization request.
    asked: BTreeMap<String, String>,
    assertions: BTreeSet<String>,
    pub refreshes: usize,
    pub revoked: Vec<String>,
}

fn refuse(error: &str) -> (u16, Json) {
    (400, json!({"error": error}))
}

impl Fake {
    pub fn new(kind: Kind) -> Self {
        let issuer = match kind {
            Kind::Entra => &ANY_TENANT.replace("{tenantid}", TENANT),
            Kind::B2c => &format!("https://acme.b2clogin.com/{TENANT}/v2.0/"),
            Kind::Adfs => "https://fs.example.com/adfs",
            Kind::Okta => "https://acme.okta.com",
            Kind::Cognito => "https://cognito-idp.eu-west-1.amazonaws.com/eu-west-1_EXAMPLE",
            Kind::Google => "https://accounts.google.com",
            Kind::Keycloak => "https://keycloak.example.com/realms/acme",
        };
        let (issuer, claims) = (issuer.to_owned(), json!({}));
        let (certificate, asked, assertions, refreshes, revoked) = Default::default();
        Self { kind, issuer, claims, certificate, asked, assertions, refreshes, revoked }
    }

    fn has_scope(&self, scope: &str) -> bool {
        self.asked["scope"].split(' ').any(|one| one == scope)
    }

    /// Handles an authorization request, and returns the callback's query.
    pub fn authorize(&mut self, asked: BTreeMap<String, String>) -> String {
        self.asked = asked;
        let outcome = match self.kind {
            Kind::Google if self.has_scope("offline_access") => panic!("Google shows its own page"),
            Kind::Cognito if self.has_scope("offline_access") => {
                "error=invalid_request&error_description=invalid_scope"
            }
            Kind::Google => "code=c&iss=https://accounts.google.com",
            _ => "code=c",
        };
        format!("{outcome}&state={}", self.asked["state"])
    }

    /// Whether the provider accepts these logout parameters.
    pub fn takes_logout(&self, given: &BTreeMap<String, String>) -> bool {
        let is_back = |name| given.get(name).is_some_and(|url| url.ends_with("/goodbye"));
        match self.kind {
            Kind::Cognito => given.contains_key("client_id") && is_back("logout_uri"),
            Kind::Okta => {
                given.contains_key("id_token_hint") && is_back("post_logout_redirect_uri")
            }
            _ => is_back("post_logout_redirect_uri"),
        }
    }

    pub fn answer(&mut self, call: &HttpCall, now: u64) -> (u16, Json) {
        let form: BTreeMap<_, _> = url::form_urlencoded::parse(&call.body).into_owned().collect();
        if form.get("client_assertion").is_some_and(|jwt| !self.takes_assertion(jwt, &call.url)) {
            return (401, json!({"error": "invalid_client"}));
        }
        match call.url.path() {
            "/token" => self.token(&form, now),
            "/revoke" => (200, json!(self.revoked.push(form["token"].clone()))),
            "/userinfo" if call.headers["authorization"].ends_with("without-openid") => {
                (403, json!({"error": "insufficient_scope"}))
            }
            "/userinfo" => (200, json!({"sub": "user"})),
            _ => {
                let document = json!({
                    "issuer": self.issuer, "authorization_endpoint": "/authorize", "token_endpoint": "/token",
                    "userinfo_endpoint": (self.kind != Kind::B2c).then_some("/userinfo"),
                    "end_session_endpoint": (self.kind != Kind::Google).then_some("/end"),
                    "revocation_endpoint": "/revoke",
                });
                (200, document)
            }
        }
    }

    fn takes_assertion(&mut self, jwt: &str, endpoint: &url::Url) -> bool {
        let header: Json = crate::base::jose::Compact::split(jwt).unwrap().decode_header().unwrap();
        let claims = crate::base::jose::unverified_claims(jwt).unwrap();
        let is_for_endpoint = claims["aud"] == endpoint.as_str();
        let fits = match self.kind {
            Kind::Entra => {
                is_for_endpoint
                    && header["x5t"] == encode(digest(&SHA1_FOR_LEGACY_USE_ONLY, &self.certificate))
            }
            Kind::Keycloak => {
                claims["aud"] == self.issuer || (is_for_endpoint && endpoint.path() != "/revoke")
            }
            _ => is_for_endpoint,
        };
        self.assertions.insert(claims["jti"].to_string()) && fits
    }

    fn token(&mut self, form: &BTreeMap<String, String>, now: u64) -> (u16, Json) {
        let mut claims = json!({
            "iss": self.issuer, "aud": "site", "sub": "user", "iat": now, "exp": now + 3600,
            "nonce": self.asked["nonce"],
        });
        let is_refresh = form["grant_type"] == "refresh_token";
        let mut reply =
            json!({"access_token": "access", "expires_in": 3600, "scope": self.asked["scope"]});
        let mut is_offline = true;
        match self.kind {
            Kind::Entra => {
                let tenant = self.issuer.replace("{tenantid}", TENANT);
                claims = changed(claims, &json!({"iss": tenant, "tid": TENANT, "iat": now - 300}));
                reply["scope"] = self.asked["scope"].replace(" offline_access", "").into();
                is_offline = self.has_scope("offline_access");
            }
            Kind::B2c => {
                reply = json!({"id_token_expires_in": 3600, "scope": "offline_access openid"})
            }
            Kind::Adfs
                if is_refresh && !form.get("scope").is_some_and(|it| it.contains("openid")) =>
            {
                reply["access_token"] = "without-openid".into();
            }
            Kind::Cognito => drop(reply.as_object_mut().unwrap().remove("scope")),
            Kind::Google => {
                // Google spells its issuer both ways.
                let issuer =
                    if is_refresh { "https://accounts.google.com" } else { "accounts.google.com" };
                claims = changed(claims, &json!({"iss": issuer, "hd": "example.com"}));
                let long = "https://www.googleapis.com/auth/userinfo";
                reply["scope"] = format!("{long}.email openid {long}.profile").into();
                let has = |name, text| self.asked.get(name).is_some_and(|given| given == text);
                is_offline = has("access_type", "offline") && has("prompt", "consent");
            }
            Kind::Okta => is_offline = self.has_scope("offline_access"),
            Kind::Adfs | Kind::Keycloak => {}
        }
        if is_refresh && self.kind == Kind::Cognito && form.contains_key("scope") {
            // Cognito's documents list no `scope` for a refresh.
            return refuse("invalid_request");
        }
        self.refreshes += usize::from(is_refresh);
        reply["id_token"] = signed(&changed(claims, &self.claims)).into();
        reply["refresh_token"] = json!(is_offline.then_some("refresh"));
        (200, reply)
    }
}
