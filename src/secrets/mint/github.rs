//! Mints a GitHub App's JWTs and installation tokens.

use super::function::{Mint, Minted};
use super::options::{self, Id};
use crate::base::diagnostic::suggest;
use crate::base::expiry;
use crate::base::format::json;
use crate::base::format::time::since_1970;
use crate::base::jose::key_pair::KeyPair;
use crate::base::jose::{Algorithm, Signer};
use crate::clients::Clients;
use crate::clients::http::HttpCall;
use crate::clients::service::{self, ServiceError, env_var, join_url};
use serde::Deserialize;
use serde_json::{Map, Value, json};
use std::time::{Duration, SystemTime};

/// GitHub refuses a JWT that, by its clock, expires over ten minutes ahead or is issued in the
/// future.
const JWT_SECONDS: u64 = 600;
const CLOCK_DRIFT_SECONDS: u64 = 60;
const TOKEN_LIFETIME: Duration = Duration::from_hours(1);
const BODY_FIELDS: [&str; 3] = ["permissions", "repositories", "repository_ids"];
/// The app permissions that we know of. GitHub adds new ones over time.
const PERMISSIONS: &str = "actions actions_variables administration attestations checks codespaces \
    contents dependabot_secrets deployments discussions environments issues members merge_queues \
    metadata organization_administration organization_announcement_banners \
    organization_custom_org_roles organization_custom_properties organization_custom_roles \
    organization_events organization_hooks organization_packages \
    organization_personal_access_token_requests organization_personal_access_tokens \
    organization_plan organization_projects organization_secrets organization_self_hosted_runners \
    organization_user_blocking packages pages pull_requests repository_custom_properties \
    repository_hooks repository_projects secret_scanning_alerts secrets security_events single_file \
    statuses team_discussions vulnerability_alerts workflows";

#[derive(Deserialize)]
pub struct AppJwt {
    app_id: Id,
    private_key: String,
}

impl AppJwt {
    fn sign(&self) -> Result<String, ServiceError> {
        const BAD_KEY: &str = "`private_key` is not an RSA key of 2048 bits or more in PEM; use the file that GitHub gave";
        let pair = KeyPair::from_pem(&self.private_key).ok_or(BAD_KEY)?;
        let signer = Signer::with_key_pair(Algorithm::RS256, pair).ok_or(BAD_KEY)?;
        let now = since_1970(SystemTime::now()).as_secs();
        let issued = now.saturating_sub(CLOCK_DRIFT_SECONDS);
        let claims = json!({"iss": self.app_id.0, "iat": issued, "exp": issued + JWT_SECONDS});
        let header = json!({"alg": "RS256", "typ": "JWT"});
        Ok(signer.token(&header, &claims).ok_or(BAD_KEY)?)
    }
}

impl Mint for AppJwt {
    const NAME: &str = "github_app_jwt";
    const RESTRICTIONS: &[&str] = &[];

    async fn mint(self, _: &Clients) -> Result<Minted, ServiceError> {
        let lifetime = Some(Duration::from_secs(JWT_SECONDS - CLOCK_DRIFT_SECONDS));
        Ok(Minted { value: self.sign()?.into(), lifetime })
    }
}

#[derive(Deserialize)]
pub struct InstallationToken {
    app_id: Id,
    private_key: String,
    installation_id: Id,
    #[serde(default)]
    body: Map<String, Value>,
}

/// Requires at least one known permission. If all were misspelt, GitHub could be left with none,
/// which means all. The other names may be newer than our list.
fn check_permissions(given: &Value) -> Result<(), ServiceError> {
    let is_level = |level: &Value| matches!(level.as_str(), Some("read" | "write" | "admin"));
    let given = given.as_object().filter(|given| given.values().all(is_level));
    let given =
        given.ok_or("`body.permissions` must be an object of `read`, `write` or `admin`")?;
    if PERMISSIONS.split(' ').any(|known| given.contains_key(known)) {
        return Ok(());
    }
    let first = given.keys().next().map_or("", String::as_str);
    let remedy = suggest(first, PERMISSIONS.split(' '), "check the spelling.");
    Err(ServiceError(format!(
        "`body.permissions` names no known permission; {remedy} Beside a new one, list `\"metadata\": \"read\"`"
    )))
}

impl Mint for InstallationToken {
    const NAME: &str = "github_app_installation_token";
    const RESTRICTIONS: &[&str] = &["body"];

    /// Rejects unknown `body` fields, which would restrict nothing.
    fn check(&self) -> Result<(), ServiceError> {
        self.body.iter().try_for_each(|(name, value)| match options::unknown(name, &BODY_FIELDS) {
            Some(remedy) => Err(ServiceError(format!("`body` has no field `{name}`; {remedy}"))),
            None if name == "permissions" => check_permissions(value),
            None if value.is_array() => Ok(()),
            None => Err(ServiceError(format!("`body.{name}` must be an array"))),
        })
    }

    async fn mint(self, _: &Clients) -> Result<Minted, ServiceError> {
        let Self { app_id, private_key, installation_id, body } = self;
        let base = env_var("GITHUB_API_URL").unwrap_or_else(|| "https://api.github.com".to_owned());
        let id = json::plain_text(&installation_id.0);
        let url = join_url(&base, ["app", "installations", &id, "access_tokens"])?;
        let call = HttpCall::new(http::Method::POST, url)
            .bearer(&AppJwt { app_id, private_key }.sign()?)
            .header("accept", "application/vnd.github+json")
            .json(&body.into())
            .idempotent();
        let reply: Value = service::ask("GitHub", &call).await?;
        let token = reply
            .get("token")
            .filter(|token| token.is_string())
            .ok_or("GitHub's reply has no `token`")?;
        let lifetime = expiry::time_left(&reply, SystemTime::now()).or(Some(TOKEN_LIFETIME));
        Ok(Minted { value: token.clone(), lifetime })
    }
}
