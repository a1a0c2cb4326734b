//! The replay platform: answers from the recording, and marks the replay inconclusive where the
//! recording has no answer.

use super::callers;
use crate::base::digest::Digest;
use crate::base::redact::OMITTED_TOKEN;
use crate::base::secret::Secret;
use crate::clients::http::{FetchError, HttpCall, HttpReply};
use crate::clients::service::ServiceError;
use crate::gateway::platform::{
    AuthFailure, Authenticated, CredentialCheck, LoginCheck, LoginOutcome, Offline, Platform,
    Userinfo,
};
use crate::limits::{CountRequest, CounterStore, Lease, Memory, StoreError, Verdict};
use crate::model::decision::Record;
use crate::model::recording::{self, Recording, Signature};
use crate::model::refusal::{Reason, Refusal};
use crate::model::replay_gaps::{self, mark_inconclusive};
use crate::model::slot::SlotRequest;
use crate::policy::host::HostCalls;
use crate::policy::variables::{Granted, Listing, LoadError, Source, Variable, VariablePolicy};
use crate::rego::{Reads, Value};
use crate::secrets::mint::MintRequest;
use crate::secrets::mint::totp::Guesses;
use crate::token::{Identity, Rejection, Verifier};
use futures_util::future::BoxFuture;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

const CALLS_OUT: &str = "the candidate needs the answer of another service";
const UNVERIFIED: &str = "the live configuration did not verify the token";

pub struct ReplayPlatform<'a> {
    pub now: SystemTime,
    pub recording: &'a Recording,
    /// The live decision's grants, by name.
    pub granted: &'a BTreeMap<Arc<str>, String>,
    pub counters: &'a Memory,
    pub guesses: &'a Guesses,
}

impl ReplayPlatform<'_> {
    fn limit(&self, fingerprint: Digest) -> Option<&Option<Vec<bool>>> {
        self.recording
            .limits
            .iter()
            .find_map(|(known, admits)| (*known == fingerprint).then_some(admits))
    }
}

