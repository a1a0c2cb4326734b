//! The offline platform, for `explain` and for tests.

use super::{
    AuthFailure, Authenticated, Claims, CredentialCheck, LoginCheck, LoginOutcome, Platform,
};
use crate::base::redact::Mask;
use crate::base::redact::detect::secrets_in_url;
use crate::base::secret::Secret;
use crate::clients::http::{FetchError, HttpCall, HttpReply};
use crate::clients::service::ServiceError;
use crate::limits::{CountRequest, CounterStore, Memory, StoreError, Verdict};
use crate::model::refusal::Refusal;
use crate::policy::host::HostCalls;
use crate::policy::variables::{Form, Listing, LoadError, Source, Variable, not_blank};
use crate::secrets::mint::MintRequest;
use crate::secrets::mint::totp::Guesses;
use crate::token::{Identity, Rejection, Verifier};
use futures_util::future::BoxFuture;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::SystemTime;

/// A platform of stubs, which loads no secret, checks no signature and makes no call.
#[derive(Clone)]
pub struct Offline {
    pub now: SystemTime,
    /// Stub values by variable name. `None` simulates a failing provider. An unlisted variable gets
    /// the placeholder `<name>`. A listing of a family finds the members that are named here.
    pub values: BTreeMap<String, Option<String>>,
    pub replies: Vec<StubReply>,
    /// Accept a token's claims without validation, as ezoidc's `test variables` does.
    pub trusting: bool,
    /// Stub results by minting function. Null simulates a failure. An unlisted function returns
    /// placeholders.
    pub minted: serde_json::Map<String, serde_json::Value>,
    /// The caller's token, wherever a route looks for one and the request has none.
    pub token: Option<String>,
    /// The caller's claims, whichever login provider a route uses.
    pub claims: Option<Claims>,
    /// The caller's consumer, whichever credential a route asks for.
    pub consumer: Option<String>,
    /// In-memory counters that replace every limit's store.
    pub counters: Arc<Memory>,
    pub guesses: Arc<Guesses>,
}

#[derive(Clone)]
pub struct StubReply {
    /// `None` matches any method.
    pub method: Option<String>,
    pub url: url::Url,
    pub reply: HttpReply,
}

impl Offline {
    /// The placeholder for a variable that is not loaded: `<name>`, in the form that its `as` needs.
    pub fn stand_in(variable: &Variable) -> Secret {
        let name = format!("<{}>", variable.name);
        Secret::new(match variable.form {
            Form::AwsSigV4 => {
                serde_json::json!({"AccessKeyId": "<AccessKeyId>", "SecretAccessKey": name})
                    .to_string()
            }
            _ => name,
        })
    }

    pub fn at(now: SystemTime) -> Self {
        Self {
            now,
            values: BTreeMap::new(),
            replies: Vec::new(),
            trusting: false,
            minted: serde_json::Map::new(),
            token: None,
            claims: None,
            consumer: None,
            counters: Arc::default(),
            guesses: Arc::default(),
        }
    }
}

#[async_trait::async_trait]
impl Platform for Offline {
    fn now(&self) -> SystemTime {
        self.now
    }

    fn identify_caller<'a>(
        &'a self,
        verifier: &'a Verifier,
        token: Option<&'a str>,
    ) -> Option<BoxFuture<'a, Result<Arc<Identity>, Rejection>>> {
        Some(self.identify(verifier, token.or(self.token.as_deref())?))
    }

    fn check_credential(&self, check: &CredentialCheck<'_>) -> Result<Authenticated, AuthFailure> {
        let Some(name) = &self.consumer else {
            return (check.verify)().map(Authenticated::ByCredential);
        };
        let unknown = || AuthFailure::new(check.missing, format!("there is no consumer `{name}`"));
        check.consumers.consumer(name).map(Authenticated::ByName).ok_or_else(unknown)
    }

    async fn check_login(
        &self,
        _: &LoginCheck<'_>,
        verify: BoxFuture<'_, Result<LoginOutcome, Refusal>>,
    ) -> Result<LoginOutcome, Refusal> {
        match &self.claims {
            Some(claims) => Ok(LoginOutcome::Claims(claims.clone())),
            None => verify.await,
        }
    }

    async fn identify(&self, verifier: &Verifier, token: &str) -> Result<Arc<Identity>, Rejection> {
        if self.trusting {
            verifier.read_unverified(token)
        } else {
            verifier.inspect(token, self.now).await
        }
    }

    async fn load(&self, variables: &[(&Variable, &Source)]) -> Vec<Result<Secret, LoadError>> {
        let stand_in = |(variable, source): &(&Variable, &Source)| match (
            self.values.get(&*variable.name),
            source,
        ) {
            (Some(Some(value)), _) => not_blank(Secret::new(value.as_str()), source),
            (Some(None), _) => Err(LoadError::new("its stand-in is null")),
            (None, Source::Literal(value)) if !variable.is_secret() => Ok(value.clone()),
            (None, _) => Ok(Self::stand_in(variable)),
        };
        variables.iter().map(stand_in).collect()
    }

    async fn list(&self, listing: &Listing<'_>) -> Result<Vec<String>, LoadError> {
        Ok(self.values.keys().filter(|name| listing.covers(name)).cloned().collect())
    }

    async fn count(
        &self,
        _: &CounterStore,
        request: &CountRequest,
    ) -> Result<Vec<Verdict>, StoreError> {
        Ok(self.counters.count(request, || self.now))
    }
}

#[async_trait::async_trait]
impl HostCalls for Offline {
    async fn send(&self, call: &HttpCall) -> Result<HttpReply, FetchError> {
        let fits = |StubReply { method, url, .. }: &&StubReply| {
            *url == call.url
                && method
                    .as_ref()
                    .is_none_or(|method| method.eq_ignore_ascii_case(call.method.as_str()))
        };
        let reply = self.replies.iter().find(fits).map(|stand_in| stand_in.reply.clone());
        reply.ok_or_else(|| {
            let url = Mask::of(secrets_in_url(call.url.as_str())).apply(call.url.as_str());
            FetchError::Transport(format!(
                "offline, and there is no stand-in reply for {} {url}; give one with `--reply`, or in `replies`",
                call.method
            ))
        })
    }

    async fn mint(
        &self,
        MintRequest { function, .. }: MintRequest,
    ) -> Result<Arc<serde_json::Value>, ServiceError> {
        match self.minted.get(function.name) {
            Some(serde_json::Value::Null) => Err("its stand-in is null".into()),
            given => Ok(Arc::new(given.cloned().unwrap_or_else(function.stand_in))),
        }
    }

    fn guesses(&self) -> &Guesses {
        &self.guesses
    }
}
