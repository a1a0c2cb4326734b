//! What a plugin does for a request: the [`Plugin`] trait, and the stages in which it runs.

use super::credential_location::CredentialLocation;
use super::exchange::Exchange;
use super::stop::Stop;
use crate::base::digest::Digest;
use crate::gateway::platform::AuthFailure;
use crate::model::request::Http;
use crate::token::Provider;
use std::sync::Arc;

/// The stages of a chain, in running order. Each ends before the next begins, so no variable is
/// loaded for a request that gets refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    /// Refuses by the request alone, before any credential is checked.
    Screen,
    /// Checks a consumer's credential or a user's login.
    Authenticate,
    /// The last step of authentication. The consumer is already known here.
    Identify,
    /// Sets the header values that policies and the upstream see.
    Rewrite,
    /// Refuses by who the caller is.
    Authorize,
    /// Counts the request, which every other check has passed.
    Limit,
    /// Loads variables and adds them to the request, or answers it.
    Attach,
    /// Edits the response's headers. It runs whatever the outcome, and only for a managed Envoy.
    Respond,
}

impl Stage {
    pub fn name(self) -> &'static str {
        match self {
            Self::Screen => "screen",
            Self::Authenticate | Self::Identify => "authenticate",
            Self::Rewrite => "rewrite",
            Self::Authorize => "authorize",
            Self::Limit => "limit",
            Self::Attach => "attach",
            Self::Respond => "respond",
        }
    }
}

/// A login callback or logout path. It must reach its plugin even if the route does not match.
pub enum CallbackPath {
    Path(String),
    /// A suffix that may follow any path of the route.
    Suffix(&'static str),
}

/// Ranks routes that share a callback path. Variants go from the weakest match to the strongest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum MatchStrength {
    None,
    Callback,
    OwnSession,
    OwnState,
    OwnLogin,
}

/// A name under which limits share counters: a `group` or `counter_id`.
#[derive(Clone, Copy)]
pub struct SharedCounter {
    pub name: Digest,
    /// A fingerprint of the settings on which all limits with this name must agree.
    pub fingerprint: Digest,
    pub is_group: bool,
}

/// What a plugin does for a request. Only [`Self::run`] is required. A plugin also implements
/// [`Load`](super::Load).
///
/// One instance serves many requests at once, and a reload replaces it. So keep a request's state
/// in [`Exchange::state`], and a cache in the platform's `resources`. Reach the clock and other
/// services only through [`Exchange::platform`].
#[async_trait::async_trait]
pub trait Plugin: Send + Sync {
    /// Called once in each of the plugin's stages. The chain has already applied `_meta`.
    ///
    /// Read the request with [`Exchange::http`], or expressions' variables with
    /// [`Exchange::facts`]. Edit the request that goes on in [`Exchange::upstream`]. `Ok` passes
    /// the request to the next plugin. To refuse it, return `Err(Refusal::custom(..).into())`,
    /// whose detail goes to the log and must hold no secret.
    async fn run(&self, stage: Stage, exchange: &mut Exchange<'_>) -> Result<(), Stop>;

    /// Trusted headers: those that the upstream assumes this plugin has set. A client's copies are
    /// stripped even when the plugin is skipped, disabled or overridden.
    fn trusted_headers(&self) -> Vec<Arc<str>> {
        Vec::new()
    }

    /// Client headers that the plugin always removes, even when it is overridden.
    fn removed_headers(&self) -> &[Arc<str>] {
        &[]
    }

    /// Ordinary headers that the plugin sets and that identify the caller, such as `authorization`.
    /// A client's copies are stripped when the plugin is overridden.
    fn identifying_headers(&self) -> Vec<Arc<str>> {
        Vec::new()
    }

    /// Hides credentials from the upstream when `_meta.filter` skips an authentication plugin.
    fn hide_when_skipped(&self, _: &Http, _: &mut Exchange<'_>) {}

    /// How well a request for one of the plugin's callback paths matches this instance.
    fn match_strength(&self, _: &Http) -> MatchStrength {
        MatchStrength::None
    }

    /// Whether the plugin answers this Check with variables. If so, `variables_api`'s plugins run
    /// too.
    fn returns_variables(&self, _: &Http) -> bool {
        false
    }

    /// Whether the plugin reads the request's body other than through a `post_arg` variable. If so,
    /// a managed Envoy is asked for the body before any plugin has an effect.
    fn reads_body(&self) -> bool {
        false
    }

    /// Whether the plugin is there to answer requests itself, so that its route needs no upstream.
    fn answers_requests(&self) -> bool {
        false
    }

    /// The names under which this limit shares counters with other limits.
    fn shared_counters(&self) -> Vec<SharedCounter> {
        Vec::new()
    }

    /// The plugin's credential locations, so that the decision log can redact them.
    fn credential_locations(&self) -> Vec<CredentialLocation> {
        Vec::new()
    }

    /// The OpenID provider that the plugin uses.
    fn provider(&self) -> Option<&Provider> {
        None
    }

    /// Whether the plugin refuses unknown callers. Loading warns of some routes that have none.
    fn refuses_unknown_callers(&self) -> bool {
        false
    }

    /// The plugin as one of several ways to authenticate, if it has a credential scheme.
    fn into_authenticator(self: Arc<Self>) -> Option<Arc<dyn Authenticator>> {
        None
    }
}

/// A plugin that authenticates consumers, in steps that another plugin can combine.
pub trait Authenticator: Plugin {
    /// Authenticates the caller. Changes the exchange only on success.
    fn authenticate(&self, exchange: &mut Exchange<'_>) -> Result<(), AuthFailure>;

    /// Hides this plugin's credential after another has authenticated the caller.
    fn hide_unused(&self, http: &Http, exchange: &mut Exchange<'_>);

    /// The value of `WWW-Authenticate` in a refusal.
    fn challenge(&self) -> String;

    /// Redacts every credential location, since an unused one may hold a valid credential too.
    fn mask(&self, http: &Http, exchange: &Exchange<'_>);
}
