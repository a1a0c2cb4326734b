//! `/revocations`: cuts a caller off, lists who is cut off, and lets one back in.

use super::node::Node;
use crate::base::diagnostic::suggest_one_of;
use crate::base::format::time::Timestamp;
use crate::base::jose::unverified_claims;
use crate::config::{KeyRole, Snapshot, revocations};
use crate::control::writer::{AdminError, View};
use crate::model::revocations::{Revocation, Target};
use crate::server::admin::bodies;
use crate::server::admin::request::{AdminRequest, AdminResponse, AdminResult, not_found};
use crate::store::{Change, Collection};
use crate::token::{CERTIFICATE_ISSUER, provider_name};
use serde::{Deserialize, Serialize};
use std::time::{Duration, SystemTime};

const MAX_REVOCATIONS: usize = 10_000;
const MAX_TEXT_BYTES: usize = 2048;
const LONGEST: Duration = Duration::from_hours(10 * 366 * 24);
/// The most expired revocations that one write deletes.
const MAX_SWEPT: usize = 64;

#[derive(Default, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct NewRevocation {
    pub issuer: Option<String>,
    pub subject: Option<String>,
    pub jti: Option<String>,
    /// A time such as `90m` or `7d`.
    #[serde(rename = "for")]
    pub duration: Option<String>,
    pub note: Option<String>,
}

#[derive(Deserialize, Serialize)]
pub struct ListedRevocation {
    pub id: String,
    #[serde(flatten)]
    pub revocation: Revocation,
}

#[derive(Deserialize, Serialize)]
pub struct Listed {
    /// Those in force, oldest first.
    pub revocations: Vec<ListedRevocation>,
}

#[derive(Deserialize, Serialize)]
pub struct Revoked {
    #[serde(flatten)]
    pub listed: ListedRevocation,
    /// What suggests that it may not hit the caller that was meant.
    pub warnings: Vec<String>,
}

impl From<Revocation> for ListedRevocation {
    fn from(revocation: Revocation) -> Self {
        Self { id: revocation.id(), revocation }
    }
}

pub fn list(request: &AdminRequest) -> AdminResult {
    let now = SystemTime::now();
    let in_force = request.view.compiled.revocations.iter().filter(|one| one.holds_at(now));
    let mut revocations: Vec<ListedRevocation> = in_force.cloned().map(Into::into).collect();
    revocations.sort_by_cached_key(|one| (one.revocation.since, one.id.clone()));
    AdminResponse::ok(&Listed { revocations })
}

pub async fn add(request: AdminRequest, node: Node) -> AdminResult {
    request.require(KeyRole::Operator, "revoke; use `admin.operator_key`")?;
    let new = NewRevocation::deserialize(bodies::parse(&request.body)?).map_err(|_| {
        AdminError::bad(
            "send `issuer`, and `subject` or `jti`, and optionally `for` and `note`, as strings",
        )
    })?;
    let (snapshot, mut warnings) = (node.snapshot(), Vec::new());
    let revocation = new.check(request.role, &snapshot, &mut warnings).map_err(AdminError::bad)?;
    let planned = revocation.clone();
    request.write(move |view| changes(view, &planned)).await?;
    log(&request, &revocation, "revoked a caller");
    request
        .read(move |_| {
            if let Target::Subject(subject) = &revocation.target
                && !node.audit().history.has_subject(subject)
            {
                warnings.push(
                    "this node has no recent decision for that subject, which must match exactly"
                        .to_owned(),
                );
            }
            AdminResponse::ok(&Revoked { listed: revocation.into(), warnings })
        })
        .await
}

fn changes(view: &View, new: &Revocation) -> Result<Vec<Change>, AdminError> {
    let key = Collection::Revocations.key(new.id());
    let (in_force, expired): (Vec<_>, Vec<_>) =
        view.compiled.revocations.iter().partition(|one| one.holds_at(new.since.0));
    if in_force.len() >= MAX_REVOCATIONS && !view.stored.entries.contains_key(&key) {
        return Err(AdminError::bad(format!(
            "{MAX_REVOCATIONS} revocations are in force; lift some, or refuse the callers with `deny.request`"
        )));
    }
    let expired = expired.iter().map(|one| Collection::Revocations.key(one.id()));
    let swept = expired.filter(|other| *other != key).take(MAX_SWEPT).map(|other| (other, None));
    let put = (key.clone(), Some(serde_json::json!(new).to_string().into()));
    Ok([put].into_iter().chain(swept).collect())
}

