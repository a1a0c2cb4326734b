//! The per-request context for running policies. All evaluations of one request share one timestamp
//! and one cache of host call results, and their logs are redacted.

use super::host::{Caller, HostCalls, Limits, Runner};
use crate::base::cache::lock;
use crate::base::redact::Mask;
use crate::base::secret::Secret;
use crate::base::telemetry::logs::{log_at, parse_level};
use crate::model::refusal::{Reason, Refusal};
use crate::model::replay_gaps;
use crate::model::request::Request;
use crate::rego::{
    self, Effects, EvalEnv, EvalError, Evaluated, Finding, Program, Readable, Value,
};
use std::sync::{Arc, Mutex};
use std::time::SystemTime;
use tracing::Level;

/// A request with more bytes than this in its body or `params` is evaluated on a blocking thread.
const LARGE_BYTES: usize = 64 << 10;

/// Extra context for the builtins that only the private package `ezoidc` may call.
#[derive(Default)]
pub struct EzoidcContext {
    pub caller: Caller,
    /// The values that the `read` builtin returns, by variable name.
    pub readable: Option<Arc<Readable>>,
}

pub struct PolicyContext<'a> {
    request: &'a Request,
    host_calls: &'a dyn HostCalls,
    limits: &'a Limits,
    env: EvalEnv,
    /// Findings from traced programs, collected until the caller takes them.
    findings: Mutex<Vec<Finding>>,
    warnings: Mutex<Vec<String>>,
    /// The secrets that plugins have given to `redact`.
    redacted: Mutex<Vec<Secret>>,
}

impl<'a> PolicyContext<'a> {
    pub fn new(
        request: &'a Request,
        host_calls: &'a dyn HostCalls,
        limits: &'a Limits,
        now: SystemTime,
    ) -> Self {
        Self {
            request,
            host_calls,
            limits,
            env: EvalEnv::at(now),
            findings: Mutex::default(),
            warnings: Mutex::default(),
            redacted: Mutex::default(),
        }
    }

    /// The request as the client sent it, before any plugin's edits.
    pub fn request(&self) -> &'a Request {
        self.request
    }

    pub fn now(&self) -> SystemTime {
        self.env.now
    }

    /// Evaluates `program`. The caller must pass the returned effects to `report`. `private` is
    /// needed only for package `ezoidc`.
    pub async fn run(
        &self,
        program: &Program,
        input: Value,
        private: Option<EzoidcContext>,
    ) -> Evaluated {
        let EzoidcContext { caller, readable } = private.unwrap_or_default();
        let env = EvalEnv { readable, ..self.env.clone() };
        let runner = Runner { host_calls: self.host_calls, limits: self.limits, caller };
        let is_large = self.request.size() > LARGE_BYTES;
        let (result, effects) =
            rego::run(program, Some(input), &env, &runner, self.limits.time, is_large).await;
        if effects.is_random {
            replay_gaps::mark_inconclusive("the candidate uses chance");
        }
        (result, effects)
    }

    /// Logs an evaluation's prints, warnings and failed calls, and stores its trace findings.
    /// Redacts `secrets`, the secrets that builtins have seen, and the request's credentials.
    pub fn report<'s>(
        &self,
        program: &Program,
        effects: &Effects,
        secrets: impl Iterator<Item = &'s Secret>,
    ) {
        if effects.is_silent() {
            return;
        }
        let mask = std::cell::LazyCell::new(|| {
            let mut mask = Mask::of(secrets);
            self.secrets_of_calls().for_each(|secret| mask.add(secret.expose()));
            lock(&self.redacted).iter().for_each(|secret| mask.add(secret.expose()));
            self.request.credentials().for_each(|credential| mask.add(credential));
            mask
        });
        let request_id = self.request.id.as_str();
        for print in &effects.prints {
            let leveled = print
                .text
                .split_once(": ")
                .and_then(|(level, text)| Some((parse_level(level)?.into_level()?, text)));
            let (level, text) = leveled.unwrap_or((Level::DEBUG, &print.text));
            log_at!(level, request_id, location = %program.location(print.loc), "{}", mask.apply(text));
        }
        for (name, loc) in &effects.unreadable {
            let location = program.location(*loc);
            tracing::warn!(request_id, %location, variable = mask.apply(name), "read: the variable is not granted or has no value here");
        }
        for (loc, note) in &effects.notes {
            tracing::debug!(request_id, location = %program.location(*loc), "{}", mask.apply(note));
        }
        for (loc, error) in &effects.failed_calls {
            tracing::warn!(request_id, location = %program.location(*loc), error = mask.apply(error), "a call from the policy failed");
            self.warn(format!("{}: {}", program.location(*loc), mask.apply(error)));
        }
        for (loc, warning) in &effects.warnings {
            tracing::warn!(request_id, location = %program.location(*loc), "{}", mask.apply(warning));
            self.warn(format!("{}: {}", program.location(*loc), mask.apply(warning)));
        }
        self.edit_findings(|all| {
            all.extend(program.findings(&effects.trace, &|text| mask.apply(text)))
        });
    }

    /// Redacts `secret` from everything that this request logs from now on.
    pub fn redact(&self, secret: Secret) {
        lock(&self.redacted).push(secret);
    }

    /// The secrets that this request's calls have taken or returned.
    pub fn secrets_of_calls(&self) -> impl Iterator<Item = Secret> + use<> {
        self.env.cache.secrets().into_iter()
    }

    /// Adds a warning to the decision's explanation.
    pub fn warn(&self, warning: String) {
        lock(&self.warnings).push(warning);
    }

    /// Adds a warning to the decision's explanation, and writes it to the debug log.
    pub fn note(&self, note: String) {
        tracing::debug!(request_id = self.request.id.as_str(), "{note}");
        self.warn(note);
    }

    pub fn take_warnings(&self) -> Vec<String> {
        std::mem::take(&mut lock(&self.warnings))
    }

    pub fn edit_findings<T>(&self, edit: impl FnOnce(&mut Vec<Finding>) -> T) -> T {
        edit(&mut lock(&self.findings))
    }
}

impl From<EvalError> for Refusal {
    fn from(error: EvalError) -> Self {
        match error {
            EvalError::TimeLimit => Reason::PolicyTimeout
                .because("the policy took too long")
                .detail(format!("{error}, or raise `policy_timeout`")),
            EvalError::Busy => Reason::Busy.because("the server is busy").detail(error.to_string()),
            EvalError::Conflict(_) | EvalError::Unsupported(..) => {
                Self::policy_error(error.to_string())
            }
        }
    }
}
