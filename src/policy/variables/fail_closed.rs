//! Fails closed: refuses a request if a claim, body or call that a negative test needs is missing.

use super::usage::Usage;
use crate::model::refusal::{Reason, Refusal};
use crate::model::request::Http;
use crate::rego::syntax::ast::Term;
use crate::rego::{Effects, Loc, Policy, Program, Value, value};
use crate::token::Identity;
use std::collections::BTreeSet;

/// What the terms in [`Usage::refusing`] depend on. If any of it is missing, they would fail open.
pub struct FailClosedChecks {
    pub calls: BTreeSet<Loc>,
    /// Every string literal in those terms, if they read any claim: a superset of those claims'
    /// names.
    words: BTreeSet<Value>,
    need_body: bool,
    /// The claim paths that any rule reads, since `else`, `default` or `every` can also turn a
    /// missing claim into an allow. An empty path means all claims.
    claim_paths: Vec<Vec<String>>,
    reads_userinfo_header: bool,
}

impl FailClosedChecks {
    pub fn new(policy: &Policy, Usage { refusing, reads, .. }: &Usage<'_>) -> Self {
        let is_body = |term: &&Term| {
            let path = [Some("request"), Some("body")];
            policy.input_keys(term).is_some_and(|keys| keys.take(2).map(Term::as_str).eq(path))
        };
        let is_claim = |term: &&Term| {
            let first = policy.input_keys(term).map(|mut keys| keys.next().and_then(Term::as_str));
            matches!(first, Some(None | Some("claims")))
        };
        let reads_claims = refusing.iter().any(is_claim);
        let constants = refusing.iter().filter(|_| reads_claims).filter_map(|term| term.as_const());
        let words = constants.flat_map(|constant| value::items(constant).chain([constant]));
        Self {
            claim_paths: reads.paths_below("claims"),
            reads_userinfo_header: reads.input(&["request", "headers", "x-userinfo"]),
            calls: refusing
                .iter()
                .filter(|term| term.is_secret_call())
                .map(|term| term.loc)
                .collect(),
            words: words.filter(|word| value::as_str(word).is_some()).cloned().collect(),
            need_body: refusing.iter().any(is_body),
        }
    }

    /// Refuses if the policy needs a claim that is pending from userinfo, or that the issuer left
    /// out. `_claim_names` lists omitted claims (OpenID Connect Core, 5.6.2); Entra uses it for
    /// `groups` when a user has many.
    pub fn check_claims(&self, identity: &Identity) -> Result<(), Refusal> {
        let claims = &identity.claims;
        if identity.awaits_userinfo
            && (self.reads_userinfo_header
                || self.claim_paths.iter().any(|path| identity.awaits_claim(path)))
        {
            identity.require_userinfo("the policy")?;
        }
        if self.words.is_empty() {
            return Ok(());
        }
        let listed = value::get(claims, "_claim_names").into_iter().flat_map(value::fields);
        // In a token that must fit in a URL, Entra signals omitted groups with `hasgroups` instead.
        let groups = value::get(claims, "hasgroups").map(|_| Value::from("groups"));
        let mut left_out = listed.map(|(name, _)| name).chain(&groups);
        let is_needed = |name: &&Value| {
            self.words.contains(name) && value::get(claims, (*name).clone()).is_none()
        };
        let Some(name) = left_out.find(is_needed) else { return Ok(()) };
        Err(Reason::Denied.because(REFUSED).detail(format!(
            "a `not` or `deny.request` needs the claim {}, which the issuer has left out of this token; have it send only what this application needs",
            value::text(name)
        )))
    }

    pub fn check_body(&self, http: &Http) -> Result<(), Refusal> {
        if self.need_body {
            let body = http.plain_body("a `not` or `deny.request` in the policy")?;
            std::str::from_utf8(&body)
                .map_err(|_| Reason::BadRequest.because("the request body is not UTF-8"))?;
        }
        Ok(())
    }

    /// Refuses if a call that a negative test depends on has failed. A denylist must not count as
    /// empty because its service is down.
    pub fn check_calls(&self, program: &Program, effects: &Effects) -> Result<(), Refusal> {
        let Some(call) = effects.unusable.intersection(&self.calls).next() else { return Ok(()) };
        let refusal =
            Reason::ServiceUnavailable.because("a service that the policy needs has failed");
        Err(refusal.detail(format!(
            "the call at {} failed, and a `not` or `deny.request` depends on it; to decide without it, give it `\"raise_error\": false`",
            program.location(*call)
        )))
    }
}

pub const REFUSED: &str = "the policy does not allow this request";