pub async fn lift(request: AdminRequest, id: &str) -> AdminResult {
    request.require(KeyRole::Operator, "lift a revocation; use `admin.operator_key`")?;
    let key = Collection::Revocations.key(id);
    let planned = key.clone();
    let written = request.write(move |view| {
        let is_there = view.stored.entries.contains_key(&planned);
        let changes = is_there.then(|| vec![(planned.clone(), None)]);
        changes.ok_or_else(|| not_found("there is no revocation with this id"))
    });
    let before = written.await?.before;
    // A damaged one is deleted too, and has only its id to show.
    match before.entries.get(&key).and_then(|entry| revocations::parse(id, &entry.json)) {
        Some(lifted) => {
            log(&request, &lifted, "lifted a revocation");
            AdminResponse::ok(&ListedRevocation::from(lifted))
        }
        None => AdminResponse::ok(&serde_json::json!({"id": id})),
    }
}

/// A `jti` is not logged, since some issuers use an opaque token itself as its `jti`.
fn log(request: &AdminRequest, revocation: &Revocation, message: &str) {
    let subject = if let Target::Subject(it) = &revocation.target { Some(it) } else { None };
    tracing::info!(
        request_id = request.id.as_str(),
        role = request.role.name(),
        id = revocation.id(),
        issuer = revocation.issuer,
        subject,
        until = revocation.until.map(tracing::field::display),
        note = revocation.note,
        "{message}"
    );
}

impl NewRevocation {
    /// The error has the cause and the remedy.
    fn check(
        self,
        role: KeyRole,
        snapshot: &Snapshot,
        warnings: &mut Vec<String>,
    ) -> Result<Revocation, String> {
        let Self { issuer, subject, jti, duration, note } = self;
        let texts = [&issuer, &subject, &jti];
        if texts.into_iter().flatten().any(|text| text.trim().is_empty()) {
            return Err("the issuer, subject or `jti` is empty".to_owned());
        } else if texts.into_iter().chain([&note]).flatten().any(|it| it.len() > MAX_TEXT_BYTES) {
            return Err(format!("each text may be {MAX_TEXT_BYTES} bytes at most"));
        }
        let words =
            texts.into_iter().chain([&note]).flatten().flat_map(|it| it.split([' ', '=', '"']));
        if words.map(str::trim).any(|word| unverified_claims(word).is_some()) {
            return Err("that is a whole token, which must not be stored; give its `jti`, or use `ezauthz revoke --token-file`".to_owned());
        }
        let target = match (subject, jti) {
            (Some(subject), None) if issuer.is_some() => Target::Subject(subject),
            (Some(_), None) => return Err("a subject needs its issuer; name that too".to_owned()),
            (None, Some(jti)) => Target::Jti(jti),
            _ => return Err("name either a subject or a `jti`".to_owned()),
        };
        let duration = duration.map(|text| {
            let parsed = humantime::parse_duration(&text).ok();
            parsed.filter(|time| (Duration::from_secs(1)..=LONGEST).contains(time)).ok_or(
                "`for` is not valid; write a time from 1s to 10 years, such as `90m` or `7d`",
            )
        });
        let issuer = issuer.map(|given| resolve_issuer(given.trim(), snapshot, warnings));
        let (issuer, issuer_url) = issuer.transpose()?.unzip();
        let since = Timestamp::now();
        Ok(Revocation {
            issuer,
            issuer_url: issuer_url.flatten(),
            target,
            since,
            until: duration.transpose()?.map(|duration| Timestamp(since.0 + duration)),
            role: role.name().to_owned(),
            note,
        })
    }
}

/// The issuer's name in the log, and its URL. A name that means nothing is refused, since that
/// revocation would seem to work and stop nobody.
fn resolve_issuer(
    given: &str,
    snapshot: &Snapshot,
    warnings: &mut Vec<String>,
) -> Result<(String, Option<String>), String> {
    let (issuers, url) =
        (snapshot.verifier.issuers(), given.strip_prefix("oidc:").unwrap_or(given));
    let by_name = issuers.iter().find(|issuer| *issuer.name == *given);
    if let Some(issuer) = by_name.or_else(|| issuers.iter().find(|issuer| issuer.has_url(url))) {
        return Ok((issuer.name.to_string(), Some(issuer.current_url())));
    } else if given.trim_end_matches(':') == CERTIFICATE_ISSUER.trim_end_matches(':') {
        return Ok((CERTIFICATE_ISSUER.to_owned(), None));
    }
    let name = provider_name(url.trim_end_matches('/'));
    let of_providers = snapshot.router.providers().map(|it| provider_name(&it.stand_in().issuer));
    let mut known: Vec<String> = of_providers.collect();
    // A provider's `iss` may differ from its address, so the log's own spelling is always taken.
    let is_known = known.contains(&name);
    if is_known || given.starts_with("oidc:") {
        if !is_known {
            warnings.push(format!("no `discovery` is at {url}, so check that it is the `iss`"));
        }
        return Ok((name, Some(url.to_owned())));
    }
    known.extend(issuers.iter().map(|issuer| issuer.name.to_string()));
    known.push(CERTIFICATE_ISSUER.to_owned());
    known.sort();
    known.dedup();
    let remedy = suggest_one_of(given, &known.iter().map(String::as_str).collect::<Vec<_>>());
    Err(format!("there is no issuer `{given}`; {remedy}"))
}
