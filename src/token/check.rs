//! How the verification of one token went, for a replay.

use super::verifier::{Header, MAX_TOKEN_BYTES, Rejection, Verifier};
use super::{Identity, parse_algorithm};
use crate::base::jose::Compact;
use crate::base::secret::Secret;
use crate::model::recording::{self, Signature};
use crate::model::refusal::Reason;
use std::sync::Arc;

/// Cheap to make, since the token is decoded only on demand.
pub struct TokenCheck {
    pub text: Secret,
    pub issuer: Option<Arc<str>>,
    pub signature: Signature,
    pub passed_review: Option<bool>,
}

impl TokenCheck {
    pub fn new(
        verifier: &Verifier,
        token: &str,
        outcome: &Result<Arc<Identity>, Rejection>,
    ) -> Self {
        let (issuer, signature) = match outcome {
            Ok(identity) => (identity.issuer.clone(), Signature::Good),
            Err(Rejection { issuer, refusal }) => (
                issuer.clone(),
                match refusal.reason {
                    Reason::Kid => Signature::Bad,
                    // These are checked after the signature.
                    Reason::Audience
                    | Reason::Expired
                    | Reason::Revoked
                    | Reason::NotYetValid
                    | Reason::IssuedInFuture => Signature::Good,
                    _ => Signature::Unchecked,
                },
            ),
        };
        let passed_review = match outcome {
            Ok(_) => verifier.reviewer_of(issuer.as_deref()).map(|_| true),
            Err(rejection) => (rejection.refusal.reason == Reason::Revoked).then_some(false),
        };
        Self { text: Secret::new(token), issuer, signature, passed_review }
    }

    /// The token without its signature. Empty unless it is proved to be a JWT, since any part of
    /// another kind of token may be a secret.
    pub fn message(&self) -> &str {
        let parts = self.text.expose().rsplit_once('.');
        parts.filter(|_| self.signature == Signature::Good).map_or("", |(message, _)| message)
    }

    pub fn recorded(&self) -> recording::Token {
        let Self { text, issuer, signature, passed_review } = self;
        let parts =
            Compact::split(text.expose()).filter(|_| text.expose().len() <= MAX_TOKEN_BYTES);
        let header = parts.and_then(|parts| parts.decode_header::<Header>());
        let header = header.filter(|header| header.crit.is_none());
        let mut claims = parts.and_then(|parts| parts.decode_claims()).unwrap_or_default();
        claims.retain(|name, _| *signature == Signature::Good || name == "iss");
        let algorithm = header.map(|it| it.alg).filter(|name| parse_algorithm(name).is_some());
        recording::Token {
            passed_review: *passed_review,
            text: Some(text.clone()),
            algorithm: algorithm.unwrap_or_default(),
            issuer: issuer.clone(),
            signature: *signature,
            claims,
        }
    }

    /// Like [`Self::recorded`], for a token of which only the [`Self::message`] was kept.
    pub fn without_signature(
        message: &str,
        issuer: Option<&str>,
        signature: Signature,
        passed_review: Option<bool>,
    ) -> recording::Token {
        let (text, issuer) = (Secret::new(format!("{message}.")), issuer.map(Arc::from));
        recording::Token {
            text: None,
            ..Self { text, issuer, signature, passed_review }.recorded()
        }
    }
}