#[async_trait::async_trait]
impl Platform for ReplayPlatform<'_> {
    fn now(&self) -> SystemTime {
        self.now
    }

    fn check_credential(&self, check: &CredentialCheck<'_>) -> Result<Authenticated, AuthFailure> {
        callers::replay_credential(self.recording, check, self.now).map(Authenticated::ByCredential)
    }

    async fn check_login(
        &self,
        check: &LoginCheck<'_>,
        _: BoxFuture<'_, Result<LoginOutcome, Refusal>>,
    ) -> Result<LoginOutcome, Refusal> {
        callers::replay_login(self.recording, check)
    }

    async fn userinfo(
        &self,
        _: BoxFuture<'_, Result<Userinfo, Refusal>>,
    ) -> Result<Userinfo, Refusal> {
        Ok(callers::replay_userinfo(self.recording))
    }

    fn depends_on(&self, text: &str) {
        replay_gaps::mark_if_redacted(text);
    }

    fn depends_on_input(&self, input: &Value, reads: &Reads) {
        recording::mark_if_input_redacted(input, reads.input_paths());
    }

    fn recorded_grants(&self) -> BTreeSet<&str> {
        self.granted.keys().map(|name| &**name).collect()
    }

    fn on_grant(&self, policy: &VariablePolicy, granted: &Granted, record: &mut Record) {
        record.offered = policy.offered(granted);
    }

    async fn identify(&self, verifier: &Verifier, text: &str) -> Result<Arc<Identity>, Rejection> {
        let is_it = |token: &&recording::Token| {
            token.text.as_ref().map_or(OMITTED_TOKEN, |it| it.expose()) == text
        };
        let Some(token) = self.recording.token.as_ref().filter(is_it) else {
            replay_gaps::mark_if_redacted(text);
            return verifier
                .inspect(text, self.now)
                .await
                .inspect(|_| mark_inconclusive(UNVERIFIED));
        };
        if token.signature == Signature::Bad {
            return Err(Reason::Kid.because("the token's signature is not valid").into());
        }
        let outcome = verifier.inspect_recorded(token, self.now).await;
        let is_foreign = |rejection: &Rejection| {
            [Reason::Jwt, Reason::Issuer].contains(&rejection.refusal.reason)
        };
        if token.signature == Signature::Unchecked && !outcome.as_ref().is_err_and(is_foreign) {
            mark_inconclusive(UNVERIFIED);
        }
        let identity = outcome?;
        match verifier.reviewer_of(identity.issuer.as_deref()).map(|_| token.passed_review) {
            Some(Some(false)) => return Err(crate::token::revoked().into()),
            Some(None) => mark_inconclusive(CALLS_OUT),
            None | Some(Some(true)) => {}
        }
        Ok(identity)
    }

    async fn load(&self, variables: &[(&Variable, &Source)]) -> Vec<Result<Secret, LoadError>> {
        replay_gaps::settle_grants();
        let stand_in = |(variable, source): &(&Variable, &Source)| match source {
            Source::Literal(value) => Ok(value.clone()),
            _ => {
                mark_inconclusive(CALLS_OUT);
                Ok(Offline::stand_in(variable))
            }
        };
        variables.iter().map(stand_in).collect()
    }

    async fn list(&self, listing: &Listing<'_>) -> Result<Vec<String>, LoadError> {
        let key = Digest::of_texts(&[&listing.key()]);
        let Some((_, found)) = self.recording.listings.iter().find(|(known, _)| *known == key)
        else {
            mark_inconclusive("the candidate lists members that the live decision did not");
            return Ok(Vec::new());
        };
        found.clone().ok_or_else(|| LoadError::new("its provider failed"))
    }

    async fn count(
        &self,
        _: &CounterStore,
        request: &CountRequest,
    ) -> Result<Vec<Verdict>, StoreError> {
        let verdict =
            |admits: &bool| Verdict { admits: *admits, remaining: 0, time: Duration::ZERO };
        match self.limit(request.fingerprint()) {
            Some(Some(admits)) => Ok(admits.iter().map(verdict).collect()),
            Some(None) => Err(StoreError("its store failed".to_owned())),
            None => Ok(self.counters.count(request, || self.now)),
        }
    }

    async fn take_slots(&self, slot_request: &SlotRequest) -> Result<Lease, Refusal> {
        let recorded = self.limit(slot_request.fingerprint());
        if recorded.is_some_and(|admits| admits.as_deref() != Some(&[true])) {
            return Err(Reason::Limited.custom("limit-conn"));
        }
        Ok(Lease::default())
    }
}

#[async_trait::async_trait]
impl HostCalls for ReplayPlatform<'_> {
    async fn send(&self, call: &HttpCall) -> Result<HttpReply, FetchError> {
        let key = call.key();
        let known = self.recording.replies.iter().find(|(known, _)| *known == key);
        known.map_or_else(|| Err(unknown()), |(_, reply)| reply.clone())
    }

    async fn look_up(&self, _: &str) -> Result<Vec<IpAddr>, FetchError> {
        Err(unknown())
    }

    async fn mint(&self, request: MintRequest) -> Result<Arc<serde_json::Value>, ServiceError> {
        mark_inconclusive(CALLS_OUT);
        Ok(Arc::new((request.function.stand_in)()))
    }

    fn environment(&self) -> Vec<(String, String)> {
        mark_inconclusive("the candidate reads the server's environment");
        Vec::new()
    }

    /// A separate counter, so that wrong one-time codes in a replay do not count against the live
    /// caller.
    fn guesses(&self) -> &Guesses {
        self.guesses
    }
}

fn unknown() -> FetchError {
    mark_inconclusive(CALLS_OUT);
    FetchError::Transport("a replay makes no call".to_owned())
}
